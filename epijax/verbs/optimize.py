"""`optimize`: find the best plan."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..configuration import is_double, is_traced
from ..declaration.formula import is_number
from ..declaration.policies import PolicyLike, Stepwise, as_schedule
from ..declaration.problem import Problem, as_floats
from ..errors import InputError
from ..results.result import Result
from ..solvers.interior_point.block import COLD, WARM, Solved
from ..solvers.interior_point.survey import Start
from ..solvers.traced import solve
from .simulate import check_problem, simulate

TOLERANCE = 1e-3


def optimize(
    problem: Problem, *, start: Result | PolicyLike = None, tolerance: float = TOLERANCE
) -> Result:
    """Find a plan, constant on each interval, of locally least cost that keeps every limit.

    The status is "optimal" only if the first-order conditions hold and an independent, finer
    integration confirms the cost to 1e-5 and the limits at all times. The result is that
    integration. Where no plan keeps the limits, the status is "infeasible" and the result is the
    plan that comes closest.

    It works under `jax.jit` and `jax.vmap`, and has first derivatives in either mode.

        plan = optimize(problem)
        tighter = optimize(problem.replace(cap=0.09), start=plan)

    Args:
        problem: What to solve. Nothing needs scaling.
        start: A result or any policy to begin from. The default is the middle of each range.
        tolerance: By what share of its bound a limit may be passed between the grid's points.
    """
    problem = as_floats(check_problem(problem))
    check_options(problem, tolerance)
    return as_result(problem, solve(problem, as_start(problem, start), float(tolerance)))


def check_options(problem: Problem, tolerance: float) -> None:
    """Refuse what `optimize` cannot work on."""
    model = problem.model
    if not model.levers and problem.earliest_end is None:
        raise InputError("controls: there is nothing to choose. Declare a control, or simulate.")
    if not model.terms and not model.constraints:
        raise InputError("cost: there is nothing to minimise. Declare a cost term.")
    tightest = 1e-6 if is_double() else 1e-3
    if is_traced(tolerance) or not is_number(tolerance) or not tightest <= tolerance <= 0.1:
        raise InputError(
            f"tolerance: expected a number from {tightest:g} to 0.1, not {tolerance!r}."
        )


def as_result(problem: Problem, solved: Solved) -> Result:
    return Result(problem, solved.run, solved.code, solved.iterations.astype(np.int32))


def as_start(problem: Problem, start: Any) -> Start:
    """What the solver begins from, for one scenario."""
    count, names = problem.intervals, problem.model.controls
    cold = Start(
        np.arange(count + 1) / count, np.full((count, len(names)), np.nan), np.nan, 0.5, COLD
    )
    if start is None:
        return as_floats(cold)
    policy = start.policy if isinstance(start, Result) else start
    if isinstance(policy, Stepwise):
        as_schedule(problem, policy)  # for its checks
    else:
        policy = simulate(problem, policy).policy
    policy = jax.lax.stop_gradient(policy)
    end = policy.time[-1] if problem.earliest_end is not None else problem.horizon
    time = jax.lax.stop_gradient(cold.grid * end)
    means = [
        _means(policy, name, time) if name in policy.values else cold.controls[:, 0]
        for name in names
    ]
    controls = jnp.stack(means, 1) if names else cold.controls
    return as_floats(cold._replace(controls=controls, end=time[-1], level=_warm_level(problem, start)))


def _warm_level(problem: Problem, start: Any) -> Any:
    """The first barrier parameter: the closer the problem that `start` solved, the smaller."""
    solved = isinstance(start, Result) and start.iterations is not None
    if not solved or jax.tree.structure(start.problem) != jax.tree.structure(problem):
        return WARM
    old, new = (jnp.stack(jax.tree.leaves(p)) for p in jax.lax.stop_gradient((start.problem, problem)))
    change = jnp.max(jnp.where(old == new, 0, jnp.abs(new - old) / (jnp.abs(new) + jnp.abs(old))))
    level = jnp.clip(jnp.nan_to_num(change, nan=1.0), 1e-8 if is_double() else 1e-4, 5 * WARM)
    return jnp.where(start.ok, level, WARM)


def _means(policy: Stepwise, name: str, time: Any) -> Any:
    """The average of a control over each interval of another grid."""
    own, values = policy.time, policy[name]
    areas = jnp.concatenate([jnp.zeros(1), jnp.cumsum(values * jnp.diff(own))])
    reached = jnp.interp(time, own, areas) + values[-1] * jnp.maximum(time - own[-1], 0)
    return jnp.diff(reached) / jnp.diff(time)
