"""A Frenet element that knows no β: polynomials of total degree m in (η, ξ) on each side, with one trace on the curve.

It is continuous across the curve, and leaves the flux condition to the weak form.
"""

from functools import cache

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, between, gauss
from ..geometry.cut_cells import MINUS, PLUS, CutCells, Strips
from ..geometry.points import Points
from ..native import reals, run
from .base import CutElement
from .boxes import Boxes
from .gram import SideIntegrals, cell_chunks, project_on_partition, side_integrals
from .tangents import Table
from .tensor import by_total_degree, legendre


class ContinuousFrenetElement(CutElement):
    """The m + 1 polynomials of ξ, and on each side the m (m + 1) / 2 that vanish on the curve.

    All but the first are orthonormal in ∫ ∇u·∇v. The first is 1 less their sum, so that the basis sums to one.

    Args:
        cut: The interface cells.
        degree: m.
        rule: Gauss points along and across a strip.
        dofs: For a subclass that has another number.
        is_filled: For one that has no functions on some sides; shape (cells, 2).
    """

    _tiny: FloatArray | float = 1e-20
    """A side with this share of its cell's area is too small for round-off to place its quadrature points."""

    def __init__(
        self, cut: CutCells, degree: int, rule: tuple[int, int], dofs: int = 0, is_filled: BoolArray | None = None
    ) -> None:
        self._cut, self._degree, products = cut, degree, (degree + 1) ** 2
        self._boxes, self._is_lost = _boxes_of_sides(cut, self._tiny)
        self._middles = np.bincount(cut.crossings.cell, cut.crossings.t) / np.bincount(cut.crossings.cell)
        self._is_whole, dofs = self._is_lost.any(axis=1), dofs or products
        self.coefficients = np.zeros((len(cut), 2, dofs, products))
        self._energies, self._integrals = np.zeros((len(cut), 2, dofs, dofs)), np.zeros((len(cut), 2, dofs))
        # The gradients lie in their span up to the turning of the frame, which the penalty's margin covers.
        self._span = by_total_degree(degree)[: -degree - 1]
        self.span_masses = np.zeros((len(cut), 2, len(self._span), len(self._span)))
        strips = cut.strips if is_filled is None else cut.strips.select(is_filled[cut.strips.cell, cut.strips.side])
        for cells in cell_chunks(len(cut), degree):
            if not len((own := strips.of_cells(cells)).cell):
                continue
            roots, means, self.span_masses[cells] = self._side_integrals(cells, own, rule)
            self._fill(basis := self.coefficients[cells], cells, roots, means)
            found = self._energies[cells], self._integrals[cells]
            run("side_energies", 2 * len(basis), dofs, products, basis, roots, means, *found)

    def products(self, points: Points) -> Table:
        assert points.frenet is not None
        return self._boxes.products(self._degree, points.frenet)

    def diffusion_matrices(self, beta: FloatArray) -> FloatArray:
        return np.einsum("cs,csij->cij", beta, self._energies)

    def from_values(self, cells: IntArray, mass: FloatArray, load: FloatArray) -> FloatArray:
        return project_on_partition(mass, load)

    def from_moments(self, cells: IntArray, beta: FloatArray, gradients: FloatArray, values: FloatArray) -> FloatArray:
        energy = np.einsum("cs,csij->cij", beta, self._energies[cells])[:, 1:, 1:]
        energy += 1e-14 * beta.min(axis=1)[:, None, None] * np.eye(energy.shape[1])
        modes = np.pad(np.linalg.solve(energy, gradients[:, 1:]), ((0, 0), (1, 0), (0, 0)))
        # Adding a number to all unknowns adds it to the function, and so sets the mean.
        integrals = np.einsum("cs,csi->ci", beta, self._integrals[cells])
        return modes + ((values - np.einsum("ci,cif->cf", integrals, modes)) / integrals.sum(axis=1)[:, None])[:, None]

    def add_span_masses(self, points: Points, weights: FloatArray, target: IntArray, masses: FloatArray) -> None:
        self.products(points).add_grams(self._span, weights, target, masses, None)

    def trace_margins(self) -> FloatArray:
        # The gradients of Q_m have the total degree 2m - 1.
        return np.where(self._is_whole, 2 * (2 * self._degree + 1) / (self._degree + 1), 1)

    def _side_integrals(self, cells: slice, strips: Strips, rule: tuple[int, int]) -> SideIntegrals:
        return side_integrals(self._cut, cells, strips, self._degree, self._boxes, rule, self._span)

    def _start(self, cells: slice) -> FloatArray:
        """The constant, the functions of each side alone, and the other traces; shape (cells, 2, dofs, products)."""
        size, (low, high) = self._degree + 1, self._boxes.interval[:, cells]
        (nodes, _), (own, projection) = gauss(size), _alike_in_all_cells(self._degree)
        first, last = self._cut.interval[:, cells, None, None]
        traces = legendre(self._degree, (between(low, high, nodes) - first) / (last - first), 0)[0, 1:]
        traces = (traces.reshape(-1, size) @ projection).reshape(traces.shape).transpose(1, 2, 0, 3) * np.tri(size)[1:]
        # Where the curve clips a corner, some functions would be mostly a large constant.
        along = legendre(self._degree, (self._middles[cells, None] - low) / (high - low), 0)[0].transpose(1, 2, 0)
        traces[..., 0] -= np.einsum("csfj,csj->csf", traces, along)
        start = own[None].repeat(len(low), axis=0)
        start[:, :, 1 - size :, :size] = traces
        if len(whole := np.flatnonzero(self._is_whole[cells])):
            amid = legendre(self._degree, np.zeros(1), 0)[0] * along[whole, :, None]
            start[whole] = np.eye(size**2)
            start[whole, :, 1:, 0] = -amid.reshape(-1, 2, size**2)[..., 1:]
        return start

    def _fill(self, basis: FloatArray, cells: slice, roots: FloatArray, means: FloatArray) -> None:
        """The basis of some cells, given their `SideIntegrals`."""
        run("joined_bases", len(basis), basis.shape[3], reals(self._start(cells)), roots, basis)


@cache
def _alike_in_all_cells(degree: int) -> tuple[FloatArray, FloatArray]:
    """`_start` without the traces; and the matrix from values at Gauss points to Legendre coefficients."""
    size, (nodes, weights) = degree + 1, gauss(degree + 1)
    i, j = np.nonzero((np.add.outer(np.arange(size), np.arange(size)) <= degree) & (np.arange(size) > 0)[:, None])
    basis, own = np.zeros((2, size**2, size, size)), np.arange(len(i))
    basis[:, 0, 0, 0] = 1
    for side in (MINUS, PLUS):
        basis[side, 1 + side * len(i) + own, i, j] = 1
        basis[side, 1 + side * len(i) + own, 0, j] = -legendre(degree, np.zeros(1))[0, i, 0]
    return basis.reshape(2, size**2, size**2), (legendre(degree, nodes)[0] * weights).T


def _boxes_of_sides(cut: CutCells, tiny: FloatArray | float) -> tuple[Boxes, BoolArray]:
    """A box for each side, so that a sliver's polynomials lose no digits; and the sides that are lost in round-off.

    Such a side shares the other's box. Its cell is as good as whole, and has the basis of Q_m.
    """
    strips, depth = cut.strips, cut.depths()
    low, high = np.full((len(cut), 2), np.inf), np.full((len(cut), 2), -np.inf)
    np.minimum.at(low, (strips.cell, strips.side), strips.start)
    np.maximum.at(high, (strips.cell, strips.side), strips.end)
    share = cut.widths() / np.diff(cut.interval, axis=0).T * depth / cut.diameter[:, None]
    is_lost = (share < tiny) | cut.lost_depths()
    depth, interval = depth * np.array([-1, 1]), np.array([low, high])
    boxes = Boxes(*(np.where(is_lost, values[..., ::-1], values) for values in (depth, interval)))
    return boxes, is_lost
