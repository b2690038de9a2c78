"""Warnings for what a space cannot do. The paper's builds in −∇·(β∇u) = f, for its own β and nothing else."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from ..arrays import length, place
from ..assembly.form import Form
from ..assembly.kernels import BatchedIntegral
from ..assembly.surfaces import warn_of_surface_fluxes
from ..diagnostics import USE_GENERAL, warn
from ..geometry.points import Points
from ..parallel import collectively, on_any_rank
from ..pointwise.terminals import MaterialValues, PythonFunction
from ..quadrature.batches import CELL, INTERFACE, INTERFACE_SEAM, POINT, interface_sides
from ..spaces.function import Function
from ..spaces.space import FunctionSpace

_MAX_STEEPNESS = 2.5
"""Of the gradient on the curve, over the largest in the regular cells beside it."""


def _has_beta(V: object) -> bool:
    return isinstance(V, FunctionSpace) and not V._derives_edges and V._layout.interface_map.size_global > 0


def _jumps(terminal: object) -> bool:
    if isinstance(terminal, MaterialValues):
        return bool(np.ptp(terminal.values))
    return isinstance(terminal, PythonFunction) and terminal._two_valued


def _foreign_terms(form: Form, integral: BatchedIntegral) -> Iterator[str]:
    V, terms = form.spaces[0], integral.program.terms
    if integral.kind == CELL and any(test.derivative for test, *_ in terms):
        yield "a gradient of the test function besides that in sdg_form, so its edge terms lack that part of the flux"
    if integral.kind in (INTERFACE, INTERFACE_SEAM):
        yield "a term on the interface, which changes the jump of the flux that the basis builds in"
    if integral.kind == POINT:
        yield "a point source, which the basis of an interface cell cannot follow"
    has_scheme = len(form.users_integrals) < len(form.integrals)
    if integral.kind == CELL and form.spaces[1:] == [V] and V.degree > 2 and has_scheme:
        leaves = integral.program.leaves
        if any(trial.derivative for _, trial in terms) or any(_jumps(leaf.terminal) for leaf in leaves):
            yield "convection, or a reaction or capacity that jumps, which limits the rate of convergence to 2.5"


def warn_of_foreign_terms(forms: Sequence[Form]) -> None:
    """For the first term that a space with β answers wrongly or at low order, or that does nothing. Collective."""
    _warn_of_idle_jumps(forms)
    warn_of_surface_fluxes(forms)
    for form in (form for form in forms if _has_beta(form.spaces[0])):
        for integral in form.users_integrals:
            for reason in _foreign_terms(form, integral):
                warn(f"The form has {reason}. On a space with beta the result is wrong or poor: {USE_GENERAL}.")
                return


def _warn_of_idle_jumps(forms: Iterable[Form]) -> None:
    """For a term on the interface that tests with the jump of a continuous space, and so does nothing. Collective."""
    for form in forms:
        V = form.spaces[0]
        if not isinstance(V, FunctionSpace) or not V._is_continuous or V._materials is not None:
            continue
        on_curves = [i for i in form.users_integrals if i.domain is V.cut.dgamma.subdomain_data()]
        with collectively(form.comm):
            is_idle = any(map(_only_tests_jumps, on_curves))
        if on_curves and on_any_rank(form.comm, is_idle):
            warn(
                "A term on dgamma holds the jump of the test function, but this space is continuous, so the term has "
                "no effect. For imperfect contact, make the space with continuous=False."
            )
            return


def _only_tests_jumps(integral: BatchedIntegral) -> bool:
    """Whether some term's factors of the test function's two values cancel, on the first batch."""
    if (batch := next(iter(integral.batches()), None)) is None:
        return False
    sums: dict[Any, Any] = defaultdict(float)
    for (test, *trial), factor in integral.program.coefficients(batch.sides).items():
        if not test.derivative:
            sums[test.component, *trial] += np.array([factor * batch.weights, np.abs(factor) * batch.weights])
    return any(size.any() and (np.abs(net) <= 1e-12 * size).all() for net, size in sums.values())


def warn_of_steep_solution(u: object, has_reaction: bool) -> None:
    """The basis ties the soft side's slope to the contrast times the stiff side's, and so multiplies that one's error.

    Likewise, the particular function of a source that jumps has the size f h² / β, however short a time step is.
    Collective.
    """
    if not isinstance(u, Function) or not _has_beta(V := u.function_space):
        return
    if V.beta.values.max() <= 100 * V.beta.values.min() and not (has_reaction and V._jump_sides is not None):
        return
    layout, arcs = V._layout, V._layout.cut.arcs
    if layout.has_pieces:
        # Near a corner or a neck the true solution is steep too.
        return

    def slopes(points: Points) -> np.ndarray:
        return length(np.array([u._evaluate(points, k) for k in (0, 1)])).max(axis=1)

    found, where = np.zeros(3), np.zeros(2)
    if len(arcs.cell):
        sides = interface_sides(layout, arcs.cell, (arcs.start + arcs.end)[:, None] / 2)
        on_curve = np.maximum(slopes(sides["+"]), slopes(sides["-"]))
        found[0], where = on_curve.max(), sides[None].x[:, on_curve.argmax(), 0]
    if len(beside := layout.band_cells[layout.is_regular[layout.band_cells]]):
        points = layout.points(beside, reference=layout.cells.type.corners[:, None])
        found[1:] = slopes(points).max(), np.abs(u._evaluate(points, None)).max()
    steepest, where = max(layout.comm.allgather((found[0], tuple(where))))
    layout.comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
    # Round-off has slopes too.
    if found[2] and steepest > max(_MAX_STEEPNESS * found[1], 1e-6 * found[2] / layout.cells.widest):
        warn(
            f"The solution is {steepest / max(found[1], 1e-300):.2g} times as steep on the interface near "
            f"{place(np.array(where))} as in the cells around it. A space with beta magnifies errors at a high "
            f"contrast and in short time steps. Refine the mesh, or {USE_GENERAL}."
        )
