"""Classical algebraic coarsening, for scalar problems where there is no grid to coarsen.

Each rank chooses its own coarse points. The interpolation reaches across ranks, and follows the matrix, so it keeps a
stiff inclusion apart from its surroundings on every level.
"""

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray
from ..native import indices, reals, run
from ..parallel import first_index
from .distributed import Distributed
from .sparse_rows import Entries, SparseRows

_STRONG = 0.4
"""Of a row's largest coupling. A stretched bilinear cell has a quarter of that in its weak direction too."""

_INTERPOLATED = 0.25
"""Likewise, for the coarse neighbours that a fine point takes from. It must be the smaller one."""

_RELUCTANCE = 0.02
"""To change the weights for the sake of linear functions."""


def coarsened(matrix: Distributed, x: FloatArray) -> tuple[Distributed, FloatArray]:
    """The interpolation from some of the unknowns, and their places; x has those of all, shape (unknowns, 2)."""
    comm, count, local = matrix.comm, matrix.own.height, _with_ghosts(matrix)
    room = local.count
    needs = SparseRows.written_by("strong_couplings", count, *local.arrays, _STRONG, shape=(count, count), room=room)
    serves, state = needs.transposed(), np.empty(count, np.int32)
    work = np.empty((3, count + 256), np.int32)
    run("choose_coarse_points", count, *needs.arrays[:2], *serves.arrays[:2], work, state)

    is_coarse = state >= 0
    is_coarse[_stranded(matrix, is_coarse, needs)] = True
    owned = int(np.count_nonzero(is_coarse))
    numbers = matrix.at_ghosts(np.where(is_coarse, first_index(comm, owned) + np.cumsum(is_coarse) - 1, -1))
    is_column, ghosts = np.append(is_coarse, numbers >= 0), numbers[numbers >= 0]
    given = indices(np.where(is_column, np.cumsum(is_column) - 1, -1)), reals(np.vstack([x, matrix.at_ghosts(x)]))
    arguments = count, *local.arrays, *given, _INTERPOLATED, _RELUCTANCE, np.full(local.height, -1, np.int32)
    shape = count, owned + len(ghosts)
    interpolation = SparseRows.written_by("classical_interpolation", *arguments, shape=shape, room=room + count)
    return Distributed.from_local(comm, interpolation, ghosts), x.compress(is_coarse, axis=0)


def _stranded(matrix: Distributed, is_coarse: BoolArray, needs: SparseRows) -> IntArray:
    """Points that are strongly coupled to a fine one of a later rank, or of any if they need none of their own."""
    rows, position = np.unique(matrix.border.rows, return_inverse=True)
    entries, strongest = matrix.select(rows), np.zeros(len(rows))
    np.maximum.at(strongest, entries.rows, -entries.values)
    rows, ghosts, _ = matrix.border.take(-matrix.border.values > _STRONG * strongest[position])
    must_yield = (matrix.ghosts[ghosts] > matrix.first) | (needs.offsets[rows] == needs.offsets[rows + 1])
    return rows[~matrix.at_ghosts(is_coarse)[ghosts] & must_yield]


def _with_ghosts(matrix: Distributed) -> SparseRows:
    """The square matrix of this rank's unknowns and then its ghosts."""
    if matrix.comm.size == 1:
        return matrix.own
    count, ghosts, border = matrix.own.height, matrix.ghosts, matrix.border
    rows, columns, values = matrix.ghost_rows_of(matrix)
    is_own = (columns >= matrix.first) & (columns < matrix.first + count)
    local = np.where(is_own, columns - matrix.first, count + np.searchsorted(ghosts, columns))
    theirs = Entries(count + rows, local, values).take(is_own | np.isin(columns, ghosts))
    size = count + len(ghosts)
    padding = SparseRows(indices(np.arange(size + 1).clip(max=count)), indices(np.arange(count)), np.ones(count), count)
    more = Entries.joined(border._replace(columns=count + border.columns), theirs)
    return padding.times(SparseRows(*matrix.own.arrays, size), more)
