"""Which method a solver takes where the user leaves that open."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

from .. import switches
from .options import Options

FACTORISATIONS = ("lu", "cholesky")

MOST_SPARE_MEMORY = 1000
"""In per cent of MUMPS's estimate, for a second attempt."""


def has_package(name: str) -> bool:
    """Whether PETSc was built with it."""
    return PETSc.Sys.hasExternalPackage(name)


def is_all_band(size: int, in_band: int, ranks: int) -> bool:
    """Whether the multilevel method would factorise so many of these unknowns that it gains nothing."""
    return ranks <= switches.FACTORISE_BAND_ON_RANKS and in_band > switches.ITERATE_BELOW_BAND * size


def is_iterative(options: Options, by_default: bool) -> bool:
    """Whether a system on an immersed space is given to the multilevel preconditioner."""
    method = options.get("ksp_type")
    return options.get("pc_type") is None and (by_default if method is None else method != "preonly")


def leaves_factorisation_open(options: Options) -> bool:
    """Whether the user has said nothing of the factorisation."""
    return not any(options.any_under(name) for name in ("pc_", "mat_"))


def direct_defaults(options: Options, matrix: PETSc.Mat, symmetric: bool, is_exact: bool = True) -> dict[str, Any]:
    """A factorisation, unless the user has chosen another kind of preconditioner.

    Args:
        options: The user's.
        matrix: What is factorised.
        symmetric: Whether it is.
        is_exact: Whether it is the system's own matrix, so that no iteration is needed.
    """
    chosen, package = options.get("pc_type"), options.get("pc_factor_mat_solver_type")
    defaults: dict[str, Any] = {"ksp_type": "gmres", "ksp_rtol": 1e-12}
    if chosen not in (None, *FACTORISATIONS):
        return defaults
    defaults |= {"ksp_type": "preonly" if is_exact else "gmres", "pc_type": "lu"}
    if package not in (None, "mumps"):
        return defaults
    if has_package("mumps"):
        # AMF is faster than MUMPS's own choice of ordering on these meshes; the spare memory absorbs pivoting.
        defaults |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2, "mat_mumps_icntl_14": 100}
        if matrix.getNullSpace().handle:
            defaults["mat_mumps_icntl_24"] = 1
        has_cholesky = matrix.getType() not in ("nest", "seqbaij", "mpibaij")
        return defaults | ({"pc_type": "cholesky"} if symmetric and has_cholesky else {})
    if package == "mumps" or matrix.getType() == "nest" or (chosen == "cholesky" and matrix.comm.size > 1):
        raise ValueError(
            "This factorisation needs MUMPS, and PETSc is built without it. Install a PETSc that has MUMPS, or leave "
            "kind and pc_type at their defaults."
        )
    if has_package("superlu_dist") and chosen != "cholesky":
        return defaults | {"pc_factor_mat_solver_type": "superlu_dist"}
    if matrix.comm.size == 1:
        return defaults
    if chosen is not None:
        raise ValueError(
            f"pc_type={chosen!r} needs MUMPS or SuperLU_DIST on several ranks, and PETSc is built without them. "
            "Install a PETSc that has MUMPS, or leave pc_type at its default."
        )
    # PETSc's own factorisation is serial, so each rank repeats it.
    return defaults | {"pc_type": "redundant", "redundant_pc_type": "lu"}


def name_fields(ksp: PETSc.KSP, matrix: PETSc.Mat, options: Options, names: Sequence[str]) -> None:
    """Let a fieldsplit preconditioner find the blocks of a nested matrix.

    They are `fieldsplit_0_` and so on or, if the options call them so, `fieldsplit_u_0_` after their functions, as in
    DOLFINx.
    """
    pc = ksp.getPC()
    if matrix.getType() == "nest" and pc.getType() == "fieldsplit":
        labels = [f"{n}_{i}" if options.any_under(f"fieldsplit_{n}_{i}_") else str(i) for i, n in enumerate(names)]
        pc.setFieldSplitIS(*zip(labels, matrix.getNestISs()[0]))
