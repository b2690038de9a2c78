"""Segmented pictures, in every form that users have them, against finite volumes on the pixels."""

import contourpy
import numpy as np
import pytest
import ufl
from matplotlib import pyplot
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

import sdg_dolfinx as sdg

from helpers import ROOT, conductance, square, unit_square

COINS = pyplot.imread(ROOT / "demos" / "data" / "coins.png") > 0.5
UNIT = [(0, 0), (1, 1)]


def finite_volumes(beta):
    """The conductance of the unit square, filled with these pixels."""
    (rows, columns), number = beta.shape, np.arange(beta.size).reshape(beta.shape)
    first, second = (np.append(number[:, along], number[along]) for along in (slice(-1), slice(1, None)))
    aspect = np.repeat([columns / rows, rows / columns], [rows * (columns - 1), (rows - 1) * columns])
    between = sparse.coo_array(
        (2 * aspect / (1 / beta.flat[first] + 1 / beta.flat[second]), (first, second)), [beta.size] * 2
    )
    between = (between + between.T).tocsc()
    left, right = (2 * columns / rows * beta * (np.arange(columns) == end) for end in (0, columns - 1))
    u = spsolve(sparse.diags(between.sum(axis=1) + (left + right).ravel(), format="csc") - between, left.ravel())
    return right.ravel() @ u


def sampled(values, order):
    def psi(x):
        rows, columns = values.shape
        return ndimage.map_coordinates(
            values, [(1 - x[1]) * rows - 0.5, x[0] * columns - 0.5], order=order, mode="nearest"
        )

    return sdg.LevelSet(psi)


def pixel_contours(mask):
    """Polygons, and whether each is an outer outline or that of a hole."""
    (rows, columns), padded = mask.shape, np.pad(np.pad(mask, 1, mode="edge"), 1).astype(float)
    x, y = (np.arange(columns + 4) - 1.5) / columns, (np.arange(rows + 4) - 1.5) / rows
    lines = contourpy.contour_generator(x, y, padded[::-1]).lines(0.5)
    is_outer = [line[:-1, 0] @ line[1:, 1] > line[1:, 0] @ line[:-1, 1] for line in lines]
    return [sdg.Polygon(line) for line in lines], is_outer


def as_interface(mask, kind):
    """With the β that is 10 on the mask, and 1 elsewhere."""
    if kind == "contours":
        polygons, is_outer = pixel_contours(mask)
        return polygons, (*np.where(is_outer, 10.0, 1.0), 1)
    make = {
        "image": lambda: sdg.Image(mask, UNIT),
        "mask": lambda: sampled(0.5 - mask, 0),
        "distance": lambda: sampled(ndimage.distance_transform_edt(~mask) - ndimage.distance_transform_edt(mask), 1),
        "blurred": lambda: sampled(0.5 - ndimage.gaussian_filter(mask.astype(float), 0.6), 1),
    }
    return make[kind](), (10, 1)


@pytest.fixture(scope="module")
def on_the_pixels():
    return finite_volumes(np.where(COINS, 10.0, 1.0))


@pytest.mark.parametrize("n", [32, *(pytest.param(n, marks=pytest.mark.long) for n in (64, 128, 256))])
@pytest.mark.parametrize(
    "kind",
    [
        "image",
        pytest.param("mask", marks=pytest.mark.long_in_parallel),
        *(pytest.param(kind, marks=pytest.mark.long) for kind in ("distance", "blurred", "contours")),
    ],
)
@pytest.mark.sampled(1)
def test_a_photograph(kind, n, on_the_pixels):
    interface, beta = as_interface(COINS, kind)
    assert conductance(sdg.CutMesh(unit_square(n), interface), beta)[0] == pytest.approx(on_the_pixels, rel=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_labels_keep_their_areas_and_places(seed):
    """Smooth grains and single pixels, in a box that is neither square nor the mesh's."""
    rng = np.random.default_rng(seed)
    labels = ndimage.gaussian_filter(rng.normal(size=(5, 24, 31)), (0, 2, 2)).argmax(axis=0)
    labels[rng.integers(24, size=9), rng.integers(31, size=9)] = rng.integers(5, size=9)
    cut = sdg.CutMesh(square(7), sdg.Image(labels, [(-1, -0.6), (0.55, 0.84)]))
    areas = [sdg.assemble_scalar(cut.piecewise(*np.eye(5)[k]) * ufl.dx(degree=1)) for k in range(4)]
    np.testing.assert_allclose(areas, np.bincount(labels.ravel())[1:] * 0.05 * 0.06, rtol=0, atol=1e-10)

    row, column = np.nonzero(ndimage.minimum_filter(labels, 3) == ndimage.maximum_filter(labels, 3))
    centres = np.stack([-1 + 0.05 * (column + 0.5), 0.84 - 0.06 * (row + 0.5)], axis=1)
    np.testing.assert_array_equal(sdg.evaluate(cut.piecewise(1, 2, 3, 4, 0), centres), labels[row, column])


def test_outlines_lose_their_staircase_and_keep_their_corners():
    y, x = (np.mgrid[:200, :200] + 0.5) / 200
    disc = sdg.CutMesh(unit_square(8), sdg.Image(np.hypot(x - 0.5, y - 0.5) < 0.3, UNIT))
    assert sdg.assemble_scalar(1 * disc.dgamma) == pytest.approx(0.6 * np.pi, rel=2e-3)
    block = sdg.CutMesh(unit_square(9), sdg.Image(np.maximum(abs(x - 0.5), abs(y - 0.5)) < 0.25, UNIT))
    assert conductance(block, (10, 1))[0] == pytest.approx(np.sqrt(31 / 13), rel=1e-4)


@pytest.mark.parametrize("label", [0, 1])
def test_a_picture_of_one_label(label):
    cut = sdg.CutMesh(unit_square(4), sdg.Image(np.full((3, 5), label), UNIT))
    assert conductance(cut, (7, 1), 1)[0] == pytest.approx(1 + 6 * label, rel=1e-10)
