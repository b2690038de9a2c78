"""Quadrature in the pieces of split cells, on their seams, and on periodic sides."""

from collections.abc import Iterator

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, between, gauss, is_new, length, rows_of, turn_right
from ..geometry import cell_maps
from ..geometry.arcs import STRAIGHT
from ..geometry.points import Points, TracePoints
from ..pointwise.leaves import Side
from ..tagging.layout import Layout
from ..tagging.periodic import Periodicity
from ..tagging.seams import NONE
from .rules import Batch, Rule, check_room_for

ONE_OF_TWO = 2
"""A seam's entity that stands for the k-th of its two curves alone has k + 1 times this added to its side."""


def in_cells(layout: Layout, entities: IntArray, rule: Rule, wanted: BoolArray) -> Iterator[Batch]:
    split = layout.split
    patches, entity = rows_of(split.cell_of[split.patch_piece], entities[:, 0])
    keep = wanted[split.material[split.patch_piece[patches]]]
    patches, entity = patches[keep], entity[keep]
    check_room_for(layout, len(patches) * rule.along * rule.across)
    for rows, piece, x, weights, room in split.quadrature(patches, rule.along, rule.across, rule.chunks):
        yield Batch({None: layout.piece_points(piece, x, room)}, weights, entity[rows])


def on_facets(layout: Layout, entities: IntArray, rule: Rule, wanted: BoolArray) -> Iterator[Batch]:
    seams = layout.seams
    rows, entity = rows_of(seams.facet, layout.cells.cell_facets[entities[:, 0], entities[:, 1]])
    keep = wanted[seams.materials[:, rows]].any(axis=0)
    rows, entity = rows[keep], entity[keep]
    first = (seams.cells[0, rows] != entities[entity, 0]).astype(int)
    yield from _batches(
        layout, rows, first, entity, rule, ("+", "-") if entities.shape[1] == 4 else (None,), seams.materials[:, rows]
    )


def on_seams(layout: Layout, entities: IntArray, rule: Rule, is_interface: bool) -> Iterator[Batch]:
    """On the interface, the first side is the minus side. Seams that join the same two parts count as one entity."""
    rows, (curve, first) = entities[:, 1], np.divmod(entities[:, 3], ONE_OF_TWO)
    begins = is_new(*layout.seams.cells[:, rows], *layout.seams.parts[:, rows], entities[:, 3])
    entity = np.flatnonzero(begins)[np.cumsum(begins) - 1]
    materials, lone = layout.seams.materials[:, rows], np.flatnonzero(curve)
    # Each of the two has the hairline between them on its other side, though the functions there are a neighbour's.
    own = curve[lone] - 1
    beside = layout.arrangement.labels.materials[layout.seams.segments[own, rows[lone]]]
    materials[1 - own, lone] = beside.sum(axis=1) - materials[own, lone]
    yield from _batches(layout, rows, first, entity, rule, ("-", "+") if is_interface else ("+", "-"), materials)


def _batches(
    layout: Layout,
    rows: IntArray,
    first: IntArray,
    entity: IntArray,
    rule: Rule,
    names: tuple[Side, ...],
    materials: IntArray,
) -> Iterator[Batch]:
    """For some seams, the side of each that takes the first name, their entities, and the materials for data."""
    seams, sides = layout.seams, np.array([first, 1 - first])[: len(names)]
    cells = seams.cells[sides, rows]
    is_frenet, is_curved = layout.position[cells] >= 0, seams.arcs.curve[rows] != STRAIGHT
    kinds = 2 ** np.arange(2 * len(names) + 1) @ np.vstack([is_frenet, layout.is_split[cells], is_curved])
    for kind in np.unique(kinds):
        alike = np.flatnonzero(kinds == kind)
        is_polynomial = not (is_curved[alike[0]] or is_frenet[:, alike[0]].any())
        nodes, weights = gauss(rule.across if is_polynomial else rule.along)
        for chunk in rule.chunks(len(alike), 2 * len(nodes)):
            some = alike[chunk]
            x, velocity = seams.arcs.select(rows[some]).at(layout.arrangement.curves, nodes)
            right = turn_right(velocity) / length(velocity)
            seen = {
                name: _seen_from(layout, rows[some], side[some], x, right * (1 - 2 * side[some, None]))
                for name, side in zip(names, sides)
            }
            for name, side in zip(names, sides):
                seen[name].material = materials[side[some], some]
            yield Batch({None: seen[names[0]]} | seen, length(velocity) * weights, entity[some], names)


def _seen_from(layout: Layout, rows: IntArray, side: IntArray, x: FloatArray, normal: FloatArray) -> Points:
    seams = layout.seams
    cells, part, facet = (values[side, rows] for values in (seams.cells, seams.parts, seams.local_facets))
    points = _in_part(layout, cells, part, facet, x, normal, seams.segments[0, rows, None] != NONE)
    points.segments = seams.segments[:, rows]
    return points


def on_traces(layout: Layout, periodicity: Periodicity, rows: IntArray, count: int) -> Iterator[Batch]:
    """A Gauss rule on some shores. "+" is the cell, and "-" the trace."""
    nodes, weights = gauss(count)
    cells = periodicity.shores.cell[rows]
    kinds = 2 * layout.is_split[cells] + layout.is_regular[cells]
    for alike in (np.flatnonzero(kinds == kind) for kind in np.unique(kinds)):
        cell, facet, part, _, x = periodicity.shores.select(rows[alike])
        start, end = x.swapaxes(0, 1)
        normal = cell_maps.outward_normals(layout.cells.corners(cell))[:, facet, np.arange(len(cell)), None]
        inside, trace = (_in_part(layout, cell, part, facet, between(start, end, nodes), normal) for _ in range(2))
        low, high = periodicity.span[:, rows[alike]]
        trace.trace = TracePoints(periodicity.trace[rows[alike]], between(low, high, nodes), periodicity)
        yield Batch({None: inside, "+": inside, "-": trace}, np.outer(length(end - start), weights), alike, ("+", "-"))


def _in_part(
    layout: Layout,
    cells: IntArray,
    part: IntArray,
    facet: IntArray,
    x: FloatArray,
    normal: FloatArray,
    is_interface: BoolArray | bool = False,
) -> Points:
    """On the interface, data is evaluated a little way inside, where round-off cannot take it for the other side's."""
    clearance = 4 * layout.arrangement.tolerance * is_interface
    if layout.is_regular[cells[0]]:
        points = layout.points(cells, x=x, facet=facet, normal=normal)
    elif layout.is_split[cells[0]]:
        points = layout.piece_points(part, x, np.where(clearance, clearance, np.inf), facet=facet, normal=normal)
    else:
        frenet = layout.cut.locate(layout.position[cells], x, part)
        return layout.cut_points(frenet, layout.cut.keep_clear(frenet, x), facet=facet, normal=normal)
    if np.any(is_interface):
        points.x = x - clearance * normal
    return points
