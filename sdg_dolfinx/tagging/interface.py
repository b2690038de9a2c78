"""From what a user passes as the interface to curves with a material on each side."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import EPS, FloatArray, IntArray, cross
from ..geometry import fitting, nesting
from ..geometry.curves import MAX_CURVES, Curve, CurveSet, GeometryError
from ..geometry.segments import Segments, check_simple, segment
from ..geometry.shapes import Shape
from ..parallel import collectively
from .cells import MeshCells
from .level_set import LevelSet, Tracer

_NUDGE = np.array([np.cos(0.5772), np.sin(0.5772)])
"""A direction that no mesh line is likely to have."""


class Interface(NamedTuple):
    """The curves on a mesh.

    Attributes:
        materials: On the minus and the plus side of each curve, shape (curves, 2). The last material is the outside.
        classify: Gives the materials of cells that are far from every curve.
        clearance: Points this far from a curve are on the same side of the user's own curve.
    """

    curves: CurveSet
    segments: Segments
    materials: IntArray
    num_materials: int
    classify: Callable[[IntArray], IntArray]
    clearance: float


def resolve(interface: Any, mesh: MeshCells) -> Interface:
    """Collective."""
    tracer = Tracer(interface, mesh) if isinstance(interface, LevelSet) else None
    given = tracer.trace() if tracer else _curves_of_shapes(interface, mesh.box)
    # The ends of a traced curve are only as accurate as the level set.
    given = _extended(given, mesh, overshoot=0.25 if tracer else 0.01)

    # Moving the curves by a few hundred units of round-off puts them in general position: none passes through a
    # vertex or lies on an edge, and a tangent either clearly crosses or clearly misses.
    shift = 256 * EPS * max([np.abs(mesh.box).max(), *(np.abs(c.coefficients[0]).max() for c in given)])
    curves = CurveSet([curve.mapped(np.eye(2), shift * _NUDGE) for curve in given])
    with collectively(mesh.comm):
        segments = segment(curves, mesh.local_box, mesh.widest / 2)
        if not tracer:
            check_simple(curves, segments)

    count = len(curves)
    if tracer or not curves.closed.all():
        classify = tracer.materials if tracer else lambda cells: _side_of(segments, mesh.centres[:, cells])
        return Interface(curves, segments, np.tile([0, 1], (count, 1)), 2, classify, 4 * shift)
    own = np.arange(count)
    parents = nesting.innermost(segments, count, segments.x[:, 0, np.searchsorted(segments.curve, own)], own)
    return Interface(
        curves,
        segments,
        np.stack([own, parents], axis=1),
        count + 1,
        lambda cells: nesting.innermost(segments, count, mesh.centres[:, cells]),
        4 * shift,
    )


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
