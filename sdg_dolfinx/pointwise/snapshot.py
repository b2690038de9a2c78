"""Noticing when the numbers behind an expression have changed."""

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..arrays import FloatArray
from ..parallel import on_any_rank
from .terminals import RuntimeCoefficient


def inputs(expression: Any) -> list[Any]:
    """The coefficients and constants of an expression or form."""
    analysis = ufl.algorithms.analysis
    return [*analysis.extract_coefficients(expression), *analysis.extract_constants(expression)]


class Snapshot:
    """The values that some coefficients and constants had when they were last used."""

    def __init__(self, comm: MPI.Comm, terminals: Iterable[Any]) -> None:
        self._comm, self._terminals = comm, list(terminals)
        self._saved: list[FloatArray | None] | None = None

    def _states(self) -> list[FloatArray | None]:
        return [
            t._state() if isinstance(t, RuntimeCoefficient) else t.value if isinstance(t, fem.Constant) else t.x.array
            for t in self._terminals
        ]

    def is_stale(self) -> bool:
        """Collective. True until `save` is called, and always if a callable is among the terminals."""
        same = self._saved is not None and all(
            now is not None and then is not None and np.array_equal(now, then)
            for now, then in zip(self._states(), self._saved)
        )
        if on_any_rank(self._comm, not same):
            self._saved = None
        return self._saved is None

    def save(self) -> None:
        self._saved = [None if state is None else np.array(state) for state in self._states()]
