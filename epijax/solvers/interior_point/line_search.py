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
_BACKTRACK = 0.3
_SUFFICIENT = 1e-4
# A trial takes about this share of an iteration's time.
_WORTH_WAITING = 0.25


def search(
    program: Program, path: Path, into: Path, stage: Stage, sweep: Sweep, usable: Array, made: Array
) -> tuple[Path, Array, Array, Array]:
    """Backtrack until the merit function falls: the new path, the share taken, and success.

    A few lanes do not hold up the rest. The last result is how many trials each has `made`, where
    its search is to go on in the next iteration, and otherwise 0.
    """
    states, box, barrier = program.form.states, program.box, stage.barrier
    noise = 1e2 * rounding() * (path.magnitude + barrier.mu / stage.level + sweep.tally.force)
    # Each decision stops short of its bound on its own, so that none holds the others back.
    reach = 1 - jnp.clip(stage.level, 1e-3, 0.05)

    def attempt(carry: Any) -> Any:
        trial, trials, pending, _ = carry
        trials += pending
        share = _share(trials)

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
        return trial, trials, pending & ~accepted & (trials < _MOST_TRIALS), accepted

    def goes_on(carry: Any) -> Array:
        return jnp.sum(carry[2]) > _WORTH_WAITING * jnp.sum(usable)

    first = (into, made, usable, jnp.zeros_like(usable))
    trial, trials, pending, accepted = lax.while_loop(goes_on, attempt, first)
    return trial, _share(trials), usable & accepted, jnp.where(pending, trials, 0)


def _share(trials: Array) -> Array:
    shares = jnp.asarray([_BACKTRACK ** max(k - 1, 0) for k in range(_MOST_TRIALS + 1)], float)
    return shares[trials.astype(jnp.int32)]
