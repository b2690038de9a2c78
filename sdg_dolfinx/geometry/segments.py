"""Curves cut into short convex segments, and where those cross the edges of cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..arrays import EPS, BoolArray, FloatArray, IntArray, cross, dot, length, mix, taken, tree_of
from ..diagnostics import check_memory
from . import cell_maps
from .curves import CurveSet
from .roots import find_roots

MAX_TURN = 0.2
"""Of a segment, in radians."""

_LOOKS = np.array([[0], [1 - 1e-6], [0.5]])
"""Where along a segment its bend is measured. At its very end the next panel would answer."""

_BYTES_PER_SEGMENT = 4000
"""While its crossings with the cells around it are sought."""


@dataclass(frozen=True)
class Segments:
    """Parts of curves, in order. None has an inflection, so a straight line crosses each at most twice.

    Attributes:
        curve: Shape (segments,).
        t: Parameters of the two ends, shape (2, segments).
        x: Positions, shape (2, 2, segments): coordinate, end, segment.
        velocity: g' at the ends, shaped like x.
    """

    curve: IntArray
    t: FloatArray
    x: FloatArray
    velocity: FloatArray

    @classmethod
    def of(cls, curves: CurveSet, curve: IntArray, t: FloatArray) -> "Segments":
        return cls(curve, t, *curves.derivatives(curve, t, 1))

    def select(self, rows: IntArray | BoolArray) -> "Segments":
        return Segments(*taken(rows, self.curve, self.t, self.x, self.velocity))

    def __len__(self) -> int:
        return len(self.curve)

    @cached_property
    def middles(self) -> FloatArray:
        return self.x.mean(axis=1)

    @cached_property
    def lengths(self) -> FloatArray:
        return length(self.x[:, 1] - self.x[:, 0])

    @cached_property
    def tree(self) -> KDTree:
        """Of the middles."""
        return tree_of(self.middles)

    def chord_distance(self, rows: IntArray, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """From each point of x, shape (2, points), to the chord of its row; and how far along that its foot is."""
        start, end = self.x[:, :, rows].swapaxes(0, 1)
        chord, way = end - start, x - start
        fraction = np.clip(dot(way, chord) / np.maximum(dot(chord, chord), 1e-300), 0, 1)
        return length(way - chord * fraction), fraction

    def distance(self, x: FloatArray) -> FloatArray:
        """From points to the chords with the nearest middles."""
        return self.chord_distance(self.tree.query(x.T)[1], x)[0]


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
        return Crossings(*(a[rows] for a in self))


def _split(curve: IntArray, t: FloatArray, rows: IntArray, at: FloatArray) -> tuple[IntArray, FloatArray]:
    ends = np.array([np.insert(t[0], rows + 1, at), np.insert(t[1], rows, at)])
    return np.insert(curve, rows, curve[rows]), ends


def segment(curves: CurveSet, box: FloatArray, longest: float) -> Segments:
    """Segments of all the curves; those near the box, shape (2, 2), are no longer than `longest`."""
    curve: IntArray = curves.panel_curve
    t = np.clip([curves.panel_start, curves.panel_end], *curves.span[:, curve])
    # A continuation that has no overshoot leaves a panel of no length.
    curve, t = taken(t[1] - t[0] > 1e-9 * (curves.panel_end - curves.panel_start), curve, t)
    for _ in range(60):
        x, velocity, acceleration = curves.derivatives(curve, mix(t[0], t[1], _LOOKS), 2)
        speed = length(velocity)
        bend = cross(velocity, acceleration) / speed**2 * (t[1] - t[0])
        size, most = speed.max(axis=0) * (t[1] - t[0]), np.abs(bend).max(axis=0)
        near = ((x.max(axis=1) + size >= box[0][:, None]) & (x.min(axis=1) - size <= box[1][:, None])).all(axis=0)
        turns = (most > MAX_TURN) | (dot(velocity[:, 0], velocity[:, 1]) < np.cos(MAX_TURN) * speed[0] * speed[1])
        turns |= (bend[:2] * bend[2] < 0).all(axis=0) & (most > 1e-6)
        rows = np.flatnonzero((near & (size > longest)) | (turns & (size > 1e-6 * longest)))
        if not len(rows):
            break
        needed = _BYTES_PER_SEGMENT * (len(curve) + len(rows))
        check_memory(needed, "Following curves of this length on this mesh", "Smooth them, or use fewer.")
        curve, t = _split(curve, t, rows, t[:, rows].mean(axis=0))

    rows = np.flatnonzero((bend[0] * bend[1] < 0) & (np.abs(bend[:2]).min(axis=0) > 1e-3 * most + 1e-12))

    def curvature_sign(active: IntArray, at: FloatArray) -> tuple[FloatArray, FloatArray]:
        _, first, second, third = curves.derivatives(curve[rows[active]], at, 3)
        return cross(first, second), cross(first, third)

    negative, positive = np.where(bend[0, rows] < 0, t[:, rows], t[::-1, rows])
    inflections = find_roots(
        curvature_sign, negative, positive, (negative + positive) / 2, 1e-6 * np.abs(positive - negative)
    )
    curve, t = _split(curve, t, rows, inflections)
    return Segments.of(curves, curve, t)


def find_crossings(
    curves: CurveSet, segments: Segments, corners: cell_maps.CornersOf, pairs: tuple[IntArray, IntArray]
) -> Crossings:
    """Where the segments cross the edges of the cells that they are paired with."""
    cell, row = pairs
    origin, edge, flipped = cell_maps.shared_edges(corners(cell))
    height = np.array([cross(edge, segments.x[:, end][:, None, row] - origin) for end in (0, 1)])
    slope = np.array([cross(edge, segments.velocity[:, end][:, None, row]) for end in (0, 1)])

    once = (height[0] < 0) != (height[1] < 0)
    width = segments.t[1, row] - segments.t[0, row]
    turns_back = (slope[0] * slope[1] < 0) & (np.abs(height[0]) <= 2 * np.abs(slope[0]) * width)
    facet, pair = np.nonzero(once | turns_back)
    origin, edge, height, slope = (a[:, facet, pair] for a in (origin, edge, height, slope))
    curve, t, once = segments.curve[row[pair]], segments.t[:, row[pair]], once[facet, pair]

    def solve(rows: IntArray, ends: FloatArray, values: FloatArray, order: int) -> FloatArray:
        """Zeros of the height over the edge's line, or of its derivative, between ends with these values."""

        def residual(active: IntArray, at: FloatArray) -> tuple[FloatArray, FloatArray]:
            g = curves.derivatives(curve[rows[active]], at, order + 1)
            g[0] -= origin[:, rows[active]]
            return cross(edge[:, rows[active]], g[order]), cross(edge[:, rows[active]], g[order + 1])

        negative, positive = np.where(values[0] < 0, ends, ends[::-1])
        guess = ends[0] + (ends[1] - ends[0]) * values[0] / (values[0] - values[1])
        return find_roots(residual, negative, positive, guess, 4 * EPS * np.abs(ends).max(axis=0))

    back = np.flatnonzero(~once)
    apex = solve(back, t[:, back], slope[:, back], order=1)
    apex_height = cross(edge[:, back], curves.derivatives(curve[back], apex, 0)[0] - origin[:, back])
    twice = (apex_height < 0) != (height[0, back] < 0)
    back, apex, apex_height = back[twice], apex[twice], apex_height[twice]

    rows = np.concatenate([np.flatnonzero(once), back, back])
    roots = solve(
        rows,
        np.hstack([t[:, once], [t[0, back], apex], [apex, t[1, back]]]),
        np.hstack([height[:, once], [height[0, back], apex_height], [apex_height, height[1, back]]]),
        order=0,
    )
    point, edge = curves.derivatives(curve[rows], roots, 0)[0], edge[:, rows]
    fraction = dot(point - origin[:, rows], edge) / dot(edge, edge)
    # A crossing within round-off of a vertex belongs to every edge there.
    on_edge = np.abs(fraction - 0.5) <= 0.5 + 8 * EPS * length(point) / length(edge)
    fraction = np.clip(np.where(flipped[facet, pair][rows], 1 - fraction, fraction), 0, 1)
    found = Crossings(cell[pair[rows]], facet[rows], fraction, curve[rows], roots, row[pair[rows]])
    keep = np.flatnonzero(on_edge)
    return found.select(keep[np.lexsort((roots[keep], found.curve[keep], found.cell[keep]))])
