"""A matrix that is only partly assembled.

Where many cells share one element matrix, multiplying by that is several times faster than reading their entries from
a sparse matrix, and saves inserting them.
"""

from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np

from ..arrays import FloatArray, IntArray

_CHUNK_CELLS = 4_000


class PartialMatrix:
    """The context of a PETSc matrix of type `python`: an assembled matrix, plus cells with shared element matrices.

    Args:
        assembled: All else.
        rows: The shared cells' unknowns, shape (cells, dofs), as positions among this rank's own rows.
        model_of: Which element matrix each of them has.
        nodes: The reference coordinates of a cell's unknowns, shape (2, dofs).

    Attributes:
        models: The element matrices, shape (models, dofs, dofs).
    """

    def __init__(self, assembled: PETSc.Mat, rows: IntArray, model_of: IntArray, nodes: FloatArray) -> None:
        self.assembled, self.nodes = assembled, nodes
        self.models = np.empty((0, rows.shape[1], rows.shape[1]))
        self._groups = [(model, rows.compress(model_of == model, axis=0)) for model in np.unique(model_of)]

    def chunks(self) -> Iterator[tuple[FloatArray, IntArray]]:
        """An element matrix, and the rows of as many of its cells as stay in cache."""
        for model, rows in self._groups:
            for start in range(0, len(rows), _CHUNK_CELLS):
                yield self.models[model], rows[start : start + _CHUNK_CELLS]

    def add_product(self, x: PETSc.Vec, y: PETSc.Vec, factor: float = 1, transpose: bool = False) -> None:
        """Add the shared cells' part of the product with factor · x to y."""
        given, result = x.array_r, y.array
        for element, rows in self.chunks():
            products = given.take(rows, mode="clip") @ (factor * (element if transpose else element.T))
            np.add.at(result, rows.ravel(), products.ravel())

    def add_row_norms(self, y: FloatArray) -> None:
        """Add the absolute row sums of the shared cells."""
        for element, rows in self.chunks():
            np.add.at(y, rows.ravel(), np.tile(np.abs(element).sum(axis=1), len(rows)))

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.assembled.mult(x, y)
        self.add_product(x, y)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.assembled.multTranspose(x, y)
        self.add_product(x, y, transpose=True)

    def getDiagonal(self, _: PETSc.Mat, y: PETSc.Vec) -> None:
        self.assembled.getDiagonal(y)
        result = y.array
        for element, rows in self.chunks():
            np.add.at(result, rows.ravel(), np.tile(element.diagonal(), len(rows)))
