"""Sparse matrices with up to four entries in a row, from a rank's own rows to PETSc."""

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
        csr: tuple[Any, ...]
        if comm.size == 1:
            csr = _sorted_arrays(self.local)
        else:
            offsets, columns, values = _sorted_arrays(self.local[:, owned + np.argsort(self.ghosts)])
            numbers = np.sort(self.ghosts).astype(PETSc.IntType)
            csr = _sorted_arrays(self.local[:, :owned]), (offsets, numbers[columns], values)
        return managed(PETSc.Mat().createAIJWithArrays(((rows, None), (owned, None)), csr, comm=comm))


def _sorted_arrays(block: sparse.csr_array) -> tuple[IntArray, IntArray, FloatArray]:
    """Row offsets, columns and values, as PETSc takes them."""
    block.sort_indices()
    offsets, columns = (part.astype(PETSc.IntType, copy=False) for part in (block.indptr, block.indices))
    return offsets, columns, block.data


def from_corners(shape: tuple[int, int], entries: Callable[[slice], tuple[IntArray, FloatArray]]) -> sparse.csr_array:
    """The matrix whose rows have these columns and values, each of shape (rows, at most 4). Column -1 is left out."""
    # Memory that is never written costs nothing.
    data, found = np.empty(4 * shape[0]), np.empty(4 * shape[0], dtype=np.int32)
    offsets = np.zeros(shape[0] + 1, dtype=np.int32)
    for chunk in chunks(shape[0], 10_000):
        columns, values = entries(chunk)
        run("append_rows", *values.shape, indices(columns), reals(values), offsets[chunk.start :], found, data)
    return sparse.csr_array((data, found, offsets), shape)
