"""Transient heat in a composite.

    c ∂u/∂t − ∇·(β∇u) = f,

with insulated walls. One of three inclusions is heated until t = 0.1. The steps are implicit Euler's; the matrix is
assembled and factorised once, as nothing in it changes.

    mpirun -n 2 python demos/transient_heat.py
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import sdg_dolfinx as sdg

msh = mesh.create_rectangle(MPI.COMM_WORLD, [(-1, -1), (1, 1)], (32, 32), mesh.CellType.quadrilateral)
inclusions = [sdg.Circle((-0.45, -0.4), 0.3), sdg.Ellipse((0.4, -0.2), (0.5, 0.3), 1.2), sdg.Circle((-0.3, 0.5), 0.3)]
cut = sdg.CutMesh(msh, inclusions)

# With a list of curves, a tuple has an entry for each and a last one for the outside.
beta, capacity = cut.piecewise(5, 50, 0.05, 1), cut.piecewise(2, 0.5, 1, 1)
power = fem.Constant(msh, 100.0)
source = cut.piecewise(power, 0, 0, 0)

V = sdg.functionspace(cut, 2)
dt, old = 0.01, sdg.Function(V)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = (capacity * u / dt * v + beta * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
step = sdg.LinearProblem(a, (capacity * old / dt + source) * v * ufl.dx)

supplied, supply = 0.0, source * ufl.dx
for count in range(1, 21):
    power.value = 100.0 * (count <= 10)
    uh = step.solve()
    old.x.array[:] = uh.x.array
    supplied += dt * sdg.assemble_scalar(supply)
    if count % 4 == 0:
        sdg.write("results/transient_heat.pvd", {"temperature": uh, "flux": -beta * ufl.grad(uh)}, t=count * dt)
sdg.plot(uh, "results/transient_heat.png")

stored = sdg.assemble_scalar(capacity * uh * ufl.dx)
if msh.comm.rank == 0:
    print(f"Heat supplied {supplied:.10f}, heat stored {stored:.10f}")
assert abs(stored / supplied - 1) < 1e-9
