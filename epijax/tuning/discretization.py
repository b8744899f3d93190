"""Roll a policy out in fixed RK4 steps, which reverse mode differentiates at a few times the cost.

Path constraints and peak terms are sampled at the end of every step, and also at the start of a
control interval if they depend on a control. They are sampled too at each step's nearest point to a
jump whose date is a decision. `verification` checks what lies between.
"""

import dataclasses
import functools
import itertools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..integrate.attempt import integrated
from ..integrate.extrema import path_values
from ..integrate.rollout import scan_intervals
from ..integrate.step import ControlInterval, Step
from ..ipm.dates import chosen_switches, nearest_to_switches
from ..model.model import Model, Scalars, total
from ..model.policy import Schedule, as_schedule
from ..model.problem import Problem, with_decisions, with_fields
from ..model.smoothing import SMOOTHING
from .margins import tightened
from .task import TuningMethod

INACTIVE = -1e3  # the value of a constraint that is far from binding; finite, since 0 * inf is NaN


class DiscreteRollout(NamedTuple):
    """Of one scenario. The `constraints` are relative to their bounds, and must be <= 0."""

    cost: Array  # without the peak terms
    magnitude: Array  # the same, without cancellation between terms
    peaks: Array  # (peak terms, times)
    constraints: tuple[Array, ...]  # each over time or once; then the bounds of the controls

    @property
    def total_cost(self) -> Array:
        return self.cost + self.peaks.max(-1).sum(-1)


def shared_schedule(method: TuningMethod, scenarios: Problem, policy: Any) -> Schedule:
    """The scenarios share their horizon, so one schedule serves all."""
    schedule = as_schedule(jax.tree.map(lambda x: x[0], scenarios), policy)
    return dataclasses.replace(schedule, readings=method.readings)


@functools.lru_cache(64)
def _with_sides(model: Model) -> Model:
    """The model with smooth inequalities for each equation and each bound on an absolute value."""
    sides = tuple(side for constraint in model.constraints for side in constraint.sides)
    return model if sides == model.constraints else dataclasses.replace(model, constraints=sides)


def discrete_rollout(
    method: TuningMethod,
    schedule: Schedule,
    smoothing: Array,
    slack: Array,
    problem: Problem,
    sizes: Array,
) -> DiscreteRollout:
    """Kinks are rounded by `smoothing`, and each constraint is divided by its entry of `sizes`.

    The initial state cannot be changed, so at time 0 the path constraints are relaxed by `slack`.
    """
    declared = problem.model.constraints
    side_sizes = [size for own, size in zip(declared, sizes, strict=True) for _ in own.sides]
    model, time, steps = _with_sides(problem.model), jnp.asarray(schedule.time), method.steps
    problem = with_fields(with_decisions(problem, schedule.decisions), model=model)
    dates = chosen_switches(model, model.compartments) if model.path_parts else ()
    parameters = {**model.prepare(problem.parameters), SMOOTHING: smoothing}
    can_jump = [model.can_jump(p) for p in model.path_parts]

    def step(interval: ControlInterval, before: Step, k: Array) -> Any:
        begin, end = k * interval.length / steps, (k + 1) * interval.length / steps
        after, _ = interval.step("rk4", partial(integrated, model), before.state, begin, end)
        totals = tuple(map(jnp.add, before.integrals, after.integrals))
        samples = path_values(model, interval.scope(end, after.state))
        if dates:
            own = interval._replace(start=interval.start + begin, length=end - begin)

            def at_date(elapsed: Array) -> Scalars:
                there, _ = own.step("rk4", lambda _: (), before.state, 0.0, elapsed)
                return path_values(model, own.scope(elapsed, there.state))

            inside = lax.map(at_date, nearest_to_switches(own, before.state, dates))
            samples = tuple(map(jnp.append, inside, samples))
        return Step(after.state, totals), samples

    def advance(interval: ControlInterval, before: Step, _: None) -> Any:
        at_start = path_values(model, interval.scope(0.0, before.state))
        if steps == 1:
            after, samples = step(interval, before, jnp.zeros(()))
        else:
            inner = jax.checkpoint(lambda c, k: step(interval, c, k), prevent_cse=False)
            after, samples = lax.scan(inner, before, jnp.arange(steps, dtype=float))
        return after, (tuple(itertools.compress(at_start, can_jump)), samples)

    state = model.pack(model.initial_state(problem.parameters))
    running, peaks = len(model.terms_of("running")), len(model.terms_of("peak"))
    initial = Step(state, (jnp.zeros(()),) * (running + len(model.constraints_of("integral"))))
    (final_state, totals), (at_starts, samples), controls, previous = scan_intervals(
        advance, problem, parameters, schedule, initial, checkpoint=True
    )
    nonempty = jnp.diff(time) > 1e-12 * time[-1]
    first, last = jnp.argmax(nonempty), len(nonempty) - 1 - jnp.argmax(nonempty[::-1])

    def scope(t: Array, x: Scalars, k: Any) -> Any:
        held = tuple(u[k] for u in controls)
        own = {**parameters, **{name: u[k] for name, u in previous.items()}}
        return model.packed_scope(own, t, model.compartments, x, held)

    initial_values = path_values(model, scope(time[0], state, first))
    curves, after_jumps, end = [], iter(at_starts), scope(time[-1], final_state, last)
    for at_zero, later, jumps in zip(initial_values, samples, can_jump, strict=True):
        later = later.reshape(len(nonempty), -1)
        if jumps:
            later = jnp.concatenate([next(after_jumps)[:, None], later], 1)
            # The controls of an empty interval never act.
            later = jnp.where(nonempty[:, None], later, -jnp.inf).at[first, 0].set(-jnp.inf)
        curves.append(jnp.concatenate([at_zero[None], later.ravel()]))

    terms = [*totals[:running], *(end.of(term.formula) for term in model.terms_of("terminal"))]
    paths, integrals, constraints = iter(curves[peaks:]), iter(totals[running:]), []
    for constraint, size in zip(model.constraints, side_sizes, strict=True):
        if constraint.kind == "path":
            values = (next(paths) / size).at[0].add(-slack)
        else:
            integral = next(integrals) if constraint.kind == "integral" else None
            values = constraint.excess(end, integral)[None] / size
        constraints.append(jnp.maximum(values, INACTIVE))
    constraints = list(tightened(problem, constraints))
    if not method.traits.within_bounds:
        constraints += bound_violations(problem, model.unpack(tuple(u.T for u in controls)))
    longest = max((len(curve) for curve in curves[:peaks]), default=1)
    padded = [jnp.pad(c, (0, longest - len(c)), constant_values=-jnp.inf) for c in curves[:peaks]]
    stacked = jnp.stack(padded) if peaks else jnp.zeros((0, 1))
    return DiscreteRollout(total(terms), total(map(jnp.abs, terms)), stacked, tuple(constraints))


def bound_violations(problem: Problem, controls: Scalars) -> list[Array]:
    """How far each control is outside its bounds on each interval, relative to their distance."""
    lows, highs = (problem.model.setting(which, problem.parameters) for which in ("min", "max"))
    return [
        jnp.maximum(low - u, u - high) / jnp.where(high > low, high - low, 1)
        for u, low, high in zip(controls, lows, highs, strict=True)
    ]
