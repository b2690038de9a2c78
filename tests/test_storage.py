"""Functions that are saved, and loaded on other ranks and other orderings of the mesh."""

import json
from functools import reduce
from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import sdg_dolfinx as sdg
from sdg_dolfinx.storage import checkpoint

import resumable
from helpers import COMM, ROOT, grid_arrays, mesh_from_arrays, run, square, two_waves

DISC = sdg.Circle((0.1, 0), 0.53)
COAT = [sdg.Circle((0.1, 0), 0.53), sdg.Circle((0.1, 0), 0.55)]
CASES = {
    "general": (DISC, {"degree": 4}),
    "slivers": (sdg.Circle((0, 0), 0.5 + 1e-9), {"degree": 3}),
    "on a mesh line": (sdg.Line((0.25, 0), (1, 0)), {"degree": 3, "continuous": False}),
    "corners": (sdg.Polygon([(-0.5, -0.5), (0.6, -0.3), (0, 0.7)]), {"degree": 2}),
    "coat": (COAT, {"degree": 3, "shape": (2,)}),
    "periodic void": (sdg.Circle((0.9, 0.2), 0.5), {"degree": 3, "materials": (False, True), "periodic": (2, 0)}),
    "level set": (sdg.LevelSet(lambda x: x[0] ** 2 + 2 * x[1] ** 2 + 0.1 * x[0] ** 3 - 0.7), {"degree": 2}),
    "paper": (DISC, {"degree": 3, "beta": (1, 100)}),
    "dg": (DISC, {"degree": 2, "beta": (10, 1), "method": "dg"}),
}


def space(interface, options, seed, comm=COMM, jitter=0.0):
    return sdg.functionspace(sdg.CutMesh(mesh_from_arrays(*grid_arrays(8, jitter), comm, seed), interface), **options)


def rough_function(V):
    """No smoothness lets one cell's values stand in for another's."""
    if V._beta is not None:
        return sdg.InterfaceProblem(V, (1, 0), two_waves((1, 1)), jump=0.3, flux_jump=1).solve()
    u = sdg.Function(V, "β-field")
    u.interpolate(lambda x: np.squeeze([np.sin(40 * x[0] + k) * np.cos(31 * x[1]) for k in range(V.value_size)]))
    return u


def fingerprint(u):
    points = np.random.default_rng(0).uniform(-1, 1, (3000, 2))
    points[:100, 0], points[100:200] = np.sign(points[:100, 0]), 0.54 * np.sin(points[100:200, :1] + [0, np.pi / 2])
    points[100:200, 0] += 0.1
    norms = sdg.errornorm(u, 0), sdg.errornorm(u, 0, "H1-semi") / 100
    return np.append(u.at(points), norms)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.sampled(9)
def test_on_other_ranks_and_orderings(case, cells, folder):
    """From all ranks to each alone, and back."""
    u = rough_function(space(*CASES[case], seed=1))
    sdg.save(folder / "new" / "u.npz", u)
    alone = sdg.load(folder / "new" / "u.npz", space(*CASES[case], seed=2, comm=MPI.COMM_SELF))
    with mock.patch.object(checkpoint, "_CELLS_PER_PART", 20):
        sdg.save(folder / f"alone{COMM.rank}", alone)
    back = sdg.load(folder / "alone0", space(*CASES[case], seed=3))
    assert back.name == u.name
    np.testing.assert_allclose(fingerprint(back), fingerprint(u), rtol=0, atol=1e-10)


@pytest.mark.parametrize("degree", [4, 6])
def test_jumps_on_a_cap_of_a_cell(degree, cells, folder):
    """The circle bulges through mesh lines by a 25th of a cell. Norms would hide a loss there."""
    V, other = (space(sdg.Circle((0, 0), 0.51), {"degree": degree, "beta": (1, 10)}, seed) for seed in (1, 2))
    sdg.save(folder / "u.npz", u := rough_function(V))
    angle, radius = np.meshgrid(np.linspace(-0.2, 0.2, 80), np.linspace(0.5001, 0.5099, 20))
    points = (radius * [np.cos(angle), np.sin(angle)]).reshape(2, -1).T
    np.testing.assert_allclose(sdg.load(folder / "u.npz", other).at(points), u.at(points), rtol=0, atol=1e-10)


@pytest.mark.parametrize("element", [("Lagrange", 3, (2,)), ("DG", 0), ("DG", 2)], ids=str)
def test_stock_functions(element, cells, folder):
    def interpolated(seed):
        u = fem.Function(fem.functionspace(mesh_from_arrays(*grid_arrays(5, 0.2), seed=seed), element))
        u.interpolate(lambda x: np.sin(9 * x[: u.function_space.value_size] + x[0] * x[1]))
        return u

    sdg.save(folder / "u.npz", interpolated(1))
    expected = interpolated(2)
    np.testing.assert_allclose(
        sdg.load(folder / "u.npz", expected.function_space).x.array, expected.x.array, atol=1e-13
    )


def test_version_1_opens():
    """The file is never renewed. It has regular cells, Frenet cells and pieces."""
    layer = [sdg.Line((x, 0), (1, 0)) for x in (0.8, 0.85, -0.8)]
    V = sdg.functionspace(sdg.CutMesh(square((6, 2)), layer), 2, continuous=False)
    u = sdg.load(ROOT / "tests" / "data" / "version_1.npz", V)
    assert u.name == "layers"
    assert sdg.errornorm(u, (lambda x: 1 + x[0] - x[1] ** 2, 3, -1, lambda x: x[0] * x[1])) < 1e-12


def crowded_space():
    """With a neck, corners and triple junctions."""
    discs = [sdg.Circle((-0.53, 0.51), 0.31), sdg.Circle((0.11, 0.53), 0.32)]
    grains = [
        sdg.Polygon([(-2, -2), (0.13, -2), (0.07, -0.31), (-2, -0.13)]),
        sdg.Polygon([(0.13, -2), (2, -2), (2, -0.19), (0.07, -0.31)]),
    ]
    return sdg.functionspace(sdg.CutMesh(square(10), discs + grains), 1)


def test_version_1_opens_where_cells_are_subdivided():
    """Nor is this one. If other cells are subdivided, or otherwise, `load` refuses it or warns of a loss."""
    u = sdg.load(ROOT / "tests" / "data" / "version_1_subdivided.npz", crowded_space())
    # It is an interpolant, and this was its error when it was saved.
    assert sdg.errornorm(u, lambda x: np.sin(2 * x[0] + x[1])) == pytest.approx(0.0234107675, rel=1e-5)


def test_another_mesh_cut_or_space_is_refused(folder):
    sdg.save(path := folder / "u.npz", rough_function(space(DISC, {"degree": 2}, 1)))
    shifted = square(8, box=((-0.99, -1), (1.01, 1)))
    cases = {
        "another degree: 2, not 3": space(DISC, {"degree": 3}, 1),
        "another shape": space(DISC, {"degree": 2, "shape": (2,)}, 1),
        "another beta": space(DISC, {"degree": 2, "beta": (1, 2)}, 1),
        "another mesh: its number of cells: 64, not 81": sdg.functionspace(sdg.CutMesh(square(9), DISC), 2),
        "another mesh: the sum": space(DISC, {"degree": 2}, 1, jitter=0.01),
        "another mesh: it has no cell": sdg.functionspace(sdg.CutMesh(shifted, DISC), 2),
        "another cut: its number": space(COAT, {"degree": 2}, 1),
        "another cut: the interface": space(sdg.Circle((0.1, 0), 0.3), {"degree": 2}, 1),
        "another cut: the interface differs": space(sdg.Circle((0.1, 0), 0.5300001), {"degree": 2}, 1),
        "another kind of space": fem.functionspace(shifted, ("Q", 2)),
    }
    for message, V in cases.items():
        with pytest.raises(ValueError, match=message):
            sdg.load(path, V)
    with pytest.raises(TypeError, match="Lagrange or DG"):
        sdg.load(path, fem.functionspace(shifted, ("RTCF", 1)))


def test_a_bad_file_is_refused(folder):
    V, path = space(DISC, {"degree": 1}, 1), folder / "u.npz"
    sdg.save(path, rough_function(V))
    if COMM.rank == 0:
        whole, arrays = path.read_bytes(), dict(np.load(path))
        at = whole.index(arrays["cells/0/value"].tobytes())
        (folder / "flipped").write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        for name, size in (("empty", 0), ("half", len(whole) // 2), ("nearly", len(whole) - 1)):
            (folder / name).write_bytes(whole[:size])
        np.savez(folder / "foreign", u=np.zeros(3))
        header = json.loads(arrays["header"].item()) | {"version": 2}
        np.savez(folder / "newer", **arrays | {"header": np.array(json.dumps(header).encode())})
    COMM.barrier()
    messages = dict.fromkeys(["flipped", "empty", "half", "nearly"], "truncated or damaged")
    for name, message in (messages | {"foreign.npz": "not written by save", "newer.npz": "format version 2"}).items():
        with pytest.raises(ValueError, match=message):
            sdg.load(folder / name, V)
    with pytest.raises(FileNotFoundError):
        sdg.load(folder / "absent", V)


def test_a_failed_save_leaves_the_old_file(folder):
    u, path = rough_function(space(DISC, {"degree": 1}, 1)), folder / "u.npz"
    sdg.save(path, u)
    before = path.read_bytes()
    failure = OSError("No space left on device") if COMM.rank == COMM.size - 1 else None
    with mock.patch("os.fsync", side_effect=failure), pytest.raises(OSError, match="No space"):
        sdg.save(path, u)
    with pytest.raises(TypeError, match="a path and then a Function"):
        sdg.save(path, ufl.grad(u))
    u.x.array[:] = np.nan
    with pytest.raises(ValueError, match="finite"):
        sdg.save(path, u)
    assert path.read_bytes() == before and list(folder.iterdir()) == [path]


def killed_run(path, last, moment, ranks):
    with pytest.raises(AssertionError, match=r"(?i)killed|signal 9"):
        run(resumable.__file__, path, last, moment, ranks=ranks)


def unbroken(msh, last):
    return reduce(lambda old, step: resumable.advance(msh, old, step), range(1, last + 1), 0)


@pytest.mark.serial
def test_a_killed_run_resumes_on_other_ranks(folder):
    msh, path = square(12), folder / "run.npz"
    killed_run(path, 3, 0.9, ranks=3)
    assert resumable.stored(path, msh)[0] == 2
    run(resumable.__file__, path, 5, ranks=2)
    step, u = resumable.stored(path, msh)
    assert step == 5 and list(folder.iterdir()) == [path]
    np.testing.assert_allclose(fingerprint(u), fingerprint(unbroken(msh, 5)), rtol=0, atol=1e-10)


@pytest.mark.serial
@pytest.mark.long
def test_a_kill_never_loses_the_last_file(folder):
    msh, steps = square(12), set()
    # Most lines pack arrays. The last ones touch the disk.
    for number, moment in enumerate(1 - np.linspace(0, 1, 20) ** 2):
        killed_run(path := folder / f"{number}.npz", 2, moment, ranks=2)
        step, u = resumable.stored(path, msh)
        np.testing.assert_allclose(fingerprint(u), fingerprint(unbroken(msh, step)), rtol=0, atol=1e-10)
        steps.add(step)
    assert steps == {1, 2}


@pytest.mark.parametrize(
    ("origin", "corners"),
    [
        ((0, 0), np.array([(0.125, 0.625), (0.5, 0.625), (0.5, 1), (0.125, 1)]) - 1e-10),
        ((1e3, 1e3), [(0.49999999, 0.12499999), (0.99999999, 0.37500001), (0.12500001, 0.37499999)]),
        ((5e3, 46497), [(-0.1, 0.3), (0.6, 0.21), (0.53, 0.77)]),
    ],
)
def test_slivers_and_map_coordinates(origin, corners, folder, cells):
    cut = sdg.CutMesh(square(4, box=(origin, np.add(origin, 1))), sdg.Polygon(np.add(origin, corners)))
    u = sdg.Function(sdg.functionspace(cut, 2))
    u.interpolate(1)
    sdg.save(folder / "u.npz", u)
    assert sdg.errornorm(sdg.load(folder / "u.npz", u.function_space), u, "H1-semi") < 1e-7
