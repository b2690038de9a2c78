"""Element tensors of one integral, batch by batch."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import iadd
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from scipy import sparse

from ..arrays import BoolArray, FloatArray, IntArray
from ..pointwise.leaves import Leaf, basis_table, cell_dofs
from ..pointwise.program import Program
from ..pointwise.terminals import RuntimeCoefficient, check_finite
from ..tagging.batches import Batch, Rule, batches
from ..tagging.layout import Layout


@dataclass(frozen=True)
class BatchedIntegral:
    """An integrand, and the entities on which NumPy evaluates it.

    Attributes:
        spaces: The stock spaces that hold the dofmaps of its test and trial functions.
    """

    layout: Layout
    kind: str
    entities: IntArray
    program: Program
    rule: Rule
    spaces: Sequence[fem.FunctionSpace]

    def dofs(self, argument: int, entities: IntArray | slice = slice(None)) -> IntArray:
        """The unknowns of one argument on some of the entities, shape (entities, dofs)."""
        return np.hstack([cell_dofs(self.spaces[argument], cells) for cells in self.entities[entities, ::2].T])

    def on(self, chosen: BoolArray | IntArray) -> "BatchedIntegral":
        """The same integral over some of the entities."""
        return replace(self, entities=self.entities[chosen])

    def tensors(self, trial: RuntimeCoefficient | None = None) -> Iterator[tuple[IntArray, FloatArray]]:
        """Positions of entities, and their tensors, of shape (entities, test dofs, trial dofs).

        An absent argument has an axis of length one. So has the trial function if a known function replaces it.
        A cut entity may appear in two batches, with a part of its tensor in each.
        """
        for batch in batches(self.layout, self.kind, self.entities, self.rule):
            tensors = self._integrate(batch, trial)
            if len(batch.starts) < len(tensors):
                tensors = _sum_runs(tensors, batch.starts)
            yield batch.entity[batch.starts], tensors

    def add_to_matrix(self, matrix: PETSc.Mat, fixed_rows: BoolArray, fixed_columns: BoolArray) -> None:
        """Add a bilinear integral, except for the flagged local rows and columns."""
        for entities, tensors in self.tensors():
            rows, columns = self.dofs(0, entities), self.dofs(1, entities)
            add_tensors(
                matrix, np.where(fixed_rows[rows], -1, rows), np.where(fixed_columns[columns], -1, columns), tensors
            )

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

        # Summing over the trial leaves first leaves one matrix product for each test leaf.
        partial: dict[tuple[Leaf | None, int], Any] = {}
        for arguments, coefficient in self.program.coefficients(batch.sides).items():
            test, second = (*arguments, None, None)[:2]
            term = (check_finite(coefficient, batch.sides[None], "the data of a form") * batch.weights)[:, None]
            if second is not None and trial is not None:
                term, second = term * trial._evaluate(batch.sides[second.side], second.direction)[:, None], None
            elif second is not None:
                term = term * table(second)
            if (key := (test, block(second))) in partial:
                partial[key] += term
            else:
                partial[key] = term

        (test_blocks, trial_blocks), (test_size, trial_size) = np.ones((2, 2), dtype=int)
        if sizes:
            test_blocks, test_size = len(batch.cell_sides), sizes[0]
        if sizes[1:]:
            trial_blocks, trial_size = len(batch.cell_sides), sizes[1]
        tensors = np.zeros((len(batch.weights), test_blocks, test_size, trial_blocks, trial_size))
        blocks = defaultdict(list)
        for (test, column), term in partial.items():
            blocks[block(test), column].append((np.ones((1, 1, term.shape[2])) if test is None else table(test), term))
        for (row, column), pairs in blocks.items():
            tensors[:, row, :, column] = _contract(pairs)
        return tensors.reshape(len(tensors), test_blocks * test_size, trial_blocks * trial_size)


def add_tensors(matrix: PETSc.Mat, rows: IntArray, columns: IntArray, tensors: FloatArray) -> None:
    """Add element matrices at local indices. PETSc passes over negative ones."""
    rows, columns = (np.ascontiguousarray(indices, dtype=PETSc.IntType) for indices in (rows, columns))
    matrix.setValuesLocalRCV(rows, columns, tensors.reshape(len(rows), -1), PETSc.InsertMode.ADD)


def _contract(pairs: list[tuple[FloatArray, FloatArray]]) -> FloatArray:
    """The sum over points and pairs of a test table times a term (rows, columns, points); (rows, dofs, columns)."""
    tables, terms = zip(*pairs)
    if len(pairs) > 1 and len({table.shape for table in tables}) == 1 and terms[0].shape[1] > terms[0].shape[2]:
        # With few points, writing the result costs more than computing it, so write it once.
        pairs = [(np.concatenate(tables, axis=2), np.concatenate(terms, axis=2))]
    products = (
        table @ term.transpose(0, 2, 1)
        if len(table) > 1
        else (term.reshape(-1, term.shape[2]) @ table[0].T).reshape(*term.shape[:2], -1).transpose(0, 2, 1)
        for table, term in pairs
    )
    return reduce(iadd, products)


def _sum_runs(tensors: FloatArray, starts: IntArray) -> FloatArray:
    """`np.add.reduceat` along the first axis. For matrices a sparse product is several times faster."""
    if tensors.shape[2] == 1:
        return np.add.reduceat(tensors, starts)
    runs = sparse.csr_array((np.ones(len(tensors)), np.arange(len(tensors)), np.append(starts, len(tensors))))
    return (runs @ tensors.reshape(len(tensors), -1)).reshape(len(starts), *tensors.shape[1:])
