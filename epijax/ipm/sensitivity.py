"""Derivatives of an optimum in the problem's numbers p, and the solve as a JAX function.

At the optimum the gradient g of the merit function in the decisions d is zero, so by the implicit
function theorem

    dd/dp = -H⁻¹ dg/dp,    and    d cost / dp = dL/dp at fixed d and multipliers

where L is the Lagrangian, and H the reduced Hessian that the Riccati recursion factors. See Fiacco,
"Introduction to Sensitivity and Stability Analysis in Nonlinear Programming". Every operation on a
tangent is linear and of fixed length, so JAX can transpose it for reverse mode.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..configuration import is_staging, is_traced
from ..errors import InputError
from ..integrate.rollout import Rollout
from ..model.problem import Problem, with_fields
from ..runtime.fused import Fused
from ..status import Status
from .initialization import Start, bounds
from .interface import Scenario
from .mesh_refinement import SolveOptions, default_accuracy
from .nlp import NLP, Stage
from .restarts import first_capacity, solve_one
from .riccati import Factors, backward_pass, solve_with_factors
from .solve import IPMSolution, KKTPoint, replay, solve_fused
from .transcription import Transcription


def _perturbed(problem: Problem, point: KKTPoint, chosen: Array) -> tuple[NLP, Stage, Array]:
    """The NLP for other numbers, its stages, and every step's decisions given the free ones."""
    ocp, scenario = Transcription.of(problem, point.methods), Scenario.of(problem)
    setup, sizes = ocp.setup(scenario), ocp.sizes
    nominal = NLP(ocp, point.numbers, setup.initial, point.box, point.mesh)
    stages = lax.map(nominal.stage, jnp.arange(len(chosen)))
    low, high = bounds(sizes, scenario, setup)
    fixed = jnp.concatenate([setup.rest, jnp.where(jnp.isfinite(high), high, 0)[sizes.controls :]])

    def decide(before: Array, inputs: tuple[Stage, Array]) -> tuple[Array, Array]:
        stage, wanted = inputs
        otherwise = jnp.where(stage.held[sizes.states :], before, fixed)
        now = jnp.where(stage.free > 0, wanted, otherwise)
        return now, now

    numbers = point.numbers._replace(scenario=scenario, prepared=setup.prepared)
    nlp = NLP(ocp, numbers, setup.initial, point.box._replace(low=low, high=high), point.mesh)
    return nlp, stages, lax.scan(decide, fixed, (stages, chosen))[1]


def _lagrangian(problem: Problem, point: KKTPoint, chosen: Array, with_barrier: bool) -> Array:
    """With `with_barrier`, it also has the merit function's second derivatives at the optimum.

    It runs over the whole capacity of the mesh: the padding has zero length and changes nothing.
    """
    nlp, stages, decisions = _perturbed(problem, point, chosen)

    def terms(c: Array, y: Array, soft: Any) -> Array:
        shift = c - (held := lax.stop_gradient(c))
        curvature = point.barrier.hessian(held, y, soft) if with_barrier else 0
        return shift * (y + curvature * shift / 2)

    def step(z: Array, inputs: tuple[Stage, Array, Array]) -> tuple[Array, Array]:
        stage, own, y = inputs
        after, cost, c = nlp.advance(stage, jnp.concatenate([z[: nlp.sizes.states], own]))
        return after, cost + stage.weights @ terms(c, y, nlp.soft)

    y, first = point.multipliers, jnp.concatenate([nlp.initial, decisions[0]])
    recomputed = jax.checkpoint(step, prevent_cse=False)
    last, parts = lax.scan(recomputed, first, (stages, decisions, y.steps))
    end = nlp.ocp.final(nlp.numbers, last)
    return jnp.sum(parts) + end.cost + jnp.sum(terms(end.c, y.final, True))


def _cost_gradient(problem: Problem, point: KKTPoint) -> dict[str, Array]:
    """The optimal cost's derivative in each parameter: that of the Lagrangian, the plan held."""
    return jax.grad(_lagrangian)(problem, point, point.decisions, False).parameters


def _decisions_tangent(problem: Problem, point: KKTPoint, tangent: Problem) -> Array:
    nlp, _, _ = _perturbed(problem, point, point.decisions)
    primal, blank = nlp.follow(point.decisions), Factors.blank(nlp)
    y, zero = point.multipliers, jnp.zeros(())
    newton = backward_pass(nlp, primal, y, point.barrier, zero, blank, exact=True)

    def gradient(own: Problem) -> Array:
        return jax.grad(_lagrangian, 2)(own, point, point.decisions, True)

    return solve_with_factors(nlp, newton.factors, jax.jvp(gradient, (problem,), (tangent,))[1])


def _replay(problem: Problem, grid: Array, point: KKTPoint, chosen: Array) -> Rollout:
    nlp, _, decisions = _perturbed(problem, point, chosen)
    return replay(nlp, grid, decisions)


cost_gradient = Fused(_cost_gradient)
_fused_tangent, _fused_replay = Fused(_decisions_tangent), Fused(_replay)


@jax.jit
def rollout_tangent(problem: Problem, grid: Array, point: KKTPoint, tangent: Problem) -> Rollout:
    """The tangent of one scenario's optimal rollout, for a `tangent` of its numbers."""
    return jax.jvp(
        lambda own, chosen: _fused_replay(own, grid, point, chosen),
        (problem, point.decisions),
        (tangent, _fused_tangent(problem, point, tangent)),
    )[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def solve_differentiable(problem: Problem, start: Start, tolerance: float) -> IPMSolution:
    """Optimise. Under jit and vmap there is one attempt, as restarts are chosen in Python."""
    if is_traced((problem, start)) or is_staging():
        return _solve_staged(problem, start, tolerance)
    return solve_one(problem, start, tolerance)


@solve_differentiable.defjvp
def _solve_jvp(tolerance: float, primals: Any, tangents: Any) -> tuple[IPMSolution, IPMSolution]:
    """The tangent is NaN away from an optimum, where the theorem does not apply."""
    problem, start = _first_order_only(primals)
    solved = solve_differentiable(problem, start, tolerance)
    tangent = rollout_tangent(problem, start.grid, solved.kkt_point, tangents[0])
    meaningful = jnp.where(solved.code == Status.OPTIMAL, 1.0, jnp.nan)
    tangent = jax.tree.map(lambda x: x if x.dtype == jax.dtypes.float0 else x * meaningful, tangent)
    return solved, jax.tree.map(_zero_tangent, solved)._replace(run=tangent)


def _zero_tangent(value: Any) -> Any:
    is_float = jnp.issubdtype(value.dtype, jnp.floating)
    return jnp.zeros_like(value) if is_float else np.zeros(value.shape, jax.dtypes.float0)


@jax.custom_jvp
def _first_order_only(values: Any) -> Any:
    return values


@_first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise InputError(
        "optimize has first derivatives only. For second ones, take differences of the gradient."
    )


@jax.jit
def _solve_staged(problem: Problem, start: Start, tolerance: float) -> IPMSolution:
    options = SolveOptions(*jnp.array([*SolveOptions(tolerance, default_accuracy())]))
    capacity = first_capacity(problem, len(start.controls), single=True)
    return solve_fused(
        Transcription.of(problem), capacity, True, options, Scenario.of(problem), start
    )


def without_unresolved_dates(problem: Problem) -> Problem:
    """`problem`, with NaN for each derivative that an optimum would get wrong."""
    traced = [n for n in problem.model.unresolved_dates if is_traced(problem.parameters[n])]
    marked = {name: _not_differentiable(problem.parameters[name]) for name in traced}
    problem = with_fields(problem, parameters=problem.parameters | marked)
    # The nodes of the mesh move with the horizon, and the times of the inputs do not.
    if problem.model.series and not problem.free_horizon and is_traced(problem.horizon):
        return with_fields(problem, horizon=_not_differentiable(problem.horizon))
    return problem


@jax.custom_jvp
def _not_differentiable(value: Array) -> Array:
    return value


_not_differentiable.defjvps(lambda tangent, *_: jnp.nan * tangent)
