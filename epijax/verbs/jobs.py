"""What each verb does with many scenarios that are held in memory."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..declaration.policies import Stepwise, as_schedule
from ..declaration.problem import Problem
from ..declaration.pulses import as_pulses
from ..errors import InputError
from ..integrate.attempt import Integrator
from ..results.pulsed import simulated
from ..results.result import Result
from ..runtime.blocks import repeat_rows, take_rows
from ..runtime.fused import Fused
from ..solvers.multistart import ranking
from ..status import TOLERANCE
from .optimize import METHODS, as_result, check_options, optimize, solve_starts
from .simulate import choose_integrator, judged_rollout, simulate
from .starts import all_starts, is_one_each
from .tune import tune, tune_all

Advance = Callable[[float], None]


def _optimize_all(
    problem: Problem,
    many: Problem,
    block: int | None,
    advance: Advance,
    start: Any = None,
    starts: Any = 1,
    tolerance: float = TOLERANCE,
    refine: bool = False,
    method: str = METHODS[0],
) -> Result:
    if refine or method != METHODS[0]:
        raise InputError(
            "refine and method work on one scenario at a time. Sweep first, then call "
            "optimize(plans[k].problem, start=plans[k], refine=True)."
        )
    check_options(problem, tolerance)
    each = all_starts(problem, many, start, starts)
    solved = solve_starts(many, each, tolerance, block, lambda done: advance(done / len(each)))
    if len(each) > 1:
        solved = take_rows(solved, ranking(solved, len(each))[:, 0])
    return as_result(many, solved)


def _simulate_all(
    problem: Problem,
    many: Problem,
    block: int | None,
    advance: Advance,
    policy: Any = None,
    pulses: Any = (),
    series: bool = True,
    **options: Any,
) -> Result:
    integrator, own = choose_integrator(**options), is_one_each(policy, many)
    # Scenarios that share their times share one schedule, which is laid out once.
    alike = not own and np.all(many.horizon == problem.horizon)
    shared = as_schedule(problem, policy) if alike else policy
    common = (None if own else shared, as_pulses(problem, pulses))
    arrays, fixed = eqx.partition(common, eqx.is_array_like)
    leaves, structure = jax.tree.flatten(fixed)
    # What all scenarios share is not written out for each.
    common_plan = series and alike and _is_common(problem, shared) and not common[1]
    static = (integrator, bool(alike), series, bool(common_plan), structure, tuple(leaves))
    run, code = _simulate_each.map(
        static,
        arrays,
        many,
        policy if own else None,
        shared=1,
        block=block,
        seen=lambda done: advance(len(done[1])),
    )
    if common_plan:
        time, controls = repeat_rows((shared.time, _controls(problem, shared)), len(code))
        run = run._replace(time=time, controls=controls)
    return simulated(many, run, code)


def _is_common(problem: Problem, schedule: Any) -> bool:
    """Whether the controls are the same whatever the scenario."""
    levers = problem.model.levers
    plain = all(str(lever.start) == "0" and lever.name in schedule.values for lever in levers)
    return plain and schedule.feedback is None and not schedule.pulses


def _controls(problem: Problem, schedule: Any) -> tuple[np.ndarray, ...]:
    return tuple(np.array(schedule.values[name]) for name in problem.model.controls)


def _simulate_row(
    static: tuple[Integrator, bool, bool, bool, Any, Any],
    arrays: Any,
    problem: Problem,
    own: Stepwise | None,
) -> Any:
    integrator, alike, series, common_plan, structure, leaves = static
    shared, pulses = eqx.combine(arrays, jax.tree.unflatten(structure, leaves))
    schedule = shared if alike else as_schedule(problem, shared if own is None else own)
    run: Any
    run, code = judged_rollout(integrator, problem, schedule.with_pulses(pulses), series)
    return run._replace(time=None, controls=None) if common_plan else run, code


_simulate_each = Fused(_simulate_row, static=1, blocks=(256, 65536))
# Each takes the problem, its scenarios along a first axis, a block size, and a progress callback.
JOBS: tuple[tuple[Any, Callable[..., Any]], ...] = (
    (optimize, _optimize_all),
    (simulate, _simulate_all),
    (tune, tune_all),
)
