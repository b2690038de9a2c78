"""The coarse matrix and residual on the cells that share an element matrix."""

import numpy as np

from ..arrays import FloatArray
from ..assembly.partial import PartialMatrix
from ..geometry.cell_maps import QUADRILATERAL
from ..native import indices, reals, run
from .sparse_rows import SparseRows


class SharedCells:
    """Nothing here communicates.

    Args:
        matrix: Its cells are shifted copies of each other.
        prolongation: This rank's rows and columns.

    Attributes:
        other_rows: Those of the prolongation that `restrict` leaves out.
    """

    def __init__(self, matrix: PartialMatrix, prolongation: SparseRows) -> None:
        self._hats = hats = QUADRILATERAL.hat_values(*matrix.nodes)
        # Each cell answers for the nodes on two of its edges, so that no two answer for the same.
        self._nodes = indices(np.flatnonzero(matrix.nodes.max(axis=0, initial=0) < 1 - 1e-9))
        self._weights, self._kinds = reals(hats[self._nodes]), []
        is_covered = np.zeros(prolongation.height, dtype=np.int32)
        for element, rows in matrix.elements():
            corners = np.empty((len(rows), 4), dtype=np.int32)
            given = indices(hats.argmax(axis=0)), len(self._nodes), self._nodes, *prolongation.arrays[:2]
            run("find_coarse_corners", *rows.shape, rows, *given, corners, is_covered)
            self._kinds.append((rows, corners, reals(element.T @ hats)))
        self.other_rows = indices(np.flatnonzero(is_covered == 0))

    def added_to(self, galerkin: SparseRows) -> SparseRows:
        """The whole Q₁ matrix, given that of the assembled part."""
        if not self._kinds:
            return galerkin
        _, corners, halves = zip(*self._kinds)
        kinds = np.arange(len(corners), dtype=np.int32).repeat([len(each) for each in corners])
        cells = len(kinds), np.vstack(corners), kinds, np.array([half.T @ self._hats for half in halves])
        shape, around = (galerkin.height, galerkin.width), np.full((galerkin.height, 4), -1, dtype=np.int32)
        given = galerkin.height, *galerkin.arrays, *cells, around
        return SparseRows.written_by("add_grid_cells", *given, shape=shape, room=9 * galerkin.height + galerkin.count)

    def restrict(self, b: FloatArray, x: FloatArray, load: FloatArray) -> None:
        """Add Pᵀ b in the rows of these cells, less Pᵀ A x for their part of A."""
        for rows, corners, half in self._kinds:
            run(
                "restrict_cells",
                *rows.shape,
                rows,
                corners,
                len(self._nodes),
                self._nodes,
                self._weights,
                half,
                b,
                x,
                load,
            )
