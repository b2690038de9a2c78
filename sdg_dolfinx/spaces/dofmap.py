"""The hybrid dofmap: shared nodes on regular cells, and a block of its own for each interface cell."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap

from .. import compat
from ..arrays import BoolArray, IntArray, is_new, where_true
from ..native import indices, run
from ..parallel import first_index, update_ghosts
from ..tagging.layout import Layout


class Numbering(NamedTuple):
    """The unknowns of an immersed space. In every table, -1 stands for a function that does not exist.

    Attributes:
        space: A Lagrange space with these. An interface cell's row has its first unknowns, repeated if too few.
        beside: For each node of each interface cell, the unknown that regular cells have there.
        of_cut, of_pieces, of_traces: One row for each Frenet cell, piece and trace.
    """

    space: fem.FunctionSpace
    beside: IntArray
    of_cut: IntArray
    of_pieces: IntArray
    of_traces: IntArray


def hybrid_numbering(
    layout: Layout, lagrange: fem.FunctionSpace, is_nodal: BoolArray, exist: Sequence[tuple[IndexMap | None, BoolArray]]
) -> Numbering:
    """Owned nodes come first, then owned blocks, then ghosts.

    Args:
        layout: The cut mesh.
        lagrange: The stock space.
        is_nodal: The local cells that share its nodes.
        exist: For the Frenet cells, the pieces and the traces: their index map, if there are any, and which functions
            each has of its own.
    """
    node_map, nodes = lagrange.dofmap.index_map, indices(lagrange.dofmap.list)
    nodal, kept = (
        (*nodes.shape, nodes, indices(is_nodal)),
        np.zeros(node_map.size_local + node_map.num_ghosts, np.int32),
    )
    run("mark_used_nodes", *nodal, kept)
    # A node of an interface cell may be used by a regular cell that is not even a ghost here.
    update_ghosts(node_map, kept, add_ghosts=True)
    tables = [kept, *(has.astype(np.int32, order="C") for _, has in exist)]
    maps = [node_map, *(index_map for index_map, _ in exist)]
    splits = [0 if index_map is None else index_map.size_local for index_map in maps]
    parts = [*(table[:at] for table, at in zip(tables, splits)), *(table[at:] for table, at in zip(tables, splits))]
    starts = [*accumulate((int(np.count_nonzero(part)) for part in parts), initial=0)]
    for part, start in zip(parts, starts):
        run("number_marks", part.size, start, part)
    owned = starts[len(tables)]
    offset = np.int64(first_index(layout.comm, owned))

    ghosts, owners = [], []
    for index_map, table, at in zip(maps, tables, splits):
        if index_map is not None and layout.comm.size > 1:
            update_ghosts(index_map, numbers := table + offset)
            ghosts.append(numbers[at:][has := table[at:] >= 0])
            owners.append(np.asarray(index_map.owners)[np.nonzero(has)[0]])
    none = [np.empty(0, dtype=int)]
    dof_map = compat.index_map(layout.comm, owned, np.concatenate(none + ghosts), np.concatenate(none + owners))

    of_nodes, of_cut, of_pieces, of_traces = tables
    beside, cell_dofs = of_nodes[nodes[layout.interface_cells]], np.empty_like(nodes)
    run("renumber_nodes", *nodal, of_nodes, cell_dofs)
    for cells, table in ((layout.cut.cells, of_cut), (layout.piece_cells, of_pieces)):
        row, slot = where_true(table >= 0)
        first = np.flatnonzero(is_new(cells[row]))
        cell, counts = cells[row[first]], np.append(first[1:], len(row))[: len(first)] - first
        cell_dofs[cell] = table[row[first], slot[first], None] + np.arange(nodes.shape[1]) % counts[:, None]
    if is_nodal[layout.cut.cells].any():
        of_cut = cell_dofs[layout.cut.cells]
    return Numbering(compat.space_with_dofmap(lagrange, dof_map, cell_dofs), beside, of_cut, of_pieces, of_traces)
