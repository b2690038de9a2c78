"""The compiled kernels of tables, bases, facets and the dofmap, against Basix and plain NumPy."""

import basix
import numpy as np
import pytest

from sdg_dolfinx import CutMesh, native, switches
from sdg_dolfinx.arrays import gauss
from sdg_dolfinx.elements.boxes import Boxes
from sdg_dolfinx.elements.continuous import ContinuousFrenetElement
from sdg_dolfinx.elements.frenet import FrenetElement
from sdg_dolfinx.elements.gram import gram_root, largest_ratios, side_integrals
from sdg_dolfinx.elements.tensor import SLOPES, VALUES, TensorTable, lagrange_line, legendre, legendre_line
from sdg_dolfinx.geometry import cell_maps
from sdg_dolfinx.geometry.shapes import Circle
from sdg_dolfinx.products import Product, add_integrals, integrals_of_runs
from sdg_dolfinx.quadrature.batches import INTERIOR_FACET, batches, oriented
from sdg_dolfinx.quadrature.rules import Rule

from helpers import square

RNG = np.random.default_rng(0)
ALL = VALUES + SLOPES


def assert_close(found, expected, tolerance=1e-12):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max(initial=0))


def plain_tables(table):
    """Shape (values and slopes, rows, products, points)."""
    s = table.s.repeat(table.r.shape[1] // table.s.shape[1], axis=1)
    (a, da), (b, db) = (legendre(table.line.size - 1, coordinate) for coordinate in (table.r, s))
    values, by_r, by_s = (np.einsum("irp,jrp->rijp", *pair) for pair in ((a, b), (da, b), (a, db)))
    slopes = by_r * table.gradients()[0, :, :, None, None] + by_s * table.gradients()[1, :, :, None, None]
    return np.array([values, *slopes]).reshape(3, len(s), -1, s.shape[1])


def plain_grams(tables, weights, target, count):
    """The masses and the energies."""
    grams = np.zeros((count, 3, tables.shape[2], tables.shape[2]))
    np.add.at(grams, target, (tables * weights[:, None] @ tables.swapaxes(2, 3)).swapaxes(0, 1))
    return grams[:, 0], grams[:, 1] + grams[:, 2]


def positive_matrices(count, size):
    roots = RNG.normal(size=(count, size, size + 3))
    return roots @ roots.swapaxes(1, 2)


def bound(matrices):
    return (np.abs(np.linalg.eigvals(matrices)) ** 16).sum(axis=-1) ** (1 / 16)


@pytest.mark.parametrize("degree", [1, 4, 9])
def test_polynomials_are_those_of_basix(degree):
    s = RNG.uniform(-0.1, 1.1, (2, 7))
    assert_close(legendre_line(degree).table(s), legendre(degree, s))
    line = basix.create_element(
        basix.ElementFamily.P, basix.CellType.interval, degree, basix.LagrangeVariant.gll_warped
    )
    expected = line.tabulate(1, s.reshape(-1, 1))[..., 0].swapaxes(1, 2)
    assert_close(lagrange_line(line.points[:, 0]).table(s.ravel()), expected)


@pytest.mark.parametrize(("size", "lines", "each"), [(3, 1, 1), (2, 1, 2), (4, 7, 5), (5, 9, 1), (10, 30, 1)])
@pytest.mark.parametrize("functions", [1, 5, 14])
def test_tables(size, lines, each, functions):
    gradients = RNG.random((2, 2, 3, lines * each if functions > 1 else 1))
    table = TensorTable(legendre_line(size - 1), RNG.random((3, lines * each)), RNG.random((3, lines)), gradients.copy)
    plain, weights, which = plain_tables(table), RNG.random(table.r.shape), np.array([3, 0, 0])
    matrices = RNG.random((4, functions, size**2)) * (RNG.random((4, 1, size**2)) < 0.7)
    assert_close(table.combinations(matrices, which, ALL), matrices[which] @ plain)
    assert_close(table.combinations(matrices, which, (1,)), matrices[which] @ plain[2:])
    assert_close([table.field(matrices[which, 0], each) for each in ALL], (matrices[which] @ plain)[:, :, 0])
    assert_close(moments := table.moments(weights), plain[0] @ weights[..., None])
    native.run(
        "multiply_columns", 3, functions, size**2, matrices, which, moments, found := np.empty((3, functions, 1))
    )
    assert_close(found, matrices[which] @ moments)

    chosen, (masses, alone, energies) = RNG.integers(size**2, size=functions), np.zeros((3, 4, functions, functions))
    assert_close(table.some(chosen, ALL), plain[:, :, chosen])
    table.add_grams(chosen, weights, which, masses, energies)
    table.add_grams(chosen, weights, which, alone, None)
    for found, expected in zip(([masses, alone], [energies]), plain_grams(plain[:, :, chosen], weights, which, 4)):
        assert_close(found, [expected] * len(found))


@pytest.mark.parametrize(("sizes", "points"), [((1, 1), 1), ((9, 6), 7), ((16, 16), 20), ((5, 3), 130), ((19, 27), 3)])
def test_integrals_of_products(sizes, points, monkeypatch):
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
    monkeypatch.setattr(switches, "BATCH_ENTRIES", 6 * sum(sizes) ** 2)
    runs = integrals_of_runs(np.array([0, 1, 2]), np.array([0, 1, 2, 2]), weights, products, found.shape[1:])
    first, second, third = np.concatenate([matrices for _, matrices in runs])
    np.testing.assert_allclose([second + 1, first + third + 1], expected[::2])


@pytest.mark.parametrize("size", [1, 6, 13])
def test_roots_and_ratios(size):
    upper, lower = positive_matrices(5, size), positive_matrices(3, size + 2)
    assert_close(gram_root(upper), np.linalg.cholesky(upper))
    assert_close(gram_root(upper, inverts=True), np.linalg.inv(np.linalg.cholesky(upper)))
    root = gram_root(np.ones((size, size)))
    assert_close(root @ root.T, np.ones((size, size)))
    rows, which = np.array([4, 0, 1, 1]), np.array([2, 2, 0, 1])
    expected = bound(np.linalg.solve(lower[which, :size, :size], upper[rows]))
    assert_close(largest_ratios(upper, rows, lower, which), expected, 1e-10)


@pytest.mark.parametrize(("functions", "points"), [(4, 5), (16, 6)])
def test_flux_bounds(functions, points):
    slopes, vectors = RNG.normal(size=(2, 4, points, functions)), RNG.normal(size=(2, 4, points))
    starts, found = np.array([0, 1, 4]), np.empty(2)
    native.run("flux_bounds", 2, starts, points, functions, *slopes, vectors, np.empty(2000), found)
    fluxes = np.einsum("drpf,drp->rpf", slopes[..., 1:], vectors)
    assert_close(found, bound(np.add.reduceat(fluxes.swapaxes(1, 2) @ fluxes, starts[:-1])))


@pytest.mark.parametrize("size", [3, 15])
def test_piece_bases(size):
    (masses, energies), chosen = positive_matrices(4, size).reshape(2, 2, size, size), RNG.permutation(20)[:size]
    energies[:, 0] = energies[:, :, 0] = 0
    found, of_basis = np.zeros((2, size, 20)), energies.copy()
    native.run("piece_bases", 2, size, chosen, 20, masses, of_basis, found)
    basis, masses = found[..., chosen], masses / masses[:, :1, :1]
    assert_close(basis.sum(axis=1), np.eye(size)[[0, 0]])
    assert_close(of_basis, basis @ energies @ basis.swapaxes(1, 2))
    assert_close(basis[:, 1:] @ (energies + masses) @ basis[:, 1:].swapaxes(1, 2), [np.eye(size - 1)] * 2)
    np.testing.assert_allclose(basis[:, 1:] @ masses[..., :1], 0, atol=1e-13)


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 4])
def test_bases_on_frenet_cells(degree):
    cut, rule, size = CutMesh(square(5), Circle((0.03, 0), 0.7))._layout.cut, (7, 5), (degree + 1) ** 2
    (along, along_weights), (across, across_weights) = map(gauss, rule)
    frenet, _, area = cut.fill(cut.strips, along, across)
    weights, beta = area * np.outer(along_weights, across_weights).ravel(), np.tile([1.0, 30.0], (len(cut), 1))

    def plain(boxes: Boxes):
        tables = plain_tables(boxes.products(degree, frenet))
        grams = plain_grams(tables, weights, 2 * frenet.cell + frenet.side, 2 * len(cut))
        return [gram.reshape(-1, 2, size, size) for gram in grams]

    general, paper = ContinuousFrenetElement(cut, degree, rule), FrenetElement(cut, degree, beta, rule)
    masses, energies = plain(general._boxes)
    found = side_integrals(cut, slice(0, len(cut)), cut.strips, degree, general._boxes, rule, np.array([3, 1]))
    assert_close(found.roots @ found.roots.swapaxes(2, 3), energies[..., 1:, 1:])
    assert_close(found.means, masses[:, :, 0])
    assert_close(found.masses, masses[..., [[3], [1]], [3, 1]])
    assert_close(general._integrals, (general.coefficients @ masses[..., :1])[..., 0], 1e-10)
    assert_close(general.coefficients.sum(axis=2), np.broadcast_to(np.eye(size)[0], (len(cut), 2, size)), 1e-10)

    for element, factors in ((general, np.ones_like(beta)), (paper, beta)):
        (masses, energies), basis = plain(element._boxes), element.coefficients
        expected = np.einsum("cs,csij->cij", factors, basis @ energies @ basis.swapaxes(2, 3))
        assert_close(element.diffusion_matrices(factors), expected, 1e-6)
        assert_close(expected[:, 1:, 1:], [np.eye(size - 1)] * len(cut), 1e-6)
    np.testing.assert_allclose(np.einsum("cs,csip,csp->ci", beta, basis, masses[:, :, 0])[:, 1:], 0, atol=1e-10)


def test_facet_quadrature():
    layout = CutMesh(square(6), Circle((0.03, 0), 0.6))._layout
    given = layout.cells.facet_entities(layout.cells.interior_facets, two_sided=True)
    facets, lengths = oriented(layout, given), np.zeros(len(given))
    assert (layout.is_regular[facets[:, 0]] <= layout.is_regular[facets[:, 2]]).all()
    for batch in batches(layout, INTERIOR_FACET, given, Rule.of(3)):
        np.add.at(lengths, batch.entity, batch.weights.sum(axis=1))
        for points in batch.sides.values():
            assert_close(cell_maps.push_forward(points.corners, points.reference), batch.sides[None].x, 1e-11)
            normals = cell_maps.outward_normals(points.corners)[:, points.facet, np.arange(len(points.cells))]
            assert_close(points.normal[..., 0], normals)
    assert_close(lengths, np.full(len(given), 2 / 6))


def test_numbering_of_nodes():
    nodes, is_nodal = RNG.integers(40, size=(9, 4), dtype=np.int32), native.indices(np.arange(9) % 3)
    marks, found = np.zeros(40, dtype=np.int32), np.empty_like(nodes)
    native.run("mark_used_nodes", 9, 4, nodes, is_nodal, marks)
    native.run("number_marks", 40, 7, marks)
    native.run("renumber_nodes", 9, 4, nodes, is_nodal, marks, found)
    used = np.unique(nodes[is_nodal > 0])
    np.testing.assert_array_equal(found, np.where(is_nodal[:, None], 7 + np.searchsorted(used, nodes), -1))
    assert (np.delete(marks, used) == -1).all()
