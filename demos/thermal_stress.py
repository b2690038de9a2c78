"""Thermal stress around a heated fibre, with the temperature and the displacement on one cut mesh.

A current heats a glass-like fibre of radius a in a polymer. In plane strain,

    −∇·(k∇T) = f,   −∇·σ = 0,   σ = 2μ ε(w) + (λ ∇·w − (3λ + 2μ) α T) I,

where every coefficient jumps at the fibre's rim. Both fields are written as on a fitted mesh. By symmetry one quarter
is enough, on rollers that the rim meets; the two outer sides take the values of the radial solution.

    mpirun -n 2 python demos/thermal_stress.py
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from ufl import div, dot, dx, grad, inner, sym

import sdg_dolfinx as sdg

a, f = 0.43, 100.0
k, mu, lam, alpha = np.array([[5, 1], [30, 1.2], [20, 2.8], [5e-6, 6e-5]])  # in the fibre, and around it
load = (3 * lam + 2 * mu) * alpha

msh = mesh.create_unit_square(MPI.COMM_WORLD, 24, 24, mesh.CellType.quadrilateral)
cut = sdg.CutMesh(msh, sdg.Circle((0, 0), a))
V, W = sdg.functionspace(cut, 3), sdg.functionspace(cut, 3, shape=(2,))

# The radial solution, with T = 0 at r = 1: w = (g ∫ T r dr + A r² + B) x / r² on each side, integrated from the rim.
x = ufl.SpatialCoordinate(msh)
r2, g, c = dot(x, x), load / (lam + 2 * mu), f * a**2 / (4 * k[1])
rim = -c * np.log(a**2)
mean_inside = rim + f * (2 * a**2 - r2) / (8 * k[0])
integral_outside = -c / 2 * (r2 * ufl.ln(r2) - r2 - a**2 * np.log(a**2) + a**2)
# w and the radial stress are continuous, and the polymer has no strain of its own far away.
swelling = g[0] * (rim + f * a**2 / (8 * k[0])) / 2
A = (mu[0] - mu[1]) * swelling / (lam[0] + mu[0] + mu[1])
exact_T = cut.piecewise(rim + f * (a**2 - r2) / (4 * k[0]), -c * ufl.ln(r2))
exact_w = cut.piecewise(g[0] * mean_inside / 2 + A, (g[1] * integral_outside + (swelling + A) * a**2) / r2) * x


def condition(value, space, where):
    return sdg.dirichletbc(
        value, sdg.locate_dofs_topological(space, 1, mesh.locate_entities_boundary(msh, 1, where)), space
    )


def outer(x):
    return np.isclose(np.maximum(x[0], x[1]), 1)


T = sdg.InterfaceProblem(V, (f, 0), None, beta=tuple(k), bcs=[condition(exact_T, V, outer)]).solve()


def stress(w):
    pressure = cut.piecewise(*lam) * div(w) - cut.piecewise(*load) * T
    return 2 * cut.piecewise(*mu) * sym(grad(w)) + pressure * ufl.Identity(2)


rollers = [condition(0, W.sub(i), lambda x, i=i: np.isclose(x[i], 0)) for i in (0, 1)]
balance = inner(stress(ufl.TrialFunction(W)), grad(ufl.TestFunction(W))) * dx
w = sdg.LinearProblem(ufl.lhs(balance), ufl.rhs(balance), bcs=[*rollers, condition(exact_w, W, outer)]).solve()

hoop = dot(ufl.perp(x), stress(w) * ufl.perp(x)) / (r2 + 1e-30)
sdg.write("results/thermal_stress.pvd", {"T": T, "displacement": w, "stress": stress(w)})
sdg.plot(hoop, "results/thermal_stress.png")

errors = [sdg.errornorm(found, exact) / sdg.errornorm(found, 0) for found, exact in ((T, exact_T), (w, exact_w))]
if msh.comm.rank == 0:
    print(f"Relative errors against the radial solution: temperature {errors[0]:.1e}, displacement {errors[1]:.1e}")
assert max(errors) < 1e-6
