"""Curves in general position, as the Frenet cells need them.

Moved by a few hundred units of round-off, no curve passes through a vertex or lies on an edge, and a tangent either
clearly crosses or clearly misses. Split cells take the curves as they are, with a tolerance that covers this move.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..arrays import BoolArray, IntArray, between, cross, dot, length, taken
from ..geometry import cell_maps
from ..geometry.arcs import parallel_points
from ..geometry.arrangement import Arrangement
from ..geometry.curves import CurveSet
from ..geometry.proximity import nearby_pairs
from ..geometry.segments import Segments
from ..mesh_cells import MeshCells

_NUDGE = np.array([np.cos(0.5772), np.sin(0.5772)])
"""A direction that no mesh line is likely to have."""


class Nudged(NamedTuple):
    """The curves of an arrangement.

    Attributes:
        is_stuck: The curves that lie on the boundary with either side outward, and so could not be moved out.
    """

    curves: CurveSet
    is_stuck: BoolArray


def nudge(arrangement: Arrangement, mesh: MeshCells) -> Nudged:
    """Where a curve lies on the boundary it separates nothing, so it is moved out of the mesh. Collective."""
    given, shift = arrangement.curves, arrangement.precision.nudge
    curves = given.moved(shift * _NUDGE, np.zeros(len(given)))
    plus, minus = _outward_sides(curves, arrangement.segments, mesh, shift)
    if (plus != minus).any():
        curves = given.moved(shift * _NUDGE, 3 * shift * (plus - minus))
    return Nudged(curves, (plus & minus) > 0)


def _outward_sides(curves: CurveSet, segments: Segments, mesh: MeshCells, shift: float) -> IntArray:
    """Whether each curve is to move toward its plus side, and toward its minus side. Collective.

    One that lies on the boundary moves out of the mesh. One that touches it moves away, or it would lose a length
    that is the square root of the nudge.
    """
    cells, facet = mesh.facet_cells(mesh.boundary_facets)
    cell, row = nearby_pairs(mesh.centres[:, cells], 0.75 * mesh.diameters[cells], segments.middles, segments.lengths)
    if len(cell):
        # Neither can happen to a segment that keeps its distance from the facet's line, or runs well across it.
        start, end = (each[:, cell] for each in cell_maps.edge_ends(mesh.corners(cells), facet))
        some, way = segments.select(row), (end - start) / length(end - start)
        is_close = np.abs(cross(way, some.middles - start)) <= 0.6 * some.lengths + 8 * shift
        is_steep = np.abs(cross(way, some.x[:, 1] - some.x[:, 0])) > 0.7 * some.lengths
        cell, row = taken(is_close & ~is_steep, cell, row)
    found = np.zeros((4, len(curves)), dtype=np.int32)
    if len(cell):
        corners, curve = mesh.corners(cells[cell]), segments.curve[row, None]
        x = between(*cell_maps.edge_ends(corners, facet[cell]), np.linspace(0, 1, 9)) + shift * _NUDGE[:, None, None]
        low, high = segments.t[:, row, None]
        low, high = 2 * low - high, 2 * high - low
        frame = curves.frame(curve, curves.project(curve, x, (low + high) / 2, low, high))
        outward = dot(frame.normal, cell_maps.outward_normals(corners)[:, facet[cell], np.arange(len(cell)), None])
        # A curve that crosses or touches the boundary meets one of these points at most.
        is_on = np.abs(dot(x - frame.point, frame.normal)) <= 1.5 * shift
        is_on &= (length(x - frame.point) <= 1e-6 * mesh.diameters[cells[cell], None] + 2 * shift) & (
            abs(outward) > 0.9
        )
        for k, sign in enumerate((1, -1)):
            found[k, curve[(is_on & (sign * outward > 0)).sum(axis=1) > 1]] = 1
        edge = x[..., -1] - x[..., 0]
        rows, apex, way = parallel_points(curves, Segments.of(curves, curve[:, 0], segments.t[:, row]), x[..., 0], edge)
        touches = np.abs(cross(edge[:, rows], way)) <= shift * length(edge[:, rows])
        found[2 + (apex.curvature[touches] > 0), curve[rows[touches], 0]] = 1
    mesh.comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
    return np.where(found[:2].any(axis=0), found[:2], found[2:] * (found[2] != found[3]))
