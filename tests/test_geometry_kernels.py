"""The kernels of the geometry, against full searches and closed forms in plain NumPy."""

import numpy as np
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.arrays import between, cross, dot, gauss, length
from sdg_dolfinx.geometry import cell_maps
from sdg_dolfinx.geometry.contacts import Contacts
from sdg_dolfinx.geometry.curves import CurveSet
from sdg_dolfinx.geometry.proximity import Nearest, clusters
from sdg_dolfinx.geometry.segments import segment, within_memory
from sdg_dolfinx.mesh_cells import MeshCells

from helpers import grid_arrays, mesh_from_arrays

pytestmark = pytest.mark.serial

RNG = np.random.default_rng(0)
CENTRES, RADII = RNG.uniform(-0.7, 0.7, (2, 9)), RNG.uniform(0.1, 0.25, 9)
DISCS = [sdg.Circle(centre, radius) for centre, radius in zip(CENTRES.T, RADII)]
BOX = np.array([[-1.0, -1], [1, 1]])


def segments_of(shapes, longest=0.05):
    curves = CurveSet([shape._parts[0] for shape in shapes])
    return curves, segment(curves, BOX, longest)


def test_segments_are_short_convex_and_cover_their_curve():
    shape = sdg.ParametricCurve(
        lambda t: (0.5 + 0.2 * np.sin(3 * t)) * np.array([np.cos(t), np.sin(t)]), (0, 2 * np.pi)
    )
    curves, segments = segments_of([shape], 0.01)
    np.testing.assert_array_equal(segments.t[0, 1:], segments.t[1, :-1])
    np.testing.assert_array_equal(segments.t[[0, 1], [0, -1]], curves.span[:, 0])
    np.testing.assert_allclose([segments.x, segments.velocity], curves.derivatives(segments.curve, segments.t, 1))
    curvature = curves.frame(segments.curve[:, None], between(*segments.t, np.linspace(0.01, 0.99, 9))).curvature
    assert segments.lengths.max() <= 0.01 and (curvature.min(axis=1) * curvature.max(axis=1) > 0).all()


def test_a_kernel_that_gave_up_runs_again_or_is_refused():
    def collect(most):
        return [np.broadcast_to(0, min(most, 3_000_000))]

    assert len(within_memory(collect, 1, "It", "")[0]) == 3_000_000
    with pytest.raises(ValueError, match="It would take about"):
        within_memory(collect, 10**12, "It", "")


def test_clusters_of_many_equal_points():
    which = RNG.integers(5, size=300)
    found = clusters(CENTRES[:, which], 1e-12)
    np.testing.assert_array_equal(found[:, None] == found, which[:, None] == which)


def test_nearest_segments():
    curves, segments = segments_of(DISCS)
    x, group = RNG.uniform(-1, 1, (2, 500)), RNG.integers(9, size=500)
    nearest, way = Nearest(curves, segments, segments.curve, 10), x - CENTRES[:, group]
    row, distance, normal = nearest(x, group)
    np.testing.assert_array_equal(segments.curve[row], group)
    np.testing.assert_allclose([distance, *normal], [length(way) - RADII[group], *(way / length(way))], atol=1e-9)
    np.testing.assert_array_equal(np.abs(nearest(x, group, 0.2)[1]) < 0.2, np.abs(distance) < 0.2)
    assert np.isinf(nearest(x, 9)[1]).all()


def test_contacts_and_necks_of_circles():
    curves, segments = segments_of(DISCS)
    shares = np.array_split(np.arange(len(segments)), 3)
    found = Contacts.joined([Contacts.of(curves, segments, 1e-13, 0.1, share) for share in shares])
    i, j = np.triu_indices(9, 1)
    apart = length(CENTRES[:, i] - CENTRES[:, j])
    outer, inner = apart - RADII[i] - RADII[j], np.abs(RADII[i] - RADII[j]) - apart
    x = curves.derivatives(segments.curve[found.segment], found.t, 0)[0]
    assert len(found.t) == 4 * ((outer < 0) & (inner < 0)).sum() > 0
    assert ((np.abs(length(x[..., None] - CENTRES[:, None]) - RADII) < 1e-12).sum(axis=1) == 2).all()
    gaps = np.maximum(outer, inner)
    np.testing.assert_allclose(np.sort(found.necks.gap), np.sort(gaps[(gaps > 0) & (gaps < 0.1)]), atol=1e-12)


def test_measures_of_cells(cells):
    mesh = MeshCells.of(mesh_from_arrays(*grid_arrays(5, 0.2), seed=1))
    corners = mesh.corners(slice(None))
    np.testing.assert_allclose([*mesh.centres, mesh.diameters], [*corners.mean(axis=1), cell_maps.diameters(corners)])
    assert mesh.is_affine == (mesh.type.size == 3) and not mesh.is_congruent[1:].any()


def test_crossings_and_strips_of_a_circle(cells):
    cut = sdg.CutMesh(mesh_from_arrays(*grid_arrays(9, 0.2), seed=1), sdg.Circle((0, 0), 0.6))._layout.cut
    cell, facet, fraction, _, t, _ = cut.crossings
    start, end = cell_maps.edge_ends(cut.corners[:, :, cell], facet)
    np.testing.assert_allclose(start + fraction * (end - start), [0.6 * np.cos(t), 0.6 * np.sin(t)], atol=1e-12)
    np.testing.assert_allclose(cut.corner_eta, length(cut.corners) - 0.6, atol=1e-12)
    nodes, weights = gauss(5)
    areas = np.bincount(cut.strips.cell, cut.fill(cut.strips, nodes, nodes)[2] @ np.outer(weights, weights).ravel())
    np.testing.assert_allclose(areas, np.abs(cell_maps.signed_areas(cut.corners)), atol=1e-12)
    assert (cut.arcs.end - cut.arcs.start).sum() == pytest.approx(2 * np.pi, abs=1e-12)


def test_pieces_tile_their_leaves_and_seams_close_them(cells):
    shapes = [
        *DISCS[:4],
        sdg.Polygon([(-0.6, -0.4), (1.2, -0.3), (0.1, 0.7)]),
        sdg.Circle(CENTRES[:, 0], RADII[0] + 1e-3),
    ]
    layout = sdg.CutMesh(mesh_from_arrays(*grid_arrays(5, 0.2), seed=1), shapes)._layout
    split, seams, (nodes, weights) = layout.split, layout.seams, gauss(7)
    piece, x, area, _ = split.fill(slice(None), nodes, nodes)
    areas = np.bincount(piece, area @ np.outer(weights, weights).ravel())
    leaves = np.abs(cell_maps.signed_areas(split.leaves.corners))
    np.testing.assert_allclose(np.bincount(split.leaf, areas), leaves, atol=1e-12)
    whole = np.abs(cell_maps.signed_areas(layout.cells.corners(split.cells)))
    np.testing.assert_allclose(np.bincount(split.leaves.cell, leaves), whole)
    np.testing.assert_array_equal(split.material[piece], layout.arrangement.material_at(x[..., 24]))
    np.testing.assert_array_equal(split.locate(split.cell_of[piece], x[..., 24], lambda rows, _: rows >= 0), piece)

    on, velocity = seams.arcs.at(split.curves, nodes)
    swept, is_piece = cross(on, velocity) @ weights / 2, layout.is_split[seams.cells] & (seams.cells >= 0)
    np.testing.assert_allclose(
        np.bincount(seams.parts[is_piece], np.array([swept, -swept])[is_piece]), areas, atol=1e-11
    )

    points, ahead = (split.points(piece, x + step) for step in (0, 1e-9))
    assert (split.frames.curve >= 0).any() and np.abs(points.local - 0.5).max() < 0.65
    slopes = dot(points.gradients.swapaxes(0, 1), np.ones(2))
    assert (np.abs((ahead.local - points.local) / 1e-9 - slopes) < 1e-4 * length(points.gradients.swapaxes(0, 1))).all()
