"""The Frenet immersed finite element of Adjerid, Lin and Meghaichi.

On each side of the curve a basis function is Q_m in the Frenet coordinates (η, ξ). Across it, [φ] = 0 and
[β ∂φ/∂η] = 0 hold exactly, and [β ∂ʲΔφ/∂ηʲ] = 0 holds weakly for j ≤ m - 2.
"""

import numpy as np

from ..arrays import FloatArray, IntArray, between, cross, dot, gauss
from ..geometry.cut_cells import CutCells
from ..geometry.points import Points
from ..native import reals, run
from .base import CutElement
from .boxes import Boxes
from .gram import cell_chunks, side_integrals
from .tensor import TensorTable, legendre


class FrenetElement(CutElement):
    """The Frenet basis on every interface cell, orthonormal in a β-weighted H¹ product.

    The first basis function of each cell is a constant. The others have β-weighted mean zero, and are orthonormal in
    ∫ β ∇u·∇v under the given quadrature rule.

    Args:
        cut: The interface cells.
        degree: m.
        beta: On the two sides of each cell, shape (cells, 2).
        rule: Gauss points along and across a strip.

    Attributes:
        xi: The points of [a_K, b_K] at which `particular` takes its data, shape (cells, points).
        soft_side: The side with the smaller β.
    """

    ones_are_one = False

    def __init__(self, cut: CutCells, degree: int, beta: FloatArray, rule: tuple[int, int]) -> None:
        self._cut, self._degree, self._beta = cut, degree, beta
        self.soft_side: IntArray = beta.argmin(axis=1)
        nodes, weights = gauss(2 * degree + 2)
        self.xi = between(cut.interval[0], cut.interval[1], nodes)
        self._legendre = legendre(degree, nodes, derivatives=2).transpose(0, 2, 1)
        self._projection = self._legendre[0].T * weights

        nodes, weights = gauss(degree + 1)
        from_powers = np.triu(legendre(degree, nodes)[0] * weights @ np.vander(nodes, increasing=True))
        self._line = np.vstack([from_powers, legendre(degree, np.zeros(1))[..., 0]])
        traces = np.broadcast_to(np.eye(degree + 1), (len(cut), degree + 1, degree + 1))
        harmonic = self._extend(traces, np.zeros_like(traces), np.zeros(degree + 1))

        dofs = (degree + 1) ** 2
        # Each side has its own unit of η, so a sliver's polynomials lose no digits.
        self._boxes = Boxes(
            np.maximum(cut.depths(), cut.clearance) * np.array([-1, 1]), cut.interval[..., None].repeat(2, 2)
        )
        self.coefficients, self._energy = np.empty((len(cut), 2, dofs, dofs)), np.empty((len(cut), dofs, dofs))
        for cells in cell_chunks(len(cut), degree):
            strips = cut.strips.of_cells(cells)
            roots, means, _ = side_integrals(cut, cells, strips, degree, self._boxes, rule, np.arange(0))
            given = (reals(values[cells]) for values in (harmonic, beta, self._boxes.depth, cut.diameter))
            found = self.coefficients[cells], self._energy[cells]
            run("frenet_bases", len(roots), degree + 1, *given, self._line, roots, means, *found)

    def products(self, points: Points) -> TensorTable:
        assert points.frenet is not None
        return self._boxes.products(self._degree, points.frenet)

    def one(self) -> FloatArray:
        one = np.zeros(self.coefficients.shape[::2])
        one[:, 0] = 1 / self.coefficients[:, 0, 0, 0]
        return one

    def units(self) -> FloatArray:
        return self._beta.max(axis=1, keepdims=True) ** -0.5

    def diffusion_matrices(self, beta: FloatArray) -> FloatArray | None:
        # Round-off keeps them from being the identity.
        return self._energy if np.array_equal(beta, self._beta) else None

    def from_moments(self, cells: IntArray, beta: FloatArray, gradients: FloatArray, values: FloatArray) -> FloatArray:
        # The basis is orthonormal in this very product.
        gradients[:, 0] = self.coefficients[cells, 0, 0, :1] / self._cut.diameter[cells, None] ** 2 * values
        return gradients

    def particular(self, jump: FloatArray, flux_jump: FloatArray, source_jump: FloatArray) -> FloatArray:
        """A function on the softer side alone that has the given jumps; shape (cells, products).

        Args:
            jump: [u] at `xi`.
            flux_jump: [β ∂u/∂n] at `xi`.
            source_jump: Taylor coefficients in η of [f], shape (m - 1, cells, points).
        """
        cells = np.arange(len(self._cut))
        soft_beta, sign = self._beta.min(axis=1)[:, None], 2 * self.soft_side[:, None] - 1
        value, slope = (self._projection @ data[..., None] for data in (jump, flux_jump / soft_beta))
        powers = self._extend(value, slope, -(source_jump / soft_beta)[..., None])
        depth, size, found = self._boxes.depth[cells, self.soft_side], self._degree + 1, np.empty(powers.shape)
        run("products_of_powers", len(cells), size, size, depth, self._line, reals(powers), found)
        return sign * found.reshape(len(cells), size**2)

    def _extend(self, value: FloatArray, slope: FloatArray, laplacian: FloatArray) -> FloatArray:
        """The d = Σ ηⁱ dᵢ(ξ) with given d₀ and d₁ whose Laplacian has, weakly, the given Taylor coefficients in η.

        Args:
            value, slope: Legendre coefficients of d₀ and d₁, shape (cells, m + 1, functions).
            laplacian: At `xi`, shape (m - 1, cells, points, functions), or broadcast to that.

        Returns:
            Legendre coefficients of each dᵢ, shape (cells, m + 1, m + 1, functions).
        """
        _, first, second, third = self._cut.curves.derivatives(self._cut.curve[:, None], self.xi, 3)[..., None]
        metric = dot(first, first)
        stretch_rate = dot(first, second) / metric
        kappa = cross(first, second) / metric**1.5
        kappa_rate = cross(first, third) / metric**1.5 - 3 * kappa * stretch_rate
        # Taylor coefficients in η of the paper's J₀, J₁ and J₂.
        orders = range(self._degree - 1)
        J0 = [(k + 1) * (-kappa) ** k / metric for k in orders]
        J1 = [kappa * (-kappa) ** k for k in orders]
        J2 = [-J0[k] * stretch_rate - ((k + 1) / 2 * kappa_rate * J0[k - 1] if k else 0) for k in orders]

        width = (self._cut.interval[1] - self._cut.interval[0])[:, None, None]
        p, dp, ddp = self._legendre
        d, terms = [value, slope], []
        for j in orders:
            terms.append((ddp @ d[j] / width**2, dp @ d[j] / width, (j + 1) * (p @ d[j + 1])))
            known = sum(J0[j - i] * a + J2[j - i] * b + J1[j - i] * c for i, (a, b, c) in enumerate(terms))
            d.append(self._projection @ (laplacian[j] - known) / ((j + 2) * (j + 1)))
        return np.stack(d, axis=1)
