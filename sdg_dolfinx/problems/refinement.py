"""Iterative refinement, for the level of a stiff inclusion.

The rows of a matrix sum to zero only up to round-off, which acts as a source of size ε·β·u at every unknown. In an
inclusion that a much softer material holds in place, that shifts u by about ε · contrast · unknowns. A residual that is
integrated from the gradient of u conserves flux exactly, so correcting with it removes the shift.
"""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl

from ..arrays import EPS
from ..assembly.blocks import Conditions, LinearBlocks, VectorLayout, is_sequence
from ..assembly.form import local_size
from ..lifetime import managed
from ..solvers.options import ConvergenceError
from ..solvers.system import System, resolution
from ..spaces.space import FunctionSpace

_MAX_STEPS = 20
_MAX_UNCERTAINTY = 1e-6


def needs_refinement(V: Any) -> bool:
    """Whether round-off could come near the discretisation error."""
    if not isinstance(V, FunctionSpace) or V._contrast <= 100:
        return False
    return 0.05 * EPS * V._contrast * V.dofmap.index_map.size_global > 1e-2 * resolution(V)


class Refinement:
    """Corrections to the solution of a(u, v) = L(v).

    Args:
        a, L: As the user gave them.
        functions: Scratch functions in the trial spaces, with the prescribed jumps.
        compilers: Options for the form compiler and the C compiler.
    """

    def __init__(self, a: Any, L: Any, functions: Sequence[Any], compilers: tuple[Any, Any]) -> None:
        self.functions = functions
        residuals = []
        for row, load in zip(a, L) if is_sequence(a) else [([a], L)]:
            terms = [load] if isinstance(load, ufl.Form) else []
            for form, function in zip(row, functions):
                if isinstance(form, ufl.Form) and not form.empty():
                    terms.append(-ufl.replace(form, {form.arguments()[1]: function}))
            residuals.append(sum(terms))
        self._residual = LinearBlocks(residuals, compilers)

    def improve(self, x: PETSc.Vec, system: System, layout: VectorLayout, conditions: Conditions) -> None:
        """Correct x until nothing more is gained."""
        residual, correction = managed(x.duplicate()), managed(x.duplicate())
        size = last = x.norm()
        for _ in range(_MAX_STEPS):
            layout.read(x, [function.x for function in self.functions])
            values = [function.x.array[: local_size(function.function_space)] for function in self.functions]
            layout.write(self._residual.assemble(None, conditions, values), residual)
            # The preconditioned residual understates an error in the level of a stiff inclusion.
            system.solve(residual, correction, correcting=1e-3 * size)
            x.axpy(1, correction)
            change = correction.norm()
            # The next correction would be smaller by the same factor as this one.
            if change**2 <= 1e-13 * size * last or change > 0.7 * last:
                break
            last = change
        if not np.isfinite(change) or change * min(1, change / max(last, EPS * size, 1e-300)) > _MAX_UNCERTAINTY * size:
            raise ConvergenceError(
                f"Round-off leaves the solution uncertain by {change / size:.0e} of its size: the contrast in beta is "
                "too high for this many unknowns. Lower it; beyond 1e6 it hardly changes the solution."
            )
