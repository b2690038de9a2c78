"""The hybrid immersed finite element space."""

from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..arrays import BoolArray, FloatArray, IntArray
from ..elements.affine import AffineFrenetElement
from ..elements.base import CutElement
from ..elements.bilinear import BilinearElement
from ..elements.continuous import ContinuousFrenetElement
from ..elements.frenet import FrenetElement
from ..elements.lagrange import LagrangeElement
from ..elements.pieces import PieceElement, linear_functions
from ..elements.sided import SidedFrenetElement
from ..elements.tensor import Directions, by_total_degree
from ..elements.traces import linear_traces, trace_basis
from ..geometry.points import Points, TracePoints
from ..native import integers, reals, run
from ..parallel import collectively, marked, update_ghosts
from ..pointwise.terminals import FacetValues, MaterialValues, Passage, Presence, RuntimeSpace, refuse_stock_use
from ..quadrature.rules import Rule
from ..tagging.cut_mesh import CutMesh
from ..tagging.periodic import Periodicity
from .dofmap import hybrid_numbering
from .scales import Scales


class Extent(NamedTuple):
    """Where a general space lives, and what it joins.

    Attributes:
        materials: Those that are no voids; None if all are.
    """

    materials: BoolArray | None = None
    is_continuous: bool = True
    periodicity: Periodicity | None = None


EVERYWHERE = Extent()

_SHORT_ARC = 0.6
"""Of its cell's range of ξ."""


class FunctionSpace(RuntimeSpace):
    """Q_m or P_m on regular cells and an immersed element on interface cells. `functionspace` creates one.

    Attributes:
        cut: The `CutMesh`.
        mesh: Its DOLFINx mesh.
        degree: m.
        method: `"sdg"`, `"dg"` or `"ppife"`.
        dofmap: A DOLFINx dofmap. The unknowns of an interface cell are not nodal values.
    """

    def __init__(
        self,
        cut: CutMesh,
        degree: int,
        beta: FloatArray | None,
        method: str,
        shape: tuple[int, ...] = (),
        extent: Extent = EVERYWHERE,
    ) -> None:
        self.cut, self.mesh, self.degree, self.method = cut, cut.mesh, degree, method
        self._layout = layout = cut._layout
        self._materials, self._is_continuous, self._periodicity = extent
        layout.is_relied_on = True
        self._beta = None if beta is None else MaterialValues(layout, beta)
        self._derives_edges = beta is None
        """Whether this is a general space, whose edge terms come from each form."""
        self._may_part = self._materials is not None or not self._is_continuous
        """Whether it ends or jumps at some curve."""
        self._is_filled = np.ones(layout.num_materials, dtype=bool) if self._materials is None else self._materials
        self._is_affine = bool(shape) or (self._periodicity is not None and self._has_contacts)
        """Whether it holds x and y. Else a stiff body could not turn, nor cancel the mean gradient of a corrector."""
        self._shares_traces = self._is_continuous and not self._is_affine
        """Whether the basis joins the sides of a Frenet cell. In a continuous space, edge terms do otherwise."""
        self._is_sided = self._may_part or not self._shares_traces
        """Whether some sides of Frenet cells have functions of their own."""
        variant = basix.LagrangeVariant.gll_warped
        scalar = basix.ufl.element("Lagrange", layout.cells.type.name, degree, variant, discontinuous=method == "dg")
        element = basix.ufl.blocked_element(scalar, shape) if shape else scalar
        super().__init__(cut.mesh.ufl_domain(), element)
        self._lagrange = LagrangeElement.of(scalar.basix_element)

        # The built-in forms all use this degree, and so share their points.
        self._quadrature_degree = 2 * degree + 1
        self._rule = Rule.of(self._quadrature_degree)
        with collectively(layout.comm):
            self._element = self._choose_element(beta)
        # Round-off in the QR factors must not give a ghost another basis than its owner has.
        update_ghosts(layout.cut_map, self._element.coefficients)
        if layout.has_pieces:
            with collectively(layout.comm):
                self._pieces = PieceElement(layout.split, degree, self._rule[1:], self._is_affine)
            update_ghosts(layout.piece_map, self._pieces.coefficients)
            self._pieces.coefficients[~self._is_filled[layout.split.material]] = 0
        self._number(layout.cells.stock_space(element))

        self._jump_sides: IntArray | None = None
        """Once functions of this space may carry a particular function, the side of each cell on which that lives."""
        self._assembled: set[str] = set()
        """What the user has assembled by hand with Nitsche's terms: see `assembly.assemble`."""
        self._trace_constants: FacetValues | None = None
        self._scales, self._presence = Scales(layout), Presence(self)
        self._seam_weight: Expr | None = None
        """Once a form has edge terms, what a side's share of the mean flux through a seam is in proportion to."""

    def _choose_element(self, beta: FloatArray | None) -> CutElement:
        cut, sides, rule = self._layout.cut, self._layout.side_materials, self._rule[1:]
        if self._is_sided:
            kind = AffineFrenetElement if self._is_affine else SidedFrenetElement
            return kind(cut, self.degree, rule, self._is_filled[sides], self._is_continuous, self._has_contacts)
        if beta is None:
            return ContinuousFrenetElement(cut, self.degree, rule)
        if self.method == "ppife":
            return BilinearElement(cut, self._lagrange, beta[sides])
        return FrenetElement(cut, self.degree, beta[sides], rule)

    def _number(self, lagrange: fem.FunctionSpace) -> None:
        layout, element, periodicity = self._layout, self._element, self._periodicity
        self._is_nodal = (~layout.is_split if element.is_nodal else layout.is_regular) & self._is_filled[
            layout.material
        ]
        """Whether the unknowns of each local cell are values at its nodes."""
        pieces = self._is_filled[layout.split.material] if layout.has_pieces else np.empty(0, dtype=bool)
        traces = np.empty(0, dtype=bool)
        if periodicity:
            passes = np.append(self._is_filled & self._is_continuous, True)[periodicity.between]
            traces = self._is_filled[periodicity.materials].all(axis=1) & passes
        exist = [
            (layout.cut_map, element.has_functions() & (not element.is_nodal)),
            (layout.piece_map if layout.has_pieces else None, np.outer(pieces, by_total_degree(self.degree) >= 0)),
            (periodicity and periodicity.trace_map, traces[:, None].repeat(self.degree + 1, axis=1)),
        ]
        numbering = hybrid_numbering(layout, lagrange, self._is_nodal, exist)
        self._stock, self._beside_cut, self._cut_dofs, self._piece_dofs, self._trace_dofs = numbering
        self.dofmap = self._stock.dofmap
        self._has_blocks = layout.has_pieces or self._may_part or periodicity is not None
        """Whether some parts have polynomials of their own, which no function of the vertices could follow."""
        is_plain = not (self._has_blocks or self._is_sided)
        self._fits_dofmap = is_plain and element.coefficients.shape[2] == self.dofmap.list.shape[1]
        """Whether the dofmap lists all unknowns of every cell."""

    def _is_bonded(self) -> BoolArray:
        """Whether each Frenet cell has two sides that are joined, by its basis or by edge terms."""
        return self._is_filled[self._layout.side_materials].all(axis=1) & self._is_continuous

    def _own_blocks(self, of_cells: BoolArray) -> list[tuple[IntArray, FloatArray]]:
        """Tables of the unknowns of the owned parts that have polynomials of their own, and their linear functions.

        Of the Frenet cells, only these count.
        """
        first, linear = self._element.own_blocks(), linear_functions(self.degree)
        cell, side = np.nonzero((first >= 0) & of_cells[:, None])
        sides = self._cut_dofs[cell[:, None], first[cell, side, None] + np.arange(len(linear))]
        tables = (np.vstack([sides, self._piece_dofs]), linear), (self._trace_dofs, linear_traces(self.degree))
        owned = self.dofmap.index_map.size_local
        return [(dofs[(dofs[:, 0] >= 0) & (dofs[:, 0] < owned)], functions) for dofs, functions in tables]

    def _on_interface(self, value: Expr, is_seam: bool) -> Expr | None:
        if not self._is_continuous and self._has_contacts:
            raise ValueError(
                f"'{value}' has two values on the interface, since its space is not continuous. Choose a side with "
                "('+') or ('-'), or use ufl.avg or ufl.jump."
            )
        if self._seam_weight is None or not (is_seam or self._is_sided):
            return None
        # Swapped, the weights of the mean flux are those that a source on the curve needs. A void has no share.
        share = self._presence / self._seam_weight if self._is_sided else 1 / self._seam_weight
        return ufl.avg(share * value) / ufl.max_value(ufl.avg(share), 1e-300)

    def _single_valued(self, function: Expr, is_seam: bool) -> Expr:
        """One of its functions on the interface, such that a restriction changes nothing where edge terms join it."""
        mean = self._on_interface(function, is_seam) if self._is_continuous else None
        if mean is None or self._materials is None:
            return function if mean is None else mean
        return ufl.conditional(ufl.gt(self._meets, 0), mean, function)

    @cached_property
    def _meets(self) -> Expr | int:
        """1 on the seams and curves that have functions on both sides, and no void between."""
        both = self._presence("+") * self._presence("-") if self._is_sided else 1
        if self._materials is None:
            return both
        is_wall = ~self._materials[self._layout.arrangement.labels.materials].all(axis=1)
        return both * Passage(self._layout, is_wall)

    @property
    def _signature(self) -> tuple[object, ...]:
        """General spaces with the same one have the same functions."""
        extent = self._is_filled.tobytes(), self._is_continuous, self._periodicity
        return self._layout, self.degree, self.value_shape, *extent

    @cached_property
    def _has_contacts(self) -> bool:
        """Whether it lives on both sides of some curve."""
        return bool(self._is_filled[self._layout.arrangement.labels.materials].all(axis=1).any())

    @property
    def beta(self) -> MaterialValues:
        """The coefficient that the space was made for, as a UFL expression. A general space has none."""
        if self._beta is None:
            raise AttributeError("A general space has no beta. Write your own, such as cut.piecewise(1, 10).")
        return self._beta

    def sub(self, i: int) -> "Component":
        """One component of a vector space, for `locate_dofs_topological` and `dirichletbc`."""
        if not 0 <= i < self.dofmap.bs or not self.value_shape:
            raise ValueError(f"A space of shape {self.value_shape} has no component {i}.")
        return Component(self, i)

    def __eq__(self, other: object) -> bool:
        return self is other

    def __ne__(self, other: object) -> bool:
        return self is not other

    def __hash__(self) -> int:
        return id(self)

    def ufl_function_space(self) -> "FunctionSpace":
        return self

    @property
    def _cpp_object(self) -> NoReturn:
        refuse_stock_use("an immersed space")

    # Stock tools reach for one of these before the C++ object.
    element = dofmaps = tabulate_dof_coordinates = _cpp_object

    @cached_property
    def _band_cells(self) -> IntArray:
        """The local cells that have edge terms on some facet."""
        layout, periodicity = self._layout, self._periodicity
        return layout.band_cells if periodicity is None else np.union1d(layout.band_cells, periodicity.shores.cell)

    @cached_property
    def _in_band(self) -> BoolArray:
        """Which local unknowns belong to those cells or to a trace. Collective."""
        tables = self.dofmap.list[self._band_cells], self._cut_dofs, self._piece_dofs, self._trace_dofs
        return marked(self.dofmap.index_map, *tables)

    @cached_property
    def _corners(self) -> BoolArray:
        """Which sides of the Frenet cells a short arc clips off, and ties to the other side; shape (cells, 2).

        Their shared trace is a lever: the large side's error strains a stiff corner by (cell / arc)^(m + 1) as much.
        """
        depths, is_short = self._layout.shares[0], self._layout.cut.spans() < _SHORT_ARC
        return (depths < depths[:, ::-1]) & (is_short & self._element.is_joined() & self._derives_edges)[:, None]

    def _in_corners(self, points: Points) -> BoolArray:
        """Whether each row lies in one."""
        at = points.frenet
        return np.zeros(len(points.cells), dtype=bool) if at is None else self._corners[at.cell, at.side]

    def _units(self) -> FloatArray:
        """About the size of the basis function of each local unknown, and never much more."""
        return self._ones_except(self._element.units())

    def _one(self) -> FloatArray:
        """The local unknowns of the function 1."""
        return self._ones_except(self._element.one())

    def _ones_except(self, on_interface_cells: FloatArray | float) -> FloatArray:
        values = np.ones(self.dofmap.index_map.size_local + self.dofmap.index_map.num_ghosts + 1)
        values[self._cut_dofs] = on_interface_cells
        return values[:-1].repeat(self.dofmap.index_map_bs) if self.value_shape else values[:-1]

    def _trace_at(self, points: Points) -> TracePoints | None:
        return points.trace if points.trace is not None and points.trace.owner is self._periodicity else None

    def _dofs_at(self, points: Points, rows: IntArray | slice = slice(None)) -> IntArray:
        if (trace := self._trace_at(points)) is not None:
            return self._trace_dofs[trace.number[rows]]
        if points.piece is not None:
            return self._piece_dofs[points.piece.number[rows]]
        if points.frenet is not None and points.is_narrow and self._side_slots is not None:
            return self._cut_dofs[points.frenet.cell[rows, None], self._side_slots[points.frenet.side[rows]]]
        if points.frenet is not None:
            return self._cut_dofs[points.frenet.cell[rows]]
        return self.dofmap.list.take(points.cells[rows], axis=0)

    @cached_property
    def _side_slots(self) -> IntArray | None:
        """Equally many functions for each side of all Frenet cells, beside which all vanish there; None for all."""
        lives = self._element.coefficients.any(axis=0).any(axis=2)
        count = lives.sum(axis=1).max()
        return np.argsort(~lives, axis=1, kind="stable")[:, :count] if 0 < count < lives.shape[1] else None

    def _first_dofs(self, points: Points) -> IntArray:
        """For each row one unknown of the functions that live there, or -1."""
        if self._trace_at(points) is not None:
            return self._dofs_at(points)[:, 0]
        if points.frenet is None:
            return np.where(self._is_filled[points.material], self._dofs_at(points)[:, 0], -1)
        return self._first_of_sides[points.frenet.cell, points.frenet.side]

    @cached_property
    def _first_of_sides(self) -> IntArray:
        first = np.take_along_axis(self._cut_dofs, np.maximum(self._element.own_blocks(), 0), axis=1)
        return np.where(self._element.has_sides(), first, -1)

    def _coefficients_at(self, points: Points) -> tuple[FloatArray, IntArray]:
        """In interface cells: matrices from the products to the basis, and which of them each row has."""
        if points.piece is not None:
            number, is_filled = points.piece.number, self._is_filled[points.material]
            if self._materials is None or (is_filled | (self._piece_dofs[number, 0] < 0)).all():
                return self._pieces.coefficients, number
            # A void that is too thin to have a piece of its own.
            return self._pieces.coefficients[number] * is_filled[:, None, None], np.arange(len(number))
        assert points.frenet is not None
        of_sides, (cell, side, *_) = self._element.coefficients, points.frenet
        if points.is_narrow and self._side_slots is not None:
            return of_sides[cell[:, None], side[:, None], self._side_slots[side]], np.arange(len(cell))
        return of_sides.reshape(-1, *of_sides.shape[2:]), 2 * cell + side

    def _products(self, points: Points) -> Any:
        known = points.tables.setdefault(self, {})
        if "products" not in known:
            element = self._lagrange if points.are_regular else self._element if points.piece is None else self._pieces
            known["products"] = element.products(points)
        return known["products"]

    def _tabulate(self, points: Points, directions: Directions) -> list[FloatArray]:
        known, key = points.tables.setdefault(self, {}), (directions, points.is_narrow)
        if (tables := known.get(key)) is None:
            tables = self._new_tables(points, directions)
            # Most tables are needed once. One that is asked for again is likely to be needed at every step.
            known[key] = tables if key in known else None
        return tables

    def _new_tables(self, points: Points, directions: Directions) -> list[FloatArray]:
        if (trace := self._trace_at(points)) is not None:
            presence = self._presence._evaluate(points, None)[:, None]
            return [trace_basis(self.degree, trace.s, direction) * presence for direction in directions]
        if not points.are_regular:
            return self._products(points).combinations(*self._coefficients_at(points), directions)
        tables = self._products(points).some(self._lagrange.product_of_dof, directions)
        if self._materials is None or self._materials[points.material].all():
            return tables
        return [table * self._materials[points.material, None, None] for table in tables]

    def _moments(self, points: Points, weights: FloatArray) -> FloatArray:
        matrices, which = self._coefficients_at(points)
        of_products, found = self._products(points).moments(weights), np.empty((len(which), matrices.shape[1], 1))
        run("multiply_columns", len(which), *matrices.shape[1:], reals(matrices), integers(which), of_products, found)
        return found


class Component(NamedTuple):
    """`V.sub(number)`."""

    space: FunctionSpace
    number: int

    def collapse(self) -> NoReturn:
        raise NotImplementedError(
            "A component needs no collapsed space: dirichletbc takes any scalar data with V.sub(k), and "
            "functionspace(cut, degree) is the scalar space."
        )

    @property
    def _cpp_object(self) -> NoReturn:
        refuse_stock_use("an immersed space")
