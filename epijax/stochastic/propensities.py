"""The rates of the events within one control interval, and what a path adds to the costs."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..integrate.attempt import integrated
from ..integrate.extrema import path_values
from ..integrate.step import ControlInterval
from ..model.model import INITIAL_TIME, Scalars
from ..runtime.trees import parts_like, vector
from .enclosure import Range, degrees, enclose
from .events import events_of

# A step is shortened until, by the time alone, no cost varies by more than this share within it;
# but not below `_FINEST` of the interval, since a quantity may pass through zero.
VARIATION, _FINEST = 0.02, 1 / 64


class Fault(enum.IntEnum):
    """Why a replicate cannot be trusted. Where there are several, the last is reported."""

    NONE = 0
    COARSE = 1
    UNBOUNDED = 2
    PRECISION = 3
    LIMIT = 4
    NEGATIVE = 5
    NOT_FINITE = 6
    FRACTIONS = 7
    INPUT = 8


class Path(NamedTuple):
    """What a replicate carries from one step to the next."""

    state: Scalars
    integrals: Scalars  # running costs, then integral constraints
    maxima: Scalars  # peak costs, then the excess of each path constraint
    attempts: Array  # events or steps so far
    lowest: Array  # the least rate that each event has had; NaN if one was not finite
    fault: Array
    extinct_since: Array
    memory: Any  # the method's own

    @property
    def accurate(self) -> Array:
        return self.fault == int(Fault.NONE)

    def failing(self, happens: Array, fault: Fault) -> "Path":
        return self._replace(fault=jnp.maximum(self.fault, jnp.where(happens, float(fault), 0)))

    def having_seen(self, rates: Array, values: Scalars) -> "Path":
        """With these rates and these values of the peaks and path constraints taken in."""
        lowest = jnp.minimum(self.lowest, rates + 0 * rates)
        return self._replace(lowest=lowest, maxima=tuple(map(jnp.maximum, self.maxima, values)))


class Propensities:
    """Functions of the time elapsed in an interval, and of the people as one vector.

    A running cost or an integral constraint that is linear in the flows counts the events that
    happen, so that `infection` sums to the number of infections. Any other reads their rates.
    """

    def __init__(self, interval: ControlInterval, like: Scalars) -> None:
        self.interval, self.events, self._like = interval, events_of(interval.model), like
        self.none, people, zero = jnp.zeros(self.events.count), vector(like), jnp.zeros(())
        # Each is traced once, however often a method calls it.
        self.rates, self._quantities = jax.jit(self._rates), jax.jit(self._with_fluxes)
        in_fluxes = degrees(lambda fluxes: self._quantities(zero, people, fluxes)[0], self.none)
        self._counts = [degree == 1 for degree in in_fluxes]
        self.is_timed = any(degrees(functools.partial(self._everything, people), zero))

    def packed(self, people: Array) -> Scalars:
        return parts_like(people, self._like)

    def _rates(self, elapsed: Array, people: Array) -> Array:
        return self.events.rates(self.interval.scope(elapsed, self.packed(people)), people)

    def _with_fluxes(self, elapsed: Array, people: Array, fluxes: Array) -> tuple[Scalars, Scalars]:
        scope = self.events.with_fluxes(self.interval.scope(elapsed, self.packed(people)), fluxes)
        return integrated(self.interval.model, scope), path_values(self.interval.model, scope)

    def _everything(self, people: Array, elapsed: Array) -> list[Array]:
        rates = self.rates(elapsed, people)
        return [rates, *jax.tree.leaves(self._quantities(elapsed, people, rates))]

    def read(self, elapsed: Array, people: Array) -> tuple[Array, Scalars, Scalars]:
        """The rates, the growth of the integrals between events, and the path values."""
        rates = self.rates(elapsed, people)
        busy, values = self._quantities(elapsed, people, jnp.maximum(rates, 0))
        idle = self._quantities(elapsed, people, self.none)[0] if any(self._counts) else busy
        each = zip(self._counts, idle, busy, strict=True)
        return rates, tuple(a if counts else b for counts, a, b in each), values

    def integrals_after(
        self, integrals: Scalars, between: Any, elapsed: Array, people: Array, counts: Array
    ) -> Scalars:
        """With what accrued `between` events, and with the `counts` of the events themselves."""
        found = tuple(map(jnp.add, integrals, between))
        if not any(self._counts):
            return found
        busy, idle = (self._quantities(elapsed, people, own)[0] for own in (counts, self.none))
        each = zip(self._counts, found, busy, idle, strict=True)
        return tuple(x + (a - b) if is_counted else x for is_counted, x, a, b in each)

    def ranges(self, begin: Array, end: Array, people: Array) -> tuple[list[Range], Array]:
        """Those of the rates and then of each cost and constraint, and whether none can jump."""
        return enclose(functools.partial(self._everything, people), begin, end)

    def look_ahead(
        self, begin: Array, end: Array, people: Array, variation: float
    ) -> tuple[Array, Array]:
        """A bound on each rate while nobody moves, and whether so long a step may be taken.

        It may not if something jumps within it, or a rate varies by more than `variation`. So
        steps close in on a jump, and the one that crosses it is too short to hold an event.
        """
        (rates, *others), is_smooth = self.ranges(begin, end, people)
        span, spread, length = end - begin, rates.high - rates.low, self.interval.length
        is_even = (spread <= variation * rates.high) | (spread * span <= variation)
        is_smooth &= jnp.all(is_even & jnp.isfinite(spread))
        for low, high in others:
            is_steep = high - low > VARIATION * jnp.maximum(abs(low), abs(high))
            is_smooth &= ~is_steep | (span <= _FINEST * length)
        is_instant = span <= self.interval.near * length
        return jnp.where(is_smooth, jnp.maximum(rates.high, 0), 0), is_smooth | is_instant


def by_piece(
    advance: Callable[[Propensities, Path], Path], interval: ControlInterval, before: Path
) -> Path:
    """Cross an interval in parts, within each of which every input is constant or linear."""
    model, parameters = interval.model, interval.parameters
    if not model.series:
        return advance(Propensities(interval, before.state), before)
    times = jnp.asarray(np.append(model.input_times, np.inf))
    start, slack = interval.start + parameters.get(INITIAL_TIME, 0), interval.near * interval.length

    def cross(now: tuple[Array, Array, Path]) -> tuple[Array, Array, Path]:
        elapsed, passed, path = now
        end = times[passed] - start
        end = jnp.where(end < interval.length - slack, end, interval.length)
        own = {**parameters, **model.input_pieces(parameters, passed)}
        part = interval._replace(
            parameters=own, start=interval.start + elapsed, length=end - elapsed
        )
        return end, passed + 1, advance(Propensities(part, path.state), path)

    first = (jnp.zeros(()), jnp.searchsorted(times, start + slack, side="right"), before)
    return lax.while_loop(lambda now: now[0] < interval.length, cross, first)[2]
