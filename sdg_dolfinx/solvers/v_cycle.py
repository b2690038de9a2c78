"""Multigrid on the coarse space, with Gauss-Seidel on each level and Galerkin matrices."""

from collections.abc import Sequence

import numpy as np

from .. import switches
from ..arrays import FloatArray
from ..native import run
from .algebraic import coarsened
from .distributed import Distributed
from .inner import Inner
from .sparse_rows import SparseRows

ALGEBRAIC_DOWN_TO = 2_000
"""Unknowns."""

_STALLED = 0.8
"""The share of a level's unknowns from which the next is not worth having."""


class GaussSeidel:
    """Within each rank, and Jacobi's method between them. All methods are collective.

    Sweeps alternate in direction, so each can take the product with one triangle over from the last. On a grid, long
    runs of rows have one stencil, which is stored once.

    Args:
        matrix: A square one.
        sweeps: Before the coarse correction, and again after it.
    """

    def __init__(self, matrix: Distributed, sweeps: int) -> None:
        own, self._border = matrix.own, matrix.without_own()
        self._steps = [(-1) ** sweep for sweep in range(sweeps)]
        firsts, found = np.empty(own.height + 1, np.int32), np.empty(1, np.int64)
        run("find_stencils", own.height, *own.arrays, firsts, found)
        self._runs = count, firsts = int(found[0]), firsts[: found[0] + 1]
        self._diagonal, self._behind, self._rest = np.zeros(count), {}, np.empty(own.height)
        for step in (1, -1):
            given = *self._runs, *own.arrays, -step, self._diagonal
            self._behind[step] = SparseRows.written_by("stencil_triangle", *given, shape=(count, 0), room=own.count)
        inverse = np.divide(1, self._diagonal, out=np.zeros(count), where=self._diagonal != 0)
        self._weights = inverse.repeat(np.diff(firsts))
        # Jacobi's method could diverge where much of a row lies on other ranks.
        rows, position = np.unique(matrix.border.rows, return_inverse=True)
        share = np.bincount(position, np.abs(matrix.border.values)) * np.abs(self._weights[rows])
        self._weights[rows] /= 1 + share / 2

    def before(self, b: FloatArray, x: FloatArray) -> FloatArray:
        """Smooth from zero, and return the residual."""
        x[:], self._rest[:] = 0, b
        for step in self._steps:
            self._sweep(step, b, x)
            self._border.add_border_product(x, self._rest, -1)
        ahead = self._behind[-self._steps[-1]]
        run("subtract_triangle", *self._runs, *ahead.arrays, self._diagonal, self._rest, x, self._rest)
        return self._rest

    def after(self, b: FloatArray, x: FloatArray) -> None:
        """The adjoint sweeps."""
        run("subtract_triangle", *self._runs, *self._behind[self._steps[-1]].arrays, None, b, x, self._rest)
        for step in reversed(self._steps):
            self._border.add_border_product(x, self._rest, -1)
            self._sweep(-step, b, x)

    def _sweep(self, step: int, b: FloatArray, x: FloatArray) -> None:
        behind = self._behind[step].arrays
        run("sweep_triangle", *self._runs, step, *behind, self._diagonal, self._weights, b, self._rest, x)


class VCycle:
    """All methods are collective.

    Args:
        prefix: Of the options of the coarsest level's solver.
        matrix: Of the finest level.
        grids: Interpolations from coarser ones, finest first.
        places: Of the unknowns of the last of those, shape (unknowns, 2), if it is to be coarsened algebraically.
        sweeps: Of the smoother.

    Attributes:
        sizes: Of all levels.
        ksp: Of the coarsest, if it has one.
    """

    def __init__(
        self, prefix: str, matrix: Distributed, grids: Sequence[Distributed], places: FloatArray | None, sweeps: int
    ) -> None:
        self._levels: list[tuple[GaussSeidel, Distributed, FloatArray]] = []
        self._sweeps, self.sizes = sweeps, [matrix.size]
        for interpolation in grids:
            matrix = self._add_level(matrix, interpolation)
        while places is not None and matrix.size > min(ALGEBRAIC_DOWN_TO, switches.FACTORISE_COARSEST_UP_TO):
            interpolation, places = coarsened(matrix, places)
            if interpolation.size > _STALLED * matrix.size:
                break
            matrix = self._add_level(matrix, interpolation)
        self._coarsest = Inner(prefix, matrix)
        self.ksp = self._coarsest.ksp

    def _add_level(self, matrix: Distributed, interpolation: Distributed) -> Distributed:
        self._levels.append((GaussSeidel(matrix, self._sweeps), interpolation, np.empty(matrix.own.height)))
        self.sizes.append(interpolation.size)
        return interpolation.galerkin(matrix)

    def solve(self, b: FloatArray, level: int = 0) -> FloatArray:
        """Approximately. The result holds until the next call."""
        if level == len(self._levels):
            return self._coarsest.solve(b)
        smoother, interpolation, x = self._levels[level]
        interpolation.add_transposed_product(smoother.before(b, x), load := np.zeros(interpolation.own.width))
        interpolation.add_product(self.solve(load, level + 1), x)
        smoother.after(b, x)
        return x
