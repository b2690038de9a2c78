"""A batch of points, in all the coordinates that elements ask for."""

from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray
from . import cell_maps
from .cut_cells import FrenetPoints
from .split_cells import PiecePoints


class TracePoints(NamedTuple):
    """Rows of points on a periodic side, as the trace between that side and its partner sees them.

    Attributes:
        number: Of the trace, shape (rows,).
        s: From 0 to 1 along it, shape (rows, points).
        owner: What has numbered them.
    """

    number: IntArray
    s: FloatArray
    owner: object


class Points:
    """Rows of points. Each row lies in one cell and one material; all in regular cells, Frenet cells or pieces.

    Give `x` or `reference`; the other is computed when needed.

    Args:
        cells: Numbers in the mesh, shape (rows,).
        corners: Of those cells, shape (2, corners, rows).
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
        segments: On a seam of the interface, the one or two that it stands for; shape (2, rows).
        trace: If set, a space that has these traces takes their basis in the place of the cell's.
        is_narrow: Whether a space may leave out the functions of a Frenet cell that vanish on a row's side.
    """

    is_narrow = False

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
        self.segments: IntArray | None = None
        self.trace: TracePoints | None = None
        if x is not None:
            self.x = x
        if reference is not None:
            self.reference = reference
        self.shape = (len(cells), (self.reference if x is None else x).shape[2])

    @property
    def are_regular(self) -> bool:
        return self.frenet is None and self.piece is None

    def select(self, rows: BoolArray) -> "Points":
        """Without the tables."""

        def part(values: Any, axis: int = 0) -> Any:
            return None if values is None else values.compress(rows, axis)

        def parts(fields: Any) -> Any:
            # Rows come first, or else just before the points.
            return fields and type(fields)(*(part(f, -min(f.ndim, 2)) if np.ndim(f) else f for f in fields))

        chosen = Points(
            self.cells[rows],
            self.corners[..., rows],
            self.material[rows],
            x=self.x[:, rows],
            frenet=parts(self.frenet),
            piece=parts(self.piece),
            facet=part(self.facet),
            normal=part(self.normal, 1),
        )
        chosen.segments, chosen.trace = part(self.segments, 1), parts(self.trace)
        return chosen

    @cached_property
    def x(self) -> FloatArray:
        return cell_maps.push_forward(self.corners, self.reference)

    @cached_property
    def reference(self) -> FloatArray:
        return cell_maps.pull_back(self.corners, self.x)

    @cached_property
    def jacobian_columns(self) -> tuple[FloatArray, FloatArray]:
        return cell_maps.jacobian_columns(self.corners, self.reference)
