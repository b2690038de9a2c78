"""The terms that join the sides of a curve in a space that is not continuous.

With n from minus to plus, the condition is [u] = R σ·n + g. The flux that crosses is taken as
λ = ({σ·n} + p ([u] − g)) / (1 + p R), which holds from perfect contact, R = 0, to an insulating gap.
"""

from collections.abc import Sequence
from typing import Any

import ufl
import ufl.classes as C
from dolfinx import fem
from ufl.core.expr import Expr

from ..pointwise.terminals import UnsupportedError
from ..quadrature.batches import CELL
from ..quadrature.measures import InterfaceDomain, measure_of_domain
from ..spaces.space import FunctionSpace
from .reach import seam_weight
from .symbolic import COMPLETE, along_normal, cell_integrand, edge_metadata, form_of, has_gradient, only_where
from .terms import mean_flux, seam_penalty, variations_in

JOINED = "sdg_joined"
"""The key in the metadata of a cell integral whose flux is in the contact terms."""


class _Contact(InterfaceDomain):
    """The measure of the contact terms, by which any form that holds them is known.

    Args:
        V: Of the unknown.
        test: What multiplies the mean flux.
    """

    def __init__(self, V: FunctionSpace, test: Expr) -> None:
        super().__init__(V._layout, once=True)
        self.space, self._test = V, test

    def crossing(self, flux: Expr) -> Expr:
        """The term of a mean flux from minus to plus."""
        return only_where(self.space._meets, flux * self._test)


def contact_terms(
    V: FunctionSpace, beta: Expr, resistance: Expr, jump: Expr, flux_jump: Expr
) -> tuple[ufl.Form, ufl.Form]:
    """For the two sides of −∇·(β∇u) = f. Where the flux jumps, R multiplies its plain mean. Collective."""
    u, v, n, w = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh), seam_weight(V)
    # The normal of the plus side points to the minus side.
    flux_u, flux_v = (-mean_flux(V, ufl.dot(beta * ufl.grad(z), n)) for z in (u, v))
    p, plus_share = seam_penalty(V, ufl.dot(beta * n, n)), w("+") / (w("+") + w("-"))
    test, divisor = p * ufl.jump(v) + flux_v, 1 + p * resistance
    is_contact, share = V._meets, V._presence / w
    contact = _Contact(V, (ufl.jump(v) - resistance * flux_v) / divisor)
    left = contact.crossing(flux_u) + only_where(is_contact, ufl.jump(u) * test / divisor)
    right = only_where(is_contact, (jump - resistance * (plus_share - 0.5) * flux_jump) * test / divisor)
    if isinstance(right, C.Zero):
        right = fem.Constant(V.mesh, 0.0) * ufl.jump(v)

    source = flux_jump * ufl.avg(share * v) / ufl.max_value(ufl.avg(share), 1e-300)
    once, dgamma = measure_of_domain(contact, edge_metadata(V)), V.cut.dgamma(metadata=edge_metadata(V))
    return form_of([(left, once)]), form_of([(right, once), (-source, dgamma)])


def _contacts_in(form: Any) -> set[_Contact]:
    integrals = form.integrals() if isinstance(form, ufl.Form) else ()
    return {data for integral in integrals if isinstance(data := integral.subdomain_data(), _Contact)}


def joined(form: Any, unknowns: Sequence[Expr] = (), like: Any = None) -> Any:
    """The form, where any flux that the user has added crosses its contact, or that of the form `like`. Collective.

    The condition holds for the whole flux, such as β (∇u + e) in a corrector problem.
    """
    contacts = _contacts_in(form if like is None else like)
    if not isinstance(form, ufl.Form) or not form.arguments() or not (contacts or _contacts_in(form)):
        return form
    integrals, test = form.integrals(), form.arguments()[0]
    is_added = [i.integral_type() == CELL and not {JOINED, COMPLETE} & i.metadata().keys() for i in integrals]
    V, added = test.ufl_function_space(), ufl.Form([i for i, is_new in zip(integrals, is_added) if is_new])
    if added.empty() or any(contact.space is not V for contact in contacts | _contacts_in(form)):
        return form
    if not has_gradient(integrand := cell_integrand(added, V, open_only=True), test):
        return form
    variations = variations_in(integrand, test, form.arguments()[1:], unknowns)
    stiffnesses = (each.stiffness for each in variations if each.function.ufl_function_space() is V)
    if len(contacts) > 1 or (contacts and any(not isinstance(g, C.Zero | None) for g in stiffnesses)):
        raise UnsupportedError(
            "The contact terms of an InterfaceProblem are made for its own beta, so its forms take no further "
            "diffusion, and a sum of two problems no further flux. Put it into beta; write an explicit part as "
            "ufl.action(a, old); or write the whole form yourself, with jump(u) * jump(v) / R * cut.dgamma."
        )
    flux = -mean_flux(V, along_normal(integrand, test)[0])
    terms = form_of((contact.crossing(flux), measure_of_domain(contact, edge_metadata(V))) for contact in contacts)
    marked = [i.reconstruct(metadata=i.metadata() | {JOINED: 1}) if new else i for i, new in zip(integrals, is_added)]
    return ufl.Form([*marked, *terms.integrals()])


def joined_system(a: Any, L: Any) -> tuple[Any, Any]:
    """Forms, or blocks of them, with the contact of each row's diagonal block. Collective."""
    if not isinstance(a, list | tuple):
        return joined(a), joined(L, like=a)
    if not isinstance(L, list | tuple) or any(not isinstance(r, list | tuple) or len(r) != len(L) for r in [a, *a]):
        return a, L
    blocks = [[joined(form, like=row[i]) for form in row] for i, row in enumerate(a)]
    return blocks, [joined(form, like=a[i][i]) for i, form in enumerate(L)]
