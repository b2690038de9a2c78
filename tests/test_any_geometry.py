"""Corners, contacts, coats and specks, against exact values and stock DOLFINx on fitted meshes."""

import json

import numpy as np
import pytest
import ufl
from scipy import integrate

import sdg_dolfinx as sdg

import layouts
from helpers import ROOT, area_and_length, assert_optimal, conductance, degrees_to, errors, square, unit_square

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


def test_a_neck_at_the_boundary():
    """One of Helsing's discs, whose neighbours are its mirror images. The speck makes it a geometry with pieces."""
    shapes = [sdg.Circle((0.5, 0.5), np.sqrt(1 - 1e-6) / 2), sdg.Circle((0.02, 0.02), 1e-3)]
    assert k(shapes, 23, (1000, 1, 1)) == pytest.approx(243.005978, rel=1e-3)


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
