"""Weak forms as a textbook has them, on the general space, against exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, dot, dx, grad, inner, sym

import sdg_dolfinx as sdg

import helpers
from helpers import assert_optimal, degrees_to, errors, fine_enough, side_tags, square

degrees = degrees_to(4)
RADIUS = 0.53


def general(n, degree, interface=None, **options):
    return sdg.functionspace(sdg.CutMesh(square(n), interface or sdg.Circle((0, 0), RADIUS)), degree, **options)


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)


def on_sides(V, value, sides=(1, 2, 3, 4)):
    tags = side_tags(getattr(V, "space", V).mesh)
    return sdg.dirichletbc(value, sdg.locate_dofs_topological(V, 1, tags.indices[np.isin(tags.values, sides)]), V)


def in_uniform_field(inside, radius=RADIUS):
    """x far from a disc whose field is `inside`, which is 2 / (1 + β) for a conductivity β."""
    return lambda x: inside * x[0], lambda x: x[0] * (1 + (inside - 1) * radius**2 / (x[0] ** 2 + x[1] ** 2))


def assert_converges(run, degree, bounds, n=16):
    assert_optimal(run(fine_enough(n)), run(fine_enough(2 * n)), degree, bounds[degree - 1])


def assert_optimal_with_scatter(run, degree):
    """In a very soft disc within a strained material, the error scatters by a factor of 3 from mesh to mesh."""
    for n in (12, 36):
        assert (run(n) * float(n) ** np.array([degree + 1, degree]) < [5, 12]).all()


@degrees
def test_reaction_with_no_edge_terms(degree):
    V = general(24, degree)
    u, v, _ = arguments(V)
    a = V.cut.piecewise(1, 1) * dot(grad(u), grad(v)) * dx + u * v * dx
    (centre,) = sdg.LinearProblem(a, v * dx, bcs=[on_sides(V, 0.0)]).solve().at([(0, 0)])
    # By a cosine series in x.
    k = np.pi * (np.arange(2000) + 0.5)
    exact = np.sum(2 * np.sin(k) / k / (1 + k**2) * (1 - 1 / np.cosh(np.minimum(np.sqrt(1 + k**2), 700))))
    assert exact == pytest.approx(0.24084, abs=1e-5)
    assert centre == pytest.approx(exact, abs=[5e-4, 1e-5, 2e-7, 2e-8][degree - 1])


@degrees
def test_corrector_problem(degree):
    def error(n):
        V = general(n, degree, sdg.Circle((0, 0), 2 * np.sqrt(0.3 / np.pi)))
        (u, v, _), beta = arguments(V), V.cut.piecewise(50, 1)
        problem = sdg.LinearProblem(
            beta * dot(grad(u), grad(v)) * dx, -beta * v.dx(0) * dx, bcs=[on_sides(V, 0, (1, 2))]
        )
        return abs(sdg.assemble_scalar(beta * (1 + problem.solve().dx(0)) * dx) / 4 - 1.81252896)

    coarse, fine = error(fine_enough(12)), error(fine_enough(24))
    assert fine < [1.2e-2, 3e-4, 5e-7, 2e-8][degree - 1]
    # The reference has nine digits.
    assert fine < max(coarse / 2 ** (degree + 0.7), 2e-8)


@degrees
def test_magnet(degree):
    """Its field is uniform inside."""
    exact = (lambda x: x[0] / 2, lambda x: RADIUS**2 / 2 * x[0] / (x[0] ** 2 + x[1] ** 2))

    def run(n):
        V = general(n, degree)
        u, v, _ = arguments(V)
        L = V.cut.piecewise(1, 0) * v.dx(0) * dx
        uh = sdg.LinearProblem(dot(grad(u), grad(v)) * dx, L, bcs=[on_sides(V, exact)]).solve()
        angles = np.linspace(0, 6, 40)
        field = sdg.evaluate(grad(uh), (RADIUS - 1e-9) * np.array([np.cos(angles), np.sin(angles)]).T)
        assert np.abs(field - (0.5, 0)).max() < 0.5 * (4 / n) ** degree
        return errors(uh, exact)

    assert_converges(run, degree, [1e-3, 2e-5, 8e-7, 3e-8])


@degrees
def test_line_source(degree):
    exact = (0, lambda x: -RADIUS * np.log(np.hypot(x[0], x[1]) / RADIUS))

    def run(n):
        V = general(n, degree)
        u, v, _ = arguments(V)
        uh = sdg.LinearProblem(dot(grad(u), grad(v)) * dx, v * V.cut.dgamma, bcs=[on_sides(V, exact)]).solve()
        assert sdg.errornorm(sdg.InterfaceProblem(V, 0, exact, beta=1, flux_jump=-1).solve(), uh) < 1e-11
        return errors(uh, exact)

    assert_converges(run, degree, [1e-3, 2e-5, 3e-7, 1e-8])


def kinked(cut, scale, radius=RADIUS):
    """Continuous across the circle, with slopes in inverse proportion to `scale`."""
    x, y = ufl.SpatialCoordinate(cut.mesh)
    return (x**2 + y**2 - fem.Constant(cut.mesh, radius) ** 2) * ufl.cos(x + 2 * y) / scale + 1


def load_of(flux, rest, v, cut):
    """The right side whose solution has this flux and this term of order zero, from the strong form."""
    n, dX = ufl.FacetNormal(cut.mesh), dx(degree=2 * v.ufl_function_space().degree + 3)
    return inner(rest - div(flux), v) * dX - inner(dot(flux("+") - flux("-"), n), v) * cut.dgamma


def tensor(cut):
    return cut.piecewise(ufl.as_matrix([[2.0, 0.5], [-0.3, 0.7]]), ufl.as_matrix([[1.0, -0.4], [-0.4, 3.0]]))


LAWS = {
    "β(1 + x/2)": lambda u, beta, x, cut: (beta * (1 + x[0] / 2) * grad(u), 0),
    "β(1 + T)": lambda u, beta, x, cut: (beta * (1 + u) * grad(u), 0),
    "tensor": lambda u, beta, x, cut: (beta * tensor(cut) * grad(u), 0),
    "convection and capacity": lambda u, beta, x, cut: (
        beta * grad(u),
        dot(ufl.as_vector([3 + x[1], -2.0]), grad(u)) + cut.piecewise(7, 2) * u,
    ),
}


def solve_law(law, n, degree, beta=(1, 10), radius=RADIUS):
    V = general(n, degree, sdg.Circle((0, 0), radius))
    (u, v, x), beta, uh = arguments(V), V.cut.piecewise(*beta), sdg.Function(V)
    exact, is_linear = kinked(V.cut, beta, radius), law != "β(1 + T)"
    flux, rest = LAWS[law](u if is_linear else uh, beta, x, V.cut)
    a, L = (dot(flux, grad(v)) + rest * v) * dx, load_of(*LAWS[law](exact, beta, x, V.cut), v, V.cut)
    if is_linear:
        return errors(sdg.LinearProblem(a, L, bcs=[on_sides(V, exact)]).solve(), exact)
    uh.x.array[:] = 1
    return errors(sdg.NonlinearProblem(a - L, uh, bcs=[on_sides(V, exact)]).solve(), exact)


@degrees
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.sampled(4)
def test_coefficients(law, degree):
    assert_converges(lambda n: solve_law(law, n, degree), degree, [2e-3, 5e-5, 1.2e-6, 4e-8], 12)


@degrees
@pytest.mark.parametrize("beta", [(1, 1e6), (1e6, 1)], ids=["soft disc", "stiff disc"])
@pytest.mark.parametrize("law", ["β(1 + T)", "tensor", "convection and capacity"])
@pytest.mark.long_in_parallel
@pytest.mark.sampled(4)
def test_slivers_at_a_high_contrast(law, beta, degree):
    """The circle passes mesh lines and vertices by 1e-9."""
    beta = tuple(4 * b for b in beta)
    coarse, fine = (solve_law(law, n, degree, beta, 0.5 + 1e-9) for n in (20, 40))
    assert_optimal(coarse, fine, degree, [2e-3, 5e-5, 1e-6, 3e-8][degree - 1])


@degrees
@pytest.mark.parametrize("offset", [0, 1e-14, -1e-12, 1e-9])
@pytest.mark.parametrize("normal", [(1, 0), (1, -1)], ids=["on edges", "through vertices"])
@pytest.mark.sampled(16)
def test_a_kink_along_the_mesh_is_exact(normal, offset, degree, cells):
    V, beta = general(4, degree, sdg.Line((offset, 0), normal)), (1e6, 1)
    exact = tuple(lambda x, b=b: (normal[0] * (x[0] - offset) + normal[1] * x[1]) / b + 2 for b in beta)
    assert errors(sdg.InterfaceProblem(V, 0, exact, beta=beta).solve(), exact).max() < 1e-7


@degrees
def test_axisymmetric_sphere(degree):
    """The weight r vanishes on the axis, which the curve meets."""
    inside = 3 / 12
    exact = (lambda x: inside * x[1], lambda x: x[1] * (1 + (inside - 1) * RADIUS**3 / np.hypot(x[0] + 1, x[1]) ** 3))

    def run(n):
        V = general(n, degree, sdg.Circle((-1, 0), RADIUS))
        u, v, x = arguments(V)
        a = V.cut.piecewise(10, 1) * dot(grad(u), grad(v)) * (x[0] + 1) * dx
        zero = fem.Constant(V.mesh, 0.0) * v * dx
        return errors(sdg.LinearProblem(a, zero, bcs=[on_sides(V, exact, (2, 3, 4))]).solve(), exact)

    assert_converges(run, degree, [3e-3, 6e-5, 3e-6, 1e-7])


@pytest.mark.parametrize("soft", [2e-4, 1e-6])
def test_gradient_in_a_soft_disc(soft):
    V, inside, angles = general(16, 2), 2 / (1 + soft), np.linspace(0, 2 * np.pi, 200)
    uh = sdg.InterfaceProblem(V, dirichlet=in_uniform_field(inside), beta=(soft, 1)).solve()
    field = sdg.evaluate(grad(uh), (RADIUS - 1e-9) * np.array([np.cos(angles), np.sin(angles)]).T)
    assert np.hypot(field[:, 0] - inside, field[:, 1]).max() < 0.06 * inside


@degrees
def test_soft_disc(degree):
    exact = in_uniform_field(2 / (1 + 1e-6))

    def run(n):
        return errors(sdg.InterfaceProblem(general(n, degree), dirichlet=exact, beta=(1e-6, 1)).solve(), exact)

    assert_optimal_with_scatter(run, degree)


def heated_steel(V, a):
    """One short step from zero. Returns the least and the greatest temperature."""
    u, v, _ = arguments(V)
    step = sdg.LinearProblem(a.a + V.cut.piecewise(3.8e6, 1.8e6) * u * v / 1e-4 * dx, a.L, bcs=a.bcs)
    values = sdg.vtk_mesh(step.solve(), 4)[3]
    return V.mesh.comm.allreduce(values.min(initial=0), min), V.mesh.comm.allreduce(values.max(initial=0), max)


def steel_in_epoxy():
    return sdg.CutMesh(square(24, box=((0, 0), (0.1, 0.1))), sdg.Circle((0.05, 0.05), 0.0265))


@degrees
def test_a_short_time_step(degree):
    if helpers.CELLS == "triangle" and degree in (1, 4):
        pytest.xfail("The sharp corners of triangles undershoot by 23 and 38 %.")
    V = sdg.functionspace(steel_in_epoxy(), degree)
    least, most = heated_steel(V, sdg.InterfaceProblem(V, (1e8, 0), beta=(50, 0.2)))
    level = 1e8 * 1e-4 / 3.8e6
    assert -0.2 * level < least <= 0
    assert level * 0.99 < most < level * 1.2


@pytest.mark.parametrize("way", ["shortened", "newton", "given jacobian", "vector", "blocks"])
def test_a_short_time_step_however_it_is_written(way):
    cut = steel_in_epoxy()
    V = sdg.functionspace(cut, 1, shape=(2,) if way == "vector" else ())
    step, new, old = fem.Constant(cut.mesh, 1e4 if way == "shortened" else 1e-4), sdg.Function(V), sdg.Function(V)
    u, v, heat = ufl.TrialFunction(V), ufl.TestFunction(V), cut.piecewise(1e8, 0)
    storage = cut.piecewise(3.8e6, 1.8e6) * inner(u - old, v) / step
    F = (storage + cut.piecewise(50, 0.2) * inner(grad(u), grad(v)) - heat * (v[1] if v.ufl_shape else v)) * dx
    a, L = ufl.system(F)
    if way in ("newton", "given jacobian"):
        problem = sdg.NonlinearProblem(ufl.replace(F, {u: new}), new, J=None if way == "newton" else a)
    else:
        problem = sdg.LinearProblem([[a]], [L], u=[new]) if way == "blocks" else sdg.LinearProblem(a, L, u=new)
    problem.solve()
    step.value = 1e-4
    problem.solve()
    values = sdg.vtk_mesh(new, 4)[3] / (1e8 * 1e-4 / 3.8e6)
    assert -0.25 < cut.mesh.comm.allreduce(values.min(initial=0), min) < -0.05
    if isinstance(problem, sdg.NonlinearProblem):
        assert problem.solver.getIterationNumber() <= 1


@pytest.mark.parametrize(
    "space", [{}, {"continuous": False}, {"materials": (False, True)}, {"periodic": [(0, 2)]}], ids=str
)
def test_a_short_step_balances_at_a_wall(space):
    with helpers.on_triangles():
        V = general(12, 2, sdg.Circle((0.4, 0.1), RADIUS), **space)
    (u, v, x), old, capacity = arguments(V), sdg.Function(V), V.cut.piecewise(2e5, 1e5)
    old.interpolate(ufl.sin(3 * x[0] + x[1]))
    problem = sdg.InterfaceProblem(V, capacity * old, 2, beta=(5, 1))
    problem.a += capacity * u * v * dx
    stored = sdg.assemble_scalar(capacity * (problem.solve() - old) * dx(degree=5))
    assert problem.outflow(ufl.ds) == pytest.approx(-stored, rel=1e-8)


def test_many_short_steps_leave_a_steady_state_alone():
    V = general(24, 1, sdg.Circle((0, 0), RADIUS))
    (u, v, x), old = arguments(V), sdg.Function(V)
    exact = ufl.sin(2.5 * x[0]) * ufl.cos(2 * x[1])
    old.interpolate(exact)
    start = sdg.errornorm(old, exact)
    problem = sdg.LinearProblem(*ufl.system((1e6 * (u - old) * v + dot(grad(u - exact), grad(v))) * dx), u=old)
    for _ in range(100):
        problem.solve()
    assert sdg.errornorm(old, exact) < 1.6 * start


def lame(cut, mu, lam):
    """The displacement around a disc at (-1, -1), in a plane that expands uniformly far away."""
    x = ufl.SpatialCoordinate(cut.mesh) + ufl.as_vector([1, 1])
    inside = (lam[1] + 2 * mu[1]) / (lam[0] + mu[0] + mu[1])
    inside, ring = (fem.Constant(cut.mesh, value) for value in (inside, (inside - 1) * RADIUS**2))
    return cut.piecewise(inside * x, x + ring * x / dot(x, x))


@degrees
@pytest.mark.parametrize("stiffness", [25, 1e6, 1e-6])
@pytest.mark.sampled(3)
def test_elastic_disc(stiffness, degree):
    """A quarter of it, on rollers that the curve meets."""
    mu, lam = (stiffness, 0.8), (1.6 * stiffness, 1)

    def run(n):
        V = general(n, degree, sdg.Circle((-1, -1), RADIUS), shape=(2,))
        (u, v, _), exact = arguments(V), lame(V.cut, mu, lam)
        stress = 2 * V.cut.piecewise(*mu) * sym(grad(u)) + V.cut.piecewise(*lam) * div(u) * ufl.Identity(2)
        bcs = [on_sides(V, exact, (2, 4)), on_sides(V.sub(0), 0.0, (1,)), on_sides(V.sub(1), 0.0, (3,))]
        zero = dot(fem.Constant(V.mesh, (0.0, 0.0)), v) * dx
        return errors(sdg.LinearProblem(inner(stress, grad(v)) * dx, zero, bcs=bcs).solve(), exact)

    if stiffness > 1:
        assert_converges(run, degree, [4e-3, 1e-4, 3e-6, 1e-7])
    else:
        assert_optimal_with_scatter(run, degree)


@degrees
@pytest.mark.parametrize("place", [(0, 0), (0.8, 0.01)], ids=["regular cell", "interface cell"])
def test_point_source(place, degree):
    def run(n):
        V = general(n, degree, sdg.Circle((0.3, 0), 0.52))
        (_, v, x), exact = arguments(V), lambda x: -np.log(np.hypot(x[0] - place[0], x[1] - place[1])) / (2 * np.pi)
        problem = sdg.InterfaceProblem(V, dirichlet=exact, beta=1)
        problem.L += v * V.cut.dpoint([place])
        far = np.array([(-0.7, y) for y in np.linspace(-0.9, 0.9, 37)])
        error = np.abs(problem.solve().at(far) - exact(far.T)).max()
        assert problem.outflow(ufl.ds) == pytest.approx(1, abs=1e-10)
        assert sdg.assemble_scalar(x[0] * V.cut.dpoint([place, (0.5, 0.5)])) == pytest.approx(place[0] + 0.5)
        return error

    coarse, fine = run(16), run(48)
    assert fine < min(coarse / 3**degree, [2e-4, 3e-6, 1e-7, 5e-9][degree - 1])


@degrees_to(3)
def test_the_flux_on_a_stiff_rim(degree):
    """It is 2. In the corners that the curve clips, the cells' own gradients miss by 5 to 150."""
    V, angles, beta = general(24, degree), np.linspace(0, 2 * np.pi, 400), 1e6
    uh = sdg.InterfaceProblem(V, 0, in_uniform_field(2 / (1 + beta)), beta=(beta, 1)).solve()
    rim, bound = RADIUS * np.array([np.cos(angles), np.sin(angles)]).T, [2, 0.2, 0.02][degree - 1]
    for found in (sdg.evaluate(uh.flux, rim, side="-"), sdg.evaluate(uh.flux, 0.999 * rim)):
        assert np.abs(found - (-2, 0)).max() < bound
    flux = sdg.project(uh.flux[0], sdg.functionspace(V.cut, degree, continuous=False))
    assert np.abs(flux.at(0.999 * rim) + 2).max() < bound
