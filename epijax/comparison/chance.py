"""The runs of a comparison under chance.

Of n replicates, scenario i has those numbered from i * n, under every policy and in `replan`.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..errors import InputError
from ..model.problem import Problem, with_decisions
from ..model.pulses import with_pulse_term
from ..mpc.result import Replanned, StochasticReplanned, sampled_with
from ..results.result import Result
from ..runtime.blocks import count_rows, take_rows
from ..scenarios.job import Advance
from ..stochastic.process import Process
from ..stochastic.replicates import Detail, Draws, run_replicates
from ..stochastic.result import StochasticResult, detail_of, replicates_of
from ..stochastic.summary import status_code, tolerance_of
from .statistics import RunScores

CHUNK, SAMPLES = 4096, 24  # trajectories held in memory at once, and kept for the figure

# Some replicates of some scenarios, given the numbers of the scenarios and of those replicates.
Sampler = Callable[[np.ndarray, np.ndarray], StochasticResult]
Scored = tuple[RunScores, list[Result], list[str]]


class Chance(NamedTuple):
    """How the scenarios of `batched` are run."""

    process: Process
    draws: Draws
    batched: Problem
    tolerance: float
    block: int | None

    def sampler(self, policy: Any, one_each: bool = False) -> Sampler:
        """For a policy, or for a `Stepwise` that has one for each scenario."""

        def sample(rows: np.ndarray, numbers: np.ndarray) -> StochasticResult:
            draws = Draws(len(numbers), self.draws.seed, rows * self.draws.replicates + numbers[0])
            part, own = take_rows(self.batched, rows), policy
            if one_each:
                own = take_rows(policy, rows)
            found = run_replicates(self.process, part, own, draws, Detail.SERIES, block=self.block)
            assert found[1] is not None
            run = found[1].run
            taken = zip(part.model.decisions, (x[:, 0] for x in run.decisions), strict=False)
            part = with_decisions(part, dict(taken))
            part = with_pulse_term(part, run.pulses.pulses if run.pulses else ())
            return StochasticResult(part, *found, self.process)

        return sample

    def score(self, runs: Sampler | StochasticResult, advance: Advance) -> Scored:
        """Each replicate's numbers, a few whole runs, and a note on the runs that failed."""
        each, count = self.draws.replicates, count_rows(self.batched) * self.draws.replicates
        shown = np.random.default_rng(0).choice(count, min(count, SAMPLES), replace=False)
        parts, samples, reason = [], [], ""
        for rows, numbers in self._chunks(isinstance(runs, StochasticResult)):
            result = runs[rows] if isinstance(runs, StochasticResult) else runs(rows, numbers)
            flat, model = _as_rows(result), result.problem.model
            allowed = [max(self.tolerance, tolerance_of(model, own)) for own in model.constraints]
            ended = np.ravel(result.extinction_times)
            extinct = np.where(np.isnan(ended), np.nan, ended < np.inf)
            parts.append(part := RunScores.of(flat, np.array(allowed))._replace(extinct=extinct))
            kept = np.isin(rows[:, None] * each + numbers, shown).ravel() & part.ran
            if kept.any() and detail_of(result) == Detail.SERIES:
                samples.append(flat[kept])
            if not reason and not part.ran.all():
                k = part.ran.argmin() // len(numbers)
                reason = f"Scenario {rows[k]}: " * (count > each) + result[k].message
            advance(len(rows) * len(numbers) / each)
        scores = jax.tree.map(lambda *x: np.concatenate(x), *parts)
        note = (
            f"{np.sum(~scores.ran):,} runs failed. They count as violations, and the costs of the "
            f"others are a biased sample. {reason}"
        )
        return scores, samples, [note] if reason else []

    def _chunks(self, whole: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        count, each = count_rows(self.batched), self.draws.replicates
        for rows in np.array_split(np.arange(count), -(-count // max(CHUNK // each, 1))):
            for numbers in np.array_split(np.arange(each), 1 if whole else -(-each // CHUNK)):
                yield rows, numbers


def _as_rows(result: StochasticResult) -> Result:
    """With a row for each replicate of each scenario."""
    count, size = result.replicates, result.replicates * len(result)
    each = jax.tree.map(lambda x: x.reshape(size, *x.shape[2:]), replicates_of(result))
    problem = take_rows(result.problem, np.arange(size) // count)
    return Result(problem, each.run, status_code(each.fault))


def check_sampled(key: str, given: Any, chance: Chance | None) -> None:
    """A run that has been made must have met the random numbers that the other policies will."""
    if isinstance(given, StochasticResult) and not isinstance(given, StochasticReplanned):
        raise InputError(f"{key}: this is a simulation under chance. Give its policy instead.")
    if not isinstance(given, Replanned | StochasticReplanned):
        return
    theirs = sampled_with(given) if isinstance(given, StochasticReplanned) else None
    ours = (chance.process.method, chance.draws) if chance else None
    if theirs != ours:
        raise InputError(
            f"{key}: it was replanned {_options(theirs)}, and is compared {_options(ours)}. Give "
            "replan and compare the same."
        )
    if isinstance(given, StochasticReplanned):
        if detail_of(given) < Detail.SERIES and given.problem.model.level_specs:
            raise InputError(f"{key}: its levels cannot be checked. Replan without keep.")
        if detail_of(given) < Detail.NUMBERS:
            raise InputError(f'{key}: its replicates were not kept. Replan with keep=["costs"].')


def _options(sampled: tuple[str, Draws] | None) -> str:
    if sampled is None:
        return "without chance"
    method, draws = sampled
    return f'with stochastic="{method}", replicates={draws.replicates}, seed={draws.seed}'
