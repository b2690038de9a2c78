"""Finding a buried disc's place and size from measurements on the boundary, with SciPy's optimiser.

A known current enters the unit square, and 16 electrodes on its boundary measure the potential. The data come from
the exact solution for a disc in a uniform field. Each trial cuts the same mesh anew.

    mpirun -n 2 python demos/find_inclusion.py
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from scipy.optimize import least_squares

import sdg_dolfinx as sdg

hidden, beta = np.array([0.62, 0.41, 0.17]), 10.0

msh = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16, mesh.CellType.quadrilateral)
electrodes = np.array([(i, j) for i, j in np.ndindex(5, 5) if {i, j} & {0, 4}]) / 4


def potential(x):
    dx, dy = x[0] - hidden[0], x[1] - hidden[1]
    return dx * (1 + (1 - beta) / (1 + beta) * hidden[2] ** 2 / (dx**2 + dy**2))


current = ufl.dot(ufl.grad(potential(ufl.SpatialCoordinate(msh))), ufl.FacetNormal(msh))


def solve(disc):
    V = sdg.functionspace(sdg.CutMesh(msh, sdg.Circle(disc[:2], disc[2])), 3)
    return sdg.InterfaceProblem(V, dirichlet=None, neumann=current, beta=(beta, 1)).solve()


def misfit(disc):
    difference = solve(disc).at(electrodes) - potential(electrodes.T)
    return difference - difference.mean()


bounds = (0.3, 0.3, 0.05), (0.7, 0.7, 0.28)
result = least_squares(misfit, (0.45, 0.55, 0.22), bounds=bounds, diff_step=1e-3, xtol=1e-3)
sdg.plot(solve(result.x).flux, "results/find_inclusion.png")

if msh.comm.rank == 0:
    print(f"Centre and radius after {result.njev} steps: {result.x.round(7)}, and in truth {hidden}")
assert np.abs(result.x - hidden).max() < 1e-4
