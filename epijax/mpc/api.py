"""`replan`: optimise again every few days, from the state that is observed."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..checks import is_number
from ..errors import InputError
from ..model.formula import FormulaLike
from ..model.initial_state import with_initial_parameters
from ..model.model import INITIAL_TIME
from ..model.policy import as_schedule
from ..model.problem import Problem, as_floats, extend_problem, with_decisions, with_fields
from ..model.regrid import can_halve, halved
from ..optimization.age_refinement import has_same_cost
from ..optimization.api import best_plans, check_options
from ..runtime.blocks import count_rows, repeat_rows, take_rows
from ..scenarios.broadcast import broadcast_problem
from ..scenarios.columns import ScenariosLike, as_scenarios
from ..scenarios.job import check_batch, check_block, progress_bar
from ..simulation.age_check import ACCURACY
from ..simulation.api import choose_draws
from ..simulation.batch import confirm_plans
from ..status import TOLERANCE, Status
from ..stochastic.api import check_process, refuse_without_chance
from ..stochastic.outputs import ReplicateOutputs
from ..stochastic.process import Method
from ..stochastic.replicates import REPLICATES, Detail
from ..stochastic.summary import ReplicateSummary
from .chance import replan_replicates
from .closed_loop import ClosedLoop
from .observer import StateObserver
from .result import Replanned, StochasticReplanned

_MAX_SOLVES = 10_000


def replan(
    problem: Problem,
    scenarios: ScenariosLike | None = None,
    *,
    every: float,
    truth: Problem | None = None,
    observe: Mapping[str, FormulaLike | None] | None = None,
    known: Sequence[str] | bool = (),
    tolerance: float = TOLERANCE,
    progress: bool | None = None,
    block: int | None = None,
    stochastic: Method | None = None,
    replicates: int = REPLICATES,
    seed: int = 0,
    keep: Sequence[str] | None = None,
) -> Replanned | StochasticReplanned:
    """Model-predictive control on a shrinking horizon.

    At each time t_k = k * every, the planner observes the true state and solves

        minimise    the cost of `problem` on [t_k, T]
        subject to  its dynamics from x(t_k) = the observed state, and its constraints

    and the plan is applied to the true model until t_k+1. Integral constraints count what has been
    spent, peak costs the height reached, and levels and `previous` the controls so far. Decisions
    are taken at time 0. If no feasible plan is found, the constraints are
    softened by an exact penalty, so that the plan violates them as little and as briefly as it can.
    See Rawlings, Mayne and Diehl, "Model Predictive Control: Theory, Computation, and Design".

    Args:
        problem: The planner's model, costs and constraints.
        scenarios: The true parameters, as for `sweep`. The planner is not told of them.
        every: The time between two solves. The first is at time 0.
        truth: The problem that is simulated and reported. By default it is the planner's.
        observe: For a compartment of the planner, the formula of the true model that measures it,
            or None to use the planner's own forecast. By default it is the same name.
        known: The parameters whose true values the planner is told, or True for all.
        tolerance: As for `optimize`.
        progress: Show a progress bar on stderr. By default, if that is a terminal.
        block: How many scenarios are computed at once. The default suits the device.
        stochastic: As for `simulate`. The truth then runs by chance, and the planner, which keeps
            its ODE, solves anew in each replicate.
        replicates: How many runs to draw. Each scenario has its own.
        seed: As for `simulate`.
        keep: As for `simulate`.

    Returns:
        The true model's `Result` under the controls that were applied, with a scenario axis first
        if there are scenarios. It also has `replanned_at`, `failed_solves` and `relaxed_solves`.
        Under chance it is a `StochasticResult`, with those counts for each replicate.

    Example:
        If the planner's model is right, replanning reproduces the open-loop optimum, 0.4967.

        >>> import epijax as ej
        >>> run = ej.replan(ej.models.sir_icu(), every=200)
        >>> print(f"{run.cost:.3f}", run.failed_solves)
        0.497 0
    """
    truth = problem if truth is None else truth
    problem, truth = check_batch("replan", problem), check_batch("replan", truth)
    block = check_block(block)
    if (draws := choose_draws(stochastic, replicates=replicates, seed=seed)) is None:
        refuse_without_chance(keep=keep)
    given = {} if scenarios is None else as_scenarios(scenarios, truth)
    _check_horizons(problem, truth, given)
    check_options(problem, tolerance)
    problem, truth = as_floats((problem, truth))
    time, solve_at = _solve_times(problem, every)
    observer = StateObserver.between(problem.model, truth.model, observe, known)

    batched = broadcast_problem(truth, given)
    count = count_rows(batched)
    if draws is not None:
        process = check_process(take_rows(batched, 0), stochastic)
        detail = Detail.SERIES if keep is None else ReplicateOutputs.of(truth.model, keep).detail
    planner = _planner_problem(repeat_rows(problem, count), batched, observer.known)
    loop = ClosedLoop(
        with_initial_parameters(planner), batched, observer, time, float(tolerance), block
    )
    if problem.model.decisions:
        loop = _with_decisions_taken(loop, planner)
        batched = loop.truth
    times = tuple(time[solve_at].tolist())
    if draws is not None:
        with progress_bar("replan", len(solve_at), progress) as advance:
            each, failed, relaxed = replan_replicates(
                loop, solve_at, process, draws, detail, advance
            )
        _warn_of_failures(failed.any(-1) & (each.fault == 0), "replicates")
        kept = (ReplicateSummary.of(batched.model, each), each if detail else None)
        sampled = StochasticReplanned(
            batched, *kept, process, failed, relaxed, times, draws, _varied=tuple(given)
        )
        return sampled if given else sampled[0]
    with progress_bar("replan", len(solve_at), progress) as advance:
        run, code, failed, relaxed = loop.run(solve_at, lambda: advance(1))

    first, (run, code, _, refined) = run, confirm_plans(batched, run, code)
    # If the grid in age changes the cost, then the planner was misled too.
    if refined.any() and problem.model.age_grids and can_halve(problem):
        pairs = (take_rows((first.terms, run.terms), k) for k in np.flatnonzero(refined))
        if not all(has_same_cost(truth, own, fine, ACCURACY) for own, fine in pairs):
            options: Any = {"observe": observe, "known": known, "tolerance": tolerance}
            options |= {"every": every, "progress": progress, "block": block}
            return replan(halved(problem), scenarios, truth=halved(truth), **options)
    invalid = code == Status.INVALID
    _warn_of_failures(failed.any(1) & ~invalid, "scenarios")
    code[failed.all(1) & ~invalid] = Status.NOT_CONVERGED
    result = Replanned(
        batched,
        run.voided(invalid),
        code,
        _varied=tuple(given),
        _failed=failed,
        _relaxed=relaxed,
        _times=times,
    )
    result = jax.tree.map(np.asarray, result)
    return result if given else result[0]


def _warn_of_failures(troubled: Any, runs: str) -> None:
    if troubled.any():
        warnings.warn(
            f"In {troubled.sum()} of {troubled.size} {runs} a solve failed, so the previous plan "
            "was continued. See .failed_solves and .message.",
            stacklevel=3,
        )


def _planner_problem(planner: Problem, truth: Problem, known: Sequence[str]) -> Problem:
    """The planner's problem with the `known` true values."""
    told = {
        name: truth.parameters[name] for name in (*known, INITIAL_TIME) if name in truth.parameters
    }
    own = {name: planner.parameters[name] for name in planner.model.number_names}
    return with_fields(planner, parameters=own | told)


def _with_decisions_taken(loop: ClosedLoop, planner: Problem) -> ClosedLoop:
    """Decisions are taken at time 0. One that shapes the first state cannot wait to see it."""
    model = planner.model
    if not model.controls:
        raise InputError(
            "controls: decisions are taken once, so nothing is replanned. Use optimize."
        )
    for name in (name for name in model.decisions if name not in loop.truth.parameters):
        raise InputError(f"truth: it has no decision {name!r}. Give both problems the same names.")
    first = as_floats(planner if model.has_chosen_start else loop.first_problem())
    taken = best_plans(take_rows(first, 0), first, None, None, loop.tolerance, block=loop.block)
    settled = extend_problem(planner, taken.decisions, decision_specs=())
    truth = with_decisions(loop.truth, taken.decisions)
    return dataclasses.replace(loop, planner=with_initial_parameters(settled), truth=truth)


def _check_horizons(problem: Problem, truth: Problem, scenarios: Mapping[str, Any]) -> None:
    if problem.free_horizon or truth.free_horizon:
        raise InputError("replan needs a fixed horizon. Set one with problem.replace(horizon=...).")
    if "horizon" in scenarios:
        raise InputError("scenarios: replan needs one horizon for all. Drop that column.")
    if problem.horizon != truth.horizon:
        raise InputError(
            f"truth: its horizon is {truth.horizon:g} and the planner's {problem.horizon:g}. "
            "Give both the same, with replace(horizon=...)."
        )


def _solve_times(problem: Problem, every: Any) -> tuple[np.ndarray, list[int]]:
    """The planner's grid with the times of the solves added, and their indices in it.

    A time very near a node is moved onto it, so that no tiny interval is left.
    """
    end = float(problem.horizon)
    if not is_number(every) or not end / _MAX_SOLVES <= every < math.inf:
        raise InputError(
            f"every: expected the time between two solves, such as 7, and at least "
            f"{end / _MAX_SOLVES:g}; got {every!r}."
        )
    grid = np.asarray(as_schedule(problem, None).time)
    times = float(every) * np.arange(math.ceil(end / every))
    nearest = grid[np.rint(times / grid[1]).astype(int)]
    times = np.where(np.abs(times - nearest) < 1e-3 * min(grid[1], every), nearest, times)
    times = as_floats(times[times < grid[-1]])
    time = np.union1d(grid, times)
    if len(time) > len(grid) and (problem.model.level_specs or problem.model.lagged):
        raise InputError(
            f"every: levels and previous(...) count in whole intervals, which last {grid[1]:g}. "
            "Make it a multiple of that, or change time.intervals."
        )
    return time, np.searchsorted(time, times).tolist()
