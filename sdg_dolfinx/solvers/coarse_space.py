"""The coarse spaces of an immersed space: continuous Q₁ on its mesh and, on a regular grid, on coarser grids."""

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from .. import switches
from ..arrays import BoolArray, FloatArray, IntArray
from ..assembly.partial import PartialMatrix
from ..assembly.sparsity import sparse_matrix
from ..lifetime import managed
from ..parallel import first_index, from_owners, marked, on_any_rank
from ..spaces.space import FunctionSpace
from .grids import Coarsening, Grid
from .hats import bilinear_hats, projected_hats
from .interpolations import Interpolation, from_corners

LOW_CONTRAST = 30
"""Up to this, a coarse space may overlook small features of the interface."""


def prolongations(V: FunctionSpace, beta: FloatArray, fixed: BoolArray, kept: BoolArray) -> list[PETSc.Mat]:
    """From each coarse space to the next finer one, beginning with that into the system's unknowns.

    Args:
        V: The immersed space.
        beta: The stiffness of each material.
        fixed: Which of its local unknowns are constrained.
        kept: Which of them the system has.
    """
    comm, topology = V.mesh.comm, V.mesh.topology
    vertices, owned = topology.connectivity(2, 0).array.reshape(-1, 4), topology.index_map(0).size_local
    first, free = _from_vertices(V, beta, vertices, fixed, kept)
    if V._layout.cells.grid is None or V._layout.has_pieces:
        return [first.distributed(comm)]
    # At degree 1, Q₁ on the mesh itself is no smaller than the fine space, and is passed over.
    passes_over = V.degree == 1 and V.method != "dg"
    step = Coarsening(V._layout, beta, Grid.of_mesh(V._layout, vertices, free if passes_over else free[:owned], owned))
    levels = [first, step.interpolation]
    if passes_over:
        levels = [step.interpolation._replace(local=first.local @ step.interpolation.local)]
    while step.coarse.cells.min() >= 4 and step.coarse.cells.prod() > switches.COARSEST_GRID:
        step = Coarsening(V._layout, beta, step.coarse)
        if beta.max() > LOW_CONTRAST * beta.min() and on_any_rank(comm, step.loses_features):
            break
        levels.append(step.interpolation)
    return [level.distributed(comm) for level in levels]


def vector_prolongation(
    V: FunctionSpace, beta: FloatArray, fixed: BoolArray
) -> tuple[PETSc.Mat, PETSc.NullSpace | None]:
    """From vectors in Q₁ at all vertices into a vector space; and their rigid-body modes, for algebraic multigrid."""
    comm, cells, topology = V.mesh.comm, V._layout.cells, V.mesh.topology
    vertices, owned = topology.connectivity(2, 0).array.reshape(-1, 4), topology.index_map(0).size_local
    nothing = np.zeros(len(fixed) // 2, dtype=bool)
    scalar = _from_vertices(V, beta, vertices, nothing, ~nothing)[0]
    local = sparse.csr_array(sparse.kron(scalar.local, sparse.identity(2), format="csr"))
    # At degree 1 a constrained vertex has no other row than its own, which is apart from the rest of the matrix.
    if V.degree > 1:
        local.data[np.repeat(fixed[: local.shape[0]], np.diff(local.indptr))] = 0
    local.eliminate_zeros()
    prolongation = Interpolation(local, (2 * scalar.ghosts[:, None] + np.arange(2)).ravel()).distributed(comm)
    prolongation.setBlockSizes(2, 2)
    if V._layout.has_pieces:
        return prolongation, None

    node = np.empty(vertices.max(initial=-1) + 1, dtype=np.int32)
    node[vertices] = cells.nodes
    x, y = cells.x[:, node[:owned]] - cells.box.mean(axis=0)[:, None]
    modes: list[PETSc.Vec] = []
    for components in ((x * 0 + 1, x * 0), (x * 0, x * 0 + 1), (-y, x)):
        mode = managed(prolongation.createVecRight())
        mode.array_w[:] = np.stack(components, axis=1).ravel()
        for other in modes:
            mode.axpy(-mode.dot(other), other)
        mode.normalize()
        modes.append(mode)
    return prolongation, managed(PETSc.NullSpace().create(vectors=modes, comm=comm))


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
    result = managed(sparse_matrix(galerkin.getSizes(), np.stack([counts + 9, counts], axis=1), galerkin.comm))
    if owned:
        own_rows = np.arange(first, first + owned, dtype=PETSc.IntType)[:, None]
        result.setValuesRCV(own_rows, neighbours.reshape(-1, 9), stencils.reshape(-1, 9), PETSc.InsertMode.ADD)
        result.setValuesCSR(offsets, columns, values, PETSc.InsertMode.ADD)
    result.assemble()
    return result


def _from_vertices(
    V: FunctionSpace, beta: FloatArray, vertices: IntArray, fixed: BoolArray, kept: BoolArray
) -> tuple[Interpolation, BoolArray]:
    """Interpolation on regular cells and projection on Frenet cells, from the free vertices; and which those are.

    No function of the vertices could follow what goes on in a split cell, so each piece has linear ones of its own.
    """
    layout, dofs, vertex_map = V._layout, V.dofmap.list, V.mesh.topology.index_map(0)
    hats = bilinear_hats(*V._lagrange.nodes)
    hats[hats < 1e-14] = 0
    # Any cell of a node will do. If its regular cells are all on other ranks, an interface cell here touches it.
    cell_of, local_of = np.zeros(len(fixed), dtype=np.int32), np.zeros(len(fixed), dtype=np.int8)
    if V._beside_cut is not None:
        cell, local = np.nonzero(V._beside_cut >= 0)
        cell_of[V._beside_cut[cell, local]], local_of[V._beside_cut[cell, local]] = layout.interface_cells[cell], local
    cell_of[dofs], local_of[dofs] = np.arange(len(dofs), dtype=np.int32)[:, None], np.arange(len(hats), dtype=np.int8)

    free = ~marked(vertex_map, vertices[cell_of[fixed]][hats[local_of[fixed]] > 1 - 1e-12])
    pieces = V._piece_dofs[: layout.piece_map.size_local] if layout.has_pieces else V._piece_dofs
    if layout.has_pieces:
        free &= marked(vertex_map, vertices[~layout.is_split])
    owned = int(free[: vertex_map.size_local].sum())
    column = np.where(free, np.cumsum(free, dtype=np.int32) - 1, -1)
    numbers = from_owners(vertex_map, column + np.int64(first_index(layout.comm, owned + 3 * len(pieces))))
    ghosts = numbers[vertex_map.size_local :][free[vertex_map.size_local :]]
    column[column >= owned] += 3 * len(pieces)

    rows = np.flatnonzero(kept[: V.dofmap.index_map.size_local])
    cut = layout.cut.cells[: 0 if V._element.is_nodal else layout.cut_map.size_local]
    projected, is_projected = projected_hats(V, cut, beta), np.zeros(len(fixed), dtype=bool)
    is_projected[dofs[cut]] = True
    in_piece = np.full(len(fixed) * layout.has_pieces, -1, dtype=np.int32)
    in_piece[pieces.ravel()] = np.arange(pieces.size)

    def entries(chunk: slice) -> tuple[IntArray, FloatArray]:
        cell, local = cell_of.take(rows[chunk]), local_of.take(rows[chunk])
        values, inside = hats.take(local, axis=0), np.flatnonzero(is_projected.take(rows[chunk]))
        values[inside] = projected[layout.position[cell[inside]], local[inside]]
        columns = column.take(vertices.take(cell, axis=0))
        if len(pieces):
            inside = np.flatnonzero(in_piece[rows[chunk]] >= 0)
            piece, mode = np.divmod(in_piece[rows[chunk][inside]], pieces.shape[1])
            columns[inside], columns[inside, 3] = owned + 3 * piece[:, None] + np.arange(4), -1
            values[inside, :3] = V._pieces.linear[mode]
        values[np.flatnonzero(fixed.take(rows[chunk]))] = 0
        return columns, values

    return Interpolation(from_corners((len(rows), int(free.sum()) + 3 * len(pieces)), entries), ghosts), free
