"""Linear problems from users' own forms."""

from collections.abc import Mapping, Sequence
from typing import Any

from petsc4py import PETSc

from dolfinx import fem

from ..assembly.assemble import check_finite_norm
from ..assembly.blocks import BilinearBlocks, Conditions, Lifting, LinearBlocks, VectorLayout, is_sequence
from ..assembly.form import stock_space
from ..solvers.options import Options
from ..solvers.system import System
from ..spaces.function import Function
from ..spaces.space import FunctionSpace
from .refinement import Refinement, needs_refinement


def unknown_functions(u: Any, spaces: Sequence[Any]) -> list[Any]:
    """The user's functions, checked against the trial spaces, or new ones."""
    if u is None:
        return [Function(V) if isinstance(V, FunctionSpace) else fem.Function(V) for V in spaces]
    functions = list(u) if is_sequence(u) else [u]
    if len(functions) != len(spaces) or not all(
        isinstance(f, Function | fem.Function) and stock_space(f.function_space) == stock_space(V)
        for f, V in zip(functions, spaces)
    ):
        raise ValueError("u must be a Function in the trial space, or a list with one for each column of blocks.")
    return functions


def set_jumps(functions: Sequence[Any], conditions: Conditions) -> None:
    """Give each immersed function the jumps that the conditions prescribe, and no others."""
    for function in functions:
        if isinstance(function, Function):
            particular = conditions.particular(function.function_space)
            function.x._particular[:] = 0 if particular is None else particular.x._particular


class LinearProblem:
    """The problem a(u, v) = L(v), on immersed and stock spaces, with DOLFINx's arguments.

    Each `solve` takes up changed Constants and Functions. The matrix and its factorisation or preconditioner are
    kept while nothing in `a` changes. All methods are collective.

    Args:
        a: A bilinear UFL form, or a list of rows of them with None for empty blocks.
        L: A linear UFL form, or a list of them.
        bcs: From `dirichletbc` or `InterfaceProblem.bcs`.
        u: Receives the solution: a function, or a list of them.
        P: A form like `a`, from which the preconditioner is built.
        kind: The PETSc matrix type; `"nest"` keeps blocks apart.
        petsc_options: Override the default solver.
        petsc_options_prefix: Under which PETSc's global options reach this solver.
        form_compiler_options: For FFCx.
        jit_options: For the C compiler.

    Attributes:
        u: The solution function, or a list of them.
        x: The solution vector.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        bcs: Sequence[Any] | None = None,
        u: Any = None,
        P: Any = None,
        kind: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "sdg_",
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        compilers = form_compiler_options, jit_options
        options, self._conditions = Options(petsc_options_prefix, petsc_options), Conditions(bcs)
        self._a = BilinearBlocks(a, compilers)
        self._L = LinearBlocks(L, compilers, self._a.row_spaces, repeated=True)
        self._conditions.check_all_apply(self._a.column_spaces)
        self._functions = unknown_functions(u, self._a.column_spaces)
        self.u = self._functions if self._a.is_block else self._functions[0]

        self._layout = VectorLayout(self._a.column_spaces, self._a.is_block, kind)
        self._b, self.x = self._layout.create(), self._layout.create()
        self._system = System(
            self._a, None if P is None else BilinearBlocks(P, compilers), self._conditions, kind, options
        )
        self._lifting, self._has_vector = Lifting(self._a, self._conditions), False
        self._refinement = None
        if any(map(needs_refinement, self._a.column_spaces)):
            self._refinement = Refinement(a, L, unknown_functions(None, self._a.column_spaces), compilers)

    @property
    def A(self) -> PETSc.Mat:
        """The matrix, with the present data."""
        return self._system.whole_matrix()

    @property
    def b(self) -> PETSc.Vec:
        """The right side of the last solve, or before the first of the present data."""
        if not self._has_vector:
            self._assemble_vector()
        return self._b

    @property
    def solver(self) -> PETSc.KSP:
        """The PETSc solver. Unless `pc_type` is given, a large system reaches it condensed and partly assembled."""
        return self._system.ksp

    def _assemble_vector(self) -> None:
        self._conditions.update()
        self._layout.write(self._L.assemble(self._lifting, self._conditions), self._b)
        check_finite_norm(self._b.norm(), "right side")
        self._has_vector = True

    def solve(self) -> Any:
        """Solve with the present data, and return `u`.

        Raises:
            ConvergenceError: If PETSc fails. `u` is then unchanged.
        """
        self._assemble_vector()
        self._system.solve(self._b, self.x)
        if self._refinement is not None:
            set_jumps(self._refinement.functions, self._conditions)
            self._refinement.improve(self.x, self._system, self._layout, self._conditions)
        self._layout.read(self.x, [function.x for function in self._functions])
        set_jumps(self._functions, self._conditions)
        return self.u
