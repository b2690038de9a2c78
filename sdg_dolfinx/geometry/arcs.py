"""Parts of curves and of straight edges, each with a parameter s from 0 to 1."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, cross, dot, taken
from ..native import Rows, columns, reals, run
from .curves import CurveSet, Frame
from .segments import Segments

STRAIGHT = -1

ARC = np.dtype([("curve", int), ("t", float, 2), ("x", float, (2, 2))])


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
    def of(cls, rows: Rows) -> "Arcs":
        return cls(*columns(rows))

    @classmethod
    def straight(cls, x: FloatArray) -> "Arcs":
        """With t from 0 to 1."""
        return cls(np.full(x.shape[2], STRAIGHT), np.array([[0.0], [1.0]]).repeat(x.shape[2], axis=1), x)

    @classmethod
    def joined(cls, parts: Sequence["Arcs"]) -> "Arcs":
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts)))

    def select(self, rows: IntArray | BoolArray | slice) -> "Arcs":
        return Arcs(*taken(rows, *self))

    @property
    def chords(self) -> FloatArray:
        return self.x[:, 1] - self.x[:, 0]

    @property
    def middles(self) -> FloatArray:
        """Of the chords."""
        return (self.x[:, 0] + self.x[:, 1]) / 2

    def at(self, curves: CurveSet, s: FloatArray, order: int = 1) -> FloatArray:
        """Positions and derivatives by s, shape (order + 1, 2, arcs, points), at s of shape (arcs or 1, points)."""
        found = np.empty((order + 1, 2, len(self.curve), s.shape[-1]))
        given = reals(self.t), reals(self.x), s.shape[-1], reals(s, found.shape[2:])
        curves.run("arc_points", self.curve, self.curve.shape, *given, order, found)
        return found


def parallel_points(
    curves: CurveSet, segments: Segments, start: FloatArray, edge: FloatArray
) -> tuple[IntArray, Frame, FloatArray]:
    """The curved segments that are parallel to their edges somewhere beside them, and the curve's frame there.

    The last result is the way to that point from the start of the edge.
    """
    slopes = cross(edge[:, None], segments.velocity)
    turns_back = slopes[0] * slopes[1] <= 1e-9 * (slopes**2).sum(axis=0)
    rows = np.flatnonzero(turns_back & ~curves.is_straight[segments.curve])
    curve, start, edge, slopes = taken(rows, segments.curve, start, edge, slopes)
    t = np.empty(len(rows))
    run("parallel_parameters", *curves.tables, len(rows), segments.select(rows).rows, edge, slopes, t)
    frame = curves.frame(curve, t)
    way = frame.point - start
    beside = np.abs(dot(way, edge) / dot(edge, edge) - 0.5) <= 0.5 + 1e-6
    return rows[beside], Frame(*taken(beside, *frame)), way[:, beside]
