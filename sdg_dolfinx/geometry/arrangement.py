"""The visible arcs of all curves, which meet at their ends only, with the material on each side.

Every rank has the same arrangement, and it knows nothing of the cells. So all ties between curves are decided once.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, cross, dot, is_new, length, linked, run_ends
from .contacts import Necks
from .curves import CurveSet
from .precision import Precision
from .proximity import Nearest, clusters
from .segments import Segments

SAME_POINT = 8
"""Ends that are this many tolerances apart are one node."""


class Ends(NamedTuple):
    """The first ends of all runs of segments, and then their last ends.

    Attributes:
        segment: The one that ends there.
        t, x: Its parameter and its position.
        heading: The direction in which the run leaves that end.
        sign: 1 for a first end, and -1 for a last one.
        node: One number for all ends in one place.
    """

    segment: IntArray
    t: FloatArray
    x: FloatArray
    heading: FloatArray
    sign: IntArray
    node: IntArray

    @classmethod
    def of(cls, segments: Segments, run: IntArray, tolerance: float) -> "Ends":
        first = np.flatnonzero(is_new(run))
        segment, end = np.concatenate([first, run_ends(first, len(run))]), np.repeat([0, 1], len(first))
        x, velocity, sign = segments.x[:, end, segment], segments.velocity[:, end, segment], 1 - 2 * end
        heading = sign * velocity / length(velocity)
        return cls(segment, segments.t[end, segment], x, heading, sign, clusters(x, SAME_POINT * tolerance))


class Nodes(NamedTuple):
    """Corners and junctions.

    Attributes:
        x: Shape (2, nodes).
        angle: By which the interface turns; a right angle at a junction.
        is_loose: Whether some material's outline ends there.
        grain: Of the outlines that meet there.
        is_triple: Whether three arcs end there.
    """

    x: FloatArray
    angle: FloatArray
    is_loose: BoolArray
    grain: FloatArray
    is_triple: BoolArray


_NO_NODES = Nodes(np.empty((2, 0)), *(np.empty(0, dtype=kind) for kind in (float, bool, float, bool)))


class Labels(NamedTuple):
    """What is known of each segment.

    Attributes:
        run: Equal for neighbours on one curve between which no other curve meets it.
        materials: On its minus and its plus side, shape (segments, 2).
        is_shared: Whether it is a part of the plus material's own outline too.
        is_tied: Whether neither of the two encloses the other there, so that either could be its minus side.
        grain: Of its outline.
    """

    run: IntArray
    materials: IntArray
    is_shared: BoolArray
    is_tied: BoolArray
    grain: FloatArray


class Arrangement:
    """Segments that have two different materials beside them.

    Args:
        curves: All of them, hidden parts included.
        segments: The visible ones.
        labels: Of those.
        num_materials: The last is the outside.
        necks: Between visible segments.
        precision: Of the coordinates. Its `tolerance`, `thinnest` and `hairline` are attributes too.
        material_at: For points of shape (2, points) that are on no curve. By default, the nearest segment tells.
        has_nodes: False if every run is known to be a closed curve that meets no other.

    Attributes:
        arc: Of each segment. An arc is smooth and runs from node to node, or is a whole closed curve.
        arc_ends: The parameters of each arc's two nodes, or NaN; shape (2, arcs).
    """

    def __init__(
        self,
        curves: CurveSet,
        segments: Segments,
        labels: Labels,
        num_materials: int,
        necks: Necks,
        precision: Precision,
        material_at: Callable[[FloatArray], IntArray] | None = None,
        has_nodes: bool = True,
    ) -> None:
        self.curves, self.segments, self.labels, self.necks = curves, segments, labels, necks
        self.num_materials, self.precision = num_materials, precision
        self.tolerance, self.thinnest, self.hairline = precision.tolerance, precision.thinnest, precision.hairline
        self.material_at = material_at or self._beside_nearest
        if has_nodes:
            self._join(Ends.of(segments, labels.run, self.tolerance))
        else:
            self.nodes, self.arc = _NO_NODES, is_new(labels.run).cumsum() - 1
            self.arc_ends = np.full((2, self.arc.max(initial=-1) + 1), np.nan)

    def _join(self, ends: Ends) -> None:
        count, materials = len(ends.node) // 2, self.labels.materials[ends.segment]
        order = np.argsort(ends.node, kind="stable")
        starts = np.flatnonzero(is_new(ends.node[order]))
        one, other, valence = order[starts], order[run_ends(starts, len(order))], np.bincount(ends.node)
        ahead, behind = ends.heading[:, one], -ends.heading[:, other]
        angle = np.where(valence > 2, np.pi / 2, np.abs(np.arctan2(cross(behind, ahead), dot(behind, ahead))))
        curve = self.segments.curve[ends.segment]
        is_smooth = (valence == 2) & (curve[one] == curve[other]) & (materials[one] == materials[other]).all(axis=1)

        # Each material's outline arrives at a place as often as it leaves it. Near a tangent, a place is less sharp.
        site = clusters(ends.x[:, one], 1e4 * self.tolerance)
        keys = (site[ends.node, None] * self.num_materials + materials).ravel()
        keys, key_of = np.unique(keys, return_inverse=True)
        balance = np.bincount(key_of, np.outer(ends.sign, [1, -1]).ravel())
        is_loose = np.bincount(keys // self.num_materials, balance != 0)[site] > 0
        found = Nodes(
            ends.x[:, one], angle * (valence > 1), is_loose, self.labels.grain[ends.segment[one]], valence == 3
        )
        self.nodes = Nodes(*(values[..., ~is_smooth] for values in found))

        arc_of_run = linked(count, one[is_smooth] % max(count, 1), other[is_smooth] % max(count, 1))
        self.arc = arc_of_run[np.cumsum(is_new(self.labels.run)) - 1]
        self.arc_ends = np.full((2, arc_of_run.max(initial=-1) + 1), np.nan)
        at_node = np.flatnonzero((~is_smooth & (valence > 1))[ends.node])
        self.arc_ends[at_node // max(count, 1), self.arc[ends.segment[at_node]]] = ends.t[at_node]

    @cached_property
    def radii(self) -> FloatArray:
        """Of curvature, for each segment."""
        first, last = self.segments.velocity.swapaxes(0, 1)
        turn = np.abs(np.arctan2(cross(first, last), dot(first, last)))
        # A ripple that turns the curve by next to nothing needs no leaves, however tight it is.
        radii = np.where(turn > 0.02, self.segments.lengths / np.maximum(turn, 0.02), np.inf)
        return np.maximum(radii, self.labels.grain)

    @cached_property
    def _nearest(self) -> Nearest:
        return Nearest(self.curves, self.segments, np.zeros(len(self.segments), dtype=int), 1)

    def _beside_nearest(self, x: FloatArray) -> IntArray:
        if not len(self.segments):
            return np.full(x.shape[1], self.num_materials - 1)
        segment, distance, _ = self.nearest(x)
        return self.labels.materials[segment, (distance > 0).astype(int)]

    def nearest(self, x: FloatArray) -> tuple[IntArray, FloatArray, FloatArray]:
        """For points of shape (2, points): the segment, the distance, which is negative on its left, and the normal."""
        return self._nearest(x, 0)

    def distances(self, x: FloatArray) -> FloatArray:
        """From points of shape (2, points) to the interface."""
        return np.abs(self.nearest(x)[1])

    def is_near(self, x: FloatArray, distance: float, among: IntArray | None = None) -> BoolArray:
        """Whether each point is this close to the interface; or to some of its segments, which may be repeated."""
        nearest = self._nearest if among is None else self._nearest_among(np.flatnonzero(np.bincount(among)))
        return np.abs(nearest(x, 0, 2 * distance)[1]) <= distance

    def _nearest_among(self, rows: IntArray) -> Nearest:
        return Nearest(self.curves, self.segments.select(rows), np.zeros(len(rows), dtype=int), 1)

    def nearest_of(
        self, material: IntArray, x: FloatArray, group: IntArray | None = None
    ) -> tuple[IntArray, FloatArray]:
        """For each point, the nearest segment of its material's outline, and the normal out of the material there.

        With a group for each material, the points name those.
        """
        sides = self.labels.materials if group is None else group[self.labels.materials]
        segment, side = np.nonzero(np.isin(sides, material))
        nearest = Nearest(self.curves, self.segments.select(segment), sides[segment, side], material.max(initial=0) + 1)
        row, _, normal = nearest(x, material)
        return segment[row], normal * (1 - 2 * side[row])

    def facing(self, material: IntArray, x: FloatArray, outward: FloatArray) -> tuple[IntArray, FloatArray]:
        """The segment at which each material ends, within a `hairline` of x; and the cosine of its normal to a way."""
        segment, normal = self.nearest_of(material, x - self.hairline * outward)
        return segment, dot(normal, outward)
