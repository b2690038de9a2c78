"""Measures of a matrix, and of how well a vector solves it, that hold at any contrast and in any units."""

from contextlib import suppress
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..arrays import FloatArray
from ..lifetime import managed
from ..parallel import on_any_rank
from .failures import ConvergenceError

_MAX_RESIDUAL = 1e-3
"""Relative to the right side."""

_MAX_IMBALANCE = 0.01
"""Of the right side of a singular system. Less is put down to quadrature."""

_MAX_GROWTH = 100
"""Of the solution over the right side, for each unknown. Diffusion in the plane stays below one."""


def product(matrix: PETSc.Mat, values: FloatArray, transpose: bool = False) -> FloatArray:
    """This rank's rows of the matrix times a vector. Collective."""
    x, y = map(managed, matrix.createVecs())
    x.array_w[:] = values
    (matrix.multTranspose if transpose else matrix.mult)(x, y)
    return y.array_r.copy()


def probe(matrix: PETSc.Mat, seed: int = 0) -> FloatArray:
    """This rank's part of a random vector, the same at every call."""
    # A hash of the row numbers is ready before a generator has been seeded.
    bits = np.arange(*matrix.getOwnershipRangeColumn(), dtype=np.uint64) + np.uint64((seed << 40) + 1)
    for _ in range(2):
        bits *= np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(29)
    return (bits << np.uint64(11)).view(np.int64) * 2.0**-64


class Misfit(NamedTuple):
    """The norms of b − A x, x and b."""

    residual: float
    solution: float
    load: float

    def is_within(self, tolerance: float) -> bool:
        """Whether x solves a system that differs from the given one by this fraction in each row."""
        return self.residual <= tolerance * (self.solution + self.load)


class Gauge:
    """Norms in which every unknown and every equation has the unit of the solution. All methods are collective.

    Each equation is divided by the size of its row. A plain norm would see only the stiffest material.

    Args:
        matrix: A square one.
        units: The size of the basis function of each of this rank's unknowns.

    Attributes:
        matrix: It may be replaced by the same one in another storage.
        is_symmetric: Whether the matrix is, to round-off.
        has_full_diagonal: Whether no entry of that is zero.
    """

    def __init__(self, matrix: PETSc.Mat, units: FloatArray) -> None:
        self.matrix, self._units, self._comm = matrix, units, matrix.comm.tompi4py()
        # A user's matrix-free operator may offer nothing but its product.
        diagonal, self.is_symmetric = np.zeros(len(units)), False
        with suppress(PETSc.Error):
            diagonal = np.abs(managed(matrix.getDiagonal()).array_r)
        self.has_full_diagonal = not on_any_rank(self._comm, not diagonal.all())
        scale = np.sqrt(_nonzero(diagonal))
        values = probe(matrix) / scale
        scaled = product(matrix, values) / scale
        with suppress(PETSc.Error):
            difference, size = self._norms(product(matrix, values, transpose=True) / scale - scaled, scaled)
            self.is_symmetric = difference <= 1e-13 * size

        rows = diagonal / units
        # The diagonal understates its row in a saddle point, in strong convection, and on a speck of a cell.
        has_specks = diagonal.min(initial=np.inf) < 1e-11 * diagonal.max(initial=0)
        if not self.has_full_diagonal or on_any_rank(self._comm, has_specks or np.abs(scaled).max(initial=0) > 10):
            for seed in range(3):
                rows = np.maximum(rows, np.abs(product(matrix, probe(matrix, seed) / units)))
        self._weights = 1 / _nonzero(rows)
        self._unreachable = self._left_null_space()

    def _left_null_space(self) -> PETSc.NullSpace | None:
        """As the user has declared it, or the declared null space if that is the transpose's too."""
        matrix = self.matrix
        if (declared := matrix.getTransposeNullSpace()).handle:
            return declared
        if (declared := matrix.getNullSpace()).handle:
            rest = managed(matrix.createVecLeft())
            rest.array_w[:] = probe(matrix)
            declared.remove(rest)
            inside = probe(matrix) - rest.array_r
            with suppress(PETSc.Error):
                image, size = self._norms(product(matrix, inside, transpose=True) * self._weights, inside * self._units)
                return declared if image <= 1e-10 * size else None
        return None

    def make_reachable(self, b: PETSc.Vec, check: bool = False) -> None:
        """Remove what no solution of a singular system can meet. With `check`, that must be little."""
        if self._unreachable is not None:
            before = managed(b.copy())
            self._unreachable.remove(b)
            size = before.norm()
            before.axpy(-1, b)
            if check and not self.matrix.getTransposeNullSpace().handle and before.norm() > _MAX_IMBALANCE * size:
                raise ConvergenceError(
                    f"The system has no solution: {before.norm() / size:.0%} of the right side lies in the null space "
                    "that is attached to the matrix. Balance the data."
                )

    def _norms(self, *arrays: FloatArray) -> list[float]:
        with np.errstate(all="ignore"):
            squares = np.array([array @ array for array in arrays])
        self._comm.Allreduce(MPI.IN_PLACE, squares)
        return np.sqrt(squares).tolist()

    def residual(self, b: PETSc.Vec, x: PETSc.Vec) -> PETSc.Vec:
        """b − A x, less what is out of reach."""
        residual = managed(b.duplicate())
        self.matrix.mult(x, residual)
        residual.aypx(-1, b)
        self.make_reachable(residual)
        return residual

    def misfit(self, b: PETSc.Vec, x: PETSc.Vec) -> Misfit:
        """From the true residual."""
        residual, weights = self.residual(b, x).array_r, self._weights
        return Misfit(*self._norms(residual * weights, x.array_r * self._units, b.array_r * weights))

    def misfit_of(self, residual: PETSc.Vec, x: PETSc.Vec) -> Misfit:
        """Of a nonlinear system, whose Jacobian this is."""
        norms = self._norms(residual.array_r * self._weights, x.array_r * self._units)
        return Misfit(norms[0], norms[1], 0)

    def is_beyond_doubt(self, misfit: Misfit, tolerance: float) -> bool:
        """Whether the misfit alone shows a solution.

        A singular matrix meets any right side closely, with a huge x. So does a stiff inclusion in a soft material,
        where x is right; only refinement tells the two apart.
        """
        is_small = misfit.residual <= max(_MAX_RESIDUAL, tolerance) * misfit.load
        is_exact = misfit.residual <= 1e-12 * misfit.load
        return is_exact or (misfit.is_within(tolerance) and is_small and not self.is_huge(misfit.solution, misfit.load))

    def is_huge(self, solution: float, load: float) -> bool:
        """Whether a solution of this norm is more than a load of this norm should bring about."""
        return solution > _MAX_GROWTH * self.matrix.getSize()[0] * load


def _nonzero(sizes: FloatArray) -> FloatArray:
    return np.where(sizes > 0, sizes, 1)
