"""A heated disc in a much better conductor.

    −∇·(β∇u) = 1 in the disc r < r₀, and 0 outside.

The source jumps at the interface. An immersed space alone cannot follow the jump that this puts into the second
derivative, and its L² rate stalls near 2.6. `InterfaceProblem` notices the jump and adds a particular function that
carries it, so the full rate needs no extra argument.

    mpirun -n 2 python demos/heated_inclusion.py
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import sdg_dolfinx as sdg

radius, beta, degree = 0.53, (1, 10), 3
exact = (
    lambda x: (radius**2 - x[0] ** 2 - x[1] ** 2) / (4 * beta[0]),
    lambda x: -(radius**2) / (2 * beta[1]) * np.log(np.hypot(x[0], x[1]) / radius),
)

errors = []
for n in (20, 40):
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [(-1, -1), (1, 1)], (n, n), mesh.CellType.quadrilateral)
    cut = sdg.CutMesh(msh, sdg.Circle((0, 0), radius))
    uh = sdg.InterfaceProblem(sdg.functionspace(cut, degree, beta), f=(1, 0), dirichlet=exact).solve()
    errors.append(sdg.errornorm(uh, exact, "L2"))

# The figures that an engineer asks for are UFL expressions of the solution.
normal = ufl.FacetNormal(msh)
area = sdg.assemble_scalar(cut.piecewise(1, 0) * ufl.dx)
mean = sdg.assemble_scalar(cut.piecewise(uh, 0) * ufl.dx) / area
through_rim = sdg.assemble_scalar(ufl.dot(uh.flux("-"), normal) * cut.dgamma)
through_boundary = sdg.assemble_scalar(ufl.dot(uh.flux, normal) * ufl.ds)
(peak,) = uh.at([(0, 0)])
sdg.plot(uh, "results/heated_inclusion.png")

rate = np.log2(errors[0] / errors[1])
if msh.comm.rank == 0:
    print(f"L2 error {errors[1]:.2e}, rate {rate:.2f}")
    print(f"Peak temperature {peak:.8f}, mean in the disc {mean:.8f}")
    print(f"Heat made {area:.6f}, through the rim {through_rim:.6f}, through the boundary {through_boundary:.6f}")
assert rate > degree + 0.8
assert np.allclose([2 * mean, peak], radius**2 / 4, rtol=1e-6)
assert np.allclose([through_rim, through_boundary], area, rtol=1e-4)
