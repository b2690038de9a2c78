"""The ends of open curves, which must lie on the boundary or beyond it."""

import numpy as np

from ..arrays import FloatArray, length, tree_of
from ..geometry import fitting
from ..geometry.arrangement import SAME_POINT, Arrangement
from ..geometry.curves import Outline
from ..geometry.precision import Precision
from ..mesh_cells import MeshCells


def extended(outline: Outline, mesh: MeshCells, overshoot: float) -> Outline:
    """With its free ends continued by this many cell sizes, so that one on the boundary crosses it. Collective."""
    if outline.is_bounded or not (outline.curves or outline.paths):
        return outline
    ends = [curve.derivatives(curve.breaks[[0, -1]], 0)[0] for curve in outline.curves]
    x = np.hstack([*ends, *(path[:, [0, -1]] for path in outline.paths)])
    tolerance = SAME_POINT * Precision.of(mesh.box, x).tolerance
    is_free = tree_of(x).query(x.T, k=[2])[0][:, 0] > tolerance
    if not is_free.any():
        return outline
    sizes = mesh.size_near(x) * is_free
    headings = [curve.derivatives(curve.breaks[[0, -1]], 1)[1] * (-1, 1) for curve in outline.curves]
    outward = np.hstack([*headings, *(path[:, [0, -1]] - path[:, [1, -2]] for path in outline.paths)])
    outward *= overshoot * sizes / np.maximum(length(outward), 1e-300)
    # From an inner corner or a slit, it would come straight back into the mesh.
    goes_on = ~(mesh.has_on_boundary(x, tolerance) & mesh.holds(x + outward, tolerance)).reshape(-1, 2)
    count, steps = len(outline.curves), outward.reshape(2, -1, 2).swapaxes(0, 1) * goes_on[:, None]
    curves = [
        fitting.extend(curve, size, overshoot * on) if size.any() else curve
        for curve, size, on in zip(outline.curves, sizes.reshape(-1, 2), goes_on)
    ]
    return outline._replace(curves=curves, paths=list(map(_lengthened, outline.paths, steps[count:])))


def _lengthened(path: FloatArray, steps: FloatArray) -> FloatArray:
    path = path.copy()
    path[:, [0, -1]] += steps
    return path


def loose_ends(arrangement: Arrangement, mesh: MeshCells) -> FloatArray:
    """Those inside the mesh. Collective."""
    x = arrangement.nodes.x[:, arrangement.nodes.is_loose]
    return x[:, mesh.holds(x, SAME_POINT * arrangement.tolerance)]
