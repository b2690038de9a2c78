"""The private subdivision of cells into leaves, each with the arcs that lie in it."""

from typing import NamedTuple

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, chunks, cross, is_new, length, run_ends, taken
from ..diagnostics import check_memory
from . import cell_maps
from .arcs import STRAIGHT, Arcs, cut_by_lines
from .arrangement import Arrangement
from .features import Features
from .proximity import nearby_pairs

_ANGLES = np.pi * (np.arange(16) + 0.3183) / 16
_DIRECTIONS = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])

_QUARTER_ORIGINS = cell_maps.QUADRILATERAL.corners / 2

_SMALLEST = 1e5
"""Diameter of a leaf that is still subdivided, in tolerances."""

_BYTES_PER_ARC = 5000
"""With its trapezoids and their quadrature at a low degree."""


class Leaves(NamedTuple):
    """Parts of cells that are, in reference coordinates, scaled copies of the whole.

    Attributes:
        cell: Position among the subdivided cells, shape (leaves,).
        origin: The reference coordinates of the first corner, shape (2, leaves).
        width: The scale; negative for a triangle that is turned round.
        corners: Shape (2, corners, leaves).
        direction: One to which no arc and no edge of the leaf is parallel anywhere, shape (2, leaves).
    """

    cell: IntArray
    origin: FloatArray
    width: FloatArray
    corners: FloatArray
    direction: FloatArray

    def select(self, rows: IntArray | BoolArray) -> "Leaves":
        return Leaves(*taken(rows, *self))


class LeafArcs(NamedTuple):
    """Arcs, with the leaf that each lies in, and one of the segments that it is made of."""

    leaf: IntArray
    segment: IntArray
    arcs: Arcs

    def select(self, rows: IntArray | BoolArray) -> "LeafArcs":
        return LeafArcs(self.leaf[rows], self.segment[rows], self.arcs.select(rows))


def calling_for_subdivision(
    centres: FloatArray, diameters: FloatArray, features: Features
) -> tuple[IntArray, IntArray]:
    """All (cell or leaf, feature) where the former is too large for how near it is."""
    leaf, feature = nearby_pairs(centres, 1.5 * diameters, features.x, np.zeros(len(features.size)))
    levels = np.log2(diameters[leaf] / features.size[feature])
    # The large leaves have the largest errors, and so keep the most distance.
    reach = diameters[leaf] * np.minimum(0.6 + 0.06 * levels, 1.5)
    near = (levels > 0) & (length(centres[:, leaf] - features.x[:, feature]) < reach)
    return leaf[near], feature[near]


def subdivide(
    arrangement: Arrangement,
    features: Features,
    corners: FloatArray,
    pairs: tuple[IntArray, IntArray],
    is_wall: BoolArray,
) -> tuple[Leaves, LeafArcs]:
    """The leaves of some cells, sorted by cell, and their arcs.

    Args:
        arrangement: The interface.
        features: Toward these.
        corners: Of the cells, shape (2, corners, cells).
        pairs: (cell, segment), which include all that meet.
        is_wall: Whether each edge lies on the boundary, shape (edges, cells).
    """
    count = corners.shape[2]
    leaves = Leaves(np.arange(count), np.zeros((2, count)), np.ones(count), corners, np.zeros((2, count)))
    held = _clipped(arrangement, corners, is_wall, *pairs)
    # Each boundary facet needs an unknown of its cell to stand for it, and a piece may have only three.
    is_alone = is_wall.all(axis=0)
    done: list[tuple[Leaves, LeafArcs]] = []
    total = 0
    while True:
        diameters = cell_maps.diameters(leaves.corners)
        direction, is_clear = _directions(arrangement, leaves.corners, held)
        again = (leaves.width == 1) & is_alone[leaves.cell]
        again[calling_for_subdivision(leaves.corners.mean(axis=1), diameters, features)[0]] = True
        # One polynomial cannot follow a piece that winds through its leaf.
        is_crowded = np.bincount(held.leaf, length(held.arcs.chords), len(again)) > 2.1 * diameters
        again |= is_crowded & (np.abs(leaves.width) > 0.2)
        again[_holding_cusps(arrangement, leaves.corners, diameters, held)] = False
        again = (again | ~is_clear) & (diameters > _SMALLEST * arrangement.tolerance)

        final = held.select(~again[held.leaf])
        final = final._replace(leaf=total + (np.cumsum(~again) - 1)[final.leaf])
        done.append((leaves._replace(direction=direction).select(~again), final))
        total += int((~again).sum())
        needed = _BYTES_PER_ARC * (total + 4 * again.sum() + len(held.leaf) + sum(len(arcs.leaf) for _, arcs in done))
        check_memory(needed, "Subdividing the cells along this interface", "Smooth it, or use more ranks.")
        if not again.any():
            break
        held = held.select(again[held.leaf])
        leaves, held = _children(
            arrangement, corners, leaves.select(again), held._replace(leaf=(np.cumsum(again) - 1)[held.leaf])
        )

    leaves = Leaves(*(np.concatenate(values, axis=-1) for values in zip(*(each for each, _ in done))))
    leaf, segment, arcs = zip(*(each for _, each in done))
    order = np.argsort(leaves.cell, kind="stable")
    held = LeafArcs(np.argsort(order)[np.concatenate(leaf)], np.concatenate(segment), Arcs.joined(arcs))
    return leaves.select(order), _merged(arrangement, held)


def _holding_cusps(arrangement: Arrangement, corners: FloatArray, diameters: FloatArray, held: LeafArcs) -> IntArray:
    """The leaves in which a curve leaves an edge so slowly that their quarters would lose the sliver between."""
    bends = arrangement.radii[held.segment] * arrangement.thinnest
    leaf, _, arcs = held.select((diameters[held.leaf] ** 2 < 100 * bends) & (bends < np.inf))
    origin, edge, _ = cell_maps.shared_edges(corners[:, :, leaf])
    heights = np.abs(cross(edge[:, :, None], arcs.x[:, None] - origin[:, :, None]) / length(edge)[:, None])
    hugs = (heights.max(axis=1) < 16 * arrangement.thinnest).any(axis=0)
    return leaf[hugs & (length(arcs.chords) > diameters[leaf] / 4)]


def _clipped(
    arrangement: Arrangement, corners: FloatArray, is_wall: BoolArray, cell: IntArray, segment: IntArray
) -> LeafArcs:
    """An arc that lies on an edge belongs to neither cell. The seam there finds two materials, and stands for it."""
    origin, edge, _ = cell_maps.shared_edges(corners[:, :, cell])
    arcs = Arcs.of(arrangement.curves, arrangement.segments.select(segment))
    row, parts, heights = cut_by_lines(arrangement.curves, arcs, origin, edge, arrangement.tolerance)
    inward = np.sign(cross(edge, corners.mean(axis=1)[:, None, cell] - origin))
    # On the boundary no seam would stand for the last bit of a curve that touches it.
    is_tip = (parts.curve != STRAIGHT) & (length(parts.chords) < 1e-4 * length(edge[:, :, row])) & is_wall[:, cell[row]]
    is_inside = inward[:, row] * heights > np.where(is_tip, -1, 1) * arrangement.tolerance
    return LeafArcs(cell[row], segment[row], parts).select(is_inside.all(axis=0))


def _children(arrangement: Arrangement, cells: FloatArray, parents: Leaves, held: LeafArcs) -> tuple[Leaves, LeafArcs]:
    kind, cell = cell_maps.type_of(cells), parents.cell.repeat(4)
    origin = (parents.origin[..., None] + parents.width[:, None] * _QUARTER_ORIGINS[:, None]).reshape(2, -1)
    width = np.outer(parents.width, kind.quarter_widths).ravel()
    corners = points_of(cells[:, :, cell], origin[:, None] + width * kind.corners[..., None])
    start, end = (points_of(parents.corners, kind.mid_lines[:, k, :, None]) for k in (0, 1))
    direction = (end - start) * np.sign(cell_maps.signed_areas(parents.corners))
    row, parts, heights = cut_by_lines(
        arrangement.curves, held.arcs, start[..., held.leaf], direction[..., held.leaf], arrangement.tolerance
    )
    child = 4 * held.leaf[row] + kind.quarter[2 ** np.arange(len(heights)) @ (heights > 0)]
    inside = (np.abs(heights) > arrangement.tolerance).all(axis=0)
    return Leaves(cell, origin, width, corners, origin), LeafArcs(child, held.segment[row], parts).select(inside)


def points_of(corners: FloatArray, reference: FloatArray) -> FloatArray:
    """The positions of reference points of shape (2, points, cells), in that shape."""
    origin, along_x, along_y, twist = cell_maps.bilinear_terms(corners).swapaxes(2, 3)
    return origin + along_x * reference[0] + along_y * reference[1] + twist * (reference[0] * reference[1])


def _directions(arrangement: Arrangement, corners: FloatArray, held: LeafArcs) -> tuple[FloatArray, BoolArray]:
    """For each leaf the direction that is farthest from those of its arcs, and whether that is far enough."""
    edges = cell_maps.edge_vectors(corners)
    margins = np.abs(cross((edges / length(edges))[..., None], _DIRECTIONS[:, None, None])).min(axis=0) / 0.08
    for chunk in chunks(len(held.leaf), 20_000):
        arcs = held.arcs.select(chunk)
        velocity = arcs.at(arrangement.curves, np.array([0.0, 1.0]))[1]
        # The chord of a very short arc is mostly round-off.
        own = arrangement.segments.velocity[:, 0, held.segment[chunk], None]
        velocity = np.where((arcs.curve == STRAIGHT)[:, None] | ~velocity.any(axis=0), own, velocity)
        first, last = cross((velocity / length(velocity))[..., None], _DIRECTIONS[:, None, None]).swapaxes(0, 1)
        needed = np.where(arcs.curve == STRAIGHT, 0.01, 0.05)[:, None]
        np.minimum.at(
            margins, held.leaf[chunk], np.where(first * last > 0, np.minimum(abs(first), abs(last)), 0) / needed
        )
    return _DIRECTIONS[:, margins.argmax(axis=1)], margins.max(axis=1) >= 1


def _merged(arrangement: Arrangement, held: LeafArcs) -> LeafArcs:
    """With the neighbours on one run made one, so that only true ends part a leaf into slabs."""
    leaf, segment, arcs = held.select(np.lexsort((held.arcs.t[0], held.segment, held.leaf)))
    begins = is_new(leaf, arrangement.labels.run[segment])
    begins[1:] |= arcs.t[0, 1:] != arcs.t[1, :-1]
    first = np.flatnonzero(begins)
    last = run_ends(first, len(leaf))
    t, x = np.array([arcs.t[0, first], arcs.t[1, last]]), np.stack([arcs.x[:, 0, first], arcs.x[:, 1, last]], axis=1)
    return LeafArcs(leaf[first], segment[first], Arcs(arcs.curve[first], t, x))
