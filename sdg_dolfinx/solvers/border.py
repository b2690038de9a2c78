"""The border between the ranks: few unknowns, without which no entry of a symmetric matrix links two ranks."""

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

from ..arrays import IntArray, is_new
from ..assembly.summed import Rows
from ..parallel import first_index

_MOST_SAVED = 4
"""About the largest factor by which the border is shorter than the list of rows that reach a later rank."""


def border_places(comm: MPI.Intracomm, matrix: Rows, longest: int) -> tuple[IntArray, int] | None:
    """The place in it of each own and foreign column, or -1, and its length; unless it is too long. Collective."""
    count = len(matrix.own.offsets) - 1
    place = np.full(count + len(matrix.ghosts), -1, dtype=np.int32)
    if matrix.foreign is None:
        return (place, 0) if longest >= 0 else None
    first, (offsets, columns, _) = first_index(comm, count), matrix.foreign
    later = np.flatnonzero(columns >= count + np.searchsorted(matrix.ghosts, first))
    rows = first + np.searchsorted(offsets, later, side="right") - 1
    if comm.allreduce(np.count_nonzero(is_new(rows))) > _MOST_SAVED * longest:
        return None
    border = least_cover(*np.hstack(comm.allgather([rows, matrix.ghosts[columns[later] - count]])))
    own = np.flatnonzero((border >= first) & (border < first + count))
    place[border[own] - first] = own
    place[count:] = np.where(np.isin(matrix.ghosts, border), np.searchsorted(border, matrix.ghosts), -1)
    return (place, len(border)) if len(border) <= longest else None


def least_cover(first: IntArray, second: IntArray) -> IntArray:
    """The fewest vertices that touch all edges of a bipartite graph, by Kőnig's theorem; sorted.

    The rows of one side alone would be half as many again, since DOLFINx deals the shared nodes out at random.
    """
    (left, row), (right, column) = (np.unique(ends, return_inverse=True) for ends in (first, second))
    if not len(left):
        return left
    edges = sparse.csr_matrix((np.ones(len(row)), (row, column)), shape=(len(left), len(right)))
    partner = maximum_bipartite_matching(edges, perm_type="row")
    # Paths alternate between any edge and a matched one. They begin at one more vertex, which leads to the unmatched.
    unmatched, start = np.setdiff1d(np.arange(len(left)), partner), len(left)
    goes_on = partner[column] >= 0
    steps = np.append(row[goes_on], np.full(len(unmatched), start)), np.append(partner[column[goes_on]], unmatched)
    paths = sparse.csr_matrix((np.ones(len(steps[0])), steps), shape=(start + 1, start + 1))
    is_reached = np.zeros(start + 1, dtype=bool)
    is_reached[breadth_first_order(paths, start, return_predecessors=False)] = True
    return np.union1d(left[~is_reached[:-1]], right[column[is_reached[row]]])
