"""The merit function of `barrier` in the decisions alone: its gradient, and Hessian products.

Each takes a pass forwards and a pass back along the mesh, so no matrix in the states is formed. An
array of decisions has a row for each control interval, and those made once are in its first row.
With the Lagrangian L, the Jacobian J of the inequalities, and the curvature S of their barrier, the
Hessian is L_dd + Jᵀ S J, plus a diagonal for the bounds.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..runtime.fused import Fused
from ..runtime.trees import at, pick
from .barrier import IPMOptions, KKTError, KKTSums, kkt_error
from .interface import Numbers, Outputs
from .line_search import fraction_to_boundary, is_sufficient, merit_change
from .newton import Iterate, StepTaken, after_step, first_iterate
from .nlp import NLP, Box, Inequalities, Mesh, Stage
from .transcription import Transcription


class Posed(NamedTuple):
    """The arrays of an `NLP`."""

    numbers: Numbers
    initial: Array
    box: Box
    mesh: Mesh


class Linearized(NamedTuple):
    """At one iterate. Multipliers and curvatures include their quadrature weights."""

    z: Array
    last: Array
    costates: Array  # after each step
    y: Inequalities  # this and the next are without the bounds
    curvature: Inequalities
    gradient: Array  # of the merit function
    of_bounds: Array  # their curvature
    free: Array  # see `Stage`
    room: Array  # (2, intervals, decisions): how far each may move down, and up
    error: KKTError


def _start(
    ocp: Transcription, posed: Posed, decisions: Array, margin: Array, options: IPMOptions
) -> Iterate:
    nlp = NLP(ocp, *posed)
    return first_iterate(nlp, nlp.follow(decisions, margin), options, True)


def _linearize(ocp: Transcription, posed: Posed, options: IPMOptions, now: Iterate) -> Linearized:
    nlp, primal, barrier, one = NLP(ocp, *posed), now.primal, now.state.barrier, jnp.ones(())
    states, m = ocp.sizes.states, ocp.sizes.inequalities

    def step(j: Array, carry: Any, _: Any) -> Any:
        (costate, v, sums), stage = carry, nlp.stage(j)
        z, c, y = at((primal.z, primal.c.steps, now.multipliers.steps), j)
        estimates = stage.weights * barrier.multiplier_estimate(c, nlp.soft)
        curvatures, y = stage.weights * barrier.hessian(c, y, nlp.soft), stage.weights * y

        def back(after: Array, weights: Array) -> Array:
            own = ocp.step_gradient(
                nlp.numbers, stage.span, z, Outputs(after[:states], one, weights)
            )
            return own + jnp.pad(after[states:], (states, 0))

        p, q = back(costate, y[:m]), back(v, estimates[:m])
        sums = sums.plus(KKTSums.of_step(nlp, c, y, None, p[states:], stage.free))
        (lower, upper), of_bounds = jnp.split(estimates[m:], 2), sum(jnp.split(curvatures[m:], 2))
        row = (
            costate[:states],
            y[:m],
            curvatures[:m],
            q[states:] + upper - lower,
            of_bounds,
            stage.free,
        )
        return (jnp.where(stage.held, p, 0), jnp.where(stage.held, q, 0), sums), row

    c, y = primal.c.final, now.multipliers.final
    ends = [
        ocp.final_gradient(nlp.numbers, primal.last, Outputs(jnp.zeros(0), one, weights))
        for weights in (y, barrier.multiplier_estimate(c, True))
    ]
    blank = [jnp.zeros((nlp.capacity, n)) for n in (states, m, m, *[ocp.sizes.decisions] * 3)]
    last: Any = (*ends, KKTSums.of_end(nlp, c, y, None))
    (*_, sums), (costates, ys, curvatures, *each) = nlp.scan(step, last, tuple(blank), reverse=True)
    firsts = nlp.mesh.firsts
    gradient, of_bounds, free = (x[firsts] for x in each)
    decisions = primal.z[firsts, states:]
    room = fraction_to_boundary(now.state) * jnp.stack(
        [decisions - nlp.box.low, nlp.box.high - decisions]
    )
    return Linearized(
        primal.z,
        primal.last,
        costates,
        Inequalities(ys, y),
        Inequalities(curvatures, barrier.hessian(c, y, True)),
        gradient,
        of_bounds,
        free,
        room,
        kkt_error(options, primal, sums),
    )


def _owners(mesh: Mesh) -> Array:
    """The control interval of each step."""
    return jnp.cumsum(mesh.spans > 0, dtype=jnp.int32) - 1


def _product(
    ocp: Transcription, posed: Posed, here: Linearized, direction: Array, row: Array
) -> tuple[Array, Inequalities]:
    """(L_dd + Jᵀ S J) `direction`, plus that `row` of J unless it is -1; and J `direction`."""
    nlp, states, m = NLP(ocp, *posed), ocp.sizes.states, ocp.sizes.inequalities
    owners, one, zero = _owners(nlp.mesh), jnp.ones(()), jnp.zeros(())

    def forwards(j: Array, incoming: Array, _: Any) -> Any:
        stage, own = nlp.stage(j), at(direction, at(owners, j))
        change = jnp.where(stage.held, incoming, 0) + jnp.pad(own * (stage.free > 0), (states, 0))
        found = ocp.step_tangent(nlp.numbers, stage.span, at(here.z, j), change)
        return jnp.concatenate([found.state, change[states:]]), (change, found.c)

    blank = (jnp.zeros_like(here.z), jnp.zeros_like(here.y.steps))
    end, (changes, along) = nlp.scan(forwards, jnp.zeros_like(here.last), blank)

    def backwards(j: Array, after: Array, _: Any) -> Any:
        stage = nlp.stage(j)
        z, costate, y, curvature = at(
            (here.z, here.costates, here.y.steps, here.curvature.steps), j
        )
        weights = curvature * at(along, j) + (j * m + jnp.arange(m) == row)
        change = (at(changes, j), Outputs(after[:states], zero, weights))
        found = ocp.step_gradient_tangent(
            nlp.numbers, stage.span, (z, Outputs(costate, one, y)), change
        )
        found += jnp.pad(after[states:], (states, 0))
        return jnp.where(stage.held, found, 0), found[states:]

    final, none = ocp.final_tangent(nlp.numbers, here.last, end).c, jnp.zeros(0)
    weights = here.curvature.final * final + (along.size + jnp.arange(len(final)) == row)
    last = ocp.final_gradient_tangent(
        nlp.numbers,
        (here.last, Outputs(none, one, here.y.final)),
        (end, Outputs(none, zero, weights)),
    )
    blank_rows = jnp.zeros((nlp.capacity, ocp.sizes.decisions))
    found = nlp.scan(backwards, last, blank_rows, reverse=True)[1]
    return found[nlp.mesh.firsts], Inequalities(along, final)


class Direction(NamedTuple):
    """Newton's step."""

    decisions: Array
    c: Inequalities  # their change to first order, without the bounds
    decrease: Array
    decrement: Any  # the same for the exact step, if that is known well enough; else infinite


def _try_step(
    ocp: Transcription,
    posed: Posed,
    options: IPMOptions,
    now: Iterate,
    error: KKTError,
    newton: Direction,
    move: Array,
    size: Array,
) -> tuple[Iterate, Array, Inequalities]:
    """The next iterate if the search ends with this `move`, whether it may, and the trial's c."""
    nlp, old, barrier = NLP(ocp, *posed), now.primal, now.state.barrier
    states, owners = ocp.sizes.states, _owners(posed.mesh)

    def decide(j: Array, stage: Stage, incoming: Array) -> Array:
        before = at(old.z, j)[states:]
        kept = jnp.where(stage.held[states:] & (j > 0), incoming[states:], before)
        return jnp.where(stage.free > 0, before + at(move, at(owners, j)), kept)

    new, rise = merit_change(nlp, old, barrier, decide, old)
    accepted = is_sufficient(rise, size * newton.decrease, old, now.state, error.sums)
    accepted &= error.ratio > 1

    def update(j: Array, mismatch: Array, y: Array) -> tuple[Array, Array]:
        stage, own = nlp.stage(j), at(newton.decisions, at(owners, j))
        predicted = jnp.concatenate([at(newton.c.steps, j), -own, own]) * (stage.weights > 0)
        before, after = at((old.c.steps, new.c.steps), j)
        y, each = barrier.next_multipliers(before, y, predicted, after, nlp.soft)
        return mismatch + stage.weights @ each, y

    mismatch, y = nlp.scan(update, jnp.zeros(()), now.multipliers.steps)
    final, each = barrier.next_multipliers(
        old.c.final, now.multipliers.final, newton.c.final, new.c.final, True
    )
    primal, multipliers = pick(accepted, (new, Inequalities(y, final)), (old, now.multipliers))
    taken = StepTaken(accepted, size, newton.decrement, mismatch + jnp.sum(each))
    return (
        Iterate(primal, multipliers, *after_step(options, now, error, primal, taken)),
        accepted,
        new.c,
    )


start, linearize, try_step = (Fused(f, static=1) for f in (_start, _linearize, _try_step))
product = Fused(_product, static=1, blocks=(16, 256))
