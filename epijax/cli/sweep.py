"""`epijax sweep`."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from ..errors import InputError
from ..tables.text import naming
from . import options
from .reading import TableReading
from .scenario_flags import ScenarioFlags
from .simulate import paths_of, refuse_outside_bounds
from .terminal import complain

if TYPE_CHECKING:
    from ..model.problem import Problem
    from ..results.result import Result
    from ..stochastic.result import StochasticResult


_MOST_SERIES_BYTES = 2**28
_MOST_LISTED = 1_000_000  # replicates in all, whose costs the JSON has unasked


def sweep(
    file: options.File,
    /,
    *,
    source: ScenarioFlags | None = None,
    job: Literal["optimize", "simulate"] = "optimize",
    control: options.Controls = None,
    policy: str | None = None,
    stochastic: options.Stochastic = None,
    replicates: options.Replicates = None,
    starts: options.Starts = None,
    tolerance: options.Tolerance = None,
    settings: options.Settings = None,
    out: options.Out = None,
    figure_format: options.Format = None,
    json: options.Json = False,
    float32: options.Float32 = False,
    keep: list[str] | None = None,
    store: str | None = None,
    overwrite: Annotated[bool, Parameter(show_default=False)] = False,
    scheduler: str | None = None,
    block: int | None = None,
    reading: TableReading | None = None,
) -> int:
    """Optimise or simulate many scenarios, from a table, a grid or a sample.

    Args:
        job: What to do with each scenario.
        policy: The policy.json that tune --out wrote, for --job simulate.
        keep: Keep only status, cost and these, as in terms,violations,controls,I. Repeatable.
        store: A folder for a Zarr dataset, written as the sweep goes. The same command resumes it.
        overwrite: Replace the results in --store.
        scheduler: The address of a Dask scheduler, whose workers then do the work.
        block: How many scenarios are computed at once. The default suits the device.
    """
    from ..io.policy_file import load_policy_for
    from ..optimization.api import optimize
    from ..scenarios.columns import variable_names
    from ..simulation.api import simulate
    from ..stochastic.replicates import REPLICATES
    from ..sweeps.api import SweepOptions, run_sweep
    from .chance_report import report_replicates
    from .report import report_result
    from .scenarios import choose_scenarios

    if control and policy is not None:
        raise InputError("--control and --policy both set the policy. Keep one of the two.")
    if (control or policy is not None) and job != "simulate":
        flag = "--control" if control else "--policy"
        raise InputError(f"{flag}: the optimiser chooses the controls. Add --job simulate.")
    verb_options = options.optimizer_options(tolerance, starts)
    if verb_options and job != "optimize":
        raise InputError(
            f"--{min(verb_options)}: only --job optimize uses it. Drop one of the two."
        )
    source = source or ScenarioFlags()
    chance = options.chance_options(stochastic, replicates, source.seed, shared_seed=True)
    if chance and job != "simulate":
        raise InputError("--stochastic: the optimiser needs an ODE. Add --job simulate.")
    if chance and source.sample is None:  # then the seed is that of the replicates alone
        source = dataclasses.replace(source, seed=None)
    verb_options |= chance
    if overwrite and store is None:
        raise InputError("--overwrite: there is no store to replace. Add --store, or drop it.")
    if block is not None and block < 1:
        raise InputError(f"--block: {block} is too small. Give 1 or more.")
    problem = options.open_problem(file, settings, float32)
    names, table_options = variable_names(problem), reading.given() if reading else {}
    columns = choose_scenarios(names, source, table_options)
    options.refuse_set_and_varied(problem, settings, columns)
    if control:
        verb_options["policy"] = options.policy_from(problem, control)
    if policy is not None:
        verb_options["policy"] = load_policy_for(policy, problem, columns)
    folder = options.open_folder(out, figure_format)
    if folder and store and Path(store).expanduser().resolve() == folder.path.resolve():
        raise InputError("--out and --store name the same folder. Give each its own.")
    count = len(next(iter(columns.values())))
    if keep is not None:
        keep = [name.strip() for given in keep for name in given.split(",")]
    elif store is None and chance:
        runs = count * chance.get("replicates", REPLICATES)
        keep = ["costs", "violations", "max_violation"] if json and runs <= _MOST_LISTED else []
    elif store is None and out is None and _is_long(problem, count):
        keep = ["terms", "violations", "max_violation"]  # all that is printed
    check = _check_controls if "policy" in verb_options else None
    sweep_options = SweepOptions(True, block, keep, store, overwrite, scheduler, check)
    verb = optimize if job == "optimize" else simulate
    try:
        with naming(file):
            result = run_sweep(verb, problem, columns, verb_options, sweep_options)
    except KeyboardInterrupt:
        if store is not None:
            again = "this command without --overwrite" if overwrite else "the same command"
            complain(f"The finished scenarios are in {store}. To resume, run {again}.")
        raise
    if store is not None:
        complain(f"The results are in {store}")
    return (report_replicates if chance else report_result)(result, folder, json)


def _is_long(problem: "Problem", count: int) -> bool:
    """Whether the trajectories would take too much memory to keep unasked."""
    series = 1 + len(problem.model.compartments) + len(problem.model.controls)
    return 8 * count * series * (problem.intervals + 1) > _MOST_SERIES_BYTES


def _check_controls(result: "Result | StochasticResult", first: int) -> None:
    """Refuse the first scenario in which a control leaves its bounds."""
    import numpy as np

    from ..model.control_bounds import leaves_bounds

    rollout = paths_of(result)
    outside = leaves_bounds(result.problem, rollout.time, rollout.controls).any(-1)
    for k in np.flatnonzero(outside & np.asarray(result.ok))[:1]:
        with naming(f"scenario {first + k}"):
            refuse_outside_bounds(result[k])
