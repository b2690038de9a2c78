"""Convergence on a circular interface: the first example of Liu, Meghaichi and Zhang.

Solve −∇·(β∇u) = −25 r³ on (−1, 1)², where β jumps across the circle r = 1/√3. The solution is r⁵/β plus a constant
outside, so its gradient jumps. The mesh ignores the circle, and the errors still fall as h^(m+1) and h^m.

    mpirun -n 2 python demos/circle.py --degree 3 --sizes 10 20 40 80 --beta 1 1000
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import sdg_dolfinx as sdg
from sdg_dolfinx import examples

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--degree", type=int, default=2, help="from 1 to 8")
parser.add_argument("--sizes", type=int, nargs="+", default=[10, 20, 40, 80], help="cells per direction")
parser.add_argument("--beta", type=float, nargs=2, default=[1, 10], metavar=("INSIDE", "OUTSIDE"))
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the picture and ParaView file")
args = parser.parse_args()

comm = MPI.COMM_WORLD
example = examples.circle(args.beta)


def report(line):
    if comm.rank == 0:
        print(line, flush=True)


report(f"Degree {args.degree}, beta = {tuple(args.beta)}, {comm.size} rank(s)")
report(f"{'N':>5} {'unknowns':>10} {'L2 error':>11} {'rate':>5} {'H1 error':>11} {'rate':>5}")
solutions, last = {}, None
for n in sorted(set(args.sizes)):
    msh = mesh.create_rectangle(comm, [(-1, -1), (1, 1)], (n, n), mesh.CellType.quadrilateral)
    cut = sdg.CutMesh(msh, example.interface)
    V = sdg.functionspace(cut, args.degree, args.beta)
    uh = solutions[n] = sdg.InterfaceProblem(V, f=example.f, dirichlet=example.exact).solve()

    errors = np.array([sdg.errornorm(uh, example.exact, norm) for norm in ("L2", "H1-semi")])
    rates = [f"{r:.2f}" for r in np.log(last[1] / errors) / np.log(n / last[0])] if last else ["", ""]
    unknowns = V.dofmap.index_map.size_global
    report(f"{n:5} {unknowns:10} {errors[0]:11.3e} {rates[0]:>5} {errors[1]:11.3e} {rates[1]:>5}")
    last = n, errors

# On a coarse mesh the interface cells can be told apart.
shown = solutions[min(solutions, key=lambda n: abs(n - 20))]
sdg.write(args.output / "circle.pvd", {"u": shown, "gradient": ufl.grad(shown)})
sdg.plot(shown, args.output / "circle.png", cells=True)
report(f"Wrote {args.output / 'circle.png'} and {args.output / 'circle.pvd'}")
