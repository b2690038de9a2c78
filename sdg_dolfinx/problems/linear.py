"""Linear problems from users' own forms."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any

from petsc4py import PETSc

import numpy as np

from ..arrays import FloatArray
from ..assembly.assemble import check_finite_norm
from ..assembly.blocks import BilinearBlocks, Conditions, Lifting, LinearBlocks, VectorLayout
from ..diagnostics import USE_GENERAL, warn
from ..edges.contact import joined_system
from ..parallel import on_any_rank
from ..pointwise.snapshot import Snapshot
from ..schemes.limits import warn_of_foreign_terms, warn_of_steep_solution
from ..solvers.failures import ConvergenceError
from ..solvers.handle import create_ksp, listen
from ..solvers.options import Options
from ..solvers.system import System
from .correctors import warn_of_cancelling_flux
from .fronts import Fronts
from .instabilities import warn_of_explicit_diffusion, warn_of_loose_diffusion, warn_of_loose_increments
from .junctions import warn_of_point_contacts
from .residual import IntegratedResidual
from .unknowns import Compiled, Definition, set_jumps, unknown_functions


class LinearProblem:
    """The problem a(u, v) = L(v), on immersed and stock spaces, with DOLFINx's arguments.

    Each `solve` takes up changed Constants and Functions, and new values of `a`, `L`, `bcs` and `u`. The matrix and
    its factorisation or preconditioner are kept while nothing in them changes. All methods are collective.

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
        a, L: The forms, as UFL.
        bcs: The list of conditions that was given, not a copy.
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
        self.a, self.L, self.bcs, self._P = a, L, [] if bcs is None else bcs, P
        self._compilers = form_compiler_options, jit_options
        options, blocks = (
            Options(petsc_options_prefix, petsc_options),
            BilinearBlocks(a, self._compilers, Conditions(bcs)),
        )
        self._spaces, self._mesh = (blocks.row_spaces, blocks.column_spaces), blocks.row_spaces[0].mesh
        functions = unknown_functions(u, blocks.column_spaces)
        self.u = functions if blocks.is_block else functions[0]

        self._rows, self._columns = (VectorLayout(spaces, blocks.is_block, kind) for spaces in self._spaces)
        self._b, self.x = self._rows.create_for_problem(), self._columns.create_for_problem()
        if on_any_rank(self._mesh.comm, self._b.getLocalSize() != self.x.getLocalSize()):
            raise ValueError("The system is not square: its test and trial spaces must have the same unknowns.")
        self._has_been_solved, self._definition = False, Definition()
        self._shown_b: FloatArray | None = None

        ksp, self._handle = create_ksp(self._mesh.comm, self._mesh)
        self._system = System(ksp, options, blocks.column_spaces, [function.name for function in functions], kind)
        listen(self._handle, self._system.before_call)
        self._define()
        self._left.weigh_seams()

    def _compile(self, conditions: Conditions, fronts: Fronts) -> Compiled:
        matrix, load = joined_system(self.a, self.L)
        fronts.derive(matrix)
        left = [
            BilinearBlocks(fronts.in_matrix(form), self._compilers, conditions)
            for form in ([matrix] if self._P is None else [matrix, self._P])
        ]
        if any((blocks.row_spaces, blocks.column_spaces) != self._spaces for blocks in left):
            raise ValueError("a and P must keep the problem's test and trial spaces. For others, make a new problem.")
        L = LinearBlocks(fronts.in_rows(load), self._compilers, self._spaces[0], repeated=True, conditions=conditions)
        conditions.check_all_apply(self._spaces[1])
        return left, L

    def _define(self) -> None:
        conditions = Conditions(self.bcs)
        left, L = self._definition.compiled(partial(self._compile, conditions))
        a = left[0]
        warn_of_foreign_terms([form for _, _, form in a] + list(filter(None, L.forms)))
        warn_of_explicit_diffusion(a, L)
        warn_of_loose_increments(self.a, self.L, conditions)
        warn_of_loose_diffusion(a)
        self._has_reaction = any(form.users_integrals for _, _, form in a)
        self._functions = unknown_functions(self.u, a.column_spaces)
        self._left, self._load, self._conditions, self._lifting = a, L, conditions, Lifting(a, conditions)
        self._residual = IntegratedResidual(a, L, conditions, self._lifting, self._compilers)
        self._system.define(left, conditions)
        self._definition.record(self.a, self.L, self.bcs, self.u)

    def _refresh(self) -> None:
        if not self._definition.holds(self.a, self.L, self.bcs, self.u):
            self._define()
        self._left.weigh_seams()

    def _snapshot(self) -> Snapshot:
        """Of all data that the present forms read."""
        read = [*(form.inputs for form in self._definition.forms), *(bc._inputs for bc in self._conditions.weak)]
        (snapshot := Snapshot(self._mesh.comm, chain(*read))).save()
        return snapshot

    @property
    def A(self) -> PETSc.Mat:
        """The matrix, with the present data. Changes to it hold until the data in `a` changes; a null space stays."""
        self._refresh()
        return self._system.public_matrix()

    @property
    def b(self) -> PETSc.Vec:
        """The right side of the last solve, or before the first of the present data. `solve` overwrites it."""
        if not self._has_been_solved and not self._b_is_edited():
            self._refresh()
            self._assemble_vector()
        if any(self._conditions.particular(V) is not None for V in self._spaces[1]):
            warn(f"The data jump, so the solution of A x = b lacks a part. Call solve, or {USE_GENERAL}.")
        if self._shown_b is None:
            self._shown_b = self._b.array_r.copy()
        return self._b

    @property
    def solver(self) -> PETSc.KSP:
        """The PETSc solver of `A`. It is the same object for the life of the problem."""
        self._system.before_first_use()
        return self._handle

    def _b_is_edited(self) -> bool:
        shown = self._shown_b
        return on_any_rank(self._mesh.comm, shown is not None and not np.array_equal(shown, self._b.array_r))

    def _assemble_vector(self) -> None:
        self._conditions.update()
        self._rows.write(self._load.assemble(self._lifting, self._conditions), self._b)
        if self._shown_b is not None:
            self._shown_b = self._b.array_r.copy()
        check_finite_norm(self._b.norm(), "right side")

    def solve(self) -> Any:
        """Solve with the present data, and return `u`.

        Raises:
            ConvergenceError: If the result would not solve the system. `u` and `x` are then unchanged.
        """
        self._refresh()
        return self._solve_as_defined()

    def _solve_as_defined(self) -> Any:
        if self._b_is_edited():
            warn(
                "As in DOLFINx, solve assembles the right side anew, so your changes to b are lost. Put them into L, "
                "or call solver.solve(b, x) yourself.",
                UserWarning,
            )
        self._assemble_vector()
        try:
            self._system.solve(self._b, self.x, self._residual)
        except ConvergenceError:
            # The load of a corrector along layers cancels, and no check can be relative to what is left of it.
            if not self._b.norm(PETSc.NormType.NORM_1) < sum(L.round_off() for L in filter(None, self._load.forms)):
                raise
            self.x.set(0)
        self._has_been_solved = True
        self._columns.read(self.x, [function.x for function in self._functions])
        set_jumps(self._functions, self._conditions)
        for i, function in enumerate(self._functions):
            if self._system.is_new:
                warn_of_steep_solution(function, self._has_reaction)
                warn_of_point_contacts(function, self._system.stiffness[i].beta)
            warn_of_cancelling_flux(function, self._left.forms[i][i], self._load.forms[i], is_residual=False)
        return self.u
