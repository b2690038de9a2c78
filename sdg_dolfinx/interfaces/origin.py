"""What a cut was made from, and whether that has changed since."""

from weakref import WeakSet

from mpi4py import MPI

import numpy as np

from ..arrays import IntArray
from ..diagnostics import warn
from ..mesh_cells import MeshCells
from ..parallel import over_ranks
from ..pointwise.snapshot import Snapshot
from .level_set import Sampler

_PROBES = 100
"""Cells of each kind at which a callable level set is asked again."""

_MOVED, _CHANGED, _SUPERSEDED, _ANSWERS_ANEW = 1, 2, 4, 8

_of_level_sets: "WeakSet[Origin]" = WeakSet()


class Origin:
    """The coordinates and the level sets, as they were when the mesh was cut."""

    def __init__(self, cells: MeshCells, samplers: list[Sampler], cut_cells: IntArray) -> None:
        self._mesh, self._x = cells.mesh, cells.x
        self._is_superseded = self._has_warned = False
        self._data = Snapshot(cells.comm, [terminal for sampler in samplers for terminal in sampler.inputs or []])
        self._data.save()
        self._callables = [sampler for sampler in samplers if sampler.inputs is None]
        if not samplers:
            return
        spread = (some[:: 1 + len(some) // _PROBES] for some in (cut_cells, np.arange(cells.num_owned)))
        self._probes = cells.centres[:, np.concatenate(list(spread))]
        self._values = [np.array(sampler.anywhere(self._probes)) for sampler in self._callables]
        # Whoever cuts again after a change knows of it, and may keep the old cut on purpose.
        for other in _of_level_sets:
            other._is_superseded |= other._data.differs()
        _of_level_sets.add(self)

    def _level_set_state(self) -> int:
        if self._has_warned:
            return 0
        try:
            is_same = all(
                np.array_equal(sampler.anywhere(self._probes), self._values[k])
                for k, sampler in enumerate(self._callables)
            )
        except Exception:
            is_same = False
        return _CHANGED * self._data.differs() | _ANSWERS_ANEW * (not is_same)

    def check(self, level_set: bool = True) -> None:
        """Refuse a cut that no longer shows the user's geometry. Collective.

        Args:
            level_set: False where only functions are read. They stay what they were, on the interface that they had.
        """
        state = _MOVED * (not np.array_equal(self._mesh.geometry.x[:, :2].T, self._x))
        state |= (self._level_set_state() if level_set else 0) | _SUPERSEDED * self._is_superseded
        state = over_ranks(self._mesh.comm, state, MPI.BOR)
        remedy = "Cut again: make a new CutMesh, and new spaces and problems on it."
        if state & _MOVED:
            raise ValueError(f"The coordinates of the mesh have changed since it was cut. {remedy}")
        if state & (_CHANGED | _ANSWERS_ANEW):
            message = (
                f"The level set has changed since the mesh was cut, but the CutMesh has the old interface. {remedy}"
            )
            # A callable may only share a variable's name with later code.
            if state & _CHANGED and not state & _SUPERSEDED:
                raise ValueError(message)
            self._has_warned = True
            warn(message)
