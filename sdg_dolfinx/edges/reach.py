"""The geometric part of the penalty.

For one material's part K of a cell and its share B of a facet, let C = max ‖w‖²_B / ‖w‖²_K over the functions w that
span the components of gradients. The *reach* of that side of the facet is 1 / (C · seams of K). It is a length, it is
tiny on a sliver, and it depends on no coefficient. A piece has one reach, 1 / C for its whole boundary.
"""

import numpy as np
from dolfinx.common import Timer
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.core.expr import Expr

from ..arrays import FloatArray, IntArray, cross, largest_eigenvalues, length
from ..elements.gram import gram_root
from ..geometry import quads
from ..geometry.points import Points
from ..parallel import collectively, from_owners
from ..pointwise.terminals import FacetValues
from ..quadrature.batches import CELL, EXTERIOR_FACET, INTERIOR_FACET, batches
from ..quadrature.rules import Batch
from ..spaces.scales import Scales
from ..spaces.space import FunctionSpace


def reach(V: FunctionSpace) -> FacetValues:
    """On both sides of the owned facets of interface cells. It is computed once for a space. Collective."""
    if V._trace_constants is None:
        layout = V._layout
        with Timer("SDG: penalty"):
            is_seam = np.zeros(len(layout.cells.on_boundary), dtype=bool)
            is_seam[layout.facet_tags.indices] = True
            # A ghost cell may have seams that this rank does not know of.
            seams = from_owners(layout.cells.cell_map, is_seam[layout.cells.cell_facets].sum(axis=1, dtype=np.int8))
            with collectively(layout.comm):
                band = layout.band_cells
                values = (_of_regular_cells(V, band) / seams[band, None])[..., None].repeat(2, axis=2)
                values[np.searchsorted(band, layout.cut.cells)] = _of_interface_cells(V, np.flatnonzero(is_seam))
        V._trace_constants = FacetValues(layout, band, values, V._pieces.reach if layout.has_pieces else None)
    return V._trace_constants


def seam_weight(V: FunctionSpace) -> Expr:
    """What a side's share of the mean flux is in proportion to. Only seams of pieces part materials. Collective."""
    if V._seam_weight is None:
        V._seam_weight = reach(V) / V._scales if V._layout.has_pieces else reach(V)
    return V._seam_weight


def weigh_seams(integrand: Expr) -> list[Scales]:
    """Have the weights ready for the general spaces in an integrand, and return what they depend on. Collective."""
    spaces = [f.ufl_function_space() for f in (*extract_arguments(integrand), *extract_coefficients(integrand))]
    general = [V for V in spaces if isinstance(V, FunctionSpace) and V._derives_edges]
    for V in general:
        seam_weight(V)
    return [V._scales for V in general]


def _of_regular_cells(V: FunctionSpace, cells: IntArray) -> FloatArray:
    """1 / C for Q_m, by the least determinant of the Jacobian; shape (cells, 4)."""
    corners = V._layout.cells.corners(cells)
    area = np.abs(cross(*quads.jacobian_columns(corners, quads.REFERENCE_CORNERS[:, None]))).min(axis=1)
    return (area / length(quads.edge_vectors(corners))).T / (V.degree + 1) ** 2


def _of_interface_cells(V: FunctionSpace, seams: IntArray) -> FloatArray:
    """Shape (cells, 4 facets, 2 sides)."""
    layout, cut = V._layout, V._layout.cut
    size = V.degree * (V.degree + 1) // 2
    inside, on_facets = np.zeros((len(cut), 2, size, size)), np.zeros((len(cut), 4, 2, size, size))

    def masses(batch: Batch, points: Points) -> FloatArray:
        table = V._element.gradient_span(points)
        return (table * batch.weights[:, None]) @ table.swapaxes(1, 2)

    for batch in batches(layout, CELL, cut.cells[:, None], V._rule):
        points = batch.sides[None]
        assert points.frenet is not None
        np.add.at(inside, (points.frenet.cell, points.frenet.side), masses(batch, points))
    seams = seams[seams < layout.cells.facet_map.size_local]
    for kind, is_boundary in ((INTERIOR_FACET, False), (EXTERIOR_FACET, True)):
        entities = layout.cells.facet_entities(seams[layout.cells.on_boundary[seams] == is_boundary], not is_boundary)
        for batch in batches(layout, kind, entities, V._rule):
            for points in (batch.sides[side] for side in batch.cell_sides):
                if points.frenet is not None and points.facet is not None:
                    np.add.at(on_facets, (points.frenet.cell, points.facet, points.frenet.side), masses(batch, points))

    touched = np.zeros((len(cut), 4, 2), dtype=bool)
    touched[cut.facet_parts.cell, cut.facet_of_part, cut.facet_parts.side] = True
    is_present = inside[..., 0, 0] > 0
    inside[~is_present] = np.eye(size)
    cell, facet, side = np.nonzero((on_facets[..., 0, 0] > 0) & is_present[:, None])
    inverse_root = np.linalg.inv(gram_root(inside))[cell, side]
    constants = largest_eigenvalues(inverse_root @ on_facets[cell, facet, side] @ inverse_root.swapaxes(1, 2))
    # A side that is lost in round-off reaches next to nothing.
    values = np.full(touched.shape, 1e-4 * cut.clearance)
    margins = V._element.trace_margins()[cell] * np.maximum(touched.sum(axis=1), 1)[cell, side]
    values[cell, facet, side] = 1 / (constants * margins)
    return values
