"""The jump conditions of the bases, checked in physical space by means that the elements do not use."""

import numpy as np
import pytest
import ufl

import sdg_dolfinx as sdg
from sdg_dolfinx.arrays import between, gauss
from sdg_dolfinx.quadrature.batches import interface_sides

from helpers import COMM, dense, square

ELLIPSE = sdg.Ellipse((0.03, -0.02), (0.7, 0.5), 0.4)


@pytest.mark.parametrize("beta", [(1, 10), (1e6, 1)])
@pytest.mark.parametrize("degree", range(1, 9))
def test_value_and_flux_are_continuous(degree, beta):
    V = sdg.functionspace(sdg.CutMesh(square(14), ELLIPSE), degree, beta)
    layout, arcs = V._layout, V._layout.cut.arcs
    sides = interface_sides(layout, arcs.cell, between(arcs.start, arcs.end, gauss(7)[0]))
    n = sides[None].normal[:, :, None]
    values = [V._tabulate(sides[s], (None,))[0] for s in "-+"]
    fluxes = [b * sum(map(np.multiply, V._tabulate(sides[s], (0, 1)), n)) for s, b in zip("-+", beta)]
    # Round-off is relative to the terms that are summed.
    size = np.abs(V._element.coefficients[arcs.cell]).sum(axis=3)[..., None]
    depth = np.abs(V._element._boxes.depth[arcs.cell])[..., None, None]
    assert (np.abs(values[1] - values[0]) <= 1e-14 * size.sum(axis=1)).all()
    assert (np.abs(fluxes[1] - fluxes[0]) <= 1e-12 * (size / depth * np.reshape(beta, (2, 1, 1))).sum(axis=1)).all()
    assert np.abs(values[1] - values[0]).max(initial=0) < (1e-10 if beta == (1, 10) else 1e-8)


@pytest.mark.serial
@pytest.mark.parametrize("degree", [2, 3, 4, 5])
def test_extended_conditions_hold_weakly(degree):
    """The Laplacian comes from differences of Cartesian gradients, its η-derivatives from a polynomial fit."""
    beta = (1, 10)
    V = sdg.functionspace(sdg.CutMesh(square(14), ELLIPSE), degree, beta)
    layout, cut = V._layout, V._layout.cut
    cells = np.flatnonzero(np.abs(V._element._boxes.depth).min(axis=1) > 0.03)
    nodes, weights = gauss(2 * degree + 4)
    xi = between(*cut.interval[:, cells], nodes)
    frame = cut.frame(cells, xi)
    heights, step = np.cos(np.pi * (np.arange(12) + 0.5) / 12), 3e-4

    def gradient(x, side, direction):
        foot = cut.curves.project(cut.curve[cells, None], x, xi, xi - 0.1, xi + 0.1)
        below = cut.frame(cells, foot)
        eta = ((x - below.point) * below.normal).sum(axis=0)
        return V._tabulate(layout.cut_points(*cut.offset(cells, np.full(len(cells), side), eta, foot)), (direction,))[0]

    taylor = []
    for side in (0, 1):
        laplacians = [
            sum(
                w * gradient(frame.point + 0.05 * h * frame.normal + k * step * np.eye(2)[d, :, None, None], side, d)
                for d in (0, 1)
                for k, w in ((-2, 1), (-1, -8), (1, 8), (2, -1))
            )
            for h in heights
        ]
        fit = np.linalg.inv(np.vander(heights, increasing=True))[: degree - 1]
        taylor.append(beta[side] * np.tensordot(fit, np.array(laplacians), 1))
    tests = np.polynomial.legendre.legvander(2 * nodes - 1, degree) * weights[:, None]
    minus, plus = (t @ tests for t in taylor)
    assert np.abs(plus - minus).max() < 1e-7 * np.abs(minus).max()


@pytest.mark.parametrize("degree", [1, 4])
@pytest.mark.parametrize(("radius", "beta"), [(0.57, (1, 10)), (0.5 + 1e-10, (1, 1e9)), (0.5 + 1e-10, (1e9, 1))])
def test_basis_is_orthonormal(degree, radius, beta):
    V = sdg.functionspace(sdg.CutMesh(square(8), sdg.Circle((0, 0), radius)), degree, beta)
    u, v, cut = ufl.TrialFunction(V), ufl.TestFunction(V), V.cut
    dx = ufl.dx(cut.INTERFACE, subdomain_data=cut.cell_tags, degree=2 * degree + 9)
    energy = dense(sdg.assemble_matrix(V.beta * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx))
    constant = energy.diagonal() == 0
    assert (~constant).sum() == V._layout.cut_map.size_global * ((degree + 1) ** 2 - 1)
    # The basis is orthonormalised with a coarser rule than this one.
    np.testing.assert_allclose(np.linalg.eigvalsh(energy[~constant][:, ~constant]), 1, atol=0.02)


def test_bilinear_element_is_exact_for_a_straight_interface():
    normal = np.array([0.6, 0.8])
    V = sdg.functionspace(sdg.CutMesh(square(7), sdg.Line((0.1, 0), normal)), 1, (1, 10), "ppife")
    exact = tuple(
        lambda x, b=b: (normal[0] * (x[0] - 0.1) + normal[1] * x[1]) / b + 0.8 * x[0] - 0.6 * x[1] for b in (1, 10)
    )
    assert sdg.errornorm(sdg.InterfaceProblem(V, 0, exact).solve(), exact) < 1e-11


def test_ghost_cells_have_their_owners_basis():
    V = sdg.functionspace(sdg.CutMesh(square(14), ELLIPSE), 3, (1, 10))
    index_map = V.dofmap.index_map
    uh = sdg.Function(V)
    numbers = index_map.local_to_global(np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32))
    uh.x.array[:] = np.sin(numbers)
    layout = V._layout
    middle = layout.cut.corners.mean(axis=1)[..., None]
    values = uh._evaluate(layout.cut_points(layout.cut.locate(np.arange(len(layout.cut)), middle), middle), None)
    by_owners = uh.at(np.vstack(COMM.allgather(middle[..., 0].T)))
    first = COMM.exscan(len(values)) or 0
    np.testing.assert_allclose(values[:, 0], by_owners[first : first + len(values)], atol=1e-12)
