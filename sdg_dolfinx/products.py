"""Matrices of integrals of products, from tables of functions at quadrature points."""

from collections.abc import Iterable
from typing import NamedTuple

from .arrays import FloatArray, IntArray
from .native import integers, reals, run


class Product(NamedTuple):
    """Of all functions of one table with all of another.

    Attributes:
        left, right: Shape (rows or 1, functions, points).
        factor: Broadcasts to shape (rows, points).
        corner: The first row and column of their block in the matrices.
    """

    left: FloatArray
    right: FloatArray
    factor: FloatArray | float = 1.0
    corner: tuple[int, int] = (0, 0)


def add_integrals(matrices: FloatArray, target: IntArray, weights: FloatArray, products: Iterable[Product]) -> None:
    """Add each row's integrals to `matrices[target[row]]`. The weights have the shape (rows, points)."""
    products, (rows, points), (height, width) = list(products), weights.shape, matrices.shape[-2:]
    if not products or not weights.size or not matrices.size:
        return
    tables = {id(t): reals(t, (len(t), t.shape[1], points)) for product in products for t in product[:2]}
    place = {key: position for position, key in enumerate(tables)}
    arrays, shapes = [], []
    for left, right, factor, corner in sorted(products, key=lambda each: (each.corner[0], place[id(each.left)])):
        for table, first, end in zip((tables[id(left)], tables[id(right)]), corner, (height, width)):
            assert len(table) in (1, rows) and first + table.shape[1] <= end
            arrays.append(table)
            shapes += [first, table.shape[1], table[0].size if len(table) > 1 else 0]
        arrays.append(reals(factor, weights.shape))
    assert len(target) == rows and target.min() >= 0 and target.max() < matrices.size // (height * width)
    given = reals(weights), integers(target), len(products), arrays, integers(shapes)
    run("add_term_products", rows, points, *given, height, width, matrices)
