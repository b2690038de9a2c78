"""Warnings of a stiff material or contact that its space does not let move freely."""

from collections.abc import Sequence

import numpy as np

from ..arrays import place
from ..diagnostics import warn
from ..elements.tangents import off_tangent
from ..parallel import collectively, on_any_rank, one_place
from ..quadrature.batches import INTERFACE
from ..spaces.space import FunctionSpace
from .form import Form
from .stiffness import Stiffness

_STIFF = 30
"""Times the softest material. Below this, turning costs no more than the usual error."""

_STIFF_SPRING = 0.02
"""The energy that a unit strain leaves in a cell's springs, over that in the cell. Errors then reach per cents."""


def warn_of_locking(row: Sequence[Form | None], number: int, stiffness: Stiffness) -> None:
    """Of one row of blocks, whose diagonal block has this number and this stiffness. Collective."""
    V = None if (form := row[number]) is None or not form.has_flux else form.spaces[0]
    if form is None or not isinstance(V, FunctionSpace):
        return
    if V.value_shape:
        _warn_of_coats(V, stiffness)
    if V._is_affine:
        _warn_of_springs(form, V, stiffness)
    elif stiffness.contrast > _STIFF and any(other is not None and other.is_shear for other in row):
        _warn_of_components(V)


def _warn_of_coats(V: FunctionSpace, stiffness: Stiffness) -> None:
    layout = V._layout
    if V.degree > 1 or not layout.has_pieces or V._pieces.tangents is None:
        return
    is_stiff = V._is_filled & (V._may_part | (stiffness.beta > _STIFF * stiffness.beta.min()))
    pieces = np.flatnonzero(V._pieces.tangents.cannot_turn & is_stiff[layout.split.material])
    if where := one_place(layout.comm, layout.split.frames.centre[:, pieces]):
        warn(
            f"At degree 1, the thin curved layer near {where} can neither turn nor bend freely, and so is far too "
            "stiff. Raise the degree."
        )


def _warn_of_springs(form: Form, V: FunctionSpace, stiffness: Stiffness) -> None:
    """With x and y, no function vanishes on an arc, and two traces differ, by what degree m misses of that arc."""
    if form.spaces[1] is not V or not any(each.kind == INTERFACE for each in form.surface_integrals):
        return
    cut, worst = V._layout.cut, [(0.0, 0.0, 0.0)]
    with collectively(form.comm):
        powers = off_tangent(cut.curves, cut.curve, cut.interval[0], cut.interval[1], V.degree + 2)[1]
        softer = np.where(V._is_filled, stiffness.beta, np.inf)[V._layout.side_materials].min(axis=1)
        share = np.square(powers[:, -2:]).sum(axis=1) / (softer * cut.diameter) * ~cut.curves.is_straight[cut.curve]
        for integral in (each for each in form.surface_integrals if each.kind == INTERFACE):
            terms = [(v, u) for v, u in integral.program.terms if not (v.derivative or u.derivative)]
            for batch in integral.batches() if terms else ():
                points, factors = batch.sides[None], integral.program.coefficients(batch.sides)
                assert points.frenet is not None
                springs = np.max([np.abs(np.broadcast_to(factors[term], points.shape)) for term in terms], axis=(0, 2))
                found = springs * share[points.frenet.cell]
                worst.append((found.max(), *points.x[:, found.argmax(), 0]))
    found, *where = max(form.comm.allgather(max(worst)))
    if found > _STIFF_SPRING:
        warn(
            f"The term on the curve near {place(np.array(where))} is so stiff that it locks the cells there. Make it "
            "softer or raise the degree. For a perfect bond use a continuous space, and for a fixed value dirichletbc."
        )


def _warn_of_components(V: FunctionSpace) -> None:
    layout = V._layout
    curves = np.append(layout.cut.curve, layout.split.frames.curve if layout.has_pieces else []).astype(int)
    if on_any_rank(layout.comm, not layout.arrangement.curves.is_straight[curves[curves >= 0]].all()):
        warn(
            "These scalar unknowns look like the components of a displacement or a velocity. In scalar spaces a stiff "
            "body with a curved outline cannot turn freely. Use one space with shape=(2,)."
        )
