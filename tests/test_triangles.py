"""Triangles, and flat meshes with three coordinates. `--triangles` runs other files on triangles too."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import sdg_dolfinx as sdg

from helpers import (
    area_and_length,
    assert_optimal,
    conductance,
    degrees_to,
    errors,
    grid_arrays,
    mesh_from_arrays,
    on_triangles,
    solve_waves,
    square,
    unit_square,
)

ELLIPSE = sdg.Ellipse((0.1, 0), (0.7, 0.5), 0.4)


@degrees_to(4)
@pytest.mark.parametrize("method", ["sdg", pytest.param("dg", marks=pytest.mark.long)])
def test_the_papers_space(degree, method, monkeypatch):
    monkeypatch.setattr(sdg, "functionspace", lambda *given, make=sdg.functionspace: make(*given, method))
    with on_triangles():
        meshes = [mesh_from_arrays(*grid_arrays(n, 0.2), seed=n) for n in (20, 40)]
    assert_optimal(*(solve_waves(msh, ELLIPSE, degree) for msh in meshes), degree, 0.2 * 0.05**degree)


def test_corners_on_every_path(path):
    with on_triangles():
        cut = sdg.CutMesh(unit_square(11), sdg.LevelSet(lambda x: np.abs(x[:2] - 0.5).max(axis=0) - 0.25))
    found, problem = conductance(cut, (1000, 1))
    assert found == pytest.approx(np.sqrt(3001 / 1003), rel=1e-5)
    assert problem.solver.getIterationNumber() <= 25


def test_a_level_set_in_a_lagrange_space():
    with on_triangles():
        psi = fem.Function(fem.functionspace(square(16), ("P", 2)))
    psi.interpolate(lambda x: x[0] ** 2 + x[1] ** 2 - 0.3)
    found = area_and_length(sdg.CutMesh(psi.function_space.mesh, sdg.LevelSet(psi)))
    assert found == pytest.approx((0.3 * np.pi, 2 * np.pi * np.sqrt(0.3)), rel=1e-7)


def test_stock_functions_are_integrated_as_dolfinx_does():
    with on_triangles():
        cut = sdg.CutMesh(mesh_from_arrays(*grid_arrays(8, 0.2), seed=1), [ELLIPSE, sdg.Circle((0.7, 0), 0.2)])
    f, g = (fem.Function(fem.functionspace(cut.mesh, element)) for element in (("P", 3), ("N1curl", 2)))
    for function in (f, g):
        function.x.array[:] = np.random.default_rng(cut.mesh.comm.rank).random(len(function.x.array))
        function.x.scatter_forward()
    integrand = ufl.dot(ufl.grad(f), g) + ufl.curl(g) * f
    stock = cut.mesh.comm.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx)))
    assert sdg.assemble_scalar(cut.piecewise(1, 1) * integrand * ufl.dx) == pytest.approx(stock, rel=1e-10)


@degrees_to(3)
@pytest.mark.sampled(2)
def test_a_flat_mesh_with_three_coordinates(degree, cells):
    def solve(n):
        x, quads = grid_arrays(n, 0.2)
        cut = sdg.CutMesh(mesh_from_arrays(np.pad(x, ((0, 0), (0, 1))), quads, seed=n), sdg.Circle((0, 0), 0.55))
        x = ufl.SpatialCoordinate(cut.mesh)
        flow = (x[0] ** 2 + x[1] ** 2 - 0.55**2) * ufl.cos(x[0] + 2 * x[1])
        exact, beta = (flow, flow / 10), (1, np.diag([10.0, 10.0]))
        return errors(
            sdg.InterfaceProblem(sdg.functionspace(cut, degree), -ufl.div(ufl.grad(flow)), exact, beta=beta).solve(),
            exact,
        )

    assert_optimal(solve(20), solve(40), degree, 0.2 * 0.05**degree)


def test_ppife_is_refused():
    with on_triangles(), pytest.raises(ValueError, match="needs quadrilaterals"):
        sdg.functionspace(sdg.CutMesh(square(8), ELLIPSE), 1, (1, 2), "ppife")
