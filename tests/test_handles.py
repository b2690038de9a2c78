"""What users do to a problem's matrix and solver holds, on every path."""

import gc
import warnings
import weakref

from petsc4py import PETSc

import pytest
from dolfinx import fem
from test_verdicts import LU, arguments, assert_close, space
from ufl import dx

import sdg_dolfinx as sdg
from sdg_dolfinx.lifetime import managed

from helpers import COMM


def constants(V):
    one = sdg.Function(V)
    one.interpolate(1.0)
    vector = managed(one.x.petsc_vec.copy())
    vector.normalize()
    return managed(PETSc.NullSpace().create(vectors=[vector], comm=V.mesh.comm))


def check_null_space(V):
    u, v, x = arguments(V)
    problem, null = sdg.LinearProblem(sdg.sdg_form(u, v), (x[0] - 0.5) * v * dx), constants(V)
    problem.A.setNullSpace(null)
    uh, neumann = problem.solve(), sdg.InterfaceProblem(V, x[0] - 0.5, None)
    assert abs(problem.x.dot(null.getVecs()[0])) < 1e-10 * problem.x.norm()
    assert sdg.errornorm(uh, neumann.solve(), "H1-semi") < 1e-9
    neumann.A.setNullSpace(null)
    assert sdg.errornorm(uh, neumann.solve(), "H1-semi") < 1e-9
    # As little imbalance as quadrature may leave is removed.
    problem.L = (x[0] - 0.4999) * v * dx
    assert sdg.errornorm(problem.solve(), neumann.u, "H1-semi") < 1e-4
    problem.L = x[0] * v * dx
    with pytest.raises(sdg.ConvergenceError):
        problem.solve()


def check_scaling(V):
    problem = sdg.InterfaceProblem(V, 1)
    first = problem.solve().copy()
    A = problem.A
    for factor in (2, 4):
        A.scale(2)
        assert_close(problem.solve(), first / factor)


@pytest.mark.parametrize("check", [check_null_space, check_scaling])
def test_changes_to_the_matrix(check, path):
    check(space(12))


@pytest.mark.parametrize("check", [check_null_space, check_scaling])
def test_changes_to_a_large_matrix(check):
    check(space(56))


def test_refinement_keeps_changes_to_the_matrix():
    check_scaling(space(12, (1, 1e9), 4))


def test_lost_changes_are_reported(path):
    V = space(12)
    weight = fem.Constant(V.mesh, 1.0)
    problem = sdg.InterfaceProblem(V, 1, None, robin=(weight, 0))
    first = problem.solve().copy()
    problem.b.scale(2)
    with pytest.warns(UserWarning, match="changes to b are lost"):
        assert_close(problem.solve(), first)
    problem.A.scale(2)
    weight.value = 2
    with pytest.warns(UserWarning, match="changes to its entries are lost"):
        problem.solve()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        weight.value = 1
        problem.b.array.sum(), problem.A.assemble()
        assert_close(problem.solve(), first)


def own_preconditioner(problem):
    problem.solver.getPC().setType("gamg")


def own_factorisation(problem):
    ksp = problem.solver
    ksp.setType("preonly")
    ksp.pc.type = "lu"
    ksp.pc.setFactorSolverType("mumps")
    ksp.pc.setFactorSetUpSolverType()
    ksp.pc.getFactorMatrix().setMumpsIcntl(14, 77)


def own_prefix(problem):
    problem.solver.setOptionsPrefix("own_")
    PETSc.Options()["own_ksp_type"] = "bcgs"
    problem.solver.setFromOptions()
    del PETSc.Options()["own_ksp_type"]


def own_operator(problem):
    matrix = managed(problem.A.copy())
    matrix.scale(2)
    problem.solver.setOperators(matrix)
    return 2


def matrix_free(problem):
    matrix = problem.A

    class Product:
        def mult(self, _, x, y):
            matrix.mult(x, y)

    shell = managed(PETSc.Mat().createPython(problem.A.getSizes(), Product(), problem.A.comm))
    shell.setUp()
    problem.solver.setOperators(shell, problem.A)


@pytest.mark.parametrize(
    "change",
    [
        matrix_free,
        lambda problem: problem.solver.reset(),
        own_preconditioner,
        own_factorisation,
        own_prefix,
        own_operator,
        lambda problem: problem.solver.setType("preonly"),
        lambda problem: problem.solver.setType("gmres"),
        lambda problem: problem.solver.setTolerances(max_it=1),
        lambda problem: problem.solver.setInitialGuessNonzero(True),
        lambda problem: problem.solver.setOperators(problem.A, managed(problem.A * 3)),
    ],
)
@pytest.mark.parametrize("path", ["whole", "partial"], indirect=True)
@pytest.mark.sampled(8)
def test_changes_to_the_solver(change, path):
    V = space(12, degree=1 if path == "whole" else 2)
    expected = sdg.InterfaceProblem(V, 1, petsc_options=LU).solve()
    for solves_before in (0, 1):
        problem = sdg.InterfaceProblem(V, 1)
        for _ in range(solves_before):
            problem.solve()
        factor = change(problem) or 1
        for _ in range(2):
            assert_close(problem.solve(), expected / factor)
        if change is own_factorisation:
            assert problem.solver.getPC().getFactorMatrix().getMumpsIcntl(14) == 77
        if change is own_prefix:
            assert problem.solver.getType() == "bcgs"


def test_the_solver_serves_other_right_sides(path):
    V = space(12)
    base, (u, v, _) = sdg.InterfaceProblem(V, 1), arguments(V)
    problem = sdg.LinearProblem(base.a + 5 * u.dx(0) * v * dx, base.L, bcs=base.bcs)
    problem.solve()
    solver, record = problem.solver, (problem.solver.getIterationNumber(), problem.solver.getConvergedReason())
    assert isinstance(solver, PETSc.KSP)
    assert solver.getOperators()[0] == problem.A
    assert (solver.its, solver.reason) == record
    assert (solver.getSolution() - problem.x).norm() < 1e-8 * problem.x.norm()
    x, y = (managed(problem.x.duplicate()) for _ in range(2))
    for solve, multiply in ((solver.solve, problem.A.mult), (solver.solveTranspose, problem.A.multTranspose)):
        solve(problem.b, x)
        multiply(x, y)
        assert (y - problem.b).norm() < 1e-7 * problem.b.norm()


def test_one_rank_may_read_the_record(path):
    problem = sdg.InterfaceProblem(space(12), 1, None, robin=(1, 0))
    problem.solve()
    if COMM.rank == 0:
        assert problem.solver.getConvergedReason() > 0 < problem.solver.its
        assert problem.solver.getPC().getType() == problem.solver.pc.type
        assert path != "whole" or problem.solver.getOperators()[0].getSize()[0] > 0
    problem.solve()


def test_a_monitor_stays():
    problem, calls = sdg.InterfaceProblem(space(100), 1), []
    solver = problem.solver
    solver.setMonitor(lambda ksp, step, norm: calls.append((ksp.getType(), ksp.getOperators()[0].getSize()[0])))
    for method in ["cg"] * 3 + ["preonly"] * 2:
        calls.clear()
        problem.solve()
        assert set(calls) == {(method, problem.b.getSize())}
        assert problem.solver is solver


def test_a_form_for_the_preconditioner(path):
    V = space(12)
    base, (u, v, _) = sdg.InterfaceProblem(V, 1), arguments(V)
    assert_close(sdg.LinearProblem(base.a, base.L, bcs=base.bcs, P=base.a + 30 * u * v * dx).solve(), base.solve())


@pytest.mark.parametrize("path", ["condensed"], indirect=True)
def test_a_term_that_was_zero_finds_room(path):
    V = space(12, beta=None)
    (u, v, _), c = arguments(V), fem.Constant(V.mesh, 0.0)
    problem, whole = (
        sdg.InterfaceProblem(V, 1, beta=(1, 10)),
        sdg.InterfaceProblem(V, 1, beta=(1, 10), petsc_options=LU),
    )
    for each in (problem, whole):
        # On the curve it couples the two sides' own functions, which nothing else does.
        each.a += c * u("+").dx(0) * v("-").dx(1) * V.cut.dgamma
    for c.value in (0, 1e-3, 0, 2e-3):
        assert_close(problem.solve(), whole.solve(), 1e-10)


@pytest.mark.parametrize("path", ["condensed"], indirect=True)
def test_a_factorised_system_may_be_iterated_on(path):
    problem = sdg.InterfaceProblem(space(12, beta=None), 1, beta=(1, 10))
    expected = problem.solve().copy()
    for method in ("cg", "preonly", "gmres"):
        problem.solver.setType(method)
        assert_close(problem.solve(), expected)


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="needs MUMPS")
@pytest.mark.parametrize("path", ["whole", "condensed"], indirect=True)
def test_the_factors_can_be_asked_after_a_solve(path):
    problem = sdg.InterfaceProblem(space(12), 1)
    problem.solve()
    assert problem.solver.getPC().getFactorMatrix().getMumpsInfog(29) > problem.b.getSize()


@pytest.mark.serial
def test_a_dropped_problem_frees_its_system_at_once(path):
    problem = sdg.InterfaceProblem(space(12), 1)
    problem.solve()
    system = weakref.ref(problem._linear._system)
    gc.disable()
    try:
        del problem
        assert system() is None
    finally:
        gc.enable()
