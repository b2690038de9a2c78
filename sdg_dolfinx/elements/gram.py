"""Integrals of the products of Legendre polynomials in η and ξ, over each side of the interface cells.

Frenet coordinates are orthogonal, and quadrature points lie on lines of constant ξ. So the integrals across and along
a strip are taken one after the other, and no table of all products at all points is ever built.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import FloatArray, IntArray, chunks, gauss
from ..geometry.cut_cells import CutCells, Strips
from ..native import integers, reals, run
from .boxes import Boxes
from .tensor import legendre_line

_CHUNK_ENTRIES = 50_000
"""Of the element matrices that are worked on together."""


class SideIntegrals(NamedTuple):
    """Of the products, over the sides of some interface cells. The first two axes are those cells and their sides.

    Attributes:
        roots: The `gram_root` of ∫ ∇p·∇q, without the first product, which is constant.
        means: ∫ p.
        masses: ∫ p q for some products.
    """

    roots: FloatArray
    means: FloatArray
    masses: FloatArray


def cell_chunks(count: int, degree: int) -> list[slice]:
    """Of cells whose `SideIntegrals` fit the cache."""
    return chunks(count, max(1, _CHUNK_ENTRIES // max(degree + 1, 3) ** 4))


def side_integrals(
    cut: CutCells, cells: slice, strips: Strips, degree: int, boxes: Boxes, rule: tuple[int, int], span: IntArray
) -> SideIntegrals:
    """Integrate over some consecutive cells.

    Args:
        cut: The interface cells.
        cells: Those.
        strips: Of those. A side without any gets zeros.
        degree: m.
        boxes: Of all interface cells.
        rule: Gauss points along and across a strip.
        span: The products whose masses are wanted.
    """
    sides, size, count = 2 * (strips.cell - cells.start) + strips.side, degree + 1, len(cut.cells[cells])
    order = np.argsort(sides, kind="stable")
    strips, starts = strips.select(order), rule[0] * np.searchsorted(sides[order], np.arange(2 * count + 1))
    along, weights = gauss(rule[0])
    xi, frame, extent = cut.lines(strips, along)
    lines = xi, frame.speed, frame.curvature, *extent, (strips.end - strips.start)[:, None] * weights
    units = np.concatenate([boxes.depth[None, cells], boxes.interval[:, cells]])
    shapes = (size**2 - 1,) * 2, (size**2,), (len(span),) * 2
    found = SideIntegrals(*(np.empty((count, 2, *shape)) for shape in shapes))
    where = 2 * count, integers(starts), [*map(reals, lines)], reals(units), rule[1], *gauss(rule[1])
    run("strip_integrals", size, legendre_line(degree).data, *where, len(span), integers(span), *found)
    return found


def gram_root(gram: FloatArray, inverts: bool = False) -> FloatArray:
    """Lower triangular L with L Lᵀ = gram, up to round-off and never below it; or its inverse.

    A side that fills little of its box in (η, ξ) has a matrix that is singular in floating point. The diagonal is
    raised just enough, which only adds stability to the scheme.
    """
    roots, size = np.empty(gram.shape), gram.shape[-1]
    run("gram_roots", gram.size // size**2, size, inverts, reals(gram), roots)
    return roots


def largest_ratios(upper: FloatArray, rows: IntArray, lower: FloatArray, which: IntArray) -> FloatArray:
    """Of the quadratic forms `upper[rows]` to the leading blocks of `lower[which]`: a bound within a few per cent."""
    bounds, sizes = np.empty(len(rows)), (upper.shape[-1], lower.shape[-1])
    run("ratio_bounds", len(rows), *sizes, reals(lower), integers(which), reals(upper), integers(rows), bounds)
    return bounds


def project_on_partition(mass: FloatArray, load: FloatArray) -> FloatArray:
    """Solve with the mass matrices of bases that sum to one. It overwrites them, and the loads."""
    # With the constant as the first function, the masses of a sliver's own functions are not lost in larger ones.
    mass[:, 0], load[:, 0] = mass.sum(axis=1), load.sum(axis=1)
    mass[:, :, 0] = mass.sum(axis=2)
    modes = solve_scaled(mass, load)
    modes[:, 1:] += modes[:, :1]
    return modes


def solve_scaled(mass: FloatArray, load: FloatArray) -> FloatArray:
    """For functions of any size. One that is absent gets zero."""
    diagonal = np.einsum("cii->ci", mass)
    scale = np.where(diagonal > 0, diagonal, 1)[..., None] ** -0.5
    scaled = scale * mass * scale.swapaxes(1, 2)
    np.einsum("cii->ci", scaled)[:] = 1 + 1e-15
    return scale * np.linalg.solve(scaled, scale * load)
