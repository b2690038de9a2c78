"""Pictures with matplotlib."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import FloatArray, IntArray, between, least_of, length
from ..parallel import collectively
from ..pointwise.terminals import MaterialValues
from ..quadrature.measures import owned_seams
from ..tagging.cut_mesh import CutMesh
from ..tagging.layout import Layout
from ..tagging.seams import NONE
from .tessellation import named_fields, tessellate, twice_the_areas

_TICKS = np.linspace(0, 1, 5)

_PEAKS = 0.002
"""The share of the area in which values may lie beyond the colours."""

_EXTENDS = {"": "neither", "minmax": "both"}

_ARROWS = 22
"""Along the longer side of the mesh."""


def plot(
    field: Any,
    path: str | os.PathLike[str] | None = None,
    *,
    ax: Any = None,
    cells: bool = False,
    arrows: bool = True,
    subdivisions: int | None = None,
    **style: Any,
) -> Any:
    """Draw a field or a cut mesh, and the interface. Collective; the picture is gathered on rank 0.

    Args:
        field: A function or UFL expression; of a vector or tensor, the colour is the magnitude. Or a `CutMesh`, for its
            materials, cells and pieces.
        path: Where to save the figure, if anywhere.
        ax: The matplotlib axes to draw in, on rank 0; by default those of a new figure.
        cells: Whether to outline the interface cells.
        arrows: Whether a vector gets them.
        subdivisions: As for `write`.
        style: For matplotlib's `tripcolor`, such as `cmap`, `vmin` and `vmax`. By default the colours leave out
            the peak of a singularity, and the colour bar then ends in a point.

    Returns:
        The axes on rank 0, and None on the other ranks.
    """
    if is_cut := isinstance(field, CutMesh):
        shapes = np.resize([0, 2, 3, 4, 5, 6, 7], field._layout.num_materials - 1)
        field = MaterialValues(field._layout, np.append(shapes, 1))
        style = {"cmap": "Pastel2", "vmin": -0.5, "vmax": 7.5, "shading": "flat"} | style
    layout, fields = named_fields({"field": field})
    picture = tessellate(layout, fields, subdivisions)
    owned = layout.interface_cells[: layout.interface_map.size_local]
    lines = [(_outlines(layout, owned), "white", 0.5)] if cells else []
    if is_cut:
        lines = [(_outlines(layout, layout.regular_cells), "0.6", 0.3), (_outlines(layout, owned), "0.2", 0.6)]
        lines.append((_seams(layout, on_interface=False), "royalblue", 0.4))
    parts = layout.comm.gather((picture, [*lines, (_curves(layout), "crimson", 1)]))
    with collectively(layout.comm):
        if parts is None:
            return None
        try:
            from matplotlib import collections, pyplot
        except ImportError:
            raise ImportError("plot needs matplotlib. Install it, or use write for ParaView.") from None
        pictures, lines_of_ranks = zip(*parts)
        offsets = np.cumsum([0, *(len(p.points) for p in pictures)])
        quads = np.vstack([p.quads + offset for p, offset in zip(pictures, offsets)])
        x = np.vstack([p.points for p in pictures])[:, :2]
        values = np.concatenate([p.fields["field"] for p in pictures])
        colours = np.linalg.norm(values.reshape(len(x), -1), axis=1) if field.ufl_shape else values

        is_new = ax is None
        ax = pyplot.subplots(figsize=(6, 5), layout="compressed")[1] if is_new else ax
        triangles = quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
        limits = {} if is_cut or "norm" in style else _limits_of_peaks(x[quads], colours[quads])
        clipped = "".join(name[1:] for name in limits if name not in style)
        style = limits | style
        image = ax.tripcolor(*x.T, colours, triangles=triangles, **{"shading": "gouraud", "rasterized": True, **style})
        if not is_cut:
            ax.figure.colorbar(image, ax=ax, label=getattr(field, "name", None), extend=_EXTENDS.get(clipped, clipped))
        for kind in zip(*lines_of_ranks):
            paths = list(np.vstack([each[0] for each in kind]))
            ax.add_collection(collections.LineCollection(paths, colors=kind[0][1], linewidths=kind[0][2]))
        if arrows and field.ufl_shape in ((2,), (3,)):
            _draw_arrows(ax, x[quads], values[quads, :2].mean(axis=1))
        ax.set(aspect="equal", xlim=layout.cells.box[:, 0], ylim=layout.cells.box[:, 1])
        if path is not None:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            ax.figure.savefig(path, dpi=130, bbox_inches="tight")
            if is_new:
                pyplot.close(ax.figure)
    return ax


def _limits_of_peaks(corners: FloatArray, values: FloatArray) -> dict[str, float]:
    """Where a singularity would take most of the range of colours, and leave the rest of the picture in one."""
    rows = np.flatnonzero(np.isfinite(values).all(axis=1))
    if not len(rows):
        return {}
    rows = rows[np.argsort(values[rows].mean(axis=1))]
    area = np.cumsum(np.abs(twice_the_areas(corners[rows])))
    low, high = values[rows[np.searchsorted(area, area[-1] * np.array([_PEAKS, 1 - _PEAKS]))]].mean(axis=1)
    excess = {"vmin": (low, low - values[rows].min()), "vmax": (high, values[rows].max() - high)}
    return {name: limit for name, (limit, beyond) in excess.items() if beyond > 2 * (high - low) > 1e-6 * beyond}


def _draw_arrows(ax: Any, corners: FloatArray, vectors: FloatArray) -> None:
    """One in each square of a lattice, at the small quadrilateral that is nearest to its middle."""
    x = corners.mean(axis=1)
    spacing = np.ptp(corners, axis=(0, 1)).max() / _ARROWS
    square, within = np.divmod((x - corners.min(axis=(0, 1))) / spacing, 1)
    rows = least_of(square @ [_ARROWS + 1, 1], length(within.T - 0.5))
    sizes = length(vectors[rows].T)
    # The few that a singularity makes long are cut short.
    if (longest := np.percentile(sizes, 90)) > 0:
        shown = vectors[rows] * (0.8 * spacing / np.maximum(sizes, longest))[:, None]
        ax.quiver(*x[rows].T, *shown.T, angles="xy", scale_units="xy", scale=1, pivot="mid", color="white", width=0.003)


def _outlines(layout: Layout, cells: IntArray) -> FloatArray:
    return layout.cells.corners(cells)[:, [*layout.cells.type.ring, 0]].T


def _seams(layout: Layout, on_interface: bool) -> FloatArray:
    if not layout.has_pieces:
        return np.empty((0, len(_TICKS), 2))
    seams = layout.seams
    is_chosen = seams.segments[0] != NONE if on_interface else (seams.segments[0] == NONE) & (seams.facet == NONE)
    arcs = seams.arcs.select(owned_seams(layout) & is_chosen)
    return arcs.at(layout.arrangement.curves, _TICKS, 0)[0].transpose(1, 2, 0)


def _curves(layout: Layout) -> FloatArray:
    """This rank's part of the interface, shape (arcs, points, 2)."""
    cut = layout.cut
    arcs = cut.arcs.select(np.flatnonzero(cut.arcs.cell < layout.cut_map.size_local))
    x = cut.frame(arcs.cell, between(arcs.start, arcs.end, _TICKS)).point
    return np.vstack([x.transpose(1, 2, 0), _seams(layout, on_interface=True)])
