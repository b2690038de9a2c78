"""The batched path against stock DOLFINx, where the two must agree."""

from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from ufl import avg, div, dot, grad, inner, jump

import sdg_dolfinx as sdg

from helpers import dense, forced, grid_arrays, mesh_from_arrays, random_function, side_tags, square

CIRCLE = sdg.Circle((0.45, 0.1), 0.8)


def stock_matrix(a, bcs=()):
    matrix = petsc.assemble_matrix(fem.form(a), bcs=list(bcs))
    matrix.assemble()
    return matrix


def assert_same(ours, stock):
    scale = stock.norm()
    assert scale > 0
    ours.axpy(-1, stock)
    assert ours.norm() < 1e-12 * scale


def assert_agree(build, one):
    """`build(w)` is a form with the factor w: 1 for DOLFINx, and for us a one that knows of the interface."""
    form, reference = build(one), build(fem.Constant(one._layout.mesh, 1.0))
    if len(form.arguments()) == 2:
        assert_same(sdg.assemble_matrix(form), stock_matrix(reference))
    elif form.arguments():
        vector = petsc.assemble_vector(fem.form(reference))
        vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        assert_same(sdg.assemble_vector(form), vector)
    else:
        expected = one._layout.comm.allreduce(fem.assemble_scalar(fem.form(reference)))
        assert sdg.assemble_scalar(form) == pytest.approx(expected, rel=1e-12)


@pytest.fixture(params=[None, 3], ids=["ordered", "shuffled"])
def cut(request):
    """On parallelograms, where the forms below are polynomials."""
    x, cells = grid_arrays(8)
    return sdg.CutMesh(mesh_from_arrays(x + 0.2 * x[:, ::-1] * (1, 0), cells, seed=request.param), CIRCLE)


def test_scalar_forms(cut):
    msh, one = cut.mesh, cut.piecewise(1, 1)
    V = fem.functionspace(msh, ("Q", 3))
    u, v, x, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    wind = random_function(fem.functionspace(msh, ("Q", 1, (2,))))
    tensor = random_function(fem.functionspace(msh, ("DQ", 1, (2, 2))))
    shift = fem.Constant(msh, (0.3, -0.2))
    assert_agree(lambda w: w * (u * v + dot(wind + shift, grad(u)) * v + dot(tensor * grad(u), grad(v))) * ufl.dx, one)
    assert_agree(lambda w: w * (x[0] * u * v + dot(grad(u), n) * v) * ufl.ds + w * div(grad(u)) * v * ufl.dx, one)
    assert_agree(lambda w: w * x[1] ** 2 * v * ufl.dx + w * dot(wind, n) * v * ufl.ds, one)
    assert_agree(lambda w: w * ufl.det(tensor) * ufl.dx + w * div(wind) * ufl.ds, one)


def test_facet_forms(cut):
    msh, one = cut.mesh, cut.piecewise(1, 1)
    V = fem.functionspace(msh, ("DQ", 2))
    u, v, n, h = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(msh), ufl.CellDiameter(msh)
    g = random_function(V)
    edges = -dot(avg(grad(u)), jump(v, n)) + jump(u) * jump(v) / avg(h) + g("+") * u("-") * v("+")
    assert_agree(lambda w: avg(w) * edges * ufl.dS + w * u * v * ufl.dx, one)
    assert_agree(lambda w: avg(w) * jump(g) * avg(v) * ufl.dS, one)


@pytest.mark.parametrize("family", ["RTCF", "RTCE"])
def test_piola_mapped_spaces(cut, family):
    msh, one = cut.mesh, cut.piecewise(1, 1)
    W, Q = fem.functionspace(msh, (family, 2)), fem.functionspace(msh, ("Q", 1))
    sigma, p, q, tau = random_function(W), ufl.TrialFunction(Q), ufl.TestFunction(Q), ufl.TestFunction(W)
    assert_agree(lambda w: w * (dot(sigma, grad(p)) + (div(sigma) + ufl.curl(sigma)) * p) * q * ufl.dx, one)
    assert_agree(lambda w: w * p * div(tau) * ufl.dx + w * p * dot(tau, ufl.FacetNormal(msh)) * ufl.ds, one)


def test_mixed_and_symmetric_elements(cut):
    msh, one = cut.mesh, cut.piecewise(1, 1)
    parts = [basix.ufl.element("Q", "quadrilateral", 2, shape=(2,)), basix.ufl.element("Q", "quadrilateral", 1)]
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    (u, p), (v, q), known = ufl.TrialFunctions(W), ufl.TestFunctions(W), random_function(W)
    stress = random_function(fem.functionspace(msh, ("DQ", 1, (2, 2), True)))
    stokes = inner(ufl.sym(grad(u)), grad(v)) - p * div(v) + ufl.split(known)[1] * q * div(u) + dot(stress * u, v)
    assert_agree(lambda w: w * stokes * ufl.dx, one)


def test_pull_backs_on_distorted_cells():
    """Here the integrands are rational, so both sides get a fine rule."""
    cut = sdg.CutMesh(mesh_from_arrays(*grid_arrays(8, jitter=0.15), seed=1), CIRCLE)
    sigma, g = (random_function(fem.functionspace(cut.mesh, element)) for element in (("RTCF", 1), ("Q", 2)))
    integrand = inner(grad(sigma), grad(sigma)) + div(grad(g)) * ufl.exp(g) + ufl.atan2(g, 2) * ufl.erf(g)
    assert_agree(lambda w: w * integrand * ufl.dx(degree=24), cut.piecewise(1, 1))


def test_users_own_tags():
    msh = square(8)
    cut, V = sdg.CutMesh(msh, CIRCLE), fem.functionspace(msh, ("DQ", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    top = mesh.meshtags(msh, 2, mesh.locate_entities(msh, 2, lambda x: x[1] > -1e-9), 7)
    middle = mesh.meshtags(msh, 1, mesh.locate_entities(msh, 1, lambda x: np.isclose(x[1], 0)), 5)
    dx, ds, dS = ufl.dx(subdomain_data=top), ufl.ds(subdomain_data=side_tags(msh)), ufl.dS(subdomain_data=middle)
    assert_agree(lambda w: w * u * v * (dx(7) + ds((2, 4))) + avg(w) * jump(u) * jump(v) * dS(5), cut.piecewise(1, 1))


@pytest.mark.parametrize("degree", [1, 3])
def test_without_interface_the_matrix_is_stock(degree):
    msh = square(5)
    V = sdg.functionspace(sdg.CutMesh(msh, sdg.Circle((4, 0), 1)), degree, (1, 10))
    Q = fem.functionspace(msh, ("Q", degree))
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(Q, 1, mesh.exterior_facet_indices(msh.topology)), Q)
    expected = stock_matrix(10 * dot(grad(ufl.TrialFunction(Q)), grad(ufl.TestFunction(Q))) * ufl.dx, [bc])
    np.testing.assert_allclose(dense(sdg.InterfaceProblem(V).A), dense(expected), atol=1e-12)


@pytest.mark.parametrize("degree", [1, 3])
def test_lagrange_basis_on_interface_cells(degree):
    """With it, the immersed DG space is DOLFINx's DG space, and the scheme is the usual interior penalty method."""
    msh = square(6)
    V = sdg.functionspace(sdg.CutMesh(msh, CIRCLE), degree, (2, 2), "dg")
    identity = np.eye((degree + 1) ** 2)[V._lagrange.product_of_dof]
    V._element.coefficients[:], V._element.products = identity, V._lagrange.products
    ours = sdg.sdg_form(ufl.TrialFunction(V), ufl.TestFunction(V), penalty=30)
    fine = {"quadrature_degree": 4 * degree + 4}
    ours = ufl.Form([integral.reconstruct(metadata=fine) for integral in ours.integrals()])

    u, v, n = ufl.TrialFunction(V._stock), ufl.TestFunction(V._stock), ufl.FacetNormal(msh)
    edges = -2 * dot(avg(grad(u)), jump(v, n)) - 2 * dot(avg(grad(v)), jump(u, n)) + 90 * jump(u) * jump(v)
    assert_same(sdg.assemble_matrix(ours), stock_matrix(2 * dot(grad(u), grad(v)) * ufl.dx + edges * ufl.dS))


def test_a_part_of_a_mixed_function_times_an_immersed_one():
    msh = mesh_from_arrays(*grid_arrays(8), seed=5)
    parts = [basix.ufl.element("RTCF", "quadrilateral", 2), basix.ufl.element("DQ", "quadrilateral", 1)]
    known = random_function(fem.functionspace(msh, basix.ufl.mixed_element(parts)))
    (sigma, p), uh = ufl.split(known), sdg.Function(sdg.functionspace(sdg.CutMesh(msh, CIRCLE), 2, (1, 10)))
    uh.interpolate(1.0)
    expected = msh.comm.allreduce(fem.assemble_scalar(fem.form((sigma[0] * p + div(sigma)) * ufl.dx)))
    assert sdg.assemble_scalar((sigma[0] * p + div(sigma)) * uh * ufl.dx) == pytest.approx(expected, rel=1e-11)


def test_vector_serendipity(cut):
    w = random_function(fem.functionspace(cut.mesh, ("S", 3, (2,))))
    assert_agree(lambda one: one * dot(w, w) * ufl.dx, cut.piecewise(1, 1))


@pytest.mark.parametrize("columns", ["first", "second", "both", "no second form", "no first form"])
@pytest.mark.parametrize("with_start", [False, True])
def test_lifting_keeps_its_columns_apart(columns, with_start):
    msh = square(8)
    V, one = fem.functionspace(msh, ("Q", 2)), sdg.CutMesh(msh, CIRCLE).piecewise(1, 1)
    u, v, tags = ufl.TrialFunction(V), ufl.TestFunction(V), side_tags(msh)
    left, right = (fem.dirichletbc(float(k), fem.locate_dofs_topological(V, 1, tags.find(k)), V) for k in (1, 2))
    bcs = {"first": [[left], []], "second": [[], [left]]}.get(columns, [[left], [right]])
    starts = [random_function(V) for _ in range(2)]
    x0 = [start.x.petsc_vec for start in starts] if with_start else []

    def forms(w):
        a, m = w * dot(grad(u), grad(v)) * ufl.dx, w * u * v * ufl.dx
        return {"no second form": [a, None], "no first form": [None, m]}.get(columns, [a, m])

    found, expected = (fem.Function(V) for _ in range(2))
    sdg.apply_lifting(found.x.petsc_vec, forms(one), bcs, x0, 0.7)
    petsc.apply_lifting(expected.x.petsc_vec, fem.form(forms(1)), bcs, x0, 0.7)
    expected.x.petsc_vec.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    assert_same(found.x.petsc_vec, expected.x.petsc_vec)


def test_vectors_and_matrices_of_other_spaces_are_refused():
    V, W = (fem.functionspace(square(4), ("Q", degree)) for degree in (1, 2))
    a, L = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx, ufl.TestFunction(V) * ufl.dx
    other = ufl.TrialFunction(W) * ufl.TestFunction(W) * ufl.dx
    for misuse, message in (
        (lambda: sdg.assemble_vector(sdg.assemble_vector(ufl.TestFunction(W) * ufl.dx), L), "81 entries.* 25 unknowns"),
        (lambda: sdg.assemble_vector(np.zeros(25), L), "must be a PETSc vector"),
        (lambda: sdg.assemble_matrix(sdg.assemble_matrix(other), a), r"shape \(81, 81\)"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            misuse()


def test_diffusion_on_shifted_copies_of_a_trapezoid():
    """Such cells share one known matrix, which is not that of a parallelogram. The Constant hides the form."""
    x, cells = grid_arrays(8)
    row, column = np.rint(4 * (x[:, ::-1] + 1)).T
    x[:, 0] += 0.04 * (-1) ** (row + column)
    cut = sdg.CutMesh(mesh_from_arrays(x, cells), sdg.Circle((0.1, 0), 0.6))
    V, beta, dx = sdg.functionspace(cut, 2), cut.piecewise(1, 10), ufl.dx(degree=5)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), sdg.InterfaceProblem(V, 0, lambda x: x[0], beta=1).bcs
    with forced("condensed"):
        known, integrated = (
            sdg.LinearProblem(factor * dot(grad(u), grad(v)) * dx, v * dx, bcs=bcs).solve()
            for factor in (beta, fem.Constant(V.mesh, 1.0) * beta)
        )
    np.testing.assert_allclose(known.x.array, integrated.x.array, atol=1e-10)
