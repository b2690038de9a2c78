"""The nodes of each cell in an order that depends on its place alone, and not on any numbering."""

import numpy as np

from ..arrays import FloatArray, IntArray, dot, length
from ..geometry import cell_maps
from ..mesh_cells import MeshCells

_DOWNHILL = np.array([np.cos(1.0), np.sin(1.0)])
"""No edge is likely to be at right angles to this."""


def sorted_nodes(nodes: FloatArray) -> FloatArray:
    """Reference points of shape (2, nodes), by X and then by Y."""
    return nodes[:, np.lexsort(nodes[::-1].round(9))]


def stored_order(mesh: MeshCells, cells: IntArray, nodes: FloatArray) -> IntArray:
    """The local node of each stored one, shape (cells, nodes).

    A cell is stored as if its first corner were the lowest along `_DOWNHILL`, and its map kept the orientation.
    """
    kind, corners = mesh.type, mesh.corners(cells)
    orders = []
    for way in (1, -1):
        for first in range(kind.size):
            ring = kind.ring[::way]
            turned = np.roll(ring, -int(np.flatnonzero(ring == first)[0]))[kind.ring]
            x = cell_maps.push_forward(kind.corners[:, turned, None], sorted_nodes(nodes)[:, None])[:, 0]
            orders.append(length(x[..., None] - nodes[:, None]).argmin(axis=1))
    is_mirrored = cell_maps.signed_areas(corners) < 0
    return np.array(orders)[kind.size * is_mirrored + dot(corners, _DOWNHILL).argmin(axis=0)]
