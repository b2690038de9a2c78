"""PETSc options that hold for one solver only."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc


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

    def any_under(self, prefix: str) -> bool:
        """Whether the user has set an option whose name begins so."""
        return any(name.startswith(prefix) for name in self._values)

    def are_among(self, names: Collection[str], prefixes: tuple[str, ...]) -> bool:
        """Whether all the user's options have one of these names or beginnings."""
        return all(name in names or name.startswith(prefixes) for name in self._values)

    def override(self, values: Mapping[str, Any]) -> None:
        """Add to the user's dict."""
        self._given |= values
        self._values |= values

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
