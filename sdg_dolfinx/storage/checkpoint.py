"""`save` and `load`. docs/moving.md describes the format."""

import os
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree

from ..arrays import BoolArray, FloatArray, IntArray, at_dofs, chunks, place, tree_of
from ..diagnostics import warn
from ..elements.frenet import FrenetElement
from ..mesh_cells import MeshCells
from ..parallel import collectively, first_index, from_owners, on_any_rank
from ..progress import phase
from ..spaces.function import Function
from ..spaces.interpolation import trace_nodes
from ..spaces.space import FunctionSpace
from .archive import Archive, write_archive
from .header import check_curves, checked_header, curve_points, describe, encoded, nodes_of, refuse_cut
from .nodes import stored_order
from .samples import Samples, restore, sample

_CELLS_PER_PART = 50_000


def save(path: str | os.PathLike[str], u: Any) -> None:
    """Store a function in one file. Collective.

    If that fails or is killed, an older file of this name stays whole.

    Args:
        path: Of a NumPy archive, such as `state.npz`, on a file system that all ranks share.
        u: A `Function` of this package, or one in a Lagrange or DG space of DOLFINx, such as a level set.
    """
    if not isinstance(u, Function | fem.Function):
        raise TypeError(f"save takes a path and then a Function, not a {type(u).__name__}.")
    V = u.function_space
    mesh, path = _mesh_and_path(V, path)
    comm, parts = mesh.comm, chunks(mesh.num_owned, _CELLS_PER_PART)
    with phase("saving"):
        u.x.scatter_forward()
        arrays: dict[str, FloatArray] = {}
        first, boxes = first_index(comm, len(parts)), []
        with collectively(comm):
            if u.x.array.dtype != np.float64 or not np.isfinite(u.x.array).all():
                raise ValueError(f"The function must have finite float64 values. {path} is left as it was.")
            for number, part in enumerate(parts, first):
                stored = _part_of(u, mesh, np.arange(mesh.num_owned)[part])
                arrays |= {f"cells/{number}/{name}": values for name, values in stored.items()}
                boxes.append([stored["centre"].min(axis=0).tolist(), stored["centre"].max(axis=0).tolist()])
            if isinstance(u, Function):
                x, dofs = _traces(V)
                arrays |= {f"traces/{comm.rank}/x": x, f"traces/{comm.rank}/value": _unknowns(u)[dofs]}
                arrays[f"curves/{comm.rank}/x"] = curve_points(V)
        boxes = [box for each in comm.allgather(boxes) for box in each]
        header = {"name": str(u.name), "space": describe(V, mesh), "boxes": boxes, "ranks": comm.size}
        write_archive(path, ({"header": encoded(header)} if comm.rank == 0 else {}) | arrays, comm)


def load(path: str | os.PathLike[str], V: Any) -> Any:
    """The function that `save` has stored, on any number of ranks and in any order of the cells. Collective.

    Args:
        path: Of the file.
        V: A space like the function's own, on a mesh with the same cells and a cut with the same curves.

    Raises:
        ValueError: If the file is damaged, of a newer format, or made for another mesh, cut or space.
    """
    mesh, path = _mesh_and_path(V, path)
    comm, facts = mesh.comm, describe(V, mesh)
    u = Function(V) if isinstance(V, FunctionSpace) else fem.Function(V)
    is_set = np.zeros(len(_unknowns(u)), dtype=bool)
    with phase("loading"):
        with collectively(comm), closing(Archive(path)) as archive:
            header = checked_header(archive, facts)
            samples = _read_cells(archive, np.array(header["boxes"]), mesh, u, is_set)
            for number in range(comm.rank, header["ranks"], comm.size) if isinstance(u, Function) else ():
                check_curves(archive, V._layout, archive[f"curves/{number}/x"])
            if facts.get("periodic"):
                x, values = (
                    np.vstack([archive[f"traces/{k}/{name}"] for k in range(header["ranks"])])
                    for name in ("x", "value")
                )
                own, dofs = _traces(V)
                _unknowns(u)[dofs], is_set[dofs] = values[KDTree(x).query(own)[1]], True
        u.name = header["name"]
        _share(V.dofmap.index_map, _unknowns(u), is_set)
        if isinstance(u, Function):
            _restore_interface_cells(u, samples, path)
    return u


def _mesh_and_path(V: Any, path: str | os.PathLike[str]) -> tuple[MeshCells, Path]:
    nodes_of(V)
    if isinstance(V, FunctionSpace):
        V._layout.origin.check(level_set=False)
    mesh = V._layout.cells if isinstance(V, FunctionSpace) else MeshCells.of(V.mesh)
    with collectively(mesh.comm):
        # Through a link, the file that it names is replaced.
        real = Path(os.path.realpath(path))
    if len(set(mesh.comm.allgather(os.fspath(path)))) > 1:
        raise ValueError("All ranks share one file: pass the same path on each.")
    return mesh, real


def _unknowns(u: Any) -> FloatArray:
    return (u.x._unknowns if isinstance(u, Function) else u.x.array).reshape(-1, u.function_space.dofmap.bs)


def _nodal_dofs(V: Any, mesh: MeshCells, cells: IntArray) -> IntArray:
    """In the stored order; -1 on a cell that has no nodes."""
    dofs = np.take_along_axis(V.dofmap.list[cells], stored_order(mesh, cells, nodes_of(V)), axis=1)
    return np.where(V._is_nodal[cells, None], dofs, -1) if isinstance(V, FunctionSpace) else dofs


def _traces(V: FunctionSpace) -> tuple[FloatArray, IntArray]:
    """The positions, shape (nodes, 2), and the unknowns of the owned traces of periodic sides."""
    found = [(points.x.reshape(2, -1).T, dofs.ravel()) for points, dofs in trace_nodes(V)]
    x, dofs = zip((np.empty((0, 2)), np.empty(0, dtype=int)), *found)
    return np.vstack(x), np.concatenate(dofs)


def _part_of(u: Any, mesh: MeshCells, cells: IntArray) -> dict[str, FloatArray]:
    dofs = _nodal_dofs(u.function_space, mesh, cells)
    values = np.stack([at_dofs(component, dofs) for component in _unknowns(u).T], axis=2)
    stored = {"centre": np.ascontiguousarray(mesh.centres[:, cells].T), "value": values}
    if isinstance(u, Function):
        samples = sample(u, cells)
        samples = samples._replace(cell=samples.cell - cells[0], material=samples.material + 1)
        stored |= {"material": u._layout.material[cells] + np.int32(1)}
        stored |= {f"samples/{name}": values for name, values in samples._asdict().items()}
    return stored


def _read_cells(archive: Archive, boxes: FloatArray, mesh: MeshCells, u: Any, is_set: BoolArray) -> list[Samples]:
    """Set the nodal values of the owned cells, one part at a time, and return their samples."""
    tree = tree_of(mesh.centres[:, : mesh.num_owned])
    tolerance = 1e-8 * mesh.diameters.min(initial=mesh.widest) + 1e-14 * np.abs(mesh.box).max()
    is_found, samples = np.zeros(mesh.num_owned, dtype=bool), []
    is_near = ((boxes[:, 0] <= mesh.local_box[1]) & (boxes[:, 1] >= mesh.local_box[0])).all(axis=1)
    for part in (f"cells/{number}/" for number in np.flatnonzero(is_near)):
        cell = tree.query(archive[part + "centre"], distance_upper_bound=tolerance)[1]
        if not len(rows := np.flatnonzero(cell < mesh.num_owned)):
            continue
        is_found[cell[rows]] = True
        dofs = _nodal_dofs(u.function_space, mesh, cell[rows])
        _unknowns(u)[dofs[dofs >= 0]], is_set[dofs[dofs >= 0]] = archive[part + "value"][rows][dofs >= 0], True
        if isinstance(u, Function):
            if (differs := archive[part + "material"][rows] - 1 != u._layout.material[cell[rows]]).any():
                refuse_cut(archive, mesh.centres[:, cell[rows[differs.argmax()]]])
            stored = Samples(*(archive[f"{part}samples/{name}"] for name in Samples._fields))
            stored = stored._replace(cell=cell[stored.cell], material=stored.material - 1)
            samples.append(stored.select(np.flatnonzero(stored.cell < mesh.num_owned)))
    if not is_found.all():
        where = place(mesh.centres[:, is_found.argmin()])
        raise ValueError(f"{archive.path} was saved for another mesh: it has no cell with the centre {where}.")
    return samples


def _share(index_map: Any, values: FloatArray, is_set: BoolArray) -> None:
    """Give each unknown the value that some ranks have set. Averaging its halves as whole numbers keeps every bit."""
    if index_map.comm.size > 1:
        sums = from_owners(index_map, np.column_stack([values.view(np.uint32), is_set]).astype(float), add_ghosts=True)
        values.view(np.uint32)[:] = sums[:, :-1] / np.maximum(sums[:, -1:], 1)


def _restore_interface_cells(u: Function, parts: list[Samples], path: Path) -> None:
    V, layout = u.function_space, u._layout
    has_jumps = on_any_rank(layout.comm, any(part.particular.shape[2] for part in parts))
    if has_jumps and isinstance(V._element, FrenetElement):
        V._jump_sides = V._element.soft_side
    norms = np.zeros(2)
    with collectively(layout.comm):
        if parts:
            samples = Samples(*map(np.concatenate, zip(*parts)))
            norms[:] = restore(u, samples), (samples.weight[..., None] * samples.value**2).sum()
    u.x.scatter_forward()
    if has_jumps:
        u.x._particular[:] = from_owners(layout.cut_map, u.x._particular)
    missed, size = np.sqrt(layout.comm.allreduce(norms))
    if missed > 1e-9 * size:
        warn(
            f"The interface cells are not split as they were when {path} was saved. The function is projected there, "
            f"which changes it by {missed / size:.1g} of its size."
        )
