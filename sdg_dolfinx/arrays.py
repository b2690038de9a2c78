"""Array types, and the few array idioms that every layer uses.

Coordinates come first in every shape: a batch of points is (2, rows, points).
"""

from functools import cache
from typing import Any

import basix
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .native import indices, integers, reals, run

# The names are for readers. NumPy's stubs cannot follow dtypes through mixed indexing and arithmetic.
FloatArray = NDArray[Any]
IntArray = NDArray[Any]
BoolArray = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)


def dot(a: FloatArray, b: FloatArray) -> FloatArray:
    """Scalar product of plane vectors."""
    return a[0] * b[0] + a[1] * b[1]


def cross(a: FloatArray, b: FloatArray) -> FloatArray:
    """Cross product of plane vectors: positive where b points to the left of a."""
    return a[0] * b[1] - a[1] * b[0]


def length(a: FloatArray) -> FloatArray:
    """Length of plane vectors."""
    return np.sqrt(dot(a, a))


def turn_right(a: FloatArray) -> FloatArray:
    """Plane vectors turned clockwise by a right angle."""
    return np.array([a[1], -a[0]])


def in_box(x: FloatArray, box: FloatArray, margin: float = 0) -> BoolArray:
    """Whether each point lies between a lower and an upper corner, or this close to that."""
    return ((x >= box[0, :, None] - margin) & (x <= box[1, :, None] + margin)).all(axis=0)


def tree_of(x: FloatArray) -> KDTree:
    """Of points of shape (coordinates, points). Unbalanced, it is built in half the time, and searched as fast."""
    return KDTree(x.T, balanced_tree=False, compact_nodes=False)


def between(start: FloatArray, end: FloatArray, fractions: FloatArray) -> FloatArray:
    """Values at fractions of the way from start to end, along a new last axis."""
    return start[..., None] + (end - start)[..., None] * fractions


def where_true(table: BoolArray) -> tuple[IntArray, IntArray]:
    """`np.nonzero` of a table, but several times faster where few entries are true."""
    return np.divmod(np.flatnonzero(table), table.shape[1])


def at_dofs(values: FloatArray | BoolArray, dofs: IntArray) -> FloatArray:
    """The entries of a local vector. A negative number stands for no unknown, and gets zero."""
    if not len(values):
        return np.zeros(dofs.shape, dtype=values.dtype)
    found = values.take(dofs, mode="clip")
    return found * (dofs >= 0) if dofs.size and dofs.min() < 0 else found


def taken(rows: IntArray | BoolArray | slice, *arrays: FloatArray) -> list[FloatArray]:
    """`array[..., rows]` of each. That is slow, and so is all work on its result, whose last axis it lays out first."""
    if isinstance(rows, slice):
        return [array[..., rows] for array in arrays]
    rows = rows.nonzero()[0] if rows.dtype == bool else rows
    return [array.take(rows, axis=-1) for array in arrays]


def chunks(count: int, step: int) -> list[slice]:
    """Slices that cover range(count)."""
    return [slice(start, start + step) for start in range(0, count, step)]


def run_starts(keys: IntArray) -> IntArray:
    """Where each run of equal keys begins."""
    return is_new(keys).nonzero()[0]


def is_new(*keys: IntArray) -> BoolArray:
    """Whether each row differs from the one before it in some key."""
    changed = np.zeros(len(keys[0]), dtype=bool)
    changed[:1] = True
    for key in keys:
        changed[1:] |= key[1:] != key[:-1]
    return changed


def run_ends(starts: IntArray, count: int) -> IntArray:
    """The last row of each run."""
    return np.append(starts[1:], count)[: len(starts)] - 1


def offsets_of(sorted_rows: IntArray, height: int) -> IntArray:
    """Where each row begins among some entries, and where the last ends. It is quickest if most rows have none."""
    steps = np.diff(np.concatenate([[-1], sorted_rows, [height]]))
    return np.arange(len(steps), dtype=np.int32).repeat(steps)


def ranges(first: IntArray, end: IntArray) -> tuple[IntArray, IntArray]:
    """The members of all ranges, one range after the other; and for each the position of its range."""
    counts = np.maximum(end - first, 0)
    owner = np.arange(len(first)).repeat(counts)
    return np.arange(len(owner)) + (first - (counts.cumsum() - counts))[owner], owner


def rows_of(sorted_keys: IntArray, wanted: IntArray) -> tuple[IntArray, IntArray]:
    """The rows that have a wanted key, and for each the position of its key."""
    return ranges(sorted_keys.searchsorted(wanted), sorted_keys.searchsorted(wanted, side="right"))


def least_of(groups: IntArray, scores: FloatArray) -> IntArray:
    """The row with the least score in each group that has any, in the order of the groups."""
    order = np.lexsort((scores, groups))
    return order[is_new(groups[order])]


def linked(count: int, first: IntArray, second: IntArray) -> IntArray:
    """The connected components of a graph with these edges, numbered by their first vertices."""
    return linked_by_rows(count, np.stack([first, second], axis=1))


def linked_by_rows(count: int, *tables: IntArray) -> IntArray:
    """Likewise, where each row of these tables joins its vertices. SciPy takes longer to build its graph."""
    component = np.arange(count, dtype=np.int64)
    for table in tables:
        assert not table.size or (table.min() >= 0 and table.max() < count)
        run("link_rows", *table.shape, indices(table), component)
    run("number_trees", count, component)
    return component


def mix(start: FloatArray, end: FloatArray, fractions: FloatArray | float) -> FloatArray:
    """Values at fractions of the way from start to end, which are exactly those at 0 and at 1."""
    return (1 - fractions) * start + fractions * end


def sum_runs(arrays: FloatArray, starts: IntArray) -> FloatArray:
    """`np.add.reduceat` along the first axis, which for matrices is several times slower. It may return its input."""
    if len(starts) == len(arrays):
        return arrays
    sums = np.empty((len(starts), *arrays.shape[1:]))
    run("sum_runs", len(starts), integers(np.append(starts, len(arrays))), sums[:1].size, reals(arrays), sums)
    return sums


def times_matrices(vectors: FloatArray, matrices: FloatArray, which: IntArray) -> FloatArray:
    """Each row of the vectors times its one of `matrices[which]`, which is never formed."""
    products = np.empty((len(which), matrices.shape[2]))
    run("multiply_rows", len(which), *matrices.shape[1:], reals(vectors), reals(matrices), integers(which), products)
    return products


def gaps(groups: IntArray, values: FloatArray) -> tuple[IntArray, FloatArray, FloatArray]:
    """The intervals between neighbouring values of each group, as (group, start, end), sorted."""
    order = np.lexsort((values, groups))
    groups, values = groups[order], values[order]
    inner = np.flatnonzero(groups[1:] == groups[:-1])
    return groups[inner], values[inner], values[inner + 1]


@cache
def gauss(count: int) -> tuple[FloatArray, FloatArray]:
    """Gauss points and weights on [0, 1]."""
    points, weights = basix.make_quadrature(basix.CellType.interval, 2 * count - 1)
    return np.ravel(points), np.asarray(weights)


def lattice(periods: FloatArray, steps: int = 1) -> FloatArray:
    """The sums of up to this many of each period, either way, with zero among them; shape (shifts, 2)."""
    return (np.array(list(np.ndindex((2 * steps + 1,) * len(periods)))) - steps) @ periods


def keep_temporaries_mapped() -> None:
    """Free one large untouched block, from which glibc learns to reuse such memory.

    Until then it returns every batch's temporaries to the system, and page faults take a quarter of the time.
    """
    np.empty(4_000_000)


def place(point: FloatArray) -> str:
    """A point as an error message shows it."""
    x, y = (0.0 if abs(c) < 1e-9 * np.abs(point).max() or abs(c) < 1e-12 else c for c in point[:2])
    # Map coordinates differ in their last digits only.
    digits = 4 if np.abs(point).max() < 100 else 10
    return f"({x:.{digits}g}, {y:.{digits}g})"
