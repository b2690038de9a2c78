"""The coefficients of an immersed function."""

from functools import cached_property
from typing import Any, NoReturn

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la

from ..arrays import FloatArray
from ..lifetime import managed
from .space import FunctionSpace


class _Coefficients(np.ndarray):
    """An array that refuses the idioms which take every entry for a nodal value. Results are plain arrays."""

    _SHIFTS, _BOUNDS = ("add", "subtract"), ("maximum", "minimum", "clip")

    def __setitem__(self, key: Any, value: Any) -> None:
        if _is_everything(key) and _is_nonzero_number(value):
            _refuse_nodal_use()
        super().__setitem__(key, value)

    def __getitem__(self, key: Any) -> Any:
        return self if _is_everything(key) else np.asarray(self)[key]

    def copy(self, *args: Any, **kwargs: Any) -> Any:
        return np.asarray(self).copy(*args, **kwargs)

    def fill(self, value: Any) -> None:
        self[:] = value

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else None
        if name in self._BOUNDS or (name in self._SHIFTS and any(map(_is_nonzero_number, inputs))):
            _refuse_nodal_use()
        given = kwargs.get("out", ())
        if given:
            kwargs["out"] = tuple(map(np.asarray, given))
        result = getattr(ufunc, method)(*(np.asarray(a) if isinstance(a, np.ndarray) else a for a in inputs), **kwargs)
        return given[0] if len(given) == 1 else result


def _is_everything(key: Any) -> bool:
    return key is Ellipsis or (isinstance(key, slice) and key == slice(None))


def _is_nonzero_number(value: Any) -> bool:
    return bool(np.ndim(value) == 0 and value != 0)


def _refuse_nodal_use() -> NoReturn:
    raise ValueError(
        "The unknowns of interface cells are not nodal values, so filling, shifting or clipping x.array would spoil "
        "the function there. Use interpolate, as in u.interpolate(300.0) or u.interpolate(ufl.max_value(u, 0))."
    )


class Vector:
    """Like DOLFINx's `la.Vector`, with the particular function stored behind the unknowns.

    Keeping both in one array lets `u_old.x.array[:] = u.x.array`, or any linear combination, carry the jumps along.
    """

    block_size = 1

    def __init__(self, space: FunctionSpace) -> None:
        self._space, self.index_map = space, space.dofmap.index_map
        count = self.index_map.size_local + self.index_map.num_ghosts
        shape = len(space._layout.cut), (space.degree + 1) ** 2
        self._storage = np.zeros(count + shape[0] * shape[1])
        self._unknowns, self._particular = self._storage[:count], self._storage[count:].reshape(shape)

    @property
    def array(self) -> FloatArray:
        """Owned unknowns, then ghosts, then, once a problem on this space has had jumps, the particular function."""
        array = self._unknowns if self._space._jump_sides is None else self._storage
        return array if self._space._element.ones_are_one else array.view(_Coefficients)

    @array.setter
    def array(self, values: FloatArray) -> None:
        # Python assigns after `x.array += y`.
        self.array[:] = values

    @cached_property
    def petsc_vec(self) -> PETSc.Vec:
        """A ghosted view of the unknowns, without the particular function. The first use is collective."""
        ghosts = self.index_map.ghosts.astype(PETSc.IntType)
        size = self.index_map.size_local, self.index_map.size_global
        mesh = self._space.mesh
        return managed(PETSc.Vec().createGhostWithArray(ghosts, self._unknowns, size=size, comm=mesh.comm), mesh)

    @cached_property
    def _twin(self) -> fem.Function:
        return fem.Function(self._space._stock)

    def _as_stock(self) -> fem.Function:
        self._twin.x.array[:] = self._unknowns
        return self._twin

    def _scatter(self, direction: str, *mode: Any) -> None:
        if self._space.mesh.comm.size > 1:
            twin = self._as_stock().x
            getattr(twin, direction)(*mode)
            self._unknowns[:] = twin.array

    def scatter_forward(self) -> None:
        """Update the ghosts from their owners."""
        self._scatter("scatter_forward")

    def scatter_reverse(self, mode: la.InsertMode) -> None:
        """Send the ghosts to their owners."""
        self._scatter("scatter_reverse", mode)
