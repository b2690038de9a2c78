"""Quadrature on a cut mesh."""
