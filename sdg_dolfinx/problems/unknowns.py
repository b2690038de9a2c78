"""What the problem classes share: their unknown functions, and noticing that the user has replaced a part."""

from collections.abc import Callable, Iterator, Sequence
from operator import is_
from typing import Any, TypeAlias

from dolfinx import fem

from ..assembly.blocks import BilinearBlocks, Conditions, LinearBlocks, is_sequence
from ..assembly.form import Form, check_cuts
from ..spaces.any_space import stock_space
from ..spaces.function import Function
from ..spaces.space import FunctionSpace
from .fronts import Fronts

Compiled: TypeAlias = tuple[list[BilinearBlocks], LinearBlocks]
"""The matrix and any preconditioner, and the right side."""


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
    """What a problem was set up from: its compiled `forms`, and the `fronts` that have terms in them."""

    def __init__(self) -> None:
        self._items: list[Any] = []
        self.fronts = Fronts()
        self.forms: Sequence[Form] = ()

    def compiled(self, compile_: Callable[[Fronts], Compiled]) -> Compiled:
        """The blocks of a problem, with the terms for those fronts that its data make thin. Collective."""
        self._items = []
        while True:
            left, right = compile_(self.fronts)
            self.forms = [form for blocks in left for _, _, form in blocks] + list(filter(None, right.forms))
            check_cuts(self.forms)
            self.fronts.watch(left[0])
            if not self.fronts.have_thinned():
                return left, right

    def record(self, *parts: Any) -> None:
        """The very objects that the problem's attributes hold, also within lists that the user may go on changing."""
        self._items = list(_flattened(parts))

    def holds(self, *parts: Any) -> bool:
        """Whether it serves the present parts and data. Refuses a cut that has become stale. Collective."""
        items = list(_flattened(parts))
        is_same = len(items) == len(self._items) and all(map(is_, items, self._items))
        if not is_same or any(form.is_outdated() for form in self.forms):
            return False
        check_cuts(self.forms)
        return not self.fronts.have_thinned()


def _flattened(part: Any) -> Iterator[Any]:
    if is_sequence(part):
        for item in part:
            yield from _flattened(item)
        yield list
    else:
        yield part
