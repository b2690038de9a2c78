"""Imperfect contact, against exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import set_bc
from scipy import optimize
from ufl import dot, dx, grad, jump

import sdg_dolfinx as sdg

from helpers import (
    assert_optimal,
    conductance,
    degrees_to,
    errors,
    fine_enough,
    manufactured,
    side_tags,
    square,
    two_waves,
    unit_square,
)

APART = {"continuous": False}
RADIUS, BETA = 0.53, (5, 1)


@pytest.mark.parametrize("n", [7, 20], ids=["inside cells", "on a mesh line"])
def test_a_slab(n, cells):
    cut = sdg.CutMesh(unit_square(n), sdg.Line((0.45, 0), (1, 0)))
    assert conductance(cut, (2, 1), 2, space=APART, resistance=2)[0] == pytest.approx(1 / 2.775, rel=1e-9)


def test_each_curve_has_its_own_resistance():
    """Both lines cut the same cells."""
    cut = sdg.CutMesh(unit_square(10), [sdg.Line((0.43, 0), (1, 0)), sdg.Line((0.47, 0), (1, 0))])
    found = conductance(cut, (5, 0.1, 1), 1, space=APART, resistance=(2, 0.5))[0]
    assert found == pytest.approx(1 / (0.086 + 0.4 + 0.53 + 2.5), rel=1e-9)


def slab_with(term, continuous):
    """The residual for the slab on (-1, 1)², with u = 1 on the left and 0 on the right."""
    cut = sdg.CutMesh(square(7), sdg.Line((-0.1, 0), (1, 0)))
    V, tags = sdg.functionspace(cut, 2, continuous=continuous), side_tags(cut.mesh)
    u, v = sdg.Function(V), ufl.TestFunction(V)
    bcs = [sdg.dirichletbc(2.0 - tag, sdg.locate_dofs_topological(V, 1, tags.find(tag)), V) for tag in (1, 2)]
    sdg.NonlinearProblem(cut.piecewise(2, 1) * dot(grad(u), grad(v)) * dx + term(u, v) * cut.dgamma, u, bcs=bcs).solve()
    return -sdg.evaluate(grad(u)[0], [(0.7, 0.2)])[0]


def test_butler_volmer_kinetics():
    current = optimize.brentq(lambda i: 1.55 * i + np.arcsinh(i / 0.1) / 4 - 1, 0, 1)
    assert slab_with(lambda u, v: 0.1 * ufl.sinh(4 * jump(u)) * jump(v), False) == pytest.approx(current, rel=1e-8)


def test_a_jump_term_on_a_continuous_space_is_reported():
    with pytest.warns(sdg.AccuracyWarning, match="continuous=False"):
        assert slab_with(lambda u, v: jump(u) * jump(v), True) == pytest.approx(1 / 1.55)


def test_a_value_needs_a_side():
    with pytest.raises(ValueError, match="two values on the interface"):
        slab_with(lambda u, v: u * v, False)


def disc_in_a_field(resistance):
    inner = 2 / (1 + BETA[0] * (1 + resistance / RADIUS))
    dipole = RADIUS**2 * (1 - BETA[0] * inner)
    return lambda x: inner * x[0], lambda x: x[0] * (1 + dipole / (x[0] ** 2 + x[1] ** 2))


@degrees_to(4)
@pytest.mark.parametrize("cells", ["quadrilateral", pytest.param("triangle", marks=pytest.mark.long)], indirect=True)
def test_one_constant_for_every_resistance(degree, cells):
    spaces = [
        sdg.functionspace(sdg.CutMesh(square(fine_enough(n)), sdg.Circle((0, 0), RADIUS)), degree, **APART)
        for n in (16, 32)
    ]
    for resistance in (0, 1e-6, 1, 1e8):
        exact = disc_in_a_field(resistance)
        found = (sdg.InterfaceProblem(V, 0, exact, beta=BETA, resistance=resistance).solve() for V in spaces)
        assert_optimal(*(errors(uh, exact) for uh in found), degree, 0.08 * 0.05**degree)


@degrees_to(3)
@pytest.mark.parametrize("shape", [sdg.Circle((0, 0), RADIUS), sdg.Polygon([(-0.6, -0.4), (0.5, -0.3), (0.1, 0.7)])])
def test_both_jumps_with_a_resistance(degree, shape):
    def solve(n):
        cut, exact = sdg.CutMesh(square(n), shape), two_waves(BETA)
        data, x = manufactured(cut, exact, BETA), ufl.SpatialCoordinate(cut.mesh)
        flux = [cut.piecewise(*(u.derivative(k, b) for u, b in zip(exact, BETA))) for k in (0, 1)]
        resistance = 1 + x[0]
        data["jump"] -= resistance * dot(ufl.avg(ufl.as_vector(flux)), ufl.FacetNormal(cut.mesh))
        V = sdg.functionspace(cut, degree, **APART)
        return errors(sdg.InterfaceProblem(V, beta=BETA, resistance=resistance, **data).solve(), exact)

    assert_optimal(solve(16), solve(32), degree, 0.2 * 0.04**degree)


def test_a_resistance_may_change(path):
    cut = sdg.CutMesh(unit_square(12), sdg.Line((0.45, 0), (1, 0)))
    resistance = fem.Constant(cut.mesh, 1e8)
    problem = conductance(cut, (2, 1), space=APART, resistance=resistance)[1]
    resistance.value = 2
    problem.solve()
    assert problem.outflow(ufl.ds(2)) == pytest.approx(1 / 2.775, rel=1e-7)
    assert problem.solver.getIterationNumber() <= 25


def test_a_side_that_no_term_joins_is_an_island():
    V = sdg.functionspace(sdg.CutMesh(square(8), sdg.Circle((0, 0), RADIUS)), 1, **APART)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with pytest.warns(sdg.AccuracyWarning, match="Nothing holds the island"):
        sdg.LinearProblem(dot(grad(u), grad(v)) * dx + u * v * ufl.ds, v * ufl.ds).solve()


def test_refusals():
    cut = sdg.CutMesh(square(6), sdg.Circle((0, 0), RADIUS))
    for options, data, message in [
        ({}, {"resistance": 1}, "continuous=False"),
        ({}, {"jump": 1}, "continuous=False"),
        (APART, {"resistance": -1}, "must not be negative"),
        (APART, {"resistance": (1, 2)}, "one for each of the 1 curves"),
    ]:
        with pytest.raises(ValueError, match=message):
            sdg.InterfaceProblem(sdg.functionspace(cut, 1, **options), beta=1, **data)


@pytest.mark.parametrize("resistance", [pytest.param(0, marks=pytest.mark.long), 0.7])
@pytest.mark.parametrize("way", ["added", "replaced", "blocks", "Newton", "by hand"])
def test_an_added_flux_crosses_the_contact(way, resistance):
    """The corrector of two slabs between plates: x + u carries the flux of their resistances in series."""
    cut = sdg.CutMesh(square(7), sdg.Line((0.2, 0), (1, 0)))
    V, beta = sdg.functionspace(cut, 1, continuous=False), cut.piecewise(10, 1)
    base = sdg.InterfaceProblem(V, 0, {1: 0, 2: 0}, beta=beta, resistance=resistance, boundary_tags=side_tags(cut.mesh))
    v, uh = ufl.TestFunction(V), base.u
    load = -beta * v.dx(0) * dx
    if way == "Newton":
        sdg.NonlinearProblem(ufl.action(base.a, uh) - load, uh, bcs=base.bcs).solve()
    elif way == "blocks":
        Q = sdg.functionspace(cut, 1)
        one, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
        blocks = [[base.a, beta * one * v.dx(0) * dx], [None, one * q * dx]]
        uh = sdg.LinearProblem(blocks, [None, q * dx], bcs=base.bcs).solve()[0]
    else:
        base.L = load if way == "replaced" else base.L + load
        base.solve()
    flux = 2 / (0.12 + 0.8 + resistance)
    assert sdg.errornorm(uh, (lambda x: (flux / 10 - 1) * (x[0] + 1), lambda x: (flux - 1) * (x[0] - 1))) < 1e-8
    if way == "by hand":
        b = sdg.assemble_vector(base.L, bcs=base.bcs)
        set_bc(b, base.bcs)
        assert (b - base.b).norm() < 1e-12


def test_further_diffusion_beside_a_contact_is_refused():
    V = sdg.functionspace(sdg.CutMesh(square(7), sdg.Circle((0, 0), 0.5)), 1, continuous=False)
    problem = sdg.InterfaceProblem(V, 1, beta=1, resistance=1)
    problem.a += dot(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * dx
    with pytest.raises(ValueError, match="no further diffusion"):
        problem.solve()


@pytest.mark.parametrize("core", [1, 2])
def test_a_core_in_a_picture_has_its_own_data(core):
    """Whichever label it has."""
    labels = np.zeros((20, 20), dtype=int)
    labels[4:16, 4:16], labels[8:12, 8:12] = 3 - core, core
    V = sdg.functionspace(sdg.CutMesh(unit_square(6), sdg.Image(labels, [(0, 0), (1, 1)])), 1, **APART)
    uh = sdg.InterfaceProblem(V, beta=1, jump=(1, 4) if core == 1 else (4, 1)).solve()
    np.testing.assert_allclose(uh.at([(0.5, 0.5), (0.3, 0.5), (0.1, 0.5)]), [-5, -4, 0], atol=1e-8)


def test_two_entries_for_a_shared_side_are_reported():
    halves = [sdg.Polygon([(0, -0.5), (x, -0.5), (x, 0.5), (0, 0.5)]) for x in (-0.5, 0.5)]
    for shapes in (halves, sdg.Image(np.repeat([[1, 2]], 4, axis=1), [(-0.5, -0.5), (0.5, 0.5)])):
        V = sdg.functionspace(cut := sdg.CutMesh(square(5), shapes), 1, **APART)
        for resistance in ((2, 2.0), ufl.avg(cut.piecewise(10, 0, 0))):
            sdg.InterfaceProblem(V, 1, beta=1, resistance=resistance)
        with pytest.warns(sdg.AccuracyWarning, match="That of curve 1 holds"):
            sdg.InterfaceProblem(V, 1, beta=1, resistance=(10, 0))


def test_a_resistance_that_turns_negative_is_reported():
    cut = sdg.CutMesh(square(6), sdg.Circle((0, 0), 0.45))
    resistance = fem.Constant(cut.mesh, 0.5)
    problem = sdg.InterfaceProblem(sdg.functionspace(cut, 1, continuous=False), 1, beta=1, resistance=resistance)
    problem.solve()
    resistance.value = -0.5
    with pytest.warns(sdg.AccuracyWarning, match="resistance is negative"):
        problem.solve()
