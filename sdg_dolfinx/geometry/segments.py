"""Curves cut into short convex segments, and where those cross the edges of cells."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..arrays import BoolArray, FloatArray, IntArray, dot, length, taken, tree_of
from ..diagnostics import check_memory
from ..native import Rows, collected, columns, integers, reals
from . import cell_maps
from .curves import CurveSet

_BYTES_PER_SEGMENT = 4000
"""With the cell that it cuts."""

_SEGMENT = np.dtype(
    [
        ("curve", int),
        ("is_straight", int),
        ("t", float, 2),
        ("x", float, (2, 2)),
        ("velocity", float, (2, 2)),
        ("middle", float, 2),
        ("length", float),
    ]
)

CROSSING = np.dtype(
    [("cell", int), ("facet", int), ("fraction", float), ("curve", int), ("t", float), ("segment", int)]
)


class Segments:
    """Parts of curves, in order. None has an inflection, so a straight line crosses each at most twice.

    Attributes:
        rows: As the kernels take them. The others are views of these.
        curve, lengths: Shape (segments,).
        t: Parameters of the two ends, shape (2, segments).
        x: Positions, shape (2, 2, segments): coordinate, end, segment.
        velocity: g' at the ends, shaped like x.
        middles: Of the chords.
    """

    def __init__(self, rows: Rows) -> None:
        self.rows, self.curve, self.lengths = rows, rows["curve"], rows["length"]
        self.t, self.x, self.velocity, self.middles = (rows[name].T for name in ("t", "x", "velocity", "middle"))

    @classmethod
    def of(cls, curves: CurveSet, curve: IntArray, t: FloatArray) -> "Segments":
        rows = np.empty(len(curve), _SEGMENT)
        curves.run("fill_segments", curve, curve.shape, integers(curves.is_straight), reals(t), rows)
        return cls(rows)

    def select(self, rows: IntArray | BoolArray) -> "Segments":
        return self if rows.dtype == bool and rows.all() else Segments(*taken(rows, self.rows))

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def _tree(self) -> KDTree:
        return tree_of(self.middles)

    def chord_distance(self, rows: IntArray, x: FloatArray) -> FloatArray:
        """From each point of x, shape (2, points), to the chord of its row."""
        start, end = self.x[:, :, rows].swapaxes(0, 1)
        chord, way = end - start, x - start
        return length(way - chord * np.clip(dot(way, chord) / np.maximum(dot(chord, chord), 1e-300), 0, 1))

    def distance(self, x: FloatArray) -> FloatArray:
        """From points to the chords with the nearest middles."""
        return self.chord_distance(self._tree.query(x.T)[1], x)


class Crossings(NamedTuple):
    """Points where a curve meets an edge of a cell, sorted by cell. Each array has shape (crossings,)."""

    cell: IntArray
    facet: IntArray
    fraction: FloatArray
    """Of the way from the facet's first corner to its second."""
    curve: IntArray
    t: FloatArray
    segment: IntArray

    def select(self, rows: IntArray | BoolArray) -> "Crossings":
        return Crossings(*taken(rows, *self))


def within_memory(collect: Callable[[int], list[Rows]], bytes_each: int, what: str, remedy: str) -> list[Rows]:
    """The results of a kernel that gives up at a given number of rows, if what follows from them will fit."""
    most = 500_000
    while True:
        found = collect(most)
        check_memory(bytes_each * (count := sum(map(len, found))), what, remedy)
        if count < most:
            return found
        most *= 8


def segment(curves: CurveSet, box: FloatArray, longest: float) -> Segments:
    """Segments of all the curves; those near the box, shape (2, 2), are no longer than `longest`."""
    curve, (first, last) = curves.panel_curve, curves.span.take(curves.panel_curve, axis=1)
    t = np.minimum(np.maximum([curves.panel_start, curves.panel_end], first), last)
    # A continuation that has no overshoot leaves a panel of no length.
    curve, t = taken(t[1] - t[0] > 1e-9 * (curves.panel_end - curves.panel_start), curve, t)
    panels = *curves.tables, len(curve), curve, integers(curves.is_straight), t, reals(box), longest
    found = within_memory(
        lambda most: collected("cut_into_segments", [_SEGMENT], *panels, most),
        _BYTES_PER_SEGMENT,
        "Following curves of this length on this mesh",
        "Smooth them, or use fewer.",
    )
    return Segments(*found)


def find_crossings(
    curves: CurveSet, segments: Segments, mesh: cell_maps.MeshTables, pairs: tuple[IntArray, IntArray]
) -> Crossings:
    """Where segments, with their t on these curves, cross the edges of the cells that they are paired with.

    The pairs are (cell, segment), sorted by cell.
    """
    cell, row = pairs
    is_paired = np.zeros(len(segments), dtype=bool)
    is_paired[row] = True
    paired = np.flatnonzero(is_paired)
    moved, row = Segments.of(curves, segments.curve[paired], segments.t[:, paired]), (np.cumsum(is_paired) - 1)[row]
    found = collected("cross_edges", [CROSSING], *curves.tables, moved.rows, *mesh, len(cell), cell, row)
    crossings = Crossings(*columns(*found))
    return crossings._replace(segment=paired[crossings.segment])
