"""Other policies of one kind: first guesses, and moves from a policy in a few directions."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import ndimage

from ...discrete.rules import Rules
from ...policies import BangBang, Threshold
from ...runtime.blocks import repeat_rows, take_rows
from ..screening import candidate
from .samples import Trials

_RANDOM_GUESSES, _DURATIONS = 24, 12
_KNOTS, _WARPS, _MOST_DIRECTIONS = 7, 3, 24


class Moves:
    """Policies are vectors, as for `Trials`. The constants are empirical."""

    def __init__(self, trials: Trials, has_levels: bool) -> None:
        self._trials, self._problem = trials, take_rows(trials.task.scenarios, 0)
        self._rules = Rules.of(self._problem) if has_levels else None
        places = trials.variables.places()
        self._levels = places.get("levels", np.zeros((0, 0), int))
        # A timetable's levels follow one another in time, and so can be moved together.
        is_long = len(self._levels) > _KNOTS and self._levels.size > 0
        self._is_series = is_long and not trials.method.traits.is_feedback

    def admitted(self, policies: Any) -> np.ndarray:
        """The nearest that keep their bounds, and any levels with their rules."""
        policies = np.where(self._trials.is_bounded, np.clip(policies, 0, 1), policies)
        if self._rules:
            like, specs = self._trials.arrays, self._problem.model.level_specs
            columns = [like.controls.index(spec.name) for spec in specs]
            (weak, full), places = np.asarray(like.ends)[:, columns], self._levels[:, columns]
            plans = self._rules.nearest(weak + policies[..., places] * (full - weak))
            values = self._rules.values(self._rules.repaired(plans))
            policies[..., places] = (values - weak) / np.where(full == weak, 1, full - weak)
        return policies

    def between(self, policy: np.ndarray, other: np.ndarray, share: float) -> np.ndarray:
        """That `share` of the way to `other`. Levels change over one after another."""
        shares = np.full(len(policy), share)
        if self._rules:
            places = self._levels[:, [self._trials.arrays.controls.index(n) for n in self._named]]
            differs = places[policy[places] != other[places]]
            shares[differs] = np.arange(len(differs)) < share * len(differs)
        return self.admitted(policy + shares * (other - policy))

    @property
    def _named(self) -> list[str]:
        return [spec.name for spec in self._problem.model.level_specs]

    def finished(self, policy: Any) -> Any:
        """The arrays of `policy`."""
        arrays = jax.tree.map(np.array, self._trials.variables.arrays(policy))
        if isinstance(arrays, Threshold):
            levels = jax.numpy.asarray(arrays.shares["levels"])
            arrays.shares["levels"][...] = arrays.on_levels(self._problem, levels)
        return arrays

    def guesses(self, policy: Any) -> np.ndarray:
        """Random ones, steady ones, and suppression from the start, which may end the outbreak."""
        trials = self._trials
        tasks, like = repeat_rows((trials.task, trials.variables.arrays(policy)), 1)
        seeds = range(_RANDOM_GUESSES * (not trials.method.traits.weight_decay))
        drawn = (take_rows(candidate(trials.method, tasks, like, seed), 0) for seed in seeds)
        found = [policy, *map(trials.vector, drawn)]
        pieces = np.arange(len(self._levels))[:, None]
        if self._levels.size:
            found += [self._with_levels(policy, strength) for strength in (0, 0.25, 0.5, 0.75, 1)]
        if self._is_series:
            ends = np.unique(np.geomspace(max(len(pieces) / 30, 1), len(pieces), _DURATIONS) // 1)
            found += [self._with_levels(policy, pieces < end) for end in ends]
        if isinstance(trials.arrays, BangBang):
            for share in np.geomspace(1 / 30, 1, _DURATIONS):
                own = policy.copy()
                arcs = trials.variables.places()["arcs"]
                own[arcs], own[arcs[1:2]] = 1, share
                own[arcs[0]] = share * (len(arcs) == 1)
                found.append(own)
        return self.admitted(np.array(found))

    def _with_levels(self, policy: np.ndarray, levels: Any) -> np.ndarray:
        policy = policy.copy()
        policy[self._levels] = levels
        return policy

    def neighbours(self, policy: np.ndarray) -> np.ndarray:
        """Policies some way off, of which some are likely to be safer and some cheaper."""
        levels, found = policy[self._levels], []
        if levels.size:
            changed = [levels / 2, 2 * levels, np.ones_like(levels)]
            if self._is_series:
                width = 2 * max(len(levels) // 20, 1) + 1
                filters = ndimage.maximum_filter1d, ndimage.minimum_filter1d
                changed += [widened(levels, width, 0) for widened in filters]
            found += [self._with_levels(policy, own) for own in changed]
        others = np.setdiff1d(np.arange(len(policy)), self._levels if self._is_series else [])
        for step in self._directions(policy, others, 6):
            found += [policy + step, policy - step]
        return self.admitted(np.array(found))

    def _directions(self, policy: np.ndarray, places: np.ndarray, most: int) -> np.ndarray:
        """A long step in each of these variables or, if they are too many, in random mixtures."""
        mixtures = np.random.default_rng(0).normal(
            0, max(len(places), 1) ** -0.5, (most, len(places))
        )
        steps = np.zeros((min(most, len(places)), len(policy)))
        steps[:, places] = np.eye(len(places)) if len(places) <= most else mixtures
        if self._trials.method.traits.within_bounds:
            return steps * np.where(self._trials.is_bounded, 0.5, 1)
        return steps * np.where(policy == 0, 1, np.abs(policy)) / 2

    def around(self, policy: np.ndarray) -> tuple[int, Callable[[np.ndarray], np.ndarray]]:
        """A few coordinates, each from -1 to 1, and the function from them to a policy.

        A long timetable is raised or lowered at knots, and shifted in time at others. The knots
        are closest where it acts.
        """
        if not self._is_series:
            steps = self._directions(policy, np.arange(len(policy)), _MOST_DIRECTIONS)
            return len(steps), lambda z: self.admitted(policy + z @ steps)
        others = np.setdiff1d(np.arange(len(policy)), self._levels)
        steps, levels = self._directions(policy, others, _MOST_DIRECTIONS), policy[self._levels]
        time, controls = np.arange(len(levels)), levels.shape[1]
        acts = ndimage.maximum_filter1d(levels.max(1) > 0.02, 2 * max(len(time) // 30, 1) + 1)
        progress = np.cumsum(acts + 0.02)
        progress = (progress - progress[0]) / (progress[-1] - progress[0])
        knots = max(min(_KNOTS, _MOST_DIRECTIONS // controls), 1)

        def curve(values: np.ndarray) -> np.ndarray:
            return np.interp(progress, np.linspace(0, 1, len(values)), values)

        def moved(z: np.ndarray) -> np.ndarray:
            own, warp, rises = np.split(z, [len(steps), len(steps) + _WARPS])
            then = time + curve(warp) * max(acts.sum() / 4, 2)
            columns = [
                np.interp(then, time, column) + curve(rise) * np.where(acts, 0.5, 0.5 * ~acts.any())
                for column, rise in zip(levels.T, rises.reshape(controls, knots), strict=True)
            ]
            return self.admitted(self._with_levels(policy + own @ steps, np.transpose(columns)))

        return len(steps) + _WARPS + controls * knots, moved
