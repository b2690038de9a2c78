"""From the forms that users' data take to UFL."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Number, Real
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..arrays import BoolArray, FloatArray, IntArray
from .terminals import MaterialValues, PythonFunction, RuntimeSpace
from .traversal import coefficients_in, nodes_in

if TYPE_CHECKING:
    from ..tagging.layout import Layout


def entry_of_material(layout: Layout, count: int, name: str) -> IntArray:
    """Which of `count` entries each material takes."""
    materials = np.arange(layout.num_materials)
    if count == layout.num_materials:
        return materials
    if count == 2:
        return (materials == materials[-1]).astype(int)
    per_curve = f", or {layout.num_materials}: one for each curve, then the outside" if layout.num_materials > 2 else ""
    raise ValueError(f"{name} has {count} entries. It needs 2, (minus, plus){per_curve}.")


def as_expression(layout: Layout, data: Any, name: str, shape: tuple[int, ...] = ()) -> Expr:
    """UFL for a number, Constant, expression, Function or callable, or for a tuple of those by material.

    With a shape, an array of that shape is one value, and so is zero.
    """
    if isinstance(data, tuple | list) and not (shape and _is_array(data, shape)):
        expression = piecewise(layout, data, name, shape)
    else:
        expression = _entry(layout, data, np.ones(layout.num_materials, dtype=bool), name, shape)
    if isinstance(expression, ufl.classes.Zero) and not expression.ufl_shape:
        return ufl.zero(*shape)
    if expression.ufl_shape != shape:
        raise ValueError(
            f"{name} must {f'have shape {shape}' if shape else 'be scalar'}, but has shape {expression.ufl_shape}."
        )
    if nodes_in(expression, ufl.Argument):
        raise ValueError(f"{name} must not hold a test or trial function. Use a Function in its place.")
    return expression


def without_gaps(layout: Layout, data: Any, name: str) -> tuple[Any, BoolArray | None]:
    """Data with zero for each None in its tuple; and the materials that have a value, unless all do."""
    if not isinstance(data, tuple | list) or all(entry is not None for entry in data):
        return data, None
    is_given = np.array([entry is not None for entry in data])
    return [0 if entry is None else entry for entry in data], is_given[entry_of_material(layout, len(data), name)]


def as_conductivity(layout: Layout, data: Any, name: str) -> Expr:
    """UFL for data that is scalar or 2 × 2. Beside a tensor, a scalar is a multiple of the identity."""
    is_tuple = isinstance(data, tuple | list) and not _is_array(data, (2, 2))
    entries = list(data) if is_tuple else [data, data]
    if all(isinstance(entry, Number) for entry in entries):
        return piecewise(layout, entries, name)
    choice = entry_of_material(layout, len(entries), name)

    def converted(entry: Any) -> Expr:
        materials = np.array([entries[k] is entry for k in choice])
        if callable(entry) and not isinstance(entry, Expr):
            with np.errstate(all="ignore"):
                is_tensor = np.size(entry(np.append(layout.cells.box.mean(axis=0), 0)[:, None])) == 4
        else:
            is_tensor = _is_array(entry, (2, 2))
        return _entry(layout, entry, materials, name, (2, 2) if is_tensor else ())

    distinct = {key: converted(entry) for key, entry in {id(entry): entry for entry in entries}.items()}
    if shapes := {e.ufl_shape for e in distinct.values()} - {(), (2, 2)}:
        raise ValueError(f"{name} must be scalar or 2 × 2, but has shape {shapes.pop()}.")
    if any(e.ufl_shape for e in distinct.values()):
        distinct = {key: e if e.ufl_shape else e * ufl.Identity(2) for key, e in distinct.items()}
    beta = piecewise(layout, [distinct[id(entry)] for entry in entries], name) if is_tuple else distinct[id(data)]
    if beta.ufl_shape and layout.mesh.geometry.dim == 3:
        return ufl.as_matrix([[beta[0, 0], beta[0, 1], 0], [beta[1, 0], beta[1, 1], 0], [0, 0, 0]])
    return beta


def _is_array(data: Any, shape: tuple[int, ...]) -> bool:
    """Whether it is numbers of this shape."""
    if isinstance(data, np.ndarray):
        return data.shape == shape
    if not shape:
        return isinstance(data, Number)
    return isinstance(data, tuple | list) and len(data) == shape[0] and all(_is_array(d, shape[1:]) for d in data)


def piecewise(layout: Layout, entries: Sequence[Any], name: str, shape: tuple[int, ...] = ()) -> Expr:
    """UFL that takes each entry in its own material."""
    choice = entry_of_material(layout, len(entries), name)
    if all(isinstance(entry, Number) for entry in entries):
        return MaterialValues(layout, np.array([_finite(entry, name) for entry in entries])[choice])

    # All numbers share one branch, as do repeats of an object, so a thousand inclusions stay one small expression.
    numbers = np.array([_finite(e, name) if isinstance(e, Number) else 0.0 for e in entries])
    keys = [None if isinstance(entry, Number) else id(entry) for entry in entries]
    distinct = dict(zip(keys, entries))
    branch_of_key = {key: k for k, key in enumerate(distinct)}
    branch = np.array([branch_of_key[key] for key in keys])[choice]
    branches = {k: _entry(layout, distinct[key], branch == k, name, shape) for key, k in branch_of_key.items() if key}
    shapes = {expression.ufl_shape for expression in branches.values()} | ({()} if numbers.any() else set())
    if len(shapes) > 1:
        raise ValueError(f"The entries of {name} must have one shape, but have {sorted(shapes)}.")
    if None in distinct:
        branches[branch_of_key[None]] = (
            MaterialValues(layout, numbers[choice]) if numbers.any() else ufl.zero(*shapes.pop())
        )
    selector = MaterialValues(layout, branch)

    def select(low: int, high: int) -> Any:
        middle = (low + high) // 2
        if high - low == 1:
            return branches[low]
        return ufl.conditional(ufl.lt(selector, middle - 0.5), select(low, middle), select(middle, high))

    chosen = select(0, len(branches))
    if len(branches) > 1 and find_layout(chosen):
        return chosen
    # The factor keeps the cut mesh known to a form even if all entries are the same.
    return MaterialValues(layout, np.ones(len(choice))) * chosen


def _finite(number: Any, name: str) -> float:
    if not isinstance(number, Real):
        raise TypeError(f"{name} must be real, but is {number!r}. Solve for the real and imaginary parts separately.")
    if not np.isfinite(float(number)):
        raise ValueError(f"{name} is {number}. Give a finite number.")
    return float(number)


def _component_of(
    function: Callable[[FloatArray], Any], index: int, size: int, name: str
) -> Callable[[FloatArray], Any]:
    def component(x: FloatArray) -> FloatArray:
        values = np.asarray(function(x))
        if values.size != size * x.shape[1] or values.shape[-1] != x.shape[1]:
            raise ValueError(f"The callable for {name} must return shape ({size}, {x.shape[1]}), not {values.shape}.")
        return values.reshape(size, -1)[index]

    return component


def _entry(layout: Layout, data: Any, materials: BoolArray, name: str, shape: tuple[int, ...] = ()) -> Expr:
    if shape and _is_array(data, shape):
        return fem.Constant(layout.mesh, np.reshape([_finite(number, name) for number in np.ravel(data)], shape))
    if shape and callable(data) and not isinstance(data, Expr):
        size = int(np.prod(shape))
        parts = [PythonFunction(layout, _component_of(data, k, size, name), materials, name) for k in range(size)]
        return ufl.as_tensor(parts if len(shape) == 1 else [parts[:2], parts[2:]])
    if isinstance(data, np.ndarray) and data.ndim == 0:
        data = data.item()
    if isinstance(data, Number):
        # A Constant, unlike a literal, needs no new compilation for a new value.
        value = _finite(data, name)
        return fem.Constant(layout.mesh, np.float64(value)) if value else ufl.zero()
    if isinstance(data, Expr):
        check_same_mesh(layout, data, name)
        return data
    if callable(data):
        return PythonFunction(layout, data, materials, name)
    raise TypeError(
        f"{name} must be a number, a Constant, a UFL expression, a Function or a callable, or a tuple (minus, plus) of "
        f"those, not {type(data).__name__}."
    )


def _owner(terminal: Any) -> Layout | None:
    return getattr(terminal.ufl_function_space() if isinstance(terminal, ufl.Argument) else terminal, "_layout", None)


def find_layout(expression: Any) -> Layout | None:
    """The cut mesh that an expression belongs to, if any."""
    return next(filter(None, map(_owner, nodes_in(expression, ufl.classes.Terminal))), None)


def holds_solution(expression: Any) -> bool:
    """Whether an expression or form has a function of an immersed space."""
    return any(isinstance(c.ufl_function_space(), RuntimeSpace) for c in coefficients_in(expression))


def layout_of(expressions: Sequence[Any], name: str) -> Layout:
    """The one cut mesh that these expressions belong to. Collective."""
    for expression in expressions:
        if not isinstance(expression, Expr) or nodes_in(expression, ufl.Argument):
            raise TypeError(
                f"Expected a Function, or a UFL expression of functions, as {name}, not {expression!r:.60}."
            )
    layout = next(filter(None, map(find_layout, expressions)), None)
    if layout is None:
        raise ValueError(
            f"Nothing in {name} belongs to a CutMesh. Use DOLFINx's own tool, or wrap it in cut.piecewise(g, g)."
        )
    for expression in expressions:
        check_same_mesh(layout, expression, name)
    layout.origin.check(level_set=not any(map(holds_solution, expressions)))
    return layout


def check_same_mesh(layout: Layout, expression: Any, name: str) -> None:
    """Refuse expressions with parts on another mesh, or in other than real double precision."""
    for terminal in nodes_in(expression, ufl.classes.Terminal):
        if any(domain is not layout.mesh.ufl_domain() for domain in terminal.ufl_domains()):
            raise ValueError(f"Part of {name} lives on another mesh. Interpolate it onto the mesh of the CutMesh.")
        if _owner(terminal) not in (None, layout):
            raise ValueError(f"Part of {name} belongs to another CutMesh. Carry its functions over with interpolate.")
        if isinstance(terminal, fem.Function | fem.Constant) and terminal.dtype != np.float64:
            raise TypeError(f"Part of {name} has {terminal.dtype} values. Only float64 is supported.")
