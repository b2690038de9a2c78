"""Agreement between ranks: on errors, and on data that ghosts share with their owners."""

import pickle
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap
from numpy.typing import ArrayLike

from . import compat
from .arrays import BoolArray, FloatArray, IntArray, place, ranges

_TAG = 7_301

T = TypeVar("T")


def collectively(comm: MPI.Comm) -> AbstractContextManager[None]:
    """Raise on every rank what the block raises on any. The block itself must not communicate."""
    return nullcontext() if comm.size == 1 else _sharing_errors(comm)


@contextmanager
def _sharing_errors(comm: MPI.Comm) -> Iterator[None]:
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
    return over_ranks(comm, bool(condition), MPI.LOR)


def over_ranks(comm: MPI.Comm, value: T, op: MPI.Op = MPI.SUM) -> T:
    """The sum, or another reduction. One rank alone has no need to pickle it."""
    return value if comm.size == 1 else comm.allreduce(value, op=op)


def gathered(comm: MPI.Comm, item: T) -> list[T]:
    """That of every rank, likewise."""
    return [item] if comm.size == 1 else comm.allgather(item)


def one_place(comm: MPI.Comm, x: FloatArray) -> str | None:
    """For a message, the same one of all ranks' points, shape (2, points), whatever the partition; if there is any."""
    firsts = np.hstack(comm.allgather(x[:, np.lexsort(x[::-1])[:1]]))
    return place(firsts[:, np.lexsort(firsts[::-1])[0]]) if firsts.size else None


def is_agreed(comm: MPI.Comm, numbers: Sequence[ArrayLike]) -> bool:
    """Whether every rank has about these arrays. A few weighted sums stand for them."""
    if comm.size == 1:
        return True
    flat = np.concatenate([np.empty(0), *(np.ravel(each) for each in numbers)])
    sums = np.array(comm.allgather([len(flat), np.abs(flat).sum(), flat @ np.cos(np.arange(len(flat)))]))
    return not (np.ptp(sums, axis=0) > np.array([0, 1e-12, 1e-12]) * sums[:, 1].max()).any()


def from_owners(index_map: IndexMap, values: FloatArray | IntArray, add_ghosts: bool = False) -> FloatArray:
    """One row of values per local index, with each ghost's row replaced by its owner's. On one rank it is no copy.

    With `add_ghosts`, the ghosts' rows are first added to the owner's. All ranks must give one type, and a weighted
    `np.bincount` of nothing has integers.
    """
    if index_map.comm.size > 1:
        update_ghosts(index_map, values := np.array(values, order="C"), add_ghosts)
    return values


def update_ghosts(index_map: IndexMap, values: FloatArray | IntArray, add_ghosts: bool = False) -> None:
    """The same in place. Only the shared rows are touched; a DOLFINx vector would copy all, and make communicators."""
    if index_map.comm.size > 1:
        order = np.argsort(index_map.owners, kind="stable")
        exchange, ghosts = Exchange(index_map.comm, np.asarray(index_map.owners)[order]), index_map.size_local + order
        wanted = exchange.send(index_map.ghosts[order]) - index_map.local_range[0]
        if add_ghosts:
            np.add.at(values, wanted, exchange.send(values[ghosts]).astype(values.dtype))
        values[ghosts] = exchange.reply(values[wanted])


def marked(index_map: IndexMap, *chosen: IntArray | BoolArray) -> BoolArray:
    """Which local indices some rank has chosen. Index -1 is none."""
    marks = np.zeros(index_map.size_local + index_map.num_ghosts + 1, dtype=np.int32)
    for indices in chosen:
        (marks[:-1] if np.asarray(indices).dtype == bool else marks)[indices] = 1
    update_ghosts(index_map, marks, add_ghosts=True)
    return marks[:-1] > 0


def first_index(comm: MPI.Intracomm, count: int) -> int:
    """The global number of this rank's first item, if each rank has `count` of them."""
    return 0 if comm.size == 1 else comm.exscan(count) or 0


class _LoneMap:
    """What this package reads of an index map on one rank.

    DOLFINx's would duplicate the communicator, and MPICH takes a millisecond to make room for the ninth of those.
    """

    comm, num_ghosts = MPI.COMM_SELF, 0

    def __init__(self, size: int) -> None:
        self.size_local = self.size_global = size


def subset_map(index_map: IndexMap, chosen: IntArray) -> IndexMap | _LoneMap:
    """The index map of some sorted local indices. A ghost may be chosen only if its owner chose it too."""
    if index_map.comm.size == 1:
        return _LoneMap(len(chosen))
    owned = int(np.searchsorted(chosen, index_map.size_local))
    numbers = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
    numbers[chosen[:owned]] = first_index(index_map.comm, owned) + np.arange(owned)
    ghosts = chosen[owned:]
    owners = index_map.owners[ghosts - index_map.size_local]
    return compat.index_map(index_map.comm, owned, from_owners(index_map, numbers)[ghosts], owners)


def expanded_map(index_map: IndexMap, counts: IntArray) -> IndexMap | _LoneMap:
    """The index map in which each local index stands for this many, as its owner's does."""
    if index_map.comm.size == 1:
        return _LoneMap(int(counts.sum()))
    owned = index_map.size_local
    size = int(counts[:owned].sum())
    first = from_owners(index_map, first_index(index_map.comm, size) + np.cumsum(counts, dtype=np.int64) - counts)[
        owned:
    ]
    ghosts, owner = ranges(first, first + counts[owned:])
    return compat.index_map(index_map.comm, size, ghosts, np.asarray(index_map.owners)[owner])


class Exchange:
    """Messages between the few ranks that have something for each other. All methods but `sources` are collective.

    Args:
        comm: The ranks.
        targets: The one to which each item goes, sorted.
    """

    def __init__(self, comm: MPI.Intracomm, targets: IntArray) -> None:
        self._comm, self._counts = comm, np.empty(comm.size, dtype=np.int64)
        counts = np.bincount(targets, minlength=comm.size).astype(np.int64)
        comm.Alltoall(counts, self._counts)
        self._out, self._in = (
            [(rank, slice(ends[rank] - each[rank], ends[rank])) for rank in np.flatnonzero(each).tolist()]
            for each, ends in ((counts, counts.cumsum()), (self._counts, self._counts.cumsum()))
        )

    def sources(self) -> IntArray:
        """The rank of each item that arrives here."""
        return np.repeat(np.arange(self._comm.size), self._counts)

    def send(self, items: FloatArray) -> FloatArray:
        """Returns those that arrive here, in the order of their ranks."""
        return self._swap(items, self._out, self._in)

    def reply(self, answers: FloatArray) -> FloatArray:
        """From one for each item that has arrived to one for each that was sent."""
        return self._swap(answers, self._in, self._out)

    def _swap(self, items: FloatArray, out: list[tuple[int, slice]], back: list[tuple[int, slice]]) -> FloatArray:
        items = np.ascontiguousarray(items, np.int64 if items.dtype.kind == "i" else None)
        arrived = np.empty((back[-1][1].stop if back else 0, *items.shape[1:]), items.dtype)
        requests = [self._comm.Irecv(arrived[part], rank, _TAG) for rank, part in back]
        MPI.Request.Waitall(requests + [self._comm.Isend(items[part], rank, _TAG) for rank, part in out])
        return arrived
