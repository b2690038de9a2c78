"""Sorting the integrals of a UFL form between FFCx and the batched path."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
import ufl.classes as C
from dolfinx import mesh
from ufl.algorithms import estimate_total_polynomial_degree

from .. import compat
from ..arrays import BoolArray, IntArray
from ..pointwise.data import find_layout
from ..pointwise.program import Program, is_immersed
from ..pointwise.substitution import expanded, substituted
from ..pointwise.support import materials_of, materials_of_any, on_common_curves, support_of
from ..pointwise.terminals import RuntimeCoefficient, UnsupportedError
from ..pointwise.traversal import coefficients_in, nodes_in
from ..quadrature.batches import (
    CELL,
    EXTERIOR_FACET,
    INTERFACE,
    INTERFACE_SEAM,
    INTERIOR_FACET,
    POINT,
    SEAM,
    TRACE,
    holding,
    oriented,
)
from ..quadrature.measures import (
    EITHER_WAY,
    WIDTHS,
    InterfaceDomain,
    PointDomain,
    TraceDomain,
    entities_of,
    inner_seams,
    tags_of,
)
from ..quadrature.rules import Rule
from ..tagging.layout import INNER_SEAMS, Layout

BATCHED = "sdg_batched"
"""A measure with this key in its metadata takes the batched path on regular cells too."""

SCHEME = "sdg_scheme"
"""The metadata key of the terms that the paper's space is built for."""

CUT_DEGREE = "sdg_cut_degree"
"""The metadata key for a quadrature degree that holds on interface cells only."""

MAX_QUADRATURE_DEGREE = 500


_MAX_ESTIMATED_DEGREE = 24
"""UFL's estimate runs away on expressions that are not polynomials."""


class Integral(NamedTuple):
    """All terms of a form that share a measure.

    Attributes:
        integrand: With derivatives expanded.
        entities: Owned ones, as DOLFINx names them.
        domain: The measure's subdomain data.
        materials: It leaves out the others, which are voids.
    """

    kind: str
    integrand: Any
    entities: IntArray
    metadata: dict[str, Any]
    domain: Any = None
    materials: BoolArray | None = None

    def compile(self, is_affine: bool) -> tuple[Program, Rule]:
        """For the batched path. `is_affine` says that all cells are parallelograms."""
        if self.metadata.get("quadrature_rule", "default") != "default":
            raise UnsupportedError(
                f"quadrature_rule={self.metadata['quadrature_rule']!r} is not supported on a cut mesh. Give a "
                "quadrature_degree alone."
            )
        program = Program(self.integrand, self.kind in (INTERFACE, INTERFACE_SEAM), self.kind == INTERFACE_SEAM)
        program.check_measure(
            has_facet=self.kind in (EXTERIOR_FACET, INTERIOR_FACET, SEAM, INTERFACE_SEAM, TRACE),
            has_normal=self.kind not in (CELL, POINT),
            two_sided=self.kind not in (CELL, EXTERIOR_FACET, POINT),
        )
        degree = self.metadata.get("quadrature_degree", -1)
        spaces = [leaf.terminal.ufl_function_space() for leaf in program.leaves if is_immersed(leaf.terminal)]
        if degree > MAX_QUADRATURE_DEGREE:
            raise ValueError(f"quadrature_degree is {degree}, and the limit on a cut mesh is {MAX_QUADRATURE_DEGREE}.")
        regular = degree
        if degree < 0:
            degree = estimated_degree(self.integrand, spaces)
            regular = degree
            if not (is_affine and program.is_polynomial()):
                # As FFCx does, which adds UFL's degree of the Jacobian's determinant.
                regular = max(degree, estimated_degree(self.integrand, []) + (2 if self.kind == CELL else 4))
        rule = Rule.of(self.metadata.get(CUT_DEGREE, degree), polynomial=not spaces)
        return program, rule._replace(regular=Rule.of(regular).regular)


def estimated_degree(integrand: Any, spaces: Sequence[Any]) -> int:
    """UFL's estimate, but enough for a mass matrix of each space: UFL takes smooth data for a cubic at most."""
    least = max((2 * space.ufl_element().embedded_superdegree + 1 for space in spaces), default=0)
    return max(least, min(estimate_total_polynomial_degree(integrand), _MAX_ESTIMATED_DEGREE))


def layout_of_form(form: ufl.Form) -> Layout | None:
    """The cut mesh that a form belongs to, if any."""
    for integral in form.integrals():
        layout = getattr(integral.subdomain_data(), "_layout", None) or find_layout(integral.integrand())
        if layout is not None:
            return layout
    return None


def ffcx_lacks_function(integrand: Any) -> bool:
    """Whether NumPy must evaluate one of its functions, on any mesh."""
    return has_foreign_bessel(integrand) or bool(nodes_in(integrand, C.Imag))


def ffcx_can_compile(integrand: Any, program: Program) -> bool:
    """FFCx calls no Python, and has neither volumes nor facet lengths of quadrilaterals."""
    # FFCx also meets the coefficients that the program has simplified away.
    terminals = [*coefficients_in(integrand), *(terminal for terminal, *_ in program.leaves)]
    return not any(
        isinstance(terminal, ufl.CellVolume | ufl.FacetArea)
        or (isinstance(terminal, RuntimeCoefficient) and not terminal._compilable)
        for terminal in terminals
    )


def has_foreign_bessel(expression: Any) -> bool:
    """Whether an expression or form has a Bessel function that C, and so FFCx, lacks."""
    return any(
        isinstance(bessel, C.BesselI | C.BesselK) or float(bessel.ufl_operands[0]) % 1
        for bessel in nodes_in(expression, C.BesselFunction)
    )


def for_ffcx(form: ufl.Form) -> ufl.Form:
    """With real numbers in the branches of conditionals. FFCx would round what it computes from whole ones."""
    branches = (b for c in nodes_in(form, C.Conditional) for b in c.ufl_operands[1:])
    whole = {number for branch in branches for number in nodes_in(branch, C.IntValue)}
    return substituted(form, {number: C.FloatValue(float(number)) for number in whole}) if whole else form


def subdomain_lists(form: ufl.Form) -> list[list[Any]]:
    """The measures' lists of (tag, entities), which unlike `MeshTags` can change. Refuses what the mesh lacks."""
    lists = {}
    for integral in form.integrals():
        data, own = integral.subdomain_data(), integral.ufl_domain().ufl_cargo()
        if isinstance(data, mesh.MeshTags) and integral.subdomain_id() != "everywhere":
            if not compat.are_tags_of(data, own):
                raise ValueError("The tags of a measure belong to another mesh. Tag the mesh that the form lives on.")
        elif isinstance(data, list):
            cell_map, width = own.topology.index_map(own.topology.dim), WIDTHS.get(integral.integral_type(), 2)
            for tag, entities in data:
                numbers = np.ravel(entities)
                cells = numbers if width == 1 else numbers[::2]
                if (
                    len(numbers) % width
                    or (numbers < 0).any()
                    or (cells >= cell_map.size_local + cell_map.num_ghosts).any()
                ):
                    raise ValueError(
                        f"The entities of the subdomain {tag} are not this rank's. A list names them as DOLFINx does: "
                        "a cell; a cell and its local facet; or two such pairs for an interior facet."
                    )
            lists[id(data)] = data
    return list(lists.values())


def measure_of(integral: ufl.Integral) -> Hashable:
    """Equal for the integrals whose terms are summed, and then share one estimate of their degree."""
    return integral.integral_type(), id(integral.subdomain_data()), repr(sorted(integral.metadata().items()))


def merged_integrals(form: ufl.Form, layout: Layout, options: dict[str, Any]) -> Iterator[Integral]:
    """The form's integrals, with one for each integrand and not, as in UFL, one for each term and tag."""
    sums: dict[Any, list[Any]] = defaultdict(list)
    models = {}
    for integral in form.integrals():
        term, materials = _outside_voids(integral, form.arguments(), layout)
        measure = measure_of(integral), None if materials is None else materials.tobytes()
        for tag in tags_of(integral):
            sums[measure, tag].append(term)
        models[measure] = integral, materials
    shared: dict[Any, list[Any]] = defaultdict(list)
    for (measure, tag), terms in sums.items():
        shared[measure, tuple(terms)].append(tag)

    for (measure, terms), tags in shared.items():
        model, materials = models[measure]
        kind, data = model.integral_type(), model.subdomain_data()
        if kind not in (CELL, EXTERIOR_FACET, INTERIOR_FACET) and not isinstance(data, PointDomain):
            raise UnsupportedError(
                f"{kind} integrals are not supported on a cut mesh. Use dx, ds, dS, cut.dgamma or cut.dpoint."
            )
        if model.ufl_domain() is not layout.mesh.ufl_domain() or getattr(data, "_layout", layout) is not layout:
            raise ValueError("A measure of the form belongs to another mesh or CutMesh than its functions.")
        integrand = expanded(_balanced_sum(terms))
        for part, entities in () if isinstance(integrand, C.Zero) else _parts(layout, kind, data, tags, materials):
            entities = holding(layout, entities, materials)
            if part == INTERIOR_FACET and EITHER_WAY in model.metadata():
                entities = oriented(layout, entities)
            yield Integral(part, integrand, entities.astype(np.int32), options | model.metadata(), data, materials)


def _outside_voids(integral: ufl.Integral, arguments: Sequence[Any], layout: Layout) -> tuple[Any, BoolArray | None]:
    """The integrand, and the materials that it covers.

    A known function is zero in its voids, unless no test function says where the integral lives.
    """
    term = integral.integrand()
    if not isinstance(integral.subdomain_data(), InterfaceDomain):
        return term, materials_of(arguments) if arguments else support_of(term)
    if arguments:
        return term, materials_of_any(arguments)
    return on_common_curves(term, layout), materials_of_any(coefficients_in(term))


def _parts(
    layout: Layout, kind: str, data: Any, tags: list[Any], materials: BoolArray | None
) -> Iterator[tuple[str, IntArray]]:
    """The kinds of entities that a measure stands for, the same on all ranks; and this rank's entities of each."""
    if isinstance(data, InterfaceDomain):
        if data.is_users:
            data.warn_of_borders(tags)
        if data.is_users and materials is not None:
            data.warn_of_boundary(tags, materials, walls_only=True)
        if data.part != "seams":
            yield INTERFACE, data.arcs(tags)
        if layout.has_pieces and data.part != "arcs":
            yield INTERFACE_SEAM, data.seams(tags)
    elif isinstance(data, PointDomain):
        yield POINT, data.entities(materials)
    elif isinstance(data, TraceDomain):
        yield TRACE, data.entities
    else:
        yield kind, entities_of(layout, kind, data, tags)
        if layout.has_pieces and kind == INTERIOR_FACET and data is layout.facet_tags and INNER_SEAMS in tags:
            yield SEAM, inner_seams(layout)


def _balanced_sum(terms: tuple[Any, ...]) -> Any:
    half = len(terms) // 2
    return _balanced_sum(terms[:half]) + _balanced_sum(terms[half:]) if half else terms[0]
