"""What leaves through a part of the boundary or a curve, as the scheme itself balances it."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..arrays import BoolArray, FloatArray, IntArray, at_dofs
from ..assembly.assemble import assemble_scalar
from ..assembly.blocks import Conditions
from ..assembly.form import Form, constrained
from ..assembly.splitting import subdomain_lists
from ..edges.walls import Walls
from ..parallel import from_owners, on_any_rank
from ..pointwise.substitution import substituted
from ..pointwise.terminals import FacetValues, SegmentValues
from ..quadrature.batches import EXTERIOR_FACET
from ..quadrature.measures import InterfaceDomain, TraceDomain, entities_under, measure_on, tags_of
from ..spaces.function import Function
from ..spaces.space import FunctionSpace
from ..tagging.layout import Layout


def outflow(u: Function, beta: Expr, a: ufl.Form, L: ufl.Form, conditions: Conditions, measure: ufl.Measure) -> float:
    """Through the facets of a measure, for the solution of a(u, v) = L(v). Collective.

    With v = 1, the form's own boundary terms are the outflow. Where nodes are constrained there are none, and it is
    −β∂ₙu, corrected by those nodes' residuals. Parts that meet at a node share its correction.
    """
    V, layout = u.function_space, u.function_space._layout
    v, one = a.arguments()[0], Function(V)
    one.x._unknowns[:] = V._one()
    left, right = (Form.of(form, walls=conditions.weak).ufl for form in (a, L))
    residual = substituted(left, {a.arguments()[1]: u}) - right + Walls(a, conditions.weak).mismatch(of_unknown=False)

    def total_of(integrals: Sequence[ufl.Integral], indicator: Expr) -> float:
        terms = [i.reconstruct(indicator * substituted(i.integrand(), {v: one})) for i in integrals]
        return assemble_scalar(ufl.Form(terms)) if terms else 0.0

    if isinstance(measure, ufl.Measure) and isinstance(measure.subdomain_data(), InterfaceDomain):
        on_curves = [i for i in residual.integrals() if isinstance(i.subdomain_data(), InterfaceDomain)]
        return total_of(on_curves, SegmentValues(layout, _curves_of(V, measure, conditions)))
    chosen = _indicator(layout, _facets_of(layout, measure))
    total = total_of(residual.integrals_by_type(EXTERIOR_FACET), chosen)
    if V._periodicity is not None:
        # Only the cells' side is tested: with the traces, what leaves would come back in.
        one.x._unknowns[V._trace_dofs[V._trace_dofs >= 0]] = 0
        total += total_of([i for i in residual.integrals() if isinstance(i.subdomain_data(), TraceDomain)], chosen("+"))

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

    def owned(form: ufl.Form) -> FloatArray:
        Form.of(form).add_to_rows(values := np.zeros(len(fixed)), fixed)
        return from_owners(V.dofmap.index_map, values, add_ghosts=True)[: V.dofmap.index_map.size_local]

    # The left and the right side keep the quadrature that they had in the solve.
    defect = owned(substituted(left, {a.arguments()[1]: u})) - owned(right) + owned(flux * v * ds)
    own, every = owned(chosen * v * ds), owned(chosen * v * ds + (1 - chosen) * v * ds)
    shares = np.divide(own, every, out=np.zeros_like(own), where=fixed[: len(own)] & (every > 0))
    return total + assemble_scalar(chosen * flux * ds) - layout.comm.allreduce(float(shares @ defect))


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
    return entities_under(layout, measure)


def _indicator(layout: Layout, facets: IntArray) -> Expr:
    cells = np.unique(layout.cells.facet_cells(layout.cells.boundary_facets)[0])
    values = np.zeros((len(cells), layout.cells.type.size, 2))
    values[np.searchsorted(cells, facets[:, 0]), facets[:, 1]] = 1
    return FacetValues(layout, cells, values)
