"""Nonlinear problems from users' own forms, solved by PETSc SNES."""

from collections.abc import Mapping, Sequence
from typing import Any

from petsc4py import PETSc

import ufl

from ..arrays import FloatArray
from ..assembly.blocks import BilinearBlocks, Conditions, Lifting, LinearBlocks, VectorLayout, is_sequence
from ..assembly.form import local_size
from ..lifetime import managed
from ..solvers import linear
from ..solvers.options import ConvergenceError, Options, reason_name
from .linear import set_jumps, unknown_functions

_NEWTON_DEFAULTS = {"snes_type": "newtonls", "snes_rtol": 0, "snes_stol": 1e-8}
"""The step decides. A residual mixes units: with a small β, it falls by any factor once the Dirichlet rows hold."""


def _jacobian(F: Any, u: Any) -> Any:
    def block(form: Any, function: Any) -> Any:
        if function not in form.coefficients():
            return None
        return ufl.derivative(form, function, ufl.TrialFunction(function.function_space))

    return [[block(form, function) for function in u] for form in F] if is_sequence(F) else block(F, u)


class NonlinearProblem:
    """The problem F(u; v) = 0, on immersed and stock spaces, with DOLFINx's arguments. All methods are collective.

    The default is Newton's method with a line search and a direct solver.

    Args:
        F: A linear UFL form that depends on u, or a list of them.
        u: The start and the result: a function, or a list of them.
        bcs: From `dirichletbc` or `InterfaceProblem.bcs`.
        J: The Jacobian; by default the derivative of F.
        P: A form like J, from which the preconditioner is built.
        kind: The PETSc matrix type; `"nest"` keeps blocks apart.
        petsc_options: Override the default solver.
        petsc_options_prefix: Under which PETSc's global options reach this solver.
        form_compiler_options: For FFCx.
        jit_options: For the C compiler.

    Attributes:
        u: As given.
        A: The Jacobian matrix.
        b: The residual vector.
        x: The solution vector.
        solver: The PETSc SNES.
    """

    def __init__(
        self,
        F: Any,
        u: Any,
        *,
        bcs: Sequence[Any] | None = None,
        J: Any = None,
        P: Any = None,
        kind: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "sdg_",
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        compilers = form_compiler_options, jit_options
        self._options, conditions = Options(petsc_options_prefix, petsc_options), Conditions(bcs)
        residual = LinearBlocks(F, compilers)
        functions = unknown_functions(u, residual.spaces)
        jacobian = BilinearBlocks(_jacobian(F, u) if J is None else J, compilers)
        conditions.check_all_apply(jacobian.column_spaces)
        layout = VectorLayout(residual.spaces, residual.is_block, kind)
        forms = [jacobian] if P is None else [jacobian, BilinearBlocks(P, compilers)]
        matrices = [blocks.create_matrix(kind) for blocks in forms]
        self.u, self.A, self.b, self.x = u, matrices[0], layout.create(), layout.create()
        self._system = _System(residual, forms, conditions, layout, functions)

        self.solver = managed(PETSc.SNES().create(residual.spaces[0].mesh.comm))
        self.solver.setOptionsPrefix(petsc_options_prefix)
        self.solver.setFunction(self._system.residual, self.b)
        self.solver.setJacobian(self._system.jacobian, *matrices)
        self._defaults = _NEWTON_DEFAULTS | linear.direct_defaults(self._options, symmetric=False)
        with self._options.applied(self._defaults):
            self.solver.setFromOptions()
        linear.name_fields(self.solver.getKSP(), self.A)

    def solve(self) -> Any:
        """Solve, starting from `u`, and return `u`.

        Raises:
            ConvergenceError: If PETSc fails. `u` then has its start values again.
        """
        system = self._system
        system.conditions.update()
        start = [function.x.array.copy() for function in system.functions]
        set_jumps(system.functions, system.conditions)
        system.layout.write(system.unknowns(), self.x)
        system.error = None
        with self._options.applied(self._defaults):
            self.solver.solve(None, self.x)
        if system.error is None and self.solver.getConvergedReason() > 0:
            system.layout.read(self.x, [function.x for function in system.functions])
            return self.u
        for function, values in zip(system.functions, start):
            function.x.array[:] = values
        raise system.error or ConvergenceError(
            f"Newton's method stopped with {reason_name(self.solver)} after {self.solver.getIterationNumber()} steps. "
            "Start closer to the solution, or take smaller steps in time or load."
        )


class _System:
    """The callbacks of SNES. They do not refer to the solver, so that no cycle keeps PETSc objects alive.

    Attributes:
        error: What a callback raised. PETSc gets NaN instead, and stops in an orderly way.
    """

    def __init__(
        self,
        residual: LinearBlocks,
        forms: Sequence[BilinearBlocks],
        conditions: Conditions,
        layout: VectorLayout,
        functions: Sequence[Any],
    ) -> None:
        self._residual, self._forms = residual, forms
        self._lifting = Lifting(forms[0], conditions)
        self.conditions, self.layout, self.functions = conditions, layout, functions
        self.error: Exception | None = None

    def unknowns(self) -> list[FloatArray]:
        return [function.x.array[: local_size(function.function_space)] for function in self.functions]

    def residual(self, _: PETSc.SNES, x: PETSc.Vec, b: PETSc.Vec) -> None:
        self.layout.read(x, [function.x for function in self.functions])
        try:
            if self.error is None:
                self.layout.write(self._residual.assemble(self._lifting, self.conditions, self.unknowns()), b)
        except Exception as error:
            self.error = error
        if self.error is not None:
            b.set(float("nan"))

    def jacobian(self, _: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self.layout.read(x, [function.x for function in self.functions])
        for blocks, matrix in zip(self._forms, matrices):
            matrix.zeroEntries()
            try:
                blocks.add_to(matrix, self.conditions)
            except Exception as error:
                self.error = error
                matrix.assemble()
