"""Print the API reference, made from the docstrings. `make api` writes it to docs/api.md."""

import functools
import inspect
import re

import sdg_dolfinx as sdg
from sdg_dolfinx import examples

GROUPS = {
    "Interfaces": "Circle Ellipse Line Polygon ParametricCurve SplineCurve LevelSet Image CutMesh balanced_mesh",
    "Spaces and functions": "functionspace FunctionSpace Function",
    "Problems": "InterfaceProblem LinearProblem NonlinearProblem project",
    "Forms and conditions": "edge_terms sdg_form assemble_scalar assemble_vector assemble_matrix apply_lifting "
    "dirichletbc locate_dofs_topological",
    "Results": "errornorm evaluate write plot vtk_mesh save load",
    "Errors and warnings": "GeometryError ConvergenceError AccuracyWarning",
}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return re.sub(r"<mpi4py[^>]*>", "MPI.COMM_WORLD", str(inspect.Signature(plain)))


def markdown(docstring):
    """Google's sections as lists."""
    text = re.sub(r"\n {8,}", " ", inspect.cleandoc(docstring))
    text = re.sub(r"^(Args|Attributes|Returns|Raises):$", r"*\1*\n", text, flags=re.MULTILINE)
    text = re.sub(r"^ {4}([\w, ]+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    return re.sub(r"^ {4}", "", text, flags=re.MULTILINE)


def describe(name, thing):
    is_made_directly = thing is not sdg.FunctionSpace and not (inspect.isclass(thing) and issubclass(thing, Exception))
    call = signature(thing.__init__ if inspect.isclass(thing) else thing) if is_made_directly else ""
    yield f"### {name}\n\n`{name}{call}`\n\n{markdown(thing.__doc__)}"
    for member, value in vars(thing).items() if inspect.isclass(thing) else ():
        if not member.startswith("_") and isinstance(value, property | functools.cached_property) and value.__doc__:
            yield f"**`{member}`**: {markdown(value.__doc__)}"
        elif not member.startswith("_") and inspect.isfunction(value) and value.__doc__:
            yield f"**`{member}{signature(value)}`**: {markdown(value.__doc__)}"


assert sorted(" ".join(GROUPS.values()).split()) == sorted(sdg.__all__)
parts = ["# API reference", "Made from the docstrings by `make api`. What is not listed here is private."]
for title, names in GROUPS.items():
    parts += [f"## {title}", *(part for name in names.split() for part in describe(name, getattr(sdg, name)))]
parts += ["## sdg_dolfinx.examples", examples.__doc__]
parts += [part for name in examples.__all__ for part in describe(name, getattr(examples, name))]
print("\n\n".join(parts))
