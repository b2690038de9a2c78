"""A linear system that is assembled, condensed and preconditioned no more often than its data changes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np

from .. import switches
from ..arrays import EPS, FloatArray
from ..assembly.assemble import check_finite_matrix
from ..assembly.blocks import BilinearBlocks, Conditions, renewed_matrices
from ..assembly.condensation import CondensedSystem, SingularCellError
from ..diagnostics import warn
from ..lifetime import managed
from ..parallel import on_any_rank, over_ranks
from ..pointwise.snapshot import Snapshot
from ..spaces.any_space import Space, constrained, owned_units, stock_space
from ..spaces.space import FunctionSpace
from .failures import ConvergenceError
from .gauge import probe, product
from .islands import Islands, report_islands
from .linear import LinearSolver, Operators
from .methods import is_all_band, is_iterative
from .multilevel import Multilevel
from .options import Options
from .refinement import Residual, refine

_BLIND_OPTIONS = (
    *("ksp_type", "ksp_rtol", "ksp_max_it", "ksp_gmres_restart", "ksp_error_if_not_converged"),
    *("ksp_monitor", "ksp_monitor_true_residual", "ksp_converged_reason", "ksp_view"),
)
_BLIND_PREFIXES = ("band_", "seam_", "coarse_", "lines_", "mat_mumps_", "pc_factor_")
"""Options that mean the same for a condensed matrix as for the whole one."""

_BLIND_METHODS = ("setType", "setTolerances", "setGMRESRestart", "setErrorIfNotConverged", "setConvergenceHistory")
"""Likewise, of the KSP."""

_SOLVING_METHODS = ("solve", "solveTranspose", "matSolve", "matSolveTranspose", "setUp", "apply", "applyTranspose")
_RECALLING_METHODS = ("getSolution", "getRhs", "buildSolution", "buildResidual", "getFactorMatrix")


def resolution(V: FunctionSpace) -> float:
    """h^(m+1) in units of the domain's size: the scale of the relative L² error, down to round-off."""
    return max(V._layout.cells.cell_map.size_global ** -((V.degree + 1) / 2), 1e-10)


def _needs_refinement(V: Space, contrast: float) -> bool:
    """Whether round-off could shift a stiff inclusion by anything near the discretisation error."""
    # A large contact resistance holds a body as loosely as a high contrast would, and any term on the curve may be one.
    if isinstance(V, FunctionSpace) and not V._is_continuous:
        return True
    if not isinstance(V, FunctionSpace) or contrast <= switches.REFINE_ABOVE_CONTRAST:
        return False
    return EPS * contrast * V.dofmap.index_map.size_global > switches.REFINE_FROM * resolution(V)


def _balanced(integrated: Residual, islands: Islands, x: PETSc.Vec, residual: PETSc.Vec) -> None:
    integrated(x, residual)
    islands.balance(residual)


def _completed(system: CondensedSystem, islands: Islands | None) -> PETSc.Mat:
    if system.matrix is not system.assembled:
        system.complete()
        if islands:
            islands.hold(system.assembled, system.kept)
    return system.matrix


class System:
    """The left side of a linear problem. All methods are collective.

    It is *private* until the user reaches for its matrix, and only then may it be condensed.

    Args:
        ksp: A new one.
        options: For the solver.
        spaces: Of the unknown functions.
        fields: Their names.
        kind: The matrix type.

    Attributes:
        is_new: Whether the last solve was the first with its matrix.
        stiffness: Of the diagonal blocks, as last assembled.
    """

    def __init__(
        self, ksp: PETSc.KSP, options: Options, spaces: Sequence[Space], fields: Sequence[str], kind: Any
    ) -> None:
        self._options, self._kind, self._comm = options, kind, spaces[0].mesh.comm
        self._units = owned_units(spaces)
        scale = resolution(spaces[0]) if isinstance(spaces[0], FunctionSpace) else 0
        self._solver = LinearSolver(ksp, options, float(np.clip(1e-3 * scale, 1e-12, 1e-9)), fields)
        self._is_private, self._is_assembled = True, False
        self._blocks: list[BilinearBlocks] = []
        self._fixed: list[FloatArray] = []
        self._matrices: list[PETSc.Mat] = []
        self._condensed: CondensedSystem | None = None
        self._islands: Islands | None = None
        self._as_assembled: list[Any] = []
        self._as_solved: list[Any] = []
        self._to_repeat: tuple[PETSc.Vec, PETSc.Vec] | None = None

    def define(self, blocks: list[BilinearBlocks], conditions: Conditions) -> None:
        """Take the bilinear forms, then those of the preconditioner if they differ, and the essential conditions."""
        a, self._conditions = blocks[0], conditions
        fixed = [constrained(stock_space(V), conditions.dirichlet) for V in a.column_spaces]
        same_forms = [each.forms for each in blocks] == [each.forms for each in self._blocks]
        if same_forms and not on_any_rank(self._comm, not all(map(np.array_equal, fixed, self._fixed))):
            return
        self._blocks, self._fixed, self._condensed = blocks, fixed, None
        self._data = Snapshot(self._comm, [terminal for each in blocks for terminal in each.inputs])
        if self._matrices and not same_forms:
            self._matrices = renewed_matrices(blocks, self._kind, self._matrices)

        V = a.row_spaces[0]
        is_immersed = isinstance(V, FunctionSpace) and not a.is_block and a.column_spaces[0] is V and self._kind is None
        self._space = V if is_immersed else None
        self._may_condense = (
            is_immersed
            and len(blocks) == 1
            and self._options.are_among(_BLIND_OPTIONS, _BLIND_PREFIXES)
            and V.method == "sdg"
            and not V.value_shape
            and V.dofmap.index_map.size_global >= switches.CONDENSE_FROM
            # At degree 1 nothing is eliminated, but equal cells still share their matrix.
            and (V.degree > 1 or not on_any_rank(self._comm, not V._layout.cells.is_congruent.all()))
        )

    def has_null_space(self) -> bool:
        """Whether the user has attached one to the matrix."""
        return bool(self._matrices and self._matrices[0].getNullSpace().handle)

    def public_matrix(self) -> PETSc.Mat:
        """The whole matrix, with the present data. From now on the solver works on it."""
        self._is_private = False
        if self._condensed is not None:
            self._condensed = None
            self._data.forget()
        self._assemble()
        return self._matrices[0]

    def before_first_use(self) -> None:
        """Give the KSP its operators and its method, unless it has them."""
        if not self._is_assembled:
            self._assemble()
            self._solver.prepare()

    def before_call(self, kind: str, method: str) -> None:
        """The user is about to call this method of the KSP or of its PC."""
        solver = self._solver
        if kind != "ksp" or method not in _BLIND_METHODS:
            # One rank alone may look at a matrix that exists already.
            self._is_private = False
            if self._condensed is not None:
                self.public_matrix()
                solver.prepare()
        if method in _RECALLING_METHODS and self._to_repeat is not None:
            solver.solve(*self._reduce(*self._to_repeat))
            self._to_repeat = None
        if method in _SOLVING_METHODS or ("Factor" in method and solver.ksp.getPC().getType() == "python"):
            self._to_repeat = None
            self._notice_edits()
            solver.prepare()
            # Nothing judges such a solve, so it gets the method that cannot stall.
            if solver.switch_to_direct(switches.FACTORISE_UP_TO) and not method.startswith("set"):
                solver.set_up()
        if method == "setType" or (kind == "pc" and method.startswith("set")):
            solver.chosen.add(f"{kind}_type")
        if method == "setFromOptions":
            solver.chosen |= {"ksp_type", "pc_type"} & PETSc.Options(solver.ksp.getOptionsPrefix()).getAll().keys()
        if method == "reset":
            solver.forget_operators()
            self._data.forget()
            self._is_assembled = False

    def _fingerprint(self) -> list[Any]:
        """Enough of the KSP's operators to show any change. PETSc's own counter misses those in a nested block."""
        matrix, approximation = self._solver.ksp.getOperators()
        return [
            product(matrix, probe(matrix)).tobytes(),
            approximation == matrix or product(approximation, probe(matrix)).tobytes(),
            matrix.getNullSpace().handle,
            matrix.getTransposeNullSpace().handle,
        ]

    def _notice_edits(self) -> bool:
        """Tell the solver of the user's changes, and say whether the matrix is now another than that of the forms."""
        if not on_any_rank(self._comm, not self._is_private):
            return False
        self._is_private = False
        now = self._fingerprint()
        if on_any_rank(self._comm, now != self._as_solved):
            self._as_solved = now
            self._solver.ksp.getOperators()[1].stateIncrease()
            self._solver.matrix_changed()
        return self._solver.ksp.getOperators()[0] != self._matrices[0] or on_any_rank(
            self._comm, now[0] != self._as_assembled[0]
        )

    def _assemble(self) -> bool:
        """Hand the solver operators with the present data, and say whether that took any work."""
        if not self._data.is_stale():
            return False
        self.stiffness = stiffness = self._blocks[0].stiffness()
        self._always_refines = any(
            _needs_refinement(V, s.contrast) for V, s in zip(self._blocks[0].row_spaces, stiffness)
        )
        operators = self._assemble_condensed() or self._assemble_whole()
        self._hold_islands()
        if self._space is not None:
            condensed = self._condensed
            kept = np.ones(len(self._fixed[0]), dtype=bool) if condensed is None else condensed.kept
            operators = operators._replace(
                multilevel=partial(Multilevel, self._space, stiffness[0], self._fixed[0], kept),
                completed=None if condensed is None else partial(_completed, condensed, self._islands),
                is_large=self._is_large(),
            )
        self._solver.use(operators)
        if self._condensed is None:
            self._as_assembled = self._as_solved = self._fingerprint()
        self._is_assembled = True
        self._data.save()
        return True

    def _is_large(self) -> bool:
        assert self._space is not None
        index_map, size = self._space.dofmap.index_map, self._space.dofmap.bs
        count = index_map.size_global * size if self._condensed is None else self._condensed.size
        if count < switches.ITERATE_FROM:
            return False
        in_band = over_ranks(self._comm, int(np.count_nonzero(self._space._in_band[: index_map.size_local])))
        return not is_all_band(count, size * in_band, self._comm.size)

    def _hold_islands(self) -> None:
        blocks, condensed = self._blocks[0], self._condensed
        if blocks.is_block:
            report_islands(blocks, self._fixed)
        elif islands := Islands(blocks.forms[0][0], self._fixed[0]):
            islands.report("Its level is arbitrary.")
            islands.hold(*((self._matrices[0], None) if condensed is None else (condensed.assembled, condensed.kept)))
        self._islands = None if blocks.is_block else islands

    def _assemble_whole(self) -> Operators:
        self._matrices = self._matrices or renewed_matrices(self._blocks, self._kind, [])
        for blocks, matrix in zip(self._blocks, self._matrices):
            matrix.zeroEntries()
            blocks.add_to(matrix, self._conditions)
            check_finite_matrix(matrix)
        return Operators(self._matrices[0], self._matrices[-1], self._units)

    def _assemble_condensed(self) -> Operators | None:
        if not self._may_condense or on_any_rank(self._comm, not self._is_private):
            return None
        if self._condensed is None:
            self._condensed = CondensedSystem(next(iter(self._blocks[0]))[2], self._fixed[0])
            self._condensed.allocate(partial=is_iterative(self._options, self._is_large()))
        condensed = self._condensed
        try:
            condensed.assemble()
        except SingularCellError:
            self._may_condense, self._condensed = False, None
            return None
        units = self._units if condensed.kept.all() else self._units.compress(condensed.kept[: len(self._units)])
        return Operators(condensed.matrix, condensed.matrix, units)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, integrated: Residual) -> None:
        """Solve with the present data.

        Args:
            b: The right side.
            x: The initial guess, and the result.
            integrated: The residual as the forms give it, which has less round-off than that of the matrix.

        Raises:
            ConvergenceError: If the result would not solve the system. x is then unchanged.
        """
        was_edited = self._data.has_been_saved and self._notice_edits()
        is_edited = self._notice_edits() if self._assemble() else was_edited
        self.is_new = self._solver.solves == 0
        if was_edited and not is_edited:
            warn(
                "The data in the bilinear form has changed or holds a callable, so the matrix is assembled anew, and "
                "your changes to its entries are lost. Put them into the form, or make them after the data's.",
                UserWarning,
            )
        if self._islands:
            self._islands.balance(b, check=True)
            integrated = partial(_balanced, integrated, self._islands)
        try:
            while True:
                try:
                    self._attempt(b, x, None if is_edited else integrated)
                    break
                except ConvergenceError:
                    if not self._solver.find_another_way():
                        raise
        except BaseException:
            self._solver.recover()
            raise
        self._to_repeat = None if self._condensed is None else (b, x)
        if self.is_new:
            self._warn_of_free_level(b)

    def _warn_of_free_level(self, b: PETSc.Vec) -> None:
        spaces = self._blocks[0].column_spaces
        if self._conditions.dirichlet or len(spaces) > 1 or self._solver.ksp.getOperators()[0].getNullSpace().handle:
            return
        zero, one = managed(b.duplicate()), managed(b.duplicate())
        zero.set(0)
        one.array_w[:] = spaces[0]._one()[: len(self._units)] if isinstance(spaces[0], FunctionSpace) else 1
        if self._solver.prepare().misfit(*self._reduce(zero, one)).is_within(1e-14):
            warn(
                "The system is singular: any constant may be added to this solution, and round-off has chosen one. "
                "Give a Dirichlet or Robin condition, attach the null space to A, or use InterfaceProblem."
            )

    def _attempt(self, b: PETSc.Vec, x: PETSc.Vec, integrated: Residual | None) -> None:
        solver = self._solver
        reduced_b, reduced_x = self._reduce(b, x)
        if solver.solve(reduced_b, reduced_x) and not (self._always_refines and integrated):
            self._expand(reduced_x, b, x)
            return

        def correct(residual: PETSc.Vec, correction: PETSc.Vec, size: float) -> None:
            reduced_residual, reduced_correction = self._reduce(residual, correction)
            solver.correct(reduced_residual, reduced_correction, size)
            self._expand(reduced_correction, residual, correction)

        def assembled(x: PETSc.Vec, residual: PETSc.Vec) -> None:
            solver.prepare().residual(b, x).copy(residual)

        trial = managed(x.duplicate())
        self._expand(reduced_x, b, trial)
        refine(trial, integrated or assembled, correct, self._units, 1e-6 if integrated else 1e-3)
        if not solver.is_solution(*self._reduce(b, trial)):
            raise ConvergenceError(
                "The solver reported success, but its result does not solve the system. Check that the right side is "
                "consistent, that any null space is the matrix's own, and that the solver's tolerances suit the units."
            )
        trial.copy(x)

    def _reduce(self, b: PETSc.Vec, x: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
        """The two vectors as the solver takes them. They are copies, since an error within PETSc leaves them locked."""
        if self._condensed is None or self._condensed.size == b.getSize():
            return managed(b.copy()), managed(x.copy())
        reduced_x, reduced_b = map(managed, self._condensed.matrix.createVecs())
        self._condensed.reduce(b, reduced_b)
        self._condensed.restrict(x, reduced_x)
        return reduced_b, reduced_x

    def _expand(self, reduced_x: PETSc.Vec, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._condensed is None or self._condensed.size == b.getSize():
            reduced_x.copy(x)
        else:
            self._condensed.expand(reduced_x, b, x)
