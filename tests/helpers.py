"""Meshes, manufactured solutions and measurements that several tests share."""

import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from tqdm import tqdm

import sdg_dolfinx as sdg
from sdg_dolfinx import compat, switches

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]

CELLS = "quadrilateral"
"""Of the meshes that the helpers make."""


def on_triangles():
    """A context in which they make triangles."""
    return mock.patch(f"{__name__}.CELLS", "triangle")


def fine_enough(n):
    """P_m reaches its rate on finer meshes than Q_m does."""
    return 3 * n if CELLS == "triangle" else n


def degrees_to(highest):
    """The quick run has degree 2 on one rank, and on any number 3, from which an edge's orientation matters."""
    marks = {2: pytest.mark.long_in_parallel, 3: ()}
    return pytest.mark.parametrize(
        "degree", [pytest.param(degree, marks=marks.get(degree, pytest.mark.long)) for degree in range(1, highest + 1)]
    )


beyond_the_papers_space = pytest.mark.filterwarnings("ignore:.*general space:sdg_dolfinx.AccuracyWarning")
"""For tests that give a space with β what it warns of, on purpose."""


def progress(items):
    """With a bar, on a terminal."""
    return tqdm(items, disable=COMM.rank > 0 or None)


def square(n, comm=COMM, box=((-1, -1), (1, 1)), **options):
    counts = (n, n) if np.isscalar(n) else n
    return mesh.create_rectangle(comm, np.array(box, dtype=float), counts, mesh.CellType[CELLS], **options)


def unit_square(n):
    return square(n, box=((0, 0), (1, 1)))


def mesh_from_arrays(x, cells, comm=COMM, seed=None):
    """With a seed, cells and vertices get random numbers, and each cell a random one of its orientations."""
    ring = np.array([0, 1, 3, 2])
    if CELLS == "triangle":
        cells, ring = np.vstack([cells[:, [0, 1, 3]], cells[:, [0, 2, 3]]]), np.arange(3)
    if seed is not None:
        rng = np.random.default_rng(seed)
        number = rng.permutation(len(x))
        x = x[np.argsort(number)]
        orientations = np.array([np.roll(ring[::way], k)[ring] for k in range(len(ring)) for way in (1, -1)])
        cells = number[rng.permutation(cells)]
        cells = np.take_along_axis(cells, orientations[rng.integers(len(orientations), size=len(cells))], 1)
    if comm.rank > 0:
        x, cells = x[:0], cells[:0]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", CELLS, 1, shape=(x.shape[1],)))
    links = (2,) if compat.VERSION >= (0, 11) else ()
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, *links)
    return mesh.create_mesh(comm, cells=cells, x=x, e=domain, partitioner=partitioner)


def random_function(space):
    function = fem.Function(space)
    function.x.array[:] = np.random.default_rng(space.mesh.comm.rank).uniform(0.5, 1.5, len(function.x.array))
    function.x.scatter_forward()
    return function


def grid_arrays(n, jitter=0.0, seed=0):
    """Vertices and cells of a grid on (-1, 1)², with inner vertices moved by up to `jitter` cell widths."""
    ticks = np.linspace(-1, 1, n + 1)
    x = np.stack(np.meshgrid(ticks, ticks), axis=-1)
    x[1:-1, 1:-1] += jitter * 2 / n * np.random.default_rng(seed).uniform(-1, 1, (n - 1, n - 1, 2))
    number = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    cells = np.stack([number[:-1, :-1], number[:-1, 1:], number[1:, :-1], number[1:, 1:]], axis=-1)
    return x.reshape(-1, 2), cells.reshape(-1, 4)


def grid_without(n, removed, jitter=0.0, seed=None):
    """The grid on (-1, 1)² without the cells whose centres, of shape (2, cells), satisfy a condition."""
    x, cells = grid_arrays(n, jitter, seed or 0)
    used, cells = np.unique(cells[~removed(x[cells].mean(axis=1).T)], return_inverse=True)
    return mesh_from_arrays(x[used], cells.reshape(-1, 4), seed=seed)


def side_tags(msh):
    """1 to 4 on the left, right, bottom and top of (-1, 1)²."""
    sides = [
        mesh.locate_entities_boundary(msh, 1, lambda x, k=k, at=at: np.isclose(x[k], at))
        for k in (0, 1)
        for at in (-1, 1)
    ]
    facets, values = np.concatenate(sides), np.repeat(np.arange(1, 5, dtype=np.int32), [len(s) for s in sides])
    return mesh.meshtags(msh, 1, np.sort(facets), values[np.argsort(facets)])


class Wave:
    """exp(a·x) cos(b·x + phase) / scale with its derivatives, in NumPy, so that no test waits for a compiler."""

    def __init__(self, a, b, phase=0.0, scale=1.0):
        self.k, self.amplitude = np.array(a) + 1j * np.array(b), np.exp(1j * phase) / scale

    def _times(self, factor, x):
        return (factor * self.amplitude * np.exp(self.k[0] * x[0] + self.k[1] * x[1])).real

    def __call__(self, x):
        return self._times(1, x)

    def derivative(self, direction, factor=1.0):
        return lambda x: self._times(factor * self.k[direction], x)

    def source(self, beta):
        return lambda x: self._times(-beta * (self.k @ self.k), x)


def two_waves(beta):
    """exp(x) sin(2y)/β⁻ and cos(3x + y)/β⁺, which have nothing in common on any curve."""
    return Wave((1, 0), (0, 2), -np.pi / 2, beta[0]), Wave((0, 0), (3, 1), 0, beta[1])


def normal_flux(cut, exact, beta):
    """β∂ₙu of waves, one for each material."""
    flux = [cut.piecewise(*(u.derivative(k, b) for u, b in zip(exact, beta))) for k in (0, 1)]
    return ufl.as_vector(flux)


def manufactured(cut, exact, beta):
    """The arguments of InterfaceProblem whose solution is these waves."""
    flux, n = normal_flux(cut, exact, beta), ufl.FacetNormal(cut.mesh)
    return {
        "f": tuple(u.source(b) for u, b in zip(exact, beta)),
        "dirichlet": exact,
        "jump": ufl.jump(cut.piecewise(*exact)),
        "flux_jump": ufl.dot(flux("+") - flux("-"), n),
    }


def errors(uh, exact):
    return np.array([sdg.errornorm(uh, exact, norm) for norm in ("L2", "H1-semi")])


def solve_waves(msh, interface, degree, beta=(1, 10), **options):
    """The errors for `two_waves`."""
    cut, exact = sdg.CutMesh(msh, interface), two_waves(beta)
    V = sdg.functionspace(cut, degree, beta)
    return errors(sdg.InterfaceProblem(V, **manufactured(cut, exact, beta) | options).solve(), exact)


def assert_optimal(coarse, fine, degree, bound, refinement=2):
    """Rates m + 1 and m between two pairs of errors, and an L² error below the bound."""
    rates = np.log(np.divide(coarse, fine)) / np.log(refinement)
    assert (rates > np.array([degree + 1, degree]) - 0.25).all(), f"rates {rates}, errors {fine}"
    assert fine[0] < bound, f"errors {fine}"


def area_and_length(cut):
    return sdg.assemble_scalar(cut.piecewise(1, 0) * ufl.dx), sdg.assemble_scalar(1 * cut.dgamma)


def conductance(cut, beta, degree=3, with_beta=False, method="sdg", space=None, **options):
    """The heat flow from u = 1 on the left of a rectangle to u = 0 on its right, and the problem."""
    msh, (low, high) = cut.mesh, cut._layout.cells.box[:, 0]
    left, right = (
        mesh.locate_entities_boundary(msh, 1, lambda x, at=at: np.abs(x[0] - at) < 1e-9 * (high - low))
        for at in (low, high)
    )
    facets = np.sort(np.concatenate([left, right]))
    tags = mesh.meshtags(msh, 1, facets, 1 + np.isin(facets, right).astype(np.int32))
    V = sdg.functionspace(cut, degree, beta if with_beta else None, method, **(space or {}))
    problem = sdg.InterfaceProblem(V, 0, {1: 1, 2: 0}, boundary_tags=tags, beta=None if with_beta else beta, **options)
    problem.solve()
    return problem.outflow(ufl.ds(2)), problem


def dense(matrix):
    """A whole PETSc matrix, on every rank."""
    offsets, columns, values = matrix.getValuesCSR()
    rows = np.zeros((len(offsets) - 1, matrix.getSize()[1]))
    rows[np.repeat(np.arange(len(rows)), np.diff(offsets)), columns] = values
    return np.vstack(matrix.getComm().tompi4py().allgather(rows))


def private_matrix(problem):
    """What the solver works on, seen without its noticing."""
    return PETSc.KSP.getOperators(problem.solver)[0]


EAGER = {"CONDENSE_FROM": 0, "SHARE_FROM": 2, "COARSEST_GRID": 4}
PATHS = {
    "whole": {"CONDENSE_FROM": np.inf},
    "condensed": {"CONDENSE_FROM": 0},
    "condensed, with MUMPS": {"CONDENSE_FROM": 0, "LONGEST_BORDER": -1},
    "iterative": {"ITERATE_FROM": 0, "FACTORISE_BAND_ON_RANKS": 0, "CONDENSE_FROM": np.inf, "FACTORISE_UP_TO": 0},
    "partial": EAGER | {"ITERATE_FROM": 0, "ITERATE_BELOW_BAND": 1, "FACTORISE_UP_TO": 0},
    "partial, then factorised": EAGER | {"ITERATE_FROM": 0, "ITERATE_BELOW_BAND": 1, "FACTORISE_AFTER": 1},
    "impatient": EAGER | {"ITERATE_FROM": 0, "ITERATE_BELOW_BAND": 1, "PATIENCE": 2},
    "algebraic coarsest level": EAGER
    | {"ITERATE_FROM": 0, "ITERATE_BELOW_BAND": 1, "FACTORISE_COARSEST_UP_TO": 30, "COARSEST_GRID": np.inf},
    "refined": {"CONDENSE_FROM": 0, "REFINE_FROM": 0, "REFINE_ABOVE_CONTRAST": 0},
    "small batches": {"CONDENSE_FROM": 0, "BATCH_ENTRIES": 3000, "KEPT_ENTRIES": 0, "FEW_MODELS": 0},
}
"""Values of the switches that send a small problem down each path."""


def forced(path):
    """A context in which the package takes this path."""
    return mock.patch.multiple(switches, **PATHS[path])


def run(*command, ranks=1, cwd=None):
    """Output of Python in processes of its own, which must succeed. For tests that run without mpirun."""
    launcher = [os.environ.get("MPIRUN", "mpirun"), "-n", str(ranks)] if ranks > 1 else []
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    result = subprocess.run(
        [*launcher, sys.executable, *map(str, command)],
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout
