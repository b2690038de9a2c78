"""Geometry in the unit square, as plain numbers that this package and a mesh generator can both take."""

import numpy as np
from scipy.spatial import Voronoi

CONTRAST = 10.0


def packing(count):
    """The centres and the radius of discs that are dropped at random, with no least gap, until they fill 0.4."""
    rng, radius, centres = np.random.default_rng(0), np.sqrt(0.4 / count / np.pi), np.empty((0, 2))
    while len(centres) < count:
        trial = rng.uniform(radius, 1 - radius, 2)
        if (np.linalg.norm(centres - trial, axis=1) > 2 * radius).all():
            centres = np.vstack([centres, trial])
    return centres, radius


def polycrystal(count):
    """The vertices, the ring of each grain, and its β. Mirror images of the seeds make the grains end on the sides."""
    rng = np.random.default_rng(0)
    x = rng.random((count, 2))
    diagram = Voronoi(np.vstack([x, x * (-1, 1), x * (1, -1), (2, 0) + x * (-1, 1), (0, 2) + x * (1, -1)]))
    rings = [diagram.regions[k] for k in diagram.point_region[:count]]
    return diagram.vertices.round(12), rings, CONTRAST ** rng.uniform(-0.5, 0.5, count)
