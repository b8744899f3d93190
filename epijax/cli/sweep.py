"""`epijax sweep`."""

from typing import TYPE_CHECKING, Literal

from ..errors import InputError
from ..files.text import naming
from . import options
from .simulate import refuse_outside_bounds

if TYPE_CHECKING:
    from ..results.result import Result


def sweep(
    file: options.File,
    /,
    *,
    scenarios: str | None = None,
    grid: list[str] | None = None,
    sample: list[str] | None = None,
    count: int | None = None,
    seed: int | None = None,
    job: Literal["optimize", "simulate"] = "optimize",
    control: options.Controls = None,
    starts: options.Starts = None,
    tolerance: options.Tolerance = None,
    settings: options.Settings = None,
    out: options.Out = None,
    json: options.Json = False,
) -> int:
    """Optimise or simulate many scenarios, from a table, a grid or a sample.

    Args:
        scenarios: A CSV or TSV file with a column for each parameter that varies.
        grid: NAME=LOW:HIGH:COUNT. Repeat it for every combination of several.
        sample: NAME=LOW:HIGH, for a uniform Sobol sample. Repeatable.
        count: The size of the sample; 256 by default.
        seed: The seed of the sample; 0 by default.
        job: What to do with each scenario.
    """
    import epijax as ej

    from .report import hand_over
    from .scenarios import choose_scenarios

    if control and job != "simulate":
        raise InputError("--control: the optimiser chooses the controls. Add --job simulate.")
    chosen = options.optimizer_options(tolerance, starts)
    if chosen and job != "optimize":
        raise InputError(f"--{min(chosen)}: only --job optimize uses it. Drop one of the two.")
    problem = options.open_problem(file, settings)
    names = [*problem.model.settable, "horizon"]
    columns = choose_scenarios(names, scenarios, grid, sample, count, seed)
    varied = {own for name in columns for own in problem.model.pieces_of(name)}
    for name in options.assignments("--set", settings, "NAME=VALUE"):
        if all(own in varied for own in problem.model.pieces_of(name)):
            raise InputError(f"--set: the scenarios vary {name!r} too. Keep one of the two.")
    if control:
        chosen["policy"] = options.policy_from(problem, control)
    folder = options.open_folder(out)
    with naming(file):
        result = ej.sweep(getattr(ej, job), problem, columns, progress=True, **chosen)
    if control:
        _check_controls(result)
    return hand_over(result, folder, json)


def _check_controls(result: "Result") -> None:
    """Find the scenarios in which a control leaves its range, without visiting each."""
    import jax
    import numpy as np

    model = result.problem.model
    ranges = jax.vmap(lambda p: [model.setting(end, p.parameters) for end in ("min", "max")])
    lows, highs = ranges(result.problem)
    outside = np.zeros(len(result), bool)
    for values, low, high in zip(result.trajectory.controls.values(), lows, highs, strict=True):
        slack = 1e-6 * (high - low)
        outside |= (np.min(values, axis=1) < low - slack) | (np.max(values, axis=1) > high + slack)
    for k in np.flatnonzero(outside & np.asarray(result.ok))[:1]:
        with naming(f"scenario {k}"):
            refuse_outside_bounds(result[k])
