"""The preconditioner's sparse matrices, smoother and algebraic coarsening, against dense NumPy."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy import sparse

from sdg_dolfinx.native import indices
from sdg_dolfinx.solvers.algebraic import coarsened
from sdg_dolfinx.solvers.distributed import Distributed
from sdg_dolfinx.solvers.sparse_rows import SparseRows
from sdg_dolfinx.solvers.v_cycle import GaussSeidel

from helpers import COMM


def mine(count, comm=COMM):
    """This rank's share. The last of three or more has none."""
    return [*np.array_split(np.arange(count), max(comm.size - 1, min(comm.size, 2))), np.arange(0)][comm.rank]


def spread(dense, comm=COMM):
    rows, columns = (mine(count, comm) for count in dense.shape)
    ghosts = np.setdiff1d(np.arange(dense.shape[1]), columns)
    local = sparse.csr_array(dense[rows][:, np.append(columns, ghosts)])
    arrays = indices(local.indptr).copy(), indices(local.indices).copy(), local.data.copy()
    return Distributed.from_local(comm, SparseRows(*arrays, dense.shape[1]), ghosts)


def gathered(matrix):
    rows, columns, values = matrix.select(np.arange(matrix.own.height))
    dense = np.zeros((matrix.own.height, matrix.size))
    np.add.at(dense, (rows, columns), values)
    return np.vstack(matrix.comm.allgather(dense))


def random_matrix(seed, shape, share):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) * (rng.random(shape) < share)


def laplacian(n, stiff=1.0):
    """Of bilinear cells, with no boundary condition and a square inclusion; and the places of the vertices."""
    i, j = np.divmod(np.arange((n - 1) ** 2), n - 1)
    corners, dense = (n * i + j)[:, None] + [0, 1, n, n + 1], np.zeros((n * n, n * n))
    element = np.array([[4, -1, -1, -2], [-1, 4, -2, -1], [-1, -2, 4, -1], [-2, -1, -1, 4]])
    beta = np.where(np.maximum(abs(i - n // 2), abs(j - n // 2)) < n // 5, stiff, 1)
    np.add.at(dense, (corners[:, :, None], corners[:, None]), beta[:, None, None] * element)
    return dense, np.stack(np.divmod(np.arange(n * n), n), axis=1).astype(float)


def test_rows_from_tables():
    rng = np.random.default_rng(0)
    columns, values = np.argsort(rng.random((9, 7)))[:, :4] - 1, rng.random((5, 4)).round(1)
    where, which, expected = rng.integers(9, size=30), rng.integers(5, size=30), np.zeros((30, 7))
    np.put_along_axis(expected, columns[where], values[which], axis=1)
    found = SparseRows.from_tables(columns, where, values, which, 6)
    np.testing.assert_array_equal(gathered(Distributed(MPI.COMM_SELF, found)), expected[:, :6])
    assert found.count == np.count_nonzero(expected[:, :6])


@pytest.mark.parametrize("share", [0, 0.1, 1])
def test_products(share):
    a, p = random_matrix(0, (60, 60), share), random_matrix(1, (60, 45), share)
    A, P, x = spread(a), spread(p), np.cos(np.arange(60))
    assert gathered(A.times(P)) == pytest.approx(a @ p)
    assert gathered(P.transposed_times(A)) == pytest.approx(p.T @ a)
    assert gathered(P.galerkin(A)) == pytest.approx(p.T @ a @ p)
    P.add_product(x[mine(45)], y := np.ones(len(mine(60))), -2)
    assert y == pytest.approx((1 - 2 * p @ x[:45])[mine(60)])
    P.add_transposed_product(x[mine(60)], y := np.ones(len(mine(45))))
    assert y == pytest.approx((1 + x @ p)[mine(45)])
    in_petsc = P.to_petsc()
    assert gathered(Distributed.from_petsc(in_petsc)) == pytest.approx(p)


def test_parts_of_a_matrix():
    a, chosen = random_matrix(0, (60, 60), 0.05), np.random.default_rng(1).random(60) < 0.3
    A, own = spread(a), chosen[mine(60)]
    assert gathered(A.of_rows(own)) == pytest.approx(a[chosen])
    assert gathered(A.principal(own)) == pytest.approx(a[chosen][:, chosen])
    if COMM.size > 1:
        assert (A.with_their_columns(own) == (chosen | a[chosen].any(axis=0))[mine(60)]).all()
    groups = np.arange(60) % 3
    within = a * (groups == groups[:, None])
    assert gathered(spread(a, MPI.COMM_SELF).principal(chosen, groups)) == pytest.approx(within[chosen][:, chosen])


@pytest.mark.parametrize("sweeps", [1, 2, 3])
def test_gauss_seidel(sweeps):
    a = laplacian(16, 10)[0] + np.eye(256)
    b, rank = np.cos(np.arange(256)), np.concatenate(COMM.allgather(np.full(len(mine(256)), COMM.rank)))
    own = a * (rank == rank[:, None])
    triangles = [(np.tril, np.triu)[k % 2](own) + np.diag(abs(a - own).sum(axis=1)) / 2 for k in range(sweeps)]
    smoother, x, expected = GaussSeidel(spread(a), sweeps), np.empty(len(mine(256))), np.zeros(256)
    for triangle in triangles:
        expected += np.linalg.solve(triangle, b - a @ expected)
    assert smoother.before(b[mine(256)], x) == pytest.approx((b - a @ expected)[mine(256)])
    for triangle in reversed(triangles):
        expected += np.linalg.solve(triangle.T, b - a @ expected)
    smoother.after(b[mine(256)], x)
    assert x == pytest.approx(expected[mine(256)])


def test_algebraic_levels_hold_the_constants_and_keep_an_inclusion_apart():
    a, x = laplacian(20, 1e8)
    matrix, places, inside = spread(a), x[mine(400)], (a.diagonal() > 1e6) * 1.0
    for _ in range(2):
        interpolation, places = coarsened(matrix, places)
        p = gathered(interpolation)
        assert p.shape[1] < 0.6 * p.shape[0]
        assert p.sum(axis=1) == pytest.approx(1)
        matrix, inside = interpolation.galerkin(matrix), inside[p.argmax(axis=0)]
        assert inside @ gathered(matrix) @ inside < 1e3
