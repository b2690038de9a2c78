"""A preconditioner that is robust in mesh size, cut position, contrast and degree.

One symmetric cycle: an exact solve on the band of interface cells and their neighbours, a Gauss-Seidel sweep, a
Galerkin correction from continuous Q₁ by one multigrid cycle, the reverse sweep, and the band again.
"""

from typing import Any

from petsc4py import PETSc

import numpy as np

from ..arrays import BoolArray
from ..lifetime import managed
from ..parallel import from_owners
from ..spaces.space import FunctionSpace
from .coarse_space import prolongations

_SOR = PETSc.Mat.SORType

_LOW_CONTRAST = 30
"""Up to this, coarse grids that ignore the interface do as well as algebraic ones, and are much cheaper to build."""

_MULTIGRID = {
    "ksp_type": "preonly",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}

_GAMG = {
    "pc_type": "gamg",
    # The default, aggressive coarsening without a threshold, aggregates across the interface.
    "pc_gamg_threshold": 0.02,
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_parallel_coarse_grid_solver": True,
    "pc_gamg_esteig_ksp_max_it": 5,
}


class Multilevel:
    """The context of a PETSc preconditioner of type `python`.

    Args:
        V: The immersed space.
        fixed: Which of its local unknowns are constrained.
        kept: Which of them the system has.
    """

    def __init__(self, V: FunctionSpace, fixed: BoolArray, kept: BoolArray) -> None:
        self._low_contrast = V._contrast <= _LOW_CONTRAST
        self._prolongation, *self._grids = prolongations(V, fixed, kept, geometric=self._low_contrast)
        layout, index_map = V._layout, V.dofmap.index_map
        marks = np.zeros(len(fixed))
        marks[V.dofmap.list[layout.band_cells]] = 1
        owned = slice(index_map.size_local)
        self._band_rows = np.flatnonzero(from_owners(index_map, marks, add_ghosts=True)[owned][kept[owned]])
        self._has_band = layout.cut_map.size_global > 0

    def defaults(self, direct: dict[str, Any], symmetric: bool) -> dict[str, Any]:
        """Options of the inner solvers, given those of a direct solver."""
        # Deep aggregation merges stiff inclusions with their neighbours, so at a high contrast it stops early.
        coarsest = min(self._prolongation.getSize()[1] // 3 + 1, 2_000 if self._low_contrast else 200_000)
        algebraic = _GAMG | {"pc_gamg_coarse_eq_limit": coarsest, "pc_gamg_graph_symmetrize": not symmetric}
        coarse = _MULTIGRID | ({"pc_type": "mg", "pc_mg_galerkin": "both"} if self._grids else algebraic)
        parts = {"band_": direct, "coarse_": coarse, "coarse_mg_coarse_": direct}
        return {prefix + name: value for prefix, options in parts.items() for name, value in options.items()}

    def setUp(self, pc: PETSc.PC) -> None:
        """PETSc calls this whenever the matrix has changed."""
        matrix = self._matrix = pc.getOperators()[1]

        def inner_solver(
            name: str, operator: PETSc.Mat, grids: list[PETSc.Mat]
        ) -> tuple[PETSc.KSP, PETSc.Vec, PETSc.Vec]:
            ksp = managed(PETSc.KSP().create(matrix.comm))
            ksp.setOptionsPrefix(f"{pc.getOptionsPrefix()}{name}_")
            ksp.setOperators(managed(operator))
            if grids:
                ksp.getPC().setType("mg")
                ksp.getPC().setMGLevels(len(grids) + 1)
                for level, interpolation in enumerate(reversed(grids), 1):
                    ksp.getPC().setMGInterpolation(level, interpolation)
            ksp.setFromOptions()
            ksp.setUp()
            return ksp, managed(operator.createVecLeft()), managed(operator.createVecRight())

        self._residual = managed(matrix.createVecLeft())
        self._coarse = inner_solver("coarse", matrix.ptap(self._prolongation), self._grids)
        if self._has_band:
            rows = (matrix.getOwnershipRange()[0] + self._band_rows).astype(PETSc.IntType)
            band = managed(PETSc.IS().createGeneral(rows, matrix.comm))
            self._band_equations = managed(matrix.createSubMatrix(band, _all_columns(matrix)))
            self._band = inner_solver("band", matrix.createSubMatrix(band, band), [])

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        sweep = _SOR.LOCAL_FORWARD_SWEEP
        if self._band_is_solved(b):
            sweep |= _SOR.ZERO_INITIAL_GUESS
        else:
            self.start(b, x)
        self._matrix.SOR(b, x, sortype=sweep)
        ksp, load, correction = self._coarse
        self._matrix.mult(x, self._residual)
        self._residual.aypx(-1, b)
        self._prolongation.multTranspose(self._residual, load)
        ksp.solve(load, correction)
        self._prolongation.multAdd(correction, x, x)
        self._matrix.SOR(b, x, sortype=_SOR.LOCAL_BACKWARD_SWEEP)
        self._solve_band(b, x)

    def start(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve the band's equations alone. From this start, CG keeps them solved, which saves half their solves."""
        x.zeroEntries()
        self._solve_band(b, x)

    def _band_is_solved(self, residual: PETSc.Vec) -> bool:
        if not self._has_band:
            return True
        load = self._band[1]
        load.array[:] = residual.array_r[self._band_rows]
        return bool(load.norm() <= 1e-4 * residual.norm())

    def _solve_band(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._has_band:
            ksp, load, correction = self._band
            self._band_equations.mult(x, load)
            load.array[:] = b.array_r[self._band_rows] - load.array_r
            ksp.solve(load, correction)
            x.array[self._band_rows] += correction.array_r

    def variation(self, x: PETSc.Vec) -> float:
        """The norm of the nodal values of x, less their mean."""
        nodal, comm = np.delete(x.array_r, self._band_rows), x.comm.tompi4py()
        nodal -= comm.allreduce(nodal.sum()) / max(comm.allreduce(len(nodal)), 1)
        return float(np.sqrt(comm.allreduce(nodal @ nodal)))

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        for solver in (self._band, self._coarse) if self._has_band else (self._coarse,):
            solver[0].view(viewer)


def _all_columns(matrix: PETSc.Mat) -> PETSc.IS:
    first, end = matrix.getOwnershipRangeColumn()
    return managed(PETSc.IS().createStride(end - first, first, 1, matrix.comm))
