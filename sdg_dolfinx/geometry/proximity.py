"""Which points, discs and segments are near each other."""

import numpy as np
from scipy.spatial import KDTree

from ..arrays import BoolArray, FloatArray, IntArray, chunks, dot, least_of, linked, mix, tree_of
from .curves import CurveSet
from .segments import MAX_TURN, Segments

_SAGITTA = MAX_TURN / 4
"""A segment is no farther from its chord than this times its length."""


def nearby_pairs(centres: FloatArray, radii: FloatArray, x: FloatArray, reach: FloatArray) -> tuple[IntArray, IntArray]:
    """All (cell, point) whose discs, of these radii about the centres and of this reach about x, overlap."""
    if not len(reach):
        return np.empty(0, dtype=int), np.empty(0, dtype=int)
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
    pairs = tree_of(centres[:, cells]).sparse_distance_matrix(tree_of(x), widest, output_type="ndarray")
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


def pairs_within(tree: KDTree, x: FloatArray, radii: FloatArray) -> tuple[IntArray, IntArray]:
    """All (point of x, point of the tree) that are no farther apart than the former's radius."""
    octave = np.floor(2 * np.log2(np.maximum(radii, 1e-300)))
    found = [np.empty((2, 0), dtype=int)]
    for rows in (np.flatnonzero(octave == each) for each in np.unique(octave)):
        pairs = tree_of(x[:, rows]).sparse_distance_matrix(tree, radii[rows].max(), output_type="ndarray")
        pairs = pairs[pairs["v"] <= radii[rows[pairs["i"]]]]
        found.append(np.array([rows[pairs["i"]], pairs["j"]]))
    first, second = np.hstack(found)
    return first, second


def near_chords(curves: CurveSet, segments: Segments, x: FloatArray, distance: float) -> IntArray:
    """A quick superset of the points that are within this distance of some segment."""
    row, point = pairs_within(tree_of(x), segments.middles, 0.6 * segments.lengths + distance)
    slack = np.where(curves.is_straight[segments.curve[row]], 0, _SAGITTA * segments.lengths[row])
    return np.unique(point[segments.chord_distance(row, x[:, point])[0] <= distance + slack])


def clusters(x: FloatArray, tolerance: float) -> IntArray:
    """One number for all points that are this close to each other."""
    return linked(x.shape[1], *tree_of(x).query_pairs(tolerance, output_type="ndarray").T)


class Nearest:
    """Finds the nearest segment within one group of segments.

    Args:
        curves: Those of the segments.
        segments: They bound regions, so that each ends where another begins, or outside the mesh.
        group: Of each segment.
    """

    def __init__(self, curves: CurveSet, segments: Segments, group: IntArray) -> None:
        self._curves, self._segments = curves, segments
        self._longest = np.zeros(group.max(initial=0) + 1)
        np.maximum.at(self._longest, group, segments.lengths)
        # A third coordinate keeps the groups apart.
        self._apart = 1e6 * (np.abs(segments.middles).max(initial=0) + self._longest.max())
        self._tree = tree_of(np.vstack([segments.middles, self._apart * group]))

    def __call__(self, x: FloatArray, group: IntArray) -> tuple[IntArray, FloatArray, FloatArray]:
        """For points of shape (2, points): the segment, the distance, which is negative on its left, and the normal."""
        parts = [self._search(x[:, chunk], group[chunk]) for chunk in chunks(max(len(group), 1), 20_000)]
        segment, distance, normal = (np.concatenate(part, axis=-1) for part in zip(*parts))
        return segment, distance, normal

    def _search(self, x: FloatArray, group: IntArray) -> tuple[IntArray, FloatArray, FloatArray]:
        segments, lifted = self._segments, np.vstack([x, self._apart * group])
        radii = (1 + 1e-3) * self._tree.query(lifted.T)[0] + 0.6 * self._longest[group]
        point, row = pairs_within(self._tree, lifted, radii)
        distance, fraction = segments.chord_distance(row, x[:, point])
        slack = np.where(self._curves.is_straight[segments.curve[row]], 0, _SAGITTA * segments.lengths[row])
        bound = np.full(len(group), np.inf)
        np.minimum.at(bound, point, distance + slack)
        close = distance - slack <= (1 + 1e-3) * bound[point]
        point, row, fraction, bent = point[close], row[close], fraction[close], np.flatnonzero(slack[close])

        curve, (low, high) = segments.curve[row], segments.t[:, row]
        t = mix(low, high, fraction)
        t[bent] = self._curves.project(curve[bent], x[:, point[bent]], t[bent], low[bent], high[bent])
        frame = self._curves.frame(curve, t)
        gap = x[:, point] - frame.point
        distance, height = np.hypot(*gap), dot(gap, frame.normal)
        # Of the segments that meet at a corner, the one that faces the point most squarely has it on the right side.
        best = least_of(point, distance - 1e-4 * np.abs(height))
        return row[best], np.copysign(distance, height)[best], frame.normal[:, best]
