"""Functions of one cut, as terminals that can be evaluated on another cut of the same mesh."""

from collections.abc import Callable
from operator import is_
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from ..arrays import BoolArray, FloatArray, IntArray, chunks, place
from ..diagnostics import warn
from ..elements.tensor import Direction
from ..geometry.points import Points
from ..pointwise.program import is_immersed
from ..pointwise.substitution import expanded, substituted
from ..pointwise.terminals import NominalSpace, RuntimeCoefficient
from ..progress import phase
from ..tagging.layout import Layout
from .continuation import REACH, Continuation

_CHUNK = 10_000

_SLACK = 0.3
"""Of a side's depth. That far past the curve, its own polynomial is better than a fit, unless it crosses a gap."""


def carried(data: Any, layout: Layout) -> Any:
    """Data, with the functions of other cuts of this mesh brought onto this one. Collective."""
    if isinstance(data, tuple | list):
        entries = [carried(entry, layout) for entry in data]
        return data if all(map(is_, entries, data)) else entries
    return _replaced(data, layout, lambda old: old is not layout and old.mesh is layout.mesh, False)


def continued(expression: Expr, layout: Layout) -> Expr:
    """With functions that follow the material that a point is said to have, wherever it lies. Collective."""
    return _replaced(expression, layout, lambda _: True, True)


def _replaced(data: Any, layout: Layout, is_chosen: Callable[[Layout], bool], is_strict: bool) -> Any:
    functions = filter(is_immersed, extract_coefficients(data) if isinstance(data, Expr) else ())
    twins = {}
    for function in (function for function in functions if is_chosen(function._layout)):
        function._layout.origin.check(level_set=False)
        with phase("transfer"):
            source = _Source(function, layout, is_strict)
        parts = [_Carried(source, layout, k) for k in range(function.x.block_size)]
        twins[function] = ufl.as_vector(parts) if function.ufl_shape else parts[0]
    return substituted(expanded(data), twins) if twins else data


class _Source:
    """An old function, and which of its materials each new one continues. Creating one is collective.

    Args:
        function: The old one.
        layout: The new cut.
        is_strict: For point values: whether to distrust slivers, and refuse a point that its material does not reach.
    """

    def __init__(self, function: Any, layout: Layout, is_strict: bool) -> None:
        self.function, self._old, self._is_strict = function, function._layout, is_strict
        self._has_warned = False
        counts = self._old.num_materials, layout.num_materials
        # Shapes cannot be told apart once their number has changed.
        self._old_group, self._new_group = (
            np.arange(count) if counts[0] == counts[1] else (np.arange(count) == count - 1).astype(int)
            for count in counts
        )
        self._continuation = Continuation.of(function, self._old_group)

    def evaluate(self, points: Points, direction: Direction, component: int) -> FloatArray:
        old, group, values = self._old, self._new_group[points.material], np.empty(points.shape)
        is_same = old.is_regular[points.cells] & self._is_own(old.material[points.cells], group)
        if is_same.any():
            reference = points.reference if points.reference.shape[1] == 1 else points.reference[:, is_same]
            same = old.points(points.cells[is_same], reference=reference)
            values[is_same] = self.function._evaluate(same, direction, component)
        if not is_same.all():
            cells, group = (each[~is_same].repeat(points.shape[1]) for each in (points.cells, group))
            x = points.x[:, ~is_same].reshape(2, -1)
            parts = [self._at(cells[c], x[:, c], group[c], direction, component) for c in chunks(len(cells), _CHUNK)]
            values[~is_same] = np.concatenate(parts).reshape(-1, points.shape[1])
        return values

    def _is_own(self, material: IntArray, group: IntArray) -> BoolArray:
        return (self._old_group[material] == group) & self.function.function_space._is_filled[material]

    def _at(self, cells: IntArray, x: FloatArray, group: IntArray, direction: Direction, component: int) -> FloatArray:
        V, values = self.function.function_space, np.empty(len(cells))
        lives, is_own, is_sliver = np.empty((3, len(cells)), dtype=bool)
        slack = 0 if self._continuation.has_gaps else _SLACK
        found = self._old.points_at(cells, x[..., None], lambda rows, m: self._is_own(m, group[rows]), slack)
        for rows, points in found:
            values[rows] = self.function._evaluate(points, direction, component)[:, 0]
            lives[rows], is_own[rows] = V._first_dofs(points) >= 0, self._is_own(points.material, group[rows])
            # There a solution's gradient may be anything, since it weighs next to nothing.
            is_sliver[rows] = self._is_strict and self._old.in_slivers(points, 0.02, 1e-4) | V._in_corners(points)
        is_own &= lives
        rows = np.flatnonzero(~is_own | is_sliver)
        grown, is_near, is_full, is_flat = self._continuation.at(x[:, rows], group[rows], direction, component)
        if self._is_strict and (is_far := ~is_near & ~is_own[rows] & V._is_filled[group[rows]]).any():
            raise ValueError(
                f"The point {place(x[:, rows[is_far.argmax()]])} is more than {REACH:g} cell diameters from the side "
                "that you ask for. Pass points on or near a curve, or no side."
            )
        if (is_flat := is_flat & is_near & ~is_own[rows]).any() and not self._has_warned:
            self._has_warned = True
            warn(
                f"Near {place(x[:, rows[is_flat.argmax()]])} a material was too thin to show its slope, so it is "
                "continued as a constant. Let it grow in smaller steps, or start it thicker."
            )
        values[rows] = np.where(np.where(is_own[rows], is_full, is_near | ~lives[rows]), grown, values[rows])
        return values


class _Carried(RuntimeCoefficient):
    """One component."""

    def __init__(self, source: _Source, layout: Layout, component: int) -> None:
        super().__init__(NominalSpace(layout, source.function.function_space.degree))
        self._layout, self._source, self._component = layout, source, component

    def _evaluate(self, points: Points, direction: Direction, component: int = 0) -> FloatArray:
        return self._source.evaluate(points, direction, self._component)
