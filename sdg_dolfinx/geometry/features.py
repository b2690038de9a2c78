"""The places toward which cells are subdivided: corners, junctions, necks and tight bends."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..arrays import BoolArray, FloatArray, cross, dot, length
from .arrangement import Arrangement

CORNER_ERROR = 2e-7
"""What the model of `_corner_sizes` may leave of each corner's error, unless there are too many corners."""

LEAST_BUDGET = 1000
"""Levels of subdivision that all corners together may take, on any mesh."""

_MOST_LEVELS = 14


class Features(NamedTuple):
    """Points, and the diameters that leaves may have there.

    Attributes:
        x: Shape (2, features).
        size: Shape (features,).
        splits_above: Cells with a larger diameter are split for it, whichever element they could have had.
    """

    x: FloatArray
    size: FloatArray
    splits_above: FloatArray


def features_of(arrangement: Arrangement, box: FloatArray, diameter: float, num_cells: int) -> Features:
    """For a mesh with this box and this largest cell diameter."""

    def in_box(x: FloatArray) -> BoolArray:
        margin = 100 * arrangement.tolerance
        return ((x >= box[0, :, None] - margin) & (x <= box[1, :, None] + margin)).all(axis=0)

    nodes, necks, segments = arrangement.nodes, arrangement.necks, arrangement.segments
    sharp = in_box(nodes.x) & (nodes.angle > 1e-3)
    corner_sizes = _corner_sizes(
        nodes.x[:, sharp],
        nodes.angle[sharp],
        nodes.grain[sharp],
        float(length(box[1] - box[0])),
        diameter,
        max(LEAST_BUDGET, num_cells / 32),
    )
    # The field in a neck changes over the length in which the gap doubles.
    neck_sizes = 0.4 * np.maximum(np.sqrt(necks.gap * necks.radius), 2e-4 * necks.radius)
    first, last = segments.velocity.swapaxes(0, 1)
    turn = np.abs(np.arctan2(cross(first, last), dot(first, last)))
    # A ripple that turns the curve by next to nothing needs no leaves, however tight it is.
    bent = turn > 0.02
    radii = np.maximum(segments.lengths[bent] / turn[bent], arrangement.labels.grain[bent])

    x = np.hstack([nodes.x[:, sharp], necks.x, segments.middles[:, bent]])
    size = np.concatenate([corner_sizes, neck_sizes, radii])
    # A cell that is a few radii wide may have a Frenet element.
    splits_above = np.concatenate([corner_sizes, neck_sizes, 4 * radii])
    keep = (size < diameter) & in_box(x)
    return Features(x[:, keep], size[keep], splits_above[keep])


def _corner_sizes(
    x: FloatArray, angle: FloatArray, grain: FloatArray, extent: float, diameter: float, budget: float
) -> FloatArray:
    """Sizes at which all corners have equal errors, and together take no more than a budget of levels.

    A corner dominates the field up to the distance d of its peers. With leaves of size s, the energy's relative
    error is about (angle · d / extent)² (s / d)^(4/3).
    """
    reach = np.full(len(angle), extent)
    strength = np.floor(np.log2(angle))
    for each in np.unique(strength):
        peers, own = KDTree(x[:, strength >= each - 1].T), strength == each
        reach[own] = np.minimum(peers.query(x[:, own].T, k=[4])[0][:, 0], extent / 2)
    whole_error = (angle * reach / extent) ** 2
    for allowed in CORNER_ERROR * 1.5 ** np.arange(60):
        with np.errstate(divide="ignore"):
            size = np.where(whole_error > allowed, reach * (allowed / whole_error) ** 0.75, np.inf)
        size = np.maximum(size, np.maximum(grain, diameter / 2**_MOST_LEVELS))
        if np.ceil(np.log2(np.maximum(diameter / size, 1))).sum() <= budget:
            break
    return size
