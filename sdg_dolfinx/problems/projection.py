"""L² projection into and out of an immersed space."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..assembly.splitting import estimated_degree
from ..pointwise.data import as_expression
from ..spaces.space import FunctionSpace
from ..spaces.transfer import carried
from .linear import LinearProblem


def project(
    data: Any, V: Any, *, bcs: Sequence[Any] | None = None, petsc_options: Mapping[str, Any] | None = None
) -> Any:
    """The L² projection into an immersed or a stock space on the same mesh. Collective.

    Args:
        data: A UFL expression, such as `uh` or `uh.flux`. Into an immersed space, any kind of data.
        V: The target space.
        bcs: Conditions that the result meets. Pass an `InterfaceProblem`'s to give it that problem's jumps.
        petsc_options: Override the default solver.

    Returns:
        A `Function` of this package or of DOLFINx, as V is.
    """
    if isinstance(V, FunctionSpace):
        data = as_expression(V._layout, carried(data, V._layout), "the projected data", V.value_shape)
    elif not isinstance(V, fem.FunctionSpace) or not isinstance(data, ufl.core.expr.Expr):
        raise TypeError("project takes a UFL expression and a space of DOLFINx or of sdg_dolfinx.")
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if data.ufl_shape != v.ufl_shape:
        raise ValueError(f"The data has shape {data.ufl_shape}, but the space has shape {v.ufl_shape}.")
    if isinstance(data, ufl.classes.Zero):
        # UFL would drop the test function.
        data = fem.Constant(V.mesh, np.zeros(v.ufl_shape))
    load = ufl.inner(data, v)
    dx = ufl.dx(degree=estimated_degree(ufl.algorithms.expand_derivatives(load), [V]))
    return LinearProblem(ufl.inner(u, v) * dx, load * dx, bcs=bcs, petsc_options=petsc_options).solve()
