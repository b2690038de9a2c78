"""High-order unfitted finite elements for elliptic interface problems in DOLFINx.

The public interface is what `__all__` names here and in `sdg_dolfinx.examples`.
"""

from . import compat  # noqa: F401  (first, because it checks the DOLFINx installation)

# isort: split
from .assembly.assemble import apply_lifting, assemble_matrix, assemble_scalar, assemble_vector
from .diagnostics import AccuracyWarning
from .edges.walls import edge_terms
from .geometry.curves import GeometryError
from .geometry.images import Image
from .geometry.shapes import Circle, Ellipse, Line, ParametricCurve, Polygon, SplineCurve
from .interfaces.level_set import LevelSet
from .output.norms import errornorm
from .output.plotting import plot
from .output.tessellation import vtk_mesh
from .output.vtk import write
from .problems.interface import InterfaceProblem
from .problems.linear import LinearProblem
from .problems.nonlinear import NonlinearProblem
from .problems.projection import project
from .schemes.forms import sdg_form
from .solvers.failures import ConvergenceError
from .spaces.conditions import dirichletbc, locate_dofs_topological
from .spaces.factory import functionspace
from .spaces.function import Function
from .spaces.probes import evaluate
from .spaces.space import FunctionSpace
from .storage.checkpoint import load, save
from .tagging.balance import balanced_mesh
from .tagging.cut_mesh import CutMesh

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Circle",
    "ConvergenceError",
    "CutMesh",
    "Ellipse",
    "Function",
    "FunctionSpace",
    "GeometryError",
    "Image",
    "InterfaceProblem",
    "LevelSet",
    "Line",
    "LinearProblem",
    "NonlinearProblem",
    "ParametricCurve",
    "Polygon",
    "SplineCurve",
    "apply_lifting",
    "assemble_matrix",
    "assemble_scalar",
    "assemble_vector",
    "balanced_mesh",
    "dirichletbc",
    "edge_terms",
    "errornorm",
    "evaluate",
    "functionspace",
    "load",
    "locate_dofs_topological",
    "plot",
    "project",
    "save",
    "sdg_form",
    "vtk_mesh",
    "write",
]
