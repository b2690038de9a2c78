"""The paper's convergence studies, at its own penalties."""

import warnings
from itertools import product

import numpy as np
from matplotlib.figure import Figure

import sdg_dolfinx as sdg
from sdg_dolfinx import examples

BETAS = [(1, 10), (1, 1000)]
SCHEMES = {"S": "symmetric", "N": "nonsymmetric"}
AUTOMATIC = "automatic"
ERRORS = ["L2_error", "H1_error"]

# The paper's penalties can make the matrix indefinite, so there is no point in trying an iteration first.
DIRECT = {"ksp_type": "preonly"}


def sizes(report, first, last):
    return [first << k for k in range(2 if report.quick else int(np.log2(last // first)) + 1)]


def converge(report, example, meshes, approximate, **labels):
    """Add the errors of `approximate(n)` on each mesh, and their rates from the mesh before."""
    last = np.full(3, np.nan)
    for n in meshes:
        uh, options = approximate(n)
        errors = [sdg.errornorm(uh, example.exact, norm) for norm in ("L2", "H1-semi")]
        errors.append(np.nan if options is None else sdg.errornorm(uh, example.exact, "energy", **options))
        rates, last = np.log2(last / errors).tolist(), np.array(errors)
        measured = zip(["L2", "H1", "energy"], errors, rates)
        columns = {key: value for norm, e, r in measured for key, value in ((f"{norm}_error", e), (f"{norm}_rate", r))}
        report.add(**labels, beta_plus=example.beta[1], N=n, **columns)
    return uh


def converge_scheme(report, example, meshes, scheme, method, m, factor):
    """With σ = factor · max β, or the automatic penalty. The nonsymmetric scheme takes α = 3 at even degrees."""
    sigma = None if factor == AUTOMATIC else factor * max(example.beta)
    penalty = {"penalty": sigma, "alpha": 3 if scheme == "N" and m % 2 == 0 else 1}

    def solve(n):
        problem = example.problem(example.space(n, m, method), scheme=SCHEMES[scheme], petsc_options=DIRECT, **penalty)
        return problem.solve(), penalty

    labels = {"scheme": f"{scheme}-{method.upper()}", "m": m, "factor": factor, "alpha": penalty["alpha"]}
    return converge(report, example, meshes, solve, **labels)


def converge_general(report, example, meshes, m):
    """The general space on the same problem. It has no energy norm of the paper's kind."""

    def solve(n):
        V = sdg.functionspace(sdg.CutMesh(example.mesh(n), example.interface), m)
        return example.problem(V, petsc_options=DIRECT).solve(), None

    converge(report, example, meshes, solve, scheme="general", m=m, factor=AUTOMATIC, alpha=1)


def projection(report):
    """Errors of the projection (4.1) on the circle."""
    for m, example in product((1, 2), map(examples.circle, BETAS)):

        def project(n, m=m, example=example):
            uh = sdg.Function(example.space(n, m))
            uh.interpolate(example.exact)
            return uh, {"penalty": 4 * max(example.beta)}

        converge(report, example, sizes(report, 10, 320), project, m=m)
    report.plot("N", ERRORS, "β = (1, {beta_plus})", "m = {m}")


def schemes(report):
    """Symmetric and nonsymmetric SDG, DG and PPIFE at degree 1, at the large and the reduced penalty."""
    for factor, beta, scheme, method in product((4, 1), BETAS, SCHEMES, ("sdg", "dg", "ppife")):
        converge_scheme(report, examples.circle(beta), sizes(report, 10, 320), scheme, method, 1, factor)
    report.plot("N", ERRORS, "{scheme}", "β = (1, {beta_plus}), σ = {factor} max β")


def quadratic(report):
    """S-SDG and N-SDG at degree 2 on the circle, and the general space."""
    for beta, (scheme, factor) in product(BETAS, [("S", 4), ("S", 16), ("N", 1)]):
        converge_scheme(report, examples.circle(beta), sizes(report, 10, 160), scheme, "sdg", 2, factor)
    for example in map(examples.circle, BETAS):
        converge_general(report, example, sizes(report, 10, 160), 2)
    report.plot("N", ERRORS, "{scheme}, factor {factor}, α = {alpha}", "m = 2, β = (1, {beta_plus})")


def star(report):
    """The six-lobed star: its solution, and convergence."""
    for m, beta, scheme in product((1, 2), BETAS[: 1 if report.quick else 2], SCHEMES):
        converge_scheme(report, examples.star(beta), sizes(report, 40, 640 // m), scheme, "sdg", m, 4)
        if scheme == "N":
            converge_general(report, examples.star(beta), sizes(report, 40, 640 // m), m)
    report.plot("N", ERRORS, "{scheme}, β = (1, {beta_plus})", "m = {m}")

    example = examples.star()
    V = example.space(40 if report.quick else 160, 2)
    uh = example.problem(V, penalty=40, petsc_options=DIRECT).solve()
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    fields = {"Exact solution": V.cut.piecewise(*example.exact), "S-SDG, m = 2": uh}
    for ax, (title, field) in zip(figure.subplots(1, 2), fields.items()):
        sdg.plot(field, ax=ax, subdivisions=2, vmin=0.5, vmax=1)
        ax.set_title(title)
    report.save(figure, "_solution")


def bessel(report):
    """The Bessel eigenfunction, at σ = max β and m² max β, at the automatic penalty, and in the general space."""
    for m, beta, (scheme, factor) in product((1, 2), BETAS, [("S", 1), ("N", 1), ("S", 4), ("S", AUTOMATIC)]):
        if (m, factor) == (1, 4):
            continue
        # At β = (1, 1000) the paper's space rightly warns of its own error, which is what this study shows.
        with warnings.catch_warnings(action="ignore", category=sdg.AccuracyWarning):
            converge_scheme(report, examples.bessel(beta), sizes(report, 10, 320 // m), scheme, "sdg", m, factor)
        if factor == AUTOMATIC:
            converge_general(report, examples.bessel(beta), sizes(report, 10, 320 // m), m)
    report.plot("N", ERRORS, "{scheme}, factor {factor}", "m = {m}, β = (1, {beta_plus})")
