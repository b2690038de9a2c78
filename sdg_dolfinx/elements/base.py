"""What every element on interface cells offers. No other module knows which one a space has."""

from abc import ABC, abstractmethod

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray
from ..geometry.points import Points
from .tangents import Table


class CutElement(ABC):
    """A scalar basis on the interface cells: a tensor-product table, times a matrix for each cell and side.

    Attributes:
        coefficients: Those matrices, shape (cells, 2, dofs, products). Not every cell need have all its functions.
        span_masses: The mass matrices of functions in whose span the components of the gradients lie; shape
            (cells, 2, ·, ·), and zero on a side that has none.
    """

    coefficients: FloatArray
    span_masses: FloatArray

    is_nodal = False
    """Whether the unknowns are values at the cell's vertices, which it shares with its neighbours."""

    ones_are_one = True
    """Whether the basis sums to one, so that filling or shifting a vector does the same to its function."""

    @abstractmethod
    def products(self, points: Points) -> Table:
        """The table at points in interface cells."""

    def has_functions(self) -> BoolArray:
        """Which of them exist, shape (cells, dofs)."""
        return np.ones(self.coefficients.shape[::2], dtype=bool)

    def has_sides(self) -> BoolArray:
        """On which sides some live, shape (cells, 2)."""
        return np.ones(self.coefficients.shape[:2], dtype=bool)

    def own_blocks(self) -> IntArray:
        """For each side, the first of a block of P_m like a piece's; or -1 if it has none. Shape (cells, 2)."""
        return np.full(self.coefficients.shape[:2], -1)

    def is_joined(self) -> BoolArray:
        """Whether each cell has one basis for both its sides."""
        return self.has_sides().all(axis=1) & (self.own_blocks() < 0).all(axis=1)

    def one(self) -> FloatArray:
        """The unknowns of the function 1, shape (cells, dofs)."""
        return np.ones(self.coefficients.shape[::2])

    def units(self) -> FloatArray | float:
        """About the size of each cell's basis functions, and never much more; shape (cells, 1 or dofs)."""
        return 1.0

    def diffusion_matrices(self, beta: FloatArray) -> FloatArray | None:
        """Those of ∫ β ∇u·∇v for β of shape (cells, 2), if they are known without integrating."""
        return None

    def from_values(self, cells: IntArray, mass: FloatArray, load: FloatArray) -> FloatArray:
        """The unknowns of projections on some cells, from mass matrices and loads of shape (cells, dofs, ·)."""
        return np.linalg.solve(mass, load)

    def from_moments(self, cells: IntArray, beta: FloatArray, gradients: FloatArray, values: FloatArray) -> FloatArray:
        """The unknowns of functions g, projected in the β-weighted H¹ product; shape (cells, dofs, functions).

        Args:
            cells: Positions among the interface cells.
            beta: On their sides, shape (cells, 2).
            gradients: ∫ β ∇φ·∇g for the basis φ, shape (cells, dofs, functions).
            values: ∫ β g, shape (cells, functions).
        """
        raise NotImplementedError

    def add_span_masses(self, points: Points, weights: FloatArray, target: IntArray, masses: FloatArray) -> None:
        """Add to `masses[target[row]]` each row's mass matrix of the functions that `span_masses` is about.

        Only a general space asks, to find its penalty.
        """
        raise NotImplementedError

    def trace_margins(self) -> FloatArray:
        """For each cell, by how much its gradients may exceed on a facet what the span of `span_masses` allows."""
        return np.ones(len(self.coefficients))
