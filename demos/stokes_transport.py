"""Heat carried by a flow that stock DOLFINx computes.

A lid drives Stokes flow w in a cavity. A porous disc, which the flow passes through, conducts well and is heated:

    ∇·(w u − β∇u) = f,   β∂ₙu + u = 0 on the walls.

The velocity is an ordinary `fem.Function`, and enters the immersed form as any coefficient does.

    mpirun -n 2 python demos/stokes_transport.py
"""

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from ufl import div, dot, dx, grad, inner

import sdg_dolfinx as sdg

msh = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32, mesh.CellType.quadrilateral)

# Stokes flow with Taylor-Hood elements, in stock DOLFINx alone. A tiny compressibility fixes the pressure's level.
parts = [basix.ufl.element("Q", "quadrilateral", 2, shape=(2,)), basix.ufl.element("Q", "quadrilateral", 1)]
W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
(w, p), (z, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
stokes = fem.form((inner(grad(w), grad(z)) - p * div(z) - q * div(w) - 1e-8 * p * q) * dx)
wall_velocity = fem.Function(W.sub(0).collapse()[0])
wall_velocity.interpolate(lambda x: np.array([np.isclose(x[1], 1) * 3 * np.sin(np.pi * x[0]) ** 2, 0 * x[0]]))
walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
wall_dofs = fem.locate_dofs_topological((W.sub(0), wall_velocity.function_space), 1, walls)
no_slip = [fem.dirichletbc(wall_velocity, wall_dofs, W.sub(0))]

A, load, flow = petsc.assemble_matrix(stokes, bcs=no_slip), fem.Function(W), fem.Function(W)
A.assemble()
petsc.apply_lifting(load.x.petsc_vec, [stokes], [no_slip])
load.x.petsc_vec.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
petsc.set_bc(load.x.petsc_vec, no_slip)
ksp = PETSc.KSP().create(msh.comm)
ksp.setOperators(A)
ksp.setType("preonly")
ksp.getPC().setType("lu")
ksp.getPC().setFactorSolverType("mumps")
ksp.solve(load.x.petsc_vec, flow.x.petsc_vec)
flow.x.scatter_forward()
velocity = flow.sub(0).collapse()

# Transport, as its weak form reads.
cut = sdg.CutMesh(msh, sdg.Circle((0.35, 0.5), 0.15))
V, beta = sdg.functionspace(cut, 2), cut.piecewise(0.5, 0.01)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = dot(beta * grad(u) - u * velocity, grad(v)) * dx + u * v * ufl.ds
uh = sdg.LinearProblem(a, cut.piecewise(1, 0) * v * dx).solve()
conduction = sdg.InterfaceProblem(V, f=(1, 0), dirichlet=None, beta=beta, robin=(1, 0))
sdg.plot(uh, "results/stokes_transport.png")

made, lost = np.pi * 0.15**2, sdg.assemble_scalar(uh * ufl.ds)
(stirred,), (still,) = uh.at([(0.35, 0.5)]), conduction.solve().at([(0.35, 0.5)])
if msh.comm.rank == 0:
    print(f"Heat made {made:.6f}, heat lost through the walls {lost:.6f}")
    print(f"Temperature of the disc: {stirred:.4f} with the flow, {still:.4f} without")
assert abs(lost / made - 1) < 1e-9
assert stirred < 0.8 * still
