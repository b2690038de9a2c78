"""`x.array` in a space with β, which notices the idioms that take every entry for a nodal value."""

from typing import Any, NoReturn

import numpy as np

from ..arrays import FloatArray
from ..diagnostics import USE_GENERAL, warn
from .space import FunctionSpace

_SHIFTS, _BOUNDS = ("add", "subtract"), ("maximum", "minimum", "clip")
_CURVED = ("exp", "log", "log10", "sqrt", "sin", "cos", "tanh", "reciprocal")
_INTERPOLATE = "Use interpolate, as in u.interpolate(300.0) or u.interpolate(ufl.max_value(u, 0))"


def watched(array: FloatArray, space: FunctionSpace) -> FloatArray:
    """A view of a function's unknowns. If the basis sums to one, they are values to within a cell's variation."""
    if space._element.ones_are_one:
        return array
    view = array.view(_Coefficients)
    view._space = space
    return view


class _Coefficients(np.ndarray):
    """Of a basis that does not sum to one. Results are plain arrays."""

    _space: FunctionSpace | None = None

    def __getitem__(self, key: Any) -> Any:
        return self if _is_everything(key) else np.asarray(self)[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        if _is_everything(key) and _is_nonzero_number(value):
            refuse_nodal_use()
        flat, space, other = np.asarray(self), self._space, getattr(value, "_space", None)
        if space and other and space is not other and not _have_one_basis(space, other):
            warn("These two spaces have different bases on their interface cells. Copy with u.interpolate(other).")
        if space and isinstance(key, np.ndarray) and key.dtype == bool and np.ndim(value) == 0:
            self._warn_if(bool((flat != value)[key & ~_is_nodal(space, len(flat))].any()))
        super().__setitem__(key, value)
        has_cuts = space and len(space._layout.interface_cells)
        if _is_everything(key) and space and has_cuts and flat[0] == flat[-1] != 0 and not np.ptp(flat):
            # No function has such unknowns on an interface cell. An error would reach only the ranks that have one.
            warn(f"x.array does not hold nodal values, so the function was set to {flat[0]:g}. Better {USE_GENERAL}.")
            one = flat[0] * space._one()
            flat[: len(one)], flat[len(one) :] = one, 0

    def copy(self, *args: Any, **kwargs: Any) -> Any:
        return np.asarray(self).copy(*args, **kwargs)

    def fill(self, value: Any) -> None:
        self[:] = value

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, /, *inputs: Any, **kwargs: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else None
        if name in _BOUNDS or (name in _SHIFTS and any(map(_is_nonzero_number, inputs))):
            refuse_nodal_use()
        # Squares are mostly for a norm.
        self._warn_if(name in _CURVED or (name == "power" and not np.array_equal(inputs[1], 2)))
        given = kwargs.get("out", ())
        if given:
            kwargs["out"] = tuple(map(np.asarray, given))
        result = getattr(ufunc, method)(*(np.asarray(a) if isinstance(a, np.ndarray) else a for a in inputs), **kwargs)
        if method == "reduce" and ufunc.__name__ in _BOUNDS and self._space:
            _check_extreme(np.asarray(self), self._space, result, ufunc.__name__[:3])
        return given[0] if len(given) == 1 else result

    def _warn_if(self, is_nonlinear: bool) -> None:
        if is_nonlinear and self._space and len(self._space._layout.interface_cells):
            warn(f"The unknowns of interface cells are not nodal values, so this is wrong there. {_INTERPOLATE}.")


def _have_one_basis(V: FunctionSpace, W: FunctionSpace) -> bool:
    """On this rank."""
    if not len(V._layout.interface_cells) and not len(W._layout.interface_cells):
        return True
    ours, theirs = V._element.coefficients, W._element.coefficients
    return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-6, atol=1e-9)


def _is_nodal(V: FunctionSpace, count: int) -> FloatArray:
    """For each entry. A spare one takes what belongs to no unknown."""
    is_nodal = np.zeros(count + 1, dtype=bool)
    is_nodal[V.dofmap.list[V._is_nodal]] = is_nodal[V._beside_cut] = True
    return is_nodal[:-1]


def _check_extreme(values: FloatArray, V: FunctionSpace, extreme: Any, name: str) -> None:
    nodal = values[_is_nodal(V, len(values))]
    if np.ndim(extreme) or not len(nodal):
        return
    low, high = nodal.min(), nodal.max()
    if max(low - extreme, extreme - high) > 1e-3 * (high - low) + 1e-9 * abs(extreme):
        warn(
            f"The {name}imum of x.array is an unknown of an interface cell, which is no value of the function. "
            f"This rank's values are vtk_mesh(u)[3]; take their {name}imum."
        )


def _is_everything(key: Any) -> bool:
    return key is Ellipsis or (isinstance(key, slice) and key == slice(None))


def _is_nonzero_number(value: Any) -> bool:
    return bool(np.ndim(value) == 0 and value != 0)


def refuse_nodal_use() -> NoReturn:
    raise ValueError(
        "The unknowns of interface cells are not nodal values, so filling, shifting or clipping x.array would spoil "
        f"the function there. {_INTERPOLATE}; or {USE_GENERAL}."
    )
