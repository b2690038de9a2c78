"""The compiled kernels, against plain NumPy."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sdg_dolfinx import arrays, native
from sdg_dolfinx.elements.tensor import TensorTable
from sdg_dolfinx.geometry import cell_maps
from sdg_dolfinx.geometry.curves import Curve, CurveSet
from sdg_dolfinx.geometry.shapes import Circle
from sdg_dolfinx.products import Product, add_integrals
from sdg_dolfinx.solvers.hats import harmonic_mean
from sdg_dolfinx.solvers.interpolations import from_corners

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


@pytest.mark.parametrize("size", [4, 9, 16, 32])
def test_element_products(size):
    rows, matrix, x, found = (
        RNG.integers(50, size=(20, size), dtype=np.int32),
        RNG.random((size, size)),
        RNG.random(50),
        np.zeros(50),
    )
    native.run("add_element_products", 20, size, rows, matrix, x, found)
    np.testing.assert_allclose(found, np.bincount(rows.ravel(), (x[rows] @ matrix).ravel(), 50))
    native.run("add_to_rows", 20, size, rows, matrix[0], sums := np.zeros(50))
    np.testing.assert_allclose(sums, np.bincount(rows.ravel(), np.tile(matrix[0], 20), 50))


@pytest.mark.parametrize(("sizes", "points"), [((1, 1), 1), ((9, 6), 7), ((16, 16), 20), ((5, 3), 130)])
def test_integrals_of_products(sizes, points):
    tables = [RNG.random((rows, size, points)) for size in sizes for rows in (4, 1)]
    starts, target, weights = [0, 0, sizes[0], sizes[0]], np.array([2, 0, 2, 2]), RNG.random((4, points))
    found, expected = np.ones((2, 3, sum(sizes), sum(sizes)))
    pairs = RNG.permutation(list(np.ndindex(4, 4)))[:11]
    products = [Product(tables[i], tables[j], RNG.random((4, 1)), (starts[i], starts[j])) for i, j in pairs]
    add_integrals(found, target, weights, products)
    for left, right, factor, (row, column) in products:
        block = expected[:, row : row + left.shape[1], column : column + right.shape[1]]
        np.add.at(block, target, left * (factor * weights)[:, None] @ right.swapaxes(1, 2))
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("kind", [cell_maps.TRIANGLE, cell_maps.QUADRILATERAL])
def test_bent_hats(kind):
    x, (far, ratio) = RNG.random((2, 3, 5)) / 2, 0.1 + RNG.random((2, 3, kind.size))

    def hats(x):
        weighted = kind.hat_values(*x) * harmonic_mean((x[0] + 2 * x[1])[:, None], far[..., None], ratio[..., None])
        return weighted / weighted.sum(axis=1, keepdims=True)

    frame, away = native.reals(np.eye(2)[..., None, None], (2, 2, 3, 5)), native.reals([[[1]], [[2]]], (2, 3, 5))
    found = np.empty((3, 3, kind.size, 5))
    native.run("bent_hats", kind.size, kind.hats, 3, 5, x, frame, x[0] + 2 * x[1], away, far, ratio, found)
    slopes = [hats(x + 1e-20j * step[:, None, None]).imag * 1e20 for step in np.eye(2)]
    np.testing.assert_allclose(found, [hats(x), *slopes], atol=1e-12)


@pytest.mark.parametrize("size", [1, 6, 13])
def test_sums_and_eigenvalues(size):
    roots = RNG.normal(size=(9, size, size))
    matrices, starts = roots @ roots.swapaxes(1, 2), np.array([0, 1, 5])
    np.testing.assert_allclose(arrays.sum_runs(matrices, starts), np.add.reduceat(matrices, starts))
    expected = (np.linalg.eigvalsh(matrices) ** 16).sum(axis=1) ** (1 / 16)
    np.testing.assert_allclose(arrays.largest_eigenvalues(matrices), expected)


def test_graphs_and_sparse_rows():
    first, second = RNG.integers(200, size=(2, 120))
    graph = sparse.csr_array((np.ones(120), (first, second)), shape=(200, 200))
    np.testing.assert_array_equal(arrays.linked(200, first, second), connected_components(graph, directed=False)[1])

    columns, values = np.argsort(RNG.random((30, 7)))[:, :4] - 1, RNG.random((30, 4)).round(1)
    found, expected = from_corners((30, 6), lambda rows: (columns[rows], values[rows])), np.zeros((30, 7))
    np.put_along_axis(expected, columns, values, axis=1)
    np.testing.assert_array_equal(found.toarray(), expected[:, :6])
    assert found.has_sorted_indices and found.nnz == np.count_nonzero(expected[:, :6])


def test_stencils():
    corners = native.indices(np.add.outer([0, 1, 3, 4], [0, 1, 3, 4]))
    matrix, neighbours, stencils = RNG.random((4, 4)), np.full((9, 9), -1, dtype=np.int32), np.zeros((9, 9))
    native.run("add_stencils", 4, corners, matrix, neighbours, stencils)
    found, expected = np.zeros((2, 9, 10))
    np.put_along_axis(found, neighbours, stencils, axis=1)
    np.add.at(expected, (corners[:, :, None], corners[:, None]), matrix)
    np.testing.assert_allclose(found, expected)


@pytest.mark.serial
@pytest.mark.long
def test_ranks_that_start_at_once_share_one_cached_file(folder, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    run("-c", "from sdg_dolfinx import native; native._module()", ranks=2)
    assert len(list((folder / "sdg_dolfinx").iterdir())) == 1
