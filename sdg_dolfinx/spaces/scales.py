"""How stiff a general space takes each material to be, when it weighs the two sides of a seam between two of them."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..arrays import FloatArray
from ..diagnostics import warn
from ..pointwise.terminals import MaterialValues
from ..tagging.layout import Layout

_HARMLESS_MISFIT = 100


class Scales(MaterialValues):
    """Any values give a stable and consistent scheme, if both sides of an equation have the same. Only the error's
    independence of the contrast needs them near the true ones.

    A problem sets them from its own matrix whenever it assembles.

    Attributes:
        are_pinned: Whether the user holds a matrix or vector that was assembled with them, so that they must stay.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout, np.ones(layout.num_materials))
        self.are_pinned = False

    def adapt(self, beta: FloatArray) -> None:
        """To the typical coefficients of a form. Rounding keeps small changes from outdating anything."""
        wanted = 4.0 ** np.round(np.log(beta / beta.max()) / np.log(4))
        misfit = wanted / self.values
        if not self.are_pinned:
            self.values = wanted
        elif misfit.max() > _HARMLESS_MISFIT * misfit.min():
            warn(
                "A matrix or vector that was assembled by hand has fixed this space's edge terms for another contrast "
                "than this form has, which costs accuracy at corners and contacts. Assemble the matrix before the "
                "vector, and make a new space for a new contrast."
            )

    @contextmanager
    def left_free(self) -> Iterator[None]:
        """For assembly whose result the user never sees."""
        before = self.are_pinned
        try:
            yield
        finally:
            self.are_pinned = before

    def _state(self) -> FloatArray:
        return self.values
