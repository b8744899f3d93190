"""`tune`: one policy for many scenarios."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..checks import check_int, is_number
from ..configuration import is_staging, is_traced
from ..errors import InputError
from ..model.control_bounds import control_settings
from ..model.policy import (
    Feedback,
    Recurrent,
    Stepwise,
    Timetable,
    as_schedule,
    deciding,
    digest_of,
)
from ..model.problem import Problem, as_floats, check_problem
from ..optimization.api import check_options, refuse_swept_decisions
from ..policies.bounded import traits_of
from ..policies.feedback import check_fixed_horizon
from ..policies.timetables import Steps
from ..results.result import Result
from ..runtime.blocks import repeat_rows, take_rows
from ..runtime.trees import split_static
from ..scenarios.broadcast import broadcast_problem
from ..scenarios.columns import ScenariosLike
from ..scenarios.job import Batch, Job
from ..simulation.api import choose_integrator
from ..status import TOLERANCE
from ..stochastic.api import check_process, refuse_without_chance
from ..stochastic.replicates import Draws
from .age_refinement import checked_once, confirm_each
from .chance.api import tune_by_chance
from .chance.result import TunedByChance
from .chance.solve import PROBABILITY
from .levels import LevelDriver, needs_search, on_grid
from .record import TuningRecord
from .restarts import DEFAULT_STARTS, TuningDriver, tune_once
from .result import Tuned
from .scenarios import decision_bounds, scenario_product, shared_columns
from .task import TuningMethod, TuningTask

if TYPE_CHECKING:
    import optax


_BATCH, _TRACED_STEPS = 64, 2  # empirical defaults; a traced tuning cannot refine its steps


def tune(
    problem: Problem,
    policy: Timetable | Feedback | Stepwise | Result | Tuned | None = None,
    scenarios: ScenariosLike | None = None,
    *,
    risk: str = "mean",
    probability: float | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    iterations: int = 20_000,
    starts: int = DEFAULT_STARTS,
    batch: int | None = None,
    steps: int | None = None,
    tolerance: float = TOLERANCE,
    stochastic: str | None = None,
    replicates: int | None = None,
    seed: int = 0,
) -> Tuned:
    """Find one policy for all `scenarios`, which minimises a risk measure of their costs.

    Let p be the numbers of the policy, and any decisions of the problem.
    In scenario i of N, let J_i(p) be the cost, and g_i(p) the
    largest violation of any constraint at any time, relative to its bound. `tune` solves

        minimise    risk(J_1(p), ..., J_N(p))
        subject to  #{i : g_i(p) <= tolerance} / N >= probability

    where the risk measure is one of

        "mean"      sum_i J_i / N
        "cvar:a"    min over c of  c + sum_i max(J_i - c, 0) / ((1 - a) N)
        "worst"     max_i J_i

    For CVaR, see Rockafellar and Uryasev, "Optimization of conditional value-at-risk". The method
    is an augmented Lagrangian, and finds a local optimum. It works under `jax.jit`, `jax.vmap`
    and `sweep`, and has no derivatives. To test the policy on other scenarios, use `compare`.

    With `stochastic`, the same holds over the replicates of the flows as random events. The policy
    is then judged on new replicates of the discrete process, and is at best "ok".

    Args:
        problem: The problem, whose values hold wherever a scenario gives none.
        policy: The kind of policy, and the initial guess: one of `epijax.policies`, a `Feedback`
            or `Timetable` whose float arrays are to be tuned, a `Stepwise`, or an earlier result.
            By default, a plan with a value for each control interval.
        scenarios: As for `sweep`, and equally likely. By default, the problem alone.
        risk: "mean", "worst", or "cvar:" and a level. "cvar:0.9" is the mean of the costliest 10%.
        probability: The fraction of the scenarios in which all constraints must hold together.
            By default, 1, or 0.95 under chance. The others may violate them by any amount.
        optimizer: Any Optax optimiser. The default is BFGS, or L-BFGS above 2,000 variables.
        iterations: The most gradient evaluations of one attempt.
        starts: How many initial guesses to tune from. The best result is kept. With more than
            one, many random policies are simulated, and the best of them are among the guesses.
        batch: How many scenarios are differentiated at once, which bounds the memory. By default
            64, and more if that does not converge.
        steps: RK4 steps in each control interval. By default, as many as accuracy needs.
        tolerance: By what fraction of its bound a constraint may be exceeded.
        stochastic: "exact", "binomial" or "diffusion", to tune under chance. With "binomial", that
            process judges the policy. Otherwise "exact" does, unless it has too many events.
        replicates: How many of each scenario to search on. Ten times as many judge the policy.
            By default about 1,000 in all, and more for a probability or a CVaR above 0.95.
        seed: Of the replicates. None of them is one that `simulate` draws, with any seed.

    Returns:
        The policy, with its cost and violations. The status is "optimal" if the first-order
        conditions hold among policies of its kind, and an adaptive integration of every scenario
        verifies the cost and the constraints. A feedback rule that is only feasible is "ok".
        So is a plan for controls with levels, unless every such plan was tried.

    Example:
        One vaccination campaign that respects the ICU capacity at each of three transmission
        rates. It has to suit the highest, 0.18, whose exact optimum stops on day 49.67.

        >>> import epijax as ej
        >>> problem = ej.models.sir_icu()
        >>> on_then_off = ej.policies.BangBang(problem, switches=1)
        >>> tuned = ej.tune(problem, on_then_off, {"beta": [0.16, 0.17, 0.18]})
        >>> tuned.status, round(float(tuned.policy.times["v"][0]), 1)
        ('optimal', 49.7)
    """
    problem = as_floats(check_problem(problem))
    search = optimizer, iterations, starts, batch, steps, tolerance
    given = _TuneOptions(risk, probability, *search, stochastic, replicates, seed)
    if not (is_traced((problem, policy, scenarios)) or is_staging()):
        return _as_result(*given.solve_one(problem, policy, scenarios))
    if stochastic is not None:
        raise InputError("stochastic: a tuning under chance cannot be traced. Use sweep.")
    columns = shared_columns(problem, scenarios)
    batched, start = broadcast_problem(problem, columns), _as_tunable(problem, policy)
    needs_search(problem, batched, start)  # for its checks
    arrays, method = _initial_arrays(start, batched), given.method(start, batched, _TRACED_STEPS)
    outcome = tune_once(method, task := given.task(batched), arrays)
    if problem.model.age_grids:
        outcome = checked_once(method, task, outcome)
    return Tuned(problem, columns, given.record(outcome, method, policy))


def tune_with_record(problem: Problem, *inputs: Any, **options: Any) -> tuple[Tuned, TuningRecord]:
    """`tune` for the command line, which reports more than the result's public fields."""
    fields = _TuneOptions.of(options).solve_one(as_floats(problem), *inputs)
    return _as_result(*fields), fields[2]


def _as_result(*fields: Any, **named: Any) -> Tuned:
    """Under chance, a `Judgement` follows the fields of a `Tuned`."""
    return (Tuned if len(fields) == 3 else TunedByChance)(*fields, **named)


def _tune_all(batch: Batch, /, policy: Any = None, scenarios: Any = None, **options: Any) -> Tuned:
    """A separate tuning for each scenario of `batch`."""
    fields = _TuneOptions.of(options).solve(batch, policy, scenarios)
    return _as_result(*fields, _varied=batch.varied)


TUNE = Job(tune, _tune_all, has_rollout=False)


@dataclasses.dataclass
class _TuneOptions:
    """The options of `tune`, checked."""

    risk: str
    probability: Any
    optimizer: Any
    iterations: int
    starts: int
    batch: int | None
    steps: int | None
    tolerance: float
    stochastic: Any
    replicates: Any
    seed: Any

    @classmethod
    def of(cls, options: dict[str, Any]) -> "_TuneOptions":
        return cls(**(tune.__kwdefaults__ or {}) | options)

    def __post_init__(self) -> None:
        self.risk, self.tail = _parse_risk(self.risk)
        self.draws = Draws.of(self.replicates, self.seed)
        if self.stochastic is None:
            refuse_without_chance(replicates=self.replicates, seed=self.draws.seed or None)
        usual = 1 if self.stochastic is None else PROBABILITY
        p, optimizer = usual if self.probability is None else self.probability, self.optimizer
        if is_traced(p) or not (is_number(p) and 0 < p <= 1):
            raise InputError(f"probability: expected a number in (0, 1], such as 0.95, not {p!r}.")
        if optimizer is not None and not all(hasattr(optimizer, f) for f in ("init", "update")):
            raise InputError(
                f"optimizer: expected one of Optax, such as optax.adam(0.05), not {optimizer!r}."
            )
        self.iterations = check_int("iterations", self.iterations, 1, 10**8)
        self.starts = check_int("starts", self.starts, 1, 10**6)
        self.batch = None if self.batch is None else check_int("batch", self.batch, 4, 10**7)
        self.probability, self.steps = float(p), choose_integrator(steps=self.steps).steps

    def method(self, policy: Any, scenarios: Problem, steps: int) -> TuningMethod:
        check_options(scenarios, self.tolerance)
        sizes = self.batch or _BATCH, self.steps or steps
        first = (0,) * np.ndim(scenarios.horizon)
        digest = digest_of(jax.tree.map(lambda x: x[first], scenarios), policy)
        readings = policy.readings_needed(scenarios) if isinstance(policy, Recurrent) else None
        return TuningMethod(
            split_static(policy)[1], traits_of(policy), *sizes, self.optimizer, digest, readings
        )

    def task(self, scenarios: Problem) -> TuningTask:
        *rows, count = np.shape(scenarios.horizon)
        exempt = min(math.floor((1 - self.probability) * count + 1e-9), count - 1)
        numbers = max(self.tail, 1 / count), exempt, self.tolerance, self.iterations
        filled: tuple[Any, Any, Any, Any] = as_floats(tuple(np.full(rows, x) for x in numbers))
        return TuningTask(scenarios, *filled, decision_bounds(scenarios))

    def record(self, outcome: Any, method: TuningMethod, policy: Any) -> TuningRecord:
        is_plan = not isinstance(getattr(policy, "policy", policy), Feedback | Timetable)
        asked = self.risk, self.probability, float(self.tolerance)
        return TuningRecord(outcome, method.skeleton, is_plan, *asked)

    def solve(self, batch: Batch, policy: Any, scenarios: Any) -> tuple[Any, ...]:
        """The fields of a `Tuned`, with a tuning for each row of `batch`."""
        columns = shared_columns(batch.problem, scenarios)
        refuse_swept_decisions(batch.problem, [*batch.varied, *columns])
        pairs = scenario_product(batch.problem, batch.scenarios, columns)
        start, (rows, count) = _as_tunable(batch.problem, policy), pairs.horizon.shape
        method = self.method(start, pairs, 1)
        if rows == 1:
            arrays = repeat_rows(_initial_arrays(start, take_rows(pairs, 0), policy is None), 1)
        else:
            arrays = jax.vmap(lambda row: _initial_arrays(start, row, policy is None))(pairs)
        # Tunings of few scenarios share the vector lanes.
        lanes = 16 if jax.default_backend() == "cpu" else 4096
        size = batch.block or (1 if rows == 1 else max(lanes // count, 1))
        task = self.task(pairs)
        kind = LevelDriver if needs_search(batch.problem, pairs, start) else TuningDriver
        if self.stochastic is not None:
            check_process(take_rows(pairs, (0, 0)), self.stochastic, self.steps)
            outcome, judgement = tune_by_chance(self, kind, method, task, arrays, batch.advance)
            record = self.record(outcome, method, policy)
            return batch.scenarios, repeat_rows(columns, rows), record, judgement
        driver = kind(method, task, size, self.steps is None, self.batch is None)
        outcome = driver.solve(arrays, self.starts, batch.advance)
        if batch.problem.model.age_grids:
            outcome = confirm_each(driver, outcome)
        return batch.scenarios, repeat_rows(columns, rows), self.record(outcome, method, policy)

    def solve_one(self, problem: Problem, policy: Any, scenarios: Any) -> Any:
        batch = Batch(problem, repeat_rows(problem, 1), (), same_horizon=True)
        return take_rows(self.solve(batch, policy, scenarios), 0)


def _parse_risk(risk: Any) -> tuple[str, float]:
    """Its usual spelling, and the costliest fraction of the scenarios that it averages."""
    kind, _, level = str(risk).lower().replace(" ", "").partition(":")
    if not level and kind in ("mean", "worst"):
        return kind, float(kind == "mean")
    with contextlib.suppress(ValueError):
        if kind == "cvar" and 0 <= float(level) < 1:
            return f"cvar:{float(level):g}", 1 - float(level)
    raise InputError(
        f'risk: cannot read {risk!r}. Write "mean", "worst", or "cvar:" and a level from 0 to '
        'below 1: "cvar:0.9" is the mean of the costliest 10% of the scenarios.'
    )


def _as_tunable(problem: Problem, policy: Any) -> Any:
    """A `Feedback` or a `Timetable`, with a first value for each decision."""
    tunable, names = _of_tunable_kind(problem, policy), problem.model.decisions
    given = as_schedule(problem, getattr(policy, "policy", policy)).decisions if names else {}
    first = {name: jnp.asarray(given.get(name, problem.parameters[name]), float) for name in names}
    return deciding(tunable, first) if names else tunable


def _of_tunable_kind(problem: Problem, policy: Any) -> Any:
    if isinstance(policy, Mapping | str) or hasattr(policy, "columns"):
        raise InputError(
            "policy: expected one of epijax.policies, a Feedback, or an earlier result. "
            "If these are the scenarios, write tune(problem, scenarios=...)."
        )
    policy = getattr(policy, "policy", policy)
    if policy is None:
        return Steps(problem)
    if as_schedule(problem, policy).pulses:
        raise InputError("policy: pulses cannot be tuned. Give the policy without them.")
    if isinstance(policy, Stepwise):
        return Steps.like(
            problem, on_grid(problem, policy) if problem.model.level_specs else policy
        )
    if isinstance(policy, Feedback):
        check_fixed_horizon(problem)
    if not (problem.model.decisions or jax.tree.leaves(eqx.filter(policy, eqx.is_inexact_array))):
        raise InputError(
            f"policy: this {type(policy).__name__} has nothing to tune. Hold its numbers in "
            "float arrays, as in jnp.array(0.5)."
        )
    return policy


def _initial_arrays(policy: Any, scenarios: Problem, fit_horizon: bool = False) -> Any:
    """The arrays of `policy`, whose controls then lie within the bounds of every scenario."""
    if traits_of(policy).within_bounds:
        low, high = (control_settings(scenarios, end, policy.controls) for end in ("min", "max"))
        low, high = low.max(0), high.min(0)
        if not is_traced(low) and (low > high).any():
            raise InputError(
                f"controls.{policy.controls[np.argmax(low > high)]}: no value lies within its "
                "bounds in every scenario. Widen the bounds, or tune the scenarios separately."
            )
        policy = policy.within(low, high)
    if names := scenarios.model.decisions:
        low, high = decision_bounds(scenarios)
        inside = jnp.clip(jnp.stack([policy.decisions[name] for name in names]), low, high)
        policy = deciding(policy, dict(zip(names, inside, strict=True)))
    if fit_horizon:  # a sweep may vary it
        horizon = policy.horizon.at[1].set(scenarios.horizon[0])
        horizon = horizon if "end" in policy.shares else jnp.full(2, horizon[1])
        policy = eqx.tree_at(lambda p: p.horizon, policy, horizon)
    return split_static(policy)[0]
