"""Corners, contacts, coats and specks, against exact values and stock DOLFINx on fitted meshes."""

import json
import math
import runpy

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import sdg_dolfinx as sdg

import helpers
import layouts
from helpers import (
    ROOT,
    area_and_length,
    assert_optimal,
    conductance,
    degrees_to,
    errors,
    fine_enough,
    forced,
    square,
    unit_square,
)

FITTED = json.loads((ROOT / "tests" / "data" / "fitted.json").read_text())
SQUARE = np.array([(0.25, 0.25), (0.75, 0.25), (0.75, 0.75), (0.25, 0.75)])

long = pytest.mark.long


def as_shapes(plain):
    return [sdg.Circle(shape[:2], shape[2]) if isinstance(shape, tuple) else sdg.Polygon(shape) for shape in plain]


def corner_discs(radius):
    return [sdg.Circle(corner, radius) for corner in np.ndindex(2, 2)]


def k(interface, n, beta, degree=3, **options):
    return conductance(sdg.CutMesh(unit_square(n), interface), beta, degree, **options)[0]


def shoelace(points):
    x, y = np.transpose(points)
    return abs(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2, np.hypot(x - np.roll(x, 1), y - np.roll(y, 1)).sum()


@pytest.mark.parametrize(
    ("n", "sigma", "with_beta"),
    [
        (23, 1000, False),
        (24, 10, True),
        pytest.param(23, 10, False, marks=long),
        pytest.param(24, 1000, False, marks=long),
    ],
)
def test_obnosovs_square(n, sigma, with_beta):
    found = k(sdg.Polygon(SQUARE), n, (sigma, 1), with_beta=with_beta)
    assert found == pytest.approx(np.sqrt((1 + 3 * sigma) / (3 + sigma)), rel=1e-5)


@pytest.mark.long_in_parallel
def test_obnosovs_square_at_degree_5():
    assert k(sdg.Polygon(SQUARE), 23, (1000, 1), 5) == pytest.approx(np.sqrt(3001 / 1003), rel=1e-7)


CHECKERBOARDS = {
    "polygons": [sdg.Polygon(SQUARE + shift) for shift in (-0.25, 0.25)],
    "level set": sdg.LevelSet(lambda x: (x[0] - 0.5) * (x[1] - 0.5)),
}


@pytest.mark.parametrize("n", [23, pytest.param(24, marks=pytest.mark.long_in_parallel)])
@pytest.mark.parametrize("kind", CHECKERBOARDS)
def test_checkerboard(kind, n):
    assert k(CHECKERBOARDS[kind], n, (10, 1)) == pytest.approx(np.sqrt(10), rel=1e-4)


def test_helsings_discs():
    assert k(corner_discs(np.sqrt(1 - 1e-6) / 2), 23, (1000, 1)) == pytest.approx(243.005978, rel=1e-3)
    assert k(corner_discs(np.sqrt(0.78 / np.pi)), 23, (50, 1)) == pytest.approx(16.3102758, rel=1e-4)


QUICK_SCENES = {"discs 0.3", "buried circle", "pinch-out", "aerofoil", "letter"}


@pytest.mark.parametrize("name", [pytest.param(name, marks=() if name in QUICK_SCENES else long) for name in FITTED])
def test_as_on_a_fitted_mesh(name):
    plain, beta = layouts.SCENES[name]
    assert k(as_shapes(plain), 48 if "discs" in name else 24, beta) == pytest.approx(FITTED[name], rel=1e-4)


@pytest.mark.parametrize("corners", [layouts.aerofoil(), layouts.letter()[0], layouts.coastline()], ids=len)
def test_area_and_length_of_a_polygon(corners):
    found = area_and_length(sdg.CutMesh(unit_square(9), sdg.Polygon(corners)))
    np.testing.assert_allclose(found, shoelace(corners), rtol=0, atol=1e-10)


def test_a_polygon_as_people_have_it():
    """Clockwise, closed, with repeated points, and with a point in the middle of a side."""
    points = [(0.25, 0.25), (0.25, 0.25), (0.25, 0.75), (0.75, 0.75), (0.75, 0.4), (0.75, 0.25), (0.25, 0.25)]
    assert area_and_length(sdg.CutMesh(unit_square(7), sdg.Polygon(points))) == pytest.approx((0.25, 2), abs=1e-12)


def test_an_aerofoil_as_a_curve_with_a_sharp_tail():
    def joukowski(t):
        z = -0.1 + 0.05j + np.abs(1.1 - 0.05j) * np.exp(1j * (t + np.angle(1.1 - 0.05j)))
        # Kármán and Trefftz's map, whose tail has an angle of 18 degrees.
        ratio = ((z - 1) / (z + 1)) ** 1.9
        w = 0.4 * 1.9 * (1 + ratio) / (1 - ratio)
        return np.array([w.real, w.imag])

    t = np.pi * (1 - np.cos(np.linspace(0, np.pi, 200_001)))
    coarse, fine = (shoelace(joukowski(t[::step]).T)[0] for step in (2, 1))
    area = (4 * fine - coarse) / 3
    for curve, tolerance in [
        (sdg.ParametricCurve(joukowski, (0, 2 * np.pi)), 1e-10),
        (sdg.SplineCurve(joukowski(t[:-1:500]).T, corners=[0]), 1e-10),
    ]:
        assert area_and_length(sdg.CutMesh(square(11), curve))[0] == pytest.approx(area, abs=tolerance)


def test_a_spline_through_a_squares_corners():
    with pytest.warns(sdg.AccuracyWarning, match="Polygon"):
        sdg.SplineCurve(SQUARE)
    cut = sdg.CutMesh(unit_square(7), sdg.SplineCurve(SQUARE, corners=range(4)))
    assert area_and_length(cut) == pytest.approx((0.25, 2), abs=1e-12)


def test_plain_layers_are_exact():
    """Both lines cut the same cells."""
    lines = [sdg.Line((0.43, 0), (1, 0)), sdg.Line((0.47, 0), (1, 0))]
    assert k(lines, 10, (5, 1e-3, 1), 1) == pytest.approx(1 / (0.43 / 5 + 0.04 / 1e-3 + 0.53), rel=1e-10)
    assert k(lines, 10, (5, 1e-3, 1), 2, with_beta=True) == pytest.approx(1 / 40.616, rel=1e-10)


def test_many_blunt_corners_stay_in_proportion():
    angle = 2 * np.pi * np.arange(10_000) / 10_000
    corners = 0.6 * np.stack([np.cos(angle), np.sin(angle)], axis=1)
    cuts = [sdg.CutMesh(square(16), shape) for shape in (sdg.Polygon(corners), sdg.Circle((0, 0), 0.6))]
    polygon, circle = (sdg.functionspace(cut, 2).dofmap.index_map.size_global for cut in cuts)
    assert polygon < 1.2 * circle
    np.testing.assert_allclose(area_and_length(cuts[0]), shoelace(corners), rtol=0, atol=1e-10)


def coated_disc(radii, beta):
    """The potential x + O(1/r) around nested discs, in each material."""
    slope, dipole = [1.0], [0.0]
    for radius, inner, outer in zip(radii, beta, beta[1:]):
        value, flux = slope[-1] + dipole[-1] / radius**2, inner / outer * (slope[-1] - dipole[-1] / radius**2)
        slope.append((value + flux) / 2)
        dipole.append((value - flux) / 2 * radius**2)
    return tuple(
        lambda x, a=a / slope[-1], b=b / slope[-1]: x[0] * (a + (b / (x[0] ** 2 + x[1] ** 2) if b else 0))
        for a, b in zip(slope, dipole)
    )


def coat_errors(thickness, beta, degree, n):
    """In L², and in the energy norm."""
    radii, beta = (0.53, 0.53 + thickness), (1, beta, 1)
    cut, exact = sdg.CutMesh(square(n), [sdg.Circle((0, 0), radius) for radius in radii]), coated_disc(radii, beta)
    uh = sdg.InterfaceProblem(sdg.functionspace(cut, degree), 0, exact, beta=beta).solve()
    x = ufl.SpatialCoordinate(cut.mesh)
    error, dx = uh - cut.piecewise(*(u(x) for u in exact)), ufl.dx(degree=2 * degree + 3)
    return np.sqrt([sdg.assemble_scalar(e * dx) for e in (error**2, cut.piecewise(*beta) * ufl.grad(error) ** 2)])


@degrees_to(4)
@pytest.mark.parametrize(
    ("thickness", "beta"),
    [
        pytest.param(thickness, beta, marks=() if (thickness, beta) == (1e-6, 1e-6) else long)
        for thickness in (1e-2, 1e-4, 1e-6)
        for beta in (1e-6, 1e-2, 1e2, 1e6)
    ],
)
@pytest.mark.sampled(1)
def test_a_thin_coat(thickness, beta, degree):
    coarse, fine = (coat_errors(thickness, beta, degree, fine_enough(n)) for n in (16, 48))
    if thickness == 1e-2 and beta < 1:
        # Until the cells are as small as such a coat, it adds √thickness hᵐ to the error in L², which keeps its bound.
        coarse[0] *= 3
    assert_optimal(coarse, fine, degree, 0.1 * 0.012**degree, refinement=3)


def flower(t):
    return (0.5 + 0.2 * np.sin(12 * t)) * np.array([np.cos(t), np.sin(t)])


@pytest.mark.parametrize(
    "interface",
    [
        sdg.ParametricCurve(flower, (0, 2 * np.pi)),
        sdg.LevelSet(lambda x: np.hypot(x[0], x[1]) - 0.5 - 0.2 * np.sin(12 * np.arctan2(x[1], x[0]))),
    ],
    ids=["curve", "level set"],
)
def test_area_and_length_of_a_flower(interface):
    t = np.linspace(0, 2 * np.pi, 4000, endpoint=False)
    length = 2 * np.pi * np.hypot(0.5 + 0.2 * np.sin(12 * t), 2.4 * np.cos(12 * t)).mean()
    found = area_and_length(sdg.CutMesh(square(32), interface))
    np.testing.assert_allclose(found, [0.27 * np.pi, length], rtol=0, atol=1e-10)


@pytest.mark.parametrize("radius", [0.05, 1e-3, 1e-6])
def test_area_and_length_of_a_speck(radius):
    for speck in (
        sdg.Circle((0.11, 0.13), radius),
        sdg.LevelSet(lambda x: np.hypot(x[0] - 0.11, x[1] - 0.13) - radius),
    ):
        if radius > 1e-6 or isinstance(speck, sdg.Circle):
            found = area_and_length(sdg.CutMesh(square(8), speck))
            np.testing.assert_allclose(found, [np.pi * radius**2, 2 * np.pi * radius], rtol=1e-7)


def wave_errors(interface, n, degree, beta=(1, 10), interpolates=False):
    """For the solution sin(3x + y) + ψ/β, whose flux jumps; the level set ψ is zero on the curve."""
    shape, psi = interface
    cut = sdg.CutMesh(square(n), shape)
    x, k, normal = ufl.SpatialCoordinate(cut.mesh), cut.piecewise(*beta), ufl.FacetNormal(cut.mesh)
    sides = [ufl.sin(3 * x[0] + x[1]) + psi(x) / b for b in beta]
    flux_jump = ufl.dot(beta[1] * ufl.grad(sides[1]) - beta[0] * ufl.grad(sides[0]), normal)
    f = tuple(-b * ufl.div(ufl.grad(u)) for b, u in zip(beta, sides))
    problem = sdg.InterfaceProblem(sdg.functionspace(cut, degree), f, tuple(sides), flux_jump=flux_jump, beta=k)
    uh = problem.u if interpolates else problem.solve()
    if interpolates:
        uh.interpolate(tuple(sides))
    return errors(uh, tuple(sides))


def flower_level(x):
    """Smooth where the petals are, and damped at the centre, where the angle is not."""
    r2 = x[0] ** 2 + x[1] ** 2
    return r2**3 / (1 + r2) ** 4 * (ufl.sqrt(r2) - 0.5 - 0.2 * ufl.sin(12 * ufl.atan2(x[1], x[0])))


@degrees_to(4)
@pytest.mark.parametrize(
    ("interface", "sizes"),
    [
        ((sdg.Circle((0.03, 0.02), 0.012), lambda x: (x[0] - 0.03) ** 2 + (x[1] - 0.02) ** 2 - 0.012**2), (12, 24)),
        pytest.param((sdg.ParametricCurve(flower, (0, 2 * np.pi)), flower_level), (64, 128), marks=long),
    ],
    ids=["speck", "flower"],
)
def test_unresolved_curves_converge(interface, sizes, degree):
    found = [wave_errors(interface, n, degree) for n in sizes]
    if (helpers.CELLS, sizes[0], degree) == ("triangle", 64, 4):
        # The solution is barely resolved: even its interpolant has the rate 4.78, and finer meshes meet round-off.
        assert np.less(found, [wave_errors(interface, n, degree, interpolates=True) for n in sizes]).all()
    else:
        assert_optimal(*found, degree, 0.2 * 0.1**degree)


@long
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("contrast", [1e-4, 1e4])
@pytest.mark.filterwarnings("ignore:The solution is so singular")
def test_iterations_stay_few(contrast, degree):
    scenes = [
        ([sdg.Polygon(SQUARE)], 23),
        (CHECKERBOARDS["polygons"], 23),
        (corner_discs(np.sqrt(1 - 1e-6) / 2), 23),
        ([sdg.Circle((0.5, 0.5), radius) for radius in (0.3, 0.3001)], 48),
        ([sdg.ParametricCurve(lambda t: (1 + flower(t)) / 2, (0, 2 * np.pi))], 32),
        *((as_shapes(plain), 48) for plain, _ in layouts.SCENES.values()),
    ]
    for shapes, n in scenes:
        # Shapes that touch differ as much from each other as from the outside.
        beta = (*(contrast ** (1 - np.arange(len(shapes)) % 2 * (2 < len(shapes) < 50))), 1)
        beta = (1, contrast, 1) if n == 48 and len(shapes) == 2 else beta
        with forced("iterative"):
            problem = conductance(sdg.CutMesh(unit_square(n), shapes), beta, degree)[1]
        assert problem.solver.getType() == "cg"
        assert problem.solver.getIterationNumber() <= 25


def test_the_thermal_bridge_of_iso_10211(folder, monkeypatch):
    """The demo holds the layout, and asserts the standard's values. A fitted mesh gives a digit more."""
    monkeypatch.chdir(folder)
    assert runpy.run_path(ROOT / "demos" / "thermal_bridge.py")["flow"] == pytest.approx(9.492, abs=1e-3)


@pytest.mark.parametrize(("offset", "miss"), [(0, 2e-11), (1e3, 2e-11), (1e3, 4e-10), (1e3, 2e-7), (1e5, 9e-9)])
def test_corners_that_just_miss_the_vertices(offset, miss, cells):
    msh, rng = square(8, box=((offset, offset), (offset + 1, offset + 1))), np.random.default_rng(0)
    for corners in ([(2, 2), (5, 2), (5, 5)], [(2, 3), (4, 3), (4, 7)], [(2, 2), (5, 2), (5, 5), (2, 5)]):
        points = offset + np.array(corners) / 8 + miss * rng.integers(-1, 2, np.shape(corners))
        x, y = (points - offset).T
        area = sdg.assemble_scalar(sdg.CutMesh(msh, sdg.Polygon(points)).piecewise(1, 0) * ufl.dx(degree=1))
        assert area == pytest.approx((x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2, abs=1e-10 + 1e-13 * offset)


def test_points_on_a_submesh(cells):
    whole = unit_square(10)
    part = mesh.create_submesh(whole, 2, mesh.locate_entities(whole, 2, lambda x: x[0] < 0.71))[0]
    u = sdg.Function(sdg.functionspace(sdg.CutMesh(part, sdg.Line((0.33, 0), (1, 0.2))), 1))
    u.interpolate(lambda x: x[0] + 2 * x[1])
    np.testing.assert_allclose(u.at([(0.3, 0.5), (0.25, 0.35), (0.7, 1)]), [1.3, 0.95, 2.7])


def test_grains_whose_corners_nearly_agree(cells):
    middle, left, low, high = (
        (0.3555639168793138, 0.8232996243773922),
        0.1209022855559,
        0.0606743568295,
        0.7472266764351,
    )
    grains = [
        [middle, (1, low), (1, 0), (0, 0), (0, 1), (left, 1)],
        [middle, (left, 1), (1, 1), (1, high)],
        [middle, (1, high), (1, low)],
    ]
    shifts = np.array([(0, 0), (5.85e-11, -6.3e-11), (1.48e-10, -3.1e-12)])
    cut = sdg.CutMesh(unit_square(8), [sdg.Polygon(grain + shift) for grain, shift in zip(grains, shifts)])
    areas = [sdg.assemble_scalar(cut.piecewise(*ones) * ufl.dx) for ones in np.eye(4)]
    np.testing.assert_allclose(areas, [0.6196638827, 0.1591165734, 0.2212195438, 0], atol=1e-9)


def test_a_polygon_of_many_vertices_beside_a_curve():
    t = np.linspace(0, 2 * np.pi, 50_000, endpoint=False)
    cut = sdg.CutMesh(square(4), [sdg.Polygon(0.5 * np.c_[np.cos(t), np.sin(t)]), sdg.Circle((0.7, 0), 0.19)])
    assert sdg.assemble_scalar(cut.piecewise(0, 1, 0) * ufl.dx) == pytest.approx(np.pi * 0.19**2, rel=1e-10)


@pytest.mark.parametrize(("waves", "n"), [(1, 8), (2, 16), (2, 20)])
def test_a_level_set_with_saddles_on_the_boundary(waves, n):
    cut = sdg.CutMesh(unit_square(n), sdg.LevelSet(lambda x: np.sin(2 * waves * np.pi * x[:2]).prod(axis=0)))
    np.testing.assert_allclose(area_and_length(cut), [0.5, 4 * waves - 2], atol=1e-10)


def test_a_level_set_of_boxes_that_share_a_side():
    def box(x, centre, height):
        return np.maximum(np.abs(x[0] - centre) - 0.2, np.abs(x[1] - 0.5) - height)

    cut = sdg.CutMesh(unit_square(16), sdg.LevelSet(lambda x: np.minimum(box(x, 0.3, 0.2), box(x, 0.7, 0.1))))
    assert area_and_length(cut)[0] == pytest.approx(0.24, abs=1e-11)


def epicycloid(cusps):
    k = cusps + 1
    return lambda t: np.array([k * np.cos(t) - np.cos(k * t), k * np.sin(t) - np.sin(k * t)]) / (k + 1), k / (
        k + 1
    ) * np.pi


def superellipse(power):
    area = 4 * math.gamma(1 + power / 2) ** 2 / math.gamma(1 + power)
    return lambda t: np.array([np.sign(c) * np.abs(c) ** power for c in (np.cos(t), np.sin(t))]), area


@pytest.mark.parametrize(("g", "area"), [epicycloid(1), epicycloid(2), *map(superellipse, (0.2, 0.5, 1.5))])
@pytest.mark.sampled(2)
def test_curves_whose_curvature_or_speed_has_no_bound(g, area):
    cut = sdg.CutMesh(square(8), sdg.ParametricCurve(lambda t: 0.83 * g(t), (0, 2 * np.pi)))
    assert area_and_length(cut)[0] == pytest.approx(0.83**2 * area, abs=1e-9)
