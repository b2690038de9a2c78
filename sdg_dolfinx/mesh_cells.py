"""The cells and facets of a DOLFINx mesh, as arrays."""

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary, ref

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np
from dolfinx import fem

from . import compat
from .arrays import EPS, BoolArray, FloatArray, IntArray, length, place, tree_of
from .geometry import cell_maps
from .geometry.proximity import nearby_pairs
from .native import indices, integers, run
from .parallel import collectively, from_owners, gathered, on_any_rank, over_ranks

_NONE = np.empty(0, dtype=int)

_STRETCHED = 2.5
"""Diameter over shortest edge."""

_of_mesh: "WeakKeyDictionary[Any, MeshCells]" = WeakKeyDictionary()


class MeshCells:
    """A mesh that is known to be usable, with its local cells' corners and its facets' neighbours.

    Attributes:
        type: Of the cells.
        x: The nodes, as they were when this was made; shape (2, nodes).
        centres, diameters: Of owned and ghost cells.
        is_congruent: Whether each is, up to the round-off of its coordinates, a shifted copy of the first, which
            tiles the plane so. Triangles do not.
        is_affine: Whether all cells of all ranks are triangles or parallelograms.
        box, local_box: The lower and upper corner of the whole mesh and of its part here, shape (2, 2).
        widest: The largest cell diameter in the whole mesh.
        cell_facets: Shape (cells, facets).
        boundary_facets: The owned ones, sorted.
        tables, facet_tables: As the kernels take it. The latter link cells and facets both ways.
        ranks_here: How many ranks share this one's machine.
    """

    def __init__(self, mesh: Any) -> None:
        self._mesh, self.comm = ref(mesh), mesh.comm
        self._spaces: dict[Any, Any] = {}
        self.ranks_here = gathered(self.comm, MPI.Get_processor_name()).count(MPI.Get_processor_name())
        topology = mesh.topology
        self.cell_map = topology.index_map(2)
        self.num_owned = self.cell_map.size_local
        self.nodes = compat.geometry_dofmap(mesh)
        self.type = cell_maps.CELL_TYPES[self.nodes.shape[1]]
        self.x = x = mesh.geometry.x[:, :2].T.copy()
        self.tables = cell_maps.packed_type(self.type.size), x.shape[1], x, indices(self.nodes)
        self.local_box = np.array([x.min(axis=1, initial=np.inf), x.max(axis=1, initial=-np.inf)])
        outward = np.array([[-1], [1]])
        extremes = self.local_box * outward
        self.comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
        self.box = extremes * outward
        self.is_affine = not on_any_rank(self.comm, self._measure_cells())
        self.widest = over_ranks(self.comm, float(self.diameters.max(initial=0)), MPI.MAX)

        topology.create_entities(1)
        topology.create_connectivity(1, 2)
        self.facet_map = topology.index_map(1)
        self.cell_facets = topology.connectivity(2, 1).array.reshape(-1, self.type.size)
        self._facet_cells = topology.connectivity(1, 2)
        self.facet_tables = self.cell_facets, self._facet_cells.array, self._facet_cells.offsets
        counts = np.diff(self._facet_cells.offsets).astype(np.int8)
        owned_counts = counts.copy()
        np.subtract.at(owned_counts, self.cell_facets[self.num_owned :].ravel(), np.int8(1))
        global_counts = from_owners(self.facet_map, owned_counts, add_ghosts=True)
        self.on_boundary = global_counts == 1
        self.boundary_facets = np.flatnonzero(self.on_boundary[: self.facet_map.size_local])

        with collectively(self.comm):
            if ((counts < global_counts) & (owned_counts > 0)).any():
                raise ValueError(
                    "The mesh has no ghost cells, and edge terms need the cells on both sides of a facet. Create it "
                    "with ghost_mode=GhostMode.shared_facet; create_mesh and the Gmsh reader take "
                    "partitioner=dolfinx.mesh.create_cell_partitioner(...) with that mode."
                )

    @classmethod
    def of(cls, mesh: Any) -> "MeshCells":
        """The one of this mesh, which serves all its cuts until its nodes move. Collective."""
        _check_kind(mesh)
        known = _of_mesh.get(mesh)
        if on_any_rank(mesh.comm, known is None or not np.array_equal(mesh.geometry.x[:, :2].T, known.x)):
            _of_mesh[mesh] = cls(mesh)
        return _of_mesh[mesh]

    @property
    def mesh(self) -> Any:
        return self._mesh()

    def stock_space(self, element: Any) -> fem.FunctionSpace:
        """DOLFINx's space of an element. The first use is collective."""
        if element in self._spaces:
            return fem.FunctionSpace(self.mesh, element, self._spaces[element])
        space = fem.functionspace(self.mesh, element)
        # The Python object would keep the mesh alive.
        self._spaces[element] = space._cpp_object
        return space

    @cached_property
    def fills_box(self) -> bool:
        """Whether all of the boundary lies on the sides of the bounding box. The first use is collective."""
        cell, facet = self.facet_cells(self.boundary_facets)
        middles = np.mean(cell_maps.edge_ends(self.corners(cell), facet), axis=0).T
        gaps = np.abs(middles[:, None] - self.box).min(axis=(1, 2))
        return not on_any_rank(self.comm, (gaps > 1e-4 * self.diameters[cell]).any())

    @cached_property
    def interior_facets(self) -> IntArray:
        """The owned ones, sorted."""
        return np.flatnonzero(~self.on_boundary[: self.facet_map.size_local])

    def corners(self, cells: IntArray | slice) -> FloatArray:
        """Shape (2, corners, cells)."""
        return self.x.take((self.nodes[cells] if isinstance(cells, slice) else self.nodes.take(cells, 0)).T, axis=1)

    def _measure_cells(self) -> bool:
        """Returns whether the map of any is not affine."""
        count, noise, found = len(self.nodes), 8 * EPS * np.abs(self.box).max(), np.empty(3)
        self.centres, self.diameters, is_congruent = np.empty((2, count)), np.empty(count), np.empty(count, np.int32)
        with collectively(self.comm):
            run("measure_cells", *self.tables, count, noise, self.centres, self.diameters, is_congruent, found)
            self.is_congruent, (twist, spread, bent) = is_congruent > 0, found
            self._spread = 1.001 * spread
            if bent >= 0:
                raise ValueError(
                    f"The cell at {place(self.centres[:, int(bent)])} is not convex. Remesh, or check "
                    "that vertices are in DOLFINx's order, in which the first and the last are opposite corners."
                )
        return twist > noise

    @cached_property
    def is_stretched(self) -> BoolArray:
        """Whether each local cell is much longer than it is wide."""
        shapes = slice(1 if self.is_congruent.all() else None)
        edges = length(cell_maps.edge_vectors(self.corners(shapes)))
        return np.broadcast_to(self.diameters[shapes] > _STRETCHED * edges.min(axis=0), len(self.nodes))

    @cached_property
    def grid(self) -> IntArray | None:
        """The numbers of cells along x and y, if the mesh is a grid of at least 4 × 4 equal rectangles.

        The first use is collective.
        """
        first = self.corners(slice(1))
        widths = np.ptp(first, axis=1).max(axis=1, initial=0)
        self.comm.Allreduce(MPI.IN_PLACE, widths, op=MPI.MAX)
        upright = np.allclose(np.abs(cell_maps.signed_areas(first)), widths.prod(), rtol=1e-9, atol=0)
        uniform = self.comm.allreduce(bool(upright and self.is_congruent.all()), op=MPI.LAND)
        counts = np.rint((self.box[1] - self.box[0]) / widths).astype(int)
        # A hole takes cells away, and a slit adds vertices.
        sizes = self.cell_map.size_global, self.mesh.topology.index_map(0).size_global
        fills_box = sizes == (counts.prod(), (counts + 1).prod())
        return counts if uniform and fills_box and counts.min() >= 4 else None

    @property
    def spacing(self) -> FloatArray:
        """Of the `grid`, along x and y."""
        return (self.box[1] - self.box[0]) / self.grid

    def line_below(self, axis: int, coordinates: FloatArray, shift: float = 0) -> IntArray:
        """The last line of the `grid` before each coordinate, which is first shifted by this many cells."""
        return ((coordinates - self.box[0, axis]) / self.spacing[axis] + shift).astype(np.int32)

    def facet_cells(self, facets: IntArray) -> tuple[IntArray, IntArray]:
        """The first cell of each facet, and the facet's local number in it."""
        cells, local = self.facet_entities(facets, two_sided=False).T.copy()
        return cells, local

    def facet_entities(self, facets: IntArray, two_sided: bool) -> IntArray:
        """As DOLFINx names them in integrals: (cell, local facet), or that twice."""
        entities, sides = np.empty((len(facets), 2 + 2 * two_sided), dtype=np.int64), 1 + two_sided
        run("name_facets", len(facets), integers(facets), sides, self.type.size, *self.facet_tables, entities)
        return entities

    def cells_near(self, x: FloatArray, reach: FloatArray | float) -> tuple[IntArray, IntArray]:
        """Pairs (local cell, point), sorted by cell, with all in which the point is within its reach of the cell."""
        return nearby_pairs(self.centres, self._spread * self.diameters, x, reach) if x.size else (_NONE, _NONE)

    def cells_holding(self, x: FloatArray, tolerance: float = 0.0) -> tuple[IntArray, IntArray]:
        """All (local cell, point) for points x of shape (2, points)."""
        cell, point = self.cells_near(x, tolerance)
        if not len(cell):
            return cell, point
        inside = cell_maps.contain(self.corners(cell), x[:, point], tolerance)
        return cell[inside], point[inside]

    def holds(self, x: FloatArray, tolerance: float) -> BoolArray:
        """Whether each point, the same on all ranks, is deeper than this inside the mesh. Collective."""
        return self._places(x, tolerance) == 1

    def has_on_boundary(self, x: FloatArray, tolerance: float) -> BoolArray:
        """Whether each point, the same on all ranks, is this close to the boundary. Collective."""
        return self._places(x, tolerance) == 2

    def _places(self, x: FloatArray, tolerance: float) -> IntArray:
        """0 outside the mesh, 1 inside, and 2 on its boundary."""
        found = np.zeros(x.shape[1], dtype=np.int32)
        if len(found):
            cell, point = self.cells_holding(x, tolerance)
            depth = cell_maps.depths(self.corners(cell), x[:, point])
            np.maximum.at(
                found, point, 1 + ((depth <= tolerance) & self.on_boundary[self.cell_facets[cell]].T).any(axis=0)
            )
            self.comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
        return found

    def is_shared(self, facets: IntArray) -> BoolArray:
        """Whether this rank has two cells of each."""
        return self._facet_cells.offsets[facets + 1] - self._facet_cells.offsets[facets] == 2

    def size_near(self, x: FloatArray) -> FloatArray:
        """The diameter of the boundary cell nearest to each point of x, shape (2, points). Collective."""
        cells = self.facet_cells(self.boundary_facets)[0]
        distance, nearest = tree_of(self.centres[:, cells]).query(x.T)
        least = distance.copy()
        self.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
        size = np.where(distance == least, np.append(self.diameters[cells], 0)[nearest], 0)
        self.comm.Allreduce(MPI.IN_PLACE, size, op=MPI.MAX)
        return size


def _check_kind(mesh: Any) -> None:
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}.")
    names = [kind.name for kind in compat.cell_types(mesh)]
    if names not in (["triangle"], ["quadrilateral"]):
        raise ValueError(
            f"The mesh has {' and '.join(names)} cells, but needs triangles alone or quadrilaterals alone, in two "
            "dimensions. Let Gmsh recombine all its triangles, or none."
        )
    if on_any_rank(mesh.comm, mesh.geometry.x[:, 2].any()):
        raise ValueError(
            "The mesh does not lie in the plane z = 0. If it is flat, move it there, as with msh.geometry.x[:, 2] = 0."
        )
    if compat.geometry_dofmap(mesh).shape[1] != {"triangle": 3, "quadrilateral": 4}[names[0]]:
        raise ValueError("The mesh has curved cells. Create it with geometry of degree 1; the interface stays curved.")
    if mesh.geometry.x.dtype != np.float64:
        raise TypeError(f"The mesh has {mesh.geometry.x.dtype} coordinates. Create it with dtype=numpy.float64.")
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise TypeError(
            f"PETSc is built for {np.dtype(PETSc.ScalarType)} scalars. Switch to a real, double-precision build "
            "(`source dolfinx-real-mode` in the DOLFINx image)."
        )
