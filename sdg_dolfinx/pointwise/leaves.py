"""Values of terminals, and of their derivatives, at a batch of points."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl.classes as C
from dolfinx import fem

from ..arrays import FloatArray, IntArray, length
from ..elements.stock import reference_table
from ..elements.tensor import SLOPES, VALUES
from ..geometry import cell_maps
from ..geometry.points import Points
from .terminals import RuntimeCoefficient, RuntimeSpace

Side = str | None
"""A UFL restriction: "+", "-" or none."""


class Leaf(NamedTuple):
    """One scalar that an expression reads from a terminal.

    Attributes:
        terminal: The UFL object.
        side: Its restriction.
        component: Flat. For a stock function it is a component of the reference value.
        derivative: Directions; physical ones for this package's terminals, reference ones for all others.
    """

    terminal: Any
    side: Side
    component: int
    derivative: tuple[int, ...]

    @property
    def direction(self) -> int | None:
        return self.derivative[0] if self.derivative else None


def _facet_length(points: Points) -> FloatArray:
    assert points.facet is not None
    start, end = cell_maps.edge_ends(points.corners, points.facet)
    # A seam within a cell has the number -1, and so takes the length of the cell's last facet.
    return length(end - start)


CELL_MEASURES: dict[type, Callable[[Points], FloatArray]] = {
    C.CellDiameter: lambda points: cell_maps.diameters(points.corners),
    C.CellVolume: lambda points: np.abs(cell_maps.signed_areas(points.corners)),
    C.MinCellEdgeLength: lambda points: length(cell_maps.edge_vectors(points.corners)).min(axis=0),
    C.MaxCellEdgeLength: lambda points: length(cell_maps.edge_vectors(points.corners)).max(axis=0),
    C.FacetArea: _facet_length,
}


def cell_dofs(space: fem.FunctionSpace, cells: IntArray) -> IntArray:
    """Positions in the local array of the unknowns of each cell, shape (cells, dofs)."""
    return unblocked(space.dofmap.list.take(cells, axis=0), space.dofmap.bs)


def unblocked(blocks: IntArray, size: int) -> IntArray:
    """From rows of nodes to rows of all their components."""
    if size == 1:
        return blocks
    return (blocks[:, :, None] * size + np.arange(size, dtype=np.int32)).reshape(len(blocks), blocks.shape[1] * size)


def dofs_at(space: RuntimeSpace | fem.FunctionSpace, points: Points, rows: IntArray) -> IntArray:
    """Those of the basis in some rows of points, shape (rows, dofs)."""
    if isinstance(space, RuntimeSpace):
        return unblocked(space._dofs_at(points, rows), space._stock.dofmap.bs)
    return cell_dofs(space, points.cells[rows])


def _stock_table(space: fem.FunctionSpace, leaf: Leaf, points: Points) -> FloatArray:
    """One reference component of a stock basis, shape (rows or 1, dofs, points)."""
    element = space.ufl_element()
    known = points.tables.setdefault(element, {})
    key = leaf.component, leaf.derivative
    if key not in known:
        known[key] = reference_table(space, leaf.component, leaf.derivative, points)
    return known[key]


def basis_tables(leaves: Iterable[Leaf], sides: Mapping[Side, Points]) -> dict[Leaf, FloatArray]:
    """The bases that some test and trial functions stand for, each of shape (rows or 1, dofs, points).

    Those of one space share their tables, and all directions are tabulated together.
    """
    tables: dict[Leaf, FloatArray] = {}
    alike: dict[tuple[RuntimeSpace, Side], list[Leaf]] = {}
    for leaf in dict.fromkeys(leaves):
        if isinstance(space := leaf.terminal.ufl_function_space(), RuntimeSpace):
            alike.setdefault((space, leaf.side), []).append(leaf)
        else:
            tables[leaf] = _stock_table(space, leaf, sides[leaf.side])
    for (space, side), some in alike.items():
        wanted = [(leaf.direction, leaf.component) for leaf in some]
        directions = tuple(each for each in VALUES + SLOPES if each in dict(wanted))
        scalars, size = dict(zip(directions, space._tabulate(sides[side], directions))), space._stock.dofmap.bs
        found = {(direction, k): _of_component(scalars[direction], k, size) for direction, k in set(wanted)}
        tables.update(zip(some, map(found.__getitem__, wanted)))
    return tables


def _of_component(scalar: FloatArray, component: int, size: int) -> FloatArray:
    if size == 1:
        return scalar
    table = np.zeros((len(scalar), scalar.shape[2], size * scalar.shape[1])).swapaxes(1, 2)
    table[:, component::size] = scalar
    return table


def leaf_values(leaf: Leaf, points: Points) -> FloatArray | float:
    """Anything but a test or trial function; broadcasts to shape (rows, points)."""
    terminal, _, component, derivative = leaf
    if isinstance(terminal, RuntimeCoefficient):
        return terminal._evaluate(points, leaf.direction, component)
    if isinstance(terminal, fem.Function):
        space = terminal.function_space
        return (terminal.x.array[cell_dofs(space, points.cells)][:, None] @ _stock_table(space, leaf, points))[:, 0]
    if isinstance(terminal, fem.Constant):
        return np.ravel(terminal.value)[component]
    if isinstance(terminal, C.FacetNormal):
        assert points.normal is not None
        return points.normal[component]
    if not isinstance(terminal, C.SpatialCoordinate):
        return CELL_MEASURES[type(terminal)](points)[:, None]
    if not derivative:
        return points.x[component]
    if len(derivative) == 1:
        return points.jacobian_columns[derivative[0]][component]
    return cell_maps.bilinear_terms(points.corners)[3, component] if derivative == (0, 1) else 0.0
