"""Run tunings to a verified status, with restarts.

An attempt is repeated with more RK4 steps if verification finds them inaccurate, and with a
working set four times as large if it does not converge. A built-in timetable is also restarted
with all its variables at each of `STRENGTHS` in turn: as often as the user asks, and up to
`_RESTARTS_ON_FAILURE` times while it fails. Switching times, decisions and rules start from the
best candidates of `screening` instead, and so does a timetable that a candidate beats at the end.
The constants are empirical, and the two maxima bound the time and the memory of an attempt.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..errors import InputError
from ..policies import BangBang
from ..runtime.blocks import count_rows, map_blocks, over_rows, set_rows, take_rows
from ..runtime.xla import compiled
from ..status import Status
from .augmented_lagrangian import LagrangianSolution, solve_lagrangian
from .random_search import random_search
from .screening import Candidates, candidate
from .task import TuningMethod, TuningTask
from .verification import (
    DIVERGED,
    AdaptiveRollouts,
    RiskScore,
    TuningOutcome,
    adaptive_rollouts,
    risk_score,
    verify,
)

_MAX_TOTAL_STEPS, _MAX_BATCH = 2**15, 1024
STRENGTHS, _RESTARTS_ON_FAILURE = (0.9, 0.1, 0.7, 0.3, 0.98, 0.01), 3
DEFAULT_STARTS = 3
_DISTINCT, _FAR_CHEAPER = 5e-3, 2e-2  # relative differences in cost


def _improve(
    method: TuningMethod, task: TuningTask, arrays: Any, initial: AdaptiveRollouts
) -> LagrangianSolution:
    found = solve_lagrangian(method, task, arrays, initial.sizes, initial.costs)
    if method.traits.is_discontinuous:
        return found._replace(arrays=random_search(method, task, found.arrays, arrays))
    return found


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _once(method: TuningMethod, task: TuningTask, arrays: Any) -> TuningOutcome:
    found = _improve(method, task, arrays, adaptive_rollouts(method, task, arrays))
    return verify(method, task, found, adaptive_rollouts(method, task, found.arrays))


@_once.defjvp
def _refuse(*_: Any) -> Any:
    raise InputError("tune has no derivatives. Differentiate simulate with the tuned policy.")


# Under jit and vmap there is one attempt, since restarts are decided in Python.
tune_once = jax.jit(_once, static_argnums=0)


@functools.cache
def _for_rows(function: Callable[..., Any]) -> Callable[..., Any]:
    def rows(method: TuningMethod, inputs: Any) -> Any:
        return over_rows(functools.partial(function, method), *inputs)

    return compiled(rows, static=1)


@dataclasses.dataclass
class TuningDriver:
    """The tunings lie along the first axis of `tasks`, and of a policy's arrays."""

    method: TuningMethod
    tasks: TuningTask
    block: int
    may_refine: bool  # take more RK4 steps
    may_widen: bool  # take a larger working set

    def solve(self, arrays: Any, starts: int, advance: Callable[[float], None]) -> TuningOutcome:
        """The best of several starts. The first is `arrays`."""
        traits, everyone = self.method.traits, np.arange(count_rows(self.tasks))
        best = self.attempt(everyone, arrays)
        advance(len(everyone) / starts)
        has_decisions = bool(self.tasks.scenarios.model.decisions)
        can_screen = starts > 1 and (has_decisions or not traits.weight_decay)
        can_screen &= bool(np.any(best.code != Status.INVALID))
        candidates = self._screen(arrays, starts) if can_screen else None
        # Where the variables are dates, one value for them all is a poor guess.
        has_dates = has_decisions or isinstance(arrays, BangBang)
        strengths = list(STRENGTHS if traits.has_restarts else ())
        for k in range(1, max(starts, 1 + _RESTARTS_ON_FAILURE)):
            failed = np.isin(best.code, (Status.INFEASIBLE, Status.NOT_CONVERGED))
            asked = (k < starts) & (best.code != Status.INVALID)
            if candidates and k < starts and (has_dates or not strengths):
                # A rule is slow to tune, so by default it starts again only from a better one.
                if traits.is_feedback and not has_decisions and starts <= DEFAULT_STARTS:
                    asked &= candidates.beats(best.score)
                if len(rows := np.flatnonzero(asked & candidates.remain)):
                    self._challenge(best, rows, candidates.take(rows))
            elif strengths and len(rows := np.flatnonzero(failed | asked)):
                other = _with_strength(take_rows(arrays, rows), strengths.pop(0))
                self._challenge(best, rows, other)
            advance(len(everyone) / starts * (k < starts))
        if candidates and traits.has_restarts:
            rows = np.flatnonzero(candidates.beats(best.score) & (best.code != Status.INVALID))
            if len(rows):
                self._challenge(best, rows, candidates.take(rows))
        return best

    def _screen(self, arrays: Any, starts: int) -> Candidates:
        everyone = np.arange(count_rows(self.tasks))
        return Candidates(
            functools.partial(candidate, self.method, self.tasks, arrays),
            lambda one: self.score(everyone, one)[1],
            runs=self.tasks.scenarios.horizon.shape[1],
            least=2 * starts,
        )

    def score(self, rows: np.ndarray, arrays: Any) -> tuple[AdaptiveRollouts, RiskScore]:
        """Of a policy for each of `rows`."""
        rollouts = self._map(adaptive_rollouts, rows, arrays)
        return rollouts, self._map(risk_score, rows, rollouts)

    def _challenge(self, best: TuningOutcome, rows: np.ndarray, arrays: Any) -> None:
        """Tune `rows` from `arrays`, and put the outcomes in `best` where they are better."""
        other, old = self.attempt(rows, arrays), take_rows(best, rows)
        margin = old.score.cost - other.score.cost
        # A feasible policy that is far cheaper than a local optimum is the better answer.
        unproven = (other.code == Status.NOT_CONVERGED) & (old.code <= Status.OPTIMAL)
        unproven &= other.score.violation <= self.tasks.tolerance[rows]
        other.code[unproven & (margin > _FAR_CHEAPER * np.abs(old.score.cost))] = Status.OK
        better = _is_better(other, old)
        loser = np.where(better, old.code, other.code) == Status.OPTIMAL
        loser &= np.where(better, margin, -margin) > _DISTINCT * np.abs(old.score.cost)
        rival = np.where(loser, np.maximum(old.score.cost, other.score.cost), np.inf)
        set_rows(best, rows[better], take_rows(other, better))
        best.iterations[rows] = old.iterations + other.iterations
        best.rival[rows] = np.minimum(old.rival, rival)

    def _map(self, function: Any, rows: np.ndarray, *inputs: Any, **changes: Any) -> Any:
        """Only `_improve` is given `changes` of the method, so nothing else compiles again."""
        call = functools.partial(_for_rows(function), dataclasses.replace(self.method, **changes))
        return map_blocks(call, (take_rows(self.tasks, rows), *inputs), self.block)

    def _starting_point(self, rows: np.ndarray, arrays: Any) -> tuple[Any, AdaptiveRollouts]:
        """A copy of `arrays`, and their rollouts.

        Between loose bounds, a mid-range control can make the model very stiff. Its levels are
        then divided by 8 until it needs at most 4 times the steps of the uncontrolled model.
        """
        arrays = jax.tree.map(np.array, arrays)
        initial = self._map(adaptive_rollouts, rows, arrays)
        is_easy = (initial.steps <= 4).all() and initial.finite.all()
        if (
            is_easy
            or self.method.held
            or not self.method.traits.has_restarts
            or "levels" not in arrays.shares
        ):
            return arrays, initial
        usual = self._map(adaptive_rollouts, rows, _with_strength(arrays, 0.0)).steps.max(1)
        for _ in range(8):
            if not (stiff := ~initial.finite.all(1) | (initial.steps.max(1) > 4 * usual)).any():
                break
            arrays.shares["levels"][stiff] /= 8
            initial = self._map(adaptive_rollouts, rows, arrays)
        return arrays, initial

    def attempt(self, rows: np.ndarray, arrays: Any) -> TuningOutcome:
        """One start for each row, with as many steps and as large a working set as it needs."""
        arrays, initial = self._starting_point(rows, arrays)
        max_steps = max(_MAX_TOTAL_STEPS // self.tasks.scenarios.intervals, 1)
        steps, batches = (np.full(len(rows), n) for n in (self.method.steps, self.method.batch))
        if self.may_refine:
            needed = np.where(initial.finite, initial.steps, 1).max(1)
            steps = _power_of_two(np.minimum(needed / 2, min(max_steps, 16)))
        waiting, best = np.ones(len(rows), bool), None
        last_error, stalls = np.full(len(rows), np.inf), np.zeros(len(rows), int)
        while waiting.any():
            step_count, batch = int(steps[waiting][0]), int(batches[waiting][0])
            group = np.flatnonzero(waiting & (steps == step_count) & (batches == batch))
            inputs = take_rows((arrays, initial), group)
            found = self._map(_improve, rows[group], *inputs, steps=step_count, batch=batch)
            rollouts = self._map(adaptive_rollouts, rows[group], found.arrays)
            result = self._map(verify, rows[group], found, rollouts)
            if best is None:
                best = take_rows(result, np.zeros(len(rows), int))
                best.iterations[:] = 0
            result.iterations[:] += best.iterations[group]
            set_rows(best, group, result)

            # Across a jump in time the error falls unevenly, so it may stall once.
            error = result.error_ratio
            stalls[group] += (error > 0.7 * last_error[group]) & (error < DIVERGED)
            refine = (error > 1) & (stalls[group] < 2) & initial.finite[group].all(1)
            refine &= self.may_refine and step_count < max_steps
            last_error[group] = np.where(refine, error, np.inf)
            widen = ~refine & (result.code == Status.NOT_CONVERGED)
            widen &= self.may_widen and batch < min(initial.steps.shape[1], _MAX_BATCH)
            # The violation between two samples falls with the square of the step size.
            factor = _power_of_two(np.clip(1.2 * np.sqrt(error), 2, 8))
            steps[group] = np.where(refine, np.minimum(step_count * factor, max_steps), step_count)
            batches[group] = np.where(widen, 4 * batch, batch)
            waiting[group] = refine | widen
            warm_start = (result.score.violation < 0.1) & (error < 1e2)
            set_rows(arrays, group[warm_start], take_rows(result.arrays, warm_start))
        assert best is not None
        return best


def _power_of_two(least: np.ndarray) -> np.ndarray:
    return 2 ** np.ceil(np.log2(np.maximum(least, 1))).astype(int)


def _with_strength(arrays: Any, strength: float) -> Any:
    copy = jax.tree.map(np.array, arrays)
    for variables in copy.shares.values():
        variables[...] = strength
    return copy


def _is_better(new: TuningOutcome, old: TuningOutcome) -> np.ndarray:
    """A success, then a clearly cheaper one; among infeasible ones, a smaller violation."""
    optimal, was_optimal = new.code <= Status.OPTIMAL, old.code <= Status.OPTIMAL
    cheaper = new.score.cost < old.score.cost - 1e-4 * np.abs(old.score.cost)
    closer = new.score.violation < 0.99 * np.maximum(old.score.violation, 0)
    closer &= old.code == Status.INFEASIBLE
    return np.where(was_optimal, optimal & cheaper, optimal | closer)
