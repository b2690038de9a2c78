"""Parts of a space with voids or contacts that nothing holds, and that would leave its matrix singular."""

from collections.abc import Iterator, Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, linked, linked_by_rows
from ..assembly.blocks import BilinearBlocks
from ..assembly.form import Form
from ..assembly.kernels import add_tensors
from ..diagnostics import warn
from ..lifetime import managed
from ..parallel import first_index, from_owners, one_place
from ..spaces.space import FunctionSpace
from .failures import ConvergenceError

_SHIFT = 1e-9
"""Of an island's diagonal. It picks one of the solutions, and changes that by no more than round-off would."""

_MAX_IMBALANCE = 0.01
"""Of an island's load. Less is put down to quadrature, and removed."""


class Islands:
    """Of a bilinear form, with its present data. All methods are collective, and false means that there are none.

    The terms without gradients tell which parts are joined, and which are held. If none is held, the largest is no
    island: that is the usual singular system.

    Args:
        form: On the diagonal of a system.
        fixed: Which of its local unknowns are constrained.
    """

    def __init__(self, form: Form | None, fixed: BoolArray) -> None:
        V, self._count = form and form.spaces[0], 0
        if form is None or not isinstance(V, FunctionSpace) or not V._may_part or form.spaces[1] is not V:
            return
        self._V, self._comm, owned = V, V.mesh.comm, V.dofmap.index_map.size_local
        joins, holds = [np.empty((2, 0), dtype=int)], [np.flatnonzero(fixed) // V.dofmap.bs]
        for joined, held in _joins_and_holds(form, V):
            joins.append(joined)
            holds.append(held)
        body, count = _bodies(V, np.hstack(joins))
        facts = np.array([np.bincount(rows, minlength=count) for rows in (body[np.concatenate(holds)], body[:owned])])
        self._comm.Allreduce(MPI.IN_PLACE, facts)
        is_free = (facts[0] == 0) & (facts[1] > 0)
        is_free[facts[1].argmax()] &= facts[0].any()
        self._count, self._island = int(is_free.sum()), np.where(is_free, np.cumsum(is_free) - 1, -1)[body]

    def __bool__(self) -> bool:
        return self._count > 0

    def _place(self, island: int) -> str | None:
        V = self._V
        cells = np.flatnonzero(np.append(self._island, -1)[V.dofmap.list[:, 0]] == island)
        for table, of_rows in ((V._cut_dofs, V._layout.cut.cells), (V._piece_dofs, V._layout.piece_cells)):
            cells = np.append(cells, of_rows[(np.append(self._island, -1)[table] == island).any(axis=1)])
        return one_place(self._comm, V._layout.cells.centres[:, cells])

    def report(self, outcome: str) -> None:
        """Warn, if there are any."""
        if self:
            others = f", and {self._count - 1} more" if self._count > 1 else ""
            warn(
                f"Nothing holds the island near {self._place(0)}{others}: no boundary condition, reaction or contact "
                f"reaches it. {outcome} Make it a void, or give it a Dirichlet or Robin condition."
            )

    def hold(self, matrix: PETSc.Mat, kept: BoolArray | None) -> None:
        """Make an assembled matrix regular. It may have only some of the owned unknowns."""
        V, size = self._V, self._V.dofmap.bs
        count = V.dofmap.index_map.size_local * size
        self._rows = np.flatnonzero(self._island.repeat(size)[:count] >= 0)
        self._groups = size * self._island[self._rows // size] + self._rows % size
        self._in_band = V._in_band[self._rows // size]
        rows = self._rows[self._in_band]
        diagonal = managed(matrix.getDiagonal()).array_r[rows if kept is None else (np.cumsum(kept) - 1)[rows]]
        if len(rows):
            add_tensors(matrix, rows[:, None], rows[:, None], _SHIFT * diagonal)
        matrix.assemble()

    def balance(self, load: PETSc.Vec, check: bool = False) -> None:
        """Remove each island's net load, which must be little if `check`."""
        values, count = load.array_r[self._rows], self._count * self._V.dofmap.bs
        sums = np.array(
            [np.bincount(self._groups, w, count) for w in (values, abs(values), self._in_band)], dtype=float
        )
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        net, size, shares = sums
        if check and (is_loaded := abs(net) > _MAX_IMBALANCE * size + 1e-9 * load.norm(PETSc.NormType.NORM_1)).any():
            raise ConvergenceError(
                f"The problem has no solution: the island near {self._place(is_loaded.argmax() // self._V.dofmap.bs)} "
                "has a net source or load, and nothing holds it. Make it a void, or give it a condition."
            )
        load.array[self._rows] -= self._in_band * (net / np.maximum(shares, 1))[self._groups]


def report_islands(blocks: BilinearBlocks, fixed: Sequence[BoolArray]) -> None:
    """For a system that this package cannot mend: one of blocks, or a Jacobian. Collective."""
    for i, row in enumerate(blocks.forms[: len(fixed)]):
        Islands(row[i], fixed[i]).report("Unless another equation does, the system is singular.")


def _joins_and_holds(form: Form, V: FunctionSpace) -> Iterator[tuple[IntArray, IntArray]]:
    """Pairs of unknowns that the terms without gradients join, and unknowns whose level they hold."""
    for integral in form.integrals:
        plain = [leaves for leaves in integral.program.terms if not any(leaf.derivative for leaf in leaves)]
        for batch in integral.batches() if plain else ():
            first = {side: V._first_dofs(points) for side, points in batch.sides.items()}
            factors = integral.program.coefficients(batch.sides)
            net: FloatArray = np.zeros((V.dofmap.bs, V.dofmap.bs, *batch.weights.shape))
            size, joined = np.zeros(len(batch.weights)), [np.empty((2, 0), dtype=int)]
            for test, trial in plain:
                ends = np.array([first[test.side], first[trial.side]])
                factor = factors[test, trial] * batch.weights * (ends >= 0).all(axis=0)[:, None]
                net[test.component, trial.component] += factor
                size += np.abs(factor).sum(axis=1)
                joined += [ends[:, factor.any(axis=1)]] * (test.side != trial.side)
            held = np.array(list(first.values()))[:, np.abs(net).sum(axis=(0, 1, 3)) > 1e-9 * size]
            yield np.hstack(joined), held[held >= 0]


def _bodies(V: FunctionSpace, joins: IntArray) -> tuple[IntArray, int]:
    """For each local unknown, a number of its connected part on which all ranks agree; and a bound on those."""
    index_map, comm, nodal = V.dofmap.index_map, V.mesh.comm, V.dofmap.list[V._is_nodal]
    is_joined = V._element.is_joined()
    joined = V._cut_dofs[is_joined]
    blocks = (np.where(table < 0, table[:, :1], table) for table, _ in V._own_blocks(~is_joined))
    tables = joins.T, nodal[:, : V._layout.cells.type.size], joined, *blocks
    body = linked_by_rows(index_map.size_local + index_map.num_ghosts, *tables)
    body[nodal] = body[nodal[:, :1]]
    is_used = np.bincount(body) > 0
    body = (np.cumsum(is_used) - 1)[body] + first_index(comm, int(is_used.sum()))
    same = np.hstack(
        comm.allgather(np.unique(np.array([body, from_owners(index_map, body)])[:, index_map.size_local :], axis=1))
    )
    whole = linked(comm.allreduce(int(is_used.sum())), *same)
    return whole[body], int(whole.max()) + 1
