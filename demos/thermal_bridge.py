"""Case 2 of ISO 10211: an aluminium profile that bridges the insulation under a concrete slab.

The standard asks for the heat flow to 0.1 W/m and for nine temperatures to 0.1 °C. The aluminium is 1.5 mm thick and
conducts 8,000 times better than the insulation. The cells are 5 mm wide, and fit nothing.

    mpirun -n 2 python demos/thermal_bridge.py
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from matplotlib import pyplot
from ufl import Measure, TestFunction, TrialFunction, dot, dx, grad

import sdg_dolfinx as sdg

MM, INSIDE, OUTSIDE = 1e-3, 0, 1
width, height = 500 * MM, 47.5 * MM

concrete = [(0, 41.5), (500, 41.5), (500, 47.5), (0, 47.5)]
wood = [(0, 36.5), (15, 36.5), (15, 41.5), (0, 41.5)]
aluminium = [(0, 0), (500, 0), (500, 1.5), (1.5, 1.5), (1.5, 35), (15, 35), (15, 36.5), (0, 36.5)]

msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (width, height)], (97, 9), mesh.CellType.quadrilateral)
cut = sdg.CutMesh(msh, [sdg.Polygon(MM * np.array(corners)) for corners in (concrete, wood, aluminium)])
conductivity = cut.piecewise(1.15, 0.12, 230, 0.029)

facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], height))
tags = mesh.meshtags(msh, 1, facets, (mesh.compute_midpoints(msh, 1, facets)[:, 1] > MM).astype(np.int32))
ds = Measure("ds", msh, subdomain_data=tags)

# The air is at 20 °C below and at 0 °C above, behind surface resistances of 0.11 and 0.06 m²K/W.
V = sdg.functionspace(cut, 2)
u, v = TrialFunction(V), TestFunction(V)
a = conductivity * dot(grad(u), grad(v)) * dx + u * v / 0.11 * ds(INSIDE) + u * v / 0.06 * ds(OUTSIDE)
T = sdg.LinearProblem(a, 20 * v / 0.11 * ds(INSIDE)).solve()
T.name = "°C"

standard = {
    (0, 47.5): 7.1,
    (0, 41.5): 7.9,
    (0, 36.5): 16.4,
    (0, 0): 16.8,
    (15, 41.5): 6.3,
    (15, 36.5): 16.3,
    (500, 47.5): 0.8,
    (500, 41.5): 0.8,
    (500, 0): 18.3,
}
flow, temperatures = sdg.assemble_scalar(T / 0.06 * ds(OUTSIDE)), sdg.evaluate(T, MM * np.array(list(standard)))

ax = sdg.plot(T, cells=True)
if msh.comm.rank == 0:
    ax.set_xlim(0, 60 * MM)
    Path("results").mkdir(exist_ok=True)
    pyplot.savefig("results/thermal_bridge.png", dpi=130, bbox_inches="tight")
    print(f"Heat flow: {flow:.3f} W/m; the standard has 9.5")
    for (point, expected), found in zip(standard.items(), temperatures):
        print(f"At {point!s:>11} mm: {found:5.2f} °C; the standard has {expected}")
assert abs(flow - 9.5) < 0.1
assert np.abs(temperatures - list(standard.values())).max() < 0.1
