"""From the arcs in each leaf to its connected pieces, as curved trapezoids.

Parallel lines through every end of an arc, and every corner, part a leaf into slabs. Within a slab the arcs lie one
above the other, and each gap between two is a trapezoid. Trapezoids that touch across a line make up a piece.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    cross,
    dot,
    is_new,
    least_of,
    linked,
    place,
    ranges,
    rows_of,
    turn_right,
)
from . import cell_maps
from .arcs import Arcs
from .arrangement import Arrangement
from .curves import GeometryError
from .subdivision import LeafArcs, Leaves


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
        piece: Of each trapezoid, sorted.
        lower, upper: The two arcs of each trapezoid. They run the same way.
    """

    leaf: IntArray
    material: IntArray
    piece: IntArray
    lower: Arcs
    upper: Arcs
    rims: Rims
    borders: Borders


class _Stacks(NamedTuple):
    """The parts of arcs in all slabs: slab by slab, and from the bottom up.

    Attributes:
        slab: Neighbours in a leaf have consecutive numbers, and others do not.
        source: The arc that each is a part of.
        arcs: They run across the slab from its first line to its second, and so have the top on their left.
        heights: At the first line, in the middle, and at the second; shape (3, parts).
    """

    slab: IntArray
    source: IntArray
    arcs: Arcs
    heights: FloatArray


def _edges(leaves: Leaves, chosen: IntArray) -> Arcs:
    """Of these leaves, one leaf after the other."""
    first, second = (ends.swapaxes(1, 2).reshape(2, -1) for ends in cell_maps.edges(leaves.corners[:, :, chosen]))
    return Arcs.straight(first, second)


def _stacks(arrangement: Arrangement, leaves: Leaves, leaf: IntArray, arcs: Arcs, tier: IntArray) -> _Stacks:
    """For arcs that run forward. Their tier is -1 for a bottom edge, 1 for a top edge, and otherwise 0."""
    curves, up, origin = arrangement.curves, leaves.direction[:, leaf], leaves.corners[:, 0, leaf]
    places = dot(arcs.x - origin[:, None], turn_right(up)[:, None])
    order = np.lexsort((places.ravel(), np.tile(leaf, 2)))
    ticks = places.ravel()[order]
    # Ends that share a line must be far closer than a piece is thick, or the slab beside them would mix its sides.
    begins = is_new(np.tile(leaf, 2)[order]) | (np.diff(ticks, prepend=0) > arrangement.thinnest / 8)
    line = np.empty(len(order), dtype=int)
    line[order] = np.cumsum(begins) - 1
    first, last = line.reshape(2, -1)
    ticks = ticks[begins]

    def crossing(source: IntArray, at: FloatArray) -> FloatArray:
        through = origin[:, source] + at * turn_right(up[:, source])
        ends = np.array([np.zeros(len(source)), np.ones(len(source))])
        return arcs.select(source).meet(curves, through, up[:, source], ends, at - places[:, source], order=0)

    slab, source = ranges(first, last)
    start, inner = np.zeros(len(slab)), np.flatnonzero(slab > first[source])
    start[inner] = crossing(source[inner], ticks[slab[inner]])
    end = np.ones(len(slab))
    end[inner - 1] = start[inner]
    parts = arcs.select(source).part(curves, start, end)
    middle = arcs.select(source).at(curves, crossing(source, (ticks[slab] + ticks[slab + 1]) / 2)[:, None], 0)[
        0, ..., 0
    ]
    heights = np.array([dot(x - origin[:, source], up[:, source]) for x in (parts.x[:, 0], middle, parts.x[:, 1])])
    order = np.lexsort((heights.sum(axis=0), tier[source], slab))
    return _Stacks(slab[order], source[order], parts.select(order), heights[:, order])


def _untangled(stacks: _Stacks, sides: IntArray, least: float) -> tuple[_Stacks, BoolArray]:
    """Where two arcs touch, round-off cannot order them, but their materials may. Also, which parts are so close."""
    above, below = sides[stacks.source].T
    tied = np.flatnonzero((np.diff(stacks.slab) == 0) & (np.abs(np.diff(stacks.heights)) < least).all(axis=0))
    wrong = tied[(above[tied] != below[tied + 1]) & (above[tied + 1] == below[tied]) & (below[tied] >= 0)]
    wrong = wrong[np.diff(wrong, prepend=-2) > 1]
    order, is_tied = np.arange(len(above)), np.zeros(len(above), dtype=bool)
    order[wrong], order[wrong + 1] = wrong + 1, wrong
    is_tied[tied] = is_tied[tied + 1] = True
    return stacks._replace(source=stacks.source[order], arcs=stacks.arcs.select(order)), is_tied


def _touching(stacks: _Stacks, gap: IntArray, sides: IntArray, least: float) -> tuple[IntArray, IntArray]:
    """The pairs of trapezoids, each given by its lower arc, that share more than this much of a line.

    Between the same two arcs any amount will do, so that a cusp keeps its tip. Two materials need far more, as
    steep arcs that end on one line may do so at different heights.
    """
    slab, heights = stacks.slab[gap], stacks.heights
    after, before = rows_of(slab, slab + 1)
    top = np.minimum(heights[2, gap[before] + 1], heights[0, gap[after] + 1])
    said = np.maximum(sides[stacks.source[gap], 0], sides[stacks.source[gap + 1], 1])
    differ = (said[before] != said[after]) & (np.minimum(said[before], said[after]) >= 0)
    touch = top - np.maximum(heights[2, gap[before]], heights[0, gap[after]]) > np.where(differ, 100, 1) * least
    touch |= np.all([stacks.source[gap[before] + k] == stacks.source[gap[after] + k] for k in (0, 1)], axis=0)
    return before[touch], after[touch]


def decompose(arrangement: Arrangement, leaves: Leaves, held: LeafArcs) -> Decomposition:
    """A leaf without arcs is one piece and one trapezoid."""
    thinnest, is_cut = arrangement.thinnest, np.bincount(held.leaf, minlength=len(leaves.cell)) > 0
    cut, whole, count = np.flatnonzero(is_cut), np.flatnonzero(~is_cut), len(held.leaf)
    size = leaves.corners.shape[1]
    leaf, arcs = np.append(held.leaf, cut.repeat(size)), Arcs.joined([held.arcs, _edges(leaves, cut)])
    is_backward = cross(arcs.chords, leaves.direction[:, leaf]) < 0
    outward = cell_maps.outward_normals(leaves.corners[:, :, cut]).swapaxes(1, 2).reshape(2, -1)
    tier = np.append(np.zeros(count), np.sign(dot(outward, leaves.direction[:, leaf[count:]])))
    sides = np.full((len(leaf), 2), -1)
    sides[:count] = np.where(
        is_backward[:count, None], *(arrangement.labels.materials[held.segment, ::k] for k in (-1, 1))
    )
    stacks = _stacks(arrangement, leaves, leaf, arcs.reversed_where(is_backward), tier)
    stacks, is_tied = _untangled(stacks, sides, thinnest)
    slab, source = stacks.slab, stacks.source

    gap = np.flatnonzero(slab[1:] == slab[:-1])
    face = linked(len(gap), *_touching(stacks, gap, sides, thinnest / 2))
    thickness = np.maximum(stacks.heights[:, gap + 1] - stacks.heights[:, gap], 0)
    width = cross(stacks.arcs.chords[:, gap], leaves.direction[:, leaf[source[gap]]])
    area, extent = np.bincount(face, width * ([1, 4, 1] @ thickness) / 6), np.bincount(face, width)
    np.maximum.at(extent, face, thickness.max(axis=0))
    is_kept = area > thinnest * extent
    gap, face = gap[is_kept[face]], (np.cumsum(is_kept) - 1)[face[is_kept[face]]]

    face_leaf = np.empty(int(is_kept.sum()), dtype=int)
    face_leaf[face] = leaf[source[gap]]
    material = _voted(stacks, gap, face, sides, is_tied, cell_maps.diameters(leaves.corners)[face_leaf])

    piece_leaf, material = np.append(face_leaf, whole), np.append(material, np.full(len(whole), -1))
    order = np.argsort(piece_leaf, kind="stable")
    number = np.argsort(order)
    face, plain, edges = number[face], number[len(face_leaf) :], _edges(leaves, whole)

    bottom = np.flatnonzero(is_new(slab[gap]))
    top = np.append(bottom[1:] - 1, len(gap) - 1)[: len(bottom)]
    on_edge = np.append(np.searchsorted(slab, slab[gap[bottom]]), np.searchsorted(slab, slab[gap[top]], "right") - 1)
    rims = Rims(
        np.concatenate([face[bottom], face[top], plain.repeat(size)]),
        np.append((source[on_edge] - count) % size, np.tile(np.arange(size), len(whole))),
        Arcs.joined([stacks.arcs.select(on_edge), edges]),
    )
    below = np.flatnonzero((slab[gap[1:]] == slab[gap[:-1]]) & (face[1:] != face[:-1]))
    bounding = np.array([gap[below + 1], gap[below] + 1])
    borders = Borders(
        face[np.array([below + 1, below])], held.segment[source[bounding]], stacks.arcs.select(bounding[1])
    )

    piece = np.append(face, plain)
    rows = np.argsort(piece, kind="stable")
    sides_of_whole = (Arcs.straight(*leaves.corners[:, ends][..., whole].swapaxes(0, 1)) for ends in ([0, 1], [2, -1]))
    lower, upper = (Arcs.joined([stacks.arcs.select(gap + k), s]).select(rows) for k, s in enumerate(sides_of_whole))
    return Decomposition(piece_leaf[order], material[order], piece[rows], lower, upper, rims, borders)


def _voted(
    stacks: _Stacks, gap: IntArray, face: IntArray, sides: IntArray, is_tied: BoolArray, diameters: FloatArray
) -> IntArray:
    """The material that the arcs around each face give it, or -1. `sides` has those above and below each arc."""
    rows, face = np.append(gap, gap + 1), np.tile(face, 2)
    said = sides[stacks.source[rows], np.repeat([0, 1], len(gap))]
    rows, face, said = rows[said >= 0], face[said >= 0], said[said >= 0]
    lengths = np.hypot(*stacks.arcs.chords[:, rows]) * np.where(is_tied[rows], 1e-6, 1)
    _, first, ballot = np.unique(face * (sides.max(initial=0) + 1) + said, return_index=True, return_inverse=True)
    winners = first[least_of(face[first], -np.bincount(ballot, lengths))]
    material = np.full(len(diameters), -1)
    material[face[winners]] = said[winners]
    if len(dissent := np.flatnonzero((said != material[face]) & (lengths > 1e-4 * diameters[face]))):
        raise GeometryError(
            f"The interface does not separate its two sides near {place(stacks.arcs.x[:, 0, rows[dissent[0]]])}: one "
            "can go round it. Close the curve, or continue it across the whole domain."
        )
    return material
