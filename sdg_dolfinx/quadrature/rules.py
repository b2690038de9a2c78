"""Gauss rules, and the batches of points that they give."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import basix
import numpy as np

from .. import switches
from ..arrays import BoolArray, FloatArray, IntArray, chunks, is_new
from ..diagnostics import check_memory
from ..geometry.cut_cells import STRIP_POINTS
from ..geometry.points import Points
from ..pointwise.leaves import Side
from ..tagging.layout import Layout

_BYTES_PER_POINT = 150
"""Of an interface cell's quadrature, which is kept."""


class Rule(NamedTuple):
    """Numbers of Gauss points.

    Attributes:
        regular: Per direction on regular cells and their facets.
        along: Along a strip, an arc or a facet of an interface cell.
        across: Across a strip; and both ways on a piece's straight parts.
    """

    regular: int
    along: int
    across: int

    @classmethod
    def of(cls, degree: int, polynomial: bool = False) -> "Rule":
        """For an integrand of this degree in each Frenet coordinate or, if `polynomial`, each reference coordinate.

        An edge is oblique to the frame, so the two degrees add up along it. Three quarters of the points that this
        would take leave the error unchanged to three digits. The degrees of a polynomial add up across the strips too,
        and it gets enough points to be right to round-off.
        """
        if polynomial:
            return cls(degree // 2 + 1, degree + STRIP_POINTS, degree + 1)
        return cls(degree // 2 + 1, max(3 * degree // 4 + 2, STRIP_POINTS), degree // 2 + 1 + (degree < 4))

    @property
    def dofs(self) -> int:
        """A guess at the size of the basis, good enough to size batches."""
        return max(self.across**2, 8)

    def chunks(self, rows: int, points: int) -> list[slice]:
        return chunks(rows, max(1, switches.BATCH_ENTRIES // (points * self.dofs)))


@dataclass(eq=False)
class Batch:
    """Rows of quadrature points. An entity that the curve cuts has several rows, which follow each other.

    Attributes:
        sides: The points as each restriction sees them.
        weights: Shape (rows, points).
        entity: The entity of each row, as its position among those that were asked for.
        cell_sides: The restrictions that stand for different cells or pieces. No restriction means the first.
        starts, runs: The first of each run of rows that have the same entity and the same unknowns; the run of each.
        is_uniform: Whether all rows have the same weights and reference points.
    """

    sides: dict[Side, Points]
    weights: FloatArray
    entity: IntArray
    cell_sides: tuple[Side, ...] = (None,)
    is_uniform: bool = False

    def __post_init__(self) -> None:
        pieces = (points.piece.number for points in self.sides.values() if points.piece is not None)
        sides = (points.frenet.side for points in self.sides.values() if points.is_narrow and points.frenet)
        begins = is_new(self.entity, *pieces, *sides)
        self.starts = begins.nonzero()[0]
        self.runs = self.starts if len(self.starts) == len(begins) else begins.cumsum() - 1

    def among(self, positions: IntArray) -> "Batch":
        """The same, where its entities have these positions among more."""
        other = object.__new__(Batch)
        vars(other).update(vars(self), entity=positions[self.entity])
        return other

    def narrowed(self) -> "Batch":
        """The same with points that are narrow, so that a run ends where the curve is crossed."""
        copies = {id(points): copy(points) for points in self.sides.values() if points.frenet is not None}
        for points in copies.values():
            points.is_narrow = True
        sides = {side: copies.get(id(points), points) for side, points in self.sides.items()}
        return Batch(sides, self.weights, self.entity, self.cell_sides) if copies else self

    def within(self, materials: BoolArray) -> Iterator["Batch"]:
        """The rows that have one of these on some side, if there are any."""
        rows = np.any([materials[points.material] for points in self.sides.values()], axis=0)
        if rows.all():
            yield self
        elif rows.any():
            chosen = {id(points): points.select(rows) for points in self.sides.values()}
            sides = {side: chosen[id(points)] for side, points in self.sides.items()}
            yield Batch(sides, self.weights[rows], self.entity[rows], self.cell_sides)


@cache
def cell_rule(name: str, count: int) -> tuple[FloatArray, FloatArray]:
    """FFCx's on a reference cell, as exact as this many Gauss points: shape (2, 1, points), and the weights."""
    points, weights = basix.make_quadrature(basix.CellType[name], 2 * count - 1)
    return np.ascontiguousarray(np.transpose(points))[:, None], np.asarray(weights)


def check_room_for(layout: Layout, points: int) -> None:
    """Refuse more quadrature points in interface cells than there is memory for."""
    what, remedy = "The quadrature on the interface cells", "Lower the quadrature_degree."
    check_memory(_BYTES_PER_POINT * points, what, remedy, layout.cells.ranks_here)
