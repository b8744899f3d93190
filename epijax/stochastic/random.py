"""Random numbers by counter, so that a replicate depends on its key and on nothing else.

The generator is Threefry: Salmon et al., "Parallel random numbers: as easy as 1, 2, 3". Every
variate is a quantile of one uniform number, so it moves little when its distribution does. That is
what keeps the runs of two policies alike.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import threefry2x32_p
from jax.scipy.special import ndtri

from ..configuration import is_double

# Replicates from this number on are the library's own, so none that a user draws was tuned on.
RESERVED = 2**31
# Each kind of event has the stream of its own number. These streams serve the rest.
START_STREAM, PULSE_STREAM = 2**32 - 1, 2**32 - 2
_LARGE_MEAN = 20.0


def keys_of(seed: int, replicates: Any) -> np.ndarray:
    """The key of each of the numbered `replicates`, along a last axis."""
    return np.stack(np.broadcast_arrays(seed, replicates), -1).astype(np.uint32)


def uniforms(key: Array, stream: Any, position: Any) -> tuple[Array, Array]:
    """Two numbers strictly between 0 and 1, for each position in each stream."""
    counters = (np.uint32(x) if type(x) is int else x for x in (position, stream))
    words = jnp.broadcast_arrays(key[0], key[1], *(x.astype(np.uint32) for x in counters))
    bits = 32 if is_double() else 23
    first, second = (
        ((word >> np.uint32(32 - bits)).astype(float) + 0.5) / 2.0**bits
        for word in threefry2x32_p.bind(*words)
    )
    return first, second


def normal(key: Array, stream: Any, position: Any) -> Array:
    return ndtri(uniforms(key, stream, position)[0])


def binomial_quantile(u: Array, mean: Array, people: Array) -> Array:
    """Of the number among `people` that has this `mean`. For infinitely many it is Poisson's."""
    flips = mean > people / 2
    mean = jnp.maximum(jnp.where(flips, people - mean, mean), 0)
    u, p = jnp.where(flips, 1 - u, u), mean / jnp.maximum(people, 1)
    is_large = mean > _LARGE_MEAN
    expanded = lax.cond(
        jnp.any(is_large),
        lambda: _by_expansion(u, jnp.maximum(mean, _LARGE_MEAN), p),
        lambda: jnp.zeros_like(mean),
    )
    found = jnp.where(is_large, expanded, _by_summing(u, jnp.where(is_large, 0, mean), p))
    found = jnp.clip(found, 0, people)
    return jnp.where(flips, people - found, found)


def _by_expansion(u: Array, mean: Array, p: Array) -> Array:
    """The Cornish-Fisher expansion. Its distribution function is off by under 2e-4."""
    z, pq, spread = ndtri(u), p * (1 - p), jnp.sqrt(mean * (1 - p))
    skew = (2 + 2 * p + (1 - 2 * p) * z**2) / 6
    rest = ((14 * pq - 2) * z - (1 + 2 * pq) * z**3) / (72 * spread)
    return jnp.floor(mean + spread * z + skew + rest)


def _by_summing(u: Array, mean: Array, p: Array) -> Array:
    def goes_on(now: tuple[Array, Array, Array]) -> Array:
        _, mass, left = now
        return (left > mass) & (mass > 1e-16)  # rounding may leave the sum short of u

    def step(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, mass, left = now
        later = (k + 1, mass * (mean - k * p) / ((k + 1) * (1 - p)), left - mass)
        k, mass, left = (jnp.where(goes_on(now), a, b) for a, b in zip(later, now, strict=True))
        return k, mass, left

    tiny = jnp.maximum(p, 1e-20)
    none = jnp.exp(mean * jnp.log1p(-tiny) / tiny)
    first = (jnp.zeros_like(mean), none, u)
    return lax.while_loop(lambda now: jnp.any(goes_on(now)), step, first)[0]
