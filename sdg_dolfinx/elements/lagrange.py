"""DOLFINx's Lagrange elements, as they serve on regular cells."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import basix
import numpy as np

from ..arrays import FloatArray, IntArray, cross, length
from ..geometry import cell_maps
from ..geometry.points import Points
from .tensor import Direction, Directions, TensorTable, lagrange_line


class PlainTable(NamedTuple):
    """Functions of the reference coordinates at a batch of points, with the methods of a `TensorTable`.

    Attributes:
        values: With the derivatives by X and by Y, shape (3, rows or 1, dofs, points).
        gradients: Returns those of X and Y.
    """

    values: FloatArray
    gradients: Callable[[], FloatArray]

    def basis(self, direction: Direction) -> FloatArray:
        if direction is None:
            return self.values[0]
        grad_x, grad_y = self.gradients()[:, direction, :, None]
        return self.values[1] * grad_x + self.values[2] * grad_y

    def some(self, products: IntArray, directions: Directions) -> list[FloatArray]:
        return [self.basis(direction)[:, products] for direction in directions]

    def field(self, coefficients: FloatArray, direction: Direction) -> FloatArray:
        def combine(table: FloatArray) -> FloatArray:
            return coefficients @ table[0] if len(table) == 1 else (coefficients[:, None] @ table)[:, 0]

        if direction is None:
            return combine(self.values[0])
        grad_x, grad_y = self.gradients()[:, direction]
        return combine(self.values[1]) * grad_x + combine(self.values[2]) * grad_y


class LagrangeElement(ABC):
    """With its nodes at the Gauss-Lobatto points.

    Attributes:
        nodes: Reference coordinates, shape (2, dofs).
        product_of_dof: The number in a table of each basis function.
        facet_dofs: The nodes on each local facet, shape (facets, m + 1).
    """

    product_of_dof: IntArray

    def __init__(self, element: basix.finite_element.FiniteElement) -> None:
        self._element, self._degree, self.nodes = element, element.degree, element.points.T
        first, second = cell_maps.edges(cell_maps.CELL_TYPES[len(element.entity_dofs[0])].corners)
        is_on = np.abs(cross((second - first)[..., None], self.nodes[:, None] - first[..., None])) < 1e-12
        self.facet_dofs = np.nonzero(is_on)[1].reshape(len(is_on), -1)

    def layers(self) -> IntArray:
        """How many rows of nodes lie between each node and each facet, shape (facets, dofs)."""
        element, kind = self._element, cell_maps.CELL_TYPES[len(self.facet_dofs)]
        even = basix.create_element(element.family, element.cell_type, self._degree, basix.LagrangeVariant.equispaced)
        first, second = cell_maps.edges(kind.corners)
        heights = np.abs(cross((second - first)[..., None], even.points.T[:, None] - first[..., None]))
        return np.rint(self._degree * heights).astype(np.int32)

    def energies(self, corners: FloatArray, reference: FloatArray, weights: FloatArray) -> FloatArray:
        """∫ ∇u·∇v on some cells, by a rule on the reference cell; shape (cells, dofs, dofs)."""
        slopes = self._element.tabulate(1, np.ascontiguousarray(reference[:, 0].T))[1:, :, :, 0]
        by_x, by_y = cell_maps.jacobian_columns(corners, reference)
        # The gradients, turned by a right angle, times the area element.
        turned = by_y[..., None] * slopes[0] - by_x[..., None] * slopes[1]
        first, second = turned.swapaxes(2, 3) @ (turned * (weights / np.abs(cross(by_x, by_y)))[..., None])
        return first + second

    @staticmethod
    def of(element: basix.finite_element.FiniteElement) -> "LagrangeElement":
        return (_OnTriangles if element.cell_type == basix.CellType.triangle else _OnQuadrilaterals)(element)

    @abstractmethod
    def products(self, points: Points) -> TensorTable | PlainTable:
        """The table at some points."""

    @abstractmethod
    def reaches(self, corners: FloatArray) -> FloatArray:
        """1 / max ‖w‖²_facet / ‖w‖²_cell over the components w of gradients; shape (facets, cells)."""


class _OnQuadrilaterals(LagrangeElement):
    def __init__(self, element: basix.finite_element.FiniteElement) -> None:
        super().__init__(element)
        self._line = lagrange_line(self.nodes[0, self.facet_dofs[0]])
        i, j = np.abs(self.nodes[..., None] - self._line.data[:, 0]).argmin(axis=-1)
        self.product_of_dof = i * (self._degree + 1) + j

    def products(self, points: Points) -> TensorTable:
        return TensorTable(self._line, points.reference[0], points.reference[1], _gradients(points))

    def reaches(self, corners: FloatArray) -> FloatArray:
        # By the least determinant of the Jacobian.
        area = np.abs(cross(*cell_maps.jacobian_columns(corners, cell_maps.QUADRILATERAL.corners[:, None]))).min(axis=1)
        return area / length(cell_maps.edge_vectors(corners)) / (self._degree + 1) ** 2


class _OnTriangles(LagrangeElement):
    def __init__(self, element: basix.finite_element.FiniteElement) -> None:
        super().__init__(element)
        self.product_of_dof = np.arange(element.dim)

    def products(self, points: Points) -> PlainTable:
        reference, count = points.reference, points.reference[0].size
        # Basix aborts on no points.
        flat = np.vstack([reference.reshape(2, -1).T, [0, 0]])
        table = self._element.tabulate(1, flat)[:, :count, :, 0].reshape(3, *reference.shape[1:], self._element.dim)
        return PlainTable(table.swapaxes(2, 3), cache(_gradients(points)))

    def reaches(self, corners: FloatArray) -> FloatArray:
        area = np.abs(cell_maps.signed_areas(corners))
        return area / length(cell_maps.edge_vectors(corners)) * 2 / (self._degree * (self._degree + 1))


def _gradients(points: Points) -> Callable[[], FloatArray]:
    return partial(cell_maps.reference_gradients, points.shapes, points.reference)
