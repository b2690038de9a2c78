"""What a UFL expression or form holds.

UFL's own searches hash and compare every node in Python, which takes a tenth of the time of a small problem.
"""

from typing import Any

import ufl
from ufl.core.expr import Expr


def nodes_in(whole: Expr | ufl.Form, kind: Any = Expr) -> list[Any]:
    """Those of a class, or of a union of classes. Each object comes once, but two may be equal."""
    nodes = [integral.integrand() for integral in whole.integrals()] if isinstance(whole, ufl.Form) else [whole]
    seen, found = set(), []
    while nodes:
        if id(node := nodes.pop()) not in seen:
            seen.add(id(node))
            found.append(node)
            nodes += node.ufl_operands
    wanted = {each for each in set(map(type, found)) if issubclass(each, kind)}
    return [node for node in found if type(node) in wanted]


def coefficients_in(whole: Expr | ufl.Form, kind: Any = ufl.Coefficient) -> list[Any]:
    """Or its constants, in the order of their creation."""
    return sorted(nodes_in(whole, kind), key=lambda terminal: terminal.count())
