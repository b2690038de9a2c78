"""A linear system that is assembled, condensed and preconditioned no more often than its data changes."""

from functools import cached_property, partial
from typing import Any

from petsc4py import PETSc

import numpy as np

from ..assembly.assemble import check_finite_matrix
from ..assembly.blocks import BilinearBlocks, Conditions
from ..assembly.condensation import CondensedSystem, SingularCellError
from ..assembly.form import constrained
from ..lifetime import managed
from ..parallel import on_any_rank
from ..pointwise.snapshot import Snapshot
from ..spaces.space import FunctionSpace
from .linear import LinearSolver, starts_iterative
from .multilevel import Multilevel
from .options import Options

_CONDENSE_FROM = 10_000
"""Unknowns. Below this there is nothing to win, and the solver may as well see the user's own matrix."""


def resolution(V: FunctionSpace) -> float:
    """h^(m+1) in units of the domain's size: the scale of the relative L² error, down to round-off."""
    return max(V._layout.cell_map.size_global ** -((V.degree + 1) / 2), 1e-10)


class System:
    """The left side of a linear problem. All methods are collective.

    Args:
        a: The bilinear forms.
        approximation: Those of the preconditioner, if they differ.
        conditions: The essential conditions.
        kind: The matrix type.
        options: For the solver.
    """

    def __init__(
        self,
        a: BilinearBlocks,
        approximation: BilinearBlocks | None,
        conditions: Conditions,
        kind: Any,
        options: Options,
    ) -> None:
        self._forms = [a] if approximation is None else [a, approximation]
        self._conditions, self._kind, self._options = conditions, kind, options
        V, terminals = a.row_spaces[0], [terminal for blocks in self._forms for terminal in blocks.inputs]
        self._whole_data, self._solver_data = (Snapshot(V.mesh.comm, terminals) for _ in range(2))
        self._solver: LinearSolver | None = None
        self._condensed: CondensedSystem | None = None

        is_immersed = isinstance(V, FunctionSpace) and not a.is_block and a.column_spaces[0] is V and kind is None
        self._space = V if is_immersed else None
        self._condenses = (
            is_immersed
            and approximation is None
            and options.get("pc_type") is None
            and V.method == "sdg"
            and V.dofmap.index_map.size_global >= _CONDENSE_FROM
            # At degree 1 nothing is eliminated, but equal cells still share their matrix.
            and (V.degree > 1 or not on_any_rank(V.mesh.comm, not V._layout.is_congruent.all()))
        )

    @cached_property
    def _matrices(self) -> list[PETSc.Mat]:
        return [blocks.create_matrix(self._kind) for blocks in self._forms]

    def whole_matrix(self) -> PETSc.Mat:
        """With the present data."""
        if self._whole_data.is_stale():
            for blocks, matrix in zip(self._forms, self._matrices):
                matrix.zeroEntries()
                blocks.add_to(matrix, self._conditions)
                check_finite_matrix(matrix)
            self._whole_data.save()
        return self._matrices[0]

    @property
    def ksp(self) -> PETSc.KSP:
        return (self._solver or self._updated_solver()).ksp

    def _updated_solver(self) -> LinearSolver:
        if not self._solver_data.is_stale() and self._solver is not None:
            return self._solver
        V = self._space
        fixed = np.empty(0) if V is None else constrained(V._stock, self._conditions.dirichlet)
        if self._condenses:
            if self._condensed is None:
                self._condensed = CondensedSystem(next(iter(self._forms[0]))[2], fixed)
                self._condensed.allocate(partial=starts_iterative(self._options, self._condensed.size))
            try:
                self._condensed.assemble()
            except SingularCellError:
                self._condenses, self._condensed, self._solver = False, None, None
        if self._condensed is None:
            operators, kept = (self.whole_matrix(), self._matrices[-1]), np.ones(len(fixed), dtype=bool)
        else:
            operators, kept = (self._condensed.matrix,) * 2, self._condensed.kept

        if self._solver is not None:
            self._solver.matrix_changed()
        elif V is None:
            self._solver = LinearSolver(self._options, *operators)
        else:
            multilevel = partial(Multilevel, V, fixed, kept)
            tolerance = float(np.clip(1e-3 * resolution(V), 1e-12, 1e-9))
            complete = None if self._condensed is None else self._condensed.complete_matrix
            self._solver = LinearSolver(self._options, *operators, multilevel, tolerance, complete)
        self._solver_data.save()
        return self._solver

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, correcting: float | None = None) -> None:
        """With the present data or, for a correction whose tolerance refers to the given norm, the last solve's."""
        solver = self._updated_solver() if correcting is None or self._solver is None else self._solver
        solve = solver.solve if correcting is None else partial(solver.correct, size=correcting)
        if self._condensed is None or self._condensed.size == b.getSize():
            solve(b, x)
            return
        reduced_x, reduced_b = map(managed, self._condensed.matrix.createVecs())
        self._condensed.reduce(b, reduced_b)
        solve(reduced_b, reduced_x)
        self._condensed.expand(reduced_x, b, x)
