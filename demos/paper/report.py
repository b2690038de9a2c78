"""The progress, the table and the picture of one study. Only rank 0 prints and writes."""

import csv
from collections import defaultdict

from mpi4py import MPI

from matplotlib.figure import Figure
from tqdm import tqdm

COMM = MPI.COMM_WORLD
MARKERS = "osv^Dx+*"


def say(line):
    if COMM.rank == 0:
        print(line, flush=True)


class Report:
    def __init__(self, folder, name, quick):
        self.folder, self.name, self.quick, self.rows = folder, name, quick, []
        folder.mkdir(parents=True, exist_ok=True)

    def __enter__(self):
        self._bar = tqdm(unit=" runs", leave=False, disable=COMM.rank > 0 or None)
        return self

    def __exit__(self, *_):
        self._bar.close()

    def add(self, **row):
        """Count a row, and keep the table on disk up to date."""
        self.rows.append(row)
        self._bar.update()
        if COMM.rank == 0:
            with (self.folder / f"{self.name}.csv").open("w", newline="") as file:
                writer = csv.DictWriter(file, list(row))
                writer.writeheader()
                writer.writerows(self.rows)

    def save(self, figure, suffix=""):
        if COMM.rank == 0:
            figure.savefig(self.folder / f"{self.name}{suffix}.png", dpi=110)

    def plot(self, x, columns, label, title="", scale="log", rows=None):
        """A row of panels for each title, with one panel for each column and one line for each label.

        `label` and `title` are formats that the rows fill in.
        """
        if COMM.rank > 0:
            return
        panels = defaultdict(lambda: defaultdict(list))
        for row in rows or self.rows:
            panels[title.format(**row)][label.format(**row)].append(row)
        figure = Figure(figsize=(4.4 * len(columns) + 1.6, 3.5 * len(panels)), layout="constrained")
        for axes, (heading, lines) in zip(figure.subplots(len(panels), len(columns), squeeze=False), panels.items()):
            for ax, column in zip(axes, columns):
                for k, (name, line) in enumerate(lines.items()):
                    values = [row[x] for row in line], [row[column] for row in line]
                    ax.plot(*values, marker=MARKERS[k % len(MARKERS)], fillstyle="none", label=name)
                ax.set(
                    xscale=scale,
                    yscale="log",
                    xlabel=x.replace("_", " "),
                    ylabel=column.replace("_", " "),
                    title=heading,
                )
                if x == "N":
                    sizes = sorted({row[x] for row in self.rows})
                    ax.set_xticks(sizes, map(str, sizes))
                    ax.set_xticks([], minor=True)
                ax.grid(alpha=0.3)
            axes[-1].legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
        self.save(figure)
