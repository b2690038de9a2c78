"""Finding the corners of a curve that is known only through a formula, to round-off."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from ..arrays import FloatArray, IntArray, cross, dot, length

LEAST_ANGLE = 0.005
"""A blunter corner is not told from a bend."""

Projection = Callable[[FloatArray, FloatArray], FloatArray]
"""Takes points to the curve, by steps that are small beside given distances."""


def _angles(first: FloatArray, second: FloatArray) -> FloatArray:
    return np.arctan2(cross(first, second), dot(first, second))


def turns(points: FloatArray, closed: bool) -> FloatArray:
    """The angle by which a polygon turns left at each point; zero at the ends of an open one."""
    ahead = np.roll(points, -1, axis=1) - points
    angles = _angles(np.roll(ahead, 1, axis=1), ahead)
    angles[[0, -1]] *= closed
    return angles


def excess_turns(points: FloatArray, closed: bool) -> FloatArray:
    """By how much more a polygon turns at each point than the curvature around it accounts for."""
    steps = length(np.roll(points, -1, axis=1) - points)
    spans = np.maximum(steps + np.roll(steps, 1), 1e-300) / 2
    curvature = turns(points, closed) / spans
    excess = np.abs(curvature - ndimage.median_filter(curvature, 7, mode="wrap" if closed else "mirror")) * spans
    excess[[0, -1]] *= closed
    return excess


def suspects(points: FloatArray, closed: bool) -> IntArray:
    """The points beside which the curve through them may have a corner."""
    excess = excess_turns(points, closed)
    return np.flatnonzero((excess > LEAST_ANGLE / 2) & (excess >= np.roll(excess, 1)) & (excess > np.roll(excess, -1)))


def corner_parameters(locate: Callable[[FloatArray], FloatArray], probes: FloatArray, closed: bool) -> FloatArray:
    """Of a curve on [0, 1], sorted, by zooming in on the sharpest turn around each suspect among even probes."""
    u = probes[suspects(locate(probes[:-1] if closed else probes), closed)]
    width, rows, is_corner = 2 * probes[1], np.arange(len(u)), np.ones(len(u), dtype=bool)
    while width > 1e-13 and len(u):
        trials = u[:, None] + width * np.linspace(-1, 1, 9)
        chords = np.diff(locate((trials % 1 if closed else trials.clip(0, 1)).ravel()).reshape(2, -1, 9))
        angles = np.abs(_angles(chords[..., :-1], chords[..., 1:]))
        if width > 1e-8:
            is_corner = angles.sum(axis=1) > LEAST_ANGLE
        u, width = trials[rows, 1 + angles.argmax(axis=1)], width / 3
    u = np.sort(u[is_corner] % 1)
    return u[np.diff(u, prepend=u[-1:] - 1) > 1e-9]


def corners_between(points: FloatArray, closed: bool, project: Projection) -> tuple[IntArray, FloatArray]:
    """The corners of a curve through these points: the point that each replaces, and where it is.

    From either side, chords close in on the point where they would meet. At a bend they become parallel instead.
    """
    index = suspects(points, closed)
    found, corners = np.empty(0, dtype=int), np.empty((2, 0))
    # A neighbour that all but sits on the corner may lie beyond where the first chords meet.
    for steps in ((-1, 1), (-1, 2), (-2, 1)):
        more, others = _closed_in(points, closed, project, np.setdiff1d(index, [found - 2, found, found + 2]), steps)
        found, corners = np.append(found, more), np.hstack([corners, others])
    return np.sort(found), corners[:, np.argsort(found)]


def _closed_in(
    points: FloatArray, closed: bool, project: Projection, index: IntArray, steps: tuple[int, int]
) -> tuple[IntArray, FloatArray]:
    """From the chords that end at these places before and after each suspect."""
    count, ends = points.shape[1], np.array(steps)[:, None]
    index = index[(count > 5) & (closed | ((index + steps[0] > 0) & (index + steps[1] < count - 1)))]
    far, near = (points[:, (index + k) % count] for k in (ends + np.sign(ends), ends))
    corner, reach = points[:, index], 4 * length(near[:, 1] - near[:, 0]) + 4 * length(far - near).max(axis=0)
    for _ in range(13):
        heading = (near - far) / length(near - far)
        gap, sine = near[:, 1] - near[:, 0], cross(heading[:, 0], heading[:, 1])
        with np.errstate(all="ignore"):
            ways = np.array([cross(gap, heading[:, 1]), cross(gap, heading[:, 0])]) / sine
        going = (np.abs(sine) > LEAST_ANGLE) & (ways > 0).all(axis=0) & (ways < reach).all(axis=0)
        index, reach, ways, heading, far = (a[..., going] for a in (index, reach, ways, heading, near))
        corner = far[:, 0] + ways[0] * heading[:, 0]
        if not len(index):
            break
        near = project((far + 0.6 * ways * heading).reshape(2, -1), 0.4 * ways.ravel()).reshape(far.shape)
    # Chords that have closed in are far shorter than those they began with.
    found = length(near[..., : len(index)] - corner[:, None]).max(axis=0) < 1e-4 * reach
    return index[found], corner[:, found]
