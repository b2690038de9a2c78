"""The KSP as users hold it.

While nobody looks, the solver may work on a condensed or partly assembled matrix. The user's handle is the very same
PETSc object, but it tells the system before any call that could depend on the matrix, which then becomes the whole one.
"""

from collections.abc import Callable
from functools import wraps
from inspect import isroutine
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from ..lifetime import managed
from .cholesky import CholeskyPreconditioner

_REPORTS = """create destroy view getType getOptionsPrefix getTolerances getNormType getPCSide getIterationNumber
    getConvergedReason getResidualNorm getConvergenceHistory getErrorIfNotConverged getInitialGuessNonzero getMonitor
    getPC getPythonContext getFactorSolverType getFailedReason""".split()  # noqa: SIM905
"""Methods that change nothing and show nothing of the matrix. One rank may call them alone."""

Listener = Callable[[str, str], None]
"""Takes "ksp" or "pc", and the name of the method that is about to run."""


def _announcing(base: type, kind: str) -> Any:
    """A subclass whose methods, and with them its properties, call `_listener` first."""

    def announced(name: str) -> Callable[..., Any]:
        @wraps(method := getattr(base, name))
        def call(self: Any, *args: Any, **kwargs: Any) -> Any:
            if self._listener is not None:
                self._listener(kind, name)
            return method(self, *args, **kwargs)

        return call

    names = [name for name, member in vars(base).items() if isroutine(member) and not name.startswith("_")]
    methods = {name: announced(name) for name in names if name not in _REPORTS}
    return type(base.__name__, (base,), methods | {"_listener": None})


_PC, _KSP = _announcing(PETSc.PC, "pc"), _announcing(PETSc.KSP, "ksp")


class _Preconditioner(_PC):  # type: ignore[misc, valid-type]
    """It reports this package's factorisation as PETSc reports another package's."""

    def _is_our_cholesky(self) -> bool:
        return super().getType() == "python" and isinstance(self.getPythonContext(), CholeskyPreconditioner)

    def getType(self) -> str:
        return "cholesky" if self._is_our_cholesky() else super().getType()

    def getFactorSolverType(self) -> str:
        return "sdg_dolfinx" if self._is_our_cholesky() else super().getFactorSolverType()


class Handle(_KSP):  # type: ignore[misc, valid-type]
    """A `PETSc.KSP`."""

    def getPC(self) -> PETSc.PC:
        pc = super().getPC()
        return self._pc if pc == getattr(self, "_pc", None) else pc


def create_ksp(comm: MPI.Comm, owner: object) -> tuple[PETSc.KSP, Handle]:
    """One solver, as the package uses it and as the user does. `owner` owns the communicator. Collective."""
    handle = Handle().create(comm)
    handle._pc = _Preconditioner().create(comm)
    handle.setPC(handle._pc)
    # petsc4py offers no cast, but what it finds attached to an object comes back in the plain class.
    handle._pc.compose("ksp", handle)
    plain = handle._pc.query("ksp")
    handle._pc.compose("ksp", None)
    return managed(plain, owner), handle


def listen(handle: Handle, listener: Listener) -> None:
    """Announce the user's calls from now on."""
    handle._listener = handle._pc._listener = listener
