"""Random scenes of discs, polygons, splines, lines and level sets are never refused, and never answered wrongly.

Odd seeds take triangles. For a long run: `python tests/test_random_scenes.py 0 2000`.
"""

import sys
import warnings
from contextlib import contextmanager, nullcontext
from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import sparse
from scipy.sparse.linalg import splu

import sdg_dolfinx as sdg
from sdg_dolfinx.geometry.split_cells import SplitCells
from sdg_dolfinx.tagging import sorting

import scenes
from helpers import conductance, grid_arrays, mesh_from_arrays, on_triangles, progress


def random_figures(rng, n):
    """Half of the scenes have all their points on the mesh's vertices or halfway between."""
    is_snapped, figures, discs = rng.random() < 0.5, [], []

    def snap(z):
        return np.round(2 * n * z) / (2 * n) if is_snapped else z

    def point():
        return snap(complex(*rng.uniform(0, 1, 2)))

    def disc(least=0.01):
        centre, radius = point(), max(snap(rng.uniform(least, 0.35)), is_snapped / (2 * n))
        if discs and rng.random() < 0.4:
            other, size = discs[-1]
            heading = 1j ** rng.integers(4) if is_snapped else np.exp(2j * np.pi * rng.random())
            centre = other + heading * (size + rng.choice([1, 1, -1]) * radius)
        discs.append((centre, radius))
        return scenes.star(centre, radius)

    def rectangle():
        low, size = point() - snap(0.2 + 0.2j), snap(complex(*rng.uniform(0.15, 0.6, 2)))
        return scenes.polygon(low + np.array([0, size.real, size, 1j * size.imag]))

    def polygon():
        count, centre = rng.integers(3, 7), point()
        angles = (np.arange(count) + rng.uniform(0, 0.4, count)) * 2 * np.pi / count + rng.uniform(0, 7)
        return scenes.polygon(centre + snap(rng.uniform(0.25, 0.45, count) * np.exp(1j * angles)))

    def line():
        return scenes.half_plane(point(), np.exp(2j * np.pi * (rng.integers(8) / 8 if is_snapped else rng.random())))

    def level_set():
        kind, centre, heading = rng.integers(3), point(), np.exp(2j * np.pi * rng.random() * (not is_snapped))
        if kind == 0:
            return scenes.level_set([disc(0.05)])
        centre = snap(0.3 + 0.3j + 0.4 * centre)
        if kind == 1:
            radius = snap(rng.uniform(0.15, 0.25))
            return scenes.level_set([scenes.star(centre + way * heading * 0.6 * radius, radius) for way in (1, -1)])
        return scenes.level_set([scenes.half_plane(centre, heading * way) for way in (1, 1j)], np.maximum)

    def spline():
        return scenes.star(point(), rng.uniform(0.1, 0.3), rng.uniform(0.05, 0.25), rng.integers(2, 5))

    kinds = [disc, disc, disc, rectangle, polygon, line, level_set, spline]
    figures += [kinds[k]() for k in rng.integers(len(kinds), size=rng.integers(1, 5))]
    return figures, is_snapped


def is_positive_definite(matrix):
    offsets, columns, values = matrix.getValuesCSR()
    rows = sparse.csr_array((values, columns, offsets), shape=(len(offsets) - 1, matrix.getSize()[1]))
    whole = sparse.vstack(MPI.COMM_WORLD.allgather(rows), format="csc")
    factors = splu(whole, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return (factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all()


@contextmanager
def polynomials_only():
    """x and y are no polynomials of Frenet coordinates, so only this way is a scalar space exact for them."""
    lack_one_arc = sorting._lack_one_arc

    def all_cut(mesh, arrangement, nudged, crossings):
        is_split = lack_one_arc(mesh, arrangement, nudged, crossings)
        is_split[crossings.cell] = True
        return is_split

    with mock.patch.object(sorting, "_lack_one_arc", all_cut), mock.patch.object(SplitCells, "_bend_pieces"):
        yield


class Scene:
    def __init__(self, seed):
        self.seed, self.rng = seed, np.random.default_rng(seed)
        self.n = int(self.rng.integers(6, 13))
        self.figures, self.is_snapped = random_figures(self.rng, self.n)
        self.scale, self.distance = 10.0 ** self.rng.choice([0, 0, 6, -6]), self.rng.choice([0, 0, 10, 1000])
        self.origin = self.scale * self.distance * np.array([1, -0.7])
        self.beta = tuple(10 ** self.rng.uniform(-0.5, 0.5, len(self.figures) + 1))

    def cut(self, n=None, figures=None, shift=0):
        """On the coarse mesh, unless n is given."""
        x, cells = grid_arrays(n or self.n, 0 if n or self.is_snapped else 0.2, self.seed)
        with on_triangles() if self.seed % 2 else nullcontext():
            msh = mesh_from_arrays(self.origin + self.scale * (x + 1) / 2, cells, seed=self.seed)

        def place(z):
            return complex(*self.origin) + self.scale * (z + shift)

        return sdg.CutMesh(msh, [figure.make(place, self.scale) for figure in figures or self.figures])

    def position(self, cut):
        origin, scale = (fem.Constant(cut.mesh, value) for value in (self.origin, self.scale))
        return (ufl.SpatialCoordinate(cut.mesh) - origin) / scale

    def linear(self, cut):
        x, y = self.position(cut)
        return 2 * x - y

    def assert_reproduced(self, uh, exact, name):
        error = sdg.errornorm(uh, exact) / self.scale
        assert error < 1e-8, f"{name}: {error}"


def check_measures(scene, cut):
    areas, length = scenes.areas_and_length(scene.figures, 2 * scene.n if scene.is_snapped else 1)
    for k, area in enumerate(areas):
        found = sdg.assemble_scalar(cut.piecewise(*np.eye(len(areas))[k]) * ufl.dx(degree=1)) / scene.scale**2
        assert abs(found - area) < 1e-10, f"area {k}: {found} for {area}"
    found = sdg.assemble_scalar(1 * cut.dgamma(degree=1)) / scene.scale
    assert abs(found - length) < 1e-10, f"length: {found} for {length}"
    return areas


def check_voids(scene, cut, areas):
    """The walls have their flux, or their values. The reaction holds all islands."""
    is_filled = scene.rng.random(len(areas)) < 0.5
    is_filled[areas.argmax()] = True
    V, exact = sdg.functionspace(cut, 1, materials=is_filled), scene.linear(cut)
    u, v, filled = ufl.TrialFunction(V), ufl.TestFunction(V), cut.piecewise(*is_filled.astype(float))
    flux, rate = ufl.dot(ufl.grad(exact), ufl.FacetNormal(cut.mesh)) * v, fem.Constant(cut.mesh, 10 / scene.scale**2)
    a, L = (ufl.dot(ufl.grad(u), ufl.grad(v)) + rate * u * v) * ufl.dx, rate * exact * v * ufl.dx + flux * ufl.ds
    with warnings.catch_warnings():
        # The term on ds serves a wall that lies on the boundary.
        warnings.filterwarnings("ignore", "The interface lies on the boundary|.*has no part inside the mesh")
        if scene.rng.random() < 0.5:
            bcs, L = [], L + (1 - filled("+") * filled("-")) * (flux("+") + flux("-")) * cut.dgamma
        else:
            bcs = [sdg.dirichletbc(exact, cut.dgamma, V)]
        uh = sdg.LinearProblem(a, L, bcs=bcs).solve()
    scene.assert_reproduced(uh, exact, "voids")
    assert abs((sdg.errornorm(uh, exact + 1) / scene.scale) ** 2 - areas[is_filled].sum()) < 1e-7, "area of the solid"


def check_resistance(scene, cut, areas):
    resistance, linear = scene.scale * scene.rng.choice([0, 1e-3, 1, 100]), scene.linear(cut)
    steps = cut.piecewise(*scene.rng.uniform(-1, 1, len(areas)))
    jump = ufl.jump(steps) - resistance * ufl.dot(ufl.grad(linear), ufl.FacetNormal(cut.mesh))
    V = sdg.functionspace(cut, 1, continuous=False)
    problem = sdg.InterfaceProblem(V, 0, linear + steps, beta=1, resistance=resistance, jump=jump)
    scene.assert_reproduced(problem.solve(), linear + steps, "resistance")
    assert is_positive_definite(problem.A)


def check_periodic(scene):
    """Moving all shapes changes neither their areas nor the effective conductivity."""
    figures = [figure for figure in scene.figures if figure.is_bounded] or [scenes.star(0.9 + 0.2j, 0.3)]
    way = complex(*scene.rng.uniform(-1, 1, 2))
    found = []
    for shift in (0, np.round(scene.n * way) / scene.n if scene.is_snapped else way):
        cut = scene.cut(figures=figures, shift=shift)
        V = sdg.functionspace(cut, 3, periodic=scene.scale * np.eye(2))
        beta = cut.piecewise(*scene.beta[-len(figures) - 1 :])
        problem = sdg.InterfaceProblem(V, beta=beta)
        problem.L -= beta * ufl.TestFunction(V).dx(0) * ufl.dx
        mean = sdg.assemble_scalar(beta * ufl.dx)
        found.append(np.array([mean, mean - problem.solve().x.petsc_vec.dot(problem.b)]))
    assert (abs(found[0] / found[1] - 1) < (1e-9 + 1e-10 * scene.distance, 3e-3)).all(), f"periodic: {found}"


def with_boundary_data(cut, degree, exact, flux):
    V = sdg.functionspace(cut, degree, shape=(2,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    walls = sdg.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(cut.mesh.topology))
    a, L = ufl.inner(flux(ufl.grad(u)), ufl.grad(v)) * ufl.dx, fem.Constant(cut.mesh, 0.0) * v[0] * ufl.dx
    return sdg.LinearProblem(a, L, bcs=[sdg.dirichletbc(exact, walls, V)]).solve()


def check_linear(scene, cut):
    """On the cut as it is: a vector space holds x and y also in its Frenet cells, and from degree 2 on in coats."""
    exact = ufl.as_vector([scene.linear(cut), scene.position(cut)[1]])
    uh = with_boundary_data(cut, 1, exact, lambda gradient: gradient)
    has_coats = cut._layout.has_pieces and uh.function_space._pieces.tangents.cannot_turn.any()
    if MPI.COMM_WORLD.allreduce(bool(has_coats)):
        uh = with_boundary_data(cut, 3, exact, lambda gradient: gradient)
    scene.assert_reproduced(uh, exact, "linear vector")


def check_turn(scene, cut):
    """Materials of any stiffness follow a boundary that turns."""
    mu, (x, y) = cut.piecewise(*10 ** scene.rng.uniform(0, 4, len(scene.beta))), scene.position(cut)
    turn = ufl.as_vector([-y, x])
    scene.assert_reproduced(with_boundary_data(cut, 2, turn, lambda gradient: mu * ufl.sym(gradient)), turn, "turn")


def check_scene(seed):
    scene = Scene(seed)
    cut = scene.cut()
    areas = check_measures(scene, cut)
    coarse, problem = conductance(cut, scene.beta, 3)
    assert is_positive_definite(problem.A)
    check_linear(scene, cut)
    fine = conductance(scene.cut(scene.n + 5), scene.beta, 3)[0]
    assert abs(coarse / fine - 1) < 3e-3, f"conductance: {coarse} and {fine}"

    with nullcontext() if all(figure.is_straight for figure in scene.figures) else polynomials_only():
        cut = scene.cut()
    exact = scene.linear(cut)
    scene.assert_reproduced(sdg.InterfaceProblem(sdg.functionspace(cut, 1), 0, exact, beta=1).solve(), exact, "linear")
    if seed % 3 == 2:
        check_periodic(scene)
    else:
        (check_voids, check_resistance)[seed % 3](scene, cut, areas)


@pytest.mark.parametrize("seed", [0, 2, 3, 211, 317, 592])
def test_random_scene(seed):
    check_scene(seed)


@pytest.mark.parametrize("seed", [43, 408, 452, 499, 537, 565, 668, 901, 1051, 1826])
def test_lengths_where_curves_touch(seed):
    scene = Scene(seed)
    check_measures(scene, scene.cut())


@pytest.mark.parametrize("seed", [21, 178, 576, 648, 1134])
def test_loads_and_contacts_where_curves_touch(seed):
    scene = Scene(seed)
    with polynomials_only():
        cut = scene.cut()
    (check_voids, check_resistance)[seed % 3](scene, cut, check_measures(scene, cut))


@pytest.mark.parametrize("seed", [*range(24), 55, 202, 234, 263])
@pytest.mark.sampled(4)
def test_a_turn(seed):
    scene = Scene(seed)
    check_turn(scene, scene.cut())


if __name__ == "__main__":
    warnings.simplefilter("error", sdg.AccuracyWarning)
    failures = 0
    for seed in progress(range(*map(int, sys.argv[1:]))):
        try:
            check_scene(seed)
        except (AssertionError, ValueError, sdg.ConvergenceError, sdg.AccuracyWarning) as error:
            failures += 1
            print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
    print(f"{failures} failures")
    sys.exit(failures > 0)
