"""Expanding a UFL expression, and replacing parts of one or of a form."""

from collections.abc import Mapping
from operator import is_
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.classes import (
    CoefficientDerivative,
    CompoundTensorOperator,
    Conditional,
    Derivative,
    Dot,
    FormArgument,
    Grad,
    Inner,
    Zero,
)
from ufl.core.expr import Expr

from .traversal import nodes_in


def expanded(expression: Expr) -> Expr:
    """As UFL's `expand_derivatives`, but `dot` and `inner` may stay. Most need nothing else, and that one is slow."""
    for node in nodes_in(expression, Derivative | CompoundTensorOperator):
        is_plain = type(node) in (Dot, Inner) or (type(node) is Grad and isinstance(node.ufl_operands[0], FormArgument))
        if not is_plain:
            return expand_derivatives(expression)
    return expression


def substituted(whole: Any, mapping: Mapping[Expr, Any]) -> Any:
    """As `ufl.replace`.

    That leaves its mapping in a reference cycle, which keeps a whole cut alive until Python's next full collection.
    """
    if nodes_in(whole, CoefficientDerivative):
        whole = expand_derivatives(whole)
    kinds = {type(part) for part in mapping}

    def rebuilt(node: Expr, *operands: Expr) -> Expr:
        if type(node) in kinds and node in mapping:
            return ufl.as_ufl(mapping[node])
        if type(node) is Conditional and all(type(branch) is Zero for branch in operands[1:]):
            # The UFL of DOLFINx 0.9 would keep it, and a flux that vanishes would get edge terms.
            return operands[1]
        return node if all(map(is_, operands, node.ufl_operands)) else node._ufl_expr_reconstruct_(*operands)

    return map_integrand_dags(rebuilt, whole)
