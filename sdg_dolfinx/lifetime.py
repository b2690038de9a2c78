"""Freeing PETSc objects under MPI.

Destroying one is collective, so petsc4py only parks an object that Python drops, on its communicator. Every mesh has
a communicator of its own, so a sweep over meshes would never free a matrix or a factorisation. An extra reference
here keeps objects from being parked, and they are destroyed once all ranks agree that it is the last one.
"""

import copy
from collections import defaultdict
from typing import TypeVar

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

T = TypeVar("T", bound=PETSc.Object)

_held: dict[tuple[int, ...], list[PETSc.Object]] = defaultdict(list)


def managed(new: T, owner: object = None) -> T:
    """Take care of a new object, and free those on the same ranks that are no longer used. Collective.

    Args:
        new: The object.
        owner: What owns its communicator. PETSc keeps using that, so it must live as long as the object.
    """
    if owner is not None:
        new.setAttr("sdg_dolfinx_owner", owner)
    comm = new.getComm().tompi4py()
    if comm.size == 1:
        return new
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    held = _held[tuple(MPI.Group.Translate_ranks(group, range(comm.size), world))]
    group.Free()
    world.Free()
    unused = np.array([old.getRefCount() == 1 for old in held], dtype=bool)
    comm.Allreduce(MPI.IN_PLACE, unused, op=MPI.LAND)
    for index in np.flatnonzero(unused)[::-1]:
        held.pop(index).destroy()
    held.append(copy.copy(new))
    return new
