"""Random curves, meshes, degrees and contrasts end in an accurate solution with jumps, in a space with β.

For a long run: `python tests/test_random_problems.py 1000`.
"""

import sys

import numpy as np
import pytest

import sdg_dolfinx as sdg

from helpers import COMM, grid_arrays, manufactured, mesh_from_arrays, progress, two_waves


def random_interface(rng, n):
    kind = rng.choice(["circle", "ellipse", "formula", "points", "level set", "line", "wave", "on the grid"])
    centre, radius, angle = rng.uniform(-0.6, 0.6, 2), rng.uniform(0.25, 0.9), rng.uniform(0, 2 * np.pi)
    modes = np.arange(2, 6)[:, None]
    amplitudes, phases = rng.uniform(0, 0.45, (4, 1)) / modes**2, rng.uniform(0, 2 * np.pi, (4, 1))

    def reach(t):
        return radius * (1 + (amplitudes * np.cos(modes * t + phases)).sum(axis=0))

    def outline(t):
        return centre[:, None] + reach(t) * np.array([np.cos(t), np.sin(t)])

    def level_set(x):
        z = x[0] - centre[0] + 1j * (x[1] - centre[1])
        return np.abs(z) - reach(np.angle(z))

    nudge = rng.choice([0, 1, -1]) * 10.0 ** rng.uniform(-16, -3)
    return kind, {
        "circle": lambda: sdg.Circle(centre, radius),
        "ellipse": lambda: sdg.Ellipse(centre, (radius, radius * rng.uniform(0.4, 1)), angle),
        "formula": lambda: sdg.ParametricCurve(outline, (angle, angle + rng.choice([-2, 2]) * np.pi)),
        "points": lambda: sdg.SplineCurve(outline(np.linspace(0, 2 * np.pi, rng.integers(60, 200))).T),
        "level set": lambda: sdg.LevelSet(level_set),
        "line": lambda: sdg.Line(centre, (np.cos(angle), np.sin(angle))),
        "wave": lambda: sdg.ParametricCurve(lambda t: np.array([t, reach(t) - radius + centre[1]]), (-1, 1)),
        "on the grid": lambda: sdg.Circle(2 * np.round((centre + 1) * n / 2) / n - 1, np.ceil(radius * n) / n + nudge),
    }[kind]()


def check(seed):
    rng = np.random.default_rng(seed)
    n, degree = int(rng.integers(8, 30)), int(rng.choice([1, 1, 2, 2, 3, 3, 4, 4, 5, 6, 7, 8]))
    n = min(n, 120 // degree)
    kind, interface = random_interface(rng, n)
    beta = tuple(rng.permutation([1, 10 ** rng.uniform(0, 6)]))
    x, cells = grid_arrays(n, jitter=0 if kind == "on the grid" else rng.choice([0, 0.2]), seed=seed)
    cut = sdg.CutMesh(mesh_from_arrays(x, cells, seed=seed), interface)
    V, exact = sdg.functionspace(cut, degree, beta), two_waves(beta)
    scheme = rng.choice(["symmetric", "symmetric", "nonsymmetric", "incomplete"])
    uh = sdg.InterfaceProblem(V, **manufactured(cut, exact, beta), scheme=str(scheme)).solve()
    # What Q_m attains on each side alone, times a constant for the curvature of the Frenet coordinates.
    frenet = V._layout.cut
    sharpness = np.abs(frenet.frame(np.arange(len(frenet)), frenet.interval.T).curvature).max(initial=0)
    step = 2 / n * max(3.2, COMM.allreduce(sharpness, op=max))
    error = sdg.errornorm(uh, exact)
    bound = max(0.7 / 3 ** (degree - 1), 0.01) * (step / 2) ** (degree + 1) + 1e-10
    assert error < bound, f"seed {seed}: {kind}, n = {n}, m = {degree}, beta = {beta}"


@pytest.mark.parametrize("seed", [*range(24), 196] if COMM.size == 1 else range(8))
@pytest.mark.sampled(10)
def test_accurate(seed):
    check(seed)


if __name__ == "__main__":
    for seed in progress(range(int(sys.argv[1]))):
        check(seed)
