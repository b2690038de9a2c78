"""The coefficients of an immersed function."""

from functools import cached_property
from typing import Any, NoReturn

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la

from ..arrays import FloatArray
from ..diagnostics import USE_GENERAL, warn
from ..lifetime import managed
from ..pointwise.terminals import refuse_stock_use
from .coefficients import refuse_nodal_use, watched
from .space import FunctionSpace


class _GuardedVec(PETSc.Vec):
    """Likewise, as a view of a function's own unknowns. Vectors that are made from it are free."""

    def createGhostWithArray(self, *args: Any) -> PETSc.Vec:
        self._is_view = True
        return super().createGhostWithArray(*args)

    def set(self, alpha: float) -> None:
        self._check(alpha)
        super().set(alpha)

    def shift(self, alpha: float) -> None:
        self._check(alpha)
        super().shift(alpha)

    def _check(self, alpha: float) -> None:
        if alpha and getattr(self, "_is_view", False):
            refuse_nodal_use()


class Vector:
    """Like DOLFINx's `la.Vector`, with the particular function stored behind the unknowns.

    Keeping both in one array lets `u_old.x.array[:] = u.x.array`, or any linear combination, carry the jumps along.
    """

    def __init__(self, space: FunctionSpace) -> None:
        self._space, self.index_map = space, space.dofmap.index_map
        self.block_size = space.dofmap.index_map_bs
        count = (self.index_map.size_local + self.index_map.num_ghosts) * self.block_size
        shape = 0 if space._derives_edges else len(space._layout.cut), (space.degree + 1) ** 2
        self._storage = np.zeros(count + shape[0] * shape[1])
        self._unknowns, self._particular = self._storage[:count], self._storage[count:].reshape(shape)

    @property
    def array(self) -> FloatArray:
        """Owned unknowns, then ghosts, then, once a problem on this space has had jumps, the particular function."""
        array = self._unknowns if self._space._jump_sides is None else self._storage
        return watched(array, self._space)

    @array.setter
    def array(self, values: FloatArray) -> None:
        # Python assigns after `x.array += y`.
        self.array[:] = values

    @property
    def petsc_vec(self) -> PETSc.Vec:
        """A ghosted view of the unknowns, without the particular function. The first use is collective."""
        if self._particular.any():
            warn(f"petsc_vec lacks the part of this function that has its jumps. Use x.array, or {USE_GENERAL}.")
        return self._petsc_vec

    @cached_property
    def _petsc_vec(self) -> PETSc.Vec:
        ghosts, block, mesh = self.index_map.ghosts.astype(PETSc.IntType), self.block_size, self._space.mesh
        size = self.index_map.size_local * block, self.index_map.size_global * block
        vector = PETSc.Vec() if self._space._element.ones_are_one else _GuardedVec()
        return managed(vector.createGhostWithArray(ghosts, self._unknowns, size, block, mesh.comm), mesh)

    @property
    def _cpp_object(self) -> NoReturn:
        refuse_stock_use("the vector of an immersed function")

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
