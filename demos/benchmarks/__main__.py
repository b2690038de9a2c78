"""The benchmarks behind docs/performance.md. Run this without mpirun.

Every measurement is a fresh process with one thread and a warm compiler cache. Rivals take turns, and medians count.

    python demos/benchmarks
    python demos/benchmarks peer accuracy --peer-python peer/bin/python
"""

import argparse
import subprocess
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from matplotlib.figure import Figure

HERE = Path(__file__).parent
sys.path.append(str(HERE.parent / "scaling"))

from launch import MEASURE, launch, medians, write_table  # noqa: E402

PARTS, MOVING, STOCK = HERE / "parts.py", HERE / "moving.py", HERE / "stock.py"
MILLION = [(1, 1000), (2, 500), (4, 250)]


def size(n):
    return min(n, 60) if args.quick else n


def rivals(example, m, n):
    """What can solve this problem here, by name."""
    runs = {"SDG": partial(launch, MEASURE, example, m, n)}
    if has_peer:
        runs["ngsxfem"] = partial(launch, HERE / "ngsxfem.py", example, m, n, python=args.peer_python)
    return runs


def peer():
    """Time, error and memory beside ngsxfem's."""
    sizes = [(2, 32), (3, 30), (4, 32), (6, 20), (2, 320), (3, 210), (4, 160)]
    for example, m, n in [("circle", m, n) for m, n in sizes[: 1 if args.quick else None]]:
        found = medians(rivals(example, m, size(n)), args.repeats * (3 if n < 100 and not args.quick else 1))
        row = {"example": example, "m": m, "N": size(n), "unknowns": found["SDG"]["unknowns"]}
        row |= {f"{name} {key}": found[name][key] for key in ("total s", "L2 error", "peak MB") for name in found}
        yield row | ({"speed-up": row["ngsxfem total s"] / row["SDG total s"]} if has_peer else {})


def general():
    """The general space beside the paper's."""
    cases = [(example, m, n) for example in ("circle", "star") for m, n in ((2, 320), (4, 160))]
    for example, m, n in cases[: 1 if args.quick else 4]:
        ours = partial(launch, MEASURE, example, m, size(n))
        found = medians({"paper": ours, "general": partial(ours, "--general")}, args.repeats)
        row = {f"{name} {key}": found[name][key] for key in ("total s", "L2 error", "peak MB") for name in found}
        yield {"example": example, "m": m, "N": size(n)} | row


def accuracy():
    """Error against time for SDG, full DG, ngsxfem, and stock DOLFINx without an interface."""
    rows = []
    for m in (2,) if args.quick else (1, 2, 4):
        for n in [nodes // m for nodes in ((40,) if args.quick else (80, 160, 320, 640))]:
            runs = rivals("circle", m, n) | {"DG": partial(launch, MEASURE, "circle", m, n, "--method", "dg")}
            for name, found in medians(runs | {"stock Q_m": partial(launch, STOCK, m, n)}, args.repeats).items():
                rows.append(
                    {"method": name, "m": m, "N": n} | {k: found[k] for k in ("unknowns", "total s", "L2 error")}
                )
    degrees = sorted({row["m"] for row in rows})
    figure = Figure(figsize=(3.6 * len(degrees), 3.4), layout="constrained")
    for ax, m in zip(figure.subplots(1, len(degrees), squeeze=False)[0], degrees):
        for method in dict.fromkeys(row["method"] for row in rows):
            line = [(row["total s"], row["L2 error"]) for row in rows if (row["method"], row["m"]) == (method, m)]
            ax.loglog(*zip(*line), "o-", label=method.replace("Q_m", "$Q_m$, no interface"))
        ax.set(title=f"m = {m}", xlabel="seconds", ylabel="L² error")
        ax.grid(alpha=0.3)
    figure.axes[0].legend(fontsize=8)
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "accuracy.png", dpi=90)
    return rows


SCENES = {
    "40 discs": ("discs", 40, [(2, 46), (3, 46), (3, 90), (4, 46)], [(3, 1), (3, 1.5), (3, 2), (4, 2)], (4, 5)),
    "1,000 discs": ("discs", 1000, [(2, 46), (3, 46), (3, 90)], [(3, 1), (3, 1.5), (3, 2)], (4, 3)),
    "30 grains": ("grains", 30, [(1, 20), (2, 20), (2, 80), (3, 20)], [(2, 1), (3, 1), (3, 1.5), (3, 2)], (4, 4)),
}
"""The kind and the count; our (m, cells for each); Gmsh's (m, fineness); and that of the reference."""


def meshing():
    """The error of a conductance against time, beside Gmsh with stock DOLFINx."""
    if not find_spec("gmsh"):
        print("Gmsh is not installed, so this is left out.")
        return []
    rows, scenes = [], {"4 discs": ("discs", 4, [(2, 46)], [(3, 1)], (3, 2))} if args.quick else SCENES
    figure = Figure(figsize=(3.6 * len(scenes), 3.4), layout="constrained")
    for ax, (scene, (kind, count, ours, theirs, finest)) in zip(
        figure.subplots(1, len(scenes), squeeze=False)[0], scenes.items()
    ):
        fitted, part = (
            partial(launch, HERE / "meshing.py", kind, count),
            {"discs": "packing", "grains": "polycrystal"}[kind],
        )
        runs = {("SDG", m, cells): partial(launch, PARTS, part, m, count, cells) for m, cells in ours}
        runs |= {("Gmsh and DOLFINx", *setting): partial(fitted, *setting) for setting in theirs}
        reference = fitted(*finest)["conductance"]
        for (method, m, setting), found in medians(runs, min(args.repeats, 3) if count > 100 else args.repeats).items():
            row = {"scene": scene, "method": method, "m": m, "setting": setting}
            row |= {key: found[key] for key in ("unknowns", "seconds", "peak MB")}
            rows.append(row | {"error": abs(found["conductance"] / reference - 1)})
        for method in ("SDG", "Gmsh and DOLFINx"):
            line = sorted((r["seconds"], r["error"]) for r in rows if (r["scene"], r["method"]) == (scene, method))
            ax.loglog(*zip(*line), "o-", label=method)
        ax.set(title=scene, xlabel="seconds", ylabel="relative error")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
        ax.grid(alpha=0.3)
    figure.axes[0].legend(fontsize=8)
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "meshing.png", dpi=90)
    return rows


def phases():
    """Where the time goes."""
    for m, n in [(1, 640), (2, 320), (4, 160), (6, 20)][: 1 if args.quick else 4]:
        found = medians({"SDG": partial(launch, MEASURE, "circle", m, size(n))}, args.repeats)["SDG"]
        yield {key: value for key, value in found.items() if key in ("m", "N", "iterations") or key.endswith(" s")}


def overhead():
    """The cost of the interface, at a million unknowns."""
    for m, n in MILLION[1:2] if args.quick else MILLION:
        ours = partial(launch, MEASURE, "circle", m, size(n))
        runs = {
            "SDG": ours,
            "no interface": partial(ours, "--no-interface"),
            "stock": partial(launch, STOCK, m, size(n)),
        }
        row = {f"{name} s": found["total s"] for name, found in medians(runs, args.repeats).items()}
        ratios = {f"SDG / {name}": row["SDG s"] / row[f"{name} s"] for name in ("stock", "no interface")}
        yield {"m": m, "N": size(n)} | row | ratios


def growth():
    """Time and memory per unknown, from 0.4 to 4 million unknowns."""
    for m in (2,) if args.quick else (1, 2, 4):
        runs = {n: partial(launch, MEASURE, "circle", m, size(n // m)) for n in (640, 2000)}
        for found in medians(runs, args.repeats).values():
            costs = {"µs each": found["total s"], "bytes each": found["added MB"] * 1.048576}
            row = {key: found[key] for key in ("m", "N", "unknowns", "iterations", "total s", "peak MB")}
            yield row | {key: 1e6 * value / found["unknowns"] for key, value in costs.items()}


def assembly():
    """Everything before the solve, beside stock DOLFINx's mesh, space and assembly."""
    runs = {"SDG": partial(launch, PARTS, "assembly", 2, size(320)), "stock": partial(launch, STOCK, 2, size(320))}
    row = {f"{name} s": found["assembled s"] for name, found in medians(runs, args.repeats).items()}
    yield {"m": 2, "N": size(320)} | row | {"ratio": row["SDG s"] / row["stock s"]}


def inclusions():
    """Tagging and tabulating 100 and 1,000 discs."""
    shapes = [(2, 2), (4, 2)] if args.quick else [(10, 10), (40, 25)]
    rows = list(medians({s: partial(launch, PARTS, "inclusions", *s) for s in shapes}, args.repeats).values())
    return [row | {"ratio": row["seconds"] / rows[0]["seconds"]} for row in rows]


def packings():
    """Time and memory per disc, for 100 and 1,000 discs that are dropped at random."""
    for m in (1,) if args.quick else (2, 3):
        runs = {count: partial(launch, PARTS, "packing", m, count) for count in ((4, 8) if args.quick else (100, 1000))}
        for row in medians(runs, args.repeats).values():
            yield row | {"ms each": 1000 * row["seconds"] / row["discs"], "MB each": row["added MB"] / row["discs"]}


def picture():
    """An Image of 1,024 × 1,024 pixels with 500 grains."""
    yield medians({"picture": partial(launch, PARTS, "picture", 2, 24 if args.quick else 256)}, args.repeats)["picture"]


def steps():
    """A time step beside stock DOLFINx's, and memory over 1,000 steps."""
    for m, n, count in [(2, 20, 10)] if args.quick else [(2, 64, 1000), (1, 320, 100), (2, 160, 100), (4, 80, 100)]:
        yield launch(PARTS, "time_steps", m, n, count)


def iterations():
    """Iterations by degree, mesh, ranks, geometry and β⁺/β⁻."""
    cases = [(m, n, 1) for m in (1, 2, 3, 4) for n in (64, 512)] + [(m, 128, p) for m in (1, 2, 4) for p in (1, 8)]
    for m, n, ranks in [(1, 64, 1)] if args.quick else cases:
        yield {"m": m, "N": n, "ranks": ranks} | launch(PARTS, "iterations", m, n, ranks=ranks)


def meshes():
    """Iterations on cells of aspect ratio 10, and on unstructured triangles from Gmsh."""
    for m in (1,) if args.quick else (1, 2, 3, 4):
        yield {"m": m} | launch(PARTS, "meshes", m, size(1000))


def forms():
    """Iterations on the general space, by kind of form, at the contrasts 1e-4 and 1e4."""
    for m, n in [(1, 16)] if args.quick else [(m, n) for m in (1, 2, 3) for n in (64, 128, 256)]:
        yield {"m": m, "N": n} | launch(PARTS, "forms", m, n)


def contacts():
    """Iterations with resistances from 0 to 1e8, a hole, electrodes and a periodic cell."""
    for m, n in [(1, 16)] if args.quick else [(m, n) for m in (1, 2, 3) for n in (64, 128, 256)]:
        yield {"m": m, "N": n} | launch(MOVING, "contacts", m, n)


def voids():
    """The time that a void of half the domain saves."""
    for m, n in [(2, 20)] if args.quick else [(1, 640), (2, 64), (2, 256), (3, 256), (4, 160)]:
        found = medians({k: partial(launch, MOVING, "void", m, n, k) for k in (0, 1)}, args.repeats)
        filled, void = (found[k]["seconds"] for k in (0, 1))
        yield {"m": m, "N": n, "filled s": filled, "void s": void, "saved": 1 - void / filled}


def moves():
    """A step with a new cut beside the first solve, and memory over 500 of them."""
    yield medians({"moves": partial(launch, MOVING, "moves", 2, size(128), 5)}, args.repeats)["moves"]
    yield launch(MOVING, "moves", 2, 32, 5 if args.quick else 500)


def files():
    """Saving and loading 4 million unknowns, beside solving for them."""
    for m in (2,) if args.quick else (1, 2, 4):
        yield launch(MOVING, "files", m, size(2000 // m))


RUNS = (
    peer,
    general,
    accuracy,
    meshing,
    phases,
    overhead,
    growth,
    assembly,
    inclusions,
    packings,
    picture,
    steps,
    iterations,
    meshes,
    forms,
    contacts,
    voids,
    moves,
    files,
)
BENCHMARKS = {run.__name__: run for run in RUNS}

parser = argparse.ArgumentParser(
    prog="python demos/benchmarks",
    description=__doc__,
    epilog="benchmarks:\n" + "\n".join(f"  {name:12}{run.__doc__}" for name, run in BENCHMARKS.items()),
    formatter_class=argparse.RawDescriptionHelpFormatter,
)
parser.add_argument("benchmarks", nargs="*", metavar="BENCHMARK", help="by default, all")
parser.add_argument("--peer-python", default=sys.executable, help="a Python that has ngsxfem")
parser.add_argument("--repeats", type=int, default=5)
parser.add_argument("--quick", action="store_true", help="tiny problems, once each: a check that everything runs")
parser.add_argument("--output", type=Path, default=Path("results/benchmarks"))
args = parser.parse_args()
if unknown := [name for name in args.benchmarks if name not in BENCHMARKS]:
    parser.error(f"no benchmark is called {unknown[0]!r}; choose from {', '.join(BENCHMARKS)}")

has_peer = subprocess.run([args.peer_python, "-c", "import ngsolve, xfem"], capture_output=True).returncode == 0
if not has_peer:
    print(f"{args.peer_python} has no ngsxfem, so it is left out. See --peer-python.")
if args.quick:
    args.repeats = 1
else:
    for degree in (1, 2, 3, 4, 6):  # fills the compiler's cache
        launch(MEASURE, "circle", degree, 10)
        launch(MEASURE, "circle", degree, 10, "--general")
        launch(MEASURE, "circle", degree, 10, "--method", "dg")
        launch(STOCK, degree, 10)
for name in args.benchmarks or BENCHMARKS:
    print(f"\n{BENCHMARKS[name].__doc__}", flush=True)
    if rows := list(BENCHMARKS[name]()):
        write_table(args.output / f"{name}.csv", rows)
