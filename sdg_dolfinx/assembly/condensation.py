"""Static condensation: unknowns inside a regular cell are eliminated before the matrix is assembled.

At degree 4 that leaves a third of the entries, and a system that Jacobi's method smooths well.
"""

from petsc4py import PETSc

import numpy as np
from dolfinx import la

from .. import switches
from ..arrays import BoolArray, FloatArray, IntArray, chunks
from ..lifetime import managed
from ..parallel import collectively, first_index, from_owners, marked, on_any_rank, over_ranks
from ..progress import phase
from ..quadrature.batches import CELL
from .form import Form
from .kernels import cell_tables
from .partial import PartialMatrix, Patches
from .summed import SummedMatrix, flagged_elements

_MAX_CONDITION = 1e5
"""Of a cell's inner block. Its elimination loses this factor in accuracy."""


class SingularCellError(ArithmeticError):
    """The form is singular on the inside of some cell, as at a resonance. The whole matrix need not be."""


class CondensedSystem:
    """The Schur complement of a bilinear form on one immersed space. All methods are collective.

    Args:
        form: The form.
        fixed: Which local unknowns are constrained.

    Attributes:
        kept: Which local unknowns remain.
        size: How many remain on all ranks.
        matrix: On the kept unknowns, in their order. `allocate` creates it.
        assembled: The same, or the sparse part of a partial one.
    """

    def __init__(self, form: Form, fixed: BoolArray) -> None:
        V = form.spaces[0]
        self._form, self._layout, self._fixed = form, V._layout, fixed
        self._index_map, dofs = V.dofmap.index_map, V.dofmap.list
        on_rim = np.bincount(V._lagrange.facet_dofs.ravel(), minlength=dofs.shape[1])
        self._rim, self._inside = np.flatnonzero(on_rim), np.flatnonzero(on_rim == 0)
        # Insertion is fastest where the columns ascend, and most cells are numbered alike.
        self._rim = self._rim[np.argsort(dofs[:: 1 + len(dofs) // 100, self._rim].sum(axis=0, dtype=np.int64))]

        # A cell with a facet term stays whole. The term may belong to the rank across the facet.
        with_terms = [integral.entities[:, ::2] for integral in form.integrals if integral.kind != CELL]
        constrained = flagged_elements(fixed, dofs.take(self._inside, axis=1))
        self._is_whole = marked(self._layout.cells.cell_map, ~V._is_nodal, constrained, *with_terms)
        self._cells = np.flatnonzero(~self._is_whole[: self._layout.cells.num_owned])
        condensed = dofs.take(self._cells, axis=0)
        self._rim_dofs, self._inside_dofs = (condensed.take(part, axis=1) for part in (self._rim, self._inside))
        self._rest = [integral.on(self._is_whole[integral.entities[:, 0]]).narrowed() for integral in form.integrals]
        self._models, self._model_of = self._alike_cells()

        self.kept = np.ones(len(fixed), dtype=bool)
        ghosts = self._layout.cells.num_owned + np.flatnonzero(~self._is_whole[self._layout.cells.num_owned :])
        self.kept[self._inside_dofs] = self.kept[dofs[ghosts][:, self._inside]] = False
        self._kept_owned = np.flatnonzero(self.kept[: self._index_map.size_local])
        self.size = over_ranks(self._layout.comm, len(self._kept_owned))
        self._work = la.vector(self._index_map, dtype=np.float64)

    def _alike_cells(self) -> tuple[IntArray, IntArray]:
        """Cells that stand for all the others, and for each condensed cell the position of its model."""
        layout, cells = self._layout, self._cells
        over_cells = [integral for integral in self._form.integrals if integral.kind == CELL]
        alike = layout.cells.is_congruent[cells] & all(integral.program.is_uniform() for integral in over_cells)
        key = layout.material[cells]
        key[~alike] = layout.num_materials + np.arange(np.count_nonzero(~alike))
        for integral in over_cells:
            # Measures may overlap, and so name a cell several times.
            times = np.bincount(integral.entities[:, 0], minlength=layout.cells.num_owned)
            if (times != times[:1]).any():
                key = np.unique((times.max() + 1) * key + times[cells], return_inverse=True)[1]
        cell_with = np.full(key.max(initial=0) + 1, -1)
        cell_with[key] = cells
        return cell_with[cell_with >= 0], (np.cumsum(cell_with >= 0, dtype=np.int32) - 1)[key]

    def allocate(self, partial: bool) -> None:
        """Create the matrix. Only an iterative solver can use a partial one."""
        V, comm = self._form.spaces[0], self._layout.comm
        with phase("sparsity"):
            patches = self._patches(np.flatnonzero(self._shareable()) if partial else self._cells[:0])
            inserted = np.ones(len(self._cells), dtype=bool)
            inserted[patches.cells] = False
            self._inserted = np.flatnonzero(inserted)
            self._summed = self._empty_matrix()
            self.matrix = self.assembled = self._summed.matrix
            if on_any_rank(comm, len(patches.cells)):
                rows = (np.cumsum(self.kept, dtype=np.int32) - 1).take(patches.gather(self._rim_dofs))
                context = PartialMatrix(self.assembled, patches, rows, self._model_of[patches.cells[:, 0]])
                self.matrix = managed(PETSc.Mat().createPython(self.assembled.getSizes(), context, comm), V.mesh)
                self.matrix.setUp()

    def _patches(self, shared: IntArray) -> Patches:
        V = self._form.spaces[0]
        mesh = self._layout.cells
        if V.degree > 1 or mesh.grid is None or mesh.spacing.max() >= 1.5 * mesh.spacing.min():
            # One bilinear cell at a time is slower than a sparse matrix.
            return Patches.single(shared if V.degree > 1 else shared[:0], V._lagrange.nodes[:, self._rim])
        patches = Patches.of_four(self._layout, self._cells[shared], self._model_of[shared], self._rim)
        return patches._replace(cells=shared[patches.cells])

    def _shareable(self) -> BoolArray:
        """Condensed cells of a common model, with no unknown that is constrained, in the band or another rank's."""
        special = self._fixed | self._form.spaces[0]._in_band
        special[self._index_map.size_local :] = True
        shareable = (np.bincount(self._model_of) >= switches.SHARE_FROM)[self._model_of]
        # Lines are smoothed from the entries.
        shareable &= ~self._layout.cells.is_stretched[self._cells]
        shareable[flagged_elements(special, self._rim_dofs)] = False
        return shareable

    def _empty_matrix(self) -> SummedMatrix:
        comm, count = self._layout.comm, len(self._kept_owned)
        whole = np.flatnonzero(self._is_whole[: self._layout.cells.num_owned])
        tables = [self._rim_dofs.take(self._inserted, axis=0), *cell_tables(self._form.spaces[0], whole)]
        tables += [table for integral in self._rest if integral.kind != CELL for table in integral.tables()]
        numbers = np.full(len(self.kept), -1, dtype=PETSc.IntType)
        numbers[self._kept_owned] = first_index(comm, count) + np.arange(count, dtype=PETSc.IntType)
        return SummedMatrix(comm, from_owners(self._index_map, numbers), self._fixed, count, tables, self._layout.mesh)

    def _chunks(self, count: int) -> list[slice]:
        return chunks(count, max(1, switches.BATCH_ENTRIES // len(self._rim) ** 2))

    def _eliminate(self) -> FloatArray:
        """Factorise the models' inner blocks, and return their Schur complements."""
        count, rim, inside = len(self._models), self._rim, self._inside
        schur = np.empty((count, len(rim), len(rim)))
        # From the inner load and the rim values to the inner values, and from the inner load to the rim load.
        self._recover = np.empty((count, len(inside), len(inside) + len(rim)))
        self._pass_on = np.empty((count, len(rim), len(inside)))
        position = np.full(self._layout.cells.num_owned, -1, dtype=np.int32)
        position[self._models] = np.arange(count)
        parts = [(i, position[i.entities[:, 0]]) for i in self._form.integrals if i.kind == CELL]
        for chunk in chunks(count, max(1, 10 * switches.BATCH_ENTRIES // (len(rim) + len(inside)) ** 2)):
            matrices = np.zeros((len(self._models[chunk]), *[len(rim) + len(inside)] * 2))
            for integral, model in parts:
                chosen = np.flatnonzero((model >= chunk.start) & (model < chunk.stop))
                distinct, first, times = np.unique(model[chosen], return_index=True, return_counts=True)
                for entities, _, tensors in integral.on(chosen[first]).tensors():
                    matrices[distinct[entities] - chunk.start] += times[entities, None, None] * tensors
            inner = matrices[:, inside[:, None], inside]
            inverse = _inverse(inner, np.abs(matrices).max(axis=(1, 2)))
            outward = matrices[:, inside[:, None], rim]
            self._pass_on[chunk] = matrices[:, rim[:, None], inside] @ inverse
            self._recover[chunk] = np.concatenate([inverse, -inverse @ outward], axis=2)
            schur[chunk] = matrices[:, rim[:, None], rim] - self._pass_on[chunk] @ outward
        return schur

    def assemble(self) -> None:
        """With the present data.

        Raises:
            SingularCellError: If some cell cannot be condensed.
        """
        comm, matrix = self._layout.comm, self.assembled
        with phase("matrix"):
            with collectively(comm):
                schur = self._eliminate()
            self._summed.clear()
            try:
                with collectively(comm):
                    self._summed.add(self._rim_dofs.take(self._inserted, axis=0), schur, self._model_of[self._inserted])
                    for integral in self._rest:
                        for _, (dofs, _), tensors in integral.tensors():
                            self._summed.add(dofs, tensors)
            finally:
                matrix.assemble()
            if self.matrix is not matrix:
                self.matrix.getPythonContext().set_models(schur)
                self.matrix.assemble()

    def complete(self) -> None:
        """Give a partial matrix all its entries, for good."""
        self.allocate(partial=False)
        self.assemble()

    def _apply(self, operators: FloatArray, chunk: slice, vectors: FloatArray) -> FloatArray:
        """For some condensed cells, each one's operator times its row of `vectors`."""
        if len(operators) > switches.FEW_MODELS:
            return (operators[self._model_of[chunk]] @ vectors[..., None])[..., 0]
        # All of them in one large product are quicker than each in a small one.
        every = vectors @ operators.reshape(-1, operators.shape[2]).T
        rows = np.arange(len(vectors)) * len(operators) + self._model_of[chunk]
        return every.reshape(-1, operators.shape[1]).take(rows, axis=0)

    def reduce(self, b: PETSc.Vec, reduced: PETSc.Vec) -> None:
        """The right side of the condensed system, from that of the whole one."""
        load, work = b.array_r, self._work
        work.array[:] = 0
        for chunk in self._chunks(len(self._cells)):
            passed = self._apply(self._pass_on, chunk, load.take(self._inside_dofs[chunk]))
            np.subtract.at(work.array, self._rim_dofs[chunk].ravel(), passed.ravel())
        work.array[self._fixed] = 0
        work.scatter_reverse(la.InsertMode.add)
        work.array[: len(load)] += load
        work.array.take(self._kept_owned, out=reduced.array_w, mode="clip")

    def restrict(self, x: PETSc.Vec, reduced: PETSc.Vec) -> None:
        """The kept unknowns of a whole vector."""
        x.array_r.take(self._kept_owned, out=reduced.array_w, mode="clip")

    def expand(self, reduced: PETSc.Vec, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """The solution of the whole system, from that of the condensed one."""
        load, solution, work = b.array_r, x.array_w, self._work
        work.array[self._kept_owned] = solution[self._kept_owned] = reduced.array_r
        work.scatter_forward()
        # The Dirichlet values are in b already.
        work.array[self._fixed] = 0
        for chunk in self._chunks(len(self._cells)):
            inside = self._inside_dofs[chunk]
            given = np.hstack([load.take(inside), work.array.take(self._rim_dofs[chunk])])
            solution[inside] = self._apply(self._recover, chunk, given)


def _inverse(blocks: FloatArray, scale: FloatArray) -> FloatArray:
    try:
        inverse = np.linalg.inv(blocks)
    except np.linalg.LinAlgError:
        raise SingularCellError from None
    if not (np.abs(inverse).max(axis=(1, 2), initial=0) * scale < _MAX_CONDITION).all():
        raise SingularCellError
    return inverse
