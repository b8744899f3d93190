"""Say in words how one scenario ended, and what to do about it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..configuration import rounding
from ..integrate.rollout import Rollout
from ..model.control_bounds import control_settings, leaves_bounds
from ..model.model import Model, Parameters, Scope, base_name
from ..model.problem import Problem, as_floats, input_errors
from ..model.regrid import most_cells
from ..model.specs import Constraint
from ..model.structured.model import group_scope
from ..model.structured.scope import ContactScope, Scaled
from ..runtime.fused import Fused
from ..status import Status

INTERRUPTED = "The search was interrupted. To go on, give this plan as the start."


def explain(problem: Problem, run: Rollout, status: Status, optimised: bool) -> str:
    """The message of one scenario."""
    match status:
        case Status.INVALID | Status.INACCURATE if text := _too_sharp(problem, run):
            return text
        case Status.INACCURATE if problem.model.age_grids and run.accurate:
            stiff = " If that does not help, the model may be stiff." if optimised else ""
            return unconfirmed_in_age(problem) + stiff
        case Status.INVALID:
            return " ".join(input_errors(problem)[:1]) or _not_finite(run)
        case Status.INFEASIBLE:
            slips = [*_negative(problem, run), *_backwards(problem, run)]
            return " ".join([_infeasible(problem, run), *slips])
        case Status.NOT_CONVERGED if not problem.model.is_smoothable:
            return (
                "A Python function jumps with the state or a control in a way that the optimiser "
                "cannot see, such as an index into a table, so this plan may be far from an "
                "optimum. Write the jump with jnp.where."
            )
        case Status.NOT_CONVERGED:
            return (
                "The optimiser stopped before the first-order conditions held; this is its last "
                "plan, not an optimum. A usual cause is a constraint that can only be approached, "
                "such as I <= 0. Relax it, or try more starts."
            )
        case Status.INACCURATE if optimised:
            return (
                "The plan could not be confirmed on a finer integration. The model may jump with "
                "its state or oscillate fast: smooth it, or shorten the horizon. Under jit or vmap "
                "a stiff model ends so too: call optimize or sweep outside them."
            )
        case Status.INACCURATE:
            return (
                "The steps were too coarse for this model, so the numbers cannot be trusted. "
                "Raise steps or leave it unset; if it is unset, choose the solver 'stiff'."
            )
    opening = "A local optimum, confirmed on a finer integration." if optimised else "Simulated."
    violated = [] if optimised else _violated(problem, run, 1e-3)
    notes = [f"It violates {text}." for text in violated]
    notes += outside_bounds(problem, run) or broken_rules(problem, run)
    notes += [*_decisions_outside(problem), *_negative(problem, run), *_backwards(problem, run)]
    return " ".join([opening, *notes])


def explain_unfinished(problem: Problem, run: Rollout) -> str:
    violated = [f"It violates {text}." for text in _violated(problem, run, 1e-3)]
    return " ".join(["This plan is not an optimum.", *violated])


def explain_levels(problem: Problem, run: Rollout, status: str, relaxed: float) -> str:
    """The message of a feasible plan from the search over levels."""
    sentences = [
        "The best plan: every plan that the levels allow was simulated."
        if status == "optimal"
        else "The best plan found. It keeps every constraint, but a cheaper one is not ruled out."
    ]
    if np.isfinite(relaxed):
        sentences.append(
            f"Free of its levels and their rules, the optimum would cost {relaxed:.6g}."
        )
    return " ".join([*sentences, *_negative(problem, run), *_backwards(problem, run)])


def broken_rules(problem: Problem, run: Rollout) -> list[str]:
    """A sentence for each rule that a control with levels breaks."""
    model, time, notes = problem.model, np.asarray(run.time), []
    scope, acts = Scope(model, problem.parameters), np.diff(time) > 1e-6 * time[-1]
    for name, formulas, min_duration, max_switches in model.level_specs:
        levels = np.array([scope.of(level) for level in formulas])
        values = np.asarray(run.controls[model.controls.index(name)])[acts]
        slack = 1e-6 * np.ptp(levels)
        if (off := np.abs(values[:, None] - levels).min(1) > slack).any():
            notes.append(
                f"Control {name} takes {values[off][0]:.6g}, which is not one of its levels."
            )
            continue
        switches = time[:-1][acts][1:][np.abs(np.diff(values)) > slack]
        shortest, least = np.diff(switches).min(initial=np.inf), float(scope.of(min_duration))
        if shortest < least * (1 - 1e-5):
            notes.append(
                f"Control {name} stays for {shortest:.6g}, under its min_duration of {least:.6g}."
            )
        if max_switches and len(switches) > (most := float(scope.of(max_switches))):
            notes.append(
                f"Control {name} switches {len(switches)} times, over its max_switches of {most:g}."
            )
    return notes


def outside_bounds(problem: Problem, run: Rollout) -> list[str]:
    """A sentence for each control that leaves its bounds."""
    notes, acts = [], np.diff(run.time) > 0
    for k in np.flatnonzero(leaves_bounds(problem, run.time, run.controls)):
        name, values = problem.model.controls[k], np.asarray(run.controls[k])[acts]
        low, high = (control_settings(problem, end)[k] for end in ("min", "max"))
        reached = values[np.nanargmax(np.maximum(low - values, values - high))]
        notes.append(f"Control {name} reaches {reached:.6g}, outside [{low:.6g}, {high:.6g}].")
    return notes


def _decisions_outside(problem: Problem) -> list[str]:
    scope, notes = Scope(problem.model, problem.parameters), []
    for name, *ends in problem.model.decision_specs:
        value, (low, high) = float(scope[name]), (float(scope.of(end)) for end in ends)
        if not low - 1e-6 * (high - low) <= value <= high + 1e-6 * (high - low):
            notes.append(f"Decision {name} is {value:.6g}, outside [{low:.6g}, {high:.6g}].")
    return notes


def unconfirmed_in_age(problem: Problem) -> str:
    """For a result that changes when the cells in age are halved."""
    cells = most_cells(problem.model)
    return (
        "A finer age grid does not confirm this result, so the numbers cannot be trusted. Raise "
        f"cells from {cells} to {2 * cells} or more, or spread a fixed delay out with a smooth "
        "survival. Under jit, vmap and grad the grid cannot refine itself."
    )


def _too_sharp(problem: Problem, run: Rollout) -> str:
    """A sentence, if the age grid is to blame."""
    model = problem.model
    if not model.age_grids or input_errors(problem):
        return ""
    series = np.stack(run.states, 1)
    series = series[np.isfinite(series).all(1)]
    if not len(series) or model.is_resolved((jnp.asarray(series),)):
        return ""
    cells = most_cells(model)
    return (
        "A compartment with ages falls below 0, so the numbers cannot be trusted: the wave is "
        f"sharper than the age grid. Raise its cells from {cells} to {4 * cells}."
    )


def _negative(problem: Problem, run: Rollout) -> list[str]:
    model = problem.model
    population = max(float(np.max(np.abs(state))) for state in run.states)
    written, notes = {base_name(name) for name, _ in model.derivatives}, []
    for name, state in model.reported(run.states).items():
        lowest = float(np.min(state))
        if base_name(name) not in written:
            if lowest < -1e-3 * population:
                notes.append(
                    f"{name} falls to {lowest:.3g}: a flow drains it when it is empty. "
                    f'Make the flow per capita, or add the path constraint "{name} >= 0".'
                )
        # Hand-written states may differ in their units, so each is its own measure.
        elif state[0] >= 0 and lowest < -max(1e-3 * np.max(state), 1e-6 * population):
            notes.append(
                f"{name} falls to {lowest:.3g}. Unless it may be negative, check the signs in its "
                "derivative."
            )
    return notes


def _backwards(problem: Problem, run: Rollout) -> list[str]:
    """A sentence for each flow or scale of contacts that is negative at a time of the grid."""
    model, time = problem.model, np.asarray(run.time)
    if not model.base.flows:
        return []
    series = (
        np.reshape(own, (len(own), len(time) - k)).T
        for k, own in enumerate((run.states, run.controls))
    )
    numbers = as_floats((problem.parameters, time, *series))
    (fluxes, scales), notes = map(np.asarray, _fluxes(model, *numbers)), []
    for name, own in zip(_scale_names(model), scales, strict=True):
        if (negative := own < -1e3 * rounding()).any():
            notes.append(
                f"{name} is negative, first at t = {time[np.argmax(negative)]:.6g}, and reaches "
                f"{np.nanmin(own):.3g}, so those contacts undo infections. Keep it at 0 or more."
            )
    noise = 1e3 * rounding() * np.max(np.abs(numbers[2])) / time[-1]
    for flow, own in zip(model.base.flows, fluxes, strict=True):
        if (negative := own < -np.maximum(noise, 1e3 * rounding() * np.abs(own).max())).any():
            first, group = np.argwhere(negative)[0]
            name = f"{flow.name}[{model.groups[group]}]" if model.groups else flow.name
            notes.append(
                f"The flow {name!r} runs backwards, first at t = {time[first]:.6g}, and reaches "
                f"{np.nanmin(own[:, group]):.3g}. "
                "Unless it is a net flow, check the sign of its rate."
            )
    return notes


def _scale_names(model: Model) -> list[str]:
    rates = (flow.rate for flow in model.base.flows)
    return sorted({name for rate in rates if isinstance(rate, Scaled) for name in rate.scales})


@functools.partial(Fused, static=1)
def _fluxes(
    model: Model, parameters: Parameters, time: Array, states: Array, controls: Array
) -> tuple[Array, ...]:
    """The fluxes (flows, times, groups), and the least of each scale of contacts (scales, times).

    A compartment that has fallen below 0 counts as empty.
    """
    signed = {base_name(name) for name, _ in model.derivatives}
    is_signed = np.array([base_name(name) in signed for name in model.compartments])
    prepared = model.prepare(parameters)

    def read(t: Array, x: Array, u: Array) -> tuple[Array, Array]:
        state = model.pack(jnp.where(is_signed, x, jnp.maximum(x, 0)))
        scope = model.packed_scope(prepared, t, model.compartments, state, model.pack(u))
        own = scope if model.base is model else group_scope(scope)
        shares = model.shares if model.groups else np.ones(1)
        scales = [jnp.min(ContactScope(group_scope(scope))[name]) for name in _scale_names(model)]
        return jnp.stack([own[flow.name] * shares for flow in model.base.flows]), jnp.array(scales)

    held = jnp.concatenate([controls, controls[-1:]])
    by_time = jax.lax.map(lambda row: read(*row), (time, states, held))
    return tuple(jnp.swapaxes(series, 0, 1) for series in by_time)


def _not_finite(run: Rollout) -> str:
    lost = ~np.all(np.isfinite(np.stack(run.states)), axis=0)
    where = (
        f"The state by t = {run.time[np.argmax(lost)]:.6g}"
        if lost.any()
        else "A cost or constraint"
    )
    return (
        f"{where} is not finite. Look for a division by zero, the log or root of a negative "
        "number, unbounded growth, or a control that is not a number. If a rate is extremely "
        "fast, simulate with the solver 'stiff'."
    )


def _infeasible(problem: Problem, run: Rollout) -> str:
    # The least infeasible plan violates the constraints that conflict about equally.
    violated = _violated(problem, run, 0.9 * max(map(float, run.violations)))
    which = "this constraint" if len(violated) == 1 else "these constraints together"
    return (
        f"No plan was found that satisfies {which}. The closest violates "
        f"{' and '.join(violated)}. Relax a constraint, widen a control's bounds, or let it start "
        "earlier. If you know a feasible plan, give it as the start."
    )


def _violated(problem: Problem, run: Rollout, threshold: float) -> list[str]:
    return [
        _violation(problem, constraint, float(excess), float(share))
        for constraint, excess, share in zip(
            problem.model.constraints, run.excess, run.violations, strict=True
        )
        if share >= threshold
    ]


def _violation(problem: Problem, constraint: Constraint, excess: float, share: float) -> str:
    text = f"{constraint.name!r} ({constraint}) by {excess:.6g}"
    if not problem.model.is_constant(constraint.bound):
        return text
    bound = float(Scope(problem.model, problem.parameters).of(constraint.bound))
    percent = f" ({100 * share:.3g}%)" if bound else ""
    if constraint.is_equality:
        return f"{text}{percent}"
    return f"{text}{percent}, reaching {bound + constraint.sign * excess:.6g} against {bound:.6g}"
