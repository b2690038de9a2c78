"""From what a user passes as the interface to an arrangement of curves with a material on each side."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..arrays import FloatArray, IntArray, lattice, mix, place
from ..geometry.arrangement import Arrangement
from ..geometry.contacts import Contacts
from ..geometry.contours import FIT_BOUND
from ..geometry.curves import MAX_CURVES, GeometryError, Outline
from ..geometry.images import Image
from ..geometry.overlay import Overlay, Survey
from ..geometry.precision import Precision
from ..geometry.shapes import Line, Shape
from ..mesh_cells import MeshCells
from ..parallel import collectively, gathered
from .agreement import check_agreement
from .ends import extended, loose_ends
from .level_set import LevelSet, Sampler
from .tracing import trace

InterfaceLike = Shape | LevelSet | Image | Sequence[Shape | LevelSet]

Sides = Callable[[IntArray, FloatArray], IntArray]
"""0 for minus and 1 for plus, at one position in each of some local cells."""


class Interface(NamedTuple):
    """The curves on a mesh.

    Attributes:
        samplers: Of the level sets among the shapes.
    """

    arrangement: Arrangement
    samplers: list[Sampler]

    def classify(self, mesh: MeshCells, cells: IntArray) -> IntArray:
        """The materials of cells that no curve cuts. One level set tells by its sign, even if it has no zeros there."""
        if self.samplers and self.arrangement.num_materials == 2:
            return self.samplers[0].materials(cells, mesh.centres[:, cells])
        return self.arrangement.material_at(mesh.centres[:, cells])


def resolve(
    interface: InterfaceLike, mesh: MeshCells, alone: Callable[[Shape], Sides], periods: FloatArray
) -> Interface:
    """With the `closed_shapes` repeated by the periods. `alone` cuts the mesh by one shape. Collective."""
    shapes = shapes_of(interface)
    for shape in shapes:
        shape._warn_if_outdated()
    samplers = {k: Sampler(shape, mesh) for k, shape in enumerate(shapes) if isinstance(shape, LevelSet)}
    check_agreement(shapes, list(samplers.values()), mesh)
    if isinstance(image := shapes[0], Image):
        with collectively(mesh.comm):
            arrangement = image._arrangement(mesh.box, mesh.widest, Precision.of(mesh.box, image._box))
    else:
        arrangement = _overlaid(shapes, samplers, mesh, alone, periods)
    return Interface(arrangement, list(samplers.values()))


def shapes_of(interface: InterfaceLike) -> list[Shape | LevelSet | Image]:
    """As a list, which is checked."""
    shapes = list(interface) if isinstance(interface, list | tuple) else [interface]
    for shape in shapes:
        if isinstance(shape, Image) and len(shapes) > 1:
            raise TypeError("An Image numbers its own materials, so it cannot share a list. Draw the others into it.")
        if not isinstance(shape, Shape | LevelSet | Image):
            raise TypeError(
                "interface must be a Circle, Ellipse, Line, Polygon, ParametricCurve, SplineCurve or LevelSet, a list "
                f"of those, or an Image, but holds a {type(shape).__name__}. Wrap a function in a LevelSet, points "
                "in a Polygon, and pixels in an Image."
            )
    if not 0 < len(shapes) <= MAX_CURVES:
        raise GeometryError(f"The interface must have from 1 to {MAX_CURVES} curves, not {len(shapes)}.")
    return shapes  # type: ignore[return-value]


def _overlaid(
    shapes: Sequence[object],
    samplers: dict[int, Sampler],
    mesh: MeshCells,
    alone: Callable[[Shape], Sides],
    periods: FloatArray,
) -> Arrangement:
    outlines = [
        extended(shape._outline(mesh.box), mesh, 0.01) if isinstance(shape, Shape) else _traced(samplers[k], mesh, True)
        for k, shape in enumerate(shapes)
    ]
    points = [p for outline in outlines for p in outline.points]
    precision = Precision.of(mesh.box, *points)
    is_surveyed = len(outlines) > 1 and not all(outline.is_bounded for outline in outlines) and not mesh.fills_box
    witnesses = _witnesses(shapes, outlines, samplers, alone) if is_surveyed else {}
    rough: set[int] = set()
    is_given = np.array([k not in samplers for k in range(len(shapes))])
    while True:
        copies, materials = _repeated(outlines, periods, mesh.box + mesh.widest * np.array([[-1], [1]]))
        with collectively(mesh.comm):
            overlay = Overlay(copies, materials, mesh.box, mesh.widest, precision)
            contacts = overlay.contacts(mesh.comm.rank, mesh.comm.size)
        contacts = Contacts.joined(gathered(mesh.comm, contacts))
        with collectively(mesh.comm):
            overlay.split_at(contacts)
        survey = _surveyed(overlay.probes(), witnesses, mesh) if is_surveyed else None
        with collectively(mesh.comm):
            arrangement = overlay.arrangement(survey)
        shape, x = materials[overlay.crossing_shapes], overlay.crossing_points
        # A level set's continuations may cross outside the mesh, and its smooth fits within.
        matters = is_given[shape] | mesh.holds(x, arrangement.tolerance)
        ends = x[:, :0] if matters.any() else loose_ends(arrangement, mesh)
        # A level set has none, unless its fit has missed the boundary.
        beside = arrangement.labels.materials[arrangement.nearest(ends)[0]].ravel().tolist() if ends.size else []
        astray = set(beside) & samplers.keys() - rough
        for k in sorted(astray.union(shape[matters].tolist())):
            if k not in samplers or k in rough:
                which = "The interface" if len(shapes) == 1 else f"Curve {k}"
                raise GeometryError(
                    f"{which} crosses itself near {place(x[:, (matters & (shape == k)).argmax()])}, so it has no "
                    "inside. Put its points in order, or give its loops as a list of shapes."
                )
            rough.add(k)
            outlines[k] = _traced(samplers[k], mesh, False)
        if not matters.any() and not astray:
            break
    if ends.size:
        raise GeometryError(
            f"An open curve ends inside the domain near {place(ends[:, 0])}, so it does not separate two "
            "materials. Close it, continue it to the boundary, or let it end on a shape that comes later in the list."
        )
    return arrangement


def _witnesses(
    shapes: Sequence[object], outlines: list[Outline], samplers: dict[int, Sampler], alone: Callable[[Shape], Sides]
) -> dict[int, tuple[Sides, float]]:
    """For each open shape: its sides in the mesh, and within how many cell diameters of it they are in doubt.

    The nearest point of its outline cannot tell them, since it may lie round a corner of the mesh. Collective.
    """
    found: dict[int, tuple[Sides, float]] = {}
    for k, (shape, outline) in enumerate(zip(shapes, outlines)):
        if k in samplers:
            # The outline of a mask loses its steps.
            found[k] = samplers[k].materials, 1 if samplers[k].is_mask else FIT_BOUND
        elif isinstance(shape, Shape) and not isinstance(shape, Line) and not outline.is_bounded:
            # One that ends on another shape has no sides of its own.
            with suppress(GeometryError):
                found[k] = alone(shape), FIT_BOUND
    return found


def _surveyed(probes: FloatArray, witnesses: dict[int, tuple[Sides, float]], mesh: MeshCells) -> Survey:
    """Collective."""
    x = probes.reshape(2, -1)
    found = np.zeros((2 + 2 * len(witnesses), x.shape[1]))
    with collectively(mesh.comm):
        cell, point = mesh.cells_holding(x)
        found[0, point], found[1, mesh.cells_holding(x, 1e-3 * mesh.diameters.min(initial=mesh.widest))[1]] = 1, 1
        for k, (sides, doubt) in enumerate(witnesses.values(), start=1):
            found[2 * k + sides(cell, x[:, point]), point] = doubt * mesh.diameters[cell]
    mesh.comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
    is_held, is_close, *doubts = found.reshape(-1, *probes.shape[1:])
    signs = {k: plus - minus for k, minus, plus in zip(witnesses, doubts[::2], doubts[1::2])}
    return Survey(is_held > 0, is_close == 0, signs)


def closed_shapes(interface: InterfaceLike, mesh: MeshCells) -> dict[int, Outline]:
    """By their materials. They are known also outside the mesh, and so can be repeated."""
    outlines = {k: shape._outline(mesh.box) for k, shape in enumerate(shapes_of(interface)) if isinstance(shape, Shape)}
    return {k: outline for k, outline in outlines.items() if outline.is_bounded}


def stray_points(
    outlines: Iterable[Outline], arrangement: Arrangement, mesh: MeshCells, periods: FloatArray
) -> FloatArray:
    """Where points of closed shapes land in the mesh, and find no copy of them there. Collective."""
    # Any one of them may land on a side.
    every = (_points(o._replace(paths=[mix(p[:, :-1], p[:, 1:], 0.37) for p in o.paths])) for o in outlines)
    x = np.vstack([np.empty((0, 2)), *(points.T[:: 1 + points.shape[1] // 7] for points in every)])
    shifts = _homeward(x, periods, mesh.box)
    x = (x + shifts)[shifts.any(axis=1)].T
    x = x[:, mesh.holds(x, arrangement.tolerance)]
    return x[:, arrangement.distances(x) > 1e-6 * mesh.widest]


def _points(outline: Outline) -> FloatArray:
    return np.hstack(outline.points)


def _homeward(x: FloatArray, periods: FloatArray, box: FloatArray) -> FloatArray:
    """The whole periods that take points of shape (points, 2) nearest to the middle of the box."""
    return np.round((box.mean(axis=0) - x) @ np.linalg.pinv(periods)) @ periods


def _repeated(outlines: list[Outline], periods: FloatArray, box: FloatArray) -> tuple[list[Outline], IntArray]:
    """The copies of each closed one that reach into the box, and one at least; and whose copy each is."""
    if not len(periods):
        return outlines, np.arange(len(outlines))
    steps, copies, originals = lattice(periods, 2), [], []
    for k, outline in enumerate(outlines):
        if not outline.is_bounded:
            copies.append(outline)
            originals.append(k)
            continue
        x = _points(outline)
        shifts = steps + _homeward(x.mean(axis=1), periods, box)
        margin = 0.1 * np.ptp(x, axis=1).max()
        reaches = (x.min(axis=1) - margin + shifts < box[1]) & (x.max(axis=1) + margin + shifts > box[0])
        for shift in shifts[reaches.all(axis=1) | ~steps.any(axis=1)]:
            curves = [curve.mapped(np.eye(2), shift) for curve in outline.curves]
            copies.append(outline._replace(curves=curves, paths=[path + shift[:, None] for path in outline.paths]))
            originals.append(k)
    return copies, np.array(originals)


def _traced(sampler: Sampler, mesh: MeshCells, smoothly: bool) -> Outline:
    """The ends of a fit are only as accurate as the level set, and overshoot far. The samples end on the boundary."""
    return extended(trace(sampler, smoothly), mesh, 0.25 if smoothly else 1e-3)
