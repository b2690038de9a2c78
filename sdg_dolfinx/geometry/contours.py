"""From the steps of a zero level across small squares to ordered points, and from those to curves."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import EPS, FloatArray, IntArray, dot, length, mix, run_starts, tree_of, turn_right
from . import fitting, kinks
from .curves import MAX_CURVES, SPLINE_DEGREE, Curve, GeometryError

FIT_BOUND = 0.1
"""In cell diameters: how far a smooth fit may be from the zeros of a level set."""

GRID = 8
"""Squares per direction of the grid that samples a cell near the interface, at first."""


class Links(NamedTuple):
    """Steps of the zero contour across grid squares, with the negative side on their left.

    Attributes:
        x: The zeros at which a step begins and ends, shape (2, 2, links): coordinate, end, link.
        gates: Points of the grid edges that stand for those zeros, and are never close together.
        size: Of the cell, shape (links,).
    """

    x: FloatArray
    gates: FloatArray
    size: FloatArray


class Contour(NamedTuple):
    """Ordered points on one component, shape (2, points), and the size of the cell at each."""

    points: FloatArray
    closed: bool
    size: FloatArray


def chain(links: Links) -> list[Contour]:
    """Join links end to end. The result does not depend on their order."""
    order = np.lexsort(links.gates[:, 0])
    x, gates, size = (a[..., order] for a in links)
    count = len(size)
    if not count:
        return []
    index = np.arange(count)
    distance, successor = tree_of(gates[:, 0]).query(gates[:, 1].T)
    successor = np.where(distance <= 1e-6 * size / GRID, successor, index)
    _, component = connected_components(sparse.coo_array((np.ones(count), (index, successor)), shape=(count, count)))
    closed = np.bincount(component, successor == index) == 0
    if len(closed) > MAX_CURVES:
        raise GeometryError(f"The level set has {len(closed)} components, and the limit is {MAX_CURVES}. Smooth it.")
    lowest = np.unique(component, return_index=True)[1]
    successor = np.where(closed[component] & (successor == lowest[component]), index, successor)

    # Pointer jumping: the number of steps to the end of each chain.
    remaining = (successor != index).astype(int)
    for _ in range(count.bit_length()):
        remaining, successor = remaining + remaining[successor], successor[successor]
    order = np.lexsort((-remaining, component))
    contours = []
    for rows, is_closed in zip(np.split(order, run_starts(component[order])[1:]), closed):
        points = np.hstack([x[:, 0, rows], x[:, 1, rows[-1:]]])
        sizes = np.append(size[rows], size[rows[-1]])
        keep = np.append(True, length(np.diff(points, axis=1)) > 1e-5 * sizes[1:])
        if is_closed:
            keep &= np.append(True, length(points[:, 1:] - points[:, :1]) > 1e-5 * sizes[1:])
        # Anything shorter is the zero level grazing the boundary or a grid point.
        if keep.sum() > 1 + is_closed:
            contours.append(Contour(points[:, keep], bool(is_closed), sizes[keep]))
    return contours


def bridged(contours: list[Contour]) -> list[Contour]:
    """Rejoin contours that leave the mesh and come straight back, as at a grazed boundary or the corner of a hole.

    As curves of their own, their continuations would meet in one cell.
    """
    result, pieces = [c for c in contours if c.closed], [c for c in contours if not c.closed]
    if not pieces:
        return result
    first, second, before_last, last = np.array([c.points[:, [0, 1, -2, -1]] for c in pieces]).T
    distance, nearest = tree_of(first).query(last.T)
    gap = first[:, nearest] - last
    joins = distance < 2 * np.array([c.size[-1] for c in pieces])
    for heading in (last - before_last, (second - first)[:, nearest]):
        joins &= dot(gap, heading) > 0.7 * distance * length(heading)
    joins &= np.bincount(nearest[joins], minlength=len(pieces))[nearest] == 1
    following = dict(zip(np.flatnonzero(joins), nearest[joins]))

    unused = set(range(len(pieces)))
    # Open runs first, from their starts. What is left are loops.
    for start in [*sorted(unused - set(following.values())), *following]:
        run, piece = [], start
        while piece in unused:
            unused.remove(piece)
            run.append(pieces[piece])
            piece = following.get(piece, -1)
        if run:
            points, size = np.hstack([c.points for c in run]), np.concatenate([c.size for c in run])
            result.append(Contour(points, bool(piece == start), size))
    return result


def fit_samples(contour: Contour) -> Curve | None:
    """A smooth curve as close to the points as their own accuracy warrants, unless it misses features of theirs.

    A discrete level set has errors on the scale of a cell, which a spline with a control point per cell cannot
    follow: its distance from the points measures them.
    """
    points, closed, size = contour
    count = points.shape[1]
    most = min(max(count // GRID, 12), max(count // 2, 3 if closed else 2))
    found = None
    # A high degree can swing at the ends, and its continuation would then curl back into the mesh.
    for degree in (SPLINE_DEGREE, 5, 3):
        try:
            finest, distances = fitting.least_squares(points, closed, most, degree)
        except GeometryError:
            break
        if (distances > FIT_BOUND * size).any():
            break
        found = fitting.smooth(points, closed, 1.25 * float(np.sqrt(np.mean(distances**2))), most, degree) or finest
        if fitting.has_calm_ends(found, size[[0, -1]].max()):
            break
    return found


def as_path(contour: Contour) -> FloatArray:
    """The polygon through the points."""
    points, closed, _ = contour
    is_corner = np.abs(kinks.turns(points, closed)) > 1e-9
    is_corner[[0, -1]] = True
    return np.hstack([points[:, is_corner], points[:, : int(closed)]])


def without_steps(paths: list[FloatArray], spacing: float, size: float) -> list[FloatArray]:
    """The outlines of a mask, with their corners cut off if they are a staircase, which no polynomial could follow.

    Args:
        paths: Through samples of the mask.
        spacing: Of those. Each corner shows as a side of at most this length.
        size: Of a cell. Larger steps are the shape's own.
    """
    lengths = [length(np.diff(path)) for path in paths]
    sides = np.concatenate([np.empty(0), *lengths])
    runs = sides[sides > spacing]
    if len(runs) < max(len(sides) / 4, 100) or (pixel := np.quantile(runs, 0.1)) > size:
        return paths

    def cut(path: FloatArray, sizes: FloatArray) -> FloatArray:
        side = np.flatnonzero(sizes > spacing)
        if len(side) < 4:
            return path
        margin = np.where(sizes[side] < 3 * pixel, 0.5, pixel / sizes[side])
        x = mix(path[:, side, None], path[:, side + 1, None], np.stack([margin, 1 - margin], axis=1))
        x = x[:, np.stack([margin > 0, margin < 0.5], axis=1)]
        return np.hstack([x, x[:, :1]] if (path[:, 0] == path[:, -1]).all() else [path[:, :1], x, path[:, -1:]])

    return list(map(cut, paths, lengths))


class Formula:
    """A level set that can be asked anywhere, so that its zero level can be followed to round-off."""

    def __init__(self, psi: Callable[[FloatArray], FloatArray]) -> None:
        self._psi = psi

    def project(self, x: FloatArray, room: FloatArray | float) -> FloatArray:
        """By Newton's method, onto the zero level. Where that is not within `room` of a point, the result is NaN."""
        return self._newton(x, room)[0]

    def _newton(self, x: FloatArray, room: FloatArray | float) -> tuple[FloatArray, FloatArray]:
        """The points of `project`, and the gradients there."""
        start, step = x, np.maximum(1e-6 * room, np.sqrt(EPS * np.abs(x).max(initial=0) * room))
        is_lost, last = np.zeros(x.shape[1], dtype=bool), np.zeros(x.shape[1])
        for count in range(40):
            value = self._psi(x)
            slope = np.array([self._psi(x + step * direction[:, None]) - value for direction in np.eye(2)]) / step
            with np.errstate(all="ignore"):
                move = np.where(value == 0, 0, value / dot(slope, slope) * slope)
            is_lost |= ~(length(x - move - start) < room)
            x = np.where(is_lost, start, x - move)
            # From afar a thin layer is a double zero, at which the moves only halve. In noise they stop shrinking.
            if (is_lost | (length(move) < 1e-4 * step) | ((count >= 7) & (length(move) > 0.8 * last))).all():
                break
            last = length(move)
        return np.where(is_lost, np.nan, x), slope

    def _onto_face(self, x: FloatArray, uphill: FloatArray, room: float) -> FloatArray:
        """As `project`, but of a thin layer's two faces onto the one whose gradient is about along a unit vector."""
        x, slope = self._newton(x, room)
        if len(rows := np.flatnonzero((dot(slope, uphill) < 0) & ~np.isnan(x[0]))):
            leaps = np.outer(room / 4.0 ** np.arange(12, 2, -1), [1, -1]).ravel()
            starts = x[:, rows, None] + uphill[:, rows, None] * leaps
            found, slope = (each.reshape(starts.shape) for each in self._newton(starts.reshape(2, -1), room))
            is_right = (dot(slope, uphill[:, rows, None]) > 0) & ~np.isnan(found[0])
            x[:, rows] = np.where(is_right.any(axis=1), found[:, np.arange(len(rows)), is_right.argmax(axis=1)], np.nan)
        return x

    def corners(self, contour: Contour) -> tuple[IntArray, FloatArray]:
        """The points that they replace, and where they are."""
        try:
            return kinks.corners_between(contour.points, contour.closed, self.project)
        except ValueError:
            return np.empty(0, dtype=int), np.empty((2, 0))

    def fit(self, contour: Contour, index: IntArray, corners: FloatArray) -> list[Curve | FloatArray] | None:
        """The parts between the corners; None for tabulated or single-precision data, or none outside the mesh."""
        points, closed, size = contour
        try:
            if not len(index):
                return [fitting.follow(*self._along(points, closed, size.max()), closed)]
            points = points.copy()
            points[:, index] = corners
            if closed:
                points, ends = np.hstack([points, points]), np.append(index, index[0] + points.shape[1])
            else:
                points[:, [0, -1]] = self.project(points[:, [0, -1]], size.max())
                ends = np.concatenate([[0], index, [points.shape[1] - 1]])
            return [self._part(points[:, a : b + 1], size.max()) for a, b in pairwise(ends)]
        except ValueError:
            return None

    def _part(self, points: FloatArray, size: float) -> Curve | FloatArray:
        try:
            return fitting.follow_part(*self._along(points, False, size, has_exact_ends=True))
        except GeometryError:
            # Where two shapes share a side, Newton's method finds no change of sign.
            if points.shape[1] > 3 and fitting.is_straight(points, 1e-10):
                return points[:, [0, -1]]
            raise

    def _along(
        self, points: FloatArray, closed: bool, size: float, has_exact_ends: bool = False
    ) -> tuple[Callable[[FloatArray], FloatArray], FloatArray]:
        """A map from [0, 1] onto the zero level near a polygon, and where on that interval its points are."""
        distance = fitting.chord_parameters(points, closed)
        probes, path = distance / distance[-1], np.hstack([points, points[:, : int(closed)]])
        uphill = turn_right(np.diff(path)) / np.maximum(length(np.diff(path)), 1e-300)

        def locate(u: FloatArray) -> FloatArray:
            x = np.array([np.interp(u, probes, coordinate) for coordinate in path])
            inner = ((u > 0) & (u < 1)) | (not has_exact_ends)
            side = np.searchsorted(probes[1:-1], u[inner])
            x[:, inner] = self._onto_face(x[:, inner], uphill[:, side], size)
            if np.isnan(x).any():
                raise GeometryError("Newton's method left the zero level.")
            return x

        return locate, probes

    def around(self, centre: FloatArray, reach: float, size: float) -> Contour | None:
        """The contour around a point, if rays of this length from it all leave its side."""
        angles = np.linspace(0, 2 * np.pi, 32, endpoint=False)
        rays, is_inside = reach * np.array([np.cos(angles), np.sin(angles)]), self._psi(centre[:, None])[0] < 0
        near, far = np.zeros(len(angles)), np.ones(len(angles))
        if ((self._psi(centre[:, None] + rays) < 0) == is_inside).any():
            return None
        for _ in range(50):
            middle = (near + far) / 2
            stays = (self._psi(centre[:, None] + rays * middle) < 0) == is_inside
            near, far = np.where(stays, middle, near), np.where(stays, far, middle)
        return Contour((centre[:, None] + rays * far)[:, :: 1 if is_inside else -1], True, np.full(len(angles), size))


def thinned(contour: Contour, squares: int) -> Contour:
    """Without the points that crowd around a vertex of the grid, whose turns say nothing."""
    points, closed, size = contour
    steps = length(points - np.roll(points, 1, axis=1))
    keep = steps > 0.05 * np.minimum(size / squares, np.median(steps) * 2)
    keep[[0, -1]] |= not closed
    return Contour(points[:, keep], closed, size[keep]) if keep.sum() > 2 else contour


def is_rough(contour: Contour) -> bool:
    """Whether the points zigzag, as those of a mask do."""
    count = len(contour.size)
    return bool((kinks.excess_turns(contour.points, contour.closed) > 0.05).sum() > max(16, count / 5))


def hairpins(contour: Contour) -> FloatArray:
    """Where it turns right round within one step, shape (2, hairpins)."""
    turns = kinks.turns(contour.points, contour.closed)
    is_sharp = np.abs(turns + np.roll(turns, 1)) > 2.8
    return contour.points[:, is_sharp & ~np.roll(is_sharp, 1)]
