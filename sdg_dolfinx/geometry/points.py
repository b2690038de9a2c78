"""A batch of points, in all the coordinates that elements ask for."""

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

from ..arrays import FloatArray, IntArray
from . import quads
from .cut_cells import FrenetPoints
from .split_cells import PiecePoints


class Points:
    """Rows of points. Each row lies in one cell and one material; all in regular cells, Frenet cells or pieces.

    Give `x` or `reference`; the other is computed when needed.

    Args:
        cells: Numbers in the mesh, shape (rows,).
        corners: Of those cells, shape (2, 4, rows).
        material: Shape (rows,).
        x: Positions, shape (2, rows, points).
        reference: Reference coordinates, shape (2, rows, points), or (2, 1, points) if all rows share them.
        frenet: Frenet coordinates, in cells with one smooth arc.
        piece: The coordinates of pieces, in split cells.
        facet: The local facet that each row lies on, if any.
        normal: What `ufl.FacetNormal` means here, shape (2, rows, points or 1).
        congruent: Whether the cells are shifted copies of each other.

    Attributes:
        shapes: The corners of all cells, or of one if it stands for all.
        tables: What each space has tabulated here.
    """

    def __init__(
        self,
        cells: IntArray,
        corners: FloatArray,
        material: IntArray,
        *,
        x: FloatArray | None = None,
        reference: FloatArray | None = None,
        frenet: FrenetPoints | None = None,
        piece: PiecePoints | None = None,
        facet: IntArray | None = None,
        normal: FloatArray | None = None,
        congruent: bool = False,
    ) -> None:
        self.cells, self.corners, self.material = cells, corners, material
        self.frenet, self.piece, self.facet, self.normal = frenet, piece, facet, normal
        self.shapes = corners[:, :, :1] if congruent else corners
        self.tables: WeakKeyDictionary[Any, dict[Any, Any]] = WeakKeyDictionary()
        if x is not None:
            self.x = x
        if reference is not None:
            self.reference = reference
        self.shape = (len(cells), (self.reference if x is None else x).shape[2])

    @property
    def are_regular(self) -> bool:
        return self.frenet is None and self.piece is None

    @cached_property
    def x(self) -> FloatArray:
        return quads.push_forward(self.corners, self.reference)

    @cached_property
    def reference(self) -> FloatArray:
        return quads.pull_back(self.corners, self.x)

    @cached_property
    def jacobian_columns(self) -> tuple[FloatArray, FloatArray]:
        return quads.jacobian_columns(self.corners, self.reference)
