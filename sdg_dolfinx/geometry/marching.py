"""Marching squares, which also follow a layer that is thinner than the squares.

Such a layer crosses an edge twice, so that its ends have one sign. A point of the other sign between them is a *dip*.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, mix

Sample = Callable[[IntArray, FloatArray], FloatArray]
"""From some grids' numbers, and points of the unit square with shape (2, grids, points), to the values there."""

_RING = np.array([[0, 1, 1, 0], [0, 0, 1, 1]])
_EDGE_AXIS, _EDGE_START = np.array([0, 1, 0, 1]), np.array([[0, 1, 0, 0], [0, 0, 1, 0]])

_ZOOMS = 50
"""Each halves an interval, so these reach round-off."""


class Dips(NamedTuple):
    """On the edges of some grids.

    Attributes:
        is_on: Shape (grids, axes, points, points), by the first point of each edge.
        fraction: How far along each of those edges its dip lies.
    """

    is_on: BoolArray
    fraction: FloatArray

    @classmethod
    def none(cls, values: FloatArray) -> "Dips":
        return cls(np.zeros((len(values), 2, *values.shape[1:]), dtype=bool), np.empty(0))

    @classmethod
    def of(cls, values: FloatArray, sample: Sample) -> "Dips":
        """For values of shape (grids, points, points). Two grids agree on those of a common side."""
        is_on, squares = cls.none(values).is_on, values.shape[1] - 1
        for own, along in ((values, is_on[:, 0]), (values.swapaxes(1, 2), is_on[:, 1].swapaxes(1, 2))):
            # From one side at least, the values on an edge's line must fall about steeply enough to reach zero in it.
            inner, signs = own[:, 1:-1], np.where(own[:, 1:-1] < 0, -1, 1)
            along[:, 1:-1] = signs * (0.6 * own[:, :-2] - inner) > 0
            along[:, :-2] |= signs * (0.6 * own[:, 2:] - inner) > 0
            along[:, :-1] &= (own[:, :-1] < 0) == (own[:, 1:] < 0)
        grid, axis, *start = np.nonzero(is_on)
        end = start + np.eye(2, dtype=int)[:, axis]
        ends = np.stack([values[grid, i, j] for i, j in (start, end)], axis=1)
        fraction = _dips_between(sample, grid, np.array(start) / squares, end / squares, ends)
        is_on[is_on] = ~np.isnan(fraction)
        return cls(is_on, fraction[~np.isnan(fraction)])


def _dips_between(sample: Sample, grid: IntArray, start: FloatArray, end: FloatArray, ends: FloatArray) -> FloatArray:
    """The fraction of each way at which the sign is not that of its ends, or NaN. It zooms in on the least size."""
    found, rows = np.full(len(grid), np.nan), np.arange(len(grid))
    is_negative, low, width = ends[:, :1] < 0, np.zeros((len(grid), 1)), 1.0
    for _ in range(_ZOOMS):
        if not len(rows):
            break
        at = low + width * np.array([0.25, 0.5, 0.75])
        inner = sample(grid[rows], mix(start[:, rows, None], end[:, rows, None], at))
        flips = (inner < 0) != is_negative[rows]
        found[rows] = np.where(flips.any(axis=1), at[np.arange(len(rows)), flips.argmax(axis=1)], np.nan)
        sizes = np.abs(np.hstack([ends[:, :1], inner, ends[:, 1:]]))
        going = ~flips.any(axis=1) & (sizes.min(axis=1) < 1.5 * np.abs(np.diff(sizes)).max(axis=1))
        first = np.clip(sizes[going].argmin(axis=1) - 1, 0, 2)[:, None]
        rows, ends = rows[going], np.take_along_axis(sizes[going], first + np.array([0, 2]), axis=1)
        low, width = low[going] + first * width / 4, width / 2
    return found


class Steps(NamedTuple):
    """Of the zero level across squares, with the negative side on their left. Points have shape (2, 2 ends, steps).

    Attributes:
        inner, outer: A negative and a positive point, on either side of each end.
        gates: Points of the edges that stand for the ends. Unlike the zeros they are never close together.
    """

    grid: IntArray
    inner: FloatArray
    outer: FloatArray
    gates: FloatArray


def march(values: FloatArray, dips: Dips, sample: Sample | None) -> Steps:
    """Without `sample`, a square with several steps joins the parts that have the sign of its first corner."""
    negative, squares = values < 0, values.shape[1] - 1
    corners = np.stack([negative[:, i : squares + i, j : squares + j] for i, j in _RING.T], axis=-1)
    edges = zip(_EDGE_AXIS, *_EDGE_START)
    dipped = np.stack([dips.is_on[:, k, i : squares + i, j : squares + j] for k, i, j in edges], axis=-1)
    grid, *square = met = np.nonzero(((corners != corners[..., :1]) | dipped).any(axis=-1))
    corners, dipped, origin = corners[met], dipped[met], np.array(square)[..., None]

    # Round each square: every corner, and then the dip of its edge or else that corner again.
    row, edge = np.nonzero(dipped)
    start = origin[:, row, 0] + _EDGE_START[:, edge]
    number = np.ravel_multi_index((grid[row], _EDGE_AXIS[edge], *start), dips.is_on.shape)
    fraction = dips.fraction[np.searchsorted(np.flatnonzero(dips.is_on), number)]
    x = (origin + _RING[:, None]).repeat(2, axis=2).astype(float)
    x[:, row, 2 * edge + 1] = start + np.eye(2)[:, _EDGE_AXIS[edge]] * fraction
    x /= squares
    signs = np.stack([corners, corners ^ dipped], axis=2).reshape(-1, 8)
    following = np.roll(signs, -1, axis=1)
    (row, leaves), enters = np.nonzero(signs & ~following), np.nonzero(~signs & following)[1]

    count = np.bincount(row, minlength=len(grid))
    first, joins_negative = np.cumsum(count) - count, signs[:, 0].copy()
    if sample is not None and len(several := np.flatnonzero(count > 1)):
        two = first[several] + np.arange(2)[:, None]
        parts = np.stack([x[:, several, leaves[two]], x[:, several, enters[two]]], axis=2)
        joins_negative[several] = _joins_negative(sample, grid[several], parts)
    # The lists begin at the first corner, so there the k-th step that leaves comes before the k-th that enters.
    shift = (joins_negative.astype(int) - signs[:, 0])[row]
    at = np.array([leaves, enters[first[row] + (np.arange(len(row)) - first[row] + shift) % count[row]]])
    before, after = x[:, row, at], x[:, row, (at + 1) % 8]
    along = np.where(dipped[row, at // 2], 0.25 + 0.5 * (at % 2), 0.5)
    gates = mix(x[:, row, at // 2 * 2], x[:, row, (at // 2 * 2 + 2) % 8], along)
    is_first = np.array([True, False])[:, None]
    return Steps(grid[row], np.where(is_first, before, after), np.where(is_first, after, before), gates)


def _joins_negative(sample: Sample, grid: IntArray, x: FloatArray) -> BoolArray:
    """Given points in two negative and in two positive parts of some squares, shape (2, parts, signs, squares).

    A straight way may join them. If neither does, a layer bends between them, and that has the smaller values.
    """
    grids, (start, end) = np.tile(grid, 2), x.reshape(2, 2, -1).swapaxes(0, 1)
    ends = sample(grids, np.stack([start, end], axis=2))
    is_clear = np.isnan(_dips_between(sample, grids, start, end, ends)).reshape(2, -1)
    sizes = np.abs(ends).max(axis=1).reshape(2, -1)
    return np.where(is_clear[0] != is_clear[1], is_clear[0], sizes[0] < sizes[1])
