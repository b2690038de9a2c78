"""Straight-sided triangles and quadrilaterals, given as corners of shape (2, 3 or 4, cells) in DOLFINx's order.

Much of what follows takes a triangle for a quadrilateral whose last two corners are one.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, cross, dot, length, turn_right
from ..native import reals, run

CornersOf = Callable[[IntArray], FloatArray]
"""From the numbers of cells to their corners."""

MeshTables = tuple[IntArray, int, FloatArray, IntArray]
"""As the kernels take a mesh: its `packed_type`, the number of its nodes, those, and the nodes of each cell."""


class CellType(NamedTuple):
    """All in which the two reference cells differ.

    Attributes:
        name: Basix's.
        corners: Shape (2, corners).
        edge_corners: The first and the second corner of each local facet.
        ring: The corners, going round anticlockwise.
        anticlockwise: 1 for each facet that runs that way, and otherwise -1.
        hats: Each corner's function, as factors of 1, X, Y and XY.
        collapse: 1 if the top of the unit square must shrink to a point to cover the cell, and otherwise 0.
        square_sides: The side of that square that becomes each facet.
        mid_lines: Those that quarter the cell, shape (2, 2, lines): coordinate, end, line.
        quarter: By the lines that have it on their left, as bits.
        quarter_widths: A quarter is the cell, scaled by this and moved to a corner of a square of side 1/2.
    """

    name: str
    corners: FloatArray
    edge_corners: IntArray
    ring: IntArray
    anticlockwise: FloatArray
    hats: FloatArray
    collapse: float
    square_sides: IntArray
    mid_lines: FloatArray
    quarter: IntArray
    quarter_widths: FloatArray

    @property
    def size(self) -> int:
        """The number of corners, and of facets."""
        return len(self.ring)

    def from_square(self, points: FloatArray) -> FloatArray:
        """Reference points of points of the unit square. Even ticks on its sides stay even on the facets."""
        x, y = points
        return np.array([x * (1 - self.collapse * y), y])

    def grid(self, ticks: FloatArray) -> FloatArray:
        """A tensor grid on the square as reference points, shape (2, 1, points); Y runs fastest."""
        return self.from_square(square_grid(ticks))

    def hat_values(self, x: FloatArray, y: FloatArray) -> FloatArray:
        """Shape (rows, corners, ...) for reference coordinates of shape (rows, ...)."""
        return np.stack([a + b * x + (c + d * x) * y for a, b, c, d in self.hats], axis=1)


QUADRILATERAL = CellType(
    name="quadrilateral",
    corners=np.array([[0.0, 1, 0, 1], [0, 0, 1, 1]]),
    edge_corners=np.array([[0, 0, 1, 2], [1, 2, 3, 3]]),
    ring=np.array([0, 1, 3, 2]),
    anticlockwise=np.array([1.0, -1, 1, -1]),
    hats=np.array([[1.0, -1, -1, 1], [0, 1, 0, -1], [0, 0, 1, -1], [0, 0, 0, 1]]),
    collapse=0,
    square_sides=np.arange(4),
    mid_lines=np.array([[[0.5, 0], [0.5, 1]], [[1, 0.5], [0, 0.5]]]),
    quarter=np.arange(4),
    quarter_widths=np.full(4, 0.5),
)
TRIANGLE = CellType(
    name="triangle",
    corners=np.array([[0.0, 1, 0], [0, 0, 1]]),
    edge_corners=np.array([[1, 0, 0], [2, 2, 1]]),
    ring=np.arange(3),
    anticlockwise=np.array([1.0, -1, 1]),
    hats=np.array([[1.0, -1, -1, 0], [0, 1, 0, 0], [0, 0, 1, 0]]),
    collapse=1,
    square_sides=np.array([2, 1, 0]),
    mid_lines=np.array([[[0.5, 0, 0], [0.5, 0.5, 0.5]], [[0.5, 0.5, 0.5], [0, 0.5, 0]]]),
    quarter=np.array([0, 1, 2, 3, 3, 1, 2, 3]),
    quarter_widths=np.array([0.5, 0.5, 0.5, -0.5]),
)
CELL_TYPES = {kind.size: kind for kind in (TRIANGLE, QUADRILATERAL)}


def type_of(corners: FloatArray) -> CellType:
    return CELL_TYPES[corners.shape[1]]


@cache
def packed_type(size: int) -> IntArray:
    """The type with this many corners, as the kernels' `CellKind`."""
    kind, corner = CELL_TYPES[size], np.minimum(np.arange(4), size - 1)
    wholes = (
        [size, kind.mid_lines.shape[2]],
        kind.edge_corners.T[corner],
        kind.quarter[np.arange(8) % len(kind.quarter)],
    )
    rest = kind.anticlockwise[corner], kind.quarter_widths, kind.corners.T[corner], kind.mid_lines.T[[0, 1, -1]]
    return np.concatenate([*wholes, np.concatenate(rest, axis=None).view(np.int64)], axis=None)


def square_grid(ticks: FloatArray) -> FloatArray:
    """The tensor grid on the unit square, shape (2, 1, points); Y runs fastest."""
    return np.array(np.meshgrid(ticks, ticks, indexing="ij")).reshape(2, 1, -1)


def signed_areas(corners: FloatArray) -> FloatArray:
    """Areas, negative where the map from the reference cell is a reflection."""
    return cross(corners[:, -1] - corners[:, 0], corners[:, 2] - corners[:, 1]) / 2


def diameters(corners: FloatArray) -> FloatArray:
    """The largest distance between two corners."""
    differences = (corners[:, i] - corners[:, j] for i in range(corners.shape[1]) for j in range(i))
    return np.sqrt(np.maximum.reduce([dot(d, d) for d in differences]))


def edges(corners: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The first and the second end of all local facets, each of the shape of the corners."""
    first, second = type_of(corners).edge_corners
    return corners[:, first], corners[:, second]


def edge_vectors(corners: FloatArray) -> FloatArray:
    """From the first to the second end of each local facet."""
    first, second = edges(corners)
    return second - first


def edge_ends(corners: FloatArray, facets: IntArray) -> tuple[FloatArray, FloatArray]:
    """The first and the second end of one local facet per cell, each of shape (2, cells)."""
    rows, (first, second) = np.arange(len(facets)), type_of(corners).edge_corners[:, facets]
    return corners[:, first, rows], corners[:, second, rows]


def outward_normals(corners: FloatArray) -> FloatArray:
    """Unit normals of the local facets, in the shape of the corners."""
    vectors, signs = edge_vectors(corners), type_of(corners).anticlockwise[:, None]
    return turn_right(vectors) * (signs * np.sign(signed_areas(corners)) / length(vectors))


def are_rectangles(corners: FloatArray) -> BoolArray:
    vectors = edge_vectors(corners)
    before, after = vectors.take((0, 0, -1), axis=1), vectors.take((1, 2, 1), axis=1)
    return (np.abs(dot(before, after)) <= 1e-9 * length(before) * length(after)).all(axis=0)


def depths(corners: FloatArray, x: FloatArray) -> FloatArray:
    """How far each cell's point of x, shape (2, cells), is inside each of its facets."""
    return dot(outward_normals(corners), edges(corners)[0] - x[:, None])


def contain(corners: FloatArray, x: FloatArray, tolerance: float = 0.0) -> BoolArray:
    """Whether each cell holds its point of x, shape (2, cells)."""
    return (depths(corners, x) >= -tolerance).all(axis=0)


def bilinear_terms(corners: FloatArray) -> FloatArray:
    """Coefficients of 1, X, Y and XY in the map from the reference cell, shape (4, 2, cells, 1)."""
    a, b, c, *d = corners.transpose(1, 0, 2)[..., None]
    return np.array([a, b - a, c - a, (d[0] - c) - (b - a) if d else np.zeros_like(a)])


def push_forward(corners: FloatArray, reference: FloatArray) -> FloatArray:
    """Physical points, shape (2, cells, points), of reference points, shape (2, cells or 1, points)."""
    terms, (x, y) = bilinear_terms(corners), reference
    if len(x) == 1:
        return terms[..., 0].transpose(1, 2, 0) @ np.vstack([np.ones_like(x), x, y, x * y])
    origin, along_x, along_y, twist = terms
    return origin + along_x * x + along_y * y + twist * (x * y)


def jacobian_columns(corners: FloatArray, reference: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Derivatives of the physical point by X and by Y, each of shape (2, cells, points or 1)."""
    _, along_x, along_y, twist = bilinear_terms(corners)
    if not twist.any():
        return along_x, along_y
    return along_x + twist * reference[1], along_y + twist * reference[0]


def reference_gradients(corners: FloatArray, reference: FloatArray) -> FloatArray:
    """Gradients of X and of Y, shape (2, 2, cells, points or 1)."""
    by_x, by_y = jacobian_columns(corners, reference)
    return np.array([turn_right(by_y), -turn_right(by_x)]) / cross(by_x, by_y)


def pull_back(corners: FloatArray, x: FloatArray) -> FloatArray:
    """Reference points of physical points, shape (2, cells, points). Points may lie somewhat outside their cell."""
    reference, terms = np.empty(x.shape), bilinear_terms(corners)
    run("reference_points", *x.shape[1:], reals(terms, (4, 2, x.shape[1], 1)), reals(x), reference)
    return reference
