"""Convert the user's starting policies into the solver's `Start`."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..configuration import is_double
from ..errors import InputError
from ..ipm.initialization import Start
from ..ipm.multistart import alternative_starts
from ..ipm.solve import COLD, WARM
from ..model.policy import Stepwise, as_schedule
from ..model.problem import Problem, as_floats
from ..results.result import Result, is_optimized
from ..runtime.blocks import repeat_rows
from ..scenarios.job import is_one_each
from ..simulation.api import simulate_on_grid


def all_starts(problem: Problem, batched: Problem, start: Any, starts: Any) -> Iterator[Start]:
    """Each start, for every scenario of `batched`. `starts` is a count, or a list of policies."""
    if isinstance(starts, list | tuple) and starts:
        given = starts if start is None else [start, *starts]
        yield from [_for_each(problem, batched, policy) for policy in given]
        return
    if not isinstance(starts, int | np.integer) or starts < 1:
        raise InputError(
            f"starts: expected a whole number from 1 up, or a list of policies; got {starts!r}."
        )
    yield (first := _for_each(problem, batched, start))
    yield from alternative_starts(first, int(starts) - 1)


def _for_each(problem: Problem, batched: Problem, start: Any) -> Start:
    if start is None:
        return repeat_rows(as_start(problem, None), len(batched.horizon))
    if is_one_each(start.policy if isinstance(start, Result) else start, batched):
        return jax.tree.map(np.asarray, jax.vmap(as_start)(batched, start))
    return jax.tree.map(np.asarray, jax.vmap(lambda one: as_start(one, start))(batched))


def as_start(problem: Problem, start: Any) -> Start:
    """What the solver begins from, for one scenario."""
    count, names = problem.intervals, problem.model.controls
    unset = np.full((count, len(names)), np.nan)
    cold = Start.at(np.arange(count + 1) / count, unset, np.nan, COLD)
    if chosen := problem.model.decisions:
        cold = cold._replace(decisions=np.full(len(chosen), np.nan))
    if start is None:
        return as_floats(cold)
    policy = start.policy if isinstance(start, Result) else start
    if not isinstance(policy, Stepwise):
        policy = simulate_on_grid(problem, policy).policy
    policy = jax.lax.stop_gradient(policy)
    decided = as_schedule(problem, policy).decisions  # and for its checks
    if chosen:
        cold = cold._replace(decisions=jnp.array([decided.get(name, np.nan) for name in chosen]))
    end = policy.time[-1] if problem.free_horizon else problem.horizon
    time = jax.lax.stop_gradient(cold.grid * end)
    means = [
        _means(policy, name, time) if name in policy.values else cold.controls[:, 0]
        for name in names
    ]
    controls = jnp.stack(means, 1) if names else cold.controls
    relative_mu = _warm_mu(problem, start)
    return as_floats(cold._replace(controls=controls, end=time[-1], relative_mu=relative_mu))


def _warm_mu(problem: Problem, start: Any) -> Any:
    """The first mu / cost: the relative change from the problem that `start` solved, clipped."""
    solved = isinstance(start, Result) and is_optimized(start)
    if not solved or _shape_of(start.problem) != _shape_of(problem):
        return WARM
    problems = jax.lax.stop_gradient((start.problem, problem))
    old, new = (jnp.hstack(list(map(jnp.ravel, jax.tree.leaves(one)))) for one in problems)
    change = jnp.max(jnp.where(old == new, 0, jnp.abs(new - old) / (jnp.abs(new) + jnp.abs(old))))
    lowest = 1e-8 if is_double() else 1e-4
    return jnp.where(start.ok, jnp.clip(jnp.nan_to_num(change, nan=1.0), lowest, 5 * WARM), WARM)


def _shape_of(problem: Problem) -> tuple[Any, ...]:
    return problem.model, problem.intervals, not problem.free_horizon


def _means(policy: Stepwise, name: str, time: Any) -> Any:
    """The average of a control over each interval of another grid."""
    own, values = policy.time, policy[name]
    areas = jnp.concatenate([jnp.zeros(1), jnp.cumsum(values * jnp.diff(own))])
    reached = jnp.interp(time, own, areas) + values[-1] * jnp.maximum(time - own[-1], 0)
    return jnp.diff(reached) / jnp.diff(time)
