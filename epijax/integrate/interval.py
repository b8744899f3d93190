"""Integrate over one control interval, in fixed or adaptive steps, with derivatives of any kind."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..errors import InputError
from ..model.model import Model
from ..runtime.primitives import Flags, Program, chosen, placed
from .adaptive import AdaptiveSteps
from .adjoint import pull_back
from .attempt import FIXED_STEP_ALLOWANCE, Integrator, IntegratorState, attempt_step
from .events import SwitchedSteps
from .piecewise import PiecewiseSteps
from .solvers import CHECKED_RK4, is_one_step, name_of
from .step import ControlInterval


def integrate_interval(
    integrator: Integrator, interval: ControlInterval, before: IntegratorState
) -> IntegratorState:
    """Carry `before` to the end of `interval`."""
    solver, has_events = integrator.solver, _has_events(integrator, interval)
    if not isinstance(solver, str) and not has_events:
        from .diffrax_backend import solve_interval

        return before.then(solve_interval(integrator, interval, before))
    if has_events and not is_one_step(solver):
        raise InputError(
            f"solver: {name_of(solver)} builds on its earlier steps, so it cannot stop at this "
            "model's kinks and jumps. Choose a one-step solver, such as diffrax.Tsit5() or "
            "diffrax.Kvaerno5(), or leave solver unset."
        )
    if integrator.steps is not None and not has_events:
        return _in_fixed_steps(integrator, integrator.steps, interval, before)
    return before.then(_in_adaptive_steps(integrator, interval, before))


def _has_events(integrator: Integrator, interval: ControlInterval) -> bool:
    return integrator.finds_events and interval.model.has_switches


def _steps_by_piece(integrator: Integrator, model: Model) -> bool:
    is_plain = isinstance(integrator.solver, str) and integrator.steps is None
    return is_plain and len(model.input_times) > 0 and not model.has_switches_besides_inputs


def _in_fixed_steps(
    integrator: Integrator, steps: int, interval: ControlInterval, start: IntegratorState
) -> IntegratorState:
    allowed, model = FIXED_STEP_ALLOWANCE * integrator.tolerance, interval.model
    timed = "t" in model.inputs(name for formula in model.formulas for name in formula.names)
    if integrator.solver == "rk4" and not timed and not model.is_nonsmooth:
        # At a rate times step of z, the estimate is z**4 / 72 and the error z**5 / 120.
        integrator, allowed = Integrator(CHECKED_RK4, steps), (120 * allowed) ** 0.8 / 72

    def take(now: IntegratorState, k: Any) -> tuple[IntegratorState, None]:
        tried = attempt_step(integrator, interval, now, k / steps, (k + 1) / steps)
        accurate = jnp.where(jnp.all(tried.errors <= allowed * tried.sizes), now.accurate, 0)
        return now.then(tried.added)._replace(accurate=accurate), None

    if steps == 1:
        return take(start, jnp.zeros(()))[0]
    return lax.scan(take, start, jnp.arange(steps, dtype=float))[0]


def _in_adaptive_steps(
    integrator: Integrator, interval: ControlInterval, before: IntegratorState
) -> IntegratorState:
    """The integrals and maxima returned are of this interval alone."""
    model, carried, *numbers = interval
    # The totals so far only set the scale of the errors.
    start = lax.stop_gradient(before)._replace(state=before.state)
    if _has_events(integrator, interval):
        start = start._replace(maxima=before.maxima)
    structure, fields = jax.tree.structure((start, numbers)), jax.tree.structure(start)

    def steps_from(leaves: Sequence[Array], differentiated: bool) -> AdaptiveSteps:
        first, own = jax.tree.unflatten(structure, leaves)
        arguments = (integrator, ControlInterval(model, carried, *own), first, differentiated)
        if _steps_by_piece(integrator, model):
            return PiecewiseSteps(*arguments)
        if _has_events(integrator, interval) and (steps := SwitchedSteps(*arguments)).field.count:
            return steps
        return AdaptiveSteps(*arguments)

    def forward(*leaves: Array) -> list[Array]:
        end = (steps := steps_from(leaves, differentiated=True)).finish()
        poison = jnp.where((end.accurate > 0) & steps.is_differentiable, 1, jnp.nan)
        return [x * poison for x in jax.tree.leaves(end)]

    def reverse(wanted: Flags, leaves: Sequence[Array], cotangents: Sequence[Any]) -> list[Array]:
        blanks = [jnp.zeros_like(x) for x in leaves[: len(cotangents)]]
        given = [blank if x is None else x for x, blank in zip(cotangents, blanks, strict=True)]
        moving = (*[False] * len(blanks), *wanted[len(blanks) :])
        first, found = pull_back(
            steps_from(leaves, differentiated=True),
            lambda own: ControlInterval(
                model, carried, *jax.tree.unflatten(structure, placed(own, moving, leaves))[1]
            ),
            chosen(leaves, moving),
            jax.tree.unflatten(fields, given),
        )
        own = jax.tree.unflatten(fields, blanks)._replace(state=first.state, maxima=first.maxima)
        return chosen(jax.tree.leaves(own), wanted[: len(blanks)]) + found

    def value(*leaves: Array) -> IntegratorState:
        return steps_from(leaves, differentiated=False).finish()

    leaves = jax.tree.leaves((start, numbers))
    return Program.trace(value, *leaves, differentiable=forward, pullback=reverse)(*leaves)
