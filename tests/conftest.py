import gc
import os
import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest

# The meshes are small, so optimising the kernels would take longer than running them.
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).parent / "config")

COMM = MPI.COMM_WORLD

ON_TWO_RANKS = {"test_parallel.py", "test_multilevel.py", "test_output.py", "test_paths.py", "test_released.py"}
"""In the other files, two ranks show nothing that three do not."""


def pytest_addoption(parser):
    parser.addoption("--everything", action="store_true", help="on several ranks, leave no test out")


def pytest_collection_modifyitems(config, items):
    def is_left_out(item):
        return (
            COMM.size > 1
            and not config.getoption("everything")
            and (item.get_closest_marker("serial") or (COMM.size == 2 and item.path.name not in ON_TWO_RANKS))
        )

    config.hook.pytest_deselected(items=list(filter(is_left_out, items)))
    items[:] = [item for item in items if not is_left_out(item)]
    # What exists by now lives to the end, and would only slow each collection down.
    gc.freeze()


@pytest.fixture(autouse=True)
def _synchronised():
    """Destructors are collective, so all ranks run them between the same two tests."""
    yield
    gc.collect()
    COMM.barrier()


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    path = Path(COMM.bcast(tempfile.mkdtemp() if COMM.rank == 0 else None))
    yield path
    COMM.barrier()
    if COMM.rank == 0:
        shutil.rmtree(path)
