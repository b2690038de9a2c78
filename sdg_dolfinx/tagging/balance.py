"""Sharing the cells among the ranks by their work, where DOLFINx shares them by their number."""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from .. import compat
from ..arrays import FloatArray, IntArray
from ..parallel import from_owners
from .cut_mesh import CutMesh

_FRENET_CELL, _PIECE = 40, 20
"""About their time from tagging to solution at degrees 2 to 4, where a regular cell's is 1."""

_BINS = 1024


def balanced_mesh(cut: CutMesh) -> dolfinx.mesh.Mesh:
    """A copy of a cut's mesh, in which each rank has the same work for an interface like this one. Collective.

    It pays where the interface is dense in a small part of the domain. Cut and tag the copy anew.
    """
    if not isinstance(cut, CutMesh):
        raise TypeError(f"cut must be a CutMesh, not {type(cut).__name__}.")
    layout = cut._layout
    layout.origin.check(level_set=False)
    mesh, owned, geometry = layout.cells, layout.cells.num_owned, cut.mesh.geometry
    work = (
        1 + _FRENET_CELL * (layout.position >= 0) + _PIECE * np.bincount(layout.piece_cells, minlength=len(mesh.nodes))
    )
    rank = np.zeros(len(mesh.nodes), dtype=np.int32)
    rank[:owned] = _bisected(mesh.comm, mesh.centres[:, :owned], work[:owned])
    rank = from_owners(mesh.cell_map, rank)

    # A cell goes to its owner, and as a ghost to those of its neighbours.
    shared = np.flatnonzero(mesh.is_shared(np.arange(len(mesh.on_boundary))))
    first, second = mesh.facet_entities(shared, two_sided=True).T[::2]
    cell, other = np.append(first, second), rank[np.append(second, first)]
    ghosts = np.unique(np.array([cell, other])[:, (cell < owned) & (rank[cell] != other)], axis=1)
    cell, to = np.hstack([[np.arange(owned), rank[:owned]], ghosts])
    offsets = np.append(0, np.cumsum(np.bincount(cell, minlength=owned)))
    destinations = compat.adjacency_list(to[np.argsort(cell, kind="stable")], offsets)

    nodes = geometry.index_map()
    cells = nodes.local_to_global(mesh.nodes[:owned].ravel()).reshape(owned, mesh.type.size)
    domain, x = ufl.Mesh(cut.mesh.ufl_domain().ufl_coordinate_element()), geometry.x[: nodes.size_local, : geometry.dim]
    return dolfinx.mesh.create_mesh(mesh.comm, cells=cells, x=x.copy(), e=domain, partitioner=lambda *_: destinations)


def _bisected(comm: MPI.Intracomm, x: FloatArray, work: IntArray) -> IntArray:
    """The rank of each point. Each group of ranks halves its points across their longer side, until it is one."""
    group, sizes = np.zeros(len(work), dtype=int), np.array([comm.size])
    while sizes.max() > 1:
        box = np.full((len(sizes), 4), -np.inf)
        np.maximum.at(box, group, np.vstack([-x, x]).T)
        comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MAX)
        extent = box[:, :2] + box[:, 2:]
        axis = extent.argmax(axis=1)[group]
        share = (x[axis, np.arange(len(work))] + box[group, axis]) / np.maximum(extent[group, axis], 1e-300)
        slot = np.minimum(share * _BINS, _BINS - 1).astype(int)
        counts = np.bincount(_BINS * group + slot, work, _BINS * len(sizes)).astype(float).reshape(-1, _BINS)
        comm.Allreduce(MPI.IN_PLACE, counts)
        middles = np.cumsum(counts, axis=1) - counts / 2
        is_upper = middles >= (counts.sum(axis=1) * (sizes // 2) / sizes)[:, None]
        group = 2 * group + is_upper[group, slot]
        sizes = np.column_stack([sizes // 2, sizes - sizes // 2]).ravel()
    return (np.cumsum(sizes) - sizes)[group]
