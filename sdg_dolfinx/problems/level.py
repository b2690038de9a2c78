"""The level of u, where no condition fixes it."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from ..arrays import FloatArray
from ..assembly.assemble import assemble_matrix, assemble_scalar, assemble_vector
from ..assembly.form import Form
from ..lifetime import managed
from ..parallel import marked
from ..pointwise.snapshot import Snapshot
from ..solvers.gauge import Gauge
from ..spaces.any_space import owned_units
from ..spaces.function import Function
from ..spaces.space import FunctionSpace

_MAX_IMBALANCE = 0.01
"""Of a pure Neumann problem's data, relative to their size. Less is put down to quadrature, and removed."""


class FreeLevel:
    """What a pure Neumann problem needs: balanced data, one fixed unknown, and a shift to mean zero. Collective."""

    def __init__(self, V: FunctionSpace, dx: ufl.Measure, beta: FloatArray) -> None:
        self._V, self._dx, comm = V, dx, V.mesh.comm
        self._one = Function(V)
        self._one.x._unknowns[:] = V._one()
        self._area = assemble_scalar(self._one * dx)
        self._excess = fem.Constant(V.mesh, 0.0)
        # Each derived form is kept for as long as its source, so that it is compiled once.
        self._given_L: ufl.Form | None = None
        self._given_a: ufl.Form | None = None
        self._given_u: Function | None = None

        # Pinned in the stiffest material, whose level round-off disturbs the most. A cell's first unknown is a node or
        # the coefficient of the constant.
        layout, first = V._layout, V.dofmap.list[: V._layout.cells.num_owned, 0]
        stiffness = np.where(first < 0, -1, np.where(layout.is_regular, beta[layout.material], 0)[: len(first)])
        _, rank = comm.allreduce((stiffness.max(initial=-1), comm.rank), op=MPI.MAXLOC)
        pinned = first[[stiffness.argmax()] if comm.rank == rank else []]
        dofs = np.flatnonzero(marked(V.dofmap.index_map, pinned)).astype(np.int32)
        self.pin = fem.dirichletbc(np.float64(0), dofs, V._stock)

    def is_free_in(self, a: ufl.Form) -> bool:
        """Whether a user's own form vanishes on constants, both as trial and as test function."""
        if a is not self._given_a:
            self._given_a, self._data = a, Snapshot(self._V.mesh.comm, Form.of(a).inputs)
        if self._data.is_stale():
            with self._V._scales.left_free():
                matrix, one = assemble_matrix(a), self._one.x.petsc_vec
            gauge, zero = Gauge(matrix, owned_units([self._V])), managed(matrix.createVecLeft())
            self._is_free = gauge.misfit(zero, one).is_within(1e-13)
            matrix.transpose()
            self._is_free &= gauge.misfit(zero, one).is_within(1e-13)
            self._data.save()
        return self._is_free

    def balanced(self, L: ufl.Form) -> ufl.Form:
        """The form, less the uniform source by which its present data fail to balance."""
        with self._V._scales.left_free():
            load = assemble_vector(L)
        load.pointwiseMult(load, self._one.x.petsc_vec)
        net, size = load.sum(), load.norm(PETSc.NormType.NORM_1)
        if abs(net) > _MAX_IMBALANCE * size and size > Form.of(L).round_off():
            raise ValueError(
                f"With Neumann conditions alone, what enters must leave, but ∫f + ∮neumann − ∫flux_jump is {net:.3g}. "
                "Balance the data, or give a Dirichlet or Robin condition on part of the boundary."
            )
        self._excess.value = net / self._area
        if L is not self._given_L:
            self._given_L, self._balanced = L, L - self._excess * ufl.TestFunction(self._V) * self._dx
        return self._balanced

    def remove_mean(self, u: Function) -> None:
        if u is not self._given_u:
            self._given_u, self._integral = u, u * self._dx
        u.x._unknowns[:] -= assemble_scalar(self._integral) / self._area * self._one.x._unknowns
