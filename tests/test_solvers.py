"""The iterative solver, static condensation and refinement, against a factorisation of the whole matrix."""

from petsc4py import PETSc

import pytest
import ufl
from dolfinx import fem
from ufl import dot, dx, grad

import sdg_dolfinx as sdg
from sdg_dolfinx import examples

from helpers import (
    beyond_the_papers_space,
    grid_arrays,
    manufactured,
    mesh_from_arrays,
    private_matrix,
    side_tags,
    square,
    two_waves,
)

ITERATIVE, WHOLE = {"ksp_type": "cg"}, {"pc_type": "lu"}


def distance(make, options):
    """Relative, from the solution of the whole matrix; and the solver."""
    problem, reference = make(options), make(WHOLE).solve()
    return sdg.errornorm(problem.solve(), reference) / sdg.errornorm(reference, 0), problem.solver


@pytest.mark.parametrize("beta", [(1, 1e3), (1e3, 1), (1, 1e6), (1e6, 1)])
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.sampled(6)
def test_iterative_solver_has_the_direct_solvers_error(degree, beta):
    example = examples.circle(beta)
    V = example.space(36, degree)
    problem = example.problem(V, petsc_options=ITERATIVE)
    direct = sdg.errornorm(example.problem(V, petsc_options=WHOLE).solve(), example.exact)
    assert sdg.errornorm(problem.solve(), example.exact) == pytest.approx(direct, rel=1e-4)
    assert 1 < problem.solver.getIterationNumber() <= 20
    with pytest.raises(sdg.ConvergenceError, match="DIVERGED"):
        example.problem(V, petsc_options=ITERATIVE | {"ksp_max_it": 1}).solve()


@pytest.mark.parametrize(
    ("interface", "degree", "method"),
    [
        (sdg.Circle((0, 0), 0.5 + 1e-10), 4, "sdg"),
        ([sdg.Circle((0.5 * i - 0.75, 0.5 * j - 0.75), 0.17) for i in range(4) for j in range(4)], 2, "sdg"),
        (sdg.Line((0.1, 0), (1, 0.3)), 1, "sdg"),
        (sdg.Circle((9, 0), 1), 2, "sdg"),
        (sdg.Circle((0, 0), 0.6), 1, "ppife"),
    ],
    ids=["slivers", "inclusions", "at the boundary", "no interface", "ppife"],
)
def test_iterations_stay_few(interface, degree, method):
    V = sdg.functionspace(sdg.CutMesh(square(40), interface), degree, (1e4, 1), method)
    gap, solver = distance(lambda options: sdg.InterfaceProblem(V, 1, petsc_options=options), ITERATIVE)
    assert gap < 1e-8
    assert solver.getIterationNumber() <= 20


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("jitter", [0, 0.2])
@beyond_the_papers_space
@pytest.mark.sampled(2)
def test_users_forms_on_any_mesh(jitter, degree):
    """Nonsymmetric, with coefficients, a subdomain, jumps, and Dirichlet, Nitsche and Robin terms."""
    msh = mesh_from_arrays(*grid_arrays(35, jitter), seed=2)
    cut, beta = sdg.CutMesh(msh, sdg.Circle((0.6, 0), 0.7)), (1, 10)
    V, tags = sdg.functionspace(cut, degree, beta), side_tags(msh)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    data = manufactured(cut, two_waves(beta), beta)
    base = sdg.InterfaceProblem(V, **data, robin={3: (2, 1)}, boundary_tags=tags, scheme="nonsymmetric")
    a = base.a + 5 * dot(ufl.perp(x), grad(u)) * v * dx + u * v * dx(2, subdomain_data=cut.cell_tags)
    gap, solver = distance(lambda o: sdg.LinearProblem(a, base.L, bcs=base.bcs, petsc_options=o), {"ksp_type": "gmres"})
    assert gap < 1e-8
    assert solver.getIterationNumber() <= 30


@pytest.mark.parametrize("method", ["cg", "gmres", "fgmres", "bcgs", "minres", "richardson"])
def test_every_krylov_method_reaches_its_tolerance(method):
    """The right side is almost zero on the band."""
    V = examples.circle().space(40, 2)
    options = {"ksp_type": method, "ksp_rtol": 1e-12}
    assert distance(lambda o: sdg.InterfaceProblem(V, (1, 0), lambda x: x[0], petsc_options=o), options)[0] < 1e-10


@beyond_the_papers_space
def test_condensation_is_exact_and_follows_changes():
    V = examples.circle().space(26, 4)
    u, v, rate = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
    base = sdg.InterfaceProblem(V, (1, 0), lambda x: x[0])
    a = base.a + rate * u * v * dx(1, subdomain_data=V.cut.cell_tags) + (rate - 1) * u.dx(0) * v * dx
    condensed, whole = (sdg.LinearProblem(a, base.L, bcs=base.bcs, petsc_options=o) for o in (None, WHOLE))
    for value, factorisation in ((1, "cholesky"), (30, "lu")):
        rate.value = value
        assert sdg.errornorm(condensed.solve(), whole.solve()) < 1e-11
        assert condensed.solver.getPC().getType() == factorisation
    assert private_matrix(condensed).getSize()[0] < 0.7 * condensed.A.getSize()[0]
    assert (condensed.A * condensed.x - condensed.b).norm() < 1e-9


@pytest.mark.parametrize(("beta", "n", "degree"), [((1, 10), 56, 2), ((1e3, 1), 56, 2), ((1e3, 1), 101, 1)])
def test_a_partly_assembled_matrix_is_the_whole_one(beta, n, degree):
    V = examples.circle(beta).space(n, degree)
    u, v, rate = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
    base = sdg.InterfaceProblem(V, (1, 0), lambda x: x[0])
    a = base.a + rate * u * v * dx(1, subdomain_data=V.cut.cell_tags) + (rate - 1) * u.dx(0) * v * dx
    options = ({"ksp_type": "gmres"}, WHOLE)
    partly, whole = (sdg.LinearProblem(a, base.L, bcs=base.bcs, petsc_options=o) for o in options)
    for value in (1, 5):
        rate.value = value
        assert sdg.errornorm(partly.solve(), whole.solve()) < 1e-8
        assert partly.solver.getIterationNumber() <= 15
        assert private_matrix(partly).getType() == "python"


@pytest.mark.parametrize("solves_before", [0, 1])
def test_a_preconditioner_set_through_the_ksp_gets_every_entry(solves_before):
    V = examples.circle().space(56, 2)
    problem = sdg.InterfaceProblem(V, 1, petsc_options=ITERATIVE)
    for _ in range(solves_before):
        problem.solve()
    problem.solver.getPC().setType("gamg")
    assert sdg.errornorm(problem.solve(), sdg.InterfaceProblem(V, 1, petsc_options=WHOLE).solve()) < 1e-7
    assert problem.solver.getPC().getType() == "gamg"


def test_resonant_cells_are_not_condensed():
    """At k² = 20/h² the one inner function of a Q₂ cell has no energy."""
    V = sdg.functionspace(sdg.CutMesh(square(50), sdg.Circle((0, 0), 0.6)), 2, (1, 1))
    u, v, base = ufl.TrialFunction(V), ufl.TestFunction(V), sdg.InterfaceProblem(V, 1)
    a = base.a - 20 / 0.04**2 * u * v * dx
    assert distance(lambda options: sdg.LinearProblem(a, base.L, bcs=base.bcs, petsc_options=options), None)[0] < 1e-9


@pytest.mark.parametrize(("n", "degree"), [(180, 1), (100, 2)])
def test_default_solver_adapts(n, degree):
    V = examples.circle().space(n, degree)
    problem = sdg.InterfaceProblem(V, 1)
    first, methods = problem.solve().copy(), [problem.solver.getType()]
    for _ in range(4):
        assert sdg.errornorm(problem.solve(), first) < 1e-10
        methods.append(problem.solver.getType())
    assert methods == ["cg"] * 3 + ["preonly"] * 2

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    waves = problem.a - 3000 * u * v * dx
    gap, solver = distance(lambda o: sdg.LinearProblem(waves, problem.L, bcs=problem.bcs, petsc_options=o), None)
    assert gap < 1e-8
    assert solver.getType() == "preonly"


def test_pure_neumann_with_the_iterative_solver():
    V = examples.circle((100, 1)).space(40, 3)
    gap, solver = distance(lambda o: sdg.InterfaceProblem(V, lambda x: x[0], None, petsc_options=o), ITERATIVE)
    assert gap < 1e-9
    assert solver.getIterationNumber() <= 25


def test_options_reach_the_inner_solvers():
    V = examples.circle().space(20, 2)
    options = ITERATIVE | {"coarse_pc_type": "none", "ksp_max_it": 12}
    sdg.InterfaceProblem(V, 1, petsc_options=ITERATIVE | {"ksp_max_it": 12}).solve()
    with pytest.raises(sdg.ConvergenceError):
        sdg.InterfaceProblem(V, 1, petsc_options=options).solve()


def test_a_bad_option_of_the_band_fails_on_ranks_without_one_too():
    V = sdg.functionspace(sdg.CutMesh(square(24), sdg.Circle((0.7, 0.7), 0.22)), 1, (1, 10))
    with pytest.raises((PETSc.Error, RuntimeError)):
        sdg.InterfaceProblem(V, 1, petsc_options=ITERATIVE | {"band_pc_type": "unheard_of"}).solve()


@pytest.mark.parametrize("options", [None, ITERATIVE, WHOLE], ids=["default", "iterative", "whole"])
@pytest.mark.parametrize("contrast", [1e6, 1e9])
@pytest.mark.sampled(3)
def test_a_stiff_inclusion_keeps_its_level(contrast, options):
    """Without refinement, round-off shifts it by 1e-7 to 1e-5."""
    example = examples.circle((contrast, 1))
    exact = tuple(lambda x, u=u: u(x) + 1 for u in example.exact)
    uh = sdg.InterfaceProblem(example.space(40, 4), example.f, exact, petsc_options=options).solve()
    assert sdg.errornorm(uh, exact) == pytest.approx(1.24e-9, rel=0.02)


@pytest.mark.parametrize("boundary", [{"dirichlet": 300}, {"dirichlet": None, "robin": (1e-5, 0)}], ids=["300", "weak"])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_high_level_does_not_spoil_the_gradient(degree, boundary):
    V = examples.circle().space(40, degree)
    found, direct = (
        sdg.InterfaceProblem(V, (0.01, 0), **boundary, petsc_options=o).solve() for o in (ITERATIVE, WHOLE)
    )
    assert sdg.errornorm(found, direct, "H1-semi") < 1e-6 * sdg.errornorm(direct, 0, "H1-semi")


def test_overlapping_measures_are_condensed_as_often_as_they_count():
    V = sdg.functionspace(sdg.CutMesh(square(56, box=((0, 0), (1, 1))), sdg.Circle((0.5, 0.5), 0.3)), 2, (1, 10))
    u, v, dX = ufl.TrialFunction(V), ufl.TestFunction(V), dx(subdomain_data=V.cut.cell_tags)
    base = sdg.InterfaceProblem(V, 1)
    a = base.a + 500 * u * v * dX + 500 * u * v * dX(1)
    assert distance(lambda options: sdg.LinearProblem(a, base.L, bcs=base.bcs, petsc_options=options), None)[0] < 1e-11
