"""The entities that a UFL measure stands for on a cut mesh."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, NoReturn

import numpy as np
import ufl
from dolfinx import mesh
from numpy.typing import ArrayLike

from ..arrays import BoolArray, IntArray, mix, place, turn_right
from ..diagnostics import warn
from ..geometry.cut_cells import PLUS
from ..geometry.images import Image
from ..interfaces.resolution import shapes_of
from ..pointwise.terminals import refuse_stock_use
from ..tagging.layout import Layout
from ..tagging.periodic import Periodicity
from ..tagging.seams import NONE
from .batches import CELL, EXTERIOR_FACET, INTERFACE, INTERFACE_SEAM, INTERIOR_FACET, batches
from .locating import checked_points, locate, locate_firmly
from .pieces import ONE_OF_TWO
from .rules import Batch, Rule

EITHER_WAY = "sdg_either_way"
"""The metadata key of terms on facets to which it is all one which side is "+"."""

WIDTHS = {CELL: 1, EXTERIOR_FACET: 2, INTERIOR_FACET: 4}
"""The numbers that name one entity."""


class _Domain:
    """Subdomain data of this package's own."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def ufl_id(self) -> int:
        return id(self)

    @property
    def topology(self) -> NoReturn:
        refuse_stock_use("the measures dgamma and dpoint")


class InterfaceDomain(_Domain):
    """By this a measure stands for the interface.

    Args:
        layout: The cut mesh.
        part: All of it, the arcs in Frenet cells, or the seams of pieces.
        once: A seam that stands for two curves counts once, as it must in edge terms.

    Attributes:
        is_users: Whether it is that of `dgamma`, which has the defaults.
    """

    def __init__(self, layout: Layout, part: Literal["all", "arcs", "seams"] = "all", once: bool = False) -> None:
        super().__init__(layout)
        self.part, self._once, self.is_users = part, once, part == "all" and not once

    def segments(self, tags: Sequence[Any]) -> BoolArray:
        """Whether each of the arrangement's lies on the curves with these numbers."""
        every = np.arange(len(self._layout.arrangement.segments))
        return np.isin(every, self._chosen(every, tags)[0])

    def warn_of_borders(self, tags: Sequence[Any]) -> None:
        """If a part of the curves with these numbers lies on a periodic side."""
        curves = np.arange(self._layout.num_materials) if "everywhere" in tags else tags
        for periodicity in self._layout.periodicities.values():
            if (x := periodicity.border(lambda materials: np.isin(materials, curves).any(axis=1))) is not None:
                warn(
                    f"The interface lies on a periodic side at {place(x)}. That part is missing from dgamma, and from "
                    "any load or condition on it. Shift the shapes against the mesh."
                )

    def warn_of_boundary(self, tags: Sequence[Any], filled: BoolArray, walls_only: bool) -> None:
        """If one of some materials meets a part of these curves that lies on the boundary. Collective.

        With `walls_only`, that counts only if a void is beyond it.
        """
        layout, arrangement = self._layout, self._layout.arrangement
        sides, segments = filled[arrangement.labels.materials], arrangement.segments
        chosen = self.segments(tags) & arrangement.curves.is_straight[segments.curve]
        rows = np.flatnonzero(chosen & (sides[:, 0] != sides[:, 1] if walls_only else sides.any(axis=1)))
        # The rim of a picture is no wall.
        if not len(rows) or isinstance(shapes_of(layout.interface)[0], Image):
            return
        (start, end), margin = segments.x[..., rows].swapaxes(0, 1), arrangement.hairline
        rows = rows[np.all([layout.cells.has_on_boundary(mix(start, end, s), margin) for s in (0.3, 0.7)], axis=0)]
        x, chords = segments.middles[:, rows], segments.x[:, 1, rows] - segments.x[:, 0, rows]
        inner = layout.cells.holds(x + 3 * margin * turn_right(chords) / segments.lengths[rows], 0).astype(int)
        if (x := x[:, sides[rows, inner]]).size:
            warn(
                f"The interface lies on the boundary at {place(x[:, 0])}. That part is missing from dgamma, and from "
                "any load or condition on it. Extend the mesh past the shape; or the shape past the mesh, and use ds."
            )

    def arcs(self, tags: list[Any]) -> IntArray:
        """The owned Frenet cells that hold the curves with these numbers, as entities."""
        cut, count = self._layout.cut, self._layout.cut_map.size_local
        rows, inner = self._chosen(cut.segment[:count], tags)
        return np.stack([cut.cells[rows], inner], axis=1)

    def seams(self, tags: list[Any]) -> IntArray:
        """The owned seams on the curves with these numbers, as entities."""
        seams, labels = self._layout.seams, self._layout.arrangement.labels
        which, on = np.nonzero(owned_seams(self._layout) & (seams.segments[: 2 - self._once] != NONE))
        chosen, inner = self._chosen(seams.segments[which, on], tags)
        rows, segment = on[chosen], seams.segments[which, on][chosen]
        own = which[chosen]
        is_minus = seams.materials[own, rows] == labels.materials[segment, inner]
        entities = _seam_entities(self._layout, rows, is_minus == (own == 1))
        if not self._once:
            entities[:, 3] += ONE_OF_TWO * (1 + own) * (seams.segments[1, rows] != NONE)
        return entities

    def _chosen(self, segment: IntArray, tags: Sequence[Any]) -> tuple[IntArray, IntArray]:
        """The positions of the segments that the tags name, and the side of each that is inside the named shape."""
        labels, found = self._layout.arrangement.labels, [np.empty((0, 2), dtype=int)]
        for tag in tags:
            if tag != "everywhere" and not 0 <= tag < self._layout.num_materials - 1:
                raise ValueError(
                    f"dgamma({tag}) names no curve: they are numbered 0 to {self._layout.num_materials - 2}."
                )
            is_own = labels.materials[segment] == (labels.materials[segment, :1] if tag == "everywhere" else tag)
            is_own[:, PLUS] &= labels.is_shared[segment]
            found.append(np.argwhere(is_own))
        rows, inner = np.vstack(found).T
        return rows, inner


def on_interface(layout: Layout, rule: Rule) -> Iterator[Batch]:
    """Quadrature on this rank's share of the whole interface."""
    domain = InterfaceDomain(layout, once=True)
    yield from batches(layout, INTERFACE, domain.arcs(["everywhere"]), rule)
    if layout.has_pieces:
        yield from batches(layout, INTERFACE_SEAM, domain.seams(["everywhere"]), rule)


def owned_seams(layout: Layout) -> BoolArray:
    """A seam belongs to the owner of its facet or, within a cell, of that."""
    seams = layout.seams
    is_inner = seams.facet == NONE
    return np.where(is_inner, seams.cells[0] < layout.cells.num_owned, seams.facet < layout.cells.facet_map.size_local)


def inner_seams(layout: Layout) -> IntArray:
    """The owned ones within cells, as entities."""
    rows = np.flatnonzero(owned_seams(layout) & (layout.seams.facet == NONE))
    return _seam_entities(layout, rows, np.zeros(len(rows), dtype=bool))


def _seam_entities(layout: Layout, rows: IntArray, is_swapped: BoolArray) -> IntArray:
    first, cells = is_swapped.astype(int), layout.seams.cells
    return np.stack([cells[first, rows], rows, cells[1 - first, rows], first], axis=1)


class PointDomain(_Domain):
    """By this a measure stands for some points. Creating one is collective.

    Attributes:
        x: The points, shape (2, n).
    """

    def __init__(self, layout: Layout, points: ArrayLike) -> None:
        super().__init__(layout)
        self.x = checked_points(layout, points)
        # A point outside the mesh is refused here.
        locate(layout, self.x)

    def entities(self, materials: BoolArray | None) -> IntArray:
        """This rank's (cell, point). On the wall of a void, the cell is one with these materials. Collective."""
        return np.stack(locate_firmly(self._layout, self.x, materials), axis=1)


class TraceDomain(_Domain):
    """By this a measure stands for the periodic sides, with the cells as its "+" side and the traces as "-"."""

    def __init__(self, layout: Layout, periodicity: Periodicity) -> None:
        super().__init__(layout)
        self.periodicity = periodicity
        self.entities = np.stack([periodicity.shores.cell, np.arange(len(periodicity.trace))], axis=1)


def measure_of_domain(domain: _Domain, metadata: dict[str, Any]) -> ufl.Measure:
    """dS over it."""
    return ufl.Measure("dS", domain=domain._layout.mesh, subdomain_data=domain, metadata=metadata)


def tags_of(integral: ufl.Integral | ufl.Measure) -> tuple[Any, ...]:
    """Its subdomains, or "everywhere"."""
    tags = integral.subdomain_id()
    return tags if isinstance(tags, tuple) else (tags,)


def integrals_of(integrand: Any, measure: ufl.Measure) -> list[ufl.Integral]:
    """Those of their product, for a measure that names its mesh. UFL would build and search a form for each tag."""
    kind, domain, data = measure.integral_type(), measure.ufl_domain(), measure.subdomain_data()
    return [ufl.Integral(integrand, kind, domain, tag, measure.metadata(), data) for tag in tags_of(measure)]


def entities_of(layout: Layout, kind: str, data: Any, tags: Sequence[Any]) -> IntArray:
    """The owned ones of some subdomains, as DOLFINx names them.

    Facets come in one order, whatever their tags, so that the same ones share their quadrature points.
    """
    if isinstance(data, list):
        entities = np.vstack([_listed(layout, kind, data, tag) for tag in tags])
        return (
            entities if kind == CELL else entities[layout.cells.cell_facets[entities[:, 0], entities[:, 1]].argsort()]
        )
    found = np.concatenate([_tagged(layout, kind, data, tag) for tag in tags])
    return found[:, None] if kind == CELL else layout.cells.facet_entities(np.sort(found), kind == INTERIOR_FACET)


def _listed(layout: Layout, kind: str, pairs: list[Any], tag: Any) -> IntArray:
    if tag == "everywhere":
        return entities_of(layout, kind, None, [tag])
    listed = np.concatenate([np.empty(0), *(np.ravel(e) for number, e in pairs if number == tag)]).astype(int)
    # `locate_entities` finds ghost cells too, which their owners integrate.
    return (listed[listed < layout.cells.num_owned] if kind == CELL else listed).reshape(-1, WIDTHS[kind])


def _tagged(layout: Layout, kind: str, data: Any, tag: Any) -> IntArray:
    """The numbers of owned cells or facets."""
    cells = layout.cells
    if tag == "everywhere":
        if kind == CELL:
            return np.arange(cells.num_owned, dtype=np.int32)
        return cells.boundary_facets if kind == EXTERIOR_FACET else cells.interior_facets
    if not isinstance(data, mesh.MeshTags) or data.dim != (2 if kind == CELL else 1):
        raise ValueError(
            f"A measure names the subdomain {tag}, but has no tags of {'cells' if kind == CELL else 'facets'}. "
            "Create it as ufl.Measure(..., subdomain_data=tags)."
        )
    found = data.find(tag)
    if kind == CELL:
        return found[found < cells.num_owned]
    return found[(found < cells.facet_map.size_local) & (cells.on_boundary[found] == (kind == EXTERIOR_FACET))]


def entities_under(layout: Layout, integral: ufl.Integral | ufl.Measure) -> IntArray:
    """The owned ones of all its subdomains."""
    return entities_of(layout, integral.integral_type(), integral.subdomain_data(), tags_of(integral))


def measure_on(layout: Layout, facets: IntArray, metadata: dict[str, Any] | None = None) -> ufl.Measure:
    """ds over these facets."""
    tags = mesh.meshtags(layout.mesh, 1, facets.astype(np.int32), np.ones(len(facets), dtype=np.int32))
    return ufl.Measure("ds", domain=layout.mesh, subdomain_id=1, subdomain_data=tags, metadata=metadata)
