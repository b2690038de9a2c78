"""A particle with a thermal contact resistance, in a uniform gradient, on a triangle mesh from Gmsh.

Across the particle's rim the flux is continuous and the temperature jumps: u⁺ − u⁻ = R β∂ₙu. Outside, the exact
solution is x plus a dipole. That vanishes at one R, where the resistance just hides the better conductor.

    mpirun -n 2 python demos/contact_particle.py
"""

from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem, io

import sdg_dolfinx as sdg

radius, beta = 0.4, 5.0

with io.XDMFFile(
    MPI.COMM_WORLD, Path(__file__).parent / "data" / "hexagon.xdmf", "r", io.XDMFFile.Encoding.ASCII
) as file:
    msh = file.read_mesh()
cut = sdg.CutMesh(msh, sdg.Circle((0, 0), radius))
V = sdg.functionspace(cut, 3, continuous=False)

resistance, x = fem.Constant(msh, 0.0), ufl.SpatialCoordinate(msh)
slope = 2 / (1 + beta * (1 + resistance / radius))
exact = cut.piecewise(slope * x[0], x[0] * (1 + (1 - beta * slope) * radius**2 / ufl.dot(x, x)))
problem = sdg.InterfaceProblem(V, dirichlet=exact, beta=(beta, 1), resistance=resistance)

for resistance.value in (0, 1e6, radius * (1 - 1 / beta)):
    uh = problem.solve()
    error, disturbance = sdg.errornorm(uh, exact), sdg.errornorm(uh, (uh, x[0]))
    if msh.comm.rank == 0:
        print(f"R = {float(resistance):<8.3g} error {error:.1e}, disturbance outside {disturbance:.1e}")
    assert error < 1e-5
assert disturbance < 1e-5
sdg.plot(uh, "results/contact_particle.png", cells=True)
