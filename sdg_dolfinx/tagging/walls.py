"""Where the interface meets the boundary, or comes close. With its mirror image it has a corner or a neck there.

Across a periodic side, it has a neck with what lies beside the opposite one.
"""

import numpy as np

from ..arrays import FloatArray, cross, dot, lattice, taken
from ..geometry import cell_maps
from ..geometry.arcs import parallel_points
from ..geometry.arrangement import Arrangement
from ..geometry.features import (
    NARROW_NECK,
    WIDEST_NECK,
    Features,
    Scale,
    corner_features,
    keeping_slivers,
    neck_features,
)
from ..geometry.proximity import nearby_pairs
from ..geometry.segments import Crossings
from ..mesh_cells import MeshCells


def with_walls(
    features: Features, mesh: MeshCells, arrangement: Arrangement, crossings: Crossings, scale: Scale
) -> Features:
    """These and those at the boundary, the same on every rank. Collective."""
    found = mesh.comm.allgather((_corners(mesh, arrangement, crossings), _necks(mesh, arrangement)))
    corners, necks = (np.hstack(parts) for parts in zip(*found))
    x, (gap, radius) = necks[:2], necks[2:4]
    is_triple, half = np.zeros(corners.shape[1], dtype=bool), scale._replace(budget=scale.budget / 2)
    at_corners = corner_features(corners[:2], corners[2], corners[3], is_triple, half)
    features = Features.joined(features, at_corners, neck_features(x, gap, radius))
    features = keeping_slivers(features, x, gap, radius, arrangement.tolerance)
    return features.select(features.size < scale.diameter)


def narrow_necks(mesh: MeshCells, arrangement: Arrangement) -> Features:
    """Those at the boundary that would split cells between two curves, the same on every rank. Collective."""
    necks = np.hstack(mesh.comm.allgather(_necks(mesh, arrangement)))
    x, gap, radius = taken(necks[2] <= NARROW_NECK * mesh.widest, necks[:2], necks[2], necks[3])
    return neck_features(x, gap, radius)


def across_periods(
    features: Features, mesh: MeshCells, arrangement: Arrangement, periods: FloatArray, scale: Scale
) -> Features:
    """These and the narrow necks at the sides, as they are seen from both ends of each period. Collective."""
    necks = np.hstack(mesh.comm.allgather(_necks(mesh, arrangement)))
    beyond = (arrangement.distances(necks[4:] + way[:, None]) for way in (*periods, *-periods))
    gap = necks[2] / 2 + np.min(list(beyond), axis=0)
    x, gap, radius = taken(gap <= NARROW_NECK * scale.diameter, necks[:2], gap, necks[3])
    features = Features.joined(features, neck_features(x, gap, radius))
    return keeping_slivers(features, x, gap, radius, arrangement.tolerance).repeated(lattice(periods), scale)


def _corners(mesh: MeshCells, arrangement: Arrangement, crossings: Crossings) -> FloatArray:
    """Rows of x, y, the angle and the grain, for the owned cells."""
    is_wall = mesh.on_boundary[mesh.cell_facets[crossings.cell, crossings.facet]]
    cell, facet, _, curve, t, segment = crossings.select(is_wall & (crossings.cell < mesh.num_owned))
    frame, (start, end) = arrangement.curves.frame(curve, t), cell_maps.edge_ends(mesh.corners(cell), facet)
    slant = np.arctan2(np.abs(dot(frame.tangent, end - start)), np.abs(cross(frame.tangent, end - start)))
    return np.vstack([frame.point, 2 * slant, arrangement.labels.grain[segment]])


def _necks(mesh: MeshCells, arrangement: Arrangement) -> FloatArray:
    """Rows of x, y, the gap, the radius, and the x and y of the foot, for the owned boundary facets."""
    curves, segments, widest = arrangement.curves, arrangement.segments, WIDEST_NECK * mesh.widest
    cells, facets = mesh.facet_cells(mesh.boundary_facets)
    reach = segments.lengths + widest
    wall, row = nearby_pairs(mesh.centres[:, cells], 0.75 * mesh.diameters[cells], segments.middles, reach)
    corners = mesh.corners(cells[wall])
    start, end = cell_maps.edge_ends(corners, facets[wall])
    rows, apex, way = parallel_points(curves, segments.select(row), start, end - start)
    inward = -cell_maps.outward_normals(corners)[:, facets[wall[rows]], rows]
    gap, bend = dot(way, inward), -apex.curvature * dot(apex.normal, inward)
    is_neck = (gap > -arrangement.tolerance) & (2 * gap <= widest) & (bend > 0)
    x, gap, bend, inward = taken(is_neck, apex.point, gap, bend, inward)
    return np.vstack([x, 2 * np.abs(gap), 1 / bend, x - gap * inward])
