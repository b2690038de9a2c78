"""The one kind of curve that every input becomes, and its Frenet map.

A curve g(t) has its minus side on the left. The normal n points to the right, and the Frenet map is
P(η, ξ) = g(ξ) + η n(ξ), so η is the signed distance and is positive on the plus side.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import FloatArray, IntArray, length, turn_right
from ..native import integers, reals, run

SPLINE_DEGREE = 9
"""Smooth enough for elements of degree 8."""

MAX_CURVES = 10_000

NO_SIDES = np.empty((2, 2, 0))


class GeometryError(ValueError):
    """The interface is malformed, or is past a limit of size."""


@dataclass(frozen=True)
class Curve:
    """A piecewise polynomial curve.

    Attributes:
        breaks: Parameters at which the panels meet, shape (panels + 1,).
        coefficients: Of ascending powers of t - breaks[panel], shape (SPLINE_DEGREE + 1, 2, panels).
        closed: Whether the curve is periodic.
        margins: Parameter lengths at the two ends that carry Frenet coordinates but are not interface.
    """

    breaks: FloatArray
    coefficients: FloatArray
    closed: bool
    margins: tuple[float, float] = (0.0, 0.0)

    @cached_property
    def is_straight(self) -> bool:
        return not np.count_nonzero(self.coefficients[2:])

    def mapped(self, matrix: FloatArray, offset: FloatArray) -> "Curve":
        """The image under x -> matrix @ x + offset."""
        coefficients = matrix @ self.coefficients
        coefficients[0] += offset[:, None]
        return replace(self, coefficients=coefficients)

    def derivatives(self, t: FloatArray, order: int) -> FloatArray:
        """See `CurveSet.derivatives`."""
        return CurveSet([self]).derivatives(np.zeros(1, dtype=int), t, order)

    def project(self, x: FloatArray, guess: FloatArray, reach: FloatArray | float) -> FloatArray:
        """Parameters of the feet of points x, which lie within reach of the guess."""
        return CurveSet([self]).project(np.zeros(1, dtype=int), x, guess, guess - reach, guess + reach)


class Outline(NamedTuple):
    """The boundary of one shape, which has the shape on its left.

    Attributes:
        curves: Its smooth parts.
        paths: Its polygonal parts, each of shape (2, points). A closed one ends with its first point.
        is_bounded: Whether the shape is the inside of a closed outline.
        grain: A length below which it shows noise, and no longer the shape.
        is_everything: Whether a shape with no boundary covers the mesh.
    """

    curves: Sequence[Curve] = ()
    paths: Sequence[FloatArray] = ()
    is_bounded: bool = True
    grain: float = 0.0
    is_everything: bool = False

    @classmethod
    def of(cls, parts: Sequence[Curve | FloatArray], is_bounded: bool, grain: float = 0.0) -> "Outline":
        """From curves and paths. A straight curve becomes a path."""
        parts = [
            part.derivatives(part.breaks[[0, -1]], 0)[0] if isinstance(part, Curve) and part.is_straight else part
            for part in parts
        ]
        curves = [part for part in parts if isinstance(part, Curve)]
        return cls(curves, [part for part in parts if not isinstance(part, Curve)], is_bounded, grain)

    @property
    def points(self) -> list[FloatArray]:
        """The vertices of its paths and the breaks of its curves, each of shape (2, ·)."""
        return [*self.paths, *(curve.coefficients[0] for curve in self.curves)]

    @property
    def sides(self) -> FloatArray:
        """Of all paths, shape (2, 2, sides): coordinate, end, side."""
        if not self.paths:
            return NO_SIDES
        return np.concatenate([NO_SIDES, *(np.stack([p[:, :-1], p[:, 1:]], axis=1) for p in self.paths)], axis=2)


class Frame(NamedTuple):
    """The Frenet frame at some parameters."""

    point: FloatArray
    tangent: FloatArray
    normal: FloatArray
    speed: FloatArray
    curvature: FloatArray

    @classmethod
    def of(cls, rows: FloatArray) -> "Frame":
        """From the eight rows of the kernels."""
        return cls(rows[:2], rows[2:4], rows[4:6], rows[6], rows[7])


class CurveSet:
    """Curves stored side by side, so that one call evaluates any mix of them.

    Every method takes `curve`, the number of the curve for each parameter, broadcast against the parameters.

    Args:
        curves: These get the first numbers.
        sides: Straight ones from point to point, shape (2, 2, sides): coordinate, end, side.
    """

    def __init__(self, curves: Sequence[Curve], sides: FloatArray = NO_SIDES) -> None:
        lengths, facts = length(sides[:, 1] - sides[:, 0]), np.zeros((7, len(curves) + sides.shape[2]))
        if curves:
            facts.T[: len(curves)] = [
                (c.closed, *c.margins, c.breaks[0], c.breaks[-1], c.is_straight, len(c.breaks) - 1) for c in curves
            ]
        facts[4, len(curves) :], facts[5:, len(curves) :] = lengths, 1
        closed, before, after, self.start, end, is_straight, panels = facts
        self.closed, self.is_straight, self.period = closed > 0, is_straight > 0, end - self.start
        self.span = np.array([self.start + before, self.start + self.period - after])

        counts, zeros = panels.astype(int), self.start[len(curves) :]
        self._first_panel = np.concatenate([[0], counts.cumsum()])
        self.panel_curve = np.arange(len(counts)).repeat(counts)
        self.panel_start = np.concatenate([*(c.breaks[:-1] for c in curves), zeros])
        self.panel_end = np.concatenate([*(c.breaks[1:] for c in curves), lengths])
        self._panel_rows = np.zeros((len(self.panel_start), 1 + 2 * (SPLINE_DEGREE + 1)))
        self._panel_rows[:, 0], coefficients = self.panel_start, self._coefficients
        for curve, first in zip(curves, self._first_panel.tolist()):
            coefficients[..., first : first + len(curve.breaks) - 1] = curve.coefficients
        coefficients[:2, :, self._first_panel[len(curves)] :] = sides[:, 0], (sides[:, 1] - sides[:, 0]) / lengths
        ends = self._first_panel[:-1], self._first_panel[1:] - 1
        self._curve_rows = np.array([self.start, self.period, closed, *ends]).T.copy()

    @property
    def _coefficients(self) -> FloatArray:
        """A view of the kernels' table, shaped as those of a `Curve`."""
        return self._panel_rows[:, 1:].reshape(-1, SPLINE_DEGREE + 1, 2).transpose(1, 2, 0)

    @property
    def tables(self) -> tuple[FloatArray, FloatArray]:
        """Of the curves and of their panels, as the kernels take them."""
        return self._curve_rows, self._panel_rows

    def run(self, kernel: str, curve: IntArray, shape: tuple[int, ...], *arguments: Any) -> None:
        """Call a kernel that begins with the tables of the curves, a count, and that many of their numbers."""
        curve = integers(curve, shape)
        run(kernel, *self.tables, curve.size, curve, *arguments)

    def moved(self, shift: FloatArray, distance: FloatArray) -> "CurveSet":
        """All shifted by a vector, and each toward its plus side by up to its tiny distance."""
        twin, curve = copy(self), self.panel_curve
        twin._panel_rows = self._panel_rows.copy()
        coefficients = twin._coefficients
        coefficients[0] += shift[:, None]
        if distance.any():
            velocity = coefficients[1:] * np.arange(1, SPLINE_DEGREE + 1)[:, None, None]
            fastest = np.maximum.reduceat(length(velocity[0]), self._first_panel[:-1])
            coefficients[:-1] += (distance / fastest)[curve] * turn_right(velocity.swapaxes(0, 1)).swapaxes(0, 1)
        return twin

    def __len__(self) -> int:
        return len(self.closed)

    def unwrap(self, curve: IntArray, t: FloatArray, near: FloatArray) -> FloatArray:
        """The parameters of the same points that lie closest to `near`."""
        period = self.period[curve]
        return t - self.closed[curve] * period * np.round((t - near) / period)

    def derivatives(self, curve: IntArray, t: FloatArray, order: int) -> FloatArray:
        """g and its derivatives up to this order, shape (order + 1, 2, *t.shape)."""
        shape = np.broadcast(curve, t).shape
        found = np.empty((order + 1, 2, *shape))
        self.run("curve_derivatives", curve, shape, reals(t, shape), order, found)
        return found

    def frame(self, curve: IntArray, t: FloatArray) -> Frame:
        """The Frenet frame; the curvature is positive where the curve turns left."""
        shape = np.broadcast(curve, t).shape
        found = np.empty((8, *shape))
        self.run("curve_frames", curve, shape, reals(t, shape), found)
        return Frame.of(found)

    def project(
        self, curve: IntArray, x: FloatArray, guess: FloatArray, low: FloatArray, high: FloatArray
    ) -> FloatArray:
        """The coordinate ξ of the inverse Frenet map: the foot of each point x, sought in [low, high].

        A foot does not depend on the rest of the batch, so two cells or two ranks agree on it to the last bit.
        """
        shape = x.shape[1:]
        feet = reals(guess, shape).copy()
        self.run("curve_feet", curve, shape, reals(x), reals(low, shape), reals(high, shape), feet)
        return feet
