"""Integrals of the products of Legendre polynomials in η and ξ, over each side of the interface cells.

Frenet coordinates are orthogonal, and quadrature points lie on lines of constant ξ. So the integrals across and along
a strip are taken one after the other, and no table of all products at all points is ever built.
"""

from contextlib import suppress

import numpy as np

from ..arrays import EPS, FloatArray, IntArray, between, gauss
from ..geometry.cut_cells import CutCells, Strips
from ..native import integers, reals, run
from .boxes import Boxes
from .tensor import legendre

CHUNK_ENTRIES = 25_000
"""Of the element matrices that are worked on together."""


class SideIntegrals:
    """Over the sides of some interface cells.

    Args:
        cut: The interface cells.
        cells: Some consecutive ones.
        strips: Of those. A side without any gets zeros.
        degree: m.
        boxes: Of all interface cells.
        rule: Gauss points along and across a strip.
    """

    def __init__(
        self, cut: CutCells, cells: slice, strips: Strips, degree: int, boxes: Boxes, rule: tuple[int, int]
    ) -> None:
        strips = strips.select(np.argsort(2 * strips.cell + strips.side, kind="stable"))
        (along, along_weights), (across, across_weights) = map(gauss, rule)
        xi, frame, (low, high) = cut.lines(strips, along)
        unit, (first, last) = (values[..., strips.cell, strips.side, None] for values in boxes)
        eta = between(low, high, across)
        stretch = 1 + eta * frame.curvature[..., None]
        of_lines = (strips.end - strips.start)[:, None] * along_weights * (high - low) * frame.speed
        self._weights = weights = np.empty((3, *eta.shape))
        weights[2] = of_lines[..., None] * across_weights * stretch
        weights[0] = weights[2] / unit[..., None] ** 2
        weights[1] = weights[2] / ((frame.speed * (last - first))[..., None] * stretch) ** 2

        self._tables = legendre(degree, eta / unit[..., None]), legendre(degree, (xi - first) / (last - first))
        self._count, self._target = len(cut.cells[cells]), integers(2 * (strips.cell - cells.start) + strips.side)

    def energies(self) -> tuple[FloatArray, FloatArray]:
        """∫ ∇p·∇q, of shape (cells, 2, products, products), and ∫ p, of shape (cells, 2, products)."""
        return self._sums(*self._tables, self._weights)

    def masses(self, products: IntArray) -> FloatArray:
        """∫ p q, for some products that have a lower degree than m each way."""
        size = self._tables[0].shape[1]
        weights, lower = np.zeros_like(self._weights), products - products // size
        # With values in the place of derivatives, the energy's sums are masses.
        weights[0] = self._weights[2]
        across, along = (table[[0, 0], :-1] for table in self._tables)
        return self._sums(across, along, weights)[0][..., lower[:, None], lower]

    def _sums(self, across: FloatArray, along: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        size = across.shape[1]
        gram, mean = np.zeros((self._count, 2, size**2, size**2)), np.zeros((self._count, 2, size**2))
        given = reals(across), reals(along), weights, self._target
        run("add_strip_integrals", size, *weights.shape[1:], *given, gram, mean)
        return gram, mean


def gram_root(gram: FloatArray) -> FloatArray:
    """Lower triangular L with L Lᵀ = gram, up to round-off and never below it.

    A side that fills little of its box in (η, ξ) has a matrix that is singular in floating point. The diagonal is
    raised just enough, which only adds stability to the scheme.
    """
    diagonal = np.diagonal(gram, axis1=-2, axis2=-1)
    bump = np.eye(gram.shape[-1]) * (EPS * np.sqrt(gram.shape[-1]) * diagonal + 1e-280)[..., None]
    for factor in 4.0 ** np.arange(6):
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(gram + factor * bump)
    return np.linalg.cholesky(gram + 1e4 * bump)


def project_on_partition(mass: FloatArray, load: FloatArray) -> FloatArray:
    """Solve with the mass matrices of bases that sum to one. It overwrites them, and the loads."""
    # With the constant as the first function, the masses of a sliver's own functions are not lost in larger ones.
    mass[:, 0], load[:, 0] = mass.sum(axis=1), load.sum(axis=1)
    mass[:, :, 0] = mass.sum(axis=2)
    modes = solve_scaled(mass, load)
    modes[:, 1:] += modes[:, :1]
    return modes


def solve_scaled(mass: FloatArray, load: FloatArray) -> FloatArray:
    """For functions of any size. One that is absent gets zero."""
    diagonal = np.einsum("cii->ci", mass)
    scale = np.where(diagonal > 0, diagonal, 1)[..., None] ** -0.5
    scaled = scale * mass * scale.swapaxes(1, 2)
    np.einsum("cii->ci", scaled)[:] = 1 + 1e-15
    return scale * np.linalg.solve(scaled, scale * load)
