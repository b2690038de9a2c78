"""Dirichlet conditions on interface cells act as on a fitted mesh, whatever else the form holds."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dot, dx, grad, inner, sym

import sdg_dolfinx as sdg

from helpers import side_tags
from test_general import arguments, general, on_sides

AT_THE_LEFT = sdg.Circle((-0.8, 0.03), 0.53)
LEFT = [(-1, y) for y in np.linspace(-0.99, 0.99, 41)]


@pytest.mark.parametrize("solver", ["linear", "nonlinear"])
def test_a_robin_term_on_all_of_ds_yields_to_the_condition(solver):
    V = general(8, 2, AT_THE_LEFT)
    (u, v, _), ds = arguments(V), ufl.Measure("ds", V.mesh, subdomain_data=side_tags(V.mesh))

    def solved(measure):
        w, bcs = sdg.Function(V), [on_sides(V, 0.0, [1])]
        F = V.cut.piecewise(10, 1) * dot(grad(u), grad(v)) * dx + 1000 * (u - 1) * v * measure
        if solver == "linear":
            return sdg.LinearProblem(ufl.lhs(F), ufl.rhs(F), bcs=bcs).solve()
        sdg.NonlinearProblem(ufl.replace(F, {u: w}), w, bcs=bcs).solve()
        return w

    assert sdg.errornorm(solved(ds), solved(ds((2, 3, 4)))) < 1e-9


def test_a_roller_takes_its_own_component_of_a_traction():
    V = general(8, 2, AT_THE_LEFT, shape=(2,))
    (u, v, _), ds = arguments(V), ufl.Measure("ds", V.mesh, subdomain_data=side_tags(V.mesh))
    a = V.cut.piecewise(10, 1) * inner(sym(grad(u)), grad(v)) * dx
    bcs = [on_sides(V.sub(0), 0.0, [1]), on_sides(V, (0.0, 0.0), [2])]
    loads = (v[0] + 2 * v[1]) * ds, v[0] * ds((3, 4)) + 2 * v[1] * ds
    assert sdg.errornorm(*(sdg.LinearProblem(a, L, bcs=bcs).solve() for L in loads)) < 1e-9


@pytest.mark.parametrize("degree", [1, 2])
def test_a_projection_meets_its_conditions(degree):
    V = general(8, degree, AT_THE_LEFT)
    projected = sdg.project(fem.Constant(V.mesh, 1.0), V, bcs=[on_sides(V, 0.0, [1])])
    assert np.abs(projected.at(LEFT)).max() < 0.04 / degree


def test_explicit_steps_warn_and_follow_the_exact_decay():
    V = general(8, 2, AT_THE_LEFT)
    (u, v, x), old, dt = arguments(V), sdg.Function(V), 2e-5
    mode = ufl.cos(np.pi * x[0] / 2) * ufl.cos(np.pi * x[1] / 2)
    old.interpolate(1 + mode)
    with pytest.warns(sdg.AccuracyWarning, match="explicit time step"):
        step = sdg.LinearProblem(u * v * dx, (old * v - dt * dot(grad(old), grad(v))) * dx, bcs=[on_sides(V, 1.0)])
    for _ in range(250):
        old.x.array[:] = step.solve().x.array
    # It decays by 0.024, and Q2 on a fitted mesh is off by 0.002.
    assert sdg.errornorm(old, 1 + np.exp(-(np.pi**2) / 2 * 250 * dt) * mode) < 0.003
    assert np.abs(old.at(LEFT) - 1).max() < 0.01


def test_idioms_for_components():
    V = general(8, 1, AT_THE_LEFT, shape=(2,))
    facets = side_tags(V.mesh).find(1)
    paired, alone = (sdg.locate_dofs_topological(W, 1, facets) for W in ((V.sub(1), V), V.sub(1)))
    assert np.array_equal(paired, alone)
    with pytest.raises(NotImplementedError, match="no collapsed space"):
        V.sub(0).collapse()
    with pytest.raises(NotImplementedError, match=r"u\[0\]"):
        sdg.Function(V).sub(0)
