"""The private subdivision of cells into leaves, each with the arcs that lie in it."""

from typing import NamedTuple

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, taken
from ..native import Rows, collected, integers, reals, run
from . import cell_maps
from .arcs import ARC
from .arrangement import Arrangement
from .features import Features
from .proximity import nearby_pairs
from .segments import within_memory

_BYTES_PER_ARC = 5000
"""Or per leaf; with its trapezoids and their quadrature at a low degree."""

_LEAF = np.dtype(
    [
        ("cell", int),
        ("origin", float, 2),
        ("width", float),
        ("diameter", float),
        ("corners", float, (4, 2)),
        ("direction", float, 2),
    ]
)
"""`origin` is the first corner in reference coordinates. No arc and no edge is anywhere parallel to `direction`."""

_LEAF_ARC = np.dtype([("leaf", int), ("segment", int), ("arc", ARC)])


class Leaves(NamedTuple):
    """Parts of cells that are, in reference coordinates, scaled copies of the whole.

    Attributes:
        rows: As the kernels take them. The others are views of these.
        cell: Position among the subdivided cells, shape (leaves,).
        width: The scale; negative for a triangle that is turned round.
        corners: Shape (2, corners, leaves).
    """

    rows: Rows
    cell: IntArray
    width: FloatArray
    diameter: FloatArray
    corners: FloatArray


def calling_for_subdivision(
    centres: FloatArray, diameters: FloatArray, features: Features
) -> tuple[IntArray, IntArray]:
    """All (cell, feature) where the former is too large for how near it is."""
    cell, feature = nearby_pairs(centres, 1.5 * diameters, features.x, 0)
    found = np.empty(len(cell), dtype=int)
    run("are_too_large", len(cell), *taken(cell, centres, diameters), *taken(feature, *features[:2]), found)
    return cell[found > 0], feature[found > 0]


def subdivide(
    arrangement: Arrangement,
    features: Features,
    corners: FloatArray,
    pairs: tuple[IntArray, IntArray],
    is_wall: BoolArray,
) -> tuple[Leaves, Rows]:
    """The leaves of some cells, sorted by cell; and their arcs, each with its leaf and one of its segments.

    Args:
        arrangement: The interface.
        features: Toward these.
        corners: Of the cells, shape (2, corners, cells).
        pairs: (cell, segment), sorted by cell, which include all that meet.
        is_wall: Whether each edge lies on the boundary, shape (edges, cells).
    """
    size, count = corners.shape[1:]
    # A leaf's centre is within 3/4 of its cell's diameter of the cell's, and it looks up to 3/2 of its own around.
    cell, feature = nearby_pairs(corners.mean(axis=1), 2.25 * cell_maps.diameters(corners), features.x, 0)
    curves = *arrangement.curves.tables, arrangement.segments.rows, integers(arrangement.labels.run), arrangement.radii
    cells = cell_maps.packed_type(size), count, reals(corners), integers(is_wall)
    near = len(pairs[0]), integers(pairs), len(cell), cell, np.vstack(features[:2]).take(feature, axis=1)
    given = *curves, arrangement.tolerance, arrangement.thinnest, *cells, *near
    leaves, held = within_memory(
        lambda most: collected("subdivide_cells", [_LEAF, _LEAF_ARC], *given, most),
        _BYTES_PER_ARC,
        "Subdividing the cells along this interface",
        "Smooth it, or use more ranks.",
    )
    return Leaves(leaves, leaves["cell"], leaves["width"], leaves["diameter"], leaves["corners"].T[:, :size]), held
