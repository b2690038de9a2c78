"""Making a layout periodic: with copies of the shapes that cross its sides, and subdivision across those."""

from typing import Any

import numpy as np

from ..arrays import FloatArray, place
from ..diagnostics import warn
from ..geometry.curves import GeometryError
from ..interfaces.resolution import shapes_of, stray_points
from ..parallel import one_place
from .layout import Layout
from .periodic import Periodicity
from .sorting import cells_to_split

_FIRST = "Make the periodic space before any other use of the CutMesh"


def periodicity_of(layout: Layout, periods: FloatArray) -> Periodicity:
    """The one for these vectors. The layout changes if it must, and still may. Collective."""
    if (key := periods.tobytes()) in layout.periodicities:
        return layout.periodicities[key]
    found = Periodicity(layout, periods)
    strays = stray_points(found.closed.values(), layout.arrangement, layout.cells, periods)
    lacks_copies = bool(found.closed) and (found.mismatch is not None or strays.size > 0)
    coarse = _lacking_leaves(layout, periods)
    changes = not layout.is_relied_on and (lacks_copies or coarse is not None)
    if changes:
        layout.lay_out(periods, lacks_copies)
        found = Periodicity(layout, periods)
    elif lacks_copies:
        _check_copies(layout, found, strays)
    if found.mismatch is not None and not (lacks_copies and _open_shapes_repeat(layout, found)):
        if changes:
            layout.lay_out()
        raise GeometryError(f"{_in_words(found.mismatch)} Make it repeat with the mesh.")
    if coarse and not changes:
        warn(f"The cells near {coarse} are not subdivided for a neck or corner across their side. {_FIRST}.")
    layout.periodicities[key] = found
    return found


def _open_shapes_repeat(layout: Layout, found: Periodicity) -> bool:
    """By themselves. They may seem not to, where one lies along a side and hides a closed shape. Collective."""
    shapes: list[Any] = [shape for k, shape in enumerate(shapes_of(layout.interface)) if k not in found.closed]
    try:
        return not shapes or Periodicity(Layout(layout.mesh, shapes), found.periods).mismatch is None
    except GeometryError:
        return False


def _in_words(mismatch: FloatArray) -> str:
    return f"The interface meets a periodic side at {place(mismatch)}, but not the opposite side there."


def _check_copies(layout: Layout, found: Periodicity, strays: FloatArray) -> None:
    """Of a layout that can get no more."""
    remedy = f"{_FIRST}, which then repeats its closed shapes, or list their copies yourself."
    if found.mismatch is not None:
        raise GeometryError(f"{_in_words(found.mismatch)} {remedy}")
    if (is_bare := ~np.isin(layout.arrangement.material_at(strays), list(found.closed))).any():
        where = place(strays[:, is_bare.argmax()])
        raise GeometryError(f"A shape outside the periodic cell has no copy at {where}. {remedy}")


def _lacking_leaves(layout: Layout, periods: FloatArray) -> str | None:
    """The place of a cell that only the periods would split. Collective."""
    cells = cells_to_split(layout.cells, layout.arrangement, periods)
    return one_place(layout.comm, layout.cells.centres[:, cells[~layout.is_split[cells]]])
