"""Strong and weak scaling on the circle problem, or on a random packing of discs.

Run this once, without mpirun: it starts mpirun for each number of ranks. It writes the time of every phase (largest
and least over ranks), iterations, memory, load balance and ghost counts as CSV, and plots them.

    python demos/scaling --ranks 1 2
    python demos/scaling --example discs
    python demos/scaling --ranks 32 64 128 --size 4096 --weak-size 512 --launcher "srun -n {ranks}"
"""

import argparse
import os
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from launch import MEASURE, launch, medians, write_table

SHOWN = ["ranks", "N", "unknowns", "iterations", "mesh s", "without mesh s", "efficiency", "peak MB", "imbalance"]
PLOTTED = ["mesh", "tagging", "space", "matrix", "vector", "solver setup", "solver", "without mesh"]


def plot(rows, path, title):
    figure = Figure(figsize=(14, 3.8), layout="constrained")
    times, efficiency, memory, iterations = axes = figure.subplots(1, 4, width_ratios=[1.5, 1, 1, 1])
    column = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    ranks = column["ranks"]
    for ax, names in ((times, [f"{phase} s" for phase in PLOTTED]), (memory, ["peak MB"])):
        for name in names:
            (line,) = ax.plot(ranks, column[name], "o-", label=name.removesuffix(" s"))
            ax.fill_between(ranks, column[f"{name} (least)"], column[name], color=line.get_color(), alpha=0.2)
    times.set(yscale="log", ylabel="seconds, least to most over ranks")
    times.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    memory.set(ylabel="peak MB per rank", ylim=(0, None))
    efficiency.plot(ranks, column["efficiency"], "o-", label="efficiency without mesh")
    efficiency.plot(ranks, 1 / column["imbalance"], "s-", label="load balance")
    efficiency.set(ylim=(0, None))
    efficiency.legend(fontsize=8)
    iterations.plot(ranks, column["iterations"], "o-")
    iterations.set(ylabel="iterations", ylim=(0, column["iterations"].max() + 3))
    for ax in axes:
        ax.set(xscale="log", xlabel="ranks")
        ax.set_xticks(ranks, map(str, ranks))
        ax.set_xticks([], minor=True)
    figure.suptitle(title)
    figure.savefig(path, dpi=110)


parser = argparse.ArgumentParser(
    prog="python demos/scaling", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
parser.add_argument("--study", nargs="+", choices=["strong", "weak"], default=["strong", "weak"])
parser.add_argument("--example", choices=["circle", "discs"], default="circle")
parser.add_argument("--degree", type=int, default=2)
parser.add_argument("--size", type=int, help="strong scaling: cells per direction; 500, or 214 for 1,000 discs")
parser.add_argument(
    "--weak-size", type=int, help="weak scaling: cells per direction on one rank; 320, or 100 for discs"
)
parser.add_argument("--repeats", type=int, default=3)
parser.add_argument("--launcher", default="mpirun -n {ranks}", help="the command that starts {ranks} processes")
parser.add_argument("--output", type=Path, default=Path("results/scaling"))
args = parser.parse_args()
strong, weak = (214, 100) if args.example == "discs" else (500, 320)
args.size, args.weak_size = args.size or strong, args.weak_size or weak

counts = sorted(set(args.ranks))
if "SLURM_JOB_ID" not in os.environ and counts[-1] > (os.cpu_count() or 1):
    print(f"This machine has {os.cpu_count()} cores. On more ranks than that, times say nothing about speed-up.")
run = partial(
    launch, MEASURE, args.example, args.degree, *["--general"] * (args.example == "discs"), launcher=args.launcher
)
run(20, ranks=counts[0])  # fills the compiler's cache
for study in args.study:
    print(f"{study.capitalize()} scaling, degree {args.degree}", flush=True)
    sizes = {p: args.size if study == "strong" else round(args.weak_size * p**0.5) for p in counts}
    rows = list(medians({p: partial(run, n, ranks=p) for p, n in sizes.items()}, args.repeats).values())
    costs = [row["without mesh s"] * row["ranks"] / row["unknowns"] for row in rows]
    rows = [row | {"efficiency": costs[0] / cost} for row, cost in zip(rows, costs)]
    write_table(args.output / f"{study}.csv", rows, SHOWN)
    plot(rows, args.output / f"{study}.png", f"{study.capitalize()} scaling, degree {args.degree}")
print(f"Wrote {args.output}")
