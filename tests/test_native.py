"""The compiled kernels, against plain NumPy."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sdg_dolfinx import CutMesh, arrays, native
from sdg_dolfinx.elements.tensor import TensorTable, legendre_line
from sdg_dolfinx.geometry import cell_maps
from sdg_dolfinx.geometry.arcs import STRAIGHT, Arcs
from sdg_dolfinx.geometry.curves import Curve, CurveSet
from sdg_dolfinx.geometry.shapes import Circle
from sdg_dolfinx.solvers.hats import harmonic_mean

from helpers import run, square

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


def test_arcs():
    curves, s, ends = CurveSet([*Circle((0, 0), 3)._parts]), RNG.random((2, 4)), RNG.random((2, 2, 2))
    found = Arcs(np.array([0, STRAIGHT]), np.array([[1, 0], [1.5, 1]]), ends).at(curves, s, 2)
    on_circle = 3 * np.exp(1j * (1 + s[0] / 2)) * 0.5j ** np.arange(3)[:, None]
    start, end = ends[0, :, 1] + 1j * ends[1, :, 1]
    on_line = [start + (end - start) * s[1], end - start + 0 * s[1], 0 * s[1]]
    np.testing.assert_allclose(found[:, 0] + 1j * found[:, 1], np.stack([on_circle, on_line], axis=1), atol=1e-12)


def test_extents():
    """Each side of a normal line ends on the circle or on an edge."""
    cut = CutMesh(square(7), Circle((0, 0), 0.6))._layout.cut
    xi, frame, extent = cut.lines(cut.strips, along := RNG.random(3))
    np.testing.assert_array_equal(xi, arrays.between(cut.strips.start, cut.strips.end, along))
    np.testing.assert_array_equal(frame.normal, cut.frame(cut.strips.cell, xi).normal)
    x = frame.point[:, None] + extent * frame.normal[:, None]
    depth = 1 / 7 - np.abs(x - cut.corners.mean(axis=1)[:, None, cut.strips.cell, None]).max(axis=0)
    np.testing.assert_allclose(depth * extent, 0, atol=1e-14)
    assert (depth > -1e-14).all() and (extent[0] < extent[1]).all()
    assert ((extent.sum(axis=0) > 0) == cut.strips.side[:, None]).all()


def test_free_depth():
    """It ends halfway to the crossings of another circle."""
    cut = CutMesh(square(40), [Circle((0, 0), 0.5), Circle((0, 0), 0.58)])._layout.cut
    at, most = cut.crossings, 0.05 * 2**0.5
    x, _, normal, *_ = cut.curves.frame(at.curve, at.t)
    gaps = x[:, None] - x[..., None]
    here, there = np.nonzero((at.curve != at.curve[:, None]) & (np.hypot(*gaps) < 2.5 * most))
    heights, expected = (gaps * normal[..., None]).sum(axis=0)[here, there], np.full((len(cut), 2), most)
    np.minimum.at(expected, (at.cell[here], (heights > 0).astype(int)), np.abs(heights) / 2)
    np.testing.assert_allclose(cut.free_depth(1), expected)
    assert (expected.min(axis=1) < 0.041).all()


def test_rows_times_their_matrices():
    vectors, matrices, which = RNG.random((5, 6)), RNG.random((3, 6, 9)), np.array([2, 0, 2, 1, 1])
    expected = np.einsum("ri,rij->rj", vectors, matrices[which])
    np.testing.assert_allclose(arrays.times_matrices(vectors, matrices, which), expected)


@pytest.mark.parametrize("kind", [cell_maps.TRIANGLE, cell_maps.QUADRILATERAL])
def test_reference_points(kind):
    corners = 1000 + kind.corners[..., None] + RNG.uniform(-0.15, 0.15, (2, kind.size, 6))
    reference = RNG.uniform(-0.1, 1.1, (2, 6, 4))
    found = cell_maps.pull_back(corners, cell_maps.push_forward(corners, reference))
    np.testing.assert_allclose(found, reference, atol=1e-11)


def test_frenet_points():
    """Around a circle, η and ξ are the polar coordinates."""
    cut = CutMesh(square(7), Circle((0, 0), 0.6))._layout.cut
    nodes, weights = arrays.gauss(8)
    filled, x, area = cut.fill(cut.strips, nodes, nodes)
    radius = np.hypot(*x)
    for points in (filled, cut.locate(filled.cell, x)):
        np.testing.assert_allclose(points.eta, radius - 0.6, atol=1e-11)
        np.testing.assert_allclose([np.cos(points.xi), np.sin(points.xi)], x / radius, atol=1e-11)
        np.testing.assert_allclose(points.grad_eta, x / radius, atol=1e-11)
        np.testing.assert_allclose(points.grad_xi, [-x[1], x[0]] / radius**2, atol=1e-11)
    np.testing.assert_allclose(np.bincount(filled.cell, area @ np.outer(weights, weights).ravel()), (2 / 7) ** 2)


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


@pytest.mark.parametrize("kind", [cell_maps.TRIANGLE, cell_maps.QUADRILATERAL])
def test_bent_hat_moments(kind):
    x, (far, ratio), weights = RNG.random((2, 3, 6)) / 2, 0.1 + RNG.random((2, 3, 4)), RNG.random((3, 6))
    factors, gradients = np.pad(kind.hats, ((0, 4 - kind.size), (0, 0))).T.copy(), RNG.random((2, 2, 3, 6))
    table = TensorTable(legendre_line(2), RNG.random((3, 6)), RNG.random((3, 2)), lambda: gradients)

    def hats(x):
        weighted = np.einsum("kc,krp->rcp", factors, [x[0] ** 0, *x, x[0] * x[1]])
        weighted *= harmonic_mean((x[0] + 2 * x[1])[:, None], far[..., None], ratio[..., None])
        return weighted / weighted.sum(axis=1, keepdims=True)

    fields = x, *np.eye(2)[..., None, None], *gradients, [[[1]], [[2]]], [x[0] + 2 * x[1], weights]
    fields, found = [native.reals(field, x.shape) for field in fields], np.zeros((3, 10, 4))
    native.run("bent_hat_moments", 3, 3, 6, 2, table.first, table.second, factors, far, ratio, fields, found)
    slopes = [hats(x + 1e-20j * step[:, None, None]).imag * 1e20 for step in np.eye(2)]
    expected = np.einsum("drip,drcp,rp->ric", [table.basis(0), table.basis(1)], slopes, weights)
    np.testing.assert_allclose(found[:, :-1], expected, atol=1e-12)
    np.testing.assert_allclose(found[:, -1], np.einsum("rcp,rp->rc", hats(x), weights), atol=1e-12)


@pytest.mark.parametrize("size", [1, 6, 13])
def test_sums(size):
    matrices, starts = RNG.normal(size=(9, size, size)), np.array([0, 1, 5])
    np.testing.assert_allclose(arrays.sum_runs(matrices, starts), np.add.reduceat(matrices, starts))


def test_graphs():
    first, second = RNG.integers(200, size=(2, 120))
    graph = sparse.csr_array((np.ones(120), (first, second)), shape=(200, 200))
    np.testing.assert_array_equal(arrays.linked(200, first, second), connected_components(graph, directed=False)[1])


@pytest.mark.serial
@pytest.mark.long
def test_ranks_that_start_at_once_share_one_cached_file(folder, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    run("-c", "from sdg_dolfinx import native; native._module()", ranks=2)
    assert len(list((folder / "sdg_dolfinx").iterdir())) == 1
