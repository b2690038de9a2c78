"""What edge terms need to know of a form, found by UFL's own differentiation and substitution."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import ufl
import ufl.classes as C
from ufl.core.expr import Expr

from ..parallel import from_owners
from ..pointwise.substitution import expanded, substituted
from ..pointwise.support import materials_of
from ..pointwise.terminals import CellValues, MaterialValues, UnsupportedError
from ..pointwise.traversal import nodes_in
from ..quadrature.batches import CELL
from ..quadrature.measures import entities_under, integrals_of, tags_of
from ..spaces.space import FunctionSpace

COMPLETE = "sdg_complete"
"""The key in the metadata of a cell integral that has its edge terms."""


def general_space(function: Expr) -> FunctionSpace | None:
    space = function.ufl_function_space()
    return space if isinstance(space, FunctionSpace) and space._derives_edges else None


def are_twins(first: Expr, second: Expr) -> bool:
    """Whether two functions have one general space, or two that only the call to `functionspace` tells apart."""
    V, W = general_space(first), general_space(second)
    return V is not None and W is not None and V._signature == W._signature


def components(function: Expr) -> list[Expr]:
    return list(function) if function.ufl_shape else [function]


def units(function: Expr) -> list[Expr]:
    return list(ufl.unit_vectors(2)) if function.ufl_shape else [C.FloatValue(1.0)]


def put(expression: Expr, function: Expr, value: Expr | None = None, gradient: Expr | None = None) -> Expr:
    """The expression with these in the places of a function and of its gradient. None is zero."""
    grad = ufl.grad(function)
    mapping = {
        function: ufl.zero(*function.ufl_shape) if value is None else value,
        grad: ufl.zero(*grad.ufl_shape) if gradient is None else gradient,
    }
    return substituted(expression, mapping)


def along_normal(expression: Expr, function: Expr) -> list[Expr]:
    """For each component, the factor of its normal derivative in an expression that is linear in the function."""
    n = ufl.FacetNormal(function.ufl_function_space().mesh)
    tensors = [ufl.as_tensor([e[k] * n for k in range(2)]) if e.ufl_shape else n for e in units(function)]
    return [put(expression, function, gradient=tensor) for tensor in tensors]


def only_where(indicator: Expr | int, expression: Expr) -> Expr:
    """Elsewhere it is zero, even if the expression is not finite there."""
    if isinstance(indicator, int) or isinstance(ufl.as_ufl(expression), C.Zero):
        return indicator * expression
    return ufl.conditional(ufl.gt(indicator, 0), expression, 0)


def has_gradient(expression: Expr, function: Expr) -> bool:
    return ufl.grad(function) in nodes_in(expression, C.Grad)


class Variation(NamedTuple):
    """How an integrand depends on one function of a general space.

    Attributes:
        function: The trial function, or a known one.
        adjoint: For each of its components, B with the normal in the place of that one's gradient.
        stiffness: g; for a vector unknown, the trace of that matrix, which bounds it. None unless `are_twins`.
        drift: The size of the normal convection, plus the reaction's over a part of a cell; with the sign of g.
        mass: The reaction, if there is no diffusion. It then gives the penalty on walls and traces.
    """

    function: Expr
    adjoint: list[Expr]
    stiffness: Expr | None
    drift: Expr | None
    mass: Expr | float = 0


def _linearised(integrand: Expr, function: Expr) -> tuple[Expr, Expr]:
    """The derivative with respect to a function, and its direction."""
    if isinstance(function, C.Argument):
        return integrand, function
    trial = ufl.TrialFunction(function.ufl_function_space())
    return expanded(ufl.derivative(integrand, function, trial)), trial


def reaction_of(integrand: Expr, test: Expr, function: Expr) -> Expr:
    """c in c w v, for a function w of the test space; for a vector, the trace of that matrix."""
    bilinear, trial = _linearised(integrand, function)
    return ufl.as_ufl(sum(put(put(bilinear, trial, value=unit), test, value=unit) for unit in units(test)))


def variation_of(integrand: Expr, test: Expr, function: Expr) -> Variation:
    bilinear, trial = _linearised(integrand, function)
    adjoint = along_normal(bilinear, trial)
    if not are_twins(function, test):
        return Variation(function, adjoint, None, None)
    stiffness = ufl.as_ufl(sum(along_normal(part, test)[k] for k, part in enumerate(adjoint)))
    if function.ufl_function_space() is not test.ufl_function_space():
        # Off the diagonal of a system, a penalty that is not linear in the form would make the whole indefinite.
        return Variation(function, adjoint, None if isinstance(stiffness, C.Zero) else stiffness, ufl.zero())
    # Convection as b·∇u v, and as −u b·∇v.
    speeds = [put(part, test, value=unit) for part in adjoint for unit in units(test)]
    speeds += [part for unit in units(trial) for part in along_normal(put(bilinear, trial, value=unit), test)]
    drift = ufl.as_ufl(sum(abs(speed) for speed in speeds if not isinstance(speed, C.Zero)))
    reaction = reaction_of(bilinear, test, trial)
    if isinstance(stiffness, C.Zero):
        return Variation(function, adjoint, stiffness, drift, reaction)
    sign = ufl.conditional(ufl.lt(stiffness, 0), -1.0, 1.0)
    if not isinstance(reaction, C.Zero):
        # In a short time step diffusion would barely join the cells, and their corners would swing. A reaction of the
        # other sign is the right side of an explicit step, whose left side has no penalty to match.
        drift += ufl.CellDiameter(test.ufl_function_space().mesh) * ufl.max_value(sign * reaction, 0) / 4
    return Variation(function, adjoint, stiffness, sign * drift)


def cell_integrand(form: ufl.Form, V: FunctionSpace, open_only: bool) -> Expr:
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
    integrand = expanded(ufl.as_ufl(sum(terms)))
    if (filled := materials_of(form.arguments())) is not None:
        # Another space may have a seam on the wall of the void, which no flux of this form crosses.
        integrand = only_where(MaterialValues(layout, filled), integrand)
    for outer in nodes_in(integrand, C.Grad):
        inner = outer.ufl_operands[0]
        if isinstance(inner, C.Grad) and any(map(general_space, nodes_in(inner, ufl.Argument))):
            raise UnsupportedError(
                "Second derivatives of a test or trial function have no edge terms here: the space is only "
                "continuous. Integrate by parts, or split the equation into two of second order."
            )
    return integrand


def a_general_space(form: ufl.Form, others: Sequence[Expr] = ()) -> FunctionSpace | None:
    functions = [*form.arguments(), *others] if isinstance(form, ufl.Form) and form.arguments() else []
    return next(filter(None, map(general_space, functions)), None)


def edge_metadata(V: FunctionSpace) -> dict[str, int]:
    return {"quadrature_degree": V._quadrature_degree}


def form_of(terms: Iterable[tuple[Expr, ufl.Measure]]) -> ufl.Form:
    terms = ((ufl.as_ufl(integrand), measure) for integrand, measure in terms)
    return ufl.Form(
        [i for integrand, ds in terms if nodes_in(integrand, ufl.Argument) for i in integrals_of(integrand, ds)]
    )
