"""The maximum of a peak cost or a path constraint within a step.

The quantity is interpolated by the Hermite cubic through its values and derivatives at the
step's ends. The solver also integrates it, and the difference between that integral and the
cubic's estimates the error.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..model.model import Model, Scalars, Scope
from ..model.specs import Constraint
from ..runtime.trees import vector
from .step import ControlInterval, Step
from .switched_field import Rates


def path_values(model: Model, scope: Scope) -> Scalars:
    """The quantities behind `IntegratorState.maxima`."""
    peaks = [scope.of(term.formula) for term in model.terms_of("peak")]
    return (
        *peaks,
        *(_finite_excess(constraint, scope) for constraint in model.constraints_of("path")),
    )


def _finite_excess(constraint: Constraint, scope: Scope) -> Array:
    """While its bound is infinite, a constraint has a stand-in that is never positive."""
    lifted = constraint.sign * scope.of(constraint.bound) == jnp.inf
    return jnp.where(lifted, -jnp.abs(scope.of(constraint.quantity)), constraint.excess(scope))


class StepMaximum(NamedTuple):
    """A quantity over one step: its maximum, the error of that, and its size."""

    top: Array
    error: Array
    magnitude: Array


def step_maxima(
    interval: ControlInterval,
    state: Scalars,
    after: Step,
    begin: Array,
    end: Array,
    skip: int,
    rates: Rates | None,
) -> list[StepMaximum]:
    """The maximum of each of `path_values` over a step."""
    model, h = interval.model, end - begin
    if not model.path_parts:
        return []

    def value_and_rate(elapsed: Array, x: Scalars) -> tuple[Scalars, Scalars]:
        if rates is not None:
            size = len(point := vector(x))
            along = (jnp.ones_like(elapsed), rates(elapsed, point)[:size])
            values, changes = jax.jvp(rates, (elapsed, point), along)
            return tuple(values[size + skip :]), tuple(changes[size + skip :])
        direction = (jnp.ones_like(elapsed), interval.vector_field(interval.scope(elapsed, x)))
        return jax.jvp(
            lambda s, y: path_values(model, interval.scope(s, y)), (elapsed, x), direction
        )

    # An excess near zero is a difference of large numbers: measure it by its bound.
    scope = interval.scope(end, after.state)
    bounds = [jnp.zeros(()) for _ in model.terms_of("peak")]
    bounds += [scope.of(constraint.bound) for constraint in model.constraints_of("path")]
    bounds = [jnp.where(jnp.isinf(bound), 0, bound) for bound in bounds]
    ends = (*value_and_rate(begin, state), *value_and_rate(end, after.state))
    found = []
    for a, da, b, db, area, bound in zip(*ends, after.integrals[skip:], bounds, strict=True):
        da, db = (jnp.where(jnp.isfinite(d), h * d, b - a) for d in (da, db))
        mismatch = jnp.where(h > 0, area / jnp.where(h > 0, h, 1) - (a + b) / 2 - (da - db) / 12, 0)
        magnitude = largest(map(jnp.abs, (a, b, bound)))
        # The area gives one order more, except across a jump, where it would overshoot.
        bump = jnp.where(jnp.abs(mismatch) < 1e-5 * magnitude, 30 * mismatch, 0)
        found.append(StepMaximum(_maximum(a, da, b, db, bump), jnp.abs(mismatch), magnitude))
    return found


def _maximum(a: Array, da: Array, b: Array, db: Array, bump: Array) -> Array:
    """The maximum on [0, 1] of the cubic with these ends, plus a small `bump` s² (1 - s)²."""
    square, cube = 3 * (b - a) - 2 * da - db, 2 * (a - b) + da + db
    root = jnp.sqrt(jnp.maximum(square**2 - 3 * cube * da, 0))
    s = jnp.where(square <= 0, da / (root - square), -(root + square) / (3 * cube))
    inside = (s > 0) & (s < 1) & (root > 0)
    s = lax.stop_gradient(jnp.where(inside, s, 0))
    # A Newton step takes in the bump, and gives the place derivatives that are never NaN.
    square, cube = square + bump, cube - 2 * bump
    derivative = da + s * (2 * square + s * (3 * cube + 4 * s * bump))
    curvature = 2 * square + s * (6 * cube + 12 * s * bump)
    inside &= curvature < 0
    s = jnp.where(inside, jnp.clip(s - derivative / jnp.where(inside, curvature, -1), 0, 1), 0)
    return jnp.maximum(a + s * (da + s * (square + s * (cube + s * bump))), jnp.maximum(a, b))


def largest(values: Iterable[Array]) -> Array:
    return functools.reduce(jnp.maximum, (jnp.max(v) if v.ndim else v for v in values))
