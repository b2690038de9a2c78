"""This package's own sparse assembly and factorisation, against dense NumPy."""

from itertools import combinations

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl

import sdg_dolfinx as sdg
from sdg_dolfinx import examples, switches
from sdg_dolfinx.assembly.summed import SummedMatrix, arrays_of
from sdg_dolfinx.solvers.border import least_cover
from sdg_dolfinx.solvers.cholesky import Cholesky, UnsuitedError

from helpers import forced

COMM = MPI.COMM_WORLD


def random_system(seed, comm=COMM, shift=0.0):
    """Elements on runs of unknowns, dealt out to the ranks; the last rank of several owns no row. And their sum."""
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, (2, 5, 20)[seed % 3], rng.integers(2, 150 if seed % 3 < 2 else 30))
    starts, size = np.cumsum(lengths) - lengths, lengths.sum()
    tables = [np.arange(size)[:, None]]
    for width in (2, 3, 5):
        runs = (rng.integers(len(lengths), size=(len(lengths), 1)) + rng.permutation(9)[:width]) % len(lengths)
        rows = [np.unique(np.concatenate([starts[r] + np.arange(lengths[r]) for r in row])) for row in runs]
        longest = max(map(len, rows))
        tables.append(np.array([rng.permutation(np.append(row, np.full(longest - len(row), -1))) for row in rows]))
    roots = [rng.normal(size=(*table.shape, table.shape[1])) for table in tables]
    matrices = [root @ root.swapaxes(1, 2) + 0.1 * np.eye(root.shape[1]) for root in roots]
    matrices[0] += shift
    fixed = rng.random(size) < 0.1

    dense = np.zeros((size + 1, size + 1))
    for table, each in zip(tables, matrices):
        np.add.at(dense, (table[:, :, None], table[:, None]), each)
    dense = np.where(fixed | fixed[:, None], np.eye(size), dense[:size, :size])

    owned = [*np.array_split(np.arange(size), max(comm.size - 1, min(comm.size, 2))), np.arange(0)]
    mine = slice(comm.rank, None, comm.size)
    summed = SummedMatrix(comm, np.arange(size), fixed, len(owned[comm.rank]), [t[mine] for t in tables], None)
    for _ in range(2):
        summed.clear()
        for table, each in zip(tables, matrices):
            summed.add(table[mine], each[mine])
        summed.matrix.assemble()
    return summed.matrix, dense, owned[comm.rank]


@pytest.mark.parametrize("seed", range(12))
def test_sum_and_factorisation(seed):
    matrix, dense, rows = random_system(seed)
    found = matrix.getValues(rows.astype(PETSc.IntType), np.arange(len(dense), dtype=PETSc.IntType))
    assert found == pytest.approx(dense[rows], abs=1e-11)
    b = np.random.default_rng(seed).normal(size=len(dense))
    assert Cholesky(COMM, arrays_of(matrix)).solve(b[rows]) == pytest.approx(np.linalg.solve(dense, b)[rows], abs=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_some_rows_alone(seed):
    matrix, dense, _ = random_system(seed, MPI.COMM_SELF)
    chosen = np.random.default_rng(seed).random(len(dense)) < 0.7
    b = np.ones(chosen.sum())
    expected = np.linalg.solve(dense[chosen][:, chosen], b)
    assert Cholesky(MPI.COMM_SELF, arrays_of(matrix), chosen).solve(b) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("seed", range(20))
def test_the_border_is_the_shortest(seed):
    rng = np.random.default_rng(seed)
    edges = rng.integers(5, size=(2, seed)) + np.array([[3], [10]])
    cover = least_cover(*edges)
    assert np.isin(edges, cover).any(axis=0).all()
    fewer = combinations(np.unique(edges), len(cover) - 1) if len(cover) else ()
    assert not any(np.isin(edges, some).any(axis=0).all() for some in fewer)


@pytest.mark.parametrize("shift", [-1e4, np.nan])
def test_every_rank_refuses_a_matrix_that_is_not_positive(shift):
    matrix, _, _ = random_system(1, shift=shift)
    with pytest.raises(UnsuitedError):
        Cholesky(COMM, arrays_of(matrix))


@pytest.mark.parametrize(("reaction", "border", "is_ours"), [(1, 5000, True), (-60, 5000, False), (1, -1, False)])
def test_petsc_takes_what_it_cannot(reaction, border, is_ours, monkeypatch):
    monkeypatch.setattr(switches, "LONGEST_BORDER", border)
    V = examples.circle().space(12, 2)
    steady, u, v = sdg.InterfaceProblem(V, 1), ufl.TrialFunction(V), ufl.TestFunction(V)
    solutions = []
    for path in ("whole", "condensed"):
        with forced(path):
            problem = sdg.LinearProblem(steady.a + reaction * u * v * ufl.dx, steady.L, bcs=steady.bcs)
            solutions.append(problem.solve().x.array)
    assert (problem.solver.getPC().getFactorSolverType() == "sdg_dolfinx") == is_ours
    assert solutions[1] == pytest.approx(solutions[0], abs=1e-10)
