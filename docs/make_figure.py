"""Draw docs/images/cells.png from the package's own geometry: `python docs/make_figure.py`."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

import sdg_dolfinx as sdg
from sdg_dolfinx.arrays import gauss

FRENET, SPLIT, NEIGHBOUR, SEAM, SIDES = "#f6c987", "#a9d4ee", "#e9e9e9", "#1f6fb0", np.array(["#b2412f", "#2b7a4b"])
EVEN = np.linspace(0, 1, 20)


def fill_cells(ax, layout, cells, colour):
    corners = layout.cells.corners(cells)[:, [0, 1, 3, 2]].T
    ax.add_collection(PolyCollection(corners, facecolors=colour, edgecolors="0.45", linewidths=0.6))


def draw_interface(ax, layout):
    segments = layout.arrangement.segments
    t = segments.t[0, :, None] + np.diff(segments.t, axis=0).T * EVEN
    x = layout.arrangement.curves.derivatives(segments.curve[:, None], t, 0)[0]
    ax.add_collection(LineCollection(x.transpose(1, 2, 0), colors="k", linewidths=1.8))


def draw_strips(ax, cut, cell):
    strips = cut.strips.select(cut.strips.cell == cell)
    ends = cut.fill(strips, EVEN[[0, -1]], EVEN[[0, -1]])[1]
    ax.add_collection(LineCollection(ends.reshape(2, -1, 2).transpose(1, 2, 0), colors="0.35", linewidths=0.6))
    points, x, _ = cut.fill(strips, gauss(3)[0], gauss(2)[0])
    ax.scatter(*x.reshape(2, -1), s=7, c=SIDES[points.side].repeat(x.shape[2]), zorder=3)
    origin = cut.curves.frame(cut.curve[cell], cut.interval[1, cell] - 0.08 * np.diff(cut.interval[:, cell])[0])
    for name, way in (("η", origin.normal), ("ξ", origin.tangent)):
        tip = origin.point + 0.03 * way
        ax.annotate(name, origin.point, tip, arrowprops={"arrowstyle": "<-", "shrinkB": 0}, ha="center", va="center")


def frame(ax, centre, half, title):
    ax.set(xlim=centre[0] + half * np.array([-1, 1]), ylim=centre[1] + half * np.array([-1, 1]), aspect=1)
    ax.set(xticks=[], yticks=[], title=title)


msh = mesh.create_unit_square(MPI.COMM_SELF, 14, 14, mesh.CellType.quadrilateral)
corner = (0.665, 0.4)
layout = sdg.CutMesh(msh, [sdg.Circle((0.3, 0.68), 0.19), sdg.Polygon([corner, (1.2, 0.9), (1.2, -0.3)])])._layout
figure = Figure(figsize=(10.5, 3.8), layout="constrained")
whole, frenet, split = figure.subplots(1, 3)

for ax in (whole, split):
    for cells, colour in (
        (layout.regular_cells, "w"),
        (layout.band_cells, NEIGHBOUR),
        (layout.cut.cells, FRENET),
        (layout.split.cells, SPLIT),
    ):
        fill_cells(ax, layout, cells, colour)
seams = layout.seams.arcs.at(layout.arrangement.curves, EVEN)[0]
split.add_collection(LineCollection(seams.transpose(1, 2, 0), colors=SEAM, linewidths=0.6))

centres = layout.cut.corners.mean(axis=1)
cell = np.hypot(centres[0] - 0.46, centres[1] - 0.75).argmin()
fill_cells(frenet, layout, layout.cut.cells[[cell]], FRENET)
draw_strips(frenet, layout.cut, cell)

for ax in figure.axes:
    draw_interface(ax, layout)
frame(whole, (0.5, 0.5), 0.5, "Frenet cells, split cells, neighbours")
frame(frenet, centres[:, cell] + (0, 0.015), 0.066, "A Frenet cell: strips and Gauss points")
frame(split, corner, 0.11, "Split cells: pieces and seams")
figure.savefig(Path(__file__).with_name("images") / "cells.png", dpi=85)
