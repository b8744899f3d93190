"""`epijax optimize`."""

from typing import Literal

from ..tables.text import naming
from . import options
from .terminal import working


def optimize(
    file: options.File,
    /,
    *,
    refine: options.Refine = False,
    report: options.Report = False,
    starts: options.Starts = None,
    method: Literal["interior-point", "forward-backward"] = "interior-point",
    tolerance: options.Tolerance = None,
    settings: options.Settings = None,
    out: options.Out = None,
    figure_format: options.Format = None,
    json: options.Json = False,
    float32: options.Float32 = False,
) -> int:
    """Find the plan of least cost that satisfies every constraint.

    Args:
        method: The optimiser. The forward-backward method cannot handle constraints.
    """
    from ..optimization.api import optimize as solve
    from .report import report_result

    chosen = options.optimizer_options(tolerance, starts)
    problem = options.open_problem(file, settings, float32)
    folder = options.open_folder(out, figure_format)
    with working("Compiling and optimising"), naming(file):
        result = solve(problem, refine=refine, method=method, **chosen)
    return report_result(result, folder, json, with_report=refine or report)
