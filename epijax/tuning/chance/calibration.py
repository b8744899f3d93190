"""Move a policy until it keeps the constraints just as often as was asked.

A search fits its own replicates, and may have run an approximation of the process, so the
probability that it reaches is not the true one. That is corrected along a line, on other
replicates. One number is fitted to them, which leaves next to no room to overfit.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .moves import Moves
from .samples import Sample, Score, Trials

_SHARES = 4.0 ** np.arange(-3, 1)  # of the way to another policy
_STEP, _ROUNDS = 0.4, 9  # a trial move of the quantile, in spreads; evaluations along a line


class Heading(NamedTuple):
    """A line from a policy."""

    towards: np.ndarray
    share: float  # of the way, at which the quantile has moved by `_STEP` spreads
    price: float  # the cost of lowering the quantile by 1; NaN if it did not move that far


class Candidate(NamedTuple):
    policy: np.ndarray
    score: Score
    price: float = np.nan

    def rank(self, wanted: float) -> tuple[float, ...]:
        """Those that keep the constraints often enough come first, and of them the cheapest."""
        score = self.score
        if score.excess <= 0 and score.kept >= wanted and np.isfinite(score.cost):
            return (0, score.cost)
        return (1, score.excess, -score.kept, score.quantile)


def heading(
    trials: Trials, moves: Moves, sample: Sample, policy: np.ndarray, others: np.ndarray, sign: int
) -> Heading | None:
    """The cheapest way to lower the quantile, or with `sign` 1 the most rewarding to raise it."""
    here = trials.score(sample, policy)
    step = _STEP * here.spread + max(-sign * here.quantile - here.spread, 0) * (sign < 0)
    lines = [[moves.between(policy, other, share) for share in _SHARES] for other in others]
    scores = trials.scores(sample, np.concatenate(lines))
    best, least = None, (np.inf, np.inf)
    for k, other in enumerate(others):
        before = np.zeros(3)
        for share, score in zip(_SHARES, scores[k * len(_SHARES) :], strict=False):
            if not np.isfinite(score.cost + here.cost) or score.excess > here.excess:
                break
            now = np.array([sign * (score.quantile - here.quantile), score.cost - here.cost, share])
            if now[0] >= step:
                _, rise, share = before + (now - before) * (step - before[0]) / (now - before)[0]
                rank, price = (0.0, rise), -sign * rise / step
            else:  # of use if no line gets that far, or if it saves more than those that do
                rank, price = ((1.0, -now[0]) if sign < 0 else (0.0, now[1])), np.nan
            if rank < least and (sign < 0 or rank[1] < 0):
                best, least = Heading(other, share, price), rank
            if now[0] >= step:
                break
            before = now
    return best


def calibrated(
    trials: Trials,
    moves: Moves,
    samples: tuple[Sample, Sample],
    policy: np.ndarray,
    known: np.ndarray,
    wanted: float,
) -> Candidate:
    """`policy`, moved until the share `wanted` of the second sample keeps the constraints.

    The first sample chooses the line, which leads to one of the `known` policies or a neighbour.
    """
    here = Candidate(policy, trials.score(samples[1], policy))
    if not trials.by_chance.any() or not np.isfinite(here.score.cost):
        return here
    sign = 1 if here.score.kept >= wanted else -1
    others = np.concatenate([known, moves.neighbours(policy)])
    if (line := heading(trials, moves, samples[0], policy, others, sign)) is None:
        return here
    count = trials.count * samples[1].replicates
    close = np.sqrt(wanted * (1 - wanted) / count) / 2

    def distance(score: Score) -> float:
        """How much further the line has to lead, in standard deviations."""
        kept, aim = np.clip([score.kept, wanted + close / 2], 0.5 / count, 1 - 0.25 / count)
        return sign * (ndtri(kept) - ndtri(aim))

    tried, near, far = [here], (0.0, distance(here.score)), None
    share = line.share * max(near[1], 0.02) / _STEP
    for _ in range(_ROUNDS):
        if 0 <= tried[-1].score.kept - wanted <= close:
            break
        moved = moves.between(policy, line.towards, share := min(share, 1))
        same = (one for one in tried if np.array_equal(one.policy, moved))
        tried.append(next(same, None) or Candidate(moved, trials.score(samples[1], moved)))
        score = tried[-1].score
        if (score.kept >= wanted) == (sign > 0):
            near = share, distance(score)
        else:
            far = share, distance(score)
        if far is not None:
            part = np.clip(near[1] / max(near[1] - far[1], 1e-9), 0.15, 0.85)
            share = near[0] + part * (far[0] - near[0])
        elif share == 1:
            break
        else:
            gained = distance(here.score) - near[1]
            share *= np.clip(1.1 + near[1] / max(gained, 1e-9), 1.2, 4)
    return min(tried, key=lambda one: one.rank(wanted))._replace(price=line.price)


def with_confidence(probability: float, count: int) -> float:
    """The share of `count` replicates that shows `probability` with 95% confidence, one-sided."""
    error = np.sqrt(probability * (1 - probability) / count)
    return float(min(probability + ndtri(0.95) * error, 1))
