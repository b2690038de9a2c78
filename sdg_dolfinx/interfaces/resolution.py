"""From what a user passes as the interface to curves with a material on each side."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ..arrays import EPS, FloatArray, IntArray, between, cross, dot, length
from ..geometry import fitting, nesting, quads
from ..geometry.curves import MAX_CURVES, Curve, CurveSet, GeometryError
from ..geometry.segments import Segments, check_simple, nearby_pairs, segment
from ..geometry.shapes import Shape
from ..mesh_cells import MeshCells
from ..parallel import collectively
from .level_set import LevelSet, Tracer

_NUDGE = np.array([np.cos(0.5772), np.sin(0.5772)])
"""A direction that no mesh line is likely to have."""


class Interface(NamedTuple):
    """The curves on a mesh.

    Attributes:
        materials: On the minus and the plus side of each curve, shape (curves, 2). The last material is the outside.
        classify: Gives the materials of cells that are far from every curve.
        clearance: Points this far from a curve are on the same side of the user's own curve.
        tracer: The level set that they come from, if any.
    """

    curves: CurveSet
    segments: Segments
    materials: IntArray
    num_materials: int
    classify: Callable[[IntArray], IntArray]
    clearance: float
    tracer: Tracer | None


def resolve(interface: Any, mesh: MeshCells) -> Interface:
    """Collective."""
    tracer = Tracer(interface, mesh) if isinstance(interface, LevelSet) else None
    given = tracer.trace() if tracer else _curves_of_shapes(interface, mesh.box)
    # The ends of a traced curve are only as accurate as the level set.
    given = _extended(given, mesh, overshoot=0.25 if tracer else 0.01)

    # Moving the curves by a few hundred units of round-off puts them in general position: none passes through a
    # vertex or lies on an edge, and a tangent either clearly crosses or clearly misses.
    shift = 256 * EPS * max([np.abs(mesh.box).max(), *(np.abs(c.coefficients[0]).max() for c in given)])
    moved = [curve.mapped(np.eye(2), shift * _NUDGE) for curve in given]
    curves, segments = _segmented(moved, mesh)
    if (outward := _sides_of_boundary(curves, segments, mesh, shift)).any():
        moved = [curve.offset(3 * shift * side) if side else other for curve, other, side in zip(given, moved, outward)]
        curves, segments = _segmented(moved, mesh)
    if not tracer:
        with collectively(mesh.comm):
            check_simple(curves, segments)

    count = len(curves)
    if tracer or not curves.closed.all():
        classify = tracer.materials if tracer else lambda cells: _side_of(segments, mesh.centres[:, cells])
        return Interface(curves, segments, np.tile([0, 1], (count, 1)), 2, classify, 4 * shift, tracer)
    own = np.arange(count)
    parents = nesting.innermost(segments, count, segments.x[:, 0, np.searchsorted(segments.curve, own)], own)
    return Interface(
        curves,
        segments,
        np.stack([own, parents], axis=1),
        count + 1,
        lambda cells: nesting.innermost(segments, count, mesh.centres[:, cells]),
        4 * shift,
        None,
    )


def _segmented(given: list[Curve], mesh: MeshCells) -> tuple[CurveSet, Segments]:
    curves = CurveSet(given)
    with collectively(mesh.comm):
        return curves, segment(curves, mesh.local_box, mesh.widest / 2)


def _sides_of_boundary(curves: CurveSet, segments: Segments, mesh: MeshCells, shift: float) -> IntArray:
    """For each curve that lies on a part of the boundary, the sign of the side that is outside the mesh; or else 0.

    There it separates nothing, so it must be moved out, whichever way that is. Collective.
    """
    cells, facet = mesh.facet_cells(mesh.boundary_facets)
    cell, piece = nearby_pairs(mesh.centres[:, cells], 0.75 * mesh.diameters[cells], segments.middles, segments.lengths)
    found = np.zeros((2, len(curves)), dtype=np.int32)
    if len(cell):
        corners, curve = mesh.corners(cells[cell]), segments.curve[piece, None]
        x = between(*quads.edge_ends(corners, facet[cell]), np.linspace(0, 1, 9)) + shift * _NUDGE[:, None, None]
        low, high = segments.t[:, piece, None]
        low, high = 2 * low - high, 2 * high - low
        frame = curves.frame(curve, curves.project(curve, x, (low + high) / 2, low, high))
        outward = dot(frame.normal, quads.outward_normals(corners)[:, facet[cell], np.arange(len(cell)), None])
        # A curve that crosses or touches the boundary meets one of these points at most.
        is_on = np.abs(dot(x - frame.point, frame.normal)) <= 1.5 * shift
        is_on &= (length(x - frame.point) <= 1e-6 * mesh.diameters[cells[cell], None] + 2 * shift) & (
            abs(outward) > 0.9
        )
        for k, sign in enumerate((1, -1)):
            found[k, curve[(is_on & (sign * outward > 0)).sum(axis=1) > 1]] = 1
    mesh.comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
    if found.all(axis=0).any():
        raise GeometryError(
            f"Curve {found.all(axis=0).argmax()} lies on the boundary in two places, with the mesh on its minus side "
            "in one and on its plus side in the other. Move one of these parts out of the mesh."
        )
    return found[0] - found[1]


def _curves_of_shapes(interface: Any, box: FloatArray) -> list[Curve]:
    shapes = list(interface) if isinstance(interface, list | tuple) else [interface]
    for shape in shapes:
        if not isinstance(shape, Shape):
            raise TypeError(
                "interface must be a Circle, Ellipse, Line, ParametricCurve, SplineCurve or LevelSet, or a list of "
                f"closed curves, but holds a {type(shape).__name__}. Wrap a function in one LevelSet of its own."
            )
    if not 0 < len(shapes) <= MAX_CURVES:
        raise GeometryError(f"The interface must have from 1 to {MAX_CURVES} curves, not {len(shapes)}.")
    curves = [shape._curve_across(box) for shape in shapes]
    if len(curves) > 1 and not all(curve.closed for curve in curves):
        raise GeometryError("A list may hold closed curves only. Describe several open curves by one LevelSet.")
    return curves


def _extended(curves: list[Curve], mesh: MeshCells, overshoot: float) -> list[Curve]:
    ends = [curve.derivatives(curve.breaks[[0, -1]], 0)[0] for curve in curves if not curve.closed]
    if not ends:
        return curves
    sizes = iter(mesh.size_near(np.hstack(ends)).reshape(-1, 2))
    return [curve if curve.closed else fitting.extend(curve, next(sizes), overshoot) for curve in curves]


def _side_of(segments: Segments, x: FloatArray) -> IntArray:
    """The side of the nearest segment on which each point lies."""
    return (cross(*segments.nearest_chords(x)) < 0).astype(int)
