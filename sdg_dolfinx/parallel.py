"""Agreement between ranks: on errors, and on data that ghosts share with their owners."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap

from . import compat
from .arrays import FloatArray, IntArray


@contextmanager
def collectively(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block itself must not communicate."""
    error: Exception | None = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    copy = comm.bcast(_portable(error) if comm.rank == first else None, root=first)
    raise error if error is not None and comm.rank == first else copy


def _portable(error: Exception | None) -> Exception:
    """The error itself if other ranks can rebuild it, or else its nearest built-in kind."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        kind = next((k for k in (ValueError, TypeError, OSError) if isinstance(error, k)), RuntimeError)
        return kind(f"{type(error).__name__}: {error}")


def on_any_rank(comm: MPI.Comm, condition: object) -> bool:
    """Whether the condition holds on some rank."""
    return comm.allreduce(bool(condition), op=MPI.LOR)


def from_owners(index_map: IndexMap, values: FloatArray | IntArray, add_ghosts: bool = False) -> FloatArray:
    """One row of values per local index, with each ghost's row replaced by its owner's.

    With `add_ghosts`, the ghosts' rows are first added to the owner's.
    """
    if index_map.comm.size == 1:
        return np.asarray(values, dtype=float)
    vector = la.vector(index_map, int(np.prod(values.shape[1:])), dtype=np.float64)
    vector.array[:] = values.ravel()
    if add_ghosts:
        vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.reshape(values.shape).copy()


def first_index(comm: MPI.Intracomm, count: int) -> int:
    """The global number of this rank's first item, if each rank has `count` of them."""
    return comm.exscan(count) or 0


def subset_map(index_map: IndexMap, chosen: IntArray) -> IndexMap:
    """The index map of some sorted local indices. A ghost may be chosen only if its owner chose it too."""
    owned = int(np.searchsorted(chosen, index_map.size_local))
    numbers = np.zeros(index_map.size_local + index_map.num_ghosts)
    numbers[chosen[:owned]] = first_index(index_map.comm, owned) + np.arange(owned)
    ghosts = chosen[owned:]
    owners = index_map.owners[ghosts - index_map.size_local]
    return compat.index_map(index_map.comm, owned, from_owners(index_map, numbers)[ghosts], owners)


def claim(comm: MPI.Intracomm, keys: IntArray, size: int) -> tuple[IntArray, IntArray, IntArray]:
    """Give each key in range(size) to one of the ranks that hold it, and number the keys rank by rank.

    A rank's keys keep the order in which they occur, so that what is close in memory stays close.

    Returns:
        The position of each key among this rank's distinct ones, the numbers of those, and the keys that it got.
    """
    offsets = keys - (low := keys.min(initial=size))
    places, last = np.arange(len(keys), dtype=np.int32), np.empty(offsets.max(initial=-1) + 1, dtype=np.int32)
    last[offsets] = places
    distinct = keys[last.take(offsets) == places]
    last[distinct - low] = places[: len(distinct)]
    position = last.take(offsets)
    if comm.size == 1:
        return position, np.arange(len(distinct)), distinct
    # A directory that is spread over the ranks keeps the largest value that any of them reports for a key.
    share = size // comm.size + 1
    directory = PETSc.SF().create(comm)
    directory.setGraph(share, None, np.stack(np.divmod(distinct, share), axis=1).astype(PETSc.IntType))

    def largest(values: IntArray) -> IntArray:
        reports, entries = values.astype(np.int64), np.full(share, -1, dtype=np.int64)
        for step in (directory.reduceBegin, directory.reduceEnd):
            step(MPI.INT64_T, reports, entries, MPI.MAX)
        for step in (directory.bcastBegin, directory.bcastEnd):
            step(MPI.INT64_T, entries, reports, MPI.REPLACE)
        return reports

    mine = largest(np.full(len(distinct), comm.rank)) == comm.rank
    numbers = largest(np.where(mine, first_index(comm, int(mine.sum())) + np.cumsum(mine) - 1, -1))
    directory.destroy()
    return position, numbers, distinct[mine]
