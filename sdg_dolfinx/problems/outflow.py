"""What leaves through a part of the boundary or a curve, as the scheme itself balances it."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..arrays import BoolArray, FloatArray, IntArray, at_dofs
from ..assembly.assemble import assemble_scalar
from ..assembly.blocks import Conditions
from ..assembly.form import Form
from ..assembly.splitting import subdomain_lists
from ..edges.contact import joined_system
from ..edges.walls import Walls
from ..parallel import from_owners, marked, on_any_rank
from ..pointwise.substitution import substituted
from ..pointwise.terminals import FacetValues, SegmentValues
from ..quadrature.batches import EXTERIOR_FACET
from ..quadrature.measures import InterfaceDomain, TraceDomain, entities_under, measure_on, tags_of
from ..spaces.any_space import constrained, local_size
from ..spaces.function import Function
from ..spaces.space import FunctionSpace
from ..tagging.layout import Layout

_THIN = 1e-4
"""On a part with less of its cell, Nitsche's penalty multiplies round-off too much."""


def outflow(u: Function, beta: Expr, a: ufl.Form, L: ufl.Form, conditions: Conditions, measure: ufl.Measure) -> float:
    """Through the facets or curves of a measure, for the solution of a(u, v) = L(v). Collective.

    With v = 1, the form's own boundary terms are the outflow. Where nodes are constrained there are none, and it is
    −β∂ₙu, corrected by those nodes' residuals. Parts that meet at a node share its correction.
    """
    V, layout, balance = u.function_space, u.function_space._layout, _Balance(u, a, L, conditions)
    if isinstance(measure, ufl.Measure) and isinstance(measure.subdomain_data(), InterfaceDomain):
        curves = SegmentValues(layout, _curves_of(V, measure, conditions))
        return balance.through(_is_on_curves, curves, layout.interface_cells)
    facets, v = _facets_of(layout, measure), a.arguments()[0]
    chosen = _indicator(layout, facets)
    total = balance.through(_is_on_boundary, chosen, facets[:, 0])
    if V._periodicity is not None:
        # Only the cells' side is tested: with the traces, what leaves would come back in.
        one = V._one()
        one[V._trace_dofs[V._trace_dofs >= 0]] = 0
        total += balance.tested(one, lambda integral: isinstance(integral.subdomain_data(), TraceDomain), chosen("+"))

    fixed = constrained(V._stock, conditions.dirichlet)
    cells, local = layout.cells.facet_cells(layout.cells.boundary_facets)
    is_held = (
        at_dofs(fixed, V.dofmap.list[cells[:, None], V._lagrange.facet_dofs[local]]).all(axis=1)
        & layout.is_regular[cells]
    )
    held = layout.cells.boundary_facets[is_held]
    if not on_any_rank(layout.comm, len(held)):
        return total
    ds, flux = (
        measure_on(layout, held, {"quadrature_degree": V._quadrature_degree}),
        -ufl.dot(beta * ufl.grad(u), ufl.FacetNormal(V.mesh)),
    )
    near = at_dofs(fixed, V.dofmap.list).any(axis=1)
    defect = balance.owned([*balance.parts, flux * v * ds], near)
    own, every = (balance.owned([form], near) for form in (chosen * v * ds, chosen * v * ds + (1 - chosen) * v * ds))
    portions = np.divide(own, every, out=np.zeros_like(own), where=fixed[: len(own)] & (every > 0))
    return total + assemble_scalar(chosen * flux * ds) - layout.comm.allreduce(float(portions @ defect))


Kind = Callable[[ufl.Integral], bool]


def _is_on_curves(integral: ufl.Integral) -> bool:
    return isinstance(integral.subdomain_data(), InterfaceDomain)


def _is_on_boundary(integral: ufl.Integral) -> bool:
    return integral.integral_type() == EXTERIOR_FACET


def _of_kind(form: ufl.Form, kind: Kind, factor: Expr | int = 1) -> ufl.Form:
    return ufl.Form([i.reconstruct(factor * i.integrand()) for i in form.integrals() if kind(i)])


class _Balance:
    """The equations that a solution satisfies. All methods are collective.

    Attributes:
        parts: Linear forms whose sum is the residual. Apart, they keep the quadrature that they had in the solve.
    """

    def __init__(self, u: Function, a: ufl.Form, L: ufl.Form, conditions: Conditions) -> None:
        self._V, (self._test, self._trial) = u.function_space, a.arguments()
        self._left, right = (Form.of(form, walls=conditions.weak).ufl for form in joined_system(a, L))
        data = Walls(a, conditions.weak).mismatch(of_unknown=False)
        self.parts = [substituted(self._left, {self._trial: u}), -right, data]

    def _function(self, unknowns: FloatArray) -> Function:
        function = Function(self._V)
        function.x._unknowns[:] = unknowns
        return function

    def owned(self, forms: Sequence[ufl.Form], cells: BoolArray) -> FloatArray:
        """The sum of some linear forms, which is complete in the rows of these cells."""
        index_map, values = self._V.dofmap.index_map, np.zeros(local_size(self._V._stock))
        for form in (form for form in forms if not form.empty()):
            Form.of(form).add_from_cells(values, cells)
        return from_owners(index_map, values, add_ghosts=True)[: index_map.size_local]

    def tested(self, unknowns: FloatArray, kind: Kind, where: Expr) -> float:
        """One kind of terms, for the test function with these unknowns."""
        terms = ufl.Form([i for part in self.parts for i in _of_kind(part, kind, where).integrals()])
        terms = terms if terms.empty() else substituted(terms, {self._test: self._function(unknowns)})
        return 0.0 if terms.empty() else assemble_scalar(terms)

    def through(self, kind: Kind, where: Expr, cells: IntArray) -> float:
        """The same for the function 1, on entities that lie in these cells.

        What a sliver loses there is found as what all the other terms bring to it.
        """
        V, layout = self._V, self._V._layout
        (sides, pieces), is_near = layout.shares, marked(layout.cells.cell_map, cells)
        is_thin = (sides < _THIN).any(axis=1) & is_near[layout.cut.cells] & (not V._element.is_nodal)
        pieces = (pieces < _THIN) & is_near[layout.piece_cells]
        near = marked(layout.cells.cell_map, layout.cut.cells[is_thin], layout.piece_cells[pieces])
        if not on_any_rank(layout.comm, near.any()):
            return self.tested(V._one(), kind, where)

        # A sliver counts for the wall that has the most of its penalty.
        one, size = V._one(), V.dofmap.index_map.size_local
        hold = substituted(self._left, {self._trial: self._function(one)})
        walls = _of_kind(hold, kind, -2 * where), _of_kind(hold, _is_on_curves), _of_kind(hold, _is_on_boundary)
        excess, slivers = self.owned(walls, near) * one[:size], np.zeros(len(one) + 1)
        for dofs in (V._cut_dofs[is_thin], V._piece_dofs[pieces]):
            dofs = dofs[dofs.max(axis=1, initial=-1) < size]
            slivers[dofs[at_dofs(excess, dofs).sum(axis=1) < 0]] = 1
        slivers = from_owners(V.dofmap.index_map, slivers[:-1] * one)

        others = [_of_kind(part, kind, 1 - where) + _of_kind(part, lambda i: not kind(i)) for part in self.parts]
        brought = layout.comm.allreduce(float(self.owned(others, near) @ slivers[:size]))
        return self.tested(one - slivers, kind, where) - brought


def _curves_of(V: FunctionSpace, measure: ufl.Measure, conditions: Conditions) -> BoolArray:
    """The segments of a measure, which must be sinks or sources for the materials."""
    curves = measure.subdomain_data().segments(tags_of(measure))
    is_wall = ~V._is_filled[V._layout.arrangement.labels.materials].all(axis=1)
    if (curves & ~np.any([is_wall, *(bc._curves for bc in conditions.weak if bc._curves is not None)], axis=0)).any():
        raise ValueError(
            "outflow takes a curve only if it has a Dirichlet condition or a void beside it. Across any other, "
            "integrate uh.flux over dgamma."
        )
    return curves


def _facets_of(layout: Layout, measure: ufl.Measure) -> IntArray:
    """Owned (cell, local facet)."""
    if not isinstance(measure, ufl.Measure) or measure.integral_type() != EXTERIOR_FACET:
        raise ValueError("outflow takes ds, ds(tag) with boundary tags, or cut.dgamma(k).")
    subdomain_lists(fem.Constant(layout.mesh, 1.0) * measure)
    facets = entities_under(layout, measure)
    if not on_any_rank(layout.comm, len(facets)):
        raise ValueError(f"No boundary facet has the tag {measure.subdomain_id()}. Check the measure's tags.")
    return facets


def _indicator(layout: Layout, facets: IntArray) -> Expr:
    cells = np.unique(layout.cells.facet_cells(layout.cells.boundary_facets)[0])
    values = np.zeros((len(cells), layout.cells.type.size, 2))
    values[np.searchsorted(cells, facets[:, 0]), facets[:, 1]] = 1
    return FacetValues(layout, cells, values)
