"""Forms, or blocks of them, as PETSc vectors and matrices. A single form is a system of one block."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import cpp, fem, la

from .. import compat
from ..arrays import FloatArray
from ..lifetime import managed
from ..parallel import on_any_rank
from ..progress import phase
from ..spaces.any_space import conditions_on, constrained, stock_space
from ..spaces.conditions import DirichletCondition, InterfaceCondition
from .form import Form
from .lifting import DirichletLifting, JumpLifting, WallLifting
from .loads import Load
from .locking import warn_of_locking
from .sparsity import make_room
from .stiffness import Stiffness, stiffness_of

NEST = "nest"


def is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple)


def _compile(form: Any, options: tuple[Any, Any], rank: int, conditions: "Conditions | None") -> Form | None:
    if form is None or (isinstance(form, ufl.Form) and form.empty()):
        return None
    compiled = Form.of(form, *options, conditions.weak if conditions else ())
    if len(compiled.spaces) != rank:
        raise ValueError(
            f"Expected a {('linear', 'bilinear')[rank - 1]} form, but got one with {len(compiled.spaces)} test and "
            "trial functions. ufl.lhs and ufl.rhs separate the two."
        )
    return compiled


def _common_space(forms: Sequence[Form | None], argument: int) -> Any:
    spaces = [form.spaces[argument] for form in forms if form is not None]
    if not spaces:
        raise ValueError("A form, or a whole row or column of blocks, is empty. Give it a term with a zero Constant.")
    if any(stock_space(space) != stock_space(spaces[0]) for space in spaces):
        raise ValueError(
            "The blocks of one row must share their test space, and those of one column their trial space."
        )
    return spaces[0]


class Conditions:
    """A list of essential conditions, sorted by kind."""

    def __init__(self, bcs: Sequence[Any] | None) -> None:
        if bcs is not None and not is_sequence(bcs):
            raise TypeError("bcs must be a list of conditions.")
        self._ours = [bc for bc in bcs or () if isinstance(bc, DirichletCondition | InterfaceCondition)]
        self.interface = [bc for bc in self._ours if isinstance(bc, InterfaceCondition)]
        self.weak = [bc for bc in self._ours if isinstance(bc, DirichletCondition) and bc._is_weak]
        self.dirichlet = [getattr(bc, "_stock", bc) for bc in bcs or () if not isinstance(bc, InterfaceCondition)]
        if not all(isinstance(bc, fem.DirichletBC) for bc in self.dirichlet):
            raise TypeError("bcs must hold conditions from dirichletbc or from InterfaceProblem.bcs.")

    def update(self) -> None:
        """Evaluate the data anew where it has changed."""
        for condition in self._ours:
            condition._update()

    def holds(self, space: Any) -> bool:
        """Whether any of them has some effect on this space. In a void, one has none. Collective."""
        is_fixed = constrained(stock_space(space), self.dirichlet).any()
        return on_any_rank(space.mesh.comm, is_fixed or any(bc._touches_space() for bc in self.weak))

    def all_apply(self, spaces: Sequence[Any]) -> bool:
        """Whether each condition belongs to one of these spaces."""
        applied = {id(bc) for space in spaces for bc in conditions_on(stock_space(space), self.dirichlet)}
        return applied == set(map(id, self.dirichlet)) and all(bc.function_space in spaces for bc in self.interface)

    def check_all_apply(self, spaces: Sequence[Any]) -> None:
        """Refuse conditions that would be silently ignored."""
        if not self.all_apply(spaces):
            raise ValueError("A condition in bcs belongs to a space that the problem does not have.")

    def particular(self, space: Any) -> Any:
        """The function with the jumps that are prescribed on this space, if there are any."""
        found = [bc.function for bc in self.interface if bc.function_space is space and not bc.is_zero]
        return found[-1] if found else None


class VectorLayout:
    """How the unknowns of some spaces lie in one PETSc vector."""

    def __init__(self, spaces: Sequence[Any], is_block: bool, kind: Any = None) -> None:
        self.spaces, self._is_block = list(spaces), is_block
        self._nested = is_block and (kind == NEST or is_sequence(kind))
        self.maps = [(V.dofmap.index_map, V.dofmap.index_map_bs) for V in spaces]
        self._owned = [index_map.size_local * size for index_map, size in self.maps]
        self.size = sum(index_map.size_global * size for index_map, size in self.maps)
        self._offsets = list(accumulate(self._owned, initial=0))

    def create(self) -> PETSc.Vec:
        """A zero vector of the type that DOLFINx would create."""
        if self._nested:
            return managed(cpp.fem.petsc.create_vector_nest(self.maps), self.maps)
        if not self._is_block:
            (index_map, size), mesh = self.maps[0], self.spaces[0].mesh
            sizes = self._owned[0], index_map.size_global * size
            return managed(
                PETSc.Vec().createGhost(index_map.ghosts.astype(PETSc.IntType), sizes, size, mesh.comm), mesh
            )
        vector = managed(cpp.fem.petsc.create_vector_block(self.maps), self.maps)
        ghosts = accumulate((index_map.num_ghosts * size for index_map, size in self.maps), initial=self._offsets[-1])
        vector.setAttr("_blocks", (tuple(self._offsets), tuple(ghosts)))
        return vector

    def create_for_problem(self) -> PETSc.Vec:
        """The same, but sequential on one rank. PETSc then sets up no scatter, and no second communicator."""
        mesh, size = self.spaces[0].mesh, self.maps[0][1]
        if self._is_block or mesh.comm.size > 1:
            return self.create()
        vector = managed(PETSc.Vec().createSeq(self.size, size, mesh.comm), mesh)
        vector.setLGMap(PETSc.LGMap().create(np.arange(self.size // size, dtype=PETSc.IntType), size, mesh.comm))
        return vector

    def check(self, vector: PETSc.Vec, name: str) -> None:
        """Refuse a user's vector of another kind or size."""
        if not isinstance(vector, PETSc.Vec):
            raise TypeError(f"{name} must be a PETSc vector, such as x.petsc_vec, not {type(vector).__name__}.")
        if vector.getSize() != self.size:
            raise ValueError(f"{name} has {vector.getSize()} entries, but the form's spaces have {self.size} unknowns.")

    def local_vectors(self) -> list[la.Vector]:
        """One zero vector with ghosts for each space."""
        return [la.vector(*index_map, dtype=np.float64) for index_map in self.maps]

    def write(self, arrays: Sequence[FloatArray], vector: PETSc.Vec, add: bool = False) -> None:
        """Put the owned parts of local arrays into the vector."""
        if vector.getType() == NEST:
            for array, count, part in zip(arrays, self._owned, vector.getNestSubVecs()):
                part.array_w[:] = array[:count] + part.array_r if add else array[:count]
            vector.stateIncrease()
        else:
            values = np.concatenate([array[:count] for array, count in zip(arrays, self._owned)])
            vector.array_w[:] = values + vector.array_r if add else values

    def read(self, vector: PETSc.Vec, targets: Sequence[Any]) -> None:
        """Fill one DOLFINx-like vector for each space, ghosts included."""
        if vector.getType() == NEST:
            parts = [part.array_r for part in vector.getNestSubVecs()]
        else:
            parts = np.split(vector.array_r, self._offsets[1:-1])
        for target, part in zip(targets, parts):
            target.array[: len(part)] = part
            target.scatter_forward()


class BilinearBlocks:
    """A bilinear form or a table of them.

    Attributes:
        forms: The table, compiled.
    """

    def __init__(self, a: Any, options: tuple[Any, Any] = (None, None), conditions: Conditions | None = None) -> None:
        self.is_block = is_sequence(a)
        table = a if self.is_block else [[a]]
        if not all(is_sequence(row) and len(row) == len(table[0]) for row in table):
            raise ValueError("A block form must be a list of rows of equal length, with None for an empty block.")
        with phase("forms"):
            self.forms = [[_compile(form, options, 2, conditions) for form in row] for row in table]
        self.row_spaces = [_common_space(row, 0) for row in self.forms]
        self.column_spaces = [_common_space(column, 1) for column in zip(*self.forms)]
        self.inputs = [terminal for _, _, form in self for terminal in form.inputs]

    def __iter__(self) -> Iterator[tuple[int, int, Form]]:
        return ((i, j, form) for i, row in enumerate(self.forms) for j, form in enumerate(row) if form is not None)

    def stiffness(self) -> list[Stiffness]:
        """Of the blocks on the diagonal, with the present data. Refuses one that is not elliptic. Collective."""
        found = [stiffness_of(row[i]) for i, row in enumerate(self.forms) if i < len(row)]
        for i, stiffness in enumerate(found):
            warn_of_locking(self.forms[i], i, stiffness)
        return found

    def weigh_seams(self) -> None:
        """Suit the edge terms between different materials to the present data, for both sides. Collective."""
        for i, j, form in self:
            if i == j and form.scales and form.has_flux and form.spaces[0] is form.spaces[1]:
                form.spaces[0]._scales.adapt(stiffness_of(form).beta)

    def create_matrix(self, kind: Any = None) -> PETSc.Mat:
        """An empty matrix with the right sparsity."""
        patterns = [[None if form is None else form.pattern() for form in row] for row in self.forms]
        kinds = [] if kind in (None, NEST, "mpi") else [kind]
        with phase("sparsity"):
            if not self.is_block:
                matrix = compat.create_matrix(patterns[0][0], *kinds)
            elif kind == NEST or is_sequence(kind):
                matrix = compat.create_nest_matrix(patterns, *kinds)
                # A Krylov method takes its work vectors from the matrix, and they must match the right side.
                matrix.setNestVecType(NEST)
            else:
                matrix = compat.create_block_matrix(patterns, *kinds)
            if not all(form.fits_pattern for _, _, form in self):
                is_nest = matrix.getType() == NEST
                parts = (
                    [(matrix.getNestSubMatrix(i, j), [[form]]) for i, j, form in self]
                    if is_nest
                    else [(matrix, self.forms)]
                )
                for part, forms in parts:
                    make_room(part, forms)
        return managed(matrix, self.row_spaces[0].mesh)

    def _blocks_of(self, matrix: PETSc.Mat) -> Iterator[tuple[Form, PETSc.Mat, bool]]:
        """Each form, the matrix that takes its local indices, and whether that is a view into a larger one."""
        if not self.is_block or matrix.getType() == NEST:
            for i, j, form in self:
                yield form, matrix.getNestSubMatrix(i, j) if self.is_block else matrix, False
            return
        rows, columns = (
            cpp.la.petsc.create_index_sets(VectorLayout(spaces, True).maps)
            for spaces in (self.row_spaces, self.column_spaces)
        )
        for i, j, form in self:
            block = matrix.getLocalSubMatrix(rows[i], columns[j])
            yield form, block, True
            matrix.restoreLocalSubMatrix(rows[i], columns[j], block)

    def add_to(self, matrix: PETSc.Mat, conditions: Conditions, diagonal: float = 1.0) -> None:
        """Add the forms, put `diagonal` on the constrained rows, and finish the matrix."""
        bcs = conditions.dirichlet
        for i, (row, space) in enumerate(zip(self.forms, self.row_spaces)):
            if self.is_block and i < len(row) and row[i] is None and conditions_on(stock_space(space), bcs):
                raise ValueError(f"Block ({i}, {i}) is None, but its space has a Dirichlet condition. Give it a form.")
            if self.row_spaces.count(space) > 1 and (
                conditions_on(stock_space(space), bcs) or any(bc.function_space is space for bc in conditions.interface)
            ):
                raise ValueError(
                    "Two unknowns of the block system share one space, so its conditions would hold for both. Call "
                    "functionspace once for each unknown."
                )
        with phase("matrix"):
            try:
                for form, block, is_view in self._blocks_of(matrix):
                    form.add_to_matrix(block, bcs, is_view)
            finally:
                # Also after an error in the data, so that the matrix can be used again.
                matrix.assemble(PETSc.Mat.AssemblyType.FLUSH)
            for form, block, _ in self._blocks_of(matrix):
                test, trial = map(stock_space, form.spaces)
                if test == trial:
                    cpp.fem.petsc.insert_diagonal(block, test._cpp_object, [bc._cpp_object for bc in bcs], diagonal)
            matrix.assemble()


def renewed_matrices(blocks: Sequence[BilinearBlocks], kind: Any, old: Sequence[PETSc.Mat]) -> list[PETSc.Mat]:
    """An empty matrix for each, with the null spaces of those that they replace."""
    matrices = [each.create_matrix(kind) for each in blocks]
    for matrix in matrices:
        if matrix.getType().endswith("aij"):
            # Rows that the user zeroes must take their entries back at the next assembly.
            matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    for before, matrix in zip(old, matrices):
        for name in ("NullSpace", "TransposeNullSpace", "NearNullSpace"):
            if (space := getattr(before, f"get{name}")()).handle:
                getattr(matrix, f"set{name}")(space)
    return matrices


class Lifting:
    """What the conditions of a system move to its right side. They are one set for all columns, or one for each."""

    def __init__(self, a: BilinearBlocks, conditions: Conditions | Sequence[Conditions]) -> None:
        self._a = a
        self._conditions = [conditions] * len(a.column_spaces) if isinstance(conditions, Conditions) else conditions
        self._dirichlet = [(i, j, DirichletLifting(form, self._conditions[j].dirichlet)) for i, j, form in a]
        self._walls = [(i, j, WallLifting(form, self._weak(form, j))) for i, j, form in a if self._conditions[j].weak]
        self._jumps: dict[Any, JumpLifting] = {}

    def _weak(self, form: Form, column: int) -> list[DirichletCondition]:
        """The column's conditions; and those of another test space, on which the penalty depends."""
        test, trial = form.spaces
        rows = (each for each, V in zip(self._conditions, self._a.column_spaces) if V is test and V is not trial)
        return list(dict.fromkeys(bc for each in (self._conditions[column], *rows) for bc in each.weak))

    def subtract_walls(self, arrays: Sequence[FloatArray], x0: Sequence[FloatArray] | None, alpha: float) -> None:
        """The data of Nitsche's terms."""
        for i, j, lifting in self._walls:
            lifting.subtract(arrays[i], None if x0 is None else x0[j], alpha)

    def subtract(self, arrays: Sequence[FloatArray], x0: Sequence[FloatArray] | None, alpha: float) -> None:
        """The Dirichlet data and, unless x0 carries them already, the jumps."""
        for i, j, lifting in self._dirichlet:
            lifting.subtract(arrays[i], None if x0 is None else x0[j], alpha)
        self.subtract_walls(arrays, x0, alpha)
        for i, j, form in self._a if x0 is None else ():
            if (particular := self._conditions[j].particular(self._a.column_spaces[j])) is not None:
                if (key := (i, j, id(particular))) not in self._jumps:
                    self._jumps[key] = JumpLifting(form, particular)
                self._jumps[key].subtract(arrays[i])


class LinearBlocks:
    """A linear form or a list of them.

    Args:
        L: The forms. With `spaces`, an entry may be None or empty.
        options: For the form compiler and for the C compiler.
        spaces: The test spaces, if they are known.
        repeated: Whether to keep what does not change between assemblies.
        conditions: Those whose Nitsche terms the forms get.
    """

    def __init__(
        self,
        L: Any,
        options: tuple[Any, Any] = (None, None),
        spaces: Sequence[Any] | None = None,
        repeated: bool = False,
        conditions: Conditions | None = None,
    ) -> None:
        self.is_block = is_sequence(L)
        with phase("forms"):
            self.forms = [_compile(form, options, 1, conditions) for form in (L if self.is_block else [L])]
        self.spaces = list(spaces or (_common_space([form], 0) for form in self.forms))
        if len(self.forms) != len(self.spaces) or any(
            form is not None and stock_space(form.spaces[0]) != stock_space(space)
            for form, space in zip(self.forms, self.spaces)
        ):
            raise ValueError("The linear and the bilinear form must have the same test spaces, in the same order.")
        self._work = VectorLayout(self.spaces, self.is_block).local_vectors()
        self._adders: list[Form | Load | None] = list(self.forms)
        if repeated:
            self._adders = [form and Load(form, options) for form in self.forms]

    def assemble(
        self,
        lifting: Lifting | None = None,
        conditions: Conditions | None = None,
        x0: Sequence[FloatArray] | None = None,
    ) -> list[FloatArray]:
        """Local arrays whose owned parts are complete.

        With both, this is the right-hand side of the constrained system; with x0 too, its residual.
        """
        arrays, alpha = [vector.array for vector in self._work], 1.0 if x0 is None else -1.0
        with phase("vector"):
            for form, array in zip(self._adders, arrays):
                array[:] = 0
                if form is not None:
                    form.add_to_vector(array)
            if lifting is not None:
                lifting.subtract(arrays, x0, alpha)
            for i, (space, vector) in enumerate(zip(self.spaces, self._work)):
                vector.scatter_reverse(la.InsertMode.add)
                for bc in conditions_on(stock_space(space), conditions.dirichlet if conditions else []):
                    bc.set(vector.array, None if x0 is None else x0[i], alpha)
        return arrays
