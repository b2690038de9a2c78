"""Curves, the Frenet map and cut quadrature, against exact areas, lengths and moments."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import integrate, special
from scipy.spatial import KDTree

import sdg_dolfinx as sdg
from sdg_dolfinx import examples
from sdg_dolfinx.geometry.curves import CurveSet
from sdg_dolfinx.geometry.cut_cells import CutCells
from sdg_dolfinx.geometry.proximity import nearby_pairs
from sdg_dolfinx.quadrature.batches import CELL, batches
from sdg_dolfinx.quadrature.rules import Rule

from helpers import area_and_length, grid_arrays, grid_without, mesh_from_arrays, side_tags, square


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


def test_selected_frenet_cells_are_as_if_made_alone():
    layout = sdg.CutMesh(square(14), sdg.Ellipse((0.02, 0.05), (0.7, 0.5), 0.4))._layout
    cut, chosen = layout.cut, np.random.default_rng(0).random(len(layout.cut)) < 0.6
    crossings = cut.crossings._replace(cell=cut.cells[cut.crossings.cell]).select(chosen[cut.crossings.cell])
    some, alone = cut.select(chosen), CutCells(cut.curves, layout.cells.corners, crossings, cut.clearance)
    for name in vars(alone).keys() - {"curves", "_folds"}:
        np.testing.assert_allclose(getattr(some, name), getattr(alone, name), atol=1e-13, err_msg=name)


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
    curves = CurveSet([sdg.Ellipse((0.1, 0), (0.7, 0.5), 0.3)._parts[0], examples.star().interface._parts[0]])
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


def stadium(s):
    lap, s = np.divmod(s, 0.6 + 0.4 * np.pi)
    turn = np.maximum(s - 0.6, 0) / 0.4
    return (-1) ** lap * np.array([np.minimum(s, 0.6) - 0.3 + 0.4 * np.sin(turn), -0.4 * np.cos(turn)])


def test_curvature_may_jump():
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
    assert area_and_length(sdg.CutMesh(square(20), sdg.SplineCurve(points)))[0] == pytest.approx(np.pi * 0.35, rel=2e-3)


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


def test_nearby_pairs_on_a_graded_mesh():
    random = np.random.default_rng(0)
    centres, radii, x = random.random((2, 400)), 0.3 * 10 ** random.uniform(-5, 0, 400), random.random((2, 300))
    overlap = np.hypot(*(centres[:, :, None] - x[:, None])) <= radii[:, None] + 0.01
    assert sorted(zip(*nearby_pairs(centres, radii, x, np.full(300, 0.01)))) == sorted(zip(*np.nonzero(overlap)))


@pytest.mark.parametrize("kind", ["line", "points", "level set", "Q1"])
@pytest.mark.parametrize("facing", [1, -1], ids=["mesh is minus", "mesh is plus"])
def test_a_curve_on_the_boundary_is_no_interface(facing, kind):
    msh = square(6)
    for outward in np.array([(-1, 0), (1, 0), (0, -1), (0, 1)]):
        psi = fem.Function(fem.functionspace(msh, ("Q", 1)))
        psi.interpolate(formula := lambda x, n=outward: facing * (n @ x[:2] - 1))
        along = facing * np.array([-outward[1], outward[0]])
        interface = {
            "line": sdg.Line(outward, facing * outward),
            "points": sdg.SplineCurve([outward - along, outward + along], closed=False),
            "level set": sdg.LevelSet(formula),
            "Q1": sdg.LevelSet(psi),
        }[kind]
        cut = sdg.CutMesh(msh, interface)
        assert area_and_length(cut) == pytest.approx((2 + 2 * facing, 0), abs=1e-12)
        assert not len(cut.cell_tags.find(cut.INTERFACE))


@pytest.mark.parametrize("side", [1, -1])
def test_a_curve_that_lies_partly_on_the_boundary(side):
    """The line goes on from the re-entrant side of an L."""
    cut = sdg.CutMesh(grid_without(8, lambda x: (side * x > 0).all(axis=0)), sdg.Line((0, 0), (side, 0)))
    assert area_and_length(cut) == pytest.approx((2, 1), abs=1e-11)
    assert (
        sdg.errornorm(sdg.InterfaceProblem(sdg.functionspace(cut, 2, (1, 5)), 0, (1, 3), jump=2).solve(), (1, 3)) < 1e-9
    )


def test_a_closed_curve_on_two_opposite_sides():
    cut = sdg.CutMesh(square((21, 8), box=((-1, -0.4), (1, 0.4))), sdg.ParametricCurve(stadium, (0, 1.2 + 0.8 * np.pi)))
    # Where the curvature jumps, the fitted curve ripples by 1e-11, and dips into the mesh.
    assert area_and_length(cut) == pytest.approx((0.48 + 0.16 * np.pi, 0.8 * np.pi), abs=3e-3)


def test_a_discontinuous_level_set():
    msh = square(32, box=((0, 0), (1, 1)))
    psi = fem.Function(fem.functionspace(msh, ("DG", 0)))
    psi.interpolate(lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) - 0.3)
    with pytest.raises(sdg.GeometryError, match=r"without passing through zero.*Project it"):
        sdg.CutMesh(msh, sdg.LevelSet(psi))
    advised = sdg.LevelSet(sdg.project(psi, fem.functionspace(msh, ("Q", 1))))
    assert area_and_length(sdg.CutMesh(msh, advised))[0] == pytest.approx(np.pi * 0.09, rel=2e-3)


def test_a_huge_circle_is_reported():
    with pytest.warns(sdg.AccuracyWarning, match="round-off places the interface only to within"):
        cut = sdg.CutMesh(square(8), sdg.Circle((0, 1e7 + 0.1), 1e7))
    assert area_and_length(cut) == pytest.approx((1.8, 2), abs=1e-5)


def distance_from(curve, points):
    """The root mean square."""
    t = np.linspace(curve.breaks[0], curve.breaks[-1], 20_001)
    feet = curve.project(points.T, t[KDTree(curve.derivatives(t, 0)[0].T).query(points)[1]], t[1] - t[0])
    return np.sqrt(np.mean(np.sum((curve.derivatives(feet, 0)[0] - points.T) ** 2, axis=0)))


def test_smoothing_of_few_points():
    t = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    points = np.array([0.5 + 0.4 * np.cos(t), 0.5 + 0.2 * np.sin(t) + 0.1 * np.cos(2 * t)]).T
    curve, msh = sdg.SplineCurve(points, smoothing=1e-9), square(64)
    assert distance_from(curve._parts[0], points) < 1e-9
    tags = side_tags(msh)
    msh.geometry.x[:, :2] = (msh.geometry.x[:, :2] + 1) / 2
    V = sdg.functionspace(sdg.CutMesh(msh, curve), 2, (10, 1))
    uh = sdg.InterfaceProblem(V, dirichlet={1: 1, 2: 0}, boundary_tags=tags).solve()
    assert sdg.assemble_scalar(V.beta * ufl.grad(uh) ** 2 * ufl.dx) == pytest.approx(1.99, abs=0.005)


@pytest.mark.parametrize("seed", range(12))
def test_smoothing_keeps_its_distance_on_thin_uneven_outlines(seed):
    rng = np.random.default_rng(seed)
    count, closed, noise = rng.integers(5, 80), seed % 3 > 0, 10 ** rng.uniform(-5, -2)
    t = np.sort(rng.random(count) ** rng.uniform(1, 3)) * (2 * np.pi if closed else 5)
    points = np.array([np.cos(t), 10 ** rng.uniform(-2.5, -0.3) * np.sin(t)]).T + rng.normal(0, noise / 2, (count, 2))
    assert distance_from(sdg.SplineCurve(points, closed, noise)._parts[0], points) <= noise
