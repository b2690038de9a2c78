"""The bilinear form (3.2) of the paper, and Nitsche's terms for interface cells on a Dirichlet boundary."""

from typing import Any

import ufl

from ..assembly.splitting import CUT_DEGREE, SCHEME
from ..quadrature.measures import EITHER_WAY, InterfaceDomain, integrals_of
from ..spaces.space import FunctionSpace
from ..tagging.layout import INNER_SEAMS
from .penalty import Penalty

EPSILON = {"symmetric": -1, "nonsymmetric": 1, "incomplete": 0}


def data_metadata(V: FunctionSpace) -> dict[str, int]:
    """Data is no polynomial, so low degrees give it a point more. The rules on interface cells have that to spare."""
    degree = V._quadrature_degree
    return {"quadrature_degree": degree + (2 if V.degree < 4 else 0), CUT_DEGREE: degree, SCHEME: 1}


class Scheme:
    """One choice of ε and penalty on a space. Creating one is collective."""

    def __init__(self, V: FunctionSpace, scheme: str, penalty: float | None, alpha: float) -> None:
        if not isinstance(V, FunctionSpace):
            raise TypeError(f"Expected a space from sdg_dolfinx.functionspace, not {type(V).__name__}.")
        if V._derives_edges:
            raise TypeError(
                "The paper's form and its energy norm need a space with beta. On a general space, write the weak form "
                "alone, such as beta * dot(grad(u), grad(v)) * dx: its edge terms are added for you."
            )
        if not isinstance(scheme, str) or scheme not in EPSILON:
            raise ValueError(f"scheme must be one of {tuple(EPSILON)}, not {scheme!r}.")
        self.beta, self.epsilon, self.penalty = V.beta, EPSILON[scheme], Penalty(V, penalty, alpha)
        self.n = ufl.FacetNormal(V.mesh)
        self.metadata = {"quadrature_degree": V._quadrature_degree, SCHEME: 1}
        self._V, share = V, self.penalty.plus_weight
        self._flux_weights = share * self.beta("+"), (1 - share) * self.beta("-")

    def form(self, on_cells: Any, on_edges: Any, metadata: dict[str, Any]) -> ufl.Form:
        """Over the cells, and all lines across which the scheme has terms. It must treat their sides alike."""
        cut, method, has_pieces = self._V.cut, self._V.method, self._V._layout.has_pieces
        if method == "dg":
            edges = [ufl.dS(domain=cut.mesh), *[cut.dS(INNER_SEAMS)] * has_pieces]
        else:
            edges = [cut.dS if has_pieces or method == "sdg" else cut.dS(cut.CUT_FACET)]
        terms = [(on_cells, ufl.dx(domain=cut.mesh, metadata=metadata))]
        terms += [(on_edges, dS(metadata=metadata | {EITHER_WAY: 1})) for dS in edges]
        return ufl.Form([integral for term in terms for integral in integrals_of(*term)])

    def _flux(self, slope: Any) -> Any:
        # Products of scalars cost UFL far less than those of a scalar and a vector.
        n, (plus, minus) = self.n("+"), self._flux_weights
        return plus * ufl.dot(slope("+"), n) + minus * ufl.dot(slope("-"), n)

    def bilinear(self, u: Any, v: Any) -> ufl.Form:
        """a_h(u, v)."""
        beta, epsilon, sigma, flux = self.beta, self.epsilon, self.penalty.interior, self._flux
        grad_u, grad_v, jump_u, jump_v = ufl.grad(u), ufl.grad(v), u("+") - u("-"), v("+") - v("-")
        edges = (sigma * jump_u - flux(grad_u)) * jump_v + epsilon * flux(grad_v) * jump_u
        return self.form(beta * ufl.dot(grad_u, grad_v), edges, self.metadata)

    def jump_load(self, v: Any, jump: Any) -> ufl.Form:
        """What a given [u] adds to the right side between pieces, where no particular function carries it."""
        seams = self._V.cut.dgamma(subdomain_data=InterfaceDomain(self._V._layout, "seams"), metadata=self.metadata)
        return jump * (self.epsilon * self._flux(ufl.grad(v)) + self.penalty.interior * ufl.jump(v)) * seams

    def nitsche(self, u: Any, v: Any, g: Any, where: Any, ds: ufl.Measure) -> tuple[ufl.Form, ufl.Form]:
        """The terms that impose u = g on ds where a factor is 1, for the left and the right side."""
        flux_u, flux_v = (self.beta * ufl.dot(ufl.grad(w), self.n) for w in (u, v))
        test = self.epsilon * flux_v + self.penalty.boundary * v
        return where * (-flux_u * v + u * test) * ds, where * g * test * ds


def sdg_form(u: Any, v: Any, scheme: str = "symmetric", penalty: float | None = None, alpha: float = 1) -> ufl.Form:
    """The discrete form of −∇·(β∇u), with its edge terms, as UFL. Collective.

    It has no boundary terms and knows of no jumps: for those, build on an `InterfaceProblem`'s `a`, `L` and `bcs`.

    Args:
        u: A trial function, a `Function`, or a linear combination of those.
        v: The test function of an immersed space.
        scheme: As for `InterfaceProblem`.
        penalty: As for `InterfaceProblem`.
        alpha: As for `InterfaceProblem`.
    """
    if not isinstance(v, ufl.classes.FormArgument):
        raise TypeError("v must be the test function of an immersed space.")
    return Scheme(v.ufl_function_space(), scheme, penalty, alpha).bilinear(u, v)
