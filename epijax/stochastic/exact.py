"""Gillespie's exact simulation, in its next-reaction form.

Each kind of event has a clock of its own, which runs at its rate and rings after exponential
amounts. Two policies then share each kind's sequence of amounts, and their paths stay close. See
Anderson, "A modified next reaction method for simulating chemical systems with time dependent
propensities and delays".

Where rates change with time, a clock runs at a bound on its rate, and a ring is an event with the
probability rate / bound: Lewis and Shedler, "Simulation of nonhomogeneous Poisson processes by
thinning".
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..configuration import rounding
from ..runtime.trees import vector
from .propensities import Fault, Path, Propensities
from .random import uniforms

# A looser bound wastes more rings, and a tighter one takes more steps.
_VARIATION = 0.25


class Clocks(NamedTuple):
    left: Array  # until each rings
    spare: Array  # its next amount, drawn ahead so that no event waits for the generator
    drawn: Array

    @classmethod
    def wound(cls, key: Array, count: int) -> "Clocks":
        left, spare = (-jnp.log(u) for u in uniforms(key, np.arange(count), 0))
        return cls(left, spare, jnp.ones(count, jnp.uint32))


def advance_exactly(key: Array, limit: int, field: Propensities, before: Path) -> Path:
    """To the end of the interval, or until the run has had `limit` events."""
    length, kinds = field.interval.length, np.arange(field.events.count, dtype=np.int32)

    def move(now: tuple[Array, Array, Path]) -> tuple[Array, Array, Path]:
        elapsed, width, path = now
        clocks, people = path.memory, vector(path.state)
        rates, growth, values = field.read(elapsed, people)
        path, end, speeds = path.having_seen(rates, values), length, jnp.maximum(rates, 0)
        if field.is_timed:
            ahead = jnp.minimum(elapsed + width, length)
            speeds, may = field.look_ahead(elapsed, ahead, people, _VARIATION)
            end = jnp.where(may, ahead, elapsed)
        waits = jnp.where(speeds > 0, jnp.maximum(clocks.left, 0) / speeds, jnp.inf)
        kind, wait = lax.argmin(waits, 0, np.int32), jnp.min(waits)
        rings = wait < end - elapsed
        span, later = jnp.where(rings, wait, end - elapsed), jnp.where(rings, elapsed + wait, end)
        ringing = rings & (kinds == kind)
        amount, chance = uniforms(key, kind, jnp.sum(jnp.where(kinds == kind, clocks.drawn, 0)))
        clocks = Clocks(
            jnp.where(ringing, clocks.spare, clocks.left - speeds * span),
            jnp.where(ringing, -jnp.log(amount), clocks.spare),
            clocks.drawn + ringing,
        )
        happens = ringing
        if field.is_timed:
            halfway = field.read(elapsed + span / 2, people)[1]
            rates, last, values = field.read(later, people)
            growth = tuple(
                (a + 4 * b + c) / 6 for a, b, c in zip(growth, halfway, last, strict=True)
            )
            happens &= chance * speeds < rates
            exceeds = jnp.any(ringing & (rates > speeds * (1 + rounding() ** 0.4)))
            path = path.having_seen(rates, values).failing(exceeds, Fault.UNBOUNDED)
            width = jnp.where(may, jnp.where(rings, width, 2 * width), (ahead - elapsed) / 2)
            width = jnp.minimum(width, length)
        counts, between = happens.astype(float), [span * x for x in growth]
        path = path._replace(
            state=field.packed(people + field.events.change(counts)),
            integrals=field.integrals_after(path.integrals, between, later, people, counts),
            attempts=path.attempts + 1,
            memory=clocks,
        )
        return later, width, path

    def goes_on(now: tuple[Array, Array, Path]) -> Array:
        return (now[0] < length) & (now[2].attempts < allowed)

    # Sums begin anew in each interval, so that in float32 the small terms are not lost.
    zero, fresh = jnp.zeros(()), tuple(map(jnp.zeros_like, before.integrals))
    allowed = jnp.minimum(limit - before.attempts, resolvable := 0.01 / rounding())
    first = before._replace(integrals=fresh, attempts=zero)
    reached, _, after = lax.while_loop(goes_on, move, (zero, length + zero, first))
    after = after.failing((reached < length) & (allowed == resolvable), Fault.PRECISION)
    after = after.failing((reached < length) & (allowed < resolvable), Fault.LIMIT)
    return after._replace(
        integrals=tuple(map(jnp.add, before.integrals, after.integrals)),
        attempts=before.attempts + after.attempts,
    )
