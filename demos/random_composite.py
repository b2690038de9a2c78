"""The conductance of 50 fibres that were dropped at random, some of them all but touching.

The unit square has temperature 1 on one side and 0 on the opposite one; the others are insulated. Keller's theorem
checks the result: from left to right with β, and from bottom to top with 1/β, the conductances multiply to one.

    mpirun -n 2 python demos/random_composite.py
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import sdg_dolfinx as sdg

count, fraction, contrast = 50, 0.5, 10.0

rng, radius, centres = np.random.default_rng(1), np.sqrt(fraction / count / np.pi), np.empty((0, 2))
while len(centres) < count:
    trial = rng.random(2)
    if (np.linalg.norm(centres - trial, axis=1) > 2 * radius).all():
        centres = np.vstack([centres, trial])

msh = mesh.create_unit_square(MPI.COMM_WORLD, 48, 48, mesh.CellType.quadrilateral)
cut = sdg.CutMesh(msh, [sdg.Circle(centre, radius) for centre in centres])
V = sdg.functionspace(cut, 3)


def conduct(axis: int, beta: float) -> tuple[float, sdg.Function]:
    facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(abs(x[axis] - 0.5), 0.5))
    tags = mesh.meshtags(msh, 1, facets, np.rint(mesh.compute_midpoints(msh, 1, facets)[:, axis]).astype(np.int32))
    problem = sdg.InterfaceProblem(V, dirichlet={0: 1, 1: 0}, boundary_tags=tags, beta=(beta, 1))
    uh = problem.solve()
    return problem.outflow(ufl.ds(1)), uh


(across, uh), (upward, _) = conduct(0, contrast), conduct(1, 1 / contrast)
sdg.plot(uh.flux, "results/random_composite.png", arrows=False, vmax=8)

if msh.comm.rank == 0:
    print(f"Conductance: {across:.5f}, and {1 / upward:.5f} by Keller's theorem")
assert abs(across * upward - 1) < 1e-4
