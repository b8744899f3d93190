"""Pulses within a run. Each takes an interval of no length, so both its sides are reported."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..configuration import rounding
from ..model.model import Model, Scalars, Scope
from ..model.policy import Schedule
from ..model.problem import Problem
from ..model.pulses import PULSE_TERM, Pulses, PulseValues, pulse_values
from ..model.time_grid import looking_back

# The times of a rollout, and its states and controls.
_Series = tuple[Array, Scalars, Scalars]
# How many a pulse asks for under chance: from its number, its mean and, for a share, its source.
DrawPulse = Callable[[int, Array, Array | None], Array]


class PulseRecord(NamedTuple):
    """What the pulses of a run did. Each array has a value for each pulse."""

    pulses: Pulses
    rows: Array  # where the trajectory has the state before it; the next row is the state after
    moved: Array
    shortfall: Array


class ImpulseSchedule(NamedTuple):
    """The pulses of a run, with their numbers and their intervals."""

    pulses: Pulses
    numbers: PulseValues
    rows: Array
    draw: DrawPulse | None

    def apply(self, model: Model, row: Array, state: Scalars) -> Scalars:
        """The packed state after the pulse that takes interval `row`, if one does."""
        held = dict(zip(model.compartments, model.unpack(state), strict=True))
        for k, pulse in enumerate(self.pulses):
            moved = jnp.where(self.rows[k] == row, self._transfer(k, held)[0], 0)
            if pulse.source is not None:
                held[pulse.source] = held[pulse.source] - moved
            if pulse.target is not None:
                held[pulse.target] = held[pulse.target] + moved
        return model.pack(tuple(held.values()))

    def complete(
        self, problem: Problem, series: _Series, terms: Scalars, excess: Scalars
    ) -> tuple[Scalars, Scalars, PulseRecord]:
        """A rollout's `terms` and `excess` with the pulses counted, and what the pulses moved."""
        model, found = problem.model, []
        for k, row in enumerate(self.rows):
            before = (x[row] for x in series[1])
            found.append(self._transfer(k, dict(zip(model.compartments, before, strict=True))))
        record = PulseRecord(self.pulses, self.rows, *map(jnp.stack, zip(*found, strict=True)))
        start, *afters = self._sides(problem, series)

        def highest(value: Array, read: Callable[[Scope], Array]) -> Array:
            value = jnp.maximum(value, read(start))
            return functools.reduce(_moving_maximum, map(read, afters), value)

        costs = []
        for term, value in zip(model.terms, terms, strict=True):
            if term.kind == "peak":
                value = highest(value, functools.partial(Scope.of, formula=term.formula))
            costs.append(
                value + self.numbers.cost @ record.moved if term.name == PULSE_TERM else value
            )
        excess = tuple(
            highest(value, constraint.excess) if constraint.kind == "path" else value
            for constraint, value in zip(model.constraints, excess, strict=True)
        )
        return tuple(costs), excess, record

    def _sides(self, problem: Problem, series: _Series) -> list[Scope]:
        """The start, and the moment after each pulse: at either end, no interval covers them.

        States between simultaneous pulses never last, and do not count.
        """
        (time, states, controls), when = series, self.numbers.time
        lasting, index = jnp.diff(time) > 0, jnp.arange(time.size - 1)
        final = jnp.max(jnp.where(lasting, index, 0))
        previous = looking_back(problem, time, controls, time[-1] / problem.intervals)

        def at(t: Array, row: Any) -> Scope:
            acting = jnp.min(jnp.where(lasting & (time[:-1] >= t), index, final))
            state, held = [x[row] for x in states], [u[acting] for u in controls]
            before = {name: u[acting] for name, u in previous.items()}
            return problem.model.scope(problem.parameters | before, t, state, held)

        afters = (at(t, 1 + jnp.max(jnp.where(when == t, self.rows, 0))) for t in when)
        return [at(time[0], 0), *afters]

    def _transfer(self, k: int, held: dict[str, Array]) -> tuple[Array, Array]:
        """How many pulse k moves, and how many more it asked for."""
        pulse, size = self.pulses[k], self.numbers.size[k]
        draw = self.draw or (lambda k, mean, among: mean)
        if pulse.source is None:
            return draw(k, size, None), jnp.zeros(())
        there = jnp.where(held[pulse.source] < 0, 0, held[pulse.source])
        asked = draw(k, size, None) if pulse.share is None else draw(k, size * there, there)
        moved = jnp.where(asked > there, there, asked)
        return moved, asked - moved


def _moving_maximum(found: Array, after: Array) -> Array:
    """A tie goes to the state just `after` a pulse: a grid point there does not move with it."""
    tied = after >= found - rounding() ** 0.5 * jnp.abs(found)
    return jnp.where(tied | jnp.isnan(after), after, found)


def make_room(
    problem: Problem, schedule: Schedule, draw: DrawPulse | None = None
) -> tuple[Schedule, ImpulseSchedule]:
    """`schedule`, with the time of each of its pulses added twice."""
    grid, count = jnp.asarray(schedule.time), len(schedule.pulses)
    each = (pulse_values(problem, pulse) for pulse in schedule.pulses)
    numbers = PulseValues(*map(jnp.stack, zip(*each, strict=True)))
    # A time that misses a grid point by rounding is put on it. One outside the run is invalid.
    nearest = grid[jnp.argmin(jnp.abs(numbers.time[:, None] - grid[None]), axis=1)]
    miss = jax.lax.stop_gradient(nearest - numbers.time)
    outside = (numbers.time < 0) | (numbers.time > grid[-1])
    when = numbers.time + jnp.where(
        outside | (jnp.abs(miss) <= 16 * rounding() * grid[-1]), miss, 0
    )

    # Pulses come before a grid point at their time, so that a policy reads the state they leave.
    times = jnp.concatenate([grid[:1], jnp.repeat(when, 2), grid[1:]])
    order = jnp.argsort(times, stable=True)
    pieces = jnp.cumsum(order > 2 * count)[:-1]
    values = {name: jnp.asarray(value)[pieces] for name, value in schedule.values.items()}
    rows = jnp.argsort(order)[1 : 2 * count : 2]
    impulses = ImpulseSchedule(schedule.pulses, numbers._replace(time=when), rows, draw)
    return dataclasses.replace(schedule, time=times[order], values=values, pulses=()), impulses
