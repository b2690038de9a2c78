"""Which points, discs and segments are near each other."""

import numpy as np

from ..arrays import FloatArray, IntArray, linked
from ..native import collected, columns, integers, reals
from .curves import CurveSet
from .segments import Segments

_PAIR = np.dtype([("first", int), ("second", int)])

_WORDS_PER_DISC, _WORDS_PER_BRANCH = 4, 6


def nearby_pairs(
    centres: FloatArray, radii: FloatArray | float, x: FloatArray, reach: FloatArray | float
) -> tuple[IntArray, IntArray]:
    """All (cell, point) whose discs, of these radii about the centres and of this reach about x, overlap. By cell."""
    cells, points = centres.shape[1], x.shape[1]
    if not (cells and points):
        return np.empty(0, dtype=int), np.empty(0, dtype=int)
    discs = cells, reals(centres), reals(radii, (cells,)), points, reals(x), reals(reach, (points,))
    cell, point = columns(*collected("overlapping_discs", [_PAIR], *discs))
    return cell, point


def clusters(x: FloatArray, tolerance: float) -> IntArray:
    """One number for all points that are this close to each other."""
    return linked(x.shape[1], *nearby_pairs(x, tolerance, x, 0)) if x.shape[1] > 1 else np.zeros(x.shape[1], dtype=int)


class Nearest:
    """Finds the nearest segment within one group of segments.

    Args:
        curves: Those of the segments.
        segments: They bound regions, so that each ends where another begins, or outside the mesh.
        group: Of each segment.
        count: Of the groups.
    """

    def __init__(self, curves: CurveSet, segments: Segments, group: IntArray, count: int) -> None:
        members = np.argsort(group, kind="stable")
        starts, is_planted = np.searchsorted(group[members], np.arange(count + 1)), np.zeros(count, dtype=int)
        trees = (np.empty(words * len(members), dtype=int) for words in (_WORDS_PER_DISC, 2 * _WORDS_PER_BRANCH))
        self._tables = *curves.tables, segments.rows, members, starts, is_planted, *trees

    def __call__(
        self, x: FloatArray, group: IntArray | int, within: float = np.inf
    ) -> tuple[IntArray, FloatArray, FloatArray]:
        """For points of shape (2, points): the segment, the distance, which is negative on its left, and the normal.

        The distance is infinite in an empty group, and may be so if it is more than `within`.
        """
        segment, found = np.empty(x.shape[1], dtype=int), np.empty((3, x.shape[1]))
        points = len(segment), reals(x), integers(group, segment.shape)
        collected("nearest_segments", [], *self._tables, *points, within, segment, found)
        return segment, found[0], found[1:]
