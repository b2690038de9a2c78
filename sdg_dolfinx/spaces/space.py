"""The hybrid immersed finite element space."""

from collections.abc import Sequence
from functools import cached_property
from numbers import Integral, Real
from typing import Any, NamedTuple, NoReturn

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.common import Timer
from ufl.core.expr import Expr

from ..arrays import BoolArray, FloatArray, IntArray
from ..diagnostics import USE_GENERAL
from ..elements.base import CutElement
from ..elements.bilinear import BilinearElement
from ..elements.continuous import ContinuousFrenetElement
from ..elements.frenet import FrenetElement
from ..elements.pieces import PieceElement
from ..elements.tensor import Direction, LagrangeElement, TensorTable
from ..geometry.points import Points
from ..parallel import collectively, from_owners, marked
from ..pointwise.data import entry_of_material
from ..pointwise.terminals import FacetValues, MaterialValues, RuntimeSpace, refuse_stock_use
from ..quadrature.rules import Rule
from ..tagging.cut_mesh import CutMesh
from .dofmap import hybrid_numbering
from .scales import Scales

MAX_DEGREE = 8
MAX_CONTRAST = 1e10
METHODS = ("sdg", "dg", "ppife")


class FunctionSpace(RuntimeSpace):
    """Q_m on regular cells and an immersed element on interface cells. `functionspace` creates one.

    Attributes:
        cut: The `CutMesh`.
        mesh: Its DOLFINx mesh.
        degree: m.
        method: `"sdg"`, `"dg"` or `"ppife"`.
        dofmap: A DOLFINx dofmap. The unknowns of an interface cell are not nodal values.
    """

    def __init__(
        self, cut: CutMesh, degree: int, beta: FloatArray | None, method: str, shape: tuple[int, ...] = ()
    ) -> None:
        self.cut, self.mesh, self.degree, self.method = cut, cut.mesh, degree, method
        self._layout = layout = cut._layout
        self._beta = None if beta is None else MaterialValues(layout, beta)
        self._derives_edges = beta is None
        """Whether this is a general space, whose edge terms come from each form."""
        scalar = basix.ufl.element(
            "Lagrange", "quadrilateral", degree, basix.LagrangeVariant.gll_warped, discontinuous=method == "dg"
        )
        element = basix.ufl.blocked_element(scalar, shape) if shape else scalar
        super().__init__(cut.mesh.ufl_domain(), element)
        self._lagrange = LagrangeElement(degree, scalar.basix_element.points.T)

        # The built-in forms all use this degree, and so share their points.
        self._quadrature_degree = 2 * degree + 1
        self._rule = Rule.of(self._quadrature_degree)
        with collectively(layout.comm):
            self._element = self._choose_element(beta)
        # Round-off in the QR factors must not give a ghost another basis than its owner has.
        self._element.coefficients = from_owners(layout.cut_map, self._element.coefficients)
        if layout.has_pieces:
            with collectively(layout.comm):
                self._pieces = PieceElement(layout.split, degree, self._rule[1:])
            self._pieces.coefficients = from_owners(layout.piece_map, self._pieces.coefficients)

        self._is_nodal = ~layout.is_split if self._element.is_nodal else layout.is_regular
        """Whether the unknowns of each local cell are values at its nodes."""
        self._stock, self._piece_dofs = fem.functionspace(cut.mesh, element), np.empty((0, 0), dtype=np.int32)
        self._beside_cut: IntArray | None = None
        if method == "sdg" or layout.has_pieces:
            numbering = hybrid_numbering(layout, self._stock, (degree + 1) * (degree + 2) // 2, self._is_nodal)
            self._stock, self._beside_cut, self._piece_dofs = numbering
        self.dofmap = self._stock.dofmap

        self._jump_sides: IntArray | None = None
        """Once functions of this space may carry a particular function, the side of each cell on which that lives."""
        self._trace_constants: FacetValues | None = None
        self._scales = Scales(layout)
        self._seam_weight: Expr | None = None
        """Once a form has edge terms, what a side's share of the mean flux through a seam is in proportion to."""

    def _choose_element(self, beta: FloatArray | None) -> CutElement:
        cut = self._layout.cut
        if beta is None:
            return ContinuousFrenetElement(cut, self.degree, self._rule[1:])
        if self.method == "ppife":
            return BilinearElement(cut, self._lagrange, beta[self._layout.side_materials])
        return FrenetElement(cut, self.degree, beta[self._layout.side_materials], self._rule[1:])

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
    def _in_band(self) -> BoolArray:
        """Which local unknowns belong to an interface cell or to a neighbour of one. Collective."""
        return marked(self.dofmap.index_map, self.dofmap.list[self._layout.band_cells], self._piece_dofs)

    def _units(self) -> FloatArray:
        """About the size of the basis function of each local unknown, and never much more."""
        return self._ones_except(self._element.units())

    def _one(self) -> FloatArray:
        """The local unknowns of the function 1."""
        return self._ones_except(self._element.one())

    def _ones_except(self, on_interface_cells: FloatArray | float) -> FloatArray:
        values = np.ones(self.dofmap.index_map.size_local + self.dofmap.index_map.num_ghosts)
        values[self.dofmap.list[self._layout.cut.cells]] = on_interface_cells
        return values.repeat(self.dofmap.index_map_bs)

    def _dofs_at(self, points: Points, rows: IntArray | slice = slice(None)) -> IntArray:
        if points.piece is None:
            return self.dofmap.list.take(points.cells[rows], axis=0)
        return self._piece_dofs[points.piece.number[rows]]

    def _coefficients_at(self, points: Points) -> FloatArray:
        """From the products to the basis, in interface cells; shape (rows, dofs, products)."""
        if points.piece is not None:
            return self._pieces.coefficients[points.piece.number]
        assert points.frenet is not None
        return self._element.coefficients[points.frenet.cell, points.frenet.side]

    def _products(self, points: Points) -> TensorTable:
        known = points.tables.setdefault(self, {})
        if "products" not in known:
            element = self._lagrange if points.are_regular else self._element if points.piece is None else self._pieces
            known["products"] = element.products(points)
        return known["products"]

    def _tabulate(self, points: Points, direction: Direction, keep: bool = False) -> FloatArray:
        known = points.tables.setdefault(self, {})
        if known.get(direction) is not None:
            return known[direction]
        products = self._products(points)
        if points.are_regular:
            table = products.basis(direction)[:, self._lagrange.product_of_dof]
        else:
            table = products.combinations(self._coefficients_at(points), direction)
        # Most tables are needed once. One that is asked for again is likely to be needed at every step.
        known[direction] = table if keep or direction in known else None
        return table

    def _moments(self, points: Points, weights: FloatArray) -> FloatArray:
        return self._coefficients_at(points) @ self._products(points).moments(weights)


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


def functionspace(
    cut: CutMesh, degree: int, beta: Sequence[float] | None = None, method: str = "sdg", *, shape: tuple[int, ...] = ()
) -> FunctionSpace:
    """The immersed space of one degree. Collective.

    Without `beta` it is the *general space*, which takes any weak form of second order as a Lagrange space on a fitted
    mesh would. With `beta` it is the paper's space, whose basis is built for that one diffusion problem.

    Args:
        cut: The mesh and its interface.
        degree: From 1 to 8.
        beta: Positive numbers: `(minus, plus)`, or one for each curve of a list and a last one for the outside.
        method: `"sdg"` is continuous away from the interface. With `beta`, `"dg"` is discontinuous everywhere, and
            `"ppife"` is the bilinear immersed space with one unknown per vertex.
        shape: `(2,)` for a vector unknown, in a general space.
    """
    if not isinstance(cut, CutMesh):
        raise TypeError(f"cut must be a CutMesh, not {type(cut).__name__}. Create one with CutMesh(mesh, interface).")
    with collectively(cut.mesh.comm):
        if not isinstance(degree, Integral) or isinstance(degree, bool):
            raise TypeError(f"degree must be an integer from 1 to {MAX_DEGREE}, not {degree!r}.")
        if not 1 <= degree <= MAX_DEGREE:
            raise ValueError(f"degree must be from 1 to {MAX_DEGREE}, not {degree}.")
        if method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, not {method!r}.")
        if method == "ppife" and degree != 1:
            raise ValueError(f"method='ppife' has degree 1 only. Use method='sdg' for degree {degree}.")
        if not isinstance(shape, tuple | list) or tuple(shape) not in ((), (2,)):
            raise ValueError(f"shape must be () or (2,), not {shape!r}.")
        if beta is None and method != "sdg":
            raise ValueError(f"method={method!r} is one of the paper's comparisons, and needs beta.")
        if beta is not None and shape:
            raise ValueError(f"A space with beta is scalar. For a vector unknown, {USE_GENERAL}.")
        values = None
        if beta is not None:
            values = _checked_beta(beta)
            values = values[entry_of_material(cut._layout, len(values), "beta")]
    cut._layout.origin.check()
    with Timer("SDG: space"):
        return FunctionSpace(cut, int(degree), values, method, tuple(shape))


def _checked_beta(beta: Any) -> FloatArray:
    if not (isinstance(beta, tuple | list) or (isinstance(beta, np.ndarray) and beta.ndim == 1)):
        raise TypeError(f"beta must be a tuple of positive numbers, such as (1, 10), not {type(beta).__name__}.")
    for entry in beta:
        if not isinstance(entry, Real):
            raise TypeError(
                f"beta must hold plain real numbers, not a {type(entry).__name__}: the basis is built from its values, "
                f"so it is constant in each material. For any other, {USE_GENERAL}, and give beta to the problem."
            )
    values = np.array(beta, dtype=float)
    if not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"beta must be positive and finite, but is {tuple(values.tolist())}.")
    if len(values) and values.max() > MAX_CONTRAST * values.min():
        raise ValueError(f"The contrast in beta is {values.max() / values.min():.1e}. The limit is {MAX_CONTRAST:.0e}.")
    return values
