"""The conductances of `layouts.SCENES` from stock DOLFINx on fitted meshes, which `data/fitted.json` holds.

To renew them: `pip install gmsh`, and `python tests/fitted.py [names]`. Each is computed on two meshes.
"""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import model_to_mesh
from scipy.spatial import KDTree

from layouts import SCENES

STORE = Path(__file__).parent / "data" / "fitted.json"


def add_surface(shape):
    occ = gmsh.model.occ
    if isinstance(shape, tuple):
        return 2, occ.addDisk(*shape[:2], 0, shape[2], shape[2])
    points = [occ.addPoint(*x, 0) for x in shape]
    return 2, occ.addPlaneSurface([occ.addCurveLoop([*map(occ.addLine, points, np.roll(points, -1))])])


def necks(shapes):
    """Points between discs, or a disc and a side, and the length over which the gap doubles."""
    discs = np.array([shape for shape in shapes if isinstance(shape, tuple)]).reshape(-1, 3)
    x, y, r = discs.T
    others = np.vstack([discs, *(np.stack([a, b, r], 1) for a, b in ((-x, y), (2 - x, y), (x, -y), (x, 2 - y)))])
    gap = np.abs(np.hypot(x[:, None] - others[:, 0], y[:, None] - others[:, 1]) - r[:, None] - others[:, 2])
    i, j = np.nonzero(gap < r[:, None] / 2)
    return (discs[i, :2] + others[j, :2]) / 2, np.sqrt(gap[i, j] * r[i])


def fitted_mesh(shapes, fineness):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    _, parts = occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [add_surface(shape) for shape in shapes])
    occ.synchronize()
    material = {tag: len(shapes) for _, tag in parts[0]}
    material |= {tag: k for k, part in enumerate(parts[1:]) for _, tag in part if tag in material}
    gmsh.model.removeEntities([each for each in gmsh.model.getEntities(2) if each[1] not in material], recursive=True)
    for k in set(material.values()):
        gmsh.model.addPhysicalGroup(2, [tag for tag in material if material[tag] == k], k + 1)

    corners = [tag for _, tag in gmsh.model.getEntities(0) if len(gmsh.model.getAdjacencies(0, tag)[0]) > 1]
    x, sizes = necks(shapes)
    tree = KDTree(np.vstack([x, [gmsh.model.getValue(0, tag, [])[:2] for tag in corners]]))
    sizes = np.append(sizes / 2, np.full(len(corners), 1e-4 / fineness**3))

    def size(dim, tag, x, y, z, default):
        distance, nearest = tree.query((x, y), k=4)
        return min(0.03, (sizes[nearest] + 0.7 * distance).min()) / fineness

    gmsh.model.mesh.setSizeCallback(size)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.LcIntegrationPrecision", 1e-3)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(3)
    data = model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gdim=2)
    gmsh.finalize()
    return data.mesh, data.cell_tags


def conductance(shapes, beta, fineness):
    msh, tags = fitted_mesh(shapes, fineness)
    V, k = fem.functionspace(msh, ("P", 4)), fem.Function(fem.functionspace(msh, ("DG", 0)))
    k.x.array[tags.indices] = np.array(beta)[tags.values - 1]
    sides = [mesh.locate_entities_boundary(msh, 1, lambda x, at=at: np.abs(x[0] - at) < 1e-9) for at in (0, 1)]
    bcs = [fem.dirichletbc(1.0 - at, fem.locate_dofs_topological(V, 1, sides[at]), V) for at in (0, 1)]
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(degree=10)
    a, L = k * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx, fem.Constant(msh, 0.0) * v * dx
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    uh = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="fitted").solve()
    return fem.assemble_scalar(fem.form(k * ufl.grad(uh) ** 2 * dx))


if __name__ == "__main__":
    for name in sys.argv[1:] or SCENES:
        coarse, fine = (conductance(*SCENES[name], fineness) for fineness in (1, 1.6))
        print(f"{name}: {fine:.9f}, and {coarse / fine - 1:+.0e} on the coarser mesh", flush=True)
        stored = json.loads(STORE.read_text()) if STORE.exists() else {}
        STORE.write_text(json.dumps(stored | {name: round(fine, 9)}, indent=2) + "\n")
