"""Passes that use the factors of the Riccati recursion."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ...declaration.model import total
from .lanes import combine, stack_in_place
from .program import Program, Rows, at
from .riccati import Factors, Sweep


def respond(
    program: Program, factors: Factors, j: Array, change: Array, share: Any, limits: Any = None
) -> Array:
    """The change in z at step j, given the `change` that comes in and a `share` of the shifts."""
    states = program.form.states
    change = jnp.where(program.held(j), change, 0)
    shifts, gains = at(factors.shifts, j), at(factors.gains, j)
    # A decision follows the states, and the decisions that were eliminated after it.
    pushes = share * shifts + combine(change[:states], gains[:, :states].swapaxes(0, 1))
    decisions = list(change[states:])
    for k in reversed(range(len(decisions))):
        moved = pushes[k] + total(g * d for g, d in zip(gains[k, states:], decisions, strict=True))
        if limits is not None:
            moved = jnp.clip(moved, limits[0][k], limits[1][k])
        decisions[k] += moved
    return jnp.concatenate([change[:states], stack_in_place(decisions)])


def predict(program: Program, sweep: Sweep, visit: Any, carry: Any) -> tuple[Any, Rows]:
    """Fold `visit(j, change in step j's rows, carry)` over Newton's step, taken to first order.

    Also gives the change in the rows at the end.
    """
    states, factors = program.form.states, sweep.factors

    def apply(matrix: Array, change: Array) -> Array:
        return combine(change, matrix.swapaxes(0, 1))

    def step(j: Array, now: Any) -> Any:
        change = respond(program, factors, j, now[0], 1.0)
        decisions = change[states:]
        bounds = jnp.concatenate([-decisions, decisions])
        rows = Rows(apply(at(factors.rows, j), change), bounds, bounds[:0])
        after = jnp.concatenate([apply(at(factors.state, j), change), decisions])
        return after, visit(j, rows, now[1])

    first = (jnp.zeros_like(factors.gains[0, 0]), carry)
    change, carry = lax.fori_loop(0, program.steps, step, first)
    return carry, Rows(change[:0], change[:0], apply(sweep.final_rows, change))


def with_gradient(program: Program, sweep: Sweep, gradient: Array) -> Sweep:
    """The sweep for the same Hessian and another `gradient` in the free decisions."""
    states, factors = program.form.states, sweep.factors

    def step(q: Array, inputs: Any) -> tuple[Array, Array]:
        j, own, here = inputs
        q = combine(q[:states], here.state) + jnp.pad(q[states:] + own, ((states, 0), (0, 0)))
        shifts = []
        # An entry's gain on itself is -1, so this also clears the entry.
        for entry, (gain, inverse) in enumerate(
            zip(here.gains, here.inverses, strict=True), states
        ):
            shifts.append(q[entry] * inverse)
            q += gain * q[entry]
        return jnp.where(program.held(j), q, 0), jnp.stack(shifts)

    inputs = (jnp.arange(len(gradient)), gradient, factors)
    _, shifts = lax.scan(step, jnp.zeros_like(factors.gains[0, 0]), inputs, reverse=True)
    return sweep._replace(factors=factors._replace(shifts=shifts))
