"""Q_m in two curvilinear coordinates, from Basix's polynomials on the interval."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import basix
import numpy as np
from basix.polynomials import tabulate_polynomial_set

from .. import compat
from ..arrays import FloatArray, IntArray
from ..native import integers, reals, run

Direction = int | None
"""Of a first derivative: 0 for x, 1 for y, None for the value."""

Directions = tuple[Direction, ...]
VALUES: Directions = (None,)
SLOPES: Directions = (0, 1)

_NO_GRADIENTS = np.empty((0, 0, 1, 1))


def legendre(degree: int, s: FloatArray, derivatives: int = 1) -> FloatArray:
    """Orthonormal polynomials on [0, 1], shape (derivatives + 1, degree + 1, *s.shape)."""
    flat = compat.line_points(s)
    table = tabulate_polynomial_set(basix.CellType.interval, basix.PolysetType.standard, degree, derivatives, flat)
    return table[..., : s.size].reshape(derivatives + 1, degree + 1, *s.shape)


@cache
def by_total_degree(degree: int) -> IntArray:
    """The products of total degree at most m, from the constant upward. The last m + 1 have that degree."""
    first, second = np.divmod(np.arange((degree + 1) ** 2), degree + 1)
    return np.lexsort((second, first + second))[: (degree + 1) * (degree + 2) // 2]


class Line(NamedTuple):
    """Basix's polynomials on [0, 1], in the form in which the kernels evaluate them.

    Attributes:
        data: For each, its node and its leading coefficient if they are nodal. Otherwise the a and b of
            p_(k+1) = a (s − ½) p_k − b p_(k−1).
    """

    size: int
    is_nodal: bool
    data: FloatArray

    def table(self, s: FloatArray) -> FloatArray:
        """Values and derivatives, shape (2, m + 1, *s.shape)."""
        table = np.empty((2, self.size, *s.shape))
        run("line_tables", *self, s.size, reals(s), table)
        return table


@cache
def legendre_line(degree: int) -> Line:
    """Those of `legendre`. Their recurrence follows from their highest derivatives."""
    highest = np.diagonal(legendre(degree, np.full(1, 0.5), degree)[..., 0])
    growth = highest[1:] / highest[:-1] / np.arange(1, degree + 1)
    return Line(degree + 1, False, np.stack([growth, growth / np.append(np.inf, growth)[:-1]], axis=1))


def lagrange_line(nodes: FloatArray) -> Line:
    """Those that are one at one node, and zero at the others."""
    leading = 1 / (nodes[:, None] - nodes + np.eye(len(nodes))).prod(axis=1)
    return Line(len(nodes), True, np.stack([nodes, leading], axis=1))


@dataclass(eq=False)
class TensorTable:
    """The products a_i(r) a_j(s), numbered i (m + 1) + j, at a batch of points.

    Its tables have the shape (rows or 1, functions, points), with the functions last in memory. They come as a list
    for some directions, which cost less together than one by one.

    Attributes:
        line: The polynomials a.
        r: Shape (rows or 1, points).
        s: Likewise. If the points lie on lines of constant s, one after the other, its last axis is those lines.
        gradients: Returns those of r and s, shape (2, 2, rows or 1, points or 1). Values alone never call it.
    """

    line: Line
    r: FloatArray
    s: FloatArray
    gradients: Callable[[], FloatArray]

    @cached_property
    def first(self) -> FloatArray:
        """Values and derivatives of a at r."""
        return self.line.table(self.r)

    @cached_property
    def second(self) -> FloatArray:
        """At s."""
        return self.line.table(self.s)

    @cached_property
    def _gradients(self) -> FloatArray:
        return reals(self.gradients())

    def some(self, products: IntArray, directions: Directions) -> list[FloatArray]:
        """Those with these numbers."""
        return self._tables(1, len(products), None, products, directions)

    def basis(self, direction: Direction) -> FloatArray:
        """All of them."""
        return self.some(np.arange(self.line.size**2), (direction,))[0]

    def combinations(self, coefficients: FloatArray, which: IntArray, directions: Directions) -> list[FloatArray]:
        """For each row, the functions `which` of those with coefficients of shape (·, functions, products)."""
        return self._tables(len(which), coefficients.shape[1], reals(coefficients), which, directions)

    def add_grams(
        self, products: IntArray, weights: FloatArray, target: IntArray, masses: FloatArray, energies: FloatArray | None
    ) -> None:
        """For some products, add each row's ∫ p q to `masses[target[row]]`, and likewise ∫ ∇p·∇q."""
        table = self._arguments(len(weights), energies is not None)
        given = len(products), integers(products), reals(weights), integers(target)
        run("add_product_grams", *table, *given, masses, energies)

    def moments(self, weights: FloatArray) -> FloatArray:
        """Σ basis · weights over the points, from shape (rows, points) to (rows, dofs, 1)."""
        found = np.empty((len(weights), self.line.size**2, 1))
        run("product_moments", *self._arguments(len(weights), False), reals(weights), found)
        return found

    def field(self, coefficients: FloatArray, direction: Direction) -> FloatArray:
        """The one function with coefficients of shape (rows, dofs); shape (rows, points)."""
        if len(self.r) != 1 or self.r.shape != self.s.shape:
            found = np.empty((len(coefficients), self.r.shape[1]))
            table = self._arguments(len(coefficients), direction is not None)
            run("evaluate_products", *table, reals(coefficients), -1 if direction is None else direction, found)
            return found

        def combine(a: FloatArray, b: FloatArray) -> FloatArray:
            """All rows share their points."""
            return coefficients @ (a[:, None] * b).reshape(len(a) ** 2, -1)

        (a, da), (b, db) = self.first, self.second
        if direction is None:
            return combine(a, b)
        grad_r, grad_s = self._gradients
        return combine(da, b) * grad_r[direction] + combine(a, db) * grad_s[direction]

    def _tables(
        self, rows: int, functions: int, coefficients: FloatArray | None, which: IntArray, directions: Directions
    ) -> list[FloatArray]:
        shape, arrays = self._arguments(rows, directions != VALUES)
        tables = {direction: np.empty((*shape[2:4], functions)) for direction in directions}
        if functions:
            outs = map(tables.get, VALUES + SLOPES)
            run("tabulate_products", shape, arrays, functions, coefficients, integers(which), *outs)
        return [table.swapaxes(1, 2) for table in tables.values()]

    def _arguments(self, rows: int, has_gradients: bool) -> tuple[IntArray, list[FloatArray]]:
        """The `Products` of the kernels."""
        gradients = self._gradients if has_gradients else _NO_GRADIENTS
        (own, points), lines, (down, along) = self.r.shape, self.s.shape[1], gradients.shape[2:]
        (rows,) = {rows, own, len(self.s), down} - {1} or {1}
        steps = points * (own > 1), lines * (len(self.s) > 1), down * along, along * (down > 1), along > 1
        shape = integers([*self.line[:2], rows, points, points // max(lines, 1) or 1, *steps])
        return shape, [self.line.data, reals(self.r), reals(self.s), gradients]
