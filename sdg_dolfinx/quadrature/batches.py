"""Quadrature on cells, facets and the interface of a cut mesh, in batches that fit the cache.

Entities are named as DOLFINx names them: (cell,), (cell, local facet), or that twice for an interior facet. The
interface is (Frenet cell, the side of the curve that counts as minus), and a seam is (cell, seam, other cell, the side
of the seam that has the first). A point and a shore of a periodic side are (cell, their number).
"""

from collections.abc import Iterable, Iterator

import numpy as np

from .. import switches
from ..arrays import BoolArray, FloatArray, IntArray, between, cross, gauss, rows_of
from ..geometry import cell_maps
from ..geometry.cut_cells import MINUS, PLUS, Strips
from ..geometry.points import Points
from ..native import indices, integers, reals, run
from ..pointwise.leaves import Side
from ..tagging.layout import Layout
from . import pieces
from .rules import Batch, Rule, cell_rule, check_room_for

CELL, EXTERIOR_FACET, INTERIOR_FACET, INTERFACE = "cell", "exterior_facet", "interior_facet", "interface"
POINT, SEAM, INTERFACE_SEAM, TRACE = "point", "seam", "interface_seam", "trace"


def touch_interface(layout: Layout, entities: IntArray) -> BoolArray:
    """Whether each entity has an interface cell."""
    is_regular = layout.is_regular.take(entities[:, 0])
    return ~(is_regular & layout.is_regular.take(entities[:, 2]) if entities.shape[1] > 2 else is_regular)


def oriented(layout: Layout, facets: IntArray) -> IntArray:
    """Interior facets with a split cell first, or else a Frenet cell. They need fewer batches than mixed ones."""
    rank = layout.is_split[facets[:, ::2]].astype(np.int8) - layout.is_regular[facets[:, ::2]]
    return np.where(rank[:, :1] < rank[:, 1:], facets[:, [2, 3, 0, 1]], facets)


def holding(layout: Layout, entities: IntArray, materials: BoolArray | None) -> IntArray:
    """The entities that have a cell with one of some materials, or all."""
    return entities if materials is None else entities[layout.cells_with(materials)[entities[:, ::2]].any(axis=1)]


def batches(
    layout: Layout, kind: str, entities: IntArray, rule: Rule, materials: BoolArray | None = None
) -> Iterator[Batch]:
    """The quadrature points of these entities, in all materials or in some. Those in interface cells are kept."""
    touching = touch_interface(layout, entities)
    if kind != INTERFACE and not touching.all():
        regular = _regular_cells if kind == CELL else _regular_facets
        counts = ~touching if materials is None else ~touching & materials[layout.material[entities[:, 0]]]
        yield from regular(layout, entities, np.flatnonzero(counts), rule)
    which = np.flatnonzero(touching)
    if not len(which):
        return
    some = None if materials is None else materials.tobytes()
    key = kind, rule.along, rule.across, entities[which].astype(np.int32).tobytes(), some
    found = layout.batches.get(key)
    if found is None:
        found = within(_in_interface_cells(layout, kind, entities[which], rule, materials), materials)
        if kind == CELL and key not in layout.batches:
            # They take as much memory as the matrix, so they are kept only once they are asked for again.
            layout.batches[key] = None
            yield from (batch.among(which) for batch in found)
            return
        found = layout.batches[key] = list(found)
    keep_tables = sum(batch.weights.size for batch in found) * rule.dofs <= switches.KEPT_ENTRIES
    for batch in found:
        yield batch.among(which)
        if not keep_tables:
            for points in batch.sides.values():
                points.tables.clear()


def within(every: Iterable[Batch], materials: BoolArray | None) -> Iterable[Batch]:
    """The rows in some materials, or all."""
    return every if materials is None else (part for batch in every for part in batch.within(materials))


def point_batches(layout: Layout, entities: IntArray, x: FloatArray, materials: BoolArray | None) -> Iterable[Batch]:
    """For entities (cell, point), and the positions of all points."""
    found = layout.points_at(entities[:, 0], x[:, entities[:, 1], None], materials)
    return within((Batch({None: points}, np.ones(points.shape), rows) for rows, points in found), materials)


def _in_interface_cells(
    layout: Layout, kind: str, entities: IntArray, rule: Rule, materials: BoolArray | None
) -> Iterator[Batch]:
    """They may have rows in other materials too."""
    if kind in (SEAM, INTERFACE_SEAM):
        yield from pieces.on_seams(layout, entities, rule, is_interface=kind == INTERFACE_SEAM)
        return
    if kind == INTERFACE:
        yield from _arcs(layout, entities, rule)
        return
    is_split = layout.is_split[entities[:, ::2]].any(axis=1)
    frenet, split = (_cut_cells, pieces.in_cells) if kind == CELL else (_cut_facets, pieces.on_facets)
    wanted = np.ones(layout.num_materials, dtype=bool) if materials is None else materials
    for build, rows in ((frenet, np.flatnonzero(~is_split)), (split, np.flatnonzero(is_split))):
        for batch in build(layout, entities[rows], rule, wanted) if len(rows) else ():
            yield batch.among(rows)


def _regular_cells(layout: Layout, entities: IntArray, which: IntArray, rule: Rule) -> Iterator[Batch]:
    reference, products = cell_rule(layout.cells.type.name, rule.regular)
    # These cells share their tables.
    for chunk in rule.chunks(len(which), 1 + len(products) // 4):
        points = layout.points(entities[which[chunk], 0], reference=reference)
        area = np.abs(cross(*cell_maps.jacobian_columns(points.shapes, reference)))
        yield Batch(
            {None: points}, np.broadcast_to(area * products, points.shape), which[chunk], is_uniform=len(area) == 1
        )


def _cut_cells(layout: Layout, entities: IntArray, rule: Rule, wanted: BoolArray) -> Iterator[Batch]:
    cut = layout.cut
    (along, along_weights), (across, across_weights) = gauss(rule.along), gauss(rule.across)
    rows, owner = _in_materials(layout, cut.strips, wanted, *rows_of(cut.strips.cell, layout.position[entities[:, 0]]))
    check_room_for(layout, len(rows) * rule.along * rule.across)
    for chunk in rule.chunks(len(rows), rule.along * rule.across):
        frenet, x, area = cut.fill(cut.strips.select(rows[chunk]), along, across)
        weights = area * np.outer(along_weights, across_weights).ravel()
        yield Batch({None: layout.cut_points(frenet, x)}, weights, owner[chunk])


def _in_materials(
    layout: Layout, strips: Strips, wanted: BoolArray, rows: IntArray, owner: IntArray
) -> tuple[IntArray, IntArray]:
    keep = wanted[layout.side_materials[strips.cell[rows], strips.side[rows]]]
    return rows[keep], owner[keep]


def interface_sides(
    layout: Layout, cell: IntArray, xi: FloatArray, inner: IntArray | int = MINUS
) -> dict[Side, Points]:
    """Points on the curve. Each side's normal points out of that side; unrestricted, it is the paper's n.

    `inner` is the side of the curve that counts as minus.
    """
    side = inner + np.zeros_like(cell)
    on_minus, x = layout.cut.offset(cell, side, np.zeros_like(xi), xi)
    on_plus, normal = on_minus._replace(side=1 - side), on_minus.grad_eta * (1 - 2 * side[:, None])
    return {
        None: layout.cut_points(on_minus, x, normal=normal),
        "-": layout.cut_points(on_minus, layout.cut.keep_clear(on_minus, x), normal=normal),
        "+": layout.cut_points(on_plus, layout.cut.keep_clear(on_plus, x), normal=-normal),
    }


def _arcs(layout: Layout, entities: IntArray, rule: Rule) -> Iterator[Batch]:
    nodes, weights = gauss(rule.along)
    rows, owner = rows_of(layout.cut.arcs.cell, layout.position[entities[:, 0]])
    for chunk in rule.chunks(len(rows), rule.along):
        arcs = layout.cut.arcs.select(rows[chunk])
        xi = between(arcs.start, arcs.end, nodes)
        element = layout.cut.frame(arcs.cell, xi).speed * (arcs.end - arcs.start)[:, None]
        yield Batch(interface_sides(layout, arcs.cell, xi, entities[owner[chunk], 1]), element * weights, owner[chunk])


def _regular_facets(layout: Layout, entities: IntArray, which: IntArray, rule: Rule) -> Iterator[Batch]:
    for chunk in rule.chunks(len(which), 4 * rule.regular):
        facets = entities[which[chunk]]
        span = np.zeros(len(facets)), np.ones(len(facets))
        yield _facet_batch(layout, facets, which[chunk], 0, span, layout.material[facets[:, 0]], rule.regular)


def _cut_facets(layout: Layout, entities: IntArray, rule: Rule, wanted: BoolArray) -> Iterator[Batch]:
    cut = layout.cut
    is_cut = ~layout.is_regular[entities[:, ::2]]
    patterns = is_cut[:, 0] + 2 * is_cut[:, -1]
    for pattern in np.flatnonzero(np.bincount(patterns)):
        # The facet is split as the first of its interface cells splits it.
        alike, lead = np.flatnonzero(patterns == pattern), int(pattern == 2)
        cell, facet = layout.position[entities[alike, 2 * lead]], entities[alike, 2 * lead + 1]
        # A batch holds whole facets.
        for chunk in rule.chunks(len(cell), 4 * rule.along):
            rows, owner = _in_materials(
                layout, cut.facet_parts, wanted, *cut.parts_of_facets(cell[chunk], facet[chunk])
            )
            if not len(rows):
                continue
            strips, entity = cut.facet_parts.select(rows), alike[chunk][owner]
            material = layout.side_materials[strips.cell, strips.side]
            yield _facet_batch(layout, entities[entity], entity, lead, (strips.start, strips.end), material, rule.along)


def _facet_batch(
    layout: Layout,
    facets: IntArray,
    entity: IntArray,
    lead: int,
    span: tuple[FloatArray, FloatArray],
    material: IntArray,
    count: int,
) -> Batch:
    """A Gauss rule on one part of each facet; the span is in fractions of the edge of cell number `lead`."""
    mesh, kind, (rows, sides) = layout.cells, layout.cells.type, facets[:, ::2].shape
    found, normals = np.empty((3 + 2 * sides, rows, count)), np.empty((sides, 2, rows, 1))
    parts = rows, sides, lead, integers(facets), reals(span), count, *gauss(count)
    shapes = kind.size, indices(mesh.nodes), integers(kind.edge_corners), reals([*kind.corners, kind.anticlockwise])
    run("facet_quadrature", *parts, mesh.x.shape[1], mesh.x, *shapes, found, normals)
    weights, x, seen = found[0], found[1:3], []
    for side, normal in enumerate(normals):
        cells, facet, reference = facets[:, 2 * side], facets[:, 2 * side + 1], found[3 + 2 * side : 5 + 2 * side]
        if layout.is_regular[cells[0]]:
            seen.append(layout.points(cells, x=x, reference=reference, facet=facet, normal=normal))
        else:
            position = layout.position[cells]
            frenet = layout.cut.locate(position, x, (layout.side_materials[position, PLUS] == material).astype(int))
            clear = layout.cut.keep_clear(frenet, x)
            seen.append(layout.cut_points(frenet, clear, reference=reference, facet=facet, normal=normal))
    if len(seen) == 1:
        return Batch({None: seen[0]}, weights, entity)
    return Batch({None: seen[0], "+": seen[0], "-": seen[1]}, weights, entity, ("+", "-"))
