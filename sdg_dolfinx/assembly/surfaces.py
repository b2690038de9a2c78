"""Terms on curves and on the boundary that the edge terms cannot serve."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..arrays import turn_right
from ..diagnostics import warn
from ..parallel import collectively, on_any_rank
from ..quadrature.batches import touch_interface
from ..spaces.space import FunctionSpace
from .form import Form
from .kernels import BatchedIntegral


def warn_of_surface_fluxes(forms: Iterable[Form]) -> None:
    """For a flux along a curve or the boundary, which no edge term carries from cell to cell. Collective."""
    for form in forms:
        if not isinstance(V := form.spaces[0], FunctionSpace) or not V._derives_edges:
            continue
        suspects = [i for i in form.surface_integrals if any(test.derivative for test, *_ in i.program.terms)]
        if suspects:
            with collectively(form.comm):
                is_found = any(map(_has_surface_flux, suspects))
            if on_any_rank(form.comm, is_found):
                warn(
                    "A term on dgamma or ds holds the derivative of the test function along the curve, as surface "
                    "diffusion or tension does. No edge term joins that from one interface cell to the next, so the "
                    "result is wrong. Give a film its own thin material between two curves, or write the load with "
                    "the curvature."
                )
                return


def _has_surface_flux(integral: BatchedIntegral) -> bool:
    for batch in integral.on(touch_interface(integral.layout, integral.entities)).batches():
        normal, sums = batch.sides[None].normal, defaultdict[Any, Any](float)
        assert normal is not None
        for (test, *trial), factor in integral.program.coefficients(batch.sides).items():
            if test.derivative:
                along = factor * turn_right(normal)[test.direction]
                # Nitsche's terms multiply a jump, whose two sides cancel here.
                key = (
                    test.side,
                    test.component,
                    *(leaf if leaf.derivative else leaf._replace(side=None) for leaf in trial),
                )
                sums[key] += np.array([along, np.abs(factor) + 0 * along]) * batch.weights
        if any((np.abs(net) > 1e-8 * size).any() for net, size in sums.values()):
            return True
    return False
