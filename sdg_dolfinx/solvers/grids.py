"""Coarsening a regular grid, with an interpolation that follows the interface."""

from dataclasses import dataclass

import numpy as np

from .. import switches
from ..arrays import BoolArray, FloatArray, IntArray
from ..geometry.cell_maps import QUADRILATERAL
from ..native import indices, reals, run
from ..parallel import Exchange, first_index
from ..tagging.layout import Layout
from .hats import harmonic_mean
from .sparse_rows import SparseRows, positions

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
        cells, found = layout.cells, np.empty((3, vertices.max(initial=-1) + 1), dtype=np.int32)
        assert cells.grid is not None
        given = map(indices, (vertices, cells.nodes, layout.material))
        frame = cells.x.shape[1], cells.x, reals(cells.box[0]), reals(cells.spacing)
        run("describe_vertices", len(vertices), *given, *frame, *found)
        found[2, vertices[layout.cut.cells]] = layout.corner_materials
        np.maximum(found[2], 0, out=found[2])
        i, j, material = found[:, : len(free)]
        return cls(tuple(np.arange(count + 1) for count in cells.grid), i, j, material, free, owned, extra)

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


def _looked_up(first: IntArray, i: IntArray, second: IntArray | None = None, j: IntArray | None = None) -> IntArray:
    """`first[i] + second[j]`."""
    found = np.empty(len(i), dtype=np.int32)
    run("add_looked_up", len(i), indices(first), i, None if second is None else indices(second), j, found)
    return found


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
        ends = [(line[at.min()], line[at.max()]) if len(at) else (0, 0) for line, at in zip(below, (fine.i, fine.j))]
        self._origin, last = np.array(ends, dtype=np.int64).T
        self._width, self._height = width, _ = (last + 2 - self._origin).tolist()
        self._cell = _looked_up(below[0] - self._origin[0], fine.i, width * (below[1] - self._origin[1]), fine.j)
        self._corners = np.array([0, 1, width, width + 1], dtype=np.int32)

        off_x, off_y = (share % 1 > 0 for share in self._shares)
        stays = _looked_up(off_x, fine.i[: fine.owned], off_y, fine.j) == 0
        own, self._kept = np.flatnonzero(stays), np.empty(0, dtype=int)
        if spared is not None:
            self._kept = np.flatnonzero((self._holds(spared).take(self._cell) & ~stays)[fine.free])
        i, j = (_looked_up(place, line.take(own)) for place, line in zip(places, (fine.i, fine.j)))
        extra = len(self._kept) + fine.extra
        self.coarse = Grid(self._lines, i, j, fine.material.take(own), fine.free.take(own), len(own), extra)
        self.ghosts = self._fill_tables()
        self.interpolation = self._interpolation()

    def _holds(self, cells: IntArray) -> BoolArray:
        """Whether each coarse cell of the window has one of these cells of the mesh."""
        i, j = (np.searchsorted(self._lines[k], cells[k], side="right") - 1 - self._origin[k] for k in (0, 1))
        table = np.zeros(self._width * self._height, dtype=bool)
        table[(i + self._width * j)[(i >= 0) & (i < self._width) & (j >= 0) & (j < self._height)]] = True
        return table

    def _lines_at(self, places: IntArray) -> tuple[IntArray, IntArray]:
        j, i = np.divmod(places, self._width)
        return i + self._origin[0], j + self._origin[1]

    def _places_of(self, i: IntArray, j: IntArray) -> IntArray:
        return i - int(self._origin[0]) + self._width * (j - int(self._origin[1]))

    def _fill_tables(self) -> IntArray:
        """Find the columns and materials in the window, and return the numbers of other ranks' columns."""
        coarse, size = self.coarse, self._width * self._height
        own = self._places_of(coarse.i, coarse.j).astype(np.intp)
        self._column, self._material = np.full((2, size), -1, dtype=np.int32)
        self._column[own], self._material[own] = positions(coarse.free), coarse.material
        ghosts = self._ask_other_ranks() if self._layout.comm.size > 1 else np.empty(0, dtype=int)
        first, *others = (self._material[corner : corner + size - self._width - 1] for corner in self._corners)
        self._cell_material = np.where(np.all([first == other for other in others], axis=0), first, -1)
        return ghosts

    def _ask_other_ranks(self) -> IntArray:
        """For the corners that this rank lacks. Each is in its owner's window."""
        comm, count, used = self._layout.comm, self.coarse.unknowns, np.zeros(len(self._column), dtype=bool)
        used[self._cell] = True
        for step in (1, self._width):
            used[step:] |= used[:-step].copy()
        foreign = np.flatnonzero(used & (self._material < 0))
        lines = np.stack(self._lines_at(foreign), axis=1)
        windows = np.array(comm.allgather((self._origin + np.array([[0, 0], [self._width, self._height]])).tolist()))
        (low, high), (lows, highs) = windows[comm.rank], windows.swapaxes(0, 1)
        near = np.flatnonzero(((lows < high) & (highs > low)).all(axis=1))
        rank, which = np.nonzero(((lines >= lows[near, None]) & (lines < highs[near, None])).all(axis=2))
        asking = Exchange(comm, near[rank])
        asked = self._places_of(*asking.send(lines[which]).T)
        numbers = np.where(self._column[asked] < 0, -1, self._column[asked] + np.int64(first_index(comm, count)))
        numbers, material = asking.reply(np.stack([numbers, self._material[asked]], axis=1)).T
        self._material[foreign[which[material >= 0]]] = material[material >= 0]
        self._column[foreign[which[numbers >= 0]]] = count + np.arange(np.count_nonzero(numbers >= 0))
        return numbers[numbers >= 0]

    def _interpolation(self) -> SparseRows:
        fine, cell, unknowns = self._fine, self._cell, self.coarse.unknowns
        # A fine vertex has one of a few places in its coarse cell.
        (along, x_place), (up, y_place) = (np.unique(share, return_inverse=True) for share in self._shares)
        hats = QUADRILATERAL.hat_values(np.tile(along, len(up)), np.repeat(up, len(along)))
        place = _looked_up(x_place, fine.i, len(along) * y_place, fine.j)
        mixed = np.flatnonzero((_looked_up(self._cell_material, cell) != fine.material) & fine.free)
        if self._bends and len(mixed):
            bent = self._bent(hats[place[mixed]], mixed, cell[mixed, None] + self._corners)
            place[mixed], hats = len(hats) + np.arange(len(mixed)), np.vstack([hats, bent])
        cell, place = cell[fine.free], place[fine.free]

        # Each extra unknown is the first corner of a cell of its own.
        count, extra = len(self._cell_material), self.coarse.extra
        columns = np.full((count + extra, 4), -1, dtype=np.int32)
        for k, corner in enumerate(self._corners):
            columns[:count, k] = self._column[corner : corner + count]
        if extra:
            columns[count:, 0] = np.arange(unknowns - extra, unknowns)
            same = np.append(self._kept, len(cell) + np.arange(fine.extra))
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
