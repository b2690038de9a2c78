"""The check for a usable DOLFINx, and everything that differs between the supported versions of DOLFINx."""

from collections.abc import Sequence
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
if not (0, 9) <= VERSION <= (0, 11):
    raise ImportError(f"Found DOLFINx {dolfinx.__version__}. {_REMEDY}")

from dolfinx import cpp, fem  # noqa: E402

_GHOST_TAG = 1201


def geometry_dofmap(mesh: Any) -> IntArray:
    """Nodes of each cell."""
    return mesh.geometry.dofmaps[0] if VERSION >= (0, 11) else mesh.geometry.dofmap


def line_points(s: FloatArray) -> FloatArray:
    """Points on the interval, as Basix takes them. Debian's Basix 0.9 aborts on none, so it gets a spare one."""
    return np.ascontiguousarray(s).reshape(-1, 1) if s.size else np.zeros((1, 1))


def index_map(comm: MPI.Comm, owned: int, ghosts: FloatArray | IntArray, owners: IntArray) -> Any:
    """An index map with these global ghost numbers."""
    tag = (_GHOST_TAG,) if VERSION >= (0, 10) else ()
    return cpp.common.IndexMap(comm, owned, ghosts.astype(np.int64), owners.astype(np.int32), *tag)


def space_with_dofmap(model: fem.FunctionSpace, dof_map: Any, cell_dofs: IntArray) -> fem.FunctionSpace:
    """A scalar space with the model's mesh and element, and other unknowns."""
    adjacency = cpp.graph.AdjacencyList_int32(np.ascontiguousarray(cell_dofs, dtype=np.int32))
    dofmap = cpp.fem.DofMap(model.dofmap.dof_layout, dof_map, 1, adjacency, 1)
    value_shape: Any = () if VERSION >= (0, 10) else ([],)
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
