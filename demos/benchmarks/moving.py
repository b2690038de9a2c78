"""Measurements of moving interfaces, files, voids and contact. Each prints one line of JSON."""

import json
import resource
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import sdg_dolfinx as sdg
from sdg_dolfinx import examples

from parts import resident_megabytes


def moves(degree, n, count):
    """Implicit Euler steps, each with a new cut and a transfer."""
    start, seconds, transfers, memory = time.perf_counter(), [], [], []
    msh, old = examples.circle().mesh(n), 0
    for step in range(count + 1):
        cut = sdg.CutMesh(msh, sdg.Circle((0.2 * np.sin(step / 15), 0), 0.5))
        V = sdg.functionspace(cut, degree)
        new, u, v = sdg.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
        if step:
            before = time.perf_counter()
            new.interpolate(old)
            transfers.append(time.perf_counter() - before)
        problem = sdg.InterfaceProblem(V, cut.piecewise(1, 0) + 10 * new, beta=(1, 10))
        problem.a += 10 * u * v * ufl.dx
        old = problem.solve()
        seconds.append(time.perf_counter() - start)
        memory.append(resident_megabytes())
        start = time.perf_counter()
    result = {"m": degree, "N": n, "first s": seconds[0], "step s": np.median(seconds[1:])}
    result["of which transfer s"] = np.median(transfers)
    result["ratio without transfer"] = np.median(np.subtract(seconds[1:], transfers)) / seconds[0]
    early, late = (max(memory[at - 9 : at + 1]) if at > 9 else memory[at] for at in (min(20, count), count))
    return result | {"ratio": result["step s"] / seconds[0], "MB at step 20": early, "MB at the end": late}


def files(degree, n):
    """Solving, saving and loading."""
    example, times = examples.circle(), [time.perf_counter()]
    V = sdg.functionspace(sdg.CutMesh(example.mesh(n), example.interface), degree)
    u = example.problem(V).solve()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(MPI.COMM_WORLD.bcast(folder), "u.npz")
        times.append(time.perf_counter())
        sdg.save(path, u)
        times.append(time.perf_counter())
        sdg.load(path, V)
        times.append(time.perf_counter())
        size = path.stat().st_size / 1e6
        MPI.COMM_WORLD.barrier()
    result = dict(zip(("solve s", "save s", "load s"), np.diff(times)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"m": degree, "unknowns": V.dofmap.index_map.size_global} | result | {"file MB": size, "peak MB": peak}


def void(degree, n, is_void):
    """A disc of half the area, filled or not."""
    start = time.perf_counter()
    cut = sdg.CutMesh(examples.circle().mesh(n), sdg.Circle((0, 0), np.sqrt(2 / np.pi)))
    sdg.InterfaceProblem(sdg.functionspace(cut, degree, materials=(not is_void, True)), 1, beta=1).solve()
    return {"seconds": time.perf_counter() - start}


def contacts(degree, n):
    """CG iterations, on quadrilaterals and on triangles."""
    cg, result = {"petsc_options": {"ksp_type": "cg"}}, {}
    for kind in (mesh.CellType.quadrilateral, mesh.CellType.triangle):
        msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n, kind)

        def count(name, shapes, space, *data, kind=kind, msh=msh, **more):
            V = sdg.functionspace(cut := sdg.CutMesh(msh, shapes), degree, **space)
            bcs = [sdg.dirichletbc(1 - k, cut.dgamma(k), V) for k in (0, 1)] if name == "electrodes" else []
            problem = sdg.InterfaceProblem(V, *data, bcs=bcs, **cg, **more)
            if "periodic" in space:
                problem.L -= cut.piecewise(*more["beta"]) * ufl.TestFunction(V).dx(0) * ufl.dx
            problem.solve()
            key = f"{name}, {kind.name}s"
            result[key] = max(result.get(key, 0), problem.solver.getIterationNumber())

        disc = sdg.Circle((0.5, 0.5), 0.27)
        for resistance in (0, 1e-4, 1, 1e4, 1e8):
            count("resistance", disc, {"continuous": False}, 0, lambda x: x[0], beta=(5, 1), resistance=resistance)
        count("hole", disc, {"materials": (False, True)}, 0, lambda x: x[0], beta=1)
        count("electrodes", [disc, sdg.Circle((0.5, 0.5), 0.45)], {"materials": (False, True, False)}, beta=1)
        count("periodic", sdg.Circle((0.9, 0.3), 0.309), {"periodic": np.eye(2)}, beta=(50, 1))
    return result


if __name__ == "__main__":
    measured = {part.__name__: part for part in (moves, files, void, contacts)}[sys.argv[1]](*map(int, sys.argv[2:]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(measured))
