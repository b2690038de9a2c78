"""What immersed and stock spaces have in common: their local unknowns, and which of them are constrained."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from dolfinx import fem

from ..arrays import BoolArray, FloatArray
from ..pointwise.terminals import RuntimeSpace
from .space import FunctionSpace

Space: TypeAlias = FunctionSpace | fem.FunctionSpace


def stock_space(space: Any) -> fem.FunctionSpace:
    """The DOLFINx space that holds a space's dofmap."""
    return space._stock if isinstance(space, RuntimeSpace) else space


def owned_units(spaces: Sequence[Space]) -> FloatArray:
    """About the size of the basis function of each of this rank's unknowns, one space after the other."""
    counts = [V.dofmap.index_map.size_local * V.dofmap.index_map_bs for V in spaces]
    return np.concatenate(
        [V._units()[:n] if isinstance(V, FunctionSpace) else np.ones(n) for V, n in zip(spaces, counts)]
    )


def local_size(space: fem.FunctionSpace) -> int:
    """The number of owned and ghost unknowns."""
    dofmap = space.dofmap
    return (dofmap.index_map.size_local + dofmap.index_map.num_ghosts) * dofmap.index_map_bs


def conditions_on(space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> list[fem.DirichletBC]:
    """Those that constrain this space or a part of it."""
    return [bc for bc in bcs if space._cpp_object.contains(bc._cpp_object.function_space)]


def constrained(space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> BoolArray:
    """Which local unknowns of the space the conditions fix."""
    fixed = np.zeros(local_size(space), dtype=bool)
    for bc in conditions_on(space, bcs):
        fixed[bc._cpp_object.dof_indices()[0]] = True
    return fixed
