"""Derived edge terms in hand assembly, blocks and Newton's method, and the outflows that they give."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from ufl import div, dot, dx, grad, inner, sym

import sdg_dolfinx as sdg
from sdg_dolfinx.lifetime import managed

from helpers import (
    assert_optimal,
    dense,
    errors,
    forced,
    grid_arrays,
    mesh_from_arrays,
    side_tags,
    square,
)
from test_general import (
    RADIUS,
    arguments,
    general,
    in_uniform_field,
    kinked,
    load_of,
    on_sides,
)

AT_THE_WALL = sdg.Circle((0.7, 0.1), 0.63)


def solved_by_hand(A, b, uh):
    ksp = managed(PETSc.KSP().create(A.comm))
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.solve(b, uh.x.petsc_vec)
    uh.x.scatter_forward()
    return uh


def magnet(V):
    (u, v, x), beta = arguments(V), V.cut.piecewise(5, 1)
    return beta * dot(grad(u), grad(v)) * dx, (V.cut.piecewise(100, 0) * v.dx(0) + v) * dx, [on_sides(V, x[1] ** 2)]


def test_assembly_by_hand():
    V = general(10, 2, AT_THE_WALL)
    a, L, bcs = magnet(V)
    expected = sdg.LinearProblem(a, L, bcs=bcs).solve()
    A, b = sdg.assemble_matrix(a, bcs), sdg.assemble_vector(L, bcs=bcs)
    sdg.apply_lifting(b, [a], [bcs])
    petsc.set_bc(b, bcs)
    assert sdg.errornorm(solved_by_hand(A, b, sdg.Function(V)), expected) < 1e-10
    with pytest.raises(ValueError, match="Pass the conditions to assemble_vector"):
        sdg.apply_lifting(sdg.assemble_vector(L), [a], [bcs])

    # One Newton step from anywhere solves a linear problem.
    uh = sdg.Function(V)
    uh.interpolate(lambda x: np.sin(3 * x[0]))
    b = sdg.assemble_vector(ufl.action(a, uh) - L, bcs=bcs)
    sdg.apply_lifting(b, [a], [bcs], [uh.x.petsc_vec], -1)
    petsc.set_bc(b, bcs, uh.x.petsc_vec, -1)
    assert sdg.errornorm(expected, uh - solved_by_hand(A, b, sdg.Function(V))) < 1e-9


def test_a_load_on_a_dirichlet_boundary_by_hand():
    V = general(10, 2, AT_THE_WALL)
    (a, _, bcs), v = magnet(V), ufl.TestFunction(V)
    A, b = sdg.assemble_matrix(a, bcs), sdg.assemble_vector(v * dx + v * ufl.ds, bcs=bcs)
    sdg.apply_lifting(b, [a], [bcs])
    petsc.set_bc(b, bcs)
    assert sdg.errornorm(solved_by_hand(A, b, sdg.Function(V)), sdg.LinearProblem(a, v * dx, bcs=bcs).solve()) < 1e-10
    with pytest.warns(sdg.AccuracyWarning, match="Pass the conditions to assemble_vector"):
        sdg.apply_lifting(sdg.assemble_vector(v * dx + v * ufl.ds), [a], [bcs])
    # A load on the curve is no concern of the walls.
    sdg.apply_lifting(sdg.assemble_vector(v * V.cut.dgamma), [a], [bcs])


def test_the_vector_is_plain_data():
    V = general(10, 3)
    problem, copy = sdg.InterfaceProblem(V, (100, 0), beta=(1, 10)), sdg.Function(V)
    uh = problem.solve()
    assert sdg.errornorm(solved_by_hand(problem.A, problem.b, copy), uh) < 1e-11
    copy.x.petsc_vec.set(300)
    copy.x.scatter_forward()
    assert sdg.errornorm(copy, 300) < 1e-10
    uh.x.petsc_vec.copy(copy.x.petsc_vec)
    copy.x.scatter_forward()
    copy.x.array[:] += np.full(len(copy.x.array), 273.15)
    assert type(copy.x.array) is np.ndarray
    assert len(copy.x.array) == V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts
    assert sdg.errornorm(copy, uh + 273.15) < 1e-10


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("offset", [0.03, 1e-9, 0])
@pytest.mark.long_in_parallel
def test_matrices_are_symmetric_and_positive_definite(offset, degree, monkeypatch):
    # The slivers at the boundary are to keep their Frenet elements.
    monkeypatch.setattr("sdg_dolfinx.spaces.factory.resolve_necks", lambda *_: None)
    cut = sdg.CutMesh(square(6), sdg.Circle((2 / 3, 0), 1 + offset))
    for shape, beta in (((), cut.piecewise(1e6, 1)), ((), cut.piecewise(1, 1e6)), ((2,), cut.piecewise(1, 1e3))):
        V = sdg.functionspace(cut, degree, shape=shape)
        u, v, _ = arguments(V)
        flux = 2 * sym(grad(u)) + 4 * div(u) * ufl.Identity(2) if shape else ufl.as_matrix([[9, 2], [2, 1]]) * grad(u)
        A = dense(sdg.assemble_matrix(beta * inner(flux, grad(v)) * dx, [on_sides(V, 0)]))
        A /= np.sqrt(np.outer(A.diagonal(), A.diagonal()))
        np.testing.assert_allclose(A, A.T, atol=1e-12)
        assert np.linalg.eigvalsh(A)[0] > 0


@pytest.mark.parametrize("conservative", [False, True])
def test_convection_makes_no_energy(conservative):
    V = general(8, 2)
    u, v, x = arguments(V)
    wind = ufl.perp(x)
    a = -u * dot(wind, grad(v)) * dx if conservative else dot(wind, grad(u)) * v * dx
    A = dense(sdg.assemble_matrix(a, [on_sides(V, 0)], diag=0))
    # Up to the quadrature on interface cells.
    assert np.linalg.eigvalsh(A + A.T)[0] > -1e-6 * np.abs(A).max()


def test_signs_subdomains_and_actions():
    V = general(10, 2, AT_THE_WALL)
    (a, L, bcs), (u, v, _) = magnet(V), arguments(V)
    expected = sdg.LinearProblem(a, L, bcs=bcs).solve()
    assert sdg.errornorm(sdg.LinearProblem(-a, -L, bcs=bcs).solve(), expected) < 1e-10
    tagged = dx(subdomain_data=V.cut.cell_tags)
    in_parts = V.cut.piecewise(5, 1) * dot(grad(u), grad(v)) * (tagged(0) + tagged(2)) + 5 * dot(
        grad(u), grad(v)
    ) * tagged(1)
    assert sdg.errornorm(sdg.LinearProblem(in_parts, L, bcs=bcs).solve(), expected) < 1e-10
    product = sdg.assemble_matrix(a) * expected.x.petsc_vec
    assert (sdg.assemble_vector(ufl.action(a, expected)) - product).norm() < 1e-10 * product.norm()


@pytest.mark.parametrize("path", ["condensed", "partial", "iterative", "refined"])
def test_every_path(path):
    a, L, bcs = magnet(general(14, 2, AT_THE_WALL))
    expected = sdg.LinearProblem(a, L, bcs=bcs).solve()
    with forced(path):
        assert sdg.errornorm(sdg.LinearProblem(a, L, bcs=bcs).solve(), expected) < 1e-8 * sdg.errornorm(expected, 0)


@pytest.mark.parametrize("path", ["iterative", "algebraic coarsest level"])
@pytest.mark.parametrize("degree", [1, 2])
def test_elasticity_with_the_multilevel_solver(degree, path):
    V = general(24, degree, AT_THE_WALL, shape=(2,))
    u, v, x = arguments(V)
    a = V.cut.piecewise(1e3, 1) * inner(2 * sym(grad(u)) + 4 * div(u) * ufl.Identity(2), grad(v)) * dx
    bcs = [on_sides(V.sub(0), x[1] / 10, (2,)), on_sides(V.sub(1), 0, (3,))]
    expected = sdg.LinearProblem(a, x[0] * v[1] * dx, bcs=bcs).solve()
    with forced(path):
        problem = sdg.LinearProblem(a, x[0] * v[1] * dx, bcs=bcs, petsc_options={"ksp_type": "cg"})
        assert sdg.errornorm(problem.solve(), expected) < 1e-7 * sdg.errornorm(expected, 0)
    assert problem.solver.getIterationNumber() <= 30


def test_the_terms_can_be_printed():
    V = general(8, 1, AT_THE_WALL)
    a, _, bcs = magnet(V)
    assert {integral.integral_type() for integral in sdg.edge_terms(a).integrals()} == {"interior_facet"}
    assert {integral.integral_type() for integral in sdg.edge_terms(a, bcs).integrals()} == {
        "interior_facet",
        "exterior_facet",
    }
    assert "(+)" in str(sdg.edge_terms(a))
    with pytest.raises(ValueError, match="for reading"):
        sdg.assemble_matrix(a + sdg.edge_terms(a))


@pytest.mark.parametrize(("kind", "degree"), [("nest", 1), pytest.param(None, 3, marks=pytest.mark.long_in_parallel)])
@pytest.mark.sampled(1)
def test_blocks_with_vector_and_stock_spaces(kind, degree):
    """A temperature and a stock pressure load a displacement, which in turn heats."""

    def run(n):
        cut = sdg.CutMesh(mesh_from_arrays(*grid_arrays(n), seed=1), sdg.Circle((0, 0), RADIUS))
        spaces = (
            sdg.functionspace(cut, degree, shape=(2,)),
            sdg.functionspace(cut, degree),
            fem.functionspace(cut.mesh, ("Q", degree)),
        )
        (w, T, p), (z, v, q) = (f(ufl.MixedFunctionSpace(*spaces)) for f in (ufl.TrialFunctions, ufl.TestFunctions))
        beta, x = cut.piecewise(1, 10), ufl.SpatialCoordinate(cut.mesh)
        exact = [ufl.as_vector([kinked(cut, beta), x[0] * kinked(cut, beta)]), kinked(cut, beta), x[0] * x[1]]

        def stress(w, T, p):
            return beta * (2 * sym(grad(w)) + (div(w) - T) * ufl.Identity(2)) - p * ufl.Identity(2)

        a = (inner(stress(w, T, p), grad(z)) + beta * (dot(grad(T), grad(v)) + div(w) * v) + p * q) * dx
        z, v, q = map(ufl.TestFunction, spaces)
        L = [
            load_of(stress(*exact), ufl.zero(2), z, cut),
            load_of(beta * grad(exact[1]), beta * div(exact[0]), v, cut),
            exact[2] * q * dx,
        ]
        bcs = [on_sides(V, g) for V, g in zip(spaces[:2], exact)]
        found = sdg.LinearProblem(ufl.extract_blocks(a), L, bcs=bcs, kind=kind).solve()
        return errors(found[0], exact[0]) + errors(found[1], exact[1])

    assert_optimal(run(10), run(20), degree, {1: 1e-2, 3: 1e-5}[degree])


LAWS = {
    "k(T)": lambda u: (1 + u**2) * grad(u),
    "saturation": lambda u: (1 + 5 * dot(grad(u), grad(u)) / (1 + dot(grad(u), grad(u)))) * grad(u),
}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("slope", [0, 0.3], ids=["along the mesh", "oblique"])
@pytest.mark.long_in_parallel
@pytest.mark.sampled(2)
def test_newton_takes_as_many_steps_as_on_a_fitted_mesh(slope, law):
    x, cells = grid_arrays(16)
    cut = sdg.CutMesh(mesh_from_arrays(x, cells), sdg.Line((0.03, 0), (1, -slope)))
    x[:, 0] += (1 - np.abs(x[:, 0])) * (0.03 + slope * x[:, 1])
    fitted = mesh_from_arrays(x, cells)
    beta = fem.Function(fem.functionspace(fitted, ("DQ", 0)))
    beta.interpolate(lambda x: np.where(x[0] < 0.03 + slope * x[1], 1, 10))
    V, Q, found = sdg.functionspace(cut, 2), fem.functionspace(fitted, ("Q", 2)), []
    for u, k in ((sdg.Function(V), cut.piecewise(1, 10)), (fem.Function(Q), beta)):
        v = ufl.TestFunction(u.function_space)
        problem = sdg.NonlinearProblem(
            (k * dot(LAWS[law](u), grad(v)) - 20 * v) * dx(degree=6), u, bcs=[on_sides(u.function_space, 0.0)]
        )
        found.append((sdg.assemble_scalar(problem.solve() * dx), problem.solver.getIterationNumber()))
    assert found[0][0] == pytest.approx(found[1][0], rel=1e-3)
    assert abs(found[0][1] - found[1][1]) <= 1


@pytest.mark.parametrize("has_beta", [False, True])
def test_outflows_balance_and_converge_as_the_energy(has_beta):
    def run(n, held):
        cut = sdg.CutMesh(square(n), sdg.Circle((0, -1), RADIUS))
        V, (x, y) = sdg.functionspace(cut, 2, (10, 1) if has_beta else None), ufl.SpatialCoordinate(cut.mesh)
        exact = cut.piecewise(*(u([x, y + 1]) for u in in_uniform_field(2 / 11)))
        data = {"neumann": cut.piecewise(10, 1) * ufl.Dn(exact), "boundary_tags": side_tags(cut.mesh)}
        problem = sdg.InterfaceProblem(V, 0, dict.fromkeys(held, exact), **data, beta=None if has_beta else (10, 1))
        problem.solve()
        flows = [problem.outflow(ufl.ds(k)) for k in (1, 2, 3, 4)]
        assert abs(sum(flows)) < 1e-11
        # By the stream function y (1 + 9/11 R² / r²).
        return abs(flows[0] - 2 * (1 + 9 / 11 * RADIUS**2 / 5))

    assert run(36, (1, 2)) < min(run(12, (1, 2)) / 3**3.6, 1e-5)
    # Two sides that share a constrained node lose an order there.
    assert run(36, (1, 2, 3, 4)) < min(run(12, (1, 2, 3, 4)) / 3**2.6, 2e-6)

    cut = sdg.CutMesh(square(10), AT_THE_WALL)
    V, beta = sdg.functionspace(cut, 2, (10, 1) if has_beta else None), {} if has_beta else {"beta": (10, 1)}
    problem = sdg.InterfaceProblem(
        V, (3, 0), {2: 1}, neumann={1: 2}, robin={3: (4, 0)}, boundary_tags=side_tags(cut.mesh), **beta
    )
    problem.solve()
    assert problem.outflow(ufl.ds(1)) == pytest.approx(-4)
    assert problem.outflow(ufl.ds(3)) == pytest.approx(
        sdg.assemble_scalar(4 * problem.u * ufl.ds(3, subdomain_data=side_tags(cut.mesh)))
    )
    assert problem.outflow(ufl.ds) == pytest.approx(sdg.assemble_scalar(cut.piecewise(3, 0) * dx))


def test_beta_as_data():
    V = general(8, 2, sdg.Line((0.1, 0), (1, 0)))
    constant, field = fem.Constant(V.mesh, 2.0), fem.Function(fem.functionspace(V.mesh, ("Q", 1)))
    field.x.array[:] = 4
    for beta in [
        (constant, field),
        V.cut.piecewise(2, 4),
        (lambda x: 2 + 0 * x[0], 4),
        (np.diag([2, 7]), 4),
        ([[2, 0], [0, 1]], lambda x: np.diag([4, 3])[..., None] + 0 * x[0]),
    ]:
        problem = sdg.InterfaceProblem(
            V, dirichlet={1: 1}, beta=beta, boundary_tags=side_tags(V.mesh), bcs=[on_sides(V, 0, (2,))]
        )
        flux = 1 / (1.1 / 2 + 0.9 / 4)
        np.testing.assert_allclose(
            sdg.evaluate(problem.solve().flux, [(0, 0.3), (0.2, 0)]), [(flux, 0)] * 2, atol=1e-10
        )
        assert problem.outflow(ufl.ds(2)) == pytest.approx(2 * flux)
    floating = sdg.InterfaceProblem(V, lambda x: x[1], None, beta=[[1, 0], [0, 2]]).solve()
    assert sdg.errornorm(floating, lambda x: x[1] / 4 - x[1] ** 3 / 12) < 1e-3


def test_vector_data_and_later_conditions(folder):
    V = general(6, 2, sdg.Line((0.1, 0), (1, 0.2)), shape=(2,))
    u, v, x = arguments(V)
    w = sdg.Function(V)
    for data in (lambda x: np.array([x[0] ** 2, x[1]]), ufl.as_vector([x[0] ** 2, x[1]])):
        w.interpolate(data)
        np.testing.assert_allclose(w.at([(0.11, 0), (0.5, 0.3)]), [(0.0121, 0), (0.25, 0.3)], atol=1e-12)
        assert sdg.errornorm(sdg.project(data, V), w) < 1e-11
    bcs = [on_sides(V, (1, 2)), on_sides(V.sub(1), 5.0)]
    uh = sdg.LinearProblem(inner(grad(u), grad(v)) * dx, dot(fem.Constant(V.mesh, (0.0, 0.0)), v) * dx, bcs=bcs).solve()
    assert sdg.errornorm(uh, np.array([1, 5])) < 1e-11
    sdg.write(folder / "u.pvd", uh)
