"""Studies that the paper lacks: high degrees, high contrasts and slivers."""

import warnings
from itertools import product

from mpi4py import MPI

import numpy as np

import sdg_dolfinx as sdg
from sdg_dolfinx import examples

PENALTIES = ("automatic", "paper")


def solve(example, V, penalty):
    """The problem and its errors, with the automatic penalty or σ = 4 max β."""
    sigma = None if penalty == "automatic" else 4 * max(example.beta)
    problem = example.problem(V, penalty=sigma, petsc_options={"ksp_type": "preonly"})
    with warnings.catch_warnings():
        if sigma is not None:
            # That penalty locks the softer side, which the studies are to show.
            warnings.simplefilter("ignore", sdg.AccuracyWarning)
        uh = problem.solve()
    return problem, {f"{norm[:2]}_error": sdg.errornorm(uh, example.exact, norm) for norm in ("L2", "H1-semi")}


def degree(report):
    """Degrees 1 to 8 on a fixed mesh."""
    for name, m in product(("circle", "bessel"), range(1, 4 if report.quick else 9)):
        example = getattr(examples, name)()
        V = example.space(20, m)
        report.add(example=name, m=m, unknowns=V.dofmap.index_map.size_global, **solve(example, V, "automatic")[1])
    report.plot("m", ["L2_error", "H1_error"], "{example}", "N = 20, β = (1, 10)", scale="linear")


def contrast(report):
    """Contrasts from 1e-9 to 1e9, with the paper's penalty and the automatic one."""
    for m, penalty, power in product((1, 2, 3), PENALTIES, range(-9, 10, 9 if report.quick else 1)):
        # The softer side has β = 1, so that the solutions are of one size.
        example = examples.circle((10.0 ** max(-power, 0), 10.0 ** max(power, 0)))
        errors = solve(example, example.space(10 if report.quick else 40, m), penalty)[1]
        report.add(m=m, penalty=penalty, beta_plus_over_beta_minus=10.0**power, **errors)
    report.plot("beta_plus_over_beta_minus", ["L2_error", "H1_error"], "m = {m}, {penalty}")


def sliver(report):
    """Error and condition number as a cut shrinks to a sliver."""
    for beta, m, penalty in product([(1, 1000), (1000, 1)], (1,) if report.quick else (1, 3), PENALTIES):
        for power in range(2, 13, 10 if report.quick else 1):
            # The circle passes this far outside twelve vertices, and four grid lines. Each rank solves it alone.
            example = examples.circle(beta, radius=0.625 + 10.0**-power)
            problem, errors = solve(example, example.space(16, m, comm=MPI.COMM_SELF), penalty)
            report.add(beta=beta, m=m, penalty=penalty, width=10.0**-power, **errors, **spectrum(problem.A))
    report.plot("width", ["L2_error", "condition_number"], "m = {m}, {penalty}", "β = {beta}")


def spectrum(matrix):
    """Of the matrix scaled to a unit diagonal."""
    dense = matrix[:, :]
    scale = np.abs(dense.diagonal()) ** -0.5
    eigenvalues = np.linalg.eigvalsh(dense * scale * scale[:, None])
    size = np.abs(eigenvalues)
    return {"condition_number": float(size.max() / size.min()), "positive_definite": bool(eigenvalues[0] > 0)}
