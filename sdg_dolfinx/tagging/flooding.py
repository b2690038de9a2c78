"""The materials of the cells and leaves that no curve cuts, from those of their neighbours.

The nearest curve would not do: it may lie across a hole in the mesh, or round a corner of it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from dolfinx.common import IndexMap

from ..arrays import FloatArray, IntArray, linked_by_rows, place
from ..geometry.curves import GeometryError
from ..parallel import collectively, from_owners, on_any_rank

UNKNOWN = -1


class Parts(NamedTuple):
    """The local cells, or the local pieces.

    Attributes:
        material, centres: Of each. `flood` fills in the former.
        rows, vertices: Those to fill, sorted; and a vertex of the graph for each.
        classify: The materials of some rows that no neighbour tells.
    """

    index_map: IndexMap
    material: IntArray
    centres: FloatArray
    rows: IntArray
    vertices: IntArray
    classify: Callable[[IntArray], IntArray]


class Seeds(NamedTuple):
    """Vertices of the graph whose materials are known, and positions of shape (2, seeds) near them."""

    vertices: IntArray
    material: IntArray
    x: FloatArray


def flood(count: int, joins: Sequence[IntArray], seeds: Sequence[Seeds], kinds: Sequence[Parts]) -> None:
    """Spread materials over a graph of this many vertices, in which each row of the joins has one. Collective."""
    comm, patch = kinds[0].index_map.comm, linked_by_rows(count, *joins)
    known = np.full(patch.max(initial=0) + 1, UNKNOWN, dtype=np.int32)
    patches = [patch.take(parts.vertices) for parts in kinds]

    def heard_from_owners() -> list[Seeds]:
        found = []
        for parts, own in zip(kinds, patches):
            parts.material[parts.rows] = known.take(own)
            ghosts = slice(np.searchsorted(parts.rows, parts.index_map.size_local), None)
            heard = from_owners(parts.index_map, parts.material)[parts.rows[ghosts]]
            told = heard != UNKNOWN
            found.append(Seeds(parts.vertices[ghosts][told], heard[told], parts.centres[:, parts.rows[ghosts][told]]))
        return found

    def sow(some: Sequence[Seeds]) -> bool:
        before = np.count_nonzero(known != UNKNOWN)
        for vertices, material, _ in some:
            news = known[patch[vertices]] == UNKNOWN
            known[patch[vertices[news]]] = material[news]
        return bool(np.count_nonzero(known != UNKNOWN) > before)

    sow(seeds)
    while on_any_rank(comm, sow(heard := heard_from_owners())):
        pass
    with collectively(comm):
        for vertices, material, x in (*seeds, *heard):
            if (clashes := known[patch[vertices]] != material).any():
                raise GeometryError(
                    f"The interface does not separate its two sides near {place(x[:, clashes.argmax()])}: one can go "
                    "round it within the domain. Close the curve, or continue it across the whole domain."
                )
        for parts, own in zip(kinds, patches):
            if len(unreached := np.flatnonzero(known.take(own) == UNKNOWN)):
                which, first = np.unique(own[unreached], return_index=True)
                known[which] = parts.classify(parts.rows[unreached[first]])
            parts.material[parts.rows] = known.take(own)
