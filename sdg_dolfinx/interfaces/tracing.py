"""From the samples of a level set to its outline, as smooth as the data allow."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from mpi4py import MPI

import numpy as np

from ..arrays import FloatArray, IntArray, place, tree_of
from ..diagnostics import warn
from ..geometry import contours
from ..geometry.contours import GRID, Contour, Formula
from ..geometry.curves import Curve, Outline
from ..geometry.proximity import clusters
from ..parallel import collectively
from .level_set import Sampler

_MOST_SAMPLES = 6_000_000
"""Of the finer grid on which a formula with small features is sampled again."""

_MOST_SPECKS = 100
"""More are noise."""

_FEW_POINTS = 10
"""A loop with fewer is sampled again, along rays."""

_TRIALS = 4

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
Parts = list[Curve | FloatArray]


def _shared(comm: MPI.Comm, work: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Each rank does some of the work, and gets all results."""
    with collectively(comm):
        results = [work(item) for item in items[comm.rank :: comm.size]]
    shares = comm.allgather(results)
    return [shares[k % comm.size][k // comm.size] for k in range(len(items))]


def trace(sampler: Sampler, smoothly: bool = True) -> Outline:
    """The same on every rank. Collective.

    A component is followed to round-off if it can be. Otherwise it is a smooth fit, if the cells resolve all
    components; or else the polygon through the samples, which alone is sure not to cross another.
    """
    links, specks = sampler.links(GRID)
    found = contours.chain(links)
    specks = _strays(specks, found, GRID)
    is_small = any(c.closed and np.ptp(c.points, axis=1).max() < c.size.min() / 2 for c in found)
    if smoothly and not is_small and not specks.size:
        joined = contours.bridged(found)
        exact = _exact_fits(sampler, joined, GRID)
        rest = [contour for contour, parts in zip(joined, exact) if parts is None]
        # The longest is the likeliest to fail, which spares the others.
        rest.sort(key=lambda contour: -len(contour.size))
        # A hairpin of a formula may be where the grid has lost a thin layer.
        is_doubtful = sampler.is_formula and any(contours.hairpins(contour).size for contour in rest)
        fits = [None] if is_doubtful else _shared(sampler.cells.comm, contours.fit_samples, rest[:1])
        fits += _shared(sampler.cells.comm, contours.fit_samples, rest[1:] if all(fits) else [])
        if all(fits):
            return _outline(sampler, [*(part for parts in exact for part in parts or ()), *filter(None, fits)], 0)

    squares, cells = GRID, sampler.cells.cell_map.size_global
    if sampler.is_formula and cells * (GRID + 1) ** 2 <= _MOST_SAMPLES:
        squares = min(4 * GRID, int(np.sqrt(_MOST_SAMPLES / cells)) - 1)
        found = contours.chain(sampler.links(squares, everywhere=True)[0])
        specks = _strays(specks, found, squares)
    if smoothly and specks.shape[1] <= _MOST_SPECKS and not any(map(contours.is_rough, found)):
        found = _with_more_points(sampler, found, squares) + _around(sampler, specks, squares)
    exact = _exact_fits(sampler, found, squares) if smoothly else [None] * len(found)
    rest = [contour for contour, parts in zip(found, exact) if parts is None]
    if smoothly and sampler.is_formula and not any(map(contours.is_rough, rest)):
        _warn_of_breaks(rest, squares)
    grain = max((2 * contour.size.min() / squares for contour in rest), default=0)
    paths = list(map(contours.as_path, rest))
    if smoothly and sampler.is_mask:
        paths = contours.without_steps(paths, sampler.cells.widest / squares, sampler.cells.widest)
    return _outline(sampler, [*(part for parts in exact for part in parts or ()), *paths], grain)


def _outline(sampler: Sampler, parts: Parts, grain: float) -> Outline:
    first = np.arange(min(sampler.cells.num_owned, 1))
    with collectively(sampler.cells.comm):
        is_minus = not parts and (sampler.materials(first, sampler.cells.centres[:, first]) == 0).any()
    is_everything = sampler.cells.comm.allreduce(bool(is_minus), op=MPI.LOR)
    return Outline.of(parts, is_bounded=False, grain=grain)._replace(is_everything=is_everything)


def _warn_of_breaks(polygons: list[Contour], squares: int) -> None:
    """Where the samples lose a thin layer, two hairpins face each other across a square."""
    x = np.hstack([np.empty((2, 0)), *map(contours.hairpins, polygons)])
    if x.size and (pairs := tree_of(x).query_pairs(2 * max(c.size.max() for c in polygons) / squares)):
        warn(
            f"The level set has a layer near {place(x[:, min(pairs)[0]])} that is too thin for its samples, and may be "
            "broken there. Give its two faces as shapes of their own in a list."
        )


def _strays(specks: FloatArray, found: list[Contour], squares: int) -> FloatArray:
    """Those that are not just the rim of a traced component; one of each."""
    if not specks.size:
        return specks
    traced = np.hstack([np.empty((2, 0)), *(contour.points for contour in found)])
    specks = specks[:, tree_of(traced).query(specks[:2].T)[0] > 2 * specks[2] / squares]
    return specks[:, np.unique(clusters(specks[:2], specks[2].min(initial=1) / squares), return_index=True)[1]]


def _around(sampler: Sampler, specks: FloatArray, squares: int) -> list[Contour]:
    formula = Formula(sampler.anywhere)

    def contour(speck: FloatArray) -> Contour | None:
        return formula.around(speck[:2], speck[2] / squares, speck[2]) if sampler.is_formula else None

    found = _shared(sampler.cells.comm, contour, list(specks.T))
    if None in found:
        warn(
            f"The level set changes its sign near {place(specks[:2, found.index(None)])} on a patch that is too thin "
            "for its samples, and is left out. Refine the mesh, or give that patch as a shape of its own in a list."
        )
    return list(filter(None, found))


def _with_more_points(sampler: Sampler, found: list[Contour], squares: int) -> list[Contour]:
    """A few points do not show the shape of a small loop."""
    few = [k for k, contour in enumerate(found) if contour.closed and len(contour.size) < _FEW_POINTS]
    if not sampler.is_formula or sampler.is_mask or not 0 < len(few) <= _MOST_SPECKS:
        return found

    def anew(contour: Contour) -> Contour:
        points, size = contour.points, contour.size.max()
        reach = np.ptp(points, axis=1).max() + size / squares
        return Formula(sampler.anywhere).around(points.mean(axis=1), reach, size) or contour

    better = dict(zip(few, _shared(sampler.cells.comm, anew, [found[k] for k in few])))
    return [better.get(k, contour) for k, contour in enumerate(found)]


def _exact_fits(sampler: Sampler, found: list[Contour], squares: int) -> list[Parts | None]:
    comm, formula = sampler.cells.comm, Formula(sampler.anywhere)
    found = [contours.thinned(contour, squares) for contour in found]
    points = sum(len(contour.size) for contour in found)
    if not found or not sampler.is_formula or 2 * sum(len(c.size) for c in found if contours.is_rough(c)) > points:
        return [None] * len(found)
    indices, corners = zip(*_shared(comm, formula.corners, found))
    # At a saddle, two corners are one point.
    x = np.hstack(corners)
    node = clusters(x, 1e-7 * min(contour.size.min() for contour in found))
    x = x[:, np.unique(node, return_index=True)[1][node]]

    def fit(item: tuple[Contour, IntArray, FloatArray]) -> Parts | None:
        return None if contours.is_rough(item[0]) else formula.fit(*item)

    items = list(zip(found, indices, np.split(x, np.cumsum([len(i) for i in indices])[:-1], axis=1)))
    # A failure is slow, and if the longest components fail, the values are tabulated.
    longest = np.argsort([-len(contour.size) for contour in found], kind="stable")
    fits = _shared(comm, fit, [items[k] for k in longest[:_TRIALS]])
    rest = [items[k] for k in longest[_TRIALS:]]
    fits += _shared(comm, fit, rest) if any(fits) else [None] * len(rest)
    return [fits[k] for k in np.argsort(longest)]
