"""A steel plate with a hole, under tension. The mesh knows nothing of the hole.

The hole is a void, and its wall is free of traction because the weak form says nothing about it. A quarter of the plate
stands on rollers, and its outer sides carry the tractions of Kirsch's infinite plate. The stress beside the hole is
then three times that far away.

    mpirun -n 2 python demos/plate_with_hole.py
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from ufl import div, dot, ds, dx, grad, inner, sym

import sdg_dolfinx as sdg

radius, young, poisson, tension = 0.27, 210e3, 0.3, 100.0

msh = mesh.create_unit_square(MPI.COMM_WORLD, 24, 24)
cut = sdg.CutMesh(msh, sdg.Circle((0, 0), radius))
V = sdg.functionspace(cut, 4, shape=(2,), materials=(False, True))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)


def stress(w):
    return young / (1 + poisson) * (sym(grad(w)) + poisson / (1 - poisson) * div(w) * ufl.Identity(2))


def rollers(axis):
    facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[axis], 0))
    return sdg.dirichletbc(0, sdg.locate_dofs_topological(V.sub(axis), 1, facets), V.sub(axis))


# Kirsch's stress, from Airy's function.
r2 = dot(x, x)
airy = tension / 4 * (r2 - radius**2 * ufl.ln(r2) - (1 - radius**2 / r2) ** 2 * (x[0] ** 2 - x[1] ** 2))
kirsch = ufl.cofac(grad(grad(airy)))

a, L = inner(stress(u), grad(v)) * dx, dot(kirsch * ufl.FacetNormal(msh), v) * ds
uh = sdg.LinearProblem(a, L, bcs=[rollers(0), rollers(1)]).solve()
sdg.plot(stress(uh)[0, 0], "results/plate_with_hole.png")

concentration = sdg.evaluate(stress(uh)[0, 0], [(0, radius)])[0] / tension
if msh.comm.rank == 0:
    print(f"Stress concentration: {concentration:.4f}, and 3 by Kirsch")
assert abs(concentration - 3) < 2e-3
