"""The three test problems of the paper, with their exact solutions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from scipy import special

from .arrays import FloatArray
from .geometry.shapes import Circle, ParametricCurve
from .problems.interface import InterfaceProblem
from .spaces.factory import functionspace
from .spaces.space import FunctionSpace
from .tagging.cut_mesh import CutMesh

__all__ = ["Example", "bessel", "circle", "star"]

RADIUS = 3**-0.5
"""The paper does not give its circle's radius. This one gives all its counts of interface cells."""

Field = Callable[[FloatArray], FloatArray]


@dataclass(frozen=True)
class Example:
    """A problem on the square (−half_width, half_width)², with Dirichlet data from its exact solution.

    Attributes:
        half_width: Of the square.
        interface: The curve.
        beta: Inside and outside.
        exact: The solution, as callables for the inside and the outside.
        f: The source.
    """

    half_width: float
    interface: Any
    beta: tuple[float, float]
    exact: tuple[Field, Field]
    f: Field | tuple[Field, Field]

    def mesh(self, n: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        """n × n squares."""
        corner = np.full(2, self.half_width)
        return mesh.create_rectangle(comm, [-corner, corner], (n, n), mesh.CellType.quadrilateral)

    def space(self, n: int, degree: int, method: str = "sdg", comm: MPI.Comm = MPI.COMM_WORLD) -> FunctionSpace:
        """The immersed space on n × n squares."""
        return functionspace(CutMesh(self.mesh(n, comm), self.interface), degree, self.beta, method)

    def problem(self, V: FunctionSpace, **options: Any) -> InterfaceProblem:
        """The problem on that space, or on a general one; the options go to `InterfaceProblem`."""
        if V._derives_edges:
            options.setdefault("beta", self.beta)
        return InterfaceProblem(V, self.f, self.exact, **options)


def _radius(x: FloatArray) -> FloatArray:
    return np.sqrt(x[0] ** 2 + x[1] ** 2)


def _scaled_by_side(shape: Field, on_interface: float, beta: tuple[float, float]) -> tuple[Field, Field]:
    """shape / β on each side, plus the constant outside that makes it continuous."""
    return lambda x: shape(x) / beta[0], lambda x: (shape(x) - on_interface) / beta[1] + on_interface / beta[0]


def circle(beta: tuple[float, float] = (1, 10), radius: float = RADIUS) -> Example:
    """u = r⁵/β around a circle, by default of radius 1/√3."""

    def source(x: FloatArray) -> FloatArray:
        r = _radius(x)
        return -25 * r * r * r

    return Example(
        1.0, Circle((0, 0), radius), beta, _scaled_by_side(lambda x: _radius(x) ** 5, radius**5, beta), source
    )


def star_level_set(x: FloatArray) -> FloatArray:
    """ψ = r⁴ (1 + 0.3 sin 6θ)² − π/3."""
    return (x[0] ** 2 + x[1] ** 2) ** 2 * (1 + 0.3 * np.sin(6 * np.arctan2(x[1], x[0]))) ** 2 - np.pi / 3


def star(beta: tuple[float, float] = (1, 10)) -> Example:
    """u = cos(ψ)/β around the six-lobed star ψ = r⁴ (1 + 0.3 sin 6θ)² − π/3 = 0."""

    def outline(angle: FloatArray) -> FloatArray:
        return (np.pi / 3) ** 0.25 / np.sqrt(1 + 0.3 * np.sin(6 * angle)) * np.array([np.cos(angle), np.sin(angle)])

    def source(x: FloatArray) -> FloatArray:
        r2, angle = x[0] ** 2 + x[1] ** 2, 6 * np.arctan2(x[1], x[0])
        # ψ + π/3 = r⁴ w(θ)², with these derivatives of w.
        w, dw = 1 + 0.3 * np.sin(angle), 1.8 * np.cos(angle)
        ddw, psi = 36 * (1 - w), (r2 * w) ** 2 - np.pi / 3
        slope_squared = r2 * (r2 * w) ** 2 * (16 * w**2 + 4 * dw**2)
        return np.cos(psi) * slope_squared + np.sin(psi) * r2 * (16 * w**2 + 2 * dw**2 + 2 * w * ddw)

    exact = _scaled_by_side(lambda x: np.cos(star_level_set(x)), 1.0, beta)
    return Example(2.0, ParametricCurve(outline, (0, 2 * np.pi)), beta, exact, source)


def bessel(beta: tuple[float, float] = (1, 10)) -> Example:
    """An eigenfunction, −βΔu = u, that varies along the circle: Bessel functions of order one times sin θ."""
    inner, outer = np.array(beta, dtype=float) ** -0.5
    z, w = inner * RADIUS, outer * RADIUS
    # u and β ∂u/∂r are continuous.
    A, B = np.linalg.solve(
        [[special.j1(w), special.y1(w)], [beta[1] * outer * special.jvp(1, w), beta[1] * outer * special.yvp(1, w)]],
        [special.j1(z), beta[0] * inner * special.jvp(1, z)],
    )

    def minus(x: FloatArray) -> FloatArray:
        r = np.maximum(_radius(x), 1e-100)
        return special.j1(inner * r) * x[1] / r

    def plus(x: FloatArray) -> FloatArray:
        r = _radius(x)
        return (A * special.j1(outer * r) + B * special.y1(outer * r)) * x[1] / r

    return Example(1.0, Circle((0, 0), RADIUS), beta, (minus, plus), (minus, plus))
