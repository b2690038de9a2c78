"""Element tensors of one integral, batch by batch."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import accumulate
from operator import or_
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .. import switches
from ..arrays import BoolArray, FloatArray, IntArray, at_dofs, chunks, rows_of, sum_runs, where_true
from ..pointwise.leaves import Leaf, basis_tables, cell_dofs, dofs_at, unblocked
from ..pointwise.program import Arguments, Program, is_immersed
from ..pointwise.terminals import RuntimeCoefficient, RuntimeSpace, check_finite
from ..products import Product, integrals_of_runs
from ..quadrature.batches import (
    EXTERIOR_FACET,
    INTERFACE_SEAM,
    INTERIOR_FACET,
    POINT,
    TRACE,
    batches,
    point_batches,
    touch_interface,
    within,
)
from ..quadrature.pieces import on_traces
from ..quadrature.rules import Batch, Rule
from ..tagging.layout import Layout


class Tensors(NamedTuple):
    """Element tensors. A cut entity may have several, each with a part of its integral.

    Attributes:
        entities: Their positions among those of the integral.
        dofs: Of each argument, shape (tensors, dofs).
        values: Shape (tensors, test dofs, trial dofs). An absent argument has an axis of length one.
    """

    entities: IntArray
    dofs: list[IntArray]
    values: FloatArray


class Known(NamedTuple):
    """The element matrices of β∇u·∇v.

    Attributes:
        beta: Of each material. It multiplies a piece's `energies` too.
        of_cut: Those of all Frenet cells.
        of_congruent: That of the congruent regular cells at β = 1.
    """

    beta: FloatArray
    of_cut: FloatArray
    of_congruent: FloatArray


@dataclass(frozen=True)
class BatchedIntegral:
    """An integrand, and the entities on which NumPy evaluates it.

    Attributes:
        spaces: Of its test and trial functions.
        known: Its matrices, if the elements have them already.
        domain: The measure's subdomain data.
        materials: It leaves out the others, which are voids.
        is_narrow: Whether its tensors leave out the functions that vanish on their side of a curve.
    """

    layout: Layout
    kind: str
    entities: IntArray
    program: Program
    rule: Rule
    spaces: Sequence[RuntimeSpace | fem.FunctionSpace]
    known: Known | None = None
    domain: Any = None
    materials: BoolArray | None = None
    is_narrow: bool = False

    def dofs(self, argument: int, entities: IntArray | slice = slice(None)) -> IntArray:
        """The unknowns of one argument on some entities, shape (entities, dofs). Of an interface cell, only some."""
        cells = self.entities[entities, ::2]
        dofs = cell_dofs(self.spaces[argument], cells.ravel())
        return dofs.reshape(len(cells), cells.shape[1] * dofs.shape[1])

    def on(self, chosen: BoolArray | IntArray) -> "BatchedIntegral":
        """The same integral over some of the entities."""
        return replace(self, entities=self.entities[chosen])

    def touching(self, cells: BoolArray) -> "BatchedIntegral":
        """The same over the entities that have one of some local cells."""
        return self.on(np.flatnonzero(reduce(or_, map(cells.take, self.entities[:, ::2].T))))

    def narrowed(self) -> "BatchedIntegral":
        """The same integral on one immersed space, for a matrix that needs no places for zeros."""
        V: Any = self.spaces[0]
        is_on_lines = self.kind in (EXTERIOR_FACET, INTERIOR_FACET, INTERFACE_SEAM)
        return replace(self, is_narrow=True) if is_on_lines and V._side_slots is not None else self

    def batches(self) -> Iterable[Batch]:
        """Its quadrature points."""
        if self.kind == POINT:
            return point_batches(self.layout, self.entities, self.domain.x, self.materials)
        if self.kind == TRACE:
            every = on_traces(self.layout, self.domain.periodicity, self.entities[:, 1], self.rule.along)
            return within(every, self.materials)
        every = batches(self.layout, self.kind, self.entities, self.rule, self.materials)
        return map(Batch.narrowed, every) if self.is_narrow else every

    def tables(self) -> Iterator[IntArray]:
        """The unknowns of the tensors of an integral on one immersed space, without their values."""
        V: Any = self.spaces[0]
        is_listed = ~touch_interface(self.layout, self.entities) & (self.kind != TRACE)
        is_listed |= V._fits_dofmap and not self.is_narrow
        yield self.dofs(0, np.flatnonzero(is_listed))
        for batch in () if is_listed.all() else self.on(~is_listed).batches():
            yield np.hstack([dofs_at(V, batch.sides[side], batch.starts) for side in batch.cell_sides])

    def tensors(self, trial: RuntimeCoefficient | None = None) -> Iterator[Tensors]:
        """Batch by batch. A known function may replace the trial function."""
        if self.known is not None and trial is None:
            yield from self._known_tensors(self.known)
            cells = self.entities[:, 0]
            others = np.flatnonzero(self.layout.is_regular[cells] & ~self.layout.cells.is_congruent[cells])
            for tensors in replace(self, entities=self.entities[others], known=None).tensors() if len(others) else ():
                yield tensors._replace(entities=others[tensors.entities])
            return
        for batch in self.batches():
            spaces = self.spaces[: 1 if trial is not None else 2]
            dofs = [[dofs_at(V, batch.sides[side], batch.starts) for side in batch.cell_sides] for V in spaces]
            entities, joined = batch.entity[batch.starts], [np.concatenate(parts, axis=1) for parts in dofs]
            for runs, values in self._integrate(batch, trial, [[part.shape[1] for part in parts] for parts in dofs]):
                yield Tensors(entities[runs], [each[runs] for each in joined], values)

    def _known_tensors(self, known: Known) -> Iterator[Tensors]:
        V: Any = self.spaces[0]
        layout, cells = self.layout, self.entities[:, 0]
        position, material = layout.position[cells], layout.material[cells]
        is_filled = V._is_filled if self.materials is None else V._is_filled & self.materials
        alike = np.flatnonzero(layout.is_regular[cells] & layout.cells.is_congruent[cells] & is_filled[material])
        for rows in _cached_chunks(len(alike), known.of_congruent):
            matrices = known.beta[material[alike[rows]], None, None] * known.of_congruent
            yield Tensors(alike[rows], [self.dofs(0, alike[rows])] * 2, matrices)
        cut = np.flatnonzero(position >= 0)
        for rows in _cached_chunks(len(cut), known.of_cut):
            cell = position[cut[rows]]
            yield Tensors(cut[rows], [V._cut_dofs[cell]] * 2, known.of_cut.take(cell, axis=0))
        if layout.has_pieces:
            pieces, entity = rows_of(layout.piece_cells, cells)
            for rows in _cached_chunks(len(pieces), V._pieces.energies):
                matrices = V._pieces.energies.take(pieces[rows], axis=0)
                matrices *= known.beta[layout.split.material[pieces[rows]], None, None]
                yield Tensors(entity[rows], [V._piece_dofs[pieces[rows]]] * 2, matrices)

    def add_to_matrix(self, matrix: PETSc.Mat, fixed_rows: BoolArray, fixed_columns: BoolArray) -> None:
        """Add a bilinear integral, except for the flagged local rows and columns."""
        for _, (rows, columns), tensors in self.tensors():
            # As in DOLFINx, zeros keep their places, so that the matrix can serve other conditions later.
            tensors[where_true(at_dofs(fixed_rows, rows))] = tensors.swapaxes(1, 2)[
                where_true(at_dofs(fixed_columns, columns))
            ] = 0
            add_tensors(matrix, rows, columns, tensors)

    def _integrate(
        self, batch: Batch, trial: RuntimeCoefficient | None, sizes: list[list[int]]
    ) -> Iterable[tuple[slice, FloatArray]]:
        """Some runs of the batch, and a tensor for each. `sizes` counts each argument's unknowns on each side."""

        def block(leaf: Leaf | None) -> int:
            return int(leaf is not None and leaf.side in batch.cell_sides[1:])

        coefficients = self.program.coefficients(batch.sides)
        # Terms often share their coefficient.
        for coefficient in {id(c): c for c in coefficients.values()}.values():
            check_finite(coefficient, batch.sides[None], "the data of a form")
        if trial is None and (direct := _without_tables(batch, coefficients, len(sizes))) is not None:
            return [(slice(None), sum_runs(direct, batch.starts))]

        rows, columns = ([*accumulate(each, initial=0)] for each in [*sizes, [1], [1]][:2])
        tables = basis_tables((leaf for arguments in coefficients for leaf in arguments[: len(sizes)]), batch.sides)
        if len(sizes) == 2:
            products = (
                Product(tables[test], tables[second], coefficient, (rows[block(test)], columns[block(second)]))
                for (test, second), coefficient in coefficients.items()
            )
            return integrals_of_runs(batch.starts, batch.runs, batch.weights, products, (rows[-1], columns[-1]))

        # Summing over the trial leaves first leaves one matrix product for each test leaf.
        factors: dict[Leaf | None, Any] = defaultdict(int)
        for arguments, factor in coefficients.items():
            test, second = (*arguments, None, None)[:2]
            if second is not None and trial is not None:
                factor = factor * trial._evaluate(batch.sides[second.side], second.direction, second.component)
            factors[test] = factors[test] + factor
        vectors = np.zeros((len(batch.weights), rows[-1]))
        for test, factor in factors.items():
            basis, weights = (
                np.ones((1, 1, batch.weights.shape[1])) if test is None else tables[test],
                factor * batch.weights,
            )
            moments = weights @ basis[0].T if len(basis) == 1 else (basis @ weights[..., None])[..., 0]
            vectors[:, rows[block(test)] : rows[block(test) + 1]] += moments
        return [(slice(None), sum_runs(vectors[..., None], batch.starts))]


def _cached_chunks(count: int, matrices: FloatArray) -> list[slice]:
    return chunks(count, max(1, switches.BATCH_ENTRIES // matrices.shape[1] ** 2))


def _without_tables(batch: Batch, coefficients: dict[Arguments, FloatArray], rank: int) -> FloatArray | None:
    """The tensors in two common cases that need no table for each row, and otherwise None."""
    points = batch.sides[None]
    leaves = [leaf for arguments in coefficients for leaf in arguments]
    if not leaves or not all(is_immersed(leaf.terminal) for leaf in leaves):
        return None
    if rank == 2 and batch.is_uniform and all(np.shape(c)[1:] in ((), (1,)) for c in coefficients.values()):
        # Equal cells differ only by a factor in each term.
        tables, weights = basis_tables(leaves, batch.sides), batch.weights[0]
        matrices = np.array([tables[test][0] * weights @ tables[trial][0].T for test, trial in coefficients])
        factors = np.empty((len(batch.weights), len(matrices)))
        for column, factor in enumerate(coefficients.values()):
            factors[:, column, None] = factor
        return (factors @ matrices.reshape(len(matrices), -1)).reshape(-1, *matrices.shape[1:])
    if (
        len(leaves) == 1
        and not (leaves[0].derivative or leaves[0].terminal.ufl_shape)
        and points.frenet is not None
        and points.frenet.per_line > 1
    ):
        # A load on the strips of interface cells.
        return leaves[0].terminal.ufl_function_space()._moments(points, coefficients[leaves[0],] * batch.weights)
    return None


def cell_tables(V: Any, cells: IntArray) -> list[IntArray]:
    """The unknowns of some cells of an immersed space: of the regular ones, the Frenet ones and the pieces."""
    layout = V._layout
    position, pieces = layout.position[cells], rows_of(layout.piece_cells, cells)[0]
    tables = V.dofmap.list[cells[layout.is_regular[cells]]], V._cut_dofs[position[position >= 0]], V._piece_dofs[pieces]
    return [unblocked(table, V.dofmap.bs) for table in tables]


def add_tensors(matrix: PETSc.Mat, rows: IntArray, columns: IntArray, tensors: FloatArray) -> None:
    """Add element matrices at local indices. PETSc passes over negative ones."""
    rows, columns = (np.ascontiguousarray(indices, dtype=PETSc.IntType) for indices in (rows, columns))
    matrix.setValuesLocalRCV(rows, columns, tensors.reshape(len(rows), -1), PETSc.InsertMode.ADD)
