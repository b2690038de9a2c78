"""Noticing when the numbers behind an expression have changed."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from ..arrays import FloatArray
from ..parallel import on_any_rank
from .terminals import RuntimeCoefficient
from .traversal import coefficients_in, nodes_in


def inputs(expression: Any) -> list[Any]:
    """The coefficients and constants of an expression or form."""
    terminals = nodes_in(expression, ufl.Coefficient | ufl.Constant)
    return coefficients_in(terminals) + coefficients_in(terminals, ufl.Constant)


class Snapshot:
    """The values that some coefficients, constants and meshes had when they were last used."""

    def __init__(self, comm: MPI.Comm, terminals: Iterable[Any]) -> None:
        self._comm, self._terminals = comm, list({id(terminal): terminal for terminal in terminals}.values())
        self._saved: list[FloatArray | None] | None = None

    @property
    def has_been_saved(self) -> bool:
        return self._saved is not None

    def differs(self) -> bool:
        """On this rank. True until `save` is called, and always if a callable is among the terminals."""
        return self._saved is None or not all(
            then is not None and np.array_equal(state_of(terminal), then)
            for terminal, then in zip(self._terminals, self._saved)
        )

    def is_stale(self) -> bool:
        """Whether it `differs` on any rank. Collective."""
        if on_any_rank(self._comm, self.differs()):
            self.forget()
        return self._saved is None

    def save(self) -> None:
        self._saved = [None if state is None else np.array(state) for state in map(state_of, self._terminals)]

    @contextmanager
    def restored(self) -> Iterator[None]:
        """For a while the terminals have the saved values again, callables aside."""
        pairs = [(terminal, then) for terminal, then in zip(self._terminals, self._saved or ()) if then is not None]
        changed = [(terminal, then) for terminal, then in pairs if not np.array_equal(state_of(terminal), then)]
        present = [np.array(state_of(terminal)) for terminal, _ in changed]
        try:
            for terminal, then in changed:
                state_of(terminal)[...] = then
            yield
        finally:
            for (terminal, _), now in zip(changed, present):
                state_of(terminal)[...] = now

    def forget(self) -> None:
        self._saved = None


def state_of(terminal: Any) -> Any:
    """The array of its numbers; None if it may change unnoticed."""
    if isinstance(terminal, RuntimeCoefficient):
        return terminal._state()
    if isinstance(terminal, mesh.Mesh):
        return terminal.geometry.x
    return terminal.value if isinstance(terminal, fem.Constant) else terminal.x.array
