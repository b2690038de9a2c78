"""Sparse matrices with a few entries in a row, from a rank's own rows to PETSc."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..arrays import FloatArray, IntArray, chunks
from ..lifetime import managed
from ..native import indices, reals, run


class Interpolation(NamedTuple):
    """This rank's rows. Its own columns come first, and then those of other ranks, which have the numbers `ghosts`."""

    local: sparse.csr_array
    ghosts: IntArray

    def distributed(self, comm: MPI.Comm) -> PETSc.Mat:
        """The matrix of all ranks. It takes over the arrays. Collective."""
        rows, owned = self.local.shape[0], self.local.shape[1] - len(self.ghosts)
        csr: tuple[Any, ...] = _sorted_arrays(self.local)
        if comm.size > 1:
            own = indices(self.local.indptr), indices(self.local.indices), self.local.data
            count = np.count_nonzero(own[1] >= owned)
            offsets, columns, values = np.zeros(rows + 1, np.int32), np.empty(count, np.int32), np.empty(count)
            run("split_columns", rows, owned, *own, offsets, columns, values)
            numbers = self.ghosts[columns]
            order = np.lexsort((numbers, np.searchsorted(offsets, np.arange(count, dtype=np.int32), side="right")))
            kept = own[0][-1]
            csr = _for_petsc(own[0], own[1][:kept], own[2][:kept]), _for_petsc(offsets, numbers[order], values[order])
        return managed(PETSc.Mat().createAIJWithArrays(((rows, None), (owned, None)), csr, comm=comm))


def _sorted_arrays(block: sparse.csr_array) -> tuple[IntArray, IntArray, FloatArray]:
    block.sort_indices()
    return _for_petsc(block.indptr, block.indices, block.data)


def _for_petsc(offsets: IntArray, columns: IntArray, values: FloatArray) -> tuple[IntArray, IntArray, FloatArray]:
    return offsets.astype(PETSc.IntType, copy=False), columns.astype(PETSc.IntType, copy=False), values


def from_rows(
    shape: tuple[int, int],
    entries: Callable[[slice], tuple[IntArray, FloatArray]],
    most: int = 4,
    plus: tuple[IntArray, IntArray, FloatArray] | None = None,
) -> sparse.csr_array:
    """The matrix whose rows have these columns and values, each of shape (rows, at most `most`).

    Column -1 is left out. `plus` has the offsets, columns and values of another matrix, which is added.
    """
    # Memory that is never written costs nothing.
    room = most * shape[0] + (0 if plus is None else len(plus[2]))
    data, found, offsets = np.empty(room), np.empty(room, dtype=np.int32), np.zeros(shape[0] + 1, dtype=np.int32)
    for chunk in chunks(shape[0], 10_000):
        columns, values = entries(chunk)
        more = (None,) * 3 if plus is None else (plus[0][chunk.start :], *plus[1:])
        run("append_rows", *values.shape, indices(columns), reals(values), *more, offsets[chunk.start :], found, data)
    # In place, or SciPy would copy them.
    for array in (data, found):
        array.resize(offsets[-1], refcheck=False)
    matrix = sparse.csr_array((data, found, offsets), shape)
    matrix.has_sorted_indices = True
    return matrix
