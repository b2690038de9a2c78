"""Gmsh and stock DOLFINx: `meshing.py discs|grains COUNT DEGREE FINENESS`, after `pip install gmsh`.

The settings are the best that we found: Gmsh's own geometry kernel, without boolean operations; sizes at points, graded
toward necks and junctions, and no callback; its Delaunay mesher; cubic cells, the most that DOLFINx reads; and MUMPS's
Cholesky factorisation. The clock runs from the numbers of the geometry to the answer.
"""

import json
import resource
import sys
import time

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import model_to_mesh
from scipy.spatial import KDTree

import microstructures

geo = gmsh.model.geo


def loop_through(points, connect=geo.addLine):
    return geo.addCurveLoop([connect(a, b) for a, b in zip(points, [*points[1:], points[0]])])


def add_discs(centres, radius, fineness):
    """The surfaces of each material, and its β."""
    x, y, coarse = *centres.T, radius / fineness
    images = np.vstack([centres, *(np.column_stack(pair) for pair in ((-x, y), (2 - x, y), (x, -y), (x, 2 - y)))])
    loops, on_sides = [], [[], [], [], []]
    for centre, near in zip(centres, KDTree(images).query_ball_point(centres, 2.6 * radius)):
        ways = images[near] - centre
        ways = ways[ways.any(axis=1)]
        gaps, angles = np.linalg.norm(ways, axis=1) - 2 * radius, np.arctan2(ways[:, 1], ways[:, 0])
        sizes = np.minimum(1.3 * np.sqrt(gaps * radius) / fineness, coarse)
        for way, size in zip(ways, sizes):
            middle = centre + way / 2
            for side, distance in enumerate((middle[1], 1 - middle[0], 1 - middle[1], middle[0])):
                on_sides[side] += [(middle, size)] * bool(abs(distance) < 1e-12)
        spare = [a for a in np.arange(-3, 3) * np.pi / 3 if (np.cos(a - angles) < np.cos(0.45)).all()]
        ring = sorted([*zip(angles, sizes), *((angle, coarse) for angle in spare)])
        points = [geo.addPoint(*centre + radius * np.array([np.cos(a), np.sin(a)]), 0, size) for a, size in ring]
        hub = geo.addPoint(*centre, 0)
        loops.append(loop_through(points, lambda a, b, hub=hub: geo.addCircleArc(a, hub, b)))
    rim = []
    for corner, necks in zip(np.array([(0, 0), (1, 0), (1, 1), (0, 1)]), on_sides):
        rim += [(corner, coarse), *sorted(necks, key=lambda neck: np.linalg.norm(neck[0] - corner))]
    outer = loop_through([geo.addPoint(*point, 0, size) for point, size in rim])
    inside = [geo.addPlaneSurface([loop]) for loop in loops]
    return [inside, [geo.addPlaneSurface([outer, *loops])]], [microstructures.CONTRAST, 1]


def add_grains(vertices, rings, beta, fineness):
    coarse, lines, surfaces = 0.5 / np.sqrt(len(rings)) / fineness, {}, []
    points = {k: geo.addPoint(*vertices[k], 0, coarse / (2 * fineness) ** 2) for k in set().union(*rings)}
    for ring in rings:
        sides = []
        for a, b in zip(ring, [*ring[1:], ring[0]]):
            if not lines.keys() & {(a, b), (b, a)}:
                size = min(coarse, np.linalg.norm(vertices[a] - vertices[b]) / 2 / fineness)
                middle = geo.addPoint(*(vertices[a] + vertices[b]) / 2, 0, size)
                lines[a, b] = [geo.addLine(points[a], middle), geo.addLine(middle, points[b])]
            sides += lines.get((a, b)) or [-line for line in lines[b, a][::-1]]
        surfaces.append([geo.addPlaneSurface([geo.addCurveLoop(sides)])])
    return surfaces, beta


def measure(scene, count, degree, fineness):
    given = microstructures.packing(count) if scene == "discs" else microstructures.polycrystal(count)
    start = time.perf_counter()
    gmsh.initialize()
    for name, value in {"General.Terminal": 0, "Mesh.Algorithm": 5, "Mesh.LcIntegrationPrecision": 1e-3}.items():
        gmsh.option.setNumber(name, value)
    gmsh.option.setNumber("Geometry.AutoCoherence", 0)
    materials, beta = (add_discs if scene == "discs" else add_grains)(*given, fineness)
    geo.synchronize()
    for k, surfaces in enumerate(materials, 1):
        gmsh.model.addPhysicalGroup(2, surfaces, k)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(min(degree, 3) if scene == "discs" else 1)
    # The reader takes every node, and the centres of the arcs are in no cell.
    hubs = [(0, tag) for _, tag in gmsh.model.getEntities(0) if not len(gmsh.model.getAdjacencies(0, tag)[0])]
    if hubs:
        gmsh.model.mesh.clear(hubs)
        gmsh.model.mesh.renumberNodes()
    data = model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gdim=2)
    msh, tags, meshed = data.mesh, data.cell_tags, time.perf_counter()

    V, k = fem.functionspace(msh, ("P", degree)), fem.Function(fem.functionspace(msh, ("DG", 0)))
    k.x.array[tags.indices] = np.array(beta)[tags.values - 1]
    sides = [mesh.locate_entities_boundary(msh, 1, lambda x, at=at: np.abs(x[0] - at) < 1e-9) for at in (0, 1)]
    bcs = [fem.dirichletbc(1.0 - at, fem.locate_dofs_topological(V, 1, sides[at]), V) for at in (0, 1)]
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(degree=2 * degree - 2 * (scene != "discs"))
    a, L = k * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx, fem.Constant(msh, 0.0) * v * ufl.dx(degree=0)
    options = {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": 2,
    }
    uh = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="fitted").solve()
    result = {"conductance": fem.assemble_scalar(fem.form(k * ufl.grad(uh) ** 2 * dx))}
    result |= {
        "seconds": time.perf_counter() - start,
        "mesh s": meshed - start,
        "unknowns": V.dofmap.index_map.size_global,
    }
    return result | {"peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), float(sys.argv[4]))))
