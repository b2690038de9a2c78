"""A warning of junctions whose singularity is too strong for any subdivision.

Around a junction u behaves as r^λ, and the share (s / d)^(2λ) of its energy within the distance d lies within s. Where
two stiff bodies meet in a point, λ falls as one over the root of the contrast.
"""

import numpy as np

from ..arrays import FloatArray, rows_of, tree_of
from ..diagnostics import warn
from ..geometry.arrangement import Ends
from ..parallel import one_place
from ..spaces.space import FunctionSpace

_STRONG = 0.2
"""Of λ. A checkerboard has it at a contrast of 40."""

_HARMFUL = 0.01
"""Of the energy, within the smallest leaves."""


def warn_of_point_contacts(V: FunctionSpace, beta: FloatArray) -> None:
    """For these typical coefficients of the materials. Collective."""
    layout, beta = V._layout, beta * V._is_filled
    if not (layout.has_pieces and V._is_continuous) or beta.max() * _STRONG**2 < beta[V._is_filled].min():
        return
    arrangement = layout.arrangement
    x, exponents = _exponents(arrangement.ends, beta[arrangement.labels.materials])
    x, exponents = x[:, exponents < _STRONG], exponents[exponents < _STRONG]
    if not len(exponents):
        return
    cells, found = layout.cells.cells_holding(x, arrangement.tolerance)
    pieces, row = rows_of(layout.piece_cells, cells)
    sizes = np.full(len(exponents), np.inf)
    np.minimum.at(sizes, found[row], layout.split.size[pieces])
    extent = np.ptp(layout.cells.box, axis=0).max()
    reach = np.minimum(tree_of(arrangement.nodes.x).query(x.T, k=[2])[0][:, 0], extent / 2)
    is_harmful = np.isfinite(sizes) & ((sizes / reach) ** (2 * exponents) > _HARMFUL)
    if where := one_place(layout.comm, x[:, is_harmful & layout.cells.holds(x, arrangement.hairline)]):
        warn(
            f"Two stiff bodies meet in a point at {where}. At this contrast no mesh resolves what passes through it, "
            "so the result may be far off, and barely changes with finer cells. Give the contact a width or a gap."
        )


def _exponents(ends: Ends, beside: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The junctions of four or more sectors without a void, and a bound on λ that is close where that is small.

    It is from the second eigenvalue of −(β φ′)′ = λ² β φ around the junction, with one linear element in each sector.
    `beside` has β on the minus and the plus side of each segment.
    """
    angle, valence = np.arctan2(*ends.heading[::-1]), np.bincount(ends.node)[ends.node]
    order, left = np.lexsort((angle, ends.node)), beside[ends.segment, (1 - ends.sign) // 2]
    places, exponents = [np.empty((2, 0))], [np.empty(0)]
    for count in np.unique(valence[valence >= 4]):
        rows = order[valence[order] == count].reshape(-1, count)
        rows = rows[left[rows].all(axis=1)]
        widths = np.diff(angle[rows], append=angle[rows[:, :1]] + 2 * np.pi).clip(1e-6)
        beta = np.maximum(left[rows] / left[rows].max(axis=1, keepdims=True), 1e-8)
        first, second = np.eye(count), np.roll(np.eye(count), 1, axis=1)
        slopes, means = (np.einsum("si,sj->sij", hats, hats) for hats in (second - first, second + first))
        energy, mass = np.tensordot(beta / widths, slopes, 1), np.tensordot(beta * widths, means / 4 + slopes / 12, 1)
        inverse_root = np.linalg.inv(np.linalg.cholesky(mass))
        exponents.append(np.abs(np.linalg.eigvalsh(inverse_root @ energy @ inverse_root.swapaxes(1, 2))[:, 1]) ** 0.5)
        places.append(ends.x[:, rows[:, 0]])
    return np.hstack(places), np.concatenate(exponents)
