"""The penalty: the paper's, or one that makes the form coercive for every cut, degree and contrast.

For a facet B of a cell K let λ = max ‖√β ∂ₙv‖²_B / ‖√β ∇v‖²_K. With the two fluxes weighted in proportion to 1/λ,
Young's inequality over a cell's four facets shows that 4β / (1/λ₁ + 1/λ₂) suffices. Twice that is used.
"""

from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.common import Timer

from ..arrays import FloatArray, IntArray, dot, length
from ..assembly.kernels import BatchedIntegral
from ..geometry import quads
from ..parallel import collectively, from_owners
from ..pointwise.program import Program
from ..pointwise.terminals import FacetValues
from ..spaces.space import FunctionSpace
from ..tagging.batches import CELL, EXTERIOR_FACET
from ..tagging.layout import CUT

SAFETY = 8

_CHUNK_ENTRIES = 200_000


class Penalty:
    """The weights of the edge terms.

    Args:
        V: The space.
        sigma: The paper's σ, which comes with plain averages, or None for the automatic penalty.
        alpha: The power of the facet's length.

    Attributes:
        interior, boundary: What multiplies [u][v] on an interior facet and u v on a boundary facet.
        plus_weight: The share of the "+" side in the average flux.
    """

    def __init__(self, V: FunctionSpace, sigma: float | None, alpha: float) -> None:
        for name, value in (("penalty", 1 if sigma is None else sigma), ("alpha", alpha)):
            if not isinstance(value, Real):
                raise TypeError(f"{name} must be a number, not {type(value).__name__}.")
        if not (0 <= alpha < np.inf and (sigma is None or 0 < sigma < np.inf)):
            raise ValueError(
                f"penalty must be positive or None, and alpha at least 0, but they are {sigma} and {alpha}."
            )
        size = ufl.FacetArea(V.mesh)
        if sigma is not None:
            self.interior = self.boundary = fem.Constant(V.mesh, np.float64(sigma)) / size**alpha
            self.plus_weight: Any = 0.5
            return
        trace = trace_constants(V)
        # A larger alpha may only add to the penalty that coercivity needs.
        factor = SAFETY if alpha == 1 else SAFETY * ufl.max_value(1, size ** (1 - alpha))
        self.plus_weight = trace("-") / (trace("+") + trace("-"))
        self.interior = factor * V.beta("+") * trace("+") * self.plus_weight
        self.boundary = factor * V.beta * trace


def trace_constants(V: FunctionSpace) -> FacetValues:
    """λ on all four facets of every cell that has a penalised one. Collective."""
    if V._trace_constants is None:
        with Timer("SDG: penalty"):
            layout = V._layout
            cells = np.arange(len(layout.nodes)) if V.method == "dg" else layout.band_cells
            values = np.zeros((len(layout.nodes), 4))
            with collectively(layout.comm):
                owned = cells[cells < layout.num_owned]
                values[owned] = _of_cells(V, owned)
            V._trace_constants = FacetValues(layout, cells, from_owners(layout.cell_map, values)[cells])
    return V._trace_constants


def _of_cells(V: FunctionSpace, cells: IntArray) -> FloatArray:
    edges = quads.edge_vectors(V._layout.corners[:, :, cells])
    sides = length(edges)
    # On a rectangle ∂ₙv has degree m - 1 in the normal direction, and λ = m² / width exactly.
    values = (V.degree**2 / sides[[1, 0, 0, 1]]).T
    skew = np.abs(dot(edges[:, [0, 0, 3]], edges[:, [1, 2, 1]])).max(axis=0, initial=0) / (sides[0] * sides[1])
    is_cut = V._layout.position[cells] != CUT
    step = max(1, _CHUNK_ENTRIES // (V.degree + 1) ** 4)
    for rows in (np.flatnonzero(is_cut), np.flatnonzero(~is_cut & (skew > 1e-9))):
        for start in range(0, len(rows), step):
            values[rows[start : start + step]] = _largest_eigenvalues(V, cells[rows[start : start + step]])
    return values


def _largest_eigenvalues(V: FunctionSpace, cells: IntArray) -> FloatArray:
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)

    def matrices(kind: str, entities: IntArray, integrand: Any) -> FloatArray:
        program = Program(ufl.algorithms.expand_derivatives(integrand))
        total = np.zeros((len(entities), *[(V.degree + 1) ** 2] * 2))
        for rows, tensors in BatchedIntegral(V._layout, kind, entities, program, V._rule, [V._stock] * 2).tensors():
            total[rows] += tensors
        # Constants have no gradient; without the first basis function the rest spans a complement of them.
        return total[:, 1:, 1:]

    facets = np.stack([np.repeat(cells, 4), np.tile(np.arange(4), len(cells))], axis=1).astype(np.int32)
    flux = matrices(EXTERIOR_FACET, facets, V.beta * ufl.dot(ufl.grad(u), n) * ufl.dot(ufl.grad(v), n))
    flux = flux.reshape(len(cells), 4, *flux.shape[1:])
    # The Frenet basis is orthonormal in the energy already.
    if V.method == "ppife" or V._layout.position[cells[0]] == CUT:
        energy = matrices(CELL, cells[:, None], V.beta * ufl.dot(ufl.grad(u), ufl.grad(v)))
        whiten = np.linalg.inv(np.linalg.cholesky(energy))[:, None]
        flux = whiten @ flux @ whiten.transpose(0, 1, 3, 2)

    # The 16-norm of the eigenvalues bounds the largest within a few per cent, and takes three products.
    scale = np.trace(flux, axis1=2, axis2=3)
    power = flux / scale[..., None, None]
    for _ in range(3):
        power = power @ power
    return scale * np.einsum("...ij,...ij", power, power) ** (1 / 16)
