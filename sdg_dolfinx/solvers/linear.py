"""Choosing, running and checking a linear solver."""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx.common import Timer

from ..lifetime import managed
from .multilevel import Multilevel
from .options import ConvergenceError, Options, reason_name

_FACTORISATIONS = ("lu", "cholesky")

_ITERATIVE_FROM = 30_000
"""Unknowns. Below this a factorisation is as fast."""

_FACTORISE_AFTER, _FACTORISE_UP_TO = 3, 1_500_000
"""Solves with one matrix, and its unknowns. From then on a factorisation pays for itself."""

_MAX_RESIDUAL = 1e-3
"""Relative to the right side. A direct solver reports success on a singular matrix, but leaves a residual near 1."""


def direct_defaults(options: Options, symmetric: bool) -> dict[str, Any]:
    """MUMPS, unless the user has chosen another kind of preconditioner."""
    if options.get("pc_type") not in (None, *_FACTORISATIONS):
        return {"ksp_rtol": 1e-12}
    defaults: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu", "ksp_rtol": 1e-12}
    if PETSc.Sys.hasExternalPackage("mumps"):
        # AMD is faster than MUMPS's own choice of ordering on these meshes; the spare memory absorbs pivoting.
        defaults |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 0, "mat_mumps_icntl_14": 100}
    return defaults


def name_fields(ksp: PETSc.KSP, matrix: PETSc.Mat) -> None:
    """Let a fieldsplit preconditioner find the blocks of a nested matrix, as `fieldsplit_0_` and so on."""
    if matrix.getType() == "nest" and ksp.getPC().getType() == "fieldsplit":
        ksp.getPC().setFieldSplitIS(*((str(i), rows) for i, rows in enumerate(matrix.getNestISs()[0])))


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """To round-off, judged by one product. Scaling by the diagonal gives a soft material the weight of a stiff one."""
    if matrix.getType() == "nest":
        return False
    scale, probe, product, transposed = (managed(matrix.createVecLeft()) for _ in range(4))
    matrix.getDiagonal(scale)
    scale.sqrtabs()
    scale.reciprocal()
    scale.array[scale.array_r == 0] = 1
    np.random.default_rng(matrix.comm.rank).random(out=probe.array_w)
    probe.shift(-0.5)
    probe.pointwiseMult(probe, scale)
    matrix.mult(probe, product)
    matrix.multTranspose(probe, transposed)
    transposed.axpy(-1, product)
    for vector in (product, transposed):
        vector.pointwiseMult(vector, scale)
    return bool(transposed.norm() <= 1e-13 * product.norm())


def starts_iterative(options: Options, size: int) -> bool:
    """Whether a system of this size on an immersed space is first given to the multilevel preconditioner."""
    method = options.get("ksp_type")
    return options.get("pc_type") is None and (size >= _ITERATIVE_FROM if method is None else method != "preonly")


class LinearSolver:
    """A KSP that picks its own method where the options leave that open. All methods are collective.

    Args:
        options: The user's.
        matrix: The operator.
        approximation: What the preconditioner is built from.
        multilevel: Makes the preconditioner of an immersed space, if the matrix belongs to one.
        tolerance: Of the iterative method.
        complete: Gives the matrix with all its entries, if it may be a `PartialMatrix`.
    """

    def __init__(
        self,
        options: Options,
        matrix: PETSc.Mat,
        approximation: PETSc.Mat,
        multilevel: Callable[[], Multilevel] | None = None,
        tolerance: float = 0.0,
        complete: Callable[[], PETSc.Mat] | None = None,
    ) -> None:
        self._options, self._operators = options, (matrix, approximation)
        self._multilevel, self._tolerance, self._complete = multilevel, tolerance, complete
        self._may_switch = options.get("ksp_type") is None and options.get("ksp_max_it") is None
        self._iterative = multilevel is not None and starts_iterative(options, matrix.getSize()[0])
        self._symmetric, self._solves = is_symmetric(approximation), 0
        self._is_verified = False
        self._configure()

    def _configure(self) -> None:
        self._defaults = direct_defaults(self._options, self._symmetric)
        if self._multilevel is not None:
            # Such a matrix has no zeros on its diagonal, so MUMPS may scale by it and need not search for pivots.
            self._defaults |= {"mat_mumps_icntl_6": 0, "mat_mumps_icntl_8": 1, "mat_mumps_icntl_12": 1}
        self.ksp = managed(PETSc.KSP().create(self._operators[0].comm))
        self.ksp.setOptionsPrefix(self._options.prefix)
        self.ksp.setOperators(*self._operators)
        if self._iterative and self._multilevel is not None:
            with Timer("SDG: solver setup"):
                cycle = self._multilevel()
            self._defaults = cycle.defaults(self._defaults, self._symmetric) | {
                "ksp_type": "cg" if self._symmetric else "gmres",
                "ksp_rtol": self._tolerance,
                "ksp_max_it": 200,
                "ksp_converged_use_initial_residual_norm": True,
            }
            self.ksp.getPC().setType("python")
            self.ksp.getPC().setPythonContext(cycle)
        with self._options.applied(self._defaults):
            self.ksp.setFromOptions()
        name_fields(self.ksp, self._operators[0])

    def matrix_changed(self) -> None:
        """To be called after each new assembly."""
        self._solves, self._is_verified = 0, False
        if self._symmetric and not is_symmetric(self._operators[1]):
            self._symmetric = False
            self._configure()

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve, or raise on every rank."""
        pc = self.ksp.getPC()
        if self._iterative and not (pc.getType() == "python" and isinstance(pc.getPythonContext(), Multilevel)):
            # The user has replaced the preconditioner through the KSP.
            self._leave_multilevel()
            self.ksp.setOperators(*self._operators)
            self.ksp.setInitialGuessNonzero(False)
        if self._solves == _FACTORISE_AFTER and b.getSize() <= _FACTORISE_UP_TO:
            self._switch_to_direct()
        self._solves += 1
        self._run(b, x)
        # The cycle is made for diffusion. Strong convection or an indefinite form can defeat it.
        if self.ksp.getConvergedReason() <= 0 and self._switch_to_direct():
            self._run(b, x)
        self._check(b, x)
        if self._iterative and self._options.get("ksp_rtol") is None:
            # The tolerance is meant for the part of u that has gradients, which 300 K or a weak Robin term can dwarf.
            variation = self.ksp.getPC().getPythonContext().variation(x)
            if variation < 0.1 * x.norm():
                x.axpy(1, self._correction(self._residual(b, x), variation))

    def correct(self, residual: PETSc.Vec, correction: PETSc.Vec, size: float) -> None:
        """Solve for a correction, to the tolerance times this norm. A second KSP lets the first keep its record."""
        ksp = managed(PETSc.KSP().create(self.ksp.comm))
        ksp.setType(self.ksp.getType())
        ksp.setPC(self.ksp.getPC())
        rtol, _, _, most = self.ksp.getTolerances()
        ksp.setTolerances(rtol=max(rtol, 1e-8), atol=rtol * size, max_it=most)
        with self._options.applied(self._defaults), Timer("SDG: solver"):
            ksp.solve(residual, correction)
        _check_converged(ksp)

    def _residual(self, b: PETSc.Vec, x: PETSc.Vec) -> PETSc.Vec:
        residual = managed(b.duplicate())
        self._operators[0].mult(x, residual)
        residual.aypx(-1, b)
        return residual

    def _correction(self, residual: PETSc.Vec, size: float) -> PETSc.Vec:
        correction = managed(residual.duplicate())
        self.correct(residual, correction, size)
        return correction

    def _switch_to_direct(self) -> bool:
        if not (self._iterative and self._may_switch):
            return False
        self._leave_multilevel()
        self._configure()
        return True

    def _leave_multilevel(self) -> None:
        self._iterative = False
        if self._complete is not None:
            self._operators = (self._complete(),) * 2

    def _run(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        with self._options.applied(self._defaults):
            with Timer("SDG: solver setup"):
                self.ksp.setUp()
            with Timer("SDG: solver"):
                if self._iterative:
                    cycle = self.ksp.getPC().getPythonContext()
                    cycle.skips_solved_band = self.ksp.getType() == "cg"
                    if cycle.skips_solved_band:
                        cycle.start(b, x)
                        self.ksp.setInitialGuessNonzero(True)
                self.ksp.solve(b, x)

    def _check(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        ksp = self.ksp
        _check_converged(ksp)
        if ksp.getType() == "preonly" and not self._is_verified:
            residual = self._residual(b, x)
            if residual.norm() <= _MAX_RESIDUAL * b.norm():
                self._is_verified = b.norm() > 0 and ksp.getPC().getType() in _FACTORISATIONS
                return
            # At a high contrast the residual is large although the solution is good.
            if not self._correction(residual, x.norm()).norm() <= _MAX_RESIDUAL * x.norm():
                raise ConvergenceError(
                    f"One application of '{ksp.getPC().getType()}' left {residual.norm() / b.norm():.1e} of the "
                    "residual. The matrix is singular or nearly so, or this preconditioner needs an iterative ksp_type."
                )


def _check_converged(ksp: PETSc.KSP) -> None:
    if ksp.getConvergedReason() <= 0:
        raise ConvergenceError(
            f"The linear solver ({ksp.getType()}, {ksp.getPC().getType()}) stopped with {reason_name(ksp)} after "
            f"{ksp.getIterationNumber()} iterations. Check that the problem has a unique solution; then allow more "
            "iterations, or pass petsc_options={'pc_type': 'lu'}."
        )
