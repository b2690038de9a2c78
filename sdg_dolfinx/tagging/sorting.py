"""Which of the cells that the interface meets keep a Frenet element, and which are split into pieces."""

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, is_new
from ..geometry.arrangement import SAME_POINT, Arrangement
from ..geometry.cut_cells import CutCells
from ..geometry.features import Features, Scale, features_of, unresolved_arcs
from ..geometry.segments import Crossings
from ..geometry.subdivision import calling_for_subdivision
from ..interfaces.nudging import Nudged
from ..mesh_cells import MeshCells
from ..parallel import collectively, marked, on_any_rank
from .walls import across_periods, narrow_necks, with_walls


def sort_cells(
    mesh: MeshCells, arrangement: Arrangement, nudged: Nudged, crossings: Crossings, periods: FloatArray, at_walls: bool
) -> tuple[CutCells, BoolArray, Features]:
    """The Frenet cells, whether each local cell is split, and the places to subdivide toward. Collective.

    Without `at_walls`, the features at the boundary count only if some cell is split anyway.
    """
    scale, features, wide_necks = _features(mesh, arrangement, periods)
    with collectively(mesh.comm):
        is_split = _lack_one_arc(mesh, arrangement, nudged, crossings)
        is_split[_too_large_for(mesh, features)] = True
        cut = _frenet_cells(mesh, arrangement, nudged, crossings, is_split)
    if not (at_walls or on_any_rank(mesh.comm, is_split.any())):
        return cut, is_split, features
    # What follows splits no cell by itself, so that the method stays the paper's wherever that one applies.
    features = with_walls(Features.joined(features, wide_necks), mesh, arrangement, crossings, scale)
    is_split[_too_large_for(mesh, features)] = True
    is_split[crossings.cell[np.isin(arrangement.arc[crossings.segment], unresolved_arcs(arrangement, scale))]] = True
    is_split[_grazed_beside(mesh, cut, is_split, arrangement)] = True
    is_split = marked(mesh.cell_map, is_split)
    return cut.select(~is_split[cut.cells]), is_split, features


def cells_to_split(mesh: MeshCells, arrangement: Arrangement, periods: FloatArray) -> IntArray:
    """The local ones that the corners, necks and bends of a periodic interface would split. Collective."""
    return _too_large_for(mesh, _features(mesh, arrangement, periods)[1])


def cells_at_necks(mesh: MeshCells, arrangement: Arrangement) -> IntArray:
    """The local ones that narrow necks at the boundary would split. Collective."""
    return _too_large_for(mesh, narrow_necks(mesh, arrangement))


def _features(mesh: MeshCells, arrangement: Arrangement, periods: FloatArray) -> tuple[Scale, Features, Features]:
    scale = Scale.of(mesh.box, mesh.widest, mesh.cell_map.size_global)
    with collectively(mesh.comm):
        urgent, wide = features_of(arrangement, scale)
    return scale, across_periods(urgent, mesh, arrangement, periods, scale) if len(periods) else urgent, wide


def _too_large_for(mesh: MeshCells, features: Features) -> IntArray:
    if not len(features.size):
        return np.empty(0, dtype=int)
    cell, feature = calling_for_subdivision(mesh.centres, mesh.diameters, features)
    return cell[mesh.diameters[cell] > features.splits_above[feature]]


def _lack_one_arc(mesh: MeshCells, arrangement: Arrangement, nudged: Nudged, crossings: Crossings) -> BoolArray:
    """The cells with several arcs, a node, a whole closed curve, or a curve that lies on their boundary facet."""
    is_split, cell, arc = np.zeros(len(mesh.nodes), dtype=bool), crossings.cell, arrangement.arc[crossings.segment]
    is_split[cell[is_new(arc) & ~is_new(cell)]] = True
    is_split[cell[nudged.is_stuck[crossings.curve] & mesh.on_boundary[mesh.cell_facets[cell]].any(axis=1)]] = True
    is_split[mesh.cells_holding(arrangement.nodes.x, 2 * SAME_POINT * arrangement.tolerance)[0]] = True
    segments, is_missed = arrangement.segments, np.ones(arrangement.arc_ends.shape[1], dtype=bool)
    is_missed[arc] = False
    first = np.flatnonzero(is_new(arrangement.arc) & is_missed[arrangement.arc])
    is_split[mesh.cells_holding(nudged.curves.derivatives(segments.curve[first], segments.t[0, first], 0)[0])[0]] = True
    return is_split


def _frenet_cells(
    mesh: MeshCells, arrangement: Arrangement, nudged: Nudged, crossings: Crossings, is_split: BoolArray
) -> CutCells:
    """Of the cells that are not split. Those that turn out unfit are added to the split ones."""
    kept = crossings.select(~is_split[crossings.cell])
    cut = CutCells(nudged.curves, mesh.corners, kept, arrangement.precision.clearance)
    is_split[kept.cell], is_split[cut.cells] = True, False
    is_split[_reach_past_their_arc(cut, arrangement)] = is_split[_lose_a_long_side(cut)] = True
    return cut.select(~is_split[cut.cells])


def _reach_past_their_arc(cut: CutCells, arrangement: Arrangement) -> IntArray:
    """Beyond a node a curve may be unknown, or come back into the cell as no interface."""
    ends = arrangement.arc_ends[:, arrangement.arc[cut.segment]]
    middle, half = cut.interval.mean(axis=0), (cut.interval[1] - cut.interval[0]) / 2
    is_past = (np.abs(cut.curves.unwrap(cut.curve, ends, middle) - middle) < half).any(axis=0)
    return cut.cells[is_past & ~cut.curves.is_straight[cut.curve]]


def _lose_a_long_side(cut: CutCells) -> IntArray:
    """The nudge barely moves a curve off an edge that is about parallel to it, and leaves that side no functions."""
    return cut.cells[cut.lost_depths().any(axis=1) & (cut.spans() > 1e-4)]


def _grazed_beside(mesh: MeshCells, cut: CutCells, is_split: BoolArray, arrangement: Arrangement) -> IntArray:
    """The Frenet cells that only the nudge lets a split neighbour's curve into. Both would count that part of it."""
    is_seam = np.zeros(len(mesh.on_boundary), dtype=bool)
    is_seam[mesh.cell_facets[is_split]] = True
    is_grazed = (cut.depths().min(axis=1) < arrangement.thinnest) & ~cut.curves.is_straight[cut.curve]
    return cut.cells[is_grazed & is_seam[mesh.cell_facets[cut.cells]].any(axis=1)]
