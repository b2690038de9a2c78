"""Finding the cells of a user's points."""

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import BoolArray, FloatArray, IntArray, dot, place, taken
from ..diagnostics import warn
from ..geometry import cell_maps
from ..geometry.proximity import nearby_pairs
from ..parallel import collectively, one_place
from ..tagging.layout import Layout

_ASLANT = np.array([np.cos(1), np.sin(1)])

_CLIPPED, _BESIDE = 0.4, 0.15
"""Of a cell: the size below which a part is a clipped corner, and how far outside a point may lie."""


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
    winner = _least(layout, x.shape[1], found, order)
    if np.isinf(winner).any():
        raise ValueError(f"The point {place(x[:, winner.argmax()])} lies outside the mesh. Pass points in the domain.")
    wins = order == winner[found]
    return cells[wins], found[wins]


def locate_firmly(layout: Layout, x: FloatArray, wanted: BoolArray | None) -> tuple[IntArray, IntArray]:
    """As `locate`, but a point in a clipped corner goes to the nearest cell that has more of its material.

    The edge terms hold a corner only in proportion to its size, so a point force would carry it off.
    """
    mesh, (cells, found) = layout.cells, locate(layout, x, wanted)
    material, is_clipped = _parts_at(layout, cells, x[:, found], wanted)
    if wanted is not None and (where := one_place(layout.comm, x[:, found[~wanted[material]]])):
        warn(f"The point {where} of dpoint lies in a void, so its term is left out. Pass points in the material.")
    loose = _least(layout, x.shape[1], found[is_clipped], material[is_clipped])
    rows = np.flatnonzero(np.isfinite(loose))
    other, row = nearby_pairs(
        mesh.centres[:, : mesh.num_owned], mesh.diameters[: mesh.num_owned], x[:, rows], 0 * loose[rows]
    )
    other, point = (each[~layout.is_split[other]] for each in (other, rows[row]))
    distance = -cell_maps.depths(mesh.corners(other), x[:, point]).min(axis=0) / mesh.diameters[other]
    other, point, distance = taken(distance < _BESIDE, other, point, distance)
    material, is_clipped = _parts_at(layout, other, x[:, point], wanted)
    other, point, distance = taken((material == loose[point]) & ~is_clipped, other, point, distance)
    order = distance + 1e-6 * dot(_ASLANT, mesh.centres[:, other] - x[:, point]) / mesh.diameters[other]
    winner = _least(layout, x.shape[1], point, order)
    stays, wins = np.isinf(winner[found]), order == winner[point]
    return np.append(cells[stays], other[wins]), np.append(found[stays], point[wins])


def _parts_at(layout: Layout, cells: IntArray, x: FloatArray, wanted: BoolArray | None) -> tuple[IntArray, BoolArray]:
    """The material at one point in each cell, and whether that part is small both ways."""
    material, is_clipped = np.empty(len(cells), dtype=int), np.zeros(len(cells), dtype=bool)
    widths = layout.cut.widths() / np.diff(layout.cut.interval, axis=0).T
    for rows, points in layout.points_at(cells, x[..., None], wanted):
        material[rows] = points.material
        if (frenet := points.frenet) is not None:
            is_clipped[rows] = np.maximum(widths, layout.shares[0])[frenet.cell, frenet.side] < _CLIPPED
        elif (piece := points.piece) is not None:
            extent = np.diff(layout.split.frames.box[:, 0, piece.number], axis=0)[0] / layout.split.size[piece.number]
            is_clipped[rows] = (extent < _CLIPPED) & (layout.split.leaves.width[layout.split.leaf[piece.number]] == 1)
    return material, is_clipped


def _least(layout: Layout, count: int, point: IntArray, values: FloatArray) -> FloatArray:
    """For each point, the least of its values on any rank; or infinity. Collective."""
    least = np.full(count, np.inf)
    np.minimum.at(least, point, values)
    layout.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
    return least
