"""Simulate many scenarios at once: for `sweep`, and for the features that replay their plans."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ..integrate.attempt import Integrator
from ..integrate.rollout import Rollout
from ..model.formula import Formula
from ..model.policy import Schedule, Stepwise, as_schedule
from ..model.problem import Problem, as_floats
from ..model.pulses import as_pulses
from ..results.result import Result
from ..runtime.blocks import count_rows, repeat_rows, take_rows
from ..runtime.fused import Fused
from ..runtime.trees import Static, split_static
from ..scenarios.job import Batch, Job, is_one_each
from ..stochastic.api import simulate_batch_by_chance
from ..stochastic.process import Process
from ..stochastic.replicates import REPLICATES
from ..stochastic.result import StochasticResult
from .age_check import ACCURACY, Confirmed, confirm
from .api import adaptive, choose_draws, choose_integrator, rollout_with_status, simulate
from .result import simulated


class _Options(NamedTuple):
    """What decides the compiled code of a sweep."""

    integrator: Integrator
    shared: Static  # of the policy and the pulses that all scenarios share
    is_schedule: bool  # that policy is laid on its times already
    series: bool
    with_plan: bool  # each scenario writes out its times and controls


def _simulate_all(
    batch: Batch,
    policy: Any = None,
    pulses: Any = (),
    stochastic: Any = None,
    replicates: Any = REPLICATES,
    seed: Any = 0,
    **options: Any,
) -> Result | StochasticResult:
    if draws := choose_draws(stochastic, options.get("solver", "tsit5"), replicates, seed):
        process = Process.of(batch.problem.model, stochastic, options.get("steps"))
        return simulate_batch_by_chance(batch, process, policy, pulses, draws)
    run, code, *_ = simulate_confirmed(batch, policy, ACCURACY, pulses, **options)
    return simulated(batch.scenarios, run, code, batch.varied)


def simulate_confirmed(
    batch: Batch, policy: Any, tolerance: float, pulses: Any = (), **options: Any
) -> Confirmed:
    """The rollouts of a sweep. With ages, a violation near 0 is confirmed to `tolerance`."""
    problem, own = batch.problem, is_one_each(policy, batch.scenarios)
    integrator = choose_integrator(**options)
    # Scenarios that share their times share one schedule, which is laid out once.
    schedule = as_schedule(problem, policy) if batch.same_horizon and not own else None
    pulses = as_pulses(problem, pulses)
    shared = None if own else policy if schedule is None else schedule
    arrays, static = split_static((shared, pulses), eqx.is_array_like)
    common = batch.series and not pulses and schedule is not None and _is_common(problem, schedule)
    how = _Options(integrator, static, schedule is not None, batch.series, not common)
    plans = policy if own else None
    run, code = _simulate_each.map(
        *(how, arrays, batch.scenarios, plans),
        shared=1,
        block=batch.block,
        seen=lambda done: batch.advance(len(done[1])),
    )

    def rerun(finer: Problem, rows: np.ndarray) -> Any:
        inputs = (
            how._replace(integrator=adaptive(integrator)),
            arrays,
            finer,
            take_rows(plans, rows),
        )
        return _simulate_each.map(*inputs, shared=1, block=batch.block)

    found = confirm(batch.scenarios, run, code, rerun, tolerance)
    if common and schedule is not None:
        controls = tuple(np.array(schedule.values[name]) for name in problem.model.controls)
        time, controls = repeat_rows((schedule.time, controls), len(code))
        return found._replace(run=found.run._replace(time=time, controls=controls))
    return found


def _is_common(problem: Problem, schedule: Schedule) -> bool:
    """Whether the controls are the same in every scenario."""
    model = problem.model
    given = not model.has_delayed_control and set(model.controls) <= schedule.values.keys()
    return given and schedule.feedback is None and not schedule.pulses


def _simulate_row(options: _Options, arrays: Any, problem: Problem, own: Stepwise | None) -> Any:
    policy, pulses = options.shared.join(arrays)
    if not options.is_schedule:
        policy = as_schedule(problem, policy if own is None else own)
    run: Any
    run, code = rollout_with_status(
        options.integrator, problem, policy.with_pulses(pulses), options.series
    )
    return run if options.with_plan else run._replace(time=None, controls=None), code


_simulate_each = Fused(_simulate_row, static=1, blocks=(256, 65536))
SIMULATE = Job(simulate, _simulate_all, (4096, 262144), (65536, 1048576))


def simulate_batch(
    scenarios: Problem,
    time: np.ndarray,
    controls: dict[str, np.ndarray],
    block: int | None = None,
    readings: tuple[Formula, ...] = (),
) -> tuple[Rollout, np.ndarray, tuple[np.ndarray, ...]]:
    """Run a plan for each scenario, on times that may end in empty intervals.

    Returns:
        The rollouts, their statuses, and the formulas in `readings` at the last time.
    """
    times = np.broadcast_to(time, (count_rows(scenarios), time.shape[-1]))
    return _run_plan.map(readings, *as_floats((scenarios, times, controls)), block=block)


def confirm_plans(
    scenarios: Problem, run: Rollout, code: np.ndarray, tolerance: float = ACCURACY
) -> Confirmed:
    """`confirm`, for the rollouts of a plan for each scenario."""

    def rerun(finer: Problem, rows: np.ndarray) -> Any:
        time, controls = take_rows((run.time, run.controls), rows)
        return simulate_batch(finer, time, dict(zip(finer.model.controls, controls, strict=True)))[
            :2
        ]

    return confirm(scenarios, run, code, rerun, tolerance)


def _plan_row(readings: tuple[Formula, ...], problem: Problem, time: Any, controls: Any) -> Any:
    model, parameters = problem.model, problem.parameters
    run, code = rollout_with_status(Integrator(), problem, Schedule(time, controls))
    state, rest = [x[-1] for x in run.states], model.setting("rest", parameters)
    return run, code, tuple(map(model.scope(parameters, time[-1], state, rest).of, readings))


_run_plan = Fused(_plan_row, static=1)


def by_name(problem: Problem, plan: np.ndarray) -> dict[str, np.ndarray]:
    """Each control of a plan that has them on its last axis."""
    return dict(zip(problem.model.controls, np.moveaxis(plan, -1, 0), strict=True))
