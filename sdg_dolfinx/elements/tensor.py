"""Q_m in two curvilinear coordinates, from Basix's tables on the interval."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import basix
import numpy as np
from basix.polynomials import tabulate_polynomial_set

from ..arrays import FloatArray, IntArray
from ..geometry import quads
from ..geometry.points import Points

Direction = int | None
"""Of a first derivative: 0 for x, 1 for y, None for the value."""


def legendre(degree: int, s: FloatArray, derivatives: int = 1) -> FloatArray:
    """Orthonormal polynomials on [0, 1], shape (derivatives + 1, degree + 1, *s.shape)."""
    flat = np.ascontiguousarray(s).reshape(-1, 1)
    table = tabulate_polynomial_set(basix.CellType.interval, basix.PolysetType.standard, degree, derivatives, flat)
    return table.reshape(derivatives + 1, degree + 1, *s.shape)


class TensorTable(NamedTuple):
    """The products a_i(r) b_j(s), numbered i (m + 1) + j, at a batch of points.

    Attributes:
        first, second: Values and derivatives of a and b, shape (2, m + 1, rows or 1, points).
        gradients: Returns those of r and s, each of shape (2, rows, points or 1). Values alone never call it.
    """

    first: FloatArray
    second: FloatArray
    gradients: Callable[[], FloatArray | tuple[FloatArray, FloatArray]]

    def basis(self, direction: Direction) -> FloatArray:
        """Shape (rows or 1, dofs, points)."""
        (a, da), (b, db) = self.first, self.second
        if direction is None:
            table = a[:, None] * b
        else:
            grad_r, grad_s = self.gradients()
            table = (da * grad_r[direction])[:, None] * b
            table += a[:, None] * (db * grad_s[direction])
        return table.reshape(len(a) ** 2, *table.shape[2:]).transpose(1, 0, 2)

    def field(self, coefficients: FloatArray, direction: Direction) -> FloatArray:
        """The combination with coefficients of shape (rows, dofs); shape (rows, points)."""

        def combine(a: FloatArray, b: FloatArray) -> FloatArray:
            if a.shape[1] == 1:
                return coefficients @ (a[:, None] * b).reshape(len(a) ** 2, -1)
            summed = coefficients.reshape(-1, len(a), len(a)) @ b.transpose(1, 0, 2)
            return np.einsum("irp,rip->rp", a, summed)

        (a, da), (b, db) = self.first, self.second
        if direction is None:
            return combine(a, b)
        grad_r, grad_s = self.gradients()
        return combine(da, b) * grad_r[direction] + combine(a, db) * grad_s[direction]


@cache
def _nodal_line(degree: int) -> basix.finite_element.FiniteElement:
    variant = basix.LagrangeVariant.gll_warped
    return basix.create_element(basix.ElementFamily.P, basix.CellType.interval, degree, variant)


class LagrangeElement:
    """DOLFINx's Q_m, with its nodes at the Gauss-Lobatto points.

    Attributes:
        nodes: Reference coordinates, shape (2, dofs).
        product_of_dof: The number in a `TensorTable` of each basis function.
        facet_dofs: The nodes on each local facet, shape (4, m + 1).
    """

    def __init__(self, degree: int, nodes: FloatArray) -> None:
        self._line, self.nodes = _nodal_line(degree), nodes
        i, j = np.abs(nodes[..., None] - self._line.points[:, 0]).argmin(axis=-1)
        self.product_of_dof: IntArray = i * (degree + 1) + j
        self.facet_dofs = np.array([np.flatnonzero(on) for on in (j == 0, i == 0, i == 1, j == 1)])

    def products(self, points: Points) -> TensorTable:
        reference = points.reference
        table = self._line.tabulate(1, reference.reshape(-1, 1))[..., 0].transpose(0, 2, 1)
        table = np.ascontiguousarray(table).reshape(*table.shape[:2], *reference.shape)
        gradients = cache(partial(quads.reference_gradients, points.corners, reference))
        return TensorTable(table[:, :, 0], table[:, :, 1], gradients)
