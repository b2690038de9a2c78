"""The public face of a mesh with an interface."""

from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike

from ..interfaces.resolution import InterfaceLike
from ..pointwise.data import piecewise
from ..progress import phase
from ..quadrature.measures import InterfaceDomain, PointDomain
from .layout import BOUNDARY_FACET, CUT_FACET, INNER_SEAMS, UNCUT_FACET, Layout


class CutMesh:
    """A plane mesh, and the interface that cuts through it. Creating one is collective.

    Args:
        mesh: Straight-sided triangles, or convex quadrilaterals; on several ranks, with `GhostMode.shared_facet`.
        interface: A curve, a `LevelSet`, an `Image`, or a list of curves and level sets. Each in a list stands for
            its minus side. Where they overlap, the one that lies wholly inside more of the others wins; among equals,
            the later one.

    Attributes:
        mesh: The DOLFINx mesh.
        dgamma: The measure of the interface. `("-")` and `("+")` choose a side, and an unrestricted `FacetNormal`
            points from minus to plus. `dgamma(k)` is curve k of a list.

    Raises:
        GeometryError: If the interface is malformed, or is past a limit of size.
    """

    INTERFACE = 0
    CUT_FACET, UNCUT_FACET, BOUNDARY_FACET = CUT_FACET, UNCUT_FACET, BOUNDARY_FACET

    def __init__(self, mesh: dolfinx.mesh.Mesh, interface: InterfaceLike) -> None:
        with phase("tagging"):
            self._layout = Layout(mesh, interface)
        self.mesh = mesh
        self.dgamma = ufl.Measure("dS", domain=mesh, subdomain_data=InterfaceDomain(self._layout))

    @cached_property
    def facet_tags(self) -> dolfinx.mesh.MeshTags:
        """`MeshTags` on the facets of interface cells.

        They are `CUT_FACET` (1) on interior ones that the curve crosses, `UNCUT_FACET` (2) on the other interior ones,
        and `BOUNDARY_FACET` (3) on the boundary.
        """
        self._layout.is_relied_on = True
        return self._layout.facet_tags

    @cached_property
    def dS(self) -> ufl.Measure:
        """The measure of the interior facets of interface cells, and of the seams between the pieces within them."""
        interior = (CUT_FACET, UNCUT_FACET, INNER_SEAMS)[: 2 + self._layout.has_pieces]
        return ufl.Measure("dS", domain=self.mesh, subdomain_data=self.facet_tags, subdomain_id=interior)

    @cached_property
    def cell_tags(self) -> dolfinx.mesh.MeshTags:
        """`MeshTags` on all cells: `INTERFACE` (0) on interface cells, 1 on minus cells and 2 on plus cells.

        With a list of n curves, the cells inside curve k have k + 1 and those outside have n + 1. Around a
        corner or a neck, some cells that no curve cuts are interface cells too.
        """
        material, self._layout.is_relied_on = self._layout.material, True
        return dolfinx.mesh.meshtags(self.mesh, 2, np.arange(len(material), dtype=np.int32), material + np.int32(1))

    def dpoint(self, points: ArrayLike) -> ufl.Measure:
        """The measure that sums over points of shape (n, 2): `q * v * cut.dpoint([(0.1, 0.2)])` is a point source.

        Collective, with the same points on every rank.
        """
        return ufl.Measure("dP", domain=self.mesh, subdomain_data=PointDomain(self._layout, points))

    def piecewise(self, minus: Any, plus: Any, *more: Any) -> ufl.core.expr.Expr:
        """A UFL expression that takes each entry on its own side, also within interface cells.

        With a list of curves there may be one entry for each curve and a last one for the outside. An entry is a
        number, a callable, or UFL of any shape.
        """
        return piecewise(self._layout, (minus, plus, *more), "piecewise")
