"""What a bilinear form does to gradients, sampled in the interface cells: is it elliptic, and how stiff is it?"""

from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..arrays import FloatArray, place
from ..geometry.points import Points
from ..parallel import collectively
from ..pointwise.program import Arguments
from ..pointwise.snapshot import Snapshot
from ..pointwise.terminals import UnsupportedError
from ..quadrature.batches import CELL
from ..spaces.scales import Scales
from ..spaces.space import FunctionSpace
from ..tagging.layout import Layout
from .form import Form

_ANGLES = np.pi * np.arange(8) / 8
_NOISE = 1e-10
_MIDDLE = np.full(1, 0.5)


class Stiffness(NamedTuple):
    """What a solver needs to know of a form.

    Attributes:
        beta: A typical coefficient of each material.
        anisotropy: The largest ratio between two directions.
    """

    beta: FloatArray
    anisotropy: float = 1.0

    @property
    def contrast(self) -> float:
        return float(self.beta.max() / self.beta.min())


def stiffness_of(form: Form | None) -> Stiffness:
    """With the present data. Refuses a form on a general space that is not elliptic. Collective."""
    V = None if form is None else form.spaces[0]
    if form is None or not isinstance(V, FunctionSpace):
        return Stiffness(np.ones(1))
    if not V._derives_edges or form.spaces[1] is not V:
        return Stiffness(np.ones(1) if V._derives_edges else V.beta.values)
    if form.sampled is None or form.sampled[0].is_stale():
        data = Snapshot(form.comm, (terminal for terminal in form.inputs if not isinstance(terminal, Scales)))
        form.sampled = data, _sampled_stiffness(form, V)
        data.save()
    return form.sampled[1]


def _sampled_stiffness(form: Form, V: FunctionSpace) -> Stiffness:
    layout, comm = V._layout, V.mesh.comm
    with collectively(comm):
        tensors, _, material, x = _sample(form, V)
    values = _eigenvalues(np.nan_to_num(tensors, posinf=0, neginf=0))
    largest, scale = np.abs(values).max(axis=1), np.zeros(layout.num_materials)
    np.maximum.at(scale, material, largest)
    comm.Allreduce(MPI.IN_PLACE, scale, op=MPI.MAX)
    # The flux may vanish, as on an axis of symmetry or at a start from zero.
    counts = largest > _NOISE * scale[material]
    values, largest, material, x = (
        values[counts] / largest[counts, None],
        largest[counts],
        material[counts],
        x[:, counts],
    )
    rises, falls, least = values.max(axis=1) > _NOISE, values.min(axis=1) < -_NOISE, np.abs(values).min(axis=1)
    with collectively(comm):
        if len(mixed := np.flatnonzero(rises & falls)):
            _refuse(f"it grows with the gradient in one direction and falls in another at {place(x[:, mixed[0]])}")
    facts = np.array([rises.any(), falls.any(), (least > 1e-14).any(), 1 / least[least > 1e-14].min(initial=1)])
    comm.Allreduce(MPI.IN_PLACE, facts, op=MPI.MAX)
    is_positive, is_negative, is_definite, anisotropy = facts
    if is_positive and is_negative:
        _refuse("its coefficient is positive in some places and negative in others")
    if scale.any() and not is_definite:
        _refuse("it ignores the gradient in some direction")

    sums = np.array([np.bincount(material, w, layout.num_materials) for w in (np.log(largest), None)], dtype=float)
    comm.Allreduce(MPI.IN_PLACE, sums)
    # A material that touches no interface may have any value.
    typical = sums[0].sum() / max(sums[1].sum(), 1)
    return Stiffness(np.exp(np.where(sums[1] > 0, sums[0] / np.maximum(sums[1], 1), typical)), anisotropy)


def _eigenvalues(tensors: FloatArray) -> FloatArray:
    """Of G's symmetric part or, after Legendre and Hadamard, of a vector's n·G n in several directions."""
    n = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])
    matrices = tensors[:, :1, :, 0] if tensors.shape[1] == 1 else np.einsum("pkilj,ia,ja->pakl", tensors, n, n)
    (a, b), (c, d) = np.moveaxis(matrices, (2, 3), (0, 1)) / 2
    radius = np.hypot(a - d, b + c)
    return np.vstack([(a + d - radius).T, (a + d + radius).T]).T


def reaction_share(form: Form) -> float:
    """The largest c h² / g of a reaction c that has the sign of the diffusion g, on this rank's interface cells."""
    tensors, reactions, *_ = _sample(form, form.spaces[0])
    values = _eigenvalues(np.nan_to_num(tensors, posinf=0, neginf=0))
    weakest = np.take_along_axis(values, np.abs(values).argmin(axis=1)[:, None], axis=1)[:, 0]
    return float((np.nan_to_num(reactions)[weakest != 0] / weakest[weakest != 0]).max(initial=0))


def _sample(form: Form, V: FunctionSpace) -> tuple[FloatArray, ...]:
    """G of shape (points, test component, direction, trial component, direction); c h²; materials; positions."""
    size = V.dofmap.bs
    found = [(np.zeros((0, size, 2, size, 2)), np.empty(0), np.empty(0, dtype=int), np.empty((2, 0)))]
    for points in _one_point_in_each_part(V._layout):
        points = points if V._materials is None else points.select(V._materials[points.material])
        tensors, reactions = np.zeros((len(points.cells), size, 2, size, 2)), np.zeros(len(points.cells))
        for (test, trial), part in cell_terms(form, points):
            if test.derivative and trial.derivative:
                tensors[:, test.component, test.direction, trial.component, trial.direction] += part
            elif not (test.derivative or trial.derivative) and test.component == trial.component:
                reactions += part * V._layout.cells.diameters[points.cells] ** 2 / size
        found.append((tensors, reactions, points.material, points.x[..., 0]))
    *others, positions = zip(*found)
    return *map(np.concatenate, others), np.hstack(positions)


def cell_terms(form: Form, points: Points) -> Iterator[tuple[Arguments, FloatArray]]:
    """The terms of the integrals over some owned interface cells, each with its factor at one point in each row."""
    for integral in (integral for integral in form.batched if integral.kind == CELL and len(points.cells)):
        times = np.bincount(integral.entities[:, 0], minlength=len(integral.layout.material))[points.cells]
        for arguments, factor in integral.program.coefficients({None: points}).items():
            yield arguments, np.where(times, times * np.broadcast_to(factor, points.shape)[:, 0], 0)


def amid_sides(layout: Layout) -> Points:
    """One on each side of the owned Frenet cells."""
    strips = layout.cut.strips
    first = np.unique(2 * strips.cell + strips.side, return_index=True)[1]
    strips = strips.select(first[strips.cell[first] < layout.cut_map.size_local])
    return layout.cut_points(*layout.cut.fill(strips, _MIDDLE, _MIDDLE)[:2])


def _one_point_in_each_part(layout: Layout) -> Iterator[Points]:
    yield amid_sides(layout)
    if layout.has_pieces and layout.piece_map.size_local:
        first = np.searchsorted(layout.split.patch_piece, np.arange(layout.piece_map.size_local))
        yield layout.piece_points(*layout.split.fill(first, _MIDDLE, _MIDDLE)[:2])


def _refuse(reason: str) -> None:
    raise UnsupportedError(
        f"The flux of this form is not elliptic: {reason}. No penalty makes such a form stable on a cut mesh. Check "
        "the signs and the entries of its coefficient. For a buckling problem, assemble it with diag=0."
    )
