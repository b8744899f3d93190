"""Finish a threshold rule by random search, since the cost of the hard rule has no useful gradient.

Each of `_TRIALS` trials is x + s m z, where z is standard normal, the mask m moves each variable
with `_MOVE_PROBABILITY`, and log10 s is uniform over `_LOG_STEP_SIZES`. A trial replaces x if it
has a smaller violation or, among feasible rules, a lower cost. The constants are empirical.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..runtime.trees import pick
from .task import DecisionVector, TuningMethod, TuningTask
from .verification import RiskScore, adaptive_rollouts

_TRIALS, _MOVE_PROBABILITY, _LOG_STEP_SIZES = 400, 0.6, (-2.5, -0.5)


def random_search(method: TuningMethod, task: TuningTask, arrays: Any, given: Any) -> Any:
    """Search from `arrays`. Smoothing may have spoilt the rule `given`, so it is tried halfway.

    The level of a tier that no scenario reaches is arbitrary, so the last trials tidy it.
    They copy each tier's level to all tiers above it, and then to all below, if that costs nothing.
    """
    variables, tiers = DecisionVector(method, task, arrays), len(arrays.first)
    problem = jax.tree.map(lambda x: x[0], task.scenarios)
    other = DecisionVector(method, task, given).values
    sizes = _LOG_STEP_SIZES[0], 0 if problem.model.level_specs else _LOG_STEP_SIZES[1]

    def perturbed(values: Array, k: Array) -> Array:
        size, mask, noise = jax.random.split(jax.random.fold_in(jax.random.key(0), k), 3)
        step_size = jnp.where(k > 0, 10 ** jax.random.uniform(size, (), float, *sizes), 0)
        moves = jax.random.bernoulli(mask, _MOVE_PROBABILITY, values.shape)
        trial = values + step_size * moves * jax.random.normal(noise, values.shape)
        return jnp.where(variables.is_bounded, jnp.clip(trial, 0, 1), trial)

    def with_copied_level(values: Array, k: Array) -> Array:
        rule, tier = variables.arrays(values), jnp.arange(tiers + 1)
        source = jnp.where(k < tiers, jnp.minimum(tier, k), jnp.maximum(tier, 2 * tiers - k))
        rule = eqx.tree_at(lambda r: r.shares["levels"], rule, rule.shares["levels"][source])
        return DecisionVector(method, task, rule).values

    def try_one(best: tuple[Array, Array, Array], k: Array) -> Any:
        values, cost, violation = best
        trial = jnp.where(k < _TRIALS, perturbed(values, k), with_copied_level(values, k - _TRIALS))
        trial = jnp.where(k == _TRIALS // 2, other, trial)
        score = RiskScore.of(task, adaptive_rollouts(method, task, variables.arrays(trial)))
        excess = jnp.maximum(score.violation, task.tolerance / 2)
        cheaper = jnp.where(k < _TRIALS, score.cost < cost, score.cost <= cost + 1e-9 * abs(cost))
        better = (excess < violation) | ((excess == violation) & cheaper)
        return pick(better, (trial, score.cost, excess), best), None

    first = (variables.values, jnp.full((), jnp.inf), jnp.full((), jnp.inf))
    rule = variables.arrays(lax.scan(try_one, first, jnp.arange(_TRIALS + 2 * tiers))[0][0])
    levels = rule.on_levels(problem, rule.shares["levels"])
    return eqx.tree_at(lambda r: r.shares["levels"], rule, levels)
