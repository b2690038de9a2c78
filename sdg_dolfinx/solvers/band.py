"""Exact solves on the band of interface cells and their neighbours.

One factorisation of the whole band would be analysed on a single rank. So each rank factorises its own stretch, and
only the short seams between the stretches are solved together.
"""

from mpi4py import MPI

import numpy as np

from ..arrays import BoolArray, FloatArray
from ..parallel import collectively, on_any_rank
from .distributed import Distributed
from .inner import Inner
from .sparse_rows import SparseRows

_OVERLAP = 2
"""Of a seam with the stretches beside it, in layers of the matrix's graph."""


def split_band(prefix: str, matrix: Distributed, in_band: BoolArray) -> tuple["Stretch", "Seams | None"]:
    """The solvers for some of a rank's rows, which may overlap those that the smoother changes. Collective."""
    seams = np.zeros_like(in_band)
    seams[matrix.border.rows] = in_band[matrix.border.rows]
    with collectively(matrix.comm):
        stretch = Stretch(f"{prefix}band_", matrix.own, in_band & ~seams)
    if not on_any_rank(matrix.comm, seams.any()):
        return stretch, None
    for _ in range(_OVERLAP):
        seams = in_band & matrix.with_their_columns(seams)
    return stretch, Seams(f"{prefix}seam_", matrix, seams)


class Stretch:
    """Rows that have no entries in other ranks' columns. Nothing here communicates.

    Args:
        prefix: Of the solver's options.
        block: The rank's diagonal block of the matrix.
        chosen: Its rows.
    """

    def __init__(self, prefix: str, block: SparseRows, chosen: BoolArray) -> None:
        self.rows = np.flatnonzero(chosen)
        self.solver: Inner | None = None
        if len(self.rows):
            self.solver = Inner(prefix, Distributed(MPI.COMM_SELF, block), chosen)
            others = np.arange(block.width, dtype=np.int32)
            others[self.rows] = -1
            self._coupling = block.submatrix(self.rows, others, block.width)

    def solve(self, b: FloatArray, x: FloatArray, is_alone: bool = False) -> None:
        """Set these unknowns so that their equations hold. With `is_alone`, all others are known to be zero."""
        if self.solver is not None:
            load = b.take(self.rows)
            if not is_alone:
                self._coupling.add_product(x, load, -1)
            x[self.rows] = self.solver.solve(load)


class Seams:
    """The rows of the band near the borders between ranks. All methods are collective."""

    def __init__(self, prefix: str, matrix: Distributed, chosen: BoolArray) -> None:
        self._rows = np.flatnonzero(chosen)
        self._equations = matrix.of_rows(chosen)
        self.solver = Inner(prefix, matrix.principal(chosen))

    def correct(self, b: FloatArray, x: FloatArray) -> None:
        """Solve these rows' equations."""
        residual = b.take(self._rows)
        self._equations.add_product(x, residual, -1)
        x[self._rows] += self.solver.solve(residual)
