"""Iterative refinement: it improves a doubtful solution, or shows that there is none."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from ..arrays import EPS, FloatArray
from ..lifetime import managed
from .failures import ConvergenceError

Residual = Callable[[PETSc.Vec, PETSc.Vec], None]
"""Writes b − A x for its first argument into its second."""

_MAX_STEPS = 20


def refine(
    x: PETSc.Vec,
    residual: Residual,
    solve: Callable[[PETSc.Vec, PETSc.Vec, float], None],
    units: FloatArray,
    tolerance: float,
) -> None:
    """Correct x until nothing more is gained. Collective.

    Args:
        x: A first solution.
        residual: The true one.
        solve: Takes a residual, the vector for its correction, and the norm that the solver's tolerance refers to.
        units: The size of the basis function of each of this rank's unknowns.
        tolerance: Of the relative uncertainty that is left.
    """
    comm = x.comm.tompi4py()

    def norm(vector: PETSc.Vec) -> float:
        with np.errstate(all="ignore"):
            return float(np.sqrt(comm.allreduce(np.sum((vector.array_r * units) ** 2))))

    load, correction = managed(x.duplicate()), managed(x.duplicate())
    change = size = last = norm(x)
    for _ in range(_MAX_STEPS if np.isfinite(size) else 0):
        residual(x, load)
        # The preconditioned residual understates an error in the level of a stiff inclusion.
        solve(load, correction, 1e-3 * x.norm())
        x.axpy(1, correction)
        change, size = norm(correction), norm(x)
        # The next correction would be smaller by the same factor as this one.
        if change * change <= 1e-13 * size * last or not change <= 0.7 * last:
            break
        last = change
    if not change * min(1, change / max(last, EPS * size, 1e-300)) <= tolerance * size < np.inf:
        raise ConvergenceError(
            f"The solver reported success, but solving again for its residual changes the solution by "
            f"{change / size:.0e} of its size. Either the system is singular, as when no condition fixes the level of "
            "u and the data do not balance; or the contrast is too high for this many unknowns (beyond 1e6 it hardly "
            "changes the solution); or the preconditioner needs an iterative ksp_type."
        )
