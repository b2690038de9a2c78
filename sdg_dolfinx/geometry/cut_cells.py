"""The cells that a curve cuts, described in its Frenet coordinates.

A line ξ = const is a straight normal of the curve, so it meets a convex cell in one interval of η, which η = 0 parts
into the two sides. Between the ξ of the corners and of the crossings that interval varies smoothly. Gauss rules on
these strips use the exact curve, have positive weights and keep every point on its own side.
"""

from copy import copy
from typing import Any, NamedTuple

import numpy as np

from ..arrays import (
    EPS,
    BoolArray,
    FloatArray,
    IntArray,
    between,
    dot,
    gaps,
    gauss,
    length,
    rows_of,
    run_starts,
    tree_of,
)
from ..native import integers, reals, run
from . import cell_maps
from .curves import CurveSet, Frame
from .segments import Crossings

MINUS, PLUS = 0, 1

MIN_STRETCH = 0.1
"""The least 1 + ηκ in an interface cell. At zero, a centre of curvature, the Frenet map folds over."""

STRIP_POINTS = 5
"""Strips are halved until this many Gauss points along ξ give their areas to round-off."""

_OF_CELLS = "cells", "curve", "segment", "corners", "diameter", "interval", "corner_eta", "_normals", "_edge_starts"
"""The attributes of `CutCells` whose last axis is the cells."""


class FrenetPoints(NamedTuple):
    """Rows of points, each row in one interface cell and on one side.

    Attributes:
        cell: Number among the interface cells, shape (rows,).
        side: MINUS or PLUS, shape (rows,).
        eta, xi: Frenet coordinates, shape (rows, points).
        grad_eta, grad_xi: Their gradients, shape (2, rows, points).
        per_line: This many points in a row share each ξ.
    """

    cell: IntArray
    side: IntArray
    eta: FloatArray
    xi: FloatArray
    grad_eta: FloatArray
    grad_xi: FloatArray
    per_line: int = 1


class Strips(NamedTuple):
    """Intervals, of ξ or along a facet, that each lie in one interface cell and on one side. Sorted by cell."""

    cell: IntArray
    side: IntArray
    start: FloatArray
    end: FloatArray

    def select(self, rows: IntArray | BoolArray | slice) -> "Strips":
        return Strips(self.cell[rows], self.side[rows], self.start[rows], self.end[rows])

    def of_cells(self, cells: slice) -> "Strips":
        return self.select(slice(*np.searchsorted(self.cell, [cells.start, cells.stop])))


class UnfitCellsError(Exception):
    """On these cells of the mesh, the Frenet map is not one to one."""

    def __init__(self, cells: IntArray) -> None:
        super().__init__()
        self.cells = cells


def _check(cells: IntArray) -> None:
    if len(cells):
        raise UnfitCellsError(cells)


class CutCells:
    """The cells of one rank that hold one smooth arc, ghosts included.

    Raises:
        UnfitCellsError: For some of the cells, if any, on which the arc bends too much.

    Attributes:
        cells: Their numbers in the mesh, sorted. Everywhere else, `cell` is a position in this array.
        curve, segment: The curve in each, and one of its segments there.
        interval: The paper's [a_K, b_K], shape (2, cells).
        corner_eta: Signed distances of the corners, shape (corners, cells).
        strips: The parts of the strips on either side.
        arcs: The strips that hold a part of the curve.
        facet_parts: Parts of edges, as fractions of the edge; `facet_of_part` has their local facets.
        clearance: Data is evaluated at least this far from the curve, so round-off never changes its side.
    """

    def __init__(self, curves: CurveSet, corners: cell_maps.CornersOf, crossings: Crossings, clearance: float) -> None:
        first = run_starts(crossings.cell)
        self.curves, self.clearance = curves, clearance
        self.cells, self.curve, self.segment = crossings.cell[first], crossings.curve[first], crossings.segment[first]
        self.corners = corners(self.cells)
        self.diameter = cell_maps.diameters(self.corners)
        self._normals = reals(cell_maps.outward_normals(self.corners))
        self._edge_starts = reals(cell_maps.edges(self.corners)[0])

        cell = np.searchsorted(self.cells, crossings.cell)
        t = curves.unwrap(crossings.curve, crossings.t, crossings.t[first][cell])
        self.crossings = crossings._replace(cell=cell, t=t)
        corner_xi, speed, sharpness = self._project_corners(np.bincount(cell, t) / np.bincount(cell))
        self._make_strips(corner_xi, speed)
        self._make_facet_parts(sharpness)

    def __len__(self) -> int:
        return len(self.cells)

    def select(self, chosen: BoolArray) -> "CutCells":
        """Some of them."""
        some, position = copy(self), np.cumsum(chosen) - 1

        def renumbered(table: Any) -> Any:
            kept = table.select(chosen[table.cell])
            return kept._replace(cell=position[kept.cell])

        for name in _OF_CELLS:
            setattr(some, name, getattr(self, name).compress(chosen, axis=-1))
        for name in ("crossings", "strips", "arcs", "facet_parts"):
            setattr(some, name, renumbered(getattr(self, name)))
        some._ends, some._strip_depth = self._ends[chosen], self._strip_depth[chosen[self.strips.cell]]
        some.facet_of_part = self.facet_of_part[chosen[self.facet_parts.cell]]
        return some

    def frame(self, cell: IntArray, xi: FloatArray) -> Frame:
        """The frame at ξ of shape (rows, points)."""
        return self.curves.frame(self.curve[cell, None], xi)

    def locate(self, cell: IntArray, x: FloatArray, side: IntArray | None = None) -> FrenetPoints:
        """The inverse Frenet map at x, shape (2, rows, points). By default a row's first point sets its side."""
        found = np.empty((6, *x.shape[1:]))
        self.curves.run(
            "frenet_points", self.curve[cell], cell.shape, x.shape[2], integers(cell), self._ends, reals(x), found
        )
        side = (found[0, :, 0] >= 0).astype(int) if side is None else side
        return FrenetPoints(cell, side, found[0], found[1], found[2:4], found[4:6])

    def offset(
        self, cell: IntArray, side: IntArray, eta: FloatArray, xi: FloatArray
    ) -> tuple[FrenetPoints, FloatArray]:
        """The Frenet map: the points with these coordinates, and their positions."""
        frame = self.frame(cell, xi)
        grad_xi = frame.tangent / (frame.speed * (1 + eta * frame.curvature))
        return FrenetPoints(cell, side, eta, xi, frame.normal, grad_xi), frame.point + eta * frame.normal

    def lines(self, strips: Strips, along: FloatArray) -> tuple[FloatArray, Frame, FloatArray]:
        """Normal lines at these fractions of each strip: their ξ, their frame, and their least and greatest η."""
        xi = between(strips.start, strips.end, along)
        frame = self.frame(strips.cell, xi)
        return xi, frame, _on_side(self._extent(strips.cell, frame), strips.side[:, None])

    def fill(
        self, strips: Strips, along: FloatArray, across: FloatArray
    ) -> tuple[FrenetPoints, FloatArray, FloatArray]:
        """The images of a grid on the unit square in each strip; `across` runs fastest.

        Returns:
            The points, their positions of shape (2, strips, points), and the area element.
        """
        xi, frame, extent = self.lines(strips, along)
        found = np.empty((9, len(xi), len(along) * len(across)))
        lines = integers(strips.side), strips.end - strips.start, reals(xi), [*frame], reals(extent)
        run("fill_lines", *xi.shape, len(across), reals(across), *lines, self.clearance, found)
        points = FrenetPoints(strips.cell, strips.side, found[0], found[1], found[2:4], found[4:6], len(across))
        return points, found[6:8], found[8]

    def parts_of_facets(self, cell: IntArray, facet: IntArray) -> tuple[IntArray, IntArray]:
        """The rows of `facet_parts` on some local facets, and for each the position of its facet."""
        size = self.corners.shape[1]
        return rows_of(size * self.facet_parts.cell + self.facet_of_part, size * cell + facet)

    def depths(self) -> FloatArray:
        """About the greatest |η| on each side of each cell, shape (cells, 2)."""
        depth = np.array([-self.corner_eta.min(axis=0), self.corner_eta.max(axis=0)]).T
        # A bulge of the curve through one edge is deepest between the corners.
        np.maximum.at(depth, (self.strips.cell, self.strips.side), self._strip_depth)
        return depth

    def widths(self) -> FloatArray:
        """The ξ that each side covers, shape (cells, 2). Where it is two specks, that is far less than their range."""
        strips = self.strips
        return np.bincount(2 * strips.cell + strips.side, strips.end - strips.start, 2 * len(self)).reshape(-1, 2)

    def spans(self) -> FloatArray:
        """How much of each cell's range of ξ its arcs take."""
        return (
            np.bincount(self.arcs.cell, self.arcs.end - self.arcs.start, len(self)) / np.diff(self.interval, axis=0)[0]
        )

    def lost_depths(self) -> BoolArray:
        """Which of those are too small for round-off to place quadrature points."""
        return self.depths() < self.clearance / 16

    def free_depth(self, fraction: float) -> FloatArray:
        """How far each side reaches from the curve, up to a fraction of the cell's diameter; shape (cells, 2).

        Another curve can be nearer than that only where two interface cells nearly touch, so a side is taken to end
        halfway to the nearest crossing of another curve, or of a far part of the same one.
        """
        depth = fraction * self.diameter
        cell, t, curve = self.crossings.cell, self.crossings.t, self.crossings.curve
        frame = self.curves.frame(curve, t)
        reach = 2.5 * self.diameter.max(initial=0)
        here, there = tree_of(frame.point).query_pairs(reach, output_type="ndarray").T
        here, there = np.concatenate([here, there]), np.concatenate([there, here])
        foreign = (curve[here] != curve[there]) | (dot(frame.normal[:, here], frame.normal[:, there]) < -0.5)
        here, there = here[foreign], there[foreign]
        gap = frame.point[:, there] - frame.point[:, here]
        height = dot(gap, frame.normal[:, here])
        near = length(gap) < 2.5 * self.diameter[cell[here]]
        depths = np.stack([depth, depth], axis=1)
        np.minimum.at(depths, (cell[here][near], (height[near] > 0).astype(int)), np.abs(height[near]) / 2)
        return np.maximum(depths, depth[:, None] / 50)

    def keep_clear(self, points: FrenetPoints, x: FloatArray) -> FloatArray:
        """The positions x of these points, moved out of the clearance onto their own side."""
        sign = 2 * points.side[:, None] - 1
        return x + sign * np.maximum(self.clearance - sign * points.eta, 0) * points.grad_eta

    def _extent(self, cell: IntArray, frame: Frame) -> FloatArray:
        """The least and the greatest η inside the cell on each normal line, shape (2, rows, points)."""
        found, lines = np.empty((2, *frame.speed.shape)), (integers(cell), reals(frame.point), reals(frame.normal))
        run("extents", *frame.speed.shape, *lines, *self._polygons, found)
        return found

    @property
    def _polygons(self) -> tuple[int | FloatArray, ...]:
        """The cells, as the kernels take them."""
        return *self.corners.shape[1:], self._normals, self._edge_starts, self.diameter

    def _project_corners(self, middle: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """ξ of the corners, shape (corners, cells); and in each cell about the greatest speed and diameter · κ."""
        reach = 2 * self.diameter / self.curves.frame(self.curve, middle).speed
        corner_xi = self.curves.project(self.curve, self.corners, middle, middle - reach, middle + reach)
        frame = self.curves.frame(self.curve, corner_xi)
        self.corner_eta = dot(self.corners - frame.point, frame.normal)
        self.interval = np.array([corner_xi.min(axis=0), corner_xi.max(axis=0)])
        ends = self.frame(np.arange(len(self)), self.interval.T)
        self._ends = reals(np.dstack([self.interval.T, *ends.point, *ends.tangent]))

        off_normal = np.abs(dot(self.corners - frame.point, frame.tangent)) > 1e-6 * self.diameter
        stretch = 1 + self.corner_eta * frame.curvature
        is_unfit = (off_normal | (stretch < MIN_STRETCH)).any(axis=0)
        cell, t = self.crossings.cell, self.crossings.t
        low, high = self.interval[:, cell]
        is_unfit[cell[np.abs(t - (low + high) / 2) > (high - low) * (0.5 + 1e-6)]] = True
        _check(self.cells[is_unfit])
        return corner_xi, ends.speed.max(axis=1), self.diameter * np.abs(frame.curvature / stretch).max(axis=0)

    def _measure(self, cell: IntArray, start: FloatArray, end: FloatArray) -> FloatArray:
        """Each strip's areas on the two sides, and its length times the cell's diameter; shape (3, strips)."""
        found, strips = np.empty((4, len(cell))), (integers(cell), reals(start), reals(end))
        rule = STRIP_POINTS, *gauss(STRIP_POINTS)
        self.curves.run("measure_strips", self.curve[cell], cell.shape, *strips, *rule, *self._polygons, found)
        self._folds[cell[found[3] < MIN_STRETCH]] = True
        found[2] *= self.diameter[cell]
        return found[:3]

    def _make_strips(self, corner_xi: FloatArray, speed: FloatArray) -> None:
        cell, start, end = gaps(
            np.concatenate([np.tile(np.arange(len(self)), len(corner_xi)), self.crossings.cell]),
            np.concatenate([corner_xi.ravel(), np.clip(self.crossings.t, *self.interval[:, self.crossings.cell])]),
        )
        area = np.abs(cell_maps.signed_areas(self.corners))
        # Positions carry the round-off of the coordinates and of the parameter.
        noise = 4 * EPS * (length(self.corners[:, 0]) + speed * np.abs(self.interval).max(axis=0) + self.diameter)
        wide = (end - start) * speed[cell] > noise[cell]
        cell, start, end = cell[wide], start[wide], end[wide]

        tolerance = 1e-12 * area + 4 * noise * self.diameter
        self._folds = np.zeros(len(self), dtype=bool)
        done, covered, whole = [], np.zeros(len(self)), self._measure(cell, start, end)
        for halvings in range(11):
            middle = (start + end) / 2
            halves = np.tile(cell, 2), np.concatenate([start, middle]), np.concatenate([middle, end])
            parts = self._measure(*halves)
            finer = parts.reshape(3, 2, len(cell)).sum(axis=1)
            good = (np.abs(finer - whole).max(axis=0) <= tolerance[cell]) | (halvings == 10) | self._folds[cell]
            done.append((cell[good], start[good], end[good]))
            covered += np.bincount(cell[good], finer[:2, good].sum(axis=0), minlength=len(self))
            if good.all():
                break
            again = np.tile(~good, 2)
            cell, start, end, whole = halves[0][again], halves[1][again], halves[2][again], parts[:, again]
        # The strips tile the cell exactly if, and only if, the Frenet map is one to one on it.
        _check(self.cells[self._folds | ~(np.abs(covered - area) <= 1e3 * tolerance)])

        cell, start, end = (np.concatenate(a) for a in zip(*done))
        order = np.lexsort((start, cell))
        cell, start, end = cell[order], start[order], end[order]
        low, high = self._extent(cell, self.frame(cell, (start + end)[:, None] / 2))[..., 0]
        present = np.array([low < 0, high > 0]) & (high > low)
        strip, side = np.nonzero(present.T)
        self.strips = Strips(cell[strip], side, start[strip], end[strip])
        self._strip_depth = np.where(side == MINUS, -low[strip], high[strip])
        self.arcs = Strips(cell, np.full_like(cell, MINUS), start, end).select(np.flatnonzero(present.all(axis=0)))

    def _make_facet_parts(self, sharpness: FloatArray) -> None:
        # The basis is singular at a centre of curvature, so Gauss rules need parts shorter than the distance to it.
        size = self.corners.shape[1]
        parts = np.repeat(1 + (sharpness / 0.7).astype(int), size)
        edges = np.repeat(np.arange(len(parts)), parts + 1)
        ticks = (np.arange(len(edges)) - np.searchsorted(edges, edges)) / parts[edges]
        edge, start, end = gaps(
            np.concatenate([edges, size * self.crossings.cell + self.crossings.facet]),
            np.concatenate([ticks, self.crossings.fraction]),
        )
        edge, start, end = edge[end > start], start[end > start], end[end > start]
        cell, self.facet_of_part = np.divmod(edge, size)
        middles = between(
            *cell_maps.edge_ends(self.corners[:, :, cell], self.facet_of_part), (start + end)[:, None] / 2
        )
        self.facet_parts = Strips(cell, self.locate(cell, middles).side, start, end)


def _on_side(extent: FloatArray, side: IntArray) -> FloatArray:
    return np.where(side == MINUS, np.minimum(extent, 0), np.maximum(extent, 0))
