"""Make the age grid part of what "optimal" confirms.

A plan is replayed on ever finer grids until its cost and constraints are known. If the optimiser
had them wrong, it solves again from the plan, with every cell halved. A constraint that peaks at a
corner converges too slowly for that, so what is left of its error is taken off its bound instead
(a back-off). That is at most 1% of the bound, since it also acts at times that do not need it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..configuration import is_staging, is_traced
from ..integrate.attempt import Integrator
from ..integrate.rollout import Rollout
from ..model.formula import Formula
from ..model.policy import Schedule
from ..model.problem import Problem, as_floats, extend_problem
from ..model.regrid import can_halve, coarsened, halved
from ..results.base import code_of
from ..results.result import Result, has_optima, rollout_of
from ..runtime.blocks import set_rows
from ..simulation.age_check import ACCURACY, Confirmed, confirm_one, cost_accuracy
from ..simulation.api import checked_once, rerun_one, simulate_schedule
from ..simulation.batch import confirm_plans
from ..status import Status

_MOST_BACK_OFF, MOST_SOLVES = 0.01, 8
_JUDGED = (Status.OPTIMAL, Status.INFEASIBLE)  # verdicts that rest on the grid

# Solves a problem, from an earlier plan if there is one.
Solve = Callable[[Problem, Result | None], Result]


class Correction(NamedTuple):
    """A problem on some age grid, and what is taken off each bound. It may have many scenarios."""

    problem: Problem
    back_off: np.ndarray

    @classmethod
    def none(cls, problem: Problem) -> "Correction":
        return cls(problem, np.zeros(len(problem.model.constraints)))

    def further(self, change: Any, sizes: Any, same_cost: bool) -> "Correction | None":
        """What to try next, if each violation must fall by `change`. None at the limits."""
        wanted = self.back_off + change * sizes
        if same_cost and np.all(abs(wanted) <= _MOST_BACK_OFF * sizes):
            return self._replace(back_off=wanted)
        return self.none(halved(self.problem)) if can_halve(self.problem) else None

    @property
    def posed(self) -> Problem:
        """The problem to solve."""
        problem, added, constraints = self.problem, {}, []
        if not self.back_off.any():
            return problem
        for own, amount in zip(problem.model.constraints, self.back_off, strict=True):
            added[name := f"back_off.{own.name}"] = np.full(np.shape(problem.horizon), amount)
            constraints.append(own._replace(bound=_Shifted(own.bound, own.sign, name)))
        return as_floats(extend_problem(problem, added, constraints=tuple(constraints)))


def solve_confirmed(problem: Problem, solve: Solve, tolerance: float) -> Result:
    """The plan from `solve`, which is "optimal" only if a finer age grid confirms it."""
    plan = solve(problem, None)
    if is_traced(plan) or is_staging():
        code = checked_once(
            Integrator(), problem, _schedule(plan), rollout_of(plan), code_of(plan), tolerance
        )
        return dataclasses.replace(plan, _code=code)
    return _settled(plan, solve, tolerance)


def confirm_each(plans: Result, solve: Solve, tolerance: float) -> Result:
    """The same for a batch. A plan that fails is solved again by itself, on its own grid."""
    run, code, iterations = jax.tree.map(
        np.array, (rollout_of(plans), code_of(plans), plans.iterations)
    )
    optimal = code <= Status.OPTIMAL
    as_simulated = np.where(np.isin(code, _JUDGED) & run.accurate, Status.OK, code)
    found = confirm_plans(plans.problem, run, as_simulated, tolerance / 2)
    holds = np.all(_violations(found.run) + found.uncertainty <= tolerance, -1)
    stands = (found.code == Status.OK) & ~found.refined & holds
    for k in np.flatnonzero((optimal & ~stands) | found.refined).tolist():
        plan = _settled(plans[k], solve, tolerance)
        own = rollout_of(plan)
        own = own._replace(states=coarsened(own.states, plan.problem.model, plans.problem.model))
        set_rows((run, code, iterations), k, (own, code_of(plan), plan.iterations))
    return dataclasses.replace(plans, _run=run, _code=code, iterations=iterations)


def _settled(plan: Result, solve: Solve, tolerance: float) -> Result:
    correction, iterations = Correction.none(plan.problem), plan.iterations
    optima = plan.optima if has_optima(plan) else None
    for solves in range(1, MOST_SOLVES + 1):
        problem, own, code = correction.problem, rollout_of(plan), code_of(plan)
        found = _replayed(correction, plan, tolerance)
        run, known = found.run, found.code == Status.OK
        if not plan.ok and not found.refined:
            break
        accuracy = cost_accuracy(problem.model) if can_halve(problem) else ACCURACY
        same_cost = bool(plan.ok) and has_same_cost(problem, own.terms, run.terms, accuracy)
        highest = _violations(run) + found.uncertainty
        # A bound that binds the optimiser but not the replay has made the plan too cautious.
        binds = (_violations(own) > -tolerance) & (highest < -2 * max(tolerance, ACCURACY))
        wrong = (highest > tolerance) | binds
        if known and same_cost and not wrong.any():
            break
        code = np.int32(Status.INACCURATE) if plan.ok else code
        change = np.where(wrong, highest - tolerance / 2, 0)
        further = correction.further(change, np.array(run.sizes), same_cost)
        if not known or further is None or solves == MOST_SOLVES:
            break
        correction, plan = further, solve(further.posed, plan)
        iterations = iterations + plan.iterations
    plan = dataclasses.replace(
        plan, problem=problem, _run=run, _code=code, iterations=iterations, _optima=optima
    )
    if not correction.back_off.any():
        return plan
    share = np.max(abs(correction.back_off) / run.sizes)
    note = (
        f"To offset the error of the age grid, the optimiser moved a bound by {share:.2%}, so a "
        "slightly cheaper plan may exist. More cells narrow that gap."
    )
    # Its last iterate belongs to the problem with those bounds.
    return dataclasses.replace(plan, _kkt_point=None, _note=note)


def _replayed(correction: Correction, plan: Result, tolerance: float) -> Confirmed:
    """The plan's rollout against the true bounds, on a grid that is fine enough."""
    problem, run = correction.problem, rollout_of(plan)
    if correction.back_off.any():
        replay = simulate_schedule(Integrator(), problem, _schedule(plan))
        run = run._replace(excess=rollout_of(replay).excess, sizes=rollout_of(replay).sizes)
    code = np.int32(Status.OK if code_of(plan) in _JUDGED and run.accurate else code_of(plan))
    rerun = rerun_one(Integrator(), _schedule(plan))
    return confirm_one(problem, run, code, rerun, tolerance / 2)


def _schedule(plan: Result) -> Schedule:
    return Schedule(plan.policy.time, dict(plan.policy.values), decisions=plan.decisions)


def _violations(run: Rollout) -> np.ndarray:
    """With the constraints on the last axis."""
    return np.moveaxis(
        np.reshape(run.violations, (len(run.excess), *np.shape(run.accurate))), 0, -1
    )


def has_same_cost(problem: Problem, terms: Any, replayed: Any, accuracy: float) -> bool:
    """A peak may lie at a corner, and so has the leeway of a constraint."""
    allowed = [_MOST_BACK_OFF if t.kind == "peak" else accuracy for t in problem.model.terms]
    change = abs(np.subtract(terms, replayed))
    return bool(np.all(change <= np.multiply(allowed, np.abs(replayed).sum())))


@dataclasses.dataclass(frozen=True)
class _Shifted(Formula):
    """A bound, less `sign` times a parameter."""

    bound: Formula
    sign: float
    parameter: str

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.bound.names, self.parameter)

    def __call__(self, scope: Any) -> Array:
        return scope.of(self.bound) - self.sign * scope[self.parameter]
