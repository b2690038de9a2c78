"""A heated disc that moves. The run goes on from its file, if there is one: `resumable.py FILE LAST_STEP [MOMENT]`.

With a moment from 0 to 1, a rank kills itself that far through the lines that write the last step's file.
"""

import json
import os
import signal
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from ufl import dot, dx, grad

import sdg_dolfinx as sdg
from sdg_dolfinx.storage import archive

from helpers import square


def space(msh, step):
    return sdg.functionspace(sdg.CutMesh(msh, sdg.Circle((0.05 * step, 0.02 * step), 0.4)), 2)


def advance(msh, old, step):
    V = space(msh, step)
    new, u, v = sdg.Function(V, str(step)), ufl.TrialFunction(V), ufl.TestFunction(V)
    new.interpolate(old)
    a = (10 * u * v + V.cut.piecewise(10, 1) * dot(grad(u), grad(v))) * dx
    return sdg.LinearProblem(a, (10 * new + V.cut.piecewise(20, 0)) * v * dx, u=new).solve()


def save_or_die(path, u, fatal_line):
    """The number of lines that it took."""
    lines = 0

    def count(frame, event, _):
        nonlocal lines
        lines += event == "line"
        if lines == fatal_line:
            os.kill(os.getpid(), signal.SIGKILL)
        return count if frame.f_code.co_filename == archive.__file__ else None

    sys.settrace(count)
    sdg.save(path, u)
    sys.settrace(None)
    return lines


def stored(path, msh):
    step = int(json.loads(np.load(path)["header"].item())["name"])
    return step, sdg.load(path, space(msh, step))


if __name__ == "__main__":
    path, last, moment = Path(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]) if sys.argv[3:] else None
    msh, lines = square(12), 0
    first, u = stored(path, msh) if path.exists() else (0, 0)
    for step in range(first + 1, last + 1):
        u = advance(msh, u, step)
        dies = step == last and moment is not None and MPI.COMM_WORLD.rank == 0
        lines = save_or_die(path, u, max(1, round(moment * lines)) if dies else -1)
