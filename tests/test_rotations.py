"""A stiff body must turn freely: in a vector space, a rigid motion costs nothing."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, dot, dx, grad, inner, sym

import sdg_dolfinx as sdg

from helpers import assert_optimal, degrees_to, errors, fine_enough, forced, side_tags, square

RADIUS = 0.53
DISC = sdg.Circle((0, 0), RADIUS)


def wavy(offset=0):
    """With inflections, and parallel to its like."""

    def g(t):
        r, slope, out = 0.5 + 0.075 * np.cos(3 * t), -0.225 * np.sin(3 * t), np.array([np.cos(t), np.sin(t)])
        return r * out + offset * (r * out + slope * np.array([out[1], -out[0]])) / np.hypot(r, slope)

    return sdg.ParametricCurve(g, (0, 2 * np.pi))


def turn(msh):
    x, y = ufl.SpatialCoordinate(msh)
    return ufl.as_vector([-y, x])


def stress(u, mu):
    return mu * (2 * sym(grad(u)) + div(u) * ufl.Identity(2))


def clamped(V, mu, data, **options):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bc = sdg.dirichletbc(data, sdg.locate_dofs_topological(V, 1, side_tags(V.mesh).indices), V)
    a, L = inner(stress(u, V.cut.piecewise(*mu)), grad(v)) * dx, dot(fem.Constant(V.mesh, (0.0, 0.0)), v) * dx
    return sdg.LinearProblem(a, L, bcs=[bc], **options)


def sheared_disc(cut, contrast):
    """Muskhelishvili's solution for pure shear far away, where Kolosov's constant is 2."""
    (x, y), a = ufl.SpatialCoordinate(cut.mesh), (contrast - 1) / (2 * contrast + 1)
    a, inside = (fem.Constant(cut.mesh, value) for value in (a, (1 + a) / contrast))
    q, plain = RADIUS**2 / (x**2 + y**2), ufl.as_vector([x, -y])
    cube = ufl.as_vector([x**3 - 3 * x * y**2, 3 * x**2 * y - y**3]) / RADIUS**2
    return cut.piecewise(inside * plain, (1 - 2 * a * q) * plain + a * q**2 * (q - 1) * cube)


@degrees_to(4)
@pytest.mark.parametrize("contrast", [1e3, 1e8])
@pytest.mark.sampled(2)
def test_a_sheared_disc_that_turns(contrast, degree):
    def run(n):
        cut = sdg.CutMesh(square(fine_enough(n)), DISC)
        exact = sheared_disc(cut, contrast) + turn(cut.mesh)
        return errors(clamped(sdg.functionspace(cut, degree, shape=(2,)), (contrast, 1), exact).solve(), exact)

    assert_optimal(run(16), run(32), degree, [6e-3, 2e-4, 7e-6, 3e-7][degree - 1])


BEAN = [(0.6, 0), (0.4, 0.4), (0, 0.5), (-0.4, 0.4), (-0.55, 0), (-0.35, -0.3), (0, -0.35), (0.35, -0.4)]
SCENES = {
    "wavy": lambda: (wavy(), (1e6, 1), {}),
    "on vertices": lambda: (sdg.Circle((0, 0), 0.5), (1e6, 1), {}),
    "grazing": lambda: (sdg.Circle((0.083, 0), 0.5 + 1e-7), (1e6, 1), {}),
    "spline": lambda: (sdg.SplineCurve(BEAN), (1e6, 1), {}),
    "soft coat": lambda: ([wavy(), wavy(1e-4)], (1e6, 1e-4, 1), {}),
    "stiff coat": lambda: ([wavy(), wavy(1e-3)], (1, 1e6, 1), {}),
    "hollow": lambda: ([sdg.Circle((0, 0), 0.3), DISC], (1, 1e6, 1), {"materials": (False, True, True)}),
}


@pytest.mark.parametrize("degree", [2, 3, 6])
@pytest.mark.parametrize("name", SCENES)
@pytest.mark.sampled(5)
def test_all_turns_with_the_boundary(name, degree):
    shapes, mu, options = SCENES[name]()
    V = sdg.functionspace(sdg.CutMesh(square(12), shapes), degree, shape=(2,), **options)
    # Round-off grows with the contrast. A pinned body would miss by 0.1.
    assert sdg.errornorm(clamped(V, mu, turn(V.mesh)).solve(), turn(V.mesh)) < 1e-11 * max(mu)


@pytest.mark.parametrize("degree", [1, 2, 5, 8])
@pytest.mark.sampled(2)
def test_a_linear_field_is_in_the_space(degree):
    cut = sdg.CutMesh(square(11), [sdg.Ellipse((0.03, -0.02), (0.7, 0.5), 0.4)])
    u, (x, y) = sdg.Function(sdg.functionspace(cut, degree, shape=(2,))), ufl.SpatialCoordinate(cut.mesh)
    u.interpolate(exact := ufl.as_vector([2 * x - y, 1 + 3 * y]))
    assert (errors(u, exact) < (1e-10, 1e-7)).all()


@degrees_to(3)
def test_the_stress_on_a_stiff_rim(degree):
    """It is 3 there. A fitted mesh of this size misses by 0.58, 0.27 and 0.07."""
    cut, angles = sdg.CutMesh(square(16), DISC), np.linspace(0, 2 * np.pi, 300)
    exact, rim = sheared_disc(cut, 1e6), RADIUS * np.array([np.cos(angles), np.sin(angles)]).T
    uh = clamped(sdg.functionspace(cut, degree, shape=(2,)), (1e6, 1), exact).solve()
    error = stress(uh - exact, 1e6)
    assert np.abs(sdg.evaluate(error, rim, side="-")).max() < [0.8, 0.4, 0.15][degree - 1]
    assert sdg.assemble_scalar(cut.piecewise(1, 0) * error**2 * dx) ** 0.5 < [0.25, 0.04, 0.008][degree - 1]


@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_restriction_changes_no_load(shape):
    cut = sdg.CutMesh(square(8), [DISC, sdg.Polygon([(0.3, 0.3), (0.9, 0.4), (0.5, 0.9)])])
    V = sdg.functionspace(cut, 2, shape=shape)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, load = (cut.piecewise(5, 1) * inner(grad(u), grad(v)) + inner(u, v)) * dx, v[0] if shape else v
    plain, *others = (sdg.LinearProblem(a, w * cut.dgamma).solve() for w in (load, load("+"), ufl.avg(load)))
    assert max(sdg.errornorm(other, plain) for other in others) < 1e-10


@pytest.mark.parametrize("degree", [1, 2])
def test_a_soft_coat_still_opens(degree):
    """A coat of thickness t and modulus t is a spring, whatever t is."""
    found = []
    for thickness in (1e-4, 1e-6):
        V = sdg.functionspace(sdg.CutMesh(square(16), [wavy(), wavy(thickness)]), degree, shape=(2,))
        mu, y = (1e4, thickness, 1), ufl.SpatialCoordinate(V.mesh)[1]
        uh = clamped(V, mu, ufl.as_vector([y, 0])).solve()
        found.append(sdg.assemble_scalar(inner(stress(uh, V.cut.piecewise(*mu)), grad(uh)) * dx))
    # A bonded body gives 5.3.
    assert found == pytest.approx([3.4369, 3.4369], rel=[5e-3, 5e-4][degree - 1])


def test_iterations_with_many_stiff_discs(cells):
    discs = [sdg.Circle((0.6 * i + 0.01, 0.6 * j + 0.02), 0.2) for i in (-1, 0, 1) for j in (-1, 0, 1)]
    V = sdg.functionspace(sdg.CutMesh(square(40), discs), 2, shape=(2,))
    with forced("iterative"):
        problem = clamped(V, (1e4, 1), turn(V.mesh), petsc_options={"ksp_type": "cg"})
        assert sdg.errornorm(problem.solve(), turn(V.mesh)) < 1e-6
    assert problem.solver.getIterationNumber() <= 20


def test_a_stiff_coat_at_degree_one_is_reported():
    V = sdg.functionspace(sdg.CutMesh(square(12), [DISC, sdg.Circle((0, 0), RADIUS + 1e-3)]), 1, shape=(2,))
    with pytest.warns(sdg.AccuracyWarning, match="thin curved layer"):
        clamped(V, (1, 1e4, 1), turn(V.mesh)).solve()


@pytest.mark.parametrize(("degree", "soft", "stiff"), [(1, 1e2, 1e5), (2, 1e7, 1e11)])
def test_springs_that_lock_are_reported(degree, soft, stiff):
    V = sdg.functionspace(sdg.CutMesh(square(16), DISC), degree, shape=(2,), continuous=False)
    u, v, spring = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, soft)
    problem = clamped(V, (10, 1), turn(V.mesh))
    problem.a += spring * dot(ufl.jump(u), ufl.jump(v)) * V.cut.dgamma
    assert sdg.errornorm(problem.solve(), turn(V.mesh)) < 1e-8
    spring.value = stiff
    with pytest.warns(sdg.AccuracyWarning, match="so stiff"):
        problem.solve()


def test_components_in_scalar_spaces_are_reported():
    cut = sdg.CutMesh(square(8), DISC)
    spaces = [sdg.functionspace(cut, 1) for _ in range(2)]
    u, v = (
        [make(V) * e for V, e in zip(spaces, ufl.unit_vectors(2))] for make in (ufl.TrialFunction, ufl.TestFunction)
    )
    a = [[inner(stress(trial, cut.piecewise(1e4, 1)), grad(test)) * dx for trial in u] for test in v]
    bcs = [sdg.dirichletbc(0.0, sdg.locate_dofs_topological(V, 1, side_tags(cut.mesh).indices), V) for V in spaces]
    with pytest.warns(sdg.AccuracyWarning, match=r"shape=\(2,\)"):
        sdg.LinearProblem(a, [ufl.TestFunction(V) * dx for V in spaces], bcs=bcs).solve()


def test_nitsches_terms_of_ones_own_get_no_warning():
    cut = sdg.CutMesh(square(12), DISC)
    V, n = sdg.functionspace(cut, 2, shape=(2,), continuous=False), ufl.FacetNormal(cut.mesh)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), sheared_disc(cut, 100)
    problem, (gap, test) = clamped(V, (100, 1), exact), map(ufl.jump, (u, v))
    problem.a += (dot(stress(u, 1)("+") * n, test) + dot(stress(v, 1)("+") * n + 500 * test, gap)) * cut.dgamma
    assert sdg.errornorm(problem.solve(), exact) < 5e-3
