"""The entities that a UFL measure stands for on a cut mesh."""

from typing import Any, NoReturn

import numpy as np
import ufl
from dolfinx import mesh
from numpy.typing import ArrayLike

from ..arrays import IntArray
from ..geometry.cut_cells import MINUS
from ..pointwise.terminals import refuse_stock_use
from ..tagging.layout import Layout
from .batches import CELL, EXTERIOR_FACET, INTERIOR_FACET
from .locating import locate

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
    """By this a measure stands for the interface."""

    def cells(self, tags: list[Any]) -> IntArray:
        """The owned interface cells that hold the curves with these numbers."""
        cut, owned = self._layout.cut, slice(self._layout.cut_map.size_local)
        parts = [np.empty(0, dtype=int)]
        for tag in tags:
            if tag == "everywhere":
                parts.append(cut.cells[owned])
            elif 0 <= tag < self._layout.num_materials - 1:
                parts.append(cut.cells[owned][self._layout.side_materials[owned, MINUS] == tag])
            else:
                raise ValueError(
                    f"dgamma({tag}) names no curve: they are numbered 0 to {self._layout.num_materials - 2}."
                )
        return np.concatenate(parts)


class PointDomain(_Domain):
    """By this a measure stands for some points. Creating one is collective.

    Attributes:
        x: The points, shape (2, n).
        entities: This rank's (cell, point).
    """

    def __init__(self, layout: Layout, points: ArrayLike) -> None:
        super().__init__(layout)
        self.x, cells, found = locate(layout, points)
        self.entities = np.stack([cells, found], axis=1)


def tags_of(integral: ufl.Integral | ufl.Measure) -> tuple[Any, ...]:
    """Its subdomains, or "everywhere"."""
    tags = integral.subdomain_id()
    return tags if isinstance(tags, tuple) else (tags,)


def entities_of(layout: Layout, kind: str, data: Any, tag: Any) -> IntArray:
    """The owned ones of one subdomain, as DOLFINx names them."""
    if tag == "everywhere":
        if kind == CELL:
            return np.arange(layout.cells.num_owned, dtype=np.int32)[:, None]
        found = layout.cells.boundary_facets if kind == EXTERIOR_FACET else layout.cells.interior_facets
    elif isinstance(data, list):
        listed = np.concatenate([np.empty(0), *(np.ravel(e) for number, e in data if number == tag)]).astype(int)
        # `locate_entities` finds ghost cells too, which their owners integrate.
        return (listed[listed < layout.cells.num_owned] if kind == CELL else listed).reshape(-1, WIDTHS[kind])
    elif not isinstance(data, mesh.MeshTags) or data.dim != (2 if kind == CELL else 1):
        raise ValueError(
            f"A measure names the subdomain {tag}, but has no tags of {'cells' if kind == CELL else 'facets'}. "
            "Create it as ufl.Measure(..., subdomain_data=tags)."
        )
    elif kind == CELL:
        found = data.find(tag)
        found = found[found < layout.cells.num_owned]
    else:
        found = data.find(tag)
        found = found[
            (found < layout.cells.facet_map.size_local) & (layout.cells.on_boundary[found] == (kind == EXTERIOR_FACET))
        ]
    return found[:, None] if kind == CELL else layout.cells.facet_entities(found, two_sided=kind == INTERIOR_FACET)


def entities_under(layout: Layout, integral: ufl.Integral | ufl.Measure) -> IntArray:
    """The owned ones of all its subdomains."""
    kind, data = integral.integral_type(), integral.subdomain_data()
    return np.vstack([entities_of(layout, kind, data, tag) for tag in tags_of(integral)])


def measure_on(layout: Layout, facets: IntArray, metadata: dict[str, Any] | None = None) -> ufl.Measure:
    """ds over these facets."""
    tags = mesh.meshtags(layout.mesh, 1, facets.astype(np.int32), np.ones(len(facets), dtype=np.int32))
    return ufl.Measure("ds", domain=layout.mesh, subdomain_id=1, subdomain_data=tags, metadata=metadata)
