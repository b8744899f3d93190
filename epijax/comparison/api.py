"""`compare`: evaluate policies on the same scenarios, side by side."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ..checks import is_number
from ..configuration import is_double
from ..errors import InputError
from ..model.model import Model
from ..model.policy import Feedback, PolicyLike, Stepwise, as_schedule
from ..model.problem import Problem
from ..model.pulses import with_pulse_term
from ..mpc.result import Replanned, SolveRecord, StochasticReplanned
from ..optimization.api import check_options, optimize
from ..results.base import code_of
from ..results.result import Result, is_optimized, rollout_of
from ..runtime.blocks import count_rows, repeat_rows, take_rows
from ..scenarios.broadcast import Scenarios, broadcast_problem
from ..scenarios.columns import ScenariosLike, as_scenarios
from ..scenarios.job import Advance, check_batch, check_block, progress_bar
from ..simulation.api import choose_draws, simulate
from ..status import TOLERANCE
from ..stochastic.api import check_process
from ..stochastic.process import Method
from ..stochastic.replicates import REPLICATES
from ..stochastic.result import replicates_of
from ..sweeps.api import sweep
from ..tuning.result import Tuned
from .chance import CHUNK, SAMPLES, Chance, Scored, check_sampled
from .result import Comparison
from .statistics import PolicyEntry, RunScores


def compare(
    problem: Problem,
    policies: PolicyLike | Result | Tuned | Mapping[str, PolicyLike | Result | Tuned],
    scenarios: ScenariosLike | None = None,
    *,
    regret: bool | Result = True,
    tolerance: float | None = None,
    cvar_level: float = 0.9,
    progress: bool | None = None,
    block: int | None = None,
    stochastic: Method | None = None,
    replicates: int = REPLICATES,
    seed: int = 0,
) -> Comparison:
    """Report each policy's cost, how often it violates a constraint, and its regret.

    With J_i the cost of a policy in scenario i of N, and J*_i the optimum of that scenario alone:

        CVaR = min over c of  c + sum_i max(J_i - c, 0) / ((1 - cvar_level) N)
        regret_i = J_i - J*_i,  where the policy satisfies every constraint in scenario i

    Rates of violation come with Wilson's 95% interval, and means with their standard error.

    Under chance, every policy meets the same random numbers, so differences in cost are paired.
    J*_i is then the cost, on those numbers, of the plan that is optimal without chance. It is a
    yardstick and no lower bound.

    Args:
        problem: The true problem, whose values hold wherever a scenario gives none.
        policies: One, or a dict of them by name. Each is a policy as for `simulate`, a result of
            `optimize` or `tune`, or a result of `replan` or `sweep` on the same scenarios.
        scenarios: As for `sweep`. They count as equally likely, and should be new to the policies.
            Under chance they are optional.
        regret: Whether to optimise each scenario by itself, or the sweep that has done so.
        tolerance: By what fraction of its bound a constraint may be exceeded and still hold.
            By default 0.001; under chance, one person too many is a violation.
        cvar_level: CVaR is the mean cost of the costliest `1 - cvar_level` of the scenarios.
        progress: Show a progress bar on stderr. By default, if that is a terminal.
        block: How many scenarios are computed at once. The default suits the device.
        stochastic: As for `simulate`.
        replicates: How many runs to draw. Each scenario has its own.
        seed: As for `simulate`.

    Returns:
        A `Comparison`. Print it for a table, or use `to_dataframe()`, `to_xarray()` or `plot()`.

    Example:
        Vaccinating at the highest rate, 0.01, for all 400 days costs 4. Without vaccination,
        prevalence exceeds the ICU capacity unless beta is so low that it never grows.

        >>> import epijax as ej
        >>> policies = {"none": None, "always": {"v": 0.01}}
        >>> betas = {"beta": [0.09, 0.14, 0.16, 0.17]}
        >>> table = ej.compare(ej.models.sir_icu(), policies, betas, regret=False).to_dataframe()
        >>> table["mean"].round(3).tolist(), table["broken"].tolist()
        ([0.0, 4.0], [0.75, 0.0])
    """
    problem = check_batch("compare", problem)
    block = check_block(block)
    draws = choose_draws(stochastic, replicates=replicates, seed=seed)
    if tolerance is None:
        tolerance = 0.0 if draws else TOLERANCE
    for key, value in (("tolerance", tolerance), ("cvar_level", cvar_level)):
        if not is_number(value) or not 0 <= value < 1:
            raise InputError(f"{key}: expected a number from 0 to below 1, not {value!r}.")
    if scenarios is None and draws is None:
        raise InputError(
            'scenarios: give some, such as {"beta": [0.4, 0.5]}, or compare under chance with '
            'stochastic="exact".'
        )
    given = {} if scenarios is None else as_scenarios(scenarios, problem)
    named, batched = _by_name(policies, problem.model), broadcast_problem(problem, given)
    chance = None
    if draws is not None:
        process = check_process(take_rows(batched, 0), stochastic)
        chance = Chance(process, draws, batched, float(tolerance), block)
    runners = {
        name: _runner(name, one, problem, batched, block, chance) for name, one in named.items()
    }
    solver = _optimum_runner(regret, problem, batched, TOLERANCE if chance else tolerance, block)

    entries, count, optimum = {}, count_rows(batched), None
    with progress_bar("compare", count * (len(named) + bool(solver)), progress) as advance:
        for name, runner in runners.items():
            scores, samples, failures = (
                chance.score(runner, advance)
                if chance
                else _score(runner, given, tolerance, advance)
            )
            tuned_on = _tuned_on(named[name], problem, given) if given else np.zeros(1, bool)
            notes = [*_caveats(named[name], bool(chance)), *failures]
            entries[name] = PolicyEntry(scores, tuned_on, samples, notes)
        if solver and chance:
            optimum = _yardstick(solver(np.arange(count), given), chance, advance)
        elif solver:
            optimum = _score(solver, given, tolerance, advance)[0]
    for name, entry in entries.items():
        if seen := entry.tuned_on.sum():
            warnings.warn(
                f"{name!r} was tuned on {seen:,} of these {count:,} scenarios, so its "
                "figures are optimistic. Test on new ones, such as sobol(..., seed=1).",
                stacklevel=2,
            )
    settings = (given, float(tolerance), float(cvar_level), problem)
    return Comparison(*settings, entries, optimum, draws.replicates if draws else None)


# The runs of some rows, given their numbers and their scenarios.
Runner = Callable[[np.ndarray, Scenarios], Result]


def _by_name(policies: Any, model: Model) -> dict[str, Any]:
    if isinstance(policies, list | tuple) or (isinstance(policies, Mapping) and not policies):
        raise InputError(
            'policies: give one, or a dict by name such as {"plan": plan, "none": None}.'
        )
    if not isinstance(policies, Mapping):
        return {"policy": policies}
    if not all(isinstance(name, str) for name in policies):
        raise InputError(f"policies: the names must be text, not {list(policies)!r}.")
    # A dict of controls is itself a policy.
    others = {n for name in policies for n in model.pieces_of(name)} - {
        *model.controls,
        *model.decisions,
    }
    has_policy = any(
        isinstance(one, Mapping | Stepwise | Feedback | None) or hasattr(one, "policy")
        for one in policies.values()
    )
    return dict(policies) if has_policy or others else {"policy": policies}


def _has_run(given: Any) -> bool:
    """Whether `given` holds a run, under a plan of its own, for each of some scenarios."""
    return isinstance(given, Result) and np.ndim(getattr(given.policy, "time", 0)) > 1


def _runner(
    name: str, given: Any, problem: Problem, batched: Problem, block: Any, chance: Chance | None
) -> Any:
    """A `Runner` or, under chance, what `Chance.score` takes."""
    check_sampled(key := f"policy {name!r}", given, chance)
    if isinstance(given, StochasticReplanned):
        given = given if np.ndim(given.ok) else repeat_rows(given, 1)
        _check_same(key, given, batched)
        return given
    if _has_run(given):
        _check_same(key, given, batched)
        return chance.sampler(given.policy, True) if chance else lambda rows, _: given[rows]
    if isinstance(given, Replanned):
        raise InputError(
            f"policy {name!r}: this replanned one scenario. Give replan these scenarios, or "
            "compare its .policy as a fixed plan."
        )
    if np.ndim(getattr(given, "ok", True)):
        raise InputError(f"policy {name!r}: this holds many results. Pick one, as in result[0].")
    policy = getattr(given, "policy", given)
    try:
        as_schedule(problem, policy)
    except InputError as error:
        raise InputError(f"policy {name!r}: {error}") from None
    if chance:
        return chance.sampler(policy)
    return lambda _, part: sweep(
        simulate, problem, part, policy=policy, progress=False, block=block
    )


def _optimum_runner(
    regret: Any, problem: Problem, batched: Problem, tolerance: float, block: int | None
) -> Runner | None:
    if _has_run(regret) and is_optimized(regret):
        _check_same("regret", regret, batched)
        return lambda rows, _: regret[rows]
    if not isinstance(regret, bool):
        raise InputError("regret: expected True, False or the result of sweep(optimize, ...).")
    if not regret:
        return None
    tight = max(min(tolerance, TOLERANCE), 1e-6 if is_double() else TOLERANCE)
    try:
        check_options(problem, tight)
    except InputError as error:
        raise InputError(f"{error} Or compare with regret=False.") from None
    alone = {"horizon": np.asarray(batched.horizon)}
    return lambda _, part: sweep(
        optimize, problem, part or alone, tolerance=tight, progress=False, block=block
    )


def _yardstick(plans: Result, chance: Chance, advance: Advance) -> RunScores:
    """The runs by chance of each scenario's plan, with the status of its optimisation."""
    scores = chance.score(chance.sampler(plans.policy, True), advance)[0]
    solved = np.repeat(code_of(plans), chance.draws.replicates)
    return scores._replace(code=np.maximum(solved, scores.code))


def _check_same(key: str, result: Result | StochasticReplanned, batched: Problem) -> None:
    """A run of another problem, or of other scenarios, would not be comparable."""
    theirs, remedy = result.problem, "Run it on this problem and these scenarios."
    if np.shape(result.ok) != np.shape(batched.horizon):
        raise InputError(
            f"{key}: it has {len(result):,} scenarios, not {count_rows(batched):,}. {remedy}"
        )
    # Pulses add a term for their cost.
    run = rollout_of(result) if isinstance(result, Result) else replicates_of(result).run
    record = run.pulses
    model = with_pulse_term(batched, record.pulses if record else ()).model
    if theirs.model != model:
        raise InputError(f"{key}: it is a run of another model. {remedy}")
    decisions = {name: theirs.parameters[name] for name in model.decisions}
    ours = {**batched.parameters, **decisions, "horizon": batched.horizon}
    for name, values in {**theirs.parameters, "horizon": theirs.horizon}.items():
        if not np.allclose(values, ours.get(name, values), rtol=1e-12, atol=0, equal_nan=True):
            raise InputError(f"{key}: it was run with other values of {name}. {remedy}")


def _score(runner: Runner, scenarios: Scenarios, tolerance: float, advance: Advance) -> Scored:
    """Each scenario's numbers, a few whole runs, and a note on the runs that failed."""
    count = count_rows(scenarios)
    shown = np.random.default_rng(0).choice(count, min(count, SAMPLES), replace=False)
    parts, samples, reason = [], [], ""
    for rows in np.array_split(np.arange(count), -(-count // CHUNK)):
        result = runner(rows, take_rows(scenarios, rows))
        parts.append(part := RunScores.of(result, tolerance))
        if (kept := np.isin(rows, shown) & part.ran).any():
            samples.append(result[kept])
        if not reason and not part.ran.all():
            reason = f"Scenario {rows[part.ran.argmin()]}: {result[part.ran.argmin()].message}"
        advance(len(rows))
    scores = jax.tree.map(lambda *each: np.concatenate(each), *parts)
    note = f"{np.sum(~scores.ran):,} runs failed. They have no cost, and count as violations."
    return scores, samples, [f"{note} {reason}"] if reason else []


def _caveats(given: Any, by_chance: bool) -> list[str]:
    if isinstance(given, SolveRecord) and (count := np.count_nonzero(given.failed_solves)):
        runs = "runs" if by_chance else "scenarios"
        return [f"in {count:,} {runs} a solve failed, and the plan before it stayed in force."]
    if not _has_run(given) and hasattr(given, "policy") and not np.all(getattr(given, "ok", True)):
        return [f"it comes from a result whose status is {given.status}."]
    if _has_run(given) and is_optimized(given):
        return ["each scenario has a plan of its own, which was made knowing that scenario."]
    if _has_run(given) and by_chance:
        return ["its controls were recorded without chance, and are replayed as fixed plans."]
    return []


def _tuned_on(given: Any, problem: Problem, tests: Scenarios) -> np.ndarray:
    """Which of `tests` are among the scenarios of a result, to twelve digits."""
    count = count_rows(tests)
    tuned = (
        None
        if _has_run(given) or isinstance(given, SolveRecord)
        else getattr(given, "scenarios", None)
    )
    if not isinstance(tuned, Mapping) or not tuned:
        return np.zeros(count, bool)
    nominal = {**problem.parameters, "horizon": problem.horizon}
    nominal |= {name: nominal[series.key] for name, series in problem.model.series.items()}
    names, dtype = sorted({*tuned, *tests}), np.result_type(*map(np.asarray, tuned.values()), "f4")

    def keys(table: Mapping[str, Any]) -> list[bytes]:
        absent = {name: nominal.get(problem.model.pieces_of(name)[0], np.inf) for name in names}
        rows = len(np.atleast_1d(next(iter(table.values()))))
        columns = [
            np.reshape(table[n], (rows, -1))
            if n in table
            else np.tile(np.ravel(absent[n]), (rows, 1))
            for n in names
        ]
        digits, exponent = np.frexp(np.hstack(columns).astype(dtype).astype(float))
        return [row.tobytes() for row in np.ldexp(np.round(digits, 12), exponent) + 0.0]

    before = set(keys(tuned))
    return np.array([key in before for key in keys(tests)])
