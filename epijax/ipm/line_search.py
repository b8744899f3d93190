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

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..configuration import rounding
from ..runtime.trees import at
from .barrier import BarrierState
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
    states, m, box, barrier = nlp.sizes.states, nlp.sizes.inequalities, nlp.box, state.barrier
    scale = primal.magnitude + barrier.mu / state.relative_mu + newton.sums.dual_norm
    noise = 1e2 * rounding() * scale
    to_boundary = 1 - jnp.clip(state.relative_mu, 1e-3, 0.05)

    def attempt(before: Trial) -> Trial:
        step_size = jnp.where(before.number > 0, before.step_size * _BACKTRACK, 1)

        def decide(j: Array, stage: Stage, incoming: Array) -> Array:
            old, factors = at((primal.z, newton.factors), j)
            incoming = jnp.where(j == 0, old, incoming)
            step_bounds = [to_boundary * (bound - old[states:]) for bound in (box.low, box.high)]
            new = old + apply_gains(stage, factors, incoming - old, step_size, step_bounds)
            renewed = (stage.free > 0) | ~stage.held[states:]
            return jnp.where(renewed, new[states:], incoming[states:])

        def score(j: Array, stage: Stage, c: Array) -> Array:
            parts = (stage.weights, at(primal.c.steps, j), c)
            soft, bounds = zip(*(jnp.split(x, [m]) for x in parts), strict=True)
            return barrier.change(*soft) + barrier.change_at_bounds(*bounds)

        trial, rise = nlp.roll_out(decide, before.primal, score)
        rise += barrier.change(1, primal.c.final, trial.c.final) + (trial.cost - primal.cost)
        accepted = (rise <= noise - _ARMIJO * step_size * newton.decrease) & (rise > -jnp.inf)
        return Trial(trial, step_size, accepted, before.number + 1)

    return lax.while_loop(
        lambda trial: usable & ~trial.accepted & (trial.number < _MAX_TRIALS),
        attempt,
        Trial(into, jnp.ones(()), jnp.array(False), jnp.array(0)),
    )
