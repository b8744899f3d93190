"""Adaptive steps that end at the times of the inputs, for a model with no other switch.

Those times are known, so nothing has to be searched for, and each step looks its inputs up once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.model import INITIAL_TIME, Scalars
from .adaptive import AdaptiveSteps, Move, Position, Replayed
from .attempt import Attempt, IntegratorState, attempt_step


class _Segment(NamedTuple):
    """Where a step lies among the times of the inputs."""

    passed: Array  # how many of them lie before it
    opens: Array  # it begins at the last of those
    closes: Array  # it ends at the next


class PiecewiseSteps(AdaptiveSteps):
    """An input's time on the start of the interval gets a step of no length, if `differentiated`.

    Through that step the interval's start can move past it.
    """

    def first(self) -> Position:
        interval = self.interval
        near = interval.near * interval.length * (-1 if self.differentiated else 1)
        passed = jnp.searchsorted(interval.model.input_times, lax.stop_gradient(self._start + near))
        return super().first()._replace(search=_Segment(passed, *jnp.zeros(2, bool)))

    def next(self, now: Position) -> tuple[Position, Move]:
        (until, wanted), near = self.propose(now, 1.0), self.interval.near
        stop = jnp.maximum(lax.stop_gradient(self._fraction(now.search.passed)), now.done)
        closes = (stop < 1 - near) & (stop <= until + 0.1 * wanted) & (self.interval.length > 0)
        until, segment = jnp.where(closes, stop, until), now.search._replace(closes=closes)
        move = Move(now.done, until, closes, segment)
        tried = self._attempt(self.start.then(now.own), move, now.probe)
        after, accepted = self.conclude(now, until, wanted, tried, self.error_of(tried))
        # A step that was cut short says nothing against a longer one, and is no sign of trouble.
        ends = accepted & closes
        own = after.own._replace(
            step=jnp.where(ends, jnp.maximum(after.own.step, now.own.step), after.own.step),
            attempts=after.own.attempts - (ends & (after.own.accurate > 0)),
        )
        search = _Segment(segment.passed + ends, jnp.where(accepted, closes, segment.opens), closes)
        return after._replace(own=own, search=search), move._replace(accepted=accepted)

    def blank_move(self, now: Position) -> Move:
        return super().blank_move(now)._replace(event=now.search)

    def replay(self, before: Replayed, move: Move) -> tuple[Replayed, Scalars]:
        own = self.opening._replace(state=before.state, maxima=before.maxima)
        after = own.then(self._attempt(own, move, ()).added)
        return Replayed(after.state, after.maxima, before.lag), after.integrals

    @property
    def _start(self) -> Array:
        return self.interval.start + self.interval.parameters.get(INITIAL_TIME, 0)

    def _fraction(self, k: Any) -> Array:
        """Where the k-th time lies, as a fraction of the interval."""
        times, length = self.interval.model.input_times, self.interval.length
        time = jnp.asarray(np.append(times, 0))[k]
        return jnp.where(k < len(times), (time - self._start) / jnp.where(length > 0, length, 1), 2)

    def _attempt(self, before: IntegratorState, move: Move, probe: Scalars) -> Attempt:
        interval, (passed, opens, closes) = self.interval, move.event

        def pinned(fraction: Array, k: Array, is_there: Array) -> Array:
            """An end of the step that lies on an input's time stays there if the interval moves."""
            exact = self._fraction(k)
            return fraction + jnp.where(is_there, exact - lax.stop_gradient(exact), 0)

        first, last = move.first, move.last
        if self.differentiated:
            first, last = (
                pinned(first, jnp.maximum(passed - 1, 0), opens),
                pinned(last, passed, closes),
            )
        pieces = interval.model.input_pieces(interval.parameters, passed)
        own = interval._replace(parameters={**interval.parameters, **pieces})
        tried = attempt_step(self.integrator, own, before, first, last, probe)
        is_empty = closes & (move.last <= interval.near)
        maxima = jax.tree.map(lambda x: jnp.where(is_empty, -jnp.inf, x), tried.added.maxima)
        return tried._replace(added=tried.added._replace(maxima=maxima))
