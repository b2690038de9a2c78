"""From the arcs in each leaf to its connected pieces, as curved trapezoids.

Parallel lines through every end of an arc, and every corner, part a leaf into slabs. Within a slab the arcs lie one
above the other, and each gap between two is a trapezoid. Trapezoids that touch across a line make up a piece.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import IntArray, place
from ..native import Rows, collected, columns, integers
from . import cell_maps
from .arcs import ARC, Arcs
from .arrangement import Arrangement
from .curves import GeometryError
from .subdivision import Leaves

_PIECE = np.dtype([("leaf", int), ("material", int)])
_TRAPEZOID = np.dtype([("piece", int), ("lead", ARC), ("other", ARC), ("up", float, 2)])
_RIM = np.dtype([("piece", int), ("edge", int), ("arc", ARC)])
BORDER = np.dtype([("pieces", int, 2), ("segments", int, 2), ("arc", ARC)])
_POINT = np.dtype([("x", float, 2)])


class Rims(NamedTuple):
    """Parts of the edges of leaves, with the piece that lies at each. The parameter t of an edge runs from 0 to 1."""

    piece: IntArray
    edge: IntArray
    arcs: Arcs


class Borders(NamedTuple):
    """Arcs within leaves, with the left and the right piece and a segment of each one's outline; shape (2, arcs)."""

    pieces: IntArray
    segments: IntArray
    arcs: Arcs


class Decomposition(NamedTuple):
    """The pieces of some leaves.

    Attributes:
        leaf, material: Of each piece. They are sorted by leaf. One that no arc bounds has the material -1.
        trapezoids: Sorted by piece. Of the two arcs of each, the one that turns more is the `lead`.
        rims, borders: As the kernels take them, sorted by leaf.
    """

    leaf: IntArray
    material: IntArray
    trapezoids: Rows
    rims: Rows
    borders: Rows


def decompose(arrangement: Arrangement, leaves: Leaves, held: Rows) -> Decomposition:
    """A leaf without arcs is one piece and one trapezoid."""
    curves = *arrangement.curves.tables, integers(arrangement.labels.materials), arrangement.thinnest
    given = cell_maps.packed_type(leaves.corners.shape[1]), len(leaves.rows), leaves.rows, len(held), held
    kinds = _PIECE, _TRAPEZOID, _RIM, BORDER, _POINT
    pieces, trapezoids, rims, borders, dissent = collected("decompose_leaves", kinds, *curves, *given)
    if len(dissent):
        raise GeometryError(
            f"The interface does not separate its two sides near {place(dissent['x'][0])}: one "
            "can go round it. Close the curve, or continue it across the whole domain."
        )
    leaf, material = columns(pieces)
    return Decomposition(leaf, material, trapezoids, rims, borders)
