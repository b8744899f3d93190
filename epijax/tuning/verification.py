"""Verify a policy with the adaptive integrator in every scenario, and decide its status.

The fixed RK4 steps count as accurate if they agree with the adaptive rollouts on the cost to
`_COST_TOLERANCE` (in double and in single precision), and on the largest violation to 90% of the
tolerance. A violation far beyond the tolerance need only agree roughly. These values are empirical.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..configuration import is_double
from ..integrate.attempt import Integrator
from ..integrate.rollout import rollout
from ..model.problem import Problem, is_valid, with_decisions
from ..runtime.blocks import scan_blocks
from ..runtime.fused import as_kernel
from ..status import Status
from .augmented_lagrangian import LagrangianSolution, gap_tolerance
from .discretization import INACTIVE, bound_violations, shared_schedule
from .margins import tightened
from .merit import tail_weights
from .task import TuningMethod, TuningTask

_COST_TOLERANCE = 2e-4, 3e-3
DIVERGED = 1e3  # the error ratio of RK4 steps that have blown up


class AdaptiveRollouts(NamedTuple):
    """A few numbers for each scenario."""

    terms: Array  # (scenarios, terms)
    violations: Array  # (scenarios, constraints)
    bound_violation: Array  # the largest of any control
    sizes: Array  # (scenarios, constraints): what each violation is relative to
    starts: Array  # (scenarios, controls): when each may begin
    steps: Array  # the adaptive steps of an average control interval
    finite: Array
    accurate: Array

    @property
    def costs(self) -> Array:
        return self.terms.sum(-1)

    @property
    def worst(self) -> Array:
        return jnp.maximum(self.violations.max(-1, initial=INACTIVE), self.bound_violation)


def adaptive_rollouts(method: TuningMethod, task: TuningTask, arrays: Any) -> AdaptiveRollouts:
    schedule = shared_schedule(method, task.scenarios, method.skeleton.join(arrays))

    def one(problem: Problem) -> AdaptiveRollouts:
        problem = with_decisions(problem, schedule.decisions)
        run = rollout(Integrator(), problem, schedule)
        violations = tightened(problem, run.violations)
        terms, excess, sizes = (jnp.array(x, float) for x in (run.terms, violations, run.sizes))
        outside = [] if method.traits.within_bounds else bound_violations(problem, run.controls)
        beyond = jnp.array([INACTIVE, *(g.max() for g in outside)], float).max()
        steps, finite = 1 + run.effort / problem.intervals, run.finite & is_valid(problem)
        starts = jnp.array(problem.model.setting("start", problem.parameters), float)
        return AdaptiveRollouts(terms, excess, beyond, sizes, starts, steps, finite, run.accurate)

    return scan_blocks(jax.vmap(as_kernel(one)), task.scenarios, method.batch)


class RiskScore(NamedTuple):
    """Of a policy over all scenarios."""

    weights: Array  # of each scenario's cost, in the risk measure
    cost: Array
    violation: Array  # the largest, leaving out the scenarios that are exempt

    @classmethod
    def of(cls, task: TuningTask, rollouts: AdaptiveRollouts) -> "RiskScore":
        order, weights = tail_weights(rollouts.costs, 1 / (len(rollouts.costs) * task.tail))
        weights = jnp.zeros_like(weights).at[order].set(weights)
        worst = jnp.maximum(task.largest_enforced(rollouts.worst), rollouts.bound_violation.max())
        violation = jnp.where(rollouts.finite.all(), worst, jnp.inf)
        return cls(weights, weights @ rollouts.costs, violation)


def risk_score(_: TuningMethod, task: TuningTask, rollouts: AdaptiveRollouts) -> RiskScore:
    """As `RiskScore.of`, where a run that is not accurate counts as an infinite violation."""
    score = RiskScore.of(task, rollouts)
    return score._replace(violation=jnp.where(rollouts.accurate.all(), score.violation, jnp.inf))


class TuningOutcome(NamedTuple):
    """The end of one attempt."""

    arrays: Any
    rollouts: AdaptiveRollouts
    score: RiskScore
    code: Any
    gap: Any
    iterations: Any
    error_ratio: Any  # the error of the RK4 steps, as a multiple of what is allowed
    rival: Any  # the cost of the best other optimum that a start reached, or infinity
    relaxed_cost: Any  # of a plan with levels, if its controls could take any value; or NaN
    is_exhaustive: Any  # every plan with levels was tried


def verify(
    method: TuningMethod, task: TuningTask, found: LagrangianSolution, rollouts: AdaptiveRollouts
) -> TuningOutcome:
    traits, score = method.traits, RiskScore.of(task, rollouts)
    allowed = _COST_TOLERANCE[0 if is_double() else 1] * found.scale
    error = score.weights @ jnp.abs(found.costs - rollouts.costs) / allowed
    discrete = task.largest_enforced(found.violations)
    active = jnp.maximum(discrete, score.violation) > -task.tolerance
    allowed = task.tolerance * jnp.where(discrete > 2 * task.tolerance, 1 + 100 * discrete, 0.9)
    error = jnp.maximum(error, jnp.where(active, jnp.abs(score.violation - discrete) / allowed, 0))
    error = jnp.minimum(jnp.nan_to_num(error, nan=DIVERGED), DIVERGED)
    feasible, converged = score.violation <= task.tolerance, found.gap <= gap_tolerance()
    # A discontinuous rule has no first-order conditions, and weight decay changes them.
    converged &= not (traits.is_discontinuous or traits.weight_decay)
    converged &= task.scenarios.model.is_smoothable
    if traits.is_feedback:
        # The status "ok" claims no optimum, and so rests on the adaptive rollouts alone.
        converged &= error <= 1
        error = jnp.where(feasible | traits.is_discontinuous, 0, error)
    cases = {
        Status.INVALID: ~rollouts.finite.all(),
        Status.INACCURATE: (error > 1) | ~rollouts.accurate.all(),
        Status.OPTIMAL: feasible & converged,
        Status.OK: feasible & traits.is_feedback,
        Status.INFEASIBLE: ~feasible & (found.stuck | traits.is_discontinuous),
    }
    code = jnp.select(list(cases.values()), list(map(int, cases)), int(Status.NOT_CONVERGED))
    code = code.astype(jnp.int32)
    progress = found.gap, found.iterations, error
    unknown = jnp.full_like(score.cost, jnp.inf), jnp.full_like(score.cost, jnp.nan)
    return TuningOutcome(found.arrays, rollouts, score, code, *progress, *unknown, code < 0)
