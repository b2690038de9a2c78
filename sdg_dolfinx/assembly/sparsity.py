"""Room in a matrix for the unknowns that no DOLFINx dofmap can list."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import product

from petsc4py import PETSc

import numpy as np
from dolfinx import cpp

from ..arrays import IntArray, where_true
from ..geometry.points import Points
from ..parallel import from_owners
from ..pointwise.leaves import dofs_at
from ..quadrature.batches import TRACE, touch_interface
from ..spaces.any_space import Space, local_size
from .form import Form

Couplings = Iterable[tuple[IntArray, IntArray]]
"""The rows and the columns of element matrices, each of shape (matrices, dofs)."""


def _further_couplings(form: Form) -> Iterator[tuple[IntArray, IntArray]]:
    """Those that `Form.pattern` may lack: of interface cells, their pieces and the traces. Each comes once."""
    found = defaultdict(list)
    for integral in () if form.fits_pattern else form.batched:
        beyond = touch_interface(integral.layout, integral.entities) | (integral.kind == TRACE)
        if integral.known is not None:
            yield from ((rows, columns) for _, (rows, columns), _ in integral.on(beyond).tensors())
            continue
        for batch in integral.on(beyond).batches():
            sides = [batch.sides[side] for side in batch.cell_sides]
            rows, columns = (
                [(_part(p)[batch.starts], dofs_at(V, p, batch.starts)) for p in sides] for V in form.spaces
            )
            for (first, row_dofs), (second, column_dofs) in product(rows, columns):
                found[row_dofs.shape[1], column_dofs.shape[1]].append(((first << 32) + second, row_dofs, column_dofs))
    for alike in found.values():
        pairs, row_dofs, column_dofs = map(np.concatenate, zip(*alike))
        distinct = np.unique(pairs, return_index=True)[1]
        yield row_dofs[distinct], column_dofs[distinct]


def _part(points: Points) -> IntArray:
    """For each row, a number that stands for its cell, its piece or its trace."""
    if points.trace is not None:
        return 3 * points.trace.number.astype(np.int64) + 2
    return 3 * points.cells.astype(np.int64) if points.piece is None else 3 * points.piece.number.astype(np.int64) + 1


def _room_for(couplings: Couplings, test: Space, trial: Space) -> IntArray:
    """For each owned row, the entries in owned and in other columns, as if no two matrices shared one. Collective."""
    # Spare rows at the end take what belongs to no unknown.
    room = np.zeros((local_size(test) + 2, 2), dtype=np.int32)
    owned_rows, owned_columns = (V.dofmap.index_map.size_local * V.dofmap.index_map_bs for V in (test, trial))
    for rows, columns in couplings:
        ghosts = np.bincount(where_true(columns >= owned_columns)[0], minlength=len(rows)).astype(np.int32)
        for part, counts in enumerate((columns.shape[1] - ghosts, ghosts)):
            np.add.at(room[:, part], rows.ravel(), counts.repeat(rows.shape[1]))
    room = room[:-2]
    # Which of a ghost row's columns its owner owns is not known here.
    room[owned_rows:] = room[owned_rows:].sum(axis=1, keepdims=True)
    by_node = room.reshape(-1, 2 * test.dofmap.index_map_bs)
    return from_owners(test.dofmap.index_map, by_node, add_ghosts=True).reshape(-1, 2)[:owned_rows]


def _room_of(form: Form) -> IntArray:
    (test, trial), pattern = form.spaces, cpp.fem.create_sparsity_pattern(form.pattern())
    pattern.finalize()
    columns, offsets = pattern.graph
    offsets = offsets[: test.dofmap.index_map.size_local + 1]
    others = np.diff(np.append(0, np.cumsum(columns >= trial.dofmap.index_map.size_local))[offsets])
    room = np.stack([np.diff(offsets) - others, others], axis=1) * trial.dofmap.index_map_bs
    return room.repeat(test.dofmap.index_map_bs, axis=0) + _room_for(_further_couplings(form), test, trial)


def make_room(matrix: PETSc.Mat, forms: Sequence[Sequence[Form | None]]) -> None:
    """Allocate an empty matrix anew for a table of forms. Collective."""
    room = np.vstack([sum(_room_of(form) for form in row if form is not None) for row in forms])
    own, every = matrix.getSizes()[1]
    size = matrix.getBlockSize() if "baij" in matrix.getType() else 1
    counts = [
        np.minimum(part[::size], most, dtype=PETSc.IntType) // size for part, most in zip(room.T, (own, every - own))
    ]
    matrix.setPreallocationNNZ(counts if len(room) else 0)
    # PETSc sets this only on ranks that gave counts, and assembly deadlocks if ranks disagree on it.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
