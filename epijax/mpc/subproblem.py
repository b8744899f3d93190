"""The problem on the remaining horizon, and its solution, with soft constraints if need be.

The *history* is what each integral constraint has spent, and the height that each peak has reached.
Where no feasible plan is found, each constraint c <= 0 gets a slack control s >= 0:

    minimise  cost + penalty * mean over time of s    subject to  c / scale <= s

This is an exact penalty; see Kerrigan and Maciejowski, "Soft constraints and exact penalty
functions in model predictive control". The constants are empirical:

    _PENALTY           in typical costs, for exceeding a bound by its own size throughout
    _RESOURCE_WEIGHT   multiplies that for a constraint on a control, such as a stock of doses

All numbers have a scenario axis. Names that begin with ~ are ours: no user's name can.
"""

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from ..discrete.rules import Rules
from ..discrete.solve import solve_with_levels
from ..integrate.rollout import Rollout
from ..ipm.initialization import Start
from ..ipm.restarts import OnFailure, RestartSolver
from ..ipm.solve import COLD, WARM, IPMSolution
from ..ipm.transcription import Transcription
from ..model.control_bounds import control_settings
from ..model.expression import parse
from ..model.formula import Combined, Lookup, combined
from ..model.model import Model
from ..model.problem import Problem, as_floats, extend_problem
from ..model.specs import Constraint, ControlSpec, CostTerm
from ..runtime.blocks import repeat_rows, take_rows
from ..simulation.batch import by_name, simulate_batch
from ..status import Status

_PENALTY, _RESOURCE_WEIGHT = 1e4, 100.0


def history_parts(model: Model) -> list[Constraint | CostTerm]:
    """The parts of a problem that depend on the past: integral constraints and peak costs."""
    return [*model.constraints_of("integral"), *model.terms_of("peak")]


def with_budget_totals(problem: Problem) -> Problem:
    """`problem`, with a further term for the total of each budget, whatever its bound."""
    budgets = problem.model.constraints_of("integral")
    totals = (
        CostTerm(f"~{constraint.name}", "running", constraint.quantity) for constraint in budgets
    )
    return extend_problem(problem, {}, terms=(*problem.model.terms, *totals))


def remaining_problem(
    problem: Problem, history: Mapping[Constraint | CostTerm, np.ndarray]
) -> Problem:
    """`problem`, given what each budget has spent and how high each peak has been.

    What is spent is spread over the time left, so that tolerances still refer to the whole budget.
    """
    model, added = problem.model, {}
    terms, constraints = list(model.terms), list(model.constraints)
    for part, value in history.items():
        if isinstance(part, CostTerm):
            added[name := f"~reached.{part.name}"] = value
            floored = combined(jnp.maximum, part.formula, name)
            terms[terms.index(part)] = part._replace(formula=floored)
        else:
            added[name := f"~spent.{part.name}"] = value / problem.horizon
            charged = combined(operator.add, part.quantity, name)
            constraints[constraints.index(part)] = part._replace(quantity=charged)
    return extend_problem(problem, added, terms=tuple(terms), constraints=tuple(constraints))


def soften_constraints(
    problem: Problem, sizes: np.ndarray, max_slack: np.ndarray, penalty: np.ndarray
) -> Problem:
    """`problem`, with a slack control for each constraint, and a penalty on it.

    The penalty is on the mean slack over time. The largest may be fixed by the present state, and
    would give the plan no reason to become feasible again soon.

    Args:
        problem: What to soften.
        sizes: The scale of each constraint, with the constraints on the first axis.
        max_slack: The upper bound of each slack, relative to that scale.
        penalty: The cost of a slack of 1 at all times.
    """
    model, zero, added = problem.model, parse("0"), {}
    controls, terms, constraints = list(model.control_specs), list(model.terms), []
    for constraint, size, highest in zip(model.constraints, sizes, max_slack, strict=True):
        keys = ("lift", "unit", "top", "cost")
        slack, unit, top, cost = (f"~{key}.{constraint.name}" for key in keys)
        reads = model.inputs((*constraint.quantity.names, *constraint.bound.names))
        weight = 1.0 if reads.isdisjoint(model.controls) else _RESOURCE_WEIGHT
        at_end = constraint.kind == "terminal"
        duration = problem.horizon if constraint.kind == "integral" else 1
        added[unit] = size / duration
        added[top], added[cost] = highest, weight * penalty / (1 if at_end else problem.horizon)
        controls.append(ControlSpec(slack, zero, Lookup(top), zero, zero))
        paid = combined(operator.mul, cost, slack)
        terms.append(CostTerm(slack, "terminal" if at_end else "running", paid))
        for k, side in enumerate(constraint.sides):
            loosen = _minus_slack if side.sign > 0 else _plus_slack
            softened = combined(loosen, side.quantity, unit, slack)
            constraints.append(side._replace(name=side.name + "~" * k, quantity=softened))
    parts: dict[str, Any] = {"control_specs": controls, "terms": terms, "constraints": constraints}
    return extend_problem(problem, added, **{name: tuple(part) for name, part in parts.items()})


def _minus_slack(quantity: Any, unit: Any, slack: Any) -> Any:
    return quantity - unit * slack


def _plus_slack(quantity: Any, unit: Any, slack: Any) -> Any:
    return quantity + unit * slack


class SubproblemPlans(NamedTuple):
    plan: np.ndarray  # (scenarios, intervals, controls)
    solved: np.ndarray  # where it is not, `plan` is the one that was given
    relaxed: np.ndarray  # the plan violates a constraint, since no feasible one was found


def solve_subproblems(
    batched: Problem,
    grid: np.ndarray,
    plan: np.ndarray,
    cold: bool,
    rules: Sequence[Rules],
    tolerance: float,
    block: int | None,
) -> SubproblemPlans:
    """Optimise problems made by `remaining_problem` on a `grid`, from `plan` unless `cold`.

    If controls have levels, `rules` has each scenario's for the time that is left.
    """
    start = _start(grid, plan * np.nan if cold else plan, COLD if cold else WARM)
    on_failure: OnFailure = "stop" if batched.model.constraints else "restart"
    found = _solve(_Solver(batched, start, tolerance, block, on_failure=on_failure), rules)
    solved, relaxed = found.code <= Status.OPTIMAL, np.zeros(len(plan), bool)
    best = np.stack(found.run.controls, -1)
    rows = np.flatnonzero(~solved & (found.code != Status.INVALID))
    if batched.model.constraints and len(rows):
        best[rows], solved[rows], relaxed[rows] = _solve_softened(
            take_rows(batched, rows),
            grid,
            plan[rows],
            rules and [rules[k] for k in rows.tolist()],
            tolerance,
            block,
        )
    return SubproblemPlans(np.where(solved[:, None, None], best, plan), solved, relaxed)


def _solve(solver: RestartSolver, rules: Sequence[Rules]) -> IPMSolution:
    found = solver.solve()
    return solve_with_levels(solver, rules)[0] if rules else found


def _solve_softened(
    batched: Problem,
    grid: np.ndarray,
    plan: np.ndarray,
    rules: Sequence[Rules],
    tolerance: float,
    block: int | None,
) -> SubproblemPlans:
    """The typical cost also draws on a plan at mid-range, since the old plan may cost nothing."""
    time, controls = np.outer(batched.horizon, grid), plan.shape[-1]
    low, high = (control_settings(batched, end)[:, None] for end in ("min", "max"))

    def replay(plan: np.ndarray) -> Rollout:
        return simulate_batch(batched, time, by_name(batched, plan), block)[0]

    old, usual = replay(plan), replay((low + high) / 2 + 0 * plan)
    costs = [sum(map(np.abs, run.terms), 0 * batched.horizon) for run in (old, usual)]
    typical = np.fmax(costs[0], np.where(np.isfinite(costs[1]), costs[1] / 10, 0))
    penalty = _PENALTY * np.where(typical > 0, typical, 1)
    needed = np.fmax(np.stack(old.violations), 0)
    soft = as_floats(soften_constraints(batched, np.stack(old.sizes), 2 * needed + 1, penalty))
    slacks = np.repeat(needed.T[:, None] + 0.01, plan.shape[1], 1)
    start = _start(grid, np.concatenate([plan, slacks], -1), COLD)
    found = _solve(_Solver(soft, start, tolerance, block, on_failure="restart"), rules)
    best, solved = np.stack(found.run.controls, -1), found.code <= Status.OPTIMAL
    excess = np.max(replay(best[..., :controls]).violations, 0)
    return SubproblemPlans(best[..., :controls], solved, solved & (excess > tolerance))


def _start(grid: np.ndarray, plan: np.ndarray, relative_mu: float) -> Start:
    one = Start.at(grid, plan[0], np.nan, relative_mu)
    return as_floats(repeat_rows(one, len(plan))._replace(controls=plan))


class _FlooredPeaks(Transcription):
    """Imposes max(height, floor) <= e as two inequalities, so that the NLP has no kink.

    The floor is the height reached already, which is -inf at the first solve.
    """

    @functools.cached_property
    def heights_and_floors(self) -> list[list[CostTerm]]:
        """Each peak cost of `remaining_problem`, as a term for each argument of its maximum."""
        return [
            [peak._replace(formula=part) for part in cast(Combined, peak.formula).parts]
            for peak in self.model.terms_of("peak")
        ]

    @property
    def peaks(self) -> tuple[CostTerm, ...]:
        return tuple(height for height, _ in self.heights_and_floors)

    @functools.cached_property
    def inequalities(self) -> tuple[Constraint | CostTerm, ...]:
        return (*super().inequalities, *(floor for _, floor in self.heights_and_floors))


_Solver = functools.partial(RestartSolver, transcription=_FlooredPeaks)
