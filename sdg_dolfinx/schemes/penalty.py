"""The penalty: the paper's, or one that makes the form coercive for every cut, degree and contrast.

For a facet B of a cell K let λ = max ‖√β ∂ₙv‖²_B / ‖√β ∇v‖²_K. With the two fluxes weighted in proportion to 1/λ,
Young's inequality over a cell's four facets shows that 4β / (1/λ₁ + 1/λ₂) suffices. Twice that is used.
"""

from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..arrays import BoolArray, FloatArray, IntArray, length
from ..assembly.kernels import BatchedIntegral
from ..elements.gram import gram_root
from ..elements.tensor import SLOPES
from ..geometry import cell_maps
from ..geometry.points import Points
from ..native import integers, reals, run
from ..parallel import collectively
from ..pointwise.program import Program
from ..pointwise.substitution import expanded
from ..pointwise.terminals import CellValues, FacetValues
from ..progress import phase
from ..quadrature.batches import CELL, EXTERIOR_FACET, INTERIOR_FACET, batches, oriented
from ..spaces.space import FunctionSpace

SAFETY = 8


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
        layout = V._layout
        if sigma is None or layout.has_pieces:
            trace = trace_constants(V)
            # A larger alpha may only add to the penalty that coercivity needs.
            factor = SAFETY if alpha == 1 else SAFETY * ufl.max_value(1, ufl.FacetArea(V.mesh) ** (1 - alpha))
            # Only pieces have seams between materials.
            need = V.beta * trace if layout.has_pieces else trace
            V._seam_weight = 1 / need
            self.plus_weight: Any = need("-") / (need("+") + need("-"))
            self.interior = factor * V.beta("+") * trace("+") * self.plus_weight
            self.boundary = factor * V.beta * trace
        if sigma is None:
            return
        given = fem.Constant(V.mesh, np.float64(sigma)) / ufl.FacetArea(V.mesh) ** alpha
        if not layout.has_pieces:
            self.interior, self.boundary, self.plus_weight = given, given, 0.5
            return
        # No one σ suits pieces of all sizes, so their seams keep the automatic penalty.
        is_split = CellValues(layout, layout.is_split.astype(float))
        at_piece = ufl.gt(ufl.avg(is_split), 0)
        self.plus_weight = ufl.conditional(at_piece, self.plus_weight, 0.5)
        self.interior = ufl.conditional(at_piece, self.interior, given)
        self.boundary = ufl.conditional(ufl.gt(is_split, 0), self.boundary, given)


def trace_constants(V: FunctionSpace) -> FacetValues:
    """λ on both sides of the owned facets that have a penalty. Collective."""
    if V._trace_constants is None:
        layout = V._layout
        with phase("penalty"), collectively(layout.comm):
            cells = np.arange(len(layout.cells.nodes)) if V.method == "dg" else layout.band_cells
            values, is_known = _of_rectangles(V, cells)
            is_known |= layout.is_split[cells]
            tagged = layout.facet_tags.indices[layout.facet_tags.indices < layout.cells.facet_map.size_local]
            # These are the facets of the edge terms, which thus find their points ready.
            interior = layout.cells.interior_facets if V.method == "dg" else tagged[~layout.cells.on_boundary[tagged]]
            pairs = oriented(layout, layout.cells.facet_entities(interior, two_sided=True))
            # Beside a split cell, a facet is taken from its own side alone, where it is in one part.
            at_piece = layout.is_split[pairs[:, ::2]].any(axis=1)
            singles = layout.cells.facet_entities(tagged[layout.cells.on_boundary[tagged]], two_sided=False)
            singles = np.vstack([singles, pairs[at_piece].reshape(-1, 2)])
            for kind, entities in ((INTERIOR_FACET, pairs[~at_piece]), (EXTERIOR_FACET, singles)):
                needed = ~is_known[np.searchsorted(cells, entities[:, ::2])].all(axis=1)
                for batch in batches(layout, kind, entities[needed], V._rule):
                    for points in (batch.sides[side] for side in batch.cell_sides):
                        assert points.facet is not None
                        rows, facet = np.searchsorted(cells, points.cells[batch.starts]), points.facet[batch.starts]
                        if not is_known[rows].all():
                            found = _largest_fluxes(V, points, batch.weights, batch.starts)
                            values[rows, facet] = np.where(is_known[rows], values[rows, facet], found)
            # The reach of a piece counts all its seams, where λ counts one of four.
            of_pieces = 1 / (4 * V._pieces.reach) if layout.has_pieces else None
            V._trace_constants = FacetValues(layout, cells, values[..., None].repeat(2, axis=2), of_pieces)
    return V._trace_constants


def _of_rectangles(V: FunctionSpace, cells: IntArray) -> tuple[FloatArray, BoolArray]:
    """λ = m² / width, since ∂ₙv has degree m - 1 in the normal direction; and the cells on which that holds."""
    corners = V._layout.cells.corners(cells)
    values = V.degree**2 * length(cell_maps.edge_vectors(corners)) / np.abs(cell_maps.signed_areas(corners))
    return values.T, V._layout.is_regular[cells] & cell_maps.are_rectangles(corners)


def _largest_fluxes(V: FunctionSpace, points: Points, weights: FloatArray, starts: IntArray) -> FloatArray:
    """λ for each run of rows."""
    assert points.normal is not None
    slopes = V._new_tables(points, SLOPES)
    if V._element.is_nodal or points.frenet is None:
        slopes = _orthonormalised(V, points, slopes)
    vectors = points.normal * np.sqrt(weights * V.beta.values[points.material, None])
    (rows, count), size, ends = weights.shape, slopes[0].shape[1], np.append(starts, len(weights))
    scratch, bounds = np.empty((2 * np.diff(ends).max() * count + 3 * size) * size), np.empty(len(starts))
    tables = (reals(table.swapaxes(1, 2), (rows, count, size)) for table in slopes)
    run("flux_bounds", len(starts), integers(ends), count, size, *tables, reals(vectors), scratch, bounds)
    return bounds


def _orthonormalised(V: FunctionSpace, points: Points, slopes: list[FloatArray]) -> list[FloatArray]:
    """The tables of a basis whose functions after the first are orthonormal in the energy, as a Frenet cell's are."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    program = Program(expanded(V.beta * ufl.dot(ufl.grad(u), ufl.grad(v))))
    cells, row_cell = np.unique(points.cells, return_inverse=True)
    energy = np.zeros((len(cells), *[slopes[0].shape[1]] * 2))
    for rows, _, tensors in BatchedIntegral(V._layout, CELL, cells[:, None], program, V._rule, [V] * 2).tensors():
        energy[rows] += tensors
    # Constants have no gradient; without the first basis function the rest spans a complement of them.
    change = np.zeros_like(energy)
    change[:, 1:, 1:] = gram_root(energy[:, 1:, 1:], inverts=True)
    return [change[row_cell] @ table for table in slopes]
