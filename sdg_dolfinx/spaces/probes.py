"""Values of expressions at points."""

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ..arrays import FloatArray, IntArray, place
from ..geometry.points import Points
from ..parallel import collectively
from ..pointwise.data import layout_of
from ..pointwise.program import Program
from ..tagging.layout import Layout


def evaluate(expression: Any, points: ArrayLike) -> FloatArray:
    """The values of a UFL expression, such as `ufl.grad(uh)` or `uh.flux`, at points.

    Collective: every rank passes the same points and gets all values. A point on the interface takes the value of
    one of its two sides.

    Args:
        expression: Holds an immersed function or `cut.piecewise`.
        points: Shape (n, 2), or (n, 3) with a last column of zeros.

    Returns:
        Shape (n, *expression.ufl_shape).

    Raises:
        ValueError: If a point lies outside the mesh.
    """
    layout = layout_of([expression], "the expression")
    comm = layout.comm
    with collectively(comm):
        x = _checked_points(points)
    first = comm.bcast(x)
    with collectively(comm):
        if not np.array_equal(first, x):
            raise ValueError("Point values are collective: pass the same points on every rank.")

    cells, found = _locate(layout, x)
    programs = Program.of_components(expression)
    values = np.zeros((x.shape[1], len(programs)))
    with collectively(comm):
        for rows, group in _groups(layout, cells, x[:, found, None]):
            values[found[rows]] = np.hstack([program.values(group) for program in programs])
    comm.Allreduce(MPI.IN_PLACE, values)
    return values.reshape(x.shape[1], *ufl.shape(expression))


def _checked_points(points: ArrayLike) -> FloatArray:
    array = np.atleast_2d(np.asarray(points, dtype=float))
    if array.size == 0:
        return np.empty((2, 0))
    if array.ndim != 2 or array.shape[1] not in (2, 3) or array[:, 2:].any() or not np.isfinite(array).all():
        raise ValueError(f"points must be finite and have shape (n, 2), but have shape {array.shape}.")
    return array[:, :2].T


def _locate(layout: Layout, x: FloatArray) -> tuple[IntArray, IntArray]:
    """The (cell, point) that this rank answers for. On an edge the choice does not depend on the partition."""
    cells, found = layout.cells_holding(x, tolerance=layout.cut.clearance)
    order = np.asarray(layout.mesh.topology.original_cell_index)[cells]
    nobody = np.iinfo(np.int64).max
    winner = np.full(x.shape[1], nobody)
    np.minimum.at(winner, found, order)
    layout.comm.Allreduce(MPI.IN_PLACE, winner, op=MPI.MIN)
    if (winner == nobody).any():
        raise ValueError(f"The point {place(x[:, winner.argmax()])} lies outside the mesh. Pass points in the domain.")
    wins = order == winner[found]
    return cells[wins], found[wins]


def _groups(layout: Layout, cells: IntArray, x: FloatArray) -> Iterator[tuple[IntArray, Points]]:
    position = layout.position[cells]
    if len(rows := np.flatnonzero(layout.is_regular[cells])):
        yield rows, layout.points(cells[rows], x=x[:, rows])
    if len(rows := np.flatnonzero(~layout.is_regular[cells])):
        yield rows, layout.cut_points(layout.cut.locate(position[rows], x[:, rows]), x[:, rows])
