"""The curves that users write down."""

from collections.abc import Callable
from functools import cache, cached_property, partial
from itertools import pairwise
from math import factorial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import EPS, FloatArray, IntArray, cross, length, mix, place, turn_right
from ..diagnostics import warn
from . import fitting, kinks
from .curves import SPLINE_DEGREE, Curve, GeometryError, Outline
from .fixed import Fixed

MAX_VERTICES = 200_000
"""Of one polygon."""


def checked_numbers(name: str, value: ArrayLike, shape: tuple[int, ...], positive: bool = False) -> FloatArray:
    """Finite numbers of this shape. A plane vector may carry DOLFINx's third coordinate, if that is zero."""
    what = ("a pair of " if shape else "a ") + ("positive " if positive else "finite ") + "number" + "s" * len(shape)
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be {what}, not {value!r}.") from None
    if array.shape == (3,) and array[2] == 0:
        array = array[:2]
    if array.shape != shape or not np.isfinite(array).all() or (positive and (array <= 0).any()):
        raise ValueError(f"{name} must be {what}, not {value!r}.")
    return array


def _is_clockwise(points: FloatArray) -> bool:
    centred = points - points.mean(axis=1, keepdims=True)
    return bool(cross(centred, np.roll(centred, -1, axis=1)).sum() < 0)


@cache
def _unit_circle() -> Curve:
    """Taylor polynomials about the middles of 32 panels, whose remainder is below round-off."""
    breaks = np.linspace(0, 2 * np.pi, 33)
    taylor = np.polynomial.Polynomial([1j**k / factorial(k) for k in range(SPLINE_DEGREE + 1)])
    half = breaks[1] / 2
    about_start: FloatArray = taylor(np.polynomial.Polynomial([-half, 1])).coef
    powers = np.outer(about_start, np.exp(1j * (breaks[:-1] + half)))
    return Curve(breaks, np.stack([powers.real, powers.imag], axis=1), closed=True)


class Shape(Fixed):
    """An interface that is known without the mesh."""

    _parts: list[Curve | FloatArray]
    """Smooth curves and polygonal paths, which have the minus side on their left."""

    _is_closed = True

    def _outline(self, box: FloatArray) -> Outline:
        """For a mesh with this bounding box of shape (2, 2): lower corner, upper corner."""
        return self._own_outline

    @cached_property
    def _own_outline(self) -> Outline:
        return Outline.of(self._parts, self._is_closed)


class Ellipse(Shape):
    """An ellipse. Minus is the inside.

    Args:
        center: The centre.
        semi_axes: The two semi-axes.
        angle: From the x axis to the first semi-axis, anticlockwise, in radians.
    """

    def __init__(self, center: ArrayLike, semi_axes: ArrayLike, angle: float = 0.0) -> None:
        turn = checked_numbers("angle", angle, ())
        rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        stretch = checked_numbers("semi_axes", semi_axes, (2,), positive=True)
        self._remember(center, semi_axes, angle)
        self._parts = [_unit_circle().mapped(rotation * stretch, checked_numbers("center", center, (2,)))]


class Circle(Shape):
    """A circle. Minus is the inside.

    Args:
        center: The centre.
        radius: The radius.
    """

    def __init__(self, center: ArrayLike, radius: float) -> None:
        stretch = checked_numbers("radius", radius, (), positive=True)
        self._remember(center, radius)
        self._parts = [_unit_circle().mapped(stretch * np.eye(2), checked_numbers("center", center, (2,)))]


class Line(Shape):
    """A straight line across the whole mesh.

    Args:
        point: Any point of the line.
        normal: Points to the plus side; its length does not matter.
    """

    def __init__(self, point: ArrayLike, normal: ArrayLike) -> None:
        self._point, direction = checked_numbers("point", point, (2,)), checked_numbers("normal", normal, (2,))
        if not direction.any():
            raise ValueError("normal must not be zero: it points to the plus side of the line.")
        self._remember(point, normal)
        self._tangent = -turn_right(direction) / np.hypot(*direction)

    def _outline(self, box: FloatArray) -> Outline:
        reach = length(box[1] - box[0])
        middle = self._point + self._tangent * (self._tangent @ (box.mean(axis=0) - self._point))
        return Outline(paths=[middle[:, None] + np.outer(self._tangent, [-reach, reach])], is_bounded=False)


class Polygon(Shape):
    """Straight sides and true corners. Minus is the inside.

    Args:
        points: The corners in order, either way round; shape (n, 2). Repeated points, such as a last one that is the
            first again, and a third column of zeros are ignored. The outline may touch itself, but not cross itself.
    """

    def __init__(self, points: ArrayLike) -> None:
        path = _distinct_points(points, True, MAX_VERTICES)[0]
        # Points along a side are no corners.
        corners = path[:, np.abs(kinks.turns(path, True)) > 1e-13]
        if corners.shape[1] < 3:
            raise GeometryError(f"The polygon at {place(path[:, 0])} has no area: its points lie on one line.")
        corners = corners[:, ::-1] if _is_clockwise(corners) else corners
        self._parts = [np.hstack([corners, corners[:, :1]])]


class ParametricCurve(Shape):
    """A curve given by a formula, which is followed to round-off. Its corners are found.

    The curve is closed if its two ends coincide; minus is then the inside, whichever way it runs. Of an open curve,
    minus is the left side, and both ends must lie on the boundary or outside the mesh.

    Args:
        g: Maps an array of n parameters to points of shape (2, n). No derivatives are needed.
        interval: The first and the last parameter.
    """

    def __init__(self, g: Callable[[FloatArray], ArrayLike], interval: ArrayLike) -> None:
        if not callable(g):
            raise TypeError(f"g must be a callable that maps parameters to points of shape (2, n), not {g!r}.")
        first, last = checked_numbers("interval", interval, (2,))

        def locate(u: FloatArray) -> FloatArray:
            t = np.clip(first + (last - first) * u, min(first, last), max(first, last))
            points = np.asarray(_broadcast(g(t)), dtype=float)
            if points.shape != (2, len(t)):
                raise ValueError(f"g must map {len(t)} parameters to shape (2, {len(t)}), but gave {points.shape}.")
            if not np.isfinite(points).all():
                raise GeometryError(f"g is not finite at t = {t[~np.isfinite(points).all(axis=0)][0]:.6g}. Correct g.")
            return points

        probes = np.linspace(0, 1, 2049)
        points = locate(probes)
        extent = np.ptp(points, axis=1).max()
        # Where the speed has no bound, as that of √sin t, the round-off of t alone opens a gap.
        blur = length(locate(np.array([32 * EPS, 1 - 32 * EPS])) - points[:, [0, -1]]).sum()
        closed = bool(length(points[:, -1] - points[:, 0]) <= 1e-10 * extent + min(blur, 1e-3 * extent))
        if closed and _is_clockwise(points):
            first, last = last, first
        corners, self._is_closed = kinks.corner_parameters(locate, probes, closed), closed
        if not len(corners):
            self._parts = [fitting.follow(locate, probes, closed, is_given=True)]
            return
        ends = np.append(corners, corners[0] + 1) if closed else np.concatenate([[0], corners, [1]])

        def locate_between(start: FloatArray, end: FloatArray, u: FloatArray) -> FloatArray:
            return locate(mix(start, end, u) % 1 if closed else mix(start, end, u))

        self._parts = [fitting.follow_part(partial(locate_between, a, b), probes, True) for a, b in pairwise(ends)]


def _broadcast(coordinates: Any) -> Any:
    """One of the two may be a plain number."""
    is_pair = isinstance(coordinates, tuple | list) and len(coordinates) == 2
    return np.broadcast_arrays(*coordinates) if is_pair else coordinates


class SplineCurve(Shape):
    """A smooth curve through points, or near measured ones.

    Minus is the inside of a closed curve, whichever way it runs, and the left side of an open one.

    Args:
        points: In order along the curve, shape (n, 2). Repeated points and a third column of zeros are ignored.
        closed: Whether the last point leads back to the first.
        smoothing: The size of the errors in the points, as a distance. If positive, the curve is the simplest spline
            whose root-mean-square distance from the points is no larger. If none is, it passes through them.
        corners: The indices of the points at which the curve has a corner. It passes through those in any case.
    """

    def __init__(self, points: ArrayLike, closed: bool = True, smoothing: float = 0.0, corners: ArrayLike = ()) -> None:
        if checked_numbers("smoothing", smoothing, ()) < 0:
            raise ValueError(f"smoothing is a distance and must not be negative, but is {smoothing}.")
        path, position = _distinct_points(points, closed, fitting.MAX_POINTS)
        is_corner, self._is_closed = np.zeros(path.shape[1], dtype=bool), bool(closed)
        is_corner[position[_indices(corners, len(position))]] = True
        if closed:
            # One direction and one start, so that the same points always give the same curve.
            order = np.arange(len(is_corner))[:: -1 if _is_clockwise(path) else 1]
            order = np.roll(order, -np.lexsort([*path[:, order], ~is_corner[order]])[0])
            path, is_corner = path[:, order], is_corner[order]
        if not smoothing:
            _warn_of_corners(path, closed, is_corner)
        if not is_corner.any():
            self._parts = [_spline(path, closed, smoothing)]
            return
        path = np.hstack([path, path[:, :1]]) if closed else path
        ends = np.unique([0, *np.flatnonzero(is_corner), path.shape[1] - 1])
        self._parts = [
            fitting.pinned(_spline(path[:, a : b + 1], False, smoothing), path[:, [a, b]]) for a, b in pairwise(ends)
        ]


def _spline(path: FloatArray, closed: bool, smoothing: float) -> Curve:
    # With more control points than half the points, a fit follows their noise just as the interpolant does.
    most = max(3 if closed else 2, path.shape[1] // 2)
    smoothed = fitting.smooth(path, closed, smoothing, most) if smoothing > 0 else None
    return smoothed or fitting.interpolate(path, closed)


def _warn_of_corners(path: FloatArray, closed: bool, is_corner: FloatArray) -> None:
    angles = np.abs(kinks.turns(path, closed))
    beside = np.maximum(np.roll(angles, 1), np.roll(angles, -1))
    is_sharp = ~is_corner & ((angles > 1.5) | ((angles > 0.3) & (angles > 10 * beside) & (len(angles) > 4)))
    if is_sharp.any():
        worst = (angles * is_sharp).argmax()
        warn(
            f"The points of this SplineCurve turn by {np.degrees(angles[worst]):.0f}° at {place(path[:, worst])}, and "
            "a smooth curve swings wide of such a corner. Use Polygon for straight sides, or name the corners in "
            "corners=. For noisy points, give smoothing."
        )


def _indices(given: ArrayLike, count: int) -> IntArray:
    indices = np.ravel(given)
    if indices.size and (indices.dtype.kind not in "iu" or indices.min() < -count or indices.max() >= count):
        raise ValueError(f"corners must be indices of points, from 0 to {count - 1}, not {given!r:.60}.")
    return indices.astype(int)


def _distinct_points(points: ArrayLike, closed: bool, most: int) -> tuple[FloatArray, IntArray]:
    """The user's points without repeats, shape (2, n); and the position among those of each that was given."""
    try:
        array = np.array(points, dtype=float)
    except (TypeError, ValueError):
        raise TypeError("points must be numbers of shape (n, 2), such as a list of (x, y) pairs.") from None
    if array.ndim != 2 or array.shape[1] < 2 or array.shape[1] > 3 or array[:, 2:].any() or not len(array):
        raise ValueError(f"points must have shape (n, 2), or a third column of zeros, but have shape {array.shape}.")
    if not np.isfinite(array).all():
        raise GeometryError(f"Point {np.flatnonzero(~np.isfinite(array).all(axis=1))[0]} is not finite. Remove it.")
    if len(array) > most:
        raise GeometryError(f"A curve takes at most {most} points, not {len(array)}. Thin them out.")
    path = array[:, :2].T
    steps = length(path - np.roll(path, 1, axis=1))
    distinct = steps > 1e-10 * steps.sum()
    distinct[0] |= not closed
    if distinct.sum() < (fewest := 3 if closed else 2):
        raise ValueError(f"This curve needs at least {fewest} distinct points, but has {distinct.sum()}.")
    return path[:, distinct], np.cumsum(distinct) - 1
