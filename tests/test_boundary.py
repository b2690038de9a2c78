"""Neumann and Robin conditions, and the figures that engineers read off a solution."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import sdg_dolfinx as sdg

from helpers import assert_optimal, errors, manufactured, normal_flux, side_tags, square, two_waves

BETA = (1, 10)
EXACT = two_waves(BETA)
CIRCLE = sdg.Circle((0.7, 0.1), 0.63)


def setting(n, degree):
    cut = sdg.CutMesh(square(n), CIRCLE)
    flux = ufl.dot(normal_flux(cut, EXACT, BETA), ufl.FacetNormal(cut.mesh))
    return sdg.functionspace(cut, degree, BETA), manufactured(cut, EXACT, BETA), flux, cut.piecewise(*EXACT)


def test_a_callable_with_items_names_no_parts():
    def data(x):
        return np.full(x.shape[1], data.items[0])

    data.items = [3.0]
    assert sdg.errornorm(sdg.InterfaceProblem(setting(8, 1)[0], 0, data).solve(), 3) < 1e-10


@pytest.mark.parametrize("degree", [1, 3])
def test_all_three_conditions(degree):
    def run(n):
        V, data, flux, u = setting(n, degree)
        data |= {
            "dirichlet": {1: EXACT},
            "neumann": flux,
            "robin": {2: ((2, 5), flux + V.cut.piecewise(2, 5) * u)},
            "boundary_tags": side_tags(V.mesh),
        }
        return errors(sdg.InterfaceProblem(V, **data).solve(), EXACT)

    assert_optimal(run(12), run(24), degree, {1: 2e-2, 3: 1e-6}[degree])


@pytest.mark.parametrize("degree", [1, 3])
def test_pure_neumann_has_mean_zero(degree):
    def run(n):
        V, data, flux, u = setting(n, degree)
        uh = sdg.InterfaceProblem(V, **data | {"dirichlet": None, "neumann": flux}).solve()
        assert abs(sdg.assemble_scalar(uh * ufl.dx)) < 1e-12
        return errors(uh, u - sdg.assemble_scalar(u * ufl.dx(degree=12)) / 4)

    assert_optimal(run(12), run(24), degree, {1: 1e-2, 3: 1e-6}[degree])


def test_pure_neumann_refuses_unbalanced_data():
    V = setting(8, 1)[0]
    with pytest.raises(ValueError, match="what enters must leave"):
        sdg.InterfaceProblem(V, f=1, dirichlet=None).solve()


def test_robin_weight_may_become_zero():
    V = setting(8, 2)[0]
    weight = fem.Constant(V.mesh, 2.0)
    problem = sdg.InterfaceProblem(V, dirichlet=None, robin=(weight, 3 * weight))
    assert sdg.errornorm(problem.solve(), 3) < 1e-11
    weight.value = 0
    assert sdg.errornorm(problem.solve(), 0) < 1e-11


def test_layered_wall():
    """Unnamed sides are insulated, and resistances add up."""
    cut = sdg.CutMesh(square(5), sdg.Line((0.3, 0), (1, 0)))
    tags, n = side_tags(cut.mesh), ufl.FacetNormal(cut.mesh)
    V = sdg.functionspace(cut, 1, BETA)
    uh = sdg.InterfaceProblem(V, dirichlet={1: 1}, robin={2: (4, 0)}, boundary_tags=tags).solve()
    q, points = 1 / (1.3 / 1 + 0.7 / 10 + 1 / 4), [(-0.5, 0.1), (0.29, 0.7), (0.31, -1), (1, 1)]

    np.testing.assert_allclose(sdg.evaluate(uh.flux, points), [(q, 0)] * 4, atol=1e-11)
    np.testing.assert_allclose(sdg.evaluate(ufl.grad(uh), points)[:, 0], [-q, -q, -q / 10, -q / 10], atol=1e-11)
    np.testing.assert_allclose(uh.at(points)[[0, 3]], [1 - 0.5 * q, q / 4], atol=1e-11)
    for functional, expected in [
        (ufl.dot(uh.flux, n) * ufl.ds(2, subdomain_data=tags), 2 * q),
        (ufl.dot(uh.flux("+"), n) * cut.dgamma, 2 * q),
        (cut.piecewise(uh, 0) * ufl.dx, 2.6 * (1 - 0.65 * q)),
    ]:
        assert sdg.assemble_scalar(functional) == pytest.approx(expected, abs=1e-10)


def test_a_jump_for_each_curve():
    circles = [sdg.Circle((0, 0), 0.8), sdg.Circle((0.05, 0), 0.35)]
    V = sdg.functionspace(sdg.CutMesh(square(16), circles), 2, (1, 5, 2))
    uh = sdg.InterfaceProblem(V, jump=(-1, lambda x: -2 + 0 * x[0])).solve()
    assert sdg.errornorm(uh, (1, 3, 0), "H1-semi") + sdg.errornorm(uh, (1, 3, 0)) < 1e-10
    assert sdg.assemble_scalar(ufl.jump(uh) * V.cut.dgamma(1)) == pytest.approx(-2 * 0.7 * np.pi)


def test_source_as_a_stock_function():
    cut = sdg.CutMesh(square(12), sdg.Circle((0, 0), 0.6))
    V, x = sdg.functionspace(cut, 3, BETA), ufl.SpatialCoordinate(cut.mesh)
    f = fem.Function(fem.functionspace(cut.mesh, ("Q", 2)))
    f.interpolate(lambda x: 1 + x[0] * x[1] ** 2)
    from_function = sdg.InterfaceProblem(V, (f, 0), f).solve()
    assert sdg.errornorm(from_function, sdg.InterfaceProblem(V, (g := 1 + x[0] * x[1] ** 2, 0), g).solve()) < 1e-11


@pytest.mark.parametrize("is_general", [False, True])
def test_two_robin_sides_and_no_dirichlet_one(is_general):
    """Resistances in series: 1/1, 2/4 and 1/2."""
    cut = sdg.CutMesh(square(8), CIRCLE)
    V, tags = sdg.functionspace(cut, 3, None if is_general else (4, 4)), side_tags(cut.mesh)
    robin, beta = {1: (1, 1), 2: (2, 0)}, 4 if is_general else None
    problem = sdg.InterfaceProblem(V, dirichlet=None, robin=robin, boundary_tags=tags, beta=beta)
    problem.solve()
    assert problem.outflow(ufl.ds(2)) == pytest.approx(2 / 2, rel=1e-5)


@pytest.mark.parametrize("is_general", [False, True])
def test_a_condition_that_reaches_no_material_leaves_the_mean_zero(is_general):
    cut = sdg.CutMesh(square(8), sdg.Circle((0.1, 0), 0.45))
    V, tags = sdg.functionspace(cut, 2, None if is_general else (1, 1)), side_tags(cut.mesh)
    data = {"neumann": {1: -1, 2: 1}, "boundary_tags": tags, "beta": 1 if is_general else None}
    problem = sdg.InterfaceProblem(V, 0, (5, None), **data)
    assert sdg.errornorm(problem.solve(), lambda x: x[0]) < 2e-3
    with pytest.raises(ValueError, match="No boundary facet has the tag 9"):
        problem.outflow(ufl.ds(9))
