"""The check for a usable DOLFINx, and everything that differs between the supported versions of DOLFINx."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from .arrays import FloatArray, IntArray

_REMEDY = (
    "sdg_dolfinx needs DOLFINx 0.9, 0.10 or 0.11, with mpi4py and petsc4py. Use the project's Docker image, your "
    "system's or conda's package, or on Linux x86_64 the extra `dolfinx`: pip install '.[dolfinx]' in the checkout."
)

try:
    # MPI must be initialised before DOLFINx or PETSc is imported.
    from mpi4py import MPI
    from petsc4py import PETSc  # noqa: F401

    import dolfinx
except ImportError as error:
    raise ImportError(f"{error}. {_REMEDY}") from error

VERSION = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
if VERSION < (0, 9):
    raise ImportError(f"Found DOLFINx {dolfinx.__version__}. {_REMEDY}")

NEEDED = """
    common.IndexMap common.Timer la.InsertMode la.Vector la.vector mesh.CellType mesh.Mesh mesh.MeshTags mesh.meshtags
    mesh.create_mesh mesh.create_rectangle fem.Constant fem.DirichletBC fem.Function fem.FunctionSpace fem.IntegralType
    fem.apply_lifting fem.assemble_scalar fem.assemble_vector fem.dirichletbc fem.form fem.functionspace
    fem.locate_dofs_topological cpp.common.IndexMap cpp.graph.AdjacencyList_int32 cpp.la.petsc.create_index_sets
    cpp.fem.DofMap cpp.fem.Form_float64 cpp.fem.FunctionSpace_float64 cpp.fem.pack_coefficients cpp.fem.pack_constants
    cpp.fem.create_sparsity_pattern cpp.fem.petsc.assemble_matrix cpp.fem.petsc.create_matrix
    cpp.fem.petsc.create_matrix_block cpp.fem.petsc.create_matrix_nest cpp.fem.petsc.create_vector_block
    cpp.fem.petsc.create_vector_nest cpp.fem.petsc.insert_diagonal
""".split()  # noqa: SIM905
"""All that the package takes from DOLFINx's modules."""


def _is_present(name: str) -> bool:
    try:
        attrgetter(name)(dolfinx)
    except AttributeError:
        return False
    return True


if VERSION > (0, 11) and MPI.COMM_WORLD.rank == 0:
    _missing = ", ".join(f"dolfinx.{name}" for name in NEEDED if not _is_present(name))
    warnings.warn(
        f"DOLFINx {dolfinx.__version__} is newer than 0.11, the newest that sdg_dolfinx is tested with. "
        + (f"It lacks {_missing}, so parts of the package will fail. " if _missing else "")
        + "Run `make test` before you rely on the results, or use DOLFINx 0.11.",
        stacklevel=2,
    )

from dolfinx import cpp, fem  # noqa: E402

_GHOST_TAG = 1201


def geometry_dofmap(mesh: Any) -> IntArray:
    """Nodes of each cell."""
    return mesh.geometry.dofmaps[0] if VERSION >= (0, 11) else mesh.geometry.dofmap


def cell_types(mesh: dolfinx.mesh.Mesh) -> list[dolfinx.mesh.CellType]:
    """Several, if the mesh is mixed."""
    return list(mesh._cpp_object.topology.entity_types[-1])


def are_tags_of(tags: dolfinx.mesh.MeshTags, mesh: Any) -> bool:
    """Whether the tags were made for this very mesh, which may be the C++ object."""
    return tags._cpp_object.topology is getattr(mesh, "_cpp_object", mesh).topology


def line_points(s: FloatArray) -> FloatArray:
    """Points on the interval, as Basix takes them. Debian's Basix 0.9 aborts on none, so it gets a spare one."""
    return np.ascontiguousarray(s).reshape(-1, 1) if s.size else np.zeros((1, 1))


def index_map(comm: MPI.Comm, owned: int, ghosts: FloatArray | IntArray, owners: IntArray) -> Any:
    """An index map with these global ghost numbers."""
    tag = (_GHOST_TAG,) if VERSION >= (0, 10) else ()
    return cpp.common.IndexMap(comm, owned, ghosts.astype(np.int64), owners.astype(np.int32), *tag)


def adjacency_list(links: IntArray, offsets: IntArray) -> Any:
    """As a partitioner returns one."""
    return cpp.graph.AdjacencyList_int32(links.astype(np.int32), offsets.astype(np.int32))


def space_with_dofmap(model: fem.FunctionSpace, dof_map: Any, cell_dofs: IntArray) -> fem.FunctionSpace:
    """A space with the model's mesh and element, and other unknowns."""
    adjacency = cpp.graph.AdjacencyList_int32(np.ascontiguousarray(cell_dofs, dtype=np.int32))
    dofmap = cpp.fem.DofMap(model.dofmap.dof_layout, dof_map, model.dofmap.bs, adjacency, model.dofmap.bs)
    value_shape: Any = () if VERSION >= (0, 10) else (list(model.value_shape),)
    space = cpp.fem.FunctionSpace_float64(model.mesh._cpp_object, model._cpp_object.element, dofmap, *value_shape)
    return fem.FunctionSpace(model.mesh, model.ufl_element(), space)


def pattern_form(spaces: Sequence[fem.FunctionSpace], cells: IntArray, facets: IntArray) -> Any:
    """A C++ form without kernels, good only for the sparsity of integrals over these cells and interior facets.

    Args:
        spaces: Of the rows and of the columns.
        cells: Shape (cells,).
        facets: (cell, local facet, cell, local facet), shape (facets, 4).
    """
    no_coefficients = np.empty(0, dtype=np.int8)
    integrals = {
        kind: [(0, 0, np.ascontiguousarray(entities, dtype=np.int32).ravel(), no_coefficients)]
        for kind, entities in ((fem.IntegralType.cell, cells), (fem.IntegralType.interior_facet, facets))
    }
    entity_maps: Any = [] if VERSION >= (0, 10) else {}
    mesh = spaces[0].mesh._cpp_object
    return cpp.fem.Form_float64([V._cpp_object for V in spaces], integrals, [], [], False, entity_maps, mesh)


def create_block_matrix(forms: Sequence[Sequence[Any]], kind: str | None = None) -> Any:
    """One PETSc matrix for a table of C++ forms."""
    return cpp.fem.petsc.create_matrix_block(forms, kind if VERSION >= (0, 10) else kind or "")


def create_nest_matrix(forms: Sequence[Sequence[Any]], kinds: Any = None) -> Any:
    """A nest of PETSc matrices for a table of C++ forms."""
    return cpp.fem.petsc.create_matrix_nest(forms, kinds if VERSION >= (0, 10) else kinds or [])


def create_matrix(form: Any, kind: str | None = None) -> Any:
    """A PETSc matrix for a C++ form."""
    return cpp.fem.petsc.create_matrix(form, kind if VERSION >= (0, 10) else kind or "")
