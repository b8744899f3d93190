"""How inequalities enter the merit function.

A row c <= 0 of weight w adds w * min over s > 0 of (-mu log s + (c + s)^2 / (2 delta)): a barrier
inside, a quadratic penalty outside, and smooth between. So any plan within its bounds is a valid
start. The bounds themselves have delta = 0, a pure barrier. Multipliers are per unit of weight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .lanes import lane_sum
from .program import Rows


class Barrier(NamedTuple):
    """The two parameters, for each lane. Both go to zero."""

    mu: Array
    delta: Array

    def slacks(self, rows: Rows) -> Rows:
        """The minimising s of each row."""

        def slack(c: Array) -> Array:
            product = self.mu * self.delta
            far = (jnp.sqrt(c * c + 4 * product) + jnp.abs(c)) / 2
            return jnp.where(c < 0, far, product / far)

        return Rows(slack(rows.steps), -rows.bounds, slack(rows.final))

    def pull(self, rows: Rows) -> Rows:
        """The slope of each row's term: the multiplier that the row asks for where it is."""
        return jax.tree.map(lambda s: self.mu / s, self.slacks(rows))

    def stiffness(self, rows: Rows, duals: Rows) -> Rows:
        """The primal-dual curvature of each row's term."""
        give = Rows(self.delta, jnp.zeros(()), self.delta)
        return jax.tree.map(lambda s, y, d: y / (s + d * y), self.slacks(rows), duals, give)

    def change(self, weights: Rows, old: Rows, new: Rows) -> Array:
        """How much the terms grow from the `old` rows to the `new`."""
        before, after = self.slacks(old), self.slacks(new)
        logs = jax.tree.map(lambda w, a, b: w * _log(b / a), weights, before, after)
        squares = jax.tree.map(
            lambda w, c0, s0, c1, s1: w * ((c1 + s1) ** 2 - (c0 + s0) ** 2),
            *map(soft, (weights, old, before, new, after)),
        )
        return lane_sum(squares) * (0.5 / self.delta) - self.mu * lane_sum(logs)

    def next_duals(self, old: Rows, duals: Rows, predicted: Rows, new: Rows) -> tuple[Rows, Rows]:
        """Newton's multipliers, kept positive and within reach of what each row now asks for.

        Also gives what each row's mismatch between the two would let another step gain.
        """

        def newton(y: Array, pull: Array, stiffness: Array, change: Array) -> Array:
            return jnp.maximum(pull + stiffness * change, y / 20)

        found = jax.tree.map(newton, duals, self.pull(old), self.stiffness(old, duals), predicted)
        asked = self.pull(new)
        kept = jax.tree.map(lambda y, a: jnp.clip(y, a / 100, a * 100), found, asked)
        give = Rows(self.delta, jnp.zeros(()), self.delta)
        misfit = jax.tree.map(
            lambda y, a, s, d, k: (a - y) ** 2 * (s / k + d),
            found,
            asked,
            self.slacks(new),
            give,
            kept,
        )
        return kept, misfit


def soft(rows: Rows) -> tuple[Array, Array]:
    """The rows that a plan may break on the way: all but the bounds."""
    return rows.steps, rows.final


def times(a: Rows, b: Rows) -> Rows:
    return jax.tree.map(jnp.multiply, a, b)


def _log(x: Array) -> Array:
    """The logarithm to 1e-12, in vector arithmetic. XLA's own takes one lane at a time on CPU."""
    mantissa, exponent = jnp.frexp(x * 2**0.5)
    mantissa *= 2**0.5
    ratio = (mantissa - 1) / (mantissa + 1)
    series = jnp.zeros_like(x)
    for power in range(13, 0, -2):
        series = series * ratio * ratio + 2 / power
    return jnp.where(x > 0, ratio * series + (exponent - 1) * 0.6931471805599453, jnp.nan)
