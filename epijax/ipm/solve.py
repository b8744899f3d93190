"""Solve one scenario from one start, in rounds, entirely in compiled code.

    repeat:  refine the mesh;  minimise on it;  replay the plan;  tighten the mesh's tolerances

until the replay confirms the cost and the constraints, or _MAX_ROUNDS have run. For a nonsmooth
model each round that fails the check also smooths the kinks ten times less.

The first mu / cost is COLD without a plan, WARM from a plan, and _RESUMED from the solution on a
coarser mesh: the better the start, the less the barrier should move it. All are empirical. On a CPU
scenarios are solved one after another, which is faster than XLA's batches of small matrices.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..configuration import is_double
from ..integrate.rollout import Rollout
from ..model.model import total
from ..runtime.fused import Fused
from ..status import Status
from .barrier import Barrier, IPMOptions
from .initialization import InitialGuess, Start, initial_guess
from .interface import EXPLICIT, Methods, Numbers, Scenario
from .mesh_refinement import (
    Refined,
    SolveOptions,
    Tolerances,
    first_mesh,
    refine,
    tighten,
    verify,
    verify_smoothed,
)
from .newton import Iterate, Termination, minimize
from .nlp import NLP, Box, Inequalities, Mesh
from .transcription import Transcription

COLD, WARM, _RESUMED = 0.1, 1e-3, 1e-4
_MAX_ROUNDS = 12
UNDECIDED = -1


class KKTPoint(NamedTuple):
    """The primal-dual solution on its mesh, from which multipliers and derivatives follow."""

    numbers: Numbers
    box: Box
    mesh: Mesh
    decisions: Array
    multipliers: Inequalities
    barrier: Barrier
    methods: Methods = EXPLICIT  # the compiled solve serves both, so its caller sets this


class IPMSolution(NamedTuple):
    run: Rollout  # the replay
    code: Any
    iterations: Any
    full: Any  # the mesh needs a larger capacity
    kkt_point: Any  # a `KKTPoint`, unless it has been dropped to save memory


class Round(NamedTuple):
    solved: IPMSolution
    tolerances: Tolerances
    relative_mu: Array
    number: Array


def _solve(
    ocp: Transcription,
    capacity: int,
    keep_kkt_point: bool,
    options: SolveOptions,
    scenario: Scenario,
    start: Start,
) -> IPMSolution:
    """Optimise on a mesh of at most `capacity` steps."""
    guess = initial_guess(ocp, scenario, start)
    solved = lax.while_loop(
        lambda now: (now.number == 0) | (now.solved.code == UNDECIDED),
        functools.partial(_round, ocp, options, start.grid, guess),
        first_round(ocp, capacity, options, start, guess),
    ).solved
    run = solved.run.voided(solved.code == Status.INVALID)
    return solved._replace(run=run, kkt_point=solved.kkt_point if keep_kkt_point else None)


solve_fused = Fused(_solve, static=3, blocks=(1, 65536))


def first_round(
    ocp: Transcription, capacity: int, options: SolveOptions, start: Start, guess: InitialGuess
) -> Round:
    sizes, zero = ocp.sizes, jnp.zeros(())
    mesh, decisions = first_mesh(capacity, start.grid, guess.decisions, guess.input_times)
    y = jnp.zeros((capacity, sizes.inequalities + 2 * sizes.decisions))
    multipliers = Inequalities(y, jnp.zeros(sizes.final_inequalities))
    point = KKTPoint(guess.numbers, guess.box, mesh, decisions, multipliers, Barrier(zero, zero))
    infeasible_start = (guess.initial_violation > options.tolerance) & (not sizes.restoration)
    code = _first_that_holds({Status.INVALID: ~guess.valid, Status.INFEASIBLE: infeasible_start})
    plan = (start.grid, start.controls, jnp.zeros(sizes.declared))
    shapes = jax.eval_shape(ocp.replay, guess.numbers.scenario, *plan)
    run = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    solved = IPMSolution(run, code, iterations=zero, full=zero > 0, kkt_point=point)
    return Round(solved, Tolerances.first(sizes, options), start.relative_mu, jnp.array(0))


def _round(
    ocp: Transcription, options: SolveOptions, grid: Array, guess: InitialGuess, now: Round
) -> Round:
    """One round. A scenario that is invalid, or infeasible at time 0, is only replayed."""
    active, refined = now.solved.code == UNDECIDED, refined_mesh(ocp, guess, now)
    nlp = _nlp_of(ocp, guess, now).on(refined.mesh)
    primal = nlp.follow(refined.decisions, jnp.where(active, jnp.minimum(now.relative_mu, 0.01), 0))
    found = minimize(nlp, primal, newton_options(options, guess, now), active & ~refined.full)
    return after_round(ocp, options, grid, guess, now, refined, found)


def newton_options(options: SolveOptions, guess: InitialGuess, now: Round) -> IPMOptions:
    gap = options.accuracy / (1000 if is_double() else 10)
    left, penalty = (
        options.iterations - now.solved.iterations,
        (options.max_multiplier, options.softness),
    )
    return IPMOptions(now.relative_mu, guess.reference, gap, left, *penalty)


def _nlp_of(ocp: Transcription, guess: InitialGuess, now: Round) -> NLP:
    numbers = guess.numbers._replace(smoothing=now.tolerances.smoothing)
    return NLP(ocp, numbers, guess.initial, guess.box, now.solved.kkt_point.mesh)


def refined_mesh(ocp: Transcription, guess: InitialGuess, now: Round) -> Refined:
    """The mesh for the next round."""
    decisions, active = now.solved.kkt_point.decisions, now.solved.code == UNDECIDED
    return refine(_nlp_of(ocp, guess, now), decisions, now.tolerances, active)


def after_round(
    ocp: Transcription,
    options: SolveOptions,
    grid: Array,
    guess: InitialGuess,
    now: Round,
    refined: Refined,
    found: Iterate,
) -> Round:
    """Replay the minimum on the `refined` mesh, and decide the status or the next tolerances.

    Decisions very near a bound are moved onto it, except in late rounds, where that may be what
    fails the check.
    """
    before, sizes, active = now.solved, ocp.sizes, now.solved.code == UNDECIDED
    nlp = _nlp_of(ocp, guess, now).on(refined.mesh)
    numbers, decisions = nlp.numbers, found.primal.z[:, sizes.states :]
    margin = jnp.where(now.number < _MAX_ROUNDS // 2, 1e-6, 0)
    run = replay(nlp, grid, _onto_bounds(guess.box, decisions, margin))

    errors = of_steps = verify(nlp, found.primal, run, options, found.allowed)
    if sizes.is_nonsmooth:
        exact = dataclasses.replace(nlp, numbers=guess.numbers).follow(decisions)
        earlier = jnp.where(now.number > 0, total(before.run.terms), jnp.inf)
        errors, of_steps = verify_smoothed(nlp, exact, run, earlier, options, found.allowed, errors)
    verified = (errors.error <= 1) & run.accurate
    iterations = before.iterations + found.iterations
    final = (now.number + 1 >= _MAX_ROUNDS) | refined.full | (iterations >= options.iterations)
    converged = (found.termination == Termination.CONVERGED) & sizes.is_smoothable
    infeasible = found.termination == Termination.LOCALLY_INFEASIBLE
    endings = {
        Status.OPTIMAL: converged & verified & (errors.violation <= 1),
        Status.INACCURATE: refined.full | (converged & final),
        Status.INFEASIBLE: infeasible & (verified | final),
        Status.NOT_CONVERGED: ~converged & (verified | final),
    }
    code = jnp.where(active, _first_that_holds(endings), before.code)
    point = KKTPoint(numbers, nlp.box, nlp.mesh, decisions, found.multipliers, found.state.barrier)
    solved = IPMSolution(run, code, iterations, refined.full, point)
    tolerances = tighten(sizes, now.tolerances, now.number > 0, refined.error, of_steps, options)
    too_smooth = jnp.maximum(errors.error, errors.violation) > 1
    tolerances = tolerances._replace(smoothing=numbers.smoothing / jnp.where(too_smooth, 10, 1))
    return Round(solved, tolerances, jnp.where(converged, _RESUMED, COLD), now.number + 1)


def _first_that_holds(conditions: dict[Status, Array]) -> Array:
    code = jnp.int32(UNDECIDED)
    for status, holds in reversed(conditions.items()):
        code = jnp.where(holds, int(status), code)
    return code


def _onto_bounds(box: Box, decisions: Array, margin: Array) -> Array:
    """Move onto their bounds the decisions that only the barrier holds off them."""
    decisions = jnp.where(decisions - box.low < margin * box.width, box.low, decisions)
    return jnp.where(box.high - decisions < margin * box.width, box.high, decisions)


def replay(nlp: NLP, grid: Array, decisions: Array) -> Rollout:
    """The adaptive rollout of decisions that are given step by step, on their control grid."""
    scenario, sizes = nlp.numbers.scenario, nlp.sizes
    end = decisions[0, -1] if sizes.free_horizon else scenario.horizon
    controls = decisions[:, : sizes.controls][nlp.mesh.firsts]
    declared = decisions[0, sizes.controls + sizes.epigraph :][: sizes.declared]
    return nlp.ocp.replay(scenario, grid * end, controls, declared)
