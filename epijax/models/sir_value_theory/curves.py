"""Where the value function has its kink: the critical price, and the curve of ties."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...configuration import rounding
from ...runtime.primitives import with_any_derivative
from .campaign import Optimum, campaign, implicit
from .final_size import Numbers, final_size, rise, slopes


@jax.jit
def critical_ratio(p: Numbers) -> Array:
    """r_crit, (52) and (88): d zeta / dS where full vaccination grazes its level on S + I = 1."""

    def compute(p: Numbers) -> Array:
        def turning(S: Array) -> Array:
            return rise(p, S, 1 - S)

        low, _ = _bisect(lambda S: turning(S) > 0, 1 / p.k, jnp.ones(()))
        S = implicit(turning, low)
        return jnp.where(p.k > 1, slopes(p, S, 1 - S)[0], jnp.inf)

    return with_any_derivative(compute, p)


def tie(p: Numbers, I: Array) -> tuple[Array, Optimum]:
    """The S at which a campaign costs just as much as doing nothing, or NaN: (71) and (97)."""
    return with_any_derivative(_tie, p, I)


def _tie(p: Numbers, I: Array) -> tuple[Array, Optimum]:
    def loss(S: Array) -> Array:
        return campaign(p, S, I).value - p.r_I * final_size(p, S, I)

    def beyond(S: Array) -> Array:
        first_dose_pays = p.r_I * slopes(p, S, I)[0] >= p.r_V
        return (rise(p, S, I) > 0) & ~first_dose_pays & (loss(S) >= 0)

    # Starting past the edge of the triangle tells a tie on the edge from none.
    low, high = _bisect(beyond, 1 / p.k, jnp.asarray(2.0))
    S = implicit(loss, low)
    acting = campaign(p, S, I)
    # Above the vaccination region the search ends where `rise` turns, with next to no doses.
    exists = (acting.vaccinated > rounding() ** 0.5) & (p.k > 1) & (high + I <= 1)
    return jax.tree.map(lambda x: jnp.where(exists, x, jnp.nan), (S, acting))


def _bisect(beyond: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array]:
    """The ends of a tiny bracket around the point from which `beyond` holds."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        past = beyond(middle)
        return jnp.where(past, ends[0], middle), jnp.where(past, middle, ends[1])

    return lax.fori_loop(0, jnp.finfo(low.dtype).nmant - 8, halve, lax.stop_gradient((low, high)))
