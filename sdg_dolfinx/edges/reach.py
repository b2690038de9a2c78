"""The geometric part of the penalty.

For one material's part K of a cell and its share B of a facet, let C = max ‖w‖²_B / ‖w‖²_K over the functions w that
span the components of gradients. The *reach* of that side of the facet is 1 / (C · seams of K). It is a length, it is
tiny on a sliver, and it depends on no coefficient. A piece has one reach, 1 / C for its whole boundary.
"""

from functools import cache

import numpy as np
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.core.expr import Expr

from ..arrays import FloatArray, IntArray
from ..elements.gram import largest_ratios
from ..geometry.points import Points
from ..parallel import collectively, from_owners
from ..pointwise.terminals import FacetValues
from ..progress import phase
from ..quadrature.batches import EXTERIOR_FACET, INTERFACE, INTERIOR_FACET, batches, holding, oriented
from ..quadrature.rules import Batch
from ..spaces.scales import Scales
from ..spaces.space import FunctionSpace


def reach(V: FunctionSpace) -> FacetValues:
    """On both sides of the owned facets that have edge terms, and of the curves. Collective at first."""
    if V._trace_constants is None:
        layout = V._layout
        with phase("penalty"):
            is_seam = np.zeros(len(layout.cells.on_boundary), dtype=bool)
            is_seam[layout.facet_tags.indices] = True
            is_seam[V._periodicity.facets if V._periodicity else []] = True
            # A ghost cell may have seams that this rank does not know of.
            seams = from_owners(layout.cells.cell_map, is_seam[layout.cells.cell_facets].sum(axis=1, dtype=np.int8))
            with collectively(layout.comm):
                band, frenet = V._band_cells, _FrenetReaches(V)
                values = (V._lagrange.reaches(layout.cells.corners(band)) / seams[band]).T[..., None].repeat(2, axis=2)
                values[np.searchsorted(band, layout.cut.cells)] = frenet.on_facets(np.flatnonzero(is_seam))
        of_pieces = V._pieces.reach if layout.has_pieces else None
        V._trace_constants = FacetValues(layout, band, values, of_pieces, cache(frenet.on_arcs))
    return V._trace_constants


def seam_weight(V: FunctionSpace) -> Expr:
    """What a side's share of the mean flux is in proportion to. Collective."""
    if V._seam_weight is None:
        parts_materials = V._layout.has_pieces or not V._shares_traces
        V._seam_weight = reach(V) / V._scales if parts_materials else reach(V)
    return V._seam_weight


def weigh_seams(integrand: Expr, sided_only: bool) -> list[Scales]:
    """Have the weights ready for the general spaces in an integrand, and return what they depend on. Collective."""
    spaces = [f.ufl_function_space() for f in (*extract_arguments(integrand), *extract_coefficients(integrand))]
    general = [V for V in spaces if isinstance(V, FunctionSpace) and V._derives_edges and V._is_sided >= sided_only]
    for V in general:
        seam_weight(V)
    return [V._scales for V in general]


class _FrenetReaches:
    def __init__(self, V: FunctionSpace) -> None:
        self._layout, self._element, self._rule = V._layout, V._element, V._rule
        self._materials = V._materials
        self._size = V._element.span_masses.shape[2]

    def _add_masses(self, masses: FloatArray, at: tuple[IntArray | int, ...], batch: Batch, points: Points) -> None:
        self._element.add_span_masses(points, batch.weights, np.ravel_multi_index(at, masses.shape[:-2]), masses)

    def _of(self, masses: FloatArray, shares: FloatArray) -> FloatArray:
        """From the masses on some lines, shape (cells, lines, 2, ·, ·), and how many share each side's energy."""
        inside = self._element.span_masses
        # In this order, each side's root is found once.
        cell, side, line = np.nonzero((masses[..., 0, 0] > 0).swapaxes(1, 2) & (inside[..., 0, :1] > 0))
        constants = largest_ratios(masses, 2 * (cell * masses.shape[1] + line) + side, inside, 2 * cell + side)
        # A side that is lost in round-off reaches next to nothing.
        values = np.full(masses.shape[:3], 1e-4 * self._layout.cut.clearance)
        values[cell, line, side] = 1 / (constants * self._element.trace_margins()[cell] * shares[cell, side])
        # Along a very short line it would be huge, and the sliver beyond would be tied by less than round-off.
        return np.minimum(values, self._layout.cut.diameter[:, None, None])

    def on_facets(self, seams: IntArray) -> FloatArray:
        """Shape (cells, facets, 2 sides)."""
        layout, cut, mesh = self._layout, self._layout.cut, self._layout.cells
        masses = np.zeros((len(cut), mesh.type.size, 2, self._size, self._size))
        seams = seams[seams < mesh.facet_map.size_local]
        for kind, is_boundary in ((INTERIOR_FACET, False), (EXTERIOR_FACET, True)):
            entities = mesh.facet_entities(seams[mesh.on_boundary[seams] == is_boundary], not is_boundary)
            entities = entities if is_boundary else oriented(layout, entities)
            # These are the facets of the edge terms, which thus find their points ready.
            for batch in batches(layout, kind, holding(layout, entities, self._materials), self._rule, self._materials):
                for points in (batch.sides[side] for side in batch.cell_sides):
                    if (frenet := points.frenet) is not None and points.facet is not None:
                        self._add_masses(masses, (frenet.cell, points.facet, frenet.side), batch, points)
        touched = np.zeros(masses.shape[:3], dtype=bool)
        touched[cut.facet_parts.cell, cut.facet_of_part, cut.facet_parts.side] = True
        return self._of(masses, np.maximum(np.count_nonzero(touched, axis=1), 1))

    def on_arcs(self) -> FloatArray:
        """Shape (cells, 2 sides). The facets' penalty spares half of the energy, and terms on the curve get that."""
        cut = self._layout.cut
        masses = np.zeros((len(cut), 1, 2, self._size, self._size))
        for batch in batches(self._layout, INTERFACE, np.stack([cut.cells, 0 * cut.cells], axis=1), self._rule):
            for side, points in enumerate((batch.sides["-"], batch.sides["+"])):
                self._add_masses(masses, (batch.entity, 0, side), batch, points)
        return self._of(masses, np.full((len(cut), 2), 2))[:, 0]
