"""PETSc options that hold for one solver only, and the error for one that fails."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc


class ConvergenceError(RuntimeError):
    """A PETSc solver did not reach a solution."""


def reason_name(solver: PETSc.KSP | PETSc.SNES) -> str:
    """PETSc's name for why the solver stopped."""
    reason = solver.getConvergedReason()
    names = [name for name, value in vars(type(solver).ConvergedReason).items() if value == reason]
    return max(names, key=len, default=str(reason))


class Options:
    """Defaults, overridden by PETSc's global options with the prefix, overridden by the user's dict.

    Args:
        prefix: The solver's prefix.
        given: The user's dict.
    """

    def __init__(self, prefix: str, given: Mapping[str, Any] | None) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(f"petsc_options must be a dict, not {type(given).__name__}.")
        if not prefix:
            raise ValueError("petsc_options_prefix must not be empty.")
        self.prefix = prefix
        self._given = {str(name).lstrip("-"): value for name, value in (given or {}).items()}
        self._values = PETSc.Options(prefix).getAll() | self._given

    def get(self, name: str) -> Any:
        return self._values.get(name)

    @contextmanager
    def applied(self, defaults: Mapping[str, Any]) -> Iterator[None]:
        """Nested solvers read their options only when they are first used, so a solve needs them too."""
        database = PETSc.Options(self.prefix)
        before = database.getAll()
        # Global options stay untouched, or PETSc would report them as unused.
        values = {k: v for k, v in (dict(defaults) | self._values).items() if k in self._given or k not in before}
        try:
            for name, value in values.items():
                database[name] = value
            yield
        finally:
            for name in values:
                if name in before:
                    database[name] = before[name] or None
                else:
                    del database[name]
