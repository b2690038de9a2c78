"""Pictures with matplotlib."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import ufl

from ..arrays import FloatArray, between
from ..parallel import collectively
from ..quadrature.measures import owned_seams
from ..tagging.layout import Layout
from ..tagging.seams import NONE
from .tessellation import named_fields, tessellate


def plot(
    field: Any,
    path: str | os.PathLike[str] | None = None,
    *,
    ax: Any = None,
    cells: bool = False,
    subdivisions: int | None = None,
    **style: Any,
) -> Any:
    """Draw a field and the interface. Collective; the picture is gathered on rank 0.

    Args:
        field: A function or UFL expression. Of a vector or tensor, the magnitude is drawn.
        path: Where to save the figure, if anywhere.
        ax: The matplotlib axes to draw in, on rank 0; by default those of a new figure.
        cells: Whether to outline the interface cells.
        subdivisions: As for `write`.
        style: For matplotlib's `tripcolor`, such as `cmap`, `vmin` and `vmax`.

    Returns:
        The axes on rank 0, and None on the other ranks.
    """
    layout, _ = named_fields({"field": field})
    shown = ufl.sqrt(ufl.inner(field, field)) if field.ufl_shape else field
    picture = tessellate(layout, {"field": shown}, subdivisions)
    owned = layout.interface_cells[: layout.interface_map.size_local]
    parts = layout.comm.gather(
        (picture, _curves(layout), layout.cells.corners(owned)[:, [*layout.cells.type.ring, 0]].T)
    )
    with collectively(layout.comm):
        if parts is None:
            return None
        try:
            from matplotlib import collections, pyplot
        except ImportError:
            raise ImportError("plot needs matplotlib. Install it, or use write for ParaView.") from None
        pictures, curves, outlines = zip(*parts)
        offsets = np.cumsum([0, *(len(p.points) for p in pictures)])
        quads = np.vstack([p.quads + offset for p, offset in zip(pictures, offsets)])
        x, y, _ = np.vstack([p.points for p in pictures]).T
        values = np.concatenate([p.fields["field"] for p in pictures])

        is_new = ax is None
        ax = pyplot.subplots(figsize=(6, 5), layout="compressed")[1] if is_new else ax
        triangles = quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
        image = ax.tripcolor(x, y, values, triangles=triangles, **{"shading": "gouraud", "rasterized": True, **style})
        ax.figure.colorbar(image, ax=ax, label=getattr(field, "name", None))
        if cells:
            ax.add_collection(collections.LineCollection(list(np.vstack(outlines)), colors="white", linewidths=0.5))
        ax.add_collection(collections.LineCollection(list(np.vstack(curves)), colors="crimson", linewidths=1))
        ax.set(aspect="equal", xlim=layout.cells.box[:, 0], ylim=layout.cells.box[:, 1])
        if path is not None:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            ax.figure.savefig(path, dpi=130, bbox_inches="tight")
            if is_new:
                pyplot.close(ax.figure)
    return ax


def _curves(layout: Layout) -> FloatArray:
    """This rank's part of the interface, shape (arcs, points, 2)."""
    cut, ticks = layout.cut, np.linspace(0, 1, 5)
    arcs = cut.arcs.select(np.flatnonzero(cut.arcs.cell < layout.cut_map.size_local))
    x = cut.frame(arcs.cell, between(arcs.start, arcs.end, ticks)).point
    if layout.has_pieces:
        seams = layout.seams.arcs.select(owned_seams(layout) & (layout.seams.segments[0] != NONE))
        x = np.concatenate([x, seams.at(layout.arrangement.curves, ticks, 0)[0]], axis=1)
    return x.transpose(1, 2, 0)
