"""Any number of ranks gives the serial result."""

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh

import sdg_dolfinx as sdg
from sdg_dolfinx import compat
from sdg_dolfinx.parallel import from_owners

from helpers import COMM, conductance, grid_arrays, manufactured, mesh_from_arrays, square, two_waves

POINTS = np.random.default_rng(0).uniform(-1, 1, (200, 2))


def solution(msh, interface, degree, method="sdg"):
    cut, beta = sdg.CutMesh(msh, interface), (1, 10)
    data = {"f": (1, 0)} if method == "ppife" else manufactured(cut, two_waves(beta), beta)
    V = sdg.functionspace(cut, degree, beta, method)
    return np.append(sdg.InterfaceProblem(V, **data).solve().at(POINTS), V.dofmap.index_map.size_global)


@pytest.mark.parametrize(("method", "degree"), [("sdg", 1), ("sdg", 3), ("dg", 2), ("ppife", 1)])
@pytest.mark.parametrize(
    "interface",
    [sdg.Ellipse((0, 0), (0.7, 0.5), 1), sdg.Circle((0.77, 0.78), 0.17), sdg.Line((0.9, 0), (1, 0.2))],
    ids=["everywhere", "in a corner", "at the boundary"],
)
def test_same_as_serial(interface, method, degree):
    arrays = grid_arrays(22)
    serial = solution(mesh_from_arrays(*arrays, MPI.COMM_SELF), interface, degree, method)
    np.testing.assert_allclose(
        solution(mesh_from_arrays(*arrays, seed=1), interface, degree, method), serial, atol=1e-10
    )


@pytest.mark.parametrize("name", ["jump", "flux_jump"])
def test_stock_data_on_ranks_without_interface(name):
    def values(comm):
        msh = square(22, comm)
        data = fem.Function(fem.functionspace(msh, ("Q", 2)))
        data.interpolate(lambda x: 1 + x[0] * x[1])
        V = sdg.functionspace(sdg.CutMesh(msh, sdg.Circle((0.77, 0.78), 0.17)), 2, (1, 10))
        return sdg.InterfaceProblem(V, **{name: data}).solve().at(POINTS)

    serial = values(MPI.COMM_SELF)
    assert np.abs(serial).max() > 1e-3
    np.testing.assert_allclose(values(COMM), serial, atol=1e-10)


def test_more_ranks_than_cells():
    line = sdg.Line((0.3, 0), (1, 0.5))
    for n in ((1, 1), (2, 1), (2, 2)):
        np.testing.assert_allclose(
            solution(square(n), line, 2), solution(square(n, MPI.COMM_SELF), line, 2), atol=1e-10
        )


def test_outflow_where_a_rank_touches_the_boundary_in_vertices_only():
    x, squares = grid_arrays(6)
    cells = np.vstack([squares[:, [0, 1, 3]], squares[:, [0, 2, 3]]])
    is_inner = (np.abs(x[cells]).max(axis=2) == 1).sum(axis=1) < 2
    x[:, 0] *= np.where(x[:, 0] < 0, 1, 3)

    def outflow(comm):
        # Each cell is a ghost on the other of the first and the last rank.
        ranks = np.where(is_inner[:, None], [comm.size - 1, 0], [0, comm.size - 1])[:, : comm.size]
        given = slice(None if comm.rank == 0 else 0)
        targets = compat.adjacency_list(ranks[given].ravel(), ranks.shape[1] * np.arange(len(ranks[given]) + 1))
        domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
        msh = mesh.create_mesh(comm, cells=cells[given], x=x[given], e=domain, partitioner=lambda *_: targets)
        V = sdg.functionspace(sdg.CutMesh(msh, sdg.Circle((1.5, 0), 0.6)), 2)
        problem = sdg.InterfaceProblem(V, 1, 0, beta=(10, 1))
        problem.solve()
        left = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] < 1e-9)
        return problem.outflow(ufl.ds(1, subdomain_data=mesh.meshtags(msh, 1, np.sort(left), 1)))

    assert outflow(COMM) == pytest.approx(outflow(MPI.COMM_SELF), abs=1e-10)


@pytest.mark.parametrize("add_ghosts", [False, True])
@pytest.mark.parametrize(("dtype", "width"), [(np.int8, 1), (np.int32, 2), (np.float64, 3)])
@pytest.mark.parametrize("n", [1, 7])
def test_ghosts_are_updated_as_by_dolfinx(n, dtype, width, add_ghosts):
    index_map = fem.functionspace(square(n), ("Lagrange", 2)).dofmap.index_map
    stock = la.vector(index_map, width, dtype=dtype)
    given = np.random.default_rng(COMM.rank).integers(-9, 9, (width, len(stock.array) // width)).astype(dtype).T
    stock.array[:], before = given.ravel(), given.copy()
    if add_ghosts:
        stock.scatter_reverse(la.InsertMode.add)
    stock.scatter_forward()
    np.testing.assert_array_equal(
        from_owners(index_map, given, add_ghosts), stock.array.reshape(-1, width), strict=True
    )
    np.testing.assert_array_equal(given, before)


class OddError(ValueError):
    def __init__(self, first, second):
        super().__init__(f"{first} {second}")


@pytest.mark.parametrize("error", [ZeroDivisionError("no luck"), OddError("no", "luck")])
@pytest.mark.parametrize("where", ["f", "dirichlet", "jump", "level set", "exact"])
def test_error_on_one_rank_reaches_all(where, error):
    def fragile(x):
        if COMM.rank == COMM.size - 1:
            raise error
        return x[0] - 0.1

    with pytest.raises((ZeroDivisionError, ValueError), match="no luck"):
        interface = sdg.LevelSet(fragile) if where == "level set" else sdg.Circle((0, 0), 0.7)
        V = sdg.functionspace(sdg.CutMesh(square(10), interface), 1, (1, 10))
        uh = sdg.InterfaceProblem(V, **({} if where == "exact" else {where: fragile})).solve()
        sdg.errornorm(uh, fragile)


def test_matrices_are_freed_in_a_sweep_over_meshes():
    from sdg_dolfinx import lifetime

    def held_matrices():
        for _ in range(3):
            solution(square(6), sdg.Circle((0, 0), 0.7), 1)
        return sum(isinstance(held, PETSc.Mat) for group in lifetime._held.values() for held in group)

    assert held_matrices() == held_matrices() <= 2


def test_a_balanced_mesh_shares_the_interface(cells):
    discs = [sdg.Circle((-0.85 + 0.2 * i, -0.85 + 0.2 * j), 0.06) for i, j in np.ndindex(4, 4)]
    given = sdg.CutMesh(square(50), discs)
    cut = sdg.CutMesh(sdg.balanced_mesh(given), discs)
    counts = COMM.allgather(cut._layout.interface_map.size_local)
    assert max(counts) < 1.3 * np.mean(counts)
    assert conductance_on(cut) == pytest.approx(conductance_on(given), rel=1e-10)


def conductance_on(cut):
    return conductance(cut, (10, 1), 1)[0]


def test_a_transfer_between_polygons_is_the_serial_one():
    """Quadrature points of the new cut lie on seams of the old one."""
    corners, found = np.array([(-0.6, -0.55), (0.62, -0.5), (0.1, 0.05), (0.55, 0.6), (-0.5, 0.5)]), []
    for msh in (square(12), square(12, MPI.COMM_SELF)):
        old, new = (sdg.Function(sdg.functionspace(sdg.CutMesh(msh, sdg.Polygon(corners + d)), 1)) for d in (0, 0.07))
        old.interpolate(lambda x: np.cos(2 * x[1] + x[0]))
        new.interpolate(old)
        found.append(new.at(np.random.default_rng(0).uniform(-0.8, 0.8, (500, 2))))
    assert found[0] == pytest.approx(found[1], abs=1e-12)
