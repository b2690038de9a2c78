"""The general space's Frenet element where a side is a void, or where the basis does not join the sides."""

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray
from ..geometry.cut_cells import CutCells
from .continuous import ContinuousFrenetElement
from .gram import gram_root, solve_scaled
from .tensor import by_total_degree

_DISTINCT = 1e-5
"""The least difference at which a product adds a function."""


class SidedFrenetElement(ContinuousFrenetElement):
    """Each side that stands by itself has the polynomials of total degree m in (η, ξ), with a basis like a piece's.

    Args:
        cut: The interface cells.
        degree: m.
        rule: Gauss points along and across a strip.
        is_filled: Whether each side is no void, shape (cells, 2).
        joins: Whether two such sides have one trace on the curve.
        has_contacts: Whether there are two such sides anywhere, on any rank.
    """

    def __init__(
        self, cut: CutCells, degree: int, rule: tuple[int, int], is_filled: BoolArray, joins: bool, has_contacts: bool
    ) -> None:
        self._is_filled, self._is_joined = is_filled, joins & is_filled.all(axis=1)
        self._kept, self._widths = by_total_degree(degree), cut.widths()
        offset = len(self._kept) if has_contacts and not joins else 0
        self._offsets = np.array([0, offset])
        super().__init__(cut, degree, rule, 0 if joins and has_contacts else offset + len(self._kept), is_filled)

    def has_sides(self) -> BoolArray:
        return self._is_joined[:, None] | (self._is_filled & ~self._is_lost)

    def own_blocks(self) -> IntArray:
        return np.where(self.has_sides() & ~self._is_joined[:, None], self._offsets, -1)

    def has_functions(self) -> BoolArray:
        first, slots = self.own_blocks()[..., None], np.arange(self.coefficients.shape[2])
        in_block = (first >= 0) & (slots >= first) & (slots < first + len(self._kept))
        return self._is_joined[:, None] | (in_block & self.coefficients.any(axis=3)).any(axis=1)

    def units(self) -> FloatArray:
        # A function that varies across a sliver has a unit energy, and so tiny values.
        return np.minimum(1, 1e3 * np.abs(self.coefficients).max(axis=(1, 3)))

    def from_values(self, cells: IntArray, mass: FloatArray, load: FloatArray) -> FloatArray:
        is_joined, unknowns = self._is_joined[cells], solve_scaled(mass, load)
        unknowns[is_joined] = super().from_values(cells[is_joined], mass[is_joined], load[is_joined])
        return unknowns

    def _fill(self, basis: FloatArray, cells: slice, roots: FloatArray, means: FloatArray) -> None:
        if (is_joined := self._is_joined[cells]).any():
            super()._fill(basis, cells, roots, means)
            basis[~is_joined] = 0
        cell, side = np.nonzero(self._is_filled[cells] & ~self._is_lost[cells] & ~is_joined[:, None])
        is_used, kept = self._distinct_products(cells)[cell, side, :, None], self._kept
        rows = roots[cell, side][:, kept[1:] - 1] * is_used
        # The products have a mean square of about one on their side, which keeps a sliver's functions small.
        inverse_root = gram_root(rows @ rows.swapaxes(1, 2) + np.eye(len(kept) - 1), inverts=True) * is_used
        means = means[cell, side][:, kept[1:], None] / means[cell, side, :1, None]
        slots = self._offsets[side, None, None] + np.arange(len(kept))[:, None]
        basis[cell[:, None, None], side[:, None, None], slots, kept] = _partition_of_unity(inverse_root, means)

    def _distinct_products(self, cells: slice) -> BoolArray:
        """Which of all but the constant each side needs, shape (cells, 2, products).

        A curve that passes close to two vertices leaves two specks. Each further pair of powers of ξ differs from the
        lower ones there by another factor of their width, and would soon make the matrix singular.
        """
        share = self._widths[cells] / np.diff(self._boxes.interval[:, cells], axis=0)[0]
        return share[..., None] ** (self._kept[1:] % (self._degree + 1) // 2) > _DISTINCT


def _partition_of_unity(modes: FloatArray, means: FloatArray) -> FloatArray:
    """These combinations of all products but the constant, less their means; and before them 1 less their sum."""
    basis = np.zeros((len(modes), *[modes.shape[1] + 1] * 2))
    basis[:, 1:, 1:], basis[:, 1:, :1] = modes, -modes @ means
    basis[:, 0] = np.eye(basis.shape[1])[0] - basis[:, 1:].sum(axis=1)
    return basis
