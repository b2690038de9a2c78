"""Many bracketed scalar equations, solved at once."""

from collections.abc import Callable

import numpy as np

from ..arrays import FloatArray, IntArray

Residual = Callable[[IntArray, FloatArray], tuple[FloatArray, FloatArray]]


def find_roots(
    residual: Residual, negative: FloatArray, positive: FloatArray, guess: FloatArray, tolerance: FloatArray | float
) -> FloatArray:
    """Newton's method, with bisection where a step leaves the bracket.

    An equation is frozen as soon as it converges, so its root does not depend on the rest of the batch. That is
    what lets two cells, or two ranks, agree on a crossing to the last bit.

    Args:
        residual: Maps (indices of equations, arguments) to (values, slopes).
        negative: The end of each bracket where the residual is negative, shape (equations,).
        positive: The other end.
        guess: A start inside the bracket.
        tolerance: A step this short ends the iteration.
    """
    roots = guess.copy()
    active: IntArray = np.arange(len(guess))
    t, limit = guess, np.broadcast_to(tolerance, guess.shape)
    for _ in range(100):
        if not len(active):
            break
        value, slope = residual(active, t)
        negative, positive = np.where(value < 0, t, negative), np.where(value < 0, positive, t)
        with np.errstate(all="ignore"):
            new = np.where(value == 0, t, t - value / slope)
            safe = ((new - negative) * (new - positive) < 0) | (np.abs(new - t) <= limit)
        new = np.where(safe, new, (negative + positive) / 2)
        roots[active] = new
        going = np.abs(new - t) > limit
        active, t, negative, positive, limit = (a[going] for a in (active, new, negative, positive, limit))
    return roots
