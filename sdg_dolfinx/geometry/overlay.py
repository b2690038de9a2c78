"""Laying shapes over each other: which one shows where, and so which parts of their outlines are interface."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    dot,
    gaps,
    in_box,
    is_new,
    least_of,
    length,
    mix,
    run_ends,
    taken,
)
from .arrangement import SAME_POINT, Arrangement, Ends, Labels
from .contacts import Contacts, Necks
from .curves import CurveSet, Outline
from .features import WIDEST_NECK
from .precision import Precision
from .proximity import Nearest, nearby_pairs
from .ranking import Covers, Runs, ranks
from .segments import Segments, segment

_SAMPLE = 0.4137
"""How far along a run its sides are asked for: nowhere that symmetry could favour."""

_PROBES = np.array([0, _SAMPLE, 0.03, 0.97])
"""Fractions of a segment: its start, and where its sides may be asked for, the best first."""


class Survey(NamedTuple):
    """What a mesh that does not fill its box knows at `Overlay.probes`. Open shapes have a meaning only in the mesh.

    Attributes:
        is_held, is_beyond: Whether each is in the mesh, or clearly outside it; shape (probes, segments).
        signs: For some materials, negative inside their shape and zero outside the mesh. Farther from the outline
            than their size, they count, and not the side of the nearest curve.
    """

    is_held: BoolArray
    is_beyond: BoolArray
    signs: dict[int, FloatArray]


class Overlay:
    """Of shapes that overlap, the one that lies wholly inside more of the others shows; among equals, the later one.

    The search for contacts is most of the work, so ranks may share it: see `contacts`, `split_at`, `arrangement`.

    Args:
        outlines: Of the shapes.
        materials: Of each, ascending from 0. The outside gets the next.
        box: Of the mesh, shape (2, 2). A shape without bounds has a meaning only in there.
        size: The largest cell diameter.
        precision: Curves within its tolerance of each other are taken to meet.

    Attributes:
        crossing_shapes, crossing_points: Where an outline crosses itself, which spoils the arrangement around it.
    """

    def __init__(
        self, outlines: Sequence[Outline], materials: IntArray, box: FloatArray, size: float, precision: Precision
    ) -> None:
        self._count, self._box, self._precision, self._tolerance = len(outlines), box, precision, precision.tolerance
        self._materials = np.append(materials, materials[-1] + 1)
        if len(outlines) > 1 and not all(outline.is_bounded for outline in outlines):
            # Cut along this frame, no run has one pair of sides in the mesh and a meaningless one outside it.
            low, high = box + 1e-3 * size * np.array([[-1], [1]])
            frame = np.array([[low[0], high[0], high[0], low[0], low[0]], [low[1], low[1], high[1], high[1], low[1]]])
            outlines = [*outlines, Outline(paths=[frame])]
        self._outlines, sides = outlines, [outline.sides for outline in outlines]
        self._curves = curves = CurveSet([c for o in outlines for c in o.curves], np.concatenate(sides, axis=2))
        counts = [len(outline.curves) for outline in outlines] + [each.shape[2] for each in sides]
        self._shape_of_curve = np.tile(np.arange(len(outlines)), 2).repeat(counts)
        self._is_bounded = np.array([outline.is_bounded for outline in outlines[: self._count]])

        self._whole, self._size = segment(curves, box, size / 2), size

    def contacts(self, share: int, shares: int) -> Contacts:
        """One of some equal shares of them."""
        first, end = (len(self._whole) * k // shares for k in (share, share + 1))
        return Contacts.of(self._curves, self._whole, self._tolerance, WIDEST_NECK * self._size, np.arange(first, end))

    def split_at(self, contacts: Contacts) -> None:
        """Given all of them."""
        self._segments, self._parent, self._run = _split_at(contacts, self._curves, self._whole, self._tolerance)
        self._shape, self._necks = self._shape_of_curve[self._segments.curve], contacts.necks
        self.crossing_shapes, self.crossing_points = np.empty(0, dtype=int), np.empty((2, 0))
        self._has_nodes = bool(len(contacts.t) or not self._curves.closed.all())
        if self._has_nodes:
            self._find_crossings(Ends.of(self._segments, self._run, self._tolerance))

    def probes(self) -> FloatArray:
        """Points on the segments, shape (2, probes, segments)."""
        start, end = self._segments.t
        return self._curves.frame(self._segments.curve, mix(start, end, _PROBES[:, None])).point

    def arrangement(self, survey: Survey | None) -> Arrangement:
        """It refers to this object, so keeping it here would make a cycle."""
        # Where a run leaves the mesh, it may pass an open shape's outline unseen.
        run = self._run if survey is None else np.cumsum(is_new(self._run) | survey.is_beyond[0]) - 1
        shapes, is_shared, is_visible = (values[run] for values in self._label(run, survey))
        materials = self._materials[shapes]
        is_visible &= materials[:, 0] != materials[:, 1]
        grain = np.array([outline.grain for outline in self._outlines])[self._shape]
        labels = Labels(*(values[is_visible] for values in (run, materials, is_shared, is_shared, grain)))
        shows = (np.bincount(self._parent, is_visible, len(self._whole)) > 0)[self._necks.segments].all(axis=0)
        necks = Necks(*taken(shows, *self._necks))
        visible, count = self._segments.select(is_visible), int(self._materials[-1]) + 1
        has_nodes = self._has_nodes or survey is not None
        return Arrangement(self._curves, visible, labels, count, necks, self._precision, self._material_at, has_nodes)

    def _find_crossings(self, ends: Ends) -> None:
        """Around a point where an outline only touches itself, it arrives and leaves by turns."""
        shape, angle = self._shape[ends.segment], np.arctan2(*ends.heading[::-1])
        order = np.lexsort((angle, shape, ends.node))
        starts = np.flatnonzero(first := is_new(ends.node[order], shape[order]))
        following = np.roll(order, -1)
        following[run_ends(starts, len(order))] = order[starts]
        group = np.cumsum(first) - 1
        is_tie = length(ends.heading[:, order] - ends.heading[:, following]) < 1e-7
        repeats = np.bincount(group, ends.sign[order] == ends.sign[following]) > 0
        crossing = order[starts[repeats & (np.bincount(group, is_tie) == 0)]]
        self.crossing_shapes, self.crossing_points = shape[crossing], ends.x[:, crossing]

    @cached_property
    def _nearest(self) -> Nearest:
        return Nearest(self._curves, self._segments, self._shape, len(self._outlines))

    @cached_property
    def _discs(self) -> tuple[FloatArray, FloatArray]:
        """The centres and radii of discs around the bounded shapes."""
        segments, first = self._segments, np.flatnonzero(is_new(self._shape))
        low, high = (np.full((len(self._outlines), 2), start) for start in (np.inf, -np.inf))
        for corner, extreme, sign in ((low, np.minimum, -1), (high, np.maximum, 1)):
            of_runs = [extreme.reduceat(each + sign * segments.lengths, first) for each in segments.middles]
            extreme.at(corner, self._shape[first], np.transpose(of_runs))
        low, high = (corner[np.flatnonzero(self._is_bounded)].T for corner in (low, high))
        return (low + high) / 2, length(high - low) / 2

    def _covers(
        self, x: FloatArray, own: IntArray, signs: dict[int, FloatArray]
    ) -> tuple[IntArray, IntArray, FloatArray, FloatArray]:
        """All (point, shape) with the point in the shape or on its outline; the signed distance; and the normal."""
        if len(self._outlines) == 1 and (own == 0).all():
            return own[:0], own[:0], x[0, :0], x[:, :0]
        shape, point = nearby_pairs(*self._discs, x, 0)
        unbounded = np.flatnonzero(~self._is_bounded)
        shape = np.concatenate([np.flatnonzero(self._is_bounded)[shape], unbounded.repeat(len(own))])
        point = np.concatenate([point, np.tile(np.arange(len(own)), len(unbounded))])
        point, shape = (rows[shape != own[point]] for rows in (point, shape))
        _, distance, normal = self._nearest(x[:, point], shape)
        distance[np.array([outline.is_everything for outline in self._outlines])[shape]] = -np.inf
        for k, sign in signs.items():
            is_sure = (sign[point] != 0) & (np.abs(distance) > np.abs(sign[point]))
            rows = np.flatnonzero((self._materials[shape] == k) & is_sure)
            distance[rows] = np.copysign(distance[rows], sign[point[rows]])
        near = distance <= self._tolerance
        return point[near], shape[near], distance[near], normal[:, near]

    def _winners(self, count: int, point: IntArray, shape: IntArray) -> IntArray:
        """The shape that shows at each of some points, given the shapes that cover them."""
        material, best = np.full(count, self._count), least_of(point, -self._rank[shape])
        material[point[best]] = shape[best]
        return material

    def _material_at(self, x: FloatArray) -> IntArray:
        point, shape, distance, _ = self._covers(x, np.full(x.shape[1], -1), {})
        return self._materials[self._winners(x.shape[1], point[distance <= 0], shape[distance <= 0])]

    def _places(self, run: IntArray, survey: Survey | None) -> tuple[IntArray, IntArray]:
        """For each run, the probe and the segment at which its sides are asked for; in the mesh, if it can be."""
        first, way = np.flatnonzero(is_new(run)), np.concatenate([[0], np.cumsum(self._segments.lengths)])
        last = run_ends(first, len(run))
        row = np.clip(np.searchsorted(way, mix(way[first], way[last + 1], _SAMPLE)) - 1, first, last)
        if survey is None:
            return np.ones_like(row), row
        probe, is_held = 1 + survey.is_held[1:].argmax(axis=0), survey.is_held[1:].any(axis=0)
        aside = np.abs(np.arange(len(run)) - row[run]) / len(run)
        row = least_of(run, np.where(is_held, probe, len(_PROBES)) + aside)
        return probe[row], row

    def _label(self, run: IntArray, survey: Survey | None) -> tuple[IntArray, BoolArray, BoolArray]:
        """For each run: the shapes on its sides, whether it is shared, and whether it is visible."""
        if len(self._outlines) == 1 and not self._has_nodes:
            # Nothing can cover or retrace the loops of a lone shape.
            self._rank, every = np.array([0, -1]), np.ones(len(self._curves), dtype=bool)
            return every[:, None] * np.arange(2), ~every, every
        segments, (probe, row) = self._segments, self._places(run, survey)
        (start, end), own = segments.t[:, row], self._shape[row]
        frame = self._curves.frame(segments.curve[row], mix(start, end, _PROBES[probe]))
        if survey is None:
            x, (low, high) = frame.point, self._box[..., None]
            in_mesh, signs = ((x > low) & (x < high)).all(axis=0), {}
        else:
            in_mesh, signs = survey.is_held[probe, row], {k: sign[probe, row] for k, sign in survey.signs.items()}

        point, shape, distance, normal = self._covers(frame.point, own, signs)
        is_inside = distance < -self._tolerance
        is_behind = is_inside | (dot(normal, frame.normal[:, point]) > 0)
        is_ahead = is_inside | ~is_behind
        # Where a shape runs into its own copy, it has no outline.
        is_rim = np.ones(len(own), dtype=bool)
        is_rim[point[is_ahead & (self._materials[shape] == self._materials[own[point]])]] = False
        runs = Runs(own, in_mesh & is_rim, is_rim & self._is_among_copies(run))
        self._rank = ranks(self._materials, self._is_bounded, runs, Covers(point, shape, is_inside, is_behind))

        real = np.flatnonzero(own < self._count)
        minus = self._winners(len(own), np.append(point[is_behind], real), np.append(shape[is_behind], own[real]))
        plus = self._winners(len(own), point[is_ahead], shape[is_ahead])
        is_shared = np.bincount(point[~is_behind & (shape == plus[point])], minlength=len(own)) > 0
        # Of two outlines that share a side, the stronger shape's stands for both.
        is_visible = (minus == own) & (self._rank[own] > self._rank[plus]) & ~self._is_retraced(row, frame.point)
        return np.stack([minus, plus], axis=1), is_shared, is_visible

    def _is_among_copies(self, run: IntArray) -> BoolArray:
        """Whether all shapes are known along each run. The copies of periodic ones end beyond the mesh's box."""
        if self._materials[-1] == self._count:
            return np.ones(run.max(initial=-1) + 1, dtype=bool)
        return np.bincount(run, in_box(self._segments.middles, self._box, self._size / 2)) > 0

    def _is_retraced(self, row: IntArray, x: FloatArray) -> BoolArray:
        """Whether a polygon comes back along each of these segments, as at the slit that leads to a hole."""
        segments, is_straight = self._segments, self._curves.is_straight[self._segments.curve]
        if not len(others := np.flatnonzero(is_straight)):
            return np.zeros(len(row), dtype=bool)
        other, point = nearby_pairs(segments.middles[:, others], 0.6 * segments.lengths[others], x, 0)
        other, own = others[other], row[point]
        keep = (
            is_straight[own] & (self._shape[other] == self._shape[own]) & (segments.curve[other] != segments.curve[own])
        )
        keep &= segments.chord_distance(other, x[:, point]) <= self._tolerance
        keep &= dot(segments.velocity[:, 0, other], segments.velocity[:, 0, own]) < 0
        return np.bincount(point[keep], minlength=len(row)) > 0


def _split_at(
    contacts: Contacts, curves: CurveSet, whole: Segments, tolerance: float
) -> tuple[Segments, IntArray, IntArray]:
    """The segments between the contacts; for each, the one that it is a part of, and its run."""
    if not len(contacts.t):
        return whole, np.arange(len(whole)), np.cumsum(is_new(whole.curve)) - 1
    order = np.lexsort((contacts.t, contacts.segment))
    row, t = contacts.segment[order], contacts.t[order]
    (low, high), count = whole.t[:, row], len(whole)
    near = SAME_POINT / 2 * tolerance * (high - low) / whole.lengths[row]
    at_start, at_end = t - low <= near, high - t <= near
    is_inner = ~at_start & ~at_end & (is_new(row) | (np.diff(t, prepend=0) > near))
    begins_run = np.append(is_new(whole.curve), True)
    begins_run[row[at_start]] = begins_run[row[at_end] + 1] = True
    if not is_inner.any():
        return whole, np.arange(count), np.cumsum(begins_run[:-1]) - 1
    parent, start, end = gaps(np.append(np.tile(np.arange(count), 2), row[is_inner]), np.append(whole.t, t[is_inner]))
    begins = begins_run[parent] | ~is_new(parent)
    # A stub that a contact leaves joins the next segment. Alone, it might seem to lie on a line that it touches.
    is_stub = end - start < 1e-4 * np.diff(whole.t, axis=0)[0, parent]
    first = np.flatnonzero(begins | ~(is_stub | np.roll(is_stub, 1)) | (start != np.roll(end, 1)))
    t = np.array([start[first], end[run_ends(first, len(parent))]])
    parent = parent[first + (is_stub[first] & (np.diff(first, append=len(parent)) > 1))]
    return Segments.of(curves, whole.curve[parent], t), parent, np.cumsum(begins[first]) - 1
