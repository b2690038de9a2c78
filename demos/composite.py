"""The effective conductivity of a composite with 36 fibres, against Rayleigh's formula.

A unit square holds a square array of fibres. Its left side has temperature 1, its right side 0, and the others are
insulated. By symmetry it behaves as the infinite array does, and the heat that crosses it is the effective
conductivity. The mesh knows nothing of the fibres.

    mpirun -n 2 python demos/composite.py
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import sdg_dolfinx as sdg

rows, fraction, contrast = 6, 0.3, 50.0
LEFT, RIGHT = 1, 2

msh = mesh.create_unit_square(MPI.COMM_WORLD, 70, 70, mesh.CellType.quadrilateral)
facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
on_left = mesh.compute_midpoints(msh, 1, facets)[:, 0] < 0.5
tags = mesh.meshtags(msh, 1, facets, np.where(on_left, LEFT, RIGHT).astype(np.int32))

radius = np.sqrt(fraction / np.pi) / rows
fibres = [sdg.Circle((np.array(place) + 0.5) / rows, radius) for place in np.ndindex(rows, rows)]
V = sdg.functionspace(sdg.CutMesh(msh, fibres), 3, beta=(contrast, 1))
uh = sdg.InterfaceProblem(V, dirichlet={LEFT: 1, RIGHT: 0}, boundary_tags=tags).solve()

outflow = sdg.assemble_scalar(ufl.dot(uh.flux, ufl.FacetNormal(msh)) * ufl.ds(RIGHT, subdomain_data=tags))
# The energy gives the same number, and converges twice as fast.
energy = sdg.assemble_scalar(sdg.sdg_form(uh, uh))
sdg.plot(uh.flux, "results/composite.png")

# Rayleigh's multipole series for a square array. The next term is below 1e-6 at this volume fraction.
t = (1 + contrast) / (1 - contrast)
rayleigh = 1 - 2 * fraction / (t + fraction - (0.305827 * fraction**4 + 0.013362 * fraction**8) / t)
if msh.comm.rank == 0:
    print(f"Effective conductivity: {energy:.6f} from the energy, {outflow:.6f} from the outflow")
    print(f"Rayleigh's formula:     {rayleigh:.6f}")
assert abs(energy / rayleigh - 1) < 5e-6
assert abs(outflow / rayleigh - 1) < 1e-4
