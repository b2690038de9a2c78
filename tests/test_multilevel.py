"""The coarse spaces against functions that they must hold exactly, and the iterations that they lead to."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import sdg_dolfinx as sdg
from sdg_dolfinx import switches
from sdg_dolfinx.lifetime import managed
from sdg_dolfinx.solvers.coarse_space import scalar_spaces

from helpers import COMM, forced, grid_arrays, mesh_from_arrays, private_matrix, square

ITERATIVE = {"ksp_type": "cg"}
DISCS = [sdg.Circle((0.5 * i - 0.75, 0.5 * j - 0.75), 0.17) for i in range(4) for j in range(4)]
WEDGE = sdg.Polygon([(-0.4, -0.3), (0.5, -0.1), (0.1, 0.45)])


def from_coarsest(V, values):
    """The function that all prolongations make of what `values` writes into a coarsest vector."""
    u = sdg.Function(V)
    everything = np.ones(len(u.x.array), dtype=bool)
    levels = [each.to_petsc() for each in scalar_spaces(V, V.beta.values, ~everything, everything).prolongations]
    vector = levels[-1].createVecRight()
    values(vector, levels)
    for level in reversed(levels):
        vector = level * vector
    u.x.array[: vector.getLocalSize()] = vector.array_r
    u.x.scatter_forward()
    return u, levels


def iterations(V):
    problem = sdg.InterfaceProblem(V, 1, petsc_options=ITERATIVE)
    reference = sdg.InterfaceProblem(V, 1, petsc_options={"pc_type": "cholesky"}).solve()
    # Round-off in the matrix moves a stiff inclusion by up to about this much.
    assert sdg.errornorm(problem.solve(), reference) < 2e-7 * sdg.errornorm(reference, 0)
    return problem.solver.getIterationNumber()


@pytest.mark.parametrize("degree", [1, 2])
def test_coarse_spaces_hold_the_constants(degree):
    """With so many discs, some node's regular cells are all on other ranks than its owner."""
    for msh in [square((121, 127)), *(mesh_from_arrays(*grid_arrays(n), seed=n) for n in (37, 40, 43))]:
        V = sdg.functionspace(sdg.CutMesh(msh, DISCS), degree, (1e6, 1))
        assert sdg.errornorm(from_coarsest(V, lambda vector, _: vector.set(1))[0], 1) < 1e-10


@pytest.mark.parametrize("beta", [(1, 10), (1e6, 1)])
@pytest.mark.parametrize("degree", [1, 2])
def test_coarse_spaces_hold_a_constant_flux_through_a_layer(degree, beta):
    V = sdg.functionspace(sdg.CutMesh(square((117, 121)), sdg.Line((0.123, 0), (1, 0))), degree, beta)
    exact = sdg.Function(V)
    exact.interpolate(tuple(lambda x, b=b: (x[0] - 0.123) / b for b in beta))

    def fit(vector, levels):
        """By least squares, which leaves no misfit only if the space holds the function."""
        whole = levels[0]
        for level in levels[1:]:
            whole = managed(whole * level)
        load = vector.duplicate()
        whole.multTranspose(exact.x.petsc_vec, load)
        ksp = managed(PETSc.KSP().create(COMM))
        ksp.setOperators(managed(whole.transposeMatMult(whole)))
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=1e-14)
        ksp.solve(load, vector)

    u, levels = from_coarsest(V, fit)
    assert len(levels) == degree + 1
    assert sdg.errornorm(u, exact, "H1-semi") < 1e-9


@pytest.mark.parametrize("shape", [sdg.Circle((0.1, 0), 0.5), WEDGE], ids=["smooth", "pieces"])
@pytest.mark.parametrize(("n", "degree"), [((101, 104), 1), ((52, 53), 2)])
def test_shared_cells_enter_the_coarse_matrix(n, degree, shape):
    V = sdg.functionspace(sdg.CutMesh(square(n), shape), degree, (1, 100))
    # An option hands the coarse matrix to PETSc.
    problem = sdg.InterfaceProblem(V, 1, petsc_options=ITERATIVE | {"coarse_ksp_type": "cg", "coarse_ksp_rtol": 1e-12})
    problem.solve()
    matrix, cycle = private_matrix(problem), problem.solver.getPC().getPythonContext()
    assert matrix.getType() == "python"
    coarse = cycle._coarse.ksp.getOperators()[0]
    probe = coarse.createVecRight()
    probe.setRandom()
    prolongation, expected = cycle._prolongation.to_petsc(), probe.duplicate()
    prolongation.multTranspose(matrix * (prolongation * probe), expected)
    assert (coarse * probe - expected).norm() < 1e-13 * expected.norm()

    # So a correction from that space removes an error that lies in it.
    error = prolongation * probe
    cycle._correct_from_coarse_space((matrix * error).array_r, x := 3 * error.array_r)
    assert x == pytest.approx(error.array_r, abs=1e-7)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        (WEDGE, {}),
        (sdg.Polygon([(-0.8, 0), (0.8, 0.2), (0.8, 0.2001), (-0.8, 0.0001)]), {"materials": (False, True)}),
        (sdg.Circle((0.1, 0), 0.5), {"continuous": False}),
    ],
    ids=["corners", "crack", "contact"],
)
def test_a_grid_is_coarsened_away_from_parts_that_stand_by_themselves(shape, options):
    V = sdg.functionspace(sdg.CutMesh(square((151, 156)), shape), 1, **options)
    data = {"beta": (1e4, 1)} | ({"resistance": 1} if "continuous" in options else {})
    problem = sdg.InterfaceProblem(V, 1, **data, petsc_options=ITERATIVE)
    reference = sdg.InterfaceProblem(V, 1, **data, petsc_options={"pc_type": "cholesky"}).solve()
    assert sdg.errornorm(problem.solve(), reference) < 1e-7 * sdg.errornorm(reference, 0)
    assert problem.solver.getIterationNumber() <= 10
    assert problem.solver.getPC().getPythonContext()._prolongation.size < V.dofmap.index_map.size_global / 2


def test_a_body_that_a_large_resistance_holds_takes_the_mean_around_it():
    V = sdg.functionspace(sdg.CutMesh(square(200), sdg.Circle((0, 0), 0.8)), 1, continuous=False)
    uh = sdg.InterfaceProblem(V, 0, lambda x: 1 + x[0], beta=(5, 1), resistance=1e8).solve()
    assert uh.at([(0, 0)]) == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("beta", [(1, 1e6), (1e6, 1)])
def test_iterations_do_not_grow_with_the_mesh(beta):
    coarse, fine = (iterations(sdg.functionspace(sdg.CutMesh(square(n), DISCS), 1, beta)) for n in (32, 150))
    assert fine <= min(coarse + 3, 9)


@pytest.mark.parametrize("beta", [(1e6, 1, 1e6), (1, 1e6, 1)], ids=["soft", "stiff"])
def test_a_coating_that_coarse_grids_would_lose(beta):
    cut = sdg.CutMesh(square(120), [sdg.Circle((0, 0), 0.5), sdg.Circle((0, 0), 0.53)])
    assert iterations(sdg.functionspace(cut, 1, beta)) <= 9


@pytest.mark.parametrize("jitter", [0, 0.2], ids=["below a grid", "no grid"])
def test_a_large_coarsest_space_gets_algebraic_multigrid(jitter, monkeypatch):
    monkeypatch.setattr(switches, "FACTORISE_COARSEST_UP_TO", 100)
    cut = sdg.CutMesh(mesh_from_arrays(*grid_arrays(48, jitter)), sdg.Circle((0, 0), 0.6))
    V = sdg.functionspace(cut, 2, (1, 1e3))
    ours, theirs = (
        sdg.InterfaceProblem(V, 1, petsc_options=ITERATIVE | more) for more in ({}, {"coarse_mg_levels_ksp_max_it": 2})
    )
    assert sdg.errornorm(ours.solve(), theirs.solve()) < 1e-8
    assert ours.solver.getPC().getPythonContext()._coarse.sizes[-1] <= 100
    coarse = theirs.solver.getPC().getPythonContext()._coarse.ksp.getPC()
    assert (coarse if jitter else coarse.getMGCoarseSolve().getPC()).getType() in ("gamg", "hypre")
    assert iterations(V) <= 12


def test_algebraic_multigrid_keeps_a_stiff_inclusion_in_stretched_cells(monkeypatch):
    monkeypatch.setattr(switches, "FACTORISE_COARSEST_UP_TO", 100)
    x, cells = grid_arrays(64, 0.2)
    cut = sdg.CutMesh(mesh_from_arrays(x * [10, 1], cells), sdg.Circle((0, 0), 0.7))
    assert iterations(sdg.functionspace(cut, 1, (1e6, 1))) <= 15


def test_a_preconditioner_may_be_kept_for_a_matrix_with_new_entries():
    V = sdg.functionspace(sdg.CutMesh(square(24), sdg.Circle((0, 0), 0.58)), 1, (1, 10))
    problem = sdg.InterfaceProblem(V, 1, petsc_options=ITERATIVE | {"ksp_reuse_preconditioner": True})
    A, before = problem.A, problem.solve().x.array.copy()
    A.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    first, end = A.getOwnershipRange()
    for row, column in ((first, end - 1), (end - 1, first)):
        A.setValue(row, column, 1e-11, addv=True)
    A.assemble()
    assert problem.solve().x.array == pytest.approx(before, abs=1e-8)


def test_a_slit_is_no_regular_grid():
    """Its two banks share their places, but no unknown."""
    x, cells = grid_arrays(40)
    on_slit = np.flatnonzero((np.abs(x[:, 1]) < 1e-9) & (x[:, 0] > 0.01))
    twin = np.arange(len(x))
    twin[on_slit] = len(x) + np.arange(len(on_slit))
    above = x[cells, 1].mean(axis=1) > 0
    cells[above] = twin[cells[above]]
    cut = sdg.CutMesh(mesh_from_arrays(np.vstack([x, x[on_slit]]), cells), sdg.Circle((-0.5, 0), 0.3))
    assert cut._layout.cells.grid is None
    assert iterations(sdg.functionspace(cut, 2, (1, 10))) <= 9


@pytest.mark.parametrize("degree", [1, 2])
def test_no_coarse_vertex_is_free(degree):
    V = sdg.functionspace(sdg.CutMesh(square(8), sdg.Circle((9, 0), 1)), degree, (1, 10))
    lines = mesh.locate_entities(V.mesh, 1, lambda x: np.abs(np.sin(2 * np.pi * x[0])) < 1e-9)
    base, bcs = sdg.InterfaceProblem(V, 1), [sdg.dirichletbc(0, sdg.locate_dofs_topological(V, 1, lines), V)]
    uh = sdg.LinearProblem(base.a, base.L, bcs=bcs, petsc_options=ITERATIVE).solve()
    # Parabolas of width 1/2, or at degree 1 their interpolants.
    assert sdg.assemble_scalar(uh * ufl.dx) == pytest.approx(4 / 10 / [64, 48][degree - 1], rel=1e-8)


@pytest.mark.parametrize("degree", [1, 3])
def test_stretched_cells(degree, cells):
    V = sdg.functionspace(sdg.CutMesh(square((12, 120)), sdg.Circle((0, 0), 0.58)), degree)
    direct, iterative = (
        sdg.InterfaceProblem(V, 1, beta=(1e6, 1), petsc_options={"ksp_type": k}) for k in ("preonly", "cg")
    )
    with forced("partial"):
        assert sdg.errornorm(iterative.solve(), direct.solve()) < 1e-6
    assert iterative.solver.getIterationNumber() <= 12
