"""The compiled kernels, against plain NumPy."""

import numpy as np
import pytest

from sdg_dolfinx import native
from sdg_dolfinx.elements.tensor import TensorTable
from sdg_dolfinx.geometry import cell_maps
from sdg_dolfinx.geometry.curves import Curve, CurveSet
from sdg_dolfinx.geometry.shapes import Circle

from helpers import run

RNG = np.random.default_rng(0)


def test_curves():
    breaks, powers = np.cumsum(RNG.random(8)), RNG.normal(size=(10, 2, 7))
    curves = CurveSet([*Circle((1, 2), 3)._parts, Curve(breaks, powers, closed=False)])
    t = RNG.uniform(breaks[0] - 0.1, breaks[-1] + 0.1, 200)
    panel = np.clip(np.searchsorted(breaks, t) - 1, 0, 6)
    for k, found in enumerate(curves.derivatives(np.array(1), t, 4)):
        expected = np.polynomial.polynomial.polyval(
            t - breaks[panel], np.polynomial.polynomial.polyder(powers, k)[..., panel], False
        )
        np.testing.assert_allclose(found, expected, atol=1e-10)

    t = RNG.uniform(-20, 20, (5, 7))
    outward, frame = np.array([np.cos(t), np.sin(t)]), curves.frame(np.array(0), t)
    centre = np.array([1, 2])[:, None, None]
    for found, expected in zip(frame, (centre + 3 * outward, [-outward[1], outward[0]], outward, 3, 1 / 3)):
        np.testing.assert_allclose(found, expected, atol=1e-12)
    feet = curves.project(np.array(0), centre + RNG.uniform(0.5, 9, t.shape) * outward, t + 0.4, t - 1, t + 1)
    np.testing.assert_allclose(feet, t, atol=1e-12)


def test_extents():
    corners, angles = cell_maps.TRIANGLE.corners[..., None], RNG.uniform(0, 7, (1, 50))
    origin, way, found = (
        RNG.uniform(0.1, 0.4, (2, 1, 50)),
        np.array([np.cos(angles), np.sin(angles)]),
        np.empty((2, 1, 50)),
    )
    cells = map(native.reals, (cell_maps.outward_normals(corners), cell_maps.edges(corners)[0], [2.0]))
    native.run("extents", 1, 50, native.integers([0]), origin, way, 3, 1, *cells, found)
    x, y = origin[:, None] + found * way[:, None]
    np.testing.assert_allclose(np.min([x, y, 1 - x - y], axis=0), 0, atol=1e-14)
    assert (found[0] < 0).all() and (found[1] > 0).all()


@pytest.mark.parametrize(("size", "lines", "each"), [(2, 1, 1), (4, 7, 5), (10, 70, 1)])
@pytest.mark.parametrize("direction", [None, 1])
def test_tables(size, lines, each, direction):
    gradients = RNG.random((2, 2, 3, lines * each))
    table = TensorTable(RNG.random((2, size, 3, lines * each)), RNG.random((2, size, 3, lines)), lambda: gradients)
    matrices, which = RNG.random((4, 5, size**2)).round(1), np.array([3, 0, 3])
    np.testing.assert_allclose(table.combinations(matrices, which, direction), matrices[which] @ table.basis(direction))


def test_line_grams():
    a, w, found = RNG.random((9, 6, 5)), RNG.random((6, 5)), np.zeros((2, 2, 3, 9, 9))
    native.run("line_grams", 9, 6, 5, a, w, 3, 3 * 81, found)
    np.testing.assert_allclose(found[:, 0].reshape(6, 9, 9), np.einsum("ilp,jlp,lp->lij", a, a, w))
    assert not found[:, 1].any()


@pytest.mark.parametrize("size", [4, 9, 32])
def test_element_products(size):
    rows, matrix, x, found = RNG.integers(50, size=(20, size)), RNG.random((size, size)), RNG.random(50), np.zeros(50)
    native.run("add_element_products", 20, size, rows, matrix, x, found)
    np.testing.assert_allclose(found, np.bincount(rows.ravel(), (x[rows] @ matrix).ravel(), 50))


@pytest.mark.serial
@pytest.mark.long
def test_ranks_that_start_at_once_share_one_cached_file(folder, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    run("-c", "from sdg_dolfinx import native; native._module()", ranks=2)
    assert len(list((folder / "sdg_dolfinx").iterdir())) == 1
