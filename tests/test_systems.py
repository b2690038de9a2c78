"""Coupled fields in time, where a derivative of one is tested in the space of another."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.linalg import eigvalsh
from ufl import div, dot, dx, grad, inner, sym

import sdg_dolfinx as sdg

from helpers import dense, unit_square

DISC, LAYER = sdg.Circle((0.5, 0.5), 0.25), sdg.Line((0, 0.4), (0, 1))


def on_side(V, axis, at, value=0.0):
    space = getattr(V, "space", V)
    facets = mesh.locate_entities_boundary(space.mesh, 1, lambda x: np.isclose(x[axis], at))
    return sdg.dirichletbc(value, sdg.locate_dofs_topological(V, 1, facets), V)


def two_spaces(interface, n=11):
    """Trial, test and known functions in each."""
    cut = sdg.CutMesh(unit_square(n), interface)
    spaces = [sdg.functionspace(cut, 2) for _ in range(2)]
    return spaces, *([make(V) for V in spaces] for make in (ufl.TrialFunction, ufl.TestFunction, sdg.Function))


def run(problem, olds, steps):
    for _ in range(steps):
        for old, new in zip(olds, problem.solve()):
            old.x.array[:] = new.x.array


def K(u, v):
    return dot(grad(u), grad(v)) * dx


@pytest.mark.parametrize("interface", [DISC, LAYER], ids=["disc", "layer"])
def test_a_wave_as_a_system_of_first_order(interface, cells):
    """Its diffusion lies off the diagonal. The layer meets the walls, which hold u = 1."""
    spaces, (u, w), (q, v), (U, W) = two_spaces(interface)
    x, h = ufl.SpatialCoordinate(spaces[0].mesh)[0], 0.01
    U.interpolate(1 + ufl.sin(np.pi * x))
    a, L = [[u * q * dx, -h * w * q * dx], [h * K(u, v), w * v * dx]], [(U + h * W) * q * dx, W * v * dx - h * K(U, v)]
    bcs = [on_side(V, 0, at, value) for V, value in zip(spaces, (1.0, 0.0)) for at in (0, 1)]
    run(sdg.LinearProblem(a, L, bcs=bcs), (U, W), 40)
    assert sdg.errornorm(U, 1 + np.cos(80 * np.arctan(np.pi * h)) * ufl.sin(np.pi * x)) < 6e-4


def test_diffusion_between_unlike_spaces_is_reported():
    cut = sdg.CutMesh(unit_square(5), DISC)
    spaces = [sdg.functionspace(cut, degree) for degree in (2, 1)]
    (u, w), (q, v) = (map(make, spaces) for make in (ufl.TrialFunction, ufl.TestFunction))
    with pytest.warns(sdg.AccuracyWarning, match="Unknown 0 diffuses only"):
        sdg.LinearProblem([[u * q * dx, -w * q * dx], [K(u, v), w * v * dx]], [q * dx, v * dx])


def test_cross_diffusion_by_crank_nicolson(cells):
    spaces, trials, tests, olds = two_spaces(DISC)
    wave, D = ufl.cos(np.pi * ufl.SpatialCoordinate(spaces[0].mesh)[0]), 0.005 * np.array([[1, 0.9], [0.9, 1]])
    olds[0].interpolate(wave)
    a = [[d * K(u, v) for d, u in zip(row, trials)] for row, v in zip(D.tolist(), tests)]
    L = [olds[k] * tests[k] * dx - sum(d * K(w, tests[k]) for d, w in zip(D[k].tolist(), olds)) for k in (0, 1)]
    for k in (0, 1):
        a[k][k] += trials[k] * tests[k] * dx
    run(sdg.LinearProblem(a, L), olds, 40)
    step = np.linalg.solve(np.eye(2) + np.pi**2 * D, np.eye(2) - np.pi**2 * D)
    assert sdg.errornorm(olds[0], np.linalg.matrix_power(step, 40)[0, 0] * wave) < 1e-4


def test_a_field_is_conserved_where_only_the_other_has_a_wall():
    spaces, (u, w), (q, v), _ = two_spaces(LAYER)
    a = [[K(u, q), 0.9 * K(w, q)], [0.9 * K(u, v), K(w, v) + w * v * dx]]
    bcs = [on_side(spaces[0], 0, 0, lambda x: np.sin(9 * x[1]))]
    second = sdg.LinearProblem(a, [q * dx, v * dx], bcs=bcs).solve()[1]
    assert sdg.assemble_scalar(second * dx) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("pressure", ["general", "stock"])
def test_terzaghis_column_does_not_drift_in_short_steps(pressure):
    cut, steps = sdg.CutMesh(unit_square(9), DISC), 200
    V = sdg.functionspace(cut, 2, shape=(2,))
    Q = sdg.functionspace(cut, 1) if pressure == "general" else fem.functionspace(cut.mesh, ("Q", 1))
    (u, p), (v, q) = ([make(W) for W in (V, Q)] for make in (ufl.TrialFunction, ufl.TestFunction))
    old, x = sdg.Function(V), ufl.SpatialCoordinate(cut.mesh)[0]
    elastic = inner(2 * sym(grad(u)) + div(u) * ufl.Identity(2), grad(v)) / 3 * dx
    a = [[elastic, -p * div(v) * dx], [div(u) * q * dx, 0.1 / steps * K(p, q)]]
    bcs = [on_side(V.sub(0), 0, 0), on_side(V.sub(1), 1, 0), on_side(V.sub(1), 1, 1), on_side(Q, 0, 1)]
    problem = sdg.LinearProblem(a, [-ufl.conditional(x > 1 - 1e-9, v[0], 0) * ufl.ds, div(old) * q * dx], bcs=bcs)
    run(problem, [old], steps)
    k = ((np.arange(4) + 0.5) * np.pi).tolist()
    exact = sum(2 * (-1) ** j / k[j] * np.exp(-0.1 * k[j] ** 2) * ufl.cos(k[j] * x) for j in range(4))
    assert sdg.assemble_scalar((problem.u[1] - exact) ** 2 * cut.piecewise(1, 1) * dx(degree=6)) < 3e-3**2


def test_a_load_with_a_known_gradient_is_the_action_of_its_matrix():
    cut = sdg.CutMesh(unit_square(5), DISC)
    V, q = sdg.functionspace(cut, 2, shape=(2,)), ufl.TestFunction(sdg.functionspace(cut, 1))
    known, rng = sdg.Function(V), np.random.default_rng(cut.mesh.comm.rank)
    known.x.array[:] = rng.random(len(known.x.array))
    known.x.scatter_forward()
    b, A = sdg.assemble_vector(div(known) * q * dx), sdg.assemble_matrix(div(ufl.TrialFunction(V)) * q * dx)
    assert (A * known.x.petsc_vec - b).norm() < 1e-13 * b.norm()


def test_cahn_hilliard_with_its_equations_in_either_order():
    """In the first, MUMPS postpones more pivots than it has room for."""
    found = []
    for order in (1, -1):
        box = sdg.Polygon([(0.3, 0.3), (0.7, 0.3), (0.7, 0.6), (0.3, 0.6)])
        spaces, _, tests, (c, mu) = two_spaces(box, 13)
        (q, v), old, cut = tests[::order], sdg.Function(spaces[0]), spaces[0].cut
        for each in (c, old):
            each.interpolate(lambda x: 0.5 + 0.1 * np.cos(6 * x[0]) * np.cos(3 * x[1]))
        balance = ((c - old) * q + 1e-3 * cut.piecewise(0.1, 1) * dot(grad(mu), grad(q))) * dx
        potential = ((mu - 10 * c * (1 - c) * (1 - 2 * c)) * v - cut.piecewise(0.02, 0.01) * dot(grad(c), grad(v))) * dx
        sdg.NonlinearProblem([balance, potential][::order], [c, mu]).solve()
        found.append(sdg.assemble_scalar((c - 0.5) ** 2 * dx) / sdg.assemble_scalar((old - 0.5) ** 2 * dx))
    assert found[0] == pytest.approx(found[1], rel=1e-4)
    assert found[0] > 1.1


@pytest.mark.serial
def test_an_indefinite_flux_on_the_right_of_an_eigenvalue_problem():
    """The quotient (a² − b²) / (a² + b²) of cos ax cos by is 1 at most, and −1 at least."""
    V = sdg.functionspace(sdg.CutMesh(unit_square(7), DISC), 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    shear = (u.dx(0) * v.dx(0) - u.dx(1) * v.dx(1)) * dx
    with pytest.raises(ValueError, match=r"not elliptic.*diag=0"):
        sdg.assemble_matrix(shear)
    left, right = (dense(sdg.assemble_matrix(a, diag=0)) for a in (K(u, v) + 1e-6 * u * v * dx, shear))
    np.testing.assert_allclose(eigvalsh(right, left)[[0, -1]], [-1, 1], rtol=1e-3)


def test_a_reaction_force_where_the_interface_meets_the_support():
    cut = sdg.CutMesh(unit_square(7), LAYER)
    V = sdg.functionspace(cut, 2, shape=(2,))
    u, v, up = ufl.TrialFunction(V), ufl.TestFunction(V), sdg.Function(V)
    a, L = cut.piecewise(10, 1) * inner(sym(grad(u)), grad(v)) * dx, v[1] * dx
    uh = sdg.LinearProblem(a, L, bcs=[on_side(V, 0, 0)]).solve()
    up.interpolate(lambda x: np.array([0 * x[0], np.clip(2 - 3.5 * x[0], 0, 1)]))
    assert sdg.assemble_vector(L - ufl.action(a, uh)).dot(up.x.petsc_vec) == pytest.approx(1, rel=1e-9)


def test_a_newton_loop_of_ones_own():
    cut = sdg.CutMesh(unit_square(7), LAYER)
    V, g = sdg.functionspace(cut, 2), 1 + ufl.sin(5 * ufl.SpatialCoordinate(cut.mesh)[1])
    u, expected, v = sdg.Function(V), sdg.Function(V), ufl.TestFunction(V)
    F = (cut.piecewise(5, 1) * (1 + u**2) * dot(grad(u), grad(v)) - v) * dx
    u.interpolate(g)
    with pytest.warns(sdg.AccuracyWarning, match="g - u"):
        sdg.LinearProblem(ufl.derivative(F, u), -F, bcs=[on_side(V, 0, 0)])
    sdg.LinearProblem(ufl.derivative(F, u), v * dx, bcs=[on_side(V, 0, 0)])
    step = sdg.LinearProblem(ufl.derivative(F, u), -F, bcs=[on_side(V, 0, 0, g - u)])
    expected.interpolate(g)
    for _ in range(15):
        u.x.array[:] += step.solve().x.array
    sdg.NonlinearProblem(ufl.replace(F, {u: expected}), expected, bcs=[on_side(V, 0, 0, g)]).solve()
    assert sdg.errornorm(u, expected) < 1e-9
