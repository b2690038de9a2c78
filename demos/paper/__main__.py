"""Regenerate the results of Liu, Meghaichi and Zhang's paper on the SDG method, and three studies that it lacks.

Each study writes CSV and PNG files.

    mpirun -n 2 python demos/paper
    mpirun -n 2 python demos/paper star bessel --quick
"""

import argparse
import time
from pathlib import Path

import claims
import convergence
import robustness
import unknowns
from report import Report, say

STUDIES = {
    "unknowns": unknowns.counts,
    "layout": unknowns.layout,
    "projection": convergence.projection,
    "schemes": convergence.schemes,
    "quadratic": convergence.quadratic,
    "star": convergence.star,
    "bessel": convergence.bessel,
    "degree": robustness.degree,
    "contrast": robustness.contrast,
    "sliver": robustness.sliver,
}

parser = argparse.ArgumentParser(
    prog="python demos/paper",
    description=__doc__,
    epilog="studies:\n" + "\n".join(f"  {name:12}{study.__doc__.splitlines()[0]}" for name, study in STUDIES.items()),
    formatter_class=argparse.RawDescriptionHelpFormatter,
)
parser.add_argument("studies", nargs="*", metavar="STUDY", help="by default, all")
parser.add_argument("--quick", action="store_true", help="coarse meshes only")
parser.add_argument("--output", type=Path, default=Path("results/paper"))
args = parser.parse_args()
if unknown := [name for name in args.studies if name not in STUDIES]:
    parser.error(f"no study is called {unknown[0]!r}; choose from {', '.join(STUDIES)}")

chosen, start, results = args.studies or list(STUDIES), time.perf_counter(), {}
for number, name in enumerate(chosen, 1):
    say(f"[{number}/{len(chosen)}] {name}: {STUDIES[name].__doc__.splitlines()[0]}")
    with Report(args.output, name, args.quick) as report:
        STUDIES[name](report)
    results[name] = report.rows
say(f"Wrote {args.output} in {time.perf_counter() - start:.1f} s.")
say(claims.table(results))
if args.quick:
    say("These meshes are too coarse to judge a rate.")
