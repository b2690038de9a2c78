"""The cells that no Frenet element fits, split into connected pieces of one material each."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, between, gauss, is_new, least_of, length, rows_of, taken
from ..native import Rows, collected, columns, integers, reals, run
from . import cell_maps
from .arcs import STRAIGHT, Arcs
from .arrangement import Arrangement
from .cut_cells import STRIP_POINTS
from .proximity import nearby_pairs
from .slabs import BORDER, Borders, Rims, decompose
from .subdivision import Leaves

BENT_BELOW = 0.1
"""Area over length squared, below which a piece along a curve takes that curve's Frenet coordinates."""

_COAT = 0.25
"""In diameters of a leaf: the thickness below which a material is a coat there."""

_PATCH = np.dtype([("trapezoid", int), ("start", float), ("end", float)])

_FRAME = np.dtype(
    [("centre", float, 2), ("axis", float, 2), ("curve", int), ("t", float), ("reach", float), ("box", float, (2, 2))]
)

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
        rims, borders: What bounds the pieces. `rim_rows` has the former as the kernels take them.
        area, frames: Of the pieces.
    """

    def __init__(self, arrangement: Arrangement, cells: IntArray, leaves: Leaves, held: Rows) -> None:
        self.curves, self.tolerance = arrangement.curves, arrangement.tolerance
        self.cells, self.leaves, self._material_at = cells, leaves, arrangement.material_at
        self.leaf, self.material, self._trapezoids, self.rim_rows, borders = decompose(arrangement, leaves, held)
        self.cell_of, self.size = cells[leaves.cell[self.leaf]], leaves.diameter[self.leaf]
        self._piece, self._tables = self._trapezoids["piece"].copy(), (*self.curves.tables, self._trapezoids)

        rule = *self.curves.tables, STRIP_POINTS, *gauss(STRIP_POINTS), self.tolerance
        parts = self.size, len(self._piece), self._trapezoids, len(borders), borders
        self._patches, borders = collected("make_patches", [_PATCH, BORDER], *rule, *parts)
        self.borders = Borders(borders["pieces"].T.copy(), borders["segments"].T.copy(), Arcs.of(borders["arc"]))
        self.patch_piece = self._piece[self._patches["trapezoid"]]

        self.area, self._frames = np.empty(len(self)), np.empty(len(self), _FRAME)
        run("frame_pieces", *self._tables, len(self._patches), self._patches, self.area, self._frames)
        self._bend_pieces()
        *fields, box = columns(self._frames)
        self.frames = Frames._make([*fields, reals(box.swapaxes(0, 1))])

    def __len__(self) -> int:
        return len(self.leaf)

    @cached_property
    def rims(self) -> Rims:
        return Rims(self.rim_rows["piece"].copy(), self.rim_rows["edge"].copy(), Arcs.of(self.rim_rows["arc"]))

    def fill(
        self, patches: IntArray | slice, along: FloatArray, across: FloatArray
    ) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
        """The images of a grid on the unit square in each patch; `across` runs fastest.

        Returns:
            The piece of each row; the positions, shape (2, rows, points); the area element; and each point's room.
        """
        rows, piece = taken(patches, self._patches, self.patch_piece)
        found, grid = np.empty((4, len(rows), len(along) * len(across))), (len(along), reals(along), len(across))
        run("fill_patches", *self._tables, len(rows), np.ascontiguousarray(rows), *grid, reals(across), found)
        return piece, found[:2], found[2], found[3]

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
        is_straight = self._trapezoids["lead"]["curve"][self._patches["trapezoid"][patches]] == STRAIGHT
        for rows, count in ((np.flatnonzero(is_straight), across), (np.flatnonzero(~is_straight), along)):
            (s, s_weights), (r, r_weights) = gauss(count), gauss(across)
            for chunk in parted(len(rows), count * across):
                piece, x, area, room = self.fill(patches[rows[chunk]], s, r)
                yield rows[chunk], piece, x, area * np.outer(s_weights, r_weights).ravel(), room / 4

    def points(self, piece: IntArray, x: FloatArray, room: FloatArray | None = None) -> PiecePoints:
        """At positions of shape (2, rows, points) in these pieces."""
        count = x.shape[2] if (self.frames.curve[piece] != STRAIGHT).any() else 1
        local, gradients = np.empty(x.shape), np.empty((2, 2, len(piece), count))
        given = self._frames, len(piece), integers(piece), x.shape[2], reals(x), count
        run("piece_coordinates", *self.curves.tables, *given, local, gradients)
        most = 0.01 * self.size[piece, None]
        return PiecePoints(piece, local, gradients, most if room is None else np.minimum(room, most))

    def _bend_pieces(self) -> None:
        """Across a thin coat a function changes by as much as over a whole cell, which x and y cannot follow."""
        frames, leads = self._frames, self._trapezoids["lead"]
        if not len(rows := np.flatnonzero(leads["curve"] != STRAIGHT)):
            return
        extent, piece = (frames["box"][:, 1] - frames["box"][:, 0]).T, self._piece[rows]
        is_thin = self.area < BENT_BELOW * extent[0] ** 2
        # A coat calls for no subdivision, and its short pieces need these coordinates as much as its long ones.
        leaf, has_two = self.leaf[piece], np.zeros(len(self.leaves.cell), dtype=bool)
        has_two[leaf[is_new(leads["curve"][rows]) & ~is_new(leaf)]] = True
        has_two = has_two[self.leaf]
        rows = rows[(is_thin | has_two & (self.leaves.width[self.leaf] == 1))[piece]]
        arcs = Arcs.of(leads[rows])
        longest = least_of(self._piece[rows], -length(arcs.chords))
        piece, curve, t = self._piece[rows[longest]], arcs.curve[longest], arcs.t[:, longest].mean(axis=0)
        reach = 1.5 * extent[0, piece] / self.curves.frame(curve, t).speed
        t = self.curves.project(curve, frames["centre"][piece].T, t, t - reach, t + reach)
        # The coordinates must be one to one on the piece, and the curve must be known all along it.
        around = self.curves.frame(curve[:, None], between(t - reach / 2, t + reach / 2, np.arange(5) / 4))
        curvature = np.abs(around.curvature).max(axis=1)
        fits = (curvature * extent[:, piece].max(axis=0) < 1.5) & (curvature * extent[1, piece] < 0.4)
        beyond = np.abs(t - self.curves.start[curve] - self.curves.period[curve] / 2) + 0.4 * reach
        fits &= self.curves.closed[curve] | (beyond < self.curves.period[curve] / 2)
        # A sliver of a thick body would lose by them, as they distort every smooth function.
        lone = np.flatnonzero(fits & ~has_two[piece])
        fits[lone] = self.are_coats(piece[lone], around.point[:, lone, 2], around.normal[:, lone, 2])
        piece = piece[fits]
        frames["curve"][piece], frames["t"][piece], frames["reach"][piece] = curve[fits], t[fits], reach[fits]
        patches = self._patches.take(rows_of(self.patch_piece, piece)[0])
        run("bound_pieces", *self._tables, len(patches), patches, frames)

    def are_coats(self, piece: IntArray, x: FloatArray, normal: FloatArray) -> BoolArray:
        """Whether the material of each is thin at a point of its curve."""
        if not len(piece):
            return np.zeros(0, dtype=bool)
        step = _COAT * self.size[piece] * normal
        return (self._material_at(np.hstack([x - step, x + step])).reshape(2, -1) != self.material[piece]).all(axis=0)

    def locate(self, cells: IntArray, x: FloatArray, is_wanted: Preference) -> IntArray:
        """The piece that holds each point of x, shape (2, points), in its cell. Wanted materials win on a curve."""
        leaves, margin = self.leaves, 1e3 * self.tolerance
        # They come sorted by leaf, so on a seam the first piece wins, whatever the partition.
        leaf, point = nearby_pairs(leaves.corners.mean(axis=1), 0.75 * leaves.diameter, x, margin)
        outside = -cell_maps.depths(leaves.corners[:, :, leaf], x[:, point]).min(axis=0)
        holds = (self.cells[leaves.cell[leaf]] == cells[point]) & (outside <= margin)
        rows, pair = rows_of(self.leaf[self._piece], leaf[holds])
        point, outside, miss = point[holds][pair], np.maximum(outside[holds][pair], 0), np.empty(len(rows))
        run("trapezoid_misses", *self._tables, len(rows), rows, reals(x[:, point]), miss)
        # The trapezoid of a whole leaf has no parallel sides, and needs no test but that of the leaf.
        is_whole = np.bincount(self.leaf[self._piece])[self.leaf[self._piece[rows]]] == 1
        handicap = margin * ~is_wanted(point, self.material[self._piece[rows]])
        return self._piece[rows[least_of(point, np.where(is_whole, outside, miss) + handicap)]]
