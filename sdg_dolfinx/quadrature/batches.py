"""Quadrature on cells, facets and the interface of a cut mesh, in batches that fit the cache.

Entities are named as DOLFINx names them: (cell,), (cell, local facet), or that twice for an interior facet.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import switches
from ..arrays import BoolArray, FloatArray, IntArray, between, chunks, cross, gauss, length, run_starts
from ..diagnostics import check_memory
from ..geometry import quads
from ..geometry.cut_cells import MINUS, PLUS, STRIP_POINTS
from ..geometry.points import Points
from ..pointwise.leaves import Side
from ..tagging.layout import Layout

CELL, EXTERIOR_FACET, INTERIOR_FACET, INTERFACE = "cell", "exterior_facet", "interior_facet", "interface"
POINT = "point"

_BYTES_PER_POINT = 150
"""Of an interface cell's quadrature, which is kept."""


class Rule(NamedTuple):
    """Numbers of Gauss points.

    Attributes:
        regular: Per direction on regular cells and their facets.
        along: Along a strip, an arc or a facet of an interface cell.
        across: Across a strip.
    """

    regular: int
    along: int
    across: int

    @classmethod
    def of(cls, degree: int, polynomial: bool = False) -> "Rule":
        """For an integrand of this degree in each Frenet coordinate or, if `polynomial`, each reference coordinate.

        An edge is oblique to the frame, so the two degrees add up along it. Three quarters of the points that this
        would take leave the error unchanged to three digits. The degrees of a polynomial add up across the strips too,
        and it gets enough points to be right to round-off.
        """
        if polynomial:
            return cls(degree // 2 + 1, degree + STRIP_POINTS, degree + 1)
        return cls(degree // 2 + 1, max(3 * degree // 4 + 2, STRIP_POINTS), degree // 2 + 1 + (degree < 4))

    @property
    def dofs(self) -> int:
        """A guess at the size of the basis, good enough to size batches."""
        return max(self.across**2, 8)

    def chunks(self, rows: int, points: int) -> list[slice]:
        return chunks(rows, max(1, switches.BATCH_ENTRIES // (points * self.dofs)))


@dataclass(eq=False)
class Batch:
    """Rows of quadrature points. An entity that the curve cuts has several rows, which follow each other.

    Attributes:
        sides: The points as each restriction sees them.
        weights: Shape (rows, points).
        entity: The entity of each row, as its position among those that were asked for.
        cell_sides: The restrictions that stand for different cells.
        is_uniform: Whether all rows have the same weights and reference points.
    """

    sides: dict[Side, Points]
    weights: FloatArray
    entity: IntArray
    cell_sides: tuple[Side, ...] = (None,)
    is_uniform: bool = False

    def __post_init__(self) -> None:
        self.starts = run_starts(self.entity)


def touch_interface(layout: Layout, entities: IntArray) -> BoolArray:
    """Whether each entity has an interface cell."""
    return (~layout.is_regular[entities[:, ::2]]).any(axis=1)


def batches(layout: Layout, kind: str, entities: IntArray, rule: Rule) -> Iterator[Batch]:
    """All quadrature points of these entities. Those in interface cells are computed once for a mesh."""
    touching = touch_interface(layout, entities)
    if kind != INTERFACE and not touching.all():
        regular = _regular_cells if kind == CELL else _regular_facets
        yield from regular(layout, entities, np.flatnonzero(~touching), rule)
    which = np.flatnonzero(touching)
    if not len(which):
        return
    key = kind, rule.along, rule.across, entities[which].astype(np.int32).tobytes()
    if key not in layout.batches:
        build = {CELL: _cut_cells, INTERFACE: _arcs}.get(kind, _cut_facets)
        layout.batches[key] = list(build(layout, entities[which], rule))
    keep_tables = sum(batch.weights.size for batch in layout.batches[key]) * rule.dofs <= switches.KEPT_ENTRIES
    for batch in layout.batches[key]:
        yield replace(batch, entity=which[batch.entity])
        if not keep_tables:
            for points in batch.sides.values():
                points.tables.clear()


def point_batches(layout: Layout, entities: IntArray, x: FloatArray) -> Iterator[Batch]:
    """For entities (cell, point), and the positions of all points."""
    for rows, points in layout.points_at(entities[:, 0], x[:, entities[:, 1], None]):
        yield Batch({None: points}, np.ones(points.shape), rows)


def _rows_of(sorted_keys: IntArray, wanted: IntArray) -> tuple[IntArray, IntArray]:
    """The rows that have a wanted key, and for each the position of its key."""
    first, end = np.searchsorted(sorted_keys, wanted), np.searchsorted(sorted_keys, wanted, side="right")
    owner = np.repeat(np.arange(len(wanted)), end - first)
    return first[owner] + np.arange(len(owner)) - np.searchsorted(owner, owner), owner


def _regular_cells(layout: Layout, entities: IntArray, which: IntArray, rule: Rule) -> Iterator[Batch]:
    nodes, weights = gauss(rule.regular)
    reference, products = quads.reference_grid(nodes), np.outer(weights, weights).ravel()
    for chunk in rule.chunks(len(which), rule.regular**2):
        points = layout.points(entities[which[chunk], 0], reference=reference)
        area = np.abs(cross(*quads.jacobian_columns(points.shapes, reference)))
        yield Batch(
            {None: points}, np.broadcast_to(area * products, points.shape), which[chunk], is_uniform=len(area) == 1
        )


def _cut_cells(layout: Layout, entities: IntArray, rule: Rule) -> Iterator[Batch]:
    cut = layout.cut
    (along, along_weights), (across, across_weights) = gauss(rule.along), gauss(rule.across)
    rows, owner = _rows_of(cut.pieces.cell, layout.position[entities[:, 0]])
    needed = _BYTES_PER_POINT * len(rows) * rule.along * rule.across
    check_memory(
        needed, "The quadrature on the interface cells", "Lower the quadrature_degree.", layout.cells.ranks_here
    )
    for chunk in rule.chunks(len(rows), rule.along * rule.across):
        frenet, x, area = cut.fill(cut.pieces.select(rows[chunk]), along, across)
        weights = area * np.outer(along_weights, across_weights).ravel()
        yield Batch({None: layout.cut_points(frenet, x)}, weights, owner[chunk])


def interface_sides(layout: Layout, cell: IntArray, xi: FloatArray) -> dict[Side, Points]:
    """Points on the curve. Each side's normal points out of that side; unrestricted, it is the paper's n."""
    on_minus, x = layout.cut.offset(cell, np.full_like(cell, MINUS), np.zeros_like(xi), xi)
    on_plus, normal = on_minus._replace(side=np.full_like(cell, PLUS)), on_minus.grad_eta
    return {
        None: layout.cut_points(on_minus, x, normal=normal),
        "-": layout.cut_points(on_minus, layout.cut.keep_clear(on_minus, x), normal=normal),
        "+": layout.cut_points(on_plus, layout.cut.keep_clear(on_plus, x), normal=-normal),
    }


def _arcs(layout: Layout, entities: IntArray, rule: Rule) -> Iterator[Batch]:
    nodes, weights = gauss(rule.along)
    rows, owner = _rows_of(layout.cut.arcs.cell, layout.position[entities[:, 0]])
    for chunk in rule.chunks(len(rows), rule.along):
        arcs = layout.cut.arcs.select(rows[chunk])
        xi = between(arcs.start, arcs.end, nodes)
        element = layout.cut.frame(arcs.cell, xi).speed * (arcs.end - arcs.start)[:, None]
        yield Batch(interface_sides(layout, arcs.cell, xi), element * weights, owner[chunk])


def _regular_facets(layout: Layout, entities: IntArray, which: IntArray, rule: Rule) -> Iterator[Batch]:
    for chunk in rule.chunks(len(which), 4 * rule.regular):
        facets = entities[which[chunk]]
        span = np.zeros(len(facets)), np.ones(len(facets))
        yield _facet_batch(layout, facets, which[chunk], 0, span, layout.material[facets[:, 0]], rule.regular)


def _cut_facets(layout: Layout, entities: IntArray, rule: Rule) -> Iterator[Batch]:
    cut = layout.cut
    is_cut = ~layout.is_regular[entities[:, ::2]]
    for pattern in np.unique(is_cut, axis=0):
        # The facet is split as the first of its interface cells splits it.
        alike, lead = np.flatnonzero((is_cut == pattern).all(axis=1)), int(pattern.argmax())
        edges = 4 * layout.position[entities[alike, 2 * lead]] + entities[alike, 2 * lead + 1]
        # A batch holds whole facets.
        for chunk in rule.chunks(len(edges), 4 * rule.along):
            rows, owner = _rows_of(4 * cut.facet_pieces.cell + cut.facet_of_piece, edges[chunk])
            pieces, entity = cut.facet_pieces.select(rows), alike[chunk][owner]
            material = layout.side_materials[pieces.cell, pieces.side]
            yield _facet_batch(layout, entities[entity], entity, lead, (pieces.start, pieces.end), material, rule.along)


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
    nodes, weights = gauss(count)
    start, end = quads.edge_ends(layout.cells.corners(facets[:, 2 * lead]), facets[:, 2 * lead + 1])
    fractions = between(*span, nodes)
    x = between(start, end, fractions)
    seen = []
    for cells, facet in zip(facets[:, ::2].T, facets[:, 1::2].T):
        corners, position = layout.cells.corners(cells), layout.position[cells]
        same_way = (quads.edge_ends(corners, facet)[0] == start).all(axis=0)
        ends = quads.REFERENCE_CORNERS[:, quads.EDGE_CORNERS[:, facet]]
        reference = between(ends[:, 0], ends[:, 1], np.where(same_way[:, None], fractions, 1 - fractions))
        normal = quads.outward_normals(corners)[:, facet, np.arange(len(cells)), None]
        if layout.is_regular[cells[0]]:
            seen.append(layout.points(cells, x=x, reference=reference, facet=facet, normal=normal))
        else:
            frenet = layout.cut.locate(position, x, (layout.side_materials[position, PLUS] == material).astype(int))
            clear = layout.cut.keep_clear(frenet, x)
            seen.append(layout.cut_points(frenet, clear, reference=reference, facet=facet, normal=normal))
    weights = (length(end - start) * (span[1] - span[0]))[:, None] * weights
    if len(seen) == 1:
        return Batch({None: seen[0]}, weights, entity)
    return Batch({None: seen[0], "+": seen[0], "-": seen[1]}, weights, entity, ("+", "-"))
