"""What the problem classes share: their unknown functions, and noticing that the user has replaced a part."""

from collections.abc import Iterator, Sequence
from operator import is_
from typing import Any

from dolfinx import fem

from ..assembly.blocks import Conditions, is_sequence
from ..assembly.form import Form, check_cuts, stock_space
from ..spaces.function import Function
from ..spaces.space import FunctionSpace
from .fronts import Fronts


def unknown_functions(u: Any, spaces: Sequence[Any]) -> list[Any]:
    """The user's functions, checked against the trial spaces, or new ones."""
    if u is None:
        return [Function(V) if isinstance(V, FunctionSpace) else fem.Function(V) for V in spaces]
    functions = list(u) if is_sequence(u) else [u]
    if len(functions) != len(spaces) or not all(
        isinstance(f, Function | fem.Function) and stock_space(f.function_space) == stock_space(V)
        for f, V in zip(functions, spaces)
    ):
        raise ValueError("u must be a Function in the trial space, or a list with one for each column of blocks.")
    return functions


def set_jumps(functions: Sequence[Any], conditions: Conditions) -> None:
    """Give each immersed function the jumps that the conditions prescribe, and no others."""
    for function in functions:
        if isinstance(function, Function):
            particular = conditions.particular(function.function_space)
            function.x._particular[:] = 0 if particular is None else particular.x._particular


class Definition:
    """What a problem was set up from.

    Args:
        parts: The very objects that its attributes held, also within lists that the user may go on changing.
        forms: Compiled from them.
        fronts: Of those.
    """

    def __init__(self, parts: Sequence[Any], forms: Sequence[Form], fronts: Fronts) -> None:
        self._items, self._forms, self._fronts = list(_flattened(parts)), forms, fronts

    def holds(self, *parts: Any) -> bool:
        """Whether it serves the present parts and data. Refuses a cut that has become stale. Collective."""
        items = list(_flattened(parts))
        is_same = len(items) == len(self._items) and all(map(is_, items, self._items))
        if not is_same or any(form.is_outdated() for form in self._forms):
            return False
        check_cuts(self._forms)
        return not self._fronts.have_thinned()


def _flattened(part: Any) -> Iterator[Any]:
    if is_sequence(part):
        for item in part:
            yield from _flattened(item)
        yield list
    else:
        yield part
