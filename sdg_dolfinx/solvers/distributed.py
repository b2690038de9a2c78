"""Sparse matrices whose rows are spread over the ranks.

Nearly all entries lie in a rank's own columns, and are multiplied as on one rank. Only the few others are sent, which
takes a fraction of the time that PETSc needs to create and multiply its matrices.
"""

import copy
import ctypes
from functools import cache

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..arrays import BoolArray, FloatArray, IntArray, offsets_of
from ..assembly.summed import Block, Rows
from ..lifetime import managed
from ..native import indices
from ..parallel import Exchange, first_index
from .sparse_rows import NO_ENTRIES, Entries, SparseRows, positions


class Distributed:
    """One rank's rows. All methods are collective, except `select`, `blocks` and `without_own`.

    Args:
        comm: The ranks.
        own: The entries in this rank's columns.
        others: The rest, sorted by rows, with the global numbers of their columns.

    Attributes:
        starts: The first column of each rank, and the number of all.
        ghosts: The columns of `others`, sorted.
        border: Those entries, with positions among the ghosts for columns.
    """

    def __init__(self, comm: MPI.Intracomm, own: SparseRows, others: Entries = NO_ENTRIES) -> None:
        self.comm, self.own, self.others, self.border, self.ghosts = comm, own, others, others, others.columns
        self.starts = np.cumsum([0, *comm.allgather(own.width)])
        self.first, self.size = self.starts[comm.rank], int(self.starts[-1])
        if comm.size > 1:
            self.ghosts, position = np.unique(others.columns.astype(np.int64), return_inverse=True)
            self.border = Entries(indices(others.rows), indices(position), others.values)
            self._to_owners = Exchange(comm, self._owners(self.ghosts))
            self._asked = self._to_owners.send(self.ghosts) - self.first

    @classmethod
    def from_local(cls, comm: MPI.Intracomm, local: SparseRows, ghosts: IntArray) -> "Distributed":
        """From rows whose last columns are other ranks', and have these numbers. It takes them over."""
        others = local.take_out_columns(local.width - len(ghosts))
        return cls(comm, local, others._replace(columns=ghosts[others.columns]))

    @classmethod
    def from_petsc(cls, matrix: PETSc.Mat) -> "Distributed":
        """A view of an AIJ matrix, which holds only until that is changed."""
        comm = matrix.comm.tompi4py()
        if matrix.getType() == "seqaij":
            return cls(comm, _viewed(ctypes.c_void_p(matrix.handle), matrix.getSize()[1]))
        own, others, numbers = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_void_p()
        _call("MatMPIAIJGetSeqAIJ", ctypes.c_void_p(matrix.handle), own, others, numbers)
        rest = _viewed(others, 0)
        rows, columns, values = rest.select(filled := np.flatnonzero(rest.offsets[1:] > rest.offsets[:-1]))
        ghosts = _array_at(numbers, columns.max(initial=-1) + 1, PETSc.IntType).astype(np.int64)
        return cls(comm, _viewed(own, matrix.getLocalSize()[1]), Entries(filled[rows], ghosts[columns], values))

    def to_petsc(self, block_size: int = 1) -> PETSc.Mat:
        """It shares the arrays, whose rows are sorted for it."""
        own = sparse.csr_array(self.own.arrays[::-1], (self.own.height, self.own.width))
        own.sort_indices()
        csr: tuple[object, ...] = _for_petsc(own.indptr, own.indices, own.data)
        if self.comm.size > 1:
            rows, columns, values = self.others.summed()
            csr = csr, _for_petsc(offsets_of(rows, self.own.height), columns, values)
        sizes = (self.own.height, None), (self.own.width, None)
        return managed(PETSc.Mat().createAIJWithArrays(sizes, csr, block_size, comm=self.comm))

    def blocks(self) -> Rows:
        """As the factorisation takes them."""
        (rows, columns, values), foreign = self.border, None
        if self.comm.size > 1:
            foreign = Block(offsets_of(rows, self.own.height), columns + np.int32(self.own.width), values)
        return Rows(Block(*self.own.arrays), foreign, self.ghosts)

    def without_own(self) -> "Distributed":
        """For `add_border_product` alone, so that the bulk may be freed."""
        border = copy.copy(self)
        del border.own
        return border

    def of_rows(self, chosen: BoolArray) -> "Distributed":
        """The matrix of these rows."""
        rows, width = np.flatnonzero(chosen), self.own.width
        own = self.own.submatrix(rows, np.arange(width, dtype=np.int32), width)
        return Distributed(self.comm, own, self.others.select(rows))

    def principal(self, chosen: BoolArray, groups: IntArray | None = None) -> "Distributed":
        """The matrix of these rows and columns. Given groups, the own entries between two of them are left out."""
        rows, position = np.flatnonzero(chosen), positions(chosen)
        first, theirs = first_index(self.comm, len(rows)), self.at_ghosts(position)
        others = self.border.take(chosen[self.border.rows] & (theirs[self.border.columns] >= 0))
        numbers = theirs + np.array(self.comm.allgather(first))[self._owners(self.ghosts)]
        own = self.own.submatrix(rows, position, len(rows), groups)
        return Distributed(self.comm, own, Entries(position[others.rows], numbers[others.columns], others.values))

    def with_their_columns(self, chosen: BoolArray) -> BoolArray:
        """These rows, and the columns in which they have entries. For several ranks."""
        reached, of_ghosts = chosen.copy(), np.zeros(len(self.ghosts), dtype=bool)
        reached[self.own.select(np.flatnonzero(chosen)).columns] = True
        of_ghosts[self.border.columns[chosen[self.border.rows]]] = True
        reached[self._asked[self._to_owners.send(of_ghosts)]] = True
        return reached

    def _owners(self, columns: IntArray) -> IntArray:
        return np.searchsorted(self.starts, columns, side="right") - 1

    def at_ghosts(self, values: FloatArray) -> FloatArray:
        """From values for this rank's columns, along the first axis, to those of its ghosts."""
        return self._to_owners.reply(values[self._asked]) if self.comm.size > 1 else values[:0]

    def select(self, rows: IntArray) -> Entries:
        """The matrix of these rows, with global columns."""
        own = self.own.select(rows)
        return Entries.joined(own._replace(columns=own.columns + self.first), self.others.select(rows))

    def ghost_rows_of(self, other: "Distributed") -> Entries:
        """Another matrix's row for each of the ghosts, with global columns."""
        found = other.select(self._asked)
        position, columns, values = found.take(np.argsort(found.rows, kind="stable"))
        to_askers = Exchange(self.comm, self._to_owners.sources()[position])
        rows = np.searchsorted(self.ghosts, to_askers.send(self._asked[position] + self.first))
        return Entries(rows, to_askers.send(columns), to_askers.send(values))

    def add_product(self, x: FloatArray, y: FloatArray, factor: float = 1, rows: IntArray | None = None) -> None:
        """Add factor · A x to y. If rows are given, the own entries of the others are left out."""
        self.add_border_product(x, y, factor)
        self.own.add_product(x, y, factor, rows)

    def add_border_product(self, x: FloatArray, y: FloatArray, factor: float) -> None:
        """Only for the entries in other ranks' columns."""
        if self.comm.size > 1:
            self.border.add_product(self.at_ghosts(x), y, factor)

    def add_transposed_product(self, x: FloatArray, y: FloatArray, rows: IntArray | None = None) -> None:
        """Add Aᵀ x to y, with rows as in `add_product`."""
        if self.comm.size > 1:
            self.border.transposed().add_product(x, sums := np.zeros(len(self.ghosts)))
            np.add.at(y, self._asked, self._to_owners.send(sums))
        self.own.add_transposed_product(x, y, rows)

    def times(self, right: "Distributed") -> "Distributed":
        if self.comm.size == 1:
            return Distributed(self.comm, self.own.times(right.own))
        return right._after(self.own, self._beyond_own(right))

    def transposed_times(self, right: "Distributed") -> "Distributed":
        if self.comm.size == 1:
            return Distributed(self.comm, self.own.transposed(right.own).times(right.own))
        theirs = self._at_owners(self.others.transposed().times(right.select))
        into_ghosts = right.others.transposed().times(self.own.select).transposed()
        return right._after(self.own.transposed(right.own), Entries.joined(theirs, into_ghosts))

    def galerkin(self, matrix: "Distributed") -> "Distributed":
        """Pᵀ A P, where this is P."""
        if self.comm.size == 1:
            return Distributed(self.comm, self.own.transposed().times(self.own, middle=matrix.own))
        beyond = matrix._beyond_own(self).summed().transposed().times(self.select).transposed()
        theirs = self.others.transposed().times(matrix.own.select).summed().times(self.own.select)
        more = self._at_owners(Entries.joined(beyond, theirs._replace(columns=theirs.columns + self.first)))
        return self._after(self.own.transposed(), more, matrix.own)

    def _beyond_own(self, right: "Distributed") -> Entries:
        """The product with another matrix, less that of their own entries."""
        through_ghosts = self.border.times(self.ghost_rows_of(right).select)
        return Entries.joined(through_ghosts, self.own.in_columns(right.others.rows).times(right.others.select))

    def _at_owners(self, entries: Entries) -> Entries:
        """Send entries whose rows are this matrix's columns to the ranks that have those."""
        entries = entries.summed()
        rows, columns, values = map(Exchange(self.comm, self._owners(entries.rows)).send, entries)
        return Entries(rows - self.first, columns, values)

    def _after(self, left: SparseRows, more: Entries, middle: SparseRows | None = None) -> "Distributed":
        """The product of one or two matrices and the own entries, plus some with global columns."""
        more = more.summed()
        is_own = self._owners(more.columns) == self.comm.rank
        rows, columns, values = more.take(is_own)
        own = left.times(self.own, Entries(rows, columns - self.first, values), middle)
        return Distributed(self.comm, own, more.take(~is_own))


def _for_petsc(offsets: IntArray, columns: IntArray, values: FloatArray) -> tuple[IntArray, IntArray, FloatArray]:
    return offsets.astype(PETSc.IntType, copy=False), columns.astype(PETSc.IntType, copy=False), values


def _viewed(handle: ctypes.c_void_p, width: int) -> SparseRows:
    """The arrays of a sequential matrix. petsc4py would copy them, row by row."""
    integer = np.ctypeslib.as_ctypes_type(PETSc.IntType)
    height, offsets, columns, values = integer(), ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_void_p()
    _call("MatGetRowIJ", handle, height, offsets, columns, ctypes.c_int(), given=(integer(0), 0, 0))
    starts = _array_at(offsets, height.value + 1, PETSc.IntType)
    _call("MatSeqAIJGetArrayRead", handle, values)
    arrays = _array_at(columns, starts[-1], PETSc.IntType), _array_at(values, starts[-1], np.float64)
    # On an AIJ matrix, restoring the arrays only clears the caller's pointers.
    return SparseRows(indices(starts), indices(arrays[0]), arrays[1], width)


def _array_at(address: ctypes.c_void_p, count: int, dtype: type) -> FloatArray:
    if not count:
        return np.empty(0, dtype)
    return np.frombuffer(
        (ctypes.c_char * int(count * np.dtype(dtype).itemsize)).from_address(address.value or 0), dtype
    )


@cache
def _library() -> ctypes.CDLL:
    """petsc4py's module, through which the PETSc that it is linked to is found."""
    return ctypes.CDLL(PETSc.__file__)


def _call(name: str, handle: ctypes.c_void_p, *results: "ctypes._CData", given: tuple[object, ...] = ()) -> None:
    if code := getattr(_library(), name)(handle, *given, *map(ctypes.byref, results)):
        raise PETSc.Error(code)
