"""Our own evaluation of every part of UFL and of Basix, against stock assembly on a shuffled mesh.

Each entry gives stock's value, SciPy's where FFCx has none, or is refused by name.
"""

from contextlib import suppress

from petsc4py import PETSc

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
import ufl.classes as C
from dolfinx import fem
from dolfinx.fem import petsc
from scipy import integrate, special
from ufl import dot, grad, inner

import sdg_dolfinx as sdg
from sdg_dolfinx.assembly.splitting import BATCHED

from helpers import grid_arrays, mesh_from_arrays, random_function, square

CIRCLE = sdg.Circle((0.45, 0.1), 0.8)
RULE = {"quadrature_degree": 6}


@pytest.fixture(scope="module")
def distorted():
    """With no interface, so that both sides have the same points and agree on any integrand."""
    return sdg.CutMesh(mesh_from_arrays(*grid_arrays(5, jitter=0.2), seed=4), sdg.Circle((9, 0), 1))


@pytest.fixture(scope="module")
def sheared():
    """Parallelograms, on which the integrands of interface cells are polynomials."""
    x, cells = grid_arrays(6)
    return sdg.CutMesh(mesh_from_arrays(x + 0.2 * x[:, ::-1] * (1, 0), cells, seed=3), CIRCLE)


def stock_vector(L):
    vector = petsc.assemble_vector(fem.form(L))
    vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    return vector


def words(text):
    return text.split()


def operators(msh):
    """Scalar expressions by name. Together they hold every operator that UFL exports."""
    x, (i, j, k) = ufl.SpatialCoordinate(msh), ufl.indices(3)
    f, w = (random_function(fem.functionspace(msh, ("Q", 1, shape))) for shape in ((), (2,)))
    s, c, T = (
        0.4 * f * x[0],
        fem.Constant(msh, (0.3, -0.7)),
        fem.Constant(msh, [[2.0, 0.3], [-0.4, 1.5]]) + 0.01 * grad(w),
    )
    three, variable = ufl.as_vector([f, x[0], x[1] * f]), ufl.variable(f)
    cube, left, low = ufl.outer(three, three) + ufl.Identity(3), ufl.lt(x[0], 0.1), ufl.ge(f, 1)
    table = {name: getattr(ufl, name)(s) for name in words("sin cos tan sinh cosh tanh asin acos atan exp erf")}
    table |= {name: getattr(ufl, name)(f) for name in ("sqrt", "ln", "conj", "real")}
    table |= {f"{name} derivative": table[name].dx(0) for name in list(table)}
    table |= {name: getattr(ufl, name)(T) for name in words("det tr inv cofac dev sym skew transpose diag diag_vector")}
    table |= {f"{name} in 3D": getattr(ufl, name)(cube) for name in ("det", "inv", "cofac", "dev")}
    table |= {name: getattr(ufl, name)(f * w) for name in words("grad div nabla_grad nabla_div curl rot perp")}
    table |= {name: getattr(ufl, name)(w, c) for name in words("dot inner outer elem_mult elem_div elem_pow")}
    table |= {name: ufl.conditional(getattr(ufl, name)(x[0], x[1] * f), s, f) for name in words("lt le gt ge eq ne")}
    table |= {name: getattr(ufl, name)(s, x[1]) for name in ("min_value", "max_value", "atan2")}
    table |= {f"{name} derivative": table[name].dx(1) for name in ("min_value", "max_value", "atan2", "lt")}
    table |= {f"bessel_{kind}({n})": getattr(ufl, f"bessel_{kind}")(n, f + 1) for kind in "JY" for n in (0, 1, -2)}
    table |= {
        "bessel derivative": ufl.bessel_J(0, f).dx(0) + ufl.bessel_Y(2, f).dx(1),
        "abs": abs(s) + abs(s).dx(0),
        "sign": ufl.sign(s),
        "powers": s**2 + s**3 + f**-1 + f**0.3 + f**s + 2**s + (f**s).dx(0),
        "division": s / f + w[0] / 3 - 1 / f,
        "And": ufl.conditional(ufl.And(left, low), 1, s),
        "Or": ufl.conditional(ufl.Or(left, low), w, c),
        "Not": ufl.conditional(ufl.Not(left), T, 0 * T),
        "cross": ufl.cross(three, cube[0, :]),
        "curl of a scalar": ufl.curl(f),
        "divergence of a tensor": ufl.div(ufl.outer(w, x)) + ufl.nabla_div(ufl.outer(w, x)),
        "second derivatives": grad(grad(f * s)),
        "third derivative": f.dx(0, 1, 0),
        "diff": ufl.diff(ufl.sin(variable) * x[0], variable),
        "exterior_derivative": ufl.exterior_derivative(f),
        "indices": ufl.as_tensor(T[i, k] * T[j, k] * w[i].dx(0), (j,)) + T[:, 0] + T.T * w,
        "PermutationSymbol": ufl.PermutationSymbol(2)[i, j] * T[i, j],
        "unit vectors": ufl.unit_vector(1, 2) * f + ufl.unit_matrix(0, 1, 2) * w,
        "elem_op": ufl.elem_op(ufl.sin, w),
        "as_matrix": ufl.as_matrix([[f, 0], [s, 2]]),
    }
    table |= {name: getattr(ufl, name)(msh) for name in words("Jacobian JacobianInverse JacobianDeterminant")}
    table |= {name: getattr(ufl, name)(msh) for name in ("CellDiameter", "MinCellEdgeLength", "MaxCellEdgeLength")}
    # Uneven weights show a transposed or misplaced component.
    return {
        name: sum((1 + n / 3) * (e[index] if index else e) for n, index in enumerate(np.ndindex(e.ufl_shape)))
        for name, e in table.items()
    }


@pytest.mark.long_in_parallel
def test_every_operator(distorted):
    msh, table = distorted.mesh, operators(distorted.mesh)
    v = ufl.TestFunction(fem.functionspace(msh, ("DQ", 0)))
    # One form serves all, and its kernel is compiled once.
    picks = fem.Constant(msh, np.zeros(len(table)))
    stock = fem.form(dot(picks, ufl.as_vector(list(table.values()))) * v * ufl.dx(metadata=RULE))
    wrong = []
    for (name, expression), unit in zip(table.items(), np.eye(len(table))):
        picks.value = unit
        expected = stock_vector(stock)
        found = sdg.assemble_vector(distorted.piecewise(1, 1) * expression * v * ufl.dx(metadata=RULE | {BATCHED: 1}))
        wrong += [name] * (not (found - expected).norm() < 1e-11 * expected.norm())
    assert not wrong


ELSEWHERE = {
    "in this file's other tests": "Dn avg jump bessel_I bessel_K cell_avg facet_avg imag",
    "no operators": "rank shape",
}


@pytest.mark.serial
def test_the_table_is_complete(distorted):
    exported = {name for name, thing in vars(ufl).items() if getattr(thing, "__module__", "") == "ufl.operators"}
    covered = {name.split("(")[0] for name in operators(distorted.mesh)} | set(" ".join(ELSEWHERE.values()).split())
    assert exported - covered == {"Dx", "conditional", "variable"}


def test_facet_operators(distorted):
    msh, n = distorted.mesh, ufl.FacetNormal(distorted.mesh)
    f, w = (random_function(fem.functionspace(msh, ("DQ", 1, shape))) for shape in ((), (2,)))
    v, h = ufl.TestFunction(f.function_space), ufl.CellDiameter(msh)
    interior = ufl.jump(f) * v("+") + ufl.jump(w, n) * ufl.avg(v) + dot(ufl.jump(f, n), grad(v)("-")) / h("-")

    def form(one, rule):
        return ufl.avg(one) * interior * ufl.dS(metadata=rule) + one * ufl.Dn(f) * ufl.Dn(v) * ufl.ds(metadata=rule)

    expected = stock_vector(form(fem.Constant(msh, 1.0), RULE))
    found = sdg.assemble_vector(form(distorted.piecewise(1, 1), RULE | {BATCHED: 1}))
    assert (found - expected).norm() < 1e-12 * expected.norm()


@pytest.mark.parametrize(("kind", "order"), [("J", 0.5), ("Y", -1.5), ("I", 0), ("I", 0.5), ("K", 1), ("K", 2.5)])
def test_bessel_functions_that_ffcx_lacks(kind, order):
    cut = sdg.CutMesh(square(8), CIRCLE)
    x, exact = ufl.SpatialCoordinate(cut.mesh), getattr(special, f"{kind.lower()}v")
    bessel, one = getattr(ufl, f"bessel_{kind}")(order, x[0] + 2), cut.piecewise(1, 1)
    expected, dx = 2 * integrate.quad(lambda s: exact(order, s), 1, 3)[0], ufl.dx(degree=14)
    assert sdg.assemble_scalar(one * bessel * ufl.dx) == pytest.approx(expected, rel=1e-6)
    # In this form the term that has the Bessel function knows nothing of the cut.
    assert sdg.assemble_scalar(bessel * dx + (one - 1) * ufl.ds) == pytest.approx(expected, rel=1e-11)
    slope = 2 * (exact(order, 3) - exact(order, 1))
    assert sdg.assemble_scalar(one * bessel.dx(0) * dx) == pytest.approx(slope, rel=1e-11)
    with pytest.raises(ValueError, match="FFCx has bessel_J and bessel_Y of whole orders only"):
        sdg.assemble_scalar(bessel * dx)


def test_whole_numbers_in_conditionals_are_not_rounded():
    """Stock assembly gets each of these wrong."""
    cut = sdg.CutMesh(square(8), CIRCLE)
    x = ufl.SpatialCoordinate(cut.mesh)
    c, pair = (ufl.conditional(ufl.lt(x[0], 0), *b) for b in ((1, 2), (ufl.as_vector([1, 4]), ufl.as_vector([3, 4]))))
    integrand, mean = c / 3 + c**-1 + ufl.sqrt(c) + pair[0] / pair[1], 0.5 + 0.75 + (1 + 2**0.5) / 2 + 0.5
    for factor in (cut.piecewise(1, 1), 1):
        assert sdg.assemble_scalar(factor * integrand * ufl.dx) == pytest.approx(4 * mean, rel=1e-12)


GEOMETRY = {c.__name__: c for c in C.terminal_classes if issubclass(c, C.GeometricQuantity) and not c._ufl_is_abstract_}
SUPPORTED = """SpatialCoordinate FacetNormal FacetArea CellDiameter CellVolume MinCellEdgeLength MaxCellEdgeLength
    Jacobian JacobianInverse JacobianDeterminant"""


def test_other_quantities_are_refused_by_name(sheared):
    one, f = sheared.piecewise(1, 1), random_function(fem.functionspace(sheared.mesh, ("Q", 1)))
    refused = {"CellAvg": ufl.cell_avg(f), "FacetAvg": ufl.facet_avg(f)}
    for name in sorted(GEOMETRY.keys() - SUPPORTED.split()):
        # Some do not exist in two dimensions.
        with suppress(ValueError, RuntimeError):
            if all((quantity := GEOMETRY[name](sheared.mesh)).ufl_shape):
                refused[name] = quantity
    assert len(refused) > 20
    for name, quantity in refused.items():
        with pytest.raises(ValueError, match=f"ufl.{name} is not supported"):
            sdg.assemble_scalar(one * inner(quantity, quantity) * ufl.ds)


def test_an_imaginary_part_is_zero(sheared):
    one, x = sheared.piecewise(1, 1), ufl.SpatialCoordinate(sheared.mesh)
    assert sdg.assemble_scalar(one * (1 + ufl.imag(x[0])) * ufl.dx) == pytest.approx(4, rel=1e-13)


def test_measures_of_cells_and_facets(distorted):
    """FFCx has neither on quadrilaterals."""
    msh, one = distorted.mesh, distorted.piecewise(1, 1)
    assert sdg.assemble_scalar(one / ufl.CellVolume(msh) * ufl.dx) == pytest.approx(25, rel=1e-13)
    assert sdg.assemble_scalar(one("+") / ufl.FacetArea(msh) * ufl.dS) == pytest.approx(40, rel=1e-13)


def element(family, degree, **options):
    return basix.ufl.element(family, "quadrilateral", degree, **options)


def mixed(*parts):
    return basix.ufl.mixed_element(list(parts))


LEGENDRE = {"lagrange_variant": basix.LagrangeVariant.legendre}
MOMENTS = LEGENDRE | {"dpc_variant": basix.DPCVariant.legendre}
ELEMENTS = {
    "P": lambda: element("Q", 3),
    "P, discontinuous": lambda: element("DQ", 2, **LEGENDRE),
    "P, symmetric tensor": lambda: element("Q", 1, shape=(2, 2), symmetry=True),
    "P, rectangular tensor": lambda: element("DQ", 0, shape=(2, 3)),
    "P, tensor ordering": lambda: basix.ufl.wrap_element(
        basix.create_tp_element(
            basix.ElementFamily.P, basix.CellType.quadrilateral, 3, basix.LagrangeVariant.gll_warped
        )
    ),
    "DPC": lambda: element("DPC", 2, dpc_variant=basix.DPCVariant.legendre),
    "bubble": lambda: element("bubble", 3),
    "CR": lambda: element(basix.ElementFamily.CR, 1),
    "serendipity": lambda: element("S", 4, **MOMENTS),
    "serendipity, vector": lambda: element("S", 3, shape=(2,), **MOMENTS),
    "serendipity, vector, default": lambda: element("S", 3, shape=(2,)),
    "RT": lambda: element("RTCF", 2),
    "N1E": lambda: element("RTCE", 2),
    "BDM": lambda: element("BDMCF", 1),
    "N2E": lambda: element("BDMCE", 2),
    "custom": lambda: basix.ufl.enriched_element([element("Q", 1), element("bubble", 2)]),
    "mixed, Piola": lambda: mixed(element("RTCF", 1), element("DQ", 0)),
    "mixed, nested": lambda: mixed(element("Q", 3), mixed(element("S", 3, shape=(2,), **MOMENTS), element("RTCE", 1))),
}


@pytest.mark.serial
def test_every_family_on_quadrilaterals_is_listed():
    def exists(family):
        for degree in (1, 2):
            try:
                return element(family, degree)
            except (RuntimeError, ValueError):
                continue

    families = {name for name, family in basix.ElementFamily.__members__.items() if exists(family)}
    assert {"P", "RT"} < families <= {name.split(",")[0] for name in ELEMENTS} | {"iso"}


@pytest.mark.parametrize("name", ELEMENTS)
@pytest.mark.long_in_parallel
@pytest.mark.sampled(6)
def test_every_element(name, distorted, sheared):
    try:
        chosen = ELEMENTS[name]()
    except (RuntimeError, ValueError) as error:
        pytest.skip(f"This Basix has no such element: {error}")
    for cut in (distorted, sheared):
        msh, one = cut.mesh, cut.piecewise(1, 1)
        W = fem.functionspace(msh, chosen)
        u, v, w = ufl.TrialFunction(W), ufl.TestFunction(W), random_function(W)
        # Only the linear form is compiled: a(w, v) shows both the values of w and the matrix.
        shape = fem.Constant(msh, np.linspace(1, 2, int(np.prod(W.value_shape))).reshape(W.value_shape))

        def form(u, v, one, metadata, shape=shape):
            dx, dS = (measure(degree=8, metadata=metadata) for measure in (ufl.dx, ufl.dS))
            cells = inner(u, v) + inner(u.dx(0), shape) * inner(v.dx(1), shape)
            return one * cells * dx + one("+") * inner(u("+"), v("-")) * dS

        expected = stock_vector(form(w, v, fem.Constant(msh, 1.0), {}))
        rule = {BATCHED: 1}
        for found in (
            sdg.assemble_vector(form(w, v, one, rule)),
            sdg.assemble_matrix(form(u, v, one, rule)) * w.x.petsc_vec,
        ):
            assert (found - expected).norm() < 1e-11 * expected.norm()


@pytest.mark.skipif(not hasattr(basix.ufl, "real_element") or sdg.compat.VERSION < (0, 11), reason="needs DOLFINx 0.11")
@pytest.mark.parametrize("shape", [(), (2,)])
def test_real_element(shape, sheared):
    R = fem.functionspace(sheared.mesh, basix.ufl.real_element("quadrilateral", value_shape=shape))
    r = fem.Function(R)
    r.x.array[:] = [3, 4][: len(r.x.array)]
    inside, area = sheared.piecewise(1, 0), sdg.assemble_scalar(sheared.piecewise(1, 0) * ufl.dx)
    expected = area * (25 if shape else 9)
    assert sdg.assemble_scalar(inside * inner(r, r) * ufl.dx) == pytest.approx(expected, rel=1e-13)
    load = sdg.assemble_vector(inside * inner(r, ufl.TestFunction(R)) * ufl.dx)
    assert load.dot(r.x.petsc_vec) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: element("iso", 1), "macro element"),
        (lambda: basix.ufl.quadrature_element("quadrilateral", degree=2), "quadrature element"),
        (lambda: basix.ufl.quadrature_element("quadrilateral", (2,), degree=2), "quadrature element"),
        (lambda: mixed(element("Q", 1), mixed(element("Q", 1), element("iso", 1))), "macro element"),
    ],
)
def test_elements_that_are_refused(make, message, sheared):
    w = fem.Function(fem.functionspace(sheared.mesh, make()))
    with pytest.raises(ValueError, match=message):
        sdg.assemble_scalar(sheared.piecewise(1, 2) * inner(w, w) * ufl.dx)
