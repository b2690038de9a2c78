"""Essential conditions on an immersed space."""

from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..arrays import BoolArray, FloatArray, IntArray, place, where_true
from ..parallel import collectively, marked
from ..pointwise.data import as_expression
from ..pointwise.program import Program
from ..pointwise.snapshot import Snapshot, inputs
from .function import Function
from .interpolation import Nodes
from .space import FunctionSpace


class DirichletCondition:
    """Values at some nodes, which follow the data that they come from. `dirichletbc` creates one."""

    def __init__(self, space: FunctionSpace, expression: Any, chosen: BoolArray) -> None:
        self.function_space = space
        self._program, self._nodes = Program.of(expression), Nodes(space, chosen)
        self._snapshot = Snapshot(space.mesh.comm, inputs(expression))
        self._values = fem.Function(space._stock)
        self._stock = fem.dirichletbc(self._values, np.flatnonzero(chosen).astype(np.int32))

    def _update(self) -> None:
        if self._snapshot.is_stale():
            self._values.x.array[:] = self._nodes.values(self._program, "the Dirichlet data")
            self._snapshot.save()

    def set(self, x: FloatArray, x0: FloatArray | None = None, alpha: float = 1) -> None:
        """As `DirichletBC.set`, so that DOLFINx's `set_bc` takes this condition too. Collective."""
        self.function_space._layout.origin.check()
        self._update()
        self._stock.set(x, x0, alpha)

    def dof_indices(self) -> tuple[IntArray, int]:
        """The constrained unknowns, and how many of them are owned."""
        return self._stock.dof_indices()


class InterfaceCondition:
    """Prescribed jumps across the interface. `function` has them, and is zero outside the interface cells."""

    function_space: FunctionSpace
    function: Function
    is_zero: bool

    def _update(self) -> None:
        raise NotImplementedError

    def set(self, x: FloatArray | None = None, x0: FloatArray | None = None, alpha: float = 1) -> None:
        """For DOLFINx's `set_bc`: nothing to do without jumps, and a refusal with them. Collective."""
        self._update()
        if not self.is_zero:
            raise ValueError(
                "These conditions hold a jump of u, of its flux or of the source, which a PETSc vector cannot carry. "
                "Solve with LinearProblem or NonlinearProblem; their petsc_options and `solver` give full control."
            )


def nodes_on_facets(space: FunctionSpace, facets: IntArray) -> BoolArray:
    """Which local unknowns are nodes of regular cells on these facets. Collective."""
    layout = space._layout
    wanted = np.zeros(len(layout.cells.on_boundary), dtype=bool)
    wanted[facets] = True
    cells, local = where_true(wanted[layout.cells.cell_facets])
    regular = layout.is_regular[cells]
    nodes = space.dofmap.list[cells[regular, None], space._lagrange.facet_dofs[local[regular]]]
    return marked(space.dofmap.index_map, nodes)


def _local_numbers(given: ArrayLike, count: int, name: str, what: str) -> IntArray:
    numbers = np.asarray(given)
    if numbers.size and (numbers.dtype == bool or numbers.min() < 0 or numbers.max() >= count):
        raise ValueError(f"{name} must be the numbers of this rank's {what}, from 0 to {count - 1}.")
    return numbers.astype(np.int32)


def locate_dofs_topological(V: Any, entity_dim: int, entities: ArrayLike, remote: bool = True) -> IntArray:
    """The unknowns on some facets, as DOLFINx's function of this name, to which other spaces are passed on.

    Raises:
        ValueError: If a facet belongs to an interface cell, which has no nodes. There `InterfaceProblem` imposes
            Dirichlet data by Nitsche's terms: build on its `a`, `L` and `bcs`.
    """
    if not isinstance(V, FunctionSpace):
        return fem.locate_dofs_topological(V, entity_dim, entities, remote)
    layout = V._layout
    with collectively(layout.comm):
        if entity_dim != 1:
            raise ValueError(f"On an immersed space, unknowns are located by facets (dimension 1), not {entity_dim}.")
        facets = _local_numbers(entities, len(layout.cells.on_boundary), "entities", "facets")
        touched = np.flatnonzero(np.isin(layout.cells.cell_facets[layout.cut.cells], facets).any(axis=1))
        if len(touched):
            where = place(layout.cells.centres[:, layout.cut.cells[touched[0]]])
            raise ValueError(
                f"The facets include one of the interface cell at {where}, which has no nodes to constrain. Take `a`, "
                "`L` and `bcs` from an InterfaceProblem with this Dirichlet data: it adds Nitsche's terms there."
            )
    return np.flatnonzero(nodes_on_facets(V, facets)).astype(np.int32)


def dirichletbc(value: Any, dofs: ArrayLike, V: Any = None) -> Any:
    """A Dirichlet condition, as DOLFINx's function of this name, to which other spaces are passed on. Collective.

    Args:
        value: Any kind of data. It is evaluated anew when it has changed.
        dofs: From `locate_dofs_topological`.
        V: The space; needless if the value is a function in it.
    """
    space = value.function_space if V is None and isinstance(value, Function) else V
    if not isinstance(space, FunctionSpace):
        return fem.dirichletbc(value, dofs, V)
    index_map = space.dofmap.index_map
    marks = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=bool)
    with collectively(space.mesh.comm):
        expression = as_expression(space._layout, value, "the Dirichlet data")
        marks[_local_numbers(dofs, len(marks), "dofs", "unknowns")] = True
        if not space._element.is_nodal and marks[space.dofmap.list[space._layout.cut.cells]].any():
            raise ValueError(
                "The unknowns of interface cells are not nodal values and cannot be constrained. Get `dofs` from "
                "sdg_dolfinx.locate_dofs_topological."
            )
    return DirichletCondition(space, expression, marked(index_map, marks))
