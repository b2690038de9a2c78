"""Which cells the interface cuts, and which material fills each of the others."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem

from ..arrays import EPS, BoolArray, FloatArray, IntArray, keep_temporaries_mapped, taken
from ..diagnostics import warn
from ..geometry.arrangement import Arrangement
from ..geometry.curves import GeometryError
from ..geometry.cut_cells import FrenetPoints
from ..geometry.points import Points
from ..geometry.precision import Precision
from ..geometry.segments import Crossings, find_crossings
from ..geometry.split_cells import Preference, SplitCells
from ..geometry.subdivision import subdivide
from ..interfaces.nudging import nudge
from ..interfaces.origin import Origin
from ..interfaces.resolution import Interface, InterfaceLike, resolve
from ..mesh_cells import MeshCells
from ..parallel import collectively, expanded_map, on_any_rank, subset_map
from .flooding import UNKNOWN, Parts, Seeds, flood
from .seams import NONE, Seams, all_seams, straight_seams
from .sorting import sort_cells

CUT = UNKNOWN
"""The material of an interface cell."""

CUT_FACET, UNCUT_FACET, BOUNDARY_FACET, INNER_SEAMS = 1, 2, 3, 4
"""The tags of the facets of interface cells. No facet has the last, which stands for the seams within cells."""

NO_PERIODS = np.empty((0, 2))

_SPECK = 2e-10
"""A side with less of its cell may have no functions. A point on the curve goes to another side or cell if it can."""


class Layout:
    """Where the interface lies among the cells of a mesh.

    A cell is regular, or an interface cell. An interface cell has one smooth arc and Frenet coordinates, or is split.

    Attributes:
        cells: Those of the mesh alone.
        arrangement: The interface alone.
        is_regular, is_split: Of each local cell.
        interface_cells, interface_map: Sorted; and their index map.
        cut, cut_map: The Frenet cells, and their index map.
        position: Of each local cell among the Frenet cells, or -1.
        side_materials: Of each Frenet cell, shape (cells, 2).
        corner_materials: Shape (Frenet cells, corners).
        material: Of each local cell.
        has_pieces: Whether any rank has a split cell. Only then do the next three exist.
        split, piece_map, seams: The split cells, the index map of their pieces, and the seams of those.
        facet_tags: Of the facets of interface cells.
        batches, periodicities: Quadrature on the interface cells, and matched sides; kept by those who make them.
        is_relied_on: Whether a space or the user holds anything that laying it out anew would outdate.
        splits_at_walls: Whether the boundary calls for pieces by itself, the next time that it is laid out.
        origin: Notices when the mesh or a level set has changed.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, interface: InterfaceLike) -> None:
        keep_temporaries_mapped()
        self.cells = MeshCells.of(mesh)
        self.mesh, self.comm, self.interface = mesh, mesh.comm, interface
        self.is_relied_on = self.splits_at_walls = False
        self.lay_out()

    def lay_out(self, periods: FloatArray = NO_PERIODS, with_copies: bool = False) -> None:
        """With the places to subdivide toward repeated by these vectors, and perhaps the shapes too. Collective."""
        for name in ("regular_cells", "band_cells", "shares"):
            self.__dict__.pop(name, None)
        shifts = periods if with_copies else NO_PERIODS
        resolved = resolve(self.interface, self.cells, lambda one: Layout(self.mesh, one).materials_at, shifts)
        self.arrangement, self.num_materials = resolved.arrangement, resolved.arrangement.num_materials
        with _blaming_round_off(resolved.arrangement.precision, self.cells):
            self._cut_by(resolved, periods)
        self.batches: dict[Any, Any] = {}
        self.periodicities: dict[bytes, Any] = {}
        with collectively(self.comm):
            self.origin = Origin(self.cells, resolved.samplers, self.interface_cells)

    def _cut_by(self, resolved: Interface, periods: FloatArray) -> None:
        mesh, arrangement, nudged = self.cells, self.arrangement, nudge(resolved.arrangement, self.cells)
        with collectively(self.comm):
            segments, margin = arrangement.segments, 4 * arrangement.hairline
            pairs = mesh.cells_near(segments.middles, 0.6 * segments.lengths + margin)
            crossings = find_crossings(nudged.curves, segments, mesh.tables, pairs)
        self.cut, self.is_split, features = sort_cells(
            mesh, arrangement, nudged, crossings, periods, self.splits_at_walls
        )
        self.has_pieces = on_any_rank(self.comm, self.is_split.any())

        self.position = np.full(len(mesh.nodes), -1, dtype=np.int32)
        self.position[self.cut.cells] = np.arange(len(self.cut))
        self.is_regular = (self.position < 0) & ~self.is_split
        self.interface_cells = np.flatnonzero(~self.is_regular)
        self.interface_map = self.cut_map = subset_map(mesh.cell_map, self.cut.cells)
        self.side_materials = arrangement.labels.materials[self.cut.segment]
        self.corner_materials = np.take_along_axis(self.side_materials, (self.cut.corner_eta.T > 0).astype(int), 1)
        self.facet_tags = self._tag_facets(crossings)
        if not self.has_pieces:
            self._flood(resolved)
            return

        with collectively(self.comm):
            cells, (cell, segment) = np.flatnonzero(self.is_split), (rows[self.is_split[pairs[0]]] for rows in pairs)
            is_wall = mesh.on_boundary[mesh.cell_facets[cells]].T
            held = subdivide(
                arrangement, features, mesh.corners(cells), (np.searchsorted(cells, cell), segment), is_wall
            )
            self.split = SplitCells(arrangement, cells, *held)
            straight = straight_seams(mesh, self.split, self.cut, self.position, arrangement.thinnest)
            middles = straight.arcs.middles
            is_near = arrangement.is_near(middles, arrangement.hairline, among=segment)
        self.interface_map = subset_map(mesh.cell_map, self.interface_cells)
        counts = np.bincount(
            np.searchsorted(self.interface_cells, self.piece_cells), minlength=len(self.interface_cells)
        )
        self.piece_map = expanded_map(self.interface_map, counts)
        beside = self._beside(straight)
        self._flood(resolved, taken(~is_near & (straight.cells[1] != NONE), beside, middles))
        with collectively(self.comm):
            straight = straight._replace(materials=self._materials_of(beside))
            self.seams = all_seams(arrangement, self.split, straight, is_near)

    def _tag_facets(self, crossings: Crossings) -> dolfinx.mesh.MeshTags:
        values = np.zeros(len(self.cells.on_boundary), dtype=np.int8)
        values[self.cells.cell_facets.take(self.interface_cells, axis=0)] = UNCUT_FACET
        values[self.cells.cell_facets[crossings.cell, crossings.facet]] = CUT_FACET
        tagged = np.flatnonzero(values).astype(np.int32)
        values = np.where(self.cells.on_boundary[tagged], BOUNDARY_FACET, values[tagged]).astype(np.int32)
        return dolfinx.mesh.meshtags(self.mesh, 1, tagged, values)

    @property
    def piece_cells(self) -> IntArray:
        """The cell of each piece, if there are any."""
        return self.split.cell_of if self.has_pieces else np.empty(0, dtype=int)

    @cached_property
    def cell_space(self) -> fem.FunctionSpace:
        """Piecewise constants. The first use is collective."""
        return self.cells.stock_space(basix.ufl.element("DG", self.cells.type.name, 0))

    @cached_property
    def regular_cells(self) -> IntArray:
        """The owned ones."""
        return np.flatnonzero(self.is_regular[: self.cells.num_owned])

    @cached_property
    def band_cells(self) -> IntArray:
        """The local interface cells and their neighbours across facets."""
        (_, cells, offsets), facets = self.cells.facet_tables, self.facet_tags.indices
        in_band = np.zeros(len(self.position), dtype=bool)
        in_band[cells[offsets[facets]]] = in_band[cells[offsets[facets + 1] - 1]] = True
        return np.flatnonzero(in_band)

    @cached_property
    def shares(self) -> tuple[FloatArray, FloatArray]:
        """How much of its cell each side of a Frenet cell takes by depth, and of its leaf each piece by area."""
        pieces = self.split.area / self.split.size**2 if self.has_pieces else np.empty(0)
        return self.cut.depths() / self.cut.diameter[:, None], pieces

    def in_slivers(self, points: Points, of_sides: float, of_pieces: float) -> BoolArray:
        """Whether each row lies in a part with less than these `shares`."""
        if (frenet := points.frenet) is not None:
            return self.shares[0][frenet.cell, frenet.side] < of_sides
        if points.piece is not None:
            return self.shares[1][points.piece.number] < of_pieces
        return np.zeros(len(points.cells), dtype=bool)

    def points(self, cells: IntArray, **coordinates: Any) -> Points:
        """Points in regular cells."""
        congruent = bool(self.cells.is_congruent[cells].all())
        return Points(cells, self.cells.corners(cells), self.material[cells], congruent=congruent, **coordinates)

    def cut_points(self, frenet: FrenetPoints, x: FloatArray, **more: Any) -> Points:
        """Points in Frenet cells."""
        cell, material = frenet.cell, self.side_materials[frenet.cell, frenet.side]
        return Points(self.cut.cells[cell], self.cut.corners.take(cell, axis=2), material, x=x, frenet=frenet, **more)

    def piece_points(self, piece: IntArray, x: FloatArray, room: FloatArray | None = None, **more: Any) -> Points:
        """Points in pieces."""
        cells, local = self.split.cell_of[piece], self.split.points(piece, x, room)
        return Points(cells, self.cells.corners(cells), self.split.material[piece], x=x, piece=local, **more)

    def points_at(
        self, cells: IntArray, x: FloatArray, wanted: BoolArray | Preference | None = None, slack: float = 0
    ) -> Iterator[tuple[IntArray, Points]]:
        """Some rows, and their points, for positions of shape (2, cells, 1). Wanted materials win on a curve.

        A side of a Frenet cell wins also beyond the curve, by `slack` times its own depth.
        """

        def is_wanted(some: IntArray | slice, material: IntArray) -> BoolArray:
            if callable(wanted):
                return wanted(rows[some], material)
            return np.ones(len(material), dtype=bool) if wanted is None else wanted[material]

        if len(rows := np.flatnonzero(self.is_regular[cells])):
            yield rows, self.points(cells[rows], x=x[:, rows])
        if len(rows := np.flatnonzero(self.position[cells] >= 0)):
            frenet = self.cut.locate(self.position[cells[rows]], x[:, rows])
            beyond = slack * self.cut.depths()[frenet.cell, 1 - frenet.side] if slack else 0
            is_on_curve = np.abs(frenet.eta[:, 0]) < 1e3 * self.arrangement.tolerance + beyond
            flips = is_on_curve & is_wanted(slice(None), self.side_materials[frenet.cell, 1 - frenet.side])
            is_speck = self.shares[0][frenet.cell, frenet.side] < _SPECK
            flips &= is_speck | ~is_wanted(slice(None), self.side_materials[frenet.cell, frenet.side])
            frenet = frenet._replace(side=frenet.side ^ flips)
            yield rows, self.cut_points(frenet, x[:, rows])
        if len(rows := np.flatnonzero(self.is_split[cells])):
            yield rows, self.piece_points(self.split.locate(cells[rows], x[:, rows, 0], is_wanted), x[:, rows])

    def materials_at(self, cells: IntArray, x: FloatArray) -> IntArray:
        """At one position in each of these cells, shape (2, cells)."""
        found = np.empty(len(cells), dtype=int)
        for rows, points in self.points_at(cells, x[..., None]):
            found[rows] = points.material
        return found

    def cells_with(self, materials: BoolArray, specks: bool = True) -> BoolArray:
        """Whether each local cell has a part in one of these; or one that is more than a speck."""
        found = materials[self.material]
        found[self.cut.cells] = (materials[self.side_materials] & (specks | (self.shares[0] >= _SPECK))).any(axis=1)
        if self.has_pieces:
            found[self.split.cells] = False
            found[self.split.cell_of[materials[self.split.material]]] = True
        return found

    def _beside(self, seams: Seams) -> IntArray:
        """Numbers for the parts on both sides of each: of a regular cell, the side of a Frenet cell, or a piece.

        On the boundary, the first side's stands for both.
        """
        cells, parts = (np.where(seams.cells == NONE, values[0], values) for values in (seams.cells, seams.parts))
        first = np.where(self.is_split, 2 * len(self.cut), 2 * self.position) + len(self.position)
        return np.where(self.is_regular.take(cells), cells, first.take(cells) + parts)

    def _materials_of(self, parts: IntArray) -> IntArray:
        return np.concatenate([self.material, self.side_materials.ravel(), self.split.material]).take(parts)

    def _flood(self, interface: Interface, seams: list[IntArray] | None = None) -> None:
        """Regular cells that share a node have one material, as have the parts beside seams with these middles."""
        mesh, count, regular = self.cells, len(self.mesh.geometry.x), np.flatnonzero(self.is_regular)
        self.material = np.full(len(mesh.nodes), CUT, dtype=np.int32)
        joins = [mesh.nodes.take(regular, axis=0)]
        corner, cell = np.nonzero(np.abs(self.cut.corner_eta) > self.cut.clearance / 16)
        nodes = mesh.nodes[self.cut.cells[cell], corner]
        seeds = [Seeds(nodes, self.corner_materials[cell, corner], mesh.x[:, nodes])]
        classify = partial(interface.classify, mesh)
        kinds = [Parts(mesh.cell_map, self.material, mesh.centres, regular, joins[0][:, 0], classify)]
        if seams is not None:
            split, (parts, x), first_piece = self.split, seams, len(self.position) + 2 * len(self.cut)
            materials = self._materials_of(parts)
            parts, materials, x = taken(np.minimum(*materials) == UNKNOWN, parts, materials, x)
            told, nodes = np.maximum(*materials), mesh.nodes[np.minimum(parts, len(mesh.nodes) - 1), 0]
            vertices = np.where(parts >= first_piece, count + parts - first_piece, nodes)
            untold = np.where(materials[0] == UNKNOWN, *vertices)
            joins.append(vertices.compress(told == UNKNOWN, axis=1).T)
            seeds.append(Seeds(*taken(told != UNKNOWN, untold, told, x)))
            whole, centres = np.flatnonzero(split.material == UNKNOWN), split.frames.centre
            classify = partial(_material_at, self.arrangement, centres)
            kinds.append(Parts(self.piece_map, split.material, centres, whole, count + whole, classify))
        flood(count + len(self.piece_cells), joins, seeds, kinds)
        if self.num_materials == 2 and interface.samplers and not interface.samplers[0].is_formula:
            with collectively(self.comm):
                interface.samplers[0].check_materials(self.material)


def _material_at(arrangement: Arrangement, x: FloatArray, rows: IntArray) -> IntArray:
    return arrangement.material_at(x[:, rows])


@contextmanager
def _blaming_round_off(precision: Precision, mesh: MeshCells) -> Iterator[None]:
    """Where the coordinates dwarf the cells, that is the cause of any failure, and it spoils a success."""
    round_off = precision.round_off
    message = (
        f"The mesh or a curve has coordinates of about {round_off / EPS:.1g}, so round-off places the "
        f"interface only to within {precision.nudge:.1g}, on cells that are at most {mesh.widest:.2g} wide. Move the "
        "origin to the mesh, and give a huge curve as a Line or by the points of its part near the mesh."
    )
    try:
        yield
    except GeometryError as error:
        if round_off > 1e-8 * mesh.widest:
            raise GeometryError(message) from error
        raise
    if round_off > 1e-8 * mesh.widest:
        warn(message)
