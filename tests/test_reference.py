"""Against a separate implementation of the paper's scheme, and against the paper's own counts."""

import csv
from pathlib import Path

import numpy as np
import pytest

from sdg_dolfinx import examples

from helpers import COMM, assert_optimal, dense, errors

with (Path(__file__).parent / "data" / "reference_errors.csv").open() as file:
    ROWS = list(csv.DictReader(file))


@pytest.mark.parametrize("row", ROWS[:: 1 if COMM.size == 1 else 7], ids=lambda row: "-".join(list(row.values())[:6]))
def test_reference_errors(row):
    example = getattr(examples, row["problem"])((float(row["beta_minus"]), float(row["beta_plus"])))
    V = example.space(int(row["N"]), int(row["degree"]))
    scheme = {"-1": "symmetric", "1": "nonsymmetric"}[row["epsilon"]]
    uh = example.problem(V, scheme=scheme, penalty=float(row["sigma"]), alpha=float(row["alpha"])).solve()
    assert V.dofmap.index_map.size_global == int(row["dofs"])
    expected = [float(row["l2_error"]), float(row["h1_seminorm_error"])]
    np.testing.assert_allclose(errors(uh, example.exact), expected, rtol=0.02 if row["problem"] == "star" else 0.001)


@pytest.mark.serial
@pytest.mark.parametrize("beta", [(1, 10), (1, 1e6), (1e6, 1)])
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.sampled(6)
def test_defaults_are_optimal(degree, beta):
    example = examples.circle(beta)
    coarse, fine = (errors(example.problem(example.space(n, degree)).solve(), example.exact) for n in (20, 40))
    assert_optimal(coarse, fine, degree, bound=[1.1e-2, 7e-5, 5e-7, 1.5e-9][degree - 1])


@pytest.mark.serial
@pytest.mark.parametrize("beta", [(1, 10), (1, 1e6), (1e6, 1)])
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.sampled(6)
def test_default_matrix_is_symmetric_positive_definite(degree, beta):
    example = examples.circle(beta)
    A = dense(example.problem(example.space(10, degree)).A)
    A /= np.sqrt(np.outer(A.diagonal(), A.diagonal()))
    np.testing.assert_allclose(A, A.T, atol=1e-12)
    assert np.linalg.eigvalsh(A)[0] > 1e-10


def test_degree_eight():
    example = examples.circle()
    assert errors(example.problem(example.space(20, 8)).solve(), example.exact)[0] < 1e-11


@pytest.mark.serial
@pytest.mark.parametrize(("degree", "bound"), [(3, 5e-8), (4, 1e-9)])
def test_bessel_at_high_degree(degree, bound):
    """The normal derivative of its source jumps."""
    example = examples.bessel()
    found = [errors(example.problem(example.space(n, degree)).solve(), example.exact) for n in (20, 40)]
    assert_optimal(*found, degree, bound)


@pytest.mark.parametrize("method", ["sdg", "dg", "ppife"])
@pytest.mark.parametrize("penalty", [None, 40])
def test_three_methods(method, penalty):
    example = examples.circle()
    spaces = [example.space(n, 1, method) for n in (20, 40)]
    assert_optimal(*(errors(example.problem(V, penalty=penalty).solve(), example.exact) for V in spaces), 1, 1.4e-3)


@pytest.mark.parametrize("scheme", ["nonsymmetric", "incomplete"])
def test_other_schemes(scheme):
    example = examples.circle()
    found = [errors(example.problem(example.space(n, 3), scheme=scheme).solve(), example.exact) for n in (10, 20)]
    assert_optimal(*found, degree=3, bound=3e-6)


@pytest.mark.parametrize(("n", "interface_cells"), [(5, 8), (10, 20), (20, 44), (40, 92), (80, 188)])
def test_counts_of_the_paper(n, interface_cells):
    example = examples.circle()
    for degree in (1, 3):
        V = example.space(n, degree)
        assert V.dofmap.index_map.size_global == (degree * n + 1) ** 2 + (3 * degree + 1) * interface_cells
    cut, topology = V.cut, V.mesh.topology
    for tags, tag, expected in [
        (cut.cell_tags, cut.INTERFACE, interface_cells),
        (cut.facet_tags, cut.CUT_FACET, interface_cells),
        (cut.facet_tags, cut.UNCUT_FACET, 2 * interface_cells),
    ]:
        assert COMM.allreduce(np.sum(tags.find(tag) < topology.index_map(tags.dim).size_local)) == expected
    assert example.space(n, 2, "dg").dofmap.index_map.size_global == 9 * n**2
    assert example.space(n, 1, "ppife").dofmap.index_map.size_global == (n + 1) ** 2
