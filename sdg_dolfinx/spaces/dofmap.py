"""The hybrid dofmap: shared nodes on regular cells, and a block of its own for each interface cell."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from .. import compat
from ..arrays import BoolArray, IntArray, ranges
from ..parallel import first_index, from_owners, marked
from ..tagging.layout import Layout


class Numbering(NamedTuple):
    """The unknowns of an immersed space.

    Attributes:
        space: A Lagrange space with these. A split cell's row has its first unknowns, repeated if they are too few.
        beside: For each node of each interface cell, the unknown that regular cells have there, or -1.
        of_pieces: Shape (pieces, unknowns of one).
    """

    space: fem.FunctionSpace
    beside: IntArray
    of_pieces: IntArray


def hybrid_numbering(layout: Layout, lagrange: fem.FunctionSpace, piece_size: int, is_nodal: BoolArray) -> Numbering:
    """Owned nodes come first, then owned blocks, then ghosts. The local cells that are nodal have no block."""
    node_map, nodes = lagrange.dofmap.index_map, lagrange.dofmap.list
    cells, cell_map, size = layout.interface_cells, layout.interface_map, nodes.shape[1]
    counts = np.where(layout.is_split[cells], piece_size * layout.piece_counts, size * ~is_nodal[cells])

    # A node of an interface cell may be used by a regular cell that is not even a ghost here.
    kept = marked(node_map, nodes.compress(is_nodal, axis=0))
    owned_nodes = int(kept[: node_map.size_local].sum())
    owned = owned_nodes + int(counts[: cell_map.size_local].sum())

    node_number = np.cumsum(kept, dtype=np.int32) - 1
    node_number[node_map.size_local :] += owned - owned_nodes
    block_start = owned_nodes + np.cumsum(counts) - counts
    block_start[cell_map.size_local :] += int(kept.sum()) - owned_nodes
    cell_dofs = node_number[nodes]
    beside = np.where(kept[nodes[cells]], cell_dofs[cells], -1)
    blocks = np.flatnonzero(counts)
    cell_dofs[cells[blocks]] = block_start[blocks, None] + np.arange(size) % counts[blocks, None]
    of_pieces = ranges(block_start, block_start + piece_size * layout.piece_counts)[0].reshape(-1, piece_size)

    offset = first_index(layout.comm, owned)
    kept_ghosts = kept[node_map.size_local :]
    ghost_nodes = from_owners(node_map, node_number + np.int64(offset))[node_map.size_local :][kept_ghosts]
    first = from_owners(cell_map, offset + block_start)[cell_map.size_local :]
    ghost_blocks, ghost_cell = ranges(first, first + counts[cell_map.size_local :])
    index_map = compat.index_map(
        layout.comm,
        owned,
        np.concatenate([ghost_nodes, ghost_blocks]),
        np.concatenate([node_map.owners[kept_ghosts], cell_map.owners[ghost_cell]]),
    )
    return Numbering(compat.space_with_dofmap(lagrange, index_map, cell_dofs), beside, of_pieces.astype(np.int32))
