"""Inputs on which unfitted solvers are known to fail, and that must simply work."""

from itertools import pairwise

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem

import sdg_dolfinx as sdg
from sdg_dolfinx import examples

from helpers import (
    COMM,
    ROOT,
    Wave,
    area_and_length,
    assert_optimal,
    degrees_to,
    errors,
    grid_arrays,
    grid_without,
    manufactured,
    mesh_from_arrays,
    normal_flux,
    side_tags,
    solve_waves,
    square,
    two_waves,
)

BETA = (1, 10)


degrees = degrees_to(3)


def solve(msh, interface, degree, beta=BETA, **data):
    return sdg.InterfaceProblem(sdg.functionspace(sdg.CutMesh(msh, interface), degree, beta), **data).solve()


@degrees
@pytest.mark.parametrize("position", [0, 1e-14, -1e-14])
def test_line_on_mesh_edges(position, degree):
    exact = (lambda x: x[0] - position + x[1], lambda x: (x[0] - position) / 5 + x[1])
    uh = solve(square(4), sdg.Line((position, 0), (1, 0)), degree, dirichlet=exact, flux_jump=1)
    assert area_and_length(uh.function_space.cut) == pytest.approx((2, 2), abs=1e-11)
    assert sdg.errornorm(uh, exact) < 1e-10


@degrees
def test_line_through_vertices(degree):
    uh = solve(square(4), sdg.Line((0, 0), (-1, 1)), degree, dirichlet=(2, 3), jump=1)
    assert errors(uh, (2, 3)).max() < 1e-10


@degrees
@pytest.mark.sampled(1)
def test_circle_through_vertices_and_tangent_to_edges(degree):
    msh, found = square(20), []
    offsets = [0, *(sign * 10.0**-k for k in range(2, 15, 1 if COMM.size == 1 else 6) for sign in (1, -1))]
    for offset in offsets:
        example = examples.circle(radius=0.5 + offset)
        uh = solve(msh, example.interface, degree, f=example.f, dirichlet=example.exact)
        found.append(sdg.errornorm(uh, example.exact))
        assert sdg.assemble_scalar(1 * uh.function_space.cut.dgamma) == pytest.approx(
            np.pi * (1 + 2 * offset), abs=1e-9
        )
    assert max(found) < 1.5 * min(found) < [1e-2, 2e-4, 4e-6][degree - 1]


@degrees
@pytest.mark.parametrize("stride", [7, pytest.param(1, marks=[pytest.mark.long, pytest.mark.serial])])
def test_circle_moving_across_a_cell(stride, degree):
    msh, found, example = square(16), [], examples.circle(radius=0.4)
    for step in range(0, 101, stride):
        centre = np.array([1, 0.5, 0]) * step / 800
        f, *exact = (lambda x, g=g, c=centre: g(x - c[:, None]) for g in (example.f, *example.exact))
        uh = solve(msh, sdg.Circle(centre, 0.4), degree, f=f, dirichlet=exact)
        assert area_and_length(uh.function_space.cut) == pytest.approx((0.16 * np.pi, 0.8 * np.pi), abs=1e-10)
        found.append(sdg.errornorm(uh, exact))
    assert max(found) < 2 * min(found) < [2e-2, 4e-4, 1e-5][degree - 1]


@degrees
def test_edge_crossed_twice(degree):
    circle = sdg.Circle((0, 0.125), 0.51)
    cut = sdg.CutMesh(square(8), circle)
    centres = cut._layout.cells.centres[:, cut.cell_tags.find(cut.INTERFACE)]
    assert COMM.allreduce(np.isclose(centres.T, (0.625, 0.125)).all(axis=1).any(), op=MPI.LOR)
    assert area_and_length(cut)[0] == pytest.approx(np.pi * 0.51**2, abs=1e-10)
    assert solve_waves(cut.mesh, circle, degree)[0] < [5e-2, 3e-3, 2e-4][degree - 1]


def stretched(level):
    return square((64 << level, 8 << level), box=((0, 0), (1, 1))), sdg.Circle((0.5, 0.5), 0.42)


def graded(level):
    x, cells = grid_arrays(16 << level)
    return mesh_from_arrays(np.sinh(2 * x) / np.sinh(2), cells), sdg.Circle((0.2, 0.1), 0.55)


def unstructured(level):
    read = meshio.read(ROOT / "tests" / "data" / "pentagon.msh", "gmsh")
    corners = read.points[read.cells_dict["quad"][:, [0, 1, 3, 2]], :2]
    ticks = np.linspace(0, 1, 2 ** (level + 1) + 1)
    weights = np.array([[(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t] for t in ticks for s in ticks])
    x, number = np.unique((weights @ corners).reshape(-1, 2).round(12), axis=0, return_inverse=True)
    cells = number.reshape(len(corners), -1)[:, grid_arrays(len(ticks) - 1)[1]]
    return mesh_from_arrays(x, cells.reshape(-1, 4)), sdg.Circle((0, 0), 0.6)


@degrees
@pytest.mark.parametrize("family", [stretched, graded, unstructured])
def test_general_meshes(family, degree):
    assert_optimal(*(solve_waves(*family(level), degree) for level in (0, 1)), degree, [3e-3, 6e-5, 2e-6][degree - 1])


@degrees
def test_interface_misses_the_domain(degree):
    from dolfinx.fem.petsc import LinearProblem

    msh = square(6)
    uh = solve(msh, sdg.Circle((0, 0), 3), degree, f=(1, np.pi))
    Q = fem.functionspace(msh, ("Q", degree))
    u, v = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(Q, 1, side_tags(msh).indices), Q)]
    prefix = {"petsc_options_prefix": "stock_"} if sdg.compat.VERSION >= (0, 10) else {}
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14}
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    assert sdg.errornorm(uh, LinearProblem(a, L, bcs=bcs, petsc_options=options, **prefix).solve()) < 1e-12


@degrees
@pytest.mark.parametrize(
    "interface",
    [
        sdg.Line((0.13, 0), (1, 0)),
        sdg.Circle((0.03, -1.5), 0.5 * np.sqrt(2)),
        sdg.LevelSet(lambda x: x[0] - x[1] ** 2 / 3),
    ],
    ids=["line", "circle at 45 degrees", "level set"],
)
@pytest.mark.parametrize("neumann_side", [3, 4])
@pytest.mark.sampled(6)
def test_interface_meets_the_boundary(neumann_side, interface, degree):
    def run(n):
        cut, exact = sdg.CutMesh(square(n), interface), two_waves(BETA)
        flux = ufl.dot(normal_flux(cut, exact, BETA), ufl.FacetNormal(cut.mesh))
        data = manufactured(cut, exact, BETA) | {"neumann": {neumann_side: flux}, "boundary_tags": side_tags(cut.mesh)}
        return errors(sdg.InterfaceProblem(sdg.functionspace(cut, degree, BETA), **data).solve(), exact)

    assert_optimal(run(14), run(28), degree, [3e-3, 4e-5, 1e-6][degree - 1])


def smooth_level_set(x):
    return np.exp(x[0] ** 2 / 0.49 + x[1] ** 2 / 0.3) - np.e


def discrete_level_set(msh, order, factor=1.0):
    psi = fem.Function(fem.functionspace(msh, ("Q", order)))
    psi.interpolate(lambda x: factor * smooth_level_set(x))
    return sdg.LevelSet(psi)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_discrete_level_set_scale_and_sign(order):
    msh, points = square(16), np.random.default_rng(0).uniform(-1, 1, (50, 2))
    plain = solve(msh, discrete_level_set(msh, order), 2, f=(1, 0)).at(points)
    for factor in (1e6, 1e-6):
        np.testing.assert_allclose(
            solve(msh, discrete_level_set(msh, order, factor), 2, f=(1, 0)).at(points), plain, 1e-8
        )
    flipped = solve(msh, discrete_level_set(msh, order, -1), 2, BETA[::-1], f=(0, 1))
    np.testing.assert_allclose(flipped.at(points), plain, 1e-8)


@pytest.mark.parametrize(("order", "bound"), [(1, 4e-3), (2, 3e-6), (4, 2e-9)])
def test_discrete_level_set_has_its_own_order(order, bound):
    def distance(n):
        msh = square(n)
        cut, (x, y) = sdg.CutMesh(msh, discrete_level_set(msh, order)), ufl.SpatialCoordinate(msh)
        return np.sqrt(sdg.assemble_scalar((x**2 / 0.49 + y**2 / 0.3 - 1) ** 2 * cut.dgamma)) / 3

    coarse, fine = distance(16), distance(64)
    assert np.log2(coarse / fine) / 2 > order + 0.7
    assert fine < bound * (1 if order == 1 else 10)


DOMAINS = {
    "grazed boundary": (lambda x: x[0] > 1, (0.03, 0.01), 0.97),
    "re-entrant corner": (lambda x: (x > 0).all(axis=0), (-0.3, -0.4), 0.5),
    "corners of a hole": (lambda x: np.abs(x).max(axis=0) < 0.375, (0, 0), 0.375 * 2**0.5),
}


@pytest.mark.parametrize("discrete", [False, True], ids=["formula", "Q2"])
@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.sampled(3)
def test_level_set_that_leaves_the_mesh_briefly(domain, discrete):
    removed, centre, touching = DOMAINS[domain]
    msh = grid_without(16, removed)
    for depth in np.array([1e-7, 1e-4, 1e-3, 0.01, 0.03, 0.06]) * (-1 if domain == "corners of a hole" else 1):

        def formula(x, radius=touching + depth):
            return (x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2 - radius**2

        psi = fem.Function(fem.functionspace(msh, ("Q", 2)))
        psi.interpolate(formula)
        found = area_and_length(sdg.CutMesh(msh, sdg.LevelSet(psi if discrete else formula)))
        expected = area_and_length(sdg.CutMesh(msh, sdg.Circle(centre, touching + depth)))
        np.testing.assert_allclose(found, expected, atol=1e-5 if discrete else 1e-9)


def test_points_in_any_form():
    angles = np.linspace(0, 2 * np.pi, 65)
    ring, msh = np.array([0.7 * np.cos(angles), 0.5 * np.sin(angles)]).T, square(16)
    probes = np.random.default_rng(0).uniform(-1, 1, (50, 2))
    forms = [ring[:-1], ring, ring[::-1], ring[-2::-1], list(map(tuple, ring)), np.pad(ring, ((0, 0), (0, 1)))]
    first, *others = (solve(msh, sdg.SplineCurve(points), 3, f=(1, 0)).at(probes) for points in forms)
    np.testing.assert_allclose(others, np.tile(first, (5, 1)), atol=1e-12)
    np.testing.assert_allclose(first, solve(msh, sdg.Ellipse((0, 0), (0.7, 0.5)), 3, f=(1, 0)).at(probes), atol=2e-6)


@degrees
@pytest.mark.parametrize("up", [1, -1])
def test_flux_and_source_both_jump(up, degree):
    wave = Wave((0, 0), (0, np.pi), np.pi)

    def run(n):
        cut = sdg.CutMesh(square(n, box=((0, 0), (1, 1))), sdg.Line((0, 0.53), (0, up)))
        data = {"f": tuple(map(wave.source, BETA)), "dirichlet": wave, "flux_jump": wave.derivative(1, 9 * up)}
        return errors(sdg.InterfaceProblem(sdg.functionspace(cut, degree, BETA), **data).solve(), wave)

    assert_optimal(run(8), run(16), degree, [3e-3, 4e-5, 4e-7][degree - 1])


@degrees_to(4)
@pytest.mark.parametrize("given_as", ["tuple", "conditional", "callable"])
def test_heated_disc(given_as, degree):
    r0 = 0.53
    exact = (lambda x: (r0**2 - x[0] ** 2 - x[1] ** 2) / 4, lambda x: -(r0**2) / 20 * np.log(np.hypot(*x[:2]) / r0))

    def run(n):
        msh = square(n)
        x = ufl.SpatialCoordinate(msh)
        f = {
            "tuple": (1, 0),
            "conditional": ufl.conditional(ufl.dot(x, x) < r0**2, 1, 0),
            "callable": lambda x: np.where(np.hypot(*x[:2]) < r0, 1, 0),
        }[given_as]
        return errors(solve(msh, sdg.Circle((0, 0), r0), degree, f=f, dirichlet=exact), exact)

    assert_optimal(run(20), run(40), degree, [2e-4, 3e-7, 5e-9, 5e-11][degree - 1])


@degrees
@pytest.mark.parametrize("given_as", ["callable", "ufl"])
def test_source_is_only_evaluated_on_its_side(given_as, degree):
    def dome(x):
        assert (x[0] ** 2 + x[1] ** 2 <= 0.25).all()
        return np.sqrt(0.25 - x[0] ** 2 - x[1] ** 2)

    msh = square(20)
    x = ufl.SpatialCoordinate(msh)
    f = dome if given_as == "callable" else ufl.sqrt(0.25 - ufl.dot(x, x))
    uh = solve(msh, sdg.Circle((0, 0), 0.5), degree, f=(f, 0))
    # Integrating the radial equation gives the drop from the centre to the rim; the rim is nearly isothermal.
    centre, rim = uh.at([(0, 0), (0.5 * np.cos(np.pi / 8), 0.5 * np.sin(np.pi / 8))])
    assert centre - rim == pytest.approx(0.125 * (4 / 3 - np.log(2)) / 3, rel=0.02)


@degrees
@pytest.mark.parametrize("order", [1, -1], ids=["inner first", "outer first"])
def test_coated_disc(order, degree):
    radii, beta = (0.33, 0.71), (100, 0.5, 3)
    # (A + B/r²) x in each layer, continuous with its flux.
    layers = [np.array([1.0, 0.0])]
    for r, (inner, outer) in zip(radii, pairwise(beta)):
        matrices = [np.array([[1, r**-2], [b, -b * r**-2]]) for b in (inner, outer)]
        layers.append(np.linalg.solve(matrices[1], matrices[0] @ layers[-1]))
    exact = [lambda x, c=c / layers[-1][0]: (c[0] + c[1] / (x[0] ** 2 + x[1] ** 2 + 1e-99)) * x[0] for c in layers]
    circles, beta, exact = (
        [sdg.Circle((0, 0), r) for r in radii][::order],
        *((*values[:2][::order], values[2]) for values in (beta, exact)),
    )
    found = [errors(solve(square(n), circles, degree, beta, dirichlet=exact), exact) for n in (40, 80)]
    assert_optimal(*found, degree, [5e-4, 4e-6, 6e-8][degree - 1])


@degrees
@pytest.mark.sampled(1)
def test_many_discs_with_a_beta_each(degree):
    rng = np.random.default_rng(0)
    discs = [sdg.Circle((0.4 * i - 0.8, 0.4 * j - 0.8), 0.13) for i in range(5) for j in range(5)]
    beta = (*10 ** rng.uniform(-1, 2, 25), 1.0)
    wave = Wave((1, 0), (0, 2))

    def run(n):
        cut = sdg.CutMesh(square(n), discs)
        V, normal = sdg.functionspace(cut, degree, beta), ufl.FacetNormal(cut.mesh)
        slope = ufl.as_vector([cut.piecewise(wave.derivative(k), wave.derivative(k)) for k in (0, 1)])
        source = V.beta * cut.piecewise(*[wave.source(1)] * 2)
        jump = ufl.jump(V.beta) * ufl.dot(slope("+"), normal)
        return sdg.InterfaceProblem(V, source, wave, flux_jump=jump).solve()

    coarse, fine = run(32), run(64)
    assert_optimal(errors(coarse, wave), errors(fine, wave), degree, [2e-3, 4e-5, 1e-6][degree - 1])

    # The heat made in a disc leaves through its rim, from either side, and all of it through the boundary.
    V = fine.function_space
    uh, n = sdg.InterfaceProblem(V, f=(1, 0)).solve(), ufl.FacetNormal(V.mesh)
    heat, tolerance = np.pi * 0.13**2, [0.1, 5e-3, 2e-4][degree - 1]
    for side in "+-":
        assert sdg.assemble_scalar(ufl.dot(uh.flux(side), n) * V.cut.dgamma(7)) == pytest.approx(heat, rel=tolerance)
    assert sdg.assemble_scalar(ufl.dot(uh.flux, n) * ufl.ds) == pytest.approx(25 * heat, rel=tolerance)


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.sampled(2)
def test_star_as_a_level_set(degree):
    star = sdg.LevelSet(examples.star_level_set)
    found = [solve_waves(examples.star().mesh(n), star, degree) for n in (60, 120)]
    assert_optimal(*found, degree, [2e-3, 1e-5, 3e-7, 1.5e-8][degree - 1])
