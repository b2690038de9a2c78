"""What is refused or reported about voids and electrodes."""

from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest
import ufl

import sdg_dolfinx as sdg

from helpers import side_tags, square
from test_voids import HOLE, OUTSIDE


def test_refusals():
    cut = sdg.CutMesh(square(6), HOLE)
    for options, message in [
        ({"materials": (0, 1)}, "must be booleans"),
        ({"materials": (True, False, True)}, "has 3 entries"),
        ({"materials": (False, False)}, "every material in the mesh is a void"),
        ({"materials": OUTSIDE, "beta": (1, 1)}, "general space"),
        ({"continuous": "no"}, "True or False"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            sdg.functionspace(cut, 1, **options)
    with pytest.raises(ValueError, match="no Dirichlet condition on a curve"):
        sdg.dirichletbc(1, cut.dgamma, sdg.functionspace(cut, 1, (1, 1)))
    V = sdg.functionspace(cut, 1)
    with pytest.raises(ValueError, match="dgamma or dgamma"):
        sdg.dirichletbc(1, ufl.ds, V)
    with pytest.raises(ValueError, match="only if it has a Dirichlet condition"):
        sdg.InterfaceProblem(V, beta=1).outflow(cut.dgamma)


def test_a_point_source_in_a_void_is_reported():
    cut = sdg.CutMesh(square(8), sdg.Circle((0, 0), 0.45))
    v = ufl.TestFunction(sdg.functionspace(cut, 1, materials=(False, True)))
    for x in (0.1, 0.44):
        with pytest.warns(sdg.AccuracyWarning, match=rf"\({x}, 0\) of dpoint lies in a void"):
            assert sdg.assemble_vector(v * cut.dpoint([(0.7, 0), (x, 0)])).sum() == pytest.approx(1)


def test_a_wall_on_the_boundary_is_reported():
    """The mesh is the bounding box of an L, or a little more."""
    corners = np.array([(-1, -1), (1, -1), (1, 0.1), (0.1, 0.1), (0.1, 1), (-1, 1)])
    for size in (1, 0.999):
        cut = sdg.CutMesh(square(8), sdg.Polygon(size * corners))
        V = sdg.functionspace(cut, 1, materials=(True, False))
        v = ufl.TestFunction(V)
        for use in (partial(sdg.dirichletbc, 0, cut.dgamma, V), partial(sdg.assemble_vector, v * cut.dgamma)):
            with pytest.warns(sdg.AccuracyWarning, match="lies on the boundary") if size == 1 else nullcontext():
                use()
    # What the boundary clips off a hole is no wall.
    cut = sdg.CutMesh(square(8), sdg.Polygon(corners))
    V = sdg.functionspace(cut, 1, materials=(False, True))
    sdg.dirichletbc(0, cut.dgamma, V)
    assert sdg.assemble_vector(ufl.TestFunction(V) * cut.dgamma).sum() == pytest.approx(1.8)


def test_an_electrode_outside_the_mesh_is_reported():
    cut = sdg.CutMesh(square(8), [sdg.Circle((0, 0), 0.45), sdg.Circle((5, 5), 0.2)])
    with pytest.warns(sdg.AccuracyWarning, match="no part inside the mesh"):
        sdg.dirichletbc(1, cut.dgamma(1), sdg.functionspace(cut, 1))


def test_a_side_in_a_void_is_reported():
    cut = sdg.CutMesh(square(6), sdg.Line((0, 0.1), (0, 1)))
    V, tags = sdg.functionspace(cut, 1, materials=(True, False)), side_tags(cut.mesh)
    with pytest.warns(sdg.AccuracyWarning, match="tag 4, whose facets all lie in a void"):
        problem = sdg.InterfaceProblem(V, 0, None, robin={4: (1, 0)}, neumann={1: -1, 2: 1}, boundary_tags=tags, beta=1)
    assert sdg.errornorm(problem.solve(), lambda x: x[0]) < 1e-9
