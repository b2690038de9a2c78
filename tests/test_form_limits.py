"""Forms and uses that a space cannot serve, and so refuses or warns of."""

import warnings

import numpy as np
import pytest
import ufl
from ufl import div, dot, dx, grad

import sdg_dolfinx as sdg

from helpers import (
    COMM,
    square,
)
from test_general import (
    RADIUS,
    arguments,
    general,
    heated_steel,
    in_uniform_field,
    on_sides,
    steel_in_epoxy,
)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda u, v, V: div(grad(u)) * div(grad(v)) * dx, "Second derivatives"),
        (lambda u, v, V: (u.dx(0) * v.dx(0) - u.dx(1) * v.dx(1)) * dx, "not elliptic: it grows"),
        (lambda u, v, V: u.dx(0) * v.dx(0) * dx + u * v * dx, "not elliptic: it ignores"),
        (lambda u, v, V: V.cut.piecewise(1, -1) * dot(grad(u), grad(v)) * dx, "not elliptic: its coefficient"),
        (lambda u, v, V: sdg.sdg_form(u, v), "need a space with beta"),
        (lambda u, v, V: sdg.InterfaceProblem(V).a, "Pass one"),
        (lambda u, v, V: sdg.InterfaceProblem(V, beta=1, jump=1).a, "continuous across"),
        (lambda u, v, V: sdg.InterfaceProblem(V, beta=1, penalty=3).a, "paper's form"),
        (lambda u, v, V: sdg.InterfaceProblem(V, beta=ufl.as_vector([1, 2])).a, "scalar or 2 × 2"),
        (lambda u, v, V: sdg.functionspace(V.cut, 1, shape=(3,)), "shape must be"),
        (lambda u, v, V: sdg.functionspace(V.cut, 1, method="dg"), "needs beta"),
        (lambda u, v, V: V.cut.dpoint([(3, 0)]), "outside the mesh"),
        (lambda u, v, V: sdg.locate_dofs_topological(V, 1, V.cut.facet_tags.indices), "no nodes"),
    ],
)
def test_refusals(form, message):
    V = general(8, 1)
    u, v, _ = arguments(V)
    with pytest.raises((ValueError, TypeError), match=message):
        sdg.LinearProblem(form(u, v, V), v * dx).solve()


def paper(degree=2, beta=(1, 10), n=16):
    return sdg.functionspace(sdg.CutMesh(square(n), sdg.Circle((0, 0), RADIUS)), degree, beta)


def with_terms(a=None, L=None, degree=2):
    V = paper(degree, n=8)
    (u, v, x), base = arguments(V), sdg.InterfaceProblem(V, 1)
    sdg.LinearProblem(base.a + a(u, v, x, V) if a else base.a, base.L + L(v, V) if L else base.L, bcs=base.bcs)


def without_edge_terms():
    u, v, _ = arguments(V := paper(beta=(1, 1), n=8))
    sdg.LinearProblem(V.beta * dot(grad(u), grad(v)) * dx + u * v * dx, v * dx, bcs=[on_sides(V, 0)])


def nonlinear():
    T, v = sdg.Function(V := paper(n=8)), ufl.TestFunction(V)
    sdg.NonlinearProblem(sdg.sdg_form(T, v) + V.beta * T * dot(grad(T), grad(v)) * dx - v * dx, T)


def short_step():
    V = sdg.functionspace(steel_in_epoxy(), 2, (50, 0.2))
    heated_steel(V, sdg.InterfaceProblem(V, (1e8, 0)))


def filled():
    u = sdg.Function(paper())
    u.x.array[:] = np.full(len(u.x.array), 300.0)
    assert sdg.errornorm(u, 300) < 1e-10


ON_THE_PAPERS_SPACE = {
    "no edge terms": without_edge_terms,
    "corrector": lambda: with_terms(L=lambda v, V: -V.beta * v.dx(0) * dx),
    "line source": lambda: with_terms(L=lambda v, V: v * V.cut.dgamma),
    "point source": lambda: with_terms(L=lambda v, V: v * V.cut.dpoint([(0, 0)])),
    "β(1 + x/2)": lambda: with_terms(lambda u, v, x, V: V.beta * x[0] / 2 * dot(grad(u), grad(v)) * dx),
    "β(1 + T)": nonlinear,
    "convection": lambda: with_terms(lambda u, v, x, V: u.dx(0) * v * dx, degree=3),
    "capacity": lambda: with_terms(lambda u, v, x, V: V.cut.piecewise(1, 2) * u * v * dx, degree=4),
    "soft disc": lambda: sdg.InterfaceProblem(
        paper(beta=(2e-4, 1)), dirichlet=in_uniform_field(2 / (1 + 2e-4))
    ).solve(),
    "softer disc": lambda: sdg.InterfaceProblem(paper(beta=(1e-6, 1)), dirichlet=in_uniform_field(2)).solve(),
    "short step": short_step,
    "own solver": lambda: sdg.InterfaceProblem(paper(), (100, 0)).b,
    "copy": lambda: sdg.InterfaceProblem(paper(), (100, 0)).solve().x.petsc_vec,
    "filled array": filled,
}


@pytest.mark.parametrize("name", ON_THE_PAPERS_SPACE)
def test_the_papers_space_warns(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ON_THE_PAPERS_SPACE[name]()
    found = [str(w.message) for w in caught if w.category is sdg.AccuracyWarning]
    # What concerns a rank's own entries is said by the ranks that have interface cells.
    assert COMM.allreduce(len(found)) > 0
    assert all("general space" in message for message in found)


def test_the_papers_space_refuses():
    V = paper(n=8)
    for misuse in (
        lambda: sdg.functionspace(V.cut, 1, (1, 2), shape=(2,)),
        lambda: sdg.functionspace(V.cut, 1, (1, np.sin)),
        lambda: sdg.InterfaceProblem(V, beta=2),
        lambda: sdg.Function(V).x.petsc_vec.set(300),
    ):
        with pytest.raises((ValueError, TypeError), match="general space"):
            misuse()


def test_a_flux_along_a_curve_is_reported():
    cut = sdg.CutMesh(msh := square(6), sdg.Line((0.1, 0), (1, 0.3)))
    V, n = sdg.functionspace(cut, 1), ufl.FacetNormal(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (dot(grad(u), grad(v)) + u * v) * dx
    sdg.LinearProblem(a + dot(grad(v)("+"), n) * u * cut.dgamma + dot(grad(v), n) * u * ufl.ds, v * dx)
    for film in (dot(grad(u)("-"), grad(v)("-")) * cut.dgamma, dot(grad(u), grad(v)) * ufl.ds):
        with pytest.warns(sdg.AccuracyWarning, match="along the curve"):
            sdg.LinearProblem(a + film, v * dx)
        with pytest.warns(sdg.AccuracyWarning, match="along the curve"):
            sdg.assemble_matrix(film)
