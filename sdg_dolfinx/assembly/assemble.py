"""Assembly of plain UFL forms, under DOLFINx's names."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import la

from ..lifetime import managed
from .blocks import BilinearBlocks, Conditions, Lifting, LinearBlocks, VectorLayout, is_sequence
from .form import Form


def check_finite_norm(norm: float, what: str) -> None:
    """FFCx's kernels pass NaN on silently."""
    if not np.isfinite(norm):
        raise ValueError(f"NaN or infinity in the {what}. Correct the data that goes into its form.")


def assemble_scalar(M: Any) -> float:
    """The value of a functional, summed over ranks. Collective."""
    form = Form.of(M)
    if form.spaces:
        raise ValueError("The form has a test function. Use assemble_vector or assemble_matrix.")
    value = form.scalar()
    check_finite_norm(value, "functional")
    return value


def assemble_vector(*args: Any, kind: str | None = None) -> PETSc.Vec:
    """`assemble_vector(L)` returns a new vector, and `assemble_vector(b, L)` adds to `b`. Collective.

    `L` is a linear form or a list of them. Contributions to ghosts are already added to their owners; the usual
    `ghostUpdate` does no harm.

    Args:
        args: `L`, or `b` and `L`.
        kind: `"nest"` for a nested vector.
    """
    *given, L = args
    blocks = LinearBlocks(L)
    layout = VectorLayout(blocks.spaces, blocks.is_block, kind)
    b = given[0] if given else layout.create()
    layout.write(blocks.assemble(), b, add=True)
    check_finite_norm(b.norm(), "vector")
    return b


def assemble_matrix(*args: Any, **kwargs: Any) -> PETSc.Mat:
    """`assemble_matrix(a, bcs=None, diag=1, kind=None)` returns a new matrix; with a matrix first, it adds to that.

    `a` is a bilinear form, or a list of rows of them with None for empty blocks. Constrained rows and columns are
    left out, except for `diag` on the diagonal. `kind="nest"` gives a nested matrix. The result is ready for use.
    Collective.
    """
    matrix = args[0] if args and isinstance(args[0], PETSc.Mat) else None
    return _assemble_matrix(matrix, *args[matrix is not None :], **kwargs)


def _assemble_matrix(
    matrix: PETSc.Mat | None, a: Any, bcs: Sequence[Any] | None = None, diag: float = 1.0, kind: Any = None
) -> PETSc.Mat:
    blocks = BilinearBlocks(a)
    matrix = blocks.create_matrix(kind) if matrix is None else matrix
    blocks.add_to(matrix, Conditions(bcs), diag)
    check_finite_matrix(matrix)
    return matrix


def check_finite_matrix(matrix: PETSc.Mat) -> None:
    """By a product, which every type of matrix offers."""
    ones, sums = map(managed, matrix.createVecs())
    ones.set(1.0)
    matrix.mult(ones, sums)
    check_finite_norm(sums.norm(), "matrix")


def apply_lifting(
    b: PETSc.Vec,
    a: Sequence[Any],
    bcs: Sequence[Sequence[Any]],
    x0: Sequence[PETSc.Vec] | PETSc.Vec | None = None,
    alpha: float = 1.0,
) -> None:
    """Subtract alpha · a(g − x0, v) from b, where g is the Dirichlet data. Collective.

    Args:
        b: From `assemble_vector`.
        a: One row of bilinear forms, as in `[a]`, or for a block vector all rows.
        bcs: A list of conditions for each column, as in `[bcs]`.
        x0: A vector for each column, or one block vector.
        alpha: A factor.

    Raises:
        ValueError: If the conditions hold a jump of u, of its flux or of the source. Use `LinearProblem` for those.
    """
    if not is_sequence(a) or not is_sequence(bcs) or not all(map(is_sequence, bcs)):
        raise TypeError("As in DOLFINx, pass lists with an entry for each column: apply_lifting(b, [a], [bcs]).")
    blocks = BilinearBlocks(a if is_sequence(a[0]) else [a])
    conditions = Conditions([bc for column in bcs for bc in column])
    conditions.update()
    for jumps in conditions.interface:
        jumps.set()
    starts = None
    if x0 is not None:
        columns = VectorLayout(blocks.column_spaces, True)
        starts = columns.local_vectors()
        if isinstance(x0, PETSc.Vec):
            columns.read(x0, starts)
        else:
            for space, vector, start in zip(blocks.column_spaces, x0, starts):
                VectorLayout([space], False).read(vector, [start])
    rows = VectorLayout(blocks.row_spaces, True)
    vectors = rows.local_vectors()
    Lifting(blocks, conditions).subtract([v.array for v in vectors], starts and [v.array for v in starts], alpha)
    for vector in vectors:
        vector.scatter_reverse(la.InsertMode.add)
    rows.write([v.array for v in vectors], b, add=True)
