"""From the signs of a level set on small grids to ordered points, and from those to curves."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..arrays import BoolArray, FloatArray, IntArray, dot, length, place, run_starts
from . import fitting
from .curves import MAX_CURVES, Curve, GeometryError

GRID = 8
"""Squares per direction of the grid that samples a cell near the interface."""


class Links(NamedTuple):
    """Steps of the zero contour across grid squares, with the negative side on their left.

    Attributes:
        x: The zeros at which a step begins and ends, shape (2, 2, links): coordinate, end, link.
        gates: Middles of the grid edges that hold those zeros. Unlike the zeros they are never close together.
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


def crossed_edges(negative: BoolArray) -> tuple[IntArray, FloatArray, FloatArray]:
    """Marching squares on grids of signs, shape (cells, GRID + 1, GRID + 1).

    Returns:
        The cell of each link, and reference coordinates of the negative and of the positive end of the grid edges
        where it begins and ends, each of shape (2, 2, links). A saddle gives two links.
    """
    ring = np.array([[0, 1, 1, 0], [0, 0, 1, 1]])
    signs = np.stack([negative[:, i : GRID + i, j : GRID + j] for i, j in ring.T], axis=-1)
    following = np.roll(signs, -1, axis=-1)
    cell, *square, leaves = np.nonzero(signs & ~following)
    enters = np.nonzero(~signs & following)[-1]
    origin = np.array(square)[:, None]
    inner = origin + ring[:, np.array([leaves, (enters + 1) % 4])]
    outer = origin + ring[:, np.array([(leaves + 1) % 4, enters])]
    return cell, inner / GRID, outer / GRID


def chain(links: Links) -> list[Contour]:
    """Join links end to end. The result does not depend on their order."""
    order = np.lexsort(links.gates[:, 0])
    x, gates, size = (a[..., order] for a in links)
    count = len(size)
    if not count:
        return []
    index = np.arange(count)
    distance, successor = KDTree(gates[:, 0].T).query(gates[:, 1].T)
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
    return _bridged(contours)


def _bridged(contours: list[Contour]) -> list[Contour]:
    """Rejoin contours that leave the mesh and come straight back, as at a grazed boundary or the corner of a hole.

    As curves of their own, their continuations would meet in one cell.
    """
    result, pieces = [c for c in contours if c.closed], [c for c in contours if not c.closed]
    if not pieces:
        return result
    first, second, before_last, last = np.array([c.points[:, [0, 1, -2, -1]] for c in pieces]).T
    distance, nearest = KDTree(first.T).query(last.T)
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


def fit_samples(contour: Contour) -> Curve:
    """A smooth curve as close to the points as their own accuracy warrants.

    A discrete level set has errors on the scale of a cell, which a spline with a control point per cell cannot
    follow: its distance from the points measures them.
    """
    points, closed, size = contour
    count = points.shape[1]
    most = min(max(count // GRID, 12), max(count // 2, 3 if closed else 2))
    finest, distances = fitting.least_squares(points, closed, most)
    if (distances > 0.1 * size).any():
        raise GeometryError(
            f"The level set has a corner or a feature smaller than a cell near "
            f"{place(points[:, (distances / size).argmax()])}. Round corners off, or refine to cells of at most "
            f"{size.min() / 4:.2g}."
        )
    return fitting.smooth(points, closed, 1.25 * float(np.sqrt(np.mean(distances**2))), most) or finest


def fit_exact(contour: Contour, psi: Callable[[FloatArray], FloatArray]) -> Curve:
    """The zero level of a function of position, to round-off if it is smooth."""
    points, closed, size = contour
    distance = fitting.chord_parameters(points, closed)
    probes, path = distance / distance[-1], np.hstack([points, points[:, :1]]) if closed else points
    step = 1e-6 * size.min()

    def locate(u: FloatArray) -> FloatArray:
        x = np.array([np.interp(u, probes, coordinate) for coordinate in path])
        for _ in range(8):
            value = psi(x)
            slope = np.array([psi(x + step * direction[:, None]) - value for direction in np.eye(2)]) / step
            with np.errstate(all="ignore"):
                move = np.nan_to_num(value / dot(slope, slope)) * slope
            if not (length(move) < size.max()).all():
                raise GeometryError("Newton's method left the zero level.")
            x = x - move
            if length(move).max() < 1e-4 * step:
                break
        return x

    try:
        return fitting.follow(locate, probes, closed)
    except ValueError:
        # Tabulated or single-precision data, or none outside the mesh: the points are all that is known.
        return fit_samples(contour)
