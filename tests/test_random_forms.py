"""Random weak forms with manufactured solutions converge at the optimal rates on the general space.

For the long run: `python tests/test_random_forms.py 0 200`.
"""

import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, dot, grad, inner, sym

import sdg_dolfinx as sdg

from helpers import errors, grid_arrays, mesh_from_arrays, progress, side_tags
from test_general import arguments, load_of, on_sides

SIZES = np.array([12, 18, 27, 40])
KINDS = ("tensor", "convection", "nonlinear", "elasticity")


def errors_on(n, seed):
    """Every number is a Constant, so that each kind of form is compiled once for a degree."""
    rng = np.random.default_rng(seed)
    kind, degree = KINDS[seed % 4], int(rng.integers(1, 5 if seed > 3 else 3))
    x, cells = grid_arrays(n)
    msh = mesh_from_arrays(x + rng.choice([0, 0.1]) * np.sin(np.pi * x) * np.sin(np.pi * x[:, ::-1]), cells, seed=seed)
    centre, axes = rng.uniform(-0.6, 0.6, 2), rng.uniform(0.55, 0.8, 2)
    cut = sdg.CutMesh(msh, sdg.Ellipse(centre, axes))
    V = sdg.functionspace(cut, degree, shape=(2,) if kind == "elasticity" else ())
    (u, v, x), uh, contrast = arguments(V), sdg.Function(V), rng.permutation([1, 10 ** rng.uniform(0, 6)])

    def constant(value):
        return fem.Constant(msh, np.array(value, dtype=float))

    def by_side(make):
        return cut.piecewise(constant(make()), constant(make()))

    def random_tensor():
        angle, skew = rng.uniform(0, np.pi), rng.uniform(-0.5, 0.5)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        return turn @ [[1, skew], [-skew, 10 ** rng.uniform(0, 1)]] @ turn.T

    scale = cut.piecewise(*contrast)
    beta, tensor = scale * (1 + dot(constant(rng.uniform(-0.3, 0.3, 2)), x)), by_side(random_tensor)
    wind, reaction = by_side(lambda: rng.uniform(-4, 4, 2)), by_side(lambda: rng.uniform(0, 20))
    drift, lam = constant(rng.uniform(-2, 2, 2)), by_side(lambda: rng.uniform(0, 4))
    law = {
        "tensor": lambda w: (beta * tensor * grad(w), reaction * w),
        "convection": lambda w: (beta * grad(w) - drift * w, dot(wind, grad(w)) + reaction * w),
        "nonlinear": lambda w: (beta * (1 + w**2 / 4) * grad(w), reaction * w**3),
        "elasticity": lambda w: (beta * (2 * sym(grad(w)) + lam * div(w) * ufl.Identity(2)), reaction * w),
    }[kind]

    scaled = ufl.elem_div(x - constant(centre), constant(axes))
    waves = [ufl.cos(dot(constant(rng.uniform(-2, 2, 2)), x) + constant(rng.uniform(0, 6))) for _ in range(2)]
    exact = (dot(scaled, scaled) - 1) / 4 / scale * (ufl.as_vector(waves) if V.value_shape else waves[0])
    natural = rng.integers(5)
    flux, rest = law(exact)
    bcs = [on_sides(V, exact, [side for side in (1, 2, 3, 4) if side != natural])]
    L = load_of(flux, rest, v, cut) + inner(dot(flux, ufl.FacetNormal(msh)), v) * ufl.ds(
        natural, subdomain_data=side_tags(msh), degree=2 * degree + 3
    )
    flux, rest = law(uh if kind == "nonlinear" else u)
    a = (inner(flux, grad(v)) + inner(rest, v)) * ufl.dx(degree=2 * degree + 3)
    problem = sdg.NonlinearProblem(a - L, uh, bcs=bcs) if kind == "nonlinear" else sdg.LinearProblem(a, L, bcs=bcs)
    return degree, errors(problem.solve(), exact)


def shortfall(seed):
    """Of the fitted rates in L² and H¹, below m + 1 and m."""
    degrees, found = zip(*(errors_on(int(n), seed) for n in SIZES))
    return (np.array([degrees[0] + 1, degrees[0]]) + np.polyfit(np.log(SIZES), np.log(found), 1)[0]).max()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.sampled(2)
def test_random_form(seed):
    assert shortfall(seed) < 0.4


if __name__ == "__main__":
    found = {seed: shortfall(seed) for seed in progress(range(*map(int, sys.argv[1:])))}
    if MPI.COMM_WORLD.rank == 0:
        print(f"{len(found)} problems. The rates fall short by at most {max(found.values()):.2f}.")
    assert not (missed := {seed: round(value, 2) for seed, value in found.items() if value >= 0.4}), missed
