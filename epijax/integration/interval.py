"""Cross one control interval to a tolerance, watching for maxima between the steps."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..configuration import is_double, rounding
from ..declaration.model import Model, Parameters, Scalars, Scope
from .any_mode import call_any_mode
from .maxima import largest, watch, watched
from .once import once
from .runge_kutta import RK4, CheckedRK4, Tsit5, with_tolerances
from .step import Step, Stretch

MAX_STEPS = 200_000
# A fixed step cannot adapt, so it is reported only when it is clearly too coarse.
_FIXED_STEP_ALLOWANCE = 300.0


@dataclasses.dataclass(frozen=True)
class Integrator:
    """A solver, and either a fixed number of `steps` an interval or steps that adapt."""

    solver: Any = dataclasses.field(default_factory=Tsit5)
    steps: int | None = None

    @property
    def tolerance(self) -> float:
        """The relative error allowed in one step."""
        return 1e-7 if is_double() else 1e-5


class Progress(NamedTuple):
    """What a run carries from one interval to the next. Every field is a float."""

    state: Scalars
    integrals: Scalars  # running costs, then integral constraints
    maxima: Scalars  # peak costs, then the excess of each path constraint
    magnitudes: Scalars  # the largest size that each of those has had
    step: Array  # the length to try next
    attempts: Array
    accurate: Array  # 1 or 0


def integrated(model: Model, scope: Scope) -> Scalars:
    """The quantities behind `Progress.integrals`."""
    costs = [scope.of(term.formula) for term in model.terms_of("running")]
    return (*costs, *(scope.of(limit.quantity) for limit in model.constraints_of("integral")))


def begin(model: Model, parameters: Parameters) -> Progress:
    """The progress of a run at time 0."""
    zero = jnp.zeros(())
    integrals = len(model.terms_of("running") + model.constraints_of("integral"))
    maxima = len(model.terms_of("peak") + model.constraints_of("path"))
    return Progress(
        model.pack(model.initial_state(parameters)),
        (zero,) * integrals,
        (zero - jnp.inf,) * maxima,
        (zero,) * maxima,
        step=zero + jnp.inf,
        attempts=zero,
        accurate=zero + 1,
    )


def cross(integrator: Integrator, stretch: Stretch, progress: Progress) -> Progress:
    """Carry `progress` to the end of `stretch`."""
    if integrator.steps is not None:
        return _cross_fixed(integrator, integrator.steps, stretch, progress)
    # Totals are joined outside, so that they add no columns to the Jacobian.
    start = lax.stop_gradient(progress)._replace(state=progress.state)
    model, carried, *numbers = stretch

    def compute(inputs: Any, differentiated: bool) -> Progress:
        own = Stretch(model, carried, *inputs[1:])
        return _cross_adaptive(integrator, own, inputs[0], differentiated)

    return _join(progress, call_any_mode(compute, (start, *numbers)))


def _join(before: Progress, added: Progress) -> Progress:
    return added._replace(
        integrals=tuple(map(jnp.add, before.integrals, added.integrals)),
        maxima=tuple(map(_later_maximum, before.maxima, added.maxima)),
    )


def _later_maximum(earlier: Array, later: Array) -> Array:
    """A tie goes to `later`: of a peak at a switch on the grid, only that side moves with it."""
    return jnp.where((earlier > later) | jnp.isnan(earlier), earlier, later)


def _cross_fixed(integrator: Integrator, steps: int, stretch: Stretch, start: Progress) -> Progress:
    allowed = _FIXED_STEP_ALLOWANCE * integrator.tolerance
    model = stretch.model
    timed = "t" in model.inputs(name for formula in model.formulas for name in formula.names)
    if type(integrator.solver) is RK4 and not timed and not model.kinked:
        # At a rate times step of z, the estimate is z**4 / 72 and the error z**5 / 120.
        integrator, allowed = Integrator(CheckedRK4(), steps), (120 * allowed) ** 0.8 / 72

    def take(progress: Progress, k: Array) -> tuple[Progress, None]:
        added, errors, _ = _attempt(integrator, stretch, progress, k / steps, (k + 1) / steps)
        within = [jnp.all(error <= allowed * size) for error, size in errors]
        accurate = jnp.where(functools.reduce(jnp.logical_and, within), progress.accurate, 0)
        return _join(progress, added)._replace(accurate=accurate), None

    if steps == 1:
        return take(start, jnp.zeros(()))[0]
    return lax.scan(take, start, jnp.arange(steps, dtype=float))[0]


def _cross_adaptive(
    integrator: Integrator, stretch: Stretch, start: Progress, differentiated: bool
) -> Progress:
    """As `cross`, but the integrals and maxima returned are of this stretch alone.

    A state at rest allows any step, but its derivatives do not. So when `differentiated`, the
    steps must also suit a probe: a perturbation of every compartment, carried along.
    """
    length = lax.stop_gradient(stretch.length)
    exponent = -1 / max(integrator.solver.order(None), 2)
    # A jump in the field never meets a relative tolerance; a step this short is past caring.
    shortest = 1e3 * rounding() if is_double() else 8 * rounding()
    # A state can pass a kink and come back between the stages of a step, unseen by its error.
    longest = 1 / 32 if stretch.model.kinked else 1.0

    def attempt(carry: tuple[Array, Progress, Scalars]) -> tuple[Array, Progress, Scalars]:
        done, own, probe = carry
        wanted = jnp.clip(own.step / length, shortest, longest)
        until = jnp.where(done + 1.1 * wanted < 1, done + wanted, 1.0)
        added, errors, moved = _attempt(integrator, stretch, _join(start, own), done, until, probe)
        error = largest(e / size for e, size in errors) / integrator.tolerance
        error = once(jnp.where(jnp.isnan(error), jnp.inf, error))
        last_resort = (wanted <= shortest) | (own.attempts >= MAX_STEPS) | ~(length > 0)
        accept = (error <= 1) | last_resort
        after, probe = jax.tree.map(
            lambda a, b: jnp.where(accept, a, b), (_join(own, added), moved), (own, probe)
        )
        # Single precision is enough for this, and only its logarithm is vectorised on a CPU.
        factor = 0.9 * jnp.exp(exponent * jnp.log(error.astype(jnp.float32)))
        factor = jnp.clip(factor, 0.1, 5.0).astype(error.dtype)
        step = (until - done) * length * factor
        # The remnant of an interval says nothing against a longer step.
        step = jnp.where(accept & (until == 1) & (factor >= 1), jnp.maximum(step, own.step), step)
        broken = last_resort & (~(error < jnp.inf) | (own.attempts >= MAX_STEPS))
        after = after._replace(
            step=jnp.where(length > 0, step, own.step),
            attempts=jnp.where(broken, MAX_STEPS, own.attempts + ~(accept & (until == 1))),
            accurate=jnp.where(broken, 0, own.accurate),
        )
        return jnp.where(broken, 1.0, jnp.where(accept, until, done)), after, probe

    own = start._replace(
        integrals=tuple(map(jnp.zeros_like, start.integrals)),
        maxima=tuple(jnp.full_like(value, -jnp.inf) for value in start.maxima),
    )
    sizes = jnp.arange(1.0, 1 + len(stretch.carried)) ** -0.5
    probe = stretch.model.pack(sizes) if differentiated else ()
    return lax.while_loop(lambda carry: carry[0] < 1, attempt, (jnp.zeros(()), own, probe))[1]


def _attempt(
    integrator: Integrator,
    stretch: Stretch,
    progress: Progress,
    first: Array,
    last: Array,
    probe: Scalars = (),
) -> tuple[Progress, list[tuple[Array, Array]], Scalars]:
    """A step between two fractions of the stretch: what it adds, its errors, and the probe.

    Each error comes with the size that it is measured against.
    """
    model, state, tolerance = stretch.model, progress.state, integrator.tolerance
    begin, end, count = first * stretch.length, last * stretch.length, len(progress.integrals)
    # Errors are relative, since a prevalence of 1e-9 decides when the next wave comes.
    population = lax.stop_gradient(largest(map(jnp.abs, state)))
    floor = population * (1e-13 if is_double() else 1e-9) + 1e-30
    solver = with_tolerances(integrator.solver, tolerance, tolerance * floor)

    def integrands(scope: Scope) -> Scalars:
        return integrated(model, scope) + watched(model, scope)

    def advance(state: Scalars) -> tuple[Step, Step]:
        after, error = stretch.step(solver, integrands, state, begin, end)
        if error is None:
            _, finer = stretch.halved_step(solver, integrands, state, begin, end)
            return after, jax.tree.map(jnp.subtract, after, finer)
        return after, error

    errors = []
    if probe:
        (after, error), changes = jax.jvp(advance, (state,), (probe,))
        moved, strayed = (lax.stop_gradient(change.state) for change in changes)
        drift, size = largest(map(jnp.abs, strayed)), largest(map(jnp.abs, probe + moved)) + 1e-3
        lost = ~jnp.isfinite(size) | jnp.isnan(drift)
        errors.append((jnp.where(lost, 0, 0.1 * drift), jnp.where(lost, 1, size)))
        probe = moved
    else:
        after, error = advance(state)
    errors += [
        (jnp.abs(e), model.error_sizes(stretch.carried, (abs(a) + abs(b)) / 2) + floor)
        for e, a, b in zip(error.state, state, after.state, strict=True)
    ]
    errors += [
        (jnp.abs(e), jnp.abs(before) + jnp.abs(added) + 1e-30)
        for e, before, added in zip(
            error.integrals, progress.integrals, after.integrals, strict=False
        )
    ]
    curves = watch(stretch, state, after, begin, end, count)
    magnitudes = tuple(
        jnp.maximum(old, lax.stop_gradient(curve.magnitude))
        for old, curve in zip(progress.magnitudes, curves, strict=True)
    )
    # The cubic through a step's ends is a little less accurate than the step.
    errors += [(0.1 * c.error, m + 1e-30) for c, m in zip(curves, magnitudes, strict=True)]
    added = progress._replace(
        state=after.state,
        integrals=after.integrals[:count],
        maxima=tuple(curve.top for curve in curves),
        magnitudes=magnitudes,
    )
    return added, lax.stop_gradient(errors), probe
