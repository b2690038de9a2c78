"""Solve one problem, and print one line of JSON with its time, iterations, memory and error.

The clock runs from the creation of the mesh to the solution. The scaling study and the benchmarks start this script
anew for every measurement.
"""

import argparse
import gc
import json
import resource
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.common import timing

import sdg_dolfinx as sdg
from sdg_dolfinx import examples

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))

from microstructures import packing

PHASES = ["tagging", "space", "penalty", "forms", "sparsity", "matrix", "vector", "solver setup", "solver"]
COMM = MPI.COMM_WORLD


def phase_seconds(name):
    """From DOLFINx's table of timings."""
    try:
        elapsed = timing(f"SDG: {name}")[1]
    except RuntimeError:
        return 0.0
    return elapsed if isinstance(elapsed, float) else elapsed.total_seconds()


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def discs(beta, n):
    """A random packing in a uniform field, with 46 cells for each disc: 1,000 of them at n = 214."""
    centres, radius = packing(max(round(n * n / 45.8), 1))
    circles = [sdg.Circle(2 * centre - 1, 2 * radius) for centre in centres]
    return examples.Example(1.0, circles, beta, (lambda x: x[0],) * 2, 0)


def measure(args):
    example = discs(args.beta, args.n) if args.example == "discs" else getattr(examples, args.example)(args.beta)
    interface = sdg.Circle((100, 0), 1) if args.no_interface else example.interface
    # Or what the imports have left would decide whether a long collection falls into the time.
    gc.collect()
    at_start = peak_megabytes()
    COMM.barrier()
    start = time.perf_counter()
    msh = example.mesh(args.n)
    meshed = time.perf_counter()
    cut = sdg.CutMesh(msh, interface)
    V = sdg.functionspace(cut, args.degree, None if args.general else args.beta, args.method)
    problem = example.problem(V)
    uh = problem.solve()
    end, peak = time.perf_counter(), peak_megabytes()

    seconds = {"mesh": meshed - start} | {name: phase_seconds(name) for name in PHASES}
    seconds |= {"other": end - start - sum(seconds.values()), "without mesh": end - meshed, "total": end - start}
    cells, dofs = msh.topology.index_map(2), V.dofmap.index_map
    local = {f"{name} s": value for name, value in seconds.items()} | {
        "peak MB": peak,
        "added MB": peak - at_start,
        "cells": cells.size_local,
        "interface cells": int(np.sum(cut.cell_tags.find(cut.INTERFACE) < cells.size_local)),
        "owned unknowns": dofs.size_local,
        "ghost unknowns": dofs.num_ghosts,
    }
    ranks = COMM.allgather(local)
    result = {"ranks": COMM.size, "m": args.degree, "N": args.n, "unknowns": dofs.size_global}
    result |= {"solver": problem.solver.getType(), "iterations": problem.solver.getIterationNumber()}
    if args.example != "discs":
        result["L2 error"] = sdg.errornorm(uh, example.exact)
    for name in local:
        result |= {name: max(rank[name] for rank in ranks), f"{name} (least)": min(rank[name] for rank in ranks)}
    return result | {"imbalance": result["owned unknowns"] * COMM.size / dofs.size_global}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("example", choices=["circle", "star", "discs"])
    parser.add_argument("degree", type=int)
    parser.add_argument("n", type=int, help="cells per direction")
    parser.add_argument("--beta", type=float, nargs=2, default=[1, 10])
    parser.add_argument("--method", default="sdg")
    parser.add_argument("--general", action="store_true", help="the general space in place of the paper's")
    parser.add_argument("--no-interface", action="store_true", help="the same solver on plain Q_m")
    result = measure(parser.parse_args())
    if COMM.rank == 0:
        print(json.dumps(result))
