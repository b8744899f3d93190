"""A feedback rule that switches at set times, such as "11 <= t < 14".

A rule is read at the start of each control interval. Its switches in time start further intervals,
so that none falls between two readings.
"""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..configuration import is_double
from ..model.model import Scalars
from ..model.policy import Schedule
from ..model.problem import Problem
from ..model.switches import Kind
from ..model.time_grid import even_times
from ..runtime.trees import parts_like, vector
from .switched_field import SwitchedField

# Times at which each interval is searched for a switch that is not linear in time.
_SEARCHES = 8


class TimedPolicy:
    """The switches in time of the feedback rule of a schedule."""

    def __init__(self, problem: Problem, schedule: Schedule) -> None:
        model = problem.model
        self._like = model.pack(jnp.zeros(len(model.compartments)))
        self._schedule, self._end = schedule, lax.stop_gradient(jnp.asarray(schedule.time)[-1])
        self._near = (1e-10 if is_double() else 2e-6) * self._end
        self._names: list[str] = []
        self._input_times = len(model.input_times)  # a rule that reads an input jumps at each
        self._previous, size = model.first_previous(problem.parameters), len(model.compartments)

        def rule(t: Array, x: Array) -> Array:
            previous = dict(zip(self._previous, x[size:], strict=True))
            chosen = schedule.decided(problem, t, parts_like(x[:size], self._like), previous)
            self._names = list(chosen)
            return vector([jnp.asarray(u, float) for u in chosen.values()])

        self._field = field = SwitchedField(rule, size + len(self._previous))
        self._is_jump = field.in_time & (field.kinds == Kind.JUMP)

    @classmethod
    def of(cls, problem: Problem, schedule: Schedule) -> "TimedPolicy | None":
        """None if the rule has no jump in time."""
        if schedule.feedback is None or not schedule.feedback.may_switch_in_time:
            return None
        timed = cls(problem, schedule)
        return timed if timed._is_jump.any() else None

    def decided(self, t: Array, state: Scalars, previous: Mapping[str, Array]) -> dict[str, Array]:
        """The rule at `t`. A switch at that very time has happened, whether it is `<` or `<=`."""
        field, x = self._field, vector([*state, *(previous[name] for name in self._previous)])
        modes = field.natural(t + 2 * self._near, x).natural
        return dict(zip(self._names, field.on_time(t, x, modes).rates, strict=True))

    def times(self) -> tuple[Array, Array]:
        """The times of the jumps, padded with infinity; and whether they all had room."""
        field, near, end = self._field, self._near, self._end
        x = vector([*self._like, jnp.zeros(len(self._previous))])
        intervals = len(self._schedule.time) - 1
        room = max(4 * intervals, 512) if field.is_periodic else 2 * int(self._is_jump.sum())
        room += self._input_times

        def search(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            now, count, found = carry
            until = jnp.minimum(now + end / (_SEARCHES * intervals), end - near)
            _, time, which = lax.stop_gradient(field.next_switch(now, until, x))
            # Others may switch at the same time as the one that was found.
            sides = (field.natural(jnp.minimum(time, until) + s, x).natural for s in (-near, near))
            jumps = (time < jnp.inf) & (self._is_jump & (which | jnp.not_equal(*sides))).any()
            found = jnp.where(jumps & (jnp.arange(room) == count), time, found)
            return jnp.minimum(time + near, until), count + jumps, found

        first = (near, jnp.array(0), jnp.full(room, jnp.inf))
        _, count, found = lax.while_loop(
            lambda c: (c[0] < end - near) & (c[1] <= room), search, first
        )

        def with_derivatives(time: Array) -> Array:
            own = jnp.minimum(time, end)
            again = field.next_switch(own - near, own + near, x)[1]
            again = jnp.where(again < jnp.inf, again, 0)
            return time + (again - lax.stop_gradient(again))

        return lax.map(with_derivatives, found), count <= room

    def subdivided(self) -> tuple[Schedule, Array, Array]:
        """The schedule with the jumps added, where its own times lie in that, and if all fitted."""
        schedule, (times, fits) = self._schedule, self.times()
        grid = jnp.asarray(schedule.time)
        # A jump on a grid point leaves an empty interval before it, through which it can move.
        nearest = grid[jnp.minimum(jnp.searchsorted(grid, times - 2 * self._near), len(grid) - 1)]
        is_on_grid = jnp.abs(nearest - times) <= 2 * self._near
        times += lax.stop_gradient(jnp.where(is_on_grid, nearest - times, 0))
        both = jnp.concatenate([jnp.where(times < jnp.inf, times, grid[-1]), grid])
        order = jnp.argsort(both, stable=True)
        pieces = jnp.cumsum(order >= len(times))[:-1] - 1
        values = {name: jnp.asarray(value)[pieces] for name, value in schedule.values.items()}
        finer = dataclasses.replace(schedule, time=both[order], values=values)
        return finer, jnp.argsort(order)[len(times) :], fits


def switch_times(problem: Problem, schedule: Schedule) -> np.ndarray:
    """The times up to the horizon at which the schedule's feedback rule jumps."""
    timed = TimedPolicy.of(problem, Schedule(even_times(problem), {}, schedule.feedback))
    times = np.asarray(jax.jit(timed.times)()[0] if timed else [])
    return times[times < np.inf]
