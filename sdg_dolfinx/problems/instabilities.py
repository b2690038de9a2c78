"""Warnings of problems that a fitted mesh would bear, but the edge terms of a general space do not hold together."""

from typing import Any

import ufl
from ufl.classes import CoefficientDerivative

from ..assembly.blocks import BilinearBlocks, Conditions, LinearBlocks, is_sequence
from ..diagnostics import warn
from ..edges.symbolic import are_twins, general_space
from ..pointwise.traversal import nodes_in
from ..spaces.function import Function


def warn_of_loose_diffusion(a: BilinearBlocks) -> None:
    """Of an unknown that diffuses only in blocks without a penalty, in equations that act back on it."""
    diffusions = [(i, j, form.ufl.arguments()) for i, j, form in a if form.has_diffusion]
    held = {j for _, j, arguments in diffusions if are_twins(*arguments)}
    coupled = {(j, i) for i, j, _ in a if i != j}
    for i, j, (_, trial) in diffusions:
        V = general_space(trial)
        if V is not None and V._layout.interface_map.size_global and j not in held and (i, j) in coupled:
            warn(
                f"Unknown {j} diffuses only in equations whose test space is not like its own, so no edge term "
                "holds its jumps, and the result may be unstable. Give both spaces the same arguments."
            )


def warn_of_explicit_diffusion(a: BilinearBlocks, L: LinearBlocks) -> None:
    """The mass of a function that lives on a sliver is tiny beside its energy."""
    for row, right, V in zip(a.forms, L.forms, a.row_spaces):
        if right is None or not right.has_flux or any(left.has_flux for left in filter(None, row)):
            continue
        has_old_value = any(isinstance(known, Function) and known.function_space is V for known in right.inputs)
        if has_old_value and V._layout.interface_map.size_global:
            warn(
                "The flux is in L alone, as in an explicit time step. Small cuts make the stable step thousands of "
                "times shorter than on a fitted mesh. Move the flux into a, as in Crank-Nicolson or Newmark."
            )


def warn_of_loose_increments(a: Any, L: Any, conditions: Conditions) -> None:
    """In a step of Newton's method, Nitsche's terms for du = 0 never see how far u has strayed from its data."""
    # With a derivative on the right too, it is a sensitivity.
    if not conditions.weak or _parts(L, CoefficientDerivative):
        return
    varied = {function for each in _parts(a, CoefficientDerivative) for function in each.ufl_operands[1].ufl_operands}
    for function in varied & _parts(L, Function):
        own = [bc for bc in conditions.weak if bc.function_space is function.function_space]
        if own and not any(function is terminal for bc in own for terminal in bc._inputs):
            warn(
                "A Dirichlet condition on interface cells is a penalty, so du = 0 does not keep u at its data g there, "
                "and Newton's method stalls. Give the increment the data g - u, or use NonlinearProblem."
            )


def _parts(forms: Any, kind: type) -> set[Any]:
    """Of a form, or of lists of them."""
    if is_sequence(forms):
        return set().union(*(_parts(form, kind) for form in forms))
    return set(nodes_in(forms, kind)) if isinstance(forms, ufl.Form) else set()
