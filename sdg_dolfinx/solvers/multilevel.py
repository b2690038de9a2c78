"""A preconditioner that is robust in mesh size, cut position, contrast and degree.

One symmetric cycle: an exact solve on the band of interface cells and their neighbours, Jacobi's method on the rest, a
Galerkin correction from continuous Q₁ by one multigrid cycle, Jacobi's method again, and the band again.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from petsc4py import PETSc

import numpy as np

from .. import switches
from ..arrays import BoolArray, IntArray
from ..assembly.partial import PartialMatrix
from ..assembly.stiffness import Stiffness
from ..lifetime import managed
from ..parallel import collectively
from ..spaces.space import FunctionSpace
from .band import OtherRows, split_band
from .coarse_space import LOW_CONTRAST, galerkin_with_shared_cells, prolongations, vector_prolongation
from .inner import Inner
from .lines import Lines, around_band, lines_of
from .methods import has_package

_DAMPING = 1.7
"""Of Jacobi's method by absolute row sums, which converges on any mesh below 2."""

_TWO_STEPS, _THREE_STEPS = (0.8, 1.6), (0.6, 0.93, 2.0)
"""Chebyshev's step lengths. From degree 4 on, a second Jacobi step saves a third of the iterations."""

_GAMG = {
    "pc_type": "gamg",
    # The default, aggressive coarsening without a threshold, aggregates across the interface.
    "pc_gamg_threshold": 0.02,
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_parallel_coarse_grid_solver": True,
    "pc_gamg_esteig_ksp_max_it": 5,
}

# A stretched bilinear cell has entries of a quarter of the diagonal in its weak direction too.
_ACROSS_ONLY = {"pc_gamg_threshold": 0.31, "pc_gamg_threshold_scale": 0.3}

# An aggregate of one vertex cannot turn, which leaves an empty row. Gauss-Seidel and plain pivots fail on that.
_WITH_ROTATIONS = {
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "jacobi",
    "mg_coarse_mat_mumps_icntl_24": 1,
}


def _multigrid(coarsest: dict[str, Any], sweeps: int = 1) -> dict[str, Any]:
    """The options of one V-cycle, given those of its coarsest level."""
    levels = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": sweeps, "mg_levels_pc_type": "sor"}
    return {"ksp_type": "preonly"} | levels | {f"mg_coarse_{name}": value for name, value in coarsest.items()}


class Multilevel:
    """The context of a PETSc preconditioner of type `python`.

    Args:
        V: The immersed space.
        stiffness: Of the form.
        fixed: Which of its local unknowns are constrained.
        kept: Which of them the system has.

    Attributes:
        skips_solved_band: Whether the first band solve is left out where it would change little. The cycle is then not
            quite linear. CG bears that; GMRES would converge to a wrong solution.
        with_options: Puts the options of the inner solvers into PETSc's database for a while.
    """

    def __init__(self, V: FunctionSpace, stiffness: Stiffness, fixed: BoolArray, kept: BoolArray) -> None:
        self.skips_solved_band = False
        self.with_options: Callable[[], AbstractContextManager[None]] = nullcontext
        self._steps: tuple[float, ...] = (1.0,) if V.degree < 4 and stiffness.anisotropy < 2 else _TWO_STEPS
        self._low_contrast = stiffness.contrast <= LOW_CONTRAST
        self._rigid_modes, self._grids, self._has_blocks = None, [], V._has_blocks
        if V.value_shape:
            self._prolongation, self._rigid_modes = vector_prolongation(V, stiffness.beta, fixed)
        else:
            self._prolongation, *self._grids = prolongations(V, stiffness.beta, fixed, kept)
        self._restriction = managed(self._prolongation.transpose(PETSc.Mat()))
        rows = np.flatnonzero(kept[: V.dofmap.index_map.size_local * V.dofmap.bs])
        nodes = rows // 2 if V.value_shape else rows
        self._solved = self._in_band = V._in_band.take(nodes)
        self._fixed_rows = np.flatnonzero(fixed.take(rows))
        self._line: IntArray | None = None
        self._lines: Lines | None = None
        cells = V._layout.cells
        self._is_bilinear = bool(cells.type.hats[:, 3].any())
        self._stretched_share = (
            cells.comm.allreduce(cells.is_stretched[: cells.num_owned].sum()) / cells.cell_map.size_global
        )
        if self._stretched_share:
            self._line = lines_of(V).take(nodes)
            self._steps = _TWO_STEPS if V.degree < 3 else _THREE_STEPS
            self._solved = self._in_band | around_band(V).take(nodes)

    def defaults(self, direct: dict[str, Any], symmetric: bool) -> dict[str, Any]:
        """Options of the inner solvers, given those of a direct solver."""
        size = [self._prolongation, *self._grids][-1].getSize()[1]
        coarse = direct
        # Algebraic multigrid cannot coarsen the functions of pieces and their like.
        if size > switches.FACTORISE_COARSEST_UP_TO and not self._has_blocks:
            # Deep aggregation merges stiff inclusions with their neighbours, so at a high contrast it stops early.
            limit = min(size // 3, 2_000 if self._low_contrast else 200_000)
            coarse = _multigrid(coarse) | _GAMG | {"pc_gamg_coarse_eq_limit": limit}
            coarse["pc_gamg_graph_symmetrize"] = not symmetric
            if self._stretched_share > 0.8 and self._is_bilinear:
                coarse |= _ACROSS_ONLY
            if self._rigid_modes is not None:
                coarse |= _WITH_ROTATIONS
            elif not self._low_contrast and has_package("hypre"):
                coarse["pc_type"] = "hypre"
        if self._grids:
            coarse = _multigrid(coarse, 1 if self._low_contrast else 2) | {"pc_type": "mg", "pc_mg_galerkin": "both"}
        parts = {"band_": direct | {"mat_mumps_icntl_8": 1}, "seam_": direct, "coarse_": coarse}
        parts["smoother_"] = {"ksp_type": "preonly", "pc_type": "jacobi", "pc_jacobi_type": "rowl1"}
        if self._line is not None:
            parts["lines_"] = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
            parts["lines_"]["pc_factor_mat_ordering_type"] = "nd"
        return {prefix + name: value for prefix, options in parts.items() for name, value in options.items()}

    def setUp(self, pc: PETSc.PC) -> None:
        """PETSc calls this whenever the matrix has changed."""
        with self.with_options():
            self._set_up(pc)

    def _set_up(self, pc: PETSc.PC) -> None:
        matrix = self._matrix = pc.getOperators()[1]
        self._shared: PartialMatrix | None = matrix.getPythonContext() if matrix.getType() == "python" else None
        if self._shared is not None:
            matrix = self._shared.assembled
        prefix = pc.getOptionsPrefix() or ""
        self._set_up_smoother(f"{prefix}smoother_", matrix)
        if self._line is not None:
            with collectively(matrix.comm.tompi4py()):
                self._lines = Lines(f"{prefix}lines_", matrix.getDiagonalBlock(), self._line, ~self._in_band)

        # R A has far fewer entries than A, so it gives the coarse residual cheaply.
        self._coarse_rows = managed(self._restriction.matMult(matrix, fill=1.0))
        galerkin = managed(self._coarse_rows.matMult(self._prolongation, fill=1.0))
        if self._shared is not None:
            galerkin = galerkin_with_shared_cells(galerkin, self._shared, self._prolongation)
        if self._rigid_modes is not None:
            galerkin.setNearNullSpace(self._rigid_modes)
        self._coarse = Inner(f"{prefix}coarse_", galerkin, self._grids)
        self._stretch, self._seams = split_band(prefix, matrix, self._solved)

    def _set_up_smoother(self, prefix: str, assembled: PETSc.Mat) -> None:
        smoother = Inner(prefix, assembled)
        self._residual, self._weights = work, weights = smoother.load, smoother.result
        work.set(1)
        smoother.ksp.getPC().apply(work, weights)
        if self._shared is not None:
            # PETSc gives an empty row the weight 1.
            has_entries = assembled.getDiagonal(work).array_r != 0
            self._other_rows = OtherRows(assembled, has_entries & ~self._in_band)
            np.divide(has_entries, weights.array_r, out=weights.array)
            self._shared.add_row_norms(weights.array)
            weights.reciprocal()
        # Rows beside a Dirichlet boundary have lost entries, and constrained ones have no others.
        self._matrix.getDiagonal(work)
        weights.array[:] = np.minimum(_DAMPING * weights.array_r, 0.85 / np.abs(work.array_r))
        weights.array[self._fixed_rows] = 1
        weights.array[self._in_band] = 0

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        first, *steps = self._steps
        if self._band_is_solved(b):
            self._weigh(b, x)
            x.scale(first)
        else:
            self.start(b, x)
            steps = list(self._steps)
        for step in steps:
            self._smooth(b, x, step)
        self._correct_seams(b, x)
        self._correct_from_coarse_space(b, x)
        self._correct_seams(b, x)
        for step in reversed(self._steps):
            self._smooth(b, x, step)
        self._stretch.solve(b.array_r, x.array)

    # The cycle is symmetric where the matrix is, and otherwise still close to the inverse of the transpose.
    applyTranspose = apply

    def start(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve the stretches alone. From this start, CG keeps them solved, which saves half their solves."""
        x.zeroEntries()
        self._stretch.solve(b.array_r, x.array, is_alone=True)

    def _correct_seams(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._seams is not None:
            self._seams.correct(b.array_r, x.array)

    def _correct_from_coarse_space(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        coarse = self._coarse
        self._coarse_rows.mult(x, coarse.load)
        coarse.load.scale(-1)
        if self._shared is not None:
            b.copy(self._residual)
            self._shared.add_product(x, self._residual, factor=-1)
        self._restriction.multAdd(b if self._shared is None else self._residual, coarse.load, coarse.load)
        coarse.solve()
        self._prolongation.multAdd(coarse.result, x, x)

    def _smooth(self, b: PETSc.Vec, x: PETSc.Vec, step: float) -> None:
        """Take a Jacobi step. It needs no residual in the band."""
        residual = self._residual
        if self._shared is None:
            self._matrix.mult(x, residual)
            residual.aypx(-1, b)
        else:
            b.copy(residual)
            self._shared.add_product(x, residual, factor=-1)
            self._other_rows.subtract_product(x, residual.array)
        self._weigh(residual, residual)
        x.axpy(step, residual)

    def _weigh(self, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        on_lines = None if self._lines is None else self._lines.step(residual.array_r[self._lines.rows])
        step.pointwiseMult(residual, self._weights)
        if self._lines is not None:
            step.array[self._lines.rows] = on_lines

    def _band_is_solved(self, residual: PETSc.Vec) -> bool:
        if not self.skips_solved_band:
            return False
        part = residual.array_r[self._stretch.rows]
        return bool(np.sqrt(residual.comm.tompi4py().allreduce(part @ part)) <= 1e-4 * residual.norm())

    def variation(self, x: PETSc.Vec) -> float:
        """The norm of the nodal values of x, less their mean."""
        nodal, comm = x.array_r[~self._in_band], x.comm.tompi4py()
        nodal -= comm.allreduce(nodal.sum()) / max(comm.allreduce(len(nodal)), 1)
        return float(np.sqrt(comm.allreduce(nodal @ nodal)))

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        # On several ranks the stretches cannot share a viewer.
        band = self._stretch if viewer.comm.size == 1 else self._seams
        if band is not None and band.solver is not None:
            band.solver.ksp.view(viewer)
        self._coarse.ksp.view(viewer)
