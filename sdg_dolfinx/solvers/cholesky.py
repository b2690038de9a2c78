"""A supernodal Cholesky factorisation for the matrices that this package assembles.

They consist of small dense blocks, on which MUMPS spends most of its time outside its dense kernels. Each rank
eliminates its own unknowns. The *border* between the ranks is left as one dense matrix, which all of them factorise.
"""

from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .. import switches
from ..arrays import BoolArray, FloatArray, IntArray
from ..assembly.summed import Rows, arrays_of
from ..native import indices, run, written_zeros
from ..parallel import collectively, on_any_rank
from .border import border_places

_TILE, _SWEEP = 8, 64
"""As in cholesky.c."""


class UnsuitedError(ArithmeticError):
    """The matrix is not positive definite, or its border is too long. MUMPS can take it."""


class _Supernodes(NamedTuple):
    """As cholesky.c describes them. The last one is the border."""

    begin: IntArray
    listed: IntArray
    rows: IntArray
    stored: IntArray


class Cholesky:
    """Of a symmetric matrix. All methods are collective.

    Args:
        comm: Of the ranks that have rows.
        matrix: This rank's.
        chosen: On one rank, the rows and columns to factorise, if not all.

    Raises:
        UnsuitedError: On every rank.
    """

    def __init__(self, comm: MPI.Intracomm, matrix: Rows, chosen: BoolArray | None = None) -> None:
        self._comm, count = comm, len(matrix.own.offsets) - 1
        if (places := border_places(comm, matrix, switches.LONGEST_BORDER)) is None:
            raise UnsuitedError
        label, border = places
        inner = indices(np.flatnonzero(label[:count] < 0 if chosen is None else chosen))
        label[label >= 0] += len(inner)
        label[inner] = np.arange(len(inner), dtype=np.int32)
        with collectively(comm):
            self._supernodes, of_labels = _analyse(matrix, label, inner, border)
            begin, listed, _, stored = self._supernodes
            position = np.append(of_labels, np.int32(-1)).take(label)
            self._positions = position[:count] if chosen is None else position[inner]
            row_at = np.full(begin[-1], -1, dtype=np.int32)
            row_at[self._positions] = np.arange(count) if chosen is None else inner

            self._factor, is_positive = _aligned_zeros(stored[-1]), np.zeros(1, dtype=np.int64)
            supernode = np.arange(len(begin) - 1, dtype=np.int32).repeat(np.diff(begin))
            scratch = np.empty(begin[-1] + _SWEEP * np.diff(listed).max(), dtype=np.int32)
            given = supernode, position, row_at, *matrix.own, *(matrix.foreign or [None] * 3)
            run("eliminate_supernodes", len(begin) - 1, *self._supernodes, *given, scratch, self._factor, is_positive)
        if border and not on_any_rank(comm, not is_positive[0]):
            comm.Allreduce(MPI.IN_PLACE, self._factor[stored[-2] :])
            run("factorise_border", border, self._factor[stored[-2] :], is_positive)
        if on_any_rank(comm, not is_positive[0]):
            raise UnsuitedError
        self._scratch = np.empty((np.diff(begin).max(), 4))

    def solve(self, b: FloatArray) -> FloatArray:
        """Both vectors have this rank's chosen rows."""
        begin, factor = self._supernodes.begin, (*self._supernodes, self._factor)
        x, last = np.zeros(begin[-1]), len(begin) - 2
        x[self._positions] = b
        run("substitute_forward", 0, last, *factor, x)
        if begin[-2] < begin[-1]:
            self._comm.Allreduce(MPI.IN_PLACE, x[begin[-2] :])
            run("substitute_forward", last, last + 1, *factor, x)
        run("substitute_back", last + 1, *factor, self._scratch, x)
        return x.take(self._positions)


class CholeskyPreconditioner:
    """The context of a PETSc preconditioner of type `python`, for a `SummedMatrix`."""

    _factor: Cholesky | None = None

    def factorise(self, matrix: PETSc.Mat) -> None:
        """Collective."""
        rows, self._factor = arrays_of(matrix), None
        assert rows is not None
        self._factor = Cholesky(matrix.comm.tompi4py(), rows)

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        assert self._factor is not None
        x.array_w[:] = self._factor.solve(b.array_r)

    applyTranspose = apply


def _aligned_zeros(count: int) -> FloatArray:
    """A column of a tile then fills one cache line."""
    room = written_zeros(count + _TILE)
    return room[-room.ctypes.data // 8 % _TILE :][:count]


def _graph(matrix: Rows, label: IntArray, inner: IntArray, border: int) -> tuple[IntArray, IntArray, IntArray]:
    """Of the nodes: their first unknowns, and their neighbours as offsets into a list."""
    size, pattern = len(inner) + border, (*matrix.own[:2], *(matrix.foreign or [None] * 2)[:2])
    first, node, counts = np.empty(size + 1, np.int32), np.full(size + 1, -1, np.int32), np.empty(2, np.int64)
    run("find_nodes", len(inner), size, inner, *pattern, first, node, counts)
    count, entries = counts.tolist()
    starts, neighbours = np.empty(count + 1, np.int32), np.empty(entries * (2 if border else 1), np.int32)
    seen = np.full(count, -1, dtype=np.int32)
    run("list_neighbours", count - border, first, inner, *pattern, node.take(label), seen, starts, neighbours)
    starts[count - border :] = end = starts[count - border]
    if border:
        # The border's rows lie with any rank, so its neighbours here come from its columns.
        entry = np.flatnonzero(neighbours[:end] >= count - border)
        row, column = np.searchsorted(starts, entry, side="right") - 1, neighbours[entry]
        starts[count - border + 1 :] += np.cumsum(np.bincount(column - (count - border), minlength=border))
        neighbours[end : end + len(row)] = row[np.argsort(column, kind="stable")]
    return first[: count + 1], starts, neighbours


def _analyse(matrix: Rows, label: IntArray, inner: IntArray, border: int) -> tuple[_Supernodes, IntArray]:
    """The shape of the factor, and the position of each unknown in it."""
    graph = first, _, _ = _graph(matrix, label, inner, border)
    count, found = len(first) - 1, np.empty(1, dtype=np.int64)
    tree = np.empty((3, count - border), dtype=np.int32)
    run("order_nodes", count, count - border, *graph, *tree, found)
    if found[0] < 0:
        raise MemoryError("There is too little memory to order the unknowns for a factorisation.")
    supernode, shapes = np.empty(count, dtype=np.int32), np.empty((3, found[0]), dtype=np.int32)
    scratch = np.empty((4, count - border), dtype=np.int32)
    run("gather_supernodes", count - border, first, *tree, found, supernode, shapes, scratch)
    supernode[count - border :] = found[0]

    width, height, parent = np.hstack([shapes[:, : found[0]], np.array([[border], [0], [-1]], dtype=np.int64)])
    full, tiles = width // _TILE, (width + _TILE - 1) // _TILE + (height + _TILE - 1) // _TILE
    sizes = _TILE * (_TILE * full * (full + 1) // 2 + (tiles - full) * width)
    begin, listed, stored = (np.append(0, np.cumsum(counts)) for counts in (width, height, sizes))
    position, rows = np.empty(begin[-1], dtype=np.int32), np.empty(listed[-1], dtype=np.int32)
    order, seen = np.empty(count, dtype=np.int32), np.full(len(width), -1, dtype=np.int32)
    run("sort_by_counting", count, supernode, len(width), np.zeros(len(width) + 1, dtype=np.int32), order)
    run("list_rows", count, order, *graph, supernode, indices(parent), listed.copy(), seen, position, rows)
    return _Supernodes(indices(begin), listed, rows, stored), position
