"""Follow the central path on a fixed mesh, until the first-order conditions hold."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .forward import predict
from .homotopy import Effort, Stage, first_stage, measure, next_stage
from .lanes import pick
from .line_search import search
from .program import Path, Program, Rows
from .queue import iterate_in_turn
from .riccati import Factors, Sweep, sweep_back

# A stage ends once Newton's step promises less than this multiple of mu.
_CENTRED = 20.0
# A plan on which rounding stops all progress passes within this multiple of the tolerances.
_ACCEPTABLE = 100.0
# Two vector registers: the work of one step then stays in the first-level cache.
_CPU_LANES = 16


class Outcome(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    STUCK_OUTSIDE = 2  # the violation will not fall, however hard it is penalised
    STALLED = 3


class Iterate(NamedTuple):
    path: Path
    duals: Rows
    stage: Stage
    damping: Array  # added to the Hessian in the decisions, as a share of the cost
    allowed: Array  # what a converged plan may leave to gain
    iterations: Array
    outcome: Array


class _Scratch(NamedTuple):
    """Buffers that each iteration writes over, so that its time follows the steps in use."""

    factors: Factors
    trial: Path


def minimise(program: Program, path: Path, effort: Effort, active: Array) -> Iterate:
    """Run Newton's method from `path` in the `active` lanes."""
    stage, zero = first_stage(program, path, effort), jnp.zeros_like(path.cost)
    outcome = jnp.where(active, int(Outcome.RUNNING), int(Outcome.STALLED))
    return iterate_in_turn(
        lambda fixed, now, scratch: _iterate(*fixed, now, scratch),
        lambda fixed, now: _Scratch(Factors.blank(fixed[0]), now.path),
        lambda now: now.outcome == Outcome.RUNNING,
        (program, effort),
        Iterate(path, stage.barrier.pull(path.rows), stage, zero, zero, zero, outcome),
        width=_CPU_LANES if jax.default_backend() == "cpu" else len(zero),
    )


def _iterate(
    program: Program, effort: Effort, now: Iterate, scratch: _Scratch
) -> tuple[Iterate, _Scratch]:
    barrier, level = now.stage.barrier, now.stage.level
    shift = now.damping * barrier.mu / level
    sweep = sweep_back(program, now.path, now.duals, barrier, shift, scratch.factors)
    errors = measure(effort, now.path, sweep.tally, sweep.residual)
    running = (now.outcome == Outcome.RUNNING) & (errors.worst > 1)

    # A lane whose Hessian has the wrong inertia sits this iteration out and tries more damping.
    usable = running & sweep.convex & (sweep.decrease < jnp.inf)
    trial, share, moved = search(program, now.path, scratch.trial, now.stage, sweep, usable)
    duals = _step_duals(program, now, sweep, trial, moved)
    path = pick(moved, trial, now.path)
    damping = _next_damping(now.damping, level, moved, share)

    centred = moved & (share == 1) & (sweep.decrease <= _CENTRED * barrier.mu)
    centred &= now.damping <= 1e3 * level
    stage, stuck = next_stage(effort, path, now.stage, errors)
    iterations = now.iterations + running
    hopeless = (damping > 1e12) & ~moved
    endings = {
        Outcome.CONVERGED: errors.worst <= jnp.where(hopeless, _ACCEPTABLE, 1),
        Outcome.STUCK_OUTSIDE: centred & stuck,
        Outcome.STALLED: hopeless | (iterations >= effort.iterations),
    }
    outcome = now.outcome
    for ending, reached in endings.items():
        outcome = jnp.where((outcome == Outcome.RUNNING) & reached, int(ending), outcome)
    after = Iterate(
        path, duals, pick(centred, stage, now.stage), damping, errors.allowed, iterations, outcome
    )
    return after, _Scratch(sweep.factors, trial)


def _step_duals(program: Program, now: Iterate, sweep: Sweep, trial: Path, moved: Array) -> Rows:
    """The multipliers that go with the trial path, in the lanes that moved."""

    def updated(select: Any, predicted: Rows, duals: Rows) -> Rows:
        old, y, new = select(now.path.rows), select(duals), select(trial.rows)
        return pick(moved, now.stage.barrier.next_duals(old, y, predicted, new), y)

    def visit(j: Array, predicted: Rows, duals: Rows) -> Rows:
        return duals.with_step(j, updated(lambda rows: rows.of_step(j), predicted, duals))

    duals, predicted = predict(program, sweep, visit, now.duals)
    return duals._replace(final=updated(Rows.of_end, predicted, duals).final)


def _next_damping(damping: Array, level: Array, moved: Array, share: Array) -> Array:
    eased = jnp.where(share >= 0.2, damping / 10, damping)
    damping = jnp.where(moved, eased, jnp.maximum(8 * damping, 100 * level))
    return jnp.where(damping < level / 100, 0, damping)
