"""A Frenet element that knows no β: polynomials of total degree m in (η, ξ) on each side, with one trace on the curve.

It is continuous across the curve, and leaves the flux condition to the weak form.
"""

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, between, chunks, gauss
from ..geometry.cut_cells import MINUS, PLUS, CutCells, Strips
from ..geometry.points import Points
from .base import CutElement
from .boxes import Boxes
from .gram import CHUNK_ENTRIES, SideIntegrals, gram_root, project_on_partition
from .tangents import Table
from .tensor import legendre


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
        self._span = np.flatnonzero(_total_degrees(degree) < degree)
        self.span_masses = np.zeros((len(cut), 2, len(self._span), len(self._span)))
        strips = cut.strips if is_filled is None else cut.strips.select(is_filled[cut.strips.cell, cut.strips.side])
        for cells in chunks(len(cut), max(1, CHUNK_ENTRIES // products**2)):
            if not len((own := strips.of_cells(cells)).cell):
                continue
            gram, integrals, self.span_masses[cells] = self._side_integrals(cells, own, rule)
            # The first product is the constant, which has no energy.
            root, basis = gram_root(gram[..., 1:, 1:]), self.coefficients[cells]
            self._fill(basis, cells, root, integrals)
            rows = basis[..., 1:] @ root
            self._energies[cells] = rows @ rows.swapaxes(2, 3)
            self._integrals[cells] = (basis @ integrals[..., None])[..., 0]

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

    def gradient_span(self, points: Points) -> FloatArray:
        return self.products(points).some(self._span, None)

    def trace_margins(self) -> FloatArray:
        # The gradients of Q_m have the total degree 2m - 1.
        return np.where(self._is_whole, 2 * (2 * self._degree + 1) / (self._degree + 1), 1)

    def _side_integrals(self, cells: slice, strips: Strips, rule: tuple[int, int]) -> tuple[FloatArray, ...]:
        """The energies and the integrals of the products, and `span_masses`."""
        integrals = SideIntegrals(self._cut, cells, strips, self._degree, self._boxes, rule)
        return *integrals.energies(), integrals.masses(self._span)

    def _start(self, cells: slice) -> FloatArray:
        """The constant, the functions of each side alone, and the other traces; shape (cells, 2, dofs, products)."""
        size, (low, high) = self._degree + 1, self._boxes.interval[:, cells]
        i, j = np.nonzero((_total_degrees(self._degree) <= self._degree) & (np.arange(size) > 0)[:, None])
        basis, own = np.zeros((len(low), 2, size**2, size, size)), np.arange(len(i))
        for side in (MINUS, PLUS):
            basis[:, side, 1 + side * len(i) + own, i, j] = 1
            basis[:, side, 1 + side * len(i) + own, 0, j] = -legendre(self._degree, np.zeros(1))[0, i, 0]

        nodes, weights = gauss(size)
        first, last = self._cut.interval[:, cells, None, None]
        traces = legendre(self._degree, (between(low, high, nodes) - first) / (last - first))[0]
        traces = np.tril(np.moveaxis(traces, 0, 2) * weights @ legendre(self._degree, nodes)[0].T)
        basis[:, :, 0, 0, 0], basis[:, :, 1 + 2 * len(i) :, 0] = 1, traces[:, :, 1:]
        start = np.where(
            self._is_whole[cells, None, None, None], np.eye(size**2), basis.reshape(-1, 2, size**2, size**2)
        )
        # Where the curve clips a corner, some functions would be mostly a large constant.
        along = legendre(self._degree, (self._middles[cells, None] - low) / (high - low), 0)[0]
        amid = np.einsum("i,jcs->csij", legendre(self._degree, np.zeros(1), 0)[0, :, 0], along)
        shared = np.where(self._is_whole[cells, None], 1, 1 + 2 * len(i))[..., None] <= np.arange(size**2)
        start[..., 0] -= shared * (start @ amid.reshape(-1, 2, size**2, 1))[..., 0]
        return start

    def _fill(self, basis: FloatArray, cells: slice, root: FloatArray, integrals: FloatArray) -> None:
        """The basis of some cells, given the root of the products' energy and their integrals on each side."""
        start = self._start(cells)
        rows = np.concatenate((start[:, :, 1:, 1:] @ root).swapaxes(0, 1), axis=2)
        triangle = np.linalg.qr(rows.swapaxes(1, 2), mode="r")
        # A positive diagonal makes the basis unique.
        change = np.linalg.inv(triangle * np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, :, None]).swapaxes(1, 2)
        # The two sides' own functions are orthogonal, and round-off must not mix a stiff side into a soft one.
        own = self._degree * (self._degree + 1) // 2
        change[~self._is_whole[cells], own : 2 * own, :own] = 0

        basis[:, :, 1:] = change[:, None] @ start[:, :, 1:]
        basis[:, :, 0] = start[:, :, 0] - basis[:, :, 1:].sum(axis=2)


def _total_degrees(degree: int) -> IntArray:
    return np.add.outer(np.arange(degree + 1), np.arange(degree + 1))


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
