"""All that works on Frenet cells works on pieces too. Between straight sides, polynomials are reproduced exactly."""

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dot, dx, grad

import sdg_dolfinx as sdg

from helpers import (
    COMM,
    assert_optimal,
    conductance,
    degrees_to,
    grid_arrays,
    mesh_from_arrays,
    side_tags,
    solve_waves,
    square,
    unit_square,
)

TRIANGLE = [(-0.63, -0.41), (0.52, -0.27), (0.08, 0.66)]
WEDGE = [(0.08, 0.66), (0.52, -0.27), (1.3, 0.5)]
"""It shares a side with the triangle, and leaves the mesh."""

BETA = (50, 0.1, 1)


@pytest.fixture(scope="module")
def cut():
    return sdg.CutMesh(mesh_from_arrays(*grid_arrays(8, 0.2), seed=1), [sdg.Polygon(TRIANGLE), sdg.Polygon(WEDGE)])


def quadratic(x):
    return 1 + x[0] - 2 * x[0] * x[1] + 0.5 * x[1] ** 2


def flux_jump_of(cut, flux):
    return dot(flux("+") - flux("-"), ufl.FacetNormal(cut.mesh))


def test_a_quadratic_is_reproduced_on_every_path(cut, path):
    beta, exact = cut.piecewise(*BETA), quadratic(ufl.SpatialCoordinate(cut.mesh))
    problem = sdg.InterfaceProblem(
        sdg.functionspace(cut, 2), -beta, exact, flux_jump=flux_jump_of(cut, beta * grad(exact)), beta=BETA
    )
    assert sdg.errornorm(problem.solve(), exact, "H1-semi") < 1e-7


@degrees_to(4)
@pytest.mark.parametrize("method", ["sdg", pytest.param("dg", marks=pytest.mark.long)])
def test_jumps_in_the_papers_space(degree, method, monkeypatch):
    monkeypatch.setattr(sdg, "functionspace", lambda *given, make=sdg.functionspace: make(*given, method))
    shape = sdg.LevelSet(lambda x: np.maximum(np.hypot(x[0] - 0.3, x[1]), np.hypot(x[0] + 0.3, x[1] - 0.1)) - 0.8)
    assert_optimal(*(solve_waves(square(n), shape, degree) for n in (24, 48)), degree, 0.02 * 0.04 ** (degree - 1))


@pytest.mark.parametrize("cells", ["quadrilateral"], indirect=True)
def test_ppife_beside_a_neck(cells):
    discs = [sdg.Circle(corner, np.sqrt(0.78 / np.pi)) for corner in np.ndindex(2, 2)]
    found = conductance(sdg.CutMesh(unit_square(48), discs), (50, 1), 1, with_beta=True, method="ppife")[0]
    assert found == pytest.approx(16.3102758, rel=0.1), "Its chords alone cost 9%."


@pytest.mark.parametrize("n", [1, 2])
def test_a_mesh_with_fewer_cells_than_ranks(n):
    cut = sdg.CutMesh(unit_square((n, 1)), sdg.Polygon([(0.25, 0.25), (0.75, 0.25), (0.75, 0.75), (0.25, 0.75)]))
    assert conductance(cut, (10, 1))[0] == pytest.approx(np.sqrt(31 / 13), rel=1e-4)


def test_a_shared_side_belongs_to_both_outlines(cut):
    sides = np.linalg.norm(np.diff([*TRIANGLE, TRIANGLE[0]], axis=0), axis=1)
    outer = [np.hypot(*np.subtract(WEDGE[2], end)) * (1 - end[0]) / (1.3 - end[0]) for end in WEDGE[:2]]
    found = [sdg.assemble_scalar(1 * measure) for measure in (cut.dgamma(0), cut.dgamma(1), cut.dgamma)]
    assert found == pytest.approx([sides.sum(), sides[1] + sum(outer), sides.sum() + sum(outer)], abs=1e-11)
    # The normal of each outline points out of its own shape.
    x, n = ufl.SpatialCoordinate(cut.mesh), ufl.FacetNormal(cut.mesh)
    area = sdg.assemble_scalar(cut.piecewise(1, 0, 0) * dx)
    assert sdg.assemble_scalar(x[0] * n[0] * cut.dgamma(0)) == pytest.approx(area, abs=1e-11)


@pytest.mark.parametrize("path", ["whole", "iterative"], indirect=True)
def test_elasticity(cut, path):
    """With one shear modulus, a displacement without divergence has the same stress in all materials."""
    V, x = sdg.functionspace(cut, 2, shape=(2,)), ufl.SpatialCoordinate(cut.mesh)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.as_vector([x[0] ** 2 + x[1], -2 * x[0] * x[1]])
    stress = 2 * ufl.sym(grad(u)) + cut.piecewise(4, 0, 1) * ufl.div(u) * ufl.Identity(2)
    bc = sdg.dirichletbc(exact, sdg.locate_dofs_topological(V, 1, side_tags(cut.mesh).indices), V)
    problem = sdg.LinearProblem(ufl.inner(stress, grad(v)) * dx, -2 * v[0] * dx, bcs=[bc])
    assert sdg.errornorm(problem.solve(), exact, "H1-semi") < 1e-7
    assert problem.solver.getIterationNumber() <= 40


def test_newtons_method():
    """By Kirchhoff's transform, T + T³/3 solves the linear problem."""
    msh = square(8)
    cut, tags = sdg.CutMesh(msh, sdg.Polygon([(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)])), side_tags(msh)
    V = sdg.functionspace(cut, 3)
    T, v, beta = sdg.Function(V), ufl.TestFunction(V), cut.piecewise(10, 1)
    bcs = [sdg.dirichletbc(2.0 - tag, sdg.locate_dofs_topological(V, 1, tags.find(tag)), V) for tag in (1, 2)]
    sdg.NonlinearProblem(beta * (1 + T**2) * dot(grad(T), grad(v)) * dx, T, bcs=bcs).solve()
    energy = sdg.assemble_scalar(beta * grad(T + T**3 / 3) ** 2 * dx)
    assert energy == pytest.approx((4 / 3) ** 2 * np.sqrt(31 / 13), rel=1e-4)


@pytest.mark.parametrize("kind", [None, "nest"])
def test_a_block_system_with_a_stock_space(cut, kind):
    V, W = sdg.functionspace(cut, 2), fem.functionspace(cut.mesh, ("Lagrange", 2))
    (u, p), (v, q) = ([make(S) for S in (V, W)] for make in (ufl.TrialFunction, ufl.TestFunction))
    exact, beta, dX = quadratic(ufl.SpatialCoordinate(cut.mesh)), cut.piecewise(*BETA), dx(degree=6)
    a = [[(dot(grad(u), grad(v)) + u * v) * dX, -p * v * dX], [-beta * u * q * dX, 2 * beta * p * q * dX]]
    inflow = dot(grad(exact), ufl.FacetNormal(cut.mesh)) * v * ufl.ds
    L = [(exact / 2 - 1) * v * dX + inflow, fem.Constant(cut.mesh, 0.0) * q * dX]
    uh, ph = sdg.LinearProblem(a, L, kind=kind).solve()
    assert sdg.assemble_scalar(((uh - exact) ** 2 + (ph - exact / 2) ** 2) * dx) < 1e-12, (
        "Q₂ is no polynomial on these cells."
    )


@pytest.mark.parametrize("kind", [None, "baij"])
def test_assembly_by_hand(cut, kind):
    V = sdg.functionspace(cut, 1, shape=(2,))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), sdg.Function(V)
    f.interpolate(lambda x: np.array([x[0] + x[1], 2 * x[1]]))
    A = sdg.assemble_matrix(cut.piecewise(*BETA) * ufl.inner(grad(u), grad(v)) * dx, kind=kind)
    A.assemble()
    energy = f.x.petsc_vec.dot(A * f.x.petsc_vec)
    assert energy == pytest.approx(6 * sdg.assemble_scalar(cut.piecewise(*BETA) * dx), rel=1e-9)


def test_the_default_solver_takes_a_blocked_matrix(cut):
    V = sdg.functionspace(cut, 1, shape=(2,))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a, L = (cut.piecewise(*BETA) * ufl.inner(grad(u), grad(v)) + ufl.inner(u, v)) * dx, ufl.inner(x, v) * dx
    assert sdg.errornorm(sdg.LinearProblem(a, L, kind="baij").solve(), sdg.LinearProblem(a, L).solve()) < 1e-9


def test_a_second_contrast_on_a_pinned_space_is_reported(cut):
    V = sdg.functionspace(cut, 1)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    sdg.assemble_matrix(dot(grad(u), grad(v)) * dx)
    with pytest.warns(sdg.AccuracyWarning, match="another contrast"):
        sdg.assemble_matrix(cut.piecewise(1e6, 1, 1) * dot(grad(u), grad(v)) * dx)


def test_interpolation_projection_and_point_values(cut):
    V, sizes = sdg.functionspace(cut, 2), np.tile(np.geomspace(1e-8, 0.05, 20), 3)[:, None]
    near_corners = np.repeat(TRIANGLE, 20, axis=0) + sizes * np.random.default_rng(0).normal(size=(60, 2))
    f = sdg.Function(V)
    f.interpolate(quadratic)
    for function in (f, sdg.project(quadratic, V)):
        np.testing.assert_allclose(sdg.evaluate(function, near_corners), quadratic(near_corners.T), atol=1e-9)

    ways = np.array(TRIANGLE)[:, None] - near_corners
    is_inside = (ways[..., 0] * np.roll(ways[..., 1], -1, 0) > ways[..., 1] * np.roll(ways[..., 0], -1, 0)).all(axis=0)
    np.testing.assert_array_equal(sdg.evaluate(cut.piecewise(1, 0, 0), near_corners), is_inside)


def test_a_point_source_beside_a_corner(cut):
    V, places = sdg.functionspace(cut, 2), [(0.08, 0.65), (-0.7, -0.42)]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (cut.piecewise(*BETA) * dot(grad(u), grad(v)) + u * v) * dx
    first, second = (sdg.LinearProblem(a, v * cut.dpoint([place])).solve() for place in places)
    assert sdg.assemble_scalar(first * dx) == pytest.approx(1, abs=1e-9)
    assert sdg.evaluate(first, places[1:]) == pytest.approx(sdg.evaluate(second, places[:1]), rel=1e-8)


def test_corners_are_sharp_in_files(cut, folder):
    f = sdg.Function(sdg.functionspace(cut, 2), name="f")
    f.interpolate(quadratic)
    sdg.write(folder / "f.pvd", f)
    COMM.barrier()
    parts = [meshio.read(file) for file in folder.rglob("*.vtu")]
    area, nearest = 0.0, np.inf
    for part in parts:
        x, y = part.points[part.cells[0].data[part.cell_data["material"][0] == 1], :2].T
        area += np.abs((x * np.roll(y, 1, 0) - y * np.roll(x, 1, 0)).sum(axis=0)).sum() / 2
        gaps = np.hypot(*(np.array([x.ravel(), y.ravel()])[:, None] - np.transpose(TRIANGLE)[..., None]))
        nearest = np.minimum(nearest, gaps.min(axis=1, initial=np.inf))
        np.testing.assert_allclose(part.point_data["f"].ravel(), quadratic(part.points.T), atol=1e-6)
    assert area == pytest.approx(sdg.assemble_scalar(cut.piecewise(1, 0, 0) * dx), abs=1e-6)
    assert (nearest < 1e-6).all()
