"""Straight-sided quadrilaterals, given as corners of shape (2, 4, cells) in DOLFINx's vertex order."""

from collections.abc import Callable

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, cross, dot, length, turn_right

CornersOf = Callable[[IntArray], FloatArray]
"""From the numbers of cells to their corners."""

REFERENCE_CORNERS = np.array([[0.0, 1.0, 0.0, 1.0], [0.0, 0.0, 1.0, 1.0]])
EDGE_CORNERS = np.array([[0, 0, 1, 2], [1, 2, 3, 3]])
"""First and second corner of each local facet."""

_ANTICLOCKWISE = np.array([1.0, -1.0, 1.0, -1.0])


def reference_grid(ticks: FloatArray) -> FloatArray:
    """The tensor grid on the reference cell, shape (2, 1, points); Y runs fastest."""
    return np.array(np.meshgrid(ticks, ticks, indexing="ij")).reshape(2, 1, -1)


def signed_areas(corners: FloatArray) -> FloatArray:
    """Areas, negative where the map from the reference cell is a reflection."""
    return cross(corners[:, 3] - corners[:, 0], corners[:, 2] - corners[:, 1]) / 2


def diameters(corners: FloatArray) -> FloatArray:
    """The largest distance between two corners."""
    differences = (corners[:, i] - corners[:, j] for i in range(4) for j in range(i))
    return np.sqrt(np.maximum.reduce([dot(d, d) for d in differences]))


def edge_vectors(corners: FloatArray) -> FloatArray:
    """From the first to the second corner of each local facet, shape (2, 4, cells)."""
    return corners[:, EDGE_CORNERS[1]] - corners[:, EDGE_CORNERS[0]]


def edge_ends(corners: FloatArray, facets: IntArray) -> tuple[FloatArray, FloatArray]:
    """The first and the second end of one local facet per cell, each of shape (2, cells)."""
    rows = np.arange(len(facets))
    return corners[:, EDGE_CORNERS[0, facets], rows], corners[:, EDGE_CORNERS[1, facets], rows]


def outward_normals(corners: FloatArray) -> FloatArray:
    """Unit normals of the local facets, shape (2, 4, cells)."""
    edges = edge_vectors(corners)
    return turn_right(edges) * (_ANTICLOCKWISE[:, None] * np.sign(signed_areas(corners)) / length(edges))


def are_convex(corners: FloatArray) -> BoolArray:
    """Whether all four angles are below 180 degrees."""
    bottom, left, right, top = (corners[:, j] - corners[:, i] for i, j in EDGE_CORNERS.T)
    turns = np.array([cross(bottom, left), cross(bottom, right), cross(top, left), cross(top, right)])
    return turns.min(axis=0) * turns.max(axis=0) > 0


def contain(corners: FloatArray, x: FloatArray, tolerance: float = 0.0) -> BoolArray:
    """Whether each cell holds its point of x, shape (2, cells)."""
    return (dot(outward_normals(corners), x[:, None] - corners[:, EDGE_CORNERS[0]]) <= tolerance).all(axis=0)


def bilinear_terms(corners: FloatArray) -> FloatArray:
    """Coefficients of 1, X, Y and XY in the map from the reference cell, shape (4, 2, cells, 1)."""
    a, b, c, d = corners.transpose(1, 0, 2)[..., None]
    return np.array([a, b - a, c - a, (d - c) - (b - a)])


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
    # Relative to a corner, so that a mesh far from the origin converges as fast as any.
    x, corners = x - corners[:, 0, :, None], corners - corners[:, :1]
    reference, is_affine = np.full_like(x, 0.5), not bilinear_terms(corners)[3].any()
    for _ in range(30):
        gap = x - push_forward(corners, reference)
        by_x, by_y = jacobian_columns(corners, reference)
        with np.errstate(all="ignore"):
            step = np.array([cross(gap, by_y), cross(by_x, gap)]) / cross(by_x, by_y)
        # Far outside a distorted cell the map has no inverse; the bound keeps such points finite.
        previous, reference = reference, np.clip(reference + np.nan_to_num(step), -1e3, 1e3)
        if is_affine or np.abs(reference - previous).max(initial=0) < 1e-9:
            break
    return reference
