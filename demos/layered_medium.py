"""Two layers with a wavy interface, across which both the solution and its flux jump.

    −∇·(β∇u) = f,   u⁺ − u⁻ = jump,   β⁺∂ₙu⁺ − β⁻∂ₙu⁻ = flux_jump.

The interface is a level set that runs into the boundary. UFL derives all data from a chosen solution, which is the
quickest way to verify a model of your own.

    mpirun -n 2 python demos/layered_medium.py
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import sdg_dolfinx as sdg

degree, errors = 3, []
for n in (16, 32):
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
    x, y = ufl.SpatialCoordinate(msh)
    cut = sdg.CutMesh(msh, sdg.LevelSet(y - 0.5 - 0.1 * ufl.sin(2 * np.pi * x)))
    V = sdg.functionspace(cut, degree, beta=(1, 100))

    exact = cut.piecewise(ufl.exp(x) * ufl.sin(2 * y), 2.5 + ufl.cos(3 * x + y) / 5)
    flux = V.beta * ufl.grad(exact)
    problem = sdg.InterfaceProblem(
        V,
        f=-ufl.div(flux),
        dirichlet=exact,
        jump=exact("+") - exact("-"),
        # On the interface, the normal points from minus to plus.
        flux_jump=ufl.dot(flux("+") - flux("-"), ufl.FacetNormal(msh)),
    )
    uh = problem.solve()
    errors.append([sdg.errornorm(uh, exact, norm) for norm in ("L2", "H1-semi")])
sdg.plot(uh, "results/layered_medium.png")

rates = np.log2(np.divide(*errors))
if msh.comm.rank == 0:
    print(f"L2 error {errors[1][0]:.2e}, rate {rates[0]:.2f}; H1 error {errors[1][1]:.2e}, rate {rates[1]:.2f}")
assert (rates > (degree + 0.7, degree - 0.3)).all()
