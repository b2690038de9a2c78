"""Which condition holds on which boundary facets."""

from collections.abc import Iterator, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from dolfinx import mesh

from .. import compat
from ..arrays import BoolArray, IntArray
from ..diagnostics import warn
from ..parallel import on_any_rank
from ..quadrature.batches import holding
from ..tagging.layout import Layout

DIRICHLET, NEUMANN, ROBIN = "dirichlet", "neumann", "robin"


class BoundaryPart(NamedTuple):
    """One condition, its data as the user gave it, and its owned facets."""

    condition: str
    data: Any
    facets: IntArray


def boundary_parts(
    layout: Layout, tags: Any, conditions: Mapping[str, Any], periodic: IntArray, materials: BoolArray | None
) -> Iterator[BoundaryPart]:
    """Split the boundary. Collective.

    Args:
        layout: The cut mesh.
        tags: The user's facet tags, if any.
        conditions: For each kind None, a dict from tags to data, or data for all the facets that no dict names.
        periodic: The owned facets that take no condition.
        materials: Those that are no voids, if there are any voids.
    """
    remaining = np.setdiff1d(layout.cells.boundary_facets, periodic) if len(periodic) else layout.cells.boundary_facets
    named: set[int] = set()
    by_tag = {name: given for name, given in conditions.items() if isinstance(given, Mapping)}
    for condition, given in by_tag.items():
        if given and (not isinstance(tags, mesh.MeshTags) or tags.dim != 1):
            raise ValueError(f"{condition} names parts of the boundary. Pass their facet MeshTags as boundary_tags.")
        if given and not compat.are_tags_of(tags, layout.mesh):
            raise ValueError("boundary_tags belong to another mesh. Tag the facets of the mesh that was cut.")
        for tag, data in given.items():
            if not isinstance(tag, Integral):
                raise TypeError(f"The keys of {condition} must be integer tags, not {tag!r}.")
            if tag in named:
                raise ValueError(f"The boundary tag {tag} has two conditions. Keep one.")
            named.add(int(tag))
            facets = np.intersect1d(tags.find(tag), layout.cells.boundary_facets)
            if not on_any_rank(layout.comm, len(facets)):
                raise ValueError(f"{condition} names the tag {tag}, which no boundary facet has. Check boundary_tags.")
            if on_any_rank(layout.comm, np.isin(facets, periodic).any()):
                raise ValueError(f"{condition} names the tag {tag}, which lies on a periodic side. Leave it out.")
            if not on_any_rank(
                layout.comm, len(holding(layout, layout.cells.facet_entities(facets, False), materials))
            ):
                warn(f"{condition} names the tag {tag}, whose facets all lie in a void, so it does nothing.")
            remaining = np.setdiff1d(remaining, facets)
            yield BoundaryPart(condition, data, facets)

    rest = [name for name, given in conditions.items() if given is not None and name not in by_tag]
    if len(rest) > 1:
        raise ValueError(
            f"Both {rest[0]} and {rest[1]} are given for the whole boundary. Pass {rest[0]}=None, or give a dict from "
            "boundary tags to data."
        )
    if rest and on_any_rank(layout.comm, len(remaining)):
        yield BoundaryPart(rest[0], conditions[rest[0]], remaining)
    elif rest and not named and not (isinstance(conditions[rest[0]], Real) and conditions[rest[0]] == 0):
        warn(f"All sides are periodic, so {rest[0]} does nothing. A corrector takes its mean gradient as a load.")
