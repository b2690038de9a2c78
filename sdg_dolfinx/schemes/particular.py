"""The particular function Φ, which carries the jumps that the space does not allow.

A solution is w + Φ with w in the space. Φ adds no unknowns: it acts as Dirichlet data does, through the right side.
"""

from collections.abc import Sequence
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from ..arrays import EPS, FloatArray, gauss, place
from ..diagnostics import warn
from ..elements.frenet import FrenetElement
from ..geometry.cut_cells import MINUS, PLUS
from ..parallel import collectively, from_owners, on_any_rank
from ..pointwise.data import as_expression
from ..pointwise.program import Program
from ..pointwise.snapshot import Snapshot, inputs
from ..pointwise.substitution import expanded
from ..pointwise.terminals import check_finite
from ..quadrature.batches import interface_sides
from ..spaces.conditions import InterfaceCondition
from ..spaces.function import Function
from ..spaces.space import FunctionSpace

_DEPTH = 0.25
"""The source is sampled this many cell diameters into each side."""


def interface_data(V: FunctionSpace, data: Any, name: str) -> Any:
    """UFL on the interface for one datum, or for a tuple with one for each curve of a list."""
    curves = V._layout.num_materials - 1
    if not isinstance(data, tuple | list):
        return as_expression(V._layout, data, name)
    if len(data) != curves:
        raise ValueError(
            f"{name} lives on the interface, not on its sides: give one value, or one for each of the {curves} curves, "
            f"not {len(data)}."
        )
    _warn_of_ties(V, data, name)
    # The minus side of curve k is material k.
    return as_expression(V._layout, (*data, 0), name)("-")


def _warn_of_ties(V: FunctionSpace, data: Sequence[Any], name: str) -> None:
    arrangement = V._layout.arrangement
    keys = [float(entry) if isinstance(entry, Real) else str(id(entry)) for entry in data]
    numbers = {key: k for k, key in enumerate(keys)}
    rows = np.flatnonzero(arrangement.labels.is_tied)
    minus, plus = np.array([numbers[key] for key in keys])[arrangement.labels.materials[rows].T]
    if len(rows := rows[minus != plus]):
        (first, second), where = arrangement.labels.materials[rows[0]], place(arrangement.segments.middles[:, rows[0]])
        warn(
            f"Curves {first} and {second} share a side near {where}, but {name} has another entry for each. That of "
            f"curve {first} holds there. To choose, give one expression of both sides, such as "
            "ufl.avg(cut.piecewise(...))."
        )


def _is_zero(expression: Any) -> bool:
    return isinstance(expression, ufl.classes.Zero)


class Jumps(InterfaceCondition):
    """[u], [β∂ₙu] and the jump of the source, as an essential condition."""

    def __init__(self, V: FunctionSpace, element: FrenetElement, jump: Any, flux_jump: Any, f: Any) -> None:
        self.function_space, self._element = V, element
        self.function, self.is_zero = Function(V), True
        self._source = Program.of(f) if may_jump(V, f) else None
        self._on_curve = {}
        for name, data in (("jump", jump), ("flux_jump", flux_jump)):
            if not _is_zero(data):
                self._on_curve[name] = Program(expanded(data), on_interface=True)
                self._on_curve[name].check_measure(has_facet=False, has_normal=True, two_sided=True)
        self._snapshot = Snapshot(V.mesh.comm, inputs(jump) + inputs(flux_jump) + (inputs(f) if self._source else []))

    def _update(self) -> None:
        if not self._snapshot.is_stale():
            return
        layout, element = self.function_space._layout, self._element
        with collectively(layout.comm):
            sides = interface_sides(layout, np.arange(len(layout.cut)), element.xi) if self._on_curve else {}
            given = {name: check_finite(p.values(sides), sides[None], name) for name, p in self._on_curve.items()}
            data = [
                *(given.get(name, np.zeros_like(element.xi)) for name in ("jump", "flux_jump")),
                self._source_jump(),
            ]
            particular = np.zeros_like(self.function.x._particular)
            if any(values.any() for values in data):
                particular = element.particular(*data)
        self.function.x._particular[:] = from_owners(layout.cut_map, particular)
        self.is_zero = not on_any_rank(layout.comm, particular.any())
        if not self.is_zero:
            self.function_space._jump_sides = element.soft_side
        self._snapshot.save()

    def _source_jump(self) -> FloatArray:
        """Taylor coefficients in η of [f], from polynomials fitted to each side alone; shape (m - 1, cells, points).

        A coefficient counts only if it exceeds the fit's own error. A smooth source thus gives exactly the paper's
        scheme, and one that is singular at the curve does no harm.
        """
        layout, xi, terms = self.function_space._layout, self._element.xi, self.function_space.degree - 1
        if self._source is None or not len(xi):
            return np.zeros((terms, *xi.shape))
        (nodes, fit, misfit), depths = _fits(terms), layout.cut.free_depth(_DEPTH)
        with np.errstate(all="ignore"):
            values = self._source.values(layout.cut_points(*layout.cut.soundings(xi, depths, nodes)))
        inner, outer = values.reshape(2, -1, len(nodes))
        # The nodes are symmetric, and on the minus side they run toward the curve.
        values, unit = np.concatenate([inner[:, ::-1], outer]), depths.T * np.array([[-1], [1]])
        scale, shape = unit[..., None, None] ** -np.arange(terms, dtype=float), (2, *xi.shape, terms)
        minus, plus = (values @ fit).reshape(shape) * scale
        error = (np.abs(values @ misfit) + 4 * EPS * np.abs(values) @ np.abs(fit)).reshape(shape) * np.abs(scale)
        jump, error = plus - minus, error[MINUS] + error[PLUS]
        # NaN compares as false: samples can lie outside the domain, and the load vector checks the rest.
        significant = np.abs(jump).max(axis=1, keepdims=True) > 2 * error.max(axis=1, keepdims=True)
        return np.where(significant, jump, 0).transpose(2, 0, 1)


@cache
def _fits(terms: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Depths; and the matrices from values there to Taylor coefficients, and to their change at one degree less."""
    nodes = gauss(terms + 3)[0]
    # Only this way round is the product with the values of a polynomial right to round-off.
    fit = np.linalg.inv(np.vander(nodes, increasing=True).T).T
    # The least squares of one degree less drop the part of the values from which the highest coefficient comes.
    return nodes, fit[:terms].T, np.outer(fit[-1], fit[:terms] @ fit[-1]) / (fit[-1] @ fit[-1])


def may_jump(V: FunctionSpace, f: Any) -> bool:
    """Whether the source may jump in a way that matters at this degree."""
    constant = (fem.Constant, ufl.classes.ConstantValue, ufl.classes.MultiIndex)
    return V.degree > 1 and not all(isinstance(terminal, constant) for terminal in traverse_unique_terminals(f))


def jump_conditions(V: FunctionSpace, jump: Any, flux_jump: Any, f: Any) -> list[Jumps]:
    """The condition that these data need, if they need one."""
    if V._derives_edges and V._is_continuous and not _is_zero(jump):
        raise ValueError(
            "This space is continuous across the interface. For a jump of u, make it with continuous=False or beta."
        )
    if V._derives_edges or (_is_zero(jump) and _is_zero(flux_jump) and not may_jump(V, f)):
        return []
    if not isinstance(V._element, FrenetElement):
        raise ValueError("method='ppife' takes neither jump nor flux_jump. Use method='sdg'.")
    return [Jumps(V, V._element, jump, flux_jump, f)]
