"""An exothermic reaction in a catalyst pellet: a nonlinear block system, coupled both ways.

The reactant c diffuses equally everywhere, and lives in a stock space. The temperature T has a kink at the rim of the
pellet, and lives in a general one. The reaction runs in the pellet only, at the rate r = k c exp(T / (1 + T)):

    −Δc = −r,   −∇·(β∇T) = r,   ∂ₙc + 10 (c − 1) = 0 and β∂ₙT + 10 T = 0 on the boundary.

    mpirun -n 2 python demos/catalyst.py
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl import dot, ds, dx, grad

import sdg_dolfinx as sdg

msh = mesh.create_rectangle(MPI.COMM_WORLD, [(-1, -1), (1, 1)], (32, 32), mesh.CellType.quadrilateral)
cut = sdg.CutMesh(msh, sdg.Ellipse((0, 0), (0.6, 0.4), 0.5))
V, Q = sdg.functionspace(cut, 2), fem.functionspace(msh, ("Q", 2))
T, c = sdg.Function(V, name="T"), fem.Function(Q, name="c")
v, q = ufl.TestFunction(V), ufl.TestFunction(Q)

rate = cut.piecewise(4 * c * ufl.exp(T / (1 + T)), 0)
F = [
    cut.piecewise(0.2, 1) * dot(grad(T), grad(v)) * dx + 10 * T * v * ds - rate * v * dx(degree=6),
    dot(grad(c), grad(q)) * dx + 10 * (c - 1) * q * ds + rate * q * dx(degree=6),
]
problem = sdg.NonlinearProblem(F, [T, c])
problem.solver.setConvergenceHistory()
problem.solve()
sdg.write("results/catalyst.pvd", [T, c])
sdg.plot(T, "results/catalyst.png")

residuals = problem.solver.getConvergenceHistory()[0]
consumed, released = sdg.assemble_scalar(10 * (1 - c) * ds), sdg.assemble_scalar(10 * T * ds)
if msh.comm.rank == 0:
    print("Newton residuals:", *(f"{residual:.1e}" for residual in residuals))
    print(f"Reactant consumed {consumed:.10f}, heat released {released:.10f}")
assert len(residuals) <= 7
assert abs(released / consumed - 1) < 1e-9
