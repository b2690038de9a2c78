"""The coarse spaces of an immersed space: continuous Q₁ on its mesh and, on a regular grid, on coarser grids."""

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..arrays import BoolArray, FloatArray, IntArray
from ..assembly.partial import PartialMatrix
from ..geometry.cell_maps import QUADRILATERAL
from ..lifetime import managed
from ..native import indices, run
from ..parallel import first_index, from_owners, marked, on_any_rank
from ..spaces.space import FunctionSpace
from ..tagging.layout import Layout
from .grids import Coarsening, Grid
from .hats import projected_hats
from .interpolations import Interpolation, from_rows

LOW_CONTRAST = 30
"""Up to this, a coarse space may overlook small features of the interface."""

_WORTHWHILE = 0.6
"""The most unknowns that a coarser level may keep, as a share of the finer one's."""


def prolongations(V: FunctionSpace, beta: FloatArray, fixed: BoolArray, kept: BoolArray) -> list[PETSc.Mat]:
    """From each coarse space to the next finer one, beginning with that into the system's unknowns.

    Args:
        V: The immersed space.
        beta: The stiffness of each material.
        fixed: Which of its local unknowns are constrained.
        kept: Which of them the system has.
    """
    comm, topology = V.mesh.comm, V.mesh.topology
    vertices, owned = (
        topology.connectivity(2, 0).array.reshape(-1, V._layout.cells.type.size),
        topology.index_map(0).size_local,
    )
    first, free = _from_vertices(V, beta, vertices, fixed, kept)
    if V._layout.cells.grid is None:
        return [first.distributed(comm)]
    # At degree 1, Q₁ on the mesh itself is no smaller than the fine space, and is passed over. Patches rely on that.
    passes_over = V.degree == 1 and V.method != "dg"
    if V._has_blocks:
        extra = first.local.shape[1] - len(first.ghosts) - int(free[:owned].sum())
        grid = Grid.of_mesh(V._layout, vertices, free[:owned], owned, extra)
        return _graded(V._layout, beta, first.distributed(comm), grid, passes_over)
    step = Coarsening(V._layout, beta, Grid.of_mesh(V._layout, vertices, free if passes_over else free[:owned], owned))
    levels = [first, step.interpolation]
    if passes_over:
        levels = [step.interpolation._replace(local=first.local @ step.interpolation.local)]
    while step.coarse.is_worth_coarsening:
        step = Coarsening(V._layout, beta, step.coarse)
        if beta.max() > LOW_CONTRAST * beta.min() and on_any_rank(comm, step.loses_features):
            break
        levels.append(step.interpolation)
    return [level.distributed(comm) for level in levels]


def _graded(layout: Layout, beta: FloatArray, first: PETSc.Mat, grid: Grid, passes_over: bool) -> list[PETSc.Mat]:
    """No coarser function could follow parts that have polynomials of their own, so the grid stays fine near them."""
    comm, cells, levels = layout.comm, layout.cells, [first]
    centres = cells.centres[:, layout.interface_cells[layout.interface_cells < cells.num_owned]]
    spared = np.hstack(comm.allgather(np.array([cells.line_below(k, centres[k]) for k in (0, 1)])))
    if passes_over:
        step = Coarsening(layout, beta, grid, spared)
        levels, grid = [managed(first.matMult(step.interpolation.distributed(comm)))], step.coarse
    while grid.is_worth_coarsening:
        step = Coarsening(layout, beta, grid, spared)
        if comm.allreduce(step.coarse.unknowns) > _WORTHWHILE * levels[-1].getSize()[1]:
            break
        levels, grid = [*levels, step.interpolation.distributed(comm)], step.coarse
    return levels


def vector_prolongation(
    V: FunctionSpace, beta: FloatArray, fixed: BoolArray
) -> tuple[PETSc.Mat, PETSc.NullSpace | None]:
    """From vectors in Q₁ at all vertices into a vector space; and their rigid-body modes, for algebraic multigrid."""
    comm, cells, topology = V.mesh.comm, V._layout.cells, V.mesh.topology
    vertices, owned = (
        topology.connectivity(2, 0).array.reshape(-1, V._layout.cells.type.size),
        topology.index_map(0).size_local,
    )
    nothing = np.zeros(len(fixed) // 2, dtype=bool)
    scalar = _from_vertices(V, beta, vertices, nothing, ~nothing)[0]
    local = sparse.csr_array(sparse.kron(scalar.local, sparse.identity(2), format="csr"))
    # At degree 1 a constrained vertex has no other row than its own, which is apart from the rest of the matrix.
    if V.degree > 1:
        is_fixed = np.repeat(fixed[: local.shape[0]], np.diff(local.indptr))
        # The tip of a clamped triangle may reach no free node. It keeps its own, or its column would be empty.
        reaches = np.bincount(local.indices, ~is_fixed * np.abs(local.data), local.shape[1]) > 0
        local.data[is_fixed & (reaches[local.indices] | (local.data < 0.99))] = 0
    local.eliminate_zeros()
    prolongation = Interpolation(local, (2 * scalar.ghosts[:, None] + np.arange(2)).ravel()).distributed(comm)
    prolongation.setBlockSizes(2, 2)
    if V._has_blocks:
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
    vertex, hats = indices(np.rint(numbers.array_r)), QUADRILATERAL.hat_values(*shared.nodes)

    # Shared cells are shifted copies of each other, so they add a 3 × 3 stencil to each row.
    neighbours, stencils = np.full((owned, 9), -1, dtype=np.int32), np.zeros((owned, 9))
    for element, rows in shared.elements():
        corners = vertex.take(rows.take(hats.argmax(axis=0), axis=1))
        run("add_stencils", len(rows), corners, hats.T @ element @ hats, neighbours, stencils)

    offsets, columns, values = galerkin.getValuesCSR()
    columns -= first
    foreign = np.flatnonzero((columns < 0) | (columns >= owned))
    ghosts, position = np.unique(columns[foreign], return_inverse=True)
    columns[foreign] = owned + position
    local = from_rows(
        (owned, owned + len(ghosts)),
        lambda rows: (neighbours[rows], stencils[rows]),
        most=9,
        plus=(indices(offsets), indices(columns), values),
    )
    return Interpolation(local, first + ghosts).distributed(galerkin.comm.tompi4py())


def _from_vertices(
    V: FunctionSpace, beta: FloatArray, vertices: IntArray, fixed: BoolArray, kept: BoolArray
) -> tuple[Interpolation, BoolArray]:
    """Interpolation on regular cells and projection on Frenet cells, from the free vertices; and which those are.

    No function of the vertices could follow a part that has polynomials of its own, so it gets its linear ones.
    """
    layout, dofs, vertex_map = V._layout, V.dofmap.list, V.mesh.topology.index_map(0)
    hats = layout.cells.type.hat_values(*V._lagrange.nodes)
    hats[hats < 1e-14] = 0
    is_bonded = V._is_bonded()
    cut = np.flatnonzero(is_bonded[: 0 if V._element.is_nodal else layout.cut_map.size_local])
    # Any cell of a node will do. If its regular cells are all on other ranks, an interface cell here touches it.
    cell_of, local_of = np.zeros(len(fixed) + 1, dtype=np.int32), np.zeros(len(fixed) + 1, dtype=np.int8)
    cell_of[V._beside_cut], local_of[V._beside_cut] = layout.interface_cells[:, None], np.arange(len(hats))
    cell_of[dofs], local_of[dofs] = np.arange(len(dofs), dtype=np.int32)[:, None], np.arange(len(hats), dtype=np.int8)
    held = np.flatnonzero(fixed & ~marked(V.dofmap.index_map, dofs[~V._is_nodal]))

    free = ~marked(vertex_map, vertices[cell_of[held]][hats[local_of[held]] > 1 - 1e-12])
    if V._has_blocks:
        free &= marked(vertex_map, vertices[V._is_nodal], vertices[layout.cut.cells[is_bonded]])
    blocks = V._own_blocks(~is_bonded)
    owned, added = int(free[: vertex_map.size_local].sum()), sum(len(table) * f.shape[1] for table, f in blocks)
    column = np.where(free, np.cumsum(free, dtype=np.int32) - 1, -1)
    numbers = from_owners(vertex_map, column + np.int64(first_index(layout.comm, owned + added)))
    ghosts = numbers[vertex_map.size_local :][free[vertex_map.size_local :]]
    column[column >= owned] += added

    # The rows that are no interpolation, as their unknowns, their columns and their values.
    size, cells = vertices.shape[1], layout.cut.cells[cut]
    others = [(V._cut_dofs[cut], column[vertices[cells, None]], projected_hats(V, cells, beta))]
    for table, functions in blocks:
        count, padding = functions.shape[1], ((0, 0), (0, size - functions.shape[1]))
        own = np.pad(owned + np.arange(count * len(table)).reshape(-1, count), padding, constant_values=-1)
        others.append((table, own[:, None], np.pad(functions, padding)))
        owned += count * len(table)
    other_columns, other_values = (
        np.vstack([np.broadcast_to(each[k], (*each[0].shape, size)).reshape(-1, size) for each in others])
        for k in (1, 2)
    )
    # The last entry takes what belongs to no unknown.
    other_row = np.full(len(fixed) + 1, -1, dtype=np.int32)
    other_row[np.concatenate([each[0].ravel() for each in others])] = np.arange(len(other_values))
    rows = np.flatnonzero(kept[: V.dofmap.index_map.size_local])

    def entries(chunk: slice) -> tuple[IntArray, FloatArray]:
        columns = column.take(vertices.take(cell_of.take(rows[chunk]), axis=0))
        values, other = hats.take(local_of.take(rows[chunk]), axis=0), other_row.take(rows[chunk])
        inside = np.flatnonzero(other >= 0)
        columns[inside], values[inside] = other_columns[other[inside]], other_values[other[inside]]
        values[np.flatnonzero(fixed.take(rows[chunk]))] = 0
        return columns, values

    return Interpolation(from_rows((len(rows), int(free.sum()) + added), entries), ghosts), free
