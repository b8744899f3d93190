"""Controls with levels: which policies can keep them, and the best plan for all scenarios.

The plan is tuned as if its controls were continuous, and `best_plan` searches from there. If there
are continuous controls, decisions or a free horizon too, the search alternates with tuning those.
Since they can make up for a violation, each round allows the search one of `_SLACKS`. The search is
scaled down for more than `_FULL_EFFORT` scenarios times compartments times intervals. The constants
are empirical.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..configuration import is_staging, is_traced
from ..discrete.rules import Rules
from ..discrete.search import best_plan
from ..errors import InputError
from ..integrate.attempt import Integrator
from ..model.model import INITIAL_TIME, Scope
from ..model.policy import Schedule, Stepwise, as_schedule, taken_by
from ..model.problem import Problem
from ..model.time_grid import even_times
from ..policies import BangBang, Steps, Threshold
from ..policies.bounded import Bounded
from ..runtime.blocks import count_rows, set_rows, take_rows
from ..runtime.fused import Fused
from ..simulation.api import rollout_with_status
from ..status import Status
from .margins import tightened
from .restarts import TuningDriver
from .task import TuningTask
from .verification import TuningOutcome

_SLACKS = 0, 0.03, 0.1, 0.3, 0, 0
_FULL_EFFORT, _RUNS_AT_ONCE = 16 * 4 * 100, 2**15


def on_grid(problem: Problem, plan: Stepwise) -> Stepwise:
    """`plan` for every control, at the middle of each control interval."""
    schedule, model = as_schedule(problem, plan), problem.model
    grid = even_times(problem, schedule.time[-1])
    pieces = jnp.searchsorted(schedule.time[1:-1], (grid[:-1] + grid[1:]) / 2)
    rests = zip(model.controls, model.setting("rest", problem.parameters), strict=True)
    values = {name: jnp.full(problem.intervals, rest) for name, rest in rests}
    return Stepwise(grid, values | {name: u[pieces] for name, u in schedule.values.items()})


def needs_search(problem: Problem, scenarios: Problem, policy: Any) -> bool:
    """Whether `policy` is a plan for controls with levels. One that would break them is refused."""
    model = problem.model
    specs = [spec for spec in model.level_specs if spec.name in _controls_of(problem, policy)]
    if not specs:
        return False
    name, is_rule = specs[0].name, isinstance(policy, Threshold)
    if not is_rule and (is_traced((scenarios, policy)) or is_staging()):
        raise InputError(
            f"controls.{name}: a plan with levels cannot be tuned under jit or vmap. Use sweep."
        )
    for spec in specs:
        control = model.control_specs[model.controls.index(spec.name)]
        timing = [spec.min_duration, spec.max_switches, control.rest, control.start]
        formulas = [*spec.levels, *(() if is_rule else filter(None, timing))]
        read = model.inputs(name for formula in formulas for name in formula.names)
        if control.is_delayed and not is_rule:
            read.add(INITIAL_TIME)
            if problem.free_horizon:
                raise InputError(f"controls.{spec.name}: start needs a fixed time.horizon here.")
        for varied in sorted(read & scenarios.parameters.keys()):
            column = scenarios.parameters[varied]
            if not is_traced(column) and (np.ptp(column, axis=-1) > 0).any():
                raise InputError(
                    f"controls.{spec.name}: its settings depend on {varied!r}, which the scenarios "
                    "vary, and one policy needs one set of them. Sweep over that instead."
                )
    if is_rule or (isinstance(policy, BangBang) and _keeps_levels(scenarios, policy)):
        return False
    if isinstance(policy, Steps) and len(specs) == len(model.level_specs):
        grid = even_times(problem, 1.0)
        if policy.cuts.shape == grid.shape and np.allclose(policy.cuts, grid):
            return True
    raise InputError(
        f"policy: this {type(policy).__name__} cannot keep the levels, min_duration and "
        f"max_switches of {name!r}. Leave the policy out for a plan on the problem's intervals, "
        "use a Threshold, or let the policy set only the other controls."
    )


def _controls_of(problem: Problem, policy: Any) -> Any:
    if isinstance(policy, Bounded):
        return policy.controls
    schedule, model = as_schedule(problem, policy), problem.model
    state = model.pack(model.initial_state(problem.parameters))
    return {*schedule.values, *schedule.decided(problem, jnp.zeros(()), state)}


def _keeps_levels(scenarios: Problem, policy: BangBang) -> bool:
    """Whether it is allowed at any switching times, in each tuning."""
    for row in range(count_rows(scenarios)):
        problem = take_rows(scenarios, (row, 0))
        rules, model = Rules.of(problem), problem.model
        scope = Scope(model, problem.parameters)
        for k, spec in enumerate(model.level_specs):
            control = model.control_specs[rules.columns[k]]
            ends = [scope.of(control.min), scope.of(control.max)]
            fits = np.array_equal(ends, rules.levels[k][[0, -1]]) and not control.is_delayed
            fits &= len(policy.shares["arcs"]) <= rules.first.switches[k]
            if spec.name in policy.controls and not (fits and scope.of(spec.min_duration) == 0):
                return False
    return True


class LevelDriver(TuningDriver):
    """Tunes `Steps` on the problem's grid, of which some have levels."""

    def solve(self, arrays: Any, starts: int, advance: Callable[[float], None]) -> TuningOutcome:
        """The best plans found. `arrays` count as known plans."""
        best = super().solve(arrays, starts, lambda done: advance(done / 2))
        for k in range(count_rows(self.tasks)):
            if best.code[k] != Status.INVALID:
                task, relaxed, known = take_rows((self.tasks, best, arrays), [k])
                driver = TuningDriver(self.method, task, 1, self.may_refine, self.may_widen)
                set_rows(best, np.array([k]), _with_levels(driver, relaxed, known))
            advance(0.5)
        return best


def _with_levels(driver: TuningDriver, relaxed: TuningOutcome, known: Any) -> TuningOutcome:
    """Of a driver with one tuning."""
    task, row = take_rows(driver.tasks, 0), np.arange(1)
    problem = take_rows(task.scenarios, 0)
    model, rules = problem.model, Rules.of(problem)
    names = [spec.name for spec in model.level_specs]
    columns = [known.controls.index(name) for name in names]
    is_mixed = len(known.controls) > len(names) or bool(model.decisions) or problem.free_horizon
    holding = dataclasses.replace(driver.method, held=tuple(columns))
    size = count_rows(task.scenarios) * len(model.compartments) * problem.intervals

    def plan_of(arrays: Any) -> Stepwise:
        steps = driver.method.skeleton.join(take_rows(arrays, 0))
        plan = steps(problem)
        return Stepwise(plan.time, plan.values, decisions=taken_by(steps))

    def levels_of(arrays: Any) -> np.ndarray:
        values = plan_of(arrays).values
        return np.stack([values[name] for name in names], -1)

    best, iterations, tried = None, relaxed.iterations, set()
    for slack in _SLACKS if is_mixed else _SLACKS[:1]:
        if slack and not model.constraints:
            continue
        others = relaxed if best is None or slack else best
        found = best_plan(
            rules,
            _Judge(task, plan_of(others.arrays), rules),
            levels_of(relaxed.arrays),
            tolerance=max(float(task.tolerance), slack),
            effort=min(_FULL_EFFORT / size, 1),
            known=levels_of(known if best is None else best.arrays),
        )
        if found.plan.tobytes() in tried:
            continue
        tried.add(found.plan.tobytes())
        known = jax.tree.map(np.array, others.arrays)
        weak, full = known.ends[0][:, columns]
        strengths = (rules.values(found.plan) - weak) / np.where(full == weak, 1, full - weak)
        known.shares["levels"][0][:, columns] = strengths
        now = _judged(driver, relaxed, known, found.exhaustive and not is_mixed)
        if is_mixed:
            tuned = dataclasses.replace(driver, method=holding).attempt(row, known)
            iterations = iterations + tuned.iterations
            now = min(now, _judged(driver, relaxed, tuned.arrays, False), key=_rank)
        best = now if best is None else min(best, now, key=_rank)
    assert best is not None
    bound = np.where(relaxed.code == Status.OPTIMAL, relaxed.score.cost, np.nan)
    if best.code <= Status.OPTIMAL and not bound <= best.score.cost:  # a poor local optimum
        again = driver.attempt(row, best.arrays)
        bound = np.fmin(bound, np.where(again.code == Status.OPTIMAL, again.score.cost, np.nan))
    return best._replace(iterations=iterations, relaxed_cost=bound)


def _judged(driver: TuningDriver, like: TuningOutcome, arrays: Any, is_best: bool) -> TuningOutcome:
    """The outcome of a plan, which rests on its adaptive rollouts alone."""
    rollouts, score = driver.score(np.arange(1), arrays)
    code = np.select(
        [
            ~rollouts.finite.all(1),
            ~rollouts.accurate.all(1),
            score.violation > driver.tasks.tolerance,
        ],
        [Status.INVALID, Status.INACCURATE, Status.INFEASIBLE],
        Status.OPTIMAL if is_best else Status.OK,
    )
    like = like._replace(
        rival=np.full(1, np.inf), error_ratio=np.zeros(1), is_exhaustive=np.full(1, is_best)
    )
    return like._replace(arrays=arrays, rollouts=rollouts, score=score, code=code)


def _rank(outcome: TuningOutcome) -> tuple[float, float]:
    excess = 0 if outcome.code <= Status.OPTIMAL else outcome.score.violation.item()
    return excess, outcome.score.cost.item()


def _roll_out(schedule: Schedule, problem: Problem, levels: Any) -> Any:
    own = {spec.name: u for spec, u in zip(problem.model.level_specs, levels.T, strict=True)}
    schedule = dataclasses.replace(schedule, values=schedule.values | own)
    run, code = rollout_with_status(Integrator(), problem, schedule, series=False)
    relative = tuple(tightened(problem, run.violations))
    return run._replace(excess=relative, sizes=(jnp.ones(()),) * len(relative)).score, code


_roll_out_each = Fused(_roll_out, blocks=(256, 16384))


@dataclasses.dataclass
class _Judge:
    """From plans to their risk and violation, with all else as in `others`."""

    task: TuningTask
    others: Stepwise
    rules: Rules

    def __call__(self, plans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        others, count = self.others, count_rows(self.task.scenarios)
        schedule = Schedule(others.time, others.values, decisions=others.decisions)
        parts = []
        for part in np.array_split(plans, min(-(-len(plans) * count // _RUNS_AT_ONCE), len(plans))):
            problems = take_rows(self.task.scenarios, np.tile(np.arange(count), len(part)))
            levels = np.repeat(self.rules.values(part), count, 0)
            scores, code = _roll_out_each.map(schedule, problems, levels, shared=1)
            scores = np.where(code[:, None] == Status.OK, scores, np.nan)
            parts.append(np.sort(scores.reshape(len(part), count, 2), 1)[:, ::-1])
        costs, violations = np.moveaxis(np.concatenate(parts), -1, 0)  # the largest first
        weights = np.diff(np.minimum(np.arange(count + 1) / (count * self.task.tail), 1))
        return costs @ weights, violations[:, int(self.task.exempt)]
