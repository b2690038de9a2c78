"""The coarse basis functions of a cell: the hats of its corners, which an interface cell bends where β jumps."""

import numpy as np

from ..arrays import FloatArray, IntArray, run_starts, sum_runs
from ..elements.gram import solve_scaled
from ..elements.tensor import TensorTable
from ..geometry import cell_maps
from ..geometry.cut_cells import PLUS
from ..geometry.points import Points
from ..native import reals, run
from ..products import Product, add_integrals
from ..quadrature.batches import CELL, batches
from ..spaces.space import FunctionSpace
from ..tagging.layout import Layout


def harmonic_mean(near: FloatArray, far: FloatArray, ratio: FloatArray) -> FloatArray:
    """Of β, relative to its value here, on a way that goes `near` to the interface and `far` beyond, in β / ratio."""
    return (near + far) / (near + far * ratio)


def projected_hats(V: FunctionSpace, cells: IntArray, beta: FloatArray) -> FloatArray:
    """The β-weighted H¹ projections of the bent hats on each Frenet cell, shape (cells, dofs, corners)."""
    layout, size = V._layout, V._layout.cells.type.size
    if V._is_affine:
        return _plain_hats(V, cells)
    if not len(cells):
        return np.zeros((0, V._cut_dofs.shape[1], size))
    basis, position = V._element.coefficients, layout.position[cells]
    sums = np.zeros((2 * len(basis), basis.shape[-1] + 1, 4))
    for batch in batches(layout, CELL, cells[:, None], V._rule):
        points = batch.sides[None]
        assert points.frenet is not None
        found = _hat_moments(layout, points, V._products(points), batch.weights * beta[points.material, None], beta)
        starts = run_starts(sides := 2 * points.frenet.cell + points.frenet.side)
        np.add.at(sums, sides[starts], sum_runs(found, starts))
    sums = sums.reshape(len(basis), 2, -1, 4)
    moments, integrals = (each.sum(axis=1)[position, ..., :size] for each in (basis @ sums[:, :, :-1], sums[:, :, -1]))
    return V._element.from_moments(position, beta[layout.side_materials[position]], moments, integrals)


def _plain_hats(V: FunctionSpace, cells: IntArray) -> FloatArray:
    """Their L² projections on each side. Bent hats would not let a stiff body turn."""
    layout, dofs = V._layout, V._cut_dofs.shape[1]
    moments = np.zeros((len(cells), dofs, dofs + layout.cells.type.size))
    for batch in batches(layout, CELL, cells[:, None], V._rule):
        points = batch.sides[None]
        table, hats = V._tabulate(points, (None,))[0], layout.cells.type.hat_values(*points.reference.reshape(2, -1))
        hats = hats.reshape(*points.shape, -1).swapaxes(1, 2)
        add_integrals(
            moments, batch.entity, batch.weights, [Product(table, table), Product(table, hats, corner=(0, dofs))]
        )
    return solve_scaled(moments[..., :dofs], moments[..., dofs:])


def _hat_moments(
    layout: Layout, points: Points, table: TensorTable, weights: FloatArray, beta: FloatArray
) -> FloatArray:
    """In each row, ∫ ∇p·∇hat for all products p, and then ∫ hat; shape (rows, products + 1, 4).

    Each hat is weighted by the harmonic mean of β on the way to its corner, and all are scaled to sum to one.
    Along a straight edge they then carry a constant flux, so a corner in a soft material leaves a stiff one at rest.
    """
    frenet = points.frenet
    assert frenet is not None
    kind, (rows, count), (_, size, _, lines) = layout.cells.type, points.shape, table.second.shape
    # A triangle's fourth hat is zero.
    hats, (far, ratio) = np.zeros((4, 4)), np.ones((2, rows, 4))
    hats[:, : kind.size] = kind.hats.T
    ratio[:, : kind.size] = beta[points.material, None] / beta[layout.corner_materials[frenet.cell]]
    far[:, : kind.size] = np.maximum(np.abs(layout.cut.corner_eta[:, frenet.cell].T), layout.cut.clearance)
    away = frenet.grad_eta * np.where(frenet.side == PLUS, 1, -1)[:, None]
    frame = cell_maps.reference_gradients(points.shapes, points.reference)
    given = points.reference, *frame, *table.gradients(), away, (np.abs(frenet.eta), weights)
    fields, found = [reals(field, (2, rows, count)) for field in given], np.zeros((rows, size**2 + 1, 4))
    tables = reals(table.first), reals(table.second)
    run("bent_hat_moments", size, rows, count, lines, *tables, hats, far, ratio, fields, found)
    return found
