"""Continuous Q₁, as the coarse space of an immersed space."""

from petsc4py import PETSc

import numpy as np
from dolfinx.common import IndexMap

from ..arrays import BoolArray, FloatArray, IntArray
from ..elements.tensor import LagrangeElement
from ..geometry import quads
from ..lifetime import managed
from ..parallel import first_index, from_owners
from ..spaces.space import FunctionSpace
from ..tagging.batches import CELL, batches
from ..tagging.layout import Layout


def prolongation(V: FunctionSpace, fixed: BoolArray, kept: BoolArray) -> PETSc.Mat:
    """From free vertices to free unknowns: interpolation on regular cells, projection on interface cells.

    Args:
        V: The immersed space.
        fixed: Which of its local unknowns are constrained.
        kept: Which of them the system has.
    """
    layout, dofs, owned = V._layout, V.dofmap.list, V.dofmap.index_map.size_local
    vertex_map, vertices = _vertices(layout)
    x, y = V._lagrange.nodes
    hats = np.stack([(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y], axis=1)
    held = np.zeros(vertex_map.size_local + vertex_map.num_ghosts)
    held[vertices[fixed[dofs[:, hats.argmax(axis=0)]]]] = 1
    free = from_owners(vertex_map, held, add_ghosts=True) == 0
    columns = _numbers(vertex_map, free)

    # Any cell of a node will do. One whose cells are all on other ranks is left to the smoother.
    slot = np.full(len(fixed), -1, dtype=np.int64)
    slot[dofs.ravel()] = np.arange(dofs.size)
    rows = np.flatnonzero(kept[:owned])
    cell, local = np.divmod(slot[rows], len(hats))
    values = hats[local]
    if V.method != "ppife":
        cut = layout.cut.cells[: layout.cut_map.size_local]
        values[np.searchsorted(rows, dofs[cut])] = _projected_hats(V, cut)
    values[fixed[rows] | (slot[rows] < 0)] = 0
    matrix = _matrix(layout, columns[vertices[cell]], values, int(free[: vertex_map.size_local].sum()))
    if V.degree > 1 or V.method == "dg" or (spacing := layout.square_spacing()) is None:
        return matrix
    # At degree 1 this space is no smaller than the fine one, and algebraic coarsening would dominate the cost.
    return managed(matrix.matMult(_from_every_other_vertex(V, free, spacing)))


def _vertices(layout: Layout) -> tuple[IndexMap, IntArray]:
    topology = layout.mesh.topology
    return topology.index_map(0), topology.connectivity(2, 0).array.reshape(-1, 4)


def _numbers(index_map: IndexMap, chosen: BoolArray) -> IntArray:
    """Global numbers of the chosen local indices, and -1 for the others."""
    offset = first_index(index_map.comm, int(chosen[: index_map.size_local].sum()))
    return np.where(chosen, from_owners(index_map, np.cumsum(chosen) - 1 + offset), -1).astype(PETSc.IntType)


def _matrix(layout: Layout, columns: IntArray, values: FloatArray, owned_columns: int) -> PETSc.Mat:
    """From four candidate entries for each owned row."""
    keep = (columns >= 0) & (np.abs(values) > 1e-14)
    offsets = np.concatenate([[0], np.cumsum(keep.ravel(), dtype=PETSc.IntType)[3::4]]).astype(PETSc.IntType)
    size = (len(values), None), (owned_columns, None)
    return managed(PETSc.Mat().createAIJ(size, csr=(offsets, columns[keep], values[keep]), comm=layout.comm))


def _projected_hats(V: FunctionSpace, cells: IntArray) -> FloatArray:
    """The projections of the four bilinear hats on each interface cell, shape (cells, dofs, 4).

    They are taken in the β-weighted H¹ product in which the basis is orthonormal, so no system is solved.
    """
    bilinear = LagrangeElement(1, quads.REFERENCE_CORNERS)
    moments = np.zeros((len(cells), (V.degree + 1) ** 2, 4))
    for batch in batches(V._layout, CELL, cells[:, None], V._rule):
        points = batch.sides[None]
        assert points.frenet is not None
        weights = (batch.weights * V.beta.values[points.material, None])[:, None]
        products, hats = V._products(points), bilinear.products(points)
        basis = V._element.coefficients[points.frenet.cell, points.frenet.side]
        parts = basis @ sum(products.moments(weights * hats.basis(direction), direction) for direction in (0, 1))
        constant = basis[:, 0, :1] / V._layout.diameters[points.cells, None] ** 2
        parts[:, 0] = constant * (weights * hats.basis(None)).sum(axis=2)
        np.add.at(moments, batch.entity, parts[..., bilinear.product_of_dof])
    return moments


def _from_every_other_vertex(V: FunctionSpace, free: BoolArray, spacing: FloatArray) -> PETSc.Mat:
    """Interpolation from the grid of twice the spacing to the free vertices of a square grid.

    Each cell has one vertex of the coarse grid, and a vertex takes the mean of those of its cells. That is bilinear
    interpolation, except at the interface, where the weights keep a stiff side from following a soft one.
    """
    layout = V._layout
    vertex_map, vertices = _vertices(layout)
    owned = slice(layout.num_owned)
    index = np.rint((layout.corners - layout.box[0][:, None, None]) / spacing[:, None, None]).astype(np.int32)
    even = ((index[0] | index[1]) & 1 == 0).T
    coarse = np.zeros(len(free), dtype=bool)
    coarse[vertices[even]] = True
    coarse &= free

    weights = np.ones((4, len(vertices))) * V.beta.values[layout.material]
    sides = (layout.cut.corner_eta >= 0).astype(int)
    beta = V.beta.values[layout.side_materials[np.arange(len(layout.cut)), sides]]
    weights[:, layout.cut.cells] = np.minimum(beta, beta.T[even[layout.cut.cells]])
    # A vertex has one slot for each of the four cells around it.
    offset = index - index.min(axis=1, keepdims=True)
    slot = vertices[owned].T * 4 + (offset[0] + 2 * offset[1])[:, owned]
    targets, values = np.zeros((2, 4 * len(free)))
    targets[slot], values[slot] = _numbers(vertex_map, coarse)[vertices[even]][owned] + 1, weights[:, owned]
    rows = np.flatnonzero(free[: vertex_map.size_local])
    targets, values = (from_owners(vertex_map, a.reshape(-1, 4), add_ghosts=True)[rows] for a in (targets, values))
    values /= values.sum(axis=1, keepdims=True)
    for first, second in zip(*np.triu_indices(4, 1)):
        same = targets[:, first] == targets[:, second]
        values[:, first] += same * values[:, second]
        values[:, second] *= ~same
    return _matrix(layout, (targets - 1).astype(PETSc.IntType), values, int(coarse[: vertex_map.size_local].sum()))
