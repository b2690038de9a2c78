"""Damping the swings that a front causes on interface cells, when it is far thinner than they are.

A short time step is nearly a projection, in which the small parts of cut cells follow the front and overshoot. So
seams within one material get a penalty on the jump of the normal derivative. It acts on all that the reaction
multiplies, as on u − u_old: on u alone it would smooth the solution again in every step. It thus needs both sides of
an equation, and only the problem classes add it.
"""

from collections.abc import Sequence
from typing import Any

import ufl
import ufl.classes as C
from ufl.core.expr import Expr

from ..assembly.blocks import BilinearBlocks, is_sequence
from ..assembly.form import Form
from ..assembly.stiffness import reaction_share
from ..edges.reach import reach
from ..edges.symbolic import cell_integrand, edge_metadata, form_of, general_space, reaction_of, variation_of
from ..edges.terms import is_one_material
from ..parallel import collectively, on_any_rank
from ..pointwise.snapshot import Snapshot
from ..pointwise.traversal import coefficients_in
from ..quadrature.measures import EITHER_WAY
from ..spaces.space import FunctionSpace

_STRENGTH = 0.03
"""Much less leaves the swings, and much more spreads them over the whole band."""

_RESOLVED = 12
"""A front with c h² / g below this gets no terms. Linear elements begin to undershoot there."""


class Fronts:
    """Those of a problem. An equation gets its terms once its data call for them. All methods are collective."""

    def __init__(self) -> None:
        self._numbers: set[int] = set()
        self._watched: dict[int, tuple[Form, Snapshot]] = {}
        self._thin: dict[int, _Front] = {}

    def watch(self, blocks: BilinearBlocks) -> None:
        """Take the compiled matrix."""
        self._watched = {
            i: (form, Snapshot(form.comm, form.inputs))
            for i, j, form in blocks
            if i == j and i not in self._numbers and form.has_flux and form.spaces[0] is form.spaces[1]
        }

    def have_thinned(self) -> bool:
        """Whether the present data call for terms in another equation."""
        known = len(self._numbers)
        for number, (form, data) in self._watched.items():
            if form.has_reaction and data.is_stale():
                data.save()
                with collectively(form.comm):
                    is_thin = reaction_share(form) > _RESOLVED * form.spaces[0].degree ** 4
                self._numbers |= {number} if on_any_rank(form.comm, is_thin) else set()
        return len(self._numbers) > known

    def derive(self, left: Any, unknowns: Sequence[Expr] = ()) -> None:
        """Take a bilinear form or blocks of them; or a list of residual forms, and their functions."""
        rows = left if is_sequence(left) else [left]
        diagonal = [row[k] if is_sequence(row) and k < len(row) else row for k, row in enumerate(rows)]
        fronts = {k: _Front.of(diagonal[k], unknowns[k : k + 1]) for k in sorted(self._numbers) if k < len(rows)}
        self._thin = {k: front for k, front in fronts.items() if front is not None}

    def in_rows(self, forms: Any) -> Any:
        """A linear or residual form, or a list of them, with the terms of all known functions."""
        if not is_sequence(forms):
            return self.in_rows([forms])[0]
        return [self._thin[k].in_row(form) if k in self._thin else form for k, form in enumerate(forms)]

    def in_matrix(self, forms: Any) -> Any:
        """A bilinear form, or blocks of them, with the terms of the unknowns."""
        if not self._thin:
            return forms
        if not is_sequence(forms):
            return self.in_matrix([[forms]])[0][0]
        return [
            [self._thin[i].in_matrix(form) if i == j and i in self._thin else form for j, form in enumerate(row)]
            for i, row in enumerate(forms)
        ]


class _Front:
    """Of one equation, whose reaction c and stiffness g make it √(g / c) thick."""

    def __init__(self, V: FunctionSpace, reaction: Expr, stiffness: Expr) -> None:
        self._V, self._reaction = V, reaction
        least, most = (extreme(reach(V)("+"), reach(V)("-")) for extreme in (ufl.min_value, ufl.max_value))
        # The spacing of the nodes at a cell's side; in a subdivided cell, that of its pieces.
        spacing = ufl.min_value(ufl.avg(ufl.CellDiameter(V.mesh)) / V.degree**2, 30 * most)
        c, g = ufl.avg(reaction), ufl.avg(stiffness)
        is_thin = ufl.And(ufl.gt(c * g * spacing**2, _RESOLVED * g * g), ufl.gt(is_one_material(V), 0))
        # On a hairline, the full weight would leave nothing of the other terms but round-off.
        length = V.degree**2 * ufl.min_value(spacing, 300 * least)
        self._weight = ufl.conditional(is_thin, _STRENGTH * length * (spacing**2 - _RESOLVED * g / c), 0)
        self._dS = V.cut.dS(metadata=edge_metadata(V) | {EITHER_WAY: 1})

    @classmethod
    def of(cls, form: Any, unknown: Sequence[Expr]) -> "_Front | None":
        functions = [*form.arguments(), *unknown] if isinstance(form, ufl.Form) else []
        if len(functions) != 2 or (V := general_space(functions[0])) is None or not _are_in(V, functions):
            return None
        test, function = functions
        integrand = cell_integrand(form, V, open_only=False)
        if isinstance(reaction := reaction_of(integrand, test, function), C.Zero):
            return None
        stiffness = variation_of(integrand, test, function).stiffness
        return None if isinstance(stiffness, C.Zero | None) else cls(V, reaction, stiffness)

    def in_row(self, form: Any) -> Any:
        if not isinstance(form, ufl.Form) or len(form.arguments()) != 1 or not _are_in(self._V, form.arguments()):
            return form
        integrand, (test,) = cell_integrand(form, self._V, open_only=False), form.arguments()
        known = (w for w in coefficients_in(integrand) if _are_in(self._V, [w]))
        return self._penalised(form, {w: reaction_of(integrand, test, w) for w in known})

    def in_matrix(self, form: Any) -> Any:
        if not isinstance(form, ufl.Form) or len(form.arguments()) != 2 or not _are_in(self._V, form.arguments()):
            return form
        return self._penalised(form, {form.arguments()[1]: self._reaction})

    def _penalised(self, form: ufl.Form, reactions: dict[Expr, Expr]) -> ufl.Form:
        n, test = ufl.FacetNormal(self._V.mesh), form.arguments()[0]

        def kink(w: Expr) -> Expr:
            return ufl.dot(ufl.jump(ufl.grad(w)), n("+"))

        kinks = (ufl.avg(c) * ufl.inner(kink(w), kink(test)) for w, c in reactions.items() if not isinstance(c, C.Zero))
        terms = form_of([(self._weight * sum(kinks) / max(test.ufl_shape, default=1), self._dS)])
        return form if terms.empty() else form + terms


def _are_in(V: FunctionSpace, functions: Sequence[Expr]) -> bool:
    return all(function.ufl_function_space() is V for function in functions)
