"""Nitsche's terms, where a Dirichlet condition has no nodes: on the facets of interface cells, and on curves."""

from collections.abc import Iterator, Sequence

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..arrays import IntArray
from ..parallel import on_any_rank
from ..pointwise.substitution import expanded, substituted
from ..quadrature.batches import EXTERIOR_FACET
from ..quadrature.measures import InterfaceDomain, entities_under, measure_of_domain, measure_on
from ..spaces.conditions import DirichletCondition, WeakPart, weak_parts
from ..tagging.layout import Layout
from .reach import reach
from .symbolic import (
    Variation,
    a_general_space,
    along_normal,
    cell_integrand,
    components,
    edge_metadata,
    form_of,
    has_gradient,
    only_where,
    put,
    units,
    variation_of,
)
from .terms import SHOWN, has_arc_seams, is_joined, mean_flux, seam_terms

Term = tuple[Expr, ufl.Measure]

_HOLD = 15
"""Without diffusion, this leaves a few per cent of a mismatch. More gains little, and locks the Frenet functions."""


class Walls:
    """Those of one form. They are the terms of a seam with one side, and a curve has them on both.

    All methods are collective.
    """

    def __init__(self, form: ufl.Form | None, conditions: Sequence[DirichletCondition]) -> None:
        V = a_general_space(form)
        self._parts = [] if V is None else weak_parts(conditions)
        if self._parts and form is not None and V is not None:
            self._form = form
            self._integrand, (self._test, *trial) = cell_integrand(form, V, open_only=False), form.arguments()
            functions = [f for f in trial if any(f.ufl_function_space() is part.space for part in self._parts)]
            self._variations = [variation_of(self._integrand, self._test, function) for function in functions]

    def flux(self) -> ufl.Form:
        """−σ·n v, in the place of the form's own terms there: on a fitted mesh, v = 0 would void them."""

        def terms() -> Iterator[Term]:
            for part in (part for part in self._parts if part.space is self._test.ufl_function_space()):
                yield from self._voided_on_curves(part) if part.is_on_curves else self._voided_on_facets(part)
                if has_gradient(self._integrand, self._test):
                    flux, test = along_normal(self._integrand, self._test)[part.component], components(self._test)
                    yield _over(part, -flux * test[part.component])
                    yield from _unjoined(part, flux, test[part.component])

        return form_of(terms())

    def _component(self, part: WeakPart) -> Expr:
        return units(self._test)[part.component] * components(self._test)[part.component]

    def _voided_on_facets(self, part: WeakPart) -> Iterator[Term]:
        layout = part.space._layout
        for integral in self._form.integrals_by_type(EXTERIOR_FACET):
            overlap = _common_facets(layout, integral, part.ds)
            if on_any_rank(layout.comm, len(overlap)):
                term = put(expanded(integral.integrand()), self._test, value=self._component(part))
                yield -part.where * term, measure_on(layout, overlap, integral.metadata())

    def _voided_on_curves(self, part: WeakPart) -> Iterator[Term]:
        for integral in self._form.integrals():
            if isinstance(domain := integral.subdomain_data(), InterfaceDomain) and domain.part != "arcs":
                term = substituted(integral.integrand(), {self._test: self._component(part)})
                yield -part.where * term, measure_of_domain(domain, integral.metadata())(integral.subdomain_id())

    def mismatch(self, of_unknown: bool = True, of_data: bool = True, start: Expr | None = None) -> ufl.Form:
        """The terms that multiply u − g; or u or −g alone; or, for a known `start`, that less g."""

        def terms() -> Iterator[Term]:
            for part in self._parts:
                V, k, data, *_ = part
                for variation in (each for each in self._variations if each.function.ufl_function_space() is V):
                    value = components(variation.function if start is None else start)[k] if of_unknown else 0
                    yield from self._times(part, variation, value - (data if of_data else 0))
                    yield from _unjoined(part, variation.adjoint[k], value) if of_unknown else ()

        return form_of(terms())

    def _times(self, part: WeakPart, variation: Variation, mismatch: Expr) -> Iterator[Term]:
        """The symmetric term and the penalty."""
        (V, k, *_), (_, adjoint, stiffness, drift, mass) = part, variation
        factor = -adjoint[k]
        if stiffness is not None:
            hold = _HOLD * ufl.CellDiameter(V.mesh) * mass
            penalty = (2 * stiffness / reach(V) + drift + hold) * components(self._test)[k]
            if self._test.ufl_function_space() is V:
                factor += penalty
            else:
                yield from (_over(both, penalty * mismatch) for both in self._shared_with_test(part))
        yield _over(part, factor * mismatch)

    def _shared_with_test(self, part: WeakPart) -> Iterator[WeakPart]:
        """Where the test function has a condition too. Elsewhere its equation is a balance, which must stay exact."""
        layout, kind = part.space._layout, (self._test.ufl_function_space(), part.component, part.is_on_curves)
        for own in (own for own in self._parts if (own.space, own.component, own.is_on_curves) == kind):
            both = part._replace(where=part.where * own.where)
            if part.is_on_curves:
                yield both
            elif on_any_rank(layout.comm, len(overlap := _common_facets(layout, part.ds, own.ds))):
                yield both._replace(ds=measure_on(layout, overlap))


def _common_facets(layout: Layout, *integrals: ufl.Integral | ufl.Measure) -> IntArray:
    first, second = (layout.cells.cell_facets[tuple(entities_under(layout, each).T)] for each in integrals)
    return np.intersect1d(first, second)


def _over(part: WeakPart, integrand: Expr) -> Term:
    """For an integrand that sees one side."""
    V, ds = part.space, part.ds(metadata=edge_metadata(part.space))
    integrand = ufl.as_ufl(only_where(part.where, only_where(V._presence if V._is_sided else 1, integrand)))
    return (2 * ufl.avg(integrand) if part.is_on_curves else integrand), ds


def _unjoined(part: WeakPart, flux: Expr, value: Expr) -> Iterator[Term]:
    """Where an electrode is a seam, the flux of that is taken back."""
    V = part.space
    if part.is_on_curves and (V._layout.has_pieces or has_arc_seams(V)):
        domain = InterfaceDomain(V._layout, "all" if has_arc_seams(V) else "seams", once=True)
        seams = measure_of_domain(domain, edge_metadata(V))
        yield only_where(part.where * is_joined(V), mean_flux(V, flux) * ufl.jump(value)), seams


def edge_terms(form: ufl.Form, bcs: Sequence[object] | None = None) -> ufl.Form:
    """The terms that every problem and assemble function adds to a form on a general space, for you to print.

    They are integrals over `cut.dS`, any periodic sides, and in a vector or periodic space the curves. With `bcs`
    they include Nitsche's terms on interface cells and on curves, less the part that holds its data. They leave out
    the damping of thin fronts, which the problem classes add when the data call for it. Collective.
    """
    if not isinstance(form, ufl.Form) or a_general_space(form) is None:
        raise TypeError("edge_terms takes a UFL form with a test or trial function of a general space.")
    walls = Walls(form, [bc for bc in bcs or () if isinstance(bc, DirichletCondition)])
    parts = seam_terms(form), walls.flux(), walls.mismatch(of_data=False)
    return ufl.Form([i.reconstruct(metadata=i.metadata() | {SHOWN: 1}) for part in parts for i in part.integrals()])
