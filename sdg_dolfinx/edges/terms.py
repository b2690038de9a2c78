"""The terms that make a textbook's weak form consistent and stable where a general space is discontinuous.

Write the integrand as σ·∇v + s v, and let B be its derivative in the direction of a trial function. On each seam, with
[w] = w⁺ − w⁻ and n = n⁺, the terms are

    − {σ·n}[v] − {B with [u] n in the place of ∇u} + p [u][v].

The idea of deriving them symbolically is Houston and Sime's, and the weights are Dong and Georgoulis's. A side's weight
ω in the averages is in proportion to its `reach` r over its material's scale, and p = 2 Σ ω² g / r with
g = n·(∂σ/∂∇u) n, which is twice what Young's inequality needs. The weights belong to the space, so each form can be
completed by itself.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import ufl
import ufl.classes as C
from ufl.core.expr import Expr

from ..pointwise.terminals import MaterialValues, Passage
from ..pointwise.traversal import coefficients_in
from ..quadrature.batches import CELL
from ..quadrature.measures import EITHER_WAY, InterfaceDomain, TraceDomain, measure_of_domain
from ..spaces.space import FunctionSpace
from .reach import reach, seam_weight
from .symbolic import (
    COMPLETE,
    Variation,
    a_general_space,
    along_normal,
    cell_integrand,
    components,
    edge_metadata,
    form_of,
    general_space,
    has_gradient,
    only_where,
    variation_of,
)

SHOWN = "sdg_shown"
"""The key in the metadata of terms that `edge_terms` has handed out."""

_SMALL_PART = 0.01
"""Of its neighbour's reach."""


def is_one_material(V: FunctionSpace) -> Expr:
    """1 on the seams that have the same material on both sides, functions there, and no hairline between."""
    material = MaterialValues(V._layout, np.arange(V._layout.num_materials))
    every_curve = np.ones(len(V._layout.arrangement.segments), dtype=bool)
    is_plain = Passage(V._layout, every_curve) if V._layout.has_pieces else 1
    return ufl.conditional(ufl.eq(material("+"), material("-")), V._meets * is_plain, 0)


def is_joined(V: FunctionSpace) -> Expr | int:
    """1 on the seams that the edge terms of this space close."""
    return V._meets if V._is_continuous else is_one_material(V)


def has_arc_seams(V: FunctionSpace) -> bool:
    """Whether edge terms join the sides of its Frenet cells."""
    return V._is_continuous and not V._shares_traces and V._has_contacts


def mean_flux(V: FunctionSpace, flux: Expr) -> Expr:
    """Along the normal of the "+" side, given the flux along each side's own."""
    w = seam_weight(V)
    return ((w * flux)("+") - (w * flux)("-")) / (w("+") + w("-"))


def seam_penalty(V: FunctionSpace, stiffness: Expr, twin: FunctionSpace | None = None) -> Expr:
    """p. Between two spaces with the same functions, ω² is the product of their weights."""
    r, w, other = reach(V), seam_weight(V), seam_weight(twin or V)
    return ufl.avg((other if w is r else other * w / r) * stiffness) / (ufl.avg(w) * ufl.avg(other))


def _kink_penalty(function: Expr, test: Expr, stiffness: Expr) -> Expr:
    """Ties the gradient of a small part to its neighbour's.

    The jumps alone barely keep it from turning, so any stress would buckle it; and they can strain it without bound.
    """
    V = function.ufl_function_space()
    least, most = (extreme(reach(V)("+"), reach(V)("-")) for extreme in (ufl.min_value, ufl.max_value))
    # More on a hairline would multiply round-off too much.
    length = V.degree**2 * ufl.min_value(ufl.sqrt(least * most), 1000 * least)
    length = ufl.conditional(ufl.lt(least, _SMALL_PART * most), length, 0)
    weight = length * ufl.avg(reach(V) * stiffness) / ufl.avg(reach(V))
    return only_where(is_one_material(V), weight * ufl.inner(ufl.jump(ufl.grad(function)), ufl.jump(ufl.grad(test))))


def _space_with_seams(form: ufl.Form, unknowns: Sequence[Expr]) -> FunctionSpace | None:
    is_linear = isinstance(form, ufl.Form) and len(form.arguments()) == 1
    return a_general_space(form, [*unknowns, *(form.coefficients() if is_linear else ())])


def seam_terms(form: ufl.Form, unknowns: Sequence[Expr] = ()) -> ufl.Form:
    """For the cell integrals that lack them; `unknowns` count as trial functions. Collective."""
    if (V := _space_with_seams(form, unknowns)) is None:
        return ufl.Form([])
    integrand, (test, *trial) = cell_integrand(form, V, open_only=True), form.arguments()
    variations = list(variations_in(integrand, test, trial, unknowns))
    # Each of these lists of factors multiplies the jumps of its function's components.
    fluxes = [(test, along_normal(integrand, test))] if general_space(test) and has_gradient(integrand, test) else []
    fluxes += [
        (each.function, each.adjoint) for each in variations if not all(isinstance(p, C.Zero) for p in each.adjoint)
    ]

    def on_seams(has_them: Callable[[FunctionSpace], bool]) -> Iterator[Expr]:
        for function, factors in fluxes:
            if has_them(W := function.ufl_function_space()):
                terms = (mean_flux(W, factor) * ufl.jump(part) for factor, part in zip(factors, components(function)))
                yield only_where(is_joined(W), -sum(terms))
        for function, _, stiffness, drift, _ in variations:
            is_idle = isinstance(stiffness, C.Zero | None) and isinstance(drift, C.Zero | None)
            if has_them(W := function.ufl_function_space()) and not is_idle:
                w = seam_weight(W)
                # Upwinding, and as much again as uneven weights can take from it.
                upwind = ufl.avg(drift) * ufl.max_value(w("+"), w("-")) / (w("+") + w("-"))
                penalty = seam_penalty(W, stiffness, general_space(test)) + upwind
                yield only_where(is_joined(W), penalty * ufl.inner(ufl.jump(function), ufl.jump(test)))

    def on_small_parts() -> Iterator[Expr]:
        for function, _, stiffness, _, _ in variations:
            if function.ufl_shape and not isinstance(stiffness, C.Zero | None):
                yield _kink_penalty(function, test, stiffness)

    def on_traces() -> Iterator[tuple[Expr, FunctionSpace]]:
        """A trace has no weight, which leaves the terms of a wall."""
        for function, factors in fluxes:
            terms = (factor("+") * ufl.jump(part) for factor, part in zip(factors, components(function)))
            yield -sum(terms), function.ufl_function_space()
        for function, _, stiffness, drift, mass in variations:
            if stiffness is not None:
                r = reach(W := function.ufl_function_space())
                # With this mass, the eigenvalues of the traces are of the order of the cells' highest.
                penalty = ufl.as_ufl(2 * stiffness / r + drift + mass * r)
                yield penalty("+") * ufl.inner(ufl.jump(function), ufl.jump(test)), W

    arcs = measure_of_domain(InterfaceDomain(V._layout, "arcs"), edge_metadata(V))
    everywhere = sum(on_seams(lambda _: True)) + sum(on_small_parts())
    terms = [(everywhere, V.cut.dS(metadata=edge_metadata(V) | {EITHER_WAY: 1})), (sum(on_seams(has_arc_seams)), arcs)]
    domains: dict[object, TraceDomain] = {}
    functions = [test, *(each.function for each in variations)]
    is_periodic = any(W is not None and W._periodicity for W in map(general_space, functions))
    for term, W in on_traces() if is_periodic else ():
        if (periodicity := W._periodicity) is not None:
            domain = domains.setdefault(periodicity, TraceDomain(W._layout, periodicity))
            terms.append((only_where(W._meets, term), measure_of_domain(domain, edge_metadata(V))))
    return form_of(terms)


def variations_in(integrand: Expr, test: Expr, trial: Sequence[Expr], unknowns: Sequence[Expr]) -> Iterator[Variation]:
    """For the trial function, or else for the known ones that count as one.

    The old value in a time step must get the terms of the new one, or their difference would act as a source in every
    step. So a known function counts if its gradient drives a flux of its own kind, or enters linearly.
    """
    functions = [function for function in trial or coefficients_in(integrand) if general_space(function)]
    solved_for = [unknown.ufl_function_space() for unknown in unknowns]
    for function in functions:
        if trial or any(function is unknown for unknown in unknowns):
            yield variation_of(integrand, test, function)
        elif has_gradient(integrand, function):
            variation = variation_of(integrand, test, function)
            is_linear = not any(has_gradient(part, other) for part in variation.adjoint for other in functions)
            if not isinstance(variation.stiffness, C.Zero | None):
                yield variation
            elif is_linear or function.ufl_function_space() in solved_for:
                # Without diffusion nothing tells the sign that upwinding has on this side of the equation.
                yield Variation(function, variation.adjoint, None, None)


def completed(form: ufl.Form, unknowns: Sequence[Expr] = ()) -> ufl.Form:
    """The form with its terms on the seams. Completing it again adds nothing. Collective."""
    if _space_with_seams(form, unknowns) is None:
        return form
    integrals = form.integrals()
    is_open = [i.integral_type() == CELL and COMPLETE not in i.metadata() for i in integrals]
    if not any(is_open):
        return form
    if any(SHOWN in integral.metadata() for integral in integrals):
        raise ValueError("The form holds the result of edge_terms, which is for reading: they are added for you.")
    marked = [i.reconstruct(metadata=i.metadata() | {COMPLETE: 1}) if o else i for i, o in zip(integrals, is_open)]
    return ufl.Form([*marked, *seam_terms(form, unknowns).integrals()])
