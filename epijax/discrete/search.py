"""The best plan that the rules admit, for any way of judging a batch of plans.

If there are few plans, all are tried. Otherwise the relaxed plan is rounded in many ways, and the
best few plans are improved by moving their switches and changing their levels, in random batches,
until `_PATIENCE` batches in a row bring nothing. The seeds are fixed. Rounding is the sum-up rule
of Sager, Bock and Diehl, "The integer approximation error in mixed-integer optimal control", with a
look ahead for the minimum duration. The constants are empirical.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..ipm.watch import current_watch
from ..status import TOLERANCE
from .rules import Rules

EXHAUSTIVE, _BATCH, _ELITE, _PATIENCE, _MAX_ROUNDS = 2**17, 4096, 8, 3, 100

# From plans to their costs and their largest relative violations. NaN means not known.
Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
# From the best plan so far, to others that are worth trying.
Propose = Callable[[np.ndarray], np.ndarray]


class BestPlan(NamedTuple):
    plan: np.ndarray
    cost: float
    violation: float
    exhaustive: bool  # every plan was judged


def best_plan(
    rules: Rules,
    evaluate: Evaluate,
    relaxed: np.ndarray,
    *,
    tolerance: float = TOLERANCE,
    effort: float = 1.0,
    known: np.ndarray | None = None,
    propose: Propose | None = None,
) -> BestPlan:
    """The cheapest plan found within the `tolerance`, or else the least violating.

    Args:
        relaxed: The values (intervals, controls with levels) of the relaxation's optimum.
        effort: Scales how many plans are judged. Lower it if `evaluate` is slow.
        known: The values of a plan that the result has to match or beat, if it is admitted.
    """
    pool, batch = _Pool(rules, evaluate, tolerance), max(int(_BATCH * effort), 64)
    if (every := rules.every_plan(int(EXHAUSTIVE * effort))) is not None:
        for first in range(0, len(every), 4 * batch):
            pool.judge(every[first : first + 4 * batch])
        return pool.best(exhaustive=pool.all_known)

    random = np.random.default_rng(0)
    steady = np.minimum(np.arange(rules.counts.max())[:, None, None], rules.counts - 1)
    pool.offer(np.repeat(steady, rules.intervals, 1).astype(np.int8))
    pool.offer(_roundings(rules, np.nan_to_num(relaxed), random, batch // 4))
    if known is not None:
        pool.offer(rules.nearest(known)[None])
    for _ in range(3 if propose else 1):
        if propose and not pool.offer(propose(pool.plans[0])) and pool.has_descended:
            break
        pool.descend(random, batch)
    return pool.best(exhaustive=False)


class _Pool:
    """The best plans so far, the best first."""

    def __init__(self, rules: Rules, evaluate: Evaluate, tolerance: float) -> None:
        self._rules, self._evaluate, self._tolerance = rules, evaluate, tolerance
        shape = (rules.intervals, len(rules.levels))
        self.plans, self._scores = np.zeros((0, *shape), np.int8), np.zeros((0, 2))
        self._weights = np.random.default_rng(1).integers(2**62, size=shape[0] * shape[1])
        self._seen = np.zeros(0, np.int64)
        self.all_known, self.has_descended = True, False

    def judge(self, plans: np.ndarray) -> bool:
        """Whether one of `plans` is better than all before."""
        scores = np.column_stack(self._evaluate(plans))
        unknown = np.isnan(scores).any(1)
        self.all_known &= not unknown.any()
        scores[unknown] = np.inf
        before = len(self.plans)
        plans, scores = np.concatenate([self.plans, plans]), np.concatenate([self._scores, scores])
        excess = np.where(scores[:, 1] > self._tolerance, scores[:, 1], 0)
        # Of plans that cost the same but for rounding, the one with the fewest switches wins.
        mantissa, exponent = np.frexp(scores[:, 0])
        costs, switches = np.ldexp(mantissa.round(10), exponent), np.diff(plans, axis=1) != 0
        order = np.lexsort((switches.sum((1, 2)), costs, excess))[:_ELITE]
        self.plans, self._scores = plans[order], scores[order]
        return bool(order[0] >= before)

    def offer(self, plans: np.ndarray) -> bool:
        """`judge`, for plans that may break the rules or have been seen."""
        plans = self._rules.repaired(plans)
        keys = plans.reshape(len(plans), len(self._weights)) @ self._weights
        keys, rows = np.unique(keys, return_index=True)
        is_new = ~np.isin(keys, self._seen, assume_unique=True)
        self._seen = np.concatenate([self._seen, keys[is_new]])
        return bool(is_new.any()) and self.judge(plans[rows[is_new]])

    def descend(self, random: np.random.Generator, batch: int) -> None:
        idle, self.has_descended = 0, True
        for _ in range(_MAX_ROUNDS):
            parents = np.minimum(random.geometric(0.4, batch), len(self.plans)) - 1
            plans, moves = self.plans[parents], random.choice([1, 2, 2, 3], batch)
            for move in range(3):
                plans[moves > move] = _moved(self._rules, plans[moves > move], random)
            idle = 0 if self.offer(plans) else idle + 1
            current_watch().report(f"searching among levels, cost {self._scores[0, 0]:.7g}")
            if idle >= _PATIENCE or current_watch().is_interrupted:
                return

    def best(self, exhaustive: bool) -> BestPlan:
        return BestPlan(self.plans[0], self._scores[0, 0], self._scores[0, 1], exhaustive)


def _roundings(
    rules: Rules, relaxed: np.ndarray, random: np.random.Generator, count: int
) -> np.ndarray:
    """Plans whose running sums follow the relaxed one's, each with a bias and a reluctance."""
    gaps = np.array([np.ptp(own) / (len(own) - 1) for own in rules.levels])
    bias = gaps * random.normal(size=(count, 1)) * 10 ** random.uniform(-2.5, -0.3, (count, 1))
    reluctance = gaps * random.random((count, 1)) ** 3
    ahead = rules.stay * np.minimum(random.geometric(0.5, (count, 1)), 8)
    sums = np.cumsum(np.vstack([0 * gaps, relaxed]), 0)
    standing, owed = rules.first, np.zeros((count, len(gaps)))
    plans = np.empty((count, *relaxed.shape), np.int8)
    for k in range(rules.intervals):
        until = np.minimum(k + ahead, rules.intervals)
        wanted = (np.take_along_axis(sums, until, 0) - sums[k] + owed) / (until - k) + bias
        nearest, now = rules.nearest(wanted), standing.level
        gain = abs(wanted - rules.values(now)) - abs(wanted - rules.values(nearest))
        standing = rules.step(k, standing, np.where((now < 0) | (gain > reluctance), nearest, now))[
            0
        ]
        plans[:, k] = standing.level
        owed = np.clip(
            owed + relaxed[k] + bias - rules.values(standing.level), -ahead * gaps, ahead * gaps
        )
    return plans


def _moved(rules: Rules, plans: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Each plan with one window of one control changed: to a level, by a level, or in time."""
    count, intervals, controls = plans.shape
    rows, time = np.arange(count), np.arange(intervals)
    which: Any = random.integers(controls, size=count)
    own = plans[rows, :, which]
    switches = np.pad(np.diff(own) != 0, ((0, 0), (1, 1)), constant_values=True)

    def edge(at_switch: float) -> np.ndarray:
        drawn = np.argmax(random.random(switches.shape, np.float32) * switches, 1)
        anywhere = random.integers(intervals + 1, size=count)
        return np.where(random.random(count) < at_switch, drawn, anywhere)

    def short() -> np.ndarray:
        scale = np.where(random.random(count) < 0.5, 1.5, 1 + intervals / 12)
        return random.geometric(1 / scale, count) * random.choice([-1, 1], count)

    kind: Any = random.choice(4, count, p=[0.4, 0.15, 0.2, 0.25])
    one = edge(0.75)
    is_long = (kind > 0) & (random.random(count) < np.where(kind == 3, 0.9, 0.4))
    other = np.where(is_long, edge(0.9), one + short() + (kind > 0) * (rules.stay[which] - 1))
    begin, end = np.minimum(one, other)[:, None], np.maximum(one, other)[:, None]
    beside, shift = np.clip(one - (other > one), 0, intervals - 1), short()[:, None]
    top = rules.counts[which, None] - 1
    changed = [
        own[rows, beside][:, None],
        random.integers(top + 1),
        np.clip(own + np.sign(shift), 0, top),
        np.take_along_axis(own, np.clip(time - shift, 0, intervals - 1), 1),
    ]
    reach = np.where(kind[:, None] == 3, shift, 0)
    inside = (time >= begin + np.minimum(reach, 0)) & (time < end + np.maximum(reach, 0))
    plans = plans.copy()
    plans[rows, :, which] = np.where(inside, np.choose(kind[:, None], changed), own)
    return plans
