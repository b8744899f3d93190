"""`epijax optimize`."""

from ..files.text import naming
from . import options
from .terminal import working


def optimize(
    file: options.File,
    /,
    *,
    tolerance: options.Tolerance = None,
    settings: options.Settings = None,
    out: options.Out = None,
    json: options.Json = False,
) -> int:
    """Find the cheapest plan that keeps every limit."""
    from ..verbs.optimize import optimize as solve
    from .report import report

    chosen = options.optimizer_options(tolerance)
    problem = options.open_problem(file, settings)
    folder = options.open_folder(out)
    with working("Compiling and optimising"), naming(file):
        result = solve(problem, **chosen)
    return report(result, folder, json)
