"""An interface given as the zero level of a function, and the sampling of that on a mesh."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..arrays import EPS, BoolArray, FloatArray, IntArray, chunks, place
from ..diagnostics import check_memory
from ..geometry import cell_maps
from ..geometry.contours import GRID, Links
from ..geometry.curves import GeometryError
from ..geometry.fixed import Fixed
from ..geometry.marching import Dips, Sample, Steps, march
from ..geometry.points import Points
from ..geometry.roots import find_roots
from ..mesh_cells import MeshCells
from ..parallel import collectively, marked, on_any_rank
from ..pointwise.program import Program
from ..pointwise.snapshot import inputs
from ..pointwise.terminals import call, check_finite

_CHUNK_POINTS = 100_000

MAX_LINKS = 1_000_000
"""Passes of the zero level through the squares that sample one rank's cells."""

_BYTES_PER_LINK = 1000


class LevelSet(Fixed):
    """The zero level of a function, with any number of components. Minus is where the function is negative.

    Args:
        psi: A callable `psi(x)`, a UFL expression or a `fem.Function` on the mesh. A formula is traced to round-off,
            with its kinks and saddles; a mask or any other data, to its own accuracy.
    """

    def __init__(self, psi: Any) -> None:
        if isinstance(psi, ufl.core.expr.Expr):
            if psi.ufl_shape or ufl.algorithms.extract_arguments(psi):
                raise ValueError("A level set must be a scalar expression without test or trial functions.")
        elif not callable(psi):
            raise TypeError(f"psi must be a callable, a UFL expression or a fem.Function, not {type(psi).__name__}.")
        self._psi = psi


class Sampler:
    """A level set on a mesh.

    Attributes:
        inputs: Its coefficients and constants, or None for a callable.
        is_formula: Whether it can be asked `anywhere`.
        is_mask: Whether the last `links` saw only two values.
    """

    def __init__(self, level_set: LevelSet, cells: MeshCells) -> None:
        self.cells, psi = cells, level_set._psi
        self._at_points: Callable[[Points], FloatArray]
        self.inputs = inputs(psi) if isinstance(psi, ufl.core.expr.Expr) else None
        if isinstance(psi, ufl.core.expr.Expr):
            if any(domain is not cells.mesh.ufl_domain() for domain in ufl.domain.extract_domains(psi)):
                raise ValueError("The level set lives on another mesh. Interpolate it onto the mesh that it cuts.")
            program = Program.of(psi)
            self._at_points = program.values
            position_only = (ufl.SpatialCoordinate, fem.Constant)
            self.is_formula = all(isinstance(f.terminal, position_only) and not f.derivative for f in program.leaves)
        else:
            self._at_points = lambda points: call(psi, points.x, "the level set")
            self.is_formula = True
        low, high = cells.box
        self._middle = (low + (high - low) * np.array([0.4137, 0.5772]))[:, None, None]
        self._contraction = 512 * EPS * np.abs(cells.box).max() / (high - low).max()

    def anywhere(self, x: FloatArray) -> FloatArray:
        """A formula's values at positions of shape (2, points), which need no cell."""
        none = np.zeros(1, dtype=int)
        return self._at_points(Points(none, np.zeros((2, self.cells.type.size, 1)), none, x=x[:, None]))[0]

    def _sample(self, cells: IntArray, reference: FloatArray) -> FloatArray:
        """Shape (cells, points), at points (2, cells or 1, points) of the unit square, which covers each cell."""
        values = np.empty((len(cells), reference.shape[2]))
        step = _CHUNK_POINTS // reference.shape[2]
        for rows in chunks(len(cells), step):
            part = cells[rows]
            here = reference if reference.shape[1] == 1 else reference[:, rows]
            points = Points(
                part, self.cells.corners(part), np.zeros_like(part), reference=self.cells.type.from_square(here)
            )
            if self.inputs is None:
                # Two cells compute a common point with different round-off, and a mask may jump just there.
                points.x = points.x + self._contraction * (self._middle - points.x)
            values[rows] = check_finite(self._at_points(points), points, "the level set")
        return values

    def _sample_closely(self, cells: IntArray, squares: int) -> FloatArray:
        """On each cell's grid. Refuses a zero level that is past the limits, as soon as that shows."""
        parts, links = [np.empty((0, (squares + 1) ** 2))], 0
        for chunk in chunks(len(cells), 400_000 // (squares + 1) ** 2):
            parts.append(self._sample(cells[chunk], _grid(squares)))
            signs = parts[-1].reshape(-1, squares + 1, squares + 1) < 0
            crossed = sum(np.diff(signs, axis=k).sum(axis=(1, 2)) for k in (1, 2))
            links += int(np.sum(crossed))
            if links > MAX_LINKS:
                where = place(self.cells.centres[:, cells[chunk][np.argmax(crossed)]])
                raise GeometryError(
                    f"The zero level of the level set is too long, and densest near {where}: the limit is {MAX_LINKS} "
                    f"passes through the {squares} × {squares} squares that sample each cell. Smooth it."
                )
            needed = _BYTES_PER_LINK * links + 16 * sum(part.size for part in parts)
            check_memory(needed, "Tracing the level set", "Smooth it.", self.cells.ranks_here)
        return np.vstack(parts)

    def check_materials(self, material: IntArray) -> None:
        """Refuse a level set whose sign in some regular cell is not what its traced curves imply."""
        owned = material[: len(self._centre_values)]
        if len(
            wrong := np.flatnonzero((owned >= 0) & (self._centre_values != 0) & (owned != (self._centre_values > 0)))
        ):
            raise GeometryError(
                f"The level set changes its sign near {place(self.cells.centres[:, wrong[0]])} without passing "
                "through zero, as a function in a discontinuous space does. Project it into a continuous one, such as "
                "('Q', 1)."
            )

    def materials(self, cells: IntArray, x: FloatArray) -> IntArray:
        """0 for minus and 1 for plus, at one position in each of these cells; shape (2, cells)."""
        if not len(cells):
            return np.empty(0, dtype=int)
        points = Points(cells, self.cells.corners(cells), np.zeros_like(cells), x=x[..., None])
        return (check_finite(self._at_points(points), points, "the level set")[:, 0] >= 0).astype(int)

    def links(self, squares: int, everywhere: bool = False) -> tuple[Links, FloatArray]:
        """Those of all ranks; and the specks that the grid misses, as rows of x, y and cell size. Collective.

        Args:
            squares: Per direction, of the grid in each cell.
            everywhere: Whether to sample all cells so, or only those in which the level set comes near zero.
        """
        mesh, comm = self.cells, self.cells.comm
        with collectively(comm):
            coarse = self._sample(np.arange(mesh.num_owned), _grid(2)).T.copy()
            near = np.flatnonzero((np.abs(coarse).min(axis=0) <= 1.5 * np.ptp(coarse, axis=0)) | everywhere)
            self._centre_values = coarse[4].copy()
            values = self._sample_closely(near, squares)
        self.is_mask = not on_any_rank(comm, values.size and ((values > values.min()) & (values < values.max())).any())
        crossed = (values.min(axis=1) <= 0) & (values.max(axis=1) >= 0)
        slope = (np.ptp(values, axis=1) / mesh.diameters[near])[crossed].max(initial=0)
        # A level a little below zero keeps round-off from deciding signs where the contour follows a grid line.
        # It also outweighs the contraction of a callable's points, or a zero on the boundary would come and go.
        level = -(64 if self.inputs is not None else 640) * EPS * np.abs(mesh.box).max()
        level *= comm.allreduce(slope, op=MPI.MAX)
        looks_between, shape = self.is_formula and not self.is_mask, (-1, squares + 1, squares + 1)

        def above_level(cells: IntArray) -> Sample:
            return lambda rows, points: self._sample(cells[rows], points) - level

        def dips_in(cells: IntArray, values: FloatArray) -> Dips:
            grids = values.reshape(shape) - level
            return Dips.of(grids, above_level(cells)) if looks_between else Dips.none(grids)

        with collectively(comm):
            dips = dips_in(near, values)
        while on_any_rank(comm, len(more := self._entered(near, (values < level).reshape(shape), dips))):
            with collectively(comm):
                added = self._sample_closely(more, squares)
                near, values = np.append(near, more), np.vstack([values, added])
                dips = Dips(*map(np.concatenate, zip(dips, dips_in(more, added))))
        with collectively(comm):
            flat = np.flatnonzero(~values.any(axis=1))
            if len(flat):
                raise GeometryError(
                    f"The level set is zero on a whole cell near {place(mesh.centres[:, near[flat[0]]])}, so it "
                    "defines no curve there. It must be negative on one side and positive on the other."
                )
            steps = march(values.reshape(shape) - level, dips, above_level(near) if looks_between else None)
            links = self._links(near[steps.grid], steps, level)
            missed = ((values < level).all(axis=1) | (values >= level).all(axis=1)) & (squares == GRID)
            specks = self._specks(near[missed], values[missed], level)
        *parts, specks = (np.concatenate(each, axis=-1) for each in zip(*comm.allgather((*links, specks))))
        return Links(*parts), specks[:, np.lexsort(specks)]

    def _entered(self, cells: IntArray, signs: BoolArray, dips: Dips) -> IntArray:
        """The other owned cells into which the zero level passes from these. Collective."""
        mesh = self.cells

        def on_facets(along_x: BoolArray, along_y: BoolArray) -> BoolArray:
            sides = along_x[:, :, 0], along_y[:, 0], along_y[:, -1], along_x[:, :, -1]
            return np.stack(sides, axis=1)[:, mesh.type.square_sides]

        signs, dipped = on_facets(signs, signs), on_facets(dips.is_on[:, 0], dips.is_on[:, 1])
        crossed = mesh.cell_facets[cells][((signs != signs[..., :1]) | dipped).any(axis=2)]
        is_entered = marked(mesh.facet_map, crossed)[mesh.cell_facets[: mesh.num_owned]].any(axis=1)
        return np.setdiff1d(np.flatnonzero(is_entered), cells)

    def _positions(self, cells: IntArray, points: FloatArray) -> FloatArray:
        return cell_maps.push_forward(self.cells.corners(cells), self.cells.type.from_square(points))

    def _links(self, cells: IntArray, steps: Steps, level: float) -> Links:
        """`cells` has that of each step."""
        _, inner, outer, gates = steps
        owner, start, step = np.tile(cells, 2), inner.reshape(2, -1, 1), (outer - inner).reshape(2, -1, 1)

        def residual(active: IntArray, s: FloatArray) -> tuple[FloatArray, FloatArray]:
            towards_middle = np.where(s < 0.5, 1e-6, -1e-6)
            at = np.stack([s, s + towards_middle], axis=1)
            values = self._sample(owner[active], start[:, active] + step[:, active] * at)
            return values[:, 0] - level, (values[:, 1] - values[:, 0]) / towards_middle

        count = len(owner)
        zeros = find_roots(residual, np.zeros(count), np.ones(count), np.full(count, 0.5), 1e-11).reshape(2, -1)
        x, gates = (
            self._positions(cells, points.transpose(0, 2, 1)).transpose(0, 2, 1)
            for points in (inner + (outer - inner) * zeros, gates)
        )
        mirrored = cell_maps.signed_areas(self.cells.corners(cells)) < 0
        x, gates = (np.where(mirrored, a[:, ::-1], a) for a in (x, gates))
        return Links(x, gates, self.cells.diameters[cells])

    def _specks(self, cells: IntArray, values: FloatArray, level: float) -> FloatArray:
        """Points between the samples at which the sign changes after all, and the sizes of their cells."""
        if not len(cells):
            return np.empty((3, 0))
        sign, rows = np.where(values[:, :1] < level, -1, 1), np.arange(len(cells))
        best, around = _grid(GRID)[:, 0, (sign * values).argmin(axis=1)], _grid(2) - 0.5
        least: FloatArray = np.ones(len(cells))
        # Steps that halve could stall where the grid is skewed.
        for step in 0.7 ** np.arange(22) / GRID:
            trials = np.clip(best[:, rows, None] + around * step, 0, 1)
            margins = sign[rows] * self._sample(cells[rows], trials) + 2 * abs(level)
            best[:, rows], least[rows] = trials[:, np.arange(len(rows)), margins.argmin(axis=1)], margins.min(axis=1)
            # All further steps together are not as long as two of these.
            if not len(rows := rows[least[rows] < 8 * np.ptp(margins, axis=1)]):
                break
        hit = cells[least < 0]
        x = self._positions(hit, best[:, least < 0, None])[..., 0]
        return np.vstack([x, self.cells.diameters[hit]])


def _grid(squares: int) -> FloatArray:
    return cell_maps.square_grid(np.linspace(0, 1, squares + 1))
