"""Run a result's controls again, to see what happens between the points of its grid."""

import math
from typing import Any

import jax
import numpy as np

from ..integrate.attempt import Integrator
from ..integrate.rollout import Rollout
from ..model.policy import Schedule
from ..model.problem import Problem, as_floats
from ..results.base import code_of, concrete, is_batch
from ..results.result import Result, rollout_of
from ..simulation.api import simulate_schedule
from ..simulation.result import simulated, tidied

_LEAST_POINTS, _MOST_POINTS, _MOST_NUMBERS = 300, 20_000, 2e7
_BEND = 0.01  # of a curve's range: how far a point may lie off the line between its neighbours
_AGREEMENT = 0.01  # of a curve's peak


def smooth(result: Result) -> Result:
    """`result` at enough times for straight lines between them to be true. Not for replicates.

    The controls are those that were applied, so a feedback rule is not read more often. Where
    memory does not allow it, or the replay disagrees with the result, this is `result` itself.
    """
    if np.isin(result.status, ("invalid", "inaccurate")).any():
        return result
    run = rollout_of(result)
    count = (series := run.applied or run).time.shape[-1] - 1
    numbers = np.size(series.time) * (len(run.states) + len(run.controls))
    most = int(min(max(_MOST_POINTS / count, 2), _MOST_NUMBERS / numbers))
    best, parts = result, min(max(math.ceil(_LEAST_POINTS / count), 2), most)
    while parts > 1:
        finer = replay(result, series.controls, parts)
        if not (np.all(finer.ok) and _ends_alike(run, fine := rollout_of(finer))):
            break
        best = simulated(result.problem, fine._replace(excess=run.excess), code_of(result))
        if parts == most or (bend := _bend(fine, series.time)) <= _BEND:
            break
        parts = min(parts * 2 ** math.ceil(math.log(2 * bend / _BEND, 4)), most)
    return best


def replay(result: Result, controls: Any, parts: int = 1) -> Result:
    """`result` under other `controls` on the same intervals, each cut into `parts`."""
    run = rollout_of(result)
    time = np.asarray((run.applied or run).time)
    # Uneven cuts cannot fall in step with an oscillation, and so miss it.
    k = np.arange(parts * (time.shape[-1] - 1)).reshape(-1, parts)
    shifts = 0.5 * ((k * (math.sqrt(5) - 1) / 2) % 1 - 0.5) * (k % parts > 0)
    cuts = time[..., :-1, None] + np.diff(time)[..., None] * (k % parts + shifts) / parts
    time = np.concatenate([cuts.reshape(*time.shape[:-1], -1), time[..., -1:]], -1)
    held = [np.repeat(u, parts, -1) for u in controls]
    pulses = run.pulses.pulses if run.pulses else ()
    given: Any = (result.problem, *as_floats((time, held)), pulses, result.decisions)
    if is_batch(result):
        return concrete(jax.vmap(_simulate)(*given))
    return concrete(tidied(_simulate(*given)))


def _simulate(problem: Problem, time: Any, held: Any, pulses: Any, decisions: Any) -> Result:
    values = dict(zip(problem.model.controls, held, strict=True))
    lag = time[-1] / problem.intervals if problem.model.lagged else None
    schedule = Schedule(time, values, pulses=pulses, decisions=decisions, lag=lag)
    return simulate_schedule(Integrator(), problem, schedule)


def _ends_alike(run: Rollout, fine: Rollout) -> bool:
    one, other = np.array(run.states), np.array(fine.states)
    peaks = np.abs(other).max(-1)
    room = _AGREEMENT * peaks + 1e-9 * peaks.max(0)
    return bool(np.all(np.abs(one[..., -1] - other[..., -1]) <= room))


def _bend(run: Rollout, grid: Any) -> float:
    """See `_BEND`. The corners at the times of the `grid` are real, and do not count."""
    time, bend = np.asarray(run.time), 0.0
    span = time[..., 2:] - time[..., :-2]
    share = np.diff(time)[..., :-1] / np.where(span > 0, span, 1)
    inside = ~np.isin(time[..., 1:-1], grid) & (share > 0) & (share < 1)
    for x in map(np.asarray, run.states):
        off = x[..., 1:-1] - x[..., :-2] - share * (x[..., 2:] - x[..., :-2])
        if (size := max(np.ptp(x), 1e-4 * np.abs(x).max())) > 0:
            bend = max(bend, np.max(np.abs(off), where=inside, initial=0) / size)
    return bend
