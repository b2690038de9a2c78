"""Where curves cross, touch, end on each other, or come close."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import EPS, BoolArray, FloatArray, IntArray, dot, is_new, length, mix, tree_of
from .curves import CurveSet
from .proximity import pairs_within
from .roots import find_roots
from .segments import Segments

_BATCH = 500_000
"""About this many pairs of segments are looked at together."""


class Necks(NamedTuple):
    """Where the gap between two segments is least.

    Attributes:
        x: Shape (2, necks).
        gap: Zero where they touch.
        radius: The gap grows by s² / radius at a distance s.
        segments: The two of each neck, shape (2, necks).
    """

    x: FloatArray
    gap: FloatArray
    radius: FloatArray
    segments: IntArray


NO_NECKS = Necks(np.empty((2, 0)), np.empty(0), np.empty(0), np.empty((2, 0), dtype=int))


class _Heights(NamedTuple):
    """Of points on one segment over the curve of another: the signed distance, and its derivatives along the former."""

    value: FloatArray
    slope: FloatArray
    bend: FloatArray
    speed: FloatArray
    x: FloatArray
    foot: FloatArray
    is_over: BoolArray
    """Whether the foot lies on the other segment itself."""


class Contacts(NamedTuple):
    """The common points of segments, and the necks between them.

    Attributes:
        segment, t: The contacts, each once for either of its segments. Some may be found twice.
        necks: Between segments of which at least one is curved.
    """

    segment: IntArray
    t: FloatArray
    necks: Necks

    @classmethod
    def of(cls, curves: CurveSet, segments: Segments, tolerance: float, widest: float, share: slice) -> "Contacts":
        """Up to a tolerance, and up to the gap `widest`; of the pairs whose longer segment is in this share."""
        search = _Search(curves, segments, tolerance)
        short, long = search.close_pairs(widest, share)
        if len(short):
            search.find_ends(np.concatenate([short, long]), np.concatenate([long, short]))
            search.find_inner(short, long, widest)
        segment, t = map(np.concatenate, zip(*search.found))
        return cls(segment, t, search.necks)

    @classmethod
    def joined(cls, shares: Sequence["Contacts"]) -> "Contacts":
        segment, t, necks = zip(*shares)
        return cls(np.concatenate(segment), np.concatenate(t), Necks(*map(np.hstack, zip(*necks))))


class _Search:
    def __init__(self, curves: CurveSet, segments: Segments, tolerance: float) -> None:
        self._curves, self._segments, self._tolerance = curves, segments, tolerance
        self.found: list[tuple[IntArray, FloatArray]] = [(np.empty(0, dtype=int), np.empty(0))]
        self.necks = NO_NECKS

    def close_pairs(self, widest: float, share: slice) -> tuple[IntArray, IntArray]:
        """The shorter and the longer segment of each."""
        segments, straight = self._segments, self._curves.is_straight[self._segments.curve]
        rows, curved = np.arange(len(segments))[share], np.flatnonzero(~straight)
        radii = 1.05 * segments.lengths + 4 * self._tolerance + widest * ~straight
        # A curve of very many points has each segment near hundreds of its own, which must not be held all at once.
        batch = np.cumsum((radii / np.maximum(segments.lengths, radii / len(segments)))[rows]) // _BATCH
        found = [np.empty((2, 0), dtype=int)]
        for some in np.split(rows, np.flatnonzero(is_new(batch)))[1:]:
            long, short = pairs_within(segments.tree, segments.middles[:, some], radii[some])
            keep = ~straight[some[long]] | straight[short]
            found.append(self._close(short[keep], some[long[keep]], widest))
        if len(curved) and len(rows := rows[straight[rows]]):
            long, short = pairs_within(
                tree_of(segments.middles[:, curved]), segments.middles[:, rows], radii[rows] + widest
            )
            found.append(self._close(curved[short], rows[long], widest))
        pairs = np.hstack(found)
        short, long = pairs[:, np.lexsort(pairs[::-1])]
        return short, long

    def _close(self, short: IntArray, long: IntArray, widest: float) -> IntArray:
        """Those of these pairs that are in order, and may meet or have a neck; shape (2, pairs)."""
        segments, straight = self._segments, self._curves.is_straight[self._segments.curve]
        lengths, middles, curve, margin = segments.lengths, segments.middles, segments.curve, 4 * self._tolerance
        is_shorter = (lengths[short] < lengths[long]) | ((lengths[short] == lengths[long]) & (short < long))
        short, long = short[is_shorter], long[is_shorter]

        # One curve meets itself only after it has turned back.
        way = np.cumsum(lengths) - lengths / 2
        along, lap = np.abs(way[short] - way[long]), np.bincount(curve, lengths)[curve[short]]
        along = np.where(self._curves.closed[curve[short]], np.minimum(along, lap - along), along)
        apart = length(middles[:, short] - middles[:, long])
        keep = (curve[short] != curve[long]) | (along > 2 * apart + margin)
        short, long = short[keep], long[keep]

        distance, fraction = segments.chord_distance(long, middles[:, short])
        reach = 0.55 * lengths[short] + margin
        reach += np.where(straight[short] & straight[long], 0, 0.05 * lengths[long] + widest)
        chord = segments.x[:, 1, long] - segments.x[:, 0, long]
        beyond = np.abs(dot(middles[:, short] - segments.x[:, 0, long] - fraction * chord, chord)) / lengths[long]
        keep = (distance <= reach) & (beyond <= 0.6 * lengths[short] + 0.25 * distance + margin)
        return np.array([short[keep], long[keep]])

    def _heights(self, own: IntArray, t: FloatArray, other: IntArray) -> _Heights:
        curves, segments = self._curves, self._segments
        x, velocity, acceleration = curves.derivatives(segments.curve[own], t, 2)
        curve, (low, high), start = segments.curve[other], segments.t[:, other], segments.x[:, 0, other]
        size, chord = segments.lengths[other], segments.x[:, 1, other] - start
        foot = mix(low, high, dot(x - start, chord) / size**2)
        if len(bent := np.flatnonzero(~curves.is_straight[curve])):
            slack = (0.25 * (high - low) * (1 + length(x - start) / size))[bent]
            guess = foot[bent]
            foot[bent] = curves.project(curve[bent], x[:, bent], guess, guess - slack, guess + slack)
        frame = curves.frame(curve, foot)
        value, along = dot(x - frame.point, frame.normal), dot(velocity, frame.tangent)
        bend = dot(acceleration, frame.normal) + along**2 * frame.curvature / np.maximum(
            1 + value * frame.curvature, 0.1
        )
        overhang = np.maximum(low - foot, foot - high) * frame.speed + np.abs(dot(x - frame.point, frame.tangent))
        is_over = overhang <= 2 * self._tolerance + 1e-6 * np.abs(value)
        return _Heights(value, dot(velocity, frame.normal), bend, length(velocity), x, foot, is_over)

    def _add(self, own: IntArray, t: FloatArray, other: IntArray, heights: _Heights) -> None:
        meets = heights.is_over & (np.abs(heights.value) <= self._tolerance)
        self.found += [(own[meets], t[meets]), (other[meets], heights.foot[meets])]

    def find_ends(self, own: IntArray, other: IntArray) -> None:
        """The ends of curves that lie on others. Where two run together, these are their only contacts."""
        curve = np.concatenate([[-1], self._segments.curve, [-1]])
        for end in (0, 1):
            at_end = (curve[own + 2 * end] != curve[own + 1]) & ~self._curves.closed[curve[own + 1]]
            rows, others = own[at_end], other[at_end]
            self._add(
                rows, self._segments.t[end, rows], others, self._heights(rows, self._segments.t[end, rows], others)
            )

    def _roots(self, own: IntArray, other: IntArray, ends: FloatArray, values: FloatArray, order: int) -> FloatArray:
        """Of the height, or of its slope, between ends at which it has these values."""

        def residual(rows: IntArray, t: FloatArray) -> tuple[FloatArray, FloatArray]:
            heights = self._heights(own[rows], t, other[rows])
            return (heights.slope, heights.bend) if order else (heights.value, heights.slope)

        negative, positive = np.where(values[0] < 0, ends, ends[::-1])
        guess = mix(ends[0], ends[1], values[0] / (values[0] - values[1]))
        return find_roots(residual, negative, positive, guess, 1e-11 * (ends[1] - ends[0]) + 4 * EPS * np.abs(guess))

    def find_inner(self, own: IntArray, other: IntArray, widest: float) -> None:
        low, high = self._segments.t[:, own]
        t = np.array([low, (low + high) / 2, high])
        sampled = self._heights(np.tile(own, 3), t.ravel(), np.tile(other, 3))
        value, slope = sampled.value.reshape(3, -1), sampled.slope.reshape(3, -1)
        runs_together = (np.abs(value) <= self._tolerance).all(axis=0)
        # Two curves that touch are within the tolerance for some way, and only the apex is their contact.
        beside_apex = np.abs(2 * sampled.value * sampled.bend - sampled.slope**2) < self._tolerance * abs(sampled.bend)
        counts = np.tile(~runs_together, 3) & ~beside_apex
        self._add(np.tile(own, 3), t.ravel(), np.tile(other, 3), sampled._replace(is_over=sampled.is_over & counts))

        # Each half of a segment has at most one point at which it is parallel to the other.
        own, other = (np.tile(rows[~runs_together], 2) for rows in (own, other))
        t, value, slope = (np.hstack([a[:2, ~runs_together], a[1:, ~runs_together]]) for a in (t, value, slope))
        straight = self._curves.is_straight[self._segments.curve]
        # The margin finds such a point where two halves meet, whatever round-off does to the slope there.
        turns = (slope[0] * slope[1] < 0) | (at_end := np.abs(slope).min(axis=0) < 1e-7 * np.abs(slope).max(axis=0))
        turns = np.flatnonzero(turns & ~(straight[own] & straight[other]))
        apex = np.where(np.abs(slope[0, turns]) < np.abs(slope[1, turns]), *t[:, turns])
        inner = np.flatnonzero(~at_end[turns])
        rows = turns[inner]
        apex[inner] = self._roots(own[rows], other[rows], t[:, rows], slope[:, rows], order=1)
        top = self._heights(own[turns], apex, other[turns])
        self._add(own[turns], apex, other[turns], top)

        gap = np.where(np.abs(top.value) <= self._tolerance, 0, top.value)
        is_neck = top.is_over & (gap * top.bend >= 0) & (np.abs(gap) <= widest) & (top.bend != 0)
        radius = 2 * top.speed[is_neck] ** 2 / np.abs(top.bend[is_neck])
        pairs = np.array([own, other])[:, turns[is_neck]]
        self.necks = Necks(top.x[:, is_neck], np.abs(gap[is_neck]), radius, pairs)

        own, other = (np.concatenate([rows, rows[turns]]) for rows in (own, other))
        t, value = np.hstack([t, [apex, t[1, turns]]]), np.hstack([value, [top.value, value[1, turns]]])
        t[1, turns], value[1, turns] = apex, top.value
        rows = np.flatnonzero((value[0] * value[1] < 0) & (np.abs(value).min(axis=0) > self._tolerance))
        roots = self._roots(own[rows], other[rows], t[:, rows], value[:, rows], order=0)
        self._add(own[rows], roots, other[rows], self._heights(own[rows], roots, other[rows]))
