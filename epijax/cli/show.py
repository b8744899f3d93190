"""`epijax show`."""

import io
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from ..atomic import write_atomically
from ..errors import InputError
from ..tables.text import naming
from . import options
from .terminal import complain, say


def show(
    file: options.File,
    /,
    *,
    latex: Annotated[bool, Parameter(show_default=False)] = False,
    diagram: str | None = None,
    settings: options.Settings = None,
) -> int:
    """Print the equations as they will be solved, then the controls, costs and constraints.

    Args:
        latex: Print LaTeX, for a document that loads amsmath.
        diagram: Also draw the flows, into this .svg, .pdf or .png file.
    """
    from ..model.problem import check_problem

    path = None if diagram is None else _figure_path(diagram)
    problem = options.open_problem(file, settings)
    with naming(file):
        check_problem(problem)
    for line in (problem.to_latex() if latex else str(problem)).split("\n"):
        say(line)
    if path is not None:
        with naming("--diagram"):
            figure, content = problem.diagram(), io.BytesIO()
        figure.savefig(content, format=path.suffix[1:].lower(), dpi=200)
        write_atomically(path, content.getvalue())
        complain(f"Wrote {path}")
    return 0


def _figure_path(given: str) -> Path:
    path = Path(given).expanduser()
    if path.suffix.lower() not in (".svg", ".pdf", ".png") or path.is_dir():
        raise InputError(f"--diagram: cannot draw into {given!r}. Name a .svg, .pdf or .png file.")
    if not path.parent.is_dir():
        raise InputError(f"--diagram: there is no folder {str(path.parent)!r}. Create it first.")
    return path
