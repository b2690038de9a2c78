"""Moving essential conditions to the right side, with no work where nothing has changed."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from ..arrays import FloatArray, IntArray
from ..edges.walls import Walls
from ..parallel import collectively, on_any_rank
from ..pointwise.leaves import unblocked
from ..pointwise.snapshot import Snapshot
from ..pointwise.terminals import RuntimeCoefficient, RuntimeSpace
from ..quadrature.batches import touch_interface
from ..spaces.any_space import conditions_on, constrained, local_size
from ..spaces.conditions import DirichletCondition
from ..spaces.function import Function
from ..spaces.space import FunctionSpace
from .form import Form
from .loads import Load
from .summed import flagged_elements


class DirichletLifting:
    """a(g, v) for Dirichlet data g. All methods are collective."""

    def __init__(self, form: Form, bcs: Sequence[fem.DirichletBC]) -> None:
        self._form, self._trial_space = form, form.stock_spaces[1]
        self._bcs = conditions_on(self._trial_space, bcs)
        # With an immersed argument every integral has a program, and the few constrained cells need no kernel.
        self._has_programs = any(isinstance(space, RuntimeSpace) for space in form.spaces)
        fixed = constrained(self._trial_space, bcs)
        integrals = form.integrals if self._has_programs else form.batched
        dofs = unblocked(self._trial_space.dofmap.list, self._trial_space.dofmap.bs)
        has_fixed = np.zeros(len(dofs), dtype=bool)
        has_fixed[flagged_elements(fixed, dofs)] = True
        self._integrals = [whole.touching(has_fixed) for whole in integrals]
        self._data = Snapshot(form.comm, form.inputs)
        self._matrices: list[tuple[IntArray, IntArray, FloatArray]] = []

    def subtract(self, array: FloatArray, x0: FloatArray | None, alpha: float) -> None:
        """Subtract alpha · a(g - x0, v) from a local vector."""
        values = np.zeros(local_size(self._trial_space))
        for bc in self._bcs:
            bc.set(values, x0, alpha)
        if not on_any_rank(self._form.comm, values.any()):
            return
        if not self._has_programs and (compiled := self._form.current()):
            fem.apply_lifting(array, [compiled], [self._bcs], None if x0 is None else [x0], alpha)
        if self._data.is_stale():
            with collectively(self._form.comm):
                self._matrices = [
                    (rows, columns, tensors)
                    for integral in self._integrals
                    for _, (rows, columns), tensors in integral.tensors()
                ]
            self._data.save()
        for rows, columns, tensors in self._matrices:
            np.subtract.at(array, rows.ravel(), (tensors @ values[columns][..., None]).ravel())


class WallLifting:
    """The part of Nitsche's terms that holds the Dirichlet data. All methods are collective."""

    def __init__(self, form: Form, conditions: Sequence[DirichletCondition]) -> None:
        self._walls, self._trial_space = Walls(form.ufl, conditions), form.spaces[1]
        self._start: Function | None = None
        self._loads: dict[bool, Load | None] = {}

    def subtract(self, array: FloatArray, x0: FloatArray | None, alpha: float) -> None:
        """Subtract alpha times those terms for x0 − g from a local vector."""
        has_start = x0 is not None and isinstance(self._trial_space, FunctionSpace)
        if has_start and x0 is not None:
            self._start = Function(self._trial_space) if self._start is None else self._start
            self._start.x._unknowns[:] = x0
        if has_start not in self._loads:
            terms = self._walls.mismatch(of_unknown=has_start, start=self._start)
            self._loads[has_start] = None if terms.empty() else Load(Form.of(terms), (None, None))
        if (load := self._loads[has_start]) is not None:
            load.add_to_vector(part := np.zeros_like(array))
            array -= alpha * part


class JumpLifting:
    """a(Φ, v) for a function Φ that lives on the interface cells. All methods are collective."""

    def __init__(self, form: Form, particular: RuntimeCoefficient) -> None:
        self._comm, self._particular = form.comm, particular
        self._integrals = [whole.on(touch_interface(whole.layout, whole.entities)) for whole in form.batched]
        self._data = Snapshot(form.comm, [*form.inputs, particular])
        self._vectors: list[tuple[IntArray, FloatArray]] = []

    def subtract(self, array: FloatArray) -> None:
        """Subtract it from a local vector."""
        if self._data.is_stale():
            with collectively(self._comm):
                self._vectors = [
                    (rows.ravel(), tensors.ravel())
                    for integral in self._integrals
                    for _, (rows,), tensors in integral.tensors(trial=self._particular)
                ]
            self._data.save()
        for rows, values in self._vectors:
            np.subtract.at(array, rows, values)
