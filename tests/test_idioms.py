"""What a user of DOLFINx does by habit is right, or gets a warning or an error."""

from xml.etree import ElementTree

import numpy as np
import pytest
import ufl
from dolfinx import fem, io, la

import sdg_dolfinx as sdg

from helpers import COMM, grid_arrays, mesh_from_arrays, square


@pytest.fixture
def cut():
    return sdg.CutMesh(square(8), sdg.Circle((0, 0), 0.53))


def function(V, data):
    u = sdg.Function(V)
    u.interpolate(data)
    return u


@pytest.mark.parametrize("kind", ["constant", "stock", "immersed"])
def test_a_flux_has_the_beta_of_its_solve(cut, kind):
    V = sdg.functionspace(cut, 1)
    k = {
        "constant": lambda: fem.Constant(cut.mesh, 0.0),
        "stock": lambda: fem.Function(fem.functionspace(cut.mesh, ("DG", 0))),
        "immersed": lambda: sdg.Function(V),
    }[kind]()
    values, problem = k.value if kind == "constant" else k.x.array, sdg.InterfaceProblem(V, 0, lambda x: x[0], beta=k)
    flux, copies = problem.u.flux, []
    for value in (2, 5):
        values[...] = value
        copies.append(problem.solve().copy())
    values[...] = 7
    fluxes = [copies[0].flux, copies[1].flux, flux, function(V, copies[0]).flux]
    assert [sdg.evaluate(each, [(0.9, 0.9)])[0, 0] for each in fluxes] == pytest.approx([-2, -5, -5, -2], rel=0.02)


def test_equal_entries_keep_their_cut(cut):
    x, y = ufl.SpatialCoordinate(cut.mesh)
    assert sdg.evaluate(cut.piecewise(x * y, x * y), [(0.5, 0.2)]) == pytest.approx(0.1)


def test_shapes_say_that_they_do_not_change():
    msh = square(4)
    radius = fem.Constant(msh, 0.5)
    circle = sdg.Circle((0, 0), radius)
    sdg.CutMesh(msh, circle)
    circle.colour, radius.value = "red", 0.6
    with pytest.warns(sdg.AccuracyWarning, match="keeps the value"):
        sdg.CutMesh(msh, circle)
    for shape, name in ((circle, "center"), (sdg.LevelSet(lambda x: x[0]), "psi")):
        with pytest.warns(UserWarning, match="does not change"):
            setattr(shape, name, 1)


def test_a_parametric_curve_with_a_constant_coordinate():
    cut = sdg.CutMesh(square(4), sdg.ParametricCurve(lambda t: (t, 0.3), (-1, 1)))
    assert sdg.assemble_scalar(cut.piecewise(1, 0) * ufl.dx) == pytest.approx(1.4)


@pytest.mark.serial
def test_extremes_of_the_papers_unknowns(cut):
    u = sdg.InterfaceProblem(sdg.functionspace(cut, 2, (1, 10)), (1, 0)).solve()
    assert sdg.vtk_mesh(u)[3].max() == pytest.approx(u.at([(0, 0)])[0], rel=0.01)
    with pytest.warns(sdg.AccuracyWarning, match="no value of the function"):
        np.min(u.x.array), u.x.array.max()


@pytest.mark.serial
def test_nonlinear_use_of_the_papers_unknowns(cut):
    values = function(sdg.functionspace(cut, 2, (1, 10)), lambda x: x[0]).x.array
    for idiom in (np.exp, lambda a: a**3, lambda a: a.__setitem__(a < 0, 0)):
        with pytest.warns(sdg.AccuracyWarning, match="not nodal values"):
            idiom(values)


@pytest.mark.serial
def test_copying_arrays_between_spaces(cut):
    u, twin, other = (function(sdg.functionspace(cut, 2, beta), 0) for beta in ((1, 9), (1, 9), (9, 1)))
    u.x.array[:] = twin.x.array
    with pytest.warns(sdg.AccuracyWarning, match="different bases"):
        u.x.array[:] = other.x.array


def test_stock_tools_name_the_remedy(cut, folder):
    u = sdg.Function(sdg.functionspace(cut, 1))
    with (
        io.VTKFile(COMM, folder / "u.pvd", "w") as file,
        pytest.raises((NotImplementedError, TypeError), match="write"),
    ):
        file.write_function(u)
    for call, remedy in ((lambda: u[0], "write"), (lambda: la.norm(u.x), "own"), (lambda: u.eval, "u.at")):
        with pytest.raises((TypeError, ValueError, AttributeError), match=remedy):
            call()


def test_written_cells_run_anticlockwise():
    shapes = [sdg.Circle((0, 0), 0.53), sdg.Polygon([(0, 0), (0.9, 0.1), (0.3, 0.8)])]
    cut = sdg.CutMesh(mesh_from_arrays(*grid_arrays(6, 0.2), seed=1), shapes)
    cells, _, points, _ = sdg.vtk_mesh(cut.piecewise(1, 2), subdivisions=2)
    x, y, _ = points[cells.reshape(-1, 5)[:, 1:]].T
    areas = (x * np.roll(y, -1, axis=0) - y * np.roll(x, -1, axis=0)).sum(axis=0) / 2
    assert areas.min() > -1e-14 and COMM.allreduce(areas.sum()) == pytest.approx(4, abs=1e-3)


def test_times_of_a_series(cut, folder):
    field, path = cut.piecewise(1, 2), folder / "u.pvd"
    for t in (0.1, 0.3, 0.1 + 0.2):
        sdg.write(path, field, t)
    assert len(ElementTree.parse(path).findall(".//DataSet")) == 2
    sdg.write(folder / "adjoint.pvd", field, 1.0)
    with pytest.warns(UserWarning, match="backward in time"):
        sdg.write(folder / "adjoint.pvd", field, 0.9)


@pytest.mark.serial
def test_colours_leave_out_a_singularity():
    cut = sdg.CutMesh(square(8), sdg.Polygon([(0, 0), (0.5, 0), (0, 0.5)]))
    x = ufl.SpatialCoordinate(cut.mesh)
    peaked, smooth = (sdg.plot(cut.piecewise(f, f)).collections[0] for f in ((x**2 + 1e-12) ** -0.25, x[0]))
    assert peaked.get_clim()[1] < 10 and peaked.colorbar.extend == "max"
    assert smooth.get_clim() == pytest.approx((-1, 1)) and smooth.colorbar.extend == "neither"


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_input_that_differs_between_ranks(cut, folder):
    msh, size, labels = cut.mesh, 0.5 + 0.01 * COMM.rank, np.zeros((8, 8), dtype=int)
    labels[2:5, 2 : 4 + COMM.rank] = 1
    discs = [sdg.Circle((0, 0), 0.1 * k) for k in range(1, 2 + COMM.rank)]
    for interface in (
        sdg.Circle((0, 0), size),
        sdg.Line((size, 0), (1, 0)),
        discs,
        sdg.Image(labels, [(0, 0), (1, 1)]),
    ):
        with pytest.raises(ValueError, match="differs between ranks"):
            sdg.CutMesh(msh, interface)
    with pytest.raises(sdg.AccuracyWarning, match="differs between ranks"):
        sdg.CutMesh(msh, sdg.LevelSet(lambda x: x[0] - size))
    with pytest.raises(ValueError, match="differs between ranks"):
        sdg.functionspace(cut, 1, (1, size))
    with pytest.raises(ValueError, match="differs between ranks"):
        sdg.write(folder / f"{COMM.rank}.pvd", cut.piecewise(1, 2))
