"""Values of expressions at points."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ..arrays import FloatArray
from ..parallel import collectively
from ..pointwise.data import layout_of, materials_of
from ..pointwise.program import Program
from ..quadrature.locating import locate


def evaluate(expression: Any, points: ArrayLike) -> FloatArray:
    """The values of a UFL expression, such as `ufl.grad(uh)` or `uh.flux`, at points.

    Collective: every rank passes the same points and gets all values. A point on the interface takes the value of
    one of its two sides, and never that of a void. Inside a void of its functions, the value is NaN.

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
    filled = materials_of(ufl.algorithms.extract_coefficients(expression))
    x, cells, found = locate(layout, points, filled)
    programs = Program.of_components(expression)
    values = np.zeros((x.shape[1], len(programs)))
    with collectively(comm):
        for rows, group in layout.points_at(cells, x[:, found, None], filled):
            values[found[rows]] = np.hstack([program.values(group) for program in programs])
            if filled is not None:
                values[found[rows[~filled[group.material]]]] = np.nan
    comm.Allreduce(MPI.IN_PLACE, values)
    return values.reshape(x.shape[1], *ufl.shape(expression))
