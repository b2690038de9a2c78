"""Smoothing on stretched cells. Their nodes are coupled far more strongly across them, so whole lines are solved."""

from mpi4py import MPI

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, length, linked
from ..geometry import cell_maps
from ..geometry.proximity import nearby_pairs
from ..parallel import marked
from ..spaces.space import FunctionSpace
from .distributed import Distributed
from .inner import Inner
from .sparse_rows import SparseRows

_DAMPING = 0.7
"""Undamped, the largest eigenvalue is about 2.2."""

_OVERLAP = 0.4
"""In cell diameters."""


def lines_of(V: FunctionSpace) -> IntArray:
    """One number for all local nodes that follow each other across stretched cells."""
    mesh, index_map = V._layout.cells, V.dofmap.index_map
    cells = np.flatnonzero(mesh.is_stretched & V._is_nodal)
    layer = V._lagrange.layers()[length(cell_maps.edge_vectors(mesh.corners(cells))).argmin(axis=0)]
    # The layers within a cell are coupled as strongly as a mass matrix would, and make one thick line.
    layer = np.where(layer % V.degree, 1, layer)
    dofs, rows = V.dofmap.list[cells], np.arange(len(cells))[:, None]
    one_of_layer = np.empty((len(cells), V.degree + 1), dtype=dofs.dtype)
    one_of_layer[rows, layer] = dofs
    return linked(index_map.size_local + index_map.num_ghosts, dofs.ravel(), one_of_layer[rows, layer].ravel())


def around_band(V: FunctionSpace) -> BoolArray:
    """The local nodes of the stretched cells that lie across from the band. Collective.

    Lines end at the band. Its solve must overlap them, or each would wait for the other.
    """
    mesh, band = V._layout.cells, V._band_cells
    cells = np.flatnonzero(mesh.is_stretched & V._is_nodal)
    reach = _OVERLAP * mesh.diameters[cells]
    near = nearby_pairs(mesh.centres[:, cells], reach, mesh.centres[:, band], np.zeros(len(band)))[0]
    return marked(V.dofmap.index_map, V.dofmap.list[cells[np.unique(near)]])


class Lines:
    """Block Jacobi on one rank's rows. Nothing here communicates.

    Args:
        prefix: Of the solver's options.
        block: The rank's diagonal block of the matrix.
        line: Of each row.
        is_free: Whether each may be smoothed.
        block_size: The unknowns of one node.
    """

    def __init__(self, prefix: str, block: SparseRows, line: IntArray, is_free: BoolArray, block_size: int) -> None:
        chosen = is_free & (np.bincount(line)[line] > block_size)
        self.rows, self._solver = np.flatnonzero(chosen), None
        if len(self.rows):
            self._solver = Inner(prefix, Distributed(MPI.COMM_SELF, block).principal(chosen, line))

    def step(self, residual: FloatArray) -> FloatArray:
        """On its rows, given their residual."""
        return residual if self._solver is None else _DAMPING * self._solver.solve(residual)
