"""Legendre polynomials in Frenet coordinates, on a box around each side of each interface cell."""

from typing import NamedTuple

import numpy as np

from ..arrays import FloatArray
from ..geometry.cut_cells import FrenetPoints
from .tensor import TensorTable, legendre_line


class Boxes(NamedTuple):
    """The units of the two coordinates.

    Attributes:
        depth: The η at which a side's box ends, shape (cells, 2). It begins on the curve.
        interval: Its first and last ξ, shape (2, cells, 2).
    """

    depth: FloatArray
    interval: FloatArray

    def products(self, degree: int, frenet: FrenetPoints) -> TensorTable:
        """Of the polynomials in η and those in ξ."""
        depth = self.depth[frenet.cell, frenet.side, None]
        low, high = self.interval[:, frenet.cell, frenet.side, None]
        return TensorTable(
            legendre_line(degree),
            frenet.eta / depth,
            (frenet.xi[:, :: frenet.per_line] - low) / (high - low),
            lambda: np.array([frenet.grad_eta / depth, frenet.grad_xi / (high - low)]),
        )
