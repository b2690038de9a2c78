"""The bases of DOLFINx's own spaces, at points that are known only at run time."""

from collections.abc import Iterator

import basix
import numpy as np
from dolfinx import fem
from ufl.finiteelement import AbstractFiniteElement

from ..arrays import FloatArray
from ..geometry.points import Points


def simple_elements(element: AbstractFiniteElement) -> Iterator[AbstractFiniteElement]:
    """Those of which a mixed or blocked element is made, at any depth."""
    if not element.sub_elements:
        yield element
    for part in element.sub_elements:
        yield from simple_elements(part)


def _holder(element: AbstractFiniteElement, component: int) -> tuple[AbstractFiniteElement, int, int, int]:
    """The simple element of a reference component; the component in that; and its first dof and their stride."""
    if not element.sub_elements:
        return element, component, 0, 1
    if not element.is_mixed:
        return element.sub_elements[0], 0, component, element.block_size
    first = 0
    for part in element.sub_elements:
        if component < part.reference_value_size:
            break
        component, first = component - part.reference_value_size, first + part.dim
    simple, component, offset, stride = _holder(part, component)
    return simple, component, first + offset, stride


def reference_table(
    space: fem.FunctionSpace, component: int, derivative: tuple[int, ...], points: Points
) -> FloatArray:
    """A reference derivative of one reference component of the basis, shape (rows or 1, dofs, points)."""
    simple, component, first, stride = _holder(space.ufl_element(), component)
    reference = points.reference
    values = np.full((reference.shape[1], simple.dim, reference.shape[2]), float(not derivative))
    # Basix aborts on no points, and knows nothing of the element of one real number.
    if reference.size and not getattr(simple, "is_real", False):
        element = simple.basix_element
        tables = element.tabulate(len(derivative), np.ascontiguousarray(reference.reshape(2, -1).T))
        values = tables[basix.index(derivative.count(0), derivative.count(1)), :, :, component]
        values = values.reshape(*reference.shape[1:], -1).transpose(0, 2, 1)
        # A transformation that only permutes is part of the dofmap.
        if not element.dof_transformations_are_permutations:
            values = _transformations(element)[space.mesh.topology.get_cell_permutation_info()[points.cells]] @ values
    table = np.zeros((len(values), space.ufl_element().dim, values.shape[2]))
    table[:, first : first + stride * simple.dim : stride] = values
    return table


def _transformations(element: basix.finite_element.FiniteElement) -> FloatArray:
    """For every way in which a cell's edges can be reflected, with one bit for each; shape (ways, dofs, dofs).

    DOLFINx's own `T_apply` does not serve: it is wrong on blocked elements, and crashes on mixed ones.
    """
    matrices = np.eye(element.dim)[None]
    for reflection in element.base_transformations():
        matrices = np.concatenate([matrices, reflection @ matrices])
    return matrices
