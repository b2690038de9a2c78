"""Gradients on parts of cells that are too thin to have one.

A general space controls a gradient in the mean square, which says little on a sliver. A curve on a mesh edge cuts one
of about 1e-13, where even the round-off in the values, divided by the thickness, swamps it. The values do not suffer.
In a clipped corner of a stiff material, the gradient takes up the error of the soft side.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from ..arrays import BoolArray, FloatArray
from ..elements.tensor import Direction
from ..geometry.points import Points
from ..parallel import on_any_rank
from ..pointwise.program import is_immersed
from ..pointwise.substitution import expanded, substituted
from ..pointwise.terminals import NominalSpace, RuntimeCoefficient
from ..quadrature.measures import InterfaceDomain
from .continuation import Continuation
from .space import FunctionSpace

UNKNOWNS = "sdg_unknowns"
"""The metadata key for the numbers of the functions whose gradient must be the one that a matrix has."""

HAIRLINE = 1e-7
"""The share of a cell below which a part's gradient may have lost half of its digits."""

_SLIVER = 1e-3
"""The same for a side of a Frenet cell to be less accurate than a fit. A piece is where no fit could follow."""


class Steadied(RuntimeCoefficient):
    """A component of a function, whose gradient on a sliver is continued from the cells behind it."""

    def __init__(self, function: Any, component: int) -> None:
        super().__init__(NominalSpace(function._layout, function.function_space.degree))
        self._layout, self._function, self._component = function._layout, function, component
        self.refresh()

    def __str__(self) -> str:
        return str(self._function)

    def refresh(self) -> None:
        """Take up the function's present values. Collective."""
        self._continuation = Continuation.of(self._function, np.arange(self._layout.num_materials))

    def _evaluate(self, points: Points, direction: Direction, component: int = 0) -> FloatArray:
        values = np.array(self._function._evaluate(points, direction, self._component))
        is_thin = in_slivers(self._function.function_space, points)
        if (rows := is_thin & (self._function.function_space._first_dofs(points) >= 0)).any():
            x, material = points.x[:, rows].reshape(2, -1), points.material[rows].repeat(points.shape[1])
            fit = self._continuation.at(x, material, direction, self._component)
            values[rows] = np.where(fit.is_full, fit.values, values[rows].ravel()).reshape(-1, points.shape[1])
        return values


def steadied(
    expression: Expr, needs: Callable[[FunctionSpace], bool], spaces: Sequence[Any] = (), unknowns: Sequence[int] = ()
) -> Expr:
    """With such gradients for the known functions of general spaces. Collective.

    Args:
        expression: Any.
        needs: Whether this rank would read them on a sliver. The fits take time.
        spaces: Their functions stay as they are.
        unknowns: So do the functions with these numbers.
    """
    whole, twins = expanded(expression), {}
    functions = (gradient.ufl_operands[0] for gradient in extract_type(whole, ufl.classes.Grad))
    known = (f for f in functions if is_immersed(f) and isinstance(f, ufl.Coefficient))
    for function in sorted(known, key=lambda f: f.count()):
        V = function.function_space
        is_kept = function.count() in unknowns or any(space is V for space in spaces)
        if V._derives_edges and not is_kept and on_any_rank(V.mesh.comm, needs(V)):
            parts = [ufl.grad(Steadied(function, k)) for k in range(function.x.block_size)]
            twins[ufl.grad(function)] = ufl.as_tensor(parts) if function.ufl_shape else parts[0]
    return substituted(whole, twins) if twins else expression


def with_unknowns(form: Any, functions: Sequence[Any]) -> Any:
    """The form, in which these functions are never steadied."""
    if not isinstance(form, ufl.Form):
        return form
    mark = {UNKNOWNS: tuple(function.count() for function in functions)}
    is_users = [isinstance(data := i.subdomain_data(), InterfaceDomain) and data.is_users for i in form.integrals()]
    marked = [i.reconstruct(metadata=i.metadata() | mark) if own else i for i, own in zip(form.integrals(), is_users)]
    return ufl.Form(marked) if any(is_users) else form


def in_slivers(V: FunctionSpace, points: Points) -> BoolArray:
    """Whether each row gets such a gradient."""
    return V._layout.in_slivers(points, _SLIVER, HAIRLINE) | V._in_corners(points)


def has_slivers(V: FunctionSpace) -> bool:
    """Whether some count in a picture or a projection."""
    sides = V._layout.shares[0]
    return bool((((sides < _SLIVER) | V._corners) & (sides >= HAIRLINE)).any())


def has_long_slivers(V: FunctionSpace) -> bool:
    """Whether some count in an integral over the curves, as a tiny corner does not."""
    (sides, pieces), spans = V._layout.shares, V._layout.cut.spans()
    is_long = (sides.min(axis=1) < np.minimum(_SLIVER, 0.02 * spans)) | (V._corners.any(axis=1) & (spans > _SLIVER))
    return bool(is_long.any() or (pieces < HAIRLINE).any())
