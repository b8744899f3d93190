"""A backtracking line search along nonlinear rollouts under the Riccati feedback gains.

For a step size a = 1, _BACKTRACK, _BACKTRACK², ... the trial is

    d_j' = d_j + a k_j + K_j (z_j' - z_j),    x_j+1' = F_j(z_j')

as in Jacobson and Mayne, "Differential Dynamic Programming". So there are no defects between steps,
compartments stay positive, and a prevalence of 1e-9 is as accurate as one of 0.1. The
fraction-to-the-boundary rule clips each decision separately, so that none shortens the others'
step. A trial is accepted by Armijo's condition on the merit function M:

    M(trial) - M <= round-off - _ARMIJO * a * (the decrease predicted to first order)

_ARMIJO is the value in Nocedal and Wright, "Numerical Optimization", chapter 3. _BACKTRACK and
_MAX_TRIALS are empirical: they give up near a = 2e-4, and regularisation takes over.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..configuration import rounding
from ..runtime.trees import at
from .barrier import Barrier, BarrierState, KKTSums
from .nlp import NLP, Primal, Stage
from .riccati import BackwardPass, apply_gains

_ARMIJO, _BACKTRACK, _MAX_TRIALS = 1e-4, 0.3, 8


class Trial(NamedTuple):
    primal: Primal
    step_size: Array
    accepted: Array
    number: Array


@jax.named_scope("line_search")
def line_search(
    nlp: NLP, primal: Primal, state: BarrierState, newton: BackwardPass, usable: Array, into: Primal
) -> Trial:
    """Backtrack until the merit function falls, if the step is `usable`, writing over `into`."""
    states, box = nlp.sizes.states, nlp.box
    to_boundary = fraction_to_boundary(state)

    def attempt(before: Trial) -> Trial:
        step_size = jnp.where(before.number > 0, before.step_size * _BACKTRACK, 1)

        def decide(j: Array, stage: Stage, incoming: Array) -> Array:
            old, factors = at((primal.z, newton.factors), j)
            incoming = jnp.where(j == 0, old, incoming)
            step_bounds = [to_boundary * (bound - old[states:]) for bound in (box.low, box.high)]
            new = old + apply_gains(stage, factors, incoming - old, step_size, step_bounds)
            renewed = (stage.free > 0) | ~stage.held[states:]
            return jnp.where(renewed, new[states:], incoming[states:])

        trial, rise = merit_change(nlp, primal, state.barrier, decide, before.primal)
        accepted = is_sufficient(rise, step_size * newton.decrease, primal, state, newton.sums)
        return Trial(trial, step_size, accepted, before.number + 1)

    return lax.while_loop(
        lambda trial: usable & ~trial.accepted & (trial.number < _MAX_TRIALS),
        attempt,
        Trial(into, jnp.ones(()), jnp.array(False), jnp.array(0)),
    )


def fraction_to_boundary(state: BarrierState) -> Array:
    """The share of the way to its bound that a decision may move in one step."""
    return 1 - jnp.clip(state.relative_mu, 1e-3, 0.05)


def merit_change(
    nlp: NLP, primal: Primal, barrier: Barrier, decide: Any, into: Primal
) -> tuple[Primal, Array]:
    """The rollout under `decide`, and by how much the merit function has risen from `primal`."""

    def score(j: Array, stage: Stage, c: Array) -> Array:
        parts = (stage.weights, at(primal.c.steps, j), c)
        soft, bounds = zip(*(jnp.split(x, [nlp.sizes.inequalities]) for x in parts), strict=True)
        return barrier.change(*soft) + barrier.change_at_bounds(*bounds)

    trial, rise = nlp.roll_out(decide, into, score)
    return trial, rise + (
        barrier.change(1, primal.c.final, trial.c.final) + (trial.cost - primal.cost)
    )


def is_sufficient(
    rise: Array, predicted: Array, primal: Primal, state: BarrierState, sums: KKTSums
) -> Array:
    """Armijo's condition, for a `predicted` decrease."""
    scale = primal.magnitude + state.barrier.mu / state.relative_mu + sums.dual_norm
    return (rise <= 1e2 * rounding() * scale - _ARMIJO * predicted) & (rise > -jnp.inf)
