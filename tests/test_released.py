"""A program that uses each public name and argument of the first release. It must pass as it stands."""

import inspect
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from ufl import dx

import sdg_dolfinx as sdg
from sdg_dolfinx import examples

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
"""A new warning is no break."""

COMM = MPI.COMM_WORLD
NAMES = """Circle ConvergenceError CutMesh Ellipse Function FunctionSpace GeometryError InterfaceProblem LevelSet Line
    LinearProblem NonlinearProblem ParametricCurve SplineCurve apply_lifting assemble_matrix assemble_scalar
    assemble_vector dirichletbc errornorm evaluate functionspace locate_dofs_topological plot project sdg_form vtk_mesh
    write"""


def square(n):
    return mesh.create_rectangle(COMM, [(-1, -1), (1, 1)], (n, n), mesh.CellType.quadrilateral)


@pytest.fixture
def V():
    return sdg.functionspace(
        cut=sdg.CutMesh(mesh=square(10), interface=sdg.Circle((0, 0), 0.55)), degree=2, beta=(1, 10)
    )


@pytest.mark.serial
def test_each_name_is_public_and_used_here():
    source = Path(__file__).read_text()
    assert set(NAMES.split()) <= set(sdg.__all__)
    assert all(f"sdg.{name}" in source for name in NAMES.split())
    assert {"Example", "bessel", "circle", "star"} <= set(examples.__all__)
    assert list(inspect.signature(sdg.functionspace).parameters)[:4] == ["cut", "degree", "beta", "method"]
    assert isinstance(sdg.__version__, str)


def test_interfaces():
    msh, angles = square(12), np.linspace(0, 2 * np.pi, 60)

    def ring(t):
        return 0.6 * np.array([np.cos(t), np.sin(t)])

    for interface, area in [
        (sdg.Circle(center=(0, 0), radius=0.6), 0.36 * np.pi),
        ([sdg.Ellipse(center=(0, 0), semi_axes=(0.7, 0.6), angle=0.3)], 0.42 * np.pi),
        (sdg.Line(point=(0.1, 0), normal=(1, 0)), 2.2),
        (sdg.ParametricCurve(g=ring, interval=(0, 2 * np.pi)), 0.36 * np.pi),
        (sdg.SplineCurve(points=ring(angles).T, closed=True, smoothing=1e-7), 0.36 * np.pi),
        (sdg.LevelSet(psi=lambda x: np.hypot(x[0], x[1]) - 0.6), 0.36 * np.pi),
    ]:
        cut = sdg.CutMesh(msh, interface)
        assert sdg.assemble_scalar(M=cut.piecewise(minus=1, plus=0) * dx) == pytest.approx(area, rel=1e-6)
    with pytest.raises(sdg.GeometryError) as caught:
        sdg.CutMesh(msh, sdg.SplineCurve([(-1, 0.03), (0.35, 0.03)], closed=False))
    assert isinstance(caught.value, ValueError)


def test_cut_mesh_and_space(V):
    cut = V.cut
    assert isinstance(V, sdg.FunctionSpace)
    assert (V.mesh, V.degree, V.method) == (cut.mesh, 2, "sdg")
    assert (cut.INTERFACE, cut.CUT_FACET, cut.UNCUT_FACET, cut.BOUNDARY_FACET) == (0, 1, 2, 3)
    assert sdg.assemble_scalar(V.beta * dx(0, subdomain_data=cut.cell_tags)) > 0
    assert sdg.assemble_scalar(1 * cut.dgamma(0)) == pytest.approx(1.1 * np.pi)
    assert sdg.assemble_scalar(1 * cut.dS(cut.CUT_FACET)) == pytest.approx(20 * 0.2)
    assert set(cut.facet_tags.values) <= {1, 2}
    sizes = [sdg.functionspace(cut, 1, (1, 10), method).dofmap.index_map.size_global for method in ("dg", "ppife")]
    assert sizes == [400, 121]
    nested = sdg.CutMesh(square(20), [sdg.Circle((0, 0), 0.3), sdg.Circle((0, 0), 0.7)])
    assert sdg.assemble_scalar(nested.piecewise(0, 1, 0) * dx) == pytest.approx(0.4 * np.pi)


def test_interface_problem_and_results(V, folder):
    right = mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.isclose(x[0], 1))
    top = mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.isclose(x[1], 1))
    facets, order = np.unique(np.concatenate([right, top]), return_index=True)
    tags = mesh.meshtags(V.mesh, 1, facets, np.where(order < len(right), 1, 2).astype(np.int32))
    problem = sdg.InterfaceProblem(
        V=V,
        f=0,
        dirichlet=3,
        jump=2,
        flux_jump=0,
        neumann={1: 0},
        robin={2: (2, 6)},
        boundary_tags=tags,
        scheme="nonsymmetric",
        penalty=100,
        alpha=1,
        petsc_options={"pc_type": "lu"},
        petsc_options_prefix="old_",
    )
    uh = problem.solve()
    assert uh is problem.u
    assert problem.solver.getConvergedReason() > 0
    assert (problem.A * uh.x.petsc_vec - problem.b).norm() < 1e-9
    assert all(
        sdg.errornorm(uh=uh, exact=(1, 3), norm=n, penalty=None, alpha=1) < 1e-9 for n in ("L2", "H1-semi", "energy")
    )
    np.testing.assert_allclose(uh.at(points=[(0, 0), (0.9, 0)]), [1, 3])
    np.testing.assert_allclose(sdg.evaluate(expression=uh.flux, points=[(0, 0)]), [(0, 0)], atol=1e-9)
    assert sdg.errornorm(sdg.LinearProblem(problem.a, problem.L, bcs=problem.bcs).solve(), uh) < 1e-9
    assert sdg.errornorm(sdg.project(data=(1, 3), V=V, bcs=problem.bcs, petsc_options=None), uh) < 1e-9

    old = sdg.Function(V=V, name="old")
    old.x.array[:] = uh.copy().x.array
    old.x.scatter_forward()
    assert (old.name, old.function_space, old.x.index_map.size_global) == ("old", V, problem.b.getSize())
    assert sdg.errornorm(old, uh) == 0
    old.interpolate(data=lambda x: 5 + 0 * x[0])
    cells, kinds, points, values = sdg.vtk_mesh(field=old, subdivisions=2)
    assert (len(cells), len(points)) == (5 * len(kinds), len(values))
    np.testing.assert_allclose(values, 5)
    sdg.write(path=folder / "u.pvd", fields={"u": uh}, t=0.5, subdivisions=1)
    axes = sdg.plot(field=uh, path=folder / "u.png", ax=None, cells=True, subdivisions=1, cmap="gray")
    assert (axes is not None) == (COMM.rank == 0)
    assert (folder / "u.pvd").exists() and (folder / "u.png").exists()


def test_own_forms(V):
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), sdg.Function(V)
    facets = mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.isclose(x[0], -1))
    dofs = sdg.locate_dofs_topological(V=V, entity_dim=1, entities=facets, remote=True)
    bcs = [sdg.dirichletbc(value=2.0, dofs=dofs, V=V)]
    a, L = sdg.sdg_form(u=u, v=v, scheme="symmetric", penalty=None, alpha=1) + u * v * dx, 2 * v * dx
    common = {"bcs": bcs, "kind": None, "petsc_options_prefix": "old_", "form_compiler_options": {}, "jit_options": {}}
    linear = sdg.LinearProblem(a=a, L=L, u=uh, P=a, petsc_options={"ksp_type": "cg"}, **common)
    assert linear.solve() is linear.u is uh
    assert sdg.errornorm(uh, 2) < 1e-8
    assert (linear.A * linear.x - linear.b).norm() < 1e-7
    assert isinstance(linear.solver, PETSc.KSP)

    A, b = sdg.assemble_matrix(a, bcs=bcs, diag=1.0, kind=None), sdg.assemble_vector(L, kind=None)
    sdg.assemble_matrix(A, a, bcs, 1.0)
    sdg.assemble_vector(b, L)
    sdg.apply_lifting(b=b, a=[a], bcs=[bcs], x0=None, alpha=2.0)
    petsc.set_bc(b, bcs)
    assert (A * linear.x - b).norm() < 1e-7

    w = sdg.Function(V)
    F = sdg.sdg_form(w, v) + (w**3 - 8) * v * dx
    nonlinear = sdg.NonlinearProblem(F=F, u=w, J=ufl.derivative(F, w), P=None, petsc_options={}, **common)
    assert nonlinear.solve() is nonlinear.u is w
    assert sdg.errornorm(w, 2) < 1e-9
    assert nonlinear.b.norm() < 1e-8 < nonlinear.x.norm() < nonlinear.A.norm()
    assert nonlinear.solver.getConvergedReason() > 0
    assert isinstance(sdg.project(w, fem.functionspace(V.mesh, ("Q", 1))), fem.Function)
    with pytest.raises(sdg.ConvergenceError) as caught:
        sdg.LinearProblem(a, L, petsc_options={"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1}).solve()
    assert isinstance(caught.value, RuntimeError)


def test_examples():
    circle = examples.circle(beta=(1, 10), radius=0.5)
    twin = examples.Example(
        half_width=1.0, interface=circle.interface, beta=circle.beta, exact=circle.exact, f=circle.f
    )
    assert twin.mesh(n=4, comm=COMM).topology.index_map(2).size_global == 16
    for example, n, bound in (
        (twin, 10, 1e-3),
        (examples.bessel(beta=(1, 10)), 10, 2e-4),
        (examples.star((1, 10)), 40, 0.2),
    ):
        uh = example.problem(V=example.space(n=n, degree=2, method="sdg", comm=COMM), scheme="symmetric").solve()
        assert sdg.errornorm(uh, example.exact) < bound
