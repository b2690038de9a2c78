"""Configuring, running and judging one KSP, which lives as long as its problem."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from petsc4py import PETSc

from .. import switches
from ..arrays import FloatArray
from ..lifetime import managed
from ..parallel import on_any_rank
from ..progress import log_iterations, phase
from .cholesky import CholeskyPreconditioner, UnsuitedError
from .failures import check_converged, forget_factorisations, reporting_failure
from .gauge import Gauge
from .methods import (
    FACTORISATIONS,
    MOST_SPARE_MEMORY,
    direct_defaults,
    is_iterative,
    leaves_factorisation_open,
    name_fields,
)
from .multilevel import Multilevel
from .options import Options

_ROUND_OFF = 1e-12
"""The least tolerance."""


class Operators(NamedTuple):
    """What a solver works on.

    Attributes:
        matrix: The system's.
        approximation: What the preconditioner is built from.
        units: The size of the basis function of each of this rank's unknowns.
        multilevel: Makes the preconditioner of an immersed space, if the matrix belongs to one.
        completed: Gives a private matrix with all its entries, as a factorisation needs it.
        is_large: Whether that preconditioner pays.
    """

    matrix: PETSc.Mat
    approximation: PETSc.Mat
    units: FloatArray
    multilevel: Callable[[], Multilevel] | None = None
    completed: Callable[[], PETSc.Mat] | None = None
    is_large: bool = False


class LinearSolver:
    """Picks the method where the user leaves that open. All methods are collective.

    A type or tolerance that the user sets on the KSP counts as if it had been among the options.

    Args:
        ksp: A new one.
        options: The user's.
        tolerance: Of the multilevel method.
        fields: The names of the unknown functions.

    Attributes:
        chosen: Which of `ksp_type` and `pc_type` the user has set on the KSP, even if to the value that they had.
        solves: How many there have been with the present matrix.
    """

    def __init__(self, ksp: PETSc.KSP, options: Options, tolerance: float, fields: Sequence[str]) -> None:
        self.ksp, self._options, self._tolerance, self._fields = ksp, options, tolerance, fields
        self.chosen: set[str] = set()
        self._operators: Operators | None = None
        self._cycle: Multilevel | None = None
        self._cholesky: CholeskyPreconditioner | None = None
        self._may_use_cholesky = True
        self._gauge: Gauge | None = None
        self._defaults: dict[str, Any] = {}
        self._prefers_direct: bool | None = None
        self._has_users_pc = self._is_set_up = self._expects_null_pivots = self._has_cycles_test = False
        ksp.setOptionsPrefix(options.prefix)
        self._settings = self._read_settings()

    def use(self, operators: Operators) -> None:
        """Take these in place of the last ones. An operator that the user has put into the KSP stays."""
        old, self._operators = self._operators, operators
        if old is None:
            self.ksp.setOperators(*operators[:2])
        elif old[:2] != operators[:2]:
            self._adopt_settings()
            held = [new if now == was else now for now, was, new in zip(self.ksp.getOperators(), old, operators)]
            forget_factorisations(self.ksp, held)
            self._defaults = {}
        self.matrix_changed()

    def forget_operators(self) -> None:
        """The user is about to reset the KSP."""
        self._operators, self._defaults = None, {}

    def matrix_changed(self) -> None:
        """To be called after each change of the operators' entries."""
        self.solves, self._is_set_up, self._gauge = 0, False, None

    def prepare(self) -> Gauge:
        """Bring the KSP in line with the operators and with what the user has set."""
        assert self._operators is not None
        changed = self._adopt_settings()
        if self._gauge is None:
            matrix, approximation = self.ksp.getOperators()
            self._gauge, changed = Gauge(matrix, self._operators.units), True
            self._symmetric = self._gauge.is_symmetric and (
                approximation == matrix or Gauge(approximation, self._operators.units).is_symmetric
            )
        if changed:
            self._configure()
        return self._gauge

    def _read_settings(self) -> dict[str, Any]:
        ksp, pc = self.ksp, self.ksp.getPC()
        is_ours = pc.getType() == "python" and pc.getPythonContext() in (self._cycle, self._cholesky)
        settings = dict(zip(("ksp_rtol", "ksp_atol", "ksp_divtol", "ksp_max_it"), ksp.getTolerances()))
        return settings | {"ksp_type": ksp.getType(), "pc_type": None if is_ours else pc.getType()}

    def _adopt_settings(self) -> bool:
        self._options.prefix = self.ksp.getOptionsPrefix() or ""
        now = self._read_settings()
        given = {k: v for k, v in now.items() if v is not None and (k in self.chosen or v != self._settings[k])}
        self._options.override(given)
        self._has_users_pc |= "pc_type" in given
        self._settings, self.chosen = now, set()
        return bool(given)

    def _is_iterative(self) -> bool:
        assert self._operators is not None
        if self._prefers_direct is None:
            self._prefers_direct = not self._operators.is_large
        can_smooth = (
            self._operators.multilevel is not None and self._gauge is not None and self._gauge.has_full_diagonal
        )
        return can_smooth and is_iterative(self._options, not self._prefers_direct)

    def _configure(self) -> None:
        assert self._operators is not None and self._gauge is not None
        ksp, pc, operators, iterative = self.ksp, self.ksp.getPC(), self._operators, self._is_iterative()
        if operators.completed is not None and not iterative and (whole := operators.completed()) != operators.matrix:
            self._operators = operators._replace(matrix=whole, approximation=whole)
            forget_factorisations(ksp, [whole, whole])
            self._gauge.matrix = whole

        matrix, approximation = ksp.getOperators()
        defaults = direct_defaults(self._options, approximation, self._symmetric, is_exact=matrix == approximation)
        defaults["ksp_max_it"] = 10_000
        if "mat_mumps_icntl_7" in defaults and self._expects_null_pivots:
            defaults |= {"mat_mumps_icntl_24": 1, "mat_mumps_icntl_14": MOST_SPARE_MEMORY}
        if self._has_users_pc:
            defaults = {name: value for name, value in defaults.items() if name.startswith("ksp_")}
        elif operators.multilevel is not None and self._gauge.has_full_diagonal:
            # MUMPS may scale by the diagonal, and need not search for pivots.
            defaults |= {"mat_mumps_icntl_6": 0, "mat_mumps_icntl_8": 1, "mat_mumps_icntl_12": 1}
            if ksp.comm.size > 1:
                # There it ignores that scaling, and a β of 1e-12 would have it postpone most pivots.
                defaults["mat_mumps_icntl_8"] = 7
        # Only a private matrix: users who hold the solver may ask for MUMPS's factors.
        is_suited = operators.completed is not None and self._symmetric and self._may_use_cholesky
        if iterative and operators.multilevel is not None:
            if self._cycle is None or not self._defaults:
                with phase("solver setup"):
                    self._cycle = operators.multilevel()
            direct = defaults | {"ksp_type": "preonly"}
            inner = self._cycle.defaults(self._options, direct, self._symmetric, is_suited)
            self._cycle.with_options = partial(self._options.applied, inner)
            defaults = inner | {
                "ksp_type": "cg" if self._symmetric else "gmres",
                "ksp_rtol": self._tolerance,
                "ksp_max_it": switches.PATIENCE if self._may_factorise(switches.FACTORISE_UP_TO) else 200,
                "ksp_converged_use_initial_residual_norm": True,
            }
            self._has_cycles_test = True
        else:
            self._cycle = None
        if is_suited and not iterative and leaves_factorisation_open(self._options):
            self._cholesky = self._cholesky or CholeskyPreconditioner()
            defaults = {name: value for name, value in defaults.items() if name.startswith("ksp_")}
        else:
            self._cholesky = None
        if defaults != self._defaults:
            if not self._has_users_pc and self._options.get("pc_type") in (None, *FACTORISATIONS):
                # A change of type is the one way to make a preconditioner read its options again.
                pc.setType("none")
            if context := self._cycle or self._cholesky:
                pc.setType("python")
                pc.setPythonContext(context)
            with self._options.applied(defaults):
                ksp.setFromOptions()
            if self._fields:
                name_fields(ksp, matrix, self._options, self._fields)
                self._fields = ()
            self._defaults, self._is_set_up = defaults, False
        # Only a new test forgets to measure from the initial residual. Without a norm, it would be one that skips.
        if self._has_cycles_test and not iterative and ksp.getNormType() != PETSc.KSP.NormType.NONE:
            self._has_cycles_test = False
            if ksp.getConvergenceTest() is None:
                ksp.setConvergenceTest(None)
        self._settings = self._read_settings()

    def _may_factorise(self, up_to: float) -> bool:
        return not self._options.get("ksp_type") and self.ksp.getOperators()[0].getSize()[0] <= up_to

    def switch_to_direct(self, up_to: float = float("inf")) -> bool:
        """Leave the multilevel method, if it was not the user's choice and the system is no larger than this."""
        if self._cycle is None or not self._may_factorise(up_to):
            return False
        self._prefers_direct = True
        self._configure()
        return True

    def find_another_way(self) -> bool:
        """After a failure, change to a method that may yet succeed, if there is one."""
        # The cycle is made for diffusion. Strong convection or an indefinite form can defeat it.
        if self.switch_to_direct():
            return True
        if self._cholesky is not None:
            self._leave_cholesky()
            return True
        # Whether a singular matrix has a pivot of exactly zero is a matter of round-off, which must decide nothing.
        if self._expects_null_pivots or "mat_mumps_icntl_7" not in self._defaults or self._cycle is not None:
            return False
        self._expects_null_pivots = on_any_rank(self.ksp.comm.tompi4py(), self.ksp.getPC().getFailedReason())
        self._configure()
        return self._expects_null_pivots

    def _leave_cholesky(self) -> None:
        """For MUMPS, which can pivot."""
        self._may_use_cholesky = False
        self._configure()

    def recover(self) -> None:
        """After a failure, start afresh: PETSc would go on using a broken factorisation."""
        forget_factorisations(self.ksp, self.ksp.getOperators())
        self._prefers_direct, self._expects_null_pivots, self._defaults = None, False, {}
        self.matrix_changed()

    def set_up(self) -> None:
        """Factorise, or build the preconditioner."""
        if self._cholesky is not None:
            try:
                with phase("solver setup"):
                    self._cholesky.factorise(self.ksp.getOperators()[0])
            except UnsuitedError:
                self._leave_cholesky()
        with self._options.applied(self._defaults), phase("solver setup"), reporting_failure(self.ksp):
            self.ksp.setUp()

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        """Run the KSP, and say whether the true residual leaves no doubt about x.

        Raises:
            ConvergenceError: If PETSc reports a failure.
        """
        self.prepare()
        if self.solves == switches.FACTORISE_AFTER:
            self.switch_to_direct(switches.FACTORISE_UP_TO)
        self.solves += 1
        self.prepare().make_reachable(b, check=True)
        if self._is_set_up:
            self._run(b, x)
        else:
            self.set_up()
            # Nested solvers read their options only when they are first used.
            with self._options.applied(self._defaults):
                self._run(b, x)
            self._is_set_up = self.ksp.getIterationNumber() > 0
        gauge = self.prepare()
        # The tolerance is meant for the part of u that has gradients, which 300 K or a weak Robin term can dwarf.
        if self._cycle and not self._options.get("ksp_rtol") and (size := self._cycle.variation(x)) < 0.1 * x.norm():
            correction = managed(x.duplicate())
            self.correct(gauge.residual(b, x), correction, size)
            x.axpy(1, correction)
        misfit = gauge.misfit(b, x)
        if self.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_ATOL:
            # PETSc may have measured the residual in its own unit, or in that of x.
            return min(misfit.residual, gauge.residual(b, x).norm()) <= 10 * self.ksp.getTolerances()[1]
        return gauge.is_beyond_doubt(misfit, 10 * self._promised())

    def is_solution(self, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        """Whether an x that refinement no longer changes solves the system."""
        return self.prepare().misfit(b, x).is_within(100 * self._promised())

    def _promised(self) -> float:
        return _ROUND_OFF if self.ksp.getType() == "preonly" else max(self.ksp.getTolerances()[0], _ROUND_OFF)

    def _run(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        ksp, cycle = self.ksp, self._cycle
        log_iterations(ksp)
        wants_guess, method = ksp.getInitialGuessNonzero(), ksp.getType()
        try:
            with phase("solver"), reporting_failure(ksp):
                if cycle is not None and method == "cg":
                    cycle.skips_solved_band = True
                    cycle.start(b, x)
                    if (null_space := ksp.getOperators()[0].getNullSpace()).handle:
                        null_space.remove(x)
                    ksp.setInitialGuessNonzero(True)
                elif cycle is not None or method == "preonly" or (wants_guess and b.norm() == 0):
                    ksp.setInitialGuessNonzero(False)
                ksp.solve(b, x)
        finally:
            ksp.setInitialGuessNonzero(wants_guess)
            if cycle is not None:
                cycle.skips_solved_band = False
        check_converged(ksp)

    def correct(self, residual: PETSc.Vec, correction: PETSc.Vec, size: float) -> None:
        """Solve for a correction, to the tolerance times this norm. A second KSP lets the first keep its record."""
        self.prepare().make_reachable(residual)
        ksp = managed(PETSc.KSP().create(self.ksp.comm))
        ksp.setType("fgmres" if self.ksp.getType() == "python" else self.ksp.getType())
        ksp.setPC(self.ksp.getPC())
        rtol, _, _, most = self.ksp.getTolerances()
        # Only the multilevel method's preconditioned residual is known to have the unit of x.
        absolute = rtol * size if self._cycle is not None and ksp.getType() in ("cg", "gmres") else 0
        ksp.setTolerances(rtol=max(rtol, 1e-8), atol=absolute, divtol=1e30, max_it=most)
        with self._options.applied(self._defaults), phase("solver"), reporting_failure(ksp):
            ksp.solve(residual, correction)
        check_converged(ksp)
