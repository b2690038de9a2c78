"""What a user of DOLFINx does by habit is right, or gets a warning or an error."""

import pickle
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
@pytest.mark.parametrize("beta", [None, (1, 10)])
def test_extremes_of_the_array(cut, beta):
    V = sdg.functionspace(cut, 2, beta)
    if beta is None:
        assert function(V, lambda x: x[0]).x.array.max() == pytest.approx(1)
    u = sdg.InterfaceProblem(V, (1, 0), **({} if beta else {"beta": (1e3, 1)})).solve()
    assert sdg.vtk_mesh(u)[3].max() == pytest.approx(u.at([(0, 0)])[0], rel=0.01)
    for values in (u.x.array, u.x.array[: V.dofmap.index_map.size_local]):
        with pytest.warns(sdg.AccuracyWarning, match="no value of the function"):
            np.min(values), values.max()
    assert type(u.x.array + u.x.array) is type(pickle.loads(pickle.dumps(u.x.array))) is np.ndarray


@pytest.mark.serial
def test_nonlinear_use_of_the_papers_unknowns(cut):
    values = function(sdg.functionspace(cut, 2, (1, 10)), lambda x: x[0]).x.array
    for idiom in (np.exp, lambda a: a**3, lambda a: a.__setitem__(a < 0, 0)):
        with pytest.warns(sdg.AccuracyWarning, match="not nodal values"):
            idiom(values)


@pytest.mark.serial
def test_copying_arrays_between_spaces(cut):
    u, twin, papers, vector = (
        function(sdg.functionspace(cut, 2, **options), 0) for options in ({}, {}, {"beta": (1, 9)}, {"shape": (2,)})
    )
    u.x.array[:] = twin.x.array
    vector.x.array[::2] = vector.x.array[1::2]
    for values in (papers.x.array, vector.x.array[::2], vector.x.array.reshape(-1, 2)[:, 1]):
        with pytest.warns(sdg.AccuracyWarning, match="different bases"):
            u.x.array[:] = values


def test_stock_tools_name_the_remedy(cut, folder):
    u = sdg.Function(sdg.functionspace(cut, 1))
    with io.VTKFile(COMM, folder / "u.pvd", "w") as file, pytest.raises(NotImplementedError, match=r"dolfinx\.write"):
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
