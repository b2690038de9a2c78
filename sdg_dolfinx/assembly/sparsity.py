"""Room in a matrix for the unknowns of pieces, which no DOLFINx dofmap can list."""

from collections.abc import Iterable, Iterator, Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import cpp

from ..arrays import IntArray, where_true
from ..parallel import from_owners
from ..pointwise.leaves import cell_dofs, unblocked
from ..quadrature.measures import owned_seams
from ..spaces.space import FunctionSpace
from ..tagging.seams import NONE
from .form import Form, Space, local_size

Couplings = Iterable[tuple[IntArray, IntArray]]
"""The rows and the columns of element matrices, each of shape (matrices, dofs)."""


def piece_couplings(form: Form) -> Iterator[tuple[IntArray, IntArray]]:
    """Those that hold a piece. The others are in `Form.pattern`."""
    layout = form._layout
    if layout is None or not layout.has_pieces:
        return
    test, trial = form.spaces

    def dofs(V: Space, cells: IntArray, parts: IntArray) -> IntArray:
        if isinstance(V, FunctionSpace) and layout.is_split[cells].any():
            return unblocked(V._piece_dofs[parts], V.dofmap.bs)
        return cell_dofs(V, cells)

    own = np.arange(layout.piece_map.size_local)
    if len(own):
        yield dofs(test, layout.split.cell_of[own], own), dofs(trial, layout.split.cell_of[own], own)
    if form.joins_pieces:
        seams = layout.seams
        rows = owned_seams(layout) & (seams.cells[1] != NONE)
        cells, parts = np.unique(np.vstack([seams.cells, seams.parts])[:, rows], axis=1).reshape(2, 2, -1)
        kinds = np.array([1, 2]) @ layout.is_split[cells]
        for alike in (kinds == kind for kind in np.unique(kinds)):
            for k in (0, 1):
                yield (
                    dofs(test, cells[k, alike], parts[k, alike]),
                    dofs(trial, cells[1 - k, alike], parts[1 - k, alike]),
                )


def room_for(couplings: Couplings, test: Space, trial: Space) -> IntArray:
    """For each owned row, the entries in owned and in other columns, as if no two matrices shared one. Collective."""
    room = np.zeros((local_size(test), 2), dtype=np.int32)
    owned_rows, owned_columns = (V.dofmap.index_map.size_local * V.dofmap.index_map_bs for V in (test, trial))
    for rows, columns in couplings:
        ghosts = np.bincount(where_true(columns >= owned_columns)[0], minlength=len(rows)).astype(np.int32)
        for part, counts in enumerate((columns.shape[1] - ghosts, ghosts)):
            np.add.at(room[:, part], rows.ravel(), counts.repeat(rows.shape[1]))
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
    return room.repeat(test.dofmap.index_map_bs, axis=0) + room_for(piece_couplings(form), test, trial)


def make_room(matrix: PETSc.Mat, forms: Sequence[Sequence[Form | None]]) -> None:
    """Allocate an empty matrix anew for a table of forms. Collective."""
    room = np.vstack([sum(_room_of(form) for form in row if form is not None) for row in forms])
    preallocate(matrix, room)


def preallocate(matrix: PETSc.Mat, room: IntArray) -> None:
    """For each owned row, this many entries in owned and in other columns; shape (rows, 2). Collective."""
    own, every = matrix.getSizes()[1]
    size = matrix.getBlockSize() if "baij" in matrix.getType() else 1
    counts = [
        np.minimum(part[::size], most, dtype=PETSc.IntType) // size for part, most in zip(room.T, (own, every - own))
    ]
    matrix.setPreallocationNNZ(counts if len(room) else 0)
    # PETSc sets this only on ranks that gave counts, and assembly deadlocks if ranks disagree on it.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)


def sparse_matrix(sizes: tuple[tuple[int, int], ...], room: IntArray, comm: MPI.Comm | PETSc.Comm) -> PETSc.Mat:
    """An empty one with this room. Collective."""
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(sizes)
    matrix.setType(PETSc.Mat.Type.AIJ)
    preallocate(matrix, room)
    return matrix
