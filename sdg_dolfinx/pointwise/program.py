"""A scalar UFL expression as a straight list of NumPy operations.

The expression is expanded into Σ coefficient · test leaf · trial leaf. Only the coefficients are computed point by
point; the bases enter afterwards, in matrix products.
"""

from collections.abc import Callable, Mapping
from copy import copy
from itertools import product
from typing import Any

import basix
import numpy as np
import ufl
import ufl.classes as C
from dolfinx import fem
from scipy import special
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering

from ..arrays import FloatArray
from ..elements.stock import simple_elements
from ..geometry.points import Points
from .leaves import CELL_MEASURES, Leaf, Side, leaf_values
from .substitution import expanded
from .terminals import MaterialValues, PythonFunction, RuntimeCoefficient, RuntimeSpace, UnsupportedError

Arguments = tuple[Leaf, ...]
"""The test and the trial leaf of one term, as far as it has them."""

Terms = dict[Arguments, int]
"""The step that computes the coefficient of each term. Zero has no terms."""

_FUNCTIONS: dict[type, Callable[..., Any]] = {
    C.Power: np.power, C.Abs: np.abs, C.Sqrt: np.sqrt, C.Exp: np.exp, C.Ln: np.log, C.Erf: special.erf,
    C.Cos: np.cos, C.Sin: np.sin, C.Tan: np.tan, C.Cosh: np.cosh, C.Sinh: np.sinh, C.Tanh: np.tanh,
    C.Acos: np.arccos, C.Asin: np.arcsin, C.Atan: np.arctan, C.Atan2: np.arctan2,
    C.BesselJ: special.jv, C.BesselY: special.yv, C.BesselI: special.iv, C.BesselK: special.kv,
    C.MinValue: np.minimum, C.MaxValue: np.maximum,
    C.EQ: np.equal, C.NE: np.not_equal, C.LT: np.less, C.LE: np.less_equal, C.GT: np.greater, C.GE: np.greater_equal,
    C.AndCondition: np.logical_and, C.OrCondition: np.logical_or, C.NotCondition: np.logical_not,
}  # fmt: skip

_JACOBIANS = (C.Jacobian, C.JacobianInverse, C.JacobianDeterminant)


def is_immersed(terminal: Any) -> bool:
    """Whether this is a test, trial or known function of an immersed space."""
    return isinstance(terminal, C.FormArgument) and isinstance(terminal.ufl_function_space(), RuntimeSpace)


class Program:
    """A compiled scalar expression. Creating one is collective.

    Args:
        expression: From `expanded`.
        on_interface: Whether an unrestricted value of an immersed function means the mean of its two sides.
        on_seams: Whether that is on seams, across which every space jumps.

    Attributes:
        leaves: Everything that it reads, test and trial functions included.
    """

    def __init__(self, expression: Any, on_interface: bool = False, on_seams: bool = False) -> None:
        self._on_interface, self._on_seams = on_interface, on_seams
        self._steps: list[Any] = []
        self.terms: Terms = {}
        self._multiply(None, expression)

    def _multiply(self, terms: Terms | None, expression: Any) -> None:
        self._step_numbers = {step: number for number, step in enumerate(self._steps)}
        self._memo: dict[Any, tuple[Any, Terms]] = {}
        self._lowered: dict[Any, Any] = {}
        self._one, self._zero = self._step(1.0), self._step(0.0)
        factor = self._expand(expression, (), {}, None)
        self.terms = factor if terms is None else self._product(terms, factor)
        del self._memo, self._lowered, self._step_numbers

        # The last step that reads each value, so that large arrays are freed early.
        self._last_use = dict.fromkeys(self.terms.values(), len(self._steps))
        for number in reversed(range(len(self._steps))):
            if number in self._last_use and type(self._steps[number]) is tuple:
                for operand in self._steps[number][1:]:
                    self._last_use.setdefault(operand, number)
        self._order = sorted(self._last_use)
        self.leaves = {self._steps[n] for n in self._order if isinstance(self._steps[n], Leaf)}.union(*self.terms)
        for terminal in {leaf.terminal for leaf in self.leaves if isinstance(leaf.terminal, C.FormArgument)}:
            space = terminal.ufl_function_space()
            if isinstance(space, fem.FunctionSpace) and space.element.needs_dof_transformations:
                space.mesh.topology.create_entity_permutations()

    @classmethod
    def of(cls, expression: Any, has_normal: bool = False) -> "Program":
        """The program of any scalar expression."""
        program = cls(expanded(ufl.as_ufl(expression)))
        program.check_measure(has_facet=False, has_normal=has_normal)
        return program

    @classmethod
    def of_components(cls, expression: Any, has_normal: bool = False) -> list["Program"]:
        """One program for each component of an expression."""
        return [cls.of(expression[at] if at else expression, has_normal) for at in np.ndindex(expression.ufl_shape)]

    def times(self, factor: Any) -> "Program":
        """The same with a scalar factor, which is from `expanded` too."""
        program = copy(self)
        program._steps = list(self._steps)
        program._multiply(self.terms, factor)
        return program

    def check_measure(self, has_facet: bool, has_normal: bool, two_sided: bool = False) -> None:
        """Refuse leaves that mean nothing, or two things, at the kind of points that this program is for."""
        for leaf in self.leaves:
            terminal = leaf.terminal
            if (isinstance(terminal, C.FacetNormal) and not has_normal) or (
                isinstance(terminal, C.FacetArea) and not has_facet
            ):
                raise ValueError(f"ufl.{type(terminal).__name__} has no meaning here: it needs a facet integral.")
            if leaf.side is not None and not two_sided:
                raise ValueError("A restriction, ('+') or ('-'), has a meaning in dS and dgamma integrals only.")
            if leaf.side is None and two_sided and not _is_single_valued(leaf, self._on_interface):
                where = "the interface" if self._on_interface else "a facet"
                raise ValueError(
                    f"'{terminal}' or its gradient has two values on {where}. Choose a side with ('+') or ('-'), or "
                    "use ufl.avg or ufl.jump."
                )

    def diffusion_coefficient(self) -> MaterialValues | None:
        """β, if the expression is β∇u·∇v for scalar functions and one number β in each material."""
        found = {tuple(leaf[2:] for leaf in arguments): self._steps[n] for arguments, n in self.terms.items()}
        beta = next(iter(found.values()), None)
        is_diffusion = found == {((0, (k,)),) * 2: beta for k in (0, 1)} and not any(
            leaf.terminal.ufl_shape for leaf in self.leaves
        )
        return (
            beta.terminal
            if is_diffusion and isinstance(beta, Leaf) and isinstance(beta.terminal, MaterialValues)
            else None
        )

    def is_uniform(self) -> bool:
        """Whether its coefficients are the same all over each material."""
        return all(isinstance(leaf.terminal, C.Argument | fem.Constant | MaterialValues) for leaf in self.leaves)

    def is_polynomial(self) -> bool:
        """Whether it is one on every regular cell that is a parallelogram."""
        varies: dict[int, bool] = {}
        for number in self._order:
            step = self._steps[number]
            if isinstance(step, Leaf):
                if isinstance(step.terminal, PythonFunction):
                    return False
                varies[number] = not isinstance(step.terminal, fem.Constant | MaterialValues)
            elif isinstance(step, float):
                varies[number] = False
            else:
                function, *operands = step
                # The operands in which the function is no polynomial.
                rest = {np.add: [], np.multiply: [], np.square: [], np.divide: operands[1:], np.where: operands[:1]}
                if any(varies[operand] for operand in rest.get(function, operands)):
                    return False
                varies[number] = any(varies[operand] for operand in operands)
        return True

    def vanishes(self) -> bool:
        """Whether every term has a factor that is a Constant with the present value zero."""
        zeros: set[int] = set()
        for number in self._order:
            step = self._steps[number]
            if isinstance(step, Leaf):
                is_zero = isinstance(step.terminal, fem.Constant) and not np.any(step.terminal.value)
            elif isinstance(step, float):
                is_zero = step == 0
            else:
                found = [operand in zeros for operand in step[1:]]
                rules = {np.add: all(found), np.multiply: any(found), np.where: all(found[1:])}
                is_zero = rules.get(step[0], False)
            zeros |= {number} if is_zero else set()
        return zeros.issuperset(self.terms.values())

    def coefficients(self, sides: Mapping[Side, Points]) -> dict[Arguments, FloatArray]:
        """The coefficient of each term; each broadcasts to shape (rows, points)."""
        values: dict[int, Any] = {}
        operations: list[Any] = []
        for number in self._order:
            step = self._steps[number]
            if isinstance(step, Leaf):
                values[number] = leaf_values(step, sides[step.side])
            elif isinstance(step, float):
                values[number] = np.float64(step)
            else:
                operations.append((number, *step))
        # Both branches of a conditional are computed, and the unused one may well be NaN.
        with np.errstate(all="ignore"):
            for number, function, *operands in operations:
                values[number] = function(*map(values.__getitem__, operands))
                for operand in operands:
                    if self._last_use[operand] == number:
                        values.pop(operand, None)
        return {arguments: values[number] for arguments, number in self.terms.items()}

    def values(self, sides: Points | Mapping[Side, Points]) -> FloatArray:
        """Of an expression without test or trial functions, shape (rows, points)."""
        sides = {None: sides} if isinstance(sides, Points) else sides
        return np.broadcast_to(self.coefficients(sides).get((), 0.0), sides[None].shape)

    def _step(self, step: Any) -> int:
        """The number of a constant, a leaf or (function, *operands); equal steps share one."""
        if (number := self._step_numbers.setdefault(step, len(self._steps))) == len(self._steps):
            self._steps.append(step)
        return number

    def _sum(self, *summands: Terms) -> Terms:
        total: Terms = {}
        for terms in summands:
            for key, step in terms.items():
                self._add(total, key, step)
        return total

    def _add(self, total: Terms, key: Arguments, step: int) -> None:
        count = len(total)
        earlier = total.setdefault(key, step)
        if len(total) == count:
            total[key] = self._step((np.add, earlier, step))

    def _product(self, left: Terms, right: Terms) -> Terms:
        total: Terms = {}
        for a_key, a in left.items():
            for b_key, b in right.items():
                key = a_key + b_key
                if a_key and b_key:
                    key = tuple(sorted(key, key=lambda leaf: leaf.terminal.number()))
                step = b if a == self._one else a if b == self._one else self._step((np.multiply, *sorted((a, b))))
                self._add(total, key, step)
        return total

    def _plain(self, terms: Terms, context: Any) -> int:
        if any(terms.keys()):
            raise ValueError(
                f"A form must be linear in its test and trial functions, but one stands inside "
                f"{type(context).__name__}. Use a Function in its place, and NonlinearProblem."
            )
        return terms.get((), self._zero)

    def _expand(self, expr: Any, component: tuple[int, ...], indices: Mapping[int, int], side: Side) -> Terms:
        """One component of an expression, at given values of its free indices."""
        key = id(expr), component, tuple(indices[i] for i in expr.ufl_free_indices) if indices else (), side
        if (known := self._memo.get(key)) is None:
            # Holding the expression keeps its id from being reused.
            known = self._memo[key] = expr, self._dispatch(expr, component, indices, side)
        return known[1]

    def _dispatch(self, expr: Any, component: tuple[int, ...], indices: Mapping[int, int], side: Side) -> Terms:
        operands = expr.ufl_operands

        def part(operand: Any, component: tuple[int, ...] = component, indices: Any = indices) -> Terms:
            return self._expand(operand, component, indices, side)

        match expr:
            case C.Product():
                return self._product(*map(part, operands))
            case C.Sum():
                return self._sum(*map(part, operands))
            case C.FormArgument() | C.Grad():
                return self._terminal(expr, component, side)
            case C.Restricted():
                return self._expand(operands[0], component, indices, expr.side())
            case C.Indexed():
                at = tuple(int(i) if isinstance(i, C.FixedIndex) else indices[i.count()] for i in operands[1])
                return part(operands[0], at)
            case C.ComponentTensor():
                return part(
                    operands[0], (), indices={**indices, **{i.count(): c for i, c in zip(operands[1], component)}}
                )
            case C.IndexSum():
                index = operands[1][0].count()
                return self._sum(*(part(operands[0], indices={**indices, index: k}) for k in range(expr.dimension())))
            case C.ListTensor():
                return part(operands[component[0]], component[1:])
            case C.Dot():
                rank, size = len(operands[0].ufl_shape) - 1, operands[1].ufl_shape[0]
                pairs = (((*component[:rank], k), (k, *component[rank:])) for k in range(size))
                return self._sum(*(self._product(*map(part, operands, pair)) for pair in pairs))
            case C.Inner():
                every = product(*map(range, operands[0].ufl_shape))
                return self._sum(*(self._product(*map(part, operands, (at, at))) for at in every))
            case C.Division():
                divisor = self._plain(part(operands[1], ()), expr)
                return {key: self._step((np.divide, step, divisor)) for key, step in part(operands[0]).items()}
            case C.Variable() | C.Conj() | C.Real():
                return part(operands[0])
            case C.Zero() | C.Imag():
                return {}
            case C.RealValue():
                return {(): self._step(float(expr))}
            case C.Identity() | C.PermutationSymbol():
                return part(ufl.as_ufl(expr[component]), ())
            case C.Conditional():
                condition, true, false = self._plain(part(operands[0], ()), expr), part(operands[1]), part(operands[2])
                return {
                    key: self._step((np.where, condition, true.get(key, self._zero), false.get(key, self._zero)))
                    for key in true | false
                }
            case C.Terminal() | C.ReferenceGrad() | C.ReferenceValue():
                return self._terminal(expr, component, side)
            case C.Power() if isinstance(operands[1], C.RealValue) and float(operands[1]) == 2:
                return {(): self._step((np.square, self._plain(part(operands[0]), expr)))}
            case _ if type(expr) in _FUNCTIONS:
                return {(): self._step((_FUNCTIONS[type(expr)], *(self._plain(part(o), expr) for o in operands)))}
        raise UnsupportedError(f"ufl.{type(expr).__name__} is not supported on a cut mesh. Write the form without it.")

    def _terminal(self, expr: Any, component: tuple[int, ...], side: Side) -> Terms:
        """A terminal under any number of gradients."""
        inner, order = expr, 0
        while isinstance(inner, C.Grad | C.ReferenceGrad):
            inner, order = inner.ufl_operands[0], order + 1
        terminal = inner.ufl_operands[0] if isinstance(inner, C.ReferenceValue) else inner
        ours = is_immersed(terminal) or isinstance(terminal, RuntimeCoefficient)
        _check_terminal(terminal, ours, order)

        if not ours and (isinstance(inner, (C.FormArgument, *_JACOBIANS)) or isinstance(expr, C.Grad)):
            # UFL knows every pull-back, and how to differentiate it on cells that are not parallelograms.
            if expr not in self._lowered:
                lowered = apply_derivatives(apply_geometry_lowering(apply_function_pullbacks(expr)))
                self._lowered[expr] = apply_derivatives(apply_geometry_lowering(lowered))
            return self._expand(self._lowered[expr], component, {}, side)
        if self._on_interface and side is None and not order and is_immersed(terminal):
            if (mean := terminal.ufl_function_space()._on_interface(expr[component], self._on_seams)) is not None:
                return self._expand(expanded(mean), (), {}, None)
            both = self._sum(*(self._terminal(expr, component, s) for s in "+-"))
            return self._product({(): self._step(0.5)}, both)

        rank = len(inner.ufl_shape)
        flat = int(np.ravel_multi_index(component[:rank], inner.ufl_shape)) if rank else 0
        # A mesh with three coordinates lies in the plane z = 0.
        is_position = isinstance(terminal, C.SpatialCoordinate | C.FacetNormal)
        if (is_position and flat == 2) or (ours and 2 in component[rank:]):
            return {}
        leaf = Leaf(terminal, side, flat, tuple(sorted(component[rank:])))
        return {(leaf,): self._one} if isinstance(terminal, C.Argument) else {(): self._step(leaf)}


def _is_single_valued(leaf: Leaf, on_interface: bool) -> bool:
    terminal = leaf.terminal
    if is_immersed(terminal) or isinstance(terminal, RuntimeCoefficient):
        return not getattr(terminal, "_two_valued", True)
    if on_interface or isinstance(terminal, fem.Constant | C.FacetArea):
        return True
    continuous = isinstance(terminal, C.FormArgument) and terminal.ufl_element() in ufl.H1
    return not leaf.derivative and (continuous or isinstance(terminal, C.SpatialCoordinate))


def _check_terminal(terminal: Any, ours: bool, order: int) -> None:
    if ours and order > 1:
        raise UnsupportedError(
            "Second derivatives of an immersed function or of a callable are not supported. Integrate by parts."
        )
    if isinstance(terminal, C.FormArgument) and not ours:
        if not isinstance(terminal.ufl_function_space(), fem.FunctionSpace) or not isinstance(
            terminal, fem.Function | C.Argument
        ):
            raise TypeError("A plain ufl.Coefficient has no values. Use a Function of DOLFINx or of sdg_dolfinx.")
        for element in simple_elements(terminal.ufl_element()):
            if element.is_quadrature or element.polyset_type != basix.PolysetType.standard:
                kind = "A quadrature element" if element.is_quadrature else "A macro element, such as iso,"
                raise UnsupportedError(
                    f"{kind} cannot be integrated at the points of a cut cell. Interpolate into a DG space instead."
                )
    elif not ours and not isinstance(
        terminal, (fem.Constant, C.SpatialCoordinate, C.FacetNormal, *CELL_MEASURES, *_JACOBIANS)
    ):
        raise UnsupportedError(
            f"ufl.{type(terminal).__name__} is not supported on a cut mesh. Write the form without it."
        )
