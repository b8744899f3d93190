"""The Pareto front between one cost term and the rest, by the epsilon-constraint method.

1. Minimise each objective alone, and again with a slight weight on the other, which picks the
   Pareto-optimal plan among those that are equally good in the first. These are the ends.
2. Minimise the rest subject to second <= epsilon, for pilot levels that are densest at the ends,
   where the front is steepest.
3. Solve again at levels that are equally spaced in arc length along the pilot front.

Each point is solved from a cold start and from the best feasible point known. See Miettinen,
"Nonlinear Multiobjective Optimization". The slight weight and the pilot levels are empirical.
"""

import dataclasses
import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..configuration import is_double
from ..integrate.rollout import Rollout
from ..ipm.multistart import ranking, start_from
from ..model.formula import Lookup, combined
from ..model.problem import Problem, as_floats, extend_problem, with_decisions
from ..model.specs import Constraint, CostTerm
from ..optimization.api import solve_starts
from ..optimization.warm_start import as_start
from ..runtime.blocks import repeat_rows, take_rows
from ..simulation.batch import confirm_plans, simulate_batch
from ..status import Status


class FrontPoints(NamedTuple):
    """Plans, as rollouts of the user's own problem."""

    run: Rollout
    code: np.ndarray
    objectives: np.ndarray  # (points, 2): the sum of the other terms, and the second


@dataclasses.dataclass
class EpsilonConstraint:
    problem: Problem
    second: CostTerm
    tolerance: float
    block: int | None

    def trace(self, count: int) -> FrontPoints:
        """`count` points, from the least of the other terms to the least of the second.

        There are fewer if an end cannot be found, or if one plan is the best in both.
        """
        rough = self._solve(np.eye(2), np.full(2, np.inf), 1.0)
        unusable = np.isin(rough.code, [Status.INFEASIBLE, Status.INVALID])
        if unusable.any() or not np.isfinite(rough.objectives).all():
            return rough
        slight = 1e-4 if is_double() else 1e-2
        scale = np.maximum(np.ptp(rough.objectives, axis=0), 1e-3 * np.abs(rough.objectives).max(0))
        weights = np.array([[1, slight], [slight, 1]]) / np.where(scale > 0, scale, 1)
        ends = self._solve(weights, np.full(2, np.inf), 1.0, rough)
        ends = _either(ends, rough)
        apart = np.array([1, -1]) * (ends.objectives[1] - ends.objectives[0])
        if np.any(apart <= resolution(rough.objectives)) and np.all(ends.code == Status.OPTIMAL):
            return take_rows(ends, [int(apart[0] <= resolution(rough.objectives)[0])])
        if count == 2 or not apart[1] > 0:
            return ends

        high, low = ends.objectives[:, 1]
        fraction = (1 + np.cos(np.linspace(0, np.pi, max(count, 10))[1:-1])) / 2
        levels = low + fraction**2 * apart[1]
        pilot = _between(ends, self._solve_constrained(weights[0], levels, ends))
        useful = (pilot.code == Status.OPTIMAL) & ~dominated(pilot.objectives, pilot.code)
        useful[[0, -1]] = True
        pilot = take_rows(pilot, useful)
        epsilon = np.clip(_evenly(pilot.objectives, count), low, high)
        return _between(ends, self._solve_constrained(weights[0], epsilon, pilot))

    def _solve_constrained(
        self, weights: np.ndarray, epsilon: np.ndarray, known: FrontPoints
    ) -> FrontPoints:
        """The best plans with `second <= epsilon`, also tried from the best that is `known`."""
        reach = np.ptp(known.objectives[:, 1])
        level = np.abs(epsilon)
        size = np.clip(level, 1e-3 * reach, np.maximum(reach, 1e-2 * level))
        allowed = known.objectives[:, 1] <= epsilon[:, None]
        nearest = np.argmin(np.where(allowed, known.objectives[:, 0], np.inf), 1)
        weights = np.tile(weights, (len(epsilon), 1))
        return self._solve(weights, epsilon, size, take_rows(known, nearest))

    def _solve(
        self,
        weights: np.ndarray,
        epsilon: np.ndarray,
        size: np.ndarray | float,
        near: FrontPoints | None = None,
    ) -> FrontPoints:
        """One batch, in which each point starts from the middle and from the plan `near` it."""
        problem, count = self.problem, len(epsilon)
        batched, cold = repeat_rows(problem, count), repeat_rows(as_start(problem, None), count)
        starts = [cold] if near is None else [cold, start_from(cold, near.run)]
        sizes = np.broadcast_to(size, count)
        asked = as_floats(epsilon_problem(batched, self.second, weights.T, epsilon, sizes))
        solved = solve_starts(asked, as_floats(starts), self.tolerance, self.block)
        solved = take_rows(solved, ranking(solved, len(starts))[:, 0])

        controls = dict(zip(problem.model.controls, solved.run.controls, strict=True))
        decided = dict(zip(problem.model.decisions, solved.run.decisions, strict=True))
        batched = with_decisions(batched, decided)
        run, replayed, _ = simulate_batch(batched, solved.run.time, controls, self.block)
        run, replayed, uncertainty, _ = confirm_plans(batched, run, replayed, self.tolerance / 2)
        code = np.maximum(solved.code, replayed)
        if problem.model.age_grids and run.excess:
            violated = np.any(np.transpose(run.violations) + uncertainty > self.tolerance, 1)
            code[violated & (code == Status.OPTIMAL)] = Status.INACCURATE
        run = jax.tree.map(np.asarray, run.voided(code == Status.INVALID))
        others = list(run.terms)
        second = others.pop(problem.model.terms.index(self.second))
        return FrontPoints(run, code, np.stack([sum(others), second], 1))


def resolution(objectives: np.ndarray) -> np.ndarray:
    """The difference in each of the two costs that the solver's accuracy can explain."""
    return (1e-6 if is_double() else 1e-3) * np.abs(objectives).max(0, initial=0)


def dominated(objectives: np.ndarray, code: np.ndarray) -> np.ndarray:
    """Whether some optimal point is no worse in both costs, and clearly better in one."""
    good = objectives[code == Status.OPTIMAL]
    gain = objectives[:, None] - good[None]
    clear = 100 * resolution(good) if is_double() else resolution(good)
    relative_mu = -1e-6 * np.ptp(good, axis=0) if len(good) else 0
    return np.any(np.all(gain >= relative_mu, -1) & np.any(gain > clear, -1), 1)


def _evenly(objectives: np.ndarray, count: int) -> np.ndarray:
    """The second cost at the inner ones of `count` points, equally far apart along a curve."""
    objectives = objectives[np.argsort(-objectives[:, 1])]
    span = np.ptp(objectives, axis=0)
    steps = np.linalg.norm(np.diff(objectives, axis=0) / np.where(span > 0, span, 1), axis=1)
    length = np.append(0, np.cumsum(steps))
    return np.interp(np.linspace(0, length[-1], count)[1:-1], length, objectives[:, 1])


def _between(ends: FrontPoints, inner: FrontPoints) -> FrontPoints:
    return jax.tree.map(lambda end, x: np.concatenate([end[:1], x, end[1:]]), ends, inner)


def _either(preferred: FrontPoints, other: FrontPoints) -> FrontPoints:
    """Each point of `preferred`, unless only that of `other` is optimal."""
    both = jax.tree.map(lambda a, b: np.concatenate([a, b]), preferred, other)
    swap = (preferred.code != Status.OPTIMAL) & (other.code == Status.OPTIMAL)
    return take_rows(both, np.arange(len(swap)) + len(swap) * swap)


_KINDS: dict[str, Any] = {"running": "integral", "terminal": "terminal", "peak": "path"}


def epsilon_problem(
    batched: Problem, second: CostTerm, weights: np.ndarray, epsilon: np.ndarray, size: np.ndarray
) -> Problem:
    """Minimise `weights[0] * the other terms + weights[1] * second`, with `second <= epsilon`.

    Every number has a scenario axis last. Both sides of the new constraint are shifted so that its
    bound, to which the tolerance is relative, is `size`. A running cost on a free horizon is not
    shifted, since no constant integrates to the shift there.
    """
    model, shift = batched.model, np.where(np.isfinite(epsilon), size - epsilon, 0)
    if second.kind == "running":
        shift = shift * (not batched.free_horizon)
    rate = shift / batched.horizon if second.kind == "running" else shift
    added = {"~others": weights[0], "~second": weights[1], "~shift": rate, "~most": epsilon + shift}

    def weighted(term: CostTerm) -> CostTerm:
        weight = "~second" if term == second else "~others"
        return term._replace(formula=combined(operator.mul, weight, term.formula))

    quantity = combined(operator.add, second.formula, "~shift")
    constraint = Constraint("~second", _KINDS[second.kind], quantity, 1, Lookup("~most"))
    terms, constraints = tuple(map(weighted, model.terms)), (*model.constraints, constraint)
    return extend_problem(batched, added, terms=terms, constraints=constraints)
