"""Splines through or near ordered points, parametrised by arc length.

Arc length makes the elements independent of how the user happened to parametrise or sample the curve.
"""

from collections.abc import Callable
from contextlib import suppress
from math import factorial

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu

from ..arrays import EPS, FloatArray, between, cross, dot, gauss, length, place
from .curves import SPLINE_DEGREE, Curve, GeometryError
from .precision import round_offs

MAX_POINTS = 20_000
"""Per curve: of the points that a user gives, and of those that it takes to follow a callable."""


def chord_parameters(points: FloatArray, closed: bool) -> FloatArray:
    """Distance along the polygon to each point, and for a closed one back to the first."""
    path = np.hstack([points, points[:, :1]]) if closed else points
    return np.concatenate([[0.0], np.cumsum(length(np.diff(path, axis=1)))])


def arc_lengths(curve: Curve, t: FloatArray) -> FloatArray:
    """Distance along the curve from t[0] to each t, for parameters at most about a panel apart."""
    nodes, weights = gauss(6)
    speed = length(curve.derivatives(between(t[:-1], t[1:], nodes), 1)[1])
    return np.concatenate([[0.0], np.cumsum(speed @ weights * np.diff(t))])


def total_turning(points: FloatArray) -> float:
    """The sum of a polygon's absolute turning angles."""
    chords = np.diff(points, axis=1)
    return float(np.abs(np.arctan2(cross(chords[:, :-1], chords[:, 1:]), dot(chords[:, :-1], chords[:, 1:]))).sum())


def _spline(points: FloatArray, t: FloatArray, breaks: FloatArray, closed: bool, degree: int) -> Curve:
    """The spline on these breaks that is closest to the points at parameters t. Raises if they do not fix one."""
    if not (np.isfinite(t).all() and (np.diff(breaks) > 0).all()):
        raise _no_spline(points, t)
    panels = len(breaks) - 1
    if closed:
        laps, index = np.divmod(np.arange(-degree, panels + degree + 1), panels)
        knots = breaks[index] + laps * (breaks[-1] - breaks[0])
        t = breaks[0] + (t - breaks[0]) % (breaks[-1] - breaks[0])
    else:
        knots = np.pad(breaks, degree, mode="edge")
    unknowns = panels if closed else panels + degree
    design = BSpline.design_matrix(t, knots, degree, extrapolate=True).tocoo()
    matrix = sparse.csc_array((design.data, (design.row, design.col % unknowns)), shape=(len(t), unknowns))
    centre = points.mean(axis=1)
    targets = points.T - centre
    try:
        solver = splu(matrix if len(t) == unknowns else (matrix.T @ matrix).tocsc())
    except RuntimeError:
        raise _no_spline(points, t) from None
    if len(t) == unknowns:
        control = solver.solve(targets)
    else:
        control = solver.solve(matrix.T @ targets)
        # One correction wins back the digits that the normal equations lose.
        control += solver.solve(matrix.T @ (targets - matrix @ control))

    spline = BSpline(knots, control[np.arange(panels + degree) % unknowns], degree)
    coefficients = np.zeros((SPLINE_DEGREE + 1, 2, panels))
    for power in range(degree + 1):
        coefficients[power] = spline(breaks[:-1], power).T / factorial(power)
    coefficients[0] += centre[:, None]
    return Curve(breaks, coefficients, closed)


def _no_spline(points: FloatArray, t: FloatArray) -> GeometryError:
    """Parameters bunch up, or run backwards, where the points do not follow a smooth curve."""
    return GeometryError(
        f"The curve is not smooth near {place(points[:, np.argmin(np.diff(t))])}: it has a corner, a gap or noise "
        "there. Name its corners, or give it as a Polygon."
    )


def _interpolant(points: FloatArray, t: FloatArray, closed: bool, degree: int) -> Curve:
    count = points.shape[1]
    if closed:
        return _spline(points, t[:count], t, closed, degree)
    degree = min(degree, count - 1)
    skip = (degree + 1) // 2  # not-a-knot ends
    inner = t[skip : count - skip] if count > degree + 1 else t[:0]
    return _spline(points, t, np.concatenate([t[:1], inner, t[-1:]]), closed, degree)


def _bending(curve: Curve, t: FloatArray) -> float:
    acceleration = curve.derivatives(between(t[:-1], t[1:], gauss(4)[0]), 2)[2]
    return float(dot(acceleration, acceleration) @ gauss(4)[1] @ np.diff(t))


def _by_arc_length(points: FloatArray, t: FloatArray, closed: bool, degree: int) -> tuple[Curve, FloatArray]:
    """The interpolant whose parameters at the points are its own arc lengths, and those parameters."""
    curve, last_change = _interpolant(points, t, closed, degree), 0.25
    for _ in range(8):
        lengths = arc_lengths(curve, t)
        change = np.abs(np.diff(lengths) / np.diff(t) - 1).max()
        # At a corner, or between sparse points, the iteration stops contracting.
        if not 1e-13 < change < last_change:
            break
        t, last_change = lengths, change
        curve = _interpolant(points, t, closed, degree)
    return curve, t


def interpolate(points: FloatArray, closed: bool) -> Curve:
    """The spline through the points, of the highest degree that does not swing between them."""
    t = chord_parameters(points, closed)
    calm = 1.5 * _bending(_interpolant(points, t, closed, 3), t) + 1e-12 / t[-1]
    degree = next((k for k in (SPLINE_DEGREE, 7, 5) if _bending(_interpolant(points, t, closed, k), t) <= calm), 3)
    return _by_arc_length(points, t, closed, degree)[0]


def least_squares(
    points: FloatArray, closed: bool, unknowns: int, degree: int = SPLINE_DEGREE
) -> tuple[Curve, FloatArray]:
    """A spline with this many control points near the points, and its distance from each of them."""
    count = points.shape[1]
    degree = degree if closed else min(degree, unknowns - 1)
    panels = unknowns if closed else unknowns - degree
    t = chord_parameters(points, closed)
    fits: list[tuple[Curve, FloatArray]] = []
    for _ in range(5):
        # Equally many points to a panel: the fit is finer where the points are denser.
        breaks = np.interp(np.linspace(0, len(t) - 1, panels + 1), np.arange(len(t)), np.sort(t))
        try:
            curve = _spline(points, t[:count], breaks, closed, degree)
        except GeometryError:
            # On a thin outline, the feet of neighbouring points can pass each other.
            if fits:
                break
            raise
        with np.errstate(all="ignore"):
            feet = curve.project(points, t[:count], t[-1] / panels / 2)
            t = arc_lengths(curve, np.append(feet, feet[0] + breaks[-1] - breaks[0]) if closed else feet)
            fits.append((curve, np.nan_to_num(length(curve.derivatives(feet, 0)[0] - points), nan=np.inf)))
    errors = [_root_mean_square(distances) for _, distances in fits]
    return fits[-1 if errors[-1] <= 2 * min(errors) else int(np.argmin(errors))]


def _root_mean_square(distances: FloatArray) -> float:
    return float(np.sqrt(np.mean(np.minimum(distances, 1e100) ** 2)))


def smooth(points: FloatArray, closed: bool, noise: float, most: int, degree: int = SPLINE_DEGREE) -> Curve | None:
    """The simplest spline, of at most `most` control points, whose RMS distance from the points is within noise."""
    unknowns, longest = 4 if closed else 2, 1.5 * chord_parameters(points, closed)[-1]
    while True:
        with suppress(GeometryError):
            curve, distances = least_squares(points, closed, min(unknowns, most), degree)
            # A spline can meet uneven points and yet swing far out between them.
            if _root_mean_square(distances) <= noise and arc_lengths(curve, curve.breaks)[-1] <= longest:
                return curve
        if unknowns >= most:
            return None
        unknowns += max(1, unknowns // 3)


def has_calm_ends(curve: Curve, size: float) -> bool:
    """Whether the ends of a fit bend no more than its middle does, or else little within this length."""
    t = np.linspace(curve.breaks[0], curve.breaks[-1], 40)
    _, velocity, acceleration = curve.derivatives(t, 2)
    bend = size * np.abs(cross(velocity, acceleration)) / length(velocity) ** 3
    return curve.closed or bend[[0, -1]].max() <= max(0.5, 2 * bend[4:-4].max())


def follow(
    locate: Callable[[FloatArray], FloatArray], probes: FloatArray, closed: bool, is_given: bool = False
) -> Curve:
    """The spline that follows a smooth curve to round-off.

    Args:
        locate: Maps u in [0, 1] to points on the curve, in order. It need not be smooth in u.
        probes: Increasing u from 0 to 1, dense enough to see every feature.
        closed: Whether it is.
        is_given: Whether the user wrote it, so that a point of unbounded curvature is no mistake of tracing.

    Raises:
        GeometryError: At a corner, or where the points are noisy.
    """
    probe_points = locate(probes)
    distance = chord_parameters(probe_points, closed=False)
    size = distance[-1]
    if not size > 0:
        raise GeometryError("The curve has no length. Give it a parameter range over which it moves.")
    of_extent, of_offset = round_offs(np.array([probe_points.min(axis=1), probe_points.max(axis=1)]))
    tolerance = 50 * max(of_extent, EPS * size / 4) + 4 * of_offset
    count = int(np.clip(10 * total_turning(probe_points), 24, 512))
    u = np.interp(np.linspace(0, size, count + 1), distance, probes)
    points = locate(u[:-1] if closed else u)
    t, faint = chord_parameters(points, closed), 0
    while True:
        curve, t = _by_arc_length(points, t, closed, SPLINE_DEGREE)
        middles = (u[:-1] + u[1:]) / 2
        new_points = locate(middles)
        checks, targets = np.concatenate([middles, probes]), np.hstack([new_points, probe_points])
        interval = np.clip(np.searchsorted(u, checks) - 1, 0, len(middles) - 1)
        widths = np.diff(t)
        feet = curve.project(targets, np.interp(checks, u, t), widths[interval])
        errors = np.zeros(len(middles))
        np.maximum.at(errors, interval, length(curve.derivatives(feet, 0)[0] - targets))

        # Errors that splitting only multiplies are the round-off of `locate`.
        before, faint = faint, int(((errors > tolerance) & (errors < 1e3 * (of_extent + of_offset))).sum())
        tolerance *= 3 if faint > 1.5 * before > 0 else 1
        # Splitting the neighbours too keeps the spacing gentle, which a spline of high degree needs.
        rough = np.pad(errors > tolerance, 3, mode="wrap" if closed else "constant")
        split = np.flatnonzero((np.convolve(rough, np.ones(7), mode="valid") > 0) & (widths > 2e-5 * size))
        is_noise = len(u) > 2 * len(probes) + 100 and np.median(errors) > 1e-10 * size + tolerance
        if not len(split) or len(u) + len(split) > MAX_POINTS or is_noise:
            break
        u, points = np.insert(u, split + 1, middles[split]), np.insert(points, split + 1, new_points[:, split], axis=1)
        t = np.insert(t, split + 1, np.clip(feet, t[interval] + 0.05 * widths[interval], None)[split])
        if not (np.diff(t) > 0).all():
            t = chord_parameters(points, closed)

    # A jump in curvature leaves an error near 1e-11 at the finest spacing, a point where it has no bound up to 1e-7,
    # and a corner far more.
    is_off = ~(errors <= 1e-9 * size + tolerance)
    if widths[is_off].sum() > 3e-3 * size or not errors.max() <= (3e-7 if is_given else 1e-9) * size + tolerance:
        raise GeometryError(
            f"The curve is not smooth near {place(new_points[:, errors.argmax()])}: it has a gap or noise there. Pass "
            "its points to Polygon, or to SplineCurve with smoothing."
        )
    return curve


def follow_part(locate: Callable[..., FloatArray], probes: FloatArray, is_given: bool = False) -> Curve | FloatArray:
    """`follow` from one corner to the next. A straight part is given by its two ends."""
    points = locate(probes)
    return points[:, [0, -1]] if is_straight(points) else follow(locate, probes, False, is_given)


def is_straight(points: FloatArray, tolerance: float = 1e-12) -> bool:
    """Whether they lie on the line between the first and the last, up to this share of it."""
    chord = points[:, -1:] - points[:, :1]
    noise = tolerance * length(chord) + 200 * EPS * np.abs(points).max()
    is_near = np.abs(cross(chord, points - points[:, :1])) <= noise * length(chord)
    return bool(length(chord) > 100 * noise and is_near.all())


def _continuation(curve: Curve, end: float, direction: int, size: float) -> np.polynomial.Polynomial:
    """A complex polynomial in the distance past one end, in units of `size`, that continues the curve smoothly."""
    point, velocity, acceleration = curve.derivatives(np.array([end]), 2)[..., 0] @ np.array([1, 1j])
    step = direction * size / abs(velocity)
    taylor = np.polynomial.Polynomial([point, velocity * step, acceleration * step**2 / 2])
    s = -min(3.0, (curve.breaks[-1] - curve.breaks[0]) / abs(step)) * gauss(24)[0]
    rest = np.array([1, 1j]) @ curve.derivatives(end + step * s, 0)[0] - taylor(s)
    cubic = np.polynomial.Polynomial([0, 0, 0, 1])
    fits = [taylor] + [
        taylor + cubic * np.polynomial.Polynomial.fit(s, rest / s**3, k, w=np.abs(s) ** 3).convert()
        for k in range(SPLINE_DEGREE - 2)
    ]
    # As with an asymptotic series: stop where further terms change the least.
    changes = np.abs(np.diff([fit(1.0) for fit in fits]))
    best, tangent = fits[int(np.argmin(changes[:-1] + changes[1:]))], taylor.truncate(2)
    # Of a curve that is far shorter than a cell, little but the direction carries that far.
    return best if abs((best - tangent)(1.0)) <= 2 * size else tangent


def extend(curve: Curve, sizes: FloatArray, overshoots: FloatArray) -> Curve:
    """An open curve, continued by two cell sizes at each end; a size may be zero.

    A cell that holds an end has points whose foot lies beyond it. Only `overshoots` cell sizes of the
    continuation count as interface.
    """
    breaks, panels, margins = curve.breaks, curve.coefficients, [0.0, 0.0]
    for k in np.flatnonzero(sizes).tolist():
        end, direction, size = curve.breaks[-k], 2 * k - 1, sizes[k]
        step = size / length(curve.derivatives(np.array([end]), 1)[1, :, 0])
        # The distance past the end, in terms of the parameter past the new panel's first break.
        distance = np.polynomial.Polynomial([1 - direction, direction / step])
        powers = _continuation(curve, end, direction, size)(distance).coef
        powers = np.pad(powers, (0, SPLINE_DEGREE + 1 - len(powers)))
        breaks = np.insert(breaks, k * len(breaks), end + 2 * step * direction)
        panels = np.insert(panels, k * panels.shape[2], np.stack([powers.real, powers.imag], axis=1), axis=2)
        margins[k] = step * (2 - overshoots[k])
    return Curve(breaks, panels, closed=False, margins=(margins[0], margins[1]))


def pinned(curve: Curve, ends: FloatArray) -> Curve:
    """An open curve, sheared so that it runs between these points, shape (2, 2): coordinate, end."""
    first, last = (ends - curve.derivatives(curve.breaks[[0, -1]], 0)[0]).T[..., None]
    slope, coefficients = (last - first) / (curve.breaks[-1] - curve.breaks[0]), curve.coefficients.copy()
    coefficients[0] += first + slope * (curve.breaks[:-1] - curve.breaks[0])
    coefficients[1] += slope
    return Curve(curve.breaks, coefficients, closed=False)
