"""A warning of a flux that is the small difference of two large terms, in a space that lacks x and y.

A corrector w cancels a uniform field E in a stiff body: β (∇w + E) is of the size of the flux outside. Frenet
polynomials follow w = −E·x only to their usual error, and β multiplies that.
"""

import numpy as np

from ..arrays import FloatArray, length
from ..assembly.form import Form
from ..assembly.stiffness import amid_sides, cell_terms
from ..diagnostics import warn
from ..geometry.points import Points
from ..parallel import collectively, one_place
from ..spaces.function import Function

CANCELS = 30
"""Times the flux elsewhere, a term in a stiff body that is worth a look."""

_HARMFUL = 0.05
"""Of the flux elsewhere."""


def warn_of_cancelling_flux(u: Function, matrix: Form | None, load: Form | None, is_residual: bool) -> None:
    """For a solution. Collective.

    Args:
        u: Of any space.
        matrix: Its bilinear form or Jacobian.
        load: Its right side or residual.
        is_residual: Which of the two. A right side that holds a solution has a flux that the space can cancel.
    """
    V = u.function_space
    if matrix is None or load is None or not load.has_flux or load.spaces[0] is not V or V._is_affine:
        return
    if not is_residual and any(isinstance(known, Function) for known in load.inputs):
        return
    cut, comm = V._layout.cut, V.mesh.comm
    with collectively(comm):
        points = amid_sides(V._layout)
        points = points.select(V._first_dofs(points) >= 0)
        assert points.frenet is not None
        own, given = _flux(matrix, points, u), _flux(load, points, u)
        own, total = length(own), length(given if is_residual else own - given)
        cell = points.frenet.cell
        turn = cut.diameter[cell] * np.abs(cut.frame(cell, points.frenet.xi).curvature[:, 0])
        # Fitted to the flux in a disc.
        cancels, error = total < 0.3 * own, own * 0.2 * (0.15 * turn) ** V.degree
    # In a few places, as at a stagnation point, any flux is small.
    votes = comm.allreduce(np.bincount(points.material, 2.0 * cancels - 1, V._layout.num_materials))
    cancels = votes[points.material] > 0
    # Geometric means, since the flux on a sliver may be anything.
    stiff, others = cancels & (error > 0) & (total > 0), ~cancels & (total > 0)
    logs = [np.log(each).sum() for each in (own[stiff], error[stiff], total[stiff], total[others])]
    stiff_count, other_count, *logs, scale = comm.allreduce(np.array([stiff.sum(), others.sum(), *logs]))
    if not stiff_count or not other_count:
        return
    term, errors, rest = np.exp(np.array(logs) / stiff_count - scale / other_count)
    # What is left in a magnet is more than error, even if the iron around it carries less.
    if term > CANCELS and errors > max(_HARMFUL, 0.01 * rest):
        warn(
            f"Near {one_place(comm, points.x[:, stiff, 0])}, the gradient of the solution all but cancels a given "
            "field in a stiff material. Its flux and energy there have the usual error times the contrast. Solve for "
            "the total field instead, with the given one as boundary data; or use a periodic space, or a higher degree."
        )


def _flux(form: Form, points: Points, u: Function) -> FloatArray:
    """What multiplies the gradient of the test function, with ∇u for that of any trial function; shape (2, rows)."""
    flux = np.zeros((2, len(points.cells)))
    for (test, *trial), factor in cell_terms(form, points):
        if test.derivative and all(leaf.derivative for leaf in trial):
            flux[test.direction] += factor * (u._evaluate(points, trial[0].direction)[:, 0] if trial else 1)
    return flux
