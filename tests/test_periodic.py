"""Periodic cells, against known effective conductivities and exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.linalg import eigvalsh
from ufl import dot, dx, grad

import sdg_dolfinx as sdg

from helpers import (
    assert_optimal,
    degrees_to,
    dense,
    errors,
    grid_arrays,
    mesh_from_arrays,
    side_tags,
    square,
    unit_square,
)

BOTH = [(1, 0), (0, 1)]
RADIUS = np.sqrt(0.3 / np.pi)


def effective(cut, beta, degree=3, periods=BOTH, resistance=0, **space):
    """The conductivity along x, and the problem."""
    V = sdg.functionspace(cut, degree, periodic=periods, **space)
    problem, beta = sdg.InterfaceProblem(V, beta=beta, resistance=resistance), cut.piecewise(*beta)
    problem.L -= beta * ufl.TestFunction(V).dx(0) * dx
    flux = sdg.assemble_scalar(beta * dx) - problem.solve().x.petsc_vec.dot(problem.b)
    return flux / sdg.assemble_scalar(cut.piecewise(1, 1) * dx), problem


@pytest.mark.parametrize("centre", [(0.5, 0.5), (0.93, 0.41), (0, 0), (7.5, -3.4), (-0.5, 0), (0.5, 1 - RADIUS)])
def test_a_disc_anywhere(centre, cells):
    found = effective(sdg.CutMesh(unit_square(16), sdg.Circle(centre, RADIUS)), (50, 1))[0]
    assert found == pytest.approx(1.81252896, abs=1e-6)


def test_copies_and_level_sets_that_repeat_by_themselves(path):
    copies = [sdg.Circle((0.9 - i, 0.8 - j), RADIUS) for i, j in np.ndindex(2, 2)]
    level_set = sdg.LevelSet(lambda x: np.hypot((x[0] - 0.4) % 1 - 0.5, (x[1] - 0.3) % 1 - 0.5) - RADIUS)
    for interface in (copies, level_set):
        cut = sdg.CutMesh(unit_square(16), interface)
        sdg.functionspace(cut, 1)  # So the package cannot add copies of its own.
        found, problem = effective(cut, (50, 1), periods=[(-1, 0), (0, 1)])
        assert found == pytest.approx(1.81252896, abs=1e-6)
        assert problem.solver.getIterationNumber() <= 25


def test_the_hexagonal_array(cells):
    periods, (x, quads) = np.array([(1, 0), (0.5, np.sqrt(0.75))]), grid_arrays(24)
    msh = mesh_from_arrays((x + 1) / 2 @ periods, quads, seed=0)
    cut = sdg.CutMesh(msh, sdg.Circle((0.1, 0.05), np.sqrt(0.8 * np.sqrt(0.75) / np.pi)))
    assert effective(cut, (101, 1), periods=periods)[0] == pytest.approx(9.0367, abs=1e-4)


def test_a_square_across_the_corner():
    cut = sdg.CutMesh(unit_square(11), sdg.Polygon(np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) / 2 + (0.7, 0.83)))
    area = cut.piecewise(1, 0) * dx
    assert sdg.assemble_scalar(area) == pytest.approx(0.3 * 0.17)
    assert effective(cut, (10, 1))[0] == pytest.approx(np.sqrt(31 / 13), rel=1e-5)
    assert sdg.assemble_scalar(area) == pytest.approx(0.25)


@pytest.mark.parametrize(
    "layer", [sdg.Line((0.3, 0), (1, 0)), sdg.Polygon([(0.7, -1), (1, -1), (1, 2), (0.7, 2)])], ids=["open", "closed"]
)
def test_a_layer_that_ends_on_a_side(layer):
    assert effective(sdg.CutMesh(unit_square(7), layer), (10, 1), 1)[0] == pytest.approx(1 / 0.73, rel=1e-9)


@pytest.mark.parametrize("contrast", [1, 1e9])
def test_a_load_that_cancels(contrast):
    """Along layers the corrector is zero, and its right side is round-off."""
    found, problem = effective(sdg.CutMesh(unit_square(7), sdg.Line((0, 0.3), (0, 1))), (contrast, 1))
    assert found == pytest.approx(0.3 * contrast + 0.7, rel=1e-10)
    assert sdg.errornorm(problem.u, 0) < 1e-5


def test_a_void_across_the_sides():
    cut = sdg.CutMesh(unit_square(16), sdg.Circle((0.87, 0.96), RADIUS))
    expected = 1 / (1 + 0.6 / (0.7 - 0.305827 * 0.3**4 - 0.013362 * 0.3**8))
    assert effective(cut, (0, 1), materials=(False, True))[0] == pytest.approx(expected, abs=1e-6)


def test_a_resistance_across_the_sides():
    """Two layers, whose source and sink balance."""
    cut = sdg.CutMesh(unit_square(9), sdg.Polygon([(0.8, -1), (1.3, -1), (1.3, 2), (0.8, 2)]))
    V = sdg.functionspace(cut, 2, continuous=False, periodic=BOTH)
    uh = sdg.InterfaceProblem(V, (1, -1), beta=(2, 1), resistance=3).solve()
    # A quarter leaves through each contact.
    assert np.subtract(*uh.at([(0.05, 0.4), (0.55, 0.7)])) == pytest.approx(0.25 * 3 + 0.25**2 * (1 / 4 + 1 / 2))


@degrees_to(4)
def test_one_period_with_walls_and_convection(degree):
    def solve(n):
        cut = sdg.CutMesh(square(n), sdg.LevelSet(lambda x: x[1] - 0.2 * np.sin(np.pi * x[0]) - 0.13))
        V, (x, y) = sdg.functionspace(cut, degree, periodic=(2, 0)), ufl.SpatialCoordinate(cut.mesh)
        psi, wind = y - 0.2 * ufl.sin(np.pi * x) - 0.13, ufl.as_vector([3, 1])
        exact, f = tuple(psi * ufl.cos(np.pi * x) / beta for beta in (1, 10)), -ufl.div(grad(psi * ufl.cos(np.pi * x)))
        problem = sdg.InterfaceProblem(V, tuple(f + dot(wind, grad(u)) for u in exact), exact, beta=(1, 10))
        problem.a += dot(wind, grad(ufl.TrialFunction(V))) * ufl.TestFunction(V) * dx
        return errors(problem.solve(), exact)

    assert_optimal(solve(20), solve(40), degree, 0.2 * 0.04**degree)


def test_projection_time_steps_and_outflow():
    cut = sdg.CutMesh(square(12), sdg.Line((0, 0.13), (0, 1)))
    V, (x, _) = sdg.functionspace(cut, 3, periodic=[(2, 0)]), ufl.SpatialCoordinate(cut.mesh)
    wave, u, v = ufl.sin(np.pi * x), ufl.TrialFunction(V), ufl.TestFunction(V)
    old, same = sdg.project(wave, V), sdg.Function(V)
    same.interpolate(wave)
    assert np.abs(old.x.array - same.x.array).max(initial=0) < 0.05
    step = sdg.LinearProblem((u * v + 0.1 * dot(grad(u), grad(v))) * dx, old * v * dx).solve()
    assert sdg.errornorm(step, wave / (1 + 0.1 * np.pi**2)) < 1e-4

    problem = sdg.InterfaceProblem(V, np.pi**2 * wave, None, beta=1, boundary_tags=side_tags(cut.mesh))
    problem.solve()
    assert [problem.outflow(ufl.ds(tag)) for tag in (1, 2)] == pytest.approx([-2 * np.pi, 2 * np.pi], rel=1e-6)


def test_a_laminates_stiffness():
    cut = sdg.CutMesh(unit_square(5), sdg.Polygon([(0.9, -1), (1.27, -1), (1.27, 2), (0.9, 2)]))
    V, mu = sdg.functionspace(cut, 1, shape=(2,), periodic=BOTH), cut.piecewise(10, 1)
    u, v, shear = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.as_matrix([[0, 0.5], [0.5, 0]])
    a = (2 * mu * ufl.inner(ufl.sym(grad(u)), grad(v)) + 1e-8 * dot(u, v)) * dx
    uh = sdg.LinearProblem(a, -2 * mu * ufl.inner(shear, grad(v)) * dx).solve()
    found = sdg.assemble_scalar(2 * mu * (ufl.sym(grad(uh)) + shear)[0, 1] * dx)
    assert found == pytest.approx(1 / (0.037 + 0.63), rel=1e-6)


def test_refusals():
    x, quads = grid_arrays(4)
    x[9, 1] += 0.1
    disc, line = sdg.Circle((0.9, 0), 0.5), sdg.Line((0, 0), (1, 3))
    used, far = sdg.CutMesh(square(8), disc), sdg.CutMesh(square(8), sdg.Circle((4, 0), 0.5))
    for cut in (used, far):
        sdg.functionspace(cut, 1)
    cases = [
        (sdg.CutMesh(mesh_from_arrays(x, quads), disc), (2, 0), r"facet at \(-?1, -0.\d+\) has no partner"),
        (used, (1.5, 0), "has no partner"),
        (used, (2, 0), r"meets a periodic side at \(1, -?0.4899\).*before any other use"),
        (sdg.CutMesh(square(8), line), (2, 0), r"side at \(-1, 0.333\d*\), but not the opposite"),
        (far, (2, 0), r"has no copy at \(0.5, 0\)"),
        (used, [(2, 0), (4, 0)], "independent vectors"),
        (used, True, "independent vectors"),
    ]
    for cut, periods, message in cases:
        with pytest.raises(ValueError, match=message):
            sdg.functionspace(cut, 1, periodic=periods)
    with pytest.raises(ValueError, match=r"lies on a periodic side at \(-1, .*Shift"):
        sdg.functionspace(sdg.CutMesh(square(8), sdg.Line((0.1, 0), (1, 0))), 1, continuous=False, periodic=(2, 0))
    V = sdg.functionspace(used, 1, periodic=(0, 2))
    with pytest.raises(ValueError, match="on a periodic side"):
        sdg.InterfaceProblem(V, 0, {3: 1}, beta=1, boundary_tags=side_tags(used.mesh))


def box(left, right, bottom=0, top=1):
    return sdg.Polygon([(left, bottom), (right, bottom), (right, top), (left, top)])


def test_two_shapes_that_meet_across_a_side_have_no_contact():
    halves = sdg.Image(np.repeat([[1, 2]], 4, axis=1), [(0, 0), (1, 1)])
    boxes, lines = [box(0, 0.5), box(0.5, 1)], [sdg.Line((0.5, 0), (s, 0)) for s in (1, -1)]
    for shapes in (boxes, [*boxes, sdg.Circle((0.25, 0), 0.1)], halves, lines):
        with pytest.raises(ValueError, match="lies on a periodic side"):
            sdg.functionspace(sdg.CutMesh(unit_square(6), shapes), 1, periodic=BOTH, continuous=False)
    # These are two copies of one layer.
    cut = sdg.CutMesh(unit_square(6), [box(-0.2, 0.3, -1, 2), box(0.8, 1.3, -1, 2)])
    corrector = effective(cut, (10, 1), 1, resistance=1, continuous=False)[1].u
    assert sdg.assemble_scalar(cut.piecewise(10, 1) * (1 + corrector.dx(0)) * dx) == pytest.approx(1 / 2.55)


def test_a_wall_on_a_side_is_reported():
    cut = sdg.CutMesh(unit_square(6), [box(0, 0.3, 0.2, 0.7), sdg.Circle((0.7, 0.5), 0.1)])
    V = sdg.functionspace(cut, 1, periodic=BOTH, materials=(False, True))
    sdg.InterfaceProblem(V, 1, beta=1, bcs=[sdg.dirichletbc(0.0, cut.dgamma(1), V)]).solve()
    with pytest.warns(sdg.AccuracyWarning, match="missing from dgamma"):
        sdg.dirichletbc(0.0, cut.dgamma, V)
    with pytest.warns(sdg.AccuracyWarning, match="missing from dgamma"):
        sdg.assemble_vector(ufl.TestFunction(V) * cut.dgamma(0))


def test_a_side_takes_no_dirichlet_condition():
    V = sdg.functionspace(sdg.CutMesh(msh := square(6), sdg.Circle((0, 0), 0.4)), 1, periodic=(2, 0))
    with pytest.raises(ValueError, match="on a periodic side"):
        sdg.locate_dofs_topological(V, 1, side_tags(msh).find(1))


def test_a_picture_whose_outline_lies_along_a_side():
    """Rolling it changes only how that part of its staircase is smoothed."""
    disc = np.hypot(*np.mgrid[-32:32, -32:32]) < 15
    pictures = (sdg.Image(np.roll(disc, shift, axis=1), [(0, 0), (1, 1)]) for shift in (0, 18, 22))
    first, *others = (effective(sdg.CutMesh(unit_square(15), picture), (10, 1), 2)[0] for picture in pictures)
    assert others == pytest.approx([first] * 2, rel=2e-3)


def test_discs_that_touch_are_not_welded():
    """After the first place, a hairline too thin for a piece lies in a leaf, on a mesh line and on a periodic side."""
    found = []
    for centre in ((0.3, 0.4), (0.782, -0.073), (0.25, 0.37), (0.5, 0.37)):
        cut = sdg.CutMesh(unit_square(8), sdg.Circle(centre, 0.5))
        u = effective(cut, (3, 1), 2, resistance=0.1, continuous=False)[1].u
        found.append(sdg.assemble_scalar(cut.piecewise(3, 1) * (1 + u.dx(0)) * dx))
        if centre[0] != 0.5:
            assert sdg.assemble_scalar(cut.piecewise(1, 1)("-") * cut.dgamma) == pytest.approx(np.pi, abs=1e-10)
    np.testing.assert_allclose(found, found[0], rtol=1e-3)


@pytest.mark.serial
def test_the_eigenvalues_of_a_torus(cells):
    V = sdg.functionspace(sdg.CutMesh(unit_square(8), sdg.Circle((0.5, 0.5), 0.27)), 2, periodic=BOTH)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    K, M = (dense(sdg.assemble_matrix(a * dx)) for a in (dot(grad(u), grad(v)), u * v))
    found = 1 / eigvalsh(M, K + M)[:-14:-1] - 1
    np.testing.assert_allclose(found / (4 * np.pi**2), np.repeat([0, 1, 2, 4], [1, 4, 4, 4]), rtol=0.02, atol=1e-9)


@pytest.mark.parametrize("layer", [sdg.Line((0, 0.3), (0, 1)), sdg.LevelSet(lambda x: x[1] - 0.3)], ids=type)
@pytest.mark.parametrize("centre", [(1.3, 0.6), (0.95, 0.35)])
def test_a_disc_repeats_beside_an_open_shape(layer, centre):
    cut = sdg.CutMesh(unit_square(9), [layer, sdg.Circle(centre, 0.15)])
    sdg.functionspace(cut, 1, periodic=(1, 0))
    assert sdg.assemble_scalar(cut.piecewise(0, 1, 0) * dx) == pytest.approx(np.pi * 0.15**2, rel=1e-10)


def test_a_refusal_leaves_the_shapes_as_they_were():
    cut = sdg.CutMesh(unit_square(9), [sdg.Line((0, 0.1), (0.1, 1)), sdg.Circle((1, 0.6), 0.15)])
    with pytest.raises(sdg.GeometryError, match="Make it repeat"):
        sdg.functionspace(cut, 1, periodic=(1, 0))
    assert sdg.assemble_scalar(cut.piecewise(0, 1, 0) * dx) == pytest.approx(np.pi * 0.15**2 / 2, rel=1e-10)


def test_helsings_necks_across_the_sides():
    radius = np.sqrt(1 - 1e-6) / 2
    for disc in (sdg.Circle((0.5, 0.5), radius), sdg.LevelSet(lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) - radius)):
        assert effective(sdg.CutMesh(unit_square(23), disc), (1000, 1))[0] == pytest.approx(243.005978, rel=1e-3)
    sdg.functionspace(used := sdg.CutMesh(unit_square(11), sdg.Circle((0.5, 0.5), 0.499)), 1, (1, 1))
    with pytest.warns(sdg.AccuracyWarning, match="not subdivided for a neck"):
        sdg.functionspace(used, 1, periodic=BOTH)


def test_corners_just_inside_a_side():
    cut = sdg.CutMesh(unit_square(11), box(1e-3, 0.501, 0.2, 0.7))
    assert effective(cut, (10, 1))[0] == pytest.approx(np.sqrt(31 / 13), rel=1e-5)


def test_a_checkerboard_whose_zeros_lie_along_the_sides():
    cut = sdg.CutMesh(unit_square(11), sdg.LevelSet(lambda x: np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1])))
    assert effective(cut, (10, 1))[0] == pytest.approx(np.sqrt(10), rel=1e-4)


def torus_distance(x, centre):
    return np.hypot(*((x[:2].T - centre + 0.5) % 1 - 0.5).T)


NESTINGS = {
    "fibre in a layer": lambda s: [sdg.Circle((0.5 + s, 0.5), 0.15), box(0, 1, 0.3, 0.7)],
    "core in a disc": lambda s: [
        sdg.LevelSet(lambda x: torus_distance(x, (0.5, 0.5 + s)) - 0.15),
        sdg.Circle((0.5, 0.5 + s), 0.3),
    ],
    "disc under a strip": lambda s: [
        sdg.Circle((0.5, 0.65 + s), 0.25),
        sdg.LevelSet(lambda x: np.cos(0.2 * np.pi) - np.cos(2 * np.pi * (x[1] - 0.45 - s))),
    ],
}


@pytest.mark.parametrize("name", NESTINGS)
def test_a_shift_does_not_change_which_shape_shows(name):
    areas = []
    for shift in (0, 0.45, 0.5):
        cut = sdg.CutMesh(unit_square(10), NESTINGS[name](shift))
        sdg.functionspace(cut, 1, periodic=BOTH)
        areas.append(sdg.assemble_scalar(cut.piecewise(1, 0, 0) * dx))
    assert areas == pytest.approx([0.146807 if "strip" in name else np.pi * 0.15**2] * 3, abs=1e-6)


def rayleigh(contrast, share=0.3):
    """The conductivity of a square array, after Perrins, McKenzie and McPhedran."""
    c = (contrast - 1) / (contrast + 1)
    higher = 0.305827 * c**2 * share**4 / (1 - 1.402958 * c**2 * share**8) + 0.013362 * c**2 * share**8
    return 1 + 2 * c * share / (1 - c * share - higher)


@pytest.mark.parametrize(("degree", "tolerance"), [(1, 2e-2), (2, 4e-4), (3, 2e-5)])
@pytest.mark.parametrize("continuous", [True, False])
def test_the_mean_flux_at_any_contrast(degree, tolerance, continuous, cells):
    cut = sdg.CutMesh(unit_square(20), sdg.Circle((0.912, 0.493), RADIUS))
    for contrast in (1e3, 1e7, 1e-7):
        problem = effective(cut, (contrast, 1), degree, continuous=continuous)[1]
        beta, field = cut.piecewise(contrast, 1), ufl.as_vector((1, 0)) + grad(problem.u)
        for integrand in (beta * field[0], beta * field**2):
            assert sdg.assemble_scalar(integrand * dx) == pytest.approx(rayleigh(contrast), rel=tolerance)


@pytest.mark.parametrize(("is_linear", "degree"), [(True, 2), (False, 2), (True, 1)])
@pytest.mark.parametrize("disc", [sdg.Circle((0.512, 0.493), RADIUS), sdg.Circle((0.5, 0.5), 0.25)])
def test_a_corrector_without_periodic_sides_warns_of_its_flux(is_linear, degree, disc):
    cut = sdg.CutMesh(unit_square(20), disc)
    V, contrast = sdg.functionspace(cut, degree), fem.Constant(cut.mesh, 50.0)
    u, v, w, beta = ufl.TrialFunction(V), ufl.TestFunction(V), sdg.Function(V), cut.piecewise(contrast, 1)
    bcs = [sdg.dirichletbc(0, sdg.locate_dofs_topological(V, 1, side_tags(cut.mesh).indices), V)]
    F = beta * dot(ufl.as_vector((1, 0)) + grad(u if is_linear else w), grad(v)) * dx
    problem = sdg.LinearProblem(*ufl.system(F), bcs=bcs) if is_linear else sdg.NonlinearProblem(F, w, bcs=bcs)
    for contrast.value in (10, 1e-5):
        problem.solve()
    contrast.value = 1e3 if degree == 1 else 1e5
    with pytest.warns(sdg.AccuracyWarning, match="cancels a given field"):
        problem.solve()


def test_a_stiff_film_on_a_curve():
    """It holds a hole's wall as an electrode does. Between materials, x and y would lock it."""
    cut = sdg.CutMesh(unit_square(16), sdg.Circle((0.5, 0.5), 0.27))

    def mean(film, **space):
        V = sdg.functionspace(cut, 1, periodic=BOTH, **space)
        u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [] if film else [sdg.dirichletbc(0, cut.dgamma, V)]
        a = dot(grad(u), grad(v)) * dx + fem.Constant(cut.mesh, film) * u * v * cut.dgamma
        return sdg.assemble_scalar(sdg.LinearProblem(a, v * dx, bcs=bcs).solve() * dx)

    assert mean(1e7, materials=(False, True)) == pytest.approx(mean(0.0, materials=(False, True)), rel=0.02)
    with pytest.warns(sdg.AccuracyWarning, match="locks the cells"):
        mean(1e7)


def test_boundary_data_without_a_boundary_is_reported():
    V = sdg.functionspace(sdg.CutMesh(unit_square(6), sdg.Circle((0.5, 0.5), 0.27)), 1, periodic=BOTH)
    with pytest.warns(sdg.AccuracyWarning, match="All sides are periodic"):
        sdg.InterfaceProblem(V, dirichlet=lambda x: x[0], beta=1)
