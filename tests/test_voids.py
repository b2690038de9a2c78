"""Holes and electrodes that the mesh ignores, against exact solutions."""

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import linalg
from ufl import dot, dx, grad

import sdg_dolfinx as sdg

import helpers
from helpers import COMM, assert_optimal, conductance, degrees_to, errors, side_tags, square, unit_square

RADIUS, OUTSIDE = 0.43, (False, True)
HOLE = sdg.Circle((0, 0), RADIUS)
DIAMOND = sdg.Polygon([(0.5, 0), (0, 0.5), (-0.5, 0), (0, -0.5)])


def around_hole(x):
    """It is not finite at the centre, where nothing may ask for it."""
    return x[0] * (1 + RADIUS**2 / (x[0] ** 2 + x[1] ** 2))


@degrees_to(4)
def test_an_insulating_hole(degree, cells):
    def solve(n):
        V = sdg.functionspace(sdg.CutMesh(square(n), HOLE), degree, materials=OUTSIDE)
        return errors(sdg.InterfaceProblem(V, 0, around_hole, beta=1).solve(), around_hole)

    coarse = 40 if helpers.CELLS == "triangle" else 20
    assert_optimal(solve(coarse), solve(2 * coarse), degree, 0.06 * 0.05**degree)


@degrees_to(4)
@pytest.mark.parametrize("materials", [(False, True, False), pytest.param(None, marks=pytest.mark.long_in_parallel)])
def test_concentric_electrodes(degree, materials):
    """With or without a void behind them."""

    def solve(n):
        cut = sdg.CutMesh(square(n), [HOLE, sdg.Circle((0, 0), 0.9)])
        V = sdg.functionspace(cut, degree, materials=materials)
        bcs = [sdg.dirichletbc(5, cut.dgamma, V), *(sdg.dirichletbc(1 - k, cut.dgamma(k), V) for k in (0, 1))]
        problem = sdg.InterfaceProblem(V, beta=1, bcs=bcs)
        exact = 1, lambda x: np.log(np.hypot(x[0], x[1]) / 0.9) / np.log(RADIUS / 0.9), 0
        return errors(problem.solve(), exact), [problem.outflow(cut.dgamma(k)) for k in (0, 1)]

    (coarse, _), (fine, flows) = solve(20), solve(40)
    assert_optimal(coarse, fine, degree, 0.06 * 0.05**degree)
    assert flows == pytest.approx(np.array([-1, 1]) * 2 * np.pi / np.log(0.9 / RADIUS), rel=0.01**degree)


@pytest.mark.parametrize("options", [{}, {"materials": OUTSIDE}, {"continuous": False}], ids=str)
def test_an_electrode_with_corners(options, path):
    """The condition voids the user's own terms there, as on a fitted mesh."""
    cut = sdg.CutMesh(square(8), DIAMOND)
    V, x = sdg.functionspace(cut, 2, **options), ufl.SpatialCoordinate(cut.mesh)
    exact = x[0] ** 2 - x[1] ** 2 + x[0]
    bcs = [sdg.dirichletbc(exact, cut.dgamma, V)]
    problem = sdg.InterfaceProblem(V, 0, exact, beta=(7, 1), flux_jump=3, bcs=bcs)
    assert sdg.errornorm(problem.solve(), exact, "H1-semi") < 1e-7


@pytest.mark.parametrize(
    "shape", [HOLE, DIAMOND, sdg.Line((0, 0.25), (0, 1))], ids=["disc", "corners", "on a mesh line"]
)
def test_a_wall_takes_the_users_terms(shape, cells):
    cut = sdg.CutMesh(square(16), shape)
    V, x = sdg.functionspace(cut, 3, materials=OUTSIDE), ufl.SpatialCoordinate(cut.mesh)
    u, v, exact, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.exp(x[0]) * ufl.sin(x[1]), ufl.FacetNormal(cut.mesh)
    a = dot(grad(u), grad(v)) * dx + 2 * u * v * cut.dgamma
    L = (2 * exact - dot(grad(exact), n)) * v * cut.dgamma + dot(grad(exact), n) * v * ufl.ds
    assert sdg.errornorm(sdg.LinearProblem(a, L).solve(), exact) < 1e-5


def test_kirschs_plate(cells):
    cut = sdg.CutMesh(square(24), sdg.Circle((0, 0), 0.4))
    V, (x, y) = sdg.functionspace(cut, 3, shape=(2,), materials=OUTSIDE), ufl.SpatialCoordinate(cut.mesh)
    u, v, q, angle = ufl.TrialFunction(V), ufl.TestFunction(V), 0.16 / (x * x + y * y), ufl.atan2(y, x)
    # For a unit tension along x, with μ = λ = 1 in plane strain, so that κ = 2.
    exact = ufl.as_vector(
        [
            (3 + 6 * q) * ufl.cos(angle) + 2 * (q - q * q) * ufl.cos(3 * angle),
            (-1 - 2 * q) * ufl.sin(angle) + 2 * (q - q * q) * ufl.sin(3 * angle),
        ]
    ) * (ufl.sqrt(x * x + y * y) / 8)

    def stress(w):
        return 2 * ufl.sym(grad(w)) + ufl.div(w) * ufl.Identity(2)

    bc = sdg.dirichletbc(exact, sdg.locate_dofs_topological(V, 1, side_tags(cut.mesh).indices), V)
    uh = sdg.LinearProblem(ufl.inner(stress(u), grad(v)) * dx, 1e-30 * v[0] * dx, bcs=[bc]).solve()
    found = sdg.evaluate(stress(uh), [(0, 0.4), (0.4, 0)])
    assert (found[0, 0, 0], found[1, 1, 1]) == pytest.approx((3, -1), abs=0.02)
    assert sdg.errornorm(uh, exact) < 2e-5


def test_one_component_is_held_on_a_wall():
    cut = sdg.CutMesh(square(8), sdg.Line((0, -0.3), (0, 1)))
    V, x = sdg.functionspace(cut, 1, shape=(2,), materials=OUTSIDE), ufl.SpatialCoordinate(cut.mesh)
    u, v, left = ufl.TrialFunction(V), ufl.TestFunction(V), side_tags(cut.mesh).find(1)
    rollers = (
        sdg.dirichletbc(0, cut.dgamma, V.sub(1)),
        sdg.dirichletbc(0, sdg.locate_dofs_topological(V.sub(0), 1, left), V.sub(0)),
    )
    a = ufl.inner(2 * ufl.sym(grad(u)) + ufl.div(u) * ufl.Identity(2), grad(v)) * dx
    uh = sdg.LinearProblem(a, 8 * v[1] * ufl.ds(4, subdomain_data=side_tags(cut.mesh)), bcs=rollers).solve()
    assert sdg.errornorm(uh, ufl.as_vector([-x[0] - 1, 3 * (x[1] + 0.3)])) < 1e-9


@pytest.mark.parametrize("shape", [HOLE, DIAMOND], ids=["disc", "corners"])
def test_a_void_is_absent(shape, folder):
    cut, area = sdg.CutMesh(square(12), shape), 4 - (np.pi * RADIUS**2 if shape is HOLE else 0.5)
    V, W = (sdg.functionspace(cut, 2, materials=materials) for materials in (OUTSIDE, None))
    u, w = sdg.Function(V, "u"), sdg.Function(W, "w")
    u.x.array[:], w.x.array[:] = 1, 2
    assert V.dofmap.index_map.size_global < W.dofmap.index_map.size_global
    assert sdg.assemble_scalar((u + 1) * dx + w * dx) == pytest.approx(2 * area + 8, abs=1e-9)
    assert sdg.errornorm(u, 0) ** 2 == pytest.approx(area, abs=1e-9)
    # Beside a test function that lives there, it counts as zero.
    assert sdg.assemble_vector((u + 1) * ufl.TestFunction(W) * dx).sum() == pytest.approx(area + 4, abs=1e-9)
    wall = (0.6 * RADIUS, 0.8 * RADIUS) if shape is HOLE else (0.2, 0.3)
    np.testing.assert_allclose(u.at([(0, 0), (0.2, 0.29), wall, (0.9, 0)]), [np.nan, np.nan, 1, 1])
    for make in (lambda: sdg.project(around_hole, V), lambda: u.interpolate(around_hole) or u):
        assert sdg.errornorm(make(), around_hole) < 5e-3

    for name, fields, expected in (("alone", u, {2}), ("both", [u, w], {1, 2})):
        sdg.write(folder / f"{name}.pvd", fields)
        COMM.barrier()
        parts = [meshio.read(file) for file in folder.rglob("*.vtu") if name in str(file.relative_to(folder))]
        assert set(np.concatenate([part.cell_data["material"][0] for part in parts])) == expected
        for part in parts:
            is_void = part.cell_data["material"][0] == 1
            assert (np.isnan(part.point_data["u"].ravel()[part.cells[0].data]) == is_void[:, None]).all()


def test_a_field_in_the_solid_is_coupled_to_one_everywhere():
    """The flux of w is ∇w + ∇u in the solid, so w = x − u/2 there makes it the same as in the hole."""
    cut = sdg.CutMesh(square(8), DIAMOND)
    V, W = sdg.functionspace(cut, 1, materials=OUTSIDE), sdg.functionspace(cut, 1)
    (u, w), (v, z) = ([make(S) for S in (V, W)] for make in (ufl.TrialFunction, ufl.TestFunction))
    x, beta = ufl.SpatialCoordinate(cut.mesh), cut.piecewise(3, 1)
    a = [[u * v * dx, None], [dot(grad(u), grad(z)) * dx, beta * dot(grad(w), grad(z)) * dx]]
    bc = sdg.dirichletbc(x[0], sdg.locate_dofs_topological(W, 1, side_tags(cut.mesh).indices), W)
    wh = sdg.LinearProblem(a, [2 * x[0] * v * dx, 1e-30 * z * dx], bcs=[bc]).solve()[1]
    assert sdg.errornorm(wh, x[0]) < 1e-9


@pytest.mark.parametrize("beta", [None, (2, 1)], ids=["general", "paper"])
def test_dirichlet_data_on_one_materials_part(beta):
    cut = sdg.CutMesh(square(10), sdg.Line((0.13, 0), (1, 0)))
    V = sdg.functionspace(cut, 2, beta)
    data = {"beta": None if beta else (2, 1)}
    assert sdg.errornorm(sdg.InterfaceProblem(V, 0, (1, None), **data).solve(), 1) < 1e-9
    problem = sdg.InterfaceProblem(V, (0, 1), (1, None), **data)
    assert problem.solve().at([(0.9, 1)]) > 1.3
    assert problem.outflow(ufl.ds) == pytest.approx(2 * 0.87, rel=1e-9)


def test_two_conditions_share_a_side():
    cut = sdg.CutMesh(square(10), sdg.Line((0.13, 0), (1, 0)))
    V, x = sdg.functionspace(cut, 1), ufl.SpatialCoordinate(cut.mesh)
    dofs = sdg.locate_dofs_topological(V, 1, side_tags(cut.mesh).indices)
    bcs = [sdg.dirichletbc(data, dofs, V) for data in ((9, x[1]), (x[1], None))]
    assert sdg.errornorm(sdg.InterfaceProblem(V, 0, None, beta=(2, 1), bcs=bcs).solve(), x[1]) < 1e-9


def test_an_island_is_reported(path):
    moat = [sdg.Circle((0.5, 0.5), np.sqrt(0.3 / np.pi)), sdg.Circle((0.55, 0.5), 0.15)]
    cut, space = sdg.CutMesh(unit_square(20), moat), {"materials": (False, True, True)}
    with pytest.warns(sdg.AccuracyWarning, match=r"Nothing holds the island near \(0\.[34]"):
        found, problem = conductance(cut, 1, 2, space=space)
    # By Keller's theorem, the inverse of Rayleigh's value for perfect conductors.
    assert found == pytest.approx(1 / (1 + 0.6 / (0.7 - 0.305827 * 0.3**4)), rel=1e-4)
    V = problem.u.function_space
    with pytest.warns(sdg.AccuracyWarning), pytest.raises(sdg.ConvergenceError, match=r"island near \(0\.[34].*source"):
        sdg.InterfaceProblem(V, 1, beta=1).solve()
    # A reaction holds it, as does a condition on its wall.
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    assert sdg.errornorm(sdg.LinearProblem((dot(grad(u), grad(v)) + u * v) * dx, v * dx).solve(), 1) < 1e-8
    held = sdg.InterfaceProblem(V, 0, 2, beta=1, bcs=[sdg.dirichletbc(2, cut.dgamma(1), V)])
    assert sdg.errornorm(held.solve(), 2) < 1e-7


@pytest.mark.parametrize("path", ["partial, then factorised"], indirect=True)
def test_an_island_stays_held_when_the_solver_changes(path):
    cut = sdg.CutMesh(square(24), [sdg.Circle((0, 0), 0.6), sdg.Circle((0.05, 0), 0.4)])
    V, x = sdg.functionspace(cut, 2, materials=(False, True, True)), ufl.SpatialCoordinate(cut.mesh)
    problem = sdg.InterfaceProblem(V, x[1], beta=1)
    with pytest.warns(sdg.AccuracyWarning, match="island"):
        first = problem.solve().copy()
    assert sdg.errornorm(problem.solve(), first, "H1-semi") < 1e-7
    assert problem.solver.getType() == "preonly"


def test_a_loose_grain_expands_freely():
    cut = sdg.CutMesh(square(12), [sdg.Circle((0, 0), 0.8), DIAMOND])
    V = sdg.functionspace(cut, 1, shape=(2,), materials=(False, True, True))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bc = sdg.dirichletbc(0, sdg.locate_dofs_topological(V, 1, side_tags(cut.mesh).indices), V)
    a, L = ufl.inner(ufl.sym(grad(u)), grad(v)) * dx, cut.piecewise(0, 1, 0) * ufl.div(v) * dx
    with pytest.warns(sdg.AccuracyWarning, match="island"):
        uh = sdg.LinearProblem(a, L, bcs=[bc]).solve()
    np.testing.assert_allclose(sdg.evaluate(ufl.sym(grad(uh)), [(0.1, 0.2)])[0], np.eye(2), atol=1e-5)


@pytest.mark.parametrize("path", ["iterative", "partial"], indirect=True)
def test_iterations_with_a_hole(path, cells):
    V = sdg.functionspace(sdg.CutMesh(square(32), HOLE), 3, materials=OUTSIDE)
    problem = sdg.InterfaceProblem(V, 0, around_hole, beta=1)
    assert sdg.errornorm(problem.solve(), around_hole) < 1e-5
    assert 1 < problem.solver.getIterationNumber() <= 25


LEFT_HALF = {"line": sdg.Line((0.13, 0), (1, 0)), "corners": sdg.Polygon([(-1, -1), (0.13, -1), (0.13, 1), (-1, 1)])}


@pytest.mark.sampled(2)
@pytest.mark.parametrize("kind", [None, "nest"])
@pytest.mark.parametrize("shape", LEFT_HALF)
@pytest.mark.filterwarnings("ignore:The interface lies on the boundary")
def test_two_fields_meet_on_a_curve(shape, kind):
    """Two slabs with a unit source in the first, and a film between them."""
    cut = sdg.CutMesh(square(7), LEFT_HALF[shape])
    A, B = (sdg.functionspace(cut, 2, materials=materials) for materials in ((True, False), OUTSIDE))
    (a, p), (b, q) = ((ufl.TrialFunction(V), ufl.TestFunction(V)) for V in (A, B))
    film, right = 4 * cut.piecewise(1, 1)("+"), side_tags(cut.mesh).find(2)
    blocks = [
        [dot(grad(a), grad(p)) * dx + film * a * p * cut.dgamma, -film * b * p * cut.dgamma],
        [-film * a * q * cut.dgamma, dot(grad(b), grad(q)) * dx + film * b * q * cut.dgamma],
    ]
    bcs = [sdg.dirichletbc(0.0, sdg.locate_dofs_topological(B, 1, right), B)]
    a, b = sdg.LinearProblem(blocks, [p * dx, None], bcs=bcs, kind=kind).solve()
    assert sdg.errornorm(b, lambda x: 1.13 * (1 - x[0])) < 1e-9
    assert sdg.assemble_scalar(film * (a - b) * cut.dgamma) == pytest.approx(2 * 1.13)


def test_functions_of_different_materials_combine():
    """Three layers, of widths 0.57, 0.74 and 0.69."""
    cut = sdg.CutMesh(square(8), [sdg.Line((-0.43, 0), (1, 0)), sdg.Line((0.31, 0), (-1, 0))])
    first, last, middle = (sdg.Function(sdg.functionspace(cut, 1, materials=np.arange(3) == k)) for k in range(3))
    first.x.array[:], middle.x.array[:], last.x.array[:] = 3, 1, 7
    both = 2 * (3 * 0.57 + 0.74)
    for form, expected in [
        ((first - middle) * cut.dgamma, 2 * 2),
        ((first("-") - middle("+")) * cut.dgamma, 2 * 2),
        ((first - last) * cut.dgamma, 0),
        (cut.piecewise(first, last, middle)("-") * cut.dgamma, 2 * (3 + 7)),
        (cut.piecewise(first, 5, middle) * dx, both),
        ((cut.piecewise(1, 0, 0) * first + cut.piecewise(0, 0, 1) * middle) * dx, both),
        ((first + middle) * dx, both),
    ]:
        assert sdg.assemble_scalar(form) == pytest.approx(expected)
    field = cut.piecewise(first, 5, middle)
    np.testing.assert_allclose(sdg.evaluate(field, [(-0.8, 0), (0, 0), (0.8, 0)]), [3, 1, np.nan])
    assert set(np.concatenate(COMM.allgather(sdg.vtk_mesh(field)[3])).round(9)) == {1, 3}
    whole = sdg.Function(sdg.functionspace(cut, 1))
    assert sdg.errornorm(whole, (first, last, middle)) ** 2 == pytest.approx(2 * (9 * 0.57 + 0.74 + 49 * 0.69))


@pytest.mark.sampled(4)
@pytest.mark.parametrize("materials", [(True, False), None])
@pytest.mark.parametrize("offset", [0, 1e-10])
def test_an_electrode_on_mesh_edges(offset, materials, cells):
    """It holds a sliver, which multiplies the round-off in a temperature of 300 K."""
    cut, n = sdg.CutMesh(msh := square(8), sdg.Line((offset, 0), (1, 0))), ufl.FacetNormal(msh)
    V = sdg.functionspace(cut, 3, materials=materials)
    bcs = [sdg.dirichletbc(301.0, cut.dgamma, V)]
    problem = sdg.InterfaceProblem(V, 0, {1: 300}, beta=1, boundary_tags=side_tags(msh), bcs=bcs)
    slope = dot(grad(uh := problem.solve())("-"), n)
    assert [problem.outflow(ufl.ds), problem.outflow(cut.dgamma)] == pytest.approx([2, -2], abs=1e-7)
    assert sdg.assemble_scalar(slope * cut.dgamma) == pytest.approx(2, abs=1e-7)
    load = slope * ufl.TestFunction(sdg.functionspace(cut, 1)) * cut.dgamma
    assert sdg.assemble_vector(load).sum() == pytest.approx(2, abs=1e-7)
    drawn = np.concatenate(COMM.allgather(sdg.vtk_mesh(cut.piecewise(uh.dx(0), 1))[3]))
    np.testing.assert_allclose(drawn, 1, atol=1e-7)
    uh.x.array[:] *= 3
    assert sdg.assemble_vector(load).sum() == pytest.approx(6, abs=1e-6)


def test_a_square_electrode_on_mesh_edges():
    """Its outflow balances that of the boundary, and is the same as on a mesh that it does not fit."""
    found = []
    for n in (8, 9):
        cut = sdg.CutMesh(square(n), sdg.Polygon([(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)]))
        V = sdg.functionspace(cut, 3, materials=OUTSIDE)
        problem = sdg.InterfaceProblem(V, 0, 300, beta=1, bcs=[sdg.dirichletbc(301.0, cut.dgamma, V)])
        problem.solve()
        found.append(problem.outflow(cut.dgamma))
        assert found[-1] == pytest.approx(-problem.outflow(ufl.ds), rel=1e-8)
    assert found[0] == pytest.approx(found[1], rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"continuous": False}, {"beta": (1, 1)}])
def test_the_outflow_through_a_sliver_on_the_boundary(options):
    V = sdg.functionspace(sdg.CutMesh(msh := square(8), sdg.Line((1 - 1e-10, 0), (1, 0))), 2, **options)
    beta = None if "beta" in options else 1
    problem = sdg.InterfaceProblem(V, 0, {1: 302, 2: 300}, beta=beta, boundary_tags=side_tags(msh))
    problem.solve()
    assert problem.outflow(ufl.ds(2)) == pytest.approx(2, abs=1e-7)


def test_the_outflow_is_that_of_the_last_solve():
    cut = sdg.CutMesh(square(9), HOLE)
    V, volts = sdg.functionspace(cut, 2, materials=OUTSIDE), fem.Constant(cut.mesh, 1.0)
    problem = sdg.InterfaceProblem(V, beta=1, bcs=[sdg.dirichletbc(volts, cut.dgamma, V)])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem.a, problem.L = problem.a + u * v * dx, problem.L + problem.u * v * dx
    stored = sdg.assemble_scalar(problem.solve() * dx)
    volts.value, problem.L = 2, problem.L + v * dx
    assert problem.outflow(cut.dgamma) + problem.outflow(ufl.ds) == pytest.approx(-stored)
    assert volts.value == 2 and sdg.assemble_scalar(problem.u * dx) == stored


@pytest.mark.parametrize("options", [{"materials": (True, False)}, {"materials": OUTSIDE}, {"continuous": False}])
def test_a_curve_through_vertices_leaves_no_gaps(options, cells):
    """It clips corners that are too small to have any functions."""
    x, quads = helpers.grid_arrays(8)
    for shape, on_curve in [
        (sdg.Line((0, 0), (1, 1)), x[np.isclose(x.sum(axis=1), 0)]),
        (sdg.Circle((-1, -1), 1.25), x[np.isclose(np.hypot(*(x + 1).T), 1.25)]),
    ]:
        cut = sdg.CutMesh(helpers.mesh_from_arrays(x, quads, seed=1), shape)
        u = sdg.Function(V := sdg.functionspace(cut, 2, **options))
        u.x.array[:] = 300
        np.testing.assert_allclose(u.at(on_curve), 300)
        np.testing.assert_allclose(sdg.vtk_mesh(u)[3], 300)
        np.testing.assert_allclose(sdg.vtk_mesh(u.dx(0))[3], 0, atol=1e-7)
        assert sdg.assemble_vector(ufl.TestFunction(V) * cut.dpoint(on_curve)).sum() == pytest.approx(len(on_curve))


@pytest.mark.parametrize("materials", [None, (True, False)])
def test_a_mass_form_has_no_edge_terms(materials):
    V = sdg.functionspace(sdg.CutMesh(square(8), HOLE), 2, materials=materials)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    for mass in (u * v, ufl.conditional(x[0] < 0, u, 2 * u) * v, V.cut.piecewise(u * v, 2 * u * v)):
        assert sdg.edge_terms(mass * dx).empty()


def test_a_mass_matrix_on_a_sliver():
    V = sdg.functionspace(sdg.CutMesh(unit_square(8), sdg.Line((0.5, 0), (1, 0))), 2, materials=(True, False))
    uh = sdg.project(1.0, V)
    assert sdg.errornorm(uh, 1) < 1e-13
    with pytest.warns(sdg.AccuracyWarning, match="counts as zero in its voids"):
        sdg.project(uh, fem.functionspace(V.mesh, ("Lagrange", 1)))


@pytest.mark.serial
def test_the_eigenvalues_of_a_drum():
    cut = sdg.CutMesh(square(8), HOLE)
    V = sdg.functionspace(cut, 3, materials=(True, False))
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [sdg.dirichletbc(0.0, cut.dgamma, V)]
    stiffness = helpers.dense(sdg.assemble_matrix(dot(grad(u), grad(v)) * dx, bcs))
    mass = helpers.dense(sdg.assemble_matrix(u * v * dx, bcs, diag=0))
    lowest = 1 / linalg.eigh(mass, stiffness, eigvals_only=True)[::-1][:3]
    np.testing.assert_allclose(lowest, (np.array([2.404826, 3.831706, 3.831706]) / RADIUS) ** 2, rtol=3e-3)
    with pytest.warns(sdg.AccuracyWarning, match="spurious"):
        sdg.assemble_matrix(u * v * dx, bcs)


def test_a_stock_unknown_beside_an_electrode():
    cut = sdg.CutMesh(square(7), LEFT_HALF["line"])
    V, Q = sdg.functionspace(cut, 2, materials=(True, False)), fem.functionspace(cut.mesh, ("DG", 0))
    (u, v), (c, q) = ((ufl.TrialFunction(W), ufl.TestFunction(W)) for W in (V, Q))
    blocks = [[dot(grad(u), grad(v)) * dx, -c * v * dx], [None, c * q * dx]]
    uh = sdg.LinearProblem(blocks, [None, 2 * q * dx], bcs=[sdg.dirichletbc(0.0, cut.dgamma, V)]).solve()[0]
    assert sdg.errornorm(uh, lambda x: 1.13**2 - (x[0] + 1) ** 2) < 1e-9


def test_a_disc_that_touches_the_boundary_is_insulated():
    cut = sdg.CutMesh(square(8), sdg.Circle((0, 0), 1))
    problem = sdg.InterfaceProblem(sdg.functionspace(cut, 3, materials=(True, False)), lambda x: 8 * x[0], beta=1)
    assert sdg.errornorm(problem.solve(), lambda x: x[0] * (3 - x[0] ** 2 - x[1] ** 2)) < 1e-4
    assert problem.outflow(cut.dgamma) == 0
