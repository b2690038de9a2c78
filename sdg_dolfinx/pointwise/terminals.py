"""The UFL terminals that this package adds. Each evaluates itself at a batch of points."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, NoReturn
from weakref import proxy

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from ..arrays import BoolArray, FloatArray, IntArray, length, place
from ..elements.tensor import Direction, Directions
from ..geometry import cell_maps
from ..geometry.points import Points


class UnsupportedError(ValueError):
    """A form uses a part of UFL that cannot be evaluated on interface cells."""


def refuse_stock_use(what: str) -> NoReturn:
    """Stop a stock DOLFINx tool that would take one of our objects for its own."""
    raise TypeError(
        f"Stock DOLFINx cannot use {what}: on interface cells it would silently misread it. Use sdg_dolfinx's "
        "own assemble functions, problems, locate_dofs_topological, dirichletbc, evaluate and write, or its project "
        "to get a stock Function."
    )


class _MatchedSpace(ufl.FunctionSpace):
    """Of an element that is known to fit the mesh. UFL's own check takes longer than many a step of a small problem."""

    def __init__(self, domain: ufl.Mesh, element: Any) -> None:
        super().__init__(None, element)
        self._ufl_domain = domain


class RuntimeSpace(_MatchedSpace):
    """A space whose basis differs from cell to cell."""

    _stock: fem.FunctionSpace
    """The same dofmap with a Lagrange element, which is right on regular cells only."""

    _layout: Any

    _cut_dofs: IntArray
    """Of each Frenet cell."""

    _materials: BoolArray | None
    """Those that it lives on, if it has voids."""

    def _on_interface(self, value: ufl.core.expr.Expr, is_seam: bool) -> ufl.core.expr.Expr | None:
        """What an unrestricted value of one of its functions means there; None for the plain mean."""
        raise NotImplementedError

    def _first_dofs(self, points: Points) -> IntArray:
        """For each row one unknown of the functions that live there, or -1."""
        raise NotImplementedError

    def _dofs_at(self, points: Points, rows: IntArray | slice = slice(None)) -> IntArray:
        """The unknowns of the scalar basis in some rows, shape (rows, dofs)."""
        raise NotImplementedError

    def _tabulate(self, points: Points, directions: Directions) -> list[FloatArray]:
        """The scalar basis or its derivatives, each of shape (rows or 1, dofs, points)."""
        raise NotImplementedError

    def _moments(self, points: Points, weights: FloatArray) -> FloatArray:
        """The basis summed against weights, in interface cells; shape (rows, dofs, 1). It needs no table."""
        raise NotImplementedError


class RuntimeCoefficient(ufl.Coefficient):
    """A coefficient that is not a stock `fem.Function`."""

    _layout: Any
    """The `tagging.layout.Layout` that it belongs to."""

    _compilable = False
    """Whether `_stock_twin` can stand in for it in FFCx's kernels."""

    _two_valued = True
    """Whether it needs a restriction on a facet or on the interface."""

    def __new__(cls, *args: Any, **kwargs: Any) -> "RuntimeCoefficient":
        # UFL's own __new__ expects a function space as the first argument.
        return object.__new__(cls)

    def _evaluate(self, points: Points, direction: Direction, component: int = 0) -> FloatArray:
        """Shape (rows, points or 1)."""
        raise NotImplementedError

    def _stock_twin(self) -> fem.Function:
        """An up-to-date stock function with the same values on regular cells."""
        raise NotImplementedError

    def _state(self) -> FloatArray | None:
        """The numbers that it depends on, or None if it may change unnoticed."""
        return np.empty(0)

    @property
    def _cpp_object(self) -> NoReturn:
        refuse_stock_use("a function or piecewise expression of sdg_dolfinx")


class NominalSpace(_MatchedSpace):
    """Tells UFL which polynomial degree to assume. Its element is made only if UFL asks."""

    value_shape = ()

    def __init__(self, layout: Any, degree: int) -> None:
        super().__init__(layout.mesh.ufl_domain(), None)
        self._kind = layout.cells.type.name, degree
        del self._ufl_element

    @cached_property
    def _ufl_element(self) -> Any:
        return _element(*self._kind)

    def __repr__(self) -> str:
        return f"NominalSpace{self._kind}"


@cache
def _element(cell: str, degree: int) -> Any:
    return basix.ufl.element("DG", cell, degree)


class MaterialValues(RuntimeCoefficient):
    """One number for each material."""

    _compilable = True

    def __init__(self, layout: Any, values: FloatArray | IntArray | BoolArray) -> None:
        super().__init__(NominalSpace(layout, 0))
        self._layout, self.values = layout, np.array(values, dtype=float)
        self.values.flags.writeable = False
        self._twin: fem.Function | None = None
        self._twinned_material: IntArray | None = None

    def _evaluate(self, points: Points, direction: Direction, component: int = 0) -> FloatArray:
        return self.values[points.material, None]

    def _stock_twin(self) -> fem.Function:
        if self._twin is None or self._twinned_material is not self._layout.material:
            space, self._twinned_material = self._layout.cell_space, self._layout.material
            self._twin = fem.Function(space)
            self._twin.x.array[space.dofmap.list[:, 0]] = self.values[self._layout.material]
        return self._twin


class FacetValues(RuntimeCoefficient):
    """One number for each local facet of some cells, and each side of the curve.

    Args:
        layout: The cut mesh.
        cells: Sorted.
        values: Shape (cells, facets, 2).
        of_pieces: One number for all seams of each piece, in the place of its cell's.
        on_arcs: Returns those on the curve itself, shape (Frenet cells, 2).
    """

    def __init__(
        self,
        layout: Any,
        cells: IntArray,
        values: FloatArray,
        of_pieces: FloatArray | None = None,
        on_arcs: Callable[[], FloatArray] | None = None,
    ) -> None:
        super().__init__(NominalSpace(layout, 0))
        self._layout, self._cells, self._values = layout, cells, values
        self._of_pieces, self._on_arcs = of_pieces, on_arcs

    def _evaluate(self, points: Points, direction: Direction, component: int = 0) -> FloatArray:
        if points.piece is not None and self._of_pieces is not None:
            return self._of_pieces[points.piece.number, None]
        if points.facet is None and points.frenet is not None and self._on_arcs is not None:
            return self._on_arcs()[points.frenet.cell, points.frenet.side, None]
        side = 0 if points.frenet is None else points.frenet.side
        return self._values[np.searchsorted(self._cells, points.cells), points.facet, side, None]


class CellValues(RuntimeCoefficient):
    """One number for each local cell."""

    def __init__(self, layout: Any, values: FloatArray) -> None:
        super().__init__(NominalSpace(layout, 0))
        self._layout, self._values = layout, values

    def _evaluate(self, points: Points, direction: Direction, component: int = 0) -> FloatArray:
        return self._values[points.cells, None]


class SegmentValues(RuntimeCoefficient):
    """One number for each segment of the interface. A seam that stands for two takes the larger."""

    _two_valued = False

    def __init__(self, layout: Any, values: FloatArray | BoolArray) -> None:
        super().__init__(NominalSpace(layout, 0))
        self._layout, self._values = layout, np.append(values, -np.inf)

    def _evaluate(self, points: Points, direction: Direction, component: int = 0) -> FloatArray:
        if points.segments is not None:
            return self._values[points.segments].max(axis=0)[:, None]
        assert points.frenet is not None
        return self._values[self._layout.cut.segment[points.frenet.cell], None]


class Presence(RuntimeCoefficient):
    """1 where a space has functions; 0 in its voids, and on a side of a cell that is too small to have any."""

    def __init__(self, space: RuntimeSpace) -> None:
        super().__init__(NominalSpace(space._layout, 0))
        self._layout, self._space = space._layout, proxy(space)

    def _evaluate(self, points: Points, direction: Direction, component: int = 0) -> FloatArray:
        return (self._space._first_dofs(points) >= 0)[:, None].astype(float)


class Passage(RuntimeCoefficient):
    """0 on a seam that stands for a closed segment of the interface, also across a hairline; otherwise 1."""

    _two_valued = False

    def __init__(self, layout: Any, is_closed: BoolArray) -> None:
        super().__init__(NominalSpace(layout, 0))
        self._layout, self._is_open = layout, np.append(~is_closed, 1.0)

    def _evaluate(self, points: Points, direction: Direction, component: int = 0) -> FloatArray:
        return np.ones((1, 1)) if points.segments is None else self._is_open[points.segments].min(axis=0)[:, None]


def call(function: Callable[[FloatArray], Any], x: FloatArray, name: str) -> FloatArray:
    """A user's scalar g(x) at positions of shape (2, ...). It gets shape (3, n), as in DOLFINx."""
    count = x[0].size
    if not count:
        return np.empty(x.shape[1:])
    flat = np.empty((3, count))
    flat[:2], flat[2] = x.reshape(2, count), 0
    values = np.asarray(function(flat))
    if values.dtype.kind not in "biuf":
        raise TypeError(f"The callable for {name} must return real numbers, not {values.dtype} ones.")
    if values.shape not in ((), (count,), (1, count)):
        raise ValueError(
            f"The callable for {name} must map points of shape (3, {count}) to values of shape ({count},), "
            f"but returned shape {values.shape}."
        )
    # A copy, since the callable may keep its array and write to it again.
    return np.full(x.shape[1:], values.reshape(x.shape[1:]) if values.ndim else values, dtype=float)


def check_finite(values: FloatArray, points: Points, name: str) -> FloatArray:
    """The values, of shape (rows, points) or broadcast to it, unless one of them is not finite."""
    if not np.isfinite(values).all():
        row, point = np.argwhere(~np.isfinite(np.broadcast_to(values, points.shape)))[0]
        raise ValueError(f"NaN or infinity in {name} at {place(points.x[:, row, point])}. Correct the data there.")
    return values


class PythonFunction(RuntimeCoefficient):
    """A user's callable, which is called only at points in the given materials."""

    _DIFFERENCES = ((-2, 1 / 12), (-1, -8 / 12), (1, 8 / 12), (2, -1 / 12))

    def __init__(self, layout: Any, function: Callable[[FloatArray], Any], materials: BoolArray, name: str) -> None:
        super().__init__(NominalSpace(layout, 3))
        self._layout, self._function, self._materials, self._name = layout, function, materials, name
        self._two_valued = not materials.all()

    def _evaluate(self, points: Points, direction: Direction, component: int = 0) -> FloatArray:
        if direction is None and not self._two_valued:
            return call(self._function, points.x, self._name)
        inside = self._materials[points.material]
        rows = slice(None) if inside.all() else inside
        values = np.zeros(points.shape)
        x = points.x[:, rows]
        if direction is None:
            values[rows] = call(self._function, x, self._name)
            return values
        # The steps are short enough to stay in the cell and on the point's own side.
        step = 2e-3 * length(cell_maps.edge_vectors(points.corners)).min(axis=0)[rows, None]
        if points.frenet is not None:
            step = np.minimum(step, np.maximum(np.abs(points.frenet.eta[rows]), self._layout.cut.clearance) / 3)
        if points.piece is not None:
            step = np.minimum(step, np.maximum(points.piece.room[rows], self._layout.cut.clearance) / 3)
        # A power of two is added without rounding.
        step = np.exp2(np.floor(np.log2(step)))
        shift = np.eye(2)[direction, :, None, None] * step
        values[rows] = sum(w * call(self._function, x + k * shift, self._name) for k, w in self._DIFFERENCES) / step
        return values

    def _state(self) -> None:
        return None
