"""Warnings, and the refusal of work that would not fit into memory."""

import os
import resource
import sys
import warnings
from contextlib import suppress
from pathlib import Path

_PACKAGE = str(Path(__file__).parent) + os.sep

_ALWAYS_FITS = 50e6
"""Bytes, below which the system is not asked."""

USE_GENERAL = "use the general space, functionspace(cut, degree) without beta"


class AccuracyWarning(UserWarning):
    """A result is computed, but may be poor. The message names the cause and the remedy."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn, and point at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def check_memory(needed: float, what: str, remedy: str, ranks_here: int = 1) -> None:
    """Refuse to allocate this many bytes on each of the ranks of one machine, unless they fit."""
    if needed > _ALWAYS_FITS and needed > (limit := _memory_limit(ranks_here)):
        raise ValueError(
            f"{what} would take about {needed / 1e9:.3g} GB on one rank, and the limit is the {limit / 1e9:.3g} GB of "
            f"memory that it can still get. {remedy}"
        )


def _memory_limit(ranks_here: int) -> float:
    """The least of a rank's share of the machine, its share of the container, and what `ulimit -v` leaves it."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / ranks_here]
    for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()) / ranks_here)
    mapped = resident = 0
    with suppress(OSError):
        mapped, resident = (int(n) * resource.getpagesize() for n in Path("/proc/self/statm").read_text().split()[:2])
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return max(0, min(min(limits) - resident, float("inf") if cap == resource.RLIM_INFINITY else cap - mapped))
