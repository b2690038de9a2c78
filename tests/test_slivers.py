"""Gradients where curves lie on mesh edges or touch them, against the same curves a little way off."""

import numpy as np
import pytest
import ufl
from ufl import dot, dx, grad

import sdg_dolfinx as sdg

from helpers import unit_square

SHAPES = {
    "line": lambda gap: sdg.Line((0.5 + gap, 0), (1, 0)),
    "slanted": lambda gap: sdg.Line((0.5 + gap, 0.5), (1, 1e-6)),
    "disc": lambda gap: sdg.Circle((0.5, 0.5), 0.25 + gap),
    "box": lambda gap: sdg.Polygon(0.5 + (0.25 + gap) * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])),
}


def gradient_errors(uh, exact):
    """In the cells, and on the curve."""
    error = grad(uh - exact)("-")
    on_curve = sdg.assemble_scalar(dot(error, error) * uh.function_space.cut.dgamma) ** 0.5
    return np.array([sdg.errornorm(uh, exact, "H1-semi"), on_curve])


@pytest.mark.sampled(4)
@pytest.mark.parametrize("gap", [0, 1e-9, 1e-5])
@pytest.mark.parametrize("shape", SHAPES)
def test_interpolants_and_projections(shape, gap, cells):
    x = ufl.SpatialCoordinate(msh := unit_square(8))
    exact, found = 300 + ufl.sin(2 * x[0] + x[1]), []
    for each in (gap, 0.03):
        u = sdg.Function(V := sdg.functionspace(sdg.CutMesh(msh, SHAPES[shape](each)), 2))
        u.interpolate(exact)
        found.append([gradient_errors(uh, exact) for uh in (u, sdg.project(exact, V))])
    np.testing.assert_array_less(found[0], 4 * np.array(found[1]))


@pytest.mark.parametrize("gap", [0, 1e-9])
def test_a_wall_that_touches_mesh_lines(gap):
    x, n = ufl.SpatialCoordinate(msh := unit_square(8)), ufl.FacetNormal(msh)
    exact, found = 1 + x[0] + 2 * x[1] + x[0] * x[1] + x[0] ** 2, []
    for each in (gap, -1e-3):
        V = sdg.functionspace(cut := sdg.CutMesh(msh, SHAPES["disc"](each)), 2, materials=(True, False))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = dot(grad(u), grad(v)) * dx + 3 * u * v * cut.dgamma
        uh = sdg.LinearProblem(a, -2 * v * dx + (3 * exact + dot(grad(exact), n)) * v * cut.dgamma).solve()
        found.append(gradient_errors(uh, exact))
        assert np.abs(sdg.evaluate(grad(uh - exact), [(0.75 + each, 0.5), (0.5, 0.25 - each)])).max() < 0.5
    np.testing.assert_array_less(found[0], 1.5 * found[1])


@pytest.mark.parametrize("is_linear", [True, False])
def test_a_flux_on_a_sliver_drives_another_unknown(is_linear):
    """The equations keep the gradient that their matrix has, or refinement and Newton's method would not end."""
    x, n = ufl.SpatialCoordinate(msh := unit_square(8)), ufl.FacetNormal(msh)
    cut = sdg.CutMesh(msh, SHAPES["line"](1e-5))
    V, W = (sdg.functionspace(cut, 2, continuous=joins) for joins in (True, False))
    T, c = map(ufl.TrialFunction if is_linear else sdg.Function, (V, W))
    v, w, source = ufl.TestFunction(V), ufl.TestFunction(W), (1 + np.pi**2) * ufl.cos(np.pi * x[0])
    own = [(dot(grad(u), grad(z)) + u * z) * dx for u, z in ((T, v), (c, w))]
    drive = dot(grad(T)("-"), n) * w("-") * cut.dgamma
    if is_linear:
        c = sdg.LinearProblem([[own[0], None], [drive, own[1]]], [source * v * dx, None]).solve()[1]
    else:
        (problem := sdg.NonlinearProblem([own[0] - source * v * dx, own[1] + drive], [T, c])).solve()
        assert problem.solver.getIterationNumber() <= 2
    assert sdg.assemble_scalar(c * dx) == pytest.approx(np.pi, rel=0.02)


@pytest.mark.parametrize("continuous", [True, False])
def test_an_interpolant_on_clipped_corners(continuous):
    """The circle passes the vertices (0.3, 0.4) and (0, 0.5) closely."""
    x = ufl.SpatialCoordinate(msh := unit_square(10))
    exact, found = ufl.sin(2 * x[0] + x[1]), []
    for gap in (1e-9, 0.02):
        u = sdg.Function(sdg.functionspace(sdg.CutMesh(msh, sdg.Circle((0, 0), 0.5 + gap)), 3, continuous=continuous))
        u.interpolate(exact)
        found.append(gradient_errors(u, exact))
    np.testing.assert_array_less(found[0], 2 * found[1])
