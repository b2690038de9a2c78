"""Random scenes of discs, polygons, splines, lines and level sets are never refused, and never answered wrongly.

For a long run: `python tests/test_random_scenes.py 0 2000`.
"""

import sys
from unittest import mock

import numpy as np
import pytest
import ufl
from scipy import sparse
from scipy.sparse.linalg import splu

import sdg_dolfinx as sdg
from sdg_dolfinx.geometry.split_cells import SplitCells
from sdg_dolfinx.tagging import sorting

import scenes
from helpers import COMM, conductance, grid_arrays, mesh_from_arrays


def random_figures(rng, n):
    """Half of the scenes have all their points on the mesh's vertices or halfway between."""
    is_snapped, figures, discs = rng.random() < 0.5, [], []

    def snap(z):
        return np.round(2 * n * z) / (2 * n) if is_snapped else z

    def point():
        return snap(complex(*rng.uniform(0, 1, 2)))

    def disc(least=0.01):
        centre, radius = point(), max(snap(rng.uniform(least, 0.35)), is_snapped / (2 * n))
        if discs and rng.random() < 0.4:
            other, size = discs[-1]
            heading = 1j ** rng.integers(4) if is_snapped else np.exp(2j * np.pi * rng.random())
            centre = other + heading * (size + rng.choice([1, 1, -1]) * radius)
        discs.append((centre, radius))
        return scenes.star(centre, radius)

    def rectangle():
        low, size = point() - snap(0.2 + 0.2j), snap(complex(*rng.uniform(0.15, 0.6, 2)))
        return scenes.polygon(low + np.array([0, size.real, size, 1j * size.imag]))

    def polygon():
        count, centre = rng.integers(3, 7), point()
        angles = (np.arange(count) + rng.uniform(0, 0.4, count)) * 2 * np.pi / count + rng.uniform(0, 7)
        return scenes.polygon(centre + snap(rng.uniform(0.25, 0.45, count) * np.exp(1j * angles)))

    def line():
        return scenes.half_plane(point(), np.exp(2j * np.pi * (rng.integers(8) / 8 if is_snapped else rng.random())))

    def level_set():
        kind, centre, heading = rng.integers(3), point(), np.exp(2j * np.pi * rng.random() * (not is_snapped))
        if kind == 0:
            return scenes.level_set([disc(0.05)])
        centre = snap(0.3 + 0.3j + 0.4 * centre)
        if kind == 1:
            radius = snap(rng.uniform(0.15, 0.25))
            return scenes.level_set([scenes.star(centre + way * heading * 0.6 * radius, radius) for way in (1, -1)])
        return scenes.level_set([scenes.half_plane(centre, heading * way) for way in (1, 1j)], np.maximum)

    def spline():
        return scenes.star(point(), rng.uniform(0.1, 0.3), rng.uniform(0.05, 0.25), rng.integers(2, 5))

    kinds = [disc, disc, disc, rectangle, polygon, line, level_set, spline]
    figures += [kinds[k]() for k in rng.integers(len(kinds), size=rng.integers(1, 5))]
    return figures, is_snapped


def is_positive_definite(matrix):
    offsets, columns, values = matrix.getValuesCSR()
    rows = sparse.csr_array((values, columns, offsets), shape=(len(offsets) - 1, matrix.getSize()[1]))
    whole = sparse.vstack(COMM.allgather(rows), format="csc")
    factors = splu(whole, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return (factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all()


def polynomials_only():
    """x and y are no polynomials of Frenet coordinates, so only this way can a linear solution be exact at a curve."""
    lack_one_arc = sorting._lack_one_arc

    def all_cut(mesh, arrangement, nudged, crossings):
        is_split = lack_one_arc(mesh, arrangement, nudged, crossings)
        is_split[crossings.cell] = True
        return is_split

    return mock.patch.object(sorting, "_lack_one_arc", all_cut), mock.patch.object(SplitCells, "_bend_pieces")


def check_scene(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(6, 13))
    figures, is_snapped = random_figures(rng, n)
    scale, distance = 10.0 ** rng.choice([0, 0, 6, -6]), rng.choice([0, 0, 10, 1000])
    origin = scale * distance * np.array([1, -0.7])
    shapes = [figure.make(lambda z: complex(*origin) + scale * z, scale) for figure in figures]

    def cut_of(n, jitter=0.0):
        x, cells = grid_arrays(n, jitter, seed)
        return sdg.CutMesh(mesh_from_arrays(origin + scale * (x + 1) / 2, cells, seed=seed), shapes)

    def linear_error(cut):
        def exact(x):
            return (2 * (x[0] - origin[0]) - (x[1] - origin[1])) / scale

        V = sdg.functionspace(cut, 1)
        return sdg.errornorm(sdg.InterfaceProblem(V, 0, exact, beta=1).solve(), exact) / scale

    cut, (areas, length) = cut_of(n, 0 if is_snapped else 0.2), scenes.areas_and_length(figures, 2 * n)
    # Far from the origin, the coordinates themselves are less accurate than 1e-10.
    tolerance = 1e-10 + 1e-11 * distance
    for k, area in enumerate(areas):
        found = sdg.assemble_scalar(cut.piecewise(*np.eye(len(areas))[k]) * ufl.dx(degree=1)) / scale**2
        assert abs(found - area) < tolerance, f"area {k}: {found} for {area}"
    found = sdg.assemble_scalar(1 * cut.dgamma(degree=1)) / scale
    assert abs(found - length) < tolerance, f"length: {found} for {length}"

    if all(figure.is_straight for figure in figures):
        error = linear_error(cut)
    else:
        first, second = polynomials_only()
        with first, second:
            error = linear_error(cut_of(n, 0 if is_snapped else 0.2))
    assert error < 1e-8, f"linear solution: {error}"

    beta = tuple(10 ** rng.uniform(-0.5, 0.5, len(areas)))
    coarse, problem = conductance(cut, beta, 3)
    assert is_positive_definite(problem.A)
    fine = conductance(cut_of(n + 5), beta, 3)[0]
    assert abs(coarse / fine - 1) < 3e-3, f"conductance: {coarse} and {fine}"


@pytest.mark.parametrize("seed", range(8) if COMM.size == 1 else range(8, 11))
def test_random_scene(seed):
    check_scene(seed)


if __name__ == "__main__":
    failures = 0
    for seed in range(*map(int, sys.argv[1:])):
        try:
            check_scene(seed)
        except (AssertionError, ValueError, sdg.ConvergenceError) as error:
            failures += 1
            print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
    print(f"{failures} failures")
    sys.exit(failures > 0)
