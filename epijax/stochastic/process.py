"""`Process`: a method with its settings, and one replicate of a policy under it."""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..checks import check_int
from ..configuration import rounding
from ..errors import InputError, suggest
from ..integrate.attempt import MAX_STEPS, IntegratorState
from ..integrate.rollout import Dynamics, Rollout, follow
from ..integrate.step import ControlInterval
from ..model.model import Model, Parameters
from ..model.policy import Schedule
from ..model.problem import Problem, is_valid, with_decisions
from ..model.pulses import pulse_requirements, with_pulse_term
from ..model.stacked import packed_initial, setting_vector
from ..model.transmission import transmission
from ..runtime.trees import parts_like, vector
from .events import events_of
from .exact import Clocks, advance_exactly
from .leaps import Leaps, advance_binomially, advance_by_diffusion, fineness, usual_steps
from .propensities import Fault, Path, Propensities, by_piece
from .random import PULSE_STREAM, START_STREAM, binomial_quantile, normal, uniforms

Method = Literal["exact", "binomial", "diffusion"]
MAX_EVENTS = 20_000_000  # in one replicate; for "binomial", steps
_DIFFUSION_STEPS = 1000  # in a whole run, unless they prove too few


@dataclasses.dataclass(frozen=True)
class Process:
    """How chance is simulated. It decides what is compiled."""

    method: Method
    steps: int | None = None  # in each interval
    max_events: int = MAX_EVENTS

    @classmethod
    def of(cls, model: Model, method: Any, steps: Any = None) -> "Process":
        """Check the options, and that `model` declares its events."""
        if not isinstance(method, str) or method not in (methods := get_args(Method)):
            hint = suggest(method, methods) if isinstance(method, str) else ""
            raise InputError(
                f'stochastic: expected "exact", "binomial" or "diffusion", not {method!r}. {hint}'
            )
        if method == "exact" and steps is not None:
            raise InputError('steps: "exact" takes no steps. Leave it unset, or use "binomial".')
        events_of(model)
        return cls(method, None if steps is None else check_int("steps", steps, 1, MAX_STEPS))  # type: ignore[arg-type]

    def diffusion_steps(self, problem: Problem) -> int:
        least = max(_DIFFUSION_STEPS * fineness(problem.model), 2 * len(problem.model.input_times))
        return self.steps or -(-least // problem.intervals)


class Replicate(NamedTuple):
    run: Rollout
    fault: Array
    culprit: Array  # the event whose rate was least
    extinction_time: Array  # infinite if someone is infected at the end

    @property
    def has_series(self) -> bool:
        return self.run.time.shape[-1] > 1


def sample_path(
    process: Process, problem: Problem, schedule: Schedule, key: Array, series: bool = True
) -> Replicate:
    """One replicate, which depends on nothing but its arguments. `key` is from `keys_of`."""
    problem = with_decisions(problem, schedule.decisions)
    model, in_people = problem.model, process.method != "diffusion"
    is_infected, first = infected_places(model), vector(packed_initial(model, problem.parameters))

    def noting_extinction(path: Path, t: Array) -> Path:
        is_over = jnp.sum(jnp.where(is_infected, vector(path.state), 0)) < 1e-6
        since = jnp.where(is_over, jnp.minimum(path.extinct_since, t), jnp.inf)
        return path._replace(extinct_since=lax.stop_gradient(since))

    def start(model: Model, parameters: Parameters) -> Path:
        plain, events = IntegratorState.at_start(model, parameters), events_of(model)
        state = parts_like(_whole(first, key), plain.state) if in_people else plain.state
        memory = (
            Clocks.wound(key, events.count) if process.method == "exact" else Leaps.none(events)
        )
        zero = jnp.zeros(())
        fault = jnp.where(is_valid(problem) & in_whole_people(model, first), 0.0, Fault.INPUT.value)
        # A run that is invalid from the start has used up its events, and so ends at once.
        used = jnp.where(fault > 0, process.max_events, zero)
        fields = (used, jnp.zeros(events.count), fault, zero + jnp.inf, memory)
        return Path(state, plain.integrals, plain.maxima, *fields)

    cross = _crossing(process, problem, key)

    def advance(interval: ControlInterval, path: Path) -> Path:
        path = cross(interval, noting_extinction(path, interval.start))
        return noting_extinction(path, interval.start + interval.length)

    pulses = functools.partial(_pulse_by_chance, key, in_people)
    dynamics = Dynamics(start, advance, not in_people, pulses)
    run, last = follow(dynamics, with_pulse_term(problem, schedule.pulses), schedule, series)
    last = _judged(
        process, problem, schedule, first, run, noting_extinction(last, schedule.time[-1])
    )
    if not series and run.pulses:  # which needed them
        cut = jax.tree.map(lambda x: x[-1:], (run.time, run.states))
        controls = jax.tree.map(lambda u: u[:0], run.controls)
        run = run._replace(time=cut[0], states=cut[1], controls=controls, applied=None)
    return Replicate(
        run.voided(last.fault >= Fault.PRECISION.value),
        last.fault.astype(np.int8),
        jnp.argmin(last.lowest).astype(np.int32),
        last.extinct_since,
    )


def _crossing(process: Process, problem: Problem, key: Array) -> Any:
    """The method, as a function of an interval and the path before it."""
    if process.method == "diffusion":
        steps = process.diffusion_steps(problem)
        return lambda interval, path: advance_by_diffusion(
            key, steps, Propensities(interval, path.state), path
        )
    if process.method == "exact":
        advance = functools.partial(advance_exactly, key, process.max_events)
        return functools.partial(by_piece, advance)
    model, length = problem.model, problem.horizon / problem.intervals
    parameters = {**model.prepare(problem.parameters), **model.first_previous(problem.parameters)}
    rest = model.pack(setting_vector(model, "rest", parameters))
    at_rest = ControlInterval(model, model.compartments, parameters, rest, jnp.zeros(()), length)
    state = packed_initial(model, parameters)
    count = process.steps or usual_steps(Propensities(at_rest, state), vector(state))
    settings = (key, process.max_events, length / count, process.steps is None)
    return functools.partial(by_piece, functools.partial(advance_binomially, *settings))


def _judged(
    process: Process, problem: Problem, schedule: Schedule, first: Array, run: Rollout, last: Path
) -> Path:
    """`last`, with every fault that shows only at the end."""
    is_refused = last.fault == Fault.INPUT.value
    last = last._replace(fault=jnp.where(is_refused, 0, last.fault))
    if process.method == "diffusion" or process.steps:
        last = last.failing(last.memory.is_coarse, Fault.COARSE)
    if process.method != "diffusion":
        largest = jnp.maximum(jnp.max(first), jnp.max(vector(last.state)))
        last = last.failing(largest * rounding() > 1, Fault.PRECISION)
    # A plan may pass a bound by a rounding error, and so turn a rate negative by as much.
    is_negative = jnp.min(last.lowest) * problem.horizon < -(rounding() ** 0.4) * (first.sum() + 1)
    is_finite = (run.finite | (last.fault > 0)) & ~jnp.any(jnp.isnan(last.lowest))
    valid = is_valid(problem)
    for holds, _ in pulse_requirements(problem, schedule.pulses, schedule.time[-1]):
        valid &= holds
    last = last.failing(~run.accurate, Fault.COARSE).failing(is_negative, Fault.NEGATIVE)
    last = last.failing(~is_finite, Fault.NOT_FINITE).failing(is_refused, Fault.FRACTIONS)
    return last.failing(~valid, Fault.INPUT)


def in_whole_people(model: Model, first: Any) -> Array:
    """Whether a state counts people: no compartment holds part of one, nor all just one."""
    totals, slack = first.reshape(len(model.base.compartments), -1).sum(1), rounding() ** 0.5
    is_part = jnp.any((totals > 1e-30) & (totals < 1 - slack))
    return ~is_part & (abs(totals.sum() - 1) > slack)


def _whole(people: Array, key: Array) -> Array:
    """Rounded by systematic sampling, which keeps each mean, and each total that is whole."""

    def snapped(x: Array, size: Array) -> Array:
        return jnp.where(abs(x - jnp.round(x)) <= 16 * rounding() * size, jnp.round(x), x)

    whole = jnp.floor(people := snapped(people, people))
    parts = snapped(jnp.cumsum(people - whole), jnp.sum(jnp.where(people > whole, people, 0)))
    extra = jnp.floor(parts + uniforms(key, START_STREAM, 0)[0])
    return whole + jnp.diff(extra, prepend=0)


def _pulse_by_chance(
    key: Array, in_people: bool, k: int, mean: Array, among: Array | None
) -> Array:
    """How many pulse k asks for. A share takes each of those `among` whom it acts by chance."""
    chance = uniforms(key, PULSE_STREAM, k)[0]
    if among is None:
        return jnp.floor(mean) + (chance < mean % 1) if in_people else mean
    if in_people:
        return binomial_quantile(chance, mean, among)
    variance = mean * (1 - mean / jnp.where(among > 0, among, 1))
    spread = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
    return jnp.clip(mean + spread * normal(key, PULSE_STREAM, k), 0, among)


@functools.lru_cache(maxsize=64)
def infected_places(model: Model) -> np.ndarray:
    """Which compartments are infected. None is, if no flow is plainly one of new infections."""
    try:
        infected = transmission(model.base).infected
    except InputError:
        infected = ()
    own = [name in infected for name in model.base.compartments]
    return np.repeat(own, len(model.groups) or 1)
