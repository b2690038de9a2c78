"""What the problem classes share: their unknown functions, and noticing that the user has replaced a part."""

from collections.abc import Iterator, Sequence
from operator import is_
from typing import Any

from dolfinx import fem

from ..assembly.blocks import Conditions, is_sequence
from ..assembly.form import stock_space
from ..spaces.function import Function
from ..spaces.space import FunctionSpace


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
    """The very objects that some attributes held, also within lists that the user may go on changing."""

    def __init__(self, *parts: Any) -> None:
        self._items = list(_flattened(parts))

    def matches(self, *parts: Any) -> bool:
        items = list(_flattened(parts))
        return len(items) == len(self._items) and all(map(is_, items, self._items))


def _flattened(part: Any) -> Iterator[Any]:
    if is_sequence(part):
        for item in part:
            yield from _flattened(item)
        yield list
    else:
        yield part
