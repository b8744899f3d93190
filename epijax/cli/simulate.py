"""`epijax simulate`."""

from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..tables.text import naming
from . import options
from .reading import TimedReading
from .terminal import working

if TYPE_CHECKING:
    from ..model.policy import PolicyLike
    from ..model.problem import Problem
    from ..results.result import Result
    from ..stochastic.result import StochasticResult


def simulate(
    file: options.File,
    /,
    *,
    control: options.Controls = None,
    schedule: str | None = None,
    policy: str | None = None,
    report: options.Report = False,
    solver: str = "tsit5",
    steps: int | None = None,
    stochastic: options.Stochastic = None,
    replicates: options.Replicates = None,
    seed: options.Seed = None,
    settings: options.Settings = None,
    out: options.Out = None,
    figure_format: options.Format = None,
    json: options.Json = False,
    float32: options.Float32 = False,
    reading: TimedReading | None = None,
) -> int:
    """Run a policy, or no intervention, and report its cost and any violated constraints.

    Args:
        schedule: A table with a column of times or dates, and one for each control.
        policy: The policy.json that tune --out wrote.
        solver: One of tsit5, rk4, dopri8 and stiff.
        steps: A fixed number of steps for each control interval. By default, they are adaptive.
    """
    from ..simulation.api import simulate as run
    from .report import report_result

    table_options = reading.given() if reading else {}
    sources = {"--schedule": schedule, "--control": control, "--policy": policy}
    if len(flags := [flag for flag, given in sources.items() if given is not None]) > 1:
        raise InputError(f"{flags[0]} and {flags[1]} both set the policy. Keep one of the two.")
    if schedule is None and table_options:
        flag = min(table_options).replace("_", "-")
        raise InputError(f"--{flag} says how to read a table. Add --schedule TABLE, or drop it.")
    chance = options.chance_options(stochastic, replicates, seed)
    if chance and report:
        raise InputError("--report: it examines one path, not replicates. Drop it or --stochastic.")
    problem = options.open_problem(file, settings, float32)
    chosen: PolicyLike = options.policy_from(problem, control)
    if schedule is not None:
        from ..tables.schedules import read_schedule

        chosen = read_schedule(schedule, problem, **table_options)
    if policy is not None:
        from ..io.policy_file import load_policy_for

        chosen = load_policy_for(policy, problem, {})
    folder = options.open_folder(out, figure_format)
    if chance:
        from .chance_report import report_replicates

        chance |= {"solver": solver, "steps": steps}
        with working("Simulating"):
            found = _by_chance(file, problem, chosen, schedule or policy, chance, bool(folder))
        return report_replicates(found, folder, json)
    with working("Simulating"):
        result = run(problem, chosen, solver=solver, steps=steps)
    refuse_outside_bounds(result, schedule or policy)
    return report_result(result, folder, json, with_report=report)


def _by_chance(
    file: str, problem: "Problem", policy: Any, source: str | None, chance: Any, series: bool
) -> "StochasticResult":
    """The replicates, with their `series` only if those are wanted."""
    from ..scenarios.job import Batch
    from ..simulation.api import simulate as run
    from ..sweeps.replicates import replayed

    with naming(file):
        result = run(problem, policy, **chance, keep=None if series else ["costs"])
    if series:
        refuse_outside_bounds(result, source)
    elif source or policy:
        for part in replayed(Batch.of(problem, {}), chance | {"policy": policy}):
            refuse_outside_bounds(part[0], source)
    return result


def paths_of(result: "Result | StochasticResult") -> Any:
    """The rollouts of a result. Under chance, a scenario's replicates follow each other as one.

    Time runs back where two of them meet, and no control acts on such an interval.
    """
    from ..results.result import Result, rollout_of
    from ..results.trajectory import held_to_end
    from ..stochastic.result import replicates_of

    if isinstance(result, Result):
        return rollout_of(result)
    run: Any = replicates_of(result).run
    shape = (*run.time.shape[:-2], -1)
    controls = tuple(held_to_end(u).reshape(shape)[..., :-1] for u in run.controls)
    return run._replace(time=run.time.reshape(shape), controls=controls)


def refuse_outside_bounds(result: "Result | StochasticResult", schedule: str | None = None) -> None:
    """A rule may depend on the state, so only its run shows whether it leaves its bounds."""
    from ..results.messages import outside_bounds

    if notes := outside_bounds(result.problem, paths_of(result)):
        kept = "the values within the bounds"
        if schedule is None:
            kept = "the expression within the bounds, with min and max if need be"
        raise InputError(
            f"{schedule or '--control'}: {' '.join(notes)} Keep {kept}, or widen the bounds "
            "under [controls]."
        )
