"""Run a policy over the whole horizon: states, cost terms, and how each constraint fares."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..configuration import rounding
from ..model.model import Model, Parameters, Scalars, Scope, total
from ..model.policy import Schedule
from ..model.problem import Problem, with_decisions
from ..model.specs import Constraint
from ..model.stacked import control_matrix, is_wide, setting_vector, unpacked_series
from ..model.time_grid import controls_at, has_started, looking_back
from ..runtime.trees import at, pick, vector
from .attempt import Integrator, IntegratorState
from .impulses import DrawPulse, PulseRecord, make_room
from .interval import integrate_interval
from .step import ControlInterval
from .timed_policy import TimedPolicy


class Applied(NamedTuple):
    """A rollout's series with the switches of its policy, and so with some empty intervals."""

    time: Array
    states: Scalars
    controls: Scalars
    places: Array  # of the times that the rollout reports


class Rollout(NamedTuple):
    """The outcome of one policy. Tuples follow the order of the model's declarations."""

    time: Array
    states: Scalars  # each with n + 1 values
    controls: Scalars  # each with n values
    terms: Scalars
    excess: Scalars  # the most by which each bound is exceeded; negative where it is kept
    sizes: Scalars  # what each excess is measured against: as a rule, the bound
    accurate: Array
    effort: Array  # steps tried beyond one for each interval
    pulses: PulseRecord | None = None
    applied: Applied | None = None  # if the policy switches at times of its own
    decisions: Scalars = ()

    @property
    def violations(self) -> Scalars:
        return tuple(e / size for e, size in zip(self.excess, self.sizes, strict=True))

    @property
    def score(self) -> Array:
        """The cost and the largest violation, by which searches rank plans."""
        return jnp.array([total(self.terms), jnp.max(jnp.array([0.0, *self.violations]))])

    def voided(self, void: Array) -> "Rollout":
        """Where `void`, a run whose costs and violations cannot be mistaken for results."""
        terms, excess = jax.tree.map(
            lambda x: jnp.where(void, jnp.nan, x), (self.terms, self.excess)
        )
        return self._replace(terms=terms, excess=excess)

    @property
    def finite(self) -> Array:
        last = jax.tree.leaves(jax.tree.map(lambda x: x[-1], self.states))
        values = [*last, *self.terms]
        values += [jnp.maximum(excess, 0) for excess in self.excess]
        return jnp.all(jnp.isfinite(vector(values)))


class HasState(Protocol):
    @property
    def state(self) -> Scalars: ...


Carry = TypeVar("Carry", bound=HasState)


def scan_intervals(
    advance: Callable[[ControlInterval, Carry, Any], tuple[Carry, Any]],
    problem: Problem,
    parameters: Parameters,
    schedule: Schedule,
    first: Carry,
    extras: Any = None,
    checkpoint: bool = False,
) -> tuple[Carry, Any, Scalars, dict[str, Array]]:
    """The loop over time of every verb that runs a policy: read it, and hold it for an interval.

    Args:
        advance: Takes the interval, the carry at its start and its row of `extras`. It returns
            the carry at its end, and what to record.
        parameters: From `Model.prepare`.
        checkpoint: In reverse mode, compute each interval again. For fixed steps, that is
            quicker than storing their stages.

    Returns:
        The last carry, the records, and for each interval its packed controls and each
        `previous(u)` that the model reads.
    """
    model, time = problem.model, jnp.asarray(schedule.time)
    timed = TimedPolicy.of(problem, schedule)
    lagged = [name for name, control in model.previous_names.items() if control in model.lagged]
    remembers = schedule.feedback is not None or (bool(lagged) and schedule.lag is None)

    is_laid = is_wide(model) and not remembers and schedule.decides is None

    def decide(t: Array, state: Scalars, held: Any, previous: Any, memory: Any) -> Any:
        if memory is None:
            rule = timed.decided if timed else partial(schedule.decided, problem)
            asked = rule(t, state, previous)
        else:
            asked, memory = schedule.recalled(problem, t, state, previous, memory)
        return controls_at(problem, t, {**held, **asked}), memory

    def body(before: Any, inputs: Any) -> Any:
        carry, in_force, last, memory = before
        start, length, held, decides, previous, extra = inputs
        chosen, updated = (
            (held, None) if is_laid else decide(start, carry.state, held, last, memory)
        )
        if memory is not None:
            memory = pick((length > 0) & (True if decides is None else decides), updated, memory)
        if decides is not None:
            chosen = in_force = pick(decides, chosen, in_force)
        if remembers:
            previous = previous or {name: last[name] for name in lagged}
            last = pick(length > 0, dict(zip(model.previous_names, chosen, strict=True)), last)
        controls, own = model.pack(chosen), {**parameters, **previous}
        interval = ControlInterval(model, model.compartments, own, controls, start, length)
        carry, record = advance(interval, carry, extra)
        return (carry, in_force, last, memory), (record, controls, previous)

    last = model.first_previous(problem.parameters) if remembers else {}
    opening, known, memory = None, {}, schedule.first_memory(problem)
    if schedule.decides is not None:
        opening = decide(time[0], first.state, at(schedule.values, 0), last, memory)[0]
    if schedule.lag is not None:
        applied = controls_at(problem, time[:-1], schedule.values)
        known = looking_back(problem, time, applied, schedule.lag)
    values = _applied(problem, time[:-1], schedule.values) if is_laid else schedule.values
    inputs = (time[:-1], jnp.diff(time), values, schedule.decides, known, extras)
    step = jax.checkpoint(body, prevent_cse=False) if checkpoint else body
    (end, *_), (records, controls, previous) = lax.scan(
        step, (first, opening, last, memory), inputs
    )
    return end, records, controls, previous


def _applied(problem: Problem, times: Array, values: dict[str, Array]) -> Array:
    """`controls_at` each of the `times`, as one array."""
    model = problem.model
    rest, start = (setting_vector(model, which, problem.parameters) for which in ("rest", "start"))
    asked = control_matrix(model, values, rest, len(times))
    return jnp.where(has_started(times[:, None], start), asked, rest)


class Dynamics(NamedTuple):
    """How a state moves. What it carries has the fields of `IntegratorState` that a run reports."""

    start: Callable[[Model, Parameters], Any]
    advance: Callable[[ControlInterval, Any], Any]
    checkpoint: bool  # see `scan_intervals`
    draw_pulse: DrawPulse | None = None


def rollout(
    integrator: Integrator, problem: Problem, schedule: Schedule, series: bool = True
) -> Rollout:
    """Integrate `problem` under `schedule`, and measure its costs and constraints.

    Without `series`, only the last time is reported, and the compiler drops what that spares.
    """
    advance = partial(integrate_interval, integrator)
    dynamics = Dynamics(IntegratorState.at_start, advance, bool(integrator.steps))
    return follow(dynamics, problem, schedule, series)[0]


def follow(
    dynamics: Dynamics, problem: Problem, schedule: Schedule, series: bool
) -> tuple[Rollout, Any]:
    """`rollout` under any dynamics, and what they carried to the end."""
    problem, impulses = with_decisions(problem, schedule.decisions), None
    if schedule.pulses:
        schedule, impulses = make_room(problem, schedule, dynamics.draw_pulse)
    rows: Any = jnp.arange(len(schedule.time) - 1) if impulses else None
    if timed := TimedPolicy.of(problem, schedule):
        schedule, places, fits = timed.subdivided()
        if impulses:
            rows = jnp.full(len(schedule.time) - 1, -1).at[places[:-1]].set(rows)
    model, time = problem.model, jnp.asarray(schedule.time)
    parameters = model.prepare(problem.parameters)

    def advance(interval: ControlInterval, before: Any, row: Any) -> Any:
        after = dynamics.advance(interval, before)
        if impulses:
            after = after._replace(state=impulses.apply(model, row, after.state))
        # Traced switch times leave empty intervals, whose controls never act.
        maxima = jax.tree.map(partial(jnp.where, interval.length > 0), after.maxima, before.maxima)
        return after._replace(maxima=maxima), after.state

    first = dynamics.start(model, parameters)
    last, states, controls, previous = scan_intervals(
        advance, problem, parameters, schedule, first, rows, dynamics.checkpoint
    )
    states = tuple(jnp.concatenate([a[None], b]) for a, b in zip(first.state, states, strict=True))

    final = jnp.argmax(time[1:] >= time[-1] * (1 - 16 * rounding()))  # the last that is not empty
    held = tuple(u[final] for u in controls)
    at_end = {**parameters, **{name: u[final] for name, u in previous.items()}}
    end = model.packed_scope(at_end, time[-1], model.compartments, last.state, held)
    scopes = partial(_at_each_time, problem, time, states, controls, previous)
    integrals, maxima = iter(last.integrals), iter(last.maxima)
    found = {"running": integrals, "peak": maxima}
    terms = tuple(
        end.of(term.formula) if term.kind == "terminal" else next(found[term.kind])
        for term in model.terms
    )
    excess = tuple(
        _path_excess(problem, constraint, next(maxima))
        if constraint.kind == "path"
        else constraint.excess(end, next(integrals) if constraint.kind == "integral" else None)
        for constraint in model.constraints
    )
    sizes = tuple(_size(constraint, time[-1], scopes) for constraint in model.constraints)
    sizes, effort = lax.stop_gradient((sizes, last.attempts))
    accurate = (last.accurate > 0) & model.is_resolved(states)
    applied = None
    if timed:
        accurate &= fits
        x, u = (unpacked_series(model, own) for own in (states, controls))
        applied = Applied(time, x, u, places)
        time, states = jax.tree.map(lambda x: x[places], (time, states))
        controls = tuple(u[places[:-1]] for u in controls)
    if not series and not impulses:
        applied = None
        time, states = time[-1:], tuple(x[None] for x in last.state)
        controls = tuple(u[:0] for u in controls)
    states, controls = (unpacked_series(model, own) for own in (states, controls))
    pulses = None
    if impulses:
        terms, excess, pulses = impulses.complete(problem, (time, states, controls), terms, excess)
    decisions = tuple(jnp.asarray(problem.parameters[name], float) for name in model.decisions)
    fields = (time, states, controls, terms, excess, sizes, accurate, effort)
    return Rollout(*fields, pulses, applied, decisions), last


def along(
    problem: Problem, read: Any, time: Array, states: Sequence[Array], controls: Sequence[Array]
) -> Any:
    """`read(scope)` at each time of a run. The last control is taken to hold at the end."""
    model = problem.model
    previous = looking_back(problem, time, controls, time[-1] / problem.intervals)
    return jax.vmap(lambda t, x, u, p: read(model.scope(problem.parameters | p, t, x, u)))(
        time, list(states), *_held_to_end((list(controls), previous))
    )


def _held_to_end(series: Any) -> Any:
    return jax.tree.map(lambda u: jnp.concatenate([u, u[-1:]]), series)


def _path_excess(problem: Problem, constraint: Constraint, found: Array) -> Array:
    """The largest excess `found`, unless the bound is infinite throughout."""
    if not problem.model.is_constant(constraint.bound):
        return found
    bound = Scope(problem.model, problem.parameters).of(constraint.bound)
    return jnp.where(constraint.sign * bound == jnp.inf, -jnp.inf, found)


def _at_each_time(
    problem: Problem, time: Array, states: Scalars, controls: Scalars, previous: Any, read: Any
) -> Any:
    """As `along`, for packed series."""
    model, parameters = problem.model, problem.model.prepare(problem.parameters)
    return jax.vmap(
        lambda t, x, u, p: read(
            model.packed_scope({**parameters, **p}, t, model.compartments, x, u)
        )
    )(time, states, *_held_to_end((controls, previous)))


def _size(constraint: Constraint, horizon: Array, at_each_time: Any) -> Array:
    """The bound of a constraint; if zero or infinite, the quantity's own size in this run."""
    quantity, bound = at_each_time(
        lambda scope: (jnp.abs(scope.of(constraint.quantity)), jnp.abs(scope.of(constraint.bound)))
    )
    if constraint.kind == "path":
        # A moving bound counts at its smallest, unless that is next to nothing.
        finite = jnp.where(jnp.isfinite(bound), bound, 0)
        size = jnp.maximum(jnp.min(bound), 1e-2 * jnp.max(finite))
    else:
        size = bound[-1]
    own = jnp.max(quantity) * (horizon if constraint.kind == "integral" else 1)
    return jnp.where((size > 0) & (size < jnp.inf), size, jnp.where(own > 0, own, 1.0))
