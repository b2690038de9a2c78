"""Exact solves on the band of interface cells and their neighbours.

One factorisation of the whole band would be analysed on a single rank. So each rank factorises its own stretch, and
only the short seams between the stretches are solved together.
"""

from contextlib import suppress
from functools import partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..arrays import BoolArray, FloatArray, IntArray
from ..assembly.summed import Block, Rows, arrays_of
from ..lifetime import managed
from ..native import indices, run
from ..parallel import collectively, on_any_rank
from .cholesky import Cholesky, UnsuitedError
from .inner import Inner

_OVERLAP = 2
"""Of a seam with the stretches beside it, in layers of the matrix's graph."""


def split_band(prefix: str, matrix: PETSc.Mat, in_band: BoolArray) -> tuple["Stretch", "Seams | None"]:
    """The solvers for some of a rank's rows, which may overlap those that the smoother changes. Collective."""
    comm = matrix.comm.tompi4py()
    at_edge = in_band & _reach_other_ranks(matrix) if comm.size > 1 else np.zeros_like(in_band)
    with collectively(comm):
        stretch = Stretch(f"{prefix}band_", matrix, in_band & ~at_edge)
    if not on_any_rank(comm, at_edge.any()):
        return stretch, None
    seams = at_edge
    for _ in range(_OVERLAP):
        seams = in_band & _with_their_columns(matrix, seams)
    return stretch, Seams(f"{prefix}seam_", matrix, seams)


class Stretch:
    """Rows that have no entries in other ranks' columns. Nothing here communicates.

    Args:
        prefix: Of the solver's options.
        matrix: The whole one.
        chosen: The rows.

    Attributes:
        solver: PETSc's, unless the option `supernodal` is set and this package's factorisation succeeds.
    """

    def __init__(self, prefix: str, matrix: PETSc.Mat, chosen: BoolArray) -> None:
        self.rows = np.flatnonzero(chosen)
        self.solver: Inner | None = None
        is_supernodal = PETSc.Options(prefix).getBool("supernodal", False)
        if not len(self.rows):
            return
        if is_supernodal and (arrays := arrays_of(matrix)) is not None:
            with suppress(UnsuitedError):
                self._solve = Cholesky(MPI.COMM_SELF, Rows(arrays.own, None, self.rows[:0]), chosen).solve
                self._coupling = _entries_beyond(arrays.own, self.rows, chosen)
                return
        block = matrix.getDiagonalBlock()
        inside, rest = _index_set(self.rows, block), _index_set(np.flatnonzero(~chosen), block)
        self.solver = Inner(prefix, block.createSubMatrix(inside, inside))
        self._solve = partial(_solved_by, self.solver)
        offsets, columns, values = block.createSubMatrix(inside, rest).getValuesCSR()
        self._coupling = sparse.csr_array((values, rest.array[columns], offsets), (len(self.rows), len(chosen)))

    def solve(self, b: FloatArray, x: FloatArray, is_alone: bool = False) -> None:
        """Set these unknowns so that their equations hold. With `is_alone`, all others are known to be zero."""
        if len(self.rows):
            x[self.rows] = self._solve(b.take(self.rows) - (0 if is_alone else self._coupling @ x))


def _solved_by(solver: Inner, b: FloatArray) -> FloatArray:
    solver.load.array_w[:] = b
    solver.solve()
    return solver.result.array_r


def _entries_beyond(block: Block, rows: IntArray, chosen: BoolArray) -> sparse.csr_array:
    # Memory that is never written costs nothing.
    room = int((block.offsets[rows + 1] - block.offsets[rows]).sum())
    starts, columns, values = np.zeros(len(rows) + 1, np.int32), np.empty(room, np.int32), np.empty(room)
    run("entries_beyond", len(rows), indices(rows), indices(chosen), *block, starts, columns, values)
    return sparse.csr_array((values[: starts[-1]], columns[: starts[-1]], starts), (len(rows), len(chosen)))


class OtherRows:
    """The rows that have entries but are not in the band. Beside shared cells they are a small part. Collective."""

    def __init__(self, matrix: PETSc.Mat, chosen: BoolArray) -> None:
        self._rows = np.flatnonzero(chosen)
        self._matrix = managed(matrix.createSubMatrix(_index_set(self._rows, matrix)))
        self._product = managed(self._matrix.createVecLeft())

    def subtract_product(self, x: PETSc.Vec, y: FloatArray) -> None:
        self._matrix.mult(x, self._product)
        y[self._rows] -= self._product.array_r


class Seams:
    """The rows of the band near the borders between ranks. All methods are collective."""

    def __init__(self, prefix: str, matrix: PETSc.Mat, chosen: BoolArray) -> None:
        self._rows, self._near = np.flatnonzero(chosen), np.flatnonzero(_with_their_columns(matrix, chosen))
        self._within = np.searchsorted(self._near, self._rows)
        self._matrix = _principal(matrix, self._near)
        self._values, self._product = map(managed, self._matrix.createVecs())
        self.solver = Inner(prefix, _principal(self._matrix, self._within))

    def correct(self, b: FloatArray, x: FloatArray) -> None:
        """Solve these rows' equations."""
        self._values.array[:] = x[self._near]
        self._matrix.mult(self._values, self._product)
        self.solver.load.array[:] = b[self._rows] - self._product.array_r[self._within]
        self.solver.solve()
        x[self._rows] += self.solver.result.array_r


def _index_set(rows: IntArray, matrix: PETSc.Mat) -> PETSc.IS:
    numbers = (matrix.getOwnershipRange()[0] + rows).astype(PETSc.IntType)
    return managed(PETSc.IS().createGeneral(numbers, matrix.comm))


def _principal(matrix: PETSc.Mat, rows: IntArray) -> PETSc.Mat:
    chosen = _index_set(rows, matrix)
    return managed(matrix.createSubMatrix(chosen, chosen))


def _reach_other_ranks(matrix: PETSc.Mat) -> BoolArray:
    """Which rows have entries outside the diagonal block."""
    if (arrays := arrays_of(matrix)) is not None and arrays.foreign is not None:
        return np.diff(arrays.foreign.offsets) > 0
    x, y = map(managed, matrix.createVecs())
    block = matrix.getDiagonalBlock()
    np.random.default_rng(matrix.comm.rank).random(out=x.array_w)
    matrix.mult(x, y)
    own_y = block.createVecLeft()
    block.mult(PETSc.Vec().createWithArray(x.array, comm=block.comm), own_y)
    return y.array_r != own_y.array_r


def _with_their_columns(matrix: PETSc.Mat, rows: BoolArray) -> BoolArray:
    """These rows, and the columns in which they have entries."""
    y, x = map(managed, matrix.createVecs())
    x.array[rows] = 1 + np.random.default_rng(matrix.comm.rank).random(np.count_nonzero(rows))
    matrix.multTranspose(x, y)
    return rows | (y.array_r != 0)
