"""Plain Q_m in stock DOLFINx, on the circle's mesh without the interface, measured as `scaling/measure.py` does.

The solver is of the same kind as this package's: CG, with a point smoother and a Galerkin correction from Q₁ by
multigrid. It takes PETSc's ready parts, Gauss-Seidel and GAMG.
"""

import json
import resource
import sys
import time

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc

AMG = {"pc_type": "gamg", "pc_gamg_threshold": 0.02, "pc_gamg_aggressive_coarsening": 0, "pc_gamg_graph_symmetrize": 0}
SMOOTHER = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1, "mg_levels_pc_type": "sor"}


class Poisson:
    """Mesh, space, forms and Dirichlet condition for u = r⁵."""

    def __init__(self, degree, n):
        msh = mesh.create_rectangle(MPI.COMM_WORLD, [(-1, -1), (1, 1)], (n, n), mesh.CellType.quadrilateral)
        self.V = V = fem.functionspace(msh, ("Q", degree))
        self.u, self.v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
        self.r, self.dx = ufl.sqrt(ufl.dot(x, x)), ufl.dx(degree=2 * degree + 1)
        self.a = ufl.dot(ufl.grad(self.u), ufl.grad(self.v)) * self.dx
        self.L = -25 * self.r * ufl.dot(x, x) * self.v * ufl.dx(degree=2 * degree + 3)
        msh.topology.create_connectivity(1, 2)
        facets, g = mesh.exterior_facet_indices(msh.topology), fem.Function(V)
        g.interpolate(lambda x: np.hypot(x[0], x[1]) ** 5, mesh.compute_incident_entities(msh.topology, facets, 1, 2))
        self.bcs = [fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, facets))]

    def matrix(self, a):
        A = petsc.assemble_matrix(a, bcs=self.bcs)
        A.assemble()
        return A

    def fill(self, b, a, L):
        with b.localForm() as local:
            local.set(0)
        petsc.assemble_vector(b, L)
        petsc.apply_lifting(b, [a], [self.bcs])
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(b, self.bcs)


def solver(A, options):
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    for name, value in options.items():
        PETSc.Options()[name] = value
    return ksp


def measure(degree, n):
    start = time.perf_counter()
    problem = Poisson(degree, n)
    V, a = problem.V, fem.form(problem.a)
    A, load, uh = problem.matrix(a), fem.Function(V), fem.Function(V)
    problem.fill(load.x.petsc_vec, a, fem.form(problem.L))
    assembled = time.perf_counter()

    options = {"ksp_type": "cg", "ksp_rtol": np.clip(1e-4 / n ** (degree + 1), 1e-13, 1e-10)} | SMOOTHER
    coarse = {f"mg_coarse_{name}": value for name, value in (AMG | SMOOTHER).items()}
    ksp = solver(A, options | (AMG if degree == 1 else coarse | {"pc_mg_galerkin": "both"}))
    if degree > 1:
        prolongation = petsc.interpolation_matrix(fem.functionspace(V.mesh, ("Q", 1)), V)
        prolongation.assemble()
        ksp.pc.setType("mg")
        ksp.pc.setMGLevels(2)
        ksp.pc.setMGInterpolation(1, prolongation)
    ksp.setFromOptions()
    ksp.solve(load.x.petsc_vec, uh.x.petsc_vec)
    uh.x.scatter_forward()
    end, peak = time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    assert ksp.getConvergedReason() > 0
    error = fem.assemble_scalar(fem.form((uh - problem.r**5) ** 2 * ufl.dx(degree=2 * degree + 5))) ** 0.5
    result = {"unknowns": A.getSize()[0], "iterations": ksp.getIterationNumber(), "L2 error": error}
    return result | {"total s": end - start, "assembled s": assembled - start, "peak MB": peak}


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1]), int(sys.argv[2]))))
