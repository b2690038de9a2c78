"""Geometry as users bring it, in the unit square, as plain numbers that a mesh generator can take too.

A shape is a disc (x, y, radius) or the corners of a polygon, shape (corners, 2). A later one covers an earlier one.
"""

import numpy as np
from scipy.spatial import Voronoi


def dropped_discs(area, seed, count=50, may_overlap=False):
    """With no least gap. They may cross the sides of the square."""
    rng, radius, centres = np.random.default_rng(seed), np.sqrt(area / count / np.pi), np.empty((0, 2))
    while len(centres) < count:
        centre = rng.random(2)
        if may_overlap or (np.hypot(*(centres - centre).T) > 2 * radius).all():
            centres = np.vstack([centres, centre])
    return [(x, y, radius) for x, y in centres]


def grains(count, seed):
    """Voronoi cells. Mirror images of the seeds make them end on the sides of the square."""
    x = np.random.default_rng(seed).random((count, 2))
    diagram = Voronoi(np.vstack([x, x * (-1, 1), x * (1, -1), (2, 0) + x * (-1, 1), (0, 2) + x * (1, -1)]))
    return [diagram.vertices[diagram.regions[k]] for k in diagram.point_region[:count]]


def aerofoil(count=80):
    """NACA 0012 at an angle, from its sharp tail and round."""
    angle = 2 * np.pi * np.arange(count) / count
    x = (1 + np.cos(angle)) / 2
    y = 0.6 * (0.2969 * np.sqrt(x) + np.polyval([-0.1036, 0.2843, -0.3516, -0.1260, 0], x)) * np.sign(np.sin(angle))
    z = 0.15 + 0.6j + 0.7 * np.exp(-0.25j) * (x + 1j * y)
    return np.stack([z.real, z.imag], axis=1)


def letter():
    """An A, and its hole."""
    outline = [(15, 12), (29, 12), (36, 32), (64, 32), (71, 12), (85, 12), (57, 88), (43, 88)]
    return [np.array(outline) / 100, np.array([(40, 44), (60, 44), (50, 73)]) / 100]


def coastline(count=60, seed=3):
    rng, k = np.random.default_rng(seed), np.arange(2, count // 2)
    angle = 2 * np.pi * np.arange(count) / count
    radius = 0.3 + 0.09 * np.cos(np.outer(angle, k) + rng.uniform(0, 7, len(k))) @ (1 / k)
    return 0.5 + radius[:, None] * np.stack([np.cos(angle), np.sin(angle)], axis=1)


def left_of(bottom, top):
    """The part of the square to the left of the line from (bottom, 0) to (top, 1)."""
    return np.array([(0, 0), (bottom, 0), (top, 1), (0, 1)], dtype=float)


def _all(shapes, beta):
    return shapes, (beta,) * len(shapes) + (1,)


SCENES = {
    "discs 0.3": _all(dropped_discs(0.3, 0), 10),
    "discs 0.5": _all(dropped_discs(0.5, 1), 10),
    "discs 0.5, stiff": _all(dropped_discs(0.5, 1), 1000),
    "discs 0.5, soft": _all(dropped_discs(0.5, 2), 1e-3),
    "overlapping discs 0.3": _all(dropped_discs(0.3, 3, may_overlap=True), 10),
    "overlapping discs 0.5": _all(dropped_discs(0.5, 4, may_overlap=True), 10),
    "buried circle": ([left_of(0.7, 0.7), left_of(0.35, 0.35), (0.42, 0.55, 0.17)], (5, 0.5, 50, 1)),
    "pinch-out": ([left_of(0.62, 0.3), left_of(0.3, 0.48)], (0.05, 4, 1)),
    "polycrystal": (grains(30, 0), (*10 ** np.random.default_rng(0).uniform(-0.5, 0.5, 30), 1)),
    "aerofoil": _all([aerofoil()], 100),
    "letter": (letter(), (20, 1, 1)),
    "coastline": _all([coastline()], 10),
}
"""Shapes, and β in each and outside."""
