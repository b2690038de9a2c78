"""Running measurements in processes of their own, and keeping their results."""

import csv
import json
import os
import shlex
import statistics
import subprocess
import sys
from pathlib import Path

MEASURE = Path(__file__).with_name("measure.py")


def launch(script, *arguments, ranks=1, launcher=None, python=sys.executable):
    """The JSON that a script prints last. Each rank gets one thread."""
    prefix = shlex.split((launcher or "mpirun -n {ranks}").format(ranks=ranks)) if launcher or ranks > 1 else []
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    # A virtual environment may bring its own mpirun.
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    command = [*prefix, python, str(script), *map(str, arguments)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"{shlex.join(command)} failed:\n{result.stdout}{result.stderr}")
    return json.loads([line for line in result.stdout.splitlines() if line.startswith("{")][-1])


def medians(runs, repeats):
    """For a dict of functions that each measure something, the median of every number that they return.

    The functions take turns, because the speed of a machine drifts.
    """
    results = {name: [] for name in runs}
    for _ in range(repeats):
        for name, run in runs.items():
            results[name].append(run())
    return {
        name: {key: statistics.median_low(row[key] for row in rows) for key in rows[0]}
        for name, rows in results.items()
    }


def write_table(path, rows, shown=None):
    """Save rows as CSV, and print some or all of their columns."""
    path.parent.mkdir(parents=True, exist_ok=True)
    columns = list(dict.fromkeys(key for row in rows for key in row))
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows(rows)
    shown = shown or columns
    cells = [[f"{v:.3g}" if isinstance(v := row.get(key, ""), float) else str(v) for key in shown] for row in rows]
    widths = [max(map(len, column)) for column in zip(shown, *cells)]
    for line in (shown, *cells):
        print("  ".join(text.rjust(width) for text, width in zip(line, widths)), flush=True)
