"""Thermal stress: an immersed temperature loads a stock elasticity model.

A plate with a heated inclusion expands in plane stress:

    −∇·σ = 0,   σ = 2μ ε(w) + (λ tr ε(w) − 2(λ + μ) α T) I.

The displacement lives in an ordinary DOLFINx space. Its load holds T, which is integrated exactly on both sides of
the interface and never interpolated. By symmetry one quarter of the plate is enough.

    mpirun -n 2 python demos/thermal_stress.py
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner, sym

import sdg_dolfinx as sdg

msh = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32, mesh.CellType.quadrilateral)
outer = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(np.maximum(x[0], x[1]), 1))
cut = sdg.CutMesh(msh, sdg.Ellipse((0, 0), (0.6, 0.35)))
V = sdg.functionspace(cut, 2, beta=(0.1, 1))
T = sdg.InterfaceProblem(V, f=(100, 0), dirichlet={1: 0}, boundary_tags=mesh.meshtags(msh, 1, outer, 1)).solve()

mu, lam, alpha = 1.0, 0.8, 1e-3
W = fem.functionspace(msh, ("Q", 2, (2,)))
rollers = []
for k in (0, 1):
    facets = mesh.locate_entities_boundary(msh, 1, lambda x, k=k: np.isclose(x[k], 0))
    rollers.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(W.sub(k), 1, facets), W.sub(k)))


def stress(w):
    return 2 * mu * sym(grad(w)) + (lam * div(w) - 2 * (lam + mu) * alpha * T) * ufl.Identity(2)


balance = inner(stress(ufl.TrialFunction(W)), grad(ufl.TestFunction(W))) * dx
displacement = sdg.LinearProblem(ufl.lhs(balance), ufl.rhs(balance), bcs=rollers).solve()

sigma = stress(displacement)
von_mises = ufl.sqrt(1.5 * inner(sigma, sigma) - 0.5 * ufl.tr(sigma) ** 2)
sdg.write("results/thermal_stress.pvd", {"T": T, "displacement": displacement, "von Mises": von_mises})
sdg.plot(von_mises, "results/thermal_stress.png")

# A free body grows as if every part expanded on its own, whatever the stresses inside.
growth, expected = sdg.assemble_scalar(div(displacement) * dx), 2 * alpha * sdg.assemble_scalar(T * dx)
if msh.comm.rank == 0:
    print(f"Growth in area {growth:.10f}, from the mean temperature {expected:.10f}")
assert abs(growth / expected - 1) < 1e-9
