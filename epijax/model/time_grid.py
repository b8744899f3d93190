"""The times of a run, and which controls are in force on its intervals."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import InputError
from .problem import Problem, as_floats


def controls_at(problem: Problem, t: Array, chosen: Mapping[str, Array]) -> tuple[Array, ...]:
    """The controls on the interval that begins at `t`: those `chosen`, once they may start."""
    model, parameters = problem.model, problem.parameters
    rests, starts = model.setting("rest", parameters), model.setting("start", parameters)
    return tuple(
        jnp.where(has_started(t, start), chosen.get(name, rest), rest)
        for name, rest, start in zip(model.controls, rests, starts, strict=True)
    )


def looking_back(
    problem: Problem, time: Array, controls: Sequence[Array], lag: Any
) -> dict[str, Array]:
    """Each `previous(u)` that the model reads, on each interval: u a time `lag` earlier.

    On an interval that only rounding has left, nothing counts as changed.
    """
    model, time = problem.model, jnp.asarray(time)
    if not model.lagged:
        return {}
    earlier = (time[:-1] + time[1:]) / 2 - lag
    source = jnp.sum(time[1:-1] <= earlier[:, None], 1)
    first, is_empty = model.first_previous(problem.parameters), jnp.diff(time) <= 1e-5 * lag
    return {
        name: jnp.where(is_empty, u, jnp.where(earlier < 0, first[name], jnp.asarray(u)[source]))
        for (name, control), u in zip(model.previous_names.items(), controls, strict=True)
        if control in model.lagged
    }


def has_started(t: Array, start: Array) -> Array:
    """Whether a control may act from `t`, allowing for a grid time that rounds down."""
    return t >= start * (1 - 16 * jnp.finfo(jnp.result_type(float)).eps)


def even_times(problem: Problem, end: Any = None) -> Any:
    """The problem's grid. Multiplying first keeps whole days whole."""
    end = problem.horizon if end is None else end
    return as_floats(np.arange(problem.intervals + 1)) * end / problem.intervals


def merge_times(grid: np.ndarray, own: np.ndarray) -> tuple[Any, Any]:
    """The union of two sets of times, and the policy's piece on each interval."""
    if not np.isfinite(grid[-1]):
        raise InputError("with a free horizon, the last time of a Stepwise policy must be finite.")
    gap = 16 * np.finfo(grid.dtype).eps * grid[-1]
    inner = own[(own > gap) & (own < grid[-1] - gap)]
    fenced = np.concatenate([[-np.inf], inner, [np.inf]])
    after = np.searchsorted(fenced, grid)
    apart = np.minimum(fenced[after] - grid, grid - fenced[after - 1]) > gap
    time = np.union1d(grid[apart], inner)
    return as_floats(time), np.searchsorted(own[1:-1], (time[:-1] + time[1:]) / 2)


def merge_traced(grid: Array, switches: Array, delayed: bool) -> tuple[Array, Any]:
    """As `merge_times`, with a shape that cannot depend on the times: ties give empty intervals."""
    switches = jnp.where(switches > grid[-1], grid[-1], jnp.where(switches < 0, 0, switches))
    # A policy as fine as the grid can stand in for it, unless a control waits for a grid time.
    if switches.size >= grid.size - 2 and not delayed:
        return jnp.concatenate([grid[:1], switches, grid[-1:]]), slice(None)
    times = jnp.concatenate([grid[:-1], switches, grid[-1:]])
    order = jnp.argsort(times, stable=True)
    return times[order], jnp.cumsum(order >= grid.size - 1)[:-1]
