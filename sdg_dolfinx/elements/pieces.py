"""The element of the pieces: polynomials of total degree m in each piece's own coordinates."""

import numpy as np

from .. import switches
from ..arrays import FloatArray, chunks, gauss, length
from ..geometry.arcs import STRAIGHT
from ..geometry.points import Points
from ..geometry.split_cells import PiecePoints, SplitCells
from ..native import integers, run
from .gram import largest_ratios
from .tangents import Table, Tangents
from .tensor import TensorTable, by_total_degree, legendre_line


def linear_functions(degree: int) -> FloatArray:
    """Their unknowns in a piece's basis, shape (size, 3). Its first two modes span those of mean zero."""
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
        masses, self.energies = self._integrals(rule)
        every = np.arange(len(split))
        self.reach = 1 / largest_ratios(self._boundary_masses(rule[0]), every, masses, every)
        products = (degree + 1) ** 2
        self.coefficients = np.zeros((len(split), size, products))
        run("piece_bases", len(split), size, integers(self._kept), products, masses, self.energies, self.coefficients)

    def products(self, points: Points) -> Table:
        assert points.piece is not None
        return self._table(points.piece, points.x)

    def _table(self, points: PiecePoints, x: FloatArray) -> Table:
        table = TensorTable(legendre_line(self._degree), points.local[0], points.local[1], lambda: points.gradients)
        return table if self.tangents is None else self.tangents.table(table, points.number, x)

    def _parted(self, rows: int, points: int) -> list[slice]:
        return chunks(rows, max(1, switches.BATCH_ENTRIES // (points * self.size)))

    def _integrals(self, rule: tuple[int, int]) -> tuple[FloatArray, FloatArray]:
        """The mass and the energy matrices of the products."""
        split = self._split
        masses, energies = (np.zeros((len(split), self.size, self.size)) for _ in range(2))
        for _, piece, x, weights, _ in split.quadrature(np.arange(len(split.patch_piece)), *rule, self._parted):
            self._table(split.points(piece, x), x).add_grams(self._kept, weights, piece, masses, energies)
        return masses, energies

    def _boundary_masses(self, count: int) -> FloatArray:
        """Of the products of degree m − 1."""
        split, kept = self._split, self._kept[: -self._degree - 1]
        found = np.zeros((len(split), len(kept), len(kept)))
        is_bent = split.frames.curve != STRAIGHT
        for arcs, pieces in ((split.rims.arcs, split.rims.piece[None]), (split.borders.arcs, split.borders.pieces)):
            is_curved = (arcs.curve != STRAIGHT) | is_bent[pieces].any(axis=0)
            # On the others the squares are polynomials.
            for rows, size in ((np.flatnonzero(is_curved), count), (np.flatnonzero(~is_curved), self._degree)):
                nodes, weights = gauss(size)
                for chunk in self._parted(len(rows), size):
                    x, velocity = arcs.select(rows[chunk]).at(split.curves, nodes)
                    elements = length(velocity) * weights
                    for piece in pieces.take(rows[chunk], axis=1):
                        self._table(split.points(piece, x), x).add_grams(kept, elements, piece, found, None)
        return found
