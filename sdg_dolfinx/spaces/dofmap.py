"""The hybrid dofmap: shared nodes on regular cells, and a block of its own for each interface cell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap

from .. import compat
from ..arrays import BoolArray, IntArray
from ..parallel import first_index, from_owners, marked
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
    node_map, nodes = lagrange.dofmap.index_map, lagrange.dofmap.list
    # A node of an interface cell may be used by a regular cell that is not even a ghost here.
    kept = marked(node_map, nodes.compress(is_nodal, axis=0))
    groups = [(node_map, kept[:, None]), *exist]
    splits = [0 if index_map is None else index_map.size_local for index_map, _ in groups]
    sizes = [[int(np.count_nonzero(part)) for part in np.split(has, [at])] for (_, has), at in zip(groups, splits)]
    starts = (np.cumsum(np.transpose(sizes)) - np.transpose(sizes).ravel()).reshape(2, -1).T
    owned = int(starts[0, 1])
    offset = np.int64(first_index(layout.comm, owned))

    tables, ghosts, owners = [], [], []
    for (index_map, has), at, (first, first_ghost), (count, _) in zip(groups, splits, starts, sizes):
        table = np.cumsum(has, dtype=np.int32).reshape(has.shape) + np.int32(first - 1)
        table[at:] += first_ghost - first - count
        if index_map is not None and layout.comm.size > 1:
            ghosts.append(from_owners(index_map, table + offset)[at:][has[at:]])
            owners.append(np.asarray(index_map.owners)[np.nonzero(has[at:])[0]])
        table[~has] = -1
        tables.append(table)
    none = [np.empty(0, dtype=int)]
    dof_map = compat.index_map(layout.comm, owned, np.concatenate(none + ghosts), np.concatenate(none + owners))

    of_nodes, of_cut, of_pieces, of_traces = tables
    cell_dofs = of_nodes.ravel()[nodes]
    beside = cell_dofs[layout.interface_cells]
    cell_dofs[~is_nodal] = -1
    for cells, table in (
        (layout.cut.cells, of_cut),
        (layout.piece_cells, of_pieces),
    ):
        row, slot = np.nonzero(table >= 0)
        cell, first, counts = np.unique(cells[row], return_index=True, return_counts=True)
        cell_dofs[cell] = table[row[first], slot[first], None] + np.arange(nodes.shape[1]) % counts[:, None]
    if is_nodal[layout.cut.cells].any():
        of_cut = cell_dofs[layout.cut.cells]
    return Numbering(compat.space_with_dofmap(lagrange, dof_map, cell_dofs), beside, of_cut, of_pieces, of_traces)
