"""The coarse basis functions of a cell: the hats of its corners, which an interface cell bends where β jumps."""

import numpy as np

from ..arrays import FloatArray, IntArray, sum_runs
from ..geometry import cell_maps
from ..geometry.cut_cells import PLUS
from ..geometry.points import Points
from ..native import reals, run
from ..quadrature.batches import CELL, batches
from ..spaces.space import FunctionSpace
from ..tagging.layout import Layout


def harmonic_mean(near: FloatArray, far: FloatArray, ratio: FloatArray) -> FloatArray:
    """Of β, relative to its value here, on a way that goes `near` to the interface and `far` beyond, in β / ratio."""
    return (near + far) / (near + far * ratio)


def projected_hats(V: FunctionSpace, cells: IntArray, beta: FloatArray) -> FloatArray:
    """The β-weighted H¹ projections of the bent hats on each Frenet cell, shape (cells, dofs, corners)."""
    layout, size = V._layout, V._layout.cells.type.size
    moments, integrals = np.zeros((len(cells), V._cut_dofs.shape[1], size)), np.zeros((len(cells), size))
    for batch in batches(layout, CELL, cells[:, None], V._rule):
        points = batch.sides[None]
        assert points.frenet is not None
        weights, (hats, gradients) = batch.weights * beta[points.material, None], _bent_hats(layout, points, beta)
        basis = V._element.coefficients[points.frenet.cell, points.frenet.side]
        of_rows = basis @ V._products(points).gradient_moments(weights[:, None] * gradients)
        moments[batch.entity[batch.starts]] += sum_runs(of_rows, batch.starts)
        np.add.at(integrals, batch.entity, (hats @ weights[..., None])[..., 0])
    position = layout.position[cells]
    return (
        V._element.from_moments(position, beta[layout.side_materials[position]], moments, integrals)
        if len(cells)
        else moments
    )


def _bent_hats(layout: Layout, points: Points, beta: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Values of shape (rows, corners, points), and gradients of shape (2, rows, corners, points).

    Each hat is weighted by the harmonic mean of β on the way to its corner, and all are scaled to sum to one.
    Along a straight edge they then carry a constant flux, so a corner in a soft material leaves a stiff one at rest.
    """
    frenet = points.frenet
    assert frenet is not None
    kind, shape = layout.cells.type, points.shape
    ratio = beta[points.material, None] / beta[layout.corner_materials[frenet.cell]]
    far = np.maximum(np.abs(layout.cut.corner_eta[:, frenet.cell].T), layout.cut.clearance)
    away = frenet.grad_eta * np.where(frenet.side == PLUS, 1, -1)[:, None]
    frame = reals(cell_maps.reference_gradients(points.shapes, points.reference), (2, 2, *shape))
    found, given = (
        np.empty((3, shape[0], kind.size, shape[1])),
        (points.reference, frame, np.abs(frenet.eta), away, far, ratio),
    )
    run("bent_hats", kind.size, kind.hats, *shape, *map(reals, given), found)
    return found[0], found[1:]
