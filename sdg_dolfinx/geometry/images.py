"""Segmented pictures, and the outlines of their labels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import BoolArray, FloatArray, IntArray, cross, dot, length, linked, turn_right, where_true
from .arrangement import Arrangement, Labels
from .contacts import NO_NECKS
from .curves import CurveSet, GeometryError
from .fixed import Fixed
from .precision import Precision
from .segments import segment

MAX_PIXELS = 4096
"""Along each side."""

MAX_LABEL = 1_000_000

MAX_OUTLINE = 1_000_000
"""Edges between pixels of different labels."""

_FREEDOM = 0.49
"""How many pixels a vertex may move along each axis. Below a half, no two edges can come to cross."""

_CORNER_RUN = 4
"""Where two straight runs of this many pixels meet, the corner is the object's own, and no step of a staircase."""


class Image(Fixed):
    """A segmented picture. Outlines lose their staircase, stay within a pixel of it, and keep each label's area.

    Label k ≥ 1 takes the place of curve k − 1 in a tuple of data, and label 0 is the outside, as is all beyond the box.

    Args:
        labels: A boolean or integer array of shape (rows, columns), with row 0 at the top.
        box: The lower left and the upper right corner, `[(x0, y0), (x1, y1)]`.
    """

    def __init__(self, labels: ArrayLike, box: ArrayLike) -> None:
        pixels = _checked_labels(labels)
        self._box = _checked_box(box)
        self._pixel = (self._box[1] - self._box[0]) / pixels.shape[::-1]
        self._num_materials = max(int(pixels.max()), 1) + 1
        edges = _staircase(pixels)
        x = _smoothed(edges, pixels.shape[::-1])
        ends, edge = _sides(x, edges)
        self._sides = (self._box[0, :, None] + self._pixel[:, None] * x)[:, ends]
        self._materials = (edges.labels[edge] - 1) % self._num_materials
        self._is_enclosed = edges.is_enclosed[edge]

    def _arrangement(self, box: FloatArray, size: float, precision: Precision) -> Arrangement:
        """For a mesh with this bounding box and this largest cell diameter."""
        curves = CurveSet([], self._sides)
        segments = segment(curves, box, size / 2)
        materials, grain = self._materials[segments.curve], np.full(len(segments), self._pixel.min() / 2)
        is_shared = materials[:, 1] < self._num_materials - 1
        labels = Labels(segments.curve, materials, is_shared, is_shared & ~self._is_enclosed[segments.curve], grain)
        return Arrangement(curves, segments, labels, self._num_materials, NO_NECKS, precision)


def _checked_labels(labels: ArrayLike) -> IntArray:
    pixels = np.asarray(labels)
    if pixels.ndim != 2 or not pixels.size:
        raise ValueError(
            f"labels must have shape (rows, columns), but have shape {pixels.shape}. Of a colour picture, take one "
            "channel or threshold it."
        )
    if max(pixels.shape) > MAX_PIXELS:
        raise GeometryError(f"The picture has {pixels.shape} pixels, and the limit is {MAX_PIXELS} a side. Bin it.")
    if pixels.dtype.kind not in "biuf":
        raise TypeError(f"labels must be booleans or integers, not {pixels.dtype}.")
    is_bad = ~((pixels >= 0) & (pixels.astype(float) <= MAX_LABEL) & (pixels == np.floor(pixels.astype(float))))
    if is_bad.any():
        row, column = np.unravel_index(is_bad.argmax(), pixels.shape)
        raise ValueError(
            f"The pixel in row {row} and column {column} is {pixels[row, column]}, but labels are whole numbers from 0 "
            f"to {MAX_LABEL}. Threshold a picture of grey values, as in picture > 0.5."
        )
    return pixels.astype(np.int32)


def _checked_box(box: ArrayLike) -> FloatArray:
    try:
        corners = np.array(box, dtype=float)
    except (TypeError, ValueError):
        corners = np.empty(0)
    if corners.shape != (2, 2) or not np.isfinite(corners).all() or (corners[1] <= corners[0]).any():
        raise ValueError(f"box must be [(x0, y0), (x1, y1)], with finite x0 < x1 and y0 < y1, not {box!r}.")
    return corners


class _Edges(NamedTuple):
    """Between pixels of different labels. On the left is the one that the other encloses, or else the higher.

    Attributes:
        x: The vertices, in pixels from the lower left corner; shape (2, vertices).
        ends: Shape (2, edges).
        labels: On the left and on the right, shape (edges, 2).
        is_enclosed: Whether the label on the right goes all round that on the left.
        is_plain: Whether just two edges meet at a vertex.
        arriving, leaving: Those two.
    """

    x: FloatArray
    ends: IntArray
    labels: IntArray
    is_enclosed: BoolArray
    is_plain: BoolArray
    arriving: IntArray
    leaving: IntArray

    def chains(self, through: BoolArray) -> IntArray:
        """One number for the edges that are joined through these plain vertices."""
        return linked(self.ends.shape[1], self.arriving[through], self.leaving[through])


def _staircase(pixels: IntArray) -> _Edges:
    padded, width = np.pad(pixels[::-1], 1), pixels.shape[1] + 1
    differ = padded[1:, 1:-1] != padded[:-1, 1:-1], padded[1:-1, :-1] != padded[1:-1, 1:]
    if (count := sum(map(np.count_nonzero, differ))) > MAX_OUTLINE:
        raise GeometryError(
            f"The outlines in the picture are {count} pixels long, and the limit is {MAX_OUTLINE}. Remove its noise, "
            "as with scipy.ndimage.median_filter, or bin it."
        )
    (j, i), (row, column) = map(where_true, differ)
    ends = np.hstack([j * width + i + np.array([[0], [1]]), row * width + column + np.array([[0], [width]])])
    labels = np.hstack(
        [[padded[j + 1, i + 1], padded[j, i + 1]], [padded[row + 1, column], padded[row + 1, column + 1]]]
    )
    places, ends = np.unique(ends.ravel(), return_inverse=True)
    x, ends = np.array(np.divmod(places, width)[::-1], dtype=float), ends.reshape(2, -1)
    is_hole = _border_holes(x, ends, labels) & labels.all(axis=0)
    is_turned = np.where(is_enclosed := is_hole[0] != is_hole[1], is_hole[0], labels[0] < labels[1])
    ends, labels = (np.where(is_turned, pairs[::-1], pairs) for pairs in (ends, labels))
    arriving, leaving = np.zeros((2, len(places)), dtype=int)
    leaving[ends[0]] = arriving[ends[1]] = np.arange(count)
    return _Edges(x, ends, labels.T, is_enclosed, np.bincount(ends.ravel()) == 2, arriving, leaving)


def _border_holes(x: FloatArray, ends: IntArray, labels: IntArray) -> BoolArray:
    """Whether each edge is a part of a hole in the label on its left, and in that on its right; shape (2, edges)."""
    keys = labels[:, None].astype(np.int64) * x.shape[1] + ends
    distinct, node = np.unique(keys.ravel(), return_inverse=True)
    first, second = node.reshape(2, 2, -1).swapaxes(0, 1).reshape(2, -1)
    loop, area = linked(len(distinct), first, second)[first], cross(x[:, ends[0]], x[:, ends[1]])
    return (np.bincount(loop, np.append(area, -area)) < 0)[loop].reshape(2, -1)


def _smoothed(edges: _Edges, size: tuple[int, ...]) -> FloatArray:
    """The vertices. Each chain from junction to junction sweeps no net area as it moves, so no label's area changes."""
    x, before, after = edges.x, edges.ends[0, edges.arriving], edges.ends[1, edges.leaving]
    goes_straight = edges.is_plain & (x[:, before] + x[:, after] == 2 * x).all(axis=0)
    run = edges.chains(goes_straight)
    run_length = np.bincount(run)[run]
    is_corner = ~goes_straight & (np.minimum(run_length[edges.arriving], run_length[edges.leaving]) >= _CORNER_RUN)
    is_free = edges.is_plain & ~is_corner & ((x > 0) & (x < np.array(size)[:, None])).all(axis=0)
    chain, free = edges.chains(is_free), np.flatnonzero(is_free)
    before, after, own_chain = before[free], after[free], chain[edges.leaving[free]]
    moves, chords = np.zeros_like(x), x[:, edges.ends[1]] - x[:, edges.ends[0]]
    bends, spans = (x[:, before] + x[:, after]) / 2 - x[:, free], x[:, after] - x[:, before]

    def restore_areas() -> float:
        first, second = moves[:, edges.ends[0]], moves[:, edges.ends[1]]
        swept = np.bincount(chain, cross(first + second, chords) + cross(first, second)) / 2
        normal = turn_right(spans + moves[:, after] - moves[:, before]) / 2
        normal *= (np.abs(moves[:, free]) < _FREEDOM) | (normal * moves[:, free] * swept[own_chain] > 0)
        steps = swept / np.maximum(np.bincount(own_chain, dot(normal, normal), len(swept)), 1e-3)
        moves[:, free] = np.clip(moves[:, free] - steps[own_chain] * normal, -_FREEDOM, _FREEDOM)
        return float(np.abs(swept).max(initial=0))

    for _ in range(24):
        towards = bends + (moves[:, before] + moves[:, after]) / 2 - moves[:, free]
        moves[:, free] = np.clip(moves[:, free] + 0.6 * towards, -_FREEDOM, _FREEDOM)
        restore_areas()
    for _ in range(50):
        if restore_areas() < 1e-11:
            break
    return x + moves


def _sides(x: FloatArray, edges: _Edges) -> tuple[IntArray, IntArray]:
    """The two vertices of each straight run of edges, and one of its edges."""
    arriving, leaving = x - x[:, edges.ends[0, edges.arriving]], x[:, edges.ends[1, edges.leaving]] - x
    is_straight = edges.is_plain & (np.abs(cross(arriving, leaving)) < 1e-11 * length(arriving) * length(leaving))
    side = edges.chains(is_straight)
    first, last = (np.flatnonzero(~is_straight[end]) for end in edges.ends)
    first, last = first[np.argsort(side[first])], last[np.argsort(side[last])]
    return np.array([edges.ends[0, first], edges.ends[1, last]]), first
