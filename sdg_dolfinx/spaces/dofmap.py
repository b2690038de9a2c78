"""The hybrid dofmap: shared nodes on regular cells, and a block of its own for each interface cell."""

import numpy as np
from dolfinx import fem

from .. import compat
from ..arrays import IntArray
from ..parallel import first_index, from_owners, marked
from ..tagging.layout import Layout


def hybrid_space(layout: Layout, lagrange: fem.FunctionSpace) -> tuple[fem.FunctionSpace, IntArray]:
    """The Lagrange space with its unknowns renumbered. Owned nodes come first, then owned blocks, then ghosts.

    Returns:
        The space, and for each node of each interface cell the unknown that regular cells have there, or -1.
    """
    node_map, nodes = lagrange.dofmap.index_map, lagrange.dofmap.list
    cut_map, size = layout.cut_map, nodes.shape[1]

    # A node of an interface cell may be used by a regular cell that is not even a ghost here.
    kept = marked(node_map, nodes.compress(layout.is_regular, axis=0))
    owned_nodes = int(kept[: node_map.size_local].sum())
    owned = owned_nodes + size * cut_map.size_local

    node_number = np.cumsum(kept, dtype=np.int32) - 1
    node_number[node_map.size_local :] += owned - owned_nodes
    block_start = owned_nodes + size * np.arange(len(layout.cut))
    block_start[cut_map.size_local :] += int(kept.sum()) - owned_nodes
    cell_dofs = node_number[nodes]
    beside = np.where(kept[nodes[layout.cut.cells]], cell_dofs[layout.cut.cells], -1)
    cell_dofs[layout.cut.cells] = block_start[:, None] + np.arange(size)

    offset = first_index(layout.comm, owned)
    kept_ghosts = kept[node_map.size_local :]
    ghost_nodes = from_owners(node_map, node_number + np.int64(offset))[node_map.size_local :][kept_ghosts]
    ghost_blocks = from_owners(cut_map, offset + block_start)[cut_map.size_local :, None] + np.arange(size)
    index_map = compat.index_map(
        layout.comm,
        owned,
        np.concatenate([ghost_nodes, ghost_blocks.ravel()]),
        np.concatenate([node_map.owners[kept_ghosts], np.repeat(cut_map.owners, size)]),
    )
    return compat.space_with_dofmap(lagrange, index_map, cell_dofs), beside
