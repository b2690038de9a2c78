"""Each claim of the paper, beside what the studies have measured."""

SLACK = 0.25
"""By which the last rate may fall short of the optimal one."""


def rates(rows, **wanted):
    """The range of the rates between the two finest meshes, less the optimal ones, of the curves with these labels."""
    curves = {}
    for row in rows:
        if all(row[key] in values for key, values in wanted.items()):
            curves[tuple(row.get(key) for key in ("scheme", "m", "factor", "beta_plus"))] = row
    l2, h1 = (
        [row[f"{norm}_rate"] - row["m"] - extra for row in curves.values()] for norm, extra in (("L2", 1), ("H1", 0))
    )
    return f"L² {min(l2):+.2f} to {max(l2):+.2f}, H¹ {min(h1):+.2f} to {max(h1):+.2f}", min(l2 + h1) > -SLACK


def claims(study, rows):
    """(claim, measured, whether it holds) for one study."""
    if study == "unknowns":
        misses = [row["SDG"] - row["CG"] - (3 * row["m"] + 1) * row["interface_cells"] for row in rows]
        yield "SDG adds 3m + 1 unknowns per interface cell", f"off by at most {max(map(abs, misses))}", not any(misses)
    if study == "layout":
        edges = {row["method"]: row["penalised_edges"] for row in rows}
        yield "SDG penalises fewer edges than DG", f"{edges['sdg']} of {edges['dg']}", edges["sdg"] < edges["dg"]
    if study == "projection":
        yield "The projection is optimal", *rates(rows)
    if study == "schemes":
        yield "All schemes are optimal at σ = 4 max β", *rates(rows, factor=[4])
        yield "SDG and PPIFE are optimal at σ = max β", *rates(rows, factor=[1], scheme=["S-SDG", "S-PPIFE"])
        measured, is_optimal = rates(rows, factor=[1], scheme=["S-DG"], beta_plus=[10])
        yield "S-DG is not, at β = (1, 10)", measured, not is_optimal
        yield "Nonsymmetric schemes are", *rates(rows, factor=[1], scheme=["N-SDG", "N-DG", "N-PPIFE"])
    if study in ("quadratic", "star"):
        where = "at m = 2" if study == "quadratic" else "on the star"
        yield f"S-SDG and N-SDG are optimal {where}", *rates(rows, scheme=["S-SDG", "N-SDG"])
    if study == "bessel":
        for m in (1, 2):
            yield f"Bessel is optimal at m = {m}, σ = max β", *rates(rows, m=[m], factor=[1])
        yield "  our reading: S-SDG at σ = m² max β", *rates(rows, m=[2], factor=[4])


def table(results):
    """Of the studies that ran, by name."""
    found = [(c, m, "yes" if holds else "no") for study, rows in results.items() for c, m, holds in claims(study, rows)]
    lines = [("Claim", "Measured (rates less the optimal ones)", "Reproduced"), *found] if found else []
    return "\n".join(f"{claim:46}{measured:42}{verdict}" for claim, measured, verdict in lines)
