"""Phases and iterations, for Python's `logging` and DOLFINx's timers. Only the first rank logs."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx.common import Timer

_log = logging.getLogger("sdg_dolfinx")
_log.addHandler(logging.NullHandler())
_speaks = MPI.COMM_WORLD.rank == 0
_open_phases: list[str] = []
_running: list[Timer] = []


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Its start is logged as INFO, and its duration as DEBUG. Its timer pauses during phases within it."""
    start = perf_counter()
    if _speaks:
        _log.info("%s", name)
    _open_phases.append(name)
    _time_innermost()
    try:
        yield
    finally:
        _open_phases.pop()
        _time_innermost()
    if _speaks:
        _log.debug("%s took %.3f s", name, perf_counter() - start)


def _time_innermost() -> None:
    if _running:
        _running.pop().__exit__(None, None, None)
    if _open_phases:
        _running.append(Timer(f"SDG: {_open_phases[-1]}").__enter__())


def log_iterations(solver: PETSc.KSP | PETSc.SNES) -> None:
    """From its next solve on, if anyone listens."""
    if (
        _speaks
        and _log.isEnabledFor(logging.INFO)
        and not any(entry[0] is _iteration for entry in solver.getMonitor() or ())
    ):
        solver.setMonitor(_iteration)


def _iteration(solver: PETSc.KSP | PETSc.SNES, count: int, residual: float) -> None:
    if (method := solver.getType()) != "preonly":
        _log.info("%s iteration %d: residual %.3e", method, count, residual)
