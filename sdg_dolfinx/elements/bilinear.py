"""The bilinear immersed element of the PPIFE method of Lin, Lin and Zhang."""

import numpy as np

from ..arrays import FloatArray, dot, length, place, turn_right
from ..geometry.curves import GeometryError
from ..geometry.cut_cells import MINUS, PLUS, CutCells
from ..geometry.points import Points
from .base import CutElement
from .lagrange import LagrangeElement
from .tensor import TensorTable


class BilinearElement(CutElement):
    """Nodal functions that are bilinear on each side, continuous across the chord, with no net flux jump through it.

    The two sides differ by a multiple of the distance from the chord, which joins the two crossings of a cell.

    Args:
        cut: The interface cells.
        lagrange: Q₁.
        beta: On the two sides of each cell, shape (cells, 2).
    """

    is_nodal = True

    def __init__(self, cut: CutCells, lagrange: LagrangeElement, beta: FloatArray) -> None:
        if lagrange.nodes.shape[1] != 4:
            raise ValueError("method='ppife' is bilinear, and needs quadrilaterals. Use method='sdg'.")
        self._lagrange = lagrange
        corner_side = (cut.corner_eta >= 0).astype(int)
        crossings = np.bincount(cut.crossings.cell, minlength=len(cut))
        odd = np.flatnonzero((crossings != 2) | (corner_side.min(axis=0) == corner_side.max(axis=0)))
        if len(odd):
            raise GeometryError(
                f"The interface crosses one edge twice near {place(cut.corners[:, :, odd[0]].mean(axis=1))}, where "
                "method='ppife' has no chord. Use method='sdg', or another mesh."
            )

        t = np.sort(cut.crossings.t.reshape(-1, 2), axis=1)
        frame = cut.frame(np.arange(len(cut)), np.hstack([t, t.mean(axis=1, keepdims=True)]))
        chord, middle = frame.point[..., 1] - frame.point[..., 0], frame.point[..., :2].mean(axis=-1)
        # A chord as short as round-off has no direction of its own.
        chord = np.where(length(chord) > 1e-8 * cut.diameter, chord, frame.tangent[..., 2])
        normal = turn_right(chord) / length(chord)
        distance = dot(cut.corners - middle[:, None], normal[:, None]).T
        products = lagrange.products(Points(cut.cells, cut.corners, corner_side[0], x=middle[..., None]))
        slopes = sum(products.basis(k)[:, lagrange.product_of_dof, 0] * normal[k, :, None] for k in (0, 1))

        # φ⁺ = φ⁻ + c·distance, and the flux condition β⁺(∂ₙφ⁻ + c) = β⁻∂ₙφ⁻ fixes c.
        plus_distance = distance * corner_side.T
        contrast = (beta[:, MINUS] / beta[:, PLUS] - 1)[:, None]
        kink = contrast * slopes / (1 + contrast * (slopes * plus_distance).sum(axis=1, keepdims=True))
        minus = np.eye(4) - kink[:, :, None] * plus_distance[:, None]
        nodal = np.stack([minus, minus + kink[:, :, None] * distance[:, None]], axis=1)
        self.coefficients = nodal[..., np.argsort(lagrange.product_of_dof)]

    def products(self, points: Points) -> TensorTable:
        table = self._lagrange.products(points)
        assert isinstance(table, TensorTable)
        return table
