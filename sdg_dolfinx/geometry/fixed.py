"""Shapes never change. These warnings reach a user who expects them to."""

from inspect import signature
from typing import Any

import numpy as np

from ..diagnostics import warn


class Fixed:
    """An interface that reads its arguments once."""

    _constants: tuple[tuple[Any, Any], ...] = ()

    def __setattr__(self, name: str, value: Any) -> None:
        kind = type(self)
        # A user's subclass may keep its own arguments.
        if name[0] != "_" and kind.__module__.startswith("sdg_dolfinx.") and name in signature(kind).parameters:
            warn(f"Setting {name} does not change a {kind.__name__}. Make a new one, and a new CutMesh.", UserWarning)
        super().__setattr__(name, value)

    def _remember(self, *arguments: Any) -> None:
        """The values of the Constants among these, or among their entries."""
        entries = (entry for each in arguments for entry in (each if isinstance(each, tuple | list) else [each]))
        self._constants = tuple((entry, np.array(entry.value)) for entry in entries if hasattr(entry, "value"))

    def _warn_if_outdated(self) -> None:
        if not all(np.array_equal(constant.value, then) for constant, then in self._constants):
            warn(f"A {type(self).__name__} keeps the value that its Constant had at first. Make a new one.")
