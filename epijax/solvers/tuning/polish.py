"""Adjust a hard rule by trial and error, since its cost has no useful derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .task import Method, Task, Variables
from .verdict import Score, replay

_TRIALS = 400


def polish(method: Method, task: Task, arrays: Any) -> Any:
    """Keep each random change that brings the rule nearer to its limits, or within them saves."""
    variables = Variables(method.whole(arrays))

    def attempt(best: tuple[Array, Array, Array], k: Array) -> Any:
        values, cost, violation = best
        size, which, noise = jax.random.split(jax.random.fold_in(jax.random.key(0), k), 3)
        spread = jnp.where(k > 0, 10 ** jax.random.uniform(size, minval=-2.5, maxval=-0.5), 0)
        moves = jax.random.bernoulli(which, 0.6, values.shape)
        trial = values + spread * moves * jax.random.normal(noise, values.shape)
        trial = jnp.where(variables.is_share, jnp.clip(trial, 0, 1), trial)
        score = Score.of(task, replay(method, task.scenarios, variables.arrays(trial)))
        excess = jnp.maximum(score.violation, task.tolerance / 2)
        better = (excess < violation) | ((excess == violation) & (score.cost < cost))
        found = (trial, score.cost, excess)
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), found, best), None

    unknown = jnp.full((), jnp.inf)
    best, _ = lax.scan(attempt, (variables.values, unknown, unknown), jnp.arange(_TRIALS))
    return variables.arrays(best[0])
