"""Matrices of integrals of products, from tables of functions at quadrature points."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from . import switches
from .arrays import FloatArray, IntArray, chunks
from .native import integers, reals, run


class Product(NamedTuple):
    """Of all functions of one table with all of another.

    Attributes:
        left, right: Shape (rows or 1, functions, points). With the functions last in memory, they are not copied.
        factor: Broadcasts to shape (rows, points).
        corner: The first row and column of their block in the matrices.
    """

    left: FloatArray
    right: FloatArray
    factor: FloatArray | float = 1.0
    corner: tuple[int, int] = (0, 0)


def add_integrals(matrices: FloatArray, target: IntArray, weights: FloatArray, products: Iterable[Product]) -> None:
    """Add each row's integrals to `matrices[target[row]]`. The weights have the shape (rows, points)."""
    products, (height, width) = list(products), matrices.shape[-2:]
    if not products or not weights.size or not matrices.size:
        return
    assert len(target) == len(weights) and target.min() >= 0 and target.max() < matrices.size // (height * width)
    terms = _terms(weights, products, height, width)
    run("add_term_products", 0, len(target), integers(target), False, *terms, matrices)


def integrals_of_runs(
    starts: IntArray, runs: IntArray, weights: FloatArray, products: Iterable[Product], shape: tuple[int, int]
) -> Iterator[tuple[slice, FloatArray]]:
    """A matrix for each run of rows, given their first rows and the run of each row. As many come as fit the cache."""
    terms, runs = _terms(weights, list(products), *shape), integers(runs)
    for some in chunks(len(starts), max(1, switches.BATCH_ENTRIES // (3 * shape[0] * shape[1]))):
        matrices, end = (
            np.empty((len(starts[some]), *shape)),
            starts[some.stop] if some.stop < len(starts) else len(runs),
        )
        run("add_term_products", starts[some.start], end, runs, True, *terms, matrices)
        yield some, matrices


def _terms(weights: FloatArray, products: list[Product], height: int, width: int) -> tuple[Any, ...]:
    """As the kernel takes them."""
    rows, points = weights.shape
    given = {id(table): table for product in products for table in product[:2]}
    tables = {key: reals(t.swapaxes(1, 2), (len(t), points, t.shape[1])) for key, t in given.items()}
    assert all(len(table) in (1, rows) for table in tables.values())
    weights, pairs, arrays, steps = reals(weights), [], [], []
    for (block, side, shared), others in _by_shared_tables(products):
        assert block[0] + block[2] <= height and block[1] + block[3] <= width
        sums = (others, [(shared, weights)]) if side else ([(shared, weights)], others)
        pairs += [*block, len(sums[0]), len(sums[1])]
        for key, values in sums[0] + sums[1]:
            table, factor = tables[key], reals(values)
            down, along = (1, 1, *factor.shape)[-2:]
            assert down in (1, rows) and along in (1, points)
            arrays += [table, factor]
            steps += [table.size // rows * (len(table) > 1), along * (down > 1), along > 1]
    terms = len(pairs) // 6, np.array(pairs, np.int64), len(arrays) // 2, arrays, np.array(steps, np.int64)
    return points, *terms, height, width


def _by_shared_tables(
    products: list[Product],
) -> list[tuple[tuple[tuple[int, ...], int, int], list[tuple[int, FloatArray | float]]]]:
    """For a block, a side and the `id` of a table on it: the other tables and the factors.

    Those are summed first. So the five terms of an interior penalty method take two matrix products.
    """
    keys, groups = [], defaultdict(list)
    uses: dict[Any, int] = defaultdict(int)
    for left, right, _, corner in products:
        block = *corner, left.shape[1], right.shape[1]
        keys.append(pair := ((block, 0, id(left)), (block, 1, id(right))))
        uses[pair[0]] += 1
        uses[pair[1]] += 1
    for product, (left_key, right_key) in zip(products, keys):
        shared, other = (left_key, right_key) if uses[left_key] >= uses[right_key] else (right_key, left_key)
        groups[shared].append((other[2], product.factor))
    # By blocks alone, so that the order of the sums does not depend on addresses.
    return sorted(groups.items(), key=lambda group: group[0][0])
