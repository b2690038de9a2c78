"""A change of anything that a cache depends on takes effect, or raises and says what to rebuild."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dot, dx, grad

import sdg_dolfinx as sdg

from helpers import area_and_length, side_tags, square

CIRCLE = sdg.Circle((0, 0), 0.6)


def space(msh=None, interface=CIRCLE):
    return sdg.functionspace(sdg.CutMesh(msh or square(8), interface), 2, (1, 10))


def on_boundary(V, value, sides=(1, 2, 3, 4)):
    tags = side_tags(V.mesh)
    return sdg.dirichletbc(value, sdg.locate_dofs_topological(V, 1, tags.indices[np.isin(tags.values, sides)]), V)


def test_a_stock_space_follows_its_mesh():
    Q = fem.functionspace(square(8), ("Q", 2))
    u, v = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    problem = sdg.LinearProblem(dot(grad(u), grad(v)) * dx, v * dx, bcs=[on_boundary(Q, 0.0, (1, 2))])
    for width in (2, 6):
        Q.mesh.geometry.x[:, 0] *= width / 2
        # A parabola, on a strip of height 2.
        assert sdg.assemble_scalar(problem.solve() * dx) == pytest.approx(width**3 / 6, rel=1e-11)


def test_a_cut_refuses_a_mesh_that_has_moved(folder):
    V = space()
    problem, v = sdg.InterfaceProblem(V, 1), ufl.TestFunction(V)
    uh, area = problem.solve(), V.cut.piecewise(1, 0) * dx
    nonlinear, first = sdg.NonlinearProblem((uh - 1) * v * dx, uh), uh.copy()
    sdg.assemble_scalar(area)
    # On one rank only, as far as a user can tell.
    V.mesh.geometry.x[:] *= 2 if V.mesh.comm.rank == 0 else 1
    for use in (
        problem.solve,
        nonlinear.solve,
        lambda: problem.A,
        lambda: sdg.assemble_scalar(area),
        lambda: sdg.assemble_vector(problem.L),
        lambda: sdg.assemble_matrix(problem.a),
        lambda: sdg.errornorm(uh, 0),
        lambda: uh.at([(0, 0)]),
        lambda: uh.interpolate(1),
        lambda: sdg.write(folder / "u.pvd", uh),
        lambda: sdg.functionspace(V.cut, 1, (1, 2)),
    ):
        with pytest.raises(ValueError, match=r"coordinates of the mesh have changed.*Cut again"):
            use()
    V.mesh.geometry.x[:] /= 2 if V.mesh.comm.rank == 0 else 1
    assert sdg.errornorm(problem.solve(), first) < 1e-14


@pytest.mark.parametrize("kind", ["Constant", "Function"])
def test_a_cut_refuses_a_level_set_that_has_changed(kind):
    msh = square(10)
    x, radius, field = (
        ufl.SpatialCoordinate(msh),
        fem.Constant(msh, 0.0),
        fem.Function(fem.functionspace(msh, ("Q", 2))),
    )
    level_set = sdg.LevelSet(dot(x, x) - radius**2 if kind == "Constant" else field)

    def move(r):
        radius.value = r
        field.interpolate(lambda x: x[0] ** 2 + x[1] ** 2 - r**2)

    move(0.55)
    V = space(msh, level_set)
    problem = sdg.InterfaceProblem(V, 1)
    uh = problem.solve()
    value, mean = uh.at([(0, 0)]), sdg.assemble_scalar(uh * dx)
    move(0.7)
    for use in (problem.solve, lambda: area_and_length(V.cut), lambda: sdg.functionspace(V.cut, 1, (1, 2))):
        with pytest.raises(ValueError, match=r"level set has changed.*Cut again"):
            use()
    # What was computed on the old interface can still be read, and carried over.
    assert uh.at([(0, 0)]) == value
    assert sdg.assemble_scalar(sdg.project(uh, field.function_space) * dx) == pytest.approx(mean)

    assert area_and_length(sdg.CutMesh(msh, level_set))[0] == pytest.approx(np.pi * 0.49, rel=1e-6)
    with pytest.warns(sdg.AccuracyWarning, match="old interface"):
        assert area_and_length(V.cut)[0] == pytest.approx(np.pi * 0.55**2, rel=1e-6)


def test_a_callable_level_set_that_has_changed_is_reported():
    radius = [0.55]
    cut = sdg.CutMesh(square(10), sdg.LevelSet(lambda x: np.hypot(x[0], x[1]) - radius[0]))
    with warnings.catch_warnings():
        warnings.simplefilter("error", sdg.AccuracyWarning)
        area_and_length(cut)
    radius[0] = 0.7
    with pytest.warns(sdg.AccuracyWarning, match="Cut again"):
        area_and_length(cut)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_conditions_forms_and_unknowns_may_be_replaced(nonlinear):
    V = space()
    v, bcs, uh = ufl.TestFunction(V), [on_boundary(V, 1.0)], sdg.Function(V)
    u = uh if nonlinear else ufl.TrialFunction(V)
    a, L = sdg.sdg_form(u, v), fem.Constant(V.mesh, 0.0) * v * dx
    problem = sdg.NonlinearProblem(a - L, uh, bcs=bcs) if nonlinear else sdg.LinearProblem(a, L, bcs=bcs, u=uh)
    solver = problem.solver

    def assert_solution_is(level):
        assert sdg.errornorm(problem.solve(), level) < 1e-11
        assert problem.solver is solver

    assert_solution_is(1)
    bcs[0] = on_boundary(V, 2.0)
    assert_solution_is(2)
    problem.bcs = [on_boundary(V, 3.0, (1,))]
    assert_solution_is(3)
    problem.bcs.clear()
    if nonlinear:
        problem.F += (u - 4) * v * dx
    else:
        problem.a += u * v * dx
        problem.L += 4 * v * dx
        problem.u = sdg.Function(V)
    assert_solution_is(4)
    assert nonlinear or sdg.errornorm(uh, 3) < 1e-11

    problem.bcs = [on_boundary(space(V.mesh), 1.0)]
    with pytest.raises(ValueError, match="space that the problem does not have"):
        problem.solve()
    problem.bcs = []
    assert_solution_is(4)


def test_an_interface_problem_follows_its_attributes():
    V = space()
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    problem = sdg.InterfaceProblem(V, x[0], None)
    floating, solver = problem.solve().copy(), problem.solver
    problem.L += x[0] * v * dx
    assert sdg.errornorm(problem.solve(), 2 * floating) < 1e-11
    problem.a = 4 * problem.a
    assert sdg.errornorm(problem.solve(), floating / 2) < 1e-11
    # A reaction, or a condition, now fixes the level.
    reaction = fem.Constant(V.mesh, 1.0)
    problem.a, problem.L = problem.a + reaction * u * v * dx, 5 * reaction * v * dx
    assert sdg.errornorm(problem.solve(), 5) < 1e-10
    reaction.value = 0
    assert sdg.errornorm(problem.solve(), 0) < 1e-10
    problem.bcs.append(on_boundary(V, 7.0))
    assert sdg.errornorm(problem.solve(), 7) < 1e-10
    assert problem.solver is solver


def test_a_new_load_keeps_the_factorisation():
    V = space()
    problem = sdg.InterfaceProblem(V, 1)
    problem.solve()
    state = problem.A.stateGet()
    problem.L, problem.bcs = fem.Constant(V.mesh, 0.0) * ufl.TestFunction(V) * dx, [on_boundary(V, 2.0)]
    assert sdg.errornorm(problem.solve(), 2) < 1e-11
    assert problem.A.stateGet() == state


def test_the_right_side_before_the_first_solve():
    V = space()
    source = fem.Constant(V.mesh, 1.0)
    problem = sdg.InterfaceProblem(V, source)
    norm, source.value = problem.b.norm(), 3
    assert problem.b.norm() == pytest.approx(3 * norm)


@pytest.mark.parametrize("on_cut", [True, False])
def test_a_list_of_cells_may_change(on_cut):
    msh = square(8)
    cells = [mesh.locate_entities(msh, 2, lambda x, at=at: x[0] >= at) for at in (0, 0.5)]
    # Stock DOLFINx would count ghosts twice.
    cells = cells if on_cut else [some[some < msh.topology.index_map(2).size_local] for some in cells]
    listed = [(1, cells[0])]
    one = sdg.CutMesh(msh, CIRCLE).piecewise(1, 1) if on_cut else fem.Constant(msh, 1.0)
    area = one * dx(1, subdomain_data=listed)
    assert sdg.assemble_scalar(area) == pytest.approx(2)
    listed[0] = (1, cells[1])
    assert sdg.assemble_scalar(area) == pytest.approx(1)
    listed[0] = (1, np.array([1000 * (msh.comm.rank == 0)]))
    with pytest.raises(ValueError, match="not this rank's"):
        sdg.assemble_scalar(area)
    with pytest.raises(ValueError, match="another mesh"):
        sdg.assemble_scalar(one * ufl.ds(1, subdomain_data=side_tags(square(16))))
