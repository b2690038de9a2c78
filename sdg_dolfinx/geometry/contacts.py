"""Where curves cross, touch, end on each other, or come close."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import FloatArray, IntArray
from ..native import collected, columns
from .curves import CurveSet
from .segments import Segments

_CONTACT = np.dtype([("segment", int), ("t", float)])
_NECK = np.dtype([("x", float, 2), ("gap", float), ("radius", float), ("segments", int, 2)])


class Necks(NamedTuple):
    """Where the gap between two segments is least.

    Attributes:
        x: Shape (2, necks).
        gap: Zero where they touch.
        radius: The gap grows by s² / radius at a distance s.
        segments: The two of each neck, shape (2, necks).
    """

    x: FloatArray
    gap: FloatArray
    radius: FloatArray
    segments: IntArray


NO_NECKS = Necks(np.empty((2, 0)), np.empty(0), np.empty(0), np.empty((2, 0), dtype=int))


class Contacts(NamedTuple):
    """The common points of segments, and the necks between them.

    Attributes:
        segment, t: The contacts, each once for either of its segments. Some may be found twice.
        necks: Between segments of which at least one is curved.
    """

    segment: IntArray
    t: FloatArray
    necks: Necks

    @classmethod
    def of(cls, curves: CurveSet, segments: Segments, tolerance: float, widest: float, share: IntArray) -> "Contacts":
        """Up to a tolerance, and up to the gap `widest`; of the pairs whose longer segment is in this share."""
        ways = np.cumsum(segments.lengths) - segments.lengths / 2
        laps = np.where(curves.closed, np.bincount(segments.curve, segments.lengths, len(curves)), np.inf)
        given = *curves.tables, len(segments), segments.rows, ways, laps, len(share), share, tolerance, widest
        contacts, necks = collected("find_contacts", [_CONTACT, _NECK], *given)
        segment, t = columns(contacts)
        return cls(segment, t, Necks(*columns(necks)))

    @classmethod
    def joined(cls, shares: Sequence["Contacts"]) -> "Contacts":
        if len(shares) == 1:
            return shares[0]
        segment, t, necks = zip(*shares)
        return cls(np.concatenate(segment), np.concatenate(t), Necks(*map(np.hstack, zip(*necks))))
