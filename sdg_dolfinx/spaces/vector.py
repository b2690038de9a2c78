"""The coefficients of an immersed function."""

from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la

from ..arrays import FloatArray
from ..lifetime import managed
from .space import FunctionSpace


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
        return self._storage if self._space._has_jumps else self._unknowns

    @cached_property
    def petsc_vec(self) -> PETSc.Vec:
        """A ghosted view of the unknowns. The first use is collective."""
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
