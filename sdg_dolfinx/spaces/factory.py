"""`functionspace`, and the checks of its arguments."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import BoolArray, FloatArray, place
from ..diagnostics import USE_GENERAL
from ..geometry.curves import GeometryError
from ..parallel import collectively, is_agreed
from ..pointwise.data import entry_of_material
from ..progress import phase
from ..tagging.cut_mesh import CutMesh
from ..tagging.layout import Layout
from ..tagging.necks import resolve_necks
from ..tagging.periodic import Periodicity, checked_periods
from ..tagging.repeating import periodicity_of
from .space import Extent, FunctionSpace

MAX_DEGREE = 8
MAX_CONTRAST = 1e10
METHODS = ("sdg", "dg", "ppife")


def functionspace(
    cut: CutMesh,
    degree: int,
    beta: Sequence[float] | None = None,
    method: str = "sdg",
    *,
    shape: tuple[int, ...] = (),
    materials: Sequence[bool] | None = None,
    continuous: bool = True,
    periodic: ArrayLike = (),
) -> FunctionSpace:
    """The immersed space of one degree. Collective.

    Without `beta` it is the *general space*, which takes any weak form of second order as a Lagrange space on a fitted
    mesh would. With `beta` it is the paper's space, whose basis is built for that one diffusion problem.

    Args:
        cut: The mesh and its interface.
        degree: From 1 to 8.
        beta: Positive numbers: `(minus, plus)`, or one for each curve of a list and a last one for the outside.
        method: `"sdg"` is continuous away from the interface. With `beta`, `"dg"` is discontinuous everywhere, and
            `"ppife"` is the bilinear immersed space with one unknown per vertex.
        shape: `(2,)` for a vector unknown. This and all that follow need a general space.
        materials: Booleans, ordered as a tuple of data. The space lives on the true ones, and the others are voids.
        continuous: If false, only your own `dgamma` terms or an `InterfaceProblem` join the sides of a curve.
        periodic: One or two vectors that move a side of the mesh onto another. A shape that crosses one of them comes
            back in through the other, if this is the first space on the cut.
    """
    if not isinstance(cut, CutMesh):
        raise TypeError(f"cut must be a CutMesh, not {type(cut).__name__}. Create one with CutMesh(mesh, interface).")
    with collectively(cut.mesh.comm):
        if not isinstance(degree, Integral) or isinstance(degree, bool):
            raise TypeError(f"degree must be an integer from 1 to {MAX_DEGREE}, not {degree!r}.")
        if not 1 <= degree <= MAX_DEGREE:
            raise ValueError(f"degree must be from 1 to {MAX_DEGREE}, not {degree}.")
        if method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, not {method!r}.")
        if method == "ppife" and degree != 1:
            raise ValueError(f"method='ppife' has degree 1 only. Use method='sdg' for degree {degree}.")
        if not isinstance(shape, tuple | list) or tuple(shape) not in ((), (2,)):
            raise ValueError(f"shape must be () or (2,), not {shape!r}.")
        if beta is None and method != "sdg":
            raise ValueError(f"method={method!r} is one of the paper's comparisons, and needs beta.")
        if beta is not None and shape:
            raise ValueError(f"A space with beta is scalar. For a vector unknown, {USE_GENERAL}.")
        values, periods, filled = None, checked_periods(periodic), _checked_materials(cut._layout, materials)
        if not isinstance(continuous, bool | np.bool_):
            raise TypeError(f"continuous must be True or False, not {continuous!r}.")
        if beta is not None and (materials is not None or not continuous or len(periods)):
            raise ValueError(f"A space with beta has no voids, contact or periodic sides. For those, {USE_GENERAL}.")
        if beta is not None:
            values = _checked_beta(beta)
            values = values[entry_of_material(cut._layout, len(values), "beta")]
    numbers = degree, periods, () if values is None else np.log(values), () if filled is None else filled
    if not is_agreed(cut.mesh.comm, numbers):
        raise ValueError("An argument of functionspace differs between ranks. Pass the same ones on each.")
    cut._layout.origin.check()
    with phase("space"):
        if len(periods) < 2:
            resolve_necks(cut._layout, values)
        periodicity = periodicity_of(cut._layout, periods) if len(periods) else None
        if not continuous and periodicity is not None:
            _check_contacts(periodicity, np.ones(cut._layout.num_materials, dtype=bool) if filled is None else filled)
        extent = Extent(filled, bool(continuous), periodicity)
        V = FunctionSpace(cut, int(degree), values, method, tuple(shape), extent)
    if not V.dofmap.index_map.size_global:
        raise ValueError("The space is empty: every material in the mesh is a void. Check the order of materials.")
    return V


def _check_contacts(periodicity: Periodicity, filled: BoolArray) -> None:
    if (x := periodicity.border(lambda materials: filled[materials].all(axis=1))) is not None:
        raise GeometryError(
            f"The interface lies on a periodic side at {place(x)}, where dgamma cannot reach it, so that contact would "
            "be perfect. Shift the shapes against the mesh; or, if this is one body, give it one shape or label."
        )


def _checked_beta(beta: Any) -> FloatArray:
    if not (isinstance(beta, tuple | list) or (isinstance(beta, np.ndarray) and beta.ndim == 1)):
        raise TypeError(f"beta must be a tuple of positive numbers, such as (1, 10), not {type(beta).__name__}.")
    for entry in beta:
        if not isinstance(entry, Real):
            raise TypeError(
                f"beta must hold plain real numbers, not a {type(entry).__name__}: the basis is built from its values, "
                f"so it is constant in each material. For any other, {USE_GENERAL}, and give beta to the problem."
            )
    values = np.array(beta, dtype=float)
    if not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"beta must be positive and finite, but is {tuple(values.tolist())}.")
    if len(values) and values.max() > MAX_CONTRAST * values.min():
        raise ValueError(f"The contrast in beta is {values.max() / values.min():.1e}. The limit is {MAX_CONTRAST:.0e}.")
    return values


def _checked_materials(layout: Layout, materials: Any) -> BoolArray | None:
    if materials is None:
        return None
    given = np.asarray(materials)
    if given.ndim != 1 or given.dtype != bool:
        raise TypeError(f"materials must be booleans, such as (False, True) for a hole, not {materials!r:.60}.")
    chosen = given[entry_of_material(layout, len(given), "materials")]
    return None if chosen.all() else chosen
