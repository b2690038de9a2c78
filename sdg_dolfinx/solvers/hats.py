"""The coarse basis functions of a cell: bilinear hats, which an interface cell bends where β jumps."""

import numpy as np

from ..arrays import FloatArray, IntArray
from ..geometry import quads
from ..geometry.cut_cells import PLUS
from ..geometry.points import Points
from ..quadrature.batches import CELL, batches
from ..spaces.space import FunctionSpace
from ..tagging.layout import Layout


def bilinear_hats(x: FloatArray, y: FloatArray) -> FloatArray:
    """At points of the reference cell; shape (rows, 4, ...) for coordinates of shape (rows, ...)."""
    return np.stack([(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y], axis=1)


def harmonic_mean(near: FloatArray, far: FloatArray, ratio: FloatArray) -> FloatArray:
    """Of β, relative to its value here, on a way that goes `near` to the interface and `far` beyond, in β / ratio."""
    return (near + far) / (near + far * ratio)


def projected_hats(V: FunctionSpace, cells: IntArray, beta: FloatArray) -> FloatArray:
    """The β-weighted H¹ projections of the four bent hats on each interface cell, shape (cells, dofs, 4)."""
    layout = V._layout
    moments, integrals = np.zeros((len(cells), (V.degree + 1) ** 2, 4)), np.zeros((len(cells), 4))
    for batch in batches(layout, CELL, cells[:, None], V._rule):
        points = batch.sides[None]
        assert points.frenet is not None
        weights = (batch.weights * beta[points.material, None])[:, None]
        hats, gradients = _bent_hats(layout, points, beta)
        basis = V._element.coefficients[points.frenet.cell, points.frenet.side]
        np.add.at(moments, batch.entity, basis @ V._products(points).gradient_moments(weights * gradients))
        np.add.at(integrals, batch.entity, (hats @ weights.swapaxes(1, 2))[..., 0])
    position = layout.position[cells]
    return (
        V._element.from_moments(position, beta[layout.side_materials[position]], moments, integrals)
        if len(cells)
        else moments
    )


def _bent_hats(layout: Layout, points: Points, beta: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Values of shape (rows, 4, points), and gradients of shape (2, rows, 4, points).

    Each hat is weighted by the harmonic mean of β on the way to its corner, and the four are scaled to sum to one.
    Along a straight edge they then carry a constant flux, so a corner in a soft material leaves a stiff one at rest.
    """
    frenet = points.frenet
    assert frenet is not None
    ratio = beta[points.material, None, None] / beta[layout.corner_materials[frenet.cell], None]
    near = np.abs(frenet.eta)[:, None]
    far = np.maximum(np.abs(layout.cut.corner_eta[:, frenet.cell].T), layout.cut.clearance)[..., None]
    mean = harmonic_mean(near, far, ratio)
    slope = (1 - mean) * mean / (near + far)
    away = frenet.grad_eta * np.where(frenet.side == PLUS, 1, -1)[:, None]

    x, y = points.reference
    along_x, along_y = np.stack([y - 1, 1 - y, -y, y], axis=1), np.stack([x - 1, -x, 1 - x, x], axis=1)
    grad_x, grad_y = (g[:, :, None] for g in quads.reference_gradients(points.shapes, points.reference))
    hats = bilinear_hats(x, y)
    gradients = (along_x * grad_x + along_y * grad_y) * mean + hats * slope * away[:, :, None]
    hats *= mean
    total = hats.sum(axis=1, keepdims=True)
    hats /= total
    return hats, (gradients - hats * gradients.sum(axis=2, keepdims=True)) / total
