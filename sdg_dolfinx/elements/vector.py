"""The Frenet element of a vector unknown, in which x and y take the places of η and ξ.

It holds the rigid motions. The price is that two joined sides agree on the curve in their moments up to degree m, and
not at each point.
"""

from functools import cached_property

import numpy as np

from ..arrays import FloatArray, IntArray, between, gauss
from ..geometry.cut_cells import MINUS, PLUS, FrenetPoints, Strips
from ..geometry.points import Points
from ..products import Product, add_integrals
from .pieces import by_total_degree
from .sided import SidedFrenetElement
from .tangents import Table, Tangents

_BESIDE_THE_ARC = 1e-5
"""The weight of the curve outside the cell in the moments. It keeps them regular where a short arc has a long side."""


class VectorFrenetElement(SidedFrenetElement):
    """It has as many functions as its base class, and on a straight curve the same ones."""

    @cached_property
    def _tangents(self) -> Tangents:
        return Tangents.of_sides(self._cut, self._boxes, self._degree)

    def products(self, points: Points) -> Table:
        assert points.frenet is not None
        return self._table(points.frenet, points.x)

    def _table(self, frenet: FrenetPoints, x: FloatArray) -> Table:
        return self._tangents.table(self._boxes.products(self._degree, frenet), 2 * frenet.cell + frenet.side, x)

    def _side_integrals(self, cells: slice, strips: Strips, rule: tuple[int, int]) -> tuple[FloatArray, FloatArray]:
        (along, along_weights), (across, across_weights) = map(gauss, rule)
        frenet, x, area = self._cut.fill(strips, along, across)
        table, size = self._table(frenet, x), (self._degree + 1) ** 2
        values, *slopes = (table.some(np.arange(size), direction) for direction in (None, 0, 1))
        found = np.zeros((len(self._cut.cells[cells]), 2, size + 1, size))
        products = [Product(values[:, :1], values, corner=(size, 0)), *(Product(slope, slope) for slope in slopes)]
        weights = area * np.outer(along_weights, across_weights).ravel()
        add_integrals(found, 2 * (strips.cell - cells.start) + strips.side, weights, products)
        return found[:, :, :size], found[:, :, size]

    def _start(self, cells: slice) -> FloatArray:
        """The deeper side leads. The other adds the polynomial along its tangent that has the same moments."""
        size, number = self._degree + 1, np.arange(len(self._cut))[cells]
        own, rows = np.array([k for k in by_total_degree(self._degree) if k >= size]), np.arange(len(number))
        lead, fits = np.abs(self._boxes.depth[cells]).argmax(axis=1), self._fits(cells)
        start = np.zeros((len(number), 2, size**2, size**2))
        for side in (MINUS, PLUS):
            slots = 1 + side * len(own) + np.arange(len(own))
            start[:, side, slots, own] = 1
            start[:, side, slots, :size] = -fits[:, side, side, own]
        # Where the curve clips a corner, the traces would be mostly a large constant.
        middle = self._on_curve(number, lead, self._middles[cells, None])[:, 1:size, 0]
        traces = 1 + 2 * len(own) + np.arange(size - 1)
        start[rows[:, None], lead[:, None], traces, np.arange(1, size)] = 1
        start[rows[:, None], lead[:, None], traces, 0] = -middle
        start[rows, 1 - lead, :, :size] += start[rows, lead] @ fits[rows, 1 - lead, lead]
        start[:, :, 0, 0] = 1
        whole = np.tile(np.eye(size**2), (len(number), 2, 1, 1))
        whole[:, :, 1:, 0] = -self._on_curve(number, lead, self._middles[cells, None])[:, None, 1:, 0]
        return np.where(self._is_whole[cells, None, None, None], whole, start)

    def _on_curve(self, cell: IntArray, side: IntArray, xi: FloatArray) -> FloatArray:
        """The products, shape (rows, products, points)."""
        table = self._table(*self._cut.offset(cell, side, np.zeros_like(xi), xi))
        return table.some(np.arange((self._degree + 1) ** 2), None)

    def _fits(self, cells: slice) -> FloatArray:
        """In each side's polynomials along its tangent, the projections of both sides' products on the curve.

        Returns:
            Shape (cells, 2 sides that fit, 2 sides that are fitted, products, m + 1).
        """
        cut, size, number = self._cut, self._degree + 1, np.arange(len(self._cut))[cells]
        arcs, (nodes, weights) = cut.arcs.of_cells(cells), gauss(2 * size)
        spans = arcs.end - arcs.start
        cell, moments = np.append(arcs.cell, number), np.zeros((2, len(number), size, 2 * size**2))
        shares = np.append(spans / np.bincount(arcs.cell, spans)[arcs.cell], np.full(len(number), _BESIDE_THE_ARC))
        for side in (MINUS, PLUS):
            low, high = self._boxes.interval[:, cells, side]
            xi = between(np.append(arcs.start, low), np.append(arcs.end, high), nodes)
            speed, tables = cut.frame(cell, xi).speed, [self._on_curve(cell, 0 * cell + k, xi) for k in (MINUS, PLUS)]
            products = [Product(tables[side][:, :size], np.concatenate(tables, axis=1))]
            add_integrals(moments[side], cell - cells.start, shares[:, None] * weights * speed, products)
            mass = moments[side, ..., side * size**2 :][..., :size].copy()
            mass[self._is_whole[cells]] = np.eye(size)
            moments[side] = np.linalg.solve(mass, moments[side])
        return moments.reshape(2, len(number), size, 2, size**2).transpose(1, 0, 3, 4, 2)
