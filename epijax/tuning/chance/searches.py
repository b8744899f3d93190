"""Two searches on a fixed sample: by gradients through the diffusion, and by evolution.

Each minimises the cost while the quantile of the violation stays below a `limit`.
The constants are empirical.
"""

import functools
from typing import Any

import numpy as np
from scipy import optimize

from .calibration import Candidate
from .moves import Moves
from .samples import Sample, Score, Trials

_GRADIENT_STEPS, _MOST_FOR_SLSQP = 60, 500
_GENERATIONS, _POPULATION = 14, (12, 24)
_PENALTY = 100.0


class _Merit:
    """An augmented Lagrangian, whose multiplier is the price that calibration has found."""

    def __init__(self, start: Candidate, limit: float) -> None:
        self.scale, self.limit = abs(start.score.cost) or 1.0, limit
        self.width = start.score.spread / 2
        self.price = start.price / self.scale if start.price > 0 else 0.0
        self._penalty = (self.price or 1.0) / self.width * (1 if self.price else _PENALTY)

    def multipliers(self, score: Score) -> np.ndarray:
        """Its derivatives by the cost, the quantile and each certain violation."""
        pull = max(self.price + self._penalty * (score.quantile - self.limit), 0)
        return np.array([1 / self.scale, pull, *(_PENALTY**2 * np.maximum(score.certain, 0))])

    def __call__(self, score: Score) -> float:
        _, pull, *others = self.multipliers(score)
        value = score.cost / self.scale + pull**2 / (2 * self._penalty)
        return float(min(value + np.sum(np.square(others)) / (2 * _PENALTY**2), 1e30))


class _NoGradient(Exception):
    pass


def by_gradients(
    trials: Trials, sample: Sample, start: Candidate, limit: float, most: int
) -> tuple[np.ndarray | None, int]:
    """The best policy met, or None if there is no gradient; and how many gradients were taken."""
    merit, taken = _Merit(start, limit), 0
    unit = float(np.clip(start.score.spread, 0.02, 0.2))  # the size of a first step
    best = np.inf, start.policy

    def policy_at(z: Any) -> np.ndarray:
        policy = start.policy + unit * np.frombuffer(z)
        return np.where(trials.is_bounded, np.clip(policy, 0, 1), policy)

    @functools.lru_cache(2)
    def run(z: bytes) -> tuple[Score, np.ndarray]:
        nonlocal best
        (numbers,), (faults,), _ = trials.run(sample, policy := policy_at(z))
        score = trials.score_of(numbers, faults)
        if score.excess <= 0 and merit(score) < best[0]:
            best = merit(score), policy
        return score, numbers

    @functools.lru_cache(2)
    def gradients(z: bytes) -> np.ndarray:
        nonlocal taken
        taken += 1
        if not np.isfinite(found := trials.gradients(sample, policy_at(z), run(z)[1])).all():
            raise _NoGradient
        return unit * found

    first = np.zeros(len(start.policy))
    ends = (np.where(trials.is_bounded, end - start.policy, far) for end, far in _ENDS)
    bounds, steps = optimize.Bounds(*(x / unit for x in ends)), min(most, _GRADIENT_STEPS)
    room = np.append(limit, -trials.tolerances[~trials.by_chance] / 2)

    def slack(z: np.ndarray) -> np.ndarray:
        score = run(z.tobytes())[0]
        return np.maximum(room - np.append(score.quantile, score.certain), -1e6) / unit

    try:
        if len(first) <= _MOST_FOR_SLSQP:
            size = merit.scale * unit
            optimize.minimize(
                lambda z: min(run(z.tobytes())[0].cost / size, 1e30),
                first,
                jac=lambda z: gradients(z.tobytes())[0] / size,
                method="SLSQP",
                bounds=bounds,
                constraints={
                    "type": "ineq",
                    "fun": slack,
                    "jac": lambda z: -gradients(z.tobytes())[1:] / unit,
                },
                options={"maxiter": steps, "ftol": 1e-6},
            )
        else:
            optimize.minimize(
                lambda z: merit(run(z.tobytes())[0]),
                first,
                jac=lambda z: merit.multipliers(run(z.tobytes())[0]) @ gradients(z.tobytes()),
                method="L-BFGS-B",
                bounds=bounds,
                options={"maxfun": 2 * steps},
            )
    except _NoGradient:
        return (best[1] if taken > 1 else None), taken
    return best[1], taken


_ENDS = (0, -np.inf), (1, np.inf)


def by_evolution(
    trials: Trials, moves: Moves, sample: Sample, start: Candidate, limit: float
) -> np.ndarray:
    """Differential evolution, with each generation in one call on common random numbers."""
    merit, (size, moved) = _Merit(start, limit), moves.around(start.policy)
    random = np.random.default_rng([trials.seed, sample.first])
    count = int(np.clip(4 * size, *_POPULATION))
    # How far the optimum lies is not known, so the first generation has several scales.
    first = random.normal(0, 1, (count, size)) * np.geomspace(0.04, 0.4, count)[:, None]
    first[0] = 0

    def merits(z: np.ndarray) -> np.ndarray:
        return np.array([*map(merit, trials.scores(sample, [*map(moved, z.T)]))])

    found = optimize.differential_evolution(
        merits,
        [(-1, 1)] * size,
        strategy="currenttobest1bin",
        maxiter=_GENERATIONS,
        init=np.clip(first, -1, 1),
        mutation=(0.4, 0.9),
        recombination=0.9,
        tol=0,
        rng=random,
        polish=False,
        updating="deferred",
        vectorized=True,
    )
    return moved(found.x)
