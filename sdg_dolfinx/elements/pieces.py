"""The element of the pieces: polynomials of total degree m in each piece's own coordinates."""

import numpy as np

from .. import switches
from ..arrays import FloatArray, IntArray, chunks, gauss, largest_eigenvalues, length
from ..geometry.arcs import Arcs
from ..geometry.points import Points
from ..geometry.split_cells import PiecePoints, SplitCells
from ..products import Product, add_integrals
from .gram import gram_root
from .tangents import Table, Tangents
from .tensor import Direction, TensorTable, legendre

_VALUES_AND_GRADIENTS: tuple[tuple[Direction, ...], ...] = (None,), (0, 1)


def by_total_degree(degree: int) -> IntArray:
    """The products of total degree at most m, from the constant upward."""
    first, second = np.divmod(np.arange((degree + 1) ** 2), degree + 1)
    return np.lexsort((second, first + second))[: (degree + 1) * (degree + 2) // 2]


def partition_of_unity(modes: FloatArray, means: FloatArray) -> FloatArray:
    """These combinations of all products but the constant, less their means; and before them 1 less their sum."""
    basis = np.zeros((len(modes), *[modes.shape[1] + 1] * 2))
    basis[:, 1:, 1:], basis[:, 1:, :1] = modes, -modes @ means
    basis[:, 0] = np.eye(basis.shape[1])[0] - basis[:, 1:].sum(axis=1)
    return basis


def linear_functions(degree: int) -> FloatArray:
    """Their unknowns in such a basis, shape (size, 3). Its first two modes span those of mean zero."""
    unknowns = np.eye((degree + 1) * (degree + 2) // 2, 3)
    unknowns[:, 0] = 1
    return unknowns


class PieceElement:
    """All but the first function have mean zero, and are orthonormal in ∫ ∇u·∇v plus the mean of u v.

    So none is large, in energy or in value, however thin its piece is. The first is 1 less their sum.

    Args:
        split: The pieces.
        degree: m.
        rule: Gauss points along and across a patch.
        is_affine: Whether pieces in Frenet coordinates must hold x and y.

    Attributes:
        size: The number of functions on a piece.
        coefficients: From the products to the basis, shape (pieces, size, products).
        tangents: If it `is_affine`.
        energies: The matrices of ∫ ∇u·∇v.
        reach: Of each piece, 1 / max ‖w‖²_boundary / ‖w‖²_piece over the polynomials w of degree m − 1.
    """

    def __init__(self, split: SplitCells, degree: int, rule: tuple[int, int], is_affine: bool) -> None:
        self._split, self._degree = split, degree
        self.tangents = Tangents.of_pieces(split, degree) if is_affine else None
        self._kept = by_total_degree(degree)
        self.size = size = len(self._kept)
        mass, energy = self._integrals(rule)

        lower = slice(size - degree - 1)
        inverse_root = np.linalg.inv(gram_root(mass[:, lower, lower]))
        on_boundary = self._boundary_masses(rule[0], lower)
        self.reach = 1 / largest_eigenvalues(inverse_root @ on_boundary @ inverse_root.swapaxes(1, 2))

        mass /= mass[:, :1, :1].copy()
        means = mass[:, 1:, :1]
        root = gram_root(energy[:, 1:, 1:] + mass[:, 1:, 1:] - means * means.swapaxes(1, 2))
        self.coefficients = np.zeros((len(split), size, (degree + 1) ** 2))
        self.coefficients[..., self._kept] = partition_of_unity(np.linalg.inv(root), means)
        rows = self.coefficients[..., self._kept[1:]] @ gram_root(energy[:, 1:, 1:])
        self.energies = rows @ rows.swapaxes(1, 2)

    def products(self, points: Points) -> Table:
        assert points.piece is not None
        return self._table(points.piece, points.x)

    def _table(self, points: PiecePoints, x: FloatArray) -> Table:
        first, second = (legendre(self._degree, coordinate) for coordinate in points.local)
        table = TensorTable(first, second, lambda: points.gradients)
        return table if self.tangents is None else self.tangents.table(table, points.number, x)

    def _parted(self, rows: int, points: int) -> list[slice]:
        return chunks(rows, max(1, switches.BATCH_ENTRIES // (points * self.size)))

    def _integrals(self, rule: tuple[int, int]) -> FloatArray:
        """The mass and the energy matrices of the products."""
        split = self._split
        found = np.zeros((2, len(split), self.size, self.size))
        for _, piece, x, weights, _ in split.quadrature(np.arange(len(split.patch_piece)), *rule, self._parted):
            table = self._table(split.points(piece, x), x)
            for matrices, directions in zip(found, _VALUES_AND_GRADIENTS):
                tables = (table.some(self._kept, direction) for direction in directions)
                add_integrals(matrices, piece, weights, [Product(each, each) for each in tables])
        return found

    def _boundary_masses(self, count: int, lower: slice) -> FloatArray:
        split, (nodes, weights), kept = self._split, gauss(count), self._kept[lower]
        pieces = np.append(split.rims.piece, split.borders.pieces)
        arcs = Arcs.joined([split.rims.arcs, split.borders.arcs, split.borders.arcs])
        found = np.zeros((len(split), len(kept), len(kept)))
        for rows in self._parted(len(pieces), count):
            x, velocity = arcs.select(rows).at(split.curves, nodes)
            values = self._table(split.points(pieces[rows], x), x).some(kept, None)
            add_integrals(found, pieces[rows], length(velocity) * weights, [Product(values, values)])
        return found
