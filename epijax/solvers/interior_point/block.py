"""Solve a block of scenarios: optimise, replay, and refine until the replay agrees."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...configuration import is_double
from ...declaration.model import total
from ...declaration.problem import Problem
from ...integration.run import Run
from ...status import Status
from .barrier import Barrier
from .homotopy import Effort
from .lanes import lane_max, over_lanes, pick, stack
from .newton import Outcome, minimise
from .program import Box, Mesh, Program, Rows
from .refinement import Tolerances, refine
from .survey import Start, Survey, replay, survey
from .transcription import Numbers, Transcription

# The first barrier parameter: with no plan, from a plan, and after refining a solved mesh.
COLD, WARM, _RESUMED = 0.1, 1e-3, 1e-4
_MOST_ROUNDS = 8
_UNDECIDED = -1


class Limits(NamedTuple):
    """What is asked of each scenario."""

    tolerance: Array  # of the constraints, as a share of their bounds
    iterations: Array
    patience: Array  # see `Effort`


class Optimum(NamedTuple):
    """The solver's own view of a plan, from which its derivatives follow."""

    numbers: Numbers
    box: Box
    mesh: Mesh
    decisions: Array
    duals: Rows
    barrier: Barrier


class Solved(NamedTuple):
    run: Run  # the replay
    code: Any
    iterations: Any
    full: Any  # the mesh needs a larger capacity
    optimum: Any  # an `Optimum`, unless it has been dropped to save memory


class _Round(NamedTuple):
    solved: Solved
    tolerances: Tolerances
    level: Array
    number: Array


def solve_block(
    form: Transcription, capacity: int, problem: Problem, start: Start, limits: Limits
) -> Solved:
    """Optimise scenarios that lie along the first axis of every argument, and of the result."""
    problem, start, limits = jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -1), (problem, start, limits)
    )
    seen = over_lanes(lambda *one: survey(form, *one))(problem, start)
    first = _first_round(form, capacity, problem, start, limits, seen)
    last = lax.while_loop(
        lambda now: (now.number == 0) | jnp.any(now.solved.code == _UNDECIDED),
        lambda now: _round(form, problem, start, limits, seen, now),
        first,
    )
    solved = last.solved._replace(run=last.solved.run.voided(last.solved.code == Status.INVALID))
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), solved)


def _first_round(
    form: Transcription, capacity: int, problem: Problem, start: Start, limits: Limits, seen: Survey
) -> _Round:
    def pad(array: Array, **how: Any) -> Array:
        spare = capacity - len(seen.decisions)
        return jnp.pad(array, [(0, spare)] + [(0, 0)] * (array.ndim - 1), **how)

    mesh = Mesh(pad(start.grid, constant_values=1.0), pad(jnp.diff(start.grid, axis=0)))
    decisions = pad(seen.decisions, mode="edge")
    program = Program(form, seen.numbers, seen.box, mesh)
    zero = jnp.zeros_like(start.level)
    shapes = jax.eval_shape(lambda: replay_decisions(program, problem, start.grid, decisions))
    doomed = (seen.doomed > limits.tolerance) & (not form.closest)
    code = jnp.select(
        [~seen.valid, doomed], [int(Status.INVALID), int(Status.INFEASIBLE)], _UNDECIDED
    )
    solved = Solved(
        jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes),
        code.astype(jnp.int32),
        iterations=zero,
        full=zero > 0,
        optimum=Optimum(
            seen.numbers, seen.box, mesh, decisions, program.weights, Barrier(zero, zero)
        ),
    )
    # A starting plan says nothing of where limits will bind.
    loose = jnp.full((len(form.watched), len(zero)), jnp.inf)
    tolerances = Tolerances(zero + (2e-6 if is_double() else 1e-4), loose)
    return _Round(solved, tolerances, start.level, jnp.array(0))


def _round(
    form: Transcription, problem: Problem, start: Start, limits: Limits, seen: Survey, now: _Round
) -> _Round:
    before, box = now.solved, seen.box
    active = before.code == _UNDECIDED
    program = Program(form, seen.numbers, box, before.optimum.mesh)
    refined = refine(program, before.optimum.decisions, now.tolerances, active)
    program = Program(form, seen.numbers, box, refined.mesh)

    effort = Effort(
        now.level, seen.reference, limits.iterations - before.iterations, limits.patience
    )
    path = program.follow(_inside(program, refined.decisions, jnp.minimum(now.level, 0.01)))
    found = minimise(program, path, effort, active & ~refined.full)
    decisions = pick(active, found.path.z[:, form.states :], refined.decisions)
    # Rounding a control to its bound is rarely what the replay objects to; later rounds do not.
    plan = _onto_bounds(box, decisions, jnp.where(now.number < _MOST_ROUNDS // 2, 1e-6, 0))
    outcome = replay_decisions(program, problem, start.grid, plan)

    cost_error, violation = _discrepancies(program, found.path, outcome, limits, seen.reference)
    faithful = (cost_error <= 1) & outcome.accurate
    confirmed = faithful & (violation <= 1)
    iterations = before.iterations + found.iterations
    final = (now.number + 1 >= _MOST_ROUNDS) | refined.full | (iterations >= limits.iterations)
    converged = found.outcome == Outcome.CONVERGED
    code = jnp.select(
        [
            converged & confirmed,
            refined.full | (converged & final),
            (found.outcome == Outcome.STUCK_OUTSIDE) & (faithful | final),
            ~converged & (faithful | final),
        ],
        [
            int(s)
            for s in (Status.OPTIMAL, Status.INACCURATE, Status.INFEASIBLE, Status.NOT_CONVERGED)
        ],
        _UNDECIDED,
    )
    optimum = Optimum(seen.numbers, box, refined.mesh, decisions, found.duals, found.stage.barrier)
    code = jnp.where(active, code, before.code).astype(jnp.int32)
    solved = pick(
        active | (now.number == 0), Solved(outcome, code, iterations, refined.full, optimum), before
    )
    tolerances = _tighten(form, now, refined.error, cost_error, violation, limits)
    level = jnp.where(converged, _RESUMED, COLD) * jnp.ones_like(now.level)
    return _Round(solved, tolerances, level, now.number + 1)


def _inside(program: Program, decisions: Array, margin: Array) -> Array:
    """Move the free decisions off their bounds, by a share of their range."""
    low, high = program.box.low, program.box.high
    gap = jnp.where(jnp.isfinite(low), margin * (high - low), 0)
    may_move = lax.cummax(program.free, 0) > 0
    return jnp.where(may_move, jnp.clip(decisions, low + gap, high - gap), decisions)


def _onto_bounds(box: Box, decisions: Array, margin: Array) -> Array:
    """Remove the barrier's last trace from the decisions that belong on a bound."""
    decisions = jnp.where(decisions - box.low < margin * box.width, box.low, decisions)
    return jnp.where(box.high - decisions < margin * box.width, box.high, decisions)


def replay_decisions(program: Program, problem: Problem, grid: Array, decisions: Array) -> Run:
    """Run each lane's decisions, which are given step by step, on its control grid."""
    form = program.form

    def one(problem: Problem, grid: Array, spans: Array, decisions: Array) -> Run:
        firsts = jnp.cumsum(spans > 0)
        steps = jnp.searchsorted(firsts, jnp.minimum(jnp.arange(1, len(grid)), firsts[-1]))
        end = decisions[0, -1] if form.free_horizon else problem.horizon
        return replay(problem, grid, decisions[steps, : form.controls], end)

    return over_lanes(one)(problem, grid, program.mesh.spans, decisions)


def _discrepancies(
    program: Program, path: Any, outcome: Run, limits: Limits, reference: Array
) -> tuple[Array, Array]:
    """The replay's disagreement in cost, and its violation, as multiples of what is allowed."""
    form = program.form
    if form.closest:
        sizes = [program.numbers.sizes[limit.name] for limit in form.model.constraints]
        worst = jnp.nanmax(
            jnp.stack([e / s for e, s in zip(outcome.excess, sizes, strict=True)]), 0
        )
        error = jnp.abs(worst - path.cost) / (0.1 * limits.tolerance * path.magnitude)
        return jnp.nan_to_num(error, nan=1e6), jnp.zeros_like(error)
    cost = total(outcome.terms)
    allowed = (1e-5 if is_double() else 1e-3) * (
        path.magnitude + (1e-5 if is_double() else 1e-1) * reference
    )
    error = jnp.abs(cost - path.cost) / (allowed + 1e-30)
    shares = [
        jnp.where(jnp.isinf(s), 0, v)
        for v, s in zip(outcome.violations, outcome.sizes, strict=True)
    ]
    # The margin covers the replay's own error.
    violation = lane_max(stack(shares, error)) / (0.98 * limits.tolerance)
    return jnp.nan_to_num(error, nan=1e6), jnp.nan_to_num(violation, nan=1e6)


def _tighten(
    form: Transcription,
    now: _Round,
    error: Array,
    cost_error: Array,
    violation: Array,
    limits: Limits,
) -> Tolerances:
    """The tolerances of the next round, for the lanes whose replay disagreed."""
    step, bulge = now.tolerances
    shortfall = jnp.maximum(cost_error, jnp.where(now.number > 0, violation, 0))
    tighter = jnp.where(now.number > 0, jnp.minimum(step, error), step) / jnp.clip(
        4 * shortfall, 10, 100
    )
    step = jnp.where(shortfall > 1, jnp.maximum(tighter, 1e-13 if is_double() else 1e-6), step)
    first = [
        jnp.full_like(step, 2e-6 if is_double() else 2e-4)
        if row in form.peaks
        else limits.tolerance * (0.03 if form.closest else 0.3)
        for row in form.watched
    ]
    return Tolerances(step, jnp.minimum(stack(first, step), bulge / 3))
