"""Essential conditions on an immersed space."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..arrays import BoolArray, FloatArray, IntArray, at_dofs, place, where_true
from ..diagnostics import USE_GENERAL, warn
from ..parallel import collectively, marked, on_any_rank
from ..pointwise.data import as_expression, without_gaps
from ..pointwise.program import Program
from ..pointwise.snapshot import Snapshot, inputs
from ..pointwise.terminals import MaterialValues, SegmentValues
from ..quadrature.batches import EXTERIOR_FACET, batches
from ..quadrature.measures import InterfaceDomain, measure_of_domain, measure_on, tags_of
from .function import Function
from .interpolation import Nodes
from .space import Component, FunctionSpace


class DirichletCondition:
    """Values on some facets, which follow the data that they come from. `dirichletbc` creates one.

    Args:
        space: Of the unknown.
        expression: The data; a scalar if only one component is constrained.
        chosen: The nodes.
        component: That one, if so.
        walls: Owned boundary facets of interface cells. They have no nodes, and get Nitsche's terms.
        materials: Those in which it holds, if not in all.
        curves: The segments of the interface that get Nitsche's terms.
    """

    def __init__(
        self,
        space: FunctionSpace,
        expression: Expr,
        chosen: BoolArray,
        component: int | None = None,
        walls: IntArray | None = None,
        materials: BoolArray | None = None,
        curves: BoolArray | None = None,
    ) -> None:
        self.function_space, size, layout = space, space.dofmap.bs, space._layout
        self._materials = np.ones(layout.num_materials, dtype=bool) if materials is None else materials
        if materials is not None:
            cells = np.flatnonzero(layout.is_regular & materials[layout.material])
            chosen = chosen & marked(space.dofmap.index_map, space.dofmap.list[cells])
        self._curves = curves
        self._programs, self._nodes = Program.of_components(expression), Nodes(space, chosen)
        self._inputs = inputs(expression)
        self._snapshot = Snapshot(space.mesh.comm, self._inputs)
        self._values, nodes = fem.Function(space._stock), np.flatnonzero(chosen).astype(np.int32)
        if component is None:
            self._data = dict(enumerate(expression)) if size > 1 else {0: expression}
            self._stock = fem.dirichletbc(self._values, nodes)
        else:
            self._data, dofs = {component: expression}, size * nodes + np.int32(component)
            self._stock = fem.dirichletbc(self._values, [dofs, dofs], space._stock)
        self._walls = walls if walls is not None and on_any_rank(space.mesh.comm, len(walls)) else None

    @property
    def _is_weak(self) -> bool:
        return self._walls is not None or self._curves is not None

    def _touches_space(self) -> bool:
        """Whether Nitsche's terms may find some function, on this rank."""
        layout, filled = self.function_space._layout, self.function_space._is_filled
        if self._curves is not None:
            return bool(filled[layout.arrangement.labels.materials[self._curves]].any())
        walls = layout.cells.facet_entities(np.empty(0, dtype=int) if self._walls is None else self._walls, False)
        parts = batches(layout, EXTERIOR_FACET, walls, self.function_space._rule, filled & self._materials)
        # A curve that only touches the boundary leaves it next to nothing.
        return bool(sum(batch.weights.sum() for batch in parts) > 1e3 * layout.arrangement.hairline)

    def _update(self) -> None:
        if self._snapshot.is_stale():
            by_node = self._values.x.array.reshape(-1, self.function_space.dofmap.bs)
            by_node[:, list(self._data)] = self._nodes.values(self._programs, "the Dirichlet data")
            self._snapshot.save()

    def set(self, x: FloatArray, x0: FloatArray | None = None, alpha: float = 1) -> None:
        """As `DirichletBC.set`, so that DOLFINx's `set_bc` takes this condition too. Collective."""
        self.function_space._layout.origin.check()
        self._update()
        self._stock.set(x, x0, alpha)

    def dof_indices(self) -> tuple[IntArray, int]:
        """The constrained unknowns, and how many of them are owned."""
        return self._stock.dof_indices()


class WeakPart(NamedTuple):
    """Where Nitsche's terms give one component of an unknown its data.

    Attributes:
        ds: Over some boundary facets, or else over the whole interface.
        where: 1 on the part of that measure that is meant, and 0 elsewhere.
    """

    space: FunctionSpace
    component: int
    data: Expr
    ds: ufl.Measure
    where: Expr | int

    @property
    def is_on_curves(self) -> bool:
        return isinstance(self.ds.subdomain_data(), InterfaceDomain)


def weak_parts(conditions: Sequence[DirichletCondition]) -> list[WeakPart]:
    """Of conditions that overlap, the later one holds, as in DOLFINx. Collective."""
    parts = []
    for position, bc in enumerate(conditions):
        V, layout = bc.function_space, bc.function_space._layout
        for k, data in bc._data.items():
            later = [other for other in conditions[position + 1 :] if other.function_space is V and k in other._data]
            if bc._curves is not None:
                taken = np.any([other._curves for other in later if other._curves is not None], axis=0)
                dgamma = measure_of_domain(InterfaceDomain(layout, once=True), {})
                parts.append(WeakPart(V, k, data, dgamma, SegmentValues(layout, bc._curves & ~taken)))
            for facets, materials in _left_by(later, bc):
                where = 1 if materials.all() else MaterialValues(layout, materials)
                parts.append(WeakPart(V, k, data, measure_on(layout, facets), where))
    return parts


def _left_by(later: Sequence[DirichletCondition], bc: DirichletCondition) -> list[tuple[IntArray, BoolArray]]:
    """Groups of its facets, each with the materials in which no later condition holds."""
    groups = [] if bc._walls is None else [(bc._walls, bc._materials)]
    for other in later:
        if (walls := other._walls) is not None:
            outside = [(np.setdiff1d(facets, walls), materials) for facets, materials in groups]
            inside = [(np.intersect1d(facets, walls), materials & ~other._materials) for facets, materials in groups]
            comm = bc.function_space.mesh.comm
            groups = [group for group in outside + inside if group[1].any() and on_any_rank(comm, len(group[0]))]
    return groups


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


def _space_and_component(V: Any) -> tuple[Any, int | None]:
    if isinstance(V, tuple | list) and V and isinstance(V[0], Component):
        V = V[0]  # DOLFINx pairs it with the space of the data, which is not needed here.
    return (V.space, V.number) if isinstance(V, Component) else (V, None)


def locate_dofs_topological(V: Any, entity_dim: int, entities: ArrayLike, remote: bool = True) -> IntArray:
    """The unknowns on some facets, as DOLFINx's function of this name, to which other spaces are passed on.

    An interface cell has no nodes. In a general space, its k-th unknown stands for its k-th boundary facet in the
    result, and `dirichletbc` imposes the data there by Nitsche's terms.

    Raises:
        ValueError: For such a facet inside the mesh, or in a space with `beta`. For the latter, build on the `a`, `L`
            and `bcs` of an `InterfaceProblem`. Also for a facet on a periodic side.
    """
    space, component = _space_and_component(V)
    if not isinstance(space, FunctionSpace):
        return fem.locate_dofs_topological(V, entity_dim, entities, remote)
    layout = space._layout
    with collectively(layout.comm):
        if entity_dim != 1:
            raise ValueError(f"On an immersed space, unknowns are located by facets (dimension 1), not {entity_dim}.")
        facets = _local_numbers(entities, len(layout.cells.on_boundary), "entities", "facets")
        if space._periodicity is not None and len(joined := np.intersect1d(facets, space._periodicity.facets)):
            raise ValueError(
                f"The facets include one on a periodic side, in the cell at "
                f"{place(layout.cells.centres[:, layout.cells.facet_cells(joined)[0][0]])}. Leave those sides out, or "
                "make the space without that period."
            )
        cell, local = np.nonzero(np.isin(layout.cells.cell_facets[layout.interface_cells], facets))
        cell = layout.interface_cells[cell]
        is_wall = layout.cells.on_boundary[layout.cells.cell_facets[cell, local]] & space._derives_edges
        if not is_wall.all():
            raise ValueError(
                f"The facets include one of the interface cell at {place(layout.cells.centres[:, cell[~is_wall][0]])}, "
                "which has no nodes to constrain. On the boundary, Nitsche's terms do that: take `a`, `L` and `bcs` "
                f"from an InterfaceProblem with this Dirichlet data, or {USE_GENERAL}."
            )
    stand_in = (
        np.cumsum(layout.cells.on_boundary[layout.cells.cell_facets[cell]], axis=1)[np.arange(len(cell)), local] - 1
    )
    chosen = nodes_on_facets(space, facets) | marked(space.dofmap.index_map, space.dofmap.list[cell, stand_in])
    dofs = np.flatnonzero(chosen).astype(np.int32)
    return dofs if component is None else space.dofmap.bs * dofs + np.int32(component)


def dirichletbc(value: Any, dofs: ArrayLike | ufl.Measure, V: Any = None) -> Any:
    """A Dirichlet condition, as DOLFINx's function of this name, to which other spaces are passed on. Collective.

    Args:
        value: Any kind of data. It is evaluated anew when it has changed. In a tuple, None leaves a material free.
        dofs: From `locate_dofs_topological`. On a general space also `cut.dgamma` or `cut.dgamma(k)`, for an electrode
            or the wall of a void.
        V: The space, or one component of it; needless if the value is a function in it.
    """
    space, component = _space_and_component(value.function_space if V is None and isinstance(value, Function) else V)
    if not isinstance(space, FunctionSpace):
        return fem.dirichletbc(value, dofs, V)
    index_map, layout = space.dofmap.index_map, space._layout
    count, size = index_map.size_local + index_map.num_ghosts, 1 if component is None else space.dofmap.bs
    with collectively(layout.comm):
        value, materials = without_gaps(layout, value, "the Dirichlet data")
        expression = as_expression(layout, value, "the Dirichlet data", space.value_shape if component is None else ())
    if isinstance(dofs, ufl.Measure):
        curves = _curves_of(space, dofs, materials)
        return DirichletCondition(space, expression, np.zeros(count, dtype=bool), component, curves=curves)
    with collectively(layout.comm):
        nodes, components = np.divmod(_local_numbers(dofs, size * count, "dofs", "unknowns"), size)
        if (components != (component or 0)).any():
            raise ValueError("dofs belong to another component. Locate them in the same V.sub(k).")
    chosen = marked(index_map, nodes)
    facets = layout.cells.cell_facets[layout.interface_cells]
    is_wall = layout.cells.on_boundary[facets] & space._derives_edges
    cell, local = np.nonzero(is_wall)
    stand_ins = space.dofmap.list[layout.interface_cells[cell], np.cumsum(is_wall, axis=1)[cell, local] - 1]
    walls, chosen[stand_ins[stand_ins >= 0]] = facets[cell, local][at_dofs(chosen, stand_ins)], False
    with collectively(layout.comm):
        tables = space.dofmap.list[~space._is_nodal], space._piece_dofs, space._trace_dofs
        if any(at_dofs(chosen, table).any() for table in tables):
            raise ValueError(
                "The unknowns of interface cells are not nodal values and cannot be constrained. Get `dofs` from "
                "sdg_dolfinx.locate_dofs_topological."
            )
    return DirichletCondition(
        space, expression, chosen, component, walls[walls < layout.cells.facet_map.size_local], materials
    )


def _curves_of(space: FunctionSpace, measure: ufl.Measure, materials: BoolArray | None) -> BoolArray:
    domain = measure.subdomain_data()
    if not isinstance(domain, InterfaceDomain) or domain._layout is not space._layout:
        raise ValueError("dofs must come from locate_dofs_topological, or be dgamma or dgamma(k) of the space's cut.")
    if not space._derives_edges:
        raise ValueError(f"A space with beta takes no Dirichlet condition on a curve: {USE_GENERAL}.")
    if materials is not None:
        raise ValueError("On a curve, the Dirichlet data holds on both sides, so none of its entries may be None.")
    layout, tags = space._layout, list(tags_of(measure))
    domain.warn_of_borders(tags)
    domain.warn_of_boundary(tags, space._is_filled, walls_only=False)
    if not on_any_rank(layout.comm, len(domain.arcs(tags)) or (layout.has_pieces and len(domain.seams(tags)))):
        warn("The curve of this Dirichlet condition has no part inside the mesh, so the condition does nothing.")
    return domain.segments(tags)
