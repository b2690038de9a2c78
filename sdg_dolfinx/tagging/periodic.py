"""Opposite sides of a periodic mesh, and the traces that join them.

The two cells of a periodic facet are far apart, and often on different ranks. So they never meet: each is joined, as
across a seam, to a *trace*, an interval of that facet with a polynomial of its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import compat
from ..arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    dot,
    is_new,
    length,
    mix,
    place,
    ranges,
    taken,
    tree_of,
    turn_right,
)
from ..geometry import cell_maps
from ..geometry.contours import FIT_BOUND
from ..geometry.curves import GeometryError
from ..geometry.images import Image
from ..interfaces.level_set import LevelSet
from ..interfaces.resolution import closed_shapes, shapes_of
from .layout import Layout
from .seams import NONE


class Shores(NamedTuple):
    """Parts of boundary facets, each in one regular cell, one side of a Frenet cell, or one piece.

    Attributes:
        cell, facet, part, material: The facet is a local one. The part is the side or the piece.
        x: The ends, shape (2, 2, shores): coordinate, end, shore.
    """

    cell: IntArray
    facet: IntArray
    part: IntArray
    material: IntArray
    x: FloatArray

    def select(self, rows: IntArray | BoolArray) -> "Shores":
        return Shores(*taken(rows, *self))


class Periodicity:
    """Creating one is collective.

    Attributes:
        periods: Shape (1 or 2, 2).
        facets: The owned ones that have a partner, sorted.
        shores: Those of these facets, cut to their traces; sorted by trace.
        trace, span: Of each shore: the local number of its trace, and its ends from 0 to 1 on that.
        is_first: Whether each is on the side whose rank owns the trace.
        trace_map: The index map of the traces.
        materials: On the two sides of each local trace, shape (traces, 2).
        between: The material of a hairline along each, as where a disc touches its copy; otherwise NONE.
        closed: The outlines of the shapes that can be repeated, by their materials.
        mismatch: A place where a shape leaves through one side but does not enter through the other, or None.
    """

    def __init__(self, layout: Layout, periods: FloatArray) -> None:
        self.periods, mesh, comm = periods, layout.cells, layout.comm
        cells, local = mesh.facet_cells(mesh.boundary_facets)
        corners = mesh.corners(cells)
        normals = cell_maps.outward_normals(corners)[:, local, np.arange(len(cells))]
        gathered = comm.allgather((np.stack(cell_maps.edge_ends(corners, local), axis=1), normals))
        ends, normals = (np.concatenate(each, axis=-1) for each in zip(*gathered))
        rank = np.repeat(np.arange(comm.size), [each.shape[1] for _, each in gathered])
        leader, period = _partners(ends, normals, periods)

        own = np.flatnonzero(rank == comm.rank)
        self.facets = mesh.boundary_facets[leader[own] != NONE]
        shores = _shores(layout, self.facets)
        facet = own[np.searchsorted(mesh.boundary_facets, mesh.cell_facets[shores.cell, shores.facet])]
        pair, side = leader[facet], (leader[facet] != facet).astype(int)
        start, edge = ends[:, 0], ends[:, 1] - ends[:, 0]
        moved = shores.x - (side * periods[period[facet]].T + start[:, pair])[:, None]
        t = dot(moved, edge[:, None, pair]) / dot(edge, edge)[pair]
        shores, t = shores._replace(x=np.where(t[0] > t[1], shores.x[:, ::-1], shores.x)), np.sort(t, axis=0)

        gathered = comm.allgather((pair, side, shores.material, t))
        pairs, sides, materials, every_t = (np.concatenate(each, axis=-1) for each in zip(*gathered))
        least = layout.arrangement.hairline / length(edge)
        tick_pair, ticks, first, last = _ticks(pairs, every_t, least)
        interval, shore = ranges(first, last)
        beside = np.full((len(ticks), 2), NONE)
        beside[interval, sides[shore]] = materials[shore]
        # The leaders ascend with their ranks, and so do the traces.
        traces = np.flatnonzero((beside != NONE).all(axis=1))
        on = tick_pair[traces]
        x = start[:, None, on] + ticks[traces + np.array([[0], [1]])] * edge[:, None, on]
        allowed, meant = 0.05 * length(edge[:, on]), _as_meant(layout, x, periods[period[on]].T, beside[traces])
        # Any picture may be repeated: where its opposite rims differ, the interface lies on the side.
        is_picture = isinstance(shapes_of(layout.interface)[0], Image)
        mismatches = [_mismatch(x, allowed, periods, period[on], each) for each in (beside[traces], meant)]
        self.mismatch = None if is_picture or mismatches[0] is None else mismatches[1]
        self.closed = closed_shapes(layout.interface, mesh)
        rows = np.flatnonzero((meant[:, 0] != meant[:, 1]) & (length(x[:, 1] - x[:, 0]) > allowed))
        self._find_borders(layout, x[..., rows].mean(axis=1), periods[period[on[rows]]].T, beside[traces[rows]])

        offset = sum(len(each[0]) for each in gathered[: comm.rank])
        is_here = (shore >= offset) & (shore < offset + len(pair)) & np.isin(interval, traces)
        interval, shore = interval[is_here], shore[is_here] - offset
        number, owner = np.searchsorted(traces, interval), rank[tick_pair[traces]]
        owned = np.flatnonzero(owner == comm.rank)
        ghosts = np.setdiff1d(number, owned)
        self.trace_map = compat.index_map(comm, len(owned), ghosts, owner[ghosts])
        self.materials = beside[traces[np.append(owned, ghosts)]]
        here = np.append(owned, ghosts)
        self.between = _hairlines(layout, x[..., here].mean(axis=1), periods[period[on[here]]].T, self.materials)
        position = np.empty(len(traces), dtype=int)
        position[np.append(owned, ghosts)] = np.arange(len(self.materials))

        order = np.lexsort((side[shore], position[number]))
        interval, shore, self.trace = interval[order], shore[order], position[number[order]]
        (low, high), (begin, end) = t[:, shore], (ticks[interval], ticks[interval + 1])
        common, shores = np.array([np.maximum(low, begin), np.minimum(high, end)]), shores.select(shore)
        self.shores = shores._replace(x=mix(shores.x[:, :1], shores.x[:, 1:], (common - low) / (high - low)))
        self.span, self.is_first = (common - begin) / (end - begin), side[shore] == 0

    def _find_borders(self, layout: Layout, x: FloatArray, way: FloatArray, materials: IntArray) -> None:
        """Among places with another material a period further on. Two shapes that reach past their sides are one."""
        is_shape = np.isin(materials, list(self.closed))
        reaches = np.zeros_like(is_shape)
        if is_shape.any():
            step = layout.arrangement.hairline * way / length(way)
            past = np.stack([x - step, x + way + step], axis=2)
            beyond = layout.arrangement.material_at(past.reshape(2, -1)).reshape(-1, 2)
            reaches = is_shape & (beyond == materials)
            # A layer along a side has no crossing to tell that it reaches past it.
            is_lone = is_shape & ~is_shape[:, ::-1] & np.isin(beyond, list(self.closed))
            if self.mismatch is None and is_lone.any():
                self.mismatch = past[:, is_lone][:, 0]
        self._borders = x[:, ~reaches.all(axis=1)], materials[~reaches.all(axis=1)]

    def border(self, between: Callable[[IntArray], BoolArray]) -> FloatArray | None:
        """A place where the interface lies on a side, if any, among the pairs of materials that a function accepts."""
        x, materials = self._borders
        return x[:, is_meant.argmax()] if (is_meant := between(materials)).any() else None


def checked_periods(given: Any) -> FloatArray:
    """Shape (0 to 2, 2)."""
    try:
        periods = np.array(given, dtype=float)
    except (TypeError, ValueError):
        periods = np.full(1, np.nan)
    periods = np.atleast_2d(periods) if periods.size else np.empty((0, 2))
    is_pairs = periods.ndim == 2 and len(periods) <= 2 and periods.shape[1] in (2, 3) and not periods[:, 2:].any()
    if (
        not is_pairs
        or not np.isfinite(periods).all()
        or (len(periods) and np.linalg.matrix_rank(periods) < len(periods))
    ):
        raise ValueError(f"periodic must be one or two independent vectors, such as [(1, 0), (0, 1)], not {given!r}.")
    return np.ascontiguousarray(periods[:, :2])


def _partners(ends: FloatArray, normals: FloatArray, periods: FloatArray) -> tuple[IntArray, IntArray]:
    """For all boundary facets, or NONE: the one of its pair that the period moves onto the other; and that period."""
    middles, lengths = ends.mean(axis=1), length(ends[:, 1] - ends[:, 0])
    tree, (leader, period) = tree_of(middles), np.full((2, len(lengths)), NONE)
    for k, vector in enumerate(periods):
        distance, other = tree.query(middles.T + vector)
        misfit = distance + np.abs(lengths - lengths[other]) + lengths * length(normals + normals[:, other])
        first = np.flatnonzero(misfit <= 1e-6 * lengths)
        paired = np.append(first, other[first])
        leader[paired], period[paired] = np.tile(first, 2), k

        # A side is periodic as a whole.
        is_lone = np.zeros(len(lengths), dtype=bool)
        for row in paired[np.unique(normals[:, paired].round(5) + 0.0, axis=1, return_index=True)[1]]:
            height = dot(middles - middles[:, row, None], normals[:, row, None])
            is_lone |= (np.abs(height) < 1e-3 * lengths) & (normals[:, row] @ normals > 0.999) & (period != k)
        if is_lone.any() or not len(first):
            where = middles[:, is_lone.argmax() if len(first) else (vector @ middles).argmin()]
            raise GeometryError(
                f"The boundary facet at {place(where)} has no partner at the distance {place(vector)}. Opposite sides "
                "of a periodic mesh need the same vertices; Gmsh has setPeriodic for that."
            )
    return leader, period


def _shores(layout: Layout, facets: IntArray) -> Shores:
    mesh, cut = layout.cells, layout.cut
    cell, local = mesh.facet_cells(facets)
    x, is_frenet = np.stack(cell_maps.edge_ends(mesh.corners(cell), local), axis=1), layout.position[cell] >= 0
    whole = Shores(cell, local, 0 * cell, layout.material[cell], x)
    rows, owner = cut.parts_of_facets(layout.position[cell[is_frenet]], local[is_frenet])
    (position, side, *span), frenet = cut.facet_parts.select(rows), whole.select(is_frenet).select(owner)
    x = mix(frenet.x[:, :1], frenet.x[:, 1:], np.array(span))
    parts = [whole.select(layout.is_regular[cell]), Shores(*frenet[:2], side, layout.side_materials[position, side], x)]
    if layout.has_pieces:
        seams = layout.seams.select(np.isin(layout.seams.facet, facets))
        parts.append(Shores(seams.cells[0], seams.local_facets[0], seams.parts[0], seams.materials[0], seams.arcs.x))
    return Shores(*(np.concatenate(values, axis=-1) for values in zip(*parts)))


def _ticks(pair: IntArray, t: FloatArray, least: FloatArray) -> tuple[IntArray, FloatArray, IntArray, IntArray]:
    """The distinct ends of all shores, as their pairs and their t, sorted; and the first and last of each shore."""
    order = np.lexsort((t.ravel(), np.tile(pair, 2)))
    pairs, ticks = np.tile(pair, 2)[order], t.ravel()[order]
    begins = is_new(pairs) | (np.diff(ticks, prepend=0) > least[pairs])
    first, last = (np.cumsum(begins) - 1)[np.argsort(order)].reshape(2, -1)
    return pairs[begins], ticks[begins], first, last


def _hairlines(layout: Layout, x: FloatArray, way: FloatArray, materials: IntArray) -> IntArray:
    """At the middles of traces: the material too thin for a piece between an outline and the side, or NONE."""
    arrangement, found = layout.arrangement, np.full(len(materials), NONE)
    outward = -way / length(way)
    for side, (at, heading) in enumerate(((x, outward), (x + way, -outward))):
        if layout.has_pieces and len(rows := np.flatnonzero(arrangement.is_near(at, arrangement.hairline))):
            segment, cosine = arrangement.facing(materials[rows, side], at[:, rows], heading[:, rows])
            beyond = arrangement.labels.materials[segment].sum(axis=1) - materials[rows, side]
            is_curved = ~arrangement.curves.is_straight[arrangement.segments.curve[segment]]
            # On a parallelogram, a period is aslant to the side that it crosses.
            found[rows] = np.where(is_curved & (cosine > 0.4), beyond, found[rows])
    return found


def _as_meant(layout: Layout, x: FloatArray, way: FloatArray, materials: IntArray) -> IntArray:
    """The materials on the two sides of traces, less the differences that only come from tracing a level set's data."""
    meant, rows = materials.copy(), np.flatnonzero(materials[:, 0] != materials[:, 1])
    if any(isinstance(shape, LevelSet) for shape in shapes_of(layout.interface)):
        middles = x[..., rows].mean(axis=1)
        distance = np.maximum(*(layout.arrangement.distances(each) for each in (middles, middles + way[:, rows])))
        rows = rows[distance < FIT_BOUND * layout.cells.widest]
        meant[rows, 1] = meant[rows, 0]
    return meant


def _mismatch(
    x: FloatArray, allowed: FloatArray, periods: FloatArray, period: IntArray, materials: IntArray
) -> FloatArray | None:
    """For traces with these ends. Copies of a shape may be different materials, so only the changes must agree."""
    for k, vector in enumerate(periods):
        rows = np.flatnonzero(period == k)
        way = dot(x[..., rows], turn_right(vector)[:, None, None])
        rows, starts = (values[..., np.argsort(way.sum(axis=0))] for values in (rows, x[:, way.argmin(axis=0), rows]))
        changes = [1 + np.flatnonzero(np.diff(materials[rows, side])) for side in (0, 1)]
        for side, (own, other) in enumerate((changes, changes[::-1])):
            distance = tree_of(starts[:, other]).query(starts[:, own].T)[0]
            if len(lone := own[distance > allowed[rows[own]]]):
                return starts[:, lone[0]] + side * vector
    return None
