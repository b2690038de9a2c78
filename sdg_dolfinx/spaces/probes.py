"""Values of expressions at points."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ..arrays import BoolArray, FloatArray, IntArray
from ..geometry.points import Points
from ..parallel import collectively
from ..pointwise.data import layout_of
from ..pointwise.program import Program
from ..pointwise.support import support_of
from ..quadrature.locating import checked_points, locate
from ..tagging.layout import Layout
from .slivers import in_slivers, steadied
from .transfer import continued


def evaluate(expression: Any, points: ArrayLike, side: str | None = None) -> FloatArray:
    """The values of a UFL expression, such as `ufl.grad(uh)` or `uh.flux`, at points.

    Collective: every rank passes the same points and gets all values. A point on the interface takes the value of
    one of its two sides, and never that of a void. Inside a void of its functions, the value is NaN.

    Args:
        expression: Holds an immersed function or `cut.piecewise`.
        points: Shape (n, 2), or (n, 3) with a last column of zeros.
        side: `"-"` or `"+"`, for points on or near a curve: the values of that side of the nearest one, continued
            across it if need be. `FacetNormal` is then that curve's normal, from minus to plus.

    Returns:
        Shape (n, *expression.ufl_shape).

    Raises:
        ValueError: If a point lies outside the mesh, or far from the side that is asked for.
    """
    layout = layout_of([expression], "the expression")
    comm = layout.comm
    filled = support_of(expression)
    if side not in ("-", "+", None):
        raise ValueError(f"side must be '-', '+' or None, not {side!r}.")
    if side is not None and not len(layout.arrangement.segments):
        raise ValueError("The mesh has no interface, so a point has no side.")
    x = checked_points(layout, points)
    values = np.zeros((x.shape[1], int(np.prod(ufl.shape(expression)))))
    if side is None:
        cells, found = locate(layout, x, filled)
        with collectively(comm):
            groups = list(layout.points_at(cells, x[:, found, None], filled))
        steady = steadied(expression, lambda V: any(in_slivers(V, group).any() for _, group in groups))
        programs = Program.of_components(steady)
    else:
        found, groups = _on_side(layout, x, filled, side)
        programs = Program.of_components(continued(expression, layout), has_normal=True)
    with collectively(comm):
        for rows, group in groups:
            values[found[rows]] = np.hstack([program.values(group) for program in programs])
            if filled is not None:
                values[found[rows[~filled[group.material]]]] = np.nan
    comm.Allreduce(MPI.IN_PLACE, values)
    return values.reshape(x.shape[1], *ufl.shape(expression))


def _on_side(
    layout: Layout, x: FloatArray, filled: BoolArray | None, side: str
) -> tuple[IntArray, list[tuple[IntArray, Points]]]:
    """The points that this rank answers for, as if in the material on this side of their nearest curve. Collective."""
    segment, _, normal = layout.arrangement.nearest(x)
    cells, found = locate(layout, x, filled, normal if side == "+" else -normal)
    if not len(cells):
        return found, []
    material = layout.arrangement.labels.materials[segment[found], int(side == "+")]
    points = Points(cells, layout.cells.corners(cells), material, x=x[:, found, None], normal=normal[:, found, None])
    return found, [(np.arange(len(cells)), points)]
