"""Finding the cells of a user's points."""

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import BoolArray, FloatArray, IntArray, dot, place
from ..parallel import collectively
from ..tagging.layout import Layout

_ASLANT = np.array([np.cos(1), np.sin(1)])


def locate(
    layout: Layout, points: ArrayLike, wanted: BoolArray | None = None, side: int = 0
) -> tuple[FloatArray, IntArray, IntArray]:
    """The points, shape (2, n), and the (cell, point) that this rank answers for. Collective.

    Of the cells at a point, one with a wanted material is preferred; then that on side -1 or 1 of the nearest curve.
    """
    with collectively(layout.comm):
        x = _checked_points(points)
    first = layout.comm.bcast(x)
    with collectively(layout.comm):
        if not np.array_equal(first, x):
            raise ValueError("Points are collective: pass the same points on every rank.")
    return x, *_owners(layout, x, wanted, side)


def _checked_points(points: ArrayLike) -> FloatArray:
    array = np.atleast_2d(np.asarray(points, dtype=float))
    if array.size == 0:
        return np.empty((2, 0))
    if array.ndim != 2 or array.shape[1] not in (2, 3) or array[:, 2:].any() or not np.isfinite(array).all():
        raise ValueError(f"points must be finite and have shape (n, 2), but have shape {array.shape}.")
    return array[:, :2].T


def _owners(layout: Layout, x: FloatArray, wanted: BoolArray | None, side: int) -> tuple[IntArray, IntArray]:
    """On an edge the choice does not depend on the partition."""
    cells, found = layout.cells.cells_holding(x, tolerance=layout.cut.clearance)
    cells, found = (rows[cells < layout.cells.num_owned] for rows in (cells, found))
    # No two cells at a point lie equally far along this direction.
    away = _ASLANT if not side else 0.01 * _ASLANT[:, None] - side * layout.arrangement.nearest(x[:, found])[2]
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
