"""From the relaxation of each scenario to its best plan with levels.

A plan is judged by an adaptive rollout. If there are continuous controls, decisions or a free
horizon too, it is judged by optimising those with its levels fixed, and far fewer plans are tried.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..integrate.attempt import Integrator
from ..integrate.rollout import Rollout
from ..ipm.initialization import Start
from ..ipm.interface import EXPLICIT, IMPLICIT
from ..ipm.multistart import start_from
from ..ipm.restarts import RestartSolver
from ..ipm.solve import IPMSolution
from ..model.policy import Schedule
from ..model.problem import Problem, with_decisions
from ..runtime.blocks import repeat_rows, set_rows, take_rows
from ..runtime.fused import Fused
from ..simulation.api import rollout_with_status
from ..status import Status
from .dynamic import ForwardProgram
from .rules import Rules
from .search import best_plan

# The size of model that gets the whole search, and the share of it that solves can afford.
_STATES, _INTERVALS, _SHARE_FOR_SOLVES = 8, 100, 1 / 32


def solve_with_levels(
    relaxation: RestartSolver,
    rules: Sequence[Rules] | None = None,
    advance: Callable[[int], None] = lambda finished: None,
) -> tuple[IPMSolution, np.ndarray]:
    """Each scenario's best plan, and the cost of its solved `relaxation`, or NaN if that failed.

    By default each scenario has its own `rules` from time 0. Its start counts as a known plan.
    """
    relaxed = relaxation.best._replace(kkt_point=None)
    solved = jax.tree.map(np.array, relaxed)
    for k in range(len(solved.code)):
        problem = take_rows(relaxation.problem, k)
        if solved.code[k] != Status.INVALID:
            own = Rules.of(problem) if rules is None else rules[k]
            set_rows((solved.run, solved.code), k, _LevelProblem(relaxation, k, own).solve())
        advance(1)
    # A plan that beats its relaxation shows that this was a poor local optimum.
    costs = np.where(relaxed.code == Status.OPTIMAL, sum(relaxed.run.terms), np.nan)
    if len(
        rows := np.flatnonzero((solved.code <= Status.OPTIMAL) & ~(costs <= sum(solved.run.terms)))
    ):
        again = relaxation.attempt(
            rows, start_from(*take_rows((relaxation.start, solved.run), rows))
        )
        lower = np.where(again.code == Status.OPTIMAL, sum(again.run.terms), np.nan)
        costs[rows] = np.fmin(costs[rows], lower)
    return solved, costs


def _roll_out(integrator: Integrator, series: bool, problem: Problem, time: Any, u: Any) -> Any:
    schedule = Schedule(time, dict(zip(problem.model.controls, u.T, strict=True)))
    run, code = rollout_with_status(integrator, problem, schedule, series)
    return (run if series else run.score), code


_roll_out_each = Fused(_roll_out, static=2, blocks=(256, 16384))


class _LevelProblem:
    """One scenario of a solved relaxation."""

    def __init__(self, relaxation: RestartSolver, row: int, rules: Rules) -> None:
        self._relaxation, self._rules = relaxation, rules
        self._problem, self._start, self._run = take_rows(
            (relaxation.problem, relaxation.start, relaxation.best.run), row
        )
        self._integrator = Integrator((IMPLICIT if relaxation.stiff[row] else EXPLICIT).replay)
        self._controls = np.stack(self._run.controls, -1)
        model = self._problem.model
        others = len(model.controls) + len(model.decisions) + self._problem.free_horizon
        self._is_mixed = others > len(rules.columns)

    def solve(self) -> tuple[Rollout, Status]:
        rules, model, tolerance = self._rules, self._problem.model, self._relaxation.tolerance
        effort = min(_STATES / len(model.compartments), 1) * min(_INTERVALS / rules.intervals, 1)
        known = self._start.controls[: rules.intervals, rules.columns]
        program = ForwardProgram(
            with_decisions(
                self._problem, dict(zip(model.decisions, self._run.decisions, strict=True))
            ),
            *(rules, self._integrator, self._run.time, self._controls),
            *(np.array(self._run.sizes, self._controls.dtype), tolerance, effort),
        )
        found = best_plan(
            rules,
            self._optimized_scores if self._is_mixed else self._simulated_scores,
            self._controls[: rules.intervals, rules.columns],
            tolerance=tolerance,
            effort=effort * (_SHARE_FOR_SOLVES if self._is_mixed else 1),
            known=None if np.isnan(known).any() else known,
            propose=program,
        )
        if self._is_mixed:
            run = take_rows(self._optimized(found.plan[None]).run, 0)
            code = Status.OK if run.accurate else Status.INACCURATE
        else:
            plan = (self._problem, self._run.time, self._with_levels(found.plan[None])[0])
            run, code = _roll_out_each(self._integrator, True, *plan)
        if code != Status.OK:
            return run, code
        if not max(run.violations, default=0) <= tolerance:
            return run, Status.INFEASIBLE
        return run, Status.OPTIMAL if found.exhaustive and not self._is_mixed else Status.OK

    def _with_levels(self, plans: np.ndarray) -> np.ndarray:
        """All the controls, on a grid that may end in empty intervals."""
        controls = np.repeat(self._controls[None], len(plans), 0)
        padded = np.minimum(np.arange(len(self._controls)), self._rules.intervals - 1)
        controls[..., self._rules.columns] = self._rules.values(plans)[:, padded]
        return controls

    def _simulated_scores(self, plans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inputs = (self._problem, self._run.time, self._with_levels(plans))
        scores, code = _roll_out_each.map(self._integrator, False, *inputs, shared=2)
        return tuple(np.where(code == Status.OK, scores.T, np.nan))  # type: ignore[return-value]

    def _optimized_scores(self, plans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        run = self._optimized(plans).run
        violation = np.max(np.reshape(run.violations, (-1, len(plans))), 0, initial=0)
        return np.where(run.accurate, sum(run.terms), np.nan), violation

    def _optimized(self, plans: np.ndarray) -> IPMSolution:
        problem, like, run = repeat_rows((self._problem, self._start, self._run), len(plans))
        fixed = np.zeros((len(plans), self._controls.shape[1]), self._controls.dtype)
        fixed[:, self._rules.columns] = 1
        start: Start = start_from(like, run)._replace(
            controls=self._with_levels(plans), fixed=fixed
        )
        solver = dataclasses.replace(
            self._relaxation,
            problem=problem,
            start=start,
            advance=lambda finished: None,
            keep_kkt_point=False,
            on_failure="stop",
        )
        return solver.solve()
