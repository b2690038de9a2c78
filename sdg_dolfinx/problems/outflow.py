"""What leaves through a part of the boundary or a curve, as the scheme itself balances it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..arrays import BoolArray, FloatArray, IntArray, at_dofs, length
from ..assembly.blocks import Conditions
from ..assembly.form import Form
from ..assembly.kernels import BatchedIntegral
from ..assembly.splitting import BATCHED, subdomain_lists
from ..edges.contact import joined_system
from ..edges.walls import Walls
from ..geometry.cell_maps import edge_ends
from ..parallel import collectively, from_owners, marked, on_any_rank
from ..pointwise.terminals import FacetValues, SegmentValues
from ..quadrature.batches import EXTERIOR_FACET
from ..quadrature.measures import InterfaceDomain, TraceDomain, entities_under, measure_on, tags_of
from ..spaces.any_space import constrained
from ..spaces.function import Function
from ..spaces.space import FunctionSpace
from ..tagging.layout import Layout

_THIN = 1e-4
"""On a part with less of its cell, Nitsche's penalty multiplies round-off too much."""


def outflow(u: Function, beta: Expr, a: ufl.Form, L: ufl.Form, conditions: Conditions, measure: ufl.Measure) -> float:
    """Through the facets or curves of a measure, for the solution of a(u, v) = L(v). Collective.

    With v = 1, the form's own boundary terms are the outflow. Where nodes are constrained there are none, and it is
    −β∂ₙu, corrected by those nodes' residuals. Parts that meet at a node share its correction.
    """
    V, layout, balance = u.function_space, u.function_space._layout, _Balance(u, a, L, conditions)
    if isinstance(measure, ufl.Measure) and isinstance(measure.subdomain_data(), InterfaceDomain):
        curves = SegmentValues(layout, _curves_of(V, measure, conditions))
        return balance.through(_is_on_curves, curves, layout.interface_cells)
    facets = _facets_of(layout, measure)
    chosen = _indicator(layout, facets)
    total = balance.through(_is_on_boundary, chosen, facets[:, 0])
    if V._periodicity is not None:
        # Only the cells' side is tested: with the traces, what leaves would come back in.
        one = V._one()
        one[V._trace_dofs[V._trace_dofs >= 0]] = 0
        total += balance.tested(balance.split(_is_on_traces, chosen("+"))[0], one)
    flux = -ufl.dot(beta * ufl.grad(u), ufl.FacetNormal(V.mesh))
    return total + balance.at_nodes(facets, constrained(V._stock, conditions.dirichlet), flux)


Kind = Callable[[BatchedIntegral], bool]


def _is_on_curves(integral: BatchedIntegral) -> bool:
    return isinstance(integral.domain, InterfaceDomain)


def _is_on_boundary(integral: BatchedIntegral) -> bool:
    return integral.kind == EXTERIOR_FACET


def _is_on_traces(integral: BatchedIntegral) -> bool:
    return isinstance(integral.domain, TraceDomain)


class _Term(NamedTuple):
    """A part of the residual: a linear integral, or a bilinear one with a known function."""

    integral: BatchedIntegral
    sign: int = 1
    trial: Function | None = None

    def times(self, factor: Expr) -> "_Term":
        return self._replace(integral=replace(self.integral, program=self.integral.program.times(factor)))


def _terms_of(form: Form, sign: int = 1, trial: Function | None = None) -> list[_Term]:
    return [_Term(integral, sign, trial) for integral in form.integrals if not integral.program.vanishes()]


def _touching(terms: list[_Term], cells: BoolArray) -> Iterator[_Term]:
    return (term._replace(integral=term.integral.touching(cells)) for term in terms)


class _Balance:
    """The equations that a solution satisfies, with the integrals of its solve. All methods are collective."""

    def __init__(self, u: Function, a: ufl.Form, L: ufl.Form, conditions: Conditions) -> None:
        self._V, self._layout, self._test = u.function_space, u.function_space._layout, a.arguments()[0]
        left, right = (Form.of(form, walls=conditions.weak) for form in joined_system(a, L))
        data = Walls(a, conditions.weak).mismatch(of_unknown=False)
        self._terms = _terms_of(left, 1, u) + _terms_of(right, -1) + ([] if data.empty() else _terms_of(Form.of(data)))

    def _rows(self, terms: Iterable[_Term]) -> FloatArray:
        """Their sum, for the owned unknowns."""
        index_map = self._V.dofmap.index_map
        values = np.zeros(index_map.size_local + index_map.num_ghosts)
        with collectively(self._layout.comm):
            for integral, sign, trial in terms:
                for _, (dofs,), tensors in integral.tensors(trial):
                    np.add.at(values, dofs.ravel(), sign * tensors.ravel())
        return from_owners(index_map, values, add_ghosts=True)[: index_map.size_local]

    def tested(self, terms: Iterable[_Term], unknowns: FloatArray) -> float:
        """Some terms, for the test function with these unknowns."""
        rows = self._rows(terms)
        return self._layout.comm.allreduce(float(rows @ unknowns[: len(rows)]))

    def split(self, kind: Kind, where: Expr) -> tuple[list[_Term], list[_Term]]:
        """The terms of one kind where an indicator is 1, and all others."""
        inside, outside = ([term.times(w) for term in self._terms if kind(term.integral)] for w in (where, 1 - where))
        return inside, outside + [term for term in self._terms if not kind(term.integral)]

    def through(self, kind: Kind, where: Expr, cells: IntArray) -> float:
        """The former, for the function 1. Their entities lie in these cells.

        What a sliver loses there is found as what all the other terms bring to it.
        """
        V, layout, (inside, outside) = self._V, self._layout, self.split(kind, where)
        (sides, pieces), is_near, one = layout.shares, marked(layout.cells.cell_map, cells), V._one()
        is_thin = (sides < _THIN).any(axis=1) & is_near[layout.cut.cells] & (not V._element.is_nodal)
        pieces = (pieces < _THIN) & is_near[layout.piece_cells]
        near = marked(layout.cells.cell_map, layout.cut.cells[is_thin], layout.piece_cells[pieces])
        if not on_any_rank(layout.comm, near.any()):
            return self.tested(inside, one)

        # A sliver counts for the wall that has the most of its penalty.
        constant, size = Function(V), V.dofmap.index_map.size_local
        constant.x._unknowns[:] = one
        walls = [
            _Term(term.integral, sign, constant)
            for terms, sign in ((inside, -1), (outside, 1))
            for term in terms
            if term.trial is not None and (_is_on_curves(term.integral) or _is_on_boundary(term.integral))
        ]
        excess, slivers = self._rows(_touching(walls, near)) * one[:size], np.zeros(len(one) + 1)
        for dofs in (V._cut_dofs[is_thin], V._piece_dofs[pieces]):
            dofs = dofs[dofs.max(axis=1, initial=-1) < size]
            slivers[dofs[at_dofs(excess, dofs).sum(axis=1) < 0]] = 1
        slivers = from_owners(V.dofmap.index_map, slivers[:-1] * one)
        return self.tested(inside, one - slivers) - self.tested(_touching(outside, near), slivers)

    def at_nodes(self, facets: IntArray, fixed: BoolArray, flux: Expr) -> float:
        """Through those of some facets that have constrained nodes."""
        V, layout, mesh = self._V, self._layout, self._layout.cells
        cells, local = mesh.facet_cells(mesh.boundary_facets)
        dofs = V.dofmap.list[cells[:, None], V._lagrange.facet_dofs[local]]
        is_held = at_dofs(fixed, dofs).all(axis=1) & layout.is_regular[cells]
        held, dofs = mesh.boundary_facets[is_held], dofs[is_held]
        start, end = edge_ends(mesh.corners(cells[is_held]), local[is_held])
        is_chosen = np.isin(held, mesh.cell_facets[facets[:, 0], facets[:, 1]])
        lengths = length(end - start)
        shares = np.zeros((len(fixed), 2))
        np.add.at(shares, (dofs, (~is_chosen).astype(int)[:, None]), lengths[:, None])
        own, others = from_owners(V.dofmap.index_map, shares, add_ghosts=True).T
        portions = np.divide(own, own + others, out=np.zeros(len(own)), where=own > 0)
        near = at_dofs(own > 0, V.dofmap.list).any(axis=1)
        total = -self.tested(_touching(self._terms, near), portions)
        # The flux cancels, unless parts meet.
        if on_any_rank(layout.comm, (own * others).any()):
            metadata = {"quadrature_degree": V._quadrature_degree, BATCHED: 1}
            for chosen, weights in ((is_chosen, 1 - portions), (~is_chosen, -portions)):
                form = Form.of(flux * self._test * measure_on(layout, held[chosen], metadata))
                total += self.tested(_touching(_terms_of(form), near), weights)
        return total


def _curves_of(V: FunctionSpace, measure: ufl.Measure, conditions: Conditions) -> BoolArray:
    """The segments of a measure, which must be sinks or sources for the materials."""
    curves = measure.subdomain_data().segments(tags_of(measure))
    is_wall = ~V._is_filled[V._layout.arrangement.labels.materials].all(axis=1)
    if (curves & ~np.any([is_wall, *(bc._curves for bc in conditions.weak if bc._curves is not None)], axis=0)).any():
        raise ValueError(
            "outflow takes a curve only if it has a Dirichlet condition or a void beside it. Across any other, "
            "integrate uh.flux over dgamma."
        )
    return curves


def _facets_of(layout: Layout, measure: ufl.Measure) -> IntArray:
    """Owned (cell, local facet)."""
    if not isinstance(measure, ufl.Measure) or measure.integral_type() != EXTERIOR_FACET:
        raise ValueError("outflow takes ds, ds(tag) with boundary tags, or cut.dgamma(k).")
    subdomain_lists(fem.Constant(layout.mesh, 1.0) * measure)
    facets = entities_under(layout, measure)
    if not on_any_rank(layout.comm, len(facets)):
        raise ValueError(f"No boundary facet has the tag {measure.subdomain_id()}. Check the measure's tags.")
    return facets


def _indicator(layout: Layout, facets: IntArray) -> Expr:
    cells = np.unique(layout.cells.facet_cells(layout.cells.boundary_facets)[0])
    values = np.zeros((len(cells), layout.cells.type.size, 2))
    values[np.searchsorted(cells, facets[:, 0]), facets[:, 1]] = 1
    return FacetValues(layout, cells, values)
