"""L² projection into and out of an immersed space."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..assembly.blocks import Conditions
from ..assembly.splitting import estimated_degree
from ..diagnostics import warn
from ..edges.symbolic import COMPLETE
from ..pointwise.data import as_expression
from ..pointwise.substitution import expanded
from ..pointwise.support import support_of
from ..spaces.interpolation import calm_slivers
from ..spaces.slivers import has_slivers, steadied
from ..spaces.space import FunctionSpace
from ..spaces.transfer import carried
from .linear import LinearProblem


def project(
    data: Any, V: Any, *, bcs: Sequence[Any] | None = None, petsc_options: Mapping[str, Any] | None = None
) -> Any:
    """The L² projection into an immersed or a stock space on the same mesh. Collective.

    In a continuous general space, a side with less than 5 % of its cell follows the data's slope as well.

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
    dx = ufl.dx(degree=estimated_degree(expanded(ufl.inner(data, v)), [V]))
    data = steadied(data, has_slivers)
    # The data is taken as it is, with no edge terms for its gradients.
    L = ufl.inner(data, v) * dx(metadata=dx.metadata() | {COMPLETE: 1})
    result = LinearProblem(ufl.inner(u, v) * dx, L, bcs=bcs, petsc_options=petsc_options).solve()
    if isinstance(V, FunctionSpace) and V._derives_edges:
        if all(bc._curves is None for bc in Conditions(bcs).weak):
            calm_slivers(result, data, has_walls=bool(bcs))
    elif support_of(data) is not None and V.ufl_element().sobolev_space != ufl.L2:
        warn(
            "The data counts as zero in its voids, and this space cannot jump, so the projection is poor near their "
            "walls. Project into a DG space, or into a space of sdg_dolfinx with the same materials."
        )
    return result
