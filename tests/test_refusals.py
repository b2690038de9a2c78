"""Bad input raises on every rank, and names its cause. A rank that missed the error would fail or hang here."""

import re
import resource
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import cpp, fem, mesh

import sdg_dolfinx as sdg

from helpers import COMM, grid_arrays, grid_without, mesh_from_arrays, run, side_tags, square

CIRCLE = sdg.Circle((0, 0), 0.6)
BOW_TIE = [(-0.5, -0.4), (0.5, 0.6), (0.5, -0.4), (-0.5, 0.6)]
UNIT_BOX = [(0, 0), (1, 1)]


def figure_of_eight(t):
    return 0.8 * np.array([np.sin(t), np.sin(2 * t) / 2])


GEOMETRIES = {
    "figure of eight": (lambda: sdg.ParametricCurve(figure_of_eight, (0, 2 * np.pi)), r"crosses itself near \(0, 0\)"),
    "bow tie": (lambda: [CIRCLE, sdg.Polygon(BOW_TIE)], r"Curve 1 crosses itself near \(0, 0.1\)"),
    "bow tie with a knot": (lambda: sdg.Polygon(np.insert(BOW_TIE, [1, 3], (0.1, 0.1), 0)), r"itself near \(0.1, 0.1"),
    "flat polygon": (lambda: sdg.Polygon([(0, 0), (1, 1), (0.5, 0.5)]), "no area"),
    "infinite polygon": (lambda: sdg.Polygon([(0, 0), (1, np.inf), (0, 1)]), "Point 1 is not finite"),
    "huge polygon": (lambda: sdg.Polygon(np.zeros((200_001, 2))), "at most 200000 points"),
    "corner past the points": (lambda: sdg.SplineCurve(BOW_TIE, corners=[4]), "corners must be indices.*0 to 3"),
    "gap": (lambda: sdg.ParametricCurve(lambda t: np.array([t, np.sin(t) + (t > 0.3)]), (-2, 2)), r"gap"),
    "grey picture": (lambda: sdg.Image([[0, 1], [0.5, 1]], UNIT_BOX), "row 1 and column 0 is 0.5.*Threshold"),
    "negative label": (lambda: sdg.Image([[0, -1]], UNIT_BOX), "row 0 and column 1 is -1"),
    "colour picture": (lambda: sdg.Image(np.zeros((4, 4, 3)), UNIT_BOX), r"shape \(4, 4, 3\).*one channel"),
    "huge picture": (lambda: sdg.Image(np.zeros((1, 4097), bool), UNIT_BOX), "the limit is 4096"),
    "noise": (
        lambda: sdg.Image(np.indices((800, 800)).sum(axis=0) % 2, UNIT_BOX),
        "limit is 1000000. Remove its noise",
    ),
    "box upside down": (lambda: sdg.Image([[1]], UNIT_BOX[::-1]), "box must be"),
    "picture in a list": (lambda: [CIRCLE, sdg.Image([[1]], UNIT_BOX)], "cannot share a list"),
    "loose end": (lambda: sdg.SplineCurve([(-1, 0.03), (0.35, 0.03)], closed=False), r"ends inside.*near \(0.35"),
    "flat level set": (lambda: sdg.LevelSet(lambda x: np.maximum(x[0], 0)), "zero on a whole cell"),
    "NaN level set": (lambda: sdg.LevelSet(lambda x: np.where(x[0] > 0.9, np.nan, x[1])), "NaN.*level set at"),
    "no curve": (list, "from 1 to 10000 curves"),
    "too many curves": (lambda: [CIRCLE] * 10_001, "from 1 to 10000 curves"),
    "too many points": (lambda: sdg.SplineCurve(np.zeros((20_001, 2))), "at most 20000 points"),
    "bare callable": (lambda: np.sin, "Wrap a function in a LevelSet"),
    "negative radius": (lambda: sdg.Circle((0, 0), -1), "radius must be a positive number"),
    "NaN centre": (lambda: sdg.Ellipse((0, np.nan), (1, 1)), "center must be a pair of finite"),
    "zero normal": (lambda: sdg.Line((0, 0), (0, 0)), "normal must not be zero"),
    "transposed formula": (lambda: sdg.ParametricCurve(lambda t: np.array([t, t]).T, (0, 1)), r"shape \(2, "),
    "transposed points": (lambda: sdg.SplineCurve(np.transpose(BOW_TIE)), r"shape \(n, 2\)"),
    "two points": (lambda: sdg.SplineCurve([(0, 0), (1, 1), (0, 0)]), "at least 3 distinct"),
}


@pytest.mark.parametrize("name", GEOMETRIES)
def test_geometry(name):
    make, message = GEOMETRIES[name]
    with pytest.raises((ValueError, TypeError), match=message):
        sdg.CutMesh(square(20), make())


def test_curve_that_separates_nothing():
    ring = grid_without(10, lambda x: np.abs(x).max(axis=0) < 0.4)
    with pytest.raises(sdg.GeometryError, match="does not separate"):
        sdg.CutMesh(ring, sdg.SplineCurve([(0, 0.1), (2, 0.1)], closed=False))


def curved_mesh():
    element = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    x, cells = element.basix_element.points, np.arange(9)[None]
    return mesh.create_mesh(MPI.COMM_SELF, cells=cells, x=x, e=ufl.Mesh(element))


def mixed_mesh():
    x = np.array([(0, 0), (1, 0), (0, 1), (1, 1), (2, 0)], dtype=float)
    kinds, cells = (mesh.CellType.triangle, mesh.CellType.quadrilateral), [np.array([1, 4, 3]), np.arange(4)]
    elements = [fem.coordinate_element(kind, 1)._cpp_object for kind in kinds]
    if sdg.compat.VERSION < (0, 11):
        pytest.skip("Only DOLFINx 0.11 is known to make one this way.")
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.none, 2)
    return mesh.Mesh(cpp.mesh.create_mesh(MPI.COMM_SELF, cells, elements, x, partitioner, 2), None)


def dented_mesh():
    x, cells = grid_arrays(4)
    x[6] = -0.9, -0.9
    return mesh_from_arrays(x, cells)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mesh_from_arrays(np.c_[grid_arrays(2)[0], np.arange(9)], grid_arrays(2)[1]), "plane z = 0"),
        (lambda: mesh.create_unit_cube(COMM, 2, 2, 2, mesh.CellType.hexahedron), "two dimensions"),
        (lambda: square(4, dtype=np.float32), "dtype=numpy.float64"),
        (curved_mesh, "curved cells"),
        (mixed_mesh, "triangle and quadrilateral cells"),
        (dented_mesh, r"cell at \(-0.85, -0.85\) is not convex"),
        (lambda: "mesh.xdmf", "must be a dolfinx.mesh.Mesh"),
    ],
)
def test_mesh(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sdg.CutMesh(make(), CIRCLE)


def test_mesh_without_ghosts():
    msh = square(10, ghost_mode=mesh.GhostMode.none)
    if COMM.size == 1:
        assert len(sdg.CutMesh(msh, CIRCLE).cell_tags.find(0)) > 0
    else:
        with pytest.raises(ValueError, match=r"GhostMode\.shared_facet"):
            sdg.CutMesh(msh, CIRCLE)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, (0, 1)), "positive"),
        ((1, (1, -2)), "positive"),
        ((1, (1, np.nan)), "positive and finite"),
        ((1, (1, np.sin)), "plain real numbers"),
        ((1, (1, 1j)), "plain real numbers"),
        ((1, np.sin), "tuple of positive numbers"),
        ((1, 2.0), "tuple of positive numbers"),
        ((1, (1, 2, 3)), "has 3 entries. It needs 2"),
        ((1, (1, 1e13)), "limit is 1e"),
        ((0, (1, 2)), "from 1 to 8"),
        ((9, (1, 2)), "from 1 to 8"),
        ((1.5, (1, 2)), "integer"),
        ((1, (1, 2), "cg"), "method must be one of"),
        ((2, (1, 2), "ppife"), "degree 1 only"),
    ],
)
def test_space(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sdg.functionspace(sdg.CutMesh(square(8), CIRCLE), *arguments)


def nan_in_a_corner(x):
    return np.where((x[0] > 0.8) & (x[1] > 0.8), np.nan, 1)


def nan_in_ufl(V):
    return ufl.sqrt(ufl.SpatialCoordinate(V.mesh)[0] + 0.9)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda V: {"f": np.nan}, "f is nan"),
        (lambda V: {"f": (1, np.inf)}, "f is inf"),
        (lambda V: {"f": nan_in_a_corner}, r"NaN.* at \(0.[89]"),
        (lambda V: {"f": nan_in_ufl(V)}, "NaN or infinity in the right side"),
        (lambda V: {"dirichlet": nan_in_a_corner}, "NaN.*Dirichlet data at"),
        (lambda V: {"jump": lambda x: np.nan * x[0]}, "NaN.*jump at"),
        (lambda V: {"dirichlet": None, "robin": (nan_in_ufl(V), 0)}, "NaN"),
        (lambda V: {"f": 1j}, "must be real"),
        (lambda V: {"f": lambda x: 1j * x[0]}, "real numbers"),
        (lambda V: {"f": fem.Constant(V.mesh, 1j)}, "Only float64"),
        (lambda V: {"f": lambda x: x}, "returned shape"),
        (lambda V: {"f": (1, 2, 3)}, "f has 3 entries"),
        (lambda V: {"f": "1"}, "must be a number"),
        (lambda V: {"f": ufl.SpatialCoordinate(V.mesh)}, "must be scalar"),
        (lambda V: {"f": ufl.SpatialCoordinate(square(3))[0]}, "another mesh"),
        (lambda V: {"jump": (0, 1)}, "lives on the interface"),
        (lambda V: {"jump": V.beta}, "two values on the interface"),
        (lambda V: {"scheme": "sipg"}, "scheme must be one of"),
        (lambda V: {"penalty": -1}, "penalty must be positive"),
        (lambda V: {"neumann": 1}, "dirichlet=None"),
        (lambda V: {"neumann": {1: 1}}, "boundary_tags"),
        (lambda V: {"neumann": {9: 1}, "boundary_tags": side_tags(V.mesh)}, "tag 9, which no boundary facet has"),
        (lambda V: {"neumann": {1: 1}, "robin": {1: (1, 1)}, "boundary_tags": side_tags(V.mesh)}, "two conditions"),
        (lambda V: {"dirichlet": None, "robin": 1}, "pair"),
        (lambda V: {"dirichlet": {1: 1}, "boundary_tags": side_tags(square(8))}, "another mesh"),
    ],
)
def test_data(data, message):
    V = sdg.functionspace(sdg.CutMesh(square(8), CIRCLE), 2, (1, 10))
    with pytest.raises((ValueError, TypeError), match=message):
        sdg.InterfaceProblem(V, **data(V)).solve()


@pytest.fixture
def little_memory():
    """3 GB more than is mapped already."""
    before, mapped = resource.getrlimit(resource.RLIMIT_AS), int(Path("/proc/self/statm").read_text().split()[0])
    resource.setrlimit(resource.RLIMIT_AS, (mapped * resource.getpagesize() + 3 * 10**9, before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_what_would_exhaust_the_memory(little_memory, folder):
    msh = square(256)
    with pytest.raises(sdg.GeometryError, match="the limit is 1000000"):
        sdg.CutMesh(msh, sdg.LevelSet(lambda x: np.sin(3000 * x[0]) * np.sin(3000 * x[1]) + 0.3))
    uh = sdg.Function(sdg.functionspace(sdg.CutMesh(msh, CIRCLE), 1, (1, 10)))
    tags = uh.function_space.cut.cell_tags
    for use, message in (
        (lambda: sdg.write(folder / "u.pvd", uh, subdivisions=3000), r"subdivisions=3000 would take.*the limit is"),
        (lambda: sdg.vtk_mesh(uh, 10**10), "would take"),
        (lambda: sdg.assemble_scalar(uh("+") * uh.function_space.cut.dgamma(degree=10**5)), "limit on a cut mesh"),
        (
            lambda: sdg.assemble_scalar(uh.function_space.beta * ufl.dx(0, subdomain_data=tags, degree=500)),
            "would take",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            use()
    assert not any(folder.iterdir())


def test_numbers_that_the_mesh_lacks():
    V = sdg.functionspace(sdg.CutMesh(square(8), CIRCLE), 1, (1, 10))
    for numbers in ([-1], [10**6 * (COMM.rank == 0)], [True, False]):
        with pytest.raises(ValueError, match="numbers of this rank's facets"):
            sdg.locate_dofs_topological(V, 1, numbers)
        with pytest.raises(ValueError, match="numbers of this rank's unknowns"):
            sdg.dirichletbc(0.0, numbers, V)


def test_points():
    uh = sdg.Function(sdg.functionspace(sdg.CutMesh(square(8), CIRCLE), 1, (1, 10)))
    assert uh.at([]).shape == (0,)
    with pytest.raises(ValueError, match=r"\(1.01, 0\) lies outside"):
        uh.at([(0, 0), (1.01, 0)])
    with pytest.raises(ValueError, match=r"shape \(n, 2\)"):
        uh.at(np.zeros((2, 5)))
    if COMM.size > 1:
        with pytest.raises(ValueError, match="same points on every rank"):
            uh.at([(0, 0.1 * COMM.rank)])


@pytest.mark.serial
@pytest.mark.parametrize("fake", ["None", "types.SimpleNamespace(__version__='0.8.0')"])
def test_without_a_supported_dolfinx(fake):
    script = f"import sys, types\nsys.modules['dolfinx'] = {fake}\n"
    script += "try: import sdg_dolfinx\nexcept ImportError as error: print(error)"
    assert "needs DOLFINx 0.9, 0.10 or 0.11" in run("-c", script)


@pytest.mark.serial
def test_a_newer_dolfinx_gets_one_warning():
    script = """
from mpi4py import MPI
import warnings, dolfinx
dolfinx.__version__ = "0.12.0.dev0"
del dolfinx.cpp.fem.petsc.insert_diagonal
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", UserWarning)
    import sdg_dolfinx
print(*(w.message for w in caught if "DOLFINx" in str(w.message)))
"""
    output = run("-c", script, ranks=2)
    assert output.count("0.12.0.dev0 is newer than 0.11") == 1
    assert "It lacks dolfinx.cpp.fem.petsc.insert_diagonal, so" in output


@pytest.mark.serial
def test_all_that_is_taken_from_dolfinx_is_checked():
    source = "".join(path.read_text() for path in Path(sdg.__file__).parent.rglob("*.py"))
    used = set(re.findall(r"(?<![\w.`])((?:cpp(?:\.[a-z]+)+|fem|la)\.\w+)[(\]),\s]", source))
    assert len(used) > 20
    assert used <= set(sdg.compat.NEEDED)
    assert all(map(sdg.compat._is_present, sdg.compat.NEEDED))
