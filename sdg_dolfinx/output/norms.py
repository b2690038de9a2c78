"""Errors against a known solution."""

from typing import Any

import numpy as np
import ufl

from ..assembly.assemble import assemble_scalar
from ..assembly.splitting import BATCHED
from ..parallel import collectively
from ..pointwise.data import as_expression
from ..schemes.forms import Scheme
from ..spaces.function import Function

NORMS = ("L2", "H1-semi", "energy")


def errornorm(uh: Function, exact: Any, norm: str = "L2", *, penalty: float | None = None, alpha: float = 1) -> float:
    """The norm of uh − exact over the mesh, less any voids. Collective.

    Args:
        uh: An immersed function.
        exact: Any kind of data. A callable is differentiated by finite differences, to about ten digits.
        norm: `"L2"`; `"H1-semi"`, broken and unweighted; or `"energy"`, the paper's (3.3), in a space with `beta`.
        penalty: Of the energy norm, as for `InterfaceProblem`.
        alpha: Of the energy norm, as for `InterfaceProblem`.
    """
    if not isinstance(uh, Function):
        raise TypeError(f"uh must be a Function of sdg_dolfinx, not {type(uh).__name__}.")
    if norm not in NORMS:
        raise ValueError(f"norm must be one of {NORMS}, not {norm!r}.")
    V = uh.function_space
    with collectively(V.mesh.comm):
        error = uh - as_expression(V._layout, exact, "exact", V.value_shape)
    # A norm is evaluated once, so compiling a kernel for each exact solution would cost more than it saves.
    metadata = {"quadrature_degree": 2 * V.degree + 5, BATCHED: True}
    dx = ufl.dx(domain=V.mesh, metadata=metadata)
    if norm == "L2":
        square = ufl.inner(error, error) * dx
    elif norm == "H1-semi":
        square = ufl.inner(ufl.grad(error), ufl.grad(error)) * dx
    else:
        scheme = Scheme(V, "symmetric", penalty, alpha)
        square = scheme.form(V.beta * ufl.grad(error) ** 2, scheme.penalty.interior * ufl.jump(error) ** 2, metadata)
    return float(np.sqrt(assemble_scalar(square)))
