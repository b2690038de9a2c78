"""Data as coefficients of an immersed space."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from ufl.core.expr import Expr

from ..arrays import BoolArray, FloatArray, IntArray, chunks, where_true
from ..elements.gram import project_on_partition
from ..elements.tensor import VALUES
from ..geometry.points import Points
from ..parallel import collectively, from_owners, update_ghosts
from ..pointwise.data import as_expression, holds_solution
from ..pointwise.program import Program
from ..pointwise.terminals import check_finite
from ..products import Product, add_integrals
from ..quadrature.batches import CELL, batches
from ..quadrature.pieces import on_traces
from .slivers import has_slivers, steadied
from .space import FunctionSpace
from .transfer import carried

_CHUNK, _NAME = 50_000, "the interpolated data"

_THIN = 0.05
"""In a general space, a side with less of its cell must follow the data's slope, if it shares its values on the curve.
In L² alone it would make up for their error, with a slope of that error over its thickness."""


class Nodes:
    """The nodes of some unknowns, as seen from owned cells. Creating them is collective.

    Args:
        space: Theirs.
        chosen: Among its local unknowns.
        averages: Whether to take the mean over all cells at a node, which no partition changes, or any one.
    """

    def __init__(self, space: FunctionSpace, chosen: BoolArray, averages: bool = False) -> None:
        layout, self._index_map, self._size = space._layout, space.dofmap.index_map, len(chosen)
        dofs = space.dofmap.list[: layout.cells.num_owned]
        wanted = np.append(chosen, False)[dofs]
        # Cells that share their reference points are evaluated by one product of matrices.
        whole = np.flatnonzero(averages and layout.is_regular[: len(dofs)] & wanted.all(axis=1))
        wanted[whole] = wanted[~space._is_nodal[: len(dofs)]] = False
        cells, local = where_true(wanted)
        if not averages:
            first = np.unique(dofs[cells, local], return_index=True)[1]
            cells, local = cells[first], local[first]
        self._dofs = np.concatenate([dofs[whole].ravel(), dofs[cells, local]])
        seen = np.bincount(self._dofs, minlength=self._size)
        update_ghosts(self._index_map, seen, add_ghosts=True)
        self._sharers = seen[self._dofs]

        material, position = layout.material[cells], layout.position[cells]
        cut = position >= 0
        material[cut] = layout.corner_materials[position[cut], local[cut]]
        nodes = space._lagrange.nodes
        self._points = [layout.points(whole[k], reference=nodes[:, None]) for k in chunks(len(whole), _CHUNK // 10)]
        self._points += [
            Points(cells[k], layout.cells.corners(cells[k]), material[k], reference=nodes[:, local[k], None])
            for k in chunks(len(cells), _CHUNK)
        ]

    def values(self, programs: Sequence[Program], name: str) -> FloatArray:
        """Each component of the data at the chosen unknowns, and zero elsewhere; shape (unknowns, ·). Collective."""
        sums = np.zeros((self._size, len(programs)))
        with collectively(self._index_map.comm):
            for k, program in enumerate(programs):
                values = [check_finite(program.values(points), points, name).ravel() for points in self._points]
                sums[:, k] = np.bincount(self._dofs, np.concatenate([np.empty(0), *values]) / self._sharers, self._size)
        update_ghosts(self._index_map, sums, add_ghosts=True)
        return sums


def interpolant(space: FunctionSpace, data: Any) -> FloatArray:
    """The local unknowns of the projection (4.1) of the paper. Collective."""
    layout, index_map = space._layout, space.dofmap.index_map
    data, given = carried(data, layout), data
    with collectively(layout.comm):
        expression = as_expression(layout, data, _NAME, space.value_shape)
    layout.origin.check(level_set=not holds_solution(expression))
    programs = Program.of_components(steadied(expression, has_slivers))
    # A function of another cut has jumps at some of these nodes.
    nodes = Nodes(space, np.ones(index_map.size_local + index_map.num_ghosts, dtype=bool), averages=data is not given)
    unknowns = nodes.values(programs, _NAME)
    # The last row takes what belongs to no unknown.
    unknowns = np.pad(unknowns, ((0, 1), (0, 0)))
    with collectively(layout.comm):
        if not space._element.is_nodal:
            _project_on_frenet_cells(space, np.arange(layout.cut_map.size_local), programs, unknowns)
        if layout.has_pieces:
            dofs = space._piece_dofs[: layout.piece_map.size_local]
            cells = np.flatnonzero(layout.is_split[: layout.cells.num_owned])
            unknowns[dofs] = project_on_partition(*_moments(space, cells, programs, *dofs.shape))
        for points, dofs in trace_nodes(space):
            unknowns[dofs] = np.stack([check_finite(p.values(points), points, _NAME) for p in programs], axis=2)
    return from_owners(index_map, unknowns[:-1]).ravel()


def calm_slivers(function: Any, expression: Expr, has_walls: bool) -> None:
    """Give an L² projection its interpolant's values on the cells with a thin side, unless a wall holds them."""
    space, layout = function.function_space, function._layout
    cut, programs = layout.cut, Program.of_components(expression)
    is_thin = (layout.shares[0] < _THIN).any(axis=1) & space._element.is_joined()
    if has_walls or space._periodicity:
        is_thin &= ~layout.cells.on_boundary[layout.cells.cell_facets[cut.cells]].any(axis=1)
    unknowns = np.pad(function.x._unknowns.reshape(-1, len(programs)), ((0, 1), (0, 0)))
    with collectively(layout.comm):
        _project_on_frenet_cells(space, np.flatnonzero(is_thin[: layout.cut_map.size_local]), programs, unknowns)
    function.x._unknowns[:] = from_owners(space.dofmap.index_map, unknowns[:-1]).ravel()


def _project_on_frenet_cells(
    space: FunctionSpace, chosen: IntArray, programs: Sequence[Program], unknowns: FloatArray
) -> None:
    dofs, cells = space._cut_dofs[chosen], space._layout.cut.cells[chosen]
    unknowns[dofs] = space._element.from_values(chosen, *_moments(space, cells, programs, *dofs.shape))


def trace_nodes(space: FunctionSpace) -> Iterator[tuple[Points, IntArray]]:
    """Those of the owned traces of periodic sides, and their unknowns."""
    if (periodicity := space._periodicity) is not None:
        rows = np.flatnonzero(periodicity.is_first & (space._trace_dofs[periodicity.trace, 0] >= 0))
        for batch in on_traces(space._layout, periodicity, rows, space.degree + 1):
            yield batch.sides[None], space._dofs_at(batch.sides["-"])


def _moments(
    space: FunctionSpace, cells: IntArray, programs: Sequence[Program], count: int, size: int
) -> tuple[FloatArray, FloatArray]:
    """The mass matrices and the loads of some Frenet cells, or of the pieces of some split cells."""
    moments = np.zeros((count, size, size + len(programs)))
    is_joined = space._element.is_joined()
    for batch in batches(space._layout, CELL, cells[:, None], space._rule, space._materials):
        points = batch.sides[None]
        rows, table = batch.entity if points.piece is None else points.piece.number, space._tabulate(points, VALUES)[0]
        values = np.stack([check_finite(program.values(points), points, _NAME) for program in programs], axis=1)
        both = np.concatenate([table, values], axis=1)
        add_integrals(moments, rows, batch.weights, [Product(table, both)])
        if space._derives_edges and points.frenet is not None:
            share = space._layout.shares[0][points.frenet.cell, points.frenet.side]
            if len(thin := np.flatnonzero((share < _THIN) & is_joined[points.frenet.cell])):
                weights = batch.weights[thin] * ((_THIN / np.maximum(share[thin, None], 1e-14)) ** 2 - 1)
                across = _variations(both[thin], points.frenet.per_line)
                add_integrals(moments, rows[thin], weights, [Product(across[:, :size], across)])
    return moments[..., :size], moments[..., size:]


def _variations(values: FloatArray, per_line: int) -> FloatArray:
    """Values at points, less their mean on each normal of the curve."""
    lines = values.reshape(*values.shape[:2], -1, per_line)
    lines = lines - lines[..., :1]
    return (lines - lines.mean(axis=3, keepdims=True)).reshape(values.shape)
