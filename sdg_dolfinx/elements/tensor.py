"""Q_m in two curvilinear coordinates, from Basix's tables on the interval."""

from collections.abc import Callable
from functools import reduce
from operator import iadd
from typing import NamedTuple

import basix
import numpy as np
from basix.polynomials import tabulate_polynomial_set

from .. import compat
from ..arrays import FloatArray, IntArray
from ..native import integers, reals, run

Direction = int | None
"""Of a first derivative: 0 for x, 1 for y, None for the value."""


def legendre(degree: int, s: FloatArray, derivatives: int = 1) -> FloatArray:
    """Orthonormal polynomials on [0, 1], shape (derivatives + 1, degree + 1, *s.shape)."""
    flat = compat.line_points(s)
    table = tabulate_polynomial_set(basix.CellType.interval, basix.PolysetType.standard, degree, derivatives, flat)
    return table[..., : s.size].reshape(derivatives + 1, degree + 1, *s.shape)


class TensorTable(NamedTuple):
    """The products a_i(r) b_j(s), numbered i (m + 1) + j, at a batch of points.

    Attributes:
        first: Values and derivatives of a, shape (2, m + 1, rows or 1, points).
        second: Of b. If the points lie on lines of constant s, one after the other, its last axis is those lines.
        gradients: Returns those of r and s, each of shape (2, rows, points or 1). Values alone never call it.
    """

    first: FloatArray
    second: FloatArray
    gradients: Callable[[], FloatArray | tuple[FloatArray, FloatArray]]

    def _terms(self, direction: Direction) -> list[tuple[FloatArray, FloatArray]]:
        """Pairs (a, b) whose products add up to the derivative; a has shape (m + 1, rows, lines, ·)."""
        (a, da), (b, db) = self.first, self.second
        if direction is None:
            terms = [(a, b)]
        else:
            grad_r, grad_s = (g[direction] for g in self.gradients())
            terms = [(da * grad_r, b), (a * grad_s, db)]
        return [(a.reshape(*a.shape[:2], b.shape[2], a.shape[2] // b.shape[2]), b) for a, b in terms]

    def basis(self, direction: Direction) -> FloatArray:
        """Shape (rows or 1, dofs, points)."""
        table = reduce(iadd, (a[:, None] * b[..., None] for a, b in self._terms(direction)))
        return table.reshape(len(table) ** 2, table.shape[2], self.first.shape[3]).transpose(1, 0, 2)

    def combinations(self, coefficients: FloatArray, which: IntArray, direction: Direction) -> FloatArray:
        """For each row, the functions `which` of those with coefficients of shape (·, functions, products).

        Returns:
            Shape (rows, functions, points).
        """
        _, size, rows, points = self.first.shape
        table = np.empty((rows, coefficients.shape[1], points))
        slopes = (None,) * 2 if direction is None else (reals(g[direction], (rows, points)) for g in self.gradients())
        factors = reals(self.first), reals(self.second), *slopes
        chosen = coefficients.shape[1], reals(coefficients), integers(which)
        if table.size:
            run("combine_products", size, rows, points, self.second.shape[3], *factors, *chosen, table)
        return table

    def some(self, products: IntArray, direction: Direction) -> FloatArray:
        """Those with these numbers, shape (rows, products, points)."""
        _, size, rows, _ = self.first.shape
        return self.combinations(np.eye(size**2)[None, products], np.zeros(rows, dtype=int), direction)

    def moments(self, weights: FloatArray) -> FloatArray:
        """Σ basis · weights over the points, from shape (rows, points) to (rows, dofs, 1)."""
        a, b = self.first[0], self.second[0]
        on_lines = np.einsum("irlp,rlp->ril", a.reshape(*b.shape, -1), weights.reshape(*b.shape[1:], -1))
        return (on_lines @ b.transpose(1, 2, 0)).reshape(len(weights), -1, 1)

    def field(self, coefficients: FloatArray, direction: Direction) -> FloatArray:
        """The one function with coefficients of shape (rows, dofs); shape (rows, points)."""

        if self.first.shape[2] > 1 or self.first.shape != self.second.shape:
            return self.combinations(coefficients[:, None], np.arange(len(coefficients)), direction)[:, 0]

        def combine(a: FloatArray, b: FloatArray) -> FloatArray:
            """All rows share their points."""
            return coefficients @ (a[:, None] * b).reshape(len(a) ** 2, -1)

        (a, da), (b, db) = self.first, self.second
        if direction is None:
            return combine(a, b)
        grad_r, grad_s = self.gradients()
        return combine(da, b) * grad_r[direction] + combine(a, db) * grad_s[direction]
