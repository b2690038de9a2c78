"""A matrix that is only partly assembled.

Where many cells share one element matrix, multiplying by that is several times faster than reading their entries from
a sparse matrix, and saves inserting them.
"""

from collections.abc import Iterator
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ..arrays import FloatArray, IntArray
from ..native import indices, reals, run
from ..tagging.layout import Layout


class Patches(NamedTuple):
    """Shifted copies of one group of cells, which is a cell of the first coarse space.

    Attributes:
        cells: Shape (patches, cells in each).
        places: Which node of the patch each node of each of its cells is.
        nodes: Their coordinates in the unit square, shape (2, nodes).
    """

    cells: IntArray
    places: IntArray
    nodes: FloatArray

    @classmethod
    def single(cls, cells: IntArray, nodes: FloatArray) -> "Patches":
        """Each cell by itself."""
        return cls(cells[:, None], np.arange(nodes.shape[1])[None], nodes)

    @classmethod
    def of_four(cls, layout: Layout, cells: IntArray, models: IntArray, corners: IntArray) -> "Patches":
        """The cells of the next coarser grid that consist of four of these cells, with one model.

        Args:
            layout: With a `grid`.
            cells: Numbers in the mesh. The result has positions among them.
            models: Of each.
            corners: Their nodes, as local vertices.
        """
        assert layout.cells.grid is not None
        nodes = np.array(np.divmod(np.arange(9), 3)[::-1]) / 2
        if not len(cells):
            return cls.single(cells, nodes[:, :4])
        i, j = (layout.cells.line_below(k, layout.cells.centres[k].take(cells)) for k in (0, 1))
        first = np.flatnonzero((i | j) & 1 == 0)
        width = int(np.ptp(i)) + 2
        place = i - i.min() + width * (j - j.min())
        cell_at = np.full(place.max() + width + 2, -1, dtype=np.int32)
        cell_at[place] = np.arange(len(cells), dtype=np.int32)
        members = np.array([cell_at[offset:].take(place.take(first)) for offset in (0, 1, width, width + 1)])
        whole = ((members >= 0) & (models.take(members) == models.take(first))).all(axis=0)
        right, up = layout.cells.corners(cells[:1])[:, corners, 0] > layout.cells.centres[:, cells[0], None]
        return cls(members.compress(whole, axis=1).T, np.array([[0], [1], [3], [4]]) + right + 3 * up, nodes)

    def gather(self, table: IntArray) -> IntArray:
        """From an entry for each node of each cell to one for each node of each patch."""
        if self.cells.shape[1] == 1:
            return table.take(self.cells[:, 0], axis=0)
        cell, node = np.divmod(np.unique(self.places, return_index=True)[1], self.places.shape[1])
        return np.stack([table[:, n][self.cells[:, c]] for c, n in zip(cell, node)], axis=1)


class PartialMatrix:
    """The context of a PETSc matrix of type `python`: an assembled matrix, plus cells with shared element matrices.

    Args:
        assembled: All else.
        patches: Of the shared cells.
        rows: Their unknowns, shape (patches, nodes), as positions among this rank's own rows.
        model_of: Which element matrix the cells of each patch have.
    """

    def __init__(self, assembled: PETSc.Mat, patches: Patches, rows: IntArray, model_of: IntArray) -> None:
        self.assembled, self.nodes = assembled, patches.nodes
        self._parts = np.eye(self.nodes.shape[1])[patches.places]
        models = np.flatnonzero(np.bincount(model_of)).tolist()
        self._rows = {model: indices(rows.compress(model_of == model, axis=0)) for model in models}
        self._matrices: dict[int, FloatArray] = {}

    def set_models(self, models: FloatArray) -> None:
        """Take the element matrices, shape (models, dofs, dofs)."""
        parts = self._parts
        self._matrices = {model: (parts.swapaxes(1, 2) @ models[model] @ parts).sum(axis=0) for model in self._rows}

    def elements(self) -> Iterator[tuple[FloatArray, IntArray]]:
        """Each matrix of a patch, and the rows of the patches that have it."""
        return ((self._matrices[model], rows) for model, rows in self._rows.items())

    def add_product(self, x: FloatArray, y: FloatArray, factor: float = 1, transpose: bool = False) -> None:
        """Add the shared cells' part of the product with factor · x to y."""
        for element, rows in self.elements():
            matrix = reals(factor * (element if transpose else element.T))
            run("add_element_products", *rows.shape, rows, matrix, x, y)

    def add_row_norms(self, y: FloatArray) -> None:
        """Add the absolute row sums of the shared cells."""
        for element, rows in self.elements():
            run("add_to_rows", *rows.shape, rows, np.abs(element).sum(axis=1), y)

    def add_diagonal(self, y: FloatArray) -> None:
        """Add that of the shared cells."""
        for element, rows in self.elements():
            run("add_to_rows", *rows.shape, rows, reals(element.diagonal()), y)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.assembled.mult(x, y)
        self.add_product(x.array_r, y.array)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.assembled.multTranspose(x, y)
        self.add_product(x.array_r, y.array, transpose=True)

    def getDiagonal(self, _: PETSc.Mat, y: PETSc.Vec) -> None:
        self.assembled.getDiagonal(y)
        self.add_diagonal(y.array)
