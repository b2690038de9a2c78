"""Necks between a curve and the boundary. They split no cell at first, so that the paper's space stays the paper's."""

from ..arrays import FloatArray
from ..diagnostics import USE_GENERAL, warn
from ..parallel import on_any_rank, one_place
from .layout import BOUNDARY_FACET, Layout
from .sorting import cells_at_necks

_HARMLESS_CONTRAST = 30
"""Below it, an unresolved neck costs about as much as the usual error."""


def resolve_necks(layout: Layout, beta: FloatArray | None) -> None:
    """Subdivide them for a general space, if the layout may still change; or warn. Collective."""
    if layout.has_pieces or (beta is not None and beta.max() <= _HARMLESS_CONTRAST * beta.min()):
        return
    if not on_any_rank(layout.comm, (layout.facet_tags.values == BOUNDARY_FACET).any()):
        return
    cells = cells_at_necks(layout.cells, layout.arrangement)
    if not (where := one_place(layout.comm, layout.cells.centres[:, cells])):
        return
    if beta is None and not layout.is_relied_on:
        layout.splits_at_walls = True
        layout.lay_out()
        return
    remedy = "make this space before any other use of the CutMesh" if beta is None else USE_GENERAL
    warn(
        f"The interface comes so close to the boundary near {where} that the cells do not resolve the neck. "
        f"At a high contrast the result may be far off. Grade the mesh toward it, or {remedy}."
    )
