"""Level sets and open curves: at the boundary, round the inner corners of a mesh, and between their samples."""

from contextlib import nullcontext

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import sdg_dolfinx as sdg

import helpers
from helpers import area_and_length, grid_without, unit_square


@pytest.mark.parametrize("seed", [4, 11, 45, 64, 69])
def test_a_discrete_level_set_that_leaves_the_mesh(seed):
    """Its fit is continued past the boundary, and must not curl back. Nor may its errors spoil a period."""
    rng = np.random.default_rng(seed)
    n, kind = int(rng.integers(10, 24)), (mesh.CellType.triangle, mesh.CellType.quadrilateral)[seed % 2]
    a, b, c = rng.random(3)
    psi = fem.Function(fem.functionspace(mesh.create_unit_square(helpers.COMM, n, n, kind), ("P", 1 + seed // 2 % 2)))
    psi.interpolate(lambda x: np.sin(2 * np.pi * (x[0] + a)) + np.cos(2 * np.pi * (x[1] + b)) - c)
    cut = sdg.CutMesh(psi.function_space.mesh, sdg.LevelSet(psi))
    sdg.functionspace(cut, 1, periodic=np.eye(2))
    misplaced = ufl.conditional(psi * cut.piecewise(-1, 1) < 0, abs(psi), 0)
    assert sdg.assemble_scalar(misplaced * ufl.dx(degree=4)) < 0.05 / n**3


def waves_on_a_mesh_with_inner_corners(seed):
    """An L or a slit square; its number of cells a side; and a formula."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(10, 28))
    jitter = rng.choice([0, 0.2])

    def is_removed(x):
        return x.min(axis=0) >= 0 if seed % 3 == 1 else (abs(x[0]) <= 0.12) & (abs(x[1]) <= 0.6)

    with helpers.on_triangles() if seed // 3 % 2 else nullcontext():
        msh = grid_without(n, is_removed, jitter, seed)
    return msh, n, random_waves(rng, 5, [1.5, 3, 5])


def random_waves(rng, count, numbers):
    waves, phases = rng.normal(size=(count, 2)) * rng.choice(numbers), 7 * rng.random((count, 1))
    level = 0.7 * rng.normal()
    return lambda x: np.sin(waves @ x[:2] + phases).sum(axis=0) - level


def interpolant(msh, formula, degree):
    """The function, and about the signed distance from its zeros."""
    psi = fem.Function(fem.functionspace(msh, ("P", degree)))
    psi.interpolate(formula)
    return psi, psi / ufl.max_value(ufl.sqrt(ufl.grad(psi) ** 2), 1)


@pytest.mark.parametrize("seed", [5, 23, 47, 124, 128, 272, 289])
def test_a_level_set_near_an_inner_corner_of_the_mesh(seed):
    """The end of a curve may come back into an L or across a slit, or be the nearest to a cell round the corner."""
    (msh, n, formula), degree = waves_on_a_mesh_with_inner_corners(seed), (1, 2, 4)[seed // 6 % 3]
    psi, distance = interpolant(msh, formula, degree)
    cut = sdg.CutMesh(msh, sdg.LevelSet(formula if degree == 4 else psi))
    depth = distance * cut.piecewise(1, -1)
    assert sdg.assemble_scalar(ufl.conditional(depth > 0.4 / n, 1.0, 0) * ufl.dx(degree=4)) < 1e-3 * (2 / n) ** 2


@pytest.mark.parametrize("seed", [5, 28, 41])
def test_two_level_sets_that_pass_each_other_outside_the_mesh(seed):
    (msh, n, first), degree = waves_on_a_mesh_with_inner_corners(seed), (1, 2, 4)[seed // 6 % 3]
    second = random_waves(np.random.default_rng(seed + 10**6), 3, [1.5, 3])
    (p, to_p), (q, to_q) = (interpolant(msh, formula, degree) for formula in (first, second))
    cut = sdg.CutMesh(msh, [sdg.LevelSet(p), sdg.LevelSet(q)])
    depth = cut.piecewise(to_p, to_q, -ufl.min_value(to_p, to_q))
    assert sdg.assemble_scalar(ufl.conditional(depth > 0.4 / n, 1.0, 0) * ufl.dx(degree=4)) < 1e-3 * (2 / n) ** 2


def test_a_circle_that_meets_a_level_set_in_a_hole_of_the_mesh():
    """Two crossings in the plane, and one in the mesh. The hole is the square of side 0.8 around the origin."""
    msh = grid_without(20, lambda x: np.abs(x).max(axis=0) < 0.4)
    cut = sdg.CutMesh(msh, [sdg.Circle((0.55, 0.03), 0.35), sdg.LevelSet(lambda x: x[1] - 0.03 + 0 * x[0])])
    angle = np.arccos(0.15 / 0.35)
    upper_half = 0.35**2 * (np.pi - angle + np.sin(2 * angle) / 2) / 2
    areas = [sdg.assemble_scalar(cut.piecewise(*ones) * ufl.dx) for ones in np.eye(3)]
    np.testing.assert_allclose(areas[:2], [upper_half, 2 * 1.03 - 0.8 * 0.43], rtol=1e-10)


def test_a_short_part_of_a_level_set_is_not_refined_into_its_round_off():
    def wave(x):
        return np.sin(2.1 * x[0] + 0.7) + np.sin(1.3 * x[1] + 4 * x[0]) + np.cos(0.3 * x[1])

    level = wave(np.array([0.99, 1]))
    curves = sdg.CutMesh(unit_square(8), sdg.LevelSet(lambda x: wave(x) - level))._layout.arrangement.curves
    assert len(curves.panel_curve) < 1000


@pytest.mark.parametrize("half_width", [1e-3, 1e-6])
def test_a_crack_between_the_samples_of_a_formula(half_width, cells):
    def across(x):
        return x[0] - 0.53 - 0.25 * (x[1] - 0.5)

    for psi in (lambda x: np.abs(across(x)) - half_width, lambda x: across(x) ** 2 - half_width**2):
        area, length = area_and_length(sdg.CutMesh(unit_square(8), sdg.LevelSet(psi)))
        assert (area, length) == pytest.approx((2 * half_width, 2 * np.hypot(1, 0.25)), rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_thin_rings_gaps_and_specks_of_a_formula(seed, cells):
    rng, msh, sign = np.random.default_rng(seed), unit_square(8), (-1) ** seed
    centre, half, angle = rng.uniform(0.45, 0.55, (2, 1)), 10 ** rng.uniform(-4, -2.5), 7 * rng.random()
    apart = (0.2 + half) * np.array([[np.cos(angle)], [np.sin(angle)]])

    def distance(x, shift=0):
        return np.hypot(*(x[:2] - centre - shift))

    for psi, exact in (
        (lambda x: np.abs(distance(x) - 0.3) - half, 1.2 * np.pi * half),
        (lambda x: np.minimum(distance(x, apart), distance(x, -apart)) - 0.2, 0.08 * np.pi),
        (lambda x: distance(x) - 0.003, 9e-6 * np.pi),
    ):
        cut = sdg.CutMesh(msh, sdg.LevelSet(lambda x, psi=psi: sign * psi(x)))
        assert sdg.assemble_scalar(cut.piecewise(1 + sign, 1 - sign) / 2 * ufl.dx) == pytest.approx(exact, rel=1e-6)


def test_a_spline_that_swings_at_its_end_on_a_vertex():
    t = np.linspace(1, 0, 41)
    with helpers.on_triangles():
        cut = sdg.CutMesh(unit_square(8), sdg.SplineCurve(np.c_[0.5 + np.sin(3 * np.pi * t) / 8, t], closed=False))
    areas = [sdg.assemble_scalar(cut.piecewise(*ones) * ufl.dx) for ones in np.eye(2)]
    assert sum(areas) == pytest.approx(1, abs=1e-12)
    assert areas[0] == pytest.approx(0.5 - 1 / (12 * np.pi), abs=1e-4)


def test_an_open_curve_that_ends_on_an_inner_corner(cells):
    msh = grid_without(8, lambda x: x.min(axis=0) > 0)
    cut = sdg.CutMesh(msh, sdg.ParametricCurve(lambda t: np.array([t - 1, 0.6 * (1 - t)]), (0, 1)))
    assert area_and_length(cut) == pytest.approx((0.7, np.hypot(1, 0.6)), abs=1e-10)


@pytest.mark.parametrize("centre", [(0.6, 0.35), (0.3, 0.3), (0.75, 0.6)])
def test_a_circle_across_a_slit_from_an_open_curve(centre, cells):
    """The curve ends on the left face of the slit, so all beyond that is on its lower side."""
    msh = grid_without(8, lambda x: (abs(x[0]) < 0.25) & (x[1] > -0.5))
    curve = sdg.ParametricCurve(lambda t: np.array([0.75 * t - 1, 0.3 + 0.1 * t]), (0, 1))
    cut = sdg.CutMesh(msh, [curve, sdg.Circle(centre, 0.2)])
    assert sdg.assemble_scalar(cut.piecewise(1, 0, 0) * ufl.dx) == pytest.approx(0.75 * 0.65, abs=1e-12)
    assert list(sdg.evaluate(cut.piecewise(0, 1, 2), [centre, (0.98, 0.98)])) == [1, 2]


def ring(seed, quadratic=False):
    """Its formula and its area."""
    rng = np.random.default_rng(seed)
    centre, half = rng.uniform(0.45, 0.55, (2, 1)), 10 ** rng.uniform(-6, -2)
    power = 1 + quadratic
    return lambda x: np.abs(np.hypot(*(x[:2] - centre)) - 0.3) ** power - half**power, 1.2 * np.pi * half


@pytest.mark.parametrize(("seed", "quadratic"), [(2, False), (11, True), (128, False)])
def test_a_ring_that_is_thinner_than_its_chords_bend(seed, quadratic):
    psi, area = ring(seed, quadratic)
    assert area_and_length(sdg.CutMesh(unit_square(8), sdg.LevelSet(psi))) == pytest.approx((area, 1.2 * np.pi), 1e-6)


def test_a_ring_that_the_samples_lose_is_reported():
    with helpers.on_triangles(), pytest.warns(sdg.AccuracyWarning, match="may be broken"):
        sdg.CutMesh(unit_square(8), sdg.LevelSet(ring(461)[0]))
