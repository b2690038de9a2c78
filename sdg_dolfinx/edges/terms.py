"""The terms that make a textbook's weak form consistent and stable where a general space is discontinuous.

Write the integrand as σ·∇v + s v, and let B be its derivative in the direction of a trial function. On each seam, with
[w] = w⁺ − w⁻ and n = n⁺, the terms are

    − {σ·n}[v] − {B with [u] n in the place of ∇u} + p [u][v].

The idea of deriving them symbolically is Houston and Sime's, and the weights are Dong and Georgoulis's. A side's weight
ω in the averages is in proportion to its `reach` r over its material's scale, and p = 2 Σ ω² g / r with
g = n·(∂σ/∂∇u) n, which is twice what Young's inequality needs. The weights belong to the space, so each form can be
completed by itself.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import ufl
import ufl.classes as C
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients, extract_type
from ufl.algorithms.replace import Replacer
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag

from ..arrays import IntArray
from ..parallel import from_owners, on_any_rank
from ..pointwise.terminals import CellValues, UnsupportedError
from ..quadrature.batches import CELL, EXTERIOR_FACET
from ..quadrature.measures import entities_under, measure_on, tags_of
from ..spaces.conditions import DirichletCondition, WeakPart, weak_parts
from ..spaces.space import FunctionSpace
from .reach import reach, seam_weight

COMPLETE, SHOWN = "sdg_complete", "sdg_shown"
"""Keys in the metadata of a cell integral that has its edge terms, and of terms that `edge_terms` has handed out."""

_HOLD = 15
"""Leaves a few per cent of a mismatch at a wall. A larger penalty gains little, and locks the Frenet functions."""


def _general_space(function: Expr) -> FunctionSpace | None:
    space = function.ufl_function_space()
    return space if isinstance(space, FunctionSpace) and space._derives_edges else None


def _components(function: Expr) -> list[Expr]:
    return list(function) if function.ufl_shape else [function]


def _units(function: Expr) -> list[Expr]:
    return list(ufl.unit_vectors(2)) if function.ufl_shape else [C.FloatValue(1.0)]


def _put(expression: Expr, function: Expr, value: Expr | None = None, gradient: Expr | None = None) -> Expr:
    """The expression with these in the places of a function and of its gradient. None is zero."""
    grad = ufl.grad(function)
    mapping = {
        function: ufl.zero(*function.ufl_shape) if value is None else value,
        grad: ufl.zero(*grad.ufl_shape) if gradient is None else gradient,
    }
    return map_expr_dag(Replacer(mapping), expression)


def _along_normal(expression: Expr, function: Expr) -> list[Expr]:
    """For each component, the factor of its normal derivative in an expression that is linear in the function."""
    n = ufl.FacetNormal(function.ufl_function_space().mesh)
    tensors = [ufl.as_tensor([e[k] * n for k in range(2)]) if e.ufl_shape else n for e in _units(function)]
    return [_put(expression, function, gradient=tensor) for tensor in tensors]


def _has_gradient(expression: Expr, function: Expr) -> bool:
    return ufl.grad(function) in extract_type(expression, C.Grad)


class _Variation(NamedTuple):
    """How an integrand depends on one function of a general space.

    Attributes:
        function: The trial function, or a known one.
        adjoint: For each of its components, B with the normal in the place of that one's gradient.
        stiffness: g; for a vector unknown, the trace of that matrix, which bounds it. None for another test space.
        drift: The size of the normal convection, plus the reaction's over a part of a cell; with the sign of g.
        hold: Without diffusion, a penalty from the reaction that imposes Dirichlet data all the same.
    """

    function: Expr
    adjoint: list[Expr]
    stiffness: Expr | None
    drift: Expr | None
    hold: Expr | float = 0


def _variation(integrand: Expr, test: Expr, function: Expr) -> _Variation:
    trial, bilinear = function, integrand
    if not isinstance(function, C.Argument):
        trial = ufl.TrialFunction(function.ufl_function_space())
        bilinear = expand_derivatives(ufl.derivative(integrand, function, trial))
    adjoint = _along_normal(bilinear, trial)
    if function.ufl_function_space() is not test.ufl_function_space():
        return _Variation(function, adjoint, None, None)
    stiffness = ufl.as_ufl(sum(_along_normal(part, test)[k] for k, part in enumerate(adjoint)))
    # Convection as b·∇u v, and as −u b·∇v.
    speeds = [_put(part, test, value=unit) for part in adjoint for unit in _units(test)]
    speeds += [part for unit in _units(trial) for part in _along_normal(_put(bilinear, trial, value=unit), test)]
    drift = ufl.as_ufl(sum(abs(speed) for speed in speeds if not isinstance(speed, C.Zero)))
    reactions = [_put(_put(bilinear, trial, value=unit), test, value=unit) for unit in _units(test)]
    reaction = ufl.CellDiameter(test.ufl_function_space().mesh) * sum(reactions)
    if isinstance(stiffness, C.Zero):
        return _Variation(function, adjoint, stiffness, drift, _HOLD * reaction)
    sign = ufl.conditional(ufl.lt(stiffness, 0), -1.0, 1.0)
    if not isinstance(reaction, C.Zero):
        # In a short time step diffusion would barely join the cells, and their corners would swing. A reaction of the
        # other sign is the right side of an explicit step, whose left side has no penalty to match.
        drift += ufl.max_value(sign * reaction, 0) / 4
    return _Variation(function, adjoint, stiffness, sign * drift)


def _cell_integrand(form: ufl.Form, V: FunctionSpace, open_only: bool) -> Expr:
    """The sum over all cell integrals, or over those that lack their edge terms. Collective."""
    layout, terms = V._layout, []
    for integral in form.integrals_by_type(CELL):
        if open_only and COMPLETE in integral.metadata():
            continue
        integrand = integral.integrand()
        if tags_of(integral) != ("everywhere",):
            cells = entities_under(layout, integral)
            times = np.bincount(cells[:, 0], minlength=len(layout.material)).astype(float)
            integrand = CellValues(layout, from_owners(layout.cells.cell_map, times)) * integrand
        terms.append(integrand)
    integrand = expand_derivatives(ufl.as_ufl(sum(terms)))
    for outer in extract_type(integrand, C.Grad):
        inner = outer.ufl_operands[0]
        if isinstance(inner, C.Grad) and any(map(_general_space, extract_arguments(inner))):
            raise UnsupportedError(
                "Second derivatives of a test or trial function have no edge terms here: the space is only "
                "continuous. Integrate by parts, or split the equation into two of second order."
            )
    return integrand


def _a_general_space(form: ufl.Form, unknowns: Sequence[Expr] = ()) -> FunctionSpace | None:
    functions = [*form.arguments(), *unknowns] if isinstance(form, ufl.Form) and form.arguments() else []
    return next(filter(None, map(_general_space, functions)), None)


def _metadata(V: FunctionSpace) -> dict[str, int]:
    return {"quadrature_degree": V._quadrature_degree}


def _total(terms: Iterator[tuple[Expr, ufl.Measure]]) -> ufl.Form:
    terms = ((ufl.as_ufl(integrand), measure) for integrand, measure in terms)
    return ufl.Form(
        [i for integrand, ds in terms if extract_arguments(integrand) for i in (integrand * ds).integrals()]
    )


def seam_terms(form: ufl.Form, unknowns: Sequence[Expr] = ()) -> ufl.Form:
    """For the cell integrals that lack them. Collective.

    A known function counts as a trial function if it is among the `unknowns`, or if it lies in the test space and the
    flux depends on its gradient. The action of a form thus gets the action of its edge terms.
    """
    if (V := _a_general_space(form, unknowns)) is None:
        return ufl.Form([])
    integrand, (test, *trial) = _cell_integrand(form, V, open_only=True), form.arguments()

    def variations() -> Iterator[_Variation]:
        for function in trial or extract_coefficients(integrand):
            if not _general_space(function):
                continue
            if trial or any(function is unknown for unknown in unknowns):
                yield _variation(integrand, test, function)
            elif function.ufl_function_space() is test.ufl_function_space() and _has_gradient(integrand, function):
                variation = _variation(integrand, test, function)
                if not isinstance(variation.stiffness, C.Zero):
                    yield variation

    def minus_mean_times_jump(factors: list[Expr], function: Expr) -> Expr:
        """Each side's factor holds that side's own normal."""
        w = seam_weight(function.ufl_function_space())
        means = ((w * factor)("+") - (w * factor)("-") for factor in factors)
        return -sum(mean * ufl.jump(part) for mean, part in zip(means, _components(function))) / (w("+") + w("-"))

    def terms() -> Iterator[Expr]:
        if _general_space(test) and _has_gradient(integrand, test):
            yield minus_mean_times_jump(_along_normal(integrand, test), test)
        for function, adjoint, stiffness, drift, _ in variations():
            if not all(isinstance(part, C.Zero) for part in adjoint):
                yield minus_mean_times_jump(adjoint, function)
            if stiffness is not None and drift is not None:
                r, w = reach(function.ufl_function_space()), seam_weight(function.ufl_function_space())
                total = w("+") + w("-")
                # Upwinding, and as much again as uneven weights can take from it.
                upwind = ufl.avg(drift) * ufl.max_value(w("+"), w("-")) / total
                penalty = 4 * ufl.avg((r if w is r else w * w / r) * stiffness) / total**2 + upwind
                yield penalty * ufl.inner(ufl.jump(function), ufl.jump(test))

    return _total(iter([(sum(terms()), V.cut.dS(metadata=_metadata(V)))]))


def completed(form: ufl.Form, unknowns: Sequence[Expr] = ()) -> ufl.Form:
    """The form with its terms on the seams. Completing it again adds nothing. Collective."""
    if _a_general_space(form, unknowns) is None:
        return form
    integrals = form.integrals()
    is_open = [i.integral_type() == CELL and COMPLETE not in i.metadata() for i in integrals]
    if not any(is_open):
        return form
    if any(SHOWN in integral.metadata() for integral in integrals):
        raise ValueError("The form holds the result of edge_terms, which is for reading: they are added for you.")
    marked = [i.reconstruct(metadata=i.metadata() | {COMPLETE: 1}) if o else i for i, o in zip(integrals, is_open)]
    return ufl.Form([*marked, *seam_terms(form, unknowns).integrals()])


class Walls:
    """Nitsche's terms of one form, where Dirichlet conditions meet interface cells: those of a seam with one side.

    All methods are collective.
    """

    def __init__(self, form: ufl.Form | None, conditions: Sequence[DirichletCondition]) -> None:
        V = _a_general_space(form)
        self._parts = [] if V is None else weak_parts(conditions)
        if self._parts and form is not None and V is not None:
            self._integrand, (self._test, *trial) = _cell_integrand(form, V, open_only=False), form.arguments()
            self._on_boundary = form.integrals_by_type(EXTERIOR_FACET)
            spaces = {part.space for part in self._parts}
            functions = [f for f in trial if f.ufl_function_space() in spaces]
            self._variations = [_variation(self._integrand, self._test, function) for function in functions]

    def flux(self) -> ufl.Form:
        """−σ·n v, in the place of the form's own boundary terms: on a fitted mesh, v = 0 would void them there."""
        parts = [part for part in self._parts if part.space is self._test.ufl_function_space()]
        voided = [integral for part in parts for integral in self._voided(part)]
        if not parts or not _has_gradient(self._integrand, self._test):
            return ufl.Form(voided)
        fluxes, tests = _along_normal(self._integrand, self._test), _components(self._test)
        terms = _total((-fluxes[k] * tests[k], ds(metadata=_metadata(V))) for V, k, _, ds in parts)
        return ufl.Form([*terms.integrals(), *voided])

    def _voided(self, part: WeakPart) -> Iterator[ufl.Integral]:
        layout, test, k = part.space._layout, self._test, part.component

        def facets(integral: ufl.Integral | ufl.Measure) -> IntArray:
            return layout.cells.cell_facets[tuple(entities_under(layout, integral).T)]

        for integral in self._on_boundary:
            overlap = np.intersect1d(facets(integral), facets(part.ds))
            if on_any_rank(layout.comm, len(overlap)):
                term = _put(
                    expand_derivatives(integral.integrand()), test, value=_units(test)[k] * _components(test)[k]
                )
                yield from _total(iter([(-term, measure_on(layout, overlap, integral.metadata()))])).integrals()

    def mismatch(self, of_unknown: bool = True, of_data: bool = True, start: Expr | None = None) -> ufl.Form:
        """The terms that multiply u − g; or u or −g alone; or, for a known `start`, that less g."""

        def terms() -> Iterator[tuple[Expr, ufl.Measure]]:
            for V, k, data, ds in self._parts:
                for function, adjoint, stiffness, drift, hold in self._variations:
                    if function.ufl_function_space() is V:
                        factor = -adjoint[k]
                        if stiffness is not None:
                            factor += (2 * stiffness / reach(V) + drift + hold) * _components(self._test)[k]
                        value = _components(function if start is None else start)[k] if of_unknown else 0
                        yield factor * (value - (data if of_data else 0)), ds(metadata=_metadata(V))

        return _total(terms())


def edge_terms(form: ufl.Form, bcs: Sequence[object] | None = None) -> ufl.Form:
    """The terms that every problem and assemble function adds to a form on a general space, for you to print.

    They are integrals over `cut.dS`. With `bcs` they include Nitsche's terms where a Dirichlet condition meets an
    interface cell, less the part that holds its data. Collective.
    """
    if not isinstance(form, ufl.Form) or _a_general_space(form) is None:
        raise TypeError("edge_terms takes a UFL form with a test or trial function of a general space.")
    walls = Walls(form, [bc for bc in bcs or () if isinstance(bc, DirichletCondition)])
    parts = seam_terms(form), walls.flux(), walls.mismatch(of_data=False)
    return ufl.Form([i.reconstruct(metadata=i.metadata() | {SHOWN: 1}) for part in parts for i in part.integrals()])
