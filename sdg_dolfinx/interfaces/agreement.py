"""Every rank must be given the same interface. Random shapes without a seed are not."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..arrays import FloatArray
from ..diagnostics import warn
from ..geometry.images import Image
from ..geometry.shapes import Shape
from ..mesh_cells import MeshCells
from ..parallel import is_agreed, on_any_rank
from .level_set import Sampler

_REMEDY = "differs between ranks. Pass the same one on each; if it is random, seed the generator."


def check_agreement(shapes: Sequence[object], samplers: Sequence[Sampler], mesh: MeshCells) -> None:
    """Collective."""
    comm = mesh.comm
    if comm.size == 1:
        return
    if not is_agreed(comm, [len(shapes), *_numbers(shapes, mesh.box)]):
        raise ValueError(f"The interface {_REMEDY}")
    x, values = np.hstack(comm.allgather(mesh.centres[:, : mesh.num_owned : 1 + mesh.num_owned // 5])), []
    formulas = [sampler for sampler in samplers if sampler.is_formula]
    # An error is reported where the level set is sampled.
    with suppress(Exception), np.errstate(all="ignore"):
        values = [np.nan_to_num(sampler.anywhere(x), posinf=0, neginf=0) for sampler in formulas]
    # A callable may know only its own rank's cells, so this is no error.
    if not on_any_rank(comm, len(values) < len(formulas)) and not is_agreed(comm, values):
        warn(f"The level set {_REMEDY}")


def _numbers(shapes: Sequence[object], box: FloatArray) -> list[FloatArray]:
    if isinstance(image := shapes[0], Image):
        return [image._sides - box[0, :, None, None], image._materials]
    points = [each for shape in shapes if isinstance(shape, Shape) for each in shape._outline(box).points]
    return [np.concatenate([np.empty((2, 0)), *points], axis=1) - box[0, :, None]]
