"""Heat flow through 30 grains, each of which conducts four times better along its own axis than across it.

The grains are Voronoi cells, given as polygons that share their sides. Every grain's tensor has determinant one, so
by the duality of Keller, Dykhne and Mendelson the conductances along x and along y multiply to one.

    mpirun -n 2 python demos/polycrystal.py
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from scipy.spatial import Voronoi

import sdg_dolfinx as sdg

count, anisotropy = 30, 4.0

rng = np.random.default_rng(0)
# Four far seeds close the cells of all the others.
diagram = Voronoi([*rng.random((count, 2)), (-3, -3), (4, -3), (4, 4), (-3, 4)])
grains = [sdg.Polygon(diagram.vertices[diagram.regions[k]]) for k in diagram.point_region[:count]]

msh = mesh.create_unit_square(MPI.COMM_WORLD, 24, 24, mesh.CellType.quadrilateral)
cut = sdg.CutMesh(msh, grains)
V = sdg.functionspace(cut, 2)

angle = cut.piecewise(*rng.uniform(0, np.pi, count), 0)
along = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
beta = (ufl.Identity(2) + (anisotropy - 1) * ufl.outer(along, along)) / np.sqrt(anisotropy)


def conduct(axis: int) -> tuple[float, sdg.Function]:
    facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(abs(x[axis] - 0.5), 0.5))
    tags = mesh.meshtags(msh, 1, facets, np.rint(mesh.compute_midpoints(msh, 1, facets)[:, axis]).astype(np.int32))
    problem = sdg.InterfaceProblem(V, dirichlet={0: 1, 1: 0}, boundary_tags=tags, beta=beta)
    uh = problem.solve()
    return problem.outflow(ufl.ds(1)), uh


(across, uh), (upward, _) = conduct(0), conduct(1)
sdg.plot(uh.flux, "results/polycrystal.png", arrows=False, vmax=2)

if msh.comm.rank == 0:
    print(f"Conductances: {across:.5f} along x and {upward:.5f} along y. Their product is {across * upward:.5f}.")
assert abs(across * upward - 1) < 1e-3
