"""One tuning under chance: starts, searches, calibration, and the judgement on new replicates.

Every stage has replicates of its own, numbered from `RESERVED`. The constants are empirical.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ...errors import InputError
from ...model.model import Model
from ...model.stacked import packed_initial
from ...runtime.blocks import take_rows
from ...runtime.trees import vector
from ...stochastic.process import Process
from ...stochastic.propensities import Fault
from ...stochastic.random import RESERVED
from ...stochastic.replicates import REPLICATES, Draws
from .calibration import Candidate, calibrated, with_confidence
from .moves import Moves
from .samples import Sample, Trials
from .searches import by_evolution, by_gradients

PROBABILITY = 0.95
_FAILURES, _FEWEST_FAILURES = 50, 4  # to be expected in training, by default; and in judging
# The size of each sample, as a multiple of `replicates`.
_SMOOTH, _CHECKING, _CALIBRATING, _JUDGING = 2, 4, 16, 10
# The most events in a replicate for which "exact" is used, to search and to judge.
_EVENTS_TO_SEARCH, _EVENTS_TO_JUDGE = 4000, 40_000
_FINER = 4  # binomial steps that stand in for "exact": a peak between them would go unseen
_MANY = 50  # people in each occupied compartment, from whom on the diffusion is trusted


class Chance(NamedTuple):
    """The options of a tuning under chance."""

    process: Process
    replicates: int  # of each scenario, in training
    seed: int

    @classmethod
    def of(cls, model: Model, count: int, given: Any) -> "Chance":
        """Check the options that were `given`, for `count` scenarios."""
        if given.risk == "worst":
            raise InputError(
                'risk: the worst replicate only gets worse with their number. Use "cvar:0.99".'
            )
        if given.optimizer is not None or given.batch is not None:
            name = "batch" if given.optimizer is None else "optimizer"
            raise InputError(f"{name}: a tuning under chance has its own search. Leave it unset.")
        if given.probability == 1 and any(model.reads_state(c) for c in model.constraints):
            raise InputError(
                "probability: no number of replicates can show that a constraint always holds. "
                "Ask for less than 1, such as 0.99."
            )
        process, draws = Process.of(model, given.stochastic, given.steps), given.draws
        rare = min(given.tail, (1 - given.probability if model.constraints else 0) or 1)
        if given.replicates is None:
            draws = Draws(math.ceil(max(REPLICATES, _FAILURES / rare - 1e-6) / count), draws.seed)
        least = math.ceil(_FEWEST_FAILURES / (rare * _JUDGING * count) - 1e-6)
        if draws.replicates < least:
            raise InputError(
                f"replicates: {draws.replicates} are too few to see {100 * rare:g}% "
                f"of the runs. Give at least {least}, or leave it unset."
            )
        if draws.replicates * count > RESERVED // 1024:
            raise InputError(
                f"replicates: {draws.replicates * count:,} in all are too many to tune on. "
                "Give fewer, or ask for a lower probability or level of CVaR."
            )
        return cls(process, draws.replicates, draws.seed)


class Found(NamedTuple):
    arrays: Any
    policy: np.ndarray
    judging: Sample
    is_reached: bool  # the probability, on the replicates that calibrated it
    gradients: int


@dataclasses.dataclass
class ChanceSearch:
    trials: Trials
    moves: Moves
    chance: Chance
    iterations: int
    _next: int = RESERVED
    _gradients: int = 0

    def _sample(self, process: Process, multiple: float = 1) -> Sample:
        """Replicates that nothing has used yet."""
        sample = Sample(process, math.ceil(multiple * self.chance.replicates), self._next)
        self._next += self.trials.count * sample.replicates
        return sample

    def solve(self, plain: Any, optimum: Callable[[float, Any], Any]) -> Found:
        """`plain` is the deterministic optimum. `optimum` finds it for a margin, from a guess."""
        trials, moves, wanted = self.trials, self.moves, self.trials.probability
        first = moves.admitted(trials.vector(plain))
        quick, judge = self._processes(first)
        training, checking = self._sample(quick), self._sample(quick, _CHECKING)
        known = [first]
        if (
            trials.by_chance.any()
            and 0 < (short := trials.score(training, first).quantile) < np.inf
        ):
            for margin in np.array([0.6, 1, 1.5]) * short / (1 + short):
                plain = optimum(min(margin, 0.9), plain).arrays
                known.append(moves.admitted(trials.vector(plain)))
        given = moves.admitted(trials.vector(trials.arrays))
        guesses = np.array([*known, given, *moves.guesses(first)])
        pool = [*map(Candidate, guesses, trials.scores(training, guesses))]
        leader = min(pool, key=lambda one: one.rank(wanted))
        nearest = min(pool[: len(known)], key=lambda one: abs(one.score.quantile))
        others = np.unique([*known, leader.policy], axis=0)

        def settled(policy: np.ndarray) -> Candidate:
            return calibrated(trials, moves, (training, checking), policy, others, wanted)

        def better(*candidates: Candidate) -> Candidate:
            return min(candidates, key=lambda one: one.rank(wanted))

        starts = [settled(x) for x in np.unique([leader.policy, nearest.policy], axis=0)]
        best = better(*starts)
        if np.isfinite(best.score.cost):
            is_enough = False
            for start in starts:
                # A guess is rough, so one that is a little dearer may yet end up cheaper.
                if start is best or start.score.cost - best.score.cost < 0.2 * abs(best.score.cost):
                    found, is_faithful = self._descend(start, settled)
                    best, is_enough = better(best, found), is_enough or is_faithful
            for _ in range(0 if is_enough else 2):
                sample = self._sample(quick)
                moved = by_evolution(trials, moves, sample, best, self._limit(sample, best))
                best = better(best, settled(moved))
        last = self._sample(judge, _CALIBRATING)
        sure = with_confidence(wanted, trials.count * last.replicates)
        samples = self._sample(quick, 2), last
        best = calibrated(trials, moves, samples, best.policy, others, sure)
        is_reached = best.rank(wanted)[0] == 0
        arrays, judging = moves.finished(best.policy), self._sample(judge, _JUDGING)
        return Found(arrays, best.policy, judging, is_reached, self._gradients)

    def _processes(self, policy: np.ndarray) -> tuple[Process, Process]:
        """The discrete processes on which to search, and to judge."""
        asked, exact, binomial = self.chance.process, Process("exact"), Process("binomial")
        if asked.method == "binomial":
            return asked, asked
        few = min(16 / self.trials.count / self.chance.replicates, 1)
        pilot = self._sample(Process("exact", max_events=4 * _EVENTS_TO_JUDGE), few)
        _, faults, events = self.trials.run(pilot, policy)
        events = np.where(faults == Fault.PRECISION, np.inf, events).mean()
        if events <= _EVENTS_TO_SEARCH:
            return exact, exact
        steps = self.trials.run(pilot._replace(process=binomial), policy)[2].mean()
        if events <= max(_EVENTS_TO_JUDGE, 2 * _FINER * steps) and not faults.any():
            return (exact if events <= 2 * steps else binomial), exact
        steps /= self.trials.task.scenarios.intervals
        finer = Process("binomial", 2 ** math.ceil(math.log2(max(_FINER * steps, 1)) - 0.5))
        is_fine = not self.trials.run(pilot._replace(process=finer), policy)[1].any()
        return binomial, finer if is_fine else binomial

    def _limit(self, sample: Sample, start: Candidate) -> float:
        """The quantile on `sample` at which the discrete process has the wanted probability."""
        own, wanted = self.trials.score(sample, start.policy), self.trials.probability
        if not np.isfinite(own.cost):
            return 0.0
        is_close = abs(start.score.kept - wanted) <= (1 - wanted) / 4
        return own.quantile - (0 if is_close else start.score.quantile)

    def _descend(
        self, start: Candidate, settled: Callable[[np.ndarray], Candidate]
    ) -> tuple[Candidate, bool]:
        """The search by gradients, and whether counts are so large that it needs no other."""
        trials = self.trials
        if not np.isfinite(start.score.cost) or not trials.has_gradients(start.policy):
            return start, False
        if (process := self._diffusion(start.policy)) is None:
            return start, False
        sample = self._sample(process, _SMOOTH)
        limit = self._limit(sample, start)
        policy, taken = by_gradients(trials, sample, start, limit, self.iterations)
        self._gradients += taken
        if policy is None:
            return start, False
        found = settled(policy)
        smooth, whole = trials.score(sample, found.policy), found.score
        agrees = abs(smooth.quantile - whole.quantile) <= whole.spread
        agrees &= abs(smooth.cost - whole.cost) <= 0.02 * abs(whole.cost)
        scenarios = trials.task.scenarios
        people = jax.vmap(lambda one: vector(packed_initial(one.model, one.parameters)))(
            take_rows(scenarios, slice(64))
        )
        people = np.reshape(people, (len(people), len(scenarios.model.base.compartments), -1)).sum(
            2
        )
        is_large = np.all((people == 0) | (people >= _MANY))
        # A policy of the user's own may jump, which its gradient does not show.
        return found, bool(agrees and is_large and trials.method.traits.within_bounds)

    def _diffusion(self, policy: np.ndarray) -> Process | None:
        """With few steps, since calibration corrects their bias."""
        asked, scenarios = self.chance.process, self.trials.task.scenarios
        if asked.method == "diffusion" and asked.steps:
            return asked
        usual = Process("diffusion").diffusion_steps(scenarios)
        for steps in (math.ceil(usual * share) for share in (0.4, 1, 4, 16)):
            pilot = self._sample(Process("diffusion", steps), 1 / 4)
            if not self.trials.run(pilot, policy)[1].any():
                return pilot.process
        return None
