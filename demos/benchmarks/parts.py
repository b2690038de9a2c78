"""Measurements of single parts of the package. Each prints one line of JSON."""

import json
import resource
import sys
import time
from importlib.util import find_spec
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.spatial import KDTree

import sdg_dolfinx as sdg
from sdg_dolfinx import examples

import microstructures
import stock


def discs(columns, rows):
    """In the unit cells of a columns × rows rectangle, a little off centre."""
    centres = np.array(list(np.ndindex(columns, rows))) + 0.5
    return [sdg.Circle(c, 0.3) for c in centres + np.random.default_rng(0).uniform(-0.03, 0.03, centres.shape)]


def assembly(degree, n):
    """Everything before the linear solve, with the whole matrix."""
    example, start = examples.circle(), time.perf_counter()
    problem = example.problem(example.space(n, degree))
    assert problem.A.getSize()[0] == problem.b.getSize()
    return {"assembled s": time.perf_counter() - start}


def inclusions(columns, rows):
    """Tagging and tabulating, with 12 × 12 cells for each disc."""
    counts = 12 * columns, 12 * rows
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (columns, rows)], counts, mesh.CellType.quadrilateral)
    start = time.perf_counter()
    sdg.functionspace(sdg.CutMesh(msh, discs(columns, rows)), 2, (10, 1))
    return {"discs": columns * rows, "cells": counts[0] * counts[1], "seconds": time.perf_counter() - start}


def iterations(degree, n):
    """Of the first solve, by geometry and contrast."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (10, 10)], (n, n), mesh.CellType.quadrilateral)
    geometries = {"circle": sdg.Circle((5, 5), 2.887), "slivers": sdg.Circle((5, 5), 3.125 + 1e-9)}
    result = {}
    for name, interface in (geometries | {"100 discs": discs(10, 10)}).items():
        cut = sdg.CutMesh(msh, interface)
        for label, beta in (("1e-6", (1e6, 1)), ("1e-3", (1e3, 1)), ("1", (1, 1)), ("1e6", (1, 1e6))):
            problem = sdg.InterfaceProblem(sdg.functionspace(cut, degree, beta), 1, petsc_options={"ksp_type": "cg"})
            problem.solve()
            result[f"{name} {label}"] = problem.solver.getIterationNumber()
    return result


def meshes(degree, nodes):
    """The most CG iterations at the contrasts 1e±6, on meshes that are no square grids; `nodes` lie along a side."""
    n, result, rng = nodes // degree, {}, np.random.default_rng(0)

    def stretched(kind, jitter):
        counts = np.array([n // 5, 2 * n])
        msh = mesh.create_unit_square(MPI.COMM_WORLD, *counts, kind)
        x = msh.geometry.x[:, :2]
        x += jitter * rng.uniform(-1, 1, x.shape) / counts * (np.abs(x - 0.5) < 0.4999999)
        return msh

    makers = {
        "stretched grid": lambda: stretched(mesh.CellType.quadrilateral, 0),
        "stretched and moved": lambda: stretched(mesh.CellType.quadrilateral, 0.2),
        "stretched triangles": lambda: stretched(mesh.CellType.triangle, 0),
    }
    if find_spec("gmsh"):
        makers["Gmsh"] = lambda: gmsh_square(1.07 / n)
    for name, make in makers.items():
        V = sdg.functionspace(sdg.CutMesh(make(), sdg.Circle((0.5, 0.5), 0.2887)), degree)
        for beta in ((1e6, 1), (1, 1e6)):
            problem = sdg.InterfaceProblem(V, 1, beta=beta, petsc_options={"ksp_type": "cg"})
            problem.solve()
            result[name] = max(result.get(name, 0), problem.solver.getIterationNumber())
        result[f"{name}, unknowns"] = V.dofmap.index_map.size_global
    return result


def gmsh_square(size):
    """Of unstructured triangles."""
    import gmsh
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize()
    for name, value in {"General.Terminal": 0, "Mesh.Algorithm": 5, "Mesh.MeshSizeMax": size}.items():
        gmsh.option.setNumber(name, value)
    square = gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [square])
    gmsh.model.mesh.generate(2)
    return model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2).mesh


def forms(degree, n):
    """CG iterations for a β that varies, for tensors of anisotropy 10, and for elasticity with Poisson's ratio 0.4."""
    example, cg, result = examples.circle(), {"ksp_type": "cg"}, {}
    cut = sdg.CutMesh(example.mesh(n), example.interface)
    V, W, x = (
        sdg.functionspace(cut, degree),
        sdg.functionspace(cut, degree, shape=(2,)),
        ufl.SpatialCoordinate(cut.mesh),
    )
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    walls = mesh.locate_entities_boundary(cut.mesh, 1, lambda x: np.full(x.shape[1], True))
    clamped = [sdg.dirichletbc(0, sdg.locate_dofs_topological(W, 1, walls), W)]
    factors = {
        "varying": 1 + 0.9 * ufl.sin(5 * x[0]) * x[1],
        "upright tensor": fem.Constant(cut.mesh, [[10.0, 0], [0, 1]]),
        "turned tensor": fem.Constant(cut.mesh, [[5.5, 4.5], [4.5, 5.5]]),
    }
    for contrast in (1e-4, 1e4):
        beta = cut.piecewise(contrast, 1)
        problems = {name: sdg.InterfaceProblem(V, 1, beta=beta * k, petsc_options=cg) for name, k in factors.items()}
        a = beta * ufl.inner(2 * ufl.sym(ufl.grad(u)) + 4 * ufl.div(u) * ufl.Identity(2), ufl.grad(v)) * ufl.dx
        problems["elasticity"] = sdg.LinearProblem(a, (v[0] + x[0] * v[1]) * ufl.dx, bcs=clamped, petsc_options=cg)
        while problems:
            name, problem = problems.popitem()
            problem.solve()
            result[f"{name} {contrast:g}"] = problem.solver.getIterationNumber()
    return result


def conduction(make_interface, n, degree, beta):
    """Through the unit square, from its creation to the conductance."""
    before, start = resident_megabytes(), time.perf_counter()
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
    facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    tags = mesh.meshtags(msh, 1, facets, np.rint(mesh.compute_midpoints(msh, 1, facets)[:, 0]).astype(np.int32))
    V = sdg.functionspace(sdg.CutMesh(msh, make_interface()), degree)
    problem = sdg.InterfaceProblem(V, dirichlet={0: 1, 1: 0}, boundary_tags=tags, beta=beta)
    problem.solve()
    conductance = problem.outflow(ufl.ds(1))
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    result = {"m": degree, "N": n, "unknowns": V.dofmap.index_map.size_global, "seconds": seconds}
    result["conductance"] = conductance
    return result | {"iterations": problem.solver.getIterationNumber(), "peak MB": peak, "added MB": peak - before}


def packing(degree, count, cells_each=46):
    """Discs that are dropped at random."""
    (centres, radius), n = microstructures.packing(count), round(np.sqrt(cells_each * count))
    return {"discs": count} | conduction(lambda: [sdg.Circle(c, radius) for c in centres], n, degree, (10, 1))


def polycrystal(degree, count, cells_each):
    """Voronoi grains."""
    (vertices, rings, beta), n = microstructures.polycrystal(count), round(np.sqrt(cells_each * count))
    return conduction(lambda: [sdg.Polygon(vertices[ring]) for ring in rings], n, degree, (*beta, 1))


def picture(degree, n):
    """Voronoi grains of about 2,000 pixels each, with 4 × 4 pixels to a cell."""
    rng, count = np.random.default_rng(0), round(500 * (n / 256) ** 2)
    pixels = np.stack(np.mgrid[: 4 * n, : 4 * n], axis=-1)
    labels = 1 + KDTree(4 * n * rng.random((count, 2))).query(pixels)[1]
    beta = (*10 ** rng.uniform(-1, 1, count), 1)
    return {"grains": count} | conduction(lambda: sdg.Image(labels, [(0, 0), (1, 1)]), n, degree, beta)


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) / 256


def time_steps(degree, n, count):
    """Implicit Euler steps, in turn with stock DOLFINx's on plain Q_m. Both reuse a Cholesky factorisation."""
    example = examples.circle()
    V = example.space(n, degree)
    u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), sdg.Function(V)
    steady = sdg.InterfaceProblem(V, (1, 0), 1)
    ours = sdg.LinearProblem(steady.a + 100 * u * v * ufl.dx, steady.L + 100 * old * v * ufl.dx, bcs=steady.bcs)

    plain = stock.Poisson(degree, n)
    previous, new, load = (fem.Function(plain.V) for _ in range(3))
    a, L = fem.form(plain.a + 100 * plain.u * plain.v * ufl.dx), fem.form((1 + 100 * previous) * plain.v * ufl.dx)
    direct = {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": 2,
    }
    ksp = stock.solver(plain.matrix(a), direct)
    ksp.setFromOptions()

    seconds, memory = np.zeros((count, 2)), np.zeros(count)
    for step in range(count):
        start = time.perf_counter()
        old.x.array[:] = ours.solve().x.array
        middle = time.perf_counter()
        plain.fill(load.x.petsc_vec, a, L)
        ksp.solve(load.x.petsc_vec, new.x.petsc_vec)
        new.x.scatter_forward()
        previous.x.array[:] = new.x.array
        seconds[step], memory[step] = (middle - start, time.perf_counter() - middle), resident_megabytes()
    step_ms, stock_ms = 1000 * np.median(seconds[1:], axis=0)
    result = {"m": degree, "N": n, "steps": count, "step ms": step_ms, "stock step ms": stock_ms}
    return result | {"ratio": step_ms / stock_ms, "MB at step 10": memory[9], "MB at the end": memory[-1]}


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (assembly, forms, inclusions, iterations, meshes, packing, picture, polycrystal, time_steps)
    }
    measured = parts[sys.argv[1]](*map(int, sys.argv[2:]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(measured))
