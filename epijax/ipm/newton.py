"""Newton's method along the central path, on a fixed mesh, until the KKT conditions hold.

Each iteration takes the Riccati step, searches along it, and updates the multipliers by

    y <- mu / s + y / (s + delta y) * dc,    with dc the linearised change in c.

If a pivot is not positive or the search fails, the next iteration adds more regularisation, as in
the Levenberg-Marquardt method. The barrier is lowered once the iterate is centred. See Nocedal and
Wright, "Numerical Optimization", chapter 19. The constants are empirical:

    _CENTRED              the Newton decrement, over mu, at which a barrier problem is solved
    _TRUSTED              the largest predicted decrease, over the cost, at which the quadratic
                          model is trusted to say that a long step has ended near the centre
    _MAX_REGULARIZATION   beyond this, relative to the cost, the iteration has stalled
    _ACCEPTABLE           a stalled iterate is accepted within this multiple of the tolerances
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..runtime.trees import at, pick
from .barrier import BarrierState, IPMOptions, KKTError, first_barrier, kkt_error, next_barrier
from .line_search import Trial, line_search
from .nlp import NLP, Inequalities, Primal
from .riccati import BackwardPass, Factors, backward_pass, linear_step

_CENTRED, _TRUSTED, _MAX_REGULARIZATION, _ACCEPTABLE = 20.0, 0.3, 1e12, 100.0


class Termination(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    LOCALLY_INFEASIBLE = 2  # the violation will not fall, however hard it is penalised
    STALLED = 3


class Iterate(NamedTuple):
    """`factors` and `trial` are work arrays, reused so that unused capacity takes no time."""

    primal: Primal
    multipliers: Inequalities
    state: BarrierState
    regularization: Array  # added to the Hessian in the decisions, relative to the cost
    allowed: Array  # see `KKTError`
    iterations: Array
    termination: Array
    factors: Any = None
    trial: Any = None


class StepTaken(NamedTuple):
    accepted: Array
    size: Array
    decrease: Array  # of the merit function, as a full step predicts it
    mismatch: Array  # between the new multipliers and their estimates


def first_iterate(nlp: NLP, primal: Primal, options: IPMOptions, active: Any) -> Iterate:
    """Without the work arrays."""
    state, zero = first_barrier(nlp, primal, options), jnp.zeros(())
    multipliers = Inequalities(*map(state.barrier.multiplier_estimate, primal.c, (nlp.soft, True)))
    termination = jnp.where(active, int(Termination.RUNNING), int(Termination.STALLED))
    return Iterate(primal, multipliers, state, zero, zero, zero, termination)


@jax.named_scope("newton")
def minimize(nlp: NLP, primal: Primal, options: IPMOptions, active: Array) -> Iterate:
    """Run Newton's method from `primal`, if `active`."""
    first = first_iterate(nlp, primal, options, active)
    return lax.while_loop(
        lambda now: now.termination == Termination.RUNNING,
        lambda now: _iterate(nlp, options, now),
        first._replace(factors=Factors.blank(nlp), trial=primal),
    )


def _iterate(nlp: NLP, options: IPMOptions, now: Iterate) -> Iterate:
    """One step. A Hessian of the wrong inertia gives none, and only raises the regularisation."""
    (barrier, relative_mu, _), mu = now.state, now.state.barrier.mu
    shift = now.regularization * mu / relative_mu
    newton = backward_pass(nlp, now.primal, now.multipliers, barrier, shift, now.factors)
    error = kkt_error(options, now.primal, newton.sums)

    usable = (error.ratio > 1) & newton.convex & (newton.decrease < jnp.inf)
    trial = line_search(nlp, now.primal, now.state, newton, usable, now.trial)
    primal, multipliers, mismatch = _accept(nlp, now, newton, trial)
    taken = StepTaken(trial.accepted, trial.step_size, newton.decrease, mismatch)
    rest = after_step(options, now, error, primal, taken)
    return Iterate(primal, multipliers, *rest, newton.factors, trial.primal)


def after_step(
    options: IPMOptions, now: Iterate, error: KKTError, primal: Primal, step: StepTaken
) -> tuple[BarrierState, Array, Array, Array, Array]:
    """The next iterate's fields from `state` to `termination`, once it has moved to `primal`.

    It is centred if the step was short, or if after a full step y s is close to mu.
    """
    relative_mu, mu = now.state.relative_mu, now.state.barrier.mu
    regularization = _next_regularization(now.regularization, relative_mu, step)
    decrement = step.decrease / mu
    ends_centred = (step.mismatch <= _CENTRED * mu) & (decrement * relative_mu <= _TRUSTED)
    near = (decrement <= _CENTRED) | ends_centred
    centred = step.accepted & (((step.size == 1) & near) | (decrement <= _CENTRED / 10))
    centred &= now.regularization <= 1e3 * relative_mu
    tighter, infeasible = next_barrier(options, primal, now.state, error)

    iterations = now.iterations + (error.ratio > 1)
    stalled = (regularization > _MAX_REGULARIZATION) & ~step.accepted
    endings = {
        Termination.STALLED: stalled | (iterations >= options.iterations),
        Termination.LOCALLY_INFEASIBLE: centred & infeasible,
        Termination.CONVERGED: error.ratio <= jnp.where(stalled, _ACCEPTABLE, 1),
    }
    termination = now.termination
    for ending, reached in endings.items():
        termination = jnp.where(reached, int(ending), termination)
    return pick(centred, tighter, now.state), regularization, error.allowed, iterations, termination


def _accept(
    nlp: NLP, now: Iterate, newton: BackwardPass, trial: Trial
) -> tuple[Primal, Inequalities, Array]:
    """Move to the trial if it was accepted. Returns it, its multipliers and their mismatch."""
    barrier, old, new = now.state.barrier, now.primal, trial.primal

    def step(j: Array, carry: Any, before: Any) -> Any:
        (change, mismatch), (_, c, y), stage = carry, before, nlp.stage(j)
        change, predicted = linear_step(nlp.sizes, stage, at(newton.factors, j), change)
        z, new_c = at((new.z, new.c.steps), j)
        y, own = barrier.next_multipliers(c, y, predicted, new_c, nlp.soft)
        return (change, mismatch + stage.weights @ own), (z, new_c, y)

    first = (jnp.zeros_like(old.last), jnp.zeros(()))
    series = (old.z, old.c.steps, now.multipliers.steps)
    (change, mismatch), (z, new_c, y) = nlp.scan(step, first, series, active=trial.accepted)
    final, own = barrier.next_multipliers(
        old.c.final, now.multipliers.final, newton.final_jacobian @ change, new.c.final, True
    )
    last, c, cost, magnitude, final = pick(
        trial.accepted,
        (new.last, new.c.final, new.cost, new.magnitude, final),
        (old.last, old.c.final, old.cost, old.magnitude, now.multipliers.final),
    )
    primal = Primal(z, last, Inequalities(new_c, c), cost, magnitude)
    return primal, Inequalities(y, final), mismatch + jnp.sum(own)


def _next_regularization(before: Array, relative_mu: Array, step: StepTaken) -> Array:
    """Lower after a long step, unchanged after a short one, and higher after none."""
    eased = jnp.where(step.size >= 0.2, before / 10, before)
    after = jnp.where(step.accepted, eased, jnp.maximum(8 * before, 100 * relative_mu))
    return jnp.where(after < relative_mu / 100, 0, after)
