"""The seams of the pieces: all lines along which one meets another, another cell, or the boundary."""

from typing import NamedTuple

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, length, taken, turn_right
from ..geometry.arcs import Arcs
from ..geometry.arrangement import Arrangement
from ..geometry.cut_cells import CutCells
from ..geometry.split_cells import SplitCells
from ..mesh_cells import MeshCells
from ..native import collected, columns, integers, reals

NONE = -1

_SEAM = np.dtype([("facet", int), ("cells", int, 2), ("local_facets", int, 2), ("parts", int, 2), ("x", float, (2, 2))])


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


def straight_seams(mesh: MeshCells, split: SplitCells, cut: CutCells, position: IntArray, thinnest: float) -> Seams:
    """Those on the edges of all local leaves, unsorted. Their materials and segments are yet to be found.

    `position` is that of each local cell among the Frenet cells, or -1.
    """
    beside, spans = _beside_split_cells(mesh, split, cut, position)
    pieces = split.leaves.rows, split.leaf, integers(split.cell_of), len(split.rim_rows), split.rim_rows
    given = *mesh.tables, *mesh.facet_tables, thinnest, *pieces, beside.shape[1], integers(beside), reals(spans)
    facet, cells, local_facets, parts, x = columns(*collected("match_seams", [_SEAM], *given))
    materials, segments = np.full((2, *cells.shape), NONE)
    return Seams(facet, cells, local_facets, parts, materials, segments, Arcs.straight(x))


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
    return seams.select(np.lexsort((seams.parts[0] * (len(split) + 3) + seams.parts[1], seams.facet)))


def _faces_of_hairlines(arrangement: Arrangement, seams: Seams) -> IntArray:
    """The two segments with which the one material of each seam faces itself along it, or NONE."""
    right = turn_right(seams.arcs.chords) / length(seams.arcs.chords)
    faces, cosines = zip(*(arrangement.facing(seams.materials[0], seams.arcs.middles, way) for way in (right, -right)))
    return np.where(np.minimum(*cosines) > 0.99, faces, NONE)


def _beside_split_cells(
    mesh: MeshCells, split: SplitCells, cut: CutCells, position: IntArray
) -> tuple[IntArray, FloatArray]:
    """The parts of the facets of the other cells there: rows of the cell, its side and the local facet; and spans."""
    facets, counts = np.unique(mesh.cell_facets[split.cells], return_counts=True)
    cell, edge = mesh.facet_entities(facets[mesh.is_shared(facets) & (counts == 1)], two_sided=True).reshape(-1, 2).T
    is_frenet = position[cell] >= 0
    regular = np.array([cell, 0 * cell, edge])[:, ~is_frenet & ~np.isin(cell, split.cells)]
    rows = cut.parts_of_facets(position[cell[is_frenet]], edge[is_frenet])[0]
    frenet, side, *span = cut.facet_parts.select(rows)
    spans = np.hstack([np.array([[0.0], [1.0]]).repeat(regular.shape[1], axis=1), span])
    return np.hstack([regular, [cut.cells[frenet], side, cut.facet_of_part[rows]]]), spans
