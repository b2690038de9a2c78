"""Fields on small quadrilaterals whose edges follow the interface, so that kinks and jumps stay sharp."""

from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import ufl

from ..arrays import FloatArray, IntArray, chunks, cross
from ..diagnostics import check_memory
from ..geometry.points import Points
from ..parallel import collectively
from ..pointwise.data import layout_of
from ..pointwise.program import Program
from ..pointwise.support import support_of
from ..spaces.slivers import HAIRLINE, has_slivers, steadied
from ..tagging.layout import Layout

VTK_QUAD = 9

_CHUNK_POINTS = 50_000

_NUMBERS_PER_POINT = 40
"""That exist at once while a picture is written, besides the fields."""


class Tessellation(NamedTuple):
    """This rank's part of a picture. No point is shared between two cells of the mesh, or between two sides.

    Attributes:
        points: Shape (points, 3).
        quads: Their corners, anticlockwise; shape (quads, 4).
        material: Of each quadrilateral, numbered as `CutMesh.cell_tags` are.
        fields: Shape (points, *value shape).
    """

    points: FloatArray
    quads: IntArray
    material: IntArray
    fields: dict[str, FloatArray]


def named_fields(fields: Any) -> tuple[Layout, dict[str, Any]]:
    """The cut mesh and the fields by name, from a dict, a list of named functions, or one expression."""
    if isinstance(fields, Mapping):
        named = {str(name): field for name, field in fields.items()}
    else:
        listed = fields if isinstance(fields, list | tuple) else [fields]
        named = {str(getattr(field, "name", "f")): field for field in listed}
        if len(named) < len(listed):
            raise ValueError("Two fields have the same name. Set their `name`, or pass a dict from names to fields.")
    return layout_of(list(named.values()), "the fields"), named


def tessellate(layout: Layout, fields: Mapping[str, Any], subdivisions: int | None) -> Tessellation:
    """Where only some fields have a void, they are NaN; where all do, there is no picture. Collective."""
    if subdivisions is None:
        elements = [e for field in fields.values() for e in ufl.algorithms.extract_elements(field)]
        subdivisions = 2 * max([1, *(element.embedded_superdegree for element in elements)]) - 1
    if not isinstance(subdivisions, Integral) or subdivisions < 1:
        raise ValueError(f"subdivisions must be a positive integer, not {subdivisions!r}.")
    programs = {name: Program.of_components(steadied(field, has_slivers)) for name, field in fields.items()}
    x, corners, material = [np.empty((2, 0))], [np.empty((0, 4), dtype=int)], [np.empty(0, dtype=int)]
    values = {name: [np.empty((0, len(components)))] for name, components in programs.items()}
    masks = {name: support_of(field) for name, field in fields.items()}
    filled = {name: np.ones(layout.num_materials, dtype=bool) if mask is None else mask for name, mask in masks.items()}
    count = 0
    with collectively(layout.comm):
        patches = len(layout.regular_cells) + len(layout.cut.strips.cell)
        patches += len(layout.split.patch_piece) if layout.has_pieces else 0
        numbers = _NUMBERS_PER_POINT + 3 * sum(map(len, programs.values()))
        what = f"A picture with subdivisions={subdivisions}"
        check_memory(
            8.0 * numbers * patches * (int(subdivisions) + 1) ** 2, what, "Use fewer.", layout.cells.ranks_here
        )
    with collectively(layout.comm):
        for points, rows, columns in _grids(layout, subdivisions):
            # Nobody could see a hairline, but its values would spoil the range of the colours.
            is_shown = np.any(list(filled.values()), axis=0)[points.material]
            if not (is_shown := is_shown & ~layout.in_slivers(points, HAIRLINE, HAIRLINE)).all():
                points = points.select(is_shown)
            if not len(points.cells):
                continue
            grid = count + np.arange(np.prod(points.shape)).reshape(-1, rows, columns)
            ring = grid[:, :-1, :-1], grid[:, 1:, :-1], grid[:, 1:, 1:], grid[:, :-1, 1:]
            corners.append(np.stack(ring, axis=-1).reshape(-1, 4))
            x.append(points.x.reshape(2, -1))
            material.append(np.repeat(points.material + 1, (rows - 1) * (columns - 1)))
            for name, components in programs.items():
                found = np.stack([program.values(points) for program in components], axis=2)
                found[~filled[name][points.material]] = np.nan
                values[name].append(found.reshape(-1, len(components)))
            count += grid.size
    positions, quads = np.hstack(x).T, np.vstack(corners)
    # ParaView takes the normals for its lighting from this order.
    is_clockwise = twice_the_areas(positions[quads]) < 0
    quads[is_clockwise] = quads[is_clockwise, ::-1]
    return Tessellation(
        np.pad(positions, ((0, 0), (0, 1))),
        quads,
        np.concatenate(material),
        {name: np.vstack(parts).reshape(count, *fields[name].ufl_shape) for name, parts in values.items()},
    )


def twice_the_areas(corners: FloatArray) -> FloatArray:
    """With their signs, from shape (quads, 4, 2)."""
    return cross((corners[:, 2] - corners[:, 0]).T, (corners[:, 3] - corners[:, 1]).T)


def _grids(layout: Layout, subdivisions: int) -> Iterator[tuple[Points, int, int]]:
    ticks = np.linspace(0, 1, subdivisions + 1)
    step = max(1, _CHUNK_POINTS // len(ticks) ** 2)
    for chunk in chunks(len(layout.regular_cells), step):
        cells = layout.regular_cells[chunk]
        yield layout.points(cells, reference=layout.cells.type.grid(ticks)), len(ticks), len(ticks)

    strips = layout.cut.strips
    strips = strips.select(np.flatnonzero(strips.cell < layout.cut_map.size_local))
    # The ends of a strip may lie on an edge, where round-off would decide its extent. The curve needs some points.
    along = np.linspace(1e-9, 1 - 1e-9, max(subdivisions, 2) + 1)
    for chunk in chunks(len(strips.cell), step):
        frenet, x, _ = layout.cut.fill(strips.select(chunk), along, ticks)
        yield layout.cut_points(frenet, x), len(along), len(ticks)
    if not layout.has_pieces:
        return
    patches = np.arange(np.searchsorted(layout.split.patch_piece, layout.piece_map.size_local))
    for chunk in chunks(len(patches), step):
        piece, x, _, room = layout.split.fill(patches[chunk], along, np.clip(ticks, 1e-9, 1 - 1e-9))
        yield layout.piece_points(piece, x, room), len(along), len(ticks)


def vtk_mesh(field: Any, subdivisions: int | None = None) -> tuple[IntArray, IntArray, FloatArray, FloatArray]:
    """This rank's part of a field, as arrays for PyVista. Collective.

    Args:
        field: A `Function`, or a UFL expression that holds one.
        subdivisions: As for `write`.

    Returns:
        Cells, cell types and points, which `pyvista.UnstructuredGrid` takes in this order, and the point values.
    """
    picture = tessellate(*named_fields({"field": field}), subdivisions)
    cells = np.pad(picture.quads, ((0, 0), (1, 0)), constant_values=4)
    return cells.ravel(), np.full(len(cells), VTK_QUAD, dtype=np.uint8), picture.points, picture.fields["field"]
