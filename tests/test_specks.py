"""Tiny parts of cells whose functions only edge terms hold: corners, lenses and pairs of specks."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from ufl import div, dot, dx, grad, inner, sym

import sdg_dolfinx as sdg

from helpers import on_triangles, square


def plate(n, radius, degree, **options):
    """The space, and a clamp on the left."""
    V = sdg.functionspace(sdg.CutMesh(square(n), sdg.Circle((0, 0), radius)), degree, shape=(2,), **options)
    left = mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.isclose(x[0], -1))
    return V, [sdg.dirichletbc(0, sdg.locate_dofs_topological(V, 1, left), V)]


def elastic(V, mu):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return V.cut.piecewise(mu, 1) * inner(2 * sym(grad(u)) + div(u) * ufl.Identity(2), grad(v)) * dx, u, v


@pytest.mark.parametrize(("degree", "gap"), [(2, 0), (3, 1e-9), (5, 1e-6)])
@pytest.mark.sampled(2)
def test_a_curve_that_passes_two_vertices_of_a_cell(degree, gap):
    found = []
    for radius in np.hypot(0.5, 0.25) - np.array([gap, -1e-5]):
        with on_triangles():
            V, bcs = plate(8, radius, degree)
        a, _, v = elastic(V, 1)
        contact = sdg.InterfaceProblem(sdg.functionspace(V.cut, degree, continuous=False), 1, beta=(3, 1))
        solutions = sdg.LinearProblem(a, v[1] * dx, bcs=bcs).solve()[1], contact.solve()
        found.append([sdg.assemble_scalar(uh * dx) for uh in solutions])
    assert found[0] == pytest.approx(found[1], rel=1e-3)


@pytest.mark.parametrize("radius", [0.5, 0.5 + 1e-9, np.hypot(0.5, 0.25) - 1e-4], ids=["tangent", "lens", "corners"])
@pytest.mark.sampled(2)
def test_small_parts_do_not_buckle(radius):
    """One material, on which stock DOLFINx gives 0.181 in three steps."""
    V, bcs = plate(8, radius, 2)
    u = sdg.Function(V)
    F = ufl.Identity(2) + grad(u)
    energy = (inner(F, F) / 2 - ufl.ln(ufl.det(F)) + (ufl.det(F) - 1) ** 2 - 0.02 * u[1]) * dx(degree=5)
    problem = sdg.NonlinearProblem(ufl.derivative(energy, u), u, bcs=bcs)
    assert sdg.assemble_scalar(problem.solve()[1] * dx) == pytest.approx(0.181, rel=3e-3)
    assert problem.solver.getIterationNumber() <= 8


@pytest.mark.parametrize("gap", [1e-2, 1e-5])
def test_a_point_spring_in_a_clipped_corner(gap):
    found = []
    for n in (20, 21):
        V, bcs = plate(n, 0.5 - gap, 2)
        a, u, v = elastic(V, 10)
        uh = sdg.LinearProblem(a + 100 * dot(u, v) * V.cut.dpoint([(0.3, 0.4)]), v[1] * dx, bcs=bcs).solve()
        found.append(sdg.assemble_scalar(uh[1] * dx))
    # A point spring is singular, so two meshes agree only roughly. Without it the value is 7.8.
    assert found[0] == pytest.approx(found[1], rel=0.5)
