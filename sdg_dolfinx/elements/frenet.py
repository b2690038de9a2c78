"""The Frenet immersed finite element of Adjerid, Lin and Meghaichi.

On each side of the curve a basis function is Q_m in the Frenet coordinates (η, ξ). Across it, [φ] = 0 and
[β ∂φ/∂η] = 0 hold exactly, and [β ∂ʲΔφ/∂ηʲ] = 0 holds weakly for j ≤ m - 2.
"""

from typing import Protocol

import numpy as np

from ..arrays import FloatArray, IntArray, between, cross, dot, gauss
from ..geometry.cut_cells import CutCells, FrenetPoints
from ..geometry.points import Points
from .tensor import TensorTable, legendre

_QR_ENTRIES = 150_000
"""Of the tables that are factorised in one call."""


class CutElement(Protocol):
    """A basis on the interface cells: a tensor-product table, and a matrix for each cell and side."""

    coefficients: FloatArray
    """Shape (cells, 2, dofs, products)."""

    def products(self, points: Points) -> TensorTable: ...


class FrenetElement:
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

    def __init__(self, cut: CutCells, degree: int, beta: FloatArray, rule: tuple[int, int]) -> None:
        self._cut, self._degree, self._beta = cut, degree, beta
        self.soft_side: IntArray = beta.argmin(axis=1)
        nodes, weights = gauss(2 * degree + 2)
        self.xi = between(cut.interval[0], cut.interval[1], nodes)
        self._legendre = legendre(degree, nodes, derivatives=2).transpose(0, 2, 1)
        self._projection = self._legendre[0].T * weights

        (along, along_weights), (across, across_weights) = map(gauss, rule)
        points, _, area = cut.fill(cut.pieces, along, across)
        # Each side has its own unit of η, so a sliver's polynomials lose no digits.
        depth = np.maximum(np.array([-cut.corner_eta.min(axis=0), cut.corner_eta.max(axis=0)]).T, cut.clearance)
        np.maximum.at(depth, (points.cell, points.side), np.abs(points.eta).max(axis=1, initial=0))
        self._depth = depth * np.array([-1, 1])
        nodes, weights = gauss(degree + 1)
        self._from_powers = np.triu(legendre(degree, nodes)[0] * weights @ np.vander(nodes, increasing=True))

        powers = self._power_basis()
        change = self._orthonormaliser(powers, points, area * np.outer(along_weights, across_weights).ravel())
        # Combined as powers of η, the two sides get the very same trace however much cancels.
        powers = (change[:, None] @ powers.reshape(len(cut), 2, *change.shape[1:])).reshape(powers.shape)
        self.coefficients = self._in_products(powers, self._depth)

    def products(self, points: Points) -> TensorTable:
        assert points.frenet is not None
        return self._products(points.frenet)

    def _products(self, points: FrenetPoints) -> TensorTable:
        depth = self._depth[points.cell, points.side, None]
        low, high = self._cut.interval[:, points.cell, None]
        return TensorTable(
            legendre(self._degree, points.eta / depth),
            legendre(self._degree, (points.xi[:, :: points.per_line] - low) / (high - low)),
            lambda: (points.grad_eta / depth, points.grad_xi / (high - low)),
        )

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
        return sign * self._in_products(powers.transpose(0, 3, 1, 2), self._depth[cells, self.soft_side])[:, 0]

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

    def _power_basis(self) -> FloatArray:
        """A basis as coefficients of ηⁱ p_j(ξ), shape (cells, 2, dofs, m + 1, m + 1)."""
        count, size = len(self._cut), self._degree + 1
        ratio = self._beta.min(axis=1, keepdims=True) / self._beta
        basis = ratio[:, :, None, None, None] * np.eye(size**2).reshape(-1, size, size)
        traces = np.broadcast_to(np.eye(size), (count, size, size))
        harmonic = self._extend(traces, np.zeros_like(traces), np.zeros(size))
        basis[:, :, :size] = (1 - ratio)[:, :, None, None, None] * harmonic.transpose(0, 3, 1, 2)[:, None]
        basis[:, :, :size, 0] = np.eye(size)
        return basis

    def _in_products(self, powers: FloatArray, depth: FloatArray) -> FloatArray:
        """From coefficients of ηⁱ p_j, shape (*depth.shape, functions, m + 1, m + 1), to those of `products`."""
        scaled = powers * depth[..., None, None, None] ** np.arange(self._degree + 1)[:, None]
        coefficients = self._from_powers @ scaled
        # High powers cancel heavily. What that costs must not show in the slope and the value on the curve.
        at_curve = legendre(self._degree, np.zeros(1))[..., 0]
        for k in (1, 0):
            coefficients[..., k, :] += (scaled[..., k, :] - at_curve[k] @ coefficients) / at_curve[k, k]
        return coefficients.reshape(*powers.shape[:-2], (self._degree + 1) ** 2)

    def _orthonormaliser(self, powers: FloatArray, points: FrenetPoints, weights: FloatArray) -> FloatArray:
        """The triangular matrices that make a basis orthonormal, shape (cells, dofs, dofs).

        They come from QR of the weighted table: a Gram matrix would square a condition number that grows fast with m.
        """
        dofs, coefficients = (self._degree + 1) ** 2, self._in_products(powers, self._depth)
        weights = weights * self._beta[points.cell, points.side, None]
        counts = np.bincount(points.cell, minlength=len(self._cut))
        first = np.cumsum(counts) - counts
        change = np.zeros((len(counts), dofs, dofs))
        for count in np.unique(counts):
            alike = np.flatnonzero(counts == count)
            step = max(1, _QR_ENTRIES // (2 * count * weights.shape[1] * dofs))
            for cells in np.split(alike, range(step, len(alike), step)):
                rows = (first[cells, None] + np.arange(count)).ravel()
                part = points.select(rows)
                products, basis = self._products(part), coefficients[part.cell, part.side, 1:]
                slopes = [products.combinations(basis, direction, np.sqrt(weights[rows])) for direction in (0, 1)]
                table = np.concatenate([slope.transpose(0, 2, 1) for slope in slopes], axis=1)
                triangle = np.linalg.qr(table.reshape(len(cells), -1, dofs - 1), mode="r")
                # A positive diagonal makes the basis unique.
                triangle *= np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, :, None]
                inverse = np.linalg.inv(triangle).transpose(0, 2, 1)

                mass = weights[rows].reshape(len(cells), -1).sum(axis=1)
                integrals = (basis @ products.moments(weights[rows, None], None)).reshape(len(cells), count, -1, 1)
                change[cells, 0, 0] = self._cut.diameter[cells] / np.sqrt(mass)
                change[cells, 1:, 0] = -(inverse @ integrals.sum(axis=1))[..., 0] / mass[:, None]
                change[cells, 1:, 1:] = inverse
        return change
