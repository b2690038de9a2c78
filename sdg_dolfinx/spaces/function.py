"""Functions in an immersed space."""

from typing import Any, NoReturn

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..arrays import FloatArray, at_dofs, times_matrices
from ..elements.tensor import Direction
from ..geometry.points import Points
from ..pointwise.snapshot import inputs, state_of
from ..pointwise.substitution import substituted
from ..pointwise.terminals import RuntimeCoefficient, refuse_stock_use
from .interpolation import interpolant
from .probes import evaluate
from .space import FunctionSpace
from .vector import Vector

_NO_COMPONENTS = (
    "A scalar function has no components. A stock writer takes it for a list: use sdg_dolfinx.write, or project it."
)


class Function(RuntimeCoefficient):
    """A function in an immersed space, and a UFL coefficient. It starts as zero.

    Args:
        V: From `functionspace`.
        name: Its name in written files.

    Attributes:
        function_space: V.
        x: Its coefficients, with `array`, `petsc_vec`, `index_map` and `scatter_forward()` as in DOLFINx. In a
            space with `beta`, copy and combine functions through the whole of `x.array`, which includes any prescribed
            jumps, and set a constant with `interpolate`.
        name: Its name.
    """

    _compilable = True

    def __init__(self, V: FunctionSpace, name: str = "u") -> None:
        if not isinstance(V, FunctionSpace):
            raise TypeError(f"V must come from sdg_dolfinx.functionspace, but is a {type(V).__name__}.")
        super().__init__(V)
        self.function_space, self._layout = V, V._layout
        self.x, self.name = Vector(V), name
        self._beta: Expr | None = V._beta
        self._continuation: tuple[Any, Any] = None, None

    def __call__(self, side: Any, *unused: Any) -> Any:
        if not isinstance(side, str):
            # Stock `interpolate` would take a callable object for a function of x.
            refuse_stock_use("an immersed function")
        return super().__call__(side)

    @property
    def eval(self) -> NoReturn:
        raise AttributeError("In the place of eval, use u.at(points): it needs no cells, and works on any rank.")

    @property
    def split(self) -> NoReturn:
        raise AttributeError(
            "In the place of split, write u[0] and u[1]: forms, evaluate, project and write take them."
        )

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, int) and not self.ufl_shape:
            raise ValueError(_NO_COMPONENTS)
        return super().__getitem__(key)

    def __len__(self) -> int:
        if not self.ufl_shape:
            raise NotImplementedError(_NO_COMPONENTS)
        return self.ufl_shape[0]

    def __str__(self) -> str:
        return str(self.name)

    @property
    def flux(self) -> Expr:
        """The flux −β∇u, as a UFL expression.

        In a general space, only an `InterfaceProblem`'s solution and its copies have one. Constants and Functions in β
        count with the values that they had in that solve.
        """
        if self._beta is None:
            raise AttributeError("This function knows no beta. Write its flux as UFL, such as -beta * ufl.grad(u).")
        return -self._beta * ufl.grad(self)

    def at(self, points: ArrayLike) -> FloatArray:
        """The values at points of shape (n, 2), on every rank. Collective; see `evaluate`."""
        return evaluate(self, points)

    def sub(self, number: int) -> NoReturn:
        """Not available: a component is `u[number]`, which forms, `evaluate`, `project` and `write` take."""
        raise NotImplementedError(f"Write u[{number}] for a component: forms, evaluate, project and write take that.")

    def copy(self) -> "Function":
        """An independent function with the same values."""
        twin = Function(self.function_space, self.name)
        twin.interpolate(self)
        return twin

    def interpolate(self, data: Any) -> None:
        """Become the paper's Π_h of the data: nodal on regular cells, the L² projection on interface cells.

        In a continuous general space, a side with less than 5 % of its cell follows the data's slope as well.
        The data may hold functions of another `CutMesh` of the same mesh. Each material then takes its own old values,
        continued smoothly to where it has grown. On a space with `beta` the result has no jumps, unless the data is a
        function of the same space, which is copied. Collective.
        """
        if isinstance(data, Function) and data.function_space is self.function_space:
            self.x._storage[:] = data.x._storage
            self._beta = self._beta if data._beta is None else Frozen(data._beta).expression
        else:
            self.x._unknowns[:] = interpolant(self.function_space, data)
            self.x._particular[:] = 0

    def _evaluate(self, points: Points, direction: Direction, component: int = 0) -> FloatArray:
        space = self.function_space
        unknowns = at_dofs(self.x._unknowns, self.x.block_size * space._dofs_at(points) + component)
        if space._trace_at(points) is not None:
            return (unknowns[:, None] @ space._tabulate(points, (direction,))[0])[:, 0]
        if points.are_regular:
            return space._products(points).field(unknowns[:, np.argsort(space._lagrange.product_of_dof)], direction)
        coefficients = times_matrices(unknowns, *space._coefficients_at(points))
        if space._jump_sides is not None and (frenet := points.frenet) is not None:
            coefficients += self.x._particular[frenet.cell] * (space._jump_sides[frenet.cell] == frenet.side)[:, None]
        return space._products(points).field(coefficients, direction)

    def _stock_twin(self) -> fem.Function:
        return self.x._as_stock()

    def _state(self) -> FloatArray:
        return self.x._storage


class Frozen:
    """An expression with its own copies of all Constants and Functions.

    Attributes:
        expression: It has the values of the last `update`.
    """

    def __init__(self, expression: Expr) -> None:
        self._twins = {each: twin for each in inputs(expression) if (twin := _blank_like(each)) is not None}
        self.expression = substituted(expression, self._twins) if self._twins else expression
        self.update()

    def update(self) -> None:
        for original, twin in self._twins.items():
            state_of(twin)[...] = state_of(original)


def _blank_like(terminal: Any) -> Any:
    if isinstance(terminal, fem.Constant):
        return fem.Constant(terminal.ufl_domain(), np.array(terminal.value))
    return type(terminal)(terminal.function_space) if type(terminal) in (Function, fem.Function) else None
