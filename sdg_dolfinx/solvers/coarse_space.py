"""The coarse spaces of an immersed space: continuous Q₁ on its mesh and, on a regular grid, on coarser grids."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import BoolArray, FloatArray, IntArray
from ..native import indices, run
from ..parallel import first_index, from_owners, marked, on_any_rank
from ..spaces.space import FunctionSpace
from ..tagging.layout import Layout
from .distributed import Distributed
from .grids import Coarsening, Grid
from .hats import projected_hats
from .sparse_rows import SparseRows, positions

LOW_CONTRAST = 30
"""Up to this, a coarse space may overlook small features of the interface."""

_WORTHWHILE = 0.6
"""The most unknowns that a coarser level may keep, as a share of the finer one's."""


class CoarseSpaces(NamedTuple):
    """What the mesh offers.

    Attributes:
        prolongations: From each coarse space to the next finer one, beginning with that into the system's unknowns.
        places: Of the last one's unknowns, shape (unknowns, 2), if they all belong to vertices.
    """

    prolongations: list[Distributed]
    places: FloatArray | None


def scalar_spaces(V: FunctionSpace, beta: FloatArray, fixed: BoolArray, kept: BoolArray) -> CoarseSpaces:
    """Those of a scalar space.

    Args:
        V: The immersed space.
        beta: The stiffness of each material.
        fixed: Which of its local unknowns are constrained.
        kept: Which of them the system has.
    """
    comm, layout, vertices, owned = V.mesh.comm, V._layout, _vertices(V), V.mesh.topology.index_map(0).size_local
    first, ghosts, free = _from_vertices(V, beta, fixed, kept)
    if layout.cells.grid is None:
        places = None if V._has_blocks else _vertex_places(V).compress(free[:owned], axis=0)
        return CoarseSpaces([Distributed.from_local(comm, first, ghosts)], places)
    # At degree 1, Q₁ on the mesh itself is no smaller than the fine space, and is passed over. Patches rely on that.
    passes_over = V.degree == 1 and V.method != "dg"
    if V._has_blocks:
        extra = first.width - len(ghosts) - int(free[:owned].sum())
        grid = Grid.of_mesh(layout, vertices, free[:owned], owned, extra)
        return CoarseSpaces(_graded(layout, beta, Distributed.from_local(comm, first, ghosts), grid, passes_over), None)
    step = Coarsening(layout, beta, Grid.of_mesh(layout, vertices, free if passes_over else free[:owned], owned))
    levels, grid = [(first, ghosts), (step.interpolation, step.ghosts)], step.coarse
    if passes_over:
        levels = [(first.times(step.interpolation), step.ghosts)]
    while grid.is_worth_coarsening:
        step = Coarsening(layout, beta, grid)
        if beta.max() > LOW_CONTRAST * beta.min() and on_any_rank(comm, step.loses_features):
            break
        levels, grid = [*levels, (step.interpolation, step.ghosts)], step.coarse
    return CoarseSpaces([Distributed.from_local(comm, *level) for level in levels], grid.places(layout.cells.spacing))


def _graded(layout: Layout, beta: FloatArray, first: Distributed, grid: Grid, passes_over: bool) -> list[Distributed]:
    """No coarser function could follow parts that have polynomials of their own, so the grid stays fine near them."""
    comm, cells, levels = layout.comm, layout.cells, [first]
    centres = cells.centres[:, layout.interface_cells[layout.interface_cells < cells.num_owned]]
    spared = np.hstack(comm.allgather(np.array([cells.line_below(k, centres[k]) for k in (0, 1)])))
    if passes_over:
        step = Coarsening(layout, beta, grid, spared)
        levels, grid = [first.times(Distributed.from_local(comm, step.interpolation, step.ghosts))], step.coarse
    while grid.is_worth_coarsening:
        step = Coarsening(layout, beta, grid, spared)
        if comm.allreduce(step.coarse.unknowns) > _WORTHWHILE * levels[-1].size:
            break
        levels, grid = [*levels, Distributed.from_local(comm, step.interpolation, step.ghosts)], step.coarse
    return levels


def _vertices(V: FunctionSpace) -> IntArray:
    return V.mesh.topology.connectivity(2, 0).array.reshape(-1, V._layout.cells.type.size)


def _vertex_places(V: FunctionSpace) -> FloatArray:
    """Of the owned ones, shape (vertices, 2)."""
    cells, vertices = V._layout.cells, _vertices(V)
    node = np.empty(vertices.max(initial=-1) + 1, dtype=np.int32)
    node[vertices] = cells.nodes
    return cells.x.T[node[: V.mesh.topology.index_map(0).size_local]] - cells.box.mean(axis=0)


def vector_space(V: FunctionSpace, beta: FloatArray, fixed: BoolArray) -> CoarseSpaces:
    """Vectors in Q₁ at all vertices. The places are those of the vertices."""
    nothing = np.zeros(len(fixed) // 2, dtype=bool)
    scalar, ghosts, _ = _from_vertices(V, beta, nothing, ~nothing)
    local = sparse.csr_array(scalar.arrays[::-1], (scalar.height, scalar.width))
    local = sparse.csr_array(sparse.kron(local, sparse.identity(2), format="csr"))
    # At degree 1 a constrained vertex has no other row than its own, which is apart from the rest of the matrix.
    if V.degree > 1:
        is_fixed = np.repeat(fixed[: local.shape[0]], np.diff(local.indptr))
        # The tip of a clamped triangle may reach no free node. It keeps its own, or its column would be empty.
        reaches = np.bincount(local.indices, ~is_fixed * np.abs(local.data), local.shape[1]) > 0
        local.data[is_fixed & (reaches[local.indices] | (local.data < 0.99))] = 0
    local.eliminate_zeros()
    rows = SparseRows(indices(local.indptr), indices(local.indices).copy(), local.data.copy(), local.shape[1])
    prolongation = Distributed.from_local(V.mesh.comm, rows, (2 * ghosts[:, None] + np.arange(2)).ravel())
    return CoarseSpaces([prolongation], None if V._has_blocks else _vertex_places(V))


def _from_vertices(
    V: FunctionSpace, beta: FloatArray, fixed: BoolArray, kept: BoolArray
) -> tuple[SparseRows, IntArray, BoolArray]:
    """Interpolation on regular cells and projection on Frenet cells, from the free vertices.

    No function of the vertices could follow a part that has polynomials of its own, so it gets its linear ones.

    Returns:
        This rank's rows; the numbers of the last columns, which are other ranks'; and which vertices are free.
    """
    layout, dofs, vertices, vertex_map = V._layout, V.dofmap.list, _vertices(V), V.mesh.topology.index_map(0)
    hats = layout.cells.type.hat_values(*V._lagrange.nodes)
    hats[hats < 1e-14] = 0
    is_bonded = V._is_bonded()
    cut = np.flatnonzero(is_bonded[: 0 if V._element.is_nodal else layout.cut_map.size_local])
    # Any cell of a node will do. If its regular cells are all on other ranks, an interface cell here touches it.
    cell_of, local_of = np.zeros((2, len(fixed) + 1), dtype=np.int32)
    cell_of[V._beside_cut], local_of[V._beside_cut] = layout.interface_cells[:, None], np.arange(len(hats))
    run("find_in_table", *dofs.shape, indices(dofs), cell_of, local_of)
    held = np.flatnonzero(fixed & ~marked(V.dofmap.index_map, dofs[~V._is_nodal]))

    free = ~marked(vertex_map, vertices[cell_of[held]][hats[local_of[held]] > 1 - 1e-12])
    if V._has_blocks:
        free &= marked(vertex_map, vertices[V._is_nodal], vertices[layout.cut.cells[is_bonded]])
    blocks = [(table, functions) for table, functions in V._own_blocks(~is_bonded) if len(table)]
    owned, added = int(free[: vertex_map.size_local].sum()), sum(len(table) * f.shape[1] for table, f in blocks)
    column = positions(free)
    ghosts = np.empty(0, dtype=np.int64)
    if layout.comm.size > 1:
        firsts = np.array(layout.comm.allgather(first_index(layout.comm, owned + added)))
        theirs = from_owners(vertex_map, column)[vertex_map.size_local :] + firsts[vertex_map.owners]
        ghosts = theirs[free[vertex_map.size_local :]]
    if added:
        column[column >= owned] += added

    # The rows that are no interpolation have values of their own. Blocks also have their own columns, as cells do.
    size, cells = vertices.shape[1], layout.cut.cells[cut]
    others = [(V._cut_dofs[cut], cells, projected_hats(V, cells, beta))]
    for table, functions in blocks:
        count, padding = functions.shape[1], ((0, 0), (0, size - functions.shape[1]))
        own = np.pad(owned + np.arange(count * len(table)).reshape(-1, count), padding, constant_values=-1)
        others.append((table, len(vertices) + np.arange(len(table)), np.pad(functions, padding)))
        vertices = np.vstack([vertices, len(column) + np.arange(own.size).reshape(own.shape)], dtype=np.int32)
        column, owned = np.concatenate([column, own.ravel()], dtype=np.int32), owned + count * len(table)
    values = [hats]
    for table, places, functions in others:
        # The last entry takes what belongs to no unknown.
        cell_of[table], local_of[table] = (
            places[:, None],
            sum(map(len, values)) + np.arange(table.size).reshape(table.shape),
        )
        values.append(np.broadcast_to(functions, (*table.shape, size)).reshape(-1, size))
    local_of[:-1][fixed] = sum(map(len, values))
    is_row = kept[: V.dofmap.index_map.size_local]
    where, which = (table[: len(is_row)][is_row] for table in (cell_of, local_of))
    rows = SparseRows.from_tables(
        vertices, where, np.vstack([*values, np.zeros(size)]), which, int(free.sum()) + added, column
    )
    return rows, ghosts, free
