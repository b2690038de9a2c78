"""Necks at the boundary and point contacts, which a high contrast makes singular."""

import numpy as np
import pytest

import sdg_dolfinx as sdg

from helpers import conductance, unit_square
from test_any_geometry import SQUARE, k


def test_a_neck_at_the_boundary():
    """One of Helsing's discs, whose neighbours are its mirror images. The speck makes it a geometry with pieces."""
    shapes = [sdg.Circle((0.5, 0.5), np.sqrt(1 - 1e-6) / 2), sdg.Circle((0.02, 0.02), 1e-3)]
    assert k(shapes, 23, (1000, 1, 1)) == pytest.approx(243.005978, rel=1e-3)


def almost_filling_disc(n):
    return sdg.CutMesh(unit_square(n), sdg.Circle((0.5, 0.5), 0.5 * np.sqrt(0.78 * 4 / np.pi)))


@pytest.mark.parametrize("beta", [50, 1 / 50])
def test_necks_at_the_boundary(beta):
    """The cell of a square array. By Keller's theorem, the inverse contrast gives the inverse conductance."""
    assert conductance(almost_filling_disc(23), (beta, 1))[0] == pytest.approx(
        16.3102758 ** np.sign(beta - 1), rel=1e-4
    )


def test_necks_at_the_boundary_that_stay_unresolved_are_reported():
    cut = almost_filling_disc(23)
    sdg.functionspace(cut, 1, (10, 1))
    for beta, remedy in (((100, 1), "general space"), (None, "before any other use")):
        with pytest.warns(sdg.AccuracyWarning, match=remedy):
            sdg.functionspace(cut, 1, beta)


@pytest.mark.parametrize("with_beta", [False, True])
def test_a_point_contact_at_a_high_contrast_is_reported(with_beta):
    squares = [sdg.Polygon(SQUARE + shift) for shift in (-0.25, 0.25)]
    cut = sdg.CutMesh(unit_square(7), squares)
    assert conductance(cut, (30, 1), 2, with_beta)[0] == pytest.approx(np.sqrt(30), rel=5e-3)
    for beta in ((1000, 1), (1, 1000)):
        with pytest.warns(sdg.AccuracyWarning, match=r"so singular at \(0.5, 0.5\)"):
            conductance(cut, beta, 2, with_beta)
    # With one stiff sector, the singularity is mild.
    conductance(cut, (1000, 1, 1), 2, with_beta)
    diamond = sdg.CutMesh(unit_square(7), sdg.Polygon([(0.5, 0), (1, 0.5), (0.5, 1), (0, 0.5)]))
    with pytest.warns(sdg.AccuracyWarning, match=r"so singular at \([01], 0.5\)"):
        conductance(diamond, (1000, 1), 2, with_beta)
