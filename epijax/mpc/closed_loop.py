"""The loop of model-predictive control, for all scenarios at once.

At each solve: observe the state, optimise the remaining horizon, and apply the plan until the next.
The remaining grid is padded with empty intervals, so it keeps its shape and compiles once. What
cannot be observed, of the state or of the history, is taken from the planner's own forecast.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..discrete.rules import Rules
from ..integrate.rollout import Rollout
from ..model.control_bounds import control_settings
from ..model.formula import Formula, previous_name
from ..model.model import INITIAL_TIME, initial_name
from ..model.problem import Problem, as_floats, extend_problem, with_fields
from ..model.specs import Constraint, CostTerm
from ..runtime.blocks import take_rows
from ..simulation.batch import by_name, simulate_batch
from .observer import StateObserver
from .subproblem import history_parts, remaining_problem, solve_subproblems, with_budget_totals

History = dict[Constraint | CostTerm, np.ndarray]


class ClosedLoopRun(NamedTuple):
    """The truth under the controls that were applied, and a flag for each scenario and solve."""

    run: Rollout
    code: Any
    failed: np.ndarray
    relaxed: np.ndarray


@dataclasses.dataclass
class ClosedLoop:
    """Both problems have a scenario axis. The planner's has its initial state as parameters."""

    planner: Problem
    truth: Problem
    observer: StateObserver
    time: np.ndarray
    tolerance: float
    block: int | None

    def run(self, solve_at: Sequence[int], advance: Callable[[], None]) -> ClosedLoopRun:
        """Replan at the times whose indices are `solve_at`. The first is 0."""
        time, count = self.time, len(self.time) - 1
        plan = np.repeat(control_settings(self.planner, "rest")[:, None], count, 1)
        model, flags, state = self.planner.model, [], self._first_forecast
        has_levels = range(len(plan) if model.level_specs else 0)
        rules = [Rules.of(take_rows(self.planner, k)) for k in has_levels]
        nothing = np.zeros(len(plan))
        history = {
            part: nothing - (np.inf if isinstance(part, CostTerm) else 0)
            for part in history_parts(model)
        }
        for now, then in zip(solve_at, [*solve_at[1:], count], strict=True):
            so_far, _, seen = self._truth_until(now, plan)
            state = self.observer.state(state, seen)
            if now:
                history |= _history_of(self.truth, so_far, history)
            resumed = self._resumed(now, state, plan[:, :now])
            rules_left = [
                own.after(own.nearest(past[:now, own.columns]))
                for own, past in zip(rules, plan, strict=False)
            ]
            ahead = np.minimum(np.arange(now, now + count + 1), count)
            left, steps = time[ahead] - time[now], np.minimum(ahead[:-1], count - 1)
            remaining, grid = as_floats(remaining_problem(resumed, history)), left / left[-1]
            found = solve_subproblems(
                remaining, grid, plan[:, steps], now == 0, rules_left, self.tolerance, self.block
            )
            plan[:, now:] = found.plan[:, : count - now]
            flags.append((~found.solved, found.relaxed))
            if then < count and not (self.observer.complete and self._observes_history):
                span = np.minimum(left, time[then] - time[now])
                controls = by_name(resumed, found.plan)
                totalled = with_budget_totals(resumed)
                forecast, _, _ = simulate_batch(totalled, span, controls, self.block)
                state = np.stack([x[:, -1] for x in forecast.states])
                for part, value in _history_of(resumed, forecast, history).items():
                    join = np.maximum if isinstance(part, CostTerm) else np.add
                    history[part] = join(history[part], value)
            advance()
        failed, relaxed = np.transpose(flags, (1, 2, 0))
        whole, code, _ = self._truth_until(count, plan)
        terms = whole.terms[: len(self.truth.model.terms)]
        return ClosedLoopRun(whole._replace(terms=terms), code, failed, relaxed)

    def first_problem(self) -> Problem:
        """The planner's problem, from the state that it observes at time 0."""
        idle = np.repeat(control_settings(self.planner, "rest")[:, None], len(self.time) - 1, 1)
        state = self.observer.state(self._first_forecast, self._truth_until(0, idle)[2])
        return self._resumed(0, state, idle[:, :0])

    @property
    def _first_forecast(self) -> np.ndarray:
        names = map(initial_name, self.planner.model.compartments)
        return np.stack([self.planner.parameters[name] for name in names])

    @property
    def _observes_history(self) -> bool:
        true = {(part.name, part.kind) for part in history_parts(self.truth.model)}
        return all((part.name, part.kind) in true for part in history_parts(self.planner.model))

    def _resumed(self, now: int, state: np.ndarray, past: np.ndarray) -> Problem:
        planner, day = self.planner, np.full(state.shape[1], self.time[now])
        changes = dict(zip(map(initial_name, planner.model.compartments), state, strict=True))
        changes[INITIAL_TIME] = planner.parameters[INITIAL_TIME] + day
        parameters = planner.parameters | changes
        resumed = with_fields(planner, parameters=parameters, horizon=self.time[-1] - day)
        last = by_name(planner, past[:, -1] if now else control_settings(planner, "rest"))
        lagged = {initial_name(previous_name(name)): last[name] for name in planner.model.lagged}
        return extend_problem(resumed, lagged) if lagged else resumed

    def _truth_until(
        self, now: int, plan: np.ndarray
    ) -> tuple[Rollout, np.ndarray, tuple[np.ndarray, ...]]:
        """Simulate the true model up to node `now`, with the plan clipped to its own bounds."""
        low, high = (control_settings(self.truth, end)[:, None] for end in ("min", "max"))
        controls = {
            name: np.clip(plan[..., self.observer.control_map[name]], low[..., k], high[..., k])
            for k, name in enumerate(self.truth.model.controls)
            if name in self.observer.control_map
        }
        time, readings = (
            np.minimum(self.time, self.time[now]),
            tuple(self.observer.readings.values()),
        )
        return self._simulate(with_budget_totals(self.truth), time, controls, readings)

    def _simulate(
        self, truth: Problem, time: np.ndarray, controls: Any, readings: tuple[Formula, ...]
    ) -> tuple[Rollout, Any, tuple[np.ndarray, ...]]:
        return simulate_batch(truth, time, controls, self.block, readings)


def _history_of(batched: Problem, run: Rollout, wanted: History) -> History:
    """The totals and peaks of a rollout of `with_budget_totals(batched)`, among those `wanted`."""
    model = batched.model
    found = {(t.name, str(t.kind)): v for t, v in zip(model.terms, run.terms, strict=False)}
    totals = zip(model.constraints_of("integral"), run.terms[len(model.terms) :], strict=True)
    found |= {(constraint.name, constraint.kind): total for constraint, total in totals}
    return {p: np.asarray(found[key]) for p in wanted if (key := (p.name, p.kind)) in found}
