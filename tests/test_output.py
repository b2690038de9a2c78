"""Written files, read back by meshio."""

from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem

import sdg_dolfinx as sdg

from helpers import COMM, square


@pytest.fixture
def step():
    """0 in a disc and 1 outside."""
    V = sdg.functionspace(sdg.CutMesh(square(10), sdg.Circle((0, 0), 0.63)), 3, (1, 10))
    return sdg.InterfaceProblem(V, dirichlet=1, jump=1).solve()


def read(path):
    """The pieces of each step, by time."""
    steps = {}
    for entry in ElementTree.parse(path).iter("DataSet"):
        index = path.parent / entry.get("file")
        pieces = ElementTree.parse(index).iter("Piece")
        steps[float(entry.get("timestep"))] = [meshio.read(index.parent / piece.get("Source")) for piece in pieces]
    return steps


def joined(pieces, name):
    return np.concatenate([piece.point_data[name] for piece in pieces])


def test_a_jump_stays_sharp(step, folder):
    sdg.write(folder / "new" / "step.pvd", step)
    (pieces,) = read(folder / "new" / "step.pvd").values()
    areas = np.zeros(2)
    for piece in pieces:
        quads, side = piece.cells_dict["quad"], piece.cell_data["material"][0] - 1
        np.testing.assert_allclose(piece.point_data["u"][quads], np.tile(side[:, None], 4), atol=1e-10)
        x, y = piece.points[quads, :2].T
        areas += np.bincount(side, np.abs((x * np.roll(y, 1, 0) - y * np.roll(x, 1, 0)).sum(axis=0)) / 2, minlength=2)
    np.testing.assert_allclose(areas, [0.63**2 * np.pi, 4 - 0.63**2 * np.pi], atol=2e-3)


def test_several_fields_with_odd_names(step, folder):
    V = step.function_space
    x, smooth = ufl.SpatialCoordinate(V.mesh), fem.Function(fem.functionspace(V.mesh, ("Q", 2)))
    smooth.interpolate(lambda x: x[0] * x[1] ** 2)
    odd = """T <"°C"> & 'β'"""
    sdg.write(folder / "a & b.pvd", {odd: step * x, "stock": smooth, "tensor": ufl.outer(x, x), "flux": step.flux})
    pieces = read(folder / "a & b.pvd")[0]
    points = np.vstack([piece.points for piece in pieces])
    np.testing.assert_allclose(joined(pieces, odd), points * (np.hypot(*points.T[:2]) > 0.63)[:, None], atol=1e-10)
    np.testing.assert_allclose(joined(pieces, "stock"), points[:, 0] * points[:, 1] ** 2, atol=1e-10)
    np.testing.assert_allclose(joined(pieces, "tensor").reshape(-1, 3, 3), points[:, None] * points[..., None])
    np.testing.assert_allclose(joined(pieces, "flux"), 0, atol=1e-8)


def test_time_series_survives_failures_and_reruns(step, folder):
    path, cut = folder / "series.pvd", step.function_space.cut

    def peaks():
        found = {t: joined(pieces, "u").max().round(9) for t, pieces in read(path).items()}
        COMM.barrier()
        return found

    for t in (0, 0.5, 1):
        sdg.write(path, {"u": (1 + t) * step}, t)
    assert peaks() == {0: 1, 0.5: 1.5, 1: 2}

    with pytest.raises(ZeroDivisionError):
        sdg.write(path, {"u": cut.piecewise(0, lambda x: 1 / (COMM.rank > 0))}, 0.5)
    blocker = folder / "series_data" / f"step000003_rank{COMM.size - 1}.vtu"
    if COMM.rank == 0:
        blocker.mkdir()
    with pytest.raises(IsADirectoryError):
        sdg.write(path, step, 0.5)
    assert peaks() == {0: 1, 0.5: 1.5, 1: 2}

    if COMM.rank == 0:
        blocker.rmdir()
    sdg.write(path, {"u": 7 * step}, 0.5)
    assert peaks() == {0: 1, 0.5: 7}
    assert len(list(blocker.parent.iterdir())) == 2 * (COMM.size + 1)


def test_bad_requests(step, folder):
    for arguments, message in [
        ((folder / "u.xdmf", step), "end in .pvd"),
        ((folder / "u.pvd", [step, step.copy()]), "same name"),
        ((folder / "u.pvd", {"a\0": step}), "printable"),
        ((folder / "u.pvd", step, np.nan), "finite"),
        ((folder / "u.pvd", ufl.SpatialCoordinate(step.function_space.mesh)), "belongs to a CutMesh"),
    ]:
        with pytest.raises(ValueError, match=message):
            sdg.write(*arguments)


def test_arrays_for_pyvista(step):
    cells, types, points, values = sdg.vtk_mesh(step, subdivisions=2)
    quads = cells.reshape(len(types), 5)
    assert (quads[:, 0] == 4).all() and (types == 9).all()
    np.testing.assert_allclose(values[quads[:, 1:]], np.hypot(*points.T[:2])[quads[:, 1:]] > 0.63, atol=1e-10)


def test_plot(step, folder):
    ax = sdg.plot(step, folder / "step.png", cells=True, cmap="gray")
    assert (ax is None) == (COMM.rank > 0)
    if ax is not None:
        from matplotlib import pyplot

        assert ax.collections[0].get_clim() == pytest.approx((0, 1), abs=1e-9)
        image = pyplot.imread(folder / "step.png")
        assert image[len(image) // 2, int(0.45 * image.shape[1]), :3].max() < 0.01


def test_a_time_series_follows_a_moving_interface(folder):
    msh = square(10)
    for radius in (0.3, 0.5):
        sdg.write(folder / "front.pvd", sdg.CutMesh(msh, sdg.Circle((0, 0), radius)).piecewise(1, 0), t=radius)
    steps = read(folder / "front.pvd")
    assert list(steps) == [0.3, 0.5]
    for radius, pieces in steps.items():
        inside = np.vstack([piece.points for piece in pieces])[joined(pieces, "f").ravel() == 1]
        assert np.linalg.norm(inside, axis=1).max() == pytest.approx(radius)


def test_pictures_of_a_vector_and_of_a_cut():
    cut = sdg.CutMesh(square(6), sdg.Polygon([(-0.5, -0.5), (0.6, -0.3), (0, 0.7)]))
    of_vector, of_cut = sdg.plot(ufl.as_vector([cut.piecewise(3, 3), 4])), sdg.plot(cut)
    if COMM.rank == 0:
        colours, *_, arrows = of_vector.collections
        np.testing.assert_allclose(colours.get_array(), 5)
        np.testing.assert_allclose(arrows.V / arrows.U, 4 / 3)
        _, regular, interface, seams, _ = of_cut.collections
        assert len(regular.get_segments()) + len(interface.get_segments()) == 36 and len(seams.get_segments()) > 100
