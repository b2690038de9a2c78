"""Shapes with exact outlines, and the areas and lengths of a scene of them, found without the package's geometry."""

from collections.abc import Callable
from itertools import pairwise, permutations
from typing import NamedTuple

import numpy as np

import sdg_dolfinx as sdg

OFFSET = 2e-14
"""The two sides of an outline are asked this far from it."""


class Figure(NamedTuple):
    """Points are complex numbers, and the mesh is the unit square.

    Attributes:
        level: Negative inside.
        parts: Maps from [0, 1] to points and velocities, which cover the outline and have the inside on their left.
        make: From the map of points to the user's coordinates, and its scale, to the package's shape.
    """

    level: Callable
    parts: list
    make: Callable
    is_bounded: bool = True
    is_straight: bool = False
    discs: tuple = ()


def _side(a, b):
    return lambda s: (a + (b - a) * s, (b - a) + 0 * s)


def _pairs(z):
    return np.stack([np.real(z), np.imag(z)], axis=-1)


def star(centre, radius, amplitude=0.0, lobes=3):
    """A disc, or with an amplitude a spline."""

    def reach(angle):
        return radius * (1 + amplitude * np.cos(lobes * angle))

    def part(s):
        angle = 2 * np.pi * s
        rate = -radius * amplitude * lobes * np.sin(lobes * angle)
        return centre + reach(angle) * np.exp(1j * angle), 2 * np.pi * (rate + 1j * reach(angle)) * np.exp(1j * angle)

    def make(place, scale):
        if amplitude:
            return sdg.SplineCurve(_pairs(place(part(np.arange(400) / 400)[0])))
        return sdg.Circle(_pairs(place(centre)), scale * radius)

    return Figure(
        lambda z: np.abs(z - centre) - reach(np.angle(z - centre)),
        [part],
        make,
        discs=() if amplitude else ((centre, radius),),
    )


def polygon(corners):
    """They run anticlockwise."""
    corners = np.array(corners, dtype=complex)

    def level(z):
        ways = corners[:, None] - z
        return 0.5 - np.abs(np.angle(np.roll(ways, -1, axis=0) * ways.conj()).sum(axis=0)) / (2 * np.pi)

    sides = [_side(a, b) for a, b in zip(corners, np.roll(corners, -1))]
    return Figure(level, sides, lambda place, _: sdg.Polygon(_pairs(place(corners))), is_straight=True)


def half_plane(point, normal):
    along = 3j * normal / abs(normal)
    return Figure(
        lambda z: ((z - point) * np.conj(normal)).real,
        [_side(point - along, point + along)],
        lambda place, _: sdg.Line(_pairs(place(point)), _pairs(normal)),
        is_bounded=False,
        is_straight=True,
    )


def level_set(figures, combine=np.minimum):
    """The union or the intersection of some discs or half planes, which has kinks."""

    def level(z):
        return combine.reduce([figure.level(z) for figure in figures])

    def make(place, scale):
        return sdg.LevelSet(lambda x: level((x[0] + 1j * x[1] - place(0)) / scale))

    return Figure(
        level,
        [part for figure in figures for part in figure.parts],
        make,
        is_bounded=False,
        discs=sum((figure.discs for figure in figures), ()),
    )


def _tangent_points(figures):
    discs = [disc for figure in figures for disc in figure.discs]
    return [
        a + r * (b - a) / abs(b - a)
        for (a, r), (b, s) in permutations(discs, 2)
        for gap in (r + s, r - s)
        if abs(abs(b - a) - gap) < 1e-14 < gap
    ]


def _in_square(z, margin=0.0):
    return (np.minimum(z.real, z.imag) > margin) & (np.maximum(z.real, z.imag) < 1 - margin)


def _intervals(state, part, lattice, touching=()):
    """Of [0, 1], on which a function with whole values is constant along a part."""
    s = np.concatenate([[1e-6], (np.arange(50_000) + 0.4137) / 50_000, [1 - 1e-6]])
    for _ in range(42):
        changes = np.flatnonzero(np.diff(state(s)))
        s = np.unique([s[0], s[-1], *s[changes], *s[changes + 1], *(s[changes] + s[changes + 1]) / 2])
    ends = s[np.flatnonzero(np.diff(state(s)))]
    # At a tangent, OFFSET moves an end by its square root. The true one is where both touch, or were snapped to.
    z, velocity = part(ends)
    way = np.round(z * lattice) / lattice - z
    for point in touching:
        way = np.where(np.abs(point - z) < 1e-6, point - z, way)
    ends = [0, *(ends + np.where(np.abs(way) < 1e-6, (way / velocity).real, 0)), 1]
    return [(a, b) for a, b in pairwise(ends) if b - a > 1e-12]


def _beside(part, s):
    z, velocity = part(s)
    left = 1j * OFFSET * velocity / np.abs(velocity)
    return z + left, z - left


def _ranks(figures):
    """A figure that lies wholly inside more of the others wins; among equals, the later one."""
    s = (np.arange(4000) + 0.4137) / 4000
    outlines = []
    for figure in figures:
        left, right = np.hstack([_beside(part, s) for part in figure.parts])
        is_outline = (figure.level(left) < 0) & (figure.level(right) >= 0)
        outlines.append((left[is_outline], right[is_outline]))

    def is_within(k, j):
        (inner, _), (_, outer) = outlines[k], outlines[j]
        if not (figures[k].is_bounded and figures[j].is_bounded):
            inner, outer = inner[_in_square(inner, 1e-12)], outer[_in_square(outer, 1e-12)]
        return len(inner) and (figures[j].level(inner) < 0).all() and (figures[k].level(outer) >= 0).all()

    count = len(figures)
    return [count * sum(bool(is_within(k, j)) for j in range(count) if j != k) + k for k in range(count)]


def areas_and_length(figures, lattice):
    """Of each material in the unit square, by Green's theorem, and of the whole interface.

    Figures may be snapped to the multiples of 1 / lattice.
    """
    ranks, count = np.append(_ranks(figures), -1), len(figures)
    areas, total = np.zeros(count + 1), 0.0

    def material(z):
        found = np.full(len(z), count)
        for k in np.argsort(ranks[:-1]):
            found[figures[k].level(z) < 0] = k
        return found

    def integrals(part, a, b):
        nodes, weights = np.polynomial.legendre.leggauss(200)
        z, velocity = part(a + (b - a) * (nodes + 1) / 2)
        return np.array([z.real * velocity.imag, np.abs(velocity)]) @ weights * (b - a) / 2

    for k, figure in enumerate(figures):
        for part in figure.parts:

            def neighbour(s, k=k, part=part):
                left, right = _beside(part, s)
                other = material(right)
                shows = (material(left) == k) & (ranks[other] < ranks[k]) & _in_square(left)
                # Only a straight side can lie on the boundary; a disc that touches it keeps its whole length.
                shows &= _in_square(right) | (not figures[k].is_straight)
                return np.where(shows, other, -1)

            for a, b in _intervals(neighbour, part, lattice, _tangent_points(figures)):
                if (other := neighbour(np.array([a + 0.4137 * (b - a)]))[0]) >= 0:
                    area, length = integrals(part, a, b)
                    areas[k], areas[other], total = areas[k] + area, areas[other] - area, total + length
    # Of the square's own sides, only the right one adds to the integral of x dy.
    for a, b in _intervals(lambda s: material(1 - OFFSET + 1j * s), _side(1, 1 + 1j), lattice):
        areas[material(np.array([1 - OFFSET + 1j * (a + 0.4137 * (b - a))]))[0]] += b - a
    return areas, total
