"""`epijax tune`."""

import dataclasses
from typing import Any

from ..errors import InputError
from ..status import TOLERANCE
from ..tables.text import naming
from . import options
from .reading import TableReading
from .scenario_flags import ScenarioFlags
from .terminal import working


def tune(
    file: options.File,
    /,
    *,
    source: ScenarioFlags | None = None,
    risk: str = "mean",
    probability: float | None = None,
    stochastic: options.Stochastic = None,
    replicates: options.Replicates = None,
    test: str | None = None,
    holdout: float | None = None,
    starts: options.Starts = None,
    tolerance: options.Tolerance = None,
    iterations: int | None = None,
    batch: int | None = None,
    settings: options.Settings = None,
    out: options.Out = None,
    figure_format: options.Format = None,
    json: options.Json = False,
    float32: options.Float32 = False,
    reading: TableReading | None = None,
) -> int:
    """Find one policy for many scenarios: a plan on the grid, or the file's [policy].

    Args:
        risk: The risk measure to minimise: mean, worst, or cvar:0.9 for the costliest 10%.
        probability: The fraction of the scenarios that must satisfy the constraints; 1 by default,
            or 0.95 with --stochastic.
        test: A table of other scenarios, on which to test the policy.
        holdout: Or the fraction of the scenarios to hold out from tuning, and to test it on.
        iterations: The most gradient evaluations of one attempt.
        batch: How many scenarios are differentiated at once.
    """
    from ..comparison.api import compare
    from ..io.policy_kinds import from_table
    from ..io.problem_file import load_tables
    from ..scenarios.columns import variable_names
    from ..tuning.api import tune_with_record
    from .scenarios import choose_scenarios
    from .tune_report import report_tuning

    if test is not None and holdout is not None:
        raise InputError("--test and --holdout both give scenarios to test on. Keep one.")
    chosen = options.optimizer_options(tolerance, starts)
    chosen |= {k: v for k, v in (("iterations", iterations), ("batch", batch)) if v is not None}
    problem = options.open_problem(file, settings, float32)
    names, how = variable_names(problem), reading.given() if reading else {}
    source, columns, unseen = source or ScenarioFlags(), {}, None
    chosen |= options.chance_options(stochastic, replicates, source.seed, shared_seed=True)
    if stochastic and (test is not None or holdout is not None):
        raise InputError(
            "--stochastic judges the policy on new replicates, and takes no --test or --holdout. "
            "For other scenarios, give its policy.json to sweep --job simulate --stochastic."
        )
    unseeded = dataclasses.replace(source, seed=None)
    if unseeded != ScenarioFlags() or how:
        seeds_others_only = (holdout is not None or stochastic) and not source.sample
        columns = choose_scenarios(names, unseeded if seeds_others_only else source, how)
    options.refuse_set_and_varied(problem, settings, columns)
    if test is not None:
        unseen = choose_scenarios(names, ScenarioFlags(scenarios=test), how)
    elif holdout is not None:
        columns, unseen = _held_out(columns, holdout, source.seed or 0)
    table, folder = load_tables(file).get("policy"), options.open_folder(out, figure_format)
    with working("Compiling and tuning"), naming(file):
        policy = from_table(problem, table)
        tuned, record = tune_with_record(
            problem, policy, columns or None, risk=risk, probability=probability, **chosen
        )
    report = None
    if unseen is not None and tuned.status != "invalid":
        with working("Testing on unseen scenarios"):
            report = compare(
                problem, tuned, unseen, tolerance=tolerance or TOLERANCE, progress=False
            )
    return report_tuning(tuned, record, report, folder, json)


def _held_out(
    columns: dict[str, Any], fraction: float, seed: int
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The scenarios to tune on, and a random fraction of the rows to test on."""
    import numpy as np

    count = len(next(iter(columns.values()), ()))
    if not 0 < fraction < 1 or not 0 < round(fraction * count) < count or seed < 0:
        raise InputError(
            f"--holdout: {fraction:g} does not split {count} scenarios in two. Give a fraction "
            "such as 0.25, enough scenarios, and a seed of 0 or more."
        )
    unseen = np.random.default_rng(seed).permutation(count) < round(fraction * count)
    return {k: v[~unseen] for k, v in columns.items()}, {k: v[unseen] for k, v in columns.items()}
