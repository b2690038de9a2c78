"""A function's values in each material, continued across the interface.

A cut cell's own polynomial may live on a sliver, and would say nothing a cell away. So an *anchor* in each interface
cell carries a polynomial that is fitted to its material over the cells behind it.
"""

from collections.abc import Iterable
from hashlib import blake2b
from typing import Any, NamedTuple
from weakref import proxy

import numpy as np
from scipy.spatial import KDTree

from ..arrays import BoolArray, FloatArray, IntArray, chunks, dot, in_box, is_new, lattice, length, taken, turn_right
from ..elements.tensor import VALUES, Direction, TensorTable, by_total_degree, legendre_line
from ..geometry.points import Points
from ..geometry.proximity import nearby_pairs
from ..parallel import collectively, on_any_rank
from ..quadrature.measures import on_interface
from ..quadrature.rules import cell_rule
from ..tagging.layout import NO_PERIODS

REACH = 2.0
"""In cell diameters: how far from its anchor a polynomial is used."""

_DEPTH, _CELLS_PER_FIT = 1.25, 12
"""Likewise, how far behind it one is fitted. Deeper, it is less close; shallower, it multiplies errors more."""

_GROWTH = 10.0
"""For each degree, by how much a fit may multiply the data's error one cell ahead. A full patch needs about 6."""

_MOST_CREDIT = 1e3
"""By how much more a fit may multiply errors where the data show that they have few, as in a cusp."""

_IN_CORNERS = 1e-3
"""The trust in a clipped corner, whose values may be far off. They count only where the material has no others."""

_CANDIDATES = 8
"""The other face of a narrow gap is sought among this many of the nearest points on the interface."""


class Samples(NamedTuple):
    """Points of shape (2, points), with their materials and their values of shape (components, points).

    Attributes:
        normal: Out of the material where its outline is nearest; zero unless it has gaps.
        trust: Their weight in a fit.
    """

    x: FloatArray
    material: IntArray
    values: FloatArray
    normal: FloatArray
    trust: FloatArray


class Anchors(NamedTuple):
    """Points on the interface, each for one side.

    Attributes:
        normal: Out of the material.
        radius: Of the fit.
    """

    x: FloatArray
    material: IntArray
    normal: FloatArray
    radius: FloatArray


class Continued(NamedTuple):
    """Values or derivatives at some points.

    Attributes:
        values: Out of reach they stay as they are at its end. They are zero if the function has no such material.
        is_near: Whether each point is within reach.
        is_full: Whether its polynomial has the function's degree, as that of a thin layer does not.
        is_flat: Whether that is a mere constant, and the point is well away from where it was fitted.
    """

    values: FloatArray
    is_near: BoolArray
    is_full: BoolArray
    is_flat: BoolArray


def _rows(table: Any, rows: Any) -> Any:
    return type(table)(*taken(rows, *table))


def _joined(tables: Iterable[Any]) -> Any:
    tables = list(tables)
    return type(tables[0])(*(np.concatenate(values, axis=-1) for values in zip(*tables)))


def _firsts(*keys: FloatArray) -> tuple[IntArray, IntArray]:
    """The first row of each distinct key, and each row's position among those."""
    table = np.vstack(keys)
    order = np.lexsort(table[::-1])
    begins, inverse = is_new(*table[:, order]), np.empty(len(order), dtype=int)
    inverse[order] = np.cumsum(begins) - 1
    return order[begins], inverse


def _face_each_other(way: FloatArray, normal: FloatArray, other_normal: FloatArray) -> BoolArray:
    """Whether a gap parts two points, given the way from one to the other. Using both normals cancels its bend."""
    return (dot(normal, other_normal) < -0.1) & (dot(way, normal - other_normal) > 0)


class Continuation:
    """Every rank has all anchors, as it has all curves. Creating one is collective.

    Args:
        function: An immersed one.
        group: Of each material. The materials of a group stand for each other.

    Attributes:
        has_gaps: Whether a group faces itself nearby, as across a crack.
    """

    def __init__(self, function: Any, group: IntArray) -> None:
        self._function, V = function, function.function_space
        layout, comm = V._layout, V._layout.comm
        self._layout, self._size, self._degree = layout, V.dofmap.bs, V.degree + 1
        self._apart = 100 * float((layout.cells.box[1] - layout.cells.box[0]).max())
        self._reference = cell_rule(layout.cells.type.name, self._degree + 1)[0]
        periods = NO_PERIODS if V._periodicity is None else V._periodicity.periods
        shifts = lattice(periods).T
        with collectively(comm):
            anchors, marks, anchor_of_mark = self._on_interface()
        everyones = comm.allgather(anchors)
        self._anchors, self._group = _joined(everyones), group
        self.has_gaps = self._find_gaps()
        samples = self._samples_near(everyones, marks, shifts)
        with collectively(comm):
            tree = KDTree(self._lifted(samples.x, samples.material), leafsize=64, balanced_tree=False)
            fits = [self._fit(_rows(anchors, some), samples, tree) for some in chunks(len(anchors.radius), 200)]
        first = sum(len(each.radius) for each in everyones[: comm.rank])
        gathered = comm.allgather((marks.x, first + anchor_of_mark, fits))

        none = np.empty((0, self._size, (self._degree + 1) ** 2)), np.empty(0, dtype=int)
        self._fits, self._degrees = map(np.concatenate, zip(none, *(fit for each in gathered for fit in each[2])))
        x, anchor = (np.concatenate([each[k] for each in gathered], axis=-1) for k in (0, 1))
        self._anchor, self._shift = np.tile(anchor, shifts.shape[1]), shifts.repeat(len(anchor), axis=1)
        self._marks = np.tile(x, shifts.shape[1]) + self._shift
        self._tree = KDTree(self._lifted(self._marks, group[self._anchors.material[self._anchor]]))

    @classmethod
    def of(cls, function: Any, group: IntArray) -> "Continuation":
        """It is kept while the function's values stay. Collective."""
        key = blake2b(function.x._storage).digest(), group.tobytes()
        if on_any_rank(function._layout.comm, function._continuation[0] != key):
            function._continuation = key, cls(proxy(function), group)
        return function._continuation[1]

    def _lifted(self, x: FloatArray, group: IntArray) -> FloatArray:
        """A third coordinate keeps the groups apart."""
        return np.vstack([x, self._apart * group]).T

    def _find_gaps(self) -> bool:
        x, material, normal, radius = self._anchors
        lifted = self._lifted(x, self._group[material])
        distance, other = KDTree(lifted).query(lifted, _CANDIDATES, distance_upper_bound=radius.max(initial=0))
        own, k = np.nonzero(distance < radius[:, None])
        other = other[own, k]
        return bool(_face_each_other(x[:, other] - x[:, own], normal[:, own], normal[:, other]).any())

    def _sampled(self, points: Points) -> tuple[Samples, IntArray]:
        """Where the function lives, and the row of each sample."""
        rows = np.flatnonzero(self._function.function_space._first_dofs(points) >= 0)
        values = np.array([self._function._evaluate(points, None, k)[rows].ravel() for k in range(self._size)])
        each = rows.repeat(points.shape[1])
        x = points.x[:, rows].reshape(2, -1)
        trust = np.where(self._function.function_space._in_corners(points), _IN_CORNERS, 1)
        return Samples(x, points.material[each], values, np.zeros_like(x), trust[each]), each

    def _no_samples(self) -> Samples:
        x = np.empty((2, 0))
        return Samples(x, np.empty(0, dtype=int), np.empty((self._size, 0)), x, x[0])

    def _on_interface(self) -> tuple[Anchors, Samples, IntArray]:
        """This rank's anchors; and denser points on the curves, each with its anchor."""
        layout, rule = self._layout, self._function.function_space._rule
        found, normals, cells = [self._no_samples()], [np.empty((2, 0))], [np.empty(0, dtype=int)]
        for points in (batch.sides[side] for batch in on_interface(layout, rule) for side in "-+"):
            samples, rows = self._sampled(points)
            assert points.normal is not None
            found.append(samples)
            normals.append(np.broadcast_to(points.normal, points.x.shape)[:, np.unique(rows)].reshape(2, -1))
            cells.append(points.cells[rows])
        marks, normal, cell = _joined(found), np.hstack(normals), np.concatenate(cells)

        size, heading = layout.cells.diameters[cell], np.floor(np.arctan2(*normal) / (np.pi / 4) + 0.3)
        place = np.floor((marks.x - layout.cells.centres[:, cell]) / size * 6 + 0.3)
        # An order that the numbering of the cells does not decide.
        order = np.argsort(length(marks.x - layout.cells.centres[:, cell] - size * np.array([[0.0123], [0.0321]])))
        kept = order[_firsts(*(key[..., order] for key in (cell, marks.material, heading, place)))[0]]
        kept = kept[np.argsort(np.argsort(order)[kept])]
        first, anchor = _firsts(cell[kept], marks.material[kept], heading[kept])
        anchors = _rows(Anchors(marks.x, marks.material, normal, _DEPTH * size), kept[first])
        return anchors, _rows(marks, kept), anchor

    def _samples_near(self, everyones: list[Anchors], marks: Samples, shifts: FloatArray) -> Samples:
        """All ranks' samples within reach of this rank's anchors, also across periodic sides. Collective."""
        layout, cells, anchors = self._layout, self._layout.cells, self._anchors
        rank = np.repeat(np.arange(len(everyones)), [len(each.radius) for each in everyones])
        with collectively(layout.comm):
            owned = slice(cells.num_owned)
            images, radii = np.hstack(anchors.x + shifts.T[..., None]), np.tile(anchors.radius, shifts.shape[1])
            near = np.unique(nearby_pairs(cells.centres[:, owned], cells.diameters[owned], images, radii)[0])
            whole, cut = near[layout.is_regular[near]], near[~layout.is_regular[near]]
            groups = [layout.points(whole, reference=self._reference)] if len(whole) else []
            x = layout.points(cut, reference=self._reference).x.reshape(2, -1, 1)
            groups += (points for _, points in layout.points_at(cut.repeat(self._reference.shape[2]), x))
            samples = _joined([marks, *(self._sampled(points)[0] for points in groups)])
            if self.has_gaps and len(rows := np.flatnonzero(np.isin(samples.material, anchors.material))):
                samples.normal[:, rows] = layout.arrangement.nearest_of(samples.material[rows], samples.x[:, rows])[1]
            if shifts.any():
                samples = _joined(samples._replace(x=samples.x + shift[:, None]) for shift in shifts.T)
                samples = _rows(samples, in_box(samples.x, cells.box, _DEPTH * cells.widest))
            parcels = [samples] * len(everyones)
            if len(everyones) > 1:
                for other in range(len(everyones)):
                    x, radius = anchors.x[:, rank == other], anchors.radius[rank == other]
                    low, high = (x - radius).min(axis=1, initial=np.inf), (x + radius).max(axis=1, initial=-np.inf)
                    parcels[other] = _rows(samples, in_box(samples.x, np.array([low, high])))
        return _joined(layout.comm.alltoall(parcels)) if len(everyones) > 1 else samples

    def _table(self, anchors: Anchors, x: FloatArray) -> TensorTable:
        """Legendre polynomials on the box behind each anchor, at x of shape (2, anchors, points)."""
        gradients = np.array([-anchors.normal, turn_right(anchors.normal) / 2])[..., None] / anchors.radius[:, None]
        depth, aside = (dot(x - anchors.x[..., None], gradient) for gradient in gradients)
        return TensorTable(legendre_line(self._degree), depth, aside + 0.5, lambda: gradients)

    def _fit(self, anchors: Anchors, samples: Samples, tree: KDTree) -> tuple[FloatArray, IntArray]:
        """Least squares, of the highest degree that the samples can bear; and that degree."""
        count, kept = _CELLS_PER_FIT * self._reference.shape[2], by_total_degree(self._degree)
        found = tree.query(self._lifted(anchors.x, anchors.material), count, distance_upper_bound=anchors.radius.max())
        count = max(np.isfinite(found[0]).sum(axis=1).max(), len(kept) + self._size)
        distance, row = found[0][:, :count], np.minimum(found[1][:, :count], len(samples.material) - 1)
        x, radius = samples.x.take(row, axis=1), anchors.radius[:, None]
        # What lies ahead belongs to another body, which this one may be about to meet.
        way, normal = x - anchors.x[..., None], anchors.normal[..., None]
        is_behind = dot(way, normal) <= 1e-6 * radius
        if self.has_gaps:
            is_behind &= ~_face_each_other(way, normal, samples.normal.take(row, axis=1))
        weights = np.where(is_behind, np.maximum(1 - (distance / radius) ** 2, 0) * samples.trust[row], 0)
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        x = np.where(weights > 0, x, anchors.x[..., None])
        columns = np.concatenate(
            [*self._table(anchors, x).some(kept, VALUES), samples.values[:, row].swapaxes(0, 1)], 1
        )
        size = len(kept)
        upper = np.linalg.qr((columns * weights[:, None]).swapaxes(1, 2), mode="r")
        root, moments = upper[:, :size, :size], upper[:, :size, size:]
        np.einsum("aii->ai", root)[np.abs(np.einsum("aii->ai", root)) < 1e-12] = 1e-12

        # The first functions of a QR factorisation are those of the lower degrees.
        ahead = anchors.normal[..., None] + turn_right(anchors.normal)[..., None] * np.array([-0.5, 0.5])
        probes = self._table(anchors, anchors.x[..., None] + ahead * radius / (1.4 * _DEPTH)).basis(None)[:, kept]
        inverse, degree = np.linalg.inv(root), np.add(*np.divmod(kept, self._degree + 1))
        # A term that stands far out of the misfit is no noise, and may grow that much more.
        misfit = np.linalg.norm(upper[:, size:, size:], axis=(1, 2))[:, None]
        signal = np.sqrt(np.square(moments).sum(axis=2) @ (degree[:, None] == degree))
        credit = np.clip(0.1 * signal / np.maximum(misfit, 1e-300), 1, _MOST_CREDIT)
        is_tame = np.abs(inverse.swapaxes(1, 2) @ probes).max(axis=2) <= 10 * _GROWTH**degree * credit
        bearable = degree < np.where(is_tame, self._degree + 1, degree).min(axis=1, keepdims=True)
        fits = np.zeros((len(root), self._size, (self._degree + 1) ** 2))
        fits[..., kept] = (inverse @ (moments * bearable[..., None])).swapaxes(1, 2)
        return fits, (bearable * degree).max(axis=1)

    def _nearest_marks(self, x: FloatArray, group: IntArray) -> tuple[FloatArray, IntArray]:
        """Distances, which may be infinite, and marks. Those on the far face of a gap may be the nearer by chance."""
        ranks = np.arange(1, 1 + (_CANDIDATES if self.has_gaps else 1))
        distance, mark = self._tree.query(self._lifted(x, group), ranks, distance_upper_bound=self._apart / 2)
        best = np.zeros(len(group), dtype=int)
        if self.has_gaps:
            normal = self._anchors.normal[:, self._anchor.take(mark, mode="clip")] * np.isfinite(distance)
            if len(rows := np.flatnonzero((dot(normal, normal[..., :1]) < 0).any(axis=1))):
                own = self._layout.arrangement.nearest_of(group[rows], x[:, rows], self._group)[1]
                best[rows] = (dot(normal[:, rows], own[..., None]) > 0).argmax(axis=1)
        return distance[np.arange(len(best)), best], mark[np.arange(len(best)), best]

    def at(self, x: FloatArray, group: IntArray, direction: Direction, component: int) -> Continued:
        """At points of shape (2, points)."""
        distance, mark = self._nearest_marks(x, group)
        found = Continued(np.zeros(len(group)), *np.zeros((3, len(group)), dtype=bool))
        if len(rows := np.flatnonzero(np.isfinite(distance))):
            mark, start = mark[rows], self._marks[:, mark[rows]]
            anchor = self._anchor[mark]
            share = 1 / np.maximum(distance[rows] / self._anchors.radius[anchor] * (_DEPTH / REACH), 1)
            x = start + share * (x[:, rows] - start) - self._shift[:, mark]
            table = self._table(_rows(self._anchors, anchor), x[..., None])
            found.is_near[rows], found.is_full[rows] = share == 1, self._degrees[anchor] >= self._degree - 1
            found.is_flat[rows] = (self._degrees[anchor] == 0) & (distance[rows] > 0.1 * self._anchors.radius[anchor])
            found.values[rows] = table.field(self._fits[anchor, component], direction)[:, 0]
            found.values[~found.is_near] *= direction is None
        return found
