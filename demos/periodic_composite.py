"""The effective conductivity and stiffness of a hexagonal array of fibres, from one periodic cell.

The cell is a rhombus, and the fibre lies across its sides. For each mean gradient or strain E, a periodic corrector w
solves ∫ flux(E + ∇w)·∇v = 0, and the mean of that flux is a column of the effective tensor.

The conductivity is checked against Lu's value (1995). The stiffness must be isotropic; and for equal shear moduli, Hill
(1963) gives the bulk modulus exactly.

    mpirun -n 2 python demos/periodic_composite.py
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner, sym

import sdg_dolfinx as sdg

fraction, periods = 0.8, np.array([(1, 0), (0.5, np.sqrt(0.75))])
area = np.linalg.det(periods)

msh = mesh.create_unit_square(MPI.COMM_WORLD, 20, 20, mesh.CellType.quadrilateral)
msh.geometry.x[:, :2] = msh.geometry.x[:, :2] @ periods
cut = sdg.CutMesh(msh, sdg.Circle((0.3, 0.2), np.sqrt(fraction * area / np.pi)))


def homogenise(V, flux, loads):
    """The effective tensor in the basis of these mean gradients, and the flux under the last one."""
    u, v, mean = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(msh, loads[0])
    problem = sdg.LinearProblem(inner(flux(grad(u)), grad(v)) * dx, -inner(flux(mean), grad(v)) * dx)

    # Any constant may be added to a corrector.
    constants = [sdg.Function(V) for _ in range(V.value_size)]
    for k, constant in enumerate(constants):
        constant.x.array[k :: V.value_size] = V.dofmap.index_map.size_global**-0.5
    problem.A.setNullSpace(PETSc.NullSpace().create(vectors=[c.x.petsc_vec for c in constants], comm=msh.comm))

    columns = []
    for mean.value in loads:
        total = flux(mean + grad(problem.solve()))
        columns.append([sdg.assemble_scalar(inner(total, ufl.as_tensor(load)) * dx) / area for load in loads])
    return np.array(columns), total


scalars, vectors = (sdg.functionspace(cut, 3, shape=shape, periodic=periods) for shape in ((), (2,)))
conductivity, _ = homogenise(scalars, lambda gradient: cut.piecewise(101, 1) * gradient, np.eye(2))


def stiffness(bulk, shear):
    """In plane strain and Voigt's notation, for the moduli (fibre, matrix)."""
    k, mu = cut.piecewise(*bulk), cut.piecewise(*shear)
    strains = np.array([[[1.0, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 0.5], [0.5, 0]]])
    return homogenise(vectors, lambda e: 2 * mu * sym(e) + (k - mu) * ufl.tr(e) * ufl.Identity(2), strains)


bulk = np.array([50, 4.3])
glass_in_epoxy, stress = stiffness(bulk, (30, 1.3))
found, hill = stiffness(bulk, (2, 2))[0][0, :2].mean(), 1 / ([fraction, 1 - fraction] @ (1 / (bulk + 2))) - 2
sdg.plot(stress[0, 1], "results/periodic_composite.png")

if msh.comm.rank == 0:
    np.set_printoptions(precision=4, suppress=True)
    print(f"Conductivity, 9.0367 by Lu:\n{conductivity}\nStiffness of glass in epoxy, in GPa:\n{glass_in_epoxy}")
    print(f"Bulk modulus for equal shear moduli: {found:.6f}, and {hill:.6f} by Hill")
assert np.allclose(conductivity, 9.0367 * np.eye(2), atol=1e-3)
assert np.isclose(glass_in_epoxy[0, 0] - glass_in_epoxy[0, 1], 2 * glass_in_epoxy[2, 2], rtol=1e-3)
assert np.isclose(found, hill, rtol=1e-5)
