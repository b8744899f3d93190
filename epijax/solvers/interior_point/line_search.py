"""Take a share of Newton's step, by running the model under its feedback gains.

Every trial is a true run of the model, so there are no gaps between steps to close, compartments
stay positive, and a prevalence of 1e-9 is as exact as one of 0.1.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ...configuration import rounding
from .forward import respond
from .homotopy import Stage
from .program import Path, Program, Rows, at
from .riccati import Sweep

_MOST_TRIALS = 8
_BACKTRACK = 0.4
_SUFFICIENT = 1e-4


def search(
    program: Program, path: Path, into: Path, stage: Stage, sweep: Sweep, usable: Array
) -> tuple[Path, Array, Array]:
    """Backtrack until the merit function falls: the new path, the share taken, and success."""
    states, box, barrier = program.form.states, program.box, stage.barrier
    noise = 1e2 * rounding() * (path.magnitude + barrier.mu / stage.level + sweep.tally.force)
    # Each decision stops short of its bound on its own, so that none holds the others back.
    reach = 1 - jnp.clip(stage.level, 1e-3, 0.05)

    def attempt(carry: Any) -> Any:
        trial, share, accepted, trials = carry
        share = jnp.where(accepted | (trials == 0), share, share * _BACKTRACK)

        def decide(j: Array, incoming: Array) -> Array:
            old = at(path.z, j)
            limits = [reach * (bound - old[states:]) for bound in (box.low, box.high)]
            change = respond(program, sweep.factors, j, incoming - old, share, limits)
            kept = jnp.where(j == 0, old, incoming)[states:]
            renewed = (at(program.free, j) > 0) | ~program.held(j)[states:]
            return jnp.where(renewed, (old + change)[states:], kept)

        def score(select: Any, rows: Rows) -> Array:
            return barrier.change(select(program.weights), select(path.rows), rows)

        trial, rise = program.roll_out(decide, score, trial)
        rise += trial.cost - path.cost
        accepted = (rise <= noise - _SUFFICIENT * share * sweep.decrease) & (rise > -jnp.inf)
        return trial, share, accepted, trials + 1

    trial, share, accepted, _ = lax.while_loop(
        lambda carry: jnp.any(usable & ~carry[2]) & (carry[3] < _MOST_TRIALS),
        attempt,
        (into, jnp.ones_like(noise), jnp.zeros_like(usable), 0),
    )
    return trial, share, usable & accepted
