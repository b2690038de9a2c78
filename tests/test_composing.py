"""Users' own forms, block systems, time steps and nonlinear problems."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, io
from dolfinx.fem import petsc
from ufl import div, dot, dx, grad

import sdg_dolfinx as sdg

from helpers import assert_optimal, beyond_the_papers_space, dense, errors, manufactured, side_tags, square, two_waves

BETA = (1, 10)
CIRCLE = sdg.Circle((0.02, -0.03), 0.57)


def space(n, degree, interface=CIRCLE):
    return sdg.functionspace(sdg.CutMesh(square(n), interface), degree, BETA)


def kinked(V):
    """A UFL function that is continuous with its flux across the circle, and varies along it."""
    x, y = ufl.SpatialCoordinate(V.mesh)
    return ((x - 0.02) ** 2 + (y + 0.03) ** 2 - 0.57**2) * ufl.cos(x + 2 * y) / V.beta + 1


def boundary_dofs(V):
    return sdg.locate_dofs_topological(V, 1, side_tags(V.mesh).indices)


def linear_problem(V, **options):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return sdg.LinearProblem(sdg.sdg_form(u, v), v * dx, bcs=[sdg.dirichletbc(0.0, boundary_dofs(V), V)], **options)


@pytest.mark.parametrize("degree", [1, 2])
def test_reaction_convection_diffusion(degree):
    def run(n):
        V = space(n, degree)
        exact, u, v = kinked(V), ufl.TrialFunction(V), ufl.TestFunction(V)
        wind = fem.Function(fem.functionspace(V.mesh, ("RTCF", 2)))
        wind.interpolate(lambda x: np.array([1 + x[1], -x[0]]))
        diffusion = sdg.InterfaceProblem(V, -div(V.beta * grad(exact)), exact)
        F = diffusion.a - diffusion.L + (dot(wind, grad(u - exact)) + V.cut.piecewise(3, 1) * (u - exact)) * v * dx
        return errors(sdg.LinearProblem(ufl.lhs(F), ufl.rhs(F), bcs=diffusion.bcs).solve(), exact)

    assert_optimal(run(12), run(24), degree, [3e-3, 6e-5][degree - 1])


@pytest.mark.parametrize("degree", [2, 3, 4])
@beyond_the_papers_space
def test_lagged_terms_in_the_conditions_restore_the_full_order(degree):
    """Convection jumps with the gradient, which the basis does not know. The particular function can be told."""

    def run(n):
        V = space(n, degree)
        exact, u, v, old = kinked(V), ufl.TrialFunction(V), ufl.TestFunction(V), sdg.Function(V)
        f = -div(V.beta * grad(exact)) + 2 * exact.dx(0)
        base, lagged = sdg.InterfaceProblem(V, f, exact), sdg.InterfaceProblem(V, f - 2 * old.dx(0), exact)
        problem = sdg.LinearProblem(base.a + 2 * u.dx(0) * v * dx, base.L, bcs=lagged.bcs)
        for _ in range(degree + 1):
            old.x.array[:] = problem.solve().x.array
        return errors(old, exact)

    assert_optimal(run(16), run(32), degree, [2e-5, 3e-7, 3e-9][degree - 2])


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.sampled(1)
def test_heat_equation_with_a_jump(degree):
    """u is linear in time, so implicit Euler adds no error."""

    def run(n):
        V = space(n, degree)
        t, dt, u, v = fem.Constant(V.mesh, 0.0), 0.1, ufl.TrialFunction(V), ufl.TestFunction(V)
        shape = kinked(V) + V.cut.piecewise(0, 2)
        steady = sdg.InterfaceProblem(V, -(1 + t) * div(V.beta * grad(shape)), (1 + t) * shape, jump=2 * (1 + t))
        old = sdg.project(shape, V, bcs=steady.bcs)
        step = sdg.LinearProblem(steady.a + u * v / dt * dx, steady.L + (old / dt + shape) * v * dx, bcs=steady.bcs)
        for _ in range(3):
            t.value += dt
            old.x.array[:] = step.solve().x.array
        return errors(old, (1 + t) * shape)

    assert_optimal(run(12), run(24), degree, [3e-3, 8e-5][degree - 1])


def coupled(n, degree, **options):
    """A temperature with a kink and a smooth concentration, each the other's nonlinear source."""
    V = space(n, degree)
    Q, (x, y) = fem.functionspace(V.mesh, ("Q", degree)), ufl.SpatialCoordinate(V.mesh)
    T, c, v, q = sdg.Function(V), fem.Function(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
    T_exact, c_exact = kinked(V), ufl.sin(x) * ufl.exp(y)
    heat = sdg.InterfaceProblem(V, -div(V.beta * grad(T_exact)), T_exact)
    F = [
        ufl.action(heat.a, T) - heat.L + (T**3 + c * T - T_exact**3 - c_exact * T_exact) * v * dx(degree=6),
        (dot(grad(c - c_exact), grad(q)) + (c * ufl.exp(T) - c_exact * ufl.exp(T_exact)) * q) * dx(degree=6),
    ]
    g = fem.Function(Q)
    g.interpolate(lambda x: np.sin(x[0]) * np.exp(x[1]))
    problem = sdg.NonlinearProblem(F, [T, c], bcs=[*heat.bcs, sdg.dirichletbc(g, boundary_dofs(Q))], **options)
    problem.solver.setConvergenceHistory()
    problem.solve()
    c_errors = [np.sqrt(sdg.assemble_scalar(e**2 * dx(degree=8))) for e in (c - c_exact, grad(c - c_exact))]
    return errors(T, T_exact), np.array(c_errors), problem.solver.getConvergenceHistory()[0]


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.sampled(1)
def test_coupled_nonlinear_system(degree):
    coarse, fine = coupled(12, degree), coupled(24, degree)
    for k in (0, 1):
        assert_optimal(coarse[k], fine[k], degree, [4e-3, 8e-5][degree - 1])
    residuals = fine[2][fine[2] > 1e-11]
    assert len(fine[2]) <= 7
    assert residuals[-1] < 1e-6 and (residuals[1:] < 0.2 * residuals[:-1] ** 2).all()


FIELDSPLIT = {"ksp_type": "gmres", "pc_type": "fieldsplit"} | {
    f"fieldsplit_{k}_{name}": value for k in (0, 1) for name, value in (("pc_type", "lu"), ("ksp_type", "preonly"))
}


@pytest.mark.parametrize("options", [None, FIELDSPLIT], ids=["default", "fieldsplit"])
def test_nested_equals_monolithic(options):
    np.testing.assert_allclose(coupled(10, 1, kind="nest", petsc_options=options)[:2], coupled(10, 1)[:2], rtol=1e-8)


@pytest.mark.parametrize("kind", [None, "nest"])
def test_linear_blocks_with_a_vector_space(kind):
    V = space(8, 2)
    W = fem.functionspace(V.mesh, ("Q", 1, (2,)))
    mixed = ufl.MixedFunctionSpace(V, W)
    (u, w), (v, z) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
    a = ufl.extract_blocks(sdg.sdg_form(u, v) + dot(w + V.beta * grad(u), z) * dx)
    L = [v * dx, dot(fem.Constant(V.mesh, (0.0, 0.0)), z) * dx]
    bcs = [sdg.dirichletbc(lambda x: x[0], boundary_dofs(V), V)]
    uh, flux = sdg.LinearProblem(a, L, bcs=bcs, kind=kind).solve()
    alone = sdg.InterfaceProblem(V, 1, lambda x: x[0]).solve()
    assert sdg.errornorm(uh, alone) < 1e-11
    np.testing.assert_allclose(flux.x.array, sdg.project(alone.flux, W).x.array, atol=1e-9)

    A, b = sdg.assemble_matrix(a, bcs, kind=kind), sdg.assemble_vector(L, kind=kind)
    assert (A.getType() == "nest") == (b.getType() == "nest") == (kind == "nest")
    assert b.getSize() == A.getSize()[0] == V.dofmap.index_map.size_global + 2 * 81


def test_assembly_by_hand_as_in_dolfinx():
    V = space(8, 2)
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), sdg.Function(V)
    a, bcs = sdg.sdg_form(u, v), [sdg.dirichletbc(lambda x: x[1], boundary_dofs(V), V)]
    A, b = sdg.assemble_matrix(a, bcs=bcs), sdg.assemble_vector(v * dx)
    A.assemble()
    sdg.apply_lifting(b, [a], [bcs])
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, bcs)
    ksp = PETSc.KSP().create(V.mesh.comm)
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-13)
    ksp.solve(b, uh.x.petsc_vec)
    ksp.destroy()
    uh.x.scatter_forward()
    assert sdg.errornorm(uh, sdg.InterfaceProblem(V, 1, lambda x: x[1]).solve()) < 1e-10


def test_a_problems_vectors_work_as_ghosted_ones():
    problem = sdg.InterfaceProblem(V := space(8, 2), 1)
    uh, b = problem.solve(), problem.b
    assert (problem.A * uh.x.petsc_vec - b).norm() < 1e-12
    b.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
    with b.localForm() as local:
        assert local.size == len(uh.x.array)
    assert b.getLGMap().indices[0] == V.dofmap.index_map.local_range[0]
    b.setValueLocal(0, 7)
    b.assemble()
    assert b.array[0] == 7


def test_form_algebra():
    V = space(8, 2)
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), sdg.Function(V)
    w.interpolate(lambda x: np.sin(x[0] + x[1] ** 2))
    a = sdg.sdg_form(u, v, "incomplete") + u.dx(0) * v * dx + grad(u)[1]("+") * v * V.cut.dgamma + u * v * ufl.ds
    A = sdg.assemble_matrix(a)
    np.testing.assert_allclose(dense(sdg.assemble_matrix(ufl.adjoint(a))), dense(A).T, atol=1e-11)
    assert (sdg.assemble_vector(ufl.action(a, w)) - A * w.x.petsc_vec).norm() < 1e-10
    energy = 0.5 * sdg.sdg_form(w, w)
    hessian = sdg.assemble_matrix(ufl.derivative(ufl.derivative(energy, w), w))
    np.testing.assert_allclose(dense(hessian), dense(sdg.assemble_matrix(sdg.sdg_form(u, v))), atol=1e-10)


def test_repeated_solves_take_up_changes_and_keep_the_rest():
    V = space(8, 2)
    source, level, rate = (fem.Constant(V.mesh, value) for value in (1.0, 0.0, 1.0))
    base, u, v = sdg.InterfaceProblem(V, (source, 0), level), ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = sdg.LinearProblem(base.a + rate * u * v * dx, base.L + rate * level * v * dx, bcs=base.bcs)
    first = problem.solve().copy()
    state, batches = problem.A.stateGet(), dict(V._layout.batches)

    source.value, level.value = 3, 2
    assert sdg.errornorm(problem.solve(), 3 * first + 2) < 1e-11
    assert problem.A.stateGet() == state
    assert all(V._layout.batches[key] is kept for key, kept in batches.items())
    rate.value = 0
    assert sdg.errornorm(problem.solve(), base.solve()) < 1e-11
    assert problem.A.stateGet() > state


def test_a_failed_solve_loses_nothing():
    V = space(8, 1)
    source, weight = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 1.0)
    problem = sdg.InterfaceProblem(V, source, None, robin=(weight, 0))
    good = problem.solve().copy()
    for constant in (source, weight):
        constant.value, before = np.nan, problem.u.copy()
        with pytest.raises(ValueError, match="NaN"):
            problem.solve()
        assert sdg.errornorm(problem.u, before) == 0
        constant.value = 1
        assert sdg.errornorm(problem.solve(), good) < 1e-13


def test_solver_failures_raise():
    V = space(8, 1)
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), sdg.Function(V)
    for options in (
        {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
    ):
        with pytest.raises(sdg.ConvergenceError):
            linear_problem(V, petsc_options=options).solve()
    with pytest.raises(sdg.ConvergenceError):
        sdg.LinearProblem(sdg.sdg_form(u, v), v * dx).solve()
    w.interpolate(0.3)
    with pytest.raises(sdg.ConvergenceError, match="Newton"):
        sdg.NonlinearProblem((w**2 + 1) * v * dx, w, petsc_options={"snes_max_it": 5}).solve()
    assert sdg.errornorm(w, 0.3) < 1e-13
    assert not PETSc.Options("sdg_").getAll()


def test_options_reach_the_solver():
    V = space(8, 1)
    PETSc.Options()["mine_ksp_rtol"] = 1e-9
    problem = linear_problem(V, petsc_options={"ksp_type": "bcgs", "pc_type": "jacobi"}, petsc_options_prefix="mine_")
    assert sdg.errornorm(problem.solve(), linear_problem(V).solve()) < 1e-8
    assert (problem.solver.getType(), problem.solver.getTolerances()[0]) == ("bcgs", 1e-9)
    del PETSc.Options()["mine_ksp_rtol"]


def test_projection_both_ways():
    V = space(16, 2)
    exact = kinked(V)
    uh, interpolant = sdg.project(exact, V), sdg.Function(V)
    interpolant.interpolate(exact)
    assert sdg.errornorm(uh, exact) < sdg.errornorm(interpolant, exact) < 2e-4
    means = sdg.project(uh, fem.functionspace(V.mesh, ("DQ", 0)))
    assert isinstance(means, fem.Function)
    assert sdg.assemble_scalar(means * dx) == pytest.approx(sdg.assemble_scalar(uh * dx), abs=1e-12)
    assert sdg.errornorm(sdg.project(means, V), exact) < 0.03


@pytest.mark.parametrize("given_as", ["callable", "ufl"])
def test_projection_at_high_degree(given_as):
    V = sdg.functionspace(sdg.CutMesh(square(8), sdg.Line((0.1, 0), (1, 0.3))), 6, (1, 1))
    data = (lambda x: np.cos(3 * x[0])) if given_as == "callable" else ufl.cos(3 * ufl.SpatialCoordinate(V.mesh)[0])
    interpolant = sdg.Function(V)
    interpolant.interpolate(data)
    assert sdg.errornorm(sdg.project(data, V), data) < sdg.errornorm(interpolant, data) < 1e-8


def test_energy_norm():
    V = space(8, 1)
    step = sdg.Function(V)
    inside = V.cut.cell_tags.find(1)
    step.x.array[V.dofmap.list[inside]] = 1
    # One on the regular cells inside and zero elsewhere: all the energy is in the jumps.
    facets = sdg.assemble_scalar(ufl.jump(step) ** 2 * V.cut.dS) / 0.25
    assert sdg.errornorm(step, 0, "energy", penalty=7) == pytest.approx(np.sqrt(7 * facets))
    assert sdg.errornorm(sdg.Function(V), lambda x: x[0], "energy") == pytest.approx(np.sqrt(40 - 9 * np.pi * 0.57**2))


def test_jumps_are_part_of_the_function():
    V = space(12, 3)
    exact = two_waves(BETA)
    uh = sdg.InterfaceProblem(V, **manufactured(V.cut, exact, BETA)).solve()
    points = np.array([(0.02, -0.03)]) + np.outer([0.57 - 1e-9, 0.57 + 1e-9], (0.6, 0.8))
    np.testing.assert_allclose(uh.at(points), [u(x) for u, x in zip(exact, points)], atol=1e-4)
    combination = sdg.Function(V)
    combination.x.array[:] = 3 * uh.x.array - uh.copy().x.array
    assert sdg.errornorm(combination, 2 * uh) < 1e-13


@pytest.mark.parametrize("degree", range(2, 9))
def test_round_off_in_a_smooth_source_is_no_jump(degree):
    """With one, `b` would warn that it lacks a part."""
    problem = sdg.InterfaceProblem(space(12, degree), lambda x: np.hypot(x[0], x[1]) ** 3)
    assert problem.b.norm() > 0
    assert problem.bcs[0].is_zero


def test_stock_tools_refuse(folder):
    V = space(8, 1)
    uh, Q = sdg.Function(V), fem.functionspace(V.mesh, ("Q", 1))
    stock, q = fem.Function(Q), ufl.TestFunction(Q)
    for misuse in (
        lambda: fem.form(uh * dx),
        lambda: fem.form(ufl.TestFunction(V) * dx),
        lambda: fem.form(V.beta * q * dx),
        lambda: fem.form(q("+") * V.cut.dgamma),
        lambda: fem.Function(V),
        lambda: fem.Expression(uh, np.zeros((1, 2))),
        lambda: fem.locate_dofs_topological(V, 1, np.zeros(0, dtype=np.int32)),
        lambda: stock.interpolate(uh),
    ):
        with pytest.raises(TypeError, match="Stock DOLFINx cannot use"):
            misuse()
    with io.XDMFFile(V.mesh.comm, folder / "u.xdmf", "w") as file, pytest.raises(TypeError, match="Stock DOLFINx"):
        file.write_function(uh)
    assert not hasattr(uh, "eval")


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda u, v, V: div(grad(u)) * v * dx, "Second derivatives"),
        (lambda u, v, V: ufl.cell_avg(u) * v * dx, "CellAvg"),
        (lambda u, v, V: ufl.Circumradius(V.mesh) * u * v * dx, "Circumradius"),
        (lambda u, v, V: u * v * ufl.dP, "vertex integrals"),
        (lambda u, v, V: u * v * dx(scheme="vertex"), "quadrature_rule='vertex'"),
        (lambda u, v, V: u * v * ufl.dS, "two values on a facet"),
        (lambda u, v, V: grad(u)[0] * v * V.cut.dgamma, "two values on the interface"),
        (lambda u, v, V: u("+") * v * dx, "restriction"),
        (lambda u, v, V: ufl.sin(u) * v * dx, "must be linear"),
        (lambda u, v, V: (u + 1) * v * dx, "ufl.lhs and ufl.rhs"),
        (lambda u, v, V: u * v * dx(1), "has no tags"),
        (lambda u, v, V: v * dx, "Expected a bilinear form"),
        (lambda u, v, V: sdg.CutMesh(V.mesh, CIRCLE).piecewise(1, 2) * u * v * dx, "another CutMesh"),
    ],
)
def test_unsupported_forms_are_refused_by_name(form, message):
    V = space(8, 1)
    with pytest.raises(ValueError, match=message):
        sdg.assemble_matrix(form(ufl.TrialFunction(V), ufl.TestFunction(V), V))


def test_conditions_that_cannot_hold_are_refused():
    with pytest.raises(ValueError, match="Nitsche"):
        boundary_dofs(space(8, 1, sdg.Line((0.1, 0), (1, 0))))
    V, other = space(8, 1), space(8, 2)
    with pytest.raises(ValueError, match="not nodal"):
        sdg.dirichletbc(0.0, np.arange(V.dofmap.index_map.size_local), V)
    problem = sdg.InterfaceProblem(V, 1)
    with pytest.raises(ValueError, match="space that the problem does not have"):
        sdg.LinearProblem(problem.a, problem.L, bcs=sdg.InterfaceProblem(other).bcs)


def test_nodal_idioms_are_refused():
    u = sdg.Function(space(8, 2))
    u.interpolate(300.0)
    u.x.array[:] *= 2
    u.x.array += u.copy().x.array
    for misuse in (
        lambda: u.x.array.__setitem__(slice(None), 300),
        lambda: u.x.array.fill(1),
        lambda: u.x.array[:].__iadd__(273.15),
        lambda: np.maximum(u.x.array, 0),
        lambda: np.clip(u.x.array, 0, 1),
    ):
        with pytest.raises(ValueError, match="not nodal values"):
            misuse()
    assert sdg.errornorm(u, 1200) < 1e-10
    u.x.array[:] = 0
    assert sdg.errornorm(u, sdg.project(0, u.function_space)) == 0


def test_each_constrained_unknown_needs_its_own_space():
    V = space(8, 1)

    def solve(*spaces):
        (u, w), (v, z) = ([argument(W) for W in spaces] for argument in (ufl.TrialFunction, ufl.TestFunction))
        bcs = [sdg.dirichletbc(value, boundary_dofs(W), W) for value, W in zip((1.0, 2.0), spaces)]
        a = [[sdg.sdg_form(u, v), w * v * dx], [u * z * dx, sdg.sdg_form(w, z)]]
        return sdg.LinearProblem(a, [2 * v * dx, z * dx], bcs=bcs).solve()

    with pytest.raises(ValueError, match="once for each unknown"):
        solve(V, V)
    first, second = solve(V, sdg.functionspace(V.cut, 1, BETA))
    assert sdg.errornorm(first, 1) + sdg.errornorm(second, 2) < 1e-12


def test_a_plain_vector_takes_conditions_without_jumps_only():
    V = space(8, 2)
    smooth, jumping = (sdg.InterfaceProblem(V, f, 1) for f in (lambda x: x[0], (1, 0)))
    b = sdg.assemble_vector(smooth.L)
    sdg.apply_lifting(b, [smooth.a], [smooth.bcs])
    petsc.set_bc(b, smooth.bcs)
    assert (b - smooth.b).norm() < 1e-12
    for misuse in (lambda: sdg.apply_lifting(b, [jumping.a], [jumping.bcs]), lambda: petsc.set_bc(b, jumping.bcs)):
        with pytest.raises(ValueError, match="jump of u, of its flux or of the source"):
            misuse()


def test_newton_does_not_depend_on_the_unit_of_beta():
    cut, values = sdg.CutMesh(square(8), CIRCLE), []
    for unit in (1, 1e-15):
        V = sdg.functionspace(cut, 1, (unit, 10 * unit))
        u, v = sdg.Function(V), ufl.TestFunction(V)
        F = sdg.sdg_form(u, v) + fem.Constant(V.mesh, 30.0 * unit) * u**3 * v * dx
        values.append(sdg.NonlinearProblem(F, u, bcs=[sdg.dirichletbc(1.0, boundary_dofs(V), V)]).solve().at([(0, 0)]))
    assert values[1] == pytest.approx(values[0], rel=1e-10)
