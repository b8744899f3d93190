"""Initial guesses by screening: simulate many policies of one kind, and rank them.

Gradients vanish where a policy does nothing useful, as for a lockdown after the peak. Such a
plateau meets the first-order conditions, and only a look elsewhere shows that it is poor.
Candidates are ranked by their relative cost plus `_PENALTY` times their compressed violation.
The constants are empirical.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..policies import BangBang, Threshold
from ..runtime.blocks import take_rows
from .task import TuningMethod, TuningTask
from .verification import RiskScore

_CANDIDATES, _RUNS = (16, 256), 2**13  # the fewest and the most, and their runs in all scenarios
_PENALTY, _SAME = 3, 1e-3


def candidate(method: TuningMethod, tasks: TuningTask, arrays: Any, seed: int) -> Any:
    """A random policy like `arrays`, for each tuning on the first axis."""
    random, copy = np.random.default_rng(seed), jax.tree.map(np.array, arrays)
    if not method.traits.within_bounds:
        for numbers in jax.tree.leaves(eqx.filter(copy, eqx.is_inexact_array)):
            shape = numbers.shape[1:]
            numbers *= np.exp(random.normal(0, 0.3, shape) + random.normal(0, 0.7))
    elif isinstance(copy, Threshold):
        shifts, levels = copy.weights["shifts"], copy.shares["levels"]
        shifts += random.uniform(-3, 1) + random.normal(0, 0.5, shifts.shape[1:])
        drawn = np.sort(np.clip(random.uniform(-0.4, 1.3, levels.shape[1:]), 0, 1), 0)
        levels[...] = drawn if random.random() < 0.8 else drawn[::-1]
        if "releases" in copy.shares:
            copy.shares["releases"][...] = random.random(shifts.shape[1:])
    elif method.traits.has_restarts:
        if "end" in copy.shares:
            copy.shares["end"][...] = random.random()
        name, draw = ("arcs", _arcs) if isinstance(copy, BangBang) else ("levels", _window)
        for column in np.moveaxis(copy.shares[name], -1, 0):
            column[...] = draw(random, column.shape[-1])
    bounds = np.moveaxis(np.asarray(tasks.decision_bounds), -1, 0)
    for name, ends in zip(tasks.scenarios.model.decisions, bounds, strict=True):
        copy.decisions[name][...] = ends[:, 0] + random.random() * (ends[:, 1] - ends[:, 0])
    return copy


def _arcs(random: np.random.Generator, switches: int) -> np.ndarray:
    """Switches anywhere, of which some follow the one before closely."""
    lengths = random.dirichlet(np.ones(switches + 1))
    lengths[1:-1] *= 10 ** np.minimum(random.uniform(-1.5, 0.5, switches - 1), 0)
    return lengths[:-1] / np.cumsum(lengths[::-1])[:0:-1]


def _window(random: np.random.Generator, pieces: int) -> np.ndarray:
    """One strength throughout, or within a window."""
    middle, width = random.random(), 10 ** random.uniform(-1.3, 0)
    inside = np.abs((np.arange(pieces) + 0.5) / pieces - middle) <= max(width, 1 / pieces) / 2
    return np.where(inside | (random.random() < 0.4), random.uniform(0.02, 0.98), 0.01)


class Candidates:
    """The screened policies of each tuning, to be taken best first."""

    def __init__(
        self, draw: Callable[[int], Any], score: Callable[[Any], RiskScore], runs: int, least: int
    ) -> None:
        """`runs` is the number of scenarios. A policy is kept as the seed that draws it."""
        self._draw, costs, violations = draw, [], []
        for seed in range(max(int(np.clip(_RUNS // runs, *_CANDIDATES)), least)):
            _, cost, violation = score(draw(seed))
            costs.append(cost)
            violations.append(violation)
        sizes = np.sort(np.abs(np.nan_to_num(costs, posinf=0, neginf=0)), 0)[len(costs) // 2]
        self._scale = np.where(sizes > 0, sizes, 1)
        self._merits = self._merit(np.array(costs), np.array(violations))

    def _merit(self, cost: Any, violation: Any) -> np.ndarray:
        merit = cost / self._scale + _PENALTY * 4 * ((1 + np.maximum(violation, 0)) ** 0.25 - 1)
        return np.where(np.isfinite(merit), merit, np.inf)

    def beats(self, score: RiskScore) -> np.ndarray:
        """For each tuning, whether its best remaining candidate ranks above `score`."""
        return self._merits.min(0) < self._merit(score.cost, score.violation) - _SAME

    def take(self, rows: np.ndarray) -> Any:
        """The best remaining one for each of `rows`. Those of equal merit lie on its plateau."""
        merits = self._merits[:, rows]
        seeds, least = merits.argmin(0), merits.min(0)
        self._merits[:, rows] = np.where(merits <= least + _SAME, np.inf, merits)
        drawn = {seed: self._draw(seed) for seed in set(seeds.tolist())}
        each = [take_rows(drawn[seed], row) for seed, row in zip(seeds, rows, strict=True)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *each)

    @property
    def remain(self) -> np.ndarray:
        """For each tuning, whether a candidate is left."""
        return np.isfinite(self._merits).any(0)
