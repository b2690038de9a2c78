"""Assembly of plain UFL forms, under DOLFINx's names."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import la

from ..diagnostics import warn
from ..edges.walls import Walls
from ..lifetime import managed
from ..pointwise.terminals import UnsupportedError
from ..spaces.any_space import Space
from .blocks import NEST, BilinearBlocks, Conditions, Lifting, LinearBlocks, VectorLayout, is_sequence
from .form import Form, check_cuts
from .surfaces import warn_of_surface_fluxes

_SURFACE_LOADS = "sdg_dolfinx_surface_loads"
"""Of a vector: its forms over the boundary or the curves, if they were assembled without the conditions."""

_LACKS_WALLS = "sdg_dolfinx_lacks_walls"


def check_finite_norm(norm: float, what: str) -> None:
    """FFCx's kernels pass NaN on silently."""
    if not np.isfinite(norm):
        raise ValueError(f"NaN or infinity in the {what}. Correct the data that goes into its form.")


def assemble_scalar(M: Any) -> float:
    """The value of a functional, summed over ranks. Collective."""
    form = Form.of(M)
    if form.spaces:
        raise ValueError("The form has a test function. Use assemble_vector or assemble_matrix.")
    check_cuts([form])
    value = form.scalar()
    check_finite_norm(value, "functional")
    return value


def assemble_vector(*args: Any, kind: str | None = None, bcs: Sequence[Any] | None = None) -> PETSc.Vec:
    """`assemble_vector(L)` returns a new vector, and `assemble_vector(b, L)` adds to `b`. Collective.

    `L` is a linear form or a list of them. Contributions to ghosts are already added to their owners; the usual
    `ghostUpdate` does no harm.

    Args:
        args: `L`, or `b` and `L`.
        kind: `"nest"` for a nested vector.
        bcs: The conditions. They are needed only on a general space, where a Dirichlet condition meets an interface
            cell and `L` has a load there or holds the gradient of the test function; `apply_lifting` then says so.
    """
    if len(args) not in (1, 2):
        raise TypeError(
            "assemble_vector takes a form, or a vector and a form, and no packed constants or coefficients."
        )
    *given, L = args
    blocks = LinearBlocks(L, conditions=Conditions(bcs))
    layout = VectorLayout(blocks.spaces, blocks.is_block, kind)
    check_cuts(blocks.forms)
    warn_of_surface_fluxes(filter(None, blocks.forms))
    b = given[0] if given else layout.create()
    layout.check(b, "b")
    layout.write(blocks.assemble(), b, add=True)
    _pin_scales(blocks.forms)
    check_finite_norm(b.norm(), "vector")
    if any(form is not None and form.has_flux for form in blocks.forms):
        b.setAttr(_LACKS_WALLS, bcs is None)
    elif loads := [form.ufl for form in filter(None, blocks.forms) if form.surface_integrals]:
        b.setAttr(_SURFACE_LOADS, loads if bcs is None else None)
    return b


def assemble_matrix(*args: Any, **kwargs: Any) -> PETSc.Mat:
    """`assemble_matrix(a, bcs=None, diag=1, kind=None)` returns a new matrix; with a matrix first, it adds to that.

    `a` is a bilinear form, or a list of rows of them with None for empty blocks. Constrained rows and columns are
    left out, except for `diag` on the diagonal. With `diag=0`, a mass matrix also has no penalty for the conditions on
    interface cells, and a flux may be indefinite, as the right side of an eigenvalue problem needs. `kind="nest"` gives
    a nested matrix. The result is ready for use. Collective.
    """
    matrix = args[0] if args and isinstance(args[0], PETSc.Mat) else None
    return _assemble_matrix(matrix, *args[matrix is not None :], **kwargs)


def _assemble_matrix(
    matrix: PETSc.Mat | None, a: Any, bcs: Sequence[Any] | None = None, diag: float = 1.0, kind: Any = None
) -> PETSc.Mat:
    conditions = Conditions(bcs)
    blocks = BilinearBlocks(a, conditions=conditions)
    is_mass = all(form.is_mass for _, _, form in blocks)
    for _, _, form in blocks:
        if form.spaces[0] is form.spaces[1] and (is_mass or form.has_flux):
            event = "stiffness" if form.has_flux else "held mass" if diag else "free mass"
            _warn_of_mixed_penalties(form.spaces[0], conditions, event)
    if is_mass and conditions.weak and not diag:
        blocks = BilinearBlocks(a)
    check_cuts(form for _, _, form in blocks)
    matrix = blocks.create_matrix(kind) if matrix is None else matrix
    if matrix.getSize() != (
        shape := tuple(VectorLayout(s, True).size for s in (blocks.row_spaces, blocks.column_spaces))
    ):
        raise ValueError(f"The matrix has shape {matrix.getSize()}, but the form's spaces need {shape}.")
    warn_of_surface_fluxes(form for _, _, form in blocks)
    # The right side of an eigenvalue problem, such as a geometric stiffness, need not be elliptic.
    with nullcontext() if diag else suppress(UnsupportedError):
        blocks.stiffness()
        blocks.weigh_seams()
    blocks.add_to(matrix, conditions, diag)
    _pin_scales([form for _, _, form in blocks])
    check_finite_matrix(matrix)
    return matrix


def _warn_of_mixed_penalties(space: Any, conditions: Conditions, event: str) -> None:
    """Without a flux, a form gets a penalty of its own for Dirichlet data. It suits no sum or pair of matrices."""
    if any(bc.function_space is space for bc in conditions.weak):
        is_new, done = event not in space._assembled, space._assembled
        done.add(event)
        if is_new and "stiffness" in done and ("held mass" in done or {"free mass", "lifting"} <= done):
            warn(
                "On interface cells a Dirichlet condition is a penalty, which a mass and a stiffness matrix do not "
                "share. For eigenvalues, assemble the mass matrix with diag=0, or some will be spurious. For a time "
                "step, assemble and lift one form with both terms."
            )


def _pin_scales(forms: Sequence[Form | None]) -> None:
    """The user may combine the result with anything else that is assembled on its space."""
    for scales in (scales for form in forms if form is not None for scales in form.scales):
        scales.are_pinned = True


def check_finite_matrix(matrix: PETSc.Mat) -> None:
    """By a product, which every type of matrix offers."""
    ones, sums = map(managed, matrix.createVecs())
    ones.set(1.0)
    matrix.mult(ones, sums)
    check_finite_norm(sums.norm(), "matrix")


def apply_lifting(
    b: PETSc.Vec,
    a: Sequence[Any],
    bcs: Sequence[Sequence[Any]] | None,
    x0: Sequence[PETSc.Vec] | PETSc.Vec | None = None,
    alpha: float = 1.0,
) -> None:
    """Subtract alpha · a(g − x0, v) from b, where g is the Dirichlet data. Collective.

    Args:
        b: From `assemble_vector`.
        a: One row of bilinear forms, as in `[a]`, or for a block vector all rows. None is an empty block.
        bcs: A list of conditions for each column, as in `[bcs]`, or None.
        x0: A vector for each column, or one block vector.
        alpha: A factor.

    Raises:
        ValueError: If the conditions hold a jump of u, of its flux or of the source. Use `LinearProblem` for those.
    """
    if not is_sequence(a) or not (bcs is None or (is_sequence(bcs) and all(map(is_sequence, bcs)))):
        raise TypeError("As in DOLFINx, pass lists with an entry for each column: apply_lifting(b, [a], [bcs]).")
    table = a if len(a) and is_sequence(a[0]) else [a]
    used = [j for j, column in enumerate(zip(*table)) if any(form is not None for form in column)]
    if not used or not bcs:
        return
    blocks = BilinearBlocks([[row[j] for j in used] for row in table])
    check_cuts(form for _, _, form in blocks)
    rows = VectorLayout(blocks.row_spaces, True)
    rows.check(b, "b")
    conditions = [Conditions(column) for column in _by_column(bcs, dict(zip(used, blocks.column_spaces)), table)]
    weak = [bc for column in conditions for bc in column.weak]
    if b.getAttr(_LACKS_WALLS) and weak:
        raise ValueError(
            "A Dirichlet condition meets an interface cell, where the flux in the linear form needs a term of its own. "
            "Pass the conditions to assemble_vector too, as bcs=."
        )
    if any(not Walls(load, weak).flux().empty() for load in b.getAttr(_SURFACE_LOADS) or ()):
        warn(
            "A boundary load lies on a Dirichlet condition. It should do nothing there, but on interface cells it "
            "shifts the solution. Pass the conditions to assemble_vector too, as bcs=."
        )
    for space, column in zip(blocks.column_spaces, conditions):
        _warn_of_mixed_penalties(space, column, "lifting")
        column.update()
        for jumps in column.interface:
            jumps.set()
    starts = None
    if isinstance(x0, PETSc.Vec) or x0:
        starts = VectorLayout(blocks.column_spaces, True).local_vectors()
        _read_columns(x0, used, blocks.column_spaces, starts)
    vectors = rows.local_vectors()
    Lifting(blocks, conditions).subtract([v.array for v in vectors], starts and [v.array for v in starts], alpha)
    for vector in vectors:
        vector.scatter_reverse(la.InsertMode.add)
    rows.write([v.array for v in vectors], b, add=True)


def _by_column(bcs: Sequence[Sequence[Any]], spaces: dict[int, Space], table: Sequence[Any]) -> list[list[Any]]:
    """The conditions of the columns with these spaces. One that is listed under another space goes to its own."""
    strays = [
        bc
        for j, column in enumerate(bcs)
        for bc in column
        if j >= len(table[0]) or (j in spaces and not Conditions([bc]).all_apply([spaces[j]]))
    ]
    return [[*(bcs[j] if j < len(bcs) else ()), *strays] for j in spaces]


def _read_columns(x0: Any, used: list[int], spaces: Sequence[Space], targets: Sequence[la.Vector]) -> None:
    """Fill the targets from the used ones among the parts of a list, a nested vector or a block vector."""
    if isinstance(x0, PETSc.Vec) and x0.getType() != NEST:
        offsets = (x0.getAttr("_blocks") or [None])[0]
        if offsets is None:
            VectorLayout(spaces, True).check(x0, "x0")
            VectorLayout(spaces, True).read(x0, targets)
        for j, target in zip(used, targets) if offsets is not None else ():
            target.array[: offsets[j + 1] - offsets[j]] = x0.array_r[offsets[j] : offsets[j + 1]]
            target.scatter_forward()
        return
    parts = x0.getNestSubVecs() if isinstance(x0, PETSc.Vec) else x0
    if len(parts) <= used[-1]:
        raise ValueError(f"x0 needs a vector for each column of forms, but has {len(parts)}.")
    for j, space, target in zip(used, spaces, targets):
        layout = VectorLayout([space], False)
        layout.check(parts[j], "x0")
        layout.read(parts[j], [target])
