"""The elliptic interface problem."""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property
from numbers import Real
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from ..assembly.assemble import assemble_scalar
from ..assembly.blocks import Conditions
from ..assembly.form import Form
from ..assembly.stiffness import stiffness_of
from ..diagnostics import USE_GENERAL
from ..edges.contact import JOINED, contact_terms
from ..parallel import collectively, on_any_rank
from ..pointwise.data import as_conductivity, as_expression, without_gaps
from ..pointwise.snapshot import Snapshot
from ..pointwise.terminals import MaterialValues
from ..quadrature.measures import measure_on
from ..schemes.boundary import DIRICHLET, NEUMANN, ROBIN, BoundaryPart, boundary_parts
from ..schemes.forms import Scheme, data_metadata
from ..schemes.particular import interface_data, jump_conditions
from ..solvers.options import Options
from ..spaces.conditions import DirichletCondition, nodes_on_facets
from ..spaces.function import Frozen, Function
from ..spaces.space import FunctionSpace
from .fronts import Fronts
from .level import FreeLevel
from .linear import LinearProblem
from .outflow import outflow
from .signs import warn_of_negative_beta, warn_of_negative_resistance


class InterfaceProblem:
    """−∇·(β∇u) = f on both sides of the interface, with given jumps across it. All methods are collective.

    Data is a number, a `fem.Constant`, a UFL expression, a `fem.Function` or a callable `g(x)`, or a tuple
    `(minus, plus)` of those. A boundary condition is data, which holds wherever no other condition is named, or a
    dict from boundary tags to data. Where nothing is given, no flux crosses the boundary. If no condition fixes the
    level of u, its mean is zero.

    Args:
        V: A scalar space from `functionspace`.
        f: The source. It may jump across the interface.
        dirichlet: u on the boundary, or None. In a tuple, None leaves a material free. Periodic sides are left out.
        beta: On a general space, the coefficient: any data, scalar or 2 × 2. Other spaces have their own.
        jump: u⁺ − u⁻, on a space with `beta` or with `continuous=False`. With a list of curves it may be a tuple with
            one entry for each.
        resistance: R in u⁺ − u⁻ = R β∂ₙu + jump, on a space with `continuous=False`. Given like `jump`. With a
            `flux_jump`, that flux is the mean of the two sides'.
        flux_jump: β⁺∂ₙu⁺ − β⁻∂ₙu⁻, where n points from minus to plus. Given like `jump`.
        neumann: β∂ₙu on the boundary, with the outward normal.
        robin: A pair (r, s) of data, for β∂ₙu + r u = s.
        boundary_tags: The facet `MeshTags` that the dicts refer to.
        bcs: Further conditions, from `dirichletbc`. They hold where they overlap `dirichlet`.
        scheme: On a space with `beta`, `"symmetric"`, `"nonsymmetric"` or `"incomplete"`.
        penalty: None for the automatic penalty, or the paper's σ, with the paper's plain averages.
        alpha: The penalty is σ / |B|^alpha.
        petsc_options: Override the default solver.
        petsc_options_prefix: Under which PETSc's global options reach this solver.

    Attributes:
        a: The bilinear form, as UFL.
        L: The linear form, as UFL.
        bcs: The essential conditions: Dirichlet data and jumps. Pass them on together with `a` and `L`.
        u: The solution, which every `solve` overwrites.

    A change of these four attributes takes effect in the next `solve`.
    """

    def __init__(
        self,
        V: FunctionSpace,
        f: Any = 0,
        dirichlet: Any = 0,
        *,
        beta: Any = None,
        jump: Any = 0,
        flux_jump: Any = 0,
        resistance: Any = 0,
        neumann: Any = None,
        robin: Any = None,
        boundary_tags: Any = None,
        bcs: Sequence[Any] = (),
        scheme: str = "symmetric",
        penalty: float | None = None,
        alpha: float = 1,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "sdg_",
    ) -> None:
        is_general = isinstance(V, FunctionSpace) and V._derives_edges
        self._scheme = None if is_general else Scheme(V, scheme, penalty, alpha)
        self._V, layout, self._tags = V, V._layout, boundary_tags
        _check_arguments(V, beta, (scheme, penalty, alpha) == ("symmetric", None, 1))
        Options(petsc_options_prefix, petsc_options)
        self._solver_options: dict[str, Any] = {
            "petsc_options": petsc_options,
            "petsc_options_prefix": petsc_options_prefix,
        }
        with collectively(layout.comm):
            f = as_expression(layout, f, "f")
            jump, flux_jump = interface_data(V, jump, "jump"), interface_data(V, flux_jump, "flux_jump")
            self._resistance = _checked_resistance(V, resistance)
            self._beta = as_conductivity(layout, beta, "beta") if is_general else V.beta

        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.u = Function(V)
        self._solved_beta = Frozen(self._beta)
        self.u._beta = self._solved_beta.expression
        self._dx = ufl.dx(domain=V.mesh, metadata={"quadrature_degree": V._quadrature_degree})
        if self._scheme is None:
            is_constant = isinstance(self._beta, MaterialValues)
            metadata = self._dx.metadata() if is_constant else data_metadata(V)
            metadata = metadata if V._is_continuous else metadata | {JOINED: 1}
            self.a = ufl.dot(self._beta * ufl.grad(u), ufl.grad(v)) * self._dx(metadata=metadata)
        else:
            self.a = self._scheme.bilinear(u, v)
        # A literal zero would make UFL drop the test function, and L would be no linear form.
        source = fem.Constant(V.mesh, 0.0) if isinstance(f, ufl.classes.Zero) else f
        dx, dgamma = (measure(metadata=data_metadata(V)) for measure in (self._dx, V.cut.dgamma))
        self._negative_resistance: ufl.Form | None = None
        if not all(isinstance(entry, Real) for entry in _entries(resistance)):
            self._negative_resistance = ufl.min_value(self._resistance, 0) * dgamma
        if V._is_continuous:
            self.L = source * v * dx
            if not isinstance(flux_jump, ufl.classes.Zero):
                self.L -= flux_jump * v * dgamma
        else:
            left, right = contact_terms(V, self._beta, self._resistance, jump, flux_jump)
            self.a, self.L = self.a + left, source * v * dx + right
        if self._scheme is not None and layout.has_pieces and not isinstance(jump, ufl.classes.Zero):
            self.L += self._scheme.jump_load(v, jump)
        self.bcs: list[Any] = list(jump_conditions(V, jump, flux_jump, f))
        self._robin_weights: list[ufl.Form] = []
        periodic = V._periodicity.facets if V._periodicity else np.empty(0, dtype=int)
        conditions = {DIRICHLET: dirichlet, NEUMANN: neumann, ROBIN: robin}
        for part in boundary_parts(layout, boundary_tags, conditions, periodic, V._materials):
            self._add_boundary(part, u, v)
        Conditions(bcs)
        self.bcs += bcs
        self._own_a = self.a
        self._linear: LinearProblem | None = None
        self._solved: tuple[ufl.Form, ufl.Form, list[Any], Snapshot, Fronts] | None = None
        """The forms, conditions, data and fronts of the last solve."""

    def _add_boundary(self, part: BoundaryPart, u: Any, v: Any) -> None:
        layout, (condition, data, facets) = self._V._layout, part
        with collectively(layout.comm):
            if condition == ROBIN and not (isinstance(data, tuple | list) and len(data) == 2):
                raise ValueError("robin takes a pair (r, s), for β du/dn + r u = s, or a dict from tags to such pairs.")
            data, materials = (data, None) if condition == ROBIN else without_gaps(layout, data, condition)
            *weight, g = (as_expression(layout, item, condition) for item in (data if condition == ROBIN else [data]))
        if condition == DIRICHLET:
            walls = facets[~layout.is_regular[layout.cells.facet_cells(facets)[0]]]
            nodes = nodes_on_facets(self._V, facets)
            self.bcs.append(DirichletCondition(self._V, g, nodes, None, None if self._scheme else walls, materials))
            if self._scheme is not None and on_any_rank(layout.comm, len(walls)):
                where = 1 if materials is None else MaterialValues(layout, materials)
                left, right = self._scheme.nitsche(u, v, g, where, measure_on(layout, walls, self._scheme.metadata))
                self.a, self.L = self.a + left, self.L + right
            return
        ds = measure_on(layout, facets, data_metadata(self._V))
        self.L += g * v * ds
        if weight and not isinstance(weight[0], ufl.classes.Zero):
            self.a += weight[0] * u * v * ds
            self._robin_weights.append(abs(weight[0]) * MaterialValues(layout, self._V._is_filled) * ds)

    def _floats(self) -> bool:
        """Whether, with the present forms and data, a constant may be added to the solution."""
        if (conditions := Conditions(self.bcs)).holds(self._V):
            return False
        # With the paper's scheme, Nitsche's terms are in the form.
        if self.a is not self._own_a or (conditions.dirichlet and self._scheme is not None):
            return self._level.is_free_in(self.a)
        return not any(map(assemble_scalar, self._robin_weights))

    def _current(self) -> tuple[LinearProblem, bool]:
        """The linear problem with the present attributes, and whether its level is free."""
        L, bcs, floats = self.L, self.bcs, self._floats()
        if floats:
            L = self._level.balanced(L)
            # The user's own null space fixes the level too.
            if self._linear is None or not self._linear._system.has_null_space():
                bcs = [*(bcs or ()), self._level.pin]
        if self._linear is None:
            self._linear = LinearProblem(self.a, L, bcs=bcs, u=self.u, **self._solver_options)
        self._linear.a, self._linear.L, self._linear.bcs, self._linear.u = self.a, L, bcs, self.u
        return self._linear, floats

    @cached_property
    def _level(self) -> FreeLevel:
        return FreeLevel(self._V, self._dx, stiffness_of(Form.of(self._own_a)).beta)

    @property
    def A(self) -> PETSc.Mat:
        """The matrix, with ones on the diagonal of constrained rows. See `LinearProblem.A`."""
        return self._current()[0].A

    @property
    def b(self) -> PETSc.Vec:
        """The right side. See `LinearProblem.b`."""
        return self._current()[0].b

    @property
    def solver(self) -> PETSc.KSP:
        """The PETSc solver. See `LinearProblem.solver`."""
        return (self._linear or self._current()[0]).solver

    def solve(self) -> Function:
        """Solve with the present values of all Constants and Functions, and return `u`.

        Raises:
            ConvergenceError: If the result would not solve the system. `u` is then unchanged.
        """
        problem, floats = self._current()
        problem._refresh()
        data = problem._snapshot()
        problem._solve_as_defined()
        # u itself may be among the data.
        with data.restored():
            self._solved_beta.update()
        self.u._beta = self._solved_beta.expression
        if problem._system.is_new and self._scheme is None:
            warn_of_negative_beta(self._V, self.u._beta)
            warn_of_negative_resistance(self._negative_resistance)
        self._solved = self.a, self.L, list(self.bcs or ()), data, copy(problem._definition.fronts)
        if floats:
            self._level.remove_mean(self.u)
        return self.u

    def outflow(self, measure: ufl.Measure) -> float:
        """What the last solution loses through `ds`, `ds(tag)`, or a `cut.dgamma(k)` that is an electrode or a wall.

        It is the flux that the scheme itself balances: all outflows add up to the sources, and each converges as the
        energy does, or at the rate m + 1 if it meets another Dirichlet part. A measure without tags of its own takes
        `boundary_tags`. Constants and Functions count with the values that they had in that solve.
        """
        if isinstance(measure, ufl.Measure) and measure.subdomain_data() is None:
            measure = measure(subdomain_data=self._tags) if self._tags is not None else measure
        a, L, bcs, data, fronts = self._solved or (self.a, self.L, self.bcs, Snapshot(self._V.mesh.comm, []), Fronts())
        # In a time step, u may be among the data.
        u = self.u.copy()
        with data.restored():
            return outflow(u, self._beta, fronts.in_matrix(a), fronts.in_rows(L), Conditions(bcs), measure)


def _entries(data: Any) -> Sequence[Any]:
    return data if isinstance(data, tuple | list) else [data]


def _checked_resistance(V: FunctionSpace, resistance: Any) -> Any:
    entries = _entries(resistance)
    if any(isinstance(entry, Real) and entry < 0 for entry in entries):
        raise ValueError(f"resistance must not be negative, but is {resistance}.")
    if V._is_continuous and not all(isinstance(entry, Real) and entry == 0 for entry in entries):
        raise ValueError("With a resistance u jumps. Make a space that can: functionspace(cut, m, continuous=False).")
    return interface_data(V, resistance, "resistance")


def _check_arguments(V: FunctionSpace, beta: Any, has_default_scheme: bool) -> None:
    if V.value_shape:
        raise ValueError("InterfaceProblem is scalar. For a vector unknown, give your weak form to LinearProblem.")
    if V._derives_edges and beta is None:
        raise ValueError("A general space has no beta of its own. Pass one, as in InterfaceProblem(V, beta=(1, 10)).")
    if not V._derives_edges and beta is not None:
        raise ValueError(f"This space is built for its own beta. To give one as data, {USE_GENERAL}.")
    if V._derives_edges and not has_default_scheme:
        raise ValueError("scheme, penalty and alpha belong to the paper's form, and need a space with beta.")
