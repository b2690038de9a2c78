"""The circle or the star with ngsxfem, measured as `scaling/measure.py` measures this package.

It runs in an environment of its own: `python -m venv peer && peer/bin/pip install xfem numpy`.

The method is isoparametric CutFEM with Nitsche coupling. Its fastest settings are used: quadrilaterals, a mesh made
from arrays, deformation and cut quadrature near the interface only, static condensation, no ghost penalty, and
NGSolve's sparse Cholesky.
"""

import gc
import json
import resource
import sys
import time

import ngsolve as ngs
import numpy as np
import xfem
from netgen import meshing

BETA = (1, 10)


def example(name):
    """Half the domain's width, the level set, βu up to a constant, its value on the interface, and the source."""
    x, y = ngs.x + 1e-100, ngs.y
    r2 = x * x + y * y
    if name == "circle":
        r = ngs.sqrt(r2)
        return 1, r - 3**-0.5, r * r2 * r2, 3**-2.5, -25 * r * r2
    phase = 6 * ngs.atan2(y, x)
    w, dw = 1 + 0.3 * ngs.sin(phase), 1.8 * ngs.cos(phase)
    psi = r2 * w * r2 * w - np.pi / 3
    steepness = r2 * r2 * r2 * w * w * (16 * w * w + 4 * dw * dw)
    source = ngs.cos(psi) * steepness + ngs.sin(psi) * r2 * (2 * dw * dw + w * (72 - 56 * w))
    return 2, psi, ngs.cos(psi), 1, source


def square(half_width, n):
    row, column = np.divmod(np.arange((n + 1) ** 2, dtype=np.int32), n + 1)
    lower_left = np.flatnonzero((row < n) & (column < n)).astype(np.int32)[:, None]
    steps = np.arange(n, dtype=np.int32)[:, None] + np.int32([0, 1])
    sides = [steps, n + (n + 1) * steps, (n + 1) ** 2 - 1 - steps, (n + 1) * (n - steps)]
    result = meshing.Mesh(dim=2)
    result.AddPoints(np.stack([column * 2 / n - 1, row * 2 / n - 1, 0 * row], axis=1) * half_width)
    result.AddElements(2, result.AddRegion("domain", 2), lower_left + np.int32([0, 1, n + 2, n + 1]), base=0)
    result.AddElements(1, result.AddRegion("boundary", 1), np.vstack(sides), base=0)
    return ngs.Mesh(result)


def deformation(psi, bilinear, cut, order):
    """The displacement that bends the level set's bilinear interpolant onto the interface."""
    mesh = bilinear.space.mesh
    accurate, field = ngs.GridFunction(ngs.H1(mesh, order=order)), ngs.H1(mesh, order=order, dim=2)
    accurate.Set(psi, dual=True, bonus_intorder=2, definedonelements=cut)
    search, displacement = ngs.GridFunction(field), ngs.GridFunction(field)
    search.Set(ngs.grad(accurate), definedonelements=cut)
    xfem.ProjectShift(accurate, bilinear, displacement, search, cut, ngs.CF(0), threshold=-1, heapsize=10**7)
    return displacement


def measure(name, order, n):
    half_width, psi, shape, level, source = example(name)
    psi, source = psi.Compile(), source.Compile()
    exact = [(shape - level) / beta + level / BETA[0] for beta in BETA]

    gc.collect()
    start = time.perf_counter()
    mesh = square(half_width, n)
    bilinear = ngs.GridFunction(ngs.H1(mesh, order=1))
    xfem.InterpolateToP1(psi, bilinear)
    marks = xfem.CutInfo(mesh, bilinear)
    cut, *covered = map(marks.GetElementsOfType, (xfem.IF, xfem.HASNEG, xfem.HASPOS))
    bend = deformation(psi, bilinear, cut, order) if order > 1 else None
    facets = xfem.GetFacetsWithNeighborTypes(mesh, a=cut, b=cut, use_and=False, bnd_val_a=False, bnd_val_b=False)
    bent = xfem.GetElementsWithNeighborFacets(mesh, facets)

    def over(part, cells, extra=0):
        return xfem.dCut(bilinear, part, order=4 * order + extra, deformation=bend, definedonelements=cells)

    lagrange = ngs.H1(mesh, order=order, dirichlet="boundary")
    space = ngs.FESpace([ngs.Compress(lagrange, xfem.GetDofsOfElements(lagrange, cells)) for cells in covered])
    condense = order > 1
    free = ngs.BitArray(space.FreeDofs(condense))
    # On a sliver the inner block is singular, so cut cells are not condensed.
    for number in np.flatnonzero(cut) if condense else ():
        for dof in space.GetDofNrs(ngs.ElementId(int(number))):
            if dof >= 0 and space.CouplingType(dof) == ngs.COUPLING_TYPE.LOCAL_DOF:
                free[dof] = True
                space.SetCouplingType(dof, ngs.COUPLING_TYPE.INTERFACE_DOF)

    trial, test = space.TnT()
    a = xfem.RestrictedBilinearForm(
        space, "a", covered[0] | covered[1], facets, symmetric=True, condense=condense, check_unused=False
    )
    L = ngs.LinearForm(space)
    sides = list(zip((xfem.NEG, xfem.POS), covered))
    for (part, cells), beta, u, v in zip(sides, BETA, trial, test):
        straight, curved = cells & ~bent, over(part, cells & bent)
        for dx in (ngs.dx(definedonelements=straight), curved):
            a += beta * ngs.grad(u) * ngs.grad(v) * dx
        for dx in (ngs.dx(definedonelements=straight, bonus_intorder=2), curved):
            L += source * v * dx
    inside, normal = xfem.CutRatioGF(marks), ngs.Normalize(ngs.grad(bilinear))

    def jump(w):
        return w[0] - w[1]

    def slope(w):
        return (inside * ngs.grad(w[0]) + (1 - inside) * ngs.grad(w[1])) * normal

    penalty = 10 * order**2 * n / (2 * half_width)
    coupling = penalty * jump(trial) * jump(test) - slope(trial) * jump(test) - slope(test) * jump(trial)
    a += (1 / (inside / BETA[0] + (1 - inside) / BETA[1]) * coupling).Compile() * over(xfem.IF, cut)
    a.Assemble()
    b = L.Assemble().vec

    uh = ngs.GridFunction(space)
    uh.components[1].Set(exact[1].Compile(), ngs.BND, dual=True, bonus_intorder=6)
    if condense:
        b.data += a.harmonic_extension_trans * b
    uh.vec.data += a.mat.Inverse(free, inverse="sparsecholesky") * (b - a.mat * uh.vec).Evaluate()
    if condense:
        uh.vec.data += a.harmonic_extension * uh.vec
        uh.vec.data += a.inner_solve * b
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    square_error = sum(
        ngs.Integrate(((found - u) * (found - u)).Compile() * dx, mesh)
        for (part, cells), found, u in zip(sides, uh.components, exact)
        for dx in (over(part, cells & bent, 6), over(part, cells & ~bent, 6 - 2 * order))
    )
    return {"unknowns": space.ndof, "total s": seconds, "peak MB": peak, "L2 error": square_error**0.5}


if __name__ == "__main__":
    ngs.SetNumThreads(1)
    ngs.SetHeapSize(10**8)
    print("\n" + json.dumps(measure(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))))
