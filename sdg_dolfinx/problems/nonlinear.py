"""Nonlinear problems from users' own forms, solved by PETSc SNES."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl

from ..arrays import FloatArray
from ..assembly.blocks import (
    BilinearBlocks,
    Conditions,
    Lifting,
    LinearBlocks,
    VectorLayout,
    is_sequence,
    renewed_matrices,
)
from ..edges.contact import joined
from ..edges.terms import completed
from ..lifetime import managed
from ..parallel import on_any_rank
from ..progress import log_iterations
from ..schemes.limits import warn_of_foreign_terms
from ..solvers.failures import ConvergenceError, forget_factorisations, reason_name, reporting_failure
from ..solvers.gauge import Gauge
from ..solvers.islands import report_islands
from ..solvers.methods import MOST_SPARE_MEMORY, direct_defaults, name_fields
from ..solvers.options import Options
from ..spaces.any_space import Space, constrained, local_size, owned_units, stock_space
from ..spaces.slivers import with_unknowns
from .correctors import CANCELS, warn_of_cancelling_flux
from .fronts import Fronts
from .instabilities import warn_of_loose_diffusion
from .junctions import warn_of_point_contacts
from .unknowns import Compiled, Definition, set_jumps, unknown_functions

_NEWTON_DEFAULTS = {"snes_type": "newtonls", "snes_rtol": 0, "snes_stol": 1e-8}
"""The step decides. A residual mixes units: with a small β, it falls by any factor once the Dirichlet rows hold."""


def _test_space(form: Any) -> Space:
    if isinstance(form, ufl.Form) and len(form.arguments()) == 1:
        return form.arguments()[0].ufl_function_space()
    # This one knows what to say.
    return LinearBlocks(form).spaces[0]


def _jacobian(F: Any, u: Any) -> Any:
    def block(form: Any, function: Any) -> Any:
        if function not in form.coefficients():
            return None
        return ufl.derivative(form, function, ufl.TrialFunction(function.function_space))

    return [[block(form, function) for function in u] for form in F] if is_sequence(F) else block(F, u)


class NonlinearProblem:
    """The problem F(u; v) = 0, on immersed and stock spaces, with DOLFINx's arguments. All methods are collective.

    The default is Newton's method with a line search and a direct solver.

    Args:
        F: A linear UFL form that depends on u, or a list of them.
        u: The start and the result: a function, or a list of them.
        bcs: From `dirichletbc` or `InterfaceProblem.bcs`.
        J: The Jacobian; by default the derivative of F.
        P: A form like J, from which the preconditioner is built.
        kind: The PETSc matrix type; `"nest"` keeps blocks apart.
        petsc_options: Override the default solver.
        petsc_options_prefix: Under which PETSc's global options reach this solver.
        form_compiler_options: For FFCx.
        jit_options: For the C compiler.

    Attributes:
        u: As given.
        F, J, bcs: As given. A change of these or of `u` takes effect in the next `solve`.
        A: The Jacobian matrix.
        b: The residual vector.
        x: The solution vector.
        solver: The PETSc SNES.
    """

    def __init__(
        self,
        F: Any,
        u: Any,
        *,
        bcs: Sequence[Any] | None = None,
        J: Any = None,
        P: Any = None,
        kind: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "sdg_",
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        self.F, self.J, self.bcs, self.u, self._P = F, J, [] if bcs is None else bcs, u, P
        self._compilers, self._kind = (form_compiler_options, jit_options), kind
        self._options = Options(petsc_options_prefix, petsc_options)
        spaces = [_test_space(form) for form in (F if is_sequence(F) else [F])]
        self._layout, self._units = VectorLayout(spaces, is_sequence(F), kind), owned_units(spaces)
        self.b, self.x = self._layout.create(), self._layout.create()

        mesh = spaces[0].mesh
        self.solver = managed(PETSc.SNES().create(mesh.comm), mesh)
        self.solver.setOptionsPrefix(petsc_options_prefix)
        self._matrices: list[PETSc.Mat] = []
        self._definition = Definition()
        self._define()
        self._defaults = _NEWTON_DEFAULTS | direct_defaults(self._options, self._matrices[-1], False, P is None)
        with self._options.applied(self._defaults):
            self.solver.setFromOptions()
        name_fields(self.solver.getKSP(), self.A, self._options, [function.name for function in self._system.functions])

    def _compile(self, conditions: Conditions, functions: list[Any], fronts: Fronts) -> Compiled:
        # The Jacobian is the derivative of the edge terms too.
        rows = (with_unknowns(form, functions) for form in (self.F if is_sequence(self.F) else [self.F]))
        F = [completed(joined(form, functions), functions) for form in rows]
        fronts.derive(F, functions)
        F = fronts.in_rows(F)
        F = F if is_sequence(self.F) else F[0]
        residual = LinearBlocks(F, self._compilers, self._layout.spaces, conditions=conditions)
        given = [_jacobian(F, self.u) if self.J is None else fronts.in_matrix(self.J)]
        given += [] if self._P is None else [fronts.in_matrix(self._P)]
        left = [BilinearBlocks(form, self._compilers, conditions) for form in given]
        conditions.check_all_apply(left[0].column_spaces)
        return left, residual

    def _define(self) -> None:
        conditions, functions = Conditions(self.bcs), unknown_functions(self.u, self._layout.spaces)
        left, residual = self._definition.compiled(partial(self._compile, conditions, functions))
        warn_of_foreign_terms(self._definition.forms)
        self._jacobian, self._rows = left[0], residual.forms
        warn_of_loose_diffusion(self._jacobian)

        had_matrices, self._matrices = bool(self._matrices), renewed_matrices(left, self._kind, self._matrices)
        self.A, self._system = self._matrices[0], _System(residual, left, conditions, self._layout, functions)
        self.solver.setFunction(self._system.residual, self.b)
        self.solver.setJacobian(self._system.jacobian, self.A, self._matrices[-1])
        if had_matrices:
            forget_factorisations(self.solver.getKSP(), [self.A, self._matrices[-1]])
        self._definition.record(self.F, self.J, self.bcs, self.u)

    def solve(self) -> Any:
        """Solve, starting from `u`, and return `u`.

        Raises:
            ConvergenceError: If the result would not solve the system. `u` then has its start values again.
        """
        if not self._definition.holds(self.F, self.J, self.bcs, self.u):
            self._define()
        system = self._system
        system.conditions.update()
        stiffness = self._jacobian.stiffness()
        self._jacobian.weigh_seams()
        fixed = [constrained(stock_space(V), system.conditions.dirichlet) for V in self._layout.spaces]
        report_islands(self._jacobian, fixed)
        start = [function.x.array.copy() for function in system.functions]
        try:
            self._iterate()
        except BaseException:
            for function, values in zip(system.functions, start):
                function.x.array[:] = values
            forget_factorisations(self.solver.getKSP(), [self.A, self._matrices[-1]])
            raise
        for i, function in enumerate(system.functions):
            warn_of_point_contacts(function, stiffness[i].beta)
            if stiffness[i].contrast > CANCELS:
                warn_of_cancelling_flux(function, self._jacobian.forms[i][i], self._rows[i], is_residual=True)
        return self.u

    def _iterate(self) -> None:
        system, snes = self._system, self.solver
        set_jumps(system.functions, system.conditions)
        # An error within PETSc leaves the vector that it was given locked.
        x = managed(self.x.duplicate())
        self._layout.write(system.unknowns(), x)
        start, (rtol, atol, stol, most) = managed(x.copy()), snes.getTolerances()
        try:
            self._run(x, goes_on=False)
        except ConvergenceError:
            if self._makes_room_for_pivots():
                return self._iterate()
            if not self._is_blinded_by_round_off(x):
                raise
            self._run_with_full_steps(x)
        self._resolve_variation(x)
        reasons, gauge = PETSc.SNES.ConvergedReason, self._gauge(x)
        misfit = gauge.misfit_of(self.b, x)
        if snes.getConvergedReason() in (reasons.CONVERGED_FNORM_ABS, reasons.CONVERGED_FNORM_RELATIVE) and not (
            misfit.is_within(max(10 * rtol, 100 * stol, 1e-10)) or misfit.residual <= 10 * atol
        ):
            # The user's tolerance has seen only the largest rows, such as the Dirichlet ones beside a small β.
            snes.setTolerances(rtol=0, atol=0)
            try:
                self._run(x)
            finally:
                snes.setTolerances(rtol, atol, stol, most)
            misfit = self._gauge(x).misfit_of(self.b, x)
        # Steps are short near a solution, but also where the line search or the linear solver is stuck.
        is_stuck = snes.getConvergedReason() == reasons.CONVERGED_SNORM_RELATIVE and not misfit.is_within(
            max(100 * stol, 1e-10)
        )
        if snes.getConvergedReason() == reasons.CONVERGED_ITS:
            # A given number of steps promises nothing, but a singular Jacobian sends them far away.
            system.residual(snes, start, first := managed(self.b.duplicate()))
            start.axpy(-1, x)
            before = gauge.misfit_of(first, start)
            is_stuck = gauge.is_huge(before.solution, before.residual) and misfit.residual > 1e-3 * before.residual
        if is_stuck:
            raise ConvergenceError(
                "Newton's method reported success, but the residual has not fallen. Check that the problem has a "
                "solution, that J is the derivative of F, and that the linear solver converges."
            )
        x.copy(self.x)
        self._layout.read(x, [function.x for function in system.functions])

    def _resolve_variation(self, x: PETSc.Vec) -> None:
        """Go on if the last step was short only beside a large constant level, as a pressure in pascals has."""
        snes, comm, squares = self.solver, x.comm.tompi4py(), 0.0
        if snes.getConvergedReason() != PETSc.SNES.ConvergedReason.CONVERGED_SNORM_RELATIVE:
            return
        self._layout.read(x, [function.x for function in self._system.functions])
        for V, values in zip(self._layout.spaces, self._system.unknowns()):
            index_map, size = V.dofmap.index_map, V.dofmap.index_map_bs
            own = values[: size * index_map.size_local].reshape(-1, size)
            squares += np.square(own - comm.allreduce(own.sum(axis=0)) / index_map.size_global).sum()
        stol, norm = snes.getTolerances()[2], x.norm()
        # Newton's method squares this error.
        allowed = max(1e3 * stol * np.sqrt(comm.allreduce(squares)), 1e-11 * norm)
        if snes.getSolutionUpdate().norm() > allowed:
            snes.setTolerances(stol=allowed / norm)
            try:
                self._run(x)
            except ConvergenceError:
                if not self._gauge(x).misfit_of(self.b, x).is_within(1e-13):
                    raise
            finally:
                snes.setTolerances(stol=stol)

    def _makes_room_for_pivots(self) -> bool:
        """Small diagonal blocks can make MUMPS postpone more pivots than its estimate of the memory allows for."""
        ksp = self.solver.getKSP()
        is_full = on_any_rank(
            self.x.comm.tompi4py(), ksp.getPC().getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY
        )
        if not is_full or self._defaults.get("mat_mumps_icntl_14", MOST_SPARE_MEMORY) == MOST_SPARE_MEMORY:
            return False
        self._defaults["mat_mumps_icntl_14"] = MOST_SPARE_MEMORY
        forget_factorisations(ksp, [self.A, self._matrices[-1]])
        return True

    def _is_blinded_by_round_off(self, x: PETSc.Vec) -> bool:
        """Near the solution, a stiff material's round-off can hide a soft one's progress from the line search."""
        snes, reasons = self.solver, PETSc.SNES.ConvergedReason
        is_default = snes.getType() == "newtonls" and not self._options.any_under("snes_")
        has_stalled = snes.getConvergedReason() in (reasons.DIVERGED_LINE_SEARCH, reasons.DIVERGED_MAX_IT)
        return is_default and has_stalled and self._gauge(x).misfit_of(self.b, x).is_within(1e-8)

    def _run_with_full_steps(self, x: PETSc.Vec) -> None:
        def search_by(kind: str) -> None:
            with self._options.applied({"snes_linesearch_type": kind}):
                self.solver.setFromOptions()

        search_by("basic")
        try:
            self._run(x)
        finally:
            search_by("bt")

    def _run(self, x: PETSc.Vec, goes_on: bool = True) -> None:
        """The solver's count of steps includes those of the runs from which this one goes on."""
        system, snes = self._system, self.solver
        system.error, earlier = None, snes.getIterationNumber() * goes_on
        log_iterations(snes)
        try:
            with self._options.applied(self._defaults), reporting_failure(snes):
                snes.solve(None, x)
        finally:
            snes.setIterationNumber(earlier + snes.getIterationNumber())
            if system.error is not None:
                raise system.error
        if snes.getConvergedReason() <= 0:
            raise ConvergenceError(
                f"Newton's method stopped with {reason_name(snes)} after {snes.getIterationNumber()} steps. "
                "Start closer to the solution, or take smaller steps in time or load."
            )

    def _gauge(self, x: PETSc.Vec) -> Gauge:
        """Of the last Jacobian. It also puts the residual at x into b."""
        if not self.solver.getIterationNumber() or not self.A.assembled:
            self._system.jacobian(self.solver, x, self.A)
        self._system.residual(self.solver, x, self.b)
        return Gauge(self.A, self._units)


class _System:
    """The callbacks of SNES. They do not refer to the solver, so that no cycle keeps PETSc objects alive.

    Attributes:
        error: What a callback raised. PETSc gets NaN instead, and stops in an orderly way.
    """

    def __init__(
        self,
        residual: LinearBlocks,
        forms: Sequence[BilinearBlocks],
        conditions: Conditions,
        layout: VectorLayout,
        functions: Sequence[Any],
    ) -> None:
        self._residual, self._left = residual, forms
        self._lifting = Lifting(forms[0], conditions)
        self.conditions, self.layout, self.functions = conditions, layout, functions
        self.error: Exception | None = None

    def unknowns(self) -> list[FloatArray]:
        return [function.x.array[: local_size(function.function_space)] for function in self.functions]

    def residual(self, _: PETSc.SNES, x: PETSc.Vec, b: PETSc.Vec) -> None:
        self.layout.read(x, [function.x for function in self.functions])
        try:
            if self.error is None:
                self.layout.write(self._residual.assemble(self._lifting, self.conditions, self.unknowns()), b)
        except Exception as error:
            self.error = error
        if self.error is not None:
            b.set(float("nan"))

    def jacobian(self, _: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self.layout.read(x, [function.x for function in self.functions])
        for blocks, matrix in zip(self._left, matrices):
            matrix.zeroEntries()
            try:
                blocks.add_to(matrix, self.conditions)
            except Exception as error:
                self.error = error
                matrix.assemble()
