"""Warnings of data whose sign makes the interface problem ill posed."""

from typing import Any

import ufl

from ..assembly.assemble import assemble_scalar
from ..diagnostics import warn
from ..parallel import collectively, one_place
from ..pointwise.program import Program
from ..pointwise.terminals import MaterialValues
from ..spaces.space import FunctionSpace


def warn_of_negative_beta(V: FunctionSpace, beta: Any) -> None:
    """On regular cells, by their centres. A change of sign among the others is refused. Collective."""
    if isinstance(beta, MaterialValues) and beta.values.min() >= 0:
        return
    layout, cells = V._layout, V._layout.regular_cells
    cells = cells[V._is_filled[layout.material[cells]]]
    with collectively(layout.comm):
        points = layout.points(cells, x=layout.cells.centres[:, cells, None])
        if beta.ufl_shape:
            mean, half = (beta[0, 0] + beta[1, 1]) / 2, (beta[0, 0] - beta[1, 1]) / 2
            beta = mean - (1 - 1e-9) * ufl.sqrt(half**2 + (beta[0, 1] + beta[1, 0]) ** 2 / 4)
        cells = cells[Program.of(beta).values(points)[:, 0] < 0] if len(cells) else cells
    if where := one_place(layout.comm, layout.cells.centres[:, cells]):
        warn(f"beta is negative near {where}, so the problem is not elliptic, and its solution may mean nothing.")


def warn_of_negative_resistance(negative_part: ufl.Form | None) -> None:
    """From the integral of that part, unless the resistance is numbers. Collective."""
    if negative_part is not None and assemble_scalar(negative_part):
        warn("resistance is negative on a part of the interface, so the solution may mean nothing.")
