"""Data as coefficients of an immersed space."""

from typing import Any

import numpy as np

from ..arrays import BoolArray, FloatArray, where_true
from ..geometry.points import Points
from ..parallel import collectively, from_owners
from ..pointwise.program import Program
from ..pointwise.terminals import check_finite
from ..tagging.batches import CELL, batches
from ..tagging.data import as_expression
from .space import FunctionSpace

_CHUNK = 50_000


class Nodes:
    """The nodes of some unknowns, each as seen from one owned cell."""

    def __init__(self, space: FunctionSpace, chosen: BoolArray) -> None:
        layout, self._index_map, self._size = space._layout, space.dofmap.index_map, len(chosen)
        # Only the bilinear space has nodal unknowns on interface cells.
        cells = np.arange(layout.num_owned) if space.method == "ppife" else layout.regular_cells
        row, local = where_true(chosen.take(space.dofmap.list.take(cells, axis=0)))
        self._dofs, first = np.unique(space.dofmap.list[cells[row], local], return_index=True)
        cells, local = cells[row[first]], local[first]

        material, position = layout.material[cells], layout.position[cells]
        cut = position >= 0
        corner_sides = (layout.cut.corner_eta[local[cut], position[cut]] >= 0).astype(int)
        material[cut] = layout.side_materials[position[cut], corner_sides]
        reference = space._lagrange.nodes[:, local, None]
        self._points = [
            Points(cells[part], layout.corners[:, :, cells[part]], material[part], reference=reference[:, part])
            for part in (slice(start, start + _CHUNK) for start in range(0, len(cells), _CHUNK))
        ]

    def values(self, program: Program, name: str) -> FloatArray:
        """A local vector with the data at the chosen unknowns, and zero elsewhere. Collective."""
        sums: FloatArray = np.zeros((self._size, 2))
        with collectively(self._index_map.comm):
            values = [check_finite(program.values(points), points, name)[:, 0] for points in self._points]
            sums[self._dofs, 0], sums[self._dofs, 1] = np.concatenate([np.empty(0), *values]), 1
        sums = from_owners(self._index_map, sums, add_ghosts=True)
        return sums[:, 0] / np.maximum(sums[:, 1], 1)


def interpolant(space: FunctionSpace, data: Any) -> FloatArray:
    """The local unknowns of the projection (4.1) of the paper. Collective."""
    layout, index_map, name = space._layout, space.dofmap.index_map, "the interpolated data"
    with collectively(layout.comm):
        expression = as_expression(layout, data, name)
    program = Program.of(expression)
    unknowns = Nodes(space, np.ones(index_map.size_local + index_map.num_ghosts, dtype=bool)).values(program, name)
    if space.method == "ppife":
        return unknowns

    cells, size = layout.cut.cells[: layout.cut_map.size_local], (space.degree + 1) ** 2
    mass, load = np.zeros((len(cells), size, size)), np.zeros((len(cells), size, 1))
    with collectively(layout.comm):
        for batch in batches(layout, CELL, cells[:, None], space._rule):
            points = batch.sides[None]
            table = space._tabulate(points, None)
            weighted = table * batch.weights[:, None]
            np.add.at(mass, batch.entity, weighted @ table.transpose(0, 2, 1))
            np.add.at(load, batch.entity, weighted @ check_finite(program.values(points), points, name)[..., None])
        unknowns[space.dofmap.list[cells]] = np.linalg.solve(mass, load)[..., 0]
    return from_owners(index_map, unknowns)
