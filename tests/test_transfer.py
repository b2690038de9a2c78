"""Functions that are carried to a new cut, and values on one side of a curve, against exact ones."""

import gc
import logging
import warnings
import weakref
from unittest import mock

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, jit

import sdg_dolfinx as sdg

from helpers import (
    COMM,
    assert_optimal,
    degrees_to,
    errors,
    grid_arrays,
    mesh_from_arrays,
    square,
    two_waves,
    unit_square,
)

WAVES, APART = two_waves((1, 1)), {"continuous": False}
BOX = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])


def function_on(msh, interface, degree, data=WAVES, **options):
    u = sdg.Function(sdg.functionspace(sdg.CutMesh(msh, interface), degree, **options))
    u.interpolate(data)
    return u


def two_discs(gap):
    return [sdg.Circle((way * (0.35 + gap / 2), 0.03), 0.35) for way in (-1, 1)]


MOVES = {
    "shift": lambda h: (sdg.Circle((0, 0), 0.53), sdg.Circle((0.8 * h, 0.6 * h), 0.53)),
    "from slivers": lambda h: (sdg.Circle((0, 0), 0.5 + 1e-9), sdg.Circle((0, 0), 0.5 + h)),
    "corners": lambda h: (sdg.Polygon(0.43 * BOX), sdg.Polygon(0.43 * BOX + 0.7 * h)),
    "merge": lambda h: (two_discs(h), sdg.LevelSet(lambda x: np.hypot(abs(x[0]) - 0.35 + h / 2, x[1] - 0.03) - 0.35)),
    "vanish": lambda h: ([sdg.Circle((0.4, 0), 0.4), sdg.Circle((-0.53, 0.1), h)], [sdg.Circle((0.4, 0), 0.4 - h)]),
}


@degrees_to(4)
@pytest.mark.parametrize(
    "move", [name if name in ("shift", "vanish") else pytest.param(name, marks=pytest.mark.long) for name in MOVES]
)
@pytest.mark.sampled(4)
def test_full_order_on_each_side(move, degree, cells):
    def carry(n):
        msh, (before, after) = square(n), MOVES[move](2 / n)
        return errors(function_on(msh, after, degree, function_on(msh, before, degree, **APART), **APART), WAVES)

    # Where the cuts differ much from mesh to mesh, so does the error's constant.
    finer = 2 if move in ("shift", "vanish") else 4
    coarse, fine = carry(20)[0], carry(20 * finer)[0]
    assert np.log(coarse / fine) / np.log(finer) > degree + 0.75 and fine < 0.2 * 0.05**degree


@degrees_to(3)
def test_a_void_retreats_and_a_vector_follows(degree):
    def exact(x):
        return [wave(x) for wave in WAVES]

    def carry(n):
        msh, options = mesh_from_arrays(*grid_arrays(n, 0.2), seed=n), {"shape": (2,), "materials": (False, True)}
        old = function_on(msh, sdg.Circle((0, 0), 0.5), degree, exact, **options)
        return errors(function_on(msh, sdg.Circle((0, 0), 0.5 - 2 / n), degree, 3 * old - 2 * old, **options), exact)

    assert_optimal(carry(20), carry(40), degree, 0.3 * 0.05**degree)


@pytest.mark.parametrize("beta", [None, (1, 1)], ids=["general", "paper"])
def test_continuous_spaces(beta):
    msh = square(16)
    old = function_on(msh, sdg.Circle((0, 0), 0.5), 3, WAVES[0], beta=beta)
    new = function_on(msh, sdg.Circle((0.1, 0), 0.5), 3, old, beta=beta)
    assert sdg.errornorm(new, WAVES[0]) < 1e-4
    assert sdg.errornorm(sdg.project(old, new.function_space), WAVES[0]) < 1e-4
    with pytest.raises(ValueError, match=r"another CutMesh.*interpolate"):
        sdg.assemble_scalar(old * new * ufl.dx)


def test_bodies_that_meet_keep_their_own_values():
    msh, data = square(20), (lambda x: np.sign(x[0]), 7)
    new = function_on(msh, two_discs(0.01), 2, function_on(msh, two_discs(0.1), 2, data, **APART), **APART)
    assert sdg.errornorm(new, data) < 1e-9


def test_a_thin_layer_is_continued_at_a_low_degree():
    msh, layers = square(10), [[sdg.Line((0.13, 0), (1, 0)), sdg.Line((0.13 + t, 0), (1, 0))] for t in (1e-7, 0.2)]
    # Only some ranks have such points.
    with warnings.catch_warnings(record=True, action="always") as caught:
        new = function_on(msh, layers[1], 3, function_on(msh, layers[0], 3, WAVES[0]), **APART)
    assert COMM.allreduce(sum("too thin to show its slope" in str(each.message) for each in caught))
    assert sdg.errornorm(new, WAVES[0]) < 0.4


@pytest.mark.parametrize(("centre", "periodic"), [(-0.6, ()), (-0.598, ()), (-0.6, (2, 0)), (0.602, (2, 0))])
def test_a_disc_leaves_a_side_that_it_touched(centre, periodic):
    def field(x):
        return np.sin(np.pi * x[0]) + x[1] if periodic else x[0] + 2 * x[1]

    msh, (before, after) = square(32), (sdg.Circle((centre + step, 0), 0.4) for step in (0, 0.03))
    new = function_on(msh, after, 3, function_on(msh, before, 3, field, periodic=periodic), periodic=periodic)
    assert sdg.errornorm(new, field) < 1e-5


def test_a_material_appears():
    """It takes the values of what it displaces; of a void, the nearest of its own, or else zero."""
    msh, left, right = square(24), sdg.Circle((-0.6, 0), 0.3), sdg.Circle((0.6, 0), 0.2)
    for materials, expected in ((None, 5), ((True, False), 2)):
        old = function_on(msh, [left], 1, (2, 5), materials=materials, **APART)
        assert function_on(msh, [left, right], 1, old, **APART).at([(0.6, 0)]) == pytest.approx(expected)
    assert function_on(msh, [left], 1, old, **APART).at([(0.6, 0)]) == 0


def test_a_shape_enters_a_periodic_cell():
    msh, options = square(20), {"periodic": (2, 0), **APART}
    old = function_on(msh, sdg.Circle((0.55, 0), 0.42), 1, (2, 5), **options)
    assert sdg.errornorm(function_on(msh, sdg.Circle((0.65, 0), 0.42), 1, old, **options), (2, 5)) < 1e-9


@pytest.mark.parametrize("radius", [0.53, 0.5, 0.5 + 1e-9])
def test_one_sided_fluxes(radius, cells):
    """On the curve, also where it touches mesh lines; and a little way across it."""
    cut, beta = sdg.CutMesh(square(20), sdg.Circle((0, 0), radius)), (10, 1)
    exact = lambda x: 2 / 11 * x[0], lambda x: x[0] * (1 - 9 / 11 * radius**2 / (x[0] ** 2 + x[1] ** 2))
    uh = sdg.InterfaceProblem(sdg.functionspace(cut, 3), 0, exact, beta=beta).solve()
    angles = np.append(np.arange(8) * np.pi / 4, [np.arctan2(3, 4), 1, 2])
    n, slope = np.array([np.cos(angles), np.sin(angles)]), ufl.dot(ufl.grad(uh), ufl.FacetNormal(cut.mesh))
    for side, u, b in zip("-+", exact, beta):
        np.testing.assert_allclose(b * sdg.evaluate(slope, radius * n.T, side=side), 20 / 11 * n[0], atol=0.02)
        np.testing.assert_allclose(sdg.evaluate(cut.piecewise(*beta), radius * n.T, side=side), b)
        for r in (radius - 0.01, radius + 0.01):
            np.testing.assert_allclose(sdg.evaluate(uh, r * n.T, side=side), u(r * n), atol=3e-4)
    with pytest.raises(ValueError, match=r"\(0.95, 0.95\) is more than 2 cell diameters"):
        sdg.evaluate(uh, [(0.95, 0.95)], side="-")
    with pytest.raises(ValueError, match="side must be"):
        sdg.evaluate(uh, [(0, 0)], side="inside")


def test_a_new_cut_reuses_the_mesh_and_frees_the_old():
    msh = square(12)

    def solve(radius):
        V = sdg.functionspace(sdg.CutMesh(msh, sdg.Circle((0, 0), radius)), 2)
        return sdg.InterfaceProblem(V, radius, beta=(radius, 1)).solve()

    old = solve(0.5)
    compile_forms, built = jit.ffcx.codegeneration.jit._compile_objects, weakref.ref(old._layout)
    with (
        mock.patch("ffcx.codegeneration.jit._compile_objects", wraps=compile_forms) as compiler,
        mock.patch.object(fem, "functionspace") as stock,
    ):
        new = solve(0.61)
    assert not compiler.called and not stock.called and new._layout.cells is old._layout.cells
    # Python's collector may come only after dozens of steps, so no cycle may hold a cut.
    gc.disable()
    try:
        new.interpolate(old)
        del old
        if dolfinx.__version__.startswith("0.9"):
            gc.collect()  # There UFL's own differentiation leaves its results in a cycle.
        is_freed = built() is None
    finally:
        gc.enable()
    assert is_freed

    msh.geometry.x[:] *= 2
    assert sdg.assemble_scalar(solve(0.5).function_space.cut.piecewise(1, 1) * ufl.dx) == pytest.approx(16)
    built = weakref.ref(msh)
    msh = new = None
    gc.collect()
    # Under MPI, PETSc's objects hold it until all ranks agree to free them.
    assert built() is None or COMM.size > 1


def test_progress_is_logged(caplog, capfd):
    V = sdg.functionspace(sdg.CutMesh(square(8), sdg.Circle((0, 0), 0.5)), 1)
    problem = sdg.InterfaceProblem(V, 1, beta=1, petsc_options={"ksp_type": "cg"})
    problem.solve()
    assert not caplog.records and capfd.readouterr() == ("", "")
    u, v = sdg.Function(V), ufl.TestFunction(V)
    with caplog.at_level(logging.INFO, "sdg_dolfinx"):
        problem.solve(), problem.solve()
        sdg.NonlinearProblem((ufl.dot(ufl.grad(u), ufl.grad(v)) + (u + u**3 - 1) * v) * ufl.dx, u).solve()
    counts = [
        sum(m.startswith(start) for m in caplog.messages) for start in ("cg iteration 1:", "newtonls iteration 1:")
    ]
    assert (counts == [2, 1] and "matrix" in caplog.messages) if COMM.rank == 0 else not caplog.records


@pytest.mark.parametrize("is_bent", [False, True])
def test_the_faces_of_a_crack_keep_their_own_values(is_bent, cells):
    def across(x):
        return np.hypot(x[0] - 0.48, x[1] - 0.51) - 0.3 if is_bent else x[1] - 0.45 - 0.2 * x[0]

    def crack(half):
        if is_bent:
            return sdg.LevelSet(lambda x: np.abs(across(x)) - half)
        return sdg.Polygon([(x, 0.45 + 0.2 * x + sign * half) for x, sign in [(-1, -1), (2, -1), (2, 1), (-1, 1)]])

    def field(x):
        return np.where(across(x) > 0, 10 + x[0], x[1])

    msh = unit_square(8)
    old, new = (
        sdg.Function(sdg.functionspace(sdg.CutMesh(msh, crack(half)), 2, materials=(False, True)))
        for half in (0.01, 0.008)
    )
    old.interpolate(field)
    new.interpolate(old)
    assert sdg.errornorm(new, field) < sdg.errornorm(old, field) + 1e-4 * is_bent + 1e-11


def test_the_side_of_a_thin_layer_on_a_mesh_line(cells):
    layer = sdg.Polygon([(0.2, 0.5), (0.8, 0.5), (0.8, 0.5 + 1e-6), (0.2, 0.5 + 1e-6)])
    u = sdg.Function(sdg.functionspace(sdg.CutMesh(unit_square(12), layer), 2, continuous=False))
    u.interpolate((lambda x: 1 + x[0] - 2 * x[1], 5))
    slopes = sdg.evaluate(ufl.grad(u), [(0.212, 0.5), (0.38, 0.5), (0.5, 0.5 + 1e-6)], side="-")
    np.testing.assert_allclose(slopes, [(1, -2)] * 3, atol=1e-5)
