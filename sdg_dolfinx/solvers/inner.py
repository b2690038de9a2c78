"""The solvers within the multilevel preconditioner."""

from collections.abc import Sequence

from petsc4py import PETSc

from ..lifetime import managed


class Inner:
    """A solver with its two vectors. With interpolations from coarser grids, finest first, it is multigrid."""

    def __init__(self, prefix: str, operator: PETSc.Mat, grids: Sequence[PETSc.Mat] = ()) -> None:
        self.ksp = ksp = managed(PETSc.KSP().create(operator.comm))
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(operator)
        if grids:
            ksp.getPC().setType("mg")
            ksp.getPC().setMGLevels(len(grids) + 1)
            for level, interpolation in enumerate(reversed(grids), 1):
                ksp.getPC().setMGInterpolation(level, interpolation)
        ksp.setFromOptions()
        ksp.setUp()
        self.result, self.load = map(managed, operator.createVecs())

    def solve(self) -> None:
        self.ksp.solve(self.load, self.result)
