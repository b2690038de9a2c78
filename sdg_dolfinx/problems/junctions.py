"""A warning of corners whose singularity is too strong for any subdivision.

Around a corner u behaves as r^λ, and the share (s / d)^(2λ) of its energy within the distance d lies within s. Where a
stiff body meets another or an electrode in a point, λ falls as one over the root of the contrast.
"""

from mpi4py import MPI

import numpy as np

from ..arrays import FloatArray, at_dofs, place, tree_of
from ..diagnostics import warn
from ..spaces.function import Function

_STRONG = 0.22
"""Of λ. A checkerboard has it at a contrast of about 35."""

_LEVELS = 4
"""Of subdivision. Fewer do not show λ."""

_HARMFUL = 0.01
"""Of the energy of all pieces, within a corner's smallest leaves."""


def warn_of_point_contacts(u: Function, beta: FloatArray) -> None:
    """For a solution in any space, and typical coefficients of the materials. Collective."""
    if beta.max() * _STRONG**2 < beta.min() or not u._layout.has_pieces or not u._layout.arrangement.nodes.x.size:
        return
    V, layout = u.function_space, u._layout
    nodes, split, owned = layout.arrangement.nodes.x, layout.split, slice(layout.piece_map.size_local)
    energy = np.zeros(len(split.size[owned]))
    for component in u.x._unknowns.reshape(-1, V.dofmap.bs).T:
        values = at_dofs(component, V._piece_dofs[owned])
        # Less their level, whose round-off would swamp a small gradient.
        values = values - values[:, :1]
        energy += beta[split.material[owned]] * np.einsum("pi,pij,pj->p", values, V._pieces.energies[owned], values)
    distance, node = tree_of(nodes).query(split.frames.centre[:, owned].T)
    size, diameter = split.size[owned], layout.cells.diameters[split.cell_of[owned]]
    is_near = distance < diameter
    extremes = np.zeros((2, nodes.shape[1]))
    for extreme, values in zip(extremes, (1 / size, distance)):
        np.maximum.at(extreme, node[is_near], values[is_near])
    layout.comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
    # In a shallow subdivision, the large leaves too are nearer to the corner than they are wide.
    # A triangle is long for its area.
    is_inner = (distance < (1 - layout.cells.type.collapse / 4) * size) & (size**2 * extremes[0, node] <= diameter)
    sums = np.array([np.bincount(node, energy * rows, nodes.shape[1]) for rows in (is_inner, is_near, 1)], float)
    layout.comm.Allreduce(MPI.IN_PLACE, sums)
    (inner, near, every), ratio = sums, np.maximum(extremes.prod(axis=0), 1)
    # Where u is constant, all of it is round-off.
    noise = 1e-20 * beta.max() * u.x.petsc_vec.norm() ** 2
    is_strong = (ratio > 2**_LEVELS) & (inner > near * ratio ** (-2 * _STRONG))
    if (harm := inner * is_strong).max() > _HARMFUL * every.sum() + noise:
        warn(
            f"The solution is so singular at {place(nodes[:, harm.argmax()])} that no mesh resolves it, as where stiff "
            "bodies meet in a point. It may be far off, and barely changes with finer cells. Give that contact a width "
            "or a gap."
        )
