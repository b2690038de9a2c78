"""What a stored function was made for, and the refusal of anything else."""

import json
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from ..arrays import FloatArray, place
from ..mesh_cells import MeshCells
from ..quadrature.measures import on_interface
from ..spaces.space import FunctionSpace
from ..tagging.layout import Layout
from .archive import Archive
from .nodes import sorted_nodes

FORMAT, VERSION = "sdg_dolfinx function", 1

_NAMES = {
    "cell": "type of cell",
    "cells": "mesh: its number of cells",
    "diameters": "mesh: the sum of its cells' squared diameters",
    "method": "kind of space",
    "num_materials": "cut: its number of materials",
    "nodes": "element: its nodes",
}


def nodes_of(V: Any) -> FloatArray:
    """Of the reference cell, shape (2, nodes)."""
    if isinstance(V, FunctionSpace):
        return V._lagrange.nodes
    if isinstance(V, fem.FunctionSpace) and not V.component():
        scalar = getattr(V.ufl_element(), "_sub_element", V.ufl_element())
        is_lagrange = (
            not scalar.is_mixed and not scalar.is_quadrature and scalar.element_family == basix.ElementFamily.P
        )
        if is_lagrange and scalar.basix_element.interpolation_is_identity:
            return scalar.basix_element.points.T
    raise TypeError(
        "save and load take a space of sdg_dolfinx, or a Lagrange or DG space of DOLFINx that is no part of another."
    )


def describe(V: Any, mesh: MeshCells) -> dict[str, Any]:
    """As JSON can hold it, the coarsest differences first. Collective."""
    facts = {
        "cell": mesh.type.name,
        "cells": mesh.cell_map.size_global,
        "diameters": mesh.comm.allreduce(float(np.square(mesh.diameters[: mesh.num_owned]).sum())),
        "method": V.method if isinstance(V, FunctionSpace) else "DOLFINx",
        "degree": V.ufl_element().degree,
        "shape": list(V.value_shape),
        "nodes": sorted_nodes(nodes_of(V)).T.round(12).tolist(),
    }
    if not isinstance(V, FunctionSpace):
        return facts | {"continuous": not V.ufl_element().discontinuous}
    return facts | {
        "num_materials": V._layout.num_materials,
        "beta": None if V._beta is None else V._beta.values.tolist(),
        "materials": None if V._materials is None else V._materials.tolist(),
        "continuous": V._is_continuous,
        "periodic": [] if V._periodicity is None else V._periodicity.periods.tolist(),
    }


def encoded(header: dict[str, Any]) -> FloatArray:
    return np.array(json.dumps({"format": FORMAT, "version": VERSION} | header).encode())


def checked_header(archive: Archive, facts: dict[str, Any]) -> dict[str, Any]:
    """That of a file which is made for a space with these facts."""
    try:
        header = json.loads(archive["header"].item()) if "header" in archive else {}
        is_ours, is_known = header["format"] == FORMAT, header["version"] <= VERSION
    except (json.JSONDecodeError, KeyError, TypeError):
        is_ours = False
    if not is_ours:
        raise ValueError(f"{archive.path} was not written by save: it lacks the header.")
    if not is_known:
        raise ValueError(
            f"{archive.path} has format version {header['version']}, and this release reads up to {VERSION}. Upgrade."
        )
    for key, now in facts.items():
        if not _agree(then := header["space"].get(key), now):
            raise ValueError(
                f"{archive.path} was saved for another {_NAMES.get(key, key)}: {then!r:.60}, not {now!r:.60}. Load it "
                "into a space like its own, and interpolate from that."
            )
    return header


def _agree(then: Any, now: Any) -> bool:
    if then is None or now is None or isinstance(now, str):
        return then == now
    then, now = np.array(then, dtype=float), np.array(now, dtype=float)
    return then.shape == now.shape and np.allclose(
        then, now, rtol=1e-9, atol=1e-14 * np.abs(now).max(initial=0) * (now == 0)
    )


def curve_points(V: FunctionSpace) -> FloatArray:
    """One on each owned arc of the interface, shape (points, 2)."""
    middles = (batch.sides[None].x[..., batch.weights.shape[1] // 2].T for batch in on_interface(V._layout, V._rule))
    return np.vstack([np.empty((0, 2)), *middles])


def check_curves(archive: Archive, layout: Layout, x: FloatArray) -> None:
    """Refuse a cut that does not pass through the stored points."""
    arrangement = layout.arrangement
    # The stored points are those of a quadrature, which keeps clear of the curve.
    allowed = 1e-8 * layout.cells.widest + 100 * arrangement.tolerance + 2 * arrangement.precision.clearance
    is_off = arrangement.distances(x.T) > allowed
    if is_off.any():
        refuse_cut(archive, x[is_off.argmax()])


def refuse_cut(archive: Archive, where: FloatArray) -> None:
    raise ValueError(
        f"{archive.path} was saved for another cut: the interface differs near {place(where)}. Load it into a space on "
        "its own cut, and interpolate from that."
    )
