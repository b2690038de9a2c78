"""Frenet polynomials in which two make room for x and y.

A stiff body can turn, or cancel a uniform field, only if its space holds x and y. Neither is a polynomial of η and ξ.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, between, dot, gauss
from ..geometry.arcs import STRAIGHT
from ..geometry.curves import CurveSet, Frame
from ..geometry.cut_cells import CutCells
from ..geometry.split_cells import SplitCells
from ..products import Product, add_integrals
from .boxes import Boxes
from .tensor import SLOPES, VALUES, Direction, Directions, TensorTable, legendre, legendre_line

_LINEAR = np.array([1, 2])
"""Among the products of degree 1."""

_FLAT = 1e3
"""In clearances: a thinner part keeps η and ξ. It is as good as straight, and positions would not resolve it."""

_KEEPS_ETA = 0.01
"""A piece does if its curve leaves the tangent by this share of its depth."""

_KEEPS_BOTH = 0.1
"""Likewise, for a coat at degree 1."""

_EVEN = 0.85
"""The share of its box that such a coat fills. A cusp or a neck fills less."""


def off_tangent(
    curves: CurveSet, curve: IntArray, first: FloatArray, last: FloatArray, degree: int
) -> tuple[Frame, FloatArray]:
    """The frames amid some arcs; and the sizes of the Legendre coefficients of their distances from those tangents."""
    middle, (nodes, weights) = curves.frame(curve, (first + last) / 2), gauss(degree + 2)
    line = curves.frame(curve[:, None], between(first, last, nodes)).point
    across = dot(line - middle.point[..., None], middle.normal[..., None])
    return middle, np.abs(across * weights @ legendre(degree, nodes, 0)[0].T)


class Tangents(NamedTuple):
    """For each of some parts, Cartesian coordinates along and across a tangent of its curve.

    Attributes:
        centre: Where both are ½; shape (2, parts).
        gradients: Shape (2 coordinates, 2, parts).
        slots: The products that they replace, shape (parts, 2).
        is_curved: A part without this keeps all its products.
        cannot_turn: Whether a part keeps them though it is curved.
    """

    centre: FloatArray
    gradients: FloatArray
    slots: IntArray
    is_curved: BoolArray
    cannot_turn: BoolArray

    @classmethod
    def of_sides(cls, cut: CutCells, boxes: Boxes, degree: int) -> "Tangents":
        """Cell by cell. They replace ξ and η."""
        depth, (low, high) = boxes
        frame = cut.frame(np.arange(len(cut)), (low + high) / 2)
        centre = frame.point + depth / 2 * frame.normal
        gradients = np.array([frame.tangent / (frame.speed * (high - low)), frame.normal / depth])
        is_curved = ((np.abs(depth) > _FLAT * cut.clearance) & ~cut.curves.is_straight[cut.curve, None]).ravel()
        slots = np.tile([1, degree + 1], (depth.size, 1))
        return cls(centre.reshape(2, -1), gradients.reshape(2, 2, -1), slots, is_curved, np.zeros_like(is_curved))

    @classmethod
    def of_pieces(cls, split: SplitCells, degree: int) -> "Tangents":
        """A coat needs η itself, so the coordinate across replaces the power of ξ that it has the most of.

        Degree 1 has no such power. There a coat keeps η and ξ, which a soft one needs.
        """
        frames, bent = split.frames, np.flatnonzero(split.frames.curve != STRAIGHT)
        (first, low), (last, high) = frames.box[..., bent] + np.array([frames.t[bent], 0 * bent])
        middle, powers = off_tangent(split.curves, frames.curve[bent], first, last, max(degree, 2))
        # In the units of a box, whose linear polynomial has the slope √12.
        powers = np.sqrt(12) * powers[:, 2:]
        depth, bend = high - low, powers.max(axis=1)

        gradients, slots = np.zeros((2, 2, len(split))), np.tile([degree + 1, 1], (len(split), 1))
        gradients[..., bent] = middle.tangent / (middle.speed * (last - first)), middle.normal / np.maximum(depth, bend)
        is_curved, cannot_turn = np.zeros((2, len(split)), dtype=bool)
        is_curved[bent] = np.maximum(depth, bend) > _FLAT * split.tolerance
        if degree > 1:
            slots[bent, 1] = np.where(bend > _KEEPS_ETA * depth, (degree + 1) * (2 + powers.argmax(axis=1)), 1)
        else:
            is_even = split.area[bent] > _EVEN * depth * middle.speed * (last - first)
            rows = np.flatnonzero(is_curved[bent] & (bend > _KEEPS_BOTH * depth) & is_even)
            cannot_turn[bent[rows]] = split.are_coats(bent[rows], middle.point[:, rows], middle.normal[:, rows])
        return cls(frames.centre, gradients, slots, is_curved & ~cannot_turn, cannot_turn)

    def table(self, products: TensorTable, part: IntArray, x: FloatArray) -> "TensorTable | LinearTable":
        """At positions of shape (2, rows, points)."""
        if not self.is_curved[part].any():
            return products
        along, across = gradients = self.gradients[..., part, None]
        first, second = (0.5 + dot(x - self.centre[:, part, None], g) for g in (across, along))
        linear = TensorTable(legendre_line(1), first, second, lambda: gradients[::-1])
        return LinearTable(products, linear, self.slots[part], self.is_curved[part])


class LinearTable(NamedTuple):
    """Stands for a `TensorTable` whose products in some slots of each curved row are those of a linear one."""

    curved: TensorTable
    linear: TensorTable
    slots: IntArray
    is_curved: BoolArray

    def combinations(self, coefficients: FloatArray, which: IntArray, directions: Directions) -> list[FloatArray]:
        rows, curved = np.arange(len(which)), coefficients[which]
        linear = np.zeros((*curved.shape[:2], 4))
        at = rows[self.is_curved, None]
        linear[at, :, _LINEAR] = curved[at, :, self.slots[self.is_curved]]
        curved[at, :, self.slots[self.is_curved]] = 0
        tables = self.curved.combinations(curved, rows, directions)
        for table, more in zip(tables, self.linear.combinations(linear, rows, directions)):
            table += more
        return tables

    def some(self, products: IntArray, directions: Directions) -> list[FloatArray]:
        chosen = np.eye(self.curved.line.size**2)[None, products]
        return self.combinations(chosen, np.zeros(len(self.slots), dtype=int), directions)

    def field(self, coefficients: FloatArray, direction: Direction) -> FloatArray:
        return self.combinations(coefficients[:, None], np.arange(len(coefficients)), (direction,))[0][:, 0]

    def add_grams(
        self, products: IntArray, weights: FloatArray, target: IntArray, masses: FloatArray, energies: FloatArray | None
    ) -> None:
        values, *slopes = self.some(products, VALUES if energies is None else VALUES + SLOPES)
        add_integrals(masses, target, weights, [Product(values, values)])
        if energies is not None:
            add_integrals(energies, target, weights, [Product(slope, slope) for slope in slopes])

    def moments(self, weights: FloatArray) -> FloatArray:
        found, rows = self.curved.moments(weights), np.flatnonzero(self.is_curved)[:, None]
        found[rows, self.slots[self.is_curved]] = self.linear.moments(weights)[rows, _LINEAR]
        return found


Table = TensorTable | LinearTable
