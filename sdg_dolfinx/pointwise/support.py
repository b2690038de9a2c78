"""The materials in which an expression means something, when some of its functions have voids."""

from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np
import ufl
import ufl.classes as C
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..arrays import BoolArray
from .terminals import MaterialValues
from .traversal import coefficients_in


def _masks(functions: Iterable[Any]) -> list[BoolArray]:
    """The distinct materials of those that have a void."""
    given = (getattr(function.ufl_function_space(), "_materials", None) for function in functions)
    return list({mask.tobytes(): mask for mask in given if mask is not None}.values())


def materials_of(functions: Iterable[Any]) -> BoolArray | None:
    """Those on which all of these functions live, or None if none has a void."""
    return np.all(masks, axis=0) if (masks := _masks(functions)) else None


def materials_of_any(functions: Iterable[Any]) -> BoolArray | None:
    """Those on which one lives that has a void, or None if none has. On a curve, each may see another side."""
    return np.any(masks, axis=0) if (masks := _masks(functions)) else None


def support_of(expression: Expr) -> BoolArray | None:
    """Where it reads no function in its void, or None if none has one. If that is nowhere, a void counts as zero."""
    if len(masks := _masks(coefficients_in(expression))) < 2:
        return masks[0] if masks else None
    defined = _defined(expression, np.any(masks, axis=0))
    return defined if defined.any() else np.any(masks, axis=0)


def on_common_curves(integrand: Expr, layout: Any) -> Expr:
    """Zero on the curves that one of its functions touches from neither side, unless it is not read there."""
    if len(masks := _masks(coefficients_in(integrand))) < 2:
        return integrand

    def touches(materials: BoolArray) -> Expr:
        return ufl.avg(MaterialValues(layout, materials))

    counts = touches(_defined(integrand, np.any(masks, axis=0))) + reduce(ufl.min_value, map(touches, masks))
    return ufl.conditional(ufl.gt(counts, 0), integrand, 0)


def _defined(expression: Expr, within: BoolArray) -> BoolArray:
    """A branch of `piecewise` that is not chosen is not read, nor is what a zero multiplies."""
    defined: dict[Expr, BoolArray] = {}
    for node in unique_post_traversal(expression):
        operands = node.ufl_operands
        found = np.all([within, *(defined[operand] for operand in operands)], axis=0)
        if isinstance(node, C.Coefficient):
            found = np.all([within, *_masks([node])], axis=0)
        elif isinstance(node, C.Product):
            for factor in (operand for operand in operands if isinstance(operand, MaterialValues)):
                found |= within & (factor.values == 0)
        elif isinstance(node, C.Conditional) and isinstance(operands[0], C.LT):
            selector, bound = operands[0].ufl_operands
            if isinstance(selector, MaterialValues) and isinstance(bound, C.RealValue):
                found = np.where(selector.values < float(bound), defined[operands[1]], defined[operands[2]])
        defined[node] = found
    return defined[expression]
