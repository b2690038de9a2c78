"""The terms that join the sides of a curve in a space that is not continuous.

With n from minus to plus, the condition is [u] = R σ·n + g. The flux that crosses is taken as
λ = ({σ·n} + p ([u] − g)) / (1 + p R), which holds from perfect contact, R = 0, to an insulating gap.
"""

import ufl
from ufl.core.expr import Expr

from ..quadrature.measures import InterfaceDomain, measure_of_domain
from ..spaces.space import FunctionSpace
from .reach import seam_weight
from .symbolic import edge_metadata, form_of, only_where
from .terms import mean_flux, seam_penalty


def contact_terms(
    V: FunctionSpace, beta: Expr, resistance: Expr, jump: Expr, flux_jump: Expr
) -> tuple[ufl.Form, ufl.Form]:
    """For the two sides of −∇·(β∇u) = f. Where the flux jumps, R multiplies its plain mean. Collective."""
    u, v, n, w = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh), seam_weight(V)
    # The normal of the plus side points to the minus side.
    flux_u, flux_v = (-mean_flux(V, ufl.dot(beta * ufl.grad(z), n)) for z in (u, v))
    p, plus_share = seam_penalty(V, ufl.dot(beta * n, n)), w("+") / (w("+") + w("-"))
    test, divisor = p * ufl.jump(v) + flux_v, 1 + p * resistance
    left = (flux_u * (ufl.jump(v) - resistance * flux_v) + ufl.jump(u) * test) / divisor
    right = (jump - resistance * (plus_share - 0.5) * flux_jump) * test / divisor

    is_contact, share = V._presence("+") * V._presence("-"), V._presence / w
    source = flux_jump * ufl.avg(share * v) / ufl.max_value(ufl.avg(share), 1e-300)
    once, dgamma = measure_of_domain(InterfaceDomain(V._layout, once=True), edge_metadata(V)), V.cut.dgamma
    loads = [(only_where(is_contact, right), once), (-source, dgamma(metadata=edge_metadata(V)))]
    return form_of([(only_where(is_contact, left), once)]), form_of(loads)
