"""One attempted step of a rollout: what it adds, and how wrong that may be."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..configuration import is_double
from ..model.model import Model, Parameters, Scalars, Scope
from ..model.stacked import packed_initial
from ..runtime.trees import vector
from .extrema import largest, path_values, step_maxima
from .solvers import Solver, order_of
from .step import ControlInterval, SolverMemory, Step, Stepper
from .switched_field import Rates

MAX_STEPS = 200_000
# A fixed step cannot adapt, so it is reported only when it is clearly too coarse.
FIXED_STEP_ALLOWANCE = 300.0


@dataclasses.dataclass(frozen=True)
class Integrator:
    """A solver, and either a fixed number of `steps` an interval or steps that adapt."""

    solver: Solver = "tsit5"
    steps: int | None = None
    max_steps: int = MAX_STEPS  # attempts in a whole rollout, beyond one for each interval
    finds_events: bool = True  # False if the caller has put every switch on its grid

    @property
    def tolerance(self) -> float:
        """The relative error allowed in one step."""
        return 1e-7 if is_double() else 1e-5


class IntegratorState(NamedTuple):
    """What a rollout carries from one step to the next. Every field is a float."""

    state: Scalars
    integrals: Scalars  # running costs, then integral constraints
    maxima: Scalars  # peak costs, then the excess of each path constraint
    magnitudes: Scalars  # the largest size that each of those has had
    step: Array  # the length to try next
    attempts: Array
    accurate: Array  # 1 or 0

    @classmethod
    def at_start(cls, model: Model, parameters: Parameters) -> "IntegratorState":
        zero = jnp.zeros(())
        integrals = len(model.terms_of("running") + model.constraints_of("integral"))
        maxima = len(model.terms_of("peak") + model.constraints_of("path"))
        return cls(
            packed_initial(model, parameters),
            (zero,) * integrals,
            (zero - jnp.inf,) * maxima,
            (zero,) * maxima,
            step=zero + jnp.inf,
            attempts=zero,
            accurate=zero + 1,
        )

    def then(self, added: "IntegratorState") -> "IntegratorState":
        """This followed by `added`, whose integrals and maxima are of its own span alone."""
        return added._replace(
            integrals=tuple(map(jnp.add, self.integrals, added.integrals)),
            maxima=tuple(map(_later_maximum, self.maxima, added.maxima)),
        )


def _later_maximum(earlier: Array, later: Array) -> Array:
    """A tie goes to `later`: of a peak at a switch on the grid, only that side moves with it."""
    return jnp.where((earlier > later) | jnp.isnan(earlier), earlier, later)


def integrated(model: Model, scope: Scope) -> Scalars:
    """The quantities behind `IntegratorState.integrals`."""
    costs = [scope.of(term.formula) for term in model.terms_of("running")]
    return (
        *costs,
        *(scope.of(constraint.quantity) for constraint in model.constraints_of("integral")),
    )


def rates_of(interval: ControlInterval, like: Scalars) -> Rates:
    """The vector field, the integrands and the path values of a rollout."""
    model = interval.model
    return interval.rates(lambda at: integrated(model, at) + path_values(model, at), like)


class Attempt(NamedTuple):
    added: IntegratorState
    errors: Array  # of the state, the integrals and the maxima
    sizes: Array  # what each is measured against
    probe: Scalars
    memory: SolverMemory | None = None


def attempt_step(
    integrator: Integrator,
    interval: ControlInterval,
    before: IntegratorState,
    first: Array,
    last: Array,
    probe: Scalars = (),
    rates: Rates | None = None,
    memory: SolverMemory | None = None,
) -> Attempt:
    """A step between two fractions of the interval.

    A `probe` is a perturbation of the state. It is carried along, and its error counts too.
    `rates` takes the place of `rates_of(interval)`. Without its `memory`, the solver starts afresh.
    """
    model, state, tolerance = interval.model, before.state, integrator.tolerance
    begin, end, count = first * interval.length, last * interval.length, len(before.integrals)
    # Errors are relative, since a prevalence of 1e-40 still decides when the next wave comes. A
    # compartment that is empty has no scale of its own. Nor has one that holds only the rounding
    # of others, which shows in a great many steps.
    old = lax.stop_gradient(jnp.abs(vector(state)))
    negligible = jnp.max(old) * (1e-13 if is_double() else 1e-9) + 1e-30
    has_scale = (old > (1e-280 if is_double() else 1e-30)) & (
        before.attempts < integrator.max_steps / 4
    )
    floor = jnp.where(has_scale, 0, negligible)
    scales = model.error_sizes(interval.carried, old) + floor
    stepper = Stepper(
        integrator.solver, rates or rates_of(interval, state), state, tolerance, scales
    )

    def advance(state: Scalars) -> tuple[Step, Step]:
        after, error = stepper.step(state, begin, end)
        if error is None:
            return after, jax.tree.map(
                jnp.subtract, after, stepper.two_halves(state, begin, end)[1]
            )
        return after, error

    errors, sizes = [], []
    if probe:
        (after, error), changes = jax.jvp(advance, (state,), (probe,))
        moved, strayed = (lax.stop_gradient(change.state) for change in changes)
        drift, size = largest(map(jnp.abs, strayed)), largest(map(jnp.abs, probe + moved)) + 1e-3
        lost = ~jnp.isfinite(size) | jnp.isnan(drift)
        errors, sizes, probe = [jnp.where(lost, 0, 0.1 * drift)], [jnp.where(lost, 1, size)], moved
    elif memory is None:
        after, error = advance(state)
    else:
        after, estimate, memory = stepper.resume(memory, state, begin, end)
        # Without an estimate, the caller checks the error. A NaN still shows.
        error = estimate or jax.tree.map(lambda x: 0 * x, after)
    if before.maxima and order_of(integrator.solver) < 3:  # too rough to check a cubic against
        areas = stepper.by_simpson(state, after.state, begin, end)[count:]
        after = after._replace(integrals=after.integrals[:count] + areas)
    maxima = step_maxima(interval, state, after, begin, end, count, rates)
    magnitudes = tuple(
        jnp.maximum(earlier, lax.stop_gradient(maximum.magnitude))
        for earlier, maximum in zip(before.magnitudes, maxima, strict=True)
    )
    # The cubic through a step's ends is a little less accurate than the step.
    errors += [*error.state, *error.integrals[:count], *(0.1 * maximum.error for maximum in maxima)]
    sizes += [
        model.error_sizes(interval.carried, (old + jnp.abs(vector(after.state))) / 2) + floor,
        jnp.abs(vector(before.integrals)) + jnp.abs(vector(after.integrals[:count])) + 1e-30,
        vector(magnitudes) + 1e-30,
    ]
    added = before._replace(
        state=after.state,
        integrals=after.integrals[:count],
        maxima=tuple(maximum.top for maximum in maxima),
        magnitudes=magnitudes,
    )
    measures = lax.stop_gradient((jnp.abs(vector(errors)), vector(sizes)))
    return Attempt(added, *measures, probe, memory)
