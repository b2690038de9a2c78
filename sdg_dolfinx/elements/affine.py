"""The Frenet element of vector and periodic spaces: each side has its own basis, with x and y in the places of η and ξ.

So it holds the rigid motions and the corrector of a stiff body, and no shared trace lets a soft side strain a small
stiff one. Edge terms join the sides.
"""

from functools import cached_property

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, gauss
from ..geometry.cut_cells import CutCells, FrenetPoints, Strips
from ..geometry.points import Points
from .gram import SideIntegrals, gram_root
from .sided import SidedFrenetElement
from .tangents import Table, Tangents

_BORROWS = 1e-15
"""Of its cell's area. A smaller side between two materials would be strained by their mismatch."""


class AffineFrenetElement(SidedFrenetElement):
    """Its arguments are those of its base class. But `joins` only has a lost side take the other one's functions.

    Edge terms cannot join a side that has none, and the arc would be a tiny crack.
    """

    def __init__(
        self, cut: CutCells, degree: int, rule: tuple[int, int], is_filled: BoolArray, joins: bool, has_contacts: bool
    ) -> None:
        is_bonded = joins & is_filled.all(axis=1, keepdims=True)
        self._tiny = np.where(is_bonded, _BORROWS, self._tiny)
        super().__init__(cut, degree, rule, is_filled, False, has_contacts)
        self._borrows = self._is_lost & ~self._is_lost[:, ::-1] & is_bonded
        self.coefficients[self._borrows] = self.coefficients[:, ::-1][self._borrows]

    def has_sides(self) -> BoolArray:
        return super().has_sides() | self._borrows

    def own_blocks(self) -> IntArray:
        return np.where(self._borrows, self._offsets[::-1], super().own_blocks())

    @cached_property
    def _tangents(self) -> Tangents:
        return Tangents.of_sides(self._cut, self._boxes, self._degree)

    def products(self, points: Points) -> Table:
        assert points.frenet is not None
        return self._table(points.frenet, points.x)

    def _table(self, frenet: FrenetPoints, x: FloatArray) -> Table:
        return self._tangents.table(self._boxes.products(self._degree, frenet), 2 * frenet.cell + frenet.side, x)

    def _side_integrals(self, cells: slice, strips: Strips, rule: tuple[int, int]) -> SideIntegrals:
        (along, along_weights), (across, across_weights) = map(gauss, rule)
        frenet, x, area = self._cut.fill(strips, along, across)
        size, weights = (self._degree + 1) ** 2, area * np.outer(along_weights, across_weights).ravel()
        masses, energies = np.zeros((2, len(self._cut.cells[cells]), 2, size, size))
        sides = 2 * (strips.cell - cells.start) + strips.side
        self._table(frenet, x).add_grams(np.arange(size), weights, sides, masses, energies)
        of_span = masses[..., self._span[:, None], self._span]
        return SideIntegrals(gram_root(energies[..., 1:, 1:]), masses[:, :, 0].copy(), of_span)
