"""Which of two shapes shows where they overlap: the one that lies wholly inside more of the others, or the later."""

from typing import NamedTuple

import numpy as np

from ..arrays import BoolArray, IntArray


class Runs(NamedTuple):
    """Parts of outlines between their contacts.

    Attributes:
        shape: Whose each is.
        in_mesh: Whether it counts against an open shape, which has a meaning only there.
        is_known: Whether it counts against a closed one.
    """

    shape: IntArray
    in_mesh: BoolArray
    is_known: BoolArray


class Covers(NamedTuple):
    """Pairs of a run, and another shape that holds it or has it on its outline.

    Attributes:
        is_inside: Whether it is not on the outline.
        is_behind: Whether the shape covers the run's minus side.
    """

    run: IntArray
    shape: IntArray
    is_inside: BoolArray
    is_behind: BoolArray


def ranks(materials: IntArray, is_bounded: BoolArray, runs: Runs, covers: Covers) -> IntArray:
    """The higher a shape's, the stronger it is. The outside comes last, as in `materials`, and has the lowest.

    The copies of a shape have one material, and count as one.
    """
    if not len(covers.run):
        return np.append(np.arange(len(is_bounded)), -1)
    count, shapes, is_closed = int(materials[-1]), len(is_bounded), np.ones(materials[-1] + 1, dtype=bool)
    is_closed[materials[:-1]] = is_bounded
    own, other, at = materials[runs.shape], materials[covers.shape], covers.run
    counts = np.where(is_closed[own[at]] & is_closed[other], runs.is_known[at], runs.in_mesh[at])
    counts &= (own[at] < count) & (own[at] != other)
    run, cover = np.divmod(np.unique((at * count + other)[counts & covers.is_behind]), count)
    pairs, covered = np.unique(own[run] * count + cover, return_counts=True)
    inner, outer = np.divmod(pairs, count)
    everywhere, within_mesh = (np.bincount(own, weights, count)[inner] for weights in (runs.is_known, runs.in_mesh))
    is_within = covered == np.where(is_closed[inner] & is_closed[outer], everywhere, within_mesh)
    # Two half planes that face each other hold each other's outlines, yet neither holds the other.
    is_within &= ~np.isin(outer * count + inner, (own[at] * count + other)[counts & covers.is_inside])
    depth = np.bincount(inner[is_within], minlength=count)[materials[:-1]]
    return np.append(depth * shapes + np.arange(shapes), -1)
