"""Curves, the Frenet map and cut quadrature, against exact areas, lengths and moments."""

import numpy as np
import pytest
import ufl
from scipy import integrate, special

import sdg_dolfinx as sdg
from sdg_dolfinx import examples
from sdg_dolfinx.geometry.curves import CurveSet
from sdg_dolfinx.geometry.segments import nearby_pairs
from sdg_dolfinx.tagging.batches import CELL, Rule, batches

from helpers import area_and_length, grid_arrays, mesh_from_arrays, square


def ellipse_length(a, b):
    return 4 * max(a, b) * special.ellipe(1 - (min(a, b) / max(a, b)) ** 2)


@pytest.mark.parametrize("seed", range(12))
def test_random_ellipses_on_random_meshes(seed):
    rng = np.random.default_rng(seed)
    centre, (a, b), angle = rng.uniform(-0.2, 0.2, 2), rng.uniform(0.45, 0.7, 2), rng.uniform(0, np.pi)
    msh = mesh_from_arrays(*grid_arrays(int(rng.integers(14, 24)), jitter=0.2 * (seed % 2), seed=seed), seed=seed)
    cut = sdg.CutMesh(msh, sdg.Ellipse(centre, (a, b), angle))
    np.testing.assert_allclose(area_and_length(cut), [np.pi * a * b, ellipse_length(a, b)], rtol=0, atol=1e-11)

    # Every point is on its own side and in its own cell, and has a positive weight.
    layout = cut._layout
    for batch in batches(layout, CELL, layout.cut.cells[:, None], Rule.of(5)):
        points = batch.sides[None]
        z = (points.x[0] - centre[0] + 1j * (points.x[1] - centre[1])) * np.exp(-1j * angle)
        assert ((np.hypot(z.real / a, z.imag / b) > 1) == points.material[:, None]).all()
        assert (np.abs(points.reference - 0.5) < 0.5 + 1e-10).all()
        assert (batch.weights >= 0).all()


def test_moments_and_divergence_theorem():
    msh = square(16)
    cut, (x, y) = sdg.CutMesh(msh, sdg.Ellipse((0, 0), (0.7, 0.5))), ufl.SpatialCoordinate(msh)
    moment = np.pi * 0.7**3 * 0.5**3 / 24
    assert sdg.assemble_scalar(cut.piecewise(x**2 * y**2, 0) * ufl.dx) == pytest.approx(moment, abs=1e-13)
    n = ufl.FacetNormal(msh)
    for normal in (n, n("-"), -n("+")):
        assert sdg.assemble_scalar(x**3 * y**2 / 3 * normal[0] * cut.dgamma) == pytest.approx(moment, abs=1e-13)


def test_facets_are_split_at_the_curve():
    cut = sdg.CutMesh(square(10), sdg.Circle((0, 0), 0.55))
    chords = 2 * sum(2 * np.sqrt(0.55**2 - c**2) for c in (-0.4, -0.2, 0, 0.2, 0.4))
    inside = sdg.assemble_scalar(cut.piecewise(1, 0)("+") * ufl.dS)
    assert inside == pytest.approx(chords, abs=1e-11)


@pytest.mark.serial
def test_frenet_map_inverts():
    curves = CurveSet([sdg.Ellipse((0.1, 0), (0.7, 0.5), 0.3)._curve, examples.star().interface._curve])
    rng = np.random.default_rng(0)
    curve, xi, eta = rng.integers(2, size=500), rng.uniform(-3, 12, 500), rng.uniform(-0.1, 0.1, 500)
    frame = curves.frame(curve, xi)
    found = curves.project(curve, frame.point + eta * frame.normal, xi + 0.03, xi - 0.1, xi + 0.1)
    np.testing.assert_allclose(found, xi, atol=1e-12)


@pytest.mark.parametrize(
    ("angle", "interval"),
    [(lambda t: t, (0, 2 * np.pi)), (lambda t: -t, (1, 1 + 2 * np.pi)), (lambda t: 2 * np.pi * t**2, (0, 1))],
    ids=["plain", "clockwise", "stalling"],
)
def test_parametrisation_does_not_matter(angle, interval):
    curve = sdg.ParametricCurve(lambda t: np.array([0.7 * np.cos(angle(t)), 0.45 * np.sin(angle(t))]), interval)
    expected = [np.pi * 0.7 * 0.45, ellipse_length(0.7, 0.45)]
    np.testing.assert_allclose(area_and_length(sdg.CutMesh(square(16), curve)), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("interface", [examples.star().interface, sdg.LevelSet(examples.star_level_set)])
def test_star_on_its_coarsest_mesh(interface):
    area = np.sqrt(np.pi / 3) * np.pi / np.sqrt(1 - 0.3**2)
    assert area_and_length(sdg.CutMesh(examples.star().mesh(40), interface))[0] == pytest.approx(area, abs=1e-10)


@pytest.mark.parametrize("interval", [(-1, 1), (-1.5, 3)])
def test_open_curve_has_minus_on_its_left(interval):
    cut = sdg.CutMesh(square(16), sdg.ParametricCurve(lambda t: np.array([t, 0.3 + 0.2 * np.sin(3 * t)]), interval))
    length = integrate.quad(lambda t: np.hypot(1, 0.6 * np.cos(3 * t)), -1, 1, epsabs=1e-13)[0]
    np.testing.assert_allclose(area_and_length(cut), [1.4, length], rtol=0, atol=1e-10)


def test_curvature_may_jump():
    def stadium(s):
        lap, s = np.divmod(s, 0.6 + 0.4 * np.pi)
        turn = np.maximum(s - 0.6, 0) / 0.4
        return (-1) ** lap * np.array([np.minimum(s, 0.6) - 0.3 + 0.4 * np.sin(turn), -0.4 * np.cos(turn)])

    cut = sdg.CutMesh(square(21), sdg.ParametricCurve(stadium, (0, 1.2 + 0.8 * np.pi)))
    np.testing.assert_allclose(area_and_length(cut), [0.48 + 0.16 * np.pi, 1.2 + 0.8 * np.pi], rtol=0, atol=1e-9)


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e5, 0), (1, 1e4)])
def test_units_and_origin_do_not_matter(scale, offset):
    box = scale * np.array([(-1, -1), (1, 1)]) + offset
    cut = sdg.CutMesh(square(20, box=box), sdg.Circle((offset, offset), 0.5 * scale))
    np.testing.assert_allclose(area_and_length(cut), [np.pi / 4 * scale**2, np.pi * scale], rtol=1e-9)


def test_smoothing_recovers_a_curve_from_noisy_points():
    angles = np.linspace(0, 2 * np.pi, 300, endpoint=False)
    points = np.array([0.7 * np.cos(angles), 0.5 * np.sin(angles)]).T
    points += np.random.default_rng(1).normal(0, 2e-3, points.shape)
    cut = sdg.CutMesh(square(20), sdg.SplineCurve(points, smoothing=2.2e-3))
    np.testing.assert_allclose(area_and_length(cut), [np.pi * 0.35, ellipse_length(0.7, 0.5)], rtol=2e-3)
    with pytest.raises(sdg.GeometryError):
        sdg.CutMesh(square(20), sdg.SplineCurve(points))


@pytest.mark.parametrize(("count", "tolerance"), [(6, 1e-2), (16, 1e-4), (60, 1e-8)])
def test_spline_through_uneven_points(count, tolerance):
    angles = (np.arange(count) + np.random.default_rng(2).uniform(-0.3, 0.3, count)) * 2 * np.pi / count
    cut = sdg.CutMesh(square(16), sdg.SplineCurve(0.6 * np.array([np.cos(angles), np.sin(angles)]).T))
    np.testing.assert_allclose(area_and_length(cut), [np.pi * 0.36, 1.2 * np.pi], rtol=tolerance)


@pytest.mark.parametrize("count", [2, 3, 5, 30])
def test_open_spline_through_collinear_points(count):
    points = np.linspace((-1, -0.5), (1, 0.7), count)
    cut = sdg.CutMesh(square(8), sdg.SplineCurve(points, closed=False))
    np.testing.assert_allclose(area_and_length(cut), [1.8, np.hypot(2, 1.2)], rtol=0, atol=1e-10)


def test_level_set_finds_every_component():
    discs = [((-0.5, -0.5), 0.3), ((0.5, 0.4), 0.35), ((1, -1), 0.5)]

    def psi(x):
        return np.min([np.hypot(x[0] - c[0], x[1] - c[1]) - r for c, r in discs], axis=0) * (
            np.hypot(x[0] - 0.5, x[1] - 0.4) - 0.15
        )

    area = np.pi * (0.3**2 + 0.35**2 - 0.15**2 + 0.5**2 / 4)
    length = 2 * np.pi * (0.3 + 0.35 + 0.15 + 0.5 / 4)
    found = area_and_length(sdg.CutMesh(mesh_from_arrays(*grid_arrays(40), seed=0), sdg.LevelSet(psi)))
    np.testing.assert_allclose(found, [area, length], rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("psi", "expected"),
    [
        (lambda x: x[0], (2, 2)),
        (lambda x: x[1] - x[0], (2, np.sqrt(8))),
        (lambda x: x[0] ** 2 - 0.25, (2, 4)),
        (lambda x: x[0] ** 2 + x[1] ** 2 - 0.25, (np.pi / 4, np.pi)),
        (lambda x: x[0] ** 2 + x[1] ** 2 + 1, (0, 0)),
        (lambda x: x[0] - 2, (4, 0)),
    ],
)
def test_level_set_on_grid_lines_or_absent(psi, expected):
    msh = square(12)
    for given in (psi, psi(ufl.SpatialCoordinate(msh))):
        np.testing.assert_allclose(area_and_length(sdg.CutMesh(msh, sdg.LevelSet(given))), expected, atol=1e-10)


def test_level_set_in_single_precision():
    level_set = sdg.LevelSet(lambda x: np.hypot(*x[:2].astype(np.float32)) - np.float32(0.6))
    np.testing.assert_allclose(area_and_length(sdg.CutMesh(square(16), level_set)), [0.36 * np.pi, 1.2 * np.pi], 1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_nearby_pairs_are_those_of_a_full_search(seed):
    random = np.random.default_rng(seed)
    centres, radii = random.random((2, 80 * seed)), 0.05 * random.random(80 * seed)
    x, reach = 5 * random.random((2, 300)) - 2, random.random(300) ** 6
    overlap = np.hypot(*(centres[:, :, None] - x[:, None])) <= radii[:, None] + reach
    assert sorted(zip(*nearby_pairs(centres, radii, x, reach))) == sorted(zip(*np.nonzero(overlap)))
