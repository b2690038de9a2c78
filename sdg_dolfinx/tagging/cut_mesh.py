"""The public face of a mesh with an interface."""

from functools import cached_property
from typing import Any, NoReturn

import dolfinx
import numpy as np
import ufl
from dolfinx.common import Timer

from ..arrays import IntArray
from ..geometry.cut_cells import MINUS
from ..pointwise.data import piecewise
from ..pointwise.terminals import refuse_stock_use
from .layout import Layout


class InterfaceDomain:
    """The subdomain data by which a measure stands for the interface."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def ufl_id(self) -> int:
        return id(self)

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

    @property
    def topology(self) -> NoReturn:
        refuse_stock_use("the measure dgamma")


class CutMesh:
    """A quadrilateral mesh, and the interface that cuts through it. Creating one is collective.

    Args:
        mesh: Convex, straight-sided quadrilaterals; on several ranks, with `GhostMode.shared_facet`.
        interface: A curve, a `LevelSet`, or a list of closed curves that do not cross.

    Attributes:
        mesh: The DOLFINx mesh.
        facet_tags: `MeshTags` on the facets of interface cells: `CUT_FACET` (1) on interior ones that the curve
            crosses, `UNCUT_FACET` (2) on the other interior ones, `BOUNDARY_FACET` (3) on the boundary.
        dS: The measure of the interior facets of interface cells.
        dgamma: The measure of the interface. `("-")` and `("+")` choose a side, and an unrestricted `FacetNormal`
            points from minus to plus. `dgamma(k)` is curve k of a list.

    Raises:
        GeometryError: If the interface is malformed, or the mesh is too coarse for it.
    """

    INTERFACE = 0
    CUT_FACET, UNCUT_FACET, BOUNDARY_FACET = 1, 2, 3

    def __init__(self, mesh: dolfinx.mesh.Mesh, interface: Any) -> None:
        with Timer("SDG: tagging"):
            self._layout = layout = Layout(mesh, interface)
        self.mesh = mesh

        cut = layout.cut
        facets = layout.cells.cell_facets[cut.cells]
        tagged = np.unique(facets)
        values = np.full(len(tagged), self.UNCUT_FACET, dtype=np.int32)
        values[np.searchsorted(tagged, facets[cut.crossings.cell, cut.crossings.facet])] = self.CUT_FACET
        values[layout.cells.on_boundary[tagged]] = self.BOUNDARY_FACET
        self.facet_tags = dolfinx.mesh.meshtags(mesh, 1, tagged, values)
        interior = (self.CUT_FACET, self.UNCUT_FACET)
        self.dS = ufl.Measure("dS", domain=mesh, subdomain_data=self.facet_tags, subdomain_id=interior)
        self.dgamma = ufl.Measure("dS", domain=mesh, subdomain_data=InterfaceDomain(layout))

    @cached_property
    def cell_tags(self) -> dolfinx.mesh.MeshTags:
        """`MeshTags` on all cells: `INTERFACE` (0) on interface cells, 1 on minus cells and 2 on plus cells.

        With a list of n curves, the cells inside curve k have k + 1 and those outside have n + 1.
        """
        material = self._layout.material
        return dolfinx.mesh.meshtags(self.mesh, 2, np.arange(len(material), dtype=np.int32), material + np.int32(1))

    def piecewise(self, minus: Any, plus: Any, *more: Any) -> ufl.core.expr.Expr:
        """A UFL expression that takes each entry on its own side, also within interface cells.

        With a list of curves there may be one entry for each curve and a last one for the outside. An entry is a
        number, a callable, or UFL of any shape.
        """
        return piecewise(self._layout, (minus, plus, *more), "piecewise")
