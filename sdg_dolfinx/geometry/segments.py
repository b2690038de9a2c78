"""Curves cut into short convex segments, and where those meet cells and each other."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..arrays import EPS, BoolArray, FloatArray, IntArray, chunks, cross, dot, length, place
from ..diagnostics import check_memory
from . import quads
from .curves import CurveSet, GeometryError
from .roots import find_roots

MAX_TURN = 0.2
"""Of a segment, in radians."""

_BYTES_PER_SEGMENT = 4000
"""While its crossings with the cells around it are sought."""


@dataclass(frozen=True)
class Segments:
    """Pieces of curves, in order. None has an inflection, so a straight line crosses each at most twice.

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

    @property
    def middles(self) -> FloatArray:
        return self.x.mean(axis=1)

    @property
    def lengths(self) -> FloatArray:
        return length(self.x[:, 1] - self.x[:, 0])

    @cached_property
    def tree(self) -> KDTree:
        """Of the middles."""
        return KDTree(self.middles.T)

    def nearest_chords(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For points of shape (2, points): the chord with the nearest middle, and the way from its start to them."""
        start, end = self.x[:, :, self.tree.query(x.T)[1]].swapaxes(0, 1)
        return end - start, x - start

    def distance(self, x: FloatArray) -> FloatArray:
        """From points to those chords."""
        chord, way = self.nearest_chords(x)
        return length(way - chord * np.clip(dot(way, chord) / dot(chord, chord), 0, 1))


class Crossings(NamedTuple):
    """Points where a curve meets an edge of a cell, sorted by cell. Each array has shape (crossings,)."""

    cell: IntArray
    facet: IntArray
    fraction: FloatArray
    """Of the way from the facet's first corner to its second."""
    curve: IntArray
    t: FloatArray


def _split(curve: IntArray, t: FloatArray, rows: IntArray, at: FloatArray) -> tuple[IntArray, FloatArray]:
    ends = np.array([np.insert(t[0], rows + 1, at), np.insert(t[1], rows, at)])
    return np.insert(curve, rows, curve[rows]), ends


def segment(curves: CurveSet, box: FloatArray, longest: float) -> Segments:
    """Segments of all the curves; those near the box, shape (2, 2), are no longer than `longest`.

    Splitting is by bisection, so ranks with different boxes get the same segments where the boxes overlap.
    """
    curve: IntArray = curves.panel_curve
    t = np.clip([curves.panel_start, curves.panel_end], *curves.span[:, curve])
    for _ in range(60):
        x, velocity, acceleration = curves.derivatives(curve, t, 2)
        speed = length(velocity)
        bend = cross(velocity, acceleration) / speed**2 * (t[1] - t[0])
        size = speed.max(axis=0) * (t[1] - t[0])
        near = ((x.max(axis=1) + size >= box[0][:, None]) & (x.min(axis=1) - size <= box[1][:, None])).all(axis=0)
        turns = (np.abs(bend).max(axis=0) > MAX_TURN) | (
            dot(velocity[:, 0], velocity[:, 1]) < np.cos(MAX_TURN) * speed[0] * speed[1]
        )
        rows = np.flatnonzero((near & (size > longest)) | (turns & (size > 1e-6 * longest)))
        if not len(rows):
            break
        needed = _BYTES_PER_SEGMENT * (len(curve) + len(rows))
        check_memory(needed, "Following curves of this length on this mesh", "Smooth them, or use fewer.")
        curve, t = _split(curve, t, rows, t[:, rows].mean(axis=0))

    rows = np.flatnonzero(
        (bend[0] * bend[1] < 0) & (np.abs(bend).min(axis=0) > 1e-3 * np.abs(bend).max(axis=0) + 1e-12)
    )

    def curvature_sign(active: IntArray, at: FloatArray) -> tuple[FloatArray, FloatArray]:
        _, first, second, third = curves.derivatives(curve[rows[active]], at, 3)
        return cross(first, second), cross(first, third)

    negative, positive = np.where(bend[0, rows] < 0, t[:, rows], t[::-1, rows])
    inflections = find_roots(
        curvature_sign, negative, positive, (negative + positive) / 2, 1e-6 * np.abs(positive - negative)
    )
    curve, t = _split(curve, t, rows, inflections)
    return Segments(curve, t, *curves.derivatives(curve, t, 1))


def check_simple(curves: CurveSet, segments: Segments) -> None:
    """Refuse curves that cross each other or themselves."""
    start, end, lengths, middles = segments.x[:, 0], segments.x[:, 1], segments.lengths, segments.middles
    # A segment that meets a shorter one has that one's middle among its few nearest.
    distance, j = segments.tree.query(middles.T, k=8, distance_upper_bound=1.01 * lengths.max(initial=0))
    i, column = np.nonzero(np.isfinite(distance))
    distance, j = distance[i, column], j[i, column]
    curve = segments.curve
    laps = np.bincount(curve)[curve[i]] - 1
    neighbours = (curve[i] == curve[j]) & ((np.abs(i - j) <= 1) | (curves.closed[curve[i]] & (np.abs(i - j) == laps)))
    close = ~neighbours & (distance <= (lengths[i] + lengths[j]) * (0.5 + 1e-9))
    i, j = i[close], j[close]

    def straddles(a: IntArray, b: IntArray) -> BoolArray:
        chord = end[:, a] - start[:, a]
        sides = cross(chord, start[:, b] - start[:, a]), cross(chord, end[:, b] - start[:, a])
        slack = 1e-9 * lengths[a] * lengths[b]
        return (np.minimum(*sides) <= slack) & (np.maximum(*sides) >= -slack)

    meeting = np.flatnonzero(straddles(i, j) & straddles(j, i))
    if len(meeting):
        a, b = sorted((i[meeting[0]], j[meeting[0]]))
        if curve[a] == curve[b]:
            raise GeometryError(
                f"The interface crosses or touches itself near {place(middles[:, a])}. Give a simple curve."
            )
        raise GeometryError(
            f"Curves {curve[a]} and {curve[b]} cross or touch near {place(middles[:, a])}. Curves must be separate "
            "or nested: move them apart, or describe their smooth union by a LevelSet."
        )


def nearby_pairs(centres: FloatArray, radii: FloatArray, x: FloatArray, reach: FloatArray) -> tuple[IntArray, IntArray]:
    """All (cell, point) whose discs, of these radii about the centres and of this reach about x, overlap."""
    if radii.max(initial=0) > 8 * radii.min(initial=np.inf):
        # A search within the widest radius would pair each of a graded mesh's small cells with many points.
        large = radii > radii.max() / 8
        parts = [np.flatnonzero(large), np.flatnonzero(~large)]
        found = [nearby_pairs(centres[:, part], radii[part], x, reach) for part in parts]
        return np.concatenate([p[f[0]] for p, f in zip(parts, found)]), np.concatenate([f[1] for f in found])
    # Segments far from this rank's cells are long, and would widen the search for all.
    low, high = centres.min(axis=1, initial=np.inf), centres.max(axis=1, initial=-np.inf)
    margin = reach + radii.max(initial=0)
    points = np.flatnonzero(((x + margin >= low[:, None]) & (x - margin <= high[:, None])).all(axis=0))
    if not len(points):
        return points, points
    x, widest = x[:, points], float(margin[points].max())
    cells = np.flatnonzero(_in_marked_bins(centres, (low, high), x, widest))
    pairs = KDTree(centres[:, cells].T).sparse_distance_matrix(KDTree(x.T), widest, output_type="ndarray")
    cell, point = cells[pairs["i"]], points[pairs["j"]]
    overlap = pairs["v"] <= radii[cell] + reach[point]
    return cell[overlap], point[overlap]


def _in_marked_bins(
    centres: FloatArray, box: tuple[FloatArray, FloatArray], x: FloatArray, distance: float
) -> BoolArray:
    """A quick superset of the centres within this distance of some x, which keeps most cells out of the tree."""
    low, high = (corner[:, None] for corner in box)
    width = max(distance, (high - low).max() / 2000)
    counts = ((high - low) / width).astype(int) + 1
    marked = np.zeros(counts[:, 0] + 4, dtype=bool)
    column, row = np.clip(np.floor((x - low) / width), -1, counts).astype(int) + 2
    for right, up in np.ndindex(3, 3):
        marked[column + right - 1, row + up - 1] = True
    near = np.empty(centres.shape[1], dtype=bool)
    for chunk in chunks(len(near), 20_000):
        column, row = ((centres[:, chunk] - low) / width).astype(int) + 2
        near[chunk] = marked[column, row]
    return near


def find_crossings(
    curves: CurveSet, segments: Segments, corners: quads.CornersOf, pairs: tuple[IntArray, IntArray]
) -> Crossings:
    """Where the segments cross the edges of the cells that they are paired with."""
    cell, piece = pairs
    first, second = corners(cell)[:, quads.EDGE_CORNERS].swapaxes(0, 1)
    # Both cells of an edge must do the same arithmetic, so the edge gets a direction of its own.
    flipped = (first[0] > second[0]) | ((first[0] == second[0]) & (first[1] > second[1]))
    origin = np.where(flipped, second, first)
    edge = np.where(flipped, first, second) - origin
    height = np.array([cross(edge, segments.x[:, end][:, None, piece] - origin) for end in (0, 1)])
    slope = np.array([cross(edge, segments.velocity[:, end][:, None, piece]) for end in (0, 1)])

    once = (height[0] < 0) != (height[1] < 0)
    width = segments.t[1, piece] - segments.t[0, piece]
    turns_back = (slope[0] * slope[1] < 0) & (np.abs(height[0]) <= 2 * np.abs(slope[0]) * width)
    facet, pair = np.nonzero(once | turns_back)
    origin, edge, height, slope = (a[:, facet, pair] for a in (origin, edge, height, slope))
    curve, t, once = segments.curve[piece[pair]], segments.t[:, piece[pair]], once[facet, pair]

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
    found = Crossings(cell[pair[rows]], facet[rows], fraction, curve[rows], roots)
    keep = np.flatnonzero(on_edge)
    keep = keep[np.lexsort((roots[keep], found.curve[keep], found.cell[keep]))]
    return Crossings(*(a[keep] for a in found))
