"""The places toward which cells are subdivided: corners, junctions, necks and tight bends."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, in_box, length, taken, tree_of
from .arrangement import Arrangement
from .proximity import nearby_pairs

CORNER_ERROR = 2e-7
"""What the model of `corner_features` may leave of each corner's error, unless there are too many corners."""

LEAST_BUDGET = 1000
"""Levels of subdivision that all corners together may take, on any mesh."""

TRIPLE_ERROR = 2e-5
"""Likewise for a junction of three arcs, once those need more than a `_TRIPLES_SHARE` of the budget.

Grains then have half the pieces, and an error near 1e-6 at a contrast of 10 and 1e-5 at 1,000.
"""

_TRIPLES_SHARE = 0.25

NARROW_NECK, WIDEST_NECK = 0.25, 1
"""In cell diameters. A gap below the first splits cells by itself, and one above the second never does."""

_BOUNDS = CORNER_ERROR * 1.5 ** np.arange(60)

_MOST_LEVELS = 14

_LEAST_GAP = 1e6
"""In tolerances."""


class Scale(NamedTuple):
    """What features must know of a mesh.

    Attributes:
        box: Shape (2, 2).
        diameter: Of its largest cell.
        budget: Levels of subdivision that all corners together may take.
    """

    box: FloatArray
    diameter: float
    budget: float

    @classmethod
    def of(cls, box: FloatArray, diameter: float, num_cells: int) -> "Scale":
        return cls(box, diameter, max(LEAST_BUDGET, num_cells / 32))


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

    @classmethod
    def joined(cls, *parts: "Features") -> "Features":
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts)))

    def select(self, rows: BoolArray) -> "Features":
        return Features(*taken(rows, *self))

    def repeated(self, shifts: FloatArray, scale: Scale) -> "Features":
        """The copies that land in the mesh's box or right beside it, for shifts of shape (shifts, 2)."""
        copies = Features.joined(*(self._replace(x=self.x + shift[:, None]) for shift in shifts))
        return copies.select(in_box(copies.x, scale.box, NARROW_NECK * scale.diameter))


_NONE = Features(np.empty((2, 0)), np.empty(0), np.empty(0))


def features_of(arrangement: Arrangement, scale: Scale) -> tuple[Features, Features]:
    """Of the interface by itself: those that call for pieces, and the wide necks, which only gain from them."""
    nodes, margin = arrangement.nodes, 100 * arrangement.tolerance
    if not (nodes.x.size or arrangement.necks.x.size or (arrangement.radii < scale.diameter).any()):
        return _NONE, _NONE
    inside = in_box(nodes.x, scale.box, margin)
    x, angle, grain, is_triple = taken(inside, nodes.x, nodes.angle, nodes.grain, nodes.is_triple)
    corners = corner_features(x, angle, grain, is_triple, scale)
    necks, is_wide = neck_features(*arrangement.necks[:3]), arrangement.necks.gap > NARROW_NECK * scale.diameter
    urgent, wide = (
        each.select((each.size < scale.diameter) & in_box(each.x, scale.box, margin))
        for each in (Features.joined(corners, necks.select(~is_wide), _bends(arrangement)), necks.select(is_wide))
    )
    return keeping_slivers(urgent, *arrangement.necks[:3], arrangement.tolerance), wide


def neck_features(x: FloatArray, gap: FloatArray, radius: FloatArray) -> Features:
    """The field in a neck changes over the length in which the gap doubles."""
    size = 0.4 * np.maximum(np.sqrt(gap * radius), 2e-4 * radius)
    return Features(x, size, size)


def keeping_slivers(
    features: Features, x: FloatArray, gap: FloatArray, radius: FloatArray, tolerance: float
) -> Features:
    """With leaves at these necks so large that their slivers are not too thin to keep.

    A sliver that is left out bridges the neck, and puts a step into the interface.
    """
    least = _LEAST_GAP * tolerance
    floors = neck_features(x, np.full(len(gap), least), radius).select(gap < least)
    neck, near = nearby_pairs(floors.x, floors.size, features.x, 0)
    size = features.size.copy()
    np.maximum.at(size, near, floors.size[neck])
    return features._replace(size=size)


def _bends(arrangement: Arrangement) -> Features:
    radii = arrangement.radii
    # A cell that is a few radii wide may have a Frenet element.
    return Features(arrangement.segments.middles, radii, 4 * radii)


def unresolved_arcs(arrangement: Arrangement, scale: Scale) -> IntArray:
    """Those with a bend tighter than a cell. It distorts their Frenet coordinates for many cells around."""
    return np.unique(arrangement.arc[arrangement.radii < scale.diameter])


def corner_features(
    x: FloatArray, angle: FloatArray, grain: FloatArray, is_triple: BoolArray, scale: Scale
) -> Features:
    """With sizes at which all corners have equal errors, and together keep to the budget.

    A corner dominates the field up to the distance d of its peers. With leaves of size s, the energy's relative
    error is about (angle · d / extent)² (s / d)^(4/3).
    """
    x, angle, grain, is_triple = taken(angle > 1e-3, x, angle, grain, is_triple)
    if not len(angle):
        return _NONE
    extent, (_, diameter, budget) = float(length(scale.box[1] - scale.box[0])), scale
    reach = np.full(len(angle), extent)
    strength = np.floor(np.log2(angle))
    for each in np.unique(strength):
        peers, own = tree_of(x[:, strength >= each - 1]), strength == each
        reach[own] = np.minimum(peers.query(x[:, own].T, k=[4])[0][:, 0], extent / 2)
    whole_error, least = (angle * reach / extent) ** 2, np.maximum(grain, diameter / 2**_MOST_LEVELS)

    def sizes(allowed: FloatArray) -> FloatArray:
        with np.errstate(divide="ignore"):
            return np.maximum(np.where(whole_error > allowed, reach * (allowed / whole_error) ** 0.75, np.inf), least)

    def least_bound(floor: FloatArray | float, counted: BoolArray | bool, most: float) -> float:
        """On the error, at which the counted corners keep to this many levels."""

        def fits(bound: float) -> bool:
            levels = np.ceil(np.log2(np.maximum(diameter / sizes(np.maximum(bound, floor)), 1)))
            return bool((levels * counted).sum() <= most)

        return CORNER_ERROR if fits(CORNER_ERROR) else _BOUNDS[bisect_left(_BOUNDS[:-1], True, key=fits)]

    floor = min(least_bound(0, is_triple, _TRIPLES_SHARE * budget), TRIPLE_ERROR) * is_triple
    size = sizes(np.maximum(least_bound(floor, True, budget), floor))
    return Features(x, size, size)
