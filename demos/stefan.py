"""A disc of solid grows into an undercooled melt, on a mesh that never changes.

    ∂T/∂t = ΔT in both phases,   T = 0 on the front,   whose speed is ∂ₙT⁻ − ∂ₙT⁺.

Each step moves the front, cuts the mesh anew, carries the last two temperatures over, and solves by BDF2. Frank (1950)
has the exact radius, S √t. ParaView plays results/stefan.pvd.

    mpirun -n 2 python demos/stefan.py
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.special import exp1
from tqdm import tqdm
from ufl import dot, dx, grad

import sdg_dolfinx as sdg

S, start, end = 1.56, 0.5, 0.8
far = -(S**2) / 4 * np.exp(S**2 / 4) * exp1(S**2 / 4)

msh = mesh.create_rectangle(MPI.COMM_WORLD, [(-2, -2), (2, 2)], (22, 22), mesh.CellType.quadrilateral)
walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
angles = np.linspace(0, 2 * np.pi, 100, endpoint=False)


def frank(t):
    return 0, lambda x: far * (1 - exp1((x[0] ** 2 + x[1] ** 2) / (4 * t)) / exp1(S**2 / 4))


def space(radius):
    return sdg.functionspace(sdg.CutMesh(msh, sdg.Circle((0, 0), radius)), 4, continuous=False)


def speed(T, radius):
    front, slope = radius * np.column_stack([np.cos(angles), np.sin(angles)]), dot(grad(T), ufl.FacetNormal(msh))
    return np.mean(sdg.evaluate(slope, front, side="-") - sdg.evaluate(slope, front, side="+"))


def grow(steps):
    """The last radius."""
    dt, radii, fields, speeds = (end - start) / steps, [], [], []
    for k in tqdm(range(-1, steps + 1), f"{steps} steps", disable=msh.comm.rank > 0 or None):
        t = start + k * dt
        radii.append(S * np.sqrt(t) if k <= 0 else radii[-1] + dt * (3 * speeds[-1] - speeds[-2]) / 2)
        V = space(radii[-1])
        T = sdg.Function(V, "T")
        if k <= 0:
            T.interpolate(frank(t))
        else:
            T.interpolate((4 * fields[-1] - fields[-2]) / 3)
            u, v, tau = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(msh, 2 * dt / 3)
            outer = sdg.dirichletbc(frank(t), sdg.locate_dofs_topological(V, 1, walls), V)
            a, bcs = (u * v + tau * dot(grad(u), grad(v))) * dx, [outer, sdg.dirichletbc(0, V.cut.dgamma, V)]
            sdg.LinearProblem(a, T * v * dx, bcs=bcs, u=T).solve()
        fields, speeds = [*fields[-1:], T], [*speeds, speed(T, radii[-1])]
        if k % 4 == 0:
            sdg.write("results/stefan.pvd", T, t=t, subdivisions=3)
    return radii[-1]


coarse, fine = (abs(grow(steps) - S * np.sqrt(end)) for steps in (12, 24))
if msh.comm.rank == 0:
    print(f"Error of the radius: {coarse:.1e} and {fine:.1e}, at the order {np.log2(coarse / fine):.2f}")
assert fine < 1e-4 and np.log2(coarse / fine) > 1.8
