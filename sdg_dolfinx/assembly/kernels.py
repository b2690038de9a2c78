"""Element tensors of one integral, batch by batch."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..arrays import BoolArray, FloatArray, IntArray, sum_runs, where_true
from ..pointwise.leaves import Leaf, basis_table, cell_dofs
from ..pointwise.program import Arguments, Program, is_immersed
from ..pointwise.terminals import RuntimeCoefficient, check_finite
from ..quadrature.batches import Batch, Rule, batches, point_batches
from ..tagging.layout import Layout


@dataclass(frozen=True)
class BatchedIntegral:
    """An integrand, and the entities on which NumPy evaluates it.

    Attributes:
        spaces: The stock spaces that hold the dofmaps of its test and trial functions.
        cut_matrices: Its matrices on all interface cells, if the element has them already.
        positions: Of the points, if it sums over some.
    """

    layout: Layout
    kind: str
    entities: IntArray
    program: Program
    rule: Rule
    spaces: Sequence[fem.FunctionSpace]
    cut_matrices: FloatArray | None = None
    positions: FloatArray | None = None

    def dofs(self, argument: int, entities: IntArray | slice = slice(None)) -> IntArray:
        """The unknowns of one argument on some of the entities, shape (entities, dofs)."""
        cells = self.entities[entities, ::2]
        dofs = cell_dofs(self.spaces[argument], cells.ravel())
        return dofs.reshape(len(cells), cells.shape[1] * dofs.shape[1])

    def on(self, chosen: BoolArray | IntArray) -> "BatchedIntegral":
        """The same integral over some of the entities."""
        return replace(self, entities=self.entities[chosen])

    def tensors(self, trial: RuntimeCoefficient | None = None) -> Iterator[tuple[IntArray, FloatArray]]:
        """Positions of entities, and their tensors, of shape (entities, test dofs, trial dofs).

        An absent argument has an axis of length one. So has the trial function if a known function replaces it.
        A cut entity may appear in two batches, with a part of its tensor in each.
        """
        if self.cut_matrices is not None and trial is None:
            position = self.layout.position[self.entities[:, 0]]
            cut, regular = np.flatnonzero(position >= 0), np.flatnonzero(position < 0)
            if len(cut):
                yield cut, self.cut_matrices[position[cut]]
            for entities, tensors in replace(self.on(regular), cut_matrices=None).tensors():
                yield regular[entities], tensors
            return
        if self.positions is None:
            every = batches(self.layout, self.kind, self.entities, self.rule)
        else:
            every = point_batches(self.layout, self.entities, self.positions)
        for batch in every:
            tensors = self._integrate(batch, trial)
            if len(batch.starts) < len(tensors):
                tensors = sum_runs(tensors, batch.starts)
            yield batch.entity[batch.starts], tensors

    def add_to_matrix(self, matrix: PETSc.Mat, fixed_rows: BoolArray, fixed_columns: BoolArray) -> None:
        """Add a bilinear integral, except for the flagged local rows and columns."""
        for entities, tensors in self.tensors():
            rows, columns = self.dofs(0, entities), self.dofs(1, entities)
            # As in DOLFINx, zeros keep their places, so that the matrix can serve other conditions later.
            tensors[where_true(fixed_rows[rows])] = tensors.swapaxes(1, 2)[where_true(fixed_columns[columns])] = 0
            add_tensors(matrix, rows, columns, tensors)

    def _integrate(self, batch: Batch, trial: RuntimeCoefficient | None) -> FloatArray:
        """One tensor for each row of the batch."""
        sizes = [space.element.space_dimension for space in self.spaces[: 1 if trial is not None else 2]]

        def block(leaf: Leaf | None) -> int:
            return int(leaf is not None and leaf.side == "-" and len(batch.cell_sides) == 2)

        tables: dict[Any, FloatArray] = {}

        def table(leaf: Leaf) -> FloatArray:
            """The test and the trial function share their tables if they share their space."""
            key = id(leaf.terminal.ufl_function_space()), *leaf[1:]
            if key not in tables:
                tables[key] = basis_table(leaf, batch.sides[leaf.side])
            return tables[key]

        coefficients = self.program.coefficients(batch.sides)
        coefficients = {
            key: check_finite(c, batch.sides[None], "the data of a form") for key, c in coefficients.items()
        }
        if trial is None and (direct := _without_tables(batch, coefficients, len(sizes))) is not None:
            return direct

        # Summing over the trial leaves first leaves one matrix product for each test leaf.
        partial: dict[tuple[Leaf | None, int], Any] = {}
        for arguments, coefficient in coefficients.items():
            test, second = (*arguments, None, None)[:2]
            term = (coefficient * batch.weights)[:, None]
            if second is not None and trial is not None:
                term, second = (
                    term * trial._evaluate(batch.sides[second.side], second.direction, second.component)[:, None],
                    None,
                )
            elif second is not None:
                term = term * table(second)
            if (key := (test, block(second))) in partial:
                partial[key] += term
            else:
                partial[key] = term

        count, points = batch.weights.shape
        (test_blocks, test_size), (trial_blocks, trial_size) = (
            (len(batch.cell_sides), sizes[k]) if k < len(sizes) else (1, 1) for k in (0, 1)
        )
        tensors = np.empty((count, test_blocks, test_size, trial_blocks * trial_size))
        for row in range(test_blocks):
            tests = list(dict.fromkeys(test for test, _ in partial if block(test) == row))
            left = [np.ones((1, 1, points)) if test is None else table(test) for test in tests]
            if len(tests) == trial_blocks == 1:
                right = partial[tests[0], 0]
            else:
                # Side by side, all terms take one product, which writes the result once.
                right = np.zeros((count, trial_blocks, trial_size, len(tests), points))
                for (test, column), term in partial.items():
                    if block(test) == row:
                        right[:, column, :, tests.index(test)] = term
            _contract(left, right.reshape(count, trial_blocks * trial_size, len(tests) * points), tensors[:, row])
        return tensors.reshape(count, test_blocks * test_size, trial_blocks * trial_size)


def _without_tables(batch: Batch, coefficients: dict[Arguments, FloatArray], rank: int) -> FloatArray | None:
    """The tensors in two common cases that need no table for each row, and otherwise None."""
    points = batch.sides[None]
    leaves = [leaf for arguments in coefficients for leaf in arguments]
    if not leaves or not all(is_immersed(leaf.terminal) for leaf in leaves):
        return None
    if rank == 2 and batch.is_uniform and all(np.shape(c)[1:] in ((), (1,)) for c in coefficients.values()):
        # Equal cells differ only by a factor in each term.
        pairs = ([basis_table(leaf, points)[0] for leaf in arguments] for arguments in coefficients)
        factors = np.hstack([np.broadcast_to(c, (len(batch.weights), 1)) for c in coefficients.values()])
        return np.tensordot(factors, [test * batch.weights[0] @ trial.T for test, trial in pairs], 1)
    if (
        len(leaves) == 1
        and not (leaves[0].derivative or leaves[0].terminal.ufl_shape)
        and points.frenet is not None
        and points.frenet.per_line > 1
    ):
        # A load on the strips of interface cells.
        return leaves[0].terminal.ufl_function_space()._moments(points, coefficients[leaves[0],] * batch.weights)
    return None


def add_tensors(matrix: PETSc.Mat, rows: IntArray, columns: IntArray, tensors: FloatArray) -> None:
    """Add element matrices at local indices. PETSc passes over negative ones."""
    rows, columns = (np.ascontiguousarray(indices, dtype=PETSc.IntType) for indices in (rows, columns))
    matrix.setValuesLocalRCV(rows, columns, tensors.reshape(len(rows), -1), PETSc.InsertMode.ADD)


def _contract(tables: list[FloatArray], terms: FloatArray, out: FloatArray) -> None:
    """Sum test tables times terms, of shape (rows, columns, tables · points), into (rows, dofs, columns)."""
    if not tables:
        out[:] = 0
        return
    rows = max(map(len, tables))
    tables = [np.broadcast_to(table, (rows, *table.shape[1:])) for table in tables]
    table = np.concatenate(tables, axis=2) if len(tables) > 1 else tables[0]
    if rows == 1:
        out[:] = (terms.reshape(-1, terms.shape[2]) @ table[0].T).reshape(*terms.shape[:2], -1).swapaxes(1, 2)
    else:
        np.matmul(table, terms.swapaxes(1, 2), out=out)
