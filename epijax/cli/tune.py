"""`epijax tune`."""

from typing import Any

from ..errors import InputError
from ..files.text import naming
from . import options
from .reading import TableReading
from .terminal import working


def tune(
    file: options.File,
    /,
    *,
    scenarios: str | None = None,
    grid: list[str] | None = None,
    sample: list[str] | None = None,
    count: int | None = None,
    seed: int | None = None,
    risk: str = "mean",
    probability: float | None = None,
    test: str | None = None,
    holdout: float | None = None,
    starts: options.Starts = None,
    tolerance: options.Tolerance = None,
    iterations: int | None = None,
    batch: int | None = None,
    settings: options.Settings = None,
    out: options.Out = None,
    json: options.Json = False,
    reading: TableReading | None = None,
) -> int:
    """Find one policy for many scenarios: a plan on the grid, or the file's [policy].

    Args:
        scenarios: A CSV, TSV or xlsx file with a column for each parameter that varies.
        grid: NAME=LOW:HIGH:COUNT. Repeat it for every combination of several.
        sample: NAME=LOW:HIGH, for a uniform Sobol sample. Repeatable.
        count: The size of the sample; 256 by default.
        seed: The seed of the sample, and of --holdout; 0 by default.
        risk: The cost to minimise: mean, worst, or cvar:0.9 for the costliest 10%.
        probability: The share of the scenarios that must keep the limits; all by default.
        test: A table of other scenarios, on which to judge the policy.
        holdout: Or the share of the scenarios to keep from tuning, and to judge it on.
        iterations: The most gradients to take in one attempt.
        batch: How many scenarios are differentiated at once.
    """
    import epijax as ej

    from ..files.policy_kinds import from_table
    from ..files.problem_file import load_tables
    from ..verbs.scenarios import variable_names
    from .scenarios import choose_scenarios
    from .tuned import hand_over

    if test is not None and holdout is not None:
        raise InputError("--test and --holdout both give scenarios to judge on. Keep one.")
    chosen = options.optimizer_options(tolerance, starts)
    chosen |= {k: v for k, v in (("iterations", iterations), ("batch", batch)) if v is not None}
    problem = options.open_problem(file, settings)
    names, how = variable_names(problem), reading.given() if reading else {}
    columns, unseen = {}, None
    if scenarios is not None or grid or sample or count is not None or how:
        own_seed = None if holdout is not None and not sample else seed
        columns = choose_scenarios(names, scenarios, grid, sample, count, own_seed, how)
    options.refuse_set_and_varied(problem, settings, columns)
    if test is not None:
        unseen = choose_scenarios(names, test, None, None, None, None, how)
    elif holdout is not None:
        columns, unseen = _held_out(columns, holdout, seed or 0)
    table, folder = load_tables(file).get("policy"), options.open_folder(out)
    with working("Compiling and tuning"), naming(file):
        policy = from_table(problem, table)
        tuned = ej.tune(
            problem, policy, columns or None, risk=risk, probability=probability, **chosen
        )
    report = None
    if unseen is not None and tuned.status != "invalid":
        with working("Judging on unseen scenarios"):
            report = ej.compare(tuned, problem, unseen, tolerance=tolerance or 1e-3, progress=False)
    return hand_over(tuned, report, folder, json)


def _held_out(
    columns: dict[str, Any], share: float, seed: int
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The scenarios to tune on, and a random share of the rows to judge on."""
    import numpy as np

    count = len(next(iter(columns.values()), ()))
    if not 0 < share < 1 or not 0 < round(share * count) < count or seed < 0:
        raise InputError(
            f"--holdout: a share of {share:g} does not split {count} scenarios in two. Give a "
            "share such as 0.25, enough scenarios, and a seed of 0 or more."
        )
    unseen = np.random.default_rng(seed).permutation(count) < round(share * count)
    return {k: v[~unseen] for k, v in columns.items()}, {k: v[unseen] for k, v in columns.items()}
