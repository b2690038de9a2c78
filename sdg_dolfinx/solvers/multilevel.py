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
from ..arrays import BoolArray, FloatArray, IntArray
from ..assembly.partial import PartialMatrix
from ..assembly.stiffness import Stiffness
from ..lifetime import managed
from ..native import indices, run
from ..parallel import collectively, on_any_rank
from ..spaces.space import FunctionSpace
from .band import split_band
from .coarse_space import LOW_CONTRAST, scalar_spaces, vector_space
from .distributed import Distributed
from .inner import ACROSS_ONLY, GAMG, WITH_ROTATIONS, Inner, multigrid_options
from .lines import Lines, around_band, lines_of
from .methods import has_package
from .options import Options
from .shared_cells import SharedCells
from .v_cycle import ALGEBRAIC_DOWN_TO, VCycle

_DAMPING = 1.7
"""Of Jacobi's method by absolute row sums, which converges on any mesh below 2."""

_TWO_STEPS, _THREE_STEPS = (0.8, 1.6), (0.6, 0.93, 2.0)
"""Chebyshev's step lengths. From degree 4 on (3 on triangles), a second step saves a third of the iterations."""

_FOUR_STEPS = (0.52, 0.71, 1.46, 5.8)
"""For stretched quadrilaterals of differing shapes. Their lines zigzag, and Q₁ follows long waves badly."""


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
        cells = V._layout.cells
        self._is_bilinear = bool(cells.type.hats[:, 3].any())
        takes_one_step = V.degree < (4 if self._is_bilinear else 3) and stiffness.anisotropy < 2
        self._steps: tuple[float, ...] = (1.0,) if takes_one_step else _TWO_STEPS
        self._low_contrast = stiffness.contrast <= LOW_CONTRAST
        self._sweeps = 2 if self._low_contrast else 4
        self._block_size, beta = V.dofmap.bs, stiffness.beta
        spaces = vector_space(V, beta, fixed) if V.value_shape else scalar_spaces(V, beta, fixed, kept)
        (self._prolongation, *self._grids), size = spaces.prolongations, spaces.prolongations[-1].size
        self._places = spaces.places if size > switches.FACTORISE_COARSEST_UP_TO else None
        self._coarse_load = np.empty(self._prolongation.own.width)
        is_row = kept[: V.dofmap.index_map.size_local * V.dofmap.bs]

        def in_rows(of_nodes: IntArray) -> IntArray:
            return (of_nodes.repeat(2) if V.value_shape else of_nodes)[: len(is_row)][is_row]

        self._solved = self._in_band = in_rows(V._in_band)
        self._fixed_rows = np.flatnonzero(fixed[: len(is_row)][is_row])
        self._line: IntArray | None = None
        self._lines: Lines | None = None
        self._stretched_share = (
            cells.comm.allreduce(cells.is_stretched[: cells.num_owned].sum()) / cells.cell_map.size_global
        )
        if self._stretched_share:
            self._line = in_rows(lines_of(V))
            self._steps = _TWO_STEPS if V.degree < 3 else _THREE_STEPS
            if V.degree > 1 and self._is_bilinear and on_any_rank(cells.comm, not cells.is_congruent.all()):
                self._steps = _THREE_STEPS if V.degree < 3 else _FOUR_STEPS
            self._solved = self._in_band | in_rows(around_band(V))

    def defaults(self, users: Options, direct: dict[str, Any], symmetric: bool, is_suited: bool) -> dict[str, Any]:
        """Options of the inner solvers. One for which the user has options is PETSc's, so that they take effect.

        Args:
            users: The user's options.
            direct: Those of a direct solver.
            symmetric: Whether the matrix is.
            is_suited: Whether this package's factorisation may be tried on it.
        """
        self._has_own_cycle = self._block_size == 1 and not users.any_under("coarse_")
        coarse = direct if self._has_own_cycle else self._petsc_cycle(direct, symmetric)
        parts = {"band_": direct | {"mat_mumps_icntl_8": 1}, "seam_": direct, "coarse_": coarse}
        for prefix in parts:
            parts[prefix] = parts[prefix] | {"supernodal": is_suited and not users.any_under(prefix)}
        if self._line is not None:
            parts["lines_"] = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
            parts["lines_"]["pc_factor_mat_ordering_type"] = "nd"
        return {prefix + name: value for prefix, options in parts.items() for name, value in options.items()}

    def _petsc_cycle(self, direct: dict[str, Any], symmetric: bool) -> dict[str, Any]:
        coarse = direct
        if self._places is not None:
            # Deep aggregation merges stiff inclusions with their neighbours, so at a high contrast it stops early.
            size = [self._prolongation, *self._grids][-1].size
            limit = min(size // 3, ALGEBRAIC_DOWN_TO if self._low_contrast else 200_000)
            coarse = multigrid_options(coarse) | GAMG | {"pc_gamg_coarse_eq_limit": limit}
            coarse["pc_gamg_graph_symmetrize"] = not symmetric
            if self._stretched_share > 0.8 and self._is_bilinear:
                coarse |= ACROSS_ONLY
            if self._block_size > 1:
                coarse |= WITH_ROTATIONS
            elif not self._low_contrast and has_package("hypre"):
                coarse["pc_type"] = "hypre"
        if self._grids:
            coarse = multigrid_options(coarse, self._sweeps // 2) | {"pc_type": "mg", "pc_mg_galerkin": "both"}
        return coarse

    def setUp(self, pc: PETSc.PC) -> None:
        """PETSc calls this whenever the matrix has changed."""
        with self.with_options():
            self._set_up(pc)

    def _set_up(self, pc: PETSc.PC) -> None:
        matrix, prefix = pc.getOperators()[1], pc.getOptionsPrefix() or ""
        self._shared: PartialMatrix | None = matrix.getPythonContext() if matrix.getType() == "python" else None
        if self._shared is not None:
            matrix = self._shared.assembled
        self._matrix = (
            matrix if matrix.getType() in ("seqaij", "mpiaij") else managed(matrix.convert("aij", PETSc.Mat()))
        )
        self._view_matrix()
        self._set_up_smoother()
        if self._line is not None:
            with collectively(matrix.comm.tompi4py()):
                self._lines = Lines(
                    f"{prefix}lines_", self._assembled.own, self._line, ~self._in_band, self._block_size
                )
            self._weights[self._lines.rows] = 0

        # R A has far fewer entries than A, so it gives the coarse residual cheaply.
        self._coarse_rows = self._prolongation.transposed_times(self._assembled)
        galerkin = self._coarse_rows.times(self._prolongation)
        self._cells = None if self._shared is None else SharedCells(self._shared, self._prolongation.own)
        if self._cells is not None:
            galerkin.own = self._cells.added_to(galerkin.own)
        self._coarse: VCycle | Inner
        if self._has_own_cycle:
            self._coarse = VCycle(f"{prefix}coarse_", galerkin, self._grids, self._places, self._sweeps)
        else:
            nodes = self._places if self._block_size > 1 else None
            self._coarse = Inner(f"{prefix}coarse_", galerkin, grids=self._grids, nodes=nodes)
        del galerkin
        self._stretch, self._seams = split_band(prefix, self._assembled, self._solved)

    def _view_matrix(self) -> None:
        self._assembled, self._state = Distributed.from_petsc(self._matrix), self._matrix.stateGet()

    def _set_up_smoother(self) -> None:
        own, border = self._assembled.own, self._assembled.border
        self._smoothed_rows = indices(np.flatnonzero((own.offsets[1:] > own.offsets[:-1]) & ~self._in_band))
        self._residual, self._weights = diagonal, norms = np.zeros(own.height), np.zeros(own.height)
        run("measure_rows", len(self._smoothed_rows), self._smoothed_rows, *own.arrays, norms, diagonal)
        np.add.at(norms, border.rows, np.abs(border.values))
        if self._shared is not None:
            self._shared.add_row_norms(norms)
            self._shared.add_diagonal(diagonal)
        # Rows beside a Dirichlet boundary have lost entries, and constrained ones have no others.
        np.abs(diagonal, out=diagonal)
        diagonal *= _DAMPING / 0.85
        np.maximum(norms, diagonal, out=norms)
        norms[self._fixed_rows], norms[self._in_band] = _DAMPING, np.inf
        np.divide(_DAMPING, norms, out=self._weights)

    def apply(self, _: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        # A user may keep the preconditioner for a changed matrix, whose arrays may have moved.
        if on_any_rank(self._assembled.comm, self._matrix.stateGet() != self._state):
            self._view_matrix()
        steps, b, x = self._steps, load.array_r, result.array
        if self._band_is_solved(load):
            self._add_step(b, x, steps[0], adds=False)
            steps = steps[1:]
        else:
            self.start(load, result)
        for step in steps:
            self._add_step(self._smoothers_residual(b, x), x, step)
        self._correct_seams(b, x)
        self._correct_from_coarse_space(b, x)
        self._correct_seams(b, x)
        for step in reversed(self._steps):
            self._add_step(self._smoothers_residual(b, x), x, step)
        self._stretch.solve(b, x)

    # The cycle is symmetric where the matrix is, and otherwise still close to the inverse of the transpose.
    applyTranspose = apply

    def start(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve the stretches alone. From this start, CG keeps them solved, which saves half their solves."""
        x.zeroEntries()
        self._stretch.solve(b.array_r, x.array, is_alone=True)

    def _correct_seams(self, b: FloatArray, x: FloatArray) -> None:
        if self._seams is not None:
            self._seams.correct(b, x)

    def _correct_from_coarse_space(self, b: FloatArray, x: FloatArray) -> None:
        load, cells = self._coarse_load, self._cells
        load[:] = 0
        self._coarse_rows.add_product(x, load, -1)
        self._prolongation.add_transposed_product(b, load, None if cells is None else cells.other_rows)
        if cells is not None:
            cells.restrict(b, x, load)
        self._prolongation.add_product(self._coarse.solve(load), x)

    def _smoothers_residual(self, b: FloatArray, x: FloatArray) -> FloatArray:
        """It is not needed in the band."""
        self._residual[:] = b
        if self._shared is not None:
            self._shared.add_product(x, self._residual, factor=-1)
        self._assembled.add_product(x, self._residual, -1, self._smoothed_rows)
        return self._residual

    def _add_step(self, residual: FloatArray, x: FloatArray, length: float, adds: bool = True) -> None:
        run("add_weighted", len(x), adds, length, self._weights, residual, x)
        if self._lines is not None:
            x[self._lines.rows] += length * self._lines.step(residual[self._lines.rows])

    def _band_is_solved(self, residual: PETSc.Vec) -> bool:
        if not self.skips_solved_band:
            return False
        part = residual.array_r[self._stretch.rows]
        return bool(np.sqrt(residual.comm.tompi4py().allreduce(float(part @ part))) <= 1e-4 * residual.norm())

    def variation(self, x: PETSc.Vec) -> float:
        """The norm of the nodal values of x, less their mean."""
        nodal, comm = x.array_r[~self._in_band], x.comm.tompi4py()
        nodal -= comm.allreduce(nodal.sum()) / max(comm.allreduce(len(nodal)), 1)
        return float(np.sqrt(comm.allreduce(nodal @ nodal)))

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        # On several ranks the stretches cannot share a viewer.
        band = self._stretch if viewer.comm.size == 1 else self._seams
        if isinstance(self._coarse, VCycle):
            viewer.printfASCII(f"Unknowns on the coarse levels: {self._coarse.sizes}\n")
        for solver in (None if band is None else band.solver, self._coarse):
            if solver is not None and solver.ksp is not None:
                solver.ksp.view(viewer)
