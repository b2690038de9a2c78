"""The lengths below which round-off, and not the geometry, would decide."""

from typing import NamedTuple

import numpy as np

from ..arrays import EPS, FloatArray


def round_offs(box: FloatArray, *points: FloatArray) -> tuple[float, float]:
    """Of the coordinates of a box and some points: the part from their extent, and that from the box's offset.

    The first builds up over long computations. The second enters a few times only, as nearby points are subtracted.
    """
    offset = np.abs(np.clip(0, *box)).max()
    return EPS * (np.abs(np.concatenate([box, *points], axis=1)).max() - offset), EPS * offset


class Precision(NamedTuple):
    """Of the curves on one mesh.

    Attributes:
        round_off: The unit in the last place of the coordinates.
        nudge: A move that puts the curves in general position.
        tolerance: Points this close to each other are taken for one.
        thinnest: A thinner piece is left out, and its neighbours meet in its place.
    """

    round_off: float
    nudge: float
    tolerance: float
    thinnest: float

    @property
    def clearance(self) -> float:
        """Points this far from a nudged curve are on the same side of the user's own, and have a reliable distance."""
        return 1024 * self.round_off

    @property
    def hairline(self) -> float:
        """A seam or a side this close to a curve may stand for it, with a piece left out between the two."""
        return 8 * self.thinnest

    @classmethod
    def of(cls, box: FloatArray, *points: FloatArray) -> "Precision":
        """For a mesh with this bounding box, and curves through these points."""
        of_extent, of_offset = round_offs(box, *points)
        near = max(128 * of_extent, 3e-13 * float((box[1] - box[0]).max()))
        nudge, tolerance = 256 * of_extent + 16 * of_offset, max(near, 128 * of_extent + 8 * of_offset)
        return cls(of_extent + of_offset, nudge, tolerance, max(64 * near, 12 * tolerance))
