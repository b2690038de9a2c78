"""The cells that no Frenet element fits, split into connected pieces of one material each."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    between,
    chunks,
    cross,
    dot,
    gauss,
    is_new,
    least_of,
    length,
    mix,
    rows_of,
    taken,
    turn_right,
)
from . import cell_maps
from .arcs import STRAIGHT, Arcs, halved, resolved
from .arrangement import Arrangement
from .curves import CurveSet
from .proximity import nearby_pairs
from .slabs import Borders, decompose
from .subdivision import LeafArcs, Leaves

BENT_BELOW = 0.1
"""Area over length squared, below which a piece along a curve takes that curve's Frenet coordinates."""

_COAT = 0.25
"""In diameters of a leaf: the thickness below which a material is a coat there."""

_CHUNK = 4000

Preference = Callable[[IntArray, IntArray], BoolArray]
"""Whether some points, by their numbers, are meant to lie in these materials."""


class PiecePoints(NamedTuple):
    """Rows of points, each row in one piece.

    Attributes:
        number: Of the piece, shape (rows,).
        local: Its two coordinates, which run from 0 to 1 over it; shape (2, rows, points).
        gradients: Theirs, shape (2, 2, rows, points or 1).
        room: How far a point may move and stay in its material, shape (rows, points or 1).
    """

    number: IntArray
    local: FloatArray
    gradients: FloatArray
    room: FloatArray


class Frames(NamedTuple):
    """The coordinates of each piece: along and across its principal axis, or along and across a curve.

    Attributes:
        centre, axis: Shape (2, pieces).
        curve: Or STRAIGHT.
        t, reach: The middle of the piece's parameters on that curve, and a bound on their distance from it.
        box: The least and the greatest of both coordinates, shape (2, 2, pieces).
    """

    centre: FloatArray
    axis: FloatArray
    curve: IntArray
    t: FloatArray
    reach: FloatArray
    box: FloatArray


class SplitCells:
    """The split cells of one rank, ghosts included.

    Attributes:
        cells: Their numbers in the mesh, sorted.
        leaves: Their subdivision.
        leaf, material, size: Of each piece. They are sorted by cell. The size is the leaf's diameter.
            The material is -1 where no arc tells it, until the neighbours do.
        cell_of: The number in the mesh of each piece's cell.
        patch_piece: The piece of each patch, sorted. A patch is a part of a trapezoid that one Gauss rule suits.
        rims, borders: What bounds the pieces.
        frames: Of the pieces.
    """

    def __init__(self, arrangement: Arrangement, cells: IntArray, leaves: Leaves, held: LeafArcs) -> None:
        self.curves, self.tolerance = curves, tolerance = arrangement.curves, arrangement.tolerance
        self.cells, self.leaves, self._material_at = cells, leaves, arrangement.material_at
        self.leaf, self.material, self._piece, lower, upper, self.rims, borders = decompose(arrangement, leaves, held)
        self.cell_of, self.size = cells[leaves.cell[self.leaf]], cell_maps.diameters(leaves.corners)[self.leaf]
        row, arcs = resolved(curves, borders.arcs, tolerance)
        self.borders = Borders(borders.pieces[:, row], borders.segments[:, row], arcs)

        # The arc that turns more leads: over the other's parameter it could have a vertical tangent nearby.
        swap = upper.turning(curves) + (upper.curve != STRAIGHT) > lower.turning(curves) + (lower.curve != STRAIGHT)
        self._lead = Arcs(*(np.where(swap, b, a) for a, b in zip(lower, upper)))
        self._other = Arcs(*(np.where(swap, a, b) for a, b in zip(lower, upper)))
        self._up = leaves.direction[:, self.leaf[self._piece]]

        size = self.size[self._piece]
        self._trapezoid, self._start, self._end = halved(
            len(size),
            np.flatnonzero(self._lead.curve != STRAIGHT),
            self._density,
            size * (1e-13 * size + tolerance / 100),
        )
        self.patch_piece = self._piece[self._trapezoid]
        self.frames = self._straight_frames()
        self._bend_pieces()

    def __len__(self) -> int:
        return len(self.leaf)

    def _rulings(self, rows: IntArray, s: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The two ends of straight lines across some trapezoids, each with its derivative by s."""
        lead, other, up = self._lead.select(rows), self._other.select(rows), self._up.take(rows, axis=1)[..., None]
        near = lead.at(self.curves, s)
        s, rate = np.broadcast_to(s, near.shape[2:]).copy(), np.ones(near.shape[2:])
        if len(bent := np.flatnonzero(lead.curve != STRAIGHT)):
            width = cross(lead.chords[:, bent, None], up[:, bent])
            s[bent] = np.clip(cross(near[0][:, bent] - lead.x[:, 0, bent, None], up[:, bent]) / width, 0, 1)
            rate[bent] = cross(near[1][:, bent], up[:, bent]) / width
        if len(both := np.flatnonzero(other.curve != STRAIGHT)):
            each = both.repeat(s.shape[1])
            found = _at_fraction(self.curves, other.select(each), up[:, each, 0], s[both].ravel())
            s[both] = found.reshape(len(both), -1)
        far = other.at(self.curves, s)
        rate[both] *= cross(other.chords[:, both, None], up[:, both]) / cross(far[1][:, both], up[:, both])
        far[1] *= rate
        return near, far

    def _density(self, rows: IntArray, s: FloatArray) -> FloatArray:
        near, far = self._rulings(rows, s)
        # The second term makes patches short enough for polynomials also where they are thin.
        turn = cross(near[0] - self._lead.x[:, 0, rows, None], near[1])
        return np.abs(cross(near[1] + far[1], far[0] - near[0])) / 2 + turn

    def fill(
        self, patches: IntArray | slice, along: FloatArray, across: FloatArray
    ) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
        """The images of a grid on the unit square in each patch; `across` runs fastest.

        Returns:
            The piece of each row; the positions, shape (2, rows, points); the area element; and each point's room.
        """
        start, end, piece = self._start[patches], self._end[patches], self.patch_piece[patches]
        near, far = self._rulings(self._trapezoid[patches], between(start, end, along))
        x, velocity = between(near, far, across)
        ruling = (far[0] - near[0])[..., None]
        area = np.abs(cross(velocity, ruling))
        room = area / np.maximum(length(velocity), 1e-300) * np.minimum(across, 1 - across)
        shape = len(piece), len(along) * len(across)
        return piece, x.reshape(2, *shape), area.reshape(shape) * (end - start)[:, None], room.reshape(shape)

    def quadrature(
        self, patches: IntArray, along: int, across: int, parted: Callable[[int, int], list[slice]]
    ) -> Iterator[tuple[IntArray, IntArray, FloatArray, FloatArray, FloatArray]]:
        """Gauss rules on some patches; with straight sides, of `across` points both ways.

        Args:
            patches: Their numbers.
            along, across: Numbers of points.
            parted: From the numbers of rows and of points in each to the rows of the batches.

        Yields:
            Positions among the patches, and what `fill` gives for those, with weights for the area element.
        """
        is_straight = self._lead.curve[self._trapezoid[patches]] == STRAIGHT
        for rows, count in ((np.flatnonzero(is_straight), across), (np.flatnonzero(~is_straight), along)):
            (s, s_weights), (r, r_weights) = gauss(count), gauss(across)
            for chunk in parted(len(rows), count * across):
                piece, x, area, room = self.fill(patches[rows[chunk]], s, r)
                yield rows[chunk], piece, x, area * np.outer(s_weights, r_weights).ravel(), room / 4

    def _coordinates(self, piece: IntArray, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        frames = self.frames
        centre, axis = taken(piece[:, None], frames.centre, frames.axis)
        way = x - centre
        gradients = np.array([axis, turn_right(axis)])
        local = np.array([dot(way, gradient) for gradient in gradients])
        if len(bent := np.flatnonzero(frames.curve[piece] != STRAIGHT)):
            curve, t, reach = (values[piece[bent], None] for values in (frames.curve, frames.t, frames.reach))
            middle = self.curves.frame(curve, t)
            guess = t + np.clip(dot(x[:, bent] - middle.point, middle.tangent) / middle.speed, -reach, reach)
            xi = self.curves.project(curve, x[:, bent], guess, t - reach, t + reach)
            frame = self.curves.frame(curve, xi)
            eta = dot(x[:, bent] - frame.point, frame.normal)
            gradients = gradients.repeat(x.shape[2], axis=3)
            local[:, bent] = xi - t, eta
            gradients[:, :, bent] = frame.tangent / (frame.speed * (1 + eta * frame.curvature)), frame.normal
        return local, gradients

    def points(self, piece: IntArray, x: FloatArray, room: FloatArray | None = None) -> PiecePoints:
        """At positions of shape (2, rows, points) in these pieces."""
        local, gradients = self._coordinates(piece, x)
        low, high = self.frames.box.take(piece[:, None], axis=-1)
        most = 0.01 * self.size[piece, None]
        room = most if room is None else np.minimum(room, most)
        return PiecePoints(piece, (local - low) / (high - low), gradients / (high - low)[:, None], room)

    def _straight_frames(self) -> Frames:
        count, (nodes, weights) = len(self), gauss(2)
        origin = np.empty((2, count))
        origin[:, self._piece] = self._lead.x[:, 0]
        moments = np.zeros((6, count))
        for chunk in chunks(len(self.patch_piece), _CHUNK):
            piece, x, area, _ = self.fill(chunk, nodes, nodes)
            a, b = x - origin.take(piece[:, None], axis=1)
            terms = np.array([np.ones_like(a), a, b, a * a, a * b, b * b]) * area * np.outer(weights, weights).ravel()
            # In one order on every rank: round-off turns the axes of a square, and a ghost's must be its owner's.
            for moment, (first, second, third, fourth) in zip(moments, terms.swapaxes(1, 2)):
                np.add.at(moment, piece, first + second + third + fourth)
        self.area = moments[0]
        _, a, b, aa, ab, bb = moments / self.area
        angle = np.arctan2(2 * (ab - a * b), (aa - a * a) - (bb - b * b)) / 2
        axis, zeros = np.array([np.cos(angle), np.sin(angle)]), np.zeros(count)
        self.frames = Frames(origin + np.array([a, b]), axis, np.full(count, STRAIGHT), zeros, zeros + 1, zeros)
        return self.frames._replace(box=self._boxes(np.arange(len(self.patch_piece))))

    def _boxes(self, patches: IntArray) -> FloatArray:
        low, high = (np.full((2, len(self)), start) for start in (np.inf, -np.inf))
        for chunk in chunks(len(patches), _CHUNK):
            piece, x, _, _ = self.fill(patches[chunk], np.linspace(0, 1, 3), np.linspace(0, 1, 2))
            local = self._coordinates(piece, x)[0]
            for k, values in enumerate(local):
                np.minimum.at(low[k], piece.repeat(x.shape[2]), values.ravel())
                np.maximum.at(high[k], piece.repeat(x.shape[2]), values.ravel())
        return np.array([low, high])

    def _bend_pieces(self) -> None:
        """Across a thin coat a function changes by as much as over a whole cell, which x and y cannot follow."""
        box = self.frames.box
        rows = np.flatnonzero(self._lead.curve != STRAIGHT)
        is_thin = self.area < BENT_BELOW * (box[1, 0] - box[0, 0]) ** 2
        # A coat calls for no subdivision, and its short pieces need these coordinates as much as its long ones.
        leaf = np.unique([self.leaf[self._piece[rows]], self._lead.curve[rows]], axis=1)[0]
        has_two = np.isin(self.leaf, leaf[~is_new(leaf)])
        rows = rows[(is_thin | has_two & (self.leaves.width[self.leaf] == 1))[self._piece[rows]]]
        rows = rows[least_of(self._piece[rows], -length(self._lead.chords[:, rows]))]
        piece, curve, t = self._piece[rows], self._lead.curve[rows], self._lead.t[:, rows].mean(axis=0)
        reach = 1.5 * (box[1, 0] - box[0, 0])[piece] / self.curves.frame(curve, t).speed
        t = self.curves.project(curve, self.frames.centre[:, piece], t, t - reach, t + reach)
        # The coordinates must be one to one on the piece, and the curve must be known all along it.
        around = self.curves.frame(curve[:, None], between(t - reach / 2, t + reach / 2, np.linspace(0, 1, 5)))
        fits = np.abs(around.curvature).max(axis=1) * (box[1] - box[0]).max(axis=0)[piece] < 1.5
        fits &= np.abs(around.curvature).max(axis=1) * (box[1, 1] - box[0, 1])[piece] < 0.4
        beyond = np.abs(t - self.curves.start[curve] - self.curves.period[curve] / 2) + 0.4 * reach
        fits &= self.curves.closed[curve] | (beyond < self.curves.period[curve] / 2)
        # A sliver of a thick body would lose by them, as they distort every smooth function.
        lone = np.flatnonzero(fits & ~has_two[piece])
        fits[lone] = self.are_coats(piece[lone], around.point[:, lone, 2], around.normal[:, lone, 2])
        piece = piece[fits]
        self.frames.curve[piece], self.frames.t[piece], self.frames.reach[piece] = curve[fits], t[fits], reach[fits]
        box[..., piece] = self._boxes(rows_of(self.patch_piece, piece)[0])[..., piece]

    def are_coats(self, piece: IntArray, x: FloatArray, normal: FloatArray) -> BoolArray:
        """Whether the material of each is thin at a point of its curve."""
        if not len(piece):
            return np.zeros(0, dtype=bool)
        step = _COAT * self.size[piece] * normal
        return (self._material_at(np.hstack([x - step, x + step])).reshape(2, -1) != self.material[piece]).all(axis=0)

    def locate(self, cells: IntArray, x: FloatArray, is_wanted: Preference) -> IntArray:
        """The piece that holds each point of x, shape (2, points), in its cell. Wanted materials win on a curve."""
        leaves, margin = self.leaves, 1e3 * self.tolerance
        leaf, point = nearby_pairs(
            leaves.corners.mean(axis=1), 0.75 * cell_maps.diameters(leaves.corners), x, np.full(len(cells), margin)
        )
        # On a seam the first piece wins, whatever the partition.
        leaf, point = taken(np.argsort(leaf, kind="stable"), leaf, point)
        outside = -cell_maps.depths(leaves.corners[:, :, leaf], x[:, point]).min(axis=0)
        holds = (self.cells[leaves.cell[leaf]] == cells[point]) & (outside <= margin)
        rows, pair = rows_of(self.leaf[self._piece], leaf[holds])
        point, outside, up = point[holds][pair], np.maximum(outside[holds][pair], 0), self._up[:, rows]

        lead, other = self._lead.select(rows), self._other.select(rows)
        width = cross(lead.chords, up)
        fraction = cross(x[:, point] - lead.x[:, 0], up) / width
        aside = np.maximum(np.maximum(-fraction, fraction - 1), 0) * np.abs(width)
        near, far = (
            dot(
                arcs.at(self.curves, _at_fraction(self.curves, arcs, up, fraction.clip(0, 1))[:, None], 0)[0, ..., 0]
                - x[:, point],
                up,
            )
            for arcs in (lead, other)
        )
        miss = aside + np.maximum(np.maximum(np.minimum(near, far), -np.maximum(near, far)), 0)
        # The trapezoid of a whole leaf has no parallel sides, and needs no test but that of the leaf.
        is_whole = np.bincount(self.leaf[self._piece])[self.leaf[self._piece[rows]]] == 1
        handicap = margin * ~is_wanted(point, self.material[self._piece[rows]])
        return self._piece[rows[least_of(point, np.where(is_whole, outside, miss) + handicap)]]


def _at_fraction(curves: CurveSet, arcs: Arcs, up: FloatArray, fraction: FloatArray) -> FloatArray:
    """The s at which each arc has come this far across its slab."""
    ends, width = np.array([np.zeros(len(fraction)), np.ones(len(fraction))]), cross(arcs.chords, up)
    through = mix(arcs.x[:, 0], arcs.x[:, 1], fraction)
    return arcs.meet(curves, through, up, ends, (fraction - ends) * width, order=0)
