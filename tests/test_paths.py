"""Random problems, changed between solves, on every path, against plain assembly and SciPy's LU.

For the long run: `mpirun -n 3 python tests/test_paths.py 0 500`.
"""

import sys
import warnings
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from scipy import sparse
from scipy.sparse.linalg import splu
from ufl import dot, grad

import sdg_dolfinx as sdg
from sdg_dolfinx import switches
from sdg_dolfinx.pointwise.terminals import PythonFunction

from helpers import (
    PATHS,
    beyond_the_papers_space,
    forced,
    grid_arrays,
    mesh_from_arrays,
    private_matrix,
    progress,
    side_tags,
    square,
)

COMM = MPI.COMM_WORLD


def cells_beyond(msh, axis, at):
    return mesh.locate_entities(msh, 2, lambda x: x[axis] > at)


def random_setting(rng):
    degree, n = int(rng.choice([1, 2, 2, 3, 4])), int(rng.integers(12, 17))
    kind = rng.choice(["grid", "grid", "shuffled", "distorted"])
    seed = int(rng.integers(100))
    msh = square(n) if kind == "grid" else mesh_from_arrays(*grid_arrays(n, 0.2 * (kind == "distorted")), seed=seed)
    interface = [
        sdg.Circle(rng.uniform(-0.4, 0.4, 2), rng.uniform(0.4, 0.8)),
        sdg.Line(rng.uniform(-0.5, 0.5, 2), rng.normal(size=2)),
        sdg.Circle((9, 0), 1),
    ][rng.choice(3, p=[0.6, 0.3, 0.1])]
    beta = tuple(rng.permutation([1, 10 ** rng.uniform(0, 3)]))
    method = rng.choice(["sdg", "general", "dg"], p=[0.5, 0.4, 0.1])
    cut = sdg.CutMesh(msh, interface)
    V = sdg.functionspace(cut, degree) if method == "general" else sdg.functionspace(cut, degree, beta, str(method))
    field = fem.Function(fem.functionspace(msh, ("Q", 1)))
    field.interpolate(lambda x: 1.5 + np.sin(3 * x[0] * x[1]))
    return SimpleNamespace(
        V=V,
        beta=beta if method == "general" else None,
        sides=side_tags(msh),
        field=field,
        rate=fem.Constant(msh, rng.uniform(1, 500)),
        level=fem.Constant(msh, rng.uniform(-1, 1)),
        lists=[(1, cells_beyond(msh, 0, rng.uniform(-0.6, 0))), (2, cells_beyond(msh, 1, rng.uniform(-0.6, 0)))],
    )


def random_terms(rng, s, count):
    """Of a bilinear form. Several have measures that overlap."""
    V, cut, msh = s.V, s.V.cut, s.V.mesh
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    tagged, listed = ufl.dx(subdomain_data=cut.cell_tags), ufl.dx(subdomain_data=s.lists)
    mass = s.rate * u * v
    terms = [
        mass * tagged + mass * tagged(1),
        mass * tagged((0, 2)) + mass * tagged(2),
        mass * listed(1) + mass * listed(2),
        mass * listed((1, 2)) + mass * ufl.dx,
        s.field * mass * ufl.dx,
        ufl.exp(x[0] * x[1]) * u * v * ufl.dx,
        cut.piecewise(3, lambda x: 2 + x[0]) * u * v * ufl.dx,
        s.level * u.dx(0) * v * ufl.dx,
        dot(ufl.perp(x), grad(u)) * v * tagged(2),
        dot(grad(u), grad(v)) * tagged(2) + dot(grad(u), grad(v)) * tagged((1, 2)),
        mass * ufl.ds + mass * ufl.ds(2, subdomain_data=s.sides),
        u * v * cut.dgamma,
        ufl.avg(u) * ufl.avg(v) * ufl.dS,
        -3 * u * v * ufl.dx(degree=2 * V.degree + 2),
    ]
    return sum(terms[k] for k in rng.choice(len(terms), count, replace=False))


def random_base(rng, s):
    """Its conditions hold no jump, which plain assembly could not carry."""
    dirichlet, robin = {int(k): s.level for k in rng.choice(4, rng.integers(1, 4), replace=False) + 1}, None
    if rng.random() < 0.3:
        dirichlet, robin = None, (2, lambda x: x[1])
    scheme = "nonsymmetric" if rng.random() < 0.2 and s.beta is None else "symmetric"
    return sdg.InterfaceProblem(s.V, s.rate, dirichlet, beta=s.beta, robin=robin, boundary_tags=s.sides, scheme=scheme)


def plain_solution(V, a, L, bcs, scale):
    """Gathered; from copies of the forms, which share no cache with them."""
    a, L = ufl.Form(a.integrals()), ufl.Form(L.integrals())
    A, b = sdg.assemble_matrix(a, bcs), sdg.assemble_vector(L, bcs=bcs)
    sdg.apply_lifting(b, [a], [bcs])
    petsc.set_bc(b, bcs)
    rows = sparse.csr_matrix(A.getValuesCSR()[::-1], (A.getLocalSize()[0], A.getSize()[1]))
    matrix, load = sparse.vstack(COMM.allgather(rows)).tocsc() * scale, np.concatenate(COMM.allgather(b.array.copy()))
    factors = splu(matrix)
    x = factors.solve(load)
    uh = sdg.Function(V)
    uh.x.petsc_vec.array[:] = (x + factors.solve(load - matrix @ x))[slice(*A.getOwnershipRange())]
    uh.x.scatter_forward()
    return uh


def worst_difference(seed, paths):
    """Of four solves on each path, with a random change before each of the last three."""
    rng = np.random.default_rng(seed)
    s = random_setting(rng)
    base, v, x = random_base(rng, s), ufl.TestFunction(s.V), ufl.SpatialCoordinate(s.V.mesh)
    a, bcs = base.a + random_terms(rng, s, rng.integers(1, 4)), list(base.bcs)
    L = base.L + s.field * v * ufl.dx + ufl.cos(4 * x[0]) * v * ufl.dx
    problems, worst = {}, 0
    for path in paths:
        with forced(path):
            problems[path] = sdg.LinearProblem(a, L, bcs=bcs)

    for step in range(4):
        change = rng.choice(["none", "constant", "function", "list", "form", "load", "conditions"]) if step else None
        if change == "constant":
            s.rate.value, s.level.value = rng.uniform(1, 500), rng.uniform(-1, 1)
        elif change == "function":
            s.field.x.array[:] = 1 + s.field.x.array * rng.uniform(0, 2)
        elif change == "list":
            s.lists[0] = (1, cells_beyond(s.V.mesh, 1, rng.uniform(-0.5, 0.5)))
        elif change == "form":
            a += random_terms(rng, s, 1)
        elif change == "load":
            L += s.level * v * ufl.ds
        elif change == "conditions":
            other = random_base(rng, s)
            a, L, bcs[:] = other.a + random_terms(rng, s, 1), other.L, other.bcs
        # A callable in the form has the matrix assembled anew at every solve, so an edit could not last.
        has_callable = any(isinstance(c, PythonFunction) for c in a.coefficients())
        scale = 2 if step == 3 and rng.random() < 0.3 and not has_callable else 1
        expected = None
        for path, problem in problems.items():
            with forced(path):
                problem.a, problem.L = a, L
                if scale != 1:
                    problem.A.scale(scale)
                uh = problem.solve()
            if expected is None:
                # A problem adds terms for a thin front, which plain assembly knows nothing of.
                expected = plain_solution(s.V, problem._definition.fronts.in_matrix(a), L, bcs, scale)
            difference = sdg.errornorm(uh, expected) / sdg.errornorm(expected, 0)
            assert difference < 1e-8, f"seed {seed}, path {path!r}, step {step} after {change}: {difference:.1e}"
            worst = max(worst, difference)
    return worst


@pytest.mark.parametrize("seed", [*range(6), 11] if COMM.size == 1 else range(3))
@beyond_the_papers_space
@pytest.mark.sampled(2)
def test_random_problem(seed):
    assert worst_difference(seed, list(PATHS)[1 + seed % 2 :: 2]) < 1e-8


@pytest.mark.serial
def test_every_switch_is_moved():
    assert {name for values in PATHS.values() for name in values} == {name for name in vars(switches) if name.isupper()}


@pytest.mark.parametrize(
    ("path", "is_condensed", "matrix", "method"),
    [
        ("whole", False, "aij", "preonly"),
        ("condensed", True, "aij", "preonly"),
        ("iterative", False, "aij", "cg"),
        ("partial", True, "python", "cg"),
        ("partial, then factorised", True, "aij", "preonly"),
    ],
)
def test_the_switches_force_their_path(path, is_condensed, matrix, method):
    V = sdg.functionspace(sdg.CutMesh(square(14), sdg.Circle((0, 0), 0.5)), 2, (1, 10))
    with forced(path):
        problem = sdg.InterfaceProblem(V, 1)
        problem.solve(), problem.solve()
    used = private_matrix(problem)
    assert (used.getSize()[0] < V.dofmap.index_map.size_global) == is_condensed
    assert used.getType().endswith(matrix)
    assert problem.solver.getType() == method


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*general space")
    seeds = range(*map(int, sys.argv[1:]))
    worst = max(worst_difference(seed, PATHS) for seed in progress(seeds))
    if COMM.rank == 0:
        print(f"{len(seeds)} problems on {len(PATHS)} paths and {COMM.size} rank(s): at most {worst:.1e} from LU.")
