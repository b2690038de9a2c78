"""An interface given as the zero level of a function, and its tracing into curves."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.spatial import KDTree

from ..arrays import EPS, FloatArray, IntArray, chunks, place
from ..diagnostics import check_memory
from ..geometry import contours, quads
from ..geometry.contours import GRID, Links
from ..geometry.curves import Curve, GeometryError
from ..geometry.points import Points
from ..geometry.roots import find_roots
from ..mesh_cells import MeshCells
from ..parallel import collectively
from ..pointwise.program import Program
from ..pointwise.snapshot import inputs
from ..pointwise.terminals import call, check_finite

_CHUNK_POINTS = 100_000

MAX_LINKS_PER_CELL = 40
"""One arc has at most about 20."""

_BYTES_PER_LINK = 1000


class LevelSet:
    """The zero level of a function, with any number of components. Minus is where the function is negative.

    Args:
        psi: A callable `psi(x)`, a UFL expression or a `fem.Function` on the mesh. A smooth formula is traced to
            round-off, anything else to its own accuracy.
    """

    def __init__(self, psi: Any) -> None:
        if isinstance(psi, ufl.core.expr.Expr):
            if psi.ufl_shape or ufl.algorithms.extract_arguments(psi):
                raise ValueError("A level set must be a scalar expression without test or trial functions.")
        elif not callable(psi):
            raise TypeError(f"psi must be a callable, a UFL expression or a fem.Function, not {type(psi).__name__}.")
        self._psi = psi


class Tracer:
    """A level set on a mesh.

    Attributes:
        inputs: Its coefficients and constants, or None for a callable.
    """

    def __init__(self, level_set: LevelSet, cells: MeshCells) -> None:
        self._cells, psi = cells, level_set._psi
        self._at_points: Callable[[Points], FloatArray]
        self.inputs = inputs(psi) if isinstance(psi, ufl.core.expr.Expr) else None
        if isinstance(psi, ufl.core.expr.Expr):
            if any(domain is not cells.mesh.ufl_domain() for domain in ufl.domain.extract_domains(psi)):
                raise ValueError("The level set lives on another mesh. Interpolate it onto the mesh that it cuts.")
            program = Program.of(psi)
            self._at_points = program.values
            position_only = (ufl.SpatialCoordinate, fem.Constant)
            self._is_formula = all(isinstance(f.terminal, position_only) and not f.derivative for f in program.leaves)
        else:
            self._at_points = lambda points: call(psi, points.x, "the level set")
            self._is_formula = True

    def anywhere(self, x: FloatArray) -> FloatArray:
        """A formula's values at positions of shape (2, points), which need no cell."""
        none = np.zeros(1, dtype=int)
        return self._at_points(Points(none, np.zeros((2, 4, 1)), none, x=x[:, None]))[0]

    def _sample(self, cells: IntArray, reference: FloatArray) -> FloatArray:
        """Values at reference points of shape (2, cells or 1, points); shape (cells, points)."""
        values = np.empty((len(cells), reference.shape[2]))
        step = _CHUNK_POINTS // reference.shape[2]
        for rows in chunks(len(cells), step):
            part = cells[rows]
            here = reference if reference.shape[1] == 1 else reference[:, rows]
            points = Points(part, self._cells.corners(part), np.zeros_like(part), reference=here)
            values[rows] = check_finite(self._at_points(points), points, "the level set")
        return values

    def _sample_closely(self, cells: IntArray) -> FloatArray:
        """On each cell's grid. Refuses a zero level that no mesh of this size could follow, as soon as that shows."""
        what, remedy, ranks = "Tracing the level set", "Smooth it.", self._cells.ranks_here
        parts, links = [np.empty((0, (GRID + 1) ** 2))], 0
        for chunk in chunks(len(cells), 5000):
            parts.append(self._sample(cells[chunk], _grid(GRID)))
            counts = np.bincount(contours.crossed_edges(parts[-1].reshape(-1, GRID + 1, GRID + 1) < 0)[0], minlength=1)
            if counts.max() > MAX_LINKS_PER_CELL:
                raise GeometryError(
                    f"The level set has features smaller than a cell near "
                    f"{place(self._cells.centres[:, cells[chunk][counts.argmax()]])}: its zero level passes "
                    f"{counts.max()} times through the {GRID} × {GRID} squares that sample the cell, and the limit is "
                    f"{MAX_LINKS_PER_CELL}. Smooth it, or refine the mesh."
                )
            links += int(counts.sum())
            check_memory(_BYTES_PER_LINK * links + 16 * sum(part.size for part in parts), what, remedy, ranks)
        return np.vstack(parts)

    def check_materials(self, material: IntArray) -> None:
        """Refuse a level set whose sign in some regular cell is not what its traced curves imply."""
        owned = material[: len(self._centre_values)]
        if len(
            wrong := np.flatnonzero((owned >= 0) & (self._centre_values != 0) & (owned != (self._centre_values > 0)))
        ):
            raise GeometryError(
                f"The level set changes its sign near {place(self._cells.centres[:, wrong[0]])} without passing "
                "through zero, as a function in a discontinuous space does. Project it into a continuous one, such as "
                "('Q', 1)."
            )

    def materials(self, cells: IntArray) -> IntArray:
        """Of cells that the zero level misses."""
        return (self._sample(cells, np.full((2, 1, 1), 0.5))[:, 0] >= 0).astype(int)

    def trace(self) -> list[Curve]:
        """All components, the same on every rank."""
        mesh, comm = self._cells, self._cells.comm
        with collectively(comm):
            coarse = self._sample(np.arange(mesh.num_owned), _grid(2))
            near = np.flatnonzero(np.abs(coarse).min(axis=1) <= 1.5 * np.ptp(coarse, axis=1))
            self._centre_values = coarse[:, 4].copy()
            values = self._sample_closely(near)
        crossed = (values.min(axis=1) <= 0) & (values.max(axis=1) >= 0)
        slope = (np.ptp(values, axis=1) / mesh.diameters[near])[crossed].max(initial=0)
        # A level a little below zero keeps round-off from deciding signs where the contour follows a grid line.
        level = -64 * EPS * np.abs(mesh.box).max() * comm.allreduce(slope, op=MPI.MAX)
        with collectively(comm):
            flat = np.flatnonzero(~values.any(axis=1))
            if len(flat):
                raise GeometryError(
                    f"The level set is zero on a whole cell near {place(mesh.centres[:, near[flat[0]]])}, so it "
                    "defines no curve there. It must be negative on one side and positive on the other."
                )
            links = self._links(near, values < level, level)
            missed = (values < level).all(axis=1) | (values >= level).all(axis=1)
            specks = self._specks(near[missed], values[missed], level)

        links = Links(*(np.concatenate(parts, axis=-1) for parts in zip(*comm.allgather(links))))
        found = contours.chain(links)
        with collectively(comm):
            _check_resolved(found, links, specks)
            fit = (lambda c: contours.fit_exact(c, self.anywhere)) if self._is_formula else contours.fit_samples
            curves = [fit(contour) for contour in found[comm.rank :: comm.size]]
        shares = comm.allgather(curves)
        return [shares[k % comm.size][k // comm.size] for k in range(len(found))]

    def _links(self, cells: IntArray, negative: Any, level: float) -> Links:
        row, inner, outer = contours.crossed_edges(negative.reshape(-1, GRID + 1, GRID + 1))
        corners = self._cells.corners(cells[row])
        owner, start, step = np.tile(cells[row], 2), inner.reshape(2, -1, 1), (outer - inner).reshape(2, -1, 1)

        def residual(active: IntArray, s: FloatArray) -> tuple[FloatArray, FloatArray]:
            towards_middle = np.where(s < 0.5, 1e-6, -1e-6)
            at = np.stack([s, s + towards_middle], axis=1)
            values = self._sample(owner[active], start[:, active] + step[:, active] * at)
            return values[:, 0] - level, (values[:, 1] - values[:, 0]) / towards_middle

        count = len(owner)
        zeros = find_roots(residual, np.zeros(count), np.ones(count), np.full(count, 0.5), 1e-11).reshape(2, -1)
        x, gates = (
            quads.push_forward(corners, (inner + (outer - inner) * s).transpose(0, 2, 1)).transpose(0, 2, 1)
            for s in (zeros, 0.5)
        )
        mirrored = quads.signed_areas(corners) < 0
        x, gates = (np.where(mirrored, a[:, ::-1], a) for a in (x, gates))
        return Links(x, gates, self._cells.diameters[cells[row]])

    def _specks(self, cells: IntArray, values: FloatArray, level: float) -> tuple[FloatArray, FloatArray]:
        """Points between the samples at which the sign changes after all, and the sizes of their cells."""
        sign, rows = np.where(values[:, :1] < level, -1, 1), np.arange(len(cells))
        best = _grid(GRID)[:, 0, (sign * values).argmin(axis=1)]
        least: FloatArray = np.ones(len(cells))
        for halvings in range(12):
            trials = np.clip(best[..., None] + (_grid(2) - 0.5) / (GRID * 2**halvings), 0, 1)
            margins = sign * self._sample(cells, trials) + 2 * abs(level)
            best, least = trials[:, rows, margins.argmin(axis=1)], margins.min(axis=1)
        hit = cells[least < 0]
        x = quads.push_forward(self._cells.corners(hit), best[:, least < 0, None])[..., 0]
        return x, self._cells.diameters[hit]


def _grid(squares: int) -> FloatArray:
    return quads.reference_grid(np.linspace(0, 1, squares + 1))


def _check_resolved(found: list[contours.Contour], links: Links, specks: tuple[FloatArray, FloatArray]) -> None:
    x, size = specks
    stray = np.flatnonzero(KDTree(links.x[:, 0].T).query(x.T)[0] > 2 * size / GRID)
    small = [(x[:, k], size[k] / GRID) for k in stray[:1]]
    extents = [np.ptp(contour.points, axis=1).max() for contour in found]
    small += [(c.points.mean(axis=1), e) for c, e in zip(found, extents) if c.closed and e < c.size.min() / 2]
    if small:
        where, extent = small[0]
        raise GeometryError(
            f"The level set has a component near {place(where)} that is smaller than a cell: at most {extent:.2g} "
            f"across. Remove it, or refine to cells of at most {extent / 4:.2g}."
        )
