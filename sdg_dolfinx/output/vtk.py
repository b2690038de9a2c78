"""Files for ParaView: a collection (.pvd) of steps (.pvtu) with one piece (.vtu) for each rank."""

import base64
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from ..diagnostics import warn
from ..parallel import collectively
from ..progress import phase
from .tessellation import VTK_QUAD, Tessellation, named_fields, tessellate

_SAME_TIME = 1e-12
"""Relative. A resumed run may round its times in another way."""

_TYPES = {"f": ("Float64", "<f8"), "i": ("Int64", "<i8"), "u": ("UInt8", "u1")}


def write(path: str | os.PathLike[str], fields: Any, t: float | None = None, subdivisions: int | None = None) -> None:
    """Write fields, and the material of each cell, for ParaView. Collective.

    The data goes into a folder beside the file: `heat_data/` for `heat.pvd`. A write that fails leaves what was
    there readable.

    Args:
        path: Ends in `.pvd`.
        fields: A function or UFL expression, a list of functions, or a dict from names to either. Stock functions may
            be among them.
        t: The time. Steps that the file has for earlier times stay; later ones, from an earlier run, are replaced.
            Without a time the whole file is replaced.
        subdivisions: Of each cell in each direction; by default 2m − 1.
    """
    layout, named = named_fields(fields)
    comm = layout.comm
    with collectively(comm):
        path = Path(path)
        if path.suffix != ".pvd":
            raise ValueError(f"The file name must end in .pvd, but is {str(path)!r}.")
        if t is not None and not np.isfinite(t := float(t)):
            raise ValueError(f"t must be finite, but is {t}.")
        if bad := [name for name in named if not name or not name.isprintable()]:
            raise ValueError(f"A field's name must be printable text, not {bad[0]!r}.")
    if len(set(comm.allgather(path.name))) > 1:
        raise ValueError("The file name differs between ranks. They share one file, and each adds its own piece.")
    if len(set(comm.allgather(os.path.realpath(path)))) > 1:
        warn(
            "The folder differs between ranks, so the file lists pieces that are not beside it. Pass one path.",
            UserWarning,
        )
    with phase("output"):
        picture = tessellate(layout, named, subdivisions)
        folder = path.with_name(f"{path.stem}_data")
        with collectively(comm):
            steps = _read_steps(path, appending=t is not None) if comm.rank == 0 else []
            folder.mkdir(parents=True, exist_ok=True)
        if t is not None and comm.bcast(len(steps) == 1 and t + _SAME_TIME * abs(t) < steps[0][0]):
            warn(f"{path} loses its step at a later time than {t:g}. For a run backward in time, pass -t.", UserWarning)
        # A new name, so that nothing that the old collection lists is touched before that is replaced.
        stem = comm.bcast(f"step{1 + max((_step_number(file) for _, file in steps), default=-1):06d}")
        piece = f"{stem}_rank{comm.rank}.vtu" if len(picture.quads) else None
        with collectively(comm):
            if piece:
                _save(_piece(picture), folder / piece)
        pieces = comm.gather(piece)
        with collectively(comm):
            if comm.rank == 0:
                _save(_index(picture, list(filter(None, pieces))), folder / f"{stem}.pvtu")
                kept = [step for step in steps if t is not None and step[0] < t - _SAME_TIME * abs(t)]
                _save(_collection([*kept, (t or 0.0, f"{folder.name}/{stem}.pvtu")]), path)
                _remove_steps(folder, [file for step, file in steps if (step, file) not in kept])


def _read_steps(path: Path, appending: bool) -> list[tuple[float, str]]:
    if not path.exists():
        return []
    try:
        entries = ElementTree.parse(path).iter("DataSet")
        return [(float(entry.get("timestep", 0)), entry.attrib["file"]) for entry in entries]
    except (ElementTree.ParseError, KeyError, ValueError):
        if appending:
            raise ValueError(f"{path} is not a ParaView collection, so no step can be added. Move it away.") from None
        return []


def _step_number(file: str) -> int:
    match = re.search(r"_data/step(\d+)\.pvtu$", file)
    return int(match[1]) if match else -1


def _remove_steps(folder: Path, files: list[str]) -> None:
    """Delete the data of replaced steps, as far as `write` made it."""
    for file in files:
        stem = f"step{_step_number(file):06d}"
        if file == f"{folder.name}/{stem}.pvtu":
            for old in (folder / f"{stem}.pvtu", *folder.glob(f"{stem}_rank*.vtu")):
                old.unlink(missing_ok=True)


def _save(root: Element, path: Path) -> None:
    partial = path.with_name(f"{path.name}.partial")
    try:
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(partial, encoding="utf-8", xml_declaration=True)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _document(kind: str) -> tuple[Element, Element]:
    root = Element("VTKFile", type=kind, version="1.0", byte_order="LittleEndian", header_type="UInt64")
    return root, SubElement(root, kind)


def _sections(picture: Tessellation) -> Iterator[tuple[str, dict[str, Any]]]:
    """VTK's vectors and tensors have three dimensions."""
    fields = {
        name: np.pad(values, [(0, 0)] + [(0, 1)] * (values.ndim - 1)) if set(values.shape[1:]) == {2} else values
        for name, values in picture.fields.items()
    }
    yield "Points", {"Points": picture.points}
    yield "PointData", fields
    yield "CellData", {"material": picture.material}


def _array(parent: Element, tag: str, name: str, values: Any) -> Element:
    components = {"NumberOfComponents": str(int(np.prod(values.shape[1:])))} if values.ndim > 1 else {}
    return SubElement(parent, tag, components, Name=name, type=_TYPES[values.dtype.kind][0])


def _piece(picture: Tessellation) -> Element:
    root, grid = _document("UnstructuredGrid")
    count = len(picture.quads)
    piece = SubElement(grid, "Piece", NumberOfPoints=str(len(picture.points)), NumberOfCells=str(count))
    cells = {
        "connectivity": picture.quads.ravel(),
        "offsets": 4 * np.arange(1, count + 1),
        "types": np.full(count, VTK_QUAD, dtype=np.uint8),
    }
    for tag, arrays in (*_sections(picture), ("Cells", cells)):
        section = SubElement(piece, tag)
        for name, values in arrays.items():
            data = values.astype(_TYPES[values.dtype.kind][1], copy=False).tobytes()
            element = _array(section, "DataArray", name, values)
            element.set("format", "binary")
            element.text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    return root


def _index(picture: Tessellation, pieces: list[str]) -> Element:
    root, grid = _document("PUnstructuredGrid")
    for tag, arrays in _sections(picture):
        section = SubElement(grid, f"P{tag}")
        for name, values in arrays.items():
            _array(section, "PDataArray", name, values)
    for piece in pieces:
        SubElement(grid, "Piece", Source=piece)
    return root


def _collection(steps: list[tuple[float, str]]) -> Element:
    root, collection = _document("Collection")
    for time, file in steps:
        SubElement(collection, "DataSet", timestep=repr(time), file=file)
    return root
