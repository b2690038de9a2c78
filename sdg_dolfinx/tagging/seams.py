"""The seams of the pieces: all lines along which one meets another, another cell, or the boundary."""

from typing import NamedTuple

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, dot, is_new, length, ranges, run_ends, taken, turn_right
from ..geometry import cell_maps
from ..geometry.arcs import Arcs
from ..geometry.arrangement import Arrangement
from ..geometry.cut_cells import CutCells
from ..geometry.split_cells import SplitCells
from ..geometry.subdivision import points_of
from ..mesh_cells import MeshCells

NONE = -1


class Seams(NamedTuple):
    """Sorted by facet, and then by what they join. Each has its first side on its left.

    Attributes:
        facet: Of the mesh; NONE within a cell.
        cells, local_facets: On the two sides, shape (2, seams). The second cell is NONE on the boundary.
        parts: The piece, or in a Frenet cell the side of the curve; shape (2, seams).
        materials: Shape (2, seams).
        segments: On the interface, one of the first one's outline; shape (2, seams). The second is NONE,
            unless the seam stands for two curves with next to nothing between them, as where two discs touch.
    """

    facet: IntArray
    cells: IntArray
    local_facets: IntArray
    parts: IntArray
    materials: IntArray
    segments: IntArray
    arcs: Arcs

    def select(self, rows: IntArray | BoolArray) -> "Seams":
        return Seams(*taken(rows, *self[:-1]), self.arcs.select(rows))  # type: ignore[call-arg, arg-type]


class _Lines(NamedTuple):
    """For each local facet, the lines of the reference cell that are parallel to it.

    Attributes:
        normal: Its product with the reference coordinates is a line's level, and is 0 or 1 on the facet.
        base: That level.
        along: The reference coordinate that runs from 0 to 1 along the facet.
    """

    normal: IntArray
    base: FloatArray
    along: IntArray

    @classmethod
    def of(cls, kind: cell_maps.CellType) -> "_Lines":
        first, second = cell_maps.edges(kind.corners)
        normal = np.abs(second - first)[::-1].astype(int)
        return cls(normal, dot(normal, first), (second - first).argmax(axis=0))


class _Shores(NamedTuple):
    """Intervals of those lines, with what lies at one side.

    Attributes:
        edge: Which edge of its leaf or cell the interval is a part of.
        is_turned: Whether that leaf is a triangle that is turned round.
        span: Of the coordinate along the line, shape (2, shores).
    """

    cell: IntArray
    part: IntArray
    edge: IntArray
    is_turned: BoolArray
    level: FloatArray
    span: FloatArray

    def select(self, rows: IntArray | BoolArray) -> "_Shores":
        return _Shores(*taken(rows, *self))


def straight_seams(mesh: MeshCells, split: SplitCells, cut: CutCells, is_regular: BoolArray, thinnest: float) -> Seams:
    """Those on the edges of all local leaves, unsorted. Their materials and segments are yet to be found."""
    lines = _Lines.of(mesh.type)
    parts = _of_pieces(split, lines), *_of_neighbours(mesh, split, cut, is_regular, lines)
    return _matched(mesh, _Shores(*(np.concatenate(v, axis=-1) for v in zip(*parts))), lines, thinnest)


def all_seams(arrangement: Arrangement, split: SplitCells, straight: Seams, is_near: BoolArray) -> Seams:
    """Those within the leaves too, given the straight ones with their materials, and which are next to a curve."""
    borders, count = split.borders, len(split.borders.arcs.curve)
    inner = Seams(
        np.full(count, NONE),
        split.cell_of[borders.pieces],
        np.full((2, count), NONE),
        borders.pieces,
        split.material[borders.pieces],
        borders.segments,
        borders.arcs,
    )
    # Where a curve lies on the edge of a leaf, that edge is the interface.
    differ = straight.materials[0] != straight.materials[1]
    if differ.any():
        middles = np.tile(straight.arcs.select(differ).middles, 2)
        segments = arrangement.nearest_of(straight.materials[:, differ].ravel(), middles)[0]
        straight.segments[:, differ] = segments.reshape(2, -1)
    if len(rows := np.flatnonzero(is_near & ~differ & (straight.cells[1] != NONE))):
        straight.segments[:, rows] = _faces_of_hairlines(arrangement, straight.select(rows))
    arrays = (np.concatenate(pair, axis=-1) for pair in zip(inner[:-1], straight[:-1]))
    seams = Seams(*arrays, Arcs.joined([inner.arcs, straight.arcs]))  # type: ignore[call-arg, arg-type]
    seams.segments[:, (seams.materials[0] == seams.materials[1]) & (seams.segments[0] == seams.segments[1])] = NONE
    on = np.flatnonzero(seams.materials[0] != seams.materials[1])
    segments, materials = seams.segments[:, on], seams.materials[:, on]
    has_both = (arrangement.labels.materials[segments] == materials[::-1, :, None]).any(axis=2)
    single = np.where(has_both[0], *segments), np.full(len(on), NONE)
    seams.segments[:, on] = np.where(has_both.any(axis=0), single, segments)
    return seams.select(np.lexsort((*seams.parts[::-1], seams.facet)))


def _faces_of_hairlines(arrangement: Arrangement, seams: Seams) -> IntArray:
    """The two segments with which the one material of each seam faces itself along it, or NONE."""
    right = turn_right(seams.arcs.chords) / length(seams.arcs.chords)
    faces, cosines = zip(*(arrangement.facing(seams.materials[0], seams.arcs.middles, way) for way in (right, -right)))
    return np.where(np.minimum(*cosines) > 0.99, faces, NONE)


def _closed_spans(split: SplitCells) -> FloatArray:
    """Of the rims, stretched over the corners that only a hairline reaches. A gap there would leak."""
    piece, edge, arcs = split.rims
    span = np.sort(arcs.t, axis=0)
    order = np.lexsort((span[0], edge, split.leaf[piece]))
    first = np.flatnonzero(is_new(split.leaf[piece[order]], edge[order]))
    span[1, order[:-1]] = span[0, order[1:]]
    span[0, order[first]], span[1, order[run_ends(first, len(order))]] = 0, 1
    return span


def _of_pieces(split: SplitCells, lines: _Lines) -> _Shores:
    piece, edge, _ = split.rims
    origin, width = split.leaves.origin[:, split.leaf[piece]], split.leaves.width[split.leaf[piece]]
    level = dot(lines.normal[:, edge], origin) + width * lines.base[edge]
    span = np.sort(origin[lines.along[edge], np.arange(len(edge))] + width * _closed_spans(split), axis=0)
    return _Shores(split.cell_of[piece], piece, edge, width < 0, level, span)


def _of_neighbours(
    mesh: MeshCells, split: SplitCells, cut: CutCells, is_regular: BoolArray, lines: _Lines
) -> tuple[_Shores, _Shores]:
    """Of the regular and of the Frenet cells beside the split ones."""
    facets = np.unique(mesh.cell_facets[split.cells])
    cell, edge = mesh.facet_entities(facets[mesh.is_shared(facets)], two_sided=True).reshape(-1, 2).T
    own, e = cell[is_regular[cell]], edge[is_regular[cell]]
    regular = _Shores(own, 0 * own, e, e < 0, lines.base[e], np.outer([0.0, 1.0], np.ones(len(own))))
    is_frenet = np.isin(cell, cut.cells)
    rows = cut.parts_of_facets(np.searchsorted(cut.cells, cell[is_frenet]), edge[is_frenet])[0]
    (position, side, *span), e = cut.facet_parts.select(rows), cut.facet_of_part[rows]
    return regular, _Shores(cut.cells[position], side, e, e < 0, lines.base[e], np.array(span))


def _matched(mesh: MeshCells, shores: _Shores, lines: _Lines, thinnest: float) -> Seams:
    """Lay the shores on the two sides of each line over each other."""
    cell, _, edge, is_turned, level, span = shores
    facet = np.where(level == lines.base[edge], mesh.cell_facets[cell, edge], NONE)
    # A facet is measured as its first cell measures it.
    side, on = ((lines.base[edge] == 0) != is_turned).astype(int), np.flatnonzero(facet != NONE)
    first, first_edge = mesh.facet_cells(facet[on])
    side[on] = cell[on] != first
    start, first_start = (
        mesh.nodes[c, mesh.type.edge_corners[0, e]] for c, e in ((cell[on], edge[on]), (first, first_edge))
    )
    span[:, on] = np.where(start == first_start, span[:, on], 1 - span[::-1, on])

    family = np.array([1, 2]) @ lines.normal[:, edge]
    keys = [np.tile(key, 2) for key in (facet, *(np.where(facet == NONE, k, 0) for k in (cell, family, level)))]
    order = np.lexsort((span.ravel(), *keys))
    ticks, rank = span.ravel()[order], np.argsort(order).reshape(2, -1)
    interval, shore = ranges(*rank)
    beside = np.full((2, len(ticks)), NONE)
    beside[side[shore], interval] = shore
    rows = np.flatnonzero(beside[0] != NONE)
    is_lone = (facet[beside[0, rows]] != NONE) & ~mesh.is_shared(np.maximum(facet[beside[0, rows]], 0))
    rows = rows[(beside[1, rows] != NONE) | is_lone]
    beside, span = beside[:, rows], np.array([ticks[rows], ticks[rows + 1]])

    near = shores.select(beside[0])
    along = lines.along[near.edge]
    reference = np.where(along == np.arange(2)[:, None, None], span, near.level - lines.normal[along, near.edge] * span)
    corners = mesh.corners(near.cell)
    x = points_of(corners, reference)
    # The two sides of a line find the same crossing up to round-off, and what lies between the two is no seam.
    keep = np.flatnonzero(length(x[:, 1] - x[:, 0]) > thinnest / 8)
    beside, x = beside[:, keep], x[..., keep]
    cells, parts = (np.where(beside == NONE, NONE, values[beside]) for values in (cell, shores.part))
    begins = is_new(*cells, *parts, edge[beside[0]], level[beside[0]])
    begins[1:] |= length(x[:, 0, 1:] - x[:, 1, :-1]) > thinnest
    first = np.flatnonzero(begins)
    arcs = Arcs.straight(x[:, 0, first], x[:, 1, run_ends(first, len(keep))])

    beside, is_mirrored = beside[:, first], cell_maps.signed_areas(corners[..., keep[first]]) < 0
    return Seams(
        facet[beside[0]],
        cells[:, first],
        np.where(facet[beside[0]] == NONE, NONE, edge[beside]),
        parts[:, first],
        np.full((2, len(first)), NONE),
        np.full((2, len(first)), NONE),
        arcs.reversed_where((mesh.type.anticlockwise[edge[beside[0]]] < 0) ^ is_turned[beside[0]] ^ is_mirrored),
    )
