"""Coarsening a regular grid, with an interpolation that follows the interface."""

from dataclasses import dataclass

import numpy as np

from .. import switches
from ..arrays import BoolArray, FloatArray, IntArray
from ..geometry.cell_maps import QUADRILATERAL
from ..native import indices
from ..parallel import first_index, look_up
from ..tagging.layout import Layout
from .hats import harmonic_mean
from .sparse_rows import SparseRows

_THINNEST = 0.1
"""In coarse cells: how far from the interface the vertices around a feature may be that the coarse grid loses."""


@dataclass(frozen=True)
class Grid:
    """This rank's vertices of a grid whose lines are among those of the mesh.

    Attributes:
        lines: The numbers of those mesh lines, along x and y.
        i, j: The lines of each vertex.
        material: Of each vertex.
        free: Whether it carries an unknown.
        owned: How many vertices are the rank's own. They come first.
        extra: How many more unknowns the rank has, which follow those of its vertices and are never coarsened.
    """

    lines: tuple[IntArray, ...]
    i: IntArray
    j: IntArray
    material: IntArray
    free: BoolArray
    owned: int
    extra: int = 0

    @classmethod
    def of_mesh(cls, layout: Layout, vertices: IntArray, free: BoolArray, owned: int, extra: int = 0) -> "Grid":
        """With the first `len(free)` local vertices."""
        cut = layout.cut
        assert layout.cells.grid is not None
        node, material = np.empty((2, vertices.max(initial=-1) + 1), dtype=np.int32)
        node[vertices], material[vertices] = layout.cells.nodes, layout.material[:, None]
        material[vertices[cut.cells]] = layout.corner_materials
        np.maximum(material, 0, out=material)
        i, j = (layout.cells.line_below(k, layout.cells.x[k], 0.5).take(node[: len(free)]) for k in (0, 1))
        lines = tuple(np.arange(count + 1) for count in layout.cells.grid)
        return cls(lines, i, j, material[: len(free)], free, owned, extra)

    @property
    def is_worth_coarsening(self) -> bool:
        cells = [len(lines) - 1 for lines in self.lines]
        return min(cells) >= 4 and cells[0] * cells[1] > switches.COARSEST_GRID

    def places(self, spacing: FloatArray) -> FloatArray:
        """Of the free vertices that this rank owns, shape (vertices, 2)."""
        own = np.flatnonzero(self.free[: self.owned])
        return np.stack([self.lines[0][self.i[own]], self.lines[1][self.j[own]]], axis=1) * spacing

    @property
    def unknowns(self) -> int:
        """How many this rank owns."""
        return int(self.free[: self.owned].sum()) + self.extra


def _every_other(lines: IntArray) -> IntArray:
    """If the number of cells is odd, the last stays as it is, unless it is so thin that it had better be the third."""
    is_thin = len(lines) % 2 == 0 and 3 * (lines[-1] - lines[-2]) < 2 * lines[1]
    return np.append(lines[: -2 if is_thin else -1 : 2], lines[-1])


class Coarsening:
    """From some lines of a grid to its free vertices. Creating one is collective.

    A coarse vertex has the owner, the material and the constraint of the fine one in its place.

    Args:
        layout: The cut.
        beta: The stiffness of each material.
        fine: The grid.
        spared: The mesh lines below and left of some cells, shape (2, cells), the same on all ranks. A coarse cell
            that holds one keeps its fine vertices, as extra unknowns. Without them, the hats bend at the interface.

    Attributes:
        coarse: The coarser grid.
        interpolation: From its free vertices. The last columns are other ranks'.
        ghosts: Their numbers.
        loses_features: Whether some layer, gap or inclusion on this rank falls between its lines.
    """

    def __init__(self, layout: Layout, beta: FloatArray, fine: Grid, spared: IntArray | None = None) -> None:
        self._layout, self._beta, self._fine, self.loses_features = layout, beta, fine, False
        self._bends = spared is None
        # Stretched cells are joined across only, until they are about square.
        widths = layout.cells.spacing * [lines[1] for lines in fine.lines]
        self._lines = tuple(
            _every_other(lines) if w < 1.5 * widths.min() else lines for lines, w in zip(fine.lines, widths)
        )
        places = [np.interp(old, new, np.arange(len(new))) for old, new in zip(fine.lines, self._lines)]
        below = [np.minimum(place, place[-1] - 1).astype(np.int32) for place in places]
        self._shares = [place - line for place, line in zip(places, below)]

        # Tables cover the window of coarse vertices around this rank's fine ones.
        i, j = below[0].take(fine.i), below[1].take(fine.j)
        self._origin = (i.min(), j.min()) if len(i) else (0, 0)
        width, height = (int(line.max(initial=0) + 2 - low) for line, low in zip((i, j), self._origin))
        self._width, self._cell = width, i + width * j - np.int32(self._origin[0] + width * self._origin[1])
        self._corners = np.array([0, 1, width, width + 1], dtype=np.int32)

        on_x, on_y = (share % 1 == 0 for share in self._shares)
        stays = on_x.take(fine.i[: fine.owned]) & on_y.take(fine.j[: fine.owned])
        own, self._rows, self._kept = np.flatnonzero(stays), np.flatnonzero(fine.free), np.empty(0, dtype=int)
        if spared is not None:
            self._kept = np.flatnonzero((self._holds(spared, height).take(self._cell) & ~stays).take(self._rows))
        i, j = (place.astype(np.int32).take(line.take(own)) for place, line in zip(places, (fine.i, fine.j)))
        extra = len(self._kept) + fine.extra
        self.coarse = Grid(self._lines, i, j, fine.material.take(own), fine.free.take(own), len(own), extra)
        self.ghosts = self._fill_tables(width * height)
        self.interpolation = self._interpolation()

    def _holds(self, cells: IntArray, height: int) -> BoolArray:
        """Whether each coarse cell of the window has one of these cells of the mesh."""
        i, j = (np.searchsorted(self._lines[k], cells[k], side="right") - 1 - self._origin[k] for k in (0, 1))
        table = np.zeros(self._width * height, dtype=bool)
        table[(i + self._width * j)[(i >= 0) & (i < self._width) & (j >= 0) & (j < height)]] = True
        return table

    def _lines_at(self, places: IntArray) -> tuple[IntArray, IntArray]:
        j, i = np.divmod(places, self._width)
        return i + self._origin[0], j + self._origin[1]

    def _fill_tables(self, size: int) -> IntArray:
        """Find the columns and materials in the window, and return the numbers of other ranks' columns."""
        coarse, comm, width = self.coarse, self._layout.comm, np.int64(len(self._lines[0]))
        own = coarse.i - self._origin[0] + self._width * (coarse.j - self._origin[1])
        self._column, self._material = np.full((2, size), -1, dtype=np.int32)
        self._column[own] = columns = np.where(coarse.free, np.cumsum(coarse.free, dtype=np.int32) - 1, -1)
        self._material[own], count = coarse.material, coarse.unknowns
        ghosts = np.empty(0, dtype=int)
        if comm.size > 1:
            used = np.zeros(size, dtype=bool)
            for corner in self._corners:
                used[corner:][self._cell] = True
            foreign = np.flatnonzero(used & (self._material < 0))
            i, j = self._lines_at(foreign)
            known = [np.where(coarse.free, columns + np.int64(first_index(comm, count)), -1), coarse.material]
            numbers, self._material[foreign] = look_up(comm, coarse.i + width * coarse.j, known, i + width * j)
            ghosts = numbers[numbers >= 0]
            self._column[foreign[numbers >= 0]] = count + np.arange(len(ghosts))
        first, *others = (self._material[corner : corner + size - self._width - 1] for corner in self._corners)
        self._cell_material = np.where(np.all([first == other for other in others], axis=0), first, -1)
        return ghosts

    def _interpolation(self) -> SparseRows:
        fine, rows, unknowns = self._fine, self._rows, self.coarse.unknowns
        # A fine vertex has one of a few places in its coarse cell.
        (along, x_place), (up, y_place) = (np.unique(share, return_inverse=True) for share in self._shares)
        hats = QUADRILATERAL.hat_values(np.tile(along, len(up)), np.repeat(up, len(along)))
        place = (indices(x_place).take(fine.i) + indices(len(along) * y_place).take(fine.j)).take(rows)
        cell = self._cell.take(rows)
        if self._bends and len(mixed := np.flatnonzero(self._cell_material.take(cell) != fine.material.take(rows))):
            bent = self._bent(hats[place[mixed]], rows[mixed], cell[mixed, None] + self._corners)
            place[mixed], hats = len(hats) + np.arange(len(mixed)), np.vstack([hats, bent])

        # Each extra unknown is the first corner of a cell of its own.
        count, extra = len(self._cell_material), self.coarse.extra
        columns = np.full((count + extra, 4), -1, dtype=np.int32)
        for k, corner in enumerate(self._corners):
            columns[:count, k] = self._column[corner : corner + count]
        if extra:
            columns[count:, 0] = np.arange(unknowns - extra, unknowns)
            same = np.append(self._kept, len(rows) + np.arange(fine.extra))
            cell, place = np.pad(cell, (0, fine.extra)), np.pad(place, (0, fine.extra))
            cell[same], place[same], hats = count + np.arange(extra), len(hats), np.vstack([hats, [1, 0, 0, 0]])
        return SparseRows.from_tables(columns, cell, hats, place, unknowns + len(self.ghosts))

    def _bent(self, hats: FloatArray, vertices: IntArray, corners: IntArray) -> FloatArray:
        """Hats at fine vertices, weighted as those of an interface cell are."""
        fine, layout, beta = self._fine, self._layout, self._beta
        distinct, position = np.unique(corners.ravel(), return_inverse=True)
        near = self._distance(fine.lines, fine.i[vertices], fine.j[vertices])[:, None]
        far = self._distance(self._lines, *self._lines_at(distinct))[position].reshape(corners.shape)
        own, theirs = fine.material[vertices, None], self._material[corners]

        lost = ((own != theirs) | (hats == 0)).all(axis=1)
        thickness = (near + np.where(hats > 0, far, np.inf))[lost].min(axis=1)
        self.loses_features |= bool(
            (thickness > _THINNEST * min(layout.cells.spacing * [lines[1] for lines in self._lines])).any()
        )
        hats *= harmonic_mean(near, np.maximum(far, layout.cut.clearance), beta[own] / beta[theirs])
        return hats / hats.sum(axis=1, keepdims=True)

    def _distance(self, lines: tuple[IntArray, ...], i: IntArray, j: IntArray) -> FloatArray:
        layout = self._layout
        return layout.arrangement.segments.distance(
            layout.cells.box[0, :, None] + layout.cells.spacing[:, None] * [lines[0][i], lines[1][j]]
        )
