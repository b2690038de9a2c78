"""Noticing that a PETSc solver has failed, and making it usable again."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from petsc4py import PETSc

from .methods import has_package

_NOT_CONVERGED = 91
_NUMERICAL_ERRORS = (71, 72, 76, 81, 82, _NOT_CONVERGED)
"""PETSc's codes for zero pivots, NaN, a failed external package and a lack of convergence."""


class ConvergenceError(RuntimeError):
    """A solver did not reach a solution. The last one is unchanged, and the problem can be solved again."""


class _RaisedByPetsc(ConvergenceError, PETSc.Error):
    """Under `ksp_error_if_not_converged`, programs expect PETSc's own class."""

    def __init__(self, message: str, code: int) -> None:
        PETSc.Error.__init__(self, code)
        self.args = (message,)

    def __str__(self) -> str:
        return str(self.args[0])


def reason_name(solver: PETSc.KSP | PETSc.SNES) -> str:
    """PETSc's name for why the solver stopped."""
    reason = solver.getConvergedReason()
    names = [name for name, value in vars(type(solver).ConvergedReason).items() if value == reason]
    return max(names, key=len, default=str(reason))


def _failure(ksp: PETSc.KSP | PETSc.SNES, cause: str) -> str:
    if isinstance(ksp, PETSc.SNES):
        return f"Newton's method stopped with {cause}. Start closer to the solution, or take smaller steps."
    hint = "" if has_package("mumps") else " This PETSc lacks MUMPS, whose pivoting a saddle point needs."
    return (
        f"The linear solver ({ksp.getType()}, {ksp.getPC().getType()}) stopped with {cause} after "
        f"{ksp.getIterationNumber()} iterations. Check that the problem has a unique solution; then allow more "
        f"iterations, or pass petsc_options={{'pc_type': 'lu'}}.{hint}"
    )


def check_converged(ksp: PETSc.KSP) -> None:
    """Raise unless PETSc reports success."""
    if ksp.getConvergedReason() <= 0:
        message = _failure(ksp, reason_name(ksp))
        raise _RaisedByPetsc(message, _NOT_CONVERGED) if ksp.getErrorIfNotConverged() else ConvergenceError(message)


@contextmanager
def reporting_failure(ksp: PETSc.KSP | PETSc.SNES) -> Iterator[None]:
    """Turn the numerical ones among PETSc's errors into a `ConvergenceError`."""
    try:
        yield
    except PETSc.Error as error:
        if error.ierr not in _NUMERICAL_ERRORS:
            raise
        raise _RaisedByPetsc(_failure(ksp, f"PETSc's error {error.ierr}"), error.ierr) from error


def forget_factorisations(ksp: PETSc.KSP, operators: Sequence[PETSc.Mat]) -> None:
    """Keep the settings, drop what was computed, and go on with these operators."""
    pc = ksp.getPC()
    if pc.getType() == "fieldsplit" and operators[0].getSizes() == ksp.getOperators()[0].getSizes():
        # A reset would drop the fields too.
        with suppress(PETSc.Error):  # A Schur complement has no inner solvers before its first use.
            for inner in pc.getFieldSplitSubKSP():
                forget_factorisations(inner, inner.getOperators())
    else:
        ksp.reset()
    ksp.setOperators(*operators)
