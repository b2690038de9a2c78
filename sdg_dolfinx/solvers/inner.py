"""The solvers within the multilevel preconditioner, and PETSc's options for them."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from petsc4py import PETSc

import numpy as np

from ..arrays import BoolArray, FloatArray
from ..lifetime import managed
from .cholesky import Cholesky, UnsuitedError
from .distributed import Distributed

GAMG = {
    "pc_type": "gamg",
    # The default, aggressive coarsening without a threshold, aggregates across the interface.
    "pc_gamg_threshold": 0.02,
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_parallel_coarse_grid_solver": True,
    "pc_gamg_esteig_ksp_max_it": 5,
}

# A stretched bilinear cell has entries of a quarter of the diagonal in its weak direction too.
ACROSS_ONLY = {"pc_gamg_threshold": 0.31, "pc_gamg_threshold_scale": 0.3}

# An aggregate of one vertex cannot turn, which leaves an empty row. Gauss-Seidel and plain pivots fail on that.
WITH_ROTATIONS = {
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "jacobi",
    "mg_coarse_mat_mumps_icntl_24": 1,
}


def multigrid_options(coarsest: dict[str, Any], sweeps: int = 1) -> dict[str, Any]:
    """Of one V-cycle, given those of its coarsest level."""
    levels = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": sweeps, "mg_levels_pc_type": "sor"}
    return {"ksp_type": "preonly"} | levels | {f"mg_coarse_{name}": value for name, value in coarsest.items()}


class Inner:
    """This package's factorisation, if the option `supernodal` is set and it succeeds; or else a KSP. Collective.

    Args:
        prefix: Of the options.
        matrix: A square one.
        chosen: On one rank, its rows and columns to solve for, if not all.
        grids: Interpolations from coarser grids, finest first. With them, the KSP is multigrid.
        nodes: The places of nodes with two unknowns each, shape (nodes, 2), for their rigid-body modes.

    Attributes:
        ksp: If there is one.
    """

    def __init__(
        self,
        prefix: str,
        matrix: Distributed,
        chosen: BoolArray | None = None,
        grids: Sequence[Distributed] = (),
        nodes: FloatArray | None = None,
    ) -> None:
        self.ksp: PETSc.KSP | None = None
        if PETSc.Options(prefix).getBool("supernodal", False):
            with suppress(UnsuitedError):
                self._factor = Cholesky(matrix.comm, matrix.blocks(), chosen)
                return
        operator = (matrix if chosen is None else matrix.principal(chosen)).to_petsc(1 if nodes is None else 2)
        if nodes is not None:
            operator.setNearNullSpace(_rigid_modes(operator, nodes))
        self.ksp = ksp = managed(PETSc.KSP().create(operator.comm))
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(operator)
        if grids:
            ksp.getPC().setType("mg")
            ksp.getPC().setMGLevels(len(grids) + 1)
            for level, interpolation in enumerate(reversed(grids), 1):
                ksp.getPC().setMGInterpolation(level, interpolation.to_petsc())
        ksp.setFromOptions()
        ksp.setUp()
        self._result, self._load = map(managed, operator.createVecs())

    def solve(self, b: FloatArray) -> FloatArray:
        """The result holds until the next call."""
        if self.ksp is None:
            return self._factor.solve(b)
        self._load.array_w[:] = b
        self.ksp.solve(self._load, self._result)
        return self._result.array_r


def _rigid_modes(matrix: PETSc.Mat, nodes: FloatArray) -> PETSc.NullSpace:
    x, y = nodes.T
    modes: list[PETSc.Vec] = []
    for components in ((x * 0 + 1, x * 0), (x * 0, x * 0 + 1), (-y, x)):
        mode = managed(matrix.createVecRight())
        mode.array_w[:] = np.stack(components, axis=1).ravel()
        for other in modes:
            mode.axpy(-mode.dot(other), other)
        mode.normalize()
        modes.append(mode)
    return managed(PETSc.NullSpace().create(vectors=modes, comm=matrix.comm))
