"""A solve succeeds only with a solution, a failed one loses nothing, and the size of a system never shows."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dot, dx, grad

import sdg_dolfinx as sdg
from sdg_dolfinx.lifetime import managed
from sdg_dolfinx.solvers import failures, methods

from helpers import grid_without, side_tags, square

CIRCLE = sdg.Circle((0.5, 0.5), 0.3)
LU = {"pc_type": "lu"}


def space(n, beta=(1, 10), degree=2):
    return sdg.functionspace(sdg.CutMesh(square(n, box=((0, 0), (1, 1))), CIRCLE), degree, beta)


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)


def assert_close(found, expected, tolerance=1e-8):
    assert sdg.errornorm(found, expected) <= tolerance * sdg.errornorm(found, 0)


@pytest.mark.parametrize("n", [8, 96])
def test_no_solution(n):
    u, v, x = arguments(space(n))
    with pytest.raises(sdg.ConvergenceError):
        sdg.LinearProblem(sdg.sdg_form(u, v), x[0] * v * dx).solve()


@pytest.mark.parametrize("beta", [(1, 10), (1e10, 1), (1e-12, 1e-11)], ids=["mild", "stiff", "tiny units"])
@pytest.mark.parametrize("imbalance", [0.5, 1e-4])
@pytest.mark.sampled(9)
def test_singular_then_inconsistent_then_mended(imbalance, beta, path):
    V = space(12, beta)
    (u, v, x), shift, reaction = arguments(V), fem.Constant(V.mesh, imbalance), fem.Constant(V.mesh, 1.0)
    a, L = sdg.sdg_form(u, v) + reaction * beta[1] * u * v * dx, (x[0] - 0.5 + shift) * v * dx
    problem = sdg.LinearProblem(a, L)
    good = problem.solve().copy()
    reaction.value = 0
    if beta[0] < 1e3:
        shift.value = 0
        with pytest.warns(sdg.AccuracyWarning, match="any constant may be added"):
            found = problem.solve()
        expected = sdg.InterfaceProblem(V, x[0] - 0.5, None).solve()
        assert sdg.errornorm(found, expected, "H1-semi") < 1e-7 * sdg.errornorm(expected, 0, "H1-semi")
    shift.value, last, vector = imbalance, problem.u.copy(), problem.x.array_r.copy()
    with pytest.raises(sdg.ConvergenceError):
        problem.solve()
    assert sdg.errornorm(problem.u, last) == 0
    assert np.array_equal(problem.x.array_r, vector)
    reaction.value = 1
    assert_close(problem.solve(), good, 1e-6)


def test_a_part_that_nothing_holds(path):
    """The large Dirichlet data of the other part must not hide it."""
    V = sdg.functionspace(sdg.CutMesh(grid_without(12, lambda x: abs(x[0]) < 0.1), sdg.Circle((9, 0), 1)), 2, (1, 1))
    with pytest.raises(sdg.ConvergenceError):
        sdg.InterfaceProblem(V, 1e-2, {1: 300}, boundary_tags=side_tags(V.mesh)).solve()


def test_a_plain_norm_would_miss_the_soft_material():
    V = space(12, (1, 1e10))
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_norm_type": "unpreconditioned", "ksp_rtol": 1e-8}
    found, expected = (sdg.InterfaceProblem(V, (100, 0), 1, petsc_options=o).solve() for o in (options, LU))
    assert_close(found, expected, 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "cg", "pc_type": "jacobi", "ksp_norm_type": "none", "ksp_max_it": 2},
        {"ksp_type": "preonly", "pc_type": "sor"},
        {"ksp_type": "cg", "ksp_max_it": 1, "ksp_error_if_not_converged": True},
    ],
)
def test_false_success(options):
    with pytest.raises(sdg.ConvergenceError) as caught:
        sdg.InterfaceProblem(space(12), 1, petsc_options=options).solve()
    assert isinstance(caught.value, PETSc.Error) == ("ksp_error_if_not_converged" in options)


SPLIT = {"ksp_type": "gmres", "pc_type": "fieldsplit"}


@pytest.mark.parametrize(
    "options",
    [
        None,
        {"ksp_type": "gmres"},
        {"ksp_type": "cg", "pc_type": "jacobi"},
        SPLIT | {f"fieldsplit_{k}_pc_type": "lu" for k in (0, 1)},
        SPLIT | {f"fieldsplit_{k}_pc_type": "lu" for k in ("u_0", 1)} | {"ksp_max_it": 5},
    ],
    ids=["direct", "gmres", "cg", "fieldsplit", "named fields"],
)
@pytest.mark.parametrize("nonlinear", [False, True])
def test_nested_systems_and_mended_factorisations(nonlinear, options):
    V = space(8)
    Q = fem.functionspace(V.mesh, ("Q", 1))
    (u, v, _), (p, q, _), weight = arguments(V), arguments(Q), fem.Constant(V.mesh, 0.0)
    a = [[weight * (sdg.sdg_form(u, v) + u * v * dx), None], [None, weight * p * q * dx]]
    L, functions = [2 * v * dx, 3 * q * dx], [sdg.Function(V), fem.Function(Q)]
    if nonlinear:
        F = [ufl.action(a[k][k], functions[k]) - L[k] for k in (0, 1)]
        problem = sdg.NonlinearProblem(F, functions, kind="nest", petsc_options=options)
    else:
        problem = sdg.LinearProblem(a, L, u=functions, kind="nest", petsc_options=options)
    with pytest.raises(sdg.ConvergenceError):
        problem.solve()
    weight.value = 1
    problem.solve()
    assert sdg.errornorm(functions[0], 2) < 1e-8
    np.testing.assert_allclose(functions[1].x.array, 3, rtol=1e-8)


@pytest.mark.parametrize("strict", [False, True])
def test_a_zero_matrix_is_mended(strict, path):
    V = space(12)
    (u, v, _), weight = arguments(V), fem.Constant(V.mesh, 0.0)
    options = {"ksp_error_if_not_converged": True} if strict else None
    problem = sdg.LinearProblem(weight * (sdg.sdg_form(u, v) + u * v * dx), v * dx, petsc_options=options)
    with pytest.raises(sdg.ConvergenceError):
        problem.solve()
    weight.value = 0.5
    assert sdg.errornorm(problem.solve(), 2) < 1e-9


def test_newton_without_a_solution():
    V = space(8)
    u, (_, v, x) = sdg.Function(V), arguments(V)
    stuck = {"ksp_type": "preonly", "pc_type": "none", "snes_linesearch_type": "basic"}
    for F, options, start in [
        (sdg.sdg_form(u, v) - x[0] * v * dx, None, 0),
        (sdg.sdg_form(u, v) - x[0] * v * dx, {"snes_type": "ksponly"}, 0),
        (1e-9 * (u - 2) * v * dx, stuck, 1),
    ]:
        u.interpolate(start)
        with pytest.raises(sdg.ConvergenceError):
            sdg.NonlinearProblem(F, u, petsc_options=options).solve()
        assert sdg.errornorm(u, start) < 1e-13


def test_a_users_newton_tolerance_sees_every_row():
    V = space(8, (1e-12, 1e-11), 1)
    (_, v, _), bcs = arguments(V), sdg.InterfaceProblem(V, dirichlet=1).bcs
    found, expected = sdg.Function(V), sdg.Function(V)
    for u, options in ((found, {"snes_rtol": 1e-8}), (expected, None)):
        F = sdg.sdg_form(u, v) + fem.Constant(V.mesh, 3e-10) * u**3 * v * dx
        sdg.NonlinearProblem(F, u, bcs=bcs, petsc_options=options).solve()
    assert_close(found, expected)


@pytest.mark.parametrize("options", [{"ksp_type": "cg", "ksp_atol": 1e-10}, {"ksp_type": "cg", "pc_type": "jacobi"}])
def test_a_solution_may_decay_to_zero(options):
    V = space(8, degree=1)
    source = fem.Constant(V.mesh, 1.0)
    problem = sdg.InterfaceProblem(V, source, petsc_options=options | {"ksp_initial_guess_nonzero": True})
    for source.value in (1, 0, 1e-60, 1e-14):
        assert sdg.errornorm(problem.solve(), 0) < source.value + 1e-9


def stokes(viscosity):
    """A lid-driven cavity, in which the pressure's level is free. Returns a, L, the preconditioner's form, and bcs."""
    msh = square(6)
    W, Q = fem.functionspace(msh, ("Q", 2, (2,))), fem.functionspace(msh, ("Q", 1))
    (w, z, _), (p, q, _), mu, lid = arguments(W), arguments(Q), fem.Constant(msh, viscosity), fem.Function(W)
    lid.interpolate(lambda x: np.array([(1 - x[0] ** 2) * np.isclose(x[1], 1), 0 * x[0]]))
    a = [[mu * ufl.inner(grad(w), grad(z)) * dx, -p * ufl.div(z) * dx], [-q * ufl.div(w) * dx, None]]
    bcs = [fem.dirichletbc(lid, fem.locate_dofs_topological(W, 1, side_tags(msh).indices))]
    return a, [None, None], [[a[0][0], None], [None, p * q / mu * dx]], bcs


@pytest.mark.parametrize("viscosity", [1e-4, 1e6])
def test_stokes_flow_in_any_units(viscosity):
    def energy(problem):
        w = problem.solve()[0]
        return sdg.assemble_scalar(dot(w, w) * dx)

    a, L, _, bcs = stokes(1.0)
    expected = energy(sdg.LinearProblem(a, L, bcs=bcs))
    a, L, P, bcs = stokes(viscosity)
    assert energy(sdg.LinearProblem(a, L, bcs=bcs)) == pytest.approx(expected, rel=1e-9)
    problem = sdg.LinearProblem(
        a, L, bcs=bcs, P=P, petsc_options={"ksp_type": "minres", "pc_type": "lu", "ksp_rtol": 1e-9}
    )
    level = managed(problem.x.duplicate())
    level.array[level.getLocalSize() - problem.u[1].x.index_map.size_local :] = 1
    level.normalize()
    problem.A.setNullSpace(managed(PETSc.NullSpace().create(vectors=[level], comm=level.comm)))
    assert energy(problem) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("packages", [["superlu_dist"], []], ids=["SuperLU_DIST", "none"])
def test_without_mumps(packages, path, monkeypatch):
    if not all(map(methods.has_package, packages)):
        pytest.skip("This PETSc lacks it.")
    V = space(12)
    expected, (u, v, _) = sdg.InterfaceProblem(V, 1).solve(), arguments(V)
    for module in (methods, failures):
        monkeypatch.setattr(module, "has_package", lambda name: name in packages)
    problem = sdg.InterfaceProblem(V, 1)
    assert_close(problem.solve(), expected)
    assert problem.solver.getPC().getFactorSolverType() != "mumps"
    w = sdg.Function(V)
    assert_close(sdg.NonlinearProblem(ufl.action(problem.a, w) - problem.L, w, bcs=problem.bcs).solve(), expected)
    with pytest.raises(ValueError, match="needs MUMPS"):
        sdg.LinearProblem([[u * v * dx]], [v * dx], kind="nest").solve()


def test_newton_is_not_stopped_by_a_large_level():
    V = space(12, beta=None)
    u, v, level = sdg.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    F = (V.cut.piecewise(1 + (u - level) ** 2, 3) * dot(grad(u), grad(v)) - 20 * v) * dx
    bc = sdg.dirichletbc(level, sdg.locate_dofs_topological(V, 1, side_tags(V.mesh).find(2)), V)
    rises = []
    for level.value in (0, 1e8):
        u.x.array[:] = level.value
        problem, steps = sdg.NonlinearProblem(F, u, bcs=[bc]), []
        problem.solver.setMonitor(lambda _, step, norm, steps=steps: steps.append(step))
        rises.append(problem.solve().at([(0.5, 0.5)]) - level.value)
        assert problem.solver.getIterationNumber() == np.count_nonzero(steps)
    assert rises[1] == pytest.approx(rises[0], abs=1e-5)


@pytest.mark.parametrize("is_tensor", [False, True])
def test_a_beta_that_is_negative_away_from_the_interface(is_tensor):
    V = space(12, beta=None)
    x, depth = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.5)
    dip = 1 - depth * ufl.conditional(ufl.lt(x[0] + x[1], 0.2), 1, 0)
    problem = sdg.InterfaceProblem(V, 1, beta=ufl.as_matrix([[1, 0], [0, dip]]) if is_tensor else dip)
    problem.solve()
    depth.value = 3.1
    with pytest.warns(sdg.AccuracyWarning, match=r"negative near \(0.04167, 0.04167\)"):
        problem.solve()
