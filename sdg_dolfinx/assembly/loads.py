"""Linear forms that are assembled again and again, as in time steps."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..arrays import FloatArray
from ..pointwise.snapshot import Snapshot, inputs
from ..pointwise.terminals import CellValues, FacetValues, MaterialValues, RuntimeSpace
from .form import Form
from .splitting import measure_of


class Load:
    """A linear form, whose measures without functions are integrated only when a Constant has changed. Collective."""

    def __init__(self, whole: Form, options: tuple[Any, Any]) -> None:
        given = whole.ufl.integrals() if isinstance(whole.ufl, ufl.Form) else ()
        integrals = [integral for integral in given if not isinstance(integral.integrand(), ufl.classes.Zero)]
        # The terms of one measure stay together, or each part would get a quadrature rule of its own.
        varying = {measure_of(integral) for integral in integrals if not _is_steady(integral)}
        steady = [measure_of(i) not in varying and isinstance(whole.spaces[0], RuntimeSpace) for i in integrals]
        self._steady, self._varying = (
            _part(whole, [integral for integral, kind in zip(integrals, steady) if kind == wanted], integrals, options)
            for wanted in (True, False)
        )
        self._data, self._vector = Snapshot(whole.comm, self._steady.inputs if self._steady else []), np.empty(0)

    def add_to_vector(self, array: FloatArray) -> None:
        """Add it to a local vector, ghosts included."""
        if self._steady is not None:
            if self._data.is_stale():
                self._vector = np.zeros_like(array)
                self._steady.add_to_vector(self._vector)
                self._data.save()
            array += self._vector
        if self._varying is not None:
            self._varying.add_to_vector(array)


def _is_steady(integral: ufl.Integral) -> bool:
    return all(
        isinstance(terminal, fem.Constant | MaterialValues | FacetValues | CellValues)
        for terminal in inputs(integral.integrand())
    )


def _part(whole: Form, chosen: list[ufl.Integral], every: list[Any], options: tuple[Any, Any]) -> Form | None:
    if not chosen:
        return None
    return whole if len(chosen) == len(every) else Form.of(ufl.Form(chosen), *options)
