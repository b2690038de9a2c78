"""The conductance of a segmented photograph, against finite volumes on its 116,000 pixels.

The bright parts conduct ten times better than the dark ones. The left side has temperature 1, the right side 0, and
the others are insulated. A cell of the mesh is 12 pixels wide.

`data/coins.png` is the picture "coins" of scikit-image, from the Brooklyn Museum's collection, with no known copyright
restrictions. It has had Otsu's threshold and a 3 × 3 median filter.

    mpirun -n 2 python demos/segmented_image.py
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from matplotlib import pyplot
from scipy import sparse
from scipy.sparse.linalg import spsolve

import sdg_dolfinx as sdg

contrast = 10.0
mask = pyplot.imread(Path(__file__).parent / "data" / "coins.png") > 0.5
rows, columns = mask.shape
box = [(0.0, 0.0), (columns, rows)]

msh = mesh.create_rectangle(MPI.COMM_WORLD, box, (32, 25), mesh.CellType.quadrilateral)
facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], columns))
tags = mesh.meshtags(msh, 1, facets, (mesh.compute_midpoints(msh, 1, facets)[:, 0] > 1).astype(np.int32))

V = sdg.functionspace(sdg.CutMesh(msh, sdg.Image(mask, box)), 2)
problem = sdg.InterfaceProblem(V, dirichlet={0: 1, 1: 0}, boundary_tags=tags, beta=(contrast, 1))
uh = problem.solve()
conductance = problem.outflow(ufl.ds(1))
sdg.plot(uh, "results/segmented_image.png")

# Between the centres of two pixels lie two half pixels in series.
resistance = np.where(mask, 1 / contrast, 1).ravel() / 2
steps = [sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n)) for n in mask.shape]
difference = sparse.vstack([sparse.kron(steps[0], sparse.eye(columns)), sparse.kron(sparse.eye(rows), steps[1])])
left, right = ((np.arange(mask.size) % columns == end) / resistance for end in (0, columns - 1))
matrix = difference.T @ sparse.diags(1 / (abs(difference) @ resistance)) @ difference + sparse.diags(left + right)
on_pixels = right @ spsolve(matrix.tocsc(), left)

if msh.comm.rank == 0:
    print(f"Conductance: {conductance:.4f}, and {on_pixels:.4f} by finite volumes")
assert abs(conductance / on_pixels - 1) < 0.01
