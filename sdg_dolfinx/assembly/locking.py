"""Warnings of a stiff material that its space does not let turn freely, so that it acts as if it were pinned."""

from collections.abc import Sequence

import numpy as np

from ..arrays import place
from ..diagnostics import warn
from ..parallel import on_any_rank
from ..spaces.space import FunctionSpace
from .form import Form
from .stiffness import Stiffness

_STIFF = 30
"""Times the softest material. Below this, turning costs no more than the usual error."""


def warn_of_locking(row: Sequence[Form | None], number: int, stiffness: Stiffness) -> None:
    """Of one row of blocks, whose diagonal block has this number and this stiffness. Collective."""
    V = None if (form := row[number]) is None or not form.has_flux else form.spaces[0]
    if not isinstance(V, FunctionSpace):
        return
    if V.value_shape:
        _warn_of_coats(V, stiffness)
    elif stiffness.contrast > _STIFF and any(other is not None and other.is_shear for other in row):
        _warn_of_components(V)


def _warn_of_coats(V: FunctionSpace, stiffness: Stiffness) -> None:
    layout = V._layout
    if V.degree > 1 or not layout.has_pieces or V._pieces.tangents is None:
        return
    is_stiff = V._is_filled & (V._is_sided | (stiffness.beta > _STIFF * stiffness.beta.min()))
    pieces = np.flatnonzero(V._pieces.tangents.cannot_turn & is_stiff[layout.split.material])
    if places := [x for some in layout.comm.allgather(layout.split.frames.centre.T[pieces[:1]]) for x in some]:
        warn(
            f"At degree 1, the thin curved layer near {place(places[0])} can neither turn nor bend freely, and so is "
            "far too stiff. Raise the degree."
        )


def _warn_of_components(V: FunctionSpace) -> None:
    layout = V._layout
    curves = np.append(layout.cut.curve, layout.split.frames.curve if layout.has_pieces else []).astype(int)
    if on_any_rank(layout.comm, not layout.arrangement.curves.is_straight[curves[curves >= 0]].all()):
        warn(
            "These scalar unknowns look like the components of a displacement or a velocity. In scalar spaces a stiff "
            "body with a curved outline cannot turn freely. Use one space with shape=(2,)."
        )
