"""The cells that a curve cuts, described in its Frenet coordinates.

A line ξ = const is a straight normal of the curve, so it meets a convex cell in one interval of η, which η = 0 parts
into the two sides. Between the ξ of the corners and of the crossings that interval varies smoothly. Gauss rules on
these strips use the exact curve, have positive weights and keep every point on its own side.
"""

from copy import copy
from typing import Any, NamedTuple

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, gauss, ranges, rows_of, run_starts, taken
from ..native import collected, columns, integers, reals, run
from . import cell_maps
from .curves import CurveSet, Frame
from .segments import CROSSING, Crossings

MINUS, PLUS = 0, 1

STRIP_POINTS = 5
"""Strips are halved until this many Gauss points along ξ give their areas to round-off."""

_OF_CELLS = "cells", "curve", "segment", "corners", "diameter", "interval", "corner_eta"
"""The attributes of `CutCells` whose last axis is the cells."""

_CELL = np.dtype(
    [("number", int), ("corner_eta", float, 4), ("ends", float, (2, 5)), ("diameter", float), ("depths", float, 2)]
)
_STRIP = np.dtype([("cell", int), ("side", int), ("start", float), ("end", float)])
_FACET_PART = np.dtype([("cell", int), ("facet", int), ("side", int), ("start", float), ("end", float)])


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
        return Strips(*taken(rows, *self))

    def of_cells(self, cells: slice) -> "Strips":
        return self.select(slice(*np.searchsorted(self.cell, [cells.start, cells.stop])))


class CutCells:
    """The cells of one rank that hold one smooth arc, ghosts included.

    Of the cells that have crossings, it leaves out those on which the Frenet map is not safely one to one.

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
        self.curves, self.clearance = curves, clearance
        starts = np.append(run_starts(crossings.cell), len(crossings.cell))
        first, counts = starts[:-1], starts[1:] - starts[:-1]
        crossings = crossings._replace(t=curves.unwrap(crossings.curve, crossings.t, crossings.t[first].repeat(counts)))
        rows, given = np.empty(len(crossings.cell), CROSSING), corners(crossings.cell[first])
        for name, values in crossings._asdict().items():
            rows[name] = values
        rule = *curves.tables, cell_maps.packed_type(given.shape[1]), STRIP_POINTS, *gauss(STRIP_POINTS)
        tried = len(first), reals(given), starts, rows
        cells, strips, arcs, parts = collected("make_frenet_cells", (_CELL, _STRIP, _STRIP, _FACET_PART), *rule, *tried)

        fit, self.diameter = cells["number"], cells["diameter"].copy()
        self.cells, self.curve, self.segment = taken(first[fit], crossings.cell, crossings.curve, crossings.segment)
        self.corners = given.take(fit, axis=2)
        kept, cell = ranges(starts[fit], starts[fit + 1])
        self.crossings = Crossings(cell, *taken(kept, *crossings[1:]))
        self.corner_eta, self._ends = reals(cells["corner_eta"].T[: given.shape[1]]), cells["ends"].copy()
        self.interval, self._depths = self._ends[:, :, 0].T.copy(), cells["depths"].copy()
        self.strips, self.arcs = Strips(*columns(strips)), Strips(*columns(arcs))
        cell, facet, side, start, end = columns(parts)
        self._set_facet_parts(Strips(cell, side, start, end), facet)

    def _set_facet_parts(self, parts: Strips, facet: IntArray) -> None:
        self.facet_parts, self.facet_of_part = parts, facet
        self._part_keys = self.corners.shape[1] * parts.cell + facet

    def __len__(self) -> int:
        return len(self.cells)

    def select(self, chosen: BoolArray) -> "CutCells":
        """Some of them."""
        if chosen.all():
            return self
        some, position = copy(self), np.cumsum(chosen) - 1

        def renumbered(table: Any) -> Any:
            kept = table.select(chosen[table.cell])
            return kept._replace(cell=position[kept.cell])

        for name in _OF_CELLS:
            setattr(some, name, getattr(self, name).compress(chosen, axis=-1))
        for name in ("crossings", "strips", "arcs"):
            setattr(some, name, renumbered(getattr(self, name)))
        some._ends, some._depths = self._ends[chosen], self._depths[chosen]
        some._set_facet_parts(renumbered(self.facet_parts), self.facet_of_part[chosen[self.facet_parts.cell]])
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
        found, kind = np.empty((11, len(strips.cell), len(along))), cell_maps.packed_type(self.corners.shape[1])
        cells = kind, len(self), self.corners, self.diameter, self.curve
        rows = len(strips.cell), *map(integers, strips[:2]), *map(reals, strips[2:]), len(along), reals(along)
        run("normal_lines", *self.curves.tables, *cells, *rows, found)
        return found[0], Frame.of(found[1:9]), found[9:]

    def fill(
        self, strips: Strips, along: FloatArray, across: FloatArray
    ) -> tuple[FrenetPoints, FloatArray, FloatArray]:
        """The images of a grid on the unit square in each strip; `across` runs fastest.

        Returns:
            The points, their positions of shape (2, strips, points), and the area element.
        """
        return self._fill_lines(strips, *self.lines(strips, along), across)

    def soundings(self, xi: FloatArray, depths: FloatArray, across: FloatArray) -> tuple[FrenetPoints, FloatArray]:
        """Points on the normals at ξ, shape (cells, lines), and their positions; the minus sides of all cells first.

        `across` has the fractions of the way from the least η to the greatest, and `depths` the shape (cells, 2).
        """
        side, cell = np.divmod(np.arange(2 * len(self)), len(self))
        xi, ends = xi[cell], (2 * side - 1) * depths[cell, side]
        extent = reals(np.array([np.minimum(ends, 0), np.maximum(ends, 0)])[..., None], (2, *xi.shape))
        return self._fill_lines(Strips(cell, side, *xi.T[[0, -1]]), xi, self.frame(cell, xi), extent, across)[:2]

    def _fill_lines(
        self, strips: Strips, xi: FloatArray, frame: Frame, extent: FloatArray, across: FloatArray
    ) -> tuple[FrenetPoints, FloatArray, FloatArray]:
        found = np.empty((9, len(xi), xi.shape[1] * len(across)))
        lines = integers(strips.side), strips.end - strips.start, reals(xi), [*frame], reals(extent)
        run("fill_lines", *xi.shape, len(across), reals(across), *lines, self.clearance, found)
        points = FrenetPoints(strips.cell, strips.side, found[0], found[1], found[2:4], found[4:6], len(across))
        return points, found[6:8], found[8]

    def parts_of_facets(self, cell: IntArray, facet: IntArray) -> tuple[IntArray, IntArray]:
        """The rows of `facet_parts` on some local facets, and for each the position of its facet."""
        return rows_of(self._part_keys, self.corners.shape[1] * cell + facet)

    def depths(self) -> FloatArray:
        """About the greatest |η| on each side of each cell, shape (cells, 2)."""
        return self._depths.copy()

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
        most, at = fraction * self.diameter[:, None], self.crossings
        depths, given = most.repeat(2, axis=1), (at.curve, at.t, at.cell, 2.5 * self.diameter[at.cell])
        collected("depths_to_neighbours", [], *self.curves.tables, len(at.cell), *given, depths)
        return np.maximum(depths, most / 50)

    def keep_clear(self, points: FrenetPoints, x: FloatArray) -> FloatArray:
        """The positions x of these points, moved out of the clearance onto their own side."""
        sign = 2 * points.side[:, None] - 1
        return x + sign * np.maximum(self.clearance - sign * points.eta, 0) * points.grad_eta
