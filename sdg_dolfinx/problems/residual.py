"""The residual of a linear problem, integrated from its forms.

The rows of a matrix sum to zero only up to round-off, which acts as a source of size ε·β·u at every unknown. In an
inclusion that a much softer material holds in place, that shifts u by about ε · contrast · unknowns. A residual that is
integrated from the gradient of u conserves flux exactly, so correcting with it removes the shift. For the same reason
it shows whether a singular system has a solution at all.
"""

from typing import Any

from petsc4py import PETSc

import ufl

from ..assembly.blocks import BilinearBlocks, Conditions, Lifting, LinearBlocks, VectorLayout
from ..assembly.form import Form
from ..pointwise.substitution import substituted
from ..spaces.any_space import conditions_on, local_size, stock_space
from ..spaces.slivers import with_unknowns
from .unknowns import set_jumps, unknown_functions


class IntegratedResidual:
    """L(v) − a(u, v), and on constrained rows g − u. Nothing is compiled before the first call, which is collective."""

    def __init__(
        self, a: BilinearBlocks, L: LinearBlocks, conditions: Conditions, lifting: Lifting, compilers: tuple[Any, Any]
    ) -> None:
        self._lifting = lifting
        self._a, self._L, self._conditions, self._compilers = a, L, conditions, compilers
        self._functions: list[Any] = []
        self._actions: list[LinearBlocks] = []

    def _compile(self) -> None:
        self._functions = unknown_functions(None, self._a.column_spaces)
        # Each block stays a form of its own, since a sum would get another quadrature rule than the matrix has.
        self._actions = [
            LinearBlocks([_action(form, function) for form in column], self._compilers, self._a.row_spaces)
            for column, function in zip(zip(*self._a.forms), self._functions)
        ]

    def __call__(self, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        if not self._actions:
            self._compile()
        set_jumps(self._functions, self._conditions)
        VectorLayout(self._a.column_spaces, True).read(x, [function.x for function in self._functions])
        rows = self._L.assemble()
        self._lifting.subtract_walls(rows, None, 1)
        for action in self._actions:
            rows = [row - part for row, part in zip(rows, action.assemble())]
        for row, space, function in zip(rows, self._a.row_spaces, self._functions):
            for bc in conditions_on(stock_space(space), self._conditions.dirichlet):
                bc.set(row, function.x.array[: local_size(space)], 1)
        VectorLayout(self._a.row_spaces, True).write(rows, residual)


def _action(form: Form | None, function: Any) -> ufl.Form | None:
    if form is None or not isinstance(form.ufl, ufl.Form):
        return None
    action = substituted(form.ufl, {form.ufl.arguments()[1]: function})
    return with_unknowns(action, action.coefficients())
