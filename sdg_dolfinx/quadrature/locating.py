"""Finding the cells of a user's points."""

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import BoolArray, FloatArray, IntArray, dot, place
from ..parallel import collectively
from ..tagging.layout import Layout

_ASLANT = np.array([np.cos(1), np.sin(1)])


def checked_points(layout: Layout, points: ArrayLike) -> FloatArray:
    """With shape (2, n). Collective."""
    with collectively(layout.comm):
        x = _as_columns(points)
    first = layout.comm.bcast(x)
    with collectively(layout.comm):
        if not np.array_equal(first, x):
            raise ValueError("Points are collective: pass the same points on every rank.")
    return x


def _as_columns(points: ArrayLike) -> FloatArray:
    array = np.atleast_2d(np.asarray(points, dtype=float))
    if array.size == 0:
        return np.empty((2, 0))
    if array.ndim != 2 or array.shape[1] not in (2, 3) or array[:, 2:].any():
        raise ValueError(f"points must have shape (n, 2), or a third column of zeros, but have shape {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"points must be finite, but point {np.isfinite(array).all(axis=1).argmin()} is not.")
    return array[:, :2].T


def locate(
    layout: Layout, x: FloatArray, wanted: BoolArray | None = None, toward: FloatArray | None = None
) -> tuple[IntArray, IntArray]:
    """The (cell, point) that this rank answers for, whatever the partition. Collective.

    Of the cells at a point, one with a wanted material is preferred; then the one in the point's direction `toward`.
    """
    cells, found = layout.cells.cells_holding(x, tolerance=layout.cut.clearance)
    cells, found = (rows[cells < layout.cells.num_owned] for rows in (cells, found))
    # No two cells at a point lie equally far along this direction.
    away = _ASLANT if toward is None else 0.01 * _ASLANT[:, None] - toward[:, found]
    order = dot(away, layout.cells.centres[:, cells] - x[:, found]) / layout.cells.diameters[cells]
    if wanted is not None:
        order += 4 * (2 - layout.cells_with(wanted)[cells] - layout.cells_with(wanted, specks=False)[cells])
    winner = np.full(x.shape[1], np.inf)
    np.minimum.at(winner, found, order)
    layout.comm.Allreduce(MPI.IN_PLACE, winner, op=MPI.MIN)
    if np.isinf(winner).any():
        raise ValueError(f"The point {place(x[:, winner.argmax()])} lies outside the mesh. Pass points in the domain.")
    wins = order == winner[found]
    return cells[wins], found[wins]
