"""Gradients on parts of cells that are too thin to have one.

A curve on a mesh edge cuts a sliver of about 1e-13. Where a Dirichlet condition holds that sliver, the round-off in its
values, divided by its thickness, swamps its gradient. The solution itself does not suffer.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_type
from ufl.core.expr import Expr

from ..arrays import FloatArray
from ..elements.tensor import Direction
from ..geometry.points import Points
from ..parallel import on_any_rank
from ..pointwise.program import is_immersed
from ..pointwise.substitution import substituted
from ..pointwise.terminals import RuntimeCoefficient, nominal_space
from .continuation import Continuation

HAIRLINE = 1e-7
"""The share of a cell below which a part's gradient may have lost half of its digits."""


class Steadied(RuntimeCoefficient):
    """A component of a function, whose gradient on a hairline is continued from the cells behind it."""

    def __init__(self, function: Any, component: int) -> None:
        super().__init__(nominal_space(function._layout, function.function_space.degree))
        self._layout, self._function, self._component = function._layout, function, component
        self.refresh()

    def __str__(self) -> str:
        return str(self._function)

    def refresh(self) -> None:
        """Take up the function's present values. Collective."""
        self._continuation = Continuation.of(self._function, np.arange(self._layout.num_materials))

    def _evaluate(self, points: Points, direction: Direction, component: int = 0) -> FloatArray:
        values = np.array(self._function._evaluate(points, direction, self._component))
        is_thin = self._layout.in_slivers(points, HAIRLINE, HAIRLINE)
        if (rows := is_thin & (self._function.function_space._first_dofs(points) >= 0)).any():
            x, material = points.x[:, rows].reshape(2, -1), points.material[rows].repeat(points.shape[1])
            fit = self._continuation.at(x, material, direction, self._component)
            values[rows] = np.where(fit.is_full, fit.values, values[rows].ravel()).reshape(-1, points.shape[1])
        return values


def steadied(expression: Expr, kept: Iterable[Any] = ()) -> Expr:
    """With such gradients for the known functions that need them, unless their space is among `kept`. Collective."""
    expanded, twins = expand_derivatives(expression), {}
    functions = (gradient.ufl_operands[0] for gradient in extract_type(expanded, ufl.classes.Grad))
    known = (f for f in functions if is_immersed(f) and isinstance(f, ufl.Coefficient))
    for function in sorted(known, key=lambda f: f.count()):
        if (V := function.function_space) not in kept and _has_held_hairlines(V):
            parts = [ufl.grad(Steadied(function, k)) for k in range(function.x.block_size)]
            twins[ufl.grad(function)] = ufl.as_tensor(parts) if function.ufl_shape else parts[0]
    return substituted(expanded, twins) if twins else expression


def _has_held_hairlines(V: Any) -> bool:
    return V._has_electrodes and on_any_rank(V.mesh.comm, any((part < HAIRLINE).any() for part in V._layout.shares))
