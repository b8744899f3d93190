"""`Trajectory`: the series of a result, by name."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..errors import InputError, suggest
from ..integrate.rollout import Rollout, along
from ..model.model import Scope
from ..model.problem import Problem
from .base import on_host


class Trajectory(eqx.Module):
    """A run over time. `trajectory[name]` is a compartment, control, flow or definition.

    `time` and each of `states` has n + 1 values. Each of `controls` has n: the k-th is held from
    `time[k]` to `time[k + 1]`.
    """

    _problem: Problem
    _run: Rollout

    def __getstate__(self) -> dict[str, Any]:
        return on_host(vars(self))

    @property
    def time(self) -> Array:
        """The edges of the control intervals."""
        return self._run.time

    @property
    def states(self) -> dict[str, Array]:
        """The size of each compartment, at each of `time`."""
        return self._problem.model.reported(self._run.states)

    @property
    def controls(self) -> dict[str, Array]:
        """The value of each control, on each interval."""
        return dict(zip(self._problem.model.controls, self._run.controls, strict=True))

    def __getitem__(self, name: str) -> Array:
        stored = {**self.states, **self.controls}
        if name in stored:
            return stored[name]
        if name not in self._problem.model.uses:
            choices = [*stored, *self._problem.model.uses]
            raise InputError(f"{name!r} is not in the trajectory. {suggest(name, choices)}")
        return evaluate(self._problem, self._run, lambda scope: scope[name])


def evaluate(problem: Problem, run: Rollout, read: Callable[[Scope], Any]) -> Any:
    """`read(scope)` at each of the n + 1 times, for every scenario."""

    def one(problem: Problem, run: Rollout) -> Any:
        return along(problem, read, run.time, run.states, run.controls)

    for _ in run.time.shape[:-1]:
        one = jax.vmap(one)
    return one(problem, run)


def series_values(problem: Problem, run: Rollout, names: Sequence[str]) -> dict[str, np.ndarray]:
    """n + 1 values of each name. A control's is the one in force from that time on."""
    trajectory = Trajectory(problem, run)
    found: dict[str, Any] = trajectory.states
    found |= {name: held_to_end(u) for name, u in trajectory.controls.items() if name in names}
    if derived := [name for name in names if name not in found]:
        found |= evaluate(problem, run, lambda scope: {name: scope[name] for name in derived})
    return {name: np.asarray(found[name]) for name in names}


def held_to_end(control: Any) -> np.ndarray:
    """A value for each time, from one for each interval."""
    return np.concatenate([control, control[..., -1:]], axis=-1)


def shared_time(time: Any) -> np.ndarray | None:
    """The times of every scenario, or None if they differ. Rows of NaN have no say."""
    time = np.asarray(time)
    if time.ndim == 1:
        return time
    known = time[np.isfinite(time).all(axis=1)]
    return known[0] if len(known) and (known == known[0]).all() else None
