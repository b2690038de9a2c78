"""Curves, the Frenet map, intersections and cut quadrature, in NumPy and SciPy alone."""
