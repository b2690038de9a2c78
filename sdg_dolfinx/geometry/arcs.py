"""Parts of curves and of straight edges, each with a parameter s from 0 to 1."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import EPS, BoolArray, FloatArray, IntArray, cross, dot, gaps, gauss, length, mix, taken
from ..native import reals
from .curves import CurveSet, Frame
from .cut_cells import STRIP_POINTS
from .roots import find_roots
from .segments import Segments

STRAIGHT = -1


class Arcs(NamedTuple):
    """Arcs side by side.

    Attributes:
        curve: The one that each lies on, or STRAIGHT. Shape (arcs,).
        t: Of its two ends, shape (2, arcs). It may run either way along its curve.
        x: Positions, shape (2, 2, arcs): coordinate, end, arc.
    """

    curve: IntArray
    t: FloatArray
    x: FloatArray

    @classmethod
    def of(cls, curves: CurveSet, segments: Segments) -> "Arcs":
        return cls(np.where(curves.is_straight[segments.curve], STRAIGHT, segments.curve), segments.t, segments.x)

    @classmethod
    def straight(cls, start: FloatArray, end: FloatArray) -> "Arcs":
        """With t from 0 to 1."""
        count = start.shape[1]
        return cls(
            np.full(count, STRAIGHT), np.array([np.zeros(count), np.ones(count)]), np.stack([start, end], axis=1)
        )

    @classmethod
    def joined(cls, parts: Sequence["Arcs"]) -> "Arcs":
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts)))

    def select(self, rows: IntArray | BoolArray | slice) -> "Arcs":
        return Arcs(*taken(rows, *self))

    def reversed_where(self, chosen: BoolArray) -> "Arcs":
        return Arcs(self.curve, np.where(chosen, self.t[::-1], self.t), np.where(chosen, self.x[:, ::-1], self.x))

    @property
    def chords(self) -> FloatArray:
        return self.x[:, 1] - self.x[:, 0]

    @property
    def middles(self) -> FloatArray:
        """Of the chords."""
        return self.x.mean(axis=1)

    def at(self, curves: CurveSet, s: FloatArray, order: int = 1) -> FloatArray:
        """Positions and derivatives by s, shape (order + 1, 2, arcs, points), at s of shape (arcs or 1, points)."""
        found = np.empty((order + 1, 2, len(self.curve), s.shape[-1]))
        given = reals(self.t), reals(self.x), s.shape[-1], reals(s, found.shape[2:])
        curves.run("arc_points", self.curve, self.curve.shape, *given, order, found)
        return found

    def part(self, curves: CurveSet, start: FloatArray, end: FloatArray) -> "Arcs":
        """Of each, from one s to another."""
        s = np.array([start, end])
        return Arcs(self.curve, mix(self.t[0], self.t[1], s), self.at(curves, s.T, 0)[0].swapaxes(1, 2))

    def turning(self, curves: CurveSet) -> FloatArray:
        """About the angle by which each turns."""
        first, middle, last = np.moveaxis(self.at(curves, np.array([0, 0.5, 1]))[1], 2, 0)
        return sum(np.abs(np.arctan2(cross(middle, end), dot(middle, end))) for end in (first, last)) + np.zeros(())

    def meet(
        self,
        curves: CurveSet,
        origin: FloatArray,
        direction: FloatArray,
        ends: FloatArray,
        values: FloatArray,
        order: int,
    ) -> FloatArray:
        """The s at which each meets its line or, for order 1, is parallel to it.

        Args:
            curves: Those of the arcs.
            origin, direction: Of the lines, shape (2, arcs).
            ends: Two s around each solution, shape (2, arcs).
            values: The cross product there of the direction with the way from the origin, or with its derivative.
            order: 0 or 1.
        """
        with np.errstate(all="ignore"):
            s = mix(ends[0], ends[1], np.clip(np.nan_to_num(values[0] / (values[0] - values[1])), 0, 1))
        bent = np.flatnonzero((self.curve != STRAIGHT) & (values[0] * values[1] < 0))

        def residual(active: IntArray, at: FloatArray) -> tuple[FloatArray, FloatArray]:
            rows = bent[active]
            g = self.select(rows).at(curves, at[:, None], order + 1)[..., 0]
            g[0] -= origin[:, rows]
            return cross(direction[:, rows], g[order]), cross(direction[:, rows], g[order + 1])

        negative, positive = np.where(values[0, bent] < 0, ends[:, bent], ends[::-1, bent])
        first, last = self.t[:, bent]
        s[bent] = find_roots(residual, negative, positive, s[bent], 1e-10 + 4 * EPS * np.abs(first / (last - first)))
        return s


def cut_by_lines(
    curves: CurveSet, arcs: Arcs, origin: FloatArray, direction: FloatArray, tolerance: float
) -> tuple[IntArray, Arcs, FloatArray]:
    """Cut convex arcs, each along its own lines. An arc that comes within the tolerance of a line only touches it.

    Args:
        curves: Those of the arcs.
        arcs: None has an inflection.
        origin, direction: Of the lines, shape (2, lines, arcs).
        tolerance: A distance.

    Returns:
        The arc of each part; the parts; and about how far each is to the left of each line, shape (lines, parts).
    """
    count, direction = len(arcs.curve), direction / length(direction)
    x, velocity = arcs.at(curves, np.array([0.0, 1.0])).transpose(0, 1, 3, 2)
    height = np.array([cross(direction, x[:, end, None] - origin) for end in (0, 1)])
    slope = np.array([cross(direction, velocity[:, end, None]) for end in (0, 1)])
    turns_back = (slope[0] * slope[1] < 0) & (np.abs(height[0]) <= 2 * np.abs(slope[0]))
    line, row = np.nonzero((height[0] * height[1] < 0) | turns_back)
    ends, values = np.array([np.zeros(len(row)), np.ones(len(row))]), height[:, line, row]

    back = np.flatnonzero(turns_back[line, row])
    turning, lines = arcs.select(row[back]), (origin[:, line[back], row[back]], direction[:, line[back], row[back]])
    apex = turning.meet(curves, *lines, ends[:, back], slope[:, line[back], row[back]], order=1)
    top = cross(lines[1], turning.at(curves, apex[:, None], 0)[0, ..., 0] - lines[0])
    line, row = np.append(line, line[back]), np.append(row, row[back])
    ends, values = np.hstack([ends, [apex, ends[1, back]]]), np.hstack([values, [top, values[1, back]]])
    ends[1, back], values[1, back] = apex, top

    crosses = (values[0] * values[1] < 0) & (np.abs(values).min(axis=0) > tolerance)
    line, row = line[crosses], row[crosses]
    s = arcs.select(row).meet(
        curves, origin[:, line, row], direction[:, line, row], ends[:, crosses], values[:, crosses], order=0
    )
    row, start, end = gaps(np.append(np.tile(np.arange(count), 2), row), np.append(np.repeat([0.0, 1.0], count), s))
    row, start, end = row[end > start], start[end > start], end[end > start]
    parts = arcs.select(row).part(curves, start, end)
    samples = parts.at(curves, np.array([0, 0.5, 1]), 0)[0]
    heights = cross(direction[:, :, row, None], samples[:, None] - origin[:, :, row, None])
    return row, parts, np.take_along_axis(heights, np.abs(heights).argmax(axis=2)[..., None], 2)[..., 0]


def parallel_points(
    curves: CurveSet, segments: Segments, start: FloatArray, edge: FloatArray
) -> tuple[IntArray, Frame, FloatArray]:
    """The curved segments that are parallel to their edges somewhere beside them, and the curve's frame there.

    The last result is the way to that point from the start of the edge.
    """
    slopes = cross(edge[:, None], segments.velocity)
    turns_back = slopes[0] * slopes[1] <= 1e-9 * (slopes**2).sum(axis=0)
    rows = np.flatnonzero(turns_back & ~curves.is_straight[segments.curve])
    arcs, start, edge = Arcs.of(curves, segments.select(rows)), start[:, rows], edge[:, rows]
    s = arcs.meet(curves, start, edge, np.outer([0.0, 1.0], np.ones(len(rows))), slopes[:, rows], order=1)
    t = mix(arcs.t[0], arcs.t[1], s)
    way = curves.derivatives(arcs.curve, t, 0)[0] - start
    beside = np.abs(dot(way, edge) / dot(edge, edge) - 0.5) <= 0.5 + 1e-6
    return rows[beside], curves.frame(arcs.curve[beside], t[beside]), way[:, beside]


def halved(
    count: int, doubtful: IntArray, density: Callable[[IntArray, FloatArray], FloatArray], tolerance: FloatArray
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Intervals of s on which a few Gauss points integrate a density to within each row's tolerance.

    Args:
        count: Of the rows.
        doubtful: The rows that may need more than one interval.
        density: From rows, and s of shape (rows, points), to values of that shape.
        tolerance: Shape (count,).

    Returns:
        The row, the start and the end of each interval, in order.
    """
    nodes, weights = gauss(STRIP_POINTS)

    def integrals(rows: IntArray, start: FloatArray, width: float) -> FloatArray:
        return (density(rows, start[:, None] + width * nodes) * weights).sum(axis=1) * width

    rows, start = doubtful, np.zeros(len(doubtful))
    groups, ticks = [np.tile(np.arange(count), 2)], [np.repeat([0.0, 1.0], count)]
    whole = integrals(rows, start, 1)
    for width in 0.5 ** np.arange(1, 11):
        if not len(rows):
            break
        halves = np.array([integrals(rows, start + k * width, width) for k in (0, 1)])
        again = np.abs(halves[0] + halves[1] - whole) > tolerance[rows]
        groups.append(rows[again])
        ticks.append(start[again] + width)
        rows, start, whole = np.tile(rows[again], 2), np.append(start[again], ticks[-1]), halves[:, again].ravel()
    return gaps(np.concatenate(groups), np.concatenate(ticks))


def resolved(curves: CurveSet, arcs: Arcs, tolerance: float) -> tuple[IntArray, Arcs]:
    """Parts of the arcs on which a few Gauss points give the length to round-off, and the arc of each."""

    def density(rows: IntArray, s: FloatArray) -> FloatArray:
        # By itself, the speed of a curve that is parametrised by arc length would show nothing.
        some = arcs.select(rows)
        x, velocity = some.at(curves, s)
        return length(velocity) + cross(x - some.x[:, 0, :, None], velocity) / length(some.chords)[:, None]

    allowed = 1e-12 * length(arcs.chords) + tolerance / 100
    row, start, end = halved(len(arcs.curve), np.flatnonzero(arcs.curve != STRAIGHT), density, allowed)
    return row, arcs.select(row).part(curves, start, end)
