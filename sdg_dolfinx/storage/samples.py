"""A function on interface cells and periodic sides, as its values at enough points to determine it.

Its unknowns there would mean nothing without the very basis that they belong to.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import EPS, FloatArray, IntArray, gauss, rows_of
from ..elements.frenet import FrenetElement
from ..elements.gram import project_on_partition
from ..geometry.cut_cells import PLUS, FrenetPoints
from ..geometry.points import Points
from ..spaces.function import Function
from ..spaces.space import FunctionSpace

_REFINEMENTS = 2


class Samples(NamedTuple):
    """Rows of points, each row in one cell and one material.

    Attributes:
        x: Shape (rows, points, 2).
        weight: Of a quadrature rule, shape (rows, points).
        value: Shape (rows, points, components).
        particular: The part of the values that carries prescribed jumps, shape (rows, points, 1 or 0).
    """

    cell: IntArray
    material: IntArray
    x: FloatArray
    weight: FloatArray
    value: FloatArray
    particular: FloatArray

    def select(self, rows: IntArray) -> "Samples":
        return Samples(*(values[rows] for values in self))


def sample(u: Function, cells: IntArray) -> Samples:
    """In those of some sorted cells that are interface cells, less any voids."""
    V, layout = u.function_space, u._layout
    nodes, weights = gauss(V.degree + 1)
    strips = layout.cut.strips.select(rows_of(layout.cut.cells[layout.cut.strips.cell], cells)[0])
    frenet, _, area = layout.cut.fill(strips, nodes, nodes)
    x = layout.cut.offset(frenet.cell, frenet.side, frenet.eta, frenet.xi)[1]
    parts = [(layout.cut.cells[strips.cell], layout.side_materials[strips.cell, strips.side], x, area)]
    if layout.has_pieces:
        split = layout.split
        piece, x, area, _ = split.fill(rows_of(split.cell_of[split.patch_piece], cells)[0], nodes, nodes)
        parts.append((split.cell_of[piece], split.material[piece], x, area))
    cell, material, x, area = (np.concatenate(each, axis=-min(each[0].ndim, 2)) for each in zip(*parts))
    value, particular = (np.zeros((*area.shape, size)) for size in (V.dofmap.bs, int(V._jump_sides is not None)))
    samples = Samples(
        cell, material, x.transpose(1, 2, 0), area * np.outer(weights, weights).ravel(), value, particular
    )
    samples = samples.select(np.flatnonzero(V._is_filled[material]))
    # At the stored positions, so that their round-off is no error.
    for rows, points in _located(V, samples):
        samples.value[rows] = _values(u, points)
        if V._jump_sides is not None and (frenet := points.frenet) is not None:
            carried = u.x._particular[frenet.cell] * (frenet.side == V._jump_sides[frenet.cell])[:, None]
            samples.particular[rows, :, 0] = V._products(points).field(carried, None)
    return samples


def _values(u: Function, points: Points) -> FloatArray:
    return np.stack([u._evaluate(points, None, k) for k in range(u.x.block_size)], axis=2)


def _located(V: FunctionSpace, samples: Samples) -> Iterator[tuple[IntArray, Points]]:
    layout, x, count = V._layout, samples.x.transpose(2, 0, 1), samples.x.shape[1]
    frenet, split = np.flatnonzero(layout.position[samples.cell] >= 0), np.flatnonzero(layout.is_split[samples.cell])
    for rows in (frenet[chunk] for chunk in V._rule.chunks(len(frenet), count)):
        position = layout.position[samples.cell[rows]]
        side = (layout.side_materials[position, PLUS] == samples.material[rows]).astype(int)
        yield rows, layout.cut_points(layout.cut.locate(position, x[:, rows], side), x[:, rows])
    if len(split):
        middles, material = x[:, split, (V.degree + 1) // 2 * (V.degree + 2)], samples.material[split]
        piece = layout.split.locate(samples.cell[split], middles, lambda rows, found: found == material[rows])
        for chunk in V._rule.chunks(len(split), count):
            yield split[chunk], layout.piece_points(piece[chunk], x[:, split[chunk]])


def restore(u: Function, samples: Samples) -> float:
    """Fit the unknowns of the owned interface cells, and return the L² norm of what they miss, squared."""
    V, weight = u.function_space, samples.weight[..., None]
    located = list(_located(V, samples))
    in_frenet = [(rows, points, points.frenet) for rows, points in located if points.frenet is not None]
    in_pieces = [(rows, points, points.piece.number) for rows, points in located if points.piece is not None]
    unknowns, plain = u.x._unknowns.reshape(-1, V.dofmap.bs), samples.value - samples.particular.sum(2, keepdims=True)

    def fit(parts: list[tuple[IntArray, Points, IntArray]], dofs: IntArray, solve: Callable[..., FloatArray]) -> None:
        tables = [(part, V._tabulate(points, (None,))[0], weight[rows], plain[rows]) for rows, points, part in parts]
        if tables:
            chosen, found = _least_squares(tables, solve, len(dofs))
            unknowns[dofs[chosen][dofs[chosen] >= 0]] = found[dofs[chosen] >= 0]

    if not V._element.is_nodal:
        solve = partial(V._element.from_values, np.arange(len(V._cut_dofs)))
        fit([(rows, points, at.cell) for rows, points, at in in_frenet], V._cut_dofs, solve)
    fit(in_pieces, V._piece_dofs, project_on_partition)
    if samples.particular.size and in_frenet and isinstance(V._element, FrenetElement):
        _restore_particular(u, V._element.soft_side, samples, in_frenet)
    return sum(float((weight[rows] * (_values(u, at) - samples.value[rows]) ** 2).sum()) for rows, at in located)


def _restore_particular(
    u: Function, soft_side: IntArray, samples: Samples, located: list[tuple[IntArray, Points, FrenetPoints]]
) -> None:
    """By QR. On a cap or a corner of a cell the products are so nearly dependent that their masses lose all digits."""
    count, size = u.x._particular.shape
    # The last column has the values. The start only keeps the factor regular.
    factor = np.tile(EPS * np.eye(size + 1), (count, 1, 1))
    for rows, points, at in located:
        table = np.dstack([u.function_space._products(points).basis(None).swapaxes(1, 2), samples.particular[rows]])
        left = np.flatnonzero(at.side == soft_side[at.cell])
        while len(left):
            cell, first = np.unique(at.cell[left], return_index=True)
            factor[cell] = np.linalg.qr(np.hstack([factor[cell], table[left[first]]]), mode="r")
            left = np.delete(left, first)
    u.x._particular[:] = np.linalg.solve(factor[:, :size, :size], factor[:, :size, size:])[..., 0]


def _least_squares(
    tables: list[tuple[IntArray, FloatArray, FloatArray, FloatArray]], solve: Callable[..., FloatArray], count: int
) -> tuple[IntArray, FloatArray]:
    """From (part of each row, basis, weights, values), the parts that have rows and their coefficients.

    A part without rows gets the identity for its mass.
    """
    size, components = tables[0][1].shape[1], tables[0][3].shape[2]
    mass, found = np.zeros((count, size, size)), np.zeros((count, size, components))
    has_rows = np.zeros(count, dtype=bool)
    for part, table, weight, _ in tables:
        np.add.at(mass, part, table @ (weight * table.swapaxes(1, 2)))
        has_rows[part] = True
    mass[~has_rows] = np.eye(size)
    for _ in range(1 + _REFINEMENTS):
        load = np.zeros_like(found)
        for part, table, weight, values in tables:
            np.add.at(load, part, table @ (weight * (values - table.swapaxes(1, 2) @ found[part])))
        found += solve(mass.copy(), load)
    return np.flatnonzero(has_rows), found[has_rows]
