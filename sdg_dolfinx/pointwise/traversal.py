"""What a UFL expression or form holds.

UFL's own searches hash and compare every node in Python, which takes a tenth of the time of a small problem.
"""

from typing import Any

import ufl
from ufl.core.expr import Expr


def nodes_in(whole: Expr | ufl.Form | list[Expr], kind: Any = Expr) -> list[Any]:
    """Those of a class, or of a union of classes. Each object comes once, but two may be equal.

    For several searches, the list of all nodes may stand for the whole.
    """
    found = whole if isinstance(whole, list) else _all_nodes(whole)
    wanted = {each for each in set(map(type, found)) if issubclass(each, kind)}
    return [node for node in found if type(node) in wanted]


def _all_nodes(whole: Expr | ufl.Form) -> list[Expr]:
    nodes = [integral.integrand() for integral in whole.integrals()] if isinstance(whole, ufl.Form) else [whole]
    found = {}
    while nodes:
        if id(node := nodes.pop()) not in found:
            found[id(node)] = node
            nodes += node.ufl_operands
    return list(found.values())


def coefficients_in(whole: Expr | ufl.Form | list[Expr], kind: Any = ufl.Coefficient) -> list[Any]:
    """Or its constants, in the order of their creation."""
    return sorted(nodes_in(whole, kind), key=lambda terminal: terminal.count())
