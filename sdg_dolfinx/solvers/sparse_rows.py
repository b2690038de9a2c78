"""Sparse matrices on one rank. The bulk is stored by rows, and worked on in C; a few entries are plain lists."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, is_new, ranges, rows_of
from ..native import indices, reals, run, written_zeros


def positions(chosen: BoolArray) -> IntArray:
    """Of each among the chosen ones, or -1."""
    found = np.full(len(chosen), -1, dtype=np.int32)
    found[chosen] = np.arange(np.count_nonzero(chosen), dtype=np.int32)
    return found


class Entries(NamedTuple):
    """Those in one place add up."""

    rows: IntArray
    columns: IntArray
    values: FloatArray

    @classmethod
    def joined(cls, *parts: "Entries") -> "Entries":
        return cls(*map(np.concatenate, zip(*parts)))

    def take(self, chosen: IntArray | BoolArray) -> "Entries":
        return Entries(*(array[chosen] for array in self))

    def transposed(self) -> "Entries":
        return Entries(self.columns, self.rows, self.values)

    def summed(self) -> "Entries":
        """One for each place, sorted by rows."""
        places = self.rows * (np.int64(self.columns.max(initial=0)) + 1) + self.columns
        order = np.argsort(places)
        starts = np.flatnonzero(is_new(places[order]))
        return Entries(
            self.rows[order[starts]], self.columns[order[starts]], np.add.reduceat(self.values[order], starts)
        )

    def select(self, rows: IntArray) -> "Entries":
        """The matrix of these rows. The entries must be sorted by rows."""
        found, position = rows_of(self.rows, rows)
        return Entries(position, self.columns[found], self.values[found])

    def times(self, select: Callable[[IntArray], "Entries"]) -> "Entries":
        """The product with the matrix that has this method."""
        position, columns, values = select(self.columns)
        return Entries(self.rows[position], columns, self.values[position] * values)

    def add_product(self, x: FloatArray, y: FloatArray, factor: float = 1) -> None:
        run("add_entry_products", len(self.rows), *self, factor, x, y)


NO_ENTRIES = Entries(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))


class SparseRows:
    """Compressed rows, whose columns may be in any order."""

    def __init__(self, offsets: IntArray, columns: IntArray, values: FloatArray, width: int) -> None:
        self.offsets, self.columns, self.values = self.arrays = offsets, columns, values
        self.height, self.width = len(offsets) - 1, width

    @classmethod
    def with_room(cls, height: int, width: int, room: int) -> "SparseRows":
        """For a kernel to fill. Memory that is never written costs nothing."""
        return cls(np.zeros(height + 1, np.int32), np.empty(room + 1, np.int32), np.empty(room + 1), width)

    @classmethod
    def written_by(cls, kernel: str, *arguments: object, shape: tuple[int, int], room: int) -> "SparseRows":
        """The result of a kernel that takes its three arrays last."""
        matrix = cls.with_room(*shape, room)
        run(kernel, *arguments, *matrix.arrays)
        return matrix.trimmed()

    @classmethod
    def from_tables(
        cls,
        columns: IntArray,
        where: IntArray,
        values: FloatArray,
        which: IntArray,
        width: int,
        numbers: IntArray | None = None,
    ) -> "SparseRows":
        """Row r has the values `values[which[r]]` in the columns `columns[where[r]]`, or in the `numbers` of those.

        Column -1 is left out.
        """
        count, size = len(where), values.shape[1]
        given = indices(where), indices(which), indices(columns), numbers, reals(values)
        return cls.written_by("rows_from_tables", count, size, *given, shape=(count, width), room=count * size)

    @property
    def count(self) -> int:
        """Of the entries."""
        return int(self.offsets[-1])

    def trimmed(self) -> "SparseRows":
        """Itself, having given back the room that it does not need."""
        for array in (self.columns, self.values):
            array.resize(self.offsets[-1], refcheck=False)
        return self

    def select(self, rows: IntArray) -> Entries:
        """The matrix of these rows."""
        found, position = ranges(self.offsets[rows], self.offsets[rows + 1])
        return Entries(position, self.columns[found], self.values[found])

    def submatrix(self, rows: IntArray, numbers: IntArray, width: int, groups: IntArray | None = None) -> "SparseRows":
        """These rows, with new numbers for the columns, or -1. With groups, only the entries within one remain."""
        given = len(rows), indices(rows), indices(numbers), None if groups is None else indices(groups), *self.arrays
        room = int((self.offsets[rows + 1] - self.offsets[rows]).sum())
        return SparseRows.written_by("take_submatrix", *given, shape=(len(rows), width), room=room)

    def in_columns(self, columns: IntArray) -> Entries:
        """The entries that lie in these."""
        numbers = np.full(self.width, -1, dtype=np.int32)
        numbers[columns] = columns
        found = SparseRows.with_room(self.height, self.width, self.count)
        run("take_submatrix", self.height, None, numbers, None, *self.arrays, *found.arrays)
        rows = np.searchsorted(found.offsets, np.arange(found.count, dtype=np.int32), side="right") - 1
        return Entries(rows, found.columns[: found.count], found.values[: found.count])

    def take_out_columns(self, first: int) -> Entries:
        """Remove those from this one on, and return them as a matrix of their own."""
        count = np.count_nonzero(self.columns >= first) if first < self.width else 0
        taken, self.width = Entries(np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count)), first
        if count:
            run("take_out_columns", self.height, first, *self.arrays, *taken)
            self.trimmed()
        return taken

    def transposed(self, beside: "SparseRows | None" = None) -> "SparseRows":
        """Without the rows that are empty in another matrix, if that is given."""
        offsets, count = np.zeros(self.width + 2, np.int32), len(self.columns)
        result = SparseRows(offsets[:-1], np.empty(count, np.int32), np.empty(count), self.height)
        run(
            "transpose_rows",
            self.height,
            self.width,
            *self.arrays,
            (beside or self).offsets,
            offsets,
            *result.arrays[1:],
        )
        return result.trimmed()

    def times(
        self, right: "SparseRows", plus: Entries = NO_ENTRIES, middle: "SparseRows | None" = None
    ) -> "SparseRows":
        """The product, perhaps with a third matrix between the two, plus some entries that are sorted by rows."""
        more = len(plus.rows), indices(plus.rows), indices(plus.columns), plus.values
        factors = *self.arrays, *(middle.arrays if middle else [None] * 3), *right.arrays
        room, done = self.count + right.count + len(plus.rows), np.zeros(1, np.int64)
        result, between = SparseRows.with_room(self.height, right.width, room), middle.width if middle else 0
        while True:
            size = right.width + between
            work = np.full(size, -1, np.int32), written_zeros(size), np.empty(between + 1, np.int32), np.empty(between)
            run("multiply_sparse", self.height, right.width, *factors, *more, *work, room + 1, done, *result.arrays)
            if done[0] == self.height:
                return result.trimmed()
            room *= 2
            written, result = result, SparseRows.with_room(self.height, right.width, room)
            for old, new in zip(written.arrays, result.arrays):
                new[: len(old)] = old

    def add_product(self, x: FloatArray, y: FloatArray, factor: float = 1, rows: IntArray | None = None) -> None:
        """Add factor · A x to y; in these rows only, if they are given."""
        run("add_sparse_product", self.height if rows is None else len(rows), rows, *self.arrays, factor, x, y)

    def add_transposed_product(self, x: FloatArray, y: FloatArray, rows: IntArray | None = None) -> None:
        """Add Aᵀ x to y; of these rows only, if they are given."""
        run("add_transposed_product", self.height if rows is None else len(rows), rows, *self.arrays, x, y)
