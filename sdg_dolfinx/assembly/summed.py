"""A PETSc matrix that is a sum of element matrices, on arrays that this package fills.

PETSc looks up every entry that it is given. Unknowns of interface cells come in long runs with equal rows, and looking
up once for a run is several times faster.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, offsets_of
from ..lifetime import managed
from ..native import indices, reals, run, written_zeros
from ..parallel import gathered

_ROWS = "sdg_dolfinx_rows"


class Block(NamedTuple):
    """The arrays of a CSR matrix."""

    offsets: IntArray
    columns: IntArray
    values: FloatArray


class Rows(NamedTuple):
    """A rank's part of a matrix.

    Attributes:
        own: In its own columns.
        foreign: In those of other ranks, if there are any ranks. They are numbered on from its own.
        ghosts: The global numbers of those, sorted.
    """

    own: Block
    foreign: Block | None
    ghosts: IntArray


def arrays_of(matrix: PETSc.Mat) -> Rows | None:
    """The arrays behind a `SummedMatrix`, and None for any other."""
    return matrix.getAttr(_ROWS)


def flagged_elements(flags: BoolArray, table: IntArray) -> IntArray:
    """The rows of a table of local unknowns that have a flagged one."""
    found = np.empty(len(table) + 1, dtype=np.int64)
    run("flagged_elements", *table.shape, indices(table), flags.view(np.uint8), found)
    return found[1 : 1 + found[0]]


class SummedMatrix:
    """Creating one is collective.

    Args:
        comm: Of the matrix.
        numbers: The row of each local unknown, counted over all ranks, or -1.
        fixed: Whether each is constrained. Its row and column are then those of the identity.
        count: How many rows this rank owns.
        tables: The local unknowns of all the elements, each of shape (elements, unknowns). Negative ones are none.
        owner: Of the communicator.

    Attributes:
        matrix: Clear it, add to it, and assemble it.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        numbers: IntArray,
        fixed: BoolArray,
        count: int,
        tables: Sequence[IntArray],
        owner: object,
    ) -> None:
        ends = np.cumsum(gathered(comm, count))
        self._first, self._count, self._is_shared = int(ends[comm.rank]) - count, count, comm.size > 1
        self._numbers = np.concatenate([numbers, [-1]], dtype=PETSc.IntType)
        diagonal = self._own(numbers[fixed])
        self._fixed_rows, self._numbers[:-1][fixed] = diagonal[diagonal >= 0], -1
        self._own_rows, self._has_foreign_row = self._own(self._numbers), self._is_foreign(self._numbers)
        tables, shared = [table for table in tables if table.size], []
        if self._is_shared:
            shared = _shared_elements(comm, ends, [_at(self._numbers, t[self._reach_out(t)]) for t in tables])
        tables = [*(_at(self._own_rows, table) for table in tables), *map(self._own, shared), self._fixed_rows[:, None]]
        self._begins, offsets, columns = _pattern(count, tables)
        self._is_zero = True
        own = self._block = Block(offsets, columns, written_zeros(len(columns)))
        rows, arrays = Rows(own, None, np.empty(0, dtype=int)), _for_petsc(own)
        if self._is_shared:
            foreign = self._foreign_block(shared, int(ends[-1]))
            ghosts, position = np.unique(foreign.columns, return_inverse=True)
            rows = Rows(own, Block(foreign.offsets, indices(count + position), foreign.values), ghosts)
            arrays = arrays, _for_petsc(foreign)
        sizes = ((count, int(ends[-1])),) * 2
        self.matrix = managed(PETSc.Mat().createAIJWithArrays(sizes, arrays, (1, 1), comm), owner)
        self.matrix.setAttr(_ROWS, rows)
        mapping = PETSc.LGMap().create(self._numbers[:-1], comm=comm)
        self.matrix.setLGMap(mapping, mapping)
        mapping.destroy()

    def _is_foreign(self, rows: IntArray) -> IntArray:
        return (rows >= self._first + self._count) | ((rows >= 0) & (rows < self._first))

    def _reach_out(self, table: IntArray) -> IntArray:
        """The elements that have another rank's row."""
        return flagged_elements(self._has_foreign_row, table)

    def _own(self, rows: IntArray) -> IntArray:
        """Counted on this rank. Those of others are negative."""
        return indices(np.where(rows < self._first + self._count, rows - self._first, -1) if self._is_shared else rows)

    def _foreign_block(self, shared: Sequence[IntArray], size: int) -> Block:
        keys = [np.empty(0, dtype=np.int64)]
        for table in shared:
            own = self._own(table).astype(np.int64)[:, :, None]
            keys.append((own * size + table[:, None])[(own >= 0) & self._is_foreign(table)[:, None]])
        rows, columns = np.divmod(np.unique(np.concatenate(keys)), max(size, 1))
        return Block(offsets_of(rows, self._count), columns, np.zeros(len(rows)))

    def clear(self) -> None:
        """Leave only the ones of the constrained rows."""
        if not self._is_zero:
            self.matrix.zeroEntries()
        self._block.values[self._block.offsets[self._fixed_rows]], self._is_zero = 1, False

    def add(self, table: IntArray, matrices: FloatArray, which: IntArray | None = None) -> None:
        """Add a matrix for each row of local unknowns: its own, or `matrices[which]`. Nothing here communicates."""
        if not table.size:
            return
        own, missing = _at(self._own_rows, table), np.zeros(1, dtype=np.int64)
        if self._is_shared and len(shared := self._reach_out(table)):
            rows = _at(self._numbers, table[shared])
            values = matrices[shared if which is None else which[shared]].reshape(len(shared), -1)
            self.matrix.setValuesRCV(rows, rows, values, PETSc.InsertMode.ADD)
            own[shared] = -1
        given = own, reals(matrices), None if which is None else indices(which)
        run("add_elements", *own.shape, *given, self._begins, *self._block, missing)
        assert not missing[0]


def _at(rows: IntArray, table: IntArray) -> IntArray:
    """Those of a table of local unknowns. The last one is for the negative entries."""
    return rows.take(np.maximum(table, -1))


def _for_petsc(block: Block) -> tuple:
    return (
        block.offsets.astype(PETSc.IntType, copy=False),
        block.columns.astype(PETSc.IntType, copy=False),
        block.values,
    )


def _shared_elements(comm: MPI.Intracomm, ends: IntArray, tables: Sequence[IntArray]) -> list[IntArray]:
    """Hand each element to the owners of its rows, and return those that this rank gets."""
    parcels: list[list[IntArray]] = [[] for _ in range(comm.size)]
    for table in tables:
        owners = np.where(table < 0, -1, np.searchsorted(ends, table, side="right"))
        for rank in np.unique(owners[owners >= 0]):
            parcels[rank].append(table[(owners == rank).any(axis=1)])
    return [table for parcel in comm.alltoall(parcels) for table in parcel]


def _pattern(count: int, tables: Sequence[IntArray]) -> tuple[IntArray, IntArray, IntArray]:
    """Whether a run of equal rows begins at each row; and their offsets and columns."""
    seen, begins = np.zeros(count + 2, dtype=np.int32), np.zeros(count + 1, dtype=np.int32)
    begins[[0, -1]] = 1
    firsts = np.cumsum([0, *map(len, tables)]).tolist()
    for table, first in zip(tables, firsts):
        run("mark_runs", *table.shape, table, first + 1, seen, begins)
    ends, runs = np.zeros(firsts[-1] + 1, dtype=np.int32), np.empty(sum(t.size for t in tables), dtype=np.int32)
    for table, first in zip(tables, firsts):
        run("list_runs", *table.shape, table, begins, ends[first:], runs)
    starts, elements = np.zeros(count + 2, dtype=np.int32), np.empty(ends[-1], dtype=np.int32)
    run("list_elements", firsts[-1], count, ends, runs, starts, elements)
    offsets, scratch = np.zeros(count + 1, dtype=np.int64), np.empty(count, dtype=np.int32)
    # The part that stays unwritten takes no memory.
    columns, seen[:] = np.empty(sum(table.size * table.shape[1] for table in tables), dtype=np.int32), 0
    run("list_columns", count, begins, ends, runs, starts, elements, seen, scratch, offsets, columns)
    if offsets[-1] >= 2**31:
        raise MemoryError(f"One rank's part of the matrix has {offsets[-1]:,} entries. Use more ranks.")
    columns.resize(offsets[-1], refcheck=False)
    return begins, indices(offsets), columns
