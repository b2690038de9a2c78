"""A UFL form, ready to be assembled any number of times."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import cpp, fem

from .. import compat
from ..arrays import FloatArray, IntArray
from ..edges.contact import joined
from ..edges.reach import weigh_seams
from ..edges.symbolic import general_space
from ..edges.terms import completed
from ..edges.walls import Walls
from ..parallel import collectively, on_any_rank
from ..pointwise.data import check_same_mesh, find_layout, holds_solution
from ..pointwise.program import Arguments, Program
from ..pointwise.snapshot import Snapshot, inputs
from ..pointwise.substitution import substituted
from ..pointwise.support import materials_of
from ..pointwise.terminals import RuntimeCoefficient, RuntimeSpace, UnsupportedError
from ..pointwise.traversal import coefficients_in, nodes_in
from ..quadrature.batches import (
    CELL,
    EXTERIOR_FACET,
    INTERFACE,
    INTERFACE_SEAM,
    INTERIOR_FACET,
    POINT,
    TRACE,
    touch_interface,
)
from ..quadrature.measures import WIDTHS
from ..quadrature.rules import Rule, cell_rule
from ..spaces.any_space import constrained, stock_space
from ..spaces.conditions import DirichletCondition
from ..spaces.scales import Scales
from ..spaces.slivers import UNKNOWNS, Steadied, has_long_slivers, steadied
from ..spaces.space import FunctionSpace
from ..tagging.layout import Layout
from .kernels import BatchedIntegral, Known
from .splitting import (
    BATCHED,
    SCHEME,
    Integral,
    ffcx_can_compile,
    ffcx_lacks_function,
    for_ffcx,
    has_foreign_bessel,
    layout_of_form,
    merged_integrals,
    subdomain_lists,
)


class Form:
    """A form as the sum of a part that FFCx has compiled and of batched integrals. Creating one is collective.

    Methods that add to a vector or matrix are collective too, so that an error in users' data reaches every rank.

    Attributes:
        ufl: The form, with any edge terms that a general space adds.
        spaces: Of the test and the trial function.
        inputs: Its coefficients and constants and, unless a cut watches over it, its mesh.
        stock_spaces: Those that hold their dofmaps.
        batched: The integrals, or parts of them, that FFCx does not get.
        integrals: Those that know of the interface, each over all its entities, regular ones included.
        users_integrals: Those among them that are no part of the paper's scheme.
        sampled: What `stiffness_of` found last, after the data that it read.
    """

    def __init__(
        self,
        form: Any,
        compiler_options: dict[str, Any] | None,
        jit_options: dict[str, Any] | None,
        walls: Sequence[DirichletCondition] = (),
    ) -> None:
        arguments = form.arguments()
        if [argument.number() for argument in arguments] != list(range(len(arguments))) or len(arguments) > 2:
            raise ValueError(
                "A form must have one test function, and at most one trial function besides. Split a form on a "
                "MixedFunctionSpace with ufl.extract_blocks."
            )
        self.spaces = [argument.ufl_function_space() for argument in arguments]
        self.stock_spaces = [stock_space(space) for space in self.spaces]
        self.comm = self.spaces[0].mesh.comm if self.spaces else form.ufl_domains()[0].ufl_cargo().comm
        self._lists: list[list[Any]] = []
        self._given_boundaries: list[Any] = []
        if isinstance(form, ufl.Form):
            with collectively(self.comm):
                self._lists = subdomain_lists(form)
                self._listed = _contents(self._lists)
            self._given_boundaries = [i.subdomain_data() for i in form.integrals_by_type(EXTERIOR_FACET)]
            form = joined(form)
            nitsche = Walls(form, walls)
            form = completed(form)
            if walls:
                form = ufl.Form(
                    [*form.integrals(), *nitsche.flux().integrals(), *nitsche.mismatch(of_data=False).integrals()]
                )
        self.ufl, self._walls = form, list(walls)
        self.inputs = inputs(form) if isinstance(form, ufl.Form) else []
        self.integrals: list[BatchedIntegral] = []
        self.batched: list[BatchedIntegral] = []
        self.users_integrals: list[BatchedIntegral] = []
        self.sampled: tuple[Snapshot, Any] | None = None
        self._twinned: list[RuntimeCoefficient] = []
        self._steadied: list[Steadied] = []
        self._entities: dict[str, list[IntArray]] = defaultdict(list)
        self._regular: list[Integral] = []

        self._arguments = arguments
        self._options = {"form_compiler_options": dict(compiler_options or {}), "jit_options": jit_options}
        self._layout = layout_of_form(form) if isinstance(form, ufl.Form) else None
        self._arrangement = self._layout and self._layout.arrangement
        self._has_plain_terms = self._layout is None
        if not isinstance(form, ufl.Form):
            return
        self._reads_only = holds_solution(form) and not any(isinstance(V, RuntimeSpace) for V in self.spaces)
        if self._layout is not None:
            self._split(form, self._layout, compiler_options or {})
        elif not ufl.algorithms.expand_derivatives(form).empty():
            if has_foreign_bessel(form):
                raise UnsupportedError(
                    "FFCx has bessel_J and bessel_Y of whole orders only, and rounds any other order down. Multiply "
                    "the integrand by cut.piecewise(1, 1), and this package evaluates it."
                )
            self._compiled = fem.form(for_ffcx(form), **self._options)
            self.inputs += [V.mesh for V in self.spaces]

    @classmethod
    def of(
        cls, form: Any, compiler_options: Any = None, jit_options: Any = None, walls: Sequence[DirichletCondition] = ()
    ) -> "Form":
        """The compiled form, which is kept with the UFL form. It has Nitsche's terms for the conditions `walls`."""
        if not isinstance(form, ufl.Form | ufl.ZeroBaseForm):
            raise TypeError(f"Expected a UFL form, not {type(form).__name__}. Pass it as it is, without fem.form.")
        if isinstance(form, ufl.Form) and form.empty():
            raise ValueError("The form is empty. Multiply by a Constant, not by a literal zero; in a block, use None.")
        cache, key = (
            getattr(form, "_cache", {}),
            ("sdg_dolfinx", repr(compiler_options), repr(jit_options), bool(walls)),
        )
        if key not in cache or cache[key]._walls != list(walls) or cache[key].is_outdated():
            cache[key] = cls(form, compiler_options, jit_options, walls)
        return cache[key]

    @property
    def _cell_terms(self) -> list[Arguments]:
        return [term for integral in self.integrals if integral.kind == CELL for term in integral.program.terms]

    @property
    def has_flux(self) -> bool:
        """Whether a cell integral holds the gradient of a general space's test function."""
        is_general = isinstance(V := self.spaces[0], FunctionSpace) and V._derives_edges
        return is_general and any(test.derivative for test, *_ in self._cell_terms)

    @property
    def has_diffusion(self) -> bool:
        """Whether a cell integral multiplies derivatives of the test and the trial function."""
        return any(all(leaf.derivative for leaf in term) for term in self._cell_terms)

    @property
    def is_shear(self) -> bool:
        """Whether it has such terms, and all pair a derivative in x with one in y."""
        pairs = [term for term in self._cell_terms if all(leaf.derivative for leaf in term)]
        return bool(pairs) and all(test.direction != trial.direction for test, trial in pairs)

    @property
    def has_reaction(self) -> bool:
        """Whether a cell integral has a term without derivatives."""
        return any(not any(leaf.derivative for leaf in term) for term in self._cell_terms)

    @property
    def is_mass(self) -> bool:
        """Whether no cell integral holds a derivative of the test or the trial function of an immersed space."""
        return not any(leaf.derivative for term in self._cell_terms for leaf in term)

    @property
    def surface_integrals(self) -> list[BatchedIntegral]:
        """The user's own on the curves and the boundary, without Nitsche's terms."""
        on_curves = [i for i in self.integrals if i.kind in (INTERFACE, INTERFACE_SEAM) and i.domain.is_users]
        on_boundary = (i for i in self.integrals if i.kind == EXTERIOR_FACET)
        return on_curves + [i for i in on_boundary if any(i.domain is data for data in self._given_boundaries)]

    @property
    def fits_pattern(self) -> bool:
        """Whether `pattern` has all its entries."""
        return all(V._fits_dofmap for V in self.spaces if isinstance(V, FunctionSpace))

    @property
    def scales(self) -> list[Scales]:
        """Those on which its edge terms depend."""
        return [terminal for terminal in self.inputs if isinstance(terminal, Scales)]

    def is_outdated(self) -> bool:
        """Whether the user has changed a measure's list of entities, or the shapes have been repeated. Collective."""
        if self._layout is not None and self._arrangement is not self._layout.arrangement:
            return True
        return bool(self._lists) and on_any_rank(self.comm, _contents(self._lists) != self._listed)

    def _split(self, form: ufl.Form, layout: Layout, options: dict[str, Any]) -> None:
        if options.get("part", "full") != "full":
            raise UnsupportedError(f"The compiler option part={options['part']!r} is not supported on a cut mesh.")
        quadrature = {key: value for key, value in options.items() if key.startswith("quadrature_")}
        for integral in merged_integrals(form, layout, quadrature):
            check_same_mesh(layout, nodes := nodes_in(integral.integrand), "the form")
            self._entities[integral.kind].append(integral.entities)
            batched = np.zeros(len(integral.entities), dtype=bool)
            needs_numpy = ffcx_lacks_function(nodes)
            if integral.kind not in WIDTHS or needs_numpy or find_layout(nodes) is not None:
                if integral.kind in (INTERFACE, INTERFACE_SEAM):
                    self.inputs += weigh_seams(integral.integrand, sided_only=integral.kind == INTERFACE)
                    integral = self._with_one_value(self._with_steady_gradients(integral))
                program, rule = integral.compile(layout.cells.is_affine)
                # Lifting and condensation integrate regular cells in batches, and must agree with FFCx on them.
                integral.metadata["quadrature_degree"] = 2 * rule.regular - 1
                if any(len(arguments) != len(self.spaces) for arguments in program.terms):
                    raise ValueError(
                        "The terms of the form do not all have the same test and trial functions. Separate them with "
                        "ufl.lhs and ufl.rhs."
                    )
                everywhere = (
                    BATCHED in integral.metadata
                    or integral.kind in (POINT, TRACE)
                    or _reads_a_void(integral)
                    or needs_numpy
                    or not ffcx_can_compile(integral.integrand, program)
                    # Such a load is one vector for each material, and worth no compilation.
                    or (len(self.spaces) == 1 and program.is_uniform() and layout.cells.is_congruent.all())
                )
                batched = touch_interface(layout, integral.entities) | everywhere
                known = self._known_matrices(program, rule) if integral.kind == CELL else None
                whole = BatchedIntegral(
                    layout,
                    integral.kind,
                    integral.entities,
                    program,
                    rule,
                    self.spaces,
                    known,
                    integral.domain,
                    integral.materials,
                )
                self.integrals.append(whole)
                self.users_integrals += [whole] * (SCHEME not in integral.metadata)
                self.batched.append(whole.on(batched))
            else:
                self._has_plain_terms = True
            if on_any_rank(self.comm, not batched.all()):
                self._regular.append(integral._replace(entities=integral.entities[~batched]))

    def _with_steady_gradients(self, integral: Integral) -> Integral:
        """On the user's `dgamma`. Edge terms and a function's own equation need the gradient as the matrix has it."""
        if not integral.domain.is_users or len(self.spaces) == 2:
            return integral
        integrand = steadied(integral.integrand, has_long_slivers, self.spaces, integral.metadata.get(UNKNOWNS, ()))
        self._steadied += [c for c in coefficients_in(integrand) if isinstance(c, Steadied)]
        return integral._replace(integrand=integrand)

    def _with_one_value(self, integral: Integral) -> Integral:
        """In an equation, v("+") on the user's `dgamma` is what v is, as on a fitted mesh."""
        if not integral.domain.is_users or not self.spaces:
            return integral
        functions = nodes_in(integral.integrand, ufl.classes.FormArgument)
        same: dict[Any, Any] = {}
        for function in filter(general_space, functions):
            value = function.ufl_function_space()._single_valued(function, integral.kind == INTERFACE_SEAM)
            if value is not function:
                same |= {function: value, ufl.grad(function): ufl.grad(function)}
        return integral._replace(integrand=substituted(integral.integrand, same)) if same else integral

    def _known_matrices(self, program: Program, rule: Rule) -> Known | None:
        """To orthonormalise its basis, the element may have integrated β∇u·∇v over the interface cells already."""
        V = self.spaces[0] if self.spaces else None
        if isinstance(V, FunctionSpace) and self.spaces[1:] == [V] and rule[1:] == V._rule[1:]:
            layout, beta = V._layout, program.diffusion_coefficient()
            of_cut = None if beta is None else V._element.diffusion_matrices(beta.values[layout.side_materials])
            if beta is not None and of_cut is not None:
                reference, weights = cell_rule(layout.cells.type.name, rule.regular)
                return Known(
                    beta.values, of_cut, V._lagrange.energies(layout.cells.corners(slice(1)), reference, weights)
                )
        return None

    @cached_property
    def _compiled(self) -> Any:
        """The regular part as an ordinary DOLFINx form, or None. A condensed system never needs it. Collective."""
        integrals, arguments, layout = self._regular, self._arguments, self._layout
        if layout is None or not integrals:
            return None
        needed = [set(coefficients_in(integral.integrand)) for integral in integrals]
        self._twinned = [c for c in self.inputs if isinstance(c, RuntimeCoefficient) and any(c in n for n in needed)]
        twins = {coefficient: coefficient._stock_twin() for coefficient in self._twinned}
        twins |= {a: ufl.Argument(V, a.number()) for a, V in zip(arguments, self.stock_spaces)}
        subdomains: dict[str, list[tuple[int, IntArray]]] = defaultdict(list)
        terms = []
        for number, (kind, integrand, entities, metadata, *_) in enumerate(integrals):
            subdomains[kind].append((number, entities.ravel()))
            measure = ufl.Measure(kind, layout.mesh, number, metadata, subdomains[kind])
            terms.append(substituted(integrand, twins) * measure)
        return fem.form(for_ffcx(sum(terms)), **self._options)

    def pattern(self) -> Any:
        """A C++ form with this bilinear form's sparsity, as far as the dofmaps list the unknowns."""
        if self._layout is None and self._compiled is not None:
            return self._compiled._cpp_object
        topology = self.stock_spaces[0].mesh.topology
        # Constrained rows need their diagonal entry, wherever the form itself lives.
        cells = np.full(topology.index_map(2).size_local, self.stock_spaces[0] == self.stock_spaces[1])
        two_sided = INTERIOR_FACET, INTERFACE_SEAM
        facets = [np.empty((0, 4), dtype=np.int32), *(e for kind in two_sided for e in self._entities.get(kind, ()))]
        for kind in self._entities.keys() - two_sided:
            for entities in self._entities[kind]:
                cells[entities[:, 0]] = True
        topology.create_connectivity(1, 2)
        is_filled, pairs = np.all([V.dofmap.list[:, 0] >= 0 for V in self.stock_spaces], axis=0), np.vstack(facets)
        pairs = pairs[is_filled[pairs[:, ::2]].all(axis=1)]
        return compat.pattern_form(self.stock_spaces, np.flatnonzero(cells & is_filled[: len(cells)]), pairs)

    def current(self) -> Any:
        """The compiled part, if any, with its coefficients up to date. Collective."""
        compiled = self._compiled
        for coefficient in self._twinned:
            coefficient._stock_twin()
        for steady in self._steadied:
            steady.refresh()
        return compiled

    def scalar(self) -> float:
        """The value of a functional, summed over ranks."""
        compiled = self.current()
        with collectively(self.comm):
            value = fem.assemble_scalar(compiled) if compiled else 0.0
            value += sum(tensors.sum() for integral in self.batched for *_, tensors in integral.tensors())
        return float(self.comm.allreduce(value))

    def round_off(self) -> float:
        """The 1-norm below which a linear form's vector is what is left when its cells' parts cancel. Collective."""
        with collectively(self.comm):
            gross = sum(np.abs(tensors).sum() for integral in self.integrals for *_, tensors in integral.tensors())
        return 1e-11 * self.comm.allreduce(gross)

    def add_to_vector(self, array: FloatArray) -> None:
        """Add a linear form to a local vector, ghosts included."""
        # A source of zero is common, and is worth neither a compilation nor a quadrature.
        is_needed = self._has_plain_terms or not all(integral.program.vanishes() for integral in self.integrals)
        if not on_any_rank(self.comm, is_needed):
            return
        compiled = self.current()
        with collectively(self.comm):
            if compiled:
                fem.assemble_vector(array, compiled)
            for integral in (integral for integral in self.batched if not integral.program.vanishes()):
                for _, (rows,), tensors in integral.tensors():
                    np.add.at(array, rows.ravel(), tensors.ravel())

    def add_to_matrix(self, matrix: PETSc.Mat, bcs: Sequence[fem.DirichletBC], is_block: bool) -> None:
        """Add a bilinear form, without the constrained rows and columns, to a matrix or a block of one."""
        compiled = self.current()
        with collectively(self.comm):
            if compiled:
                cpp_form, cpp_bcs = compiled._cpp_object, [bc._cpp_object for bc in bcs]
                packed = cpp.fem.pack_constants(cpp_form), cpp.fem.pack_coefficients(cpp_form)
                cpp.fem.petsc.assemble_matrix(matrix, cpp_form, *packed, cpp_bcs, is_block)
            fixed = [constrained(space, bcs) for space in self.stock_spaces]
            for integral in self.batched:
                integral.add_to_matrix(matrix, *fixed)


def _reads_a_void(integral: Integral) -> bool:
    """Whether it holds a function where that has no unknowns for FFCx to read."""
    known = materials_of(coefficients_in(integral.integrand))
    return known is not None and (integral.materials is None or bool((integral.materials & ~known).any()))


def _contents(lists: Sequence[list[Any]]) -> list[Any]:
    return [[(tag, np.asarray(entities).tobytes()) for tag, entities in pairs] for pairs in lists]


def check_cuts(forms: Iterable[Form | None]) -> None:
    """Refuse forms whose cut no longer shows the user's mesh or level set. Collective."""
    needs_interface: dict[Layout, bool] = defaultdict(bool)
    for form in forms:
        if form is not None and form._layout is not None:
            needs_interface[form._layout] |= not form._reads_only
    for layout, level_set in needs_interface.items():
        layout.origin.check(level_set)
