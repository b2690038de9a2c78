"""Choosing, running and checking a linear solver."""

from typing import Any

from petsc4py import PETSc

from dolfinx.common import Timer

from ..lifetime import managed
from .options import ConvergenceError, Options, reason_name

_FACTORISATIONS = ("lu", "cholesky")

_MAX_RESIDUAL = 1e-3
"""Relative to the right side. A direct solver reports success on a singular matrix, but leaves a residual near 1."""


def direct_defaults(options: Options, symmetric: bool) -> dict[str, Any]:
    """MUMPS, unless the user has chosen another kind of preconditioner."""
    if options.get("pc_type") not in (None, *_FACTORISATIONS):
        return {"ksp_rtol": 1e-12}
    defaults: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu", "ksp_rtol": 1e-12}
    if PETSc.Sys.hasExternalPackage("mumps"):
        # AMD is faster than MUMPS's own choice of ordering on these meshes; the spare memory absorbs pivoting.
        defaults |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 0, "mat_mumps_icntl_14": 100}
    return defaults


def solve(ksp: PETSc.KSP, options: Options, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """Solve, or raise on every rank."""
    with options.applied():
        with Timer("SDG: solver setup"):
            ksp.setUp()
        with Timer("SDG: solver"):
            ksp.solve(b, x)
    if ksp.getConvergedReason() <= 0:
        raise ConvergenceError(
            f"The linear solver ({ksp.getType()}, {ksp.getPC().getType()}) stopped with {reason_name(ksp)} after "
            f"{ksp.getIterationNumber()} iterations. Check that the problem has a unique solution; then allow more "
            "iterations, or pass petsc_options={'pc_type': 'lu'}."
        )
    if ksp.getType() == "preonly":
        residual = managed(b.duplicate())
        ksp.getOperators()[0].mult(x, residual)
        residual.axpy(-1, b)
        if not residual.norm() <= _MAX_RESIDUAL * b.norm():
            raise ConvergenceError(
                f"One application of '{ksp.getPC().getType()}' left {residual.norm() / b.norm():.1e} of the residual. "
                "The matrix is singular or nearly so, or this preconditioner needs an iterative ksp_type."
            )
