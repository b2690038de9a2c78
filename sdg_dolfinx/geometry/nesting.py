"""Which closed curve lies inside which."""

import numpy as np
from scipy.spatial import KDTree

from ..arrays import FloatArray, IntArray, cross, length
from .segments import Segments


def innermost(segments: Segments, count: int, x: FloatArray, own: IntArray | None = None) -> IntArray:
    """The innermost of `count` closed curves around each point of x, shape (2, points); `count` if there is none.

    Points must not be close to a curve, except the one that `own` names for each, which is passed over.
    """
    first = np.searchsorted(segments.curve, np.arange(count + 1))
    start = segments.x[:, 0]
    low, high = (extreme.reduceat(start, first[:-1], axis=1) for extreme in (np.minimum, np.maximum))
    candidates = KDTree(x.T).query_ball_point(((low + high) / 2).T, length(high - low) / 2)

    found = np.full(x.shape[1], count)
    # From large to small, so that inner curves overwrite the ones around them.
    for curve in np.argsort(-length(high - low)):
        rows = np.array([row for row in candidates[curve] if own is None or own[row] != curve], dtype=int)
        if len(rows):
            # The segments' own ends differ from the next starts by round-off, and a ray could slip through.
            a = start[:, None, first[curve] : first[curve + 1]] - x[:, rows, None]
            b = np.roll(a, -1, axis=2)
            ray_crossings = ((a[1] > 0) != (b[1] > 0)) & ((cross(a, b) > 0) == (b[1] > 0))
            found[rows[ray_crossings.sum(axis=1) % 2 == 1]] = curve
    return found
