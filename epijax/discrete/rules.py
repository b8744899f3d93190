"""Which plans the levels of one scenario admit.

A plan is an integer array (intervals, controls with levels) of indices into each control's levels.
The rules are an automaton, which reads a plan one interval at a time.
"""

import dataclasses
import math
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np

from ..model.model import Model, Parameters, Scope
from ..model.problem import Problem
from ..model.time_grid import has_started
from ..runtime.fused import Fused
from ..runtime.trees import vector

_UNLIMITED = 10**6


class Standing(NamedTuple):
    """What the rules remember, with the controls on the last axis."""

    level: np.ndarray  # -1 before the first interval
    locked: np.ndarray  # for how many more intervals it has to stay
    switches: np.ndarray  # how many are left


def _settings(model: Model, parameters: Parameters, time: Any) -> Any:
    scope, found = Scope(model, parameters), []
    rests, starts = (model.setting(which, parameters) for which in ("rest", "start"))
    for spec in model.level_specs:
        k, most = model.controls.index(spec.name), spec.max_switches
        numbers = [rests[k], scope.of(spec.min_duration), scope.of(most) if most else np.inf]
        found.append((vector([*map(scope.of, spec.levels)]), numbers, has_started(time, starts[k])))
    return found


_read_settings = Fused(_settings, static=1)


@dataclasses.dataclass(frozen=True)
class Rules:
    """Every array but `waiting` has one entry for each control with levels."""

    columns: list[int]  # their places among all the controls
    levels: list[np.ndarray]
    rest: np.ndarray  # the index of that level
    stay: np.ndarray  # the least number of intervals between two switches
    waiting: np.ndarray  # (intervals, controls): the control may not start yet
    first: Standing

    @classmethod
    def of(cls, problem: Problem) -> "Rules":
        """For one scenario, on its own grid."""
        model, length = problem.model, problem.horizon / problem.intervals
        time = np.arange(problem.intervals) * problem.horizon / problem.intervals
        found = jax.tree.map(np.asarray, _read_settings(model, problem.parameters, time))
        levels, numbers, started = zip(*found, strict=True)
        rests, durations, most = np.transpose(numbers)
        count = len(levels)
        return cls(
            [model.controls.index(spec.name) for spec in model.level_specs],
            list(levels),
            np.array([np.argmin(abs(own - rest)) for own, rest in zip(levels, rests, strict=True)]),
            np.maximum(np.ceil(durations / length * (1 - 1e-6)), 1).astype(int),
            ~np.transpose(started),
            Standing(
                np.full(count, -1), np.zeros(count, int), np.minimum(most, _UNLIMITED).astype(int)
            ),
        )

    @property
    def intervals(self) -> int:
        return len(self.waiting)

    @property
    def counts(self) -> np.ndarray:
        """How many levels each control has."""
        return np.array([len(own) for own in self.levels])

    def after(self, past: np.ndarray) -> "Rules":
        """The rules for what is left, once the first intervals have followed the plan `past`."""
        standing = self.first
        for k, level in enumerate(past):
            standing = self.step(k, standing, level)[0]
        return dataclasses.replace(self, waiting=self.waiting[len(past) :], first=standing)

    def step(self, k: int, before: Standing, wanted: np.ndarray) -> tuple[Standing, np.ndarray]:
        """Go to the `wanted` levels on interval k where that is allowed, and say where it is."""
        is_held = (before.level >= 0) & ((before.locked > 0) | (before.switches <= 0))
        level = np.where(self.waiting[k], self.rest, np.where(is_held, before.level, wanted))
        moves = (before.level >= 0) & (level != before.level)
        locked = np.where(moves, self.stay - 1, np.maximum(before.locked - 1, 0))
        left = before.switches - (moves & (before.switches < _UNLIMITED))
        return Standing(level, locked, left), level == wanted

    def repaired(self, plans: np.ndarray) -> np.ndarray:
        """`plans`, with each switch put off until it is allowed."""
        standing, found = self.first, np.empty_like(plans)
        for k in range(self.intervals):
            standing = self.step(k, standing, plans[..., k, :])[0]
            found[..., k, :] = standing.level
        return found

    def admits(self, plans: np.ndarray) -> np.ndarray:
        return np.all(self.repaired(plans) == plans, (-2, -1))

    def values(self, plans: np.ndarray) -> np.ndarray:
        """The value of each control, in place of its index."""
        return np.stack([own[plans[..., c]] for c, own in enumerate(self.levels)], -1)

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """The index of the nearest level, in place of each value."""
        middles = [(own[1:] + own[:-1]) / 2 for own in self.levels]
        found = [np.searchsorted(own, values[..., c]) for c, own in enumerate(middles)]
        return np.stack(found, -1).astype(np.int8)

    def branches(self, k: int, before: Standing) -> tuple[np.ndarray, Standing]:
        """Each way to go on from the rows of `before`: its row, and its standing after k."""
        choices = np.indices(self.counts.tolist()).reshape(len(self.levels), -1).T
        after, allowed = self.step(k, Standing(*(x[:, None] for x in before)), choices)
        rows, picked = np.nonzero(allowed.all(-1))
        return rows, Standing(*(x[rows, picked] for x in after))

    def every_plan(self, most: int) -> np.ndarray | None:
        """All that are admitted, or None if there are more than `most`."""
        if self._count(most) > most:
            return None
        standing, steps = Standing(*(x[None] for x in self.first)), []
        for k in range(self.intervals):
            rows, standing = self.branches(k, standing)
            steps.append((rows, standing.level))
        return traced_back(steps, np.arange(len(standing.level)))

    def _count(self, most: int) -> float:
        """The number of plans. Counting stops beyond `most`."""
        if math.prod(self.counts.tolist()) > most:
            return np.inf
        ways = Counter({tuple(np.concatenate(self.first)): 1})
        for k in range(self.intervals):
            rows, after = self.branches(k, Standing(*np.split(np.array(list(ways)), 3, 1)))
            before, ways = list(ways.values()), Counter()
            for row, standing in zip(rows, np.hstack(after).tolist(), strict=True):
                ways[tuple(standing)] += before[row]
            if ways.total() > most or len(ways) * self.counts.prod() > 16 * most:
                return np.inf
        return ways.total()


def traced_back(steps: list[tuple[np.ndarray, np.ndarray]], ends: np.ndarray) -> np.ndarray:
    """The plans that lead to the last nodes `ends`, from each interval's parents and levels."""
    levels = []
    for parents, level in reversed(steps):
        levels.append(level[ends].astype(np.int8))
        ends = parents[ends]
    return np.stack(levels[::-1], 1)
