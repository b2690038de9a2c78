"""Which cells the interface cuts, and which material fills each of the others."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, reduce
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import EPS, FloatArray, IntArray, keep_temporaries_mapped, place, where_true
from ..diagnostics import warn
from ..geometry import quads
from ..geometry.curves import GeometryError
from ..geometry.cut_cells import CutCells, FrenetPoints
from ..geometry.points import Points
from ..geometry.segments import find_crossings, nearby_pairs
from ..interfaces.origin import Origin
from ..interfaces.resolution import Interface, resolve
from ..mesh_cells import MeshCells
from ..parallel import collectively, from_owners, on_any_rank, subset_map

CUT = -1
"""The material of an interface cell."""


class Layout:
    """Where the interface lies among the cells of a mesh.

    Attributes:
        cells: Those of the mesh alone.
        segments: Of the curves.
        cut: The interface cells.
        cut_map: Their index map.
        position: Of each local cell among the interface cells, or -1 for a regular one.
        is_regular: Of each local cell.
        side_materials: Of each interface cell, shape (interface cells, 2).
        corner_materials: Shape (interface cells, 4).
        material: Of each local cell.
        batches: Quadrature on the interface cells, kept by the assembly layer.
        origin: Notices when the mesh or the level set has changed.
    """

    def __init__(self, mesh: Any, interface: Any) -> None:
        keep_temporaries_mapped()
        self.cells = MeshCells(mesh)
        self.mesh, self.comm = mesh, mesh.comm
        resolved = resolve(interface, self.cells)
        self.num_materials = resolved.num_materials
        with _blaming_round_off(resolved.clearance, self.cells):
            self._cut_by(resolved)
        self.batches: dict[Any, Any] = {}
        with collectively(self.comm):
            self.origin = Origin(self.cells, resolved.tracer, self.cut.cells)

    def _cut_by(self, resolved: Interface) -> None:
        with collectively(self.comm):
            self.segments = segments = resolved.segments
            # No point of a quadrilateral is farther from the mean of its corners than 3/4 of its diameter.
            pairs = nearby_pairs(
                self.cells.centres, 0.75 * self.cells.diameters, segments.middles, 0.6 * segments.lengths
            )
            crossings = find_crossings(resolved.curves, segments, self.cells.corners, pairs)
        self._check_ends(resolved, crossings.curve)
        with collectively(self.comm):
            self.cut = CutCells(resolved.curves, self.cells.corners, crossings, resolved.clearance)

        self.cut_map = subset_map(self.cells.cell_map, self.cut.cells)
        self.position = np.full(len(self.cells.nodes), -1, dtype=np.int32)
        self.position[self.cut.cells] = np.arange(len(self.cut))
        self.is_regular = self.position < 0
        self.side_materials = resolved.materials[self.cut.curve]
        self.corner_materials = np.take_along_axis(self.side_materials, (self.cut.corner_eta.T > 0).astype(int), 1)
        self.material = self._flood(resolved)

    @cached_property
    def cell_space(self) -> fem.FunctionSpace:
        """Piecewise constants. The first use is collective."""
        return fem.functionspace(self.mesh, ("DG", 0))

    @cached_property
    def regular_cells(self) -> IntArray:
        """The owned ones."""
        return np.flatnonzero(self.is_regular[: self.cells.num_owned])

    @cached_property
    def band_cells(self) -> IntArray:
        """The local interface cells and their neighbours across facets."""
        tagged = np.zeros(len(self.cells.on_boundary), dtype=bool)
        tagged[self.cells.cell_facets[self.cut.cells]] = True
        return np.unique(np.flatnonzero(tagged[self.cells.cell_facets.ravel()]) // 4)

    def points(self, cells: IntArray, **coordinates: Any) -> Points:
        """Points in regular cells."""
        congruent = bool(self.cells.is_congruent[cells].all())
        return Points(cells, self.cells.corners(cells), self.material[cells], congruent=congruent, **coordinates)

    def cut_points(self, frenet: FrenetPoints, x: FloatArray, **more: Any) -> Points:
        """Points in interface cells."""
        cell, material = frenet.cell, self.side_materials[frenet.cell, frenet.side]
        return Points(self.cut.cells[cell], self.cut.corners[:, :, cell], material, x=x, frenet=frenet, **more)

    def points_at(self, cells: IntArray, x: FloatArray) -> Iterator[tuple[IntArray, Points]]:
        """Some rows, and their points, for positions of shape (2, cells, 1) in cells of either kind."""
        if len(rows := np.flatnonzero(self.is_regular[cells])):
            yield rows, self.points(cells[rows], x=x[:, rows])
        if len(rows := np.flatnonzero(~self.is_regular[cells])):
            yield rows, self.cut_points(self.cut.locate(self.position[cells[rows]], x[:, rows]), x[:, rows])

    def cells_holding(self, x: FloatArray, tolerance: float = 0.0) -> tuple[IntArray, IntArray]:
        """All (owned cell, point) for points x of shape (2, points)."""
        owned = slice(self.cells.num_owned)
        cell, point = nearby_pairs(
            self.cells.centres[:, owned], 0.75 * self.cells.diameters[owned], x, np.zeros(x.shape[1])
        )
        inside = quads.contain(self.cells.corners(cell), x[:, point], tolerance)
        return cell[inside], point[inside]

    def _check_ends(self, interface: Interface, crossing_curves: IntArray) -> None:
        """Refuse open curves that end in the mesh, and closed ones that hide inside a cell."""
        curves = interface.curves
        crosses = np.bincount(crossing_curves, minlength=len(curves))
        self.comm.Allreduce(MPI.IN_PLACE, crosses, op=MPI.MAX)
        suspects = np.flatnonzero(~curves.closed | (crosses == 0))
        ends = curves.derivatives(suspects, curves.span[:, suspects], 0)[0].reshape(2, -1)
        with collectively(self.comm):
            cells, found = self.cells_holding(ends)
            if not len(found):
                return
            curve, where = np.tile(suspects, 2)[found[0]], place(ends[:, found[0]])
            if not curves.closed[curve]:
                raise GeometryError(
                    f"An open curve ends inside the domain near {where}, so it does not separate two materials. "
                    "Close it, or continue it to the boundary."
                )
            extent = np.ptp(interface.segments.x[:, 0, interface.segments.curve == curve], axis=1).min()
            raise GeometryError(
                f"A closed curve near {where} lies inside one cell: it is {extent:.2g} across and the cell is "
                f"{self.cells.diameters[cells[0]]:.2g} wide. Refine to cells of at most {extent / 4:.2g}."
            )

    def _flood(self, interface: Interface) -> IntArray:
        """Regular cells that share a node have one material, which the corners of the interface cells reveal."""
        regular = np.flatnonzero(self.is_regular)
        cell_at, cell_patch = _connected_cells(self.cells.nodes.take(regular, axis=0), len(self.mesh.geometry.x))
        num_patches = cell_patch.max(initial=-1) + 1

        corner, cell = np.nonzero(np.abs(self.cut.corner_eta) > self.cut.clearance / 16)
        seed_nodes = self.cells.nodes[self.cut.cells[cell], corner]
        # A node of no regular cell is a patch by itself.
        seeds, shared = num_patches + seed_nodes, cell_at[seed_nodes] != CUT
        seeds[shared] = cell_patch[cell_at[seed_nodes[shared]]]
        seed_materials = self.corner_materials[cell, corner]
        known = np.full(num_patches + len(cell_at), CUT, dtype=np.int32)
        known[seeds] = seed_materials

        material = np.full(len(self.cells.nodes), CUT, dtype=np.int32)
        ghost = np.searchsorted(regular, self.cells.num_owned)
        while True:
            material[regular] = known[cell_patch]
            heard = from_owners(self.cells.cell_map, material)[regular[ghost:]]
            news = (heard != CUT) & (known[cell_patch[ghost:]] == CUT)
            known[cell_patch[ghost:][news]] = heard[news]
            if not on_any_rank(self.comm, news.any()):
                break

        with collectively(self.comm):
            clashes = np.concatenate(
                [
                    self.cut.cells[cell[known[seeds] != seed_materials]],
                    regular[ghost:][(heard != CUT) & (heard != material[regular[ghost:]])],
                ]
            )
            if len(clashes):
                where = place(self.cells.centres[:, clashes[0]])
                raise GeometryError(
                    f"The interface does not separate its two sides near {where}: one can go round it within the "
                    "domain. Close the curve, or continue it across the whole domain."
                )
            unreached = np.flatnonzero(known[cell_patch] == CUT)
            patches, first = np.unique(cell_patch[unreached], return_index=True)
            if len(patches):
                known[patches] = interface.classify(regular[unreached[first]])
            material[regular] = known[cell_patch]
            if interface.tracer is not None:
                interface.tracer.check_materials(material)
        return material


@contextmanager
def _blaming_round_off(clearance: float, mesh: MeshCells) -> Iterator[None]:
    """Where the coordinates dwarf the cells, that is the cause of any failure, and it spoils a success."""
    message = (
        f"The mesh or a curve has coordinates of about {clearance / (1024 * EPS):.1g}, so round-off places the "
        f"interface only to within {clearance / 4:.1g}, on cells that are at most {mesh.widest:.2g} wide. Move the "
        "origin to the mesh, and give a huge curve as a Line or by the points of its part near the mesh."
    )
    try:
        yield
    except GeometryError as error:
        if clearance > 1e-5 * mesh.widest:
            raise GeometryError(message) from error
        raise
    if clearance > 1e-5 * mesh.widest:
        warn(message)


def _connected_cells(nodes: IntArray, num_nodes: int) -> tuple[IntArray, IntArray]:
    """For each node one of its cells, or CUT; and for each cell the number of its patch of cells that share nodes."""
    cell_at = np.full(num_nodes, CUT, dtype=np.int32)
    cell_at[nodes] = np.arange(len(nodes), dtype=np.int32)[:, None]
    # Following each cell's highest link leaves a few trees, and SciPy a small graph.
    root = reduce(np.maximum, (cell_at[corner] for corner in nodes.T), np.arange(len(nodes)))
    while not np.array_equal(root, higher := root.take(root)):
        root = higher
    tree = (np.cumsum(root == np.arange(len(root)), dtype=np.int32) - 1).take(root)
    linked = np.append(tree, np.int32(CUT))[cell_at][nodes]
    cell, corner = where_true(linked != tree[:, None])
    count = tree.max(initial=-1) + 1
    graph = sparse.csr_array((np.ones(len(cell)), (tree[cell], linked[cell, corner])), shape=(count, count))
    return cell_at, connected_components(graph)[1][tree]
