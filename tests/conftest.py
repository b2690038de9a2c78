import gc
import os
import shutil
import tempfile
from itertools import groupby
from pathlib import Path
from zlib import crc32

from mpi4py import MPI

import pytest

# The meshes are small, so optimising the kernels would take longer than running them.
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).parent / "config")

COMM = MPI.COMM_WORLD

FIRST_HALF = {
    "cases",
    "composing",
    "docs",
    "elements",
    "general",
    "random_forms",
    "random_problems",
    "reference",
    "rotations",
    "solvers",
    "specks",
    "systems",
}
"""Files that take about as long on one rank as all the others."""

ON_TWO_RANKS = {"cholesky", "parallel", "released", "sparse_rows"}
NOT_ON_THREE_RANKS = (FIRST_HALF - {"solvers", "systems"}) | {"native", "random_scenes"}
"""The quick run leaves these to `make test-all`."""

SAMPLED_ON_THREE_RANKS = 6
"""Of the other files, it takes one test in this many."""

ON_TRIANGLES = {"any_geometry", "general", "images", "necks", "open_shapes", "pieces", "random_forms", "rotations"}


def pytest_addoption(parser):
    parser.addoption("--everything", action="store_true", help="also the long tests, and all files on several ranks")
    parser.addoption("--triangles", action="store_true", help="the forms and geometries, on triangles")
    parser.addoption("--half", type=int, choices=(1, 2), help="about half of the files")


def pytest_configure(config):
    if config.getoption("triangles"):
        import helpers  # DOLFINx must find the configuration above.

        helpers.CELLS = "triangle"


def sampled(items):
    """The same on every rank and in every run."""
    for _, group in groupby(items, lambda item: item.function):
        cases = list(group)
        mark = cases[0].get_closest_marker("sampled")
        chosen = sorted(cases, key=lambda item: crc32(item.name.encode()))[: mark and mark.args[0]]
        yield from (item for item in cases if item in chosen)


def pytest_collection_modifyitems(config, items):
    half, is_quick = config.getoption("half"), not config.getoption("everything")

    def is_left_out(item):
        file, marks = item.path.stem.removeprefix("test_"), {mark.name for mark in item.iter_markers()}
        if (half and (file in FIRST_HALF) != (half == 1)) or (COMM.size > 1 and "serial" in marks):
            return True
        if config.getoption("triangles") and file not in ON_TRIANGLES:
            return True
        if COMM.size == 1:
            return is_quick and "long" in marks
        is_sampled = file not in NOT_ON_THREE_RANKS and crc32(item.name.encode()) % SAMPLED_ON_THREE_RANKS == 0
        is_elsewhere = file not in ON_TWO_RANKS if COMM.size == 2 else not is_sampled
        return is_quick and (is_elsewhere or bool(marks & {"long", "long_in_parallel"}))

    kept = [item for item in items if not is_left_out(item)]
    kept = list(sampled(kept)) if is_quick else kept
    config.hook.pytest_deselected(items=list(set(items) - set(kept)))
    items[:] = kept
    # What exists by now lives to the end, and would only slow each collection down.
    gc.freeze()


@pytest.fixture(autouse=True)
def _synchronised():
    """Destructors are collective, so all ranks run them between the same two tests."""
    yield
    if COMM.size > 1:
        gc.collect()
        COMM.barrier()


@pytest.fixture(params=["whole", "condensed", "partial"])
def path(request):
    """Each way to solve, whatever the size."""
    from helpers import forced  # DOLFINx must find the configuration above.

    with forced(request.param):
        yield request.param


@pytest.fixture(params=["quadrilateral", "triangle"])
def cells(request, monkeypatch):
    """Each type of cell."""
    monkeypatch.setattr("helpers.CELLS", request.param)


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    path = Path(COMM.bcast(tempfile.mkdtemp() if COMM.rank == 0 else None))
    yield path
    COMM.barrier()
    if COMM.rank == 0:
        shutil.rmtree(path)
