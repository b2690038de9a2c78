"""The coarse spaces of an immersed space: continuous Q₁ on its mesh and, on a regular grid, on coarser grids."""

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..arrays import BoolArray, FloatArray, IntArray
from ..assembly.partial import PartialMatrix
from ..lifetime import managed
from ..parallel import claim, first_index, from_owners
from ..spaces.space import FunctionSpace
from .hats import bilinear_hats, projected_hats

_COARSEST_GRID = 3_000
"""Vertices."""


def prolongations(V: FunctionSpace, fixed: BoolArray, kept: BoolArray, geometric: bool) -> list[PETSc.Mat]:
    """From each coarse space to the next finer one, beginning with that into the system's unknowns.

    Args:
        V: The immersed space.
        fixed: Which of its local unknowns are constrained.
        kept: Which of them the system has.
        geometric: Whether to coarsen a regular grid, without regard to the interface.
    """
    layout, dofs, topology = V._layout, V.dofmap.list, V.mesh.topology
    vertex_map, vertices = topology.index_map(0), topology.connectivity(2, 0).array.reshape(-1, 4)
    hats = bilinear_hats(*V._lagrange.nodes)
    held = np.zeros(vertex_map.size_local + vertex_map.num_ghosts)
    held[vertices.ravel()[fixed.take(dofs.take(hats.argmax(axis=0), axis=1).ravel())]] = 1
    free = from_owners(vertex_map, held, add_ghosts=True) == 0
    local = _from_vertices(V, vertices, hats, kept, fixed, len(free))
    local.data *= free[local.indices]
    local.eliminate_zeros()
    owned_free = np.flatnonzero(free[: vertex_map.size_local])

    def from_mesh() -> PETSc.Mat:
        numbers = from_owners(vertex_map, np.cumsum(free) - 1 + first_index(layout.comm, len(owned_free)))
        return _distributed(V, local, numbers, len(owned_free))

    grid = layout.regular_grid() if geometric else None
    if grid is None or grid.min() < 4:
        return [from_mesh()]
    node = np.empty(len(free), dtype=np.int32)
    node[vertices] = layout.nodes
    scale = grid / (layout.box[1] - layout.box[0])
    i, j = (np.rint((V.mesh.geometry.x[:, k] - layout.box[0, k]) * scale[k]).astype(np.int32)[node] for k in (0, 1))
    # At degree 1, Q₁ on the mesh itself is no smaller than the fine space, and is passed over.
    levels = [] if V.degree == 1 and V.method != "dg" else [from_mesh()]
    if levels:
        i, j = i[owned_free], j[owned_free]
    while True:
        interpolation, numbers, owned = _from_coarser_grid(V, i, j, grid)
        levels.append(_distributed(V, interpolation if levels else local @ interpolation, numbers, len(owned)))
        grid = grid // 2
        j, i = np.divmod(owned, grid[0] + 1)
        if grid.min() < 4 or grid.prod() <= _COARSEST_GRID:
            return levels


def galerkin_with_shared_cells(galerkin: PETSc.Mat, shared: PartialMatrix, prolongation: PETSc.Mat) -> PETSc.Mat:
    """The Q₁ matrix of a partial matrix, given that of its assembled part."""
    coarse, numbers = map(managed, prolongation.createVecs())
    owned, first = coarse.getLocalSize(), coarse.getOwnershipRange()[0]
    # The unknown at a vertex of a shared cell takes that vertex's value, and both are this rank's.
    coarse.array_w[:] = np.arange(owned)
    prolongation.mult(coarse, numbers)
    vertex, hats = np.rint(numbers.array_r).astype(PETSc.IntType), bilinear_hats(*shared.nodes)

    # Shared cells are shifted copies of each other, so they add a 3 × 3 stencil to each row. PETSc skips column -1.
    corner = np.array([0, 1, 3, 4])
    place = (4 + corner - corner[:, None]).ravel()
    neighbours, stencils = np.full(9 * owned, -1, dtype=PETSc.IntType), np.zeros(9 * owned)
    for element, rows in shared.chunks():
        corners = vertex.take(rows.take(hats.argmax(axis=0), axis=1))
        entries = (9 * corners.repeat(4, axis=1) + place).ravel()
        neighbours[entries] = np.tile(first + corners, 4).ravel()
        np.add.at(stencils, entries, np.tile((hats.T @ element @ hats).ravel(), len(rows)))

    offsets, columns, values = galerkin.getValuesCSR()
    counts = np.diff(offsets)
    room = (np.minimum(counts + 9, owned), np.minimum(counts, coarse.getSize() - owned)) if owned else 0
    result = managed(PETSc.Mat().createAIJ(galerkin.getSizes(), nnz=room, comm=galerkin.comm))
    if owned:
        own_rows = np.arange(first, first + owned, dtype=PETSc.IntType)[:, None]
        result.setValuesRCV(own_rows, neighbours.reshape(-1, 9), stencils.reshape(-1, 9), PETSc.InsertMode.ADD)
        result.setValuesCSR(offsets, columns, values, PETSc.InsertMode.ADD)
    result.assemble()
    return result


def _from_vertices(
    V: FunctionSpace, vertices: IntArray, hats: FloatArray, kept: BoolArray, fixed: BoolArray, count: int
) -> sparse.csr_array:
    """Interpolation on regular cells and projection on interface cells, from local vertices to owned unknowns."""
    layout, dofs = V._layout, V.dofmap.list
    # Any cell of a node will do. If its regular cells are all on other ranks, an interface cell here touches it.
    slot = np.empty(len(fixed), dtype=int)
    if V._beside_cut is not None:
        cell, local = np.nonzero(V._beside_cut >= 0)
        slot[V._beside_cut[cell, local]] = layout.cut.cells[cell] * len(hats) + local
    slot[dofs.ravel()] = np.arange(dofs.size)
    rows = np.flatnonzero(kept[: V.dofmap.index_map.size_local])
    cell, local = np.divmod(slot[rows], len(hats))
    values = np.where(hats > 1e-14, hats, 0).take(local, axis=0)
    if V.method != "ppife":
        cut = layout.cut.cells[: layout.cut_map.size_local]
        values[np.searchsorted(rows, dofs[cut])] = projected_hats(V, cut)
    values[fixed[rows]] = 0
    entries = values.ravel(), vertices.take(cell, axis=0).ravel(), np.arange(0, values.size + 1, 4, dtype=np.int32)
    return sparse.csr_array(entries, shape=(len(rows), count))


def _from_coarser_grid(
    V: FunctionSpace, i: IntArray, j: IntArray, grid: IntArray
) -> tuple[sparse.csr_array, IntArray, IntArray]:
    """Bilinear interpolation from every other line of a grid with these numbers of cells, to its vertices (i, j).

    Returns:
        The local matrix, the global numbers of its columns, and this rank's coarse vertices as i + j · width.
    """
    width, height = (int(cells) // 2 + 1 for cells in grid)
    columns, values = np.empty((len(i), 4), dtype=np.int32), np.empty((len(i), 4))
    below, shares = [], []
    for index, cells in zip((i, j), grid):
        # With an odd number of cells, the last coarse one spans three.
        lines = np.append(2 * np.arange(cells // 2), cells)
        position = np.interp(np.arange(cells + 1), lines, np.arange(len(lines)))
        first = np.minimum(position.astype(np.int32), cells // 2 - 1, dtype=np.int32)
        below.append(first.take(index))
        shares.append([share.take(index) for share in (1 - (position - first), position - first)])
    for corner, (up, right) in enumerate(np.ndindex(2, 2)):
        columns[:, corner] = below[0] + right + width * (below[1] + up)
        values[:, corner] = shares[0][right] * shares[1][up]
    offsets = np.arange(0, values.size + 1, 4, dtype=np.int32)
    local = sparse.csr_array((values.ravel(), columns.ravel(), offsets), shape=(len(i), width * height))
    local.eliminate_zeros()
    positions, numbers, owned = claim(V.mesh.comm, local.indices, width * height)
    return sparse.csr_array((local.data, positions, local.indptr), shape=(len(i), len(numbers))), numbers, owned


def _distributed(V: FunctionSpace, local: sparse.csr_array, numbers: IntArray, owned_columns: int) -> PETSc.Mat:
    """The matrix with each rank's local rows, whose columns have these global numbers."""
    csr = local.indptr.astype(PETSc.IntType, copy=False), numbers.astype(PETSc.IntType).take(local.indices), local.data
    return managed(PETSc.Mat().createAIJ(((local.shape[0], None), (owned_columns, None)), csr=csr, comm=V.mesh.comm))
