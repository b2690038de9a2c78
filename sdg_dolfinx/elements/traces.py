"""The element of the traces on periodic sides: P_m on an interval, with its nodes at the Gauss points."""

import numpy as np

from ..arrays import FloatArray, gauss
from .tensor import Direction, legendre


def trace_basis(degree: int, s: FloatArray, direction: Direction) -> FloatArray:
    """At s of shape (rows, points); shape (rows, m + 1, points). It has no gradient, as it lives on no area."""
    nodes, weights = gauss(degree + 1)
    table = np.einsum("kn,krp->rnp", legendre(degree, nodes, 0)[0] * weights, legendre(degree, s, 0)[0])
    return table if direction is None else np.zeros_like(table)


def linear_traces(degree: int) -> FloatArray:
    """The unknowns of two functions that span the linear ones, shape (m + 1, 2)."""
    nodes = gauss(degree + 1)[0]
    return np.stack([1 - nodes, nodes], axis=1)
