"""A permanent magnet in a shield of iron that saturates.

For the potential A of the flux density B = (∂A/∂y, −∂A/∂x), in units in which μ₀ = 1,

    ∫ ν(|B|) ∇A·∇v = ∫ M·(∂v/∂y, −∂v/∂x).

The magnet is a disc with M along x. The iron is a ring around it, whose reluctivity ν rises from 1/500 toward that of
air. The check is the same model in stock DOLFINx's spaces, on a curved mesh that fits all three circles.

    mpirun -n 2 python demos/magnet.py
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, grad

import sdg_dolfinx as sdg

RADII, OUTER, COMM = (0.4, 0.55, 0.7), 1.0, MPI.COMM_WORLD


def solve(A, in_iron, in_magnet):
    """The weak form, for either kind of space. Returns the mean flux density in the magnet, and Newton's steps."""
    V, dx = A.function_space, ufl.dx(degree=6)
    v, square = ufl.TestFunction(V), dot(grad(A), grad(A))
    nu = 1 - in_iron * (1 - 1 / 500) / (1 + square**2)
    F = (nu * dot(grad(A), grad(v)) - in_magnet * v.dx(1)) * dx
    walls = mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.full(x.shape[1], True))
    problem = sdg.NonlinearProblem(F, A, bcs=[sdg.dirichletbc(0.0, sdg.locate_dofs_topological(V, 1, walls), V)])
    problem.solve()
    return sdg.assemble_scalar(in_magnet * A.dx(1) * dx) / (np.pi * RADII[0] ** 2), problem.solver.getIterationNumber()


msh = mesh.create_rectangle(COMM, [(-OUTER, -OUTER), (OUTER, OUTER)], (40, 40), mesh.CellType.quadrilateral)
cut = sdg.CutMesh(msh, [sdg.Circle((0, 0), r) for r in RADII])
A = sdg.Function(sdg.functionspace(cut, 2), name="A")
found, steps = solve(A, cut.piecewise(0, 0, 1, 0), cut.piecewise(1, 0, 0, 0))
B = ufl.as_vector([A.dx(1), -A.dx(0)])
sdg.write("results/magnet.pvd", {"A": A, "B": B})
sdg.plot(B, "results/magnet.png")


def fitted_mesh(n):
    """A grid of n × n curved cells, with its square rings bent so that three of them are the circles."""
    element = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    x = np.stack(np.meshgrid(*[np.linspace(-1, 1, 2 * n + 1)] * 2, indexing="ij"), axis=-1).reshape(-1, 2)
    ring, radius = np.abs(x).max(axis=1), np.maximum(np.hypot(*x.T), 1e-30)
    roundness = np.interp(ring, (0.1, RADII[0], RADII[-1], 1), (0, 1, 1, 0))
    x *= (1 + roundness * (ring / radius - 1))[:, None]
    corners = 2 * np.array(list(np.ndindex(n, n)))
    cells = (corners[:, None] + np.rint(2 * element.basix_element.points).astype(int)) @ (2 * n + 1, 1)
    mine = slice(None if COMM.rank == 0 else 0)
    return mesh.create_mesh(COMM, cells=cells[mine], x=OUTER * x[mine], e=ufl.Mesh(element))


fitted = fitted_mesh(80)
in_iron, in_magnet = (fem.Function(fem.functionspace(fitted, ("DQ", 0))) for _ in range(2))
in_iron.interpolate(lambda x: np.digitize(np.hypot(x[0], x[1]), RADII) == 2)
in_magnet.interpolate(lambda x: np.hypot(x[0], x[1]) < RADII[0])
expected, fitted_steps = solve(fem.Function(fem.functionspace(fitted, ("Q", 2))), in_iron, in_magnet)

if COMM.rank == 0:
    print(f"Mean flux density in the magnet: {found:.6f} in {steps} Newton steps")
    print(f"On the fitted mesh:              {expected:.6f} in {fitted_steps} Newton steps")
assert abs(found / expected - 1) < 1e-4
