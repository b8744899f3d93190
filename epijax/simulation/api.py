"""`simulate`: run a policy."""

import dataclasses
from collections.abc import Sequence
from typing import Any, overload

import jax
import jax.numpy as jnp
from jax import Array

from ..checks import check_int
from ..configuration import is_staging, is_traced
from ..errors import InputError
from ..integrate.attempt import MAX_STEPS, Integrator
from ..integrate.rollout import Rollout, rollout
from ..integrate.solvers import Solver, check_solver
from ..model.policy import PolicyLike, Schedule, as_schedule
from ..model.problem import Problem, as_floats, check_problem, is_valid, with_decisions
from ..model.pulses import Pulse, as_pulses, pulse_errors, pulse_requirements, with_pulse_term
from ..model.regrid import halved
from ..results.result import Result
from ..runtime.blocks import repeat_rows, take_rows
from ..runtime.fused import Fused
from ..runtime.trees import Static, split_static
from ..status import Status
from ..stochastic.api import check_process, refuse_without_chance, simulate_by_chance
from ..stochastic.process import Method
from ..stochastic.replicates import REPLICATES, Draws
from ..stochastic.result import StochasticResult
from .age_check import ACCURACY, Rerun, compare, confirm_one
from .result import simulated, tidied


@overload
def simulate(
    problem: Problem,
    policy: PolicyLike = None,
    *,
    pulses: Sequence[Pulse] = (),
    solver: Solver = "tsit5",
    steps: int | None = None,
    stochastic: None = None,
) -> Result: ...
@overload
def simulate(
    problem: Problem, policy: PolicyLike = None, *, stochastic: Method, **options: Any
) -> StochasticResult: ...
def simulate(  # type: ignore[misc]
    problem: Problem,
    policy: PolicyLike = None,
    *,
    pulses: Sequence[Pulse] = (),
    solver: Solver = "tsit5",
    steps: int | None = None,
    stochastic: Method | None = None,
    replicates: int = REPLICATES,
    seed: int = 0,
    keep: Sequence[str] | None = None,
) -> Result | StochasticResult:
    """Run a policy, and report its trajectory, its cost and how far each constraint is violated.

    It solves x' = f(t, x, u) from the initial state. The policy is read at the start of each
    control interval, and held. The status is "ok" only if every step met its error tolerance
    and, with ages, a finer age grid agrees. If it does not, the result's problem has a finer one.
    It works under `jax.jit`, `jax.vmap`, and forward and reverse autodiff to any order.

    With `stochastic`, each flow is an event that moves one person, and its flux is the rate at
    which that happens. The problem must then be in head counts.

    Args:
        problem: What to run.
        policy: A plan's `policy`, a `Stepwise` or `Feedback` policy, or a dict that gives some
            controls a number, a value for each interval, or a formula of the time and state.
            Controls that are left out are at rest. The dict may also give decisions a number.
        pulses: Instantaneous transfers, each a `Pulse`. The result then has `moved` and
            `shortfall`, and its trajectory has the time of each twice: before it and after.
        solver: "tsit5", "rk4", "dopri8", "stiff" (Kvaerno5), or a Diffrax solver.
        steps: A fixed number of steps for each interval; too few give the status "inaccurate".
            By default each interval takes one step, and is subdivided where that is too coarse.
        stochastic: "exact" (Gillespie's method), "binomial" (whole people, in small steps) or
            "diffusion" (the chemical Langevin equation, which is differentiable).
        replicates: How many runs to draw.
        seed: Replicate k of a seed has the same random numbers under every policy.
        keep: To save memory under chance: `["costs"]` keeps each replicate's numbers but no
            series, and `[]` only the means and probabilities.

    Returns:
        A `Result` or, under chance, a `StochasticResult`.

    Example:
        >>> import jax
        >>> import epijax as ej
        >>> problem = ej.models.sir_icu()
        >>> def peak(beta):
        ...     run = ej.simulate(problem.replace(beta=beta))
        ...     return problem.parameters["cap"] * (1 + run.violations["icu"])
        >>> print(f"{peak(0.18):.4f} {jax.grad(peak)(0.18):.3f}")
        0.0835 1.270
    """
    integrator = choose_integrator(solver, steps)
    problem = as_floats(check_problem(problem))
    draws = choose_draws(stochastic, solver, replicates, seed)
    schedule = as_schedule(problem, policy).with_pulses(as_pulses(problem, pulses))
    if schedule.pulses and (wrong := pulse_errors(problem, schedule.pulses, schedule.time[-1])):
        raise InputError(wrong[0])
    if draws is not None:
        process = check_process(with_decisions(problem, schedule.decisions), stochastic, steps)
        return simulate_by_chance(process, problem, schedule, draws, keep)
    refuse_without_chance(keep=keep)
    run = _simulate_with_ages if problem.model.age_grids else simulate_schedule
    return tidied(run(integrator, problem, schedule))


def simulate_on_grid(problem: Problem, policy: PolicyLike) -> Result:
    """`simulate` on the problem's own age grid, which is neither checked nor refined."""
    problem = as_floats(problem)
    return tidied(simulate_schedule(Integrator(), problem, as_schedule(problem, policy)))


def choose_integrator(solver: Solver = "tsit5", steps: int | None = None) -> Integrator:
    """Check the options of `simulate`."""
    return Integrator(
        check_solver(solver), None if steps is None else check_int("steps", steps, 1, MAX_STEPS)
    )


def choose_draws(
    stochastic: Any = None, solver: Solver = "tsit5", replicates: Any = REPLICATES, seed: Any = 0
) -> Draws | None:
    """Check the options of `simulate` under chance. None if there is none."""
    draws = Draws.of(replicates, seed)
    if stochastic is None:
        given = {"replicates": draws.replicates != REPLICATES, "seed": draws.seed != 0}
        refuse_without_chance(**{name: is_given or None for name, is_given in given.items()})
        return None
    if solver != "tsit5":
        raise InputError("solver: a run under chance has no ODE solver. Leave it unset.")
    return draws


def simulate_schedule(integrator: Integrator, problem: Problem, schedule: Schedule) -> Result:
    """`simulate_on_grid`, for checked arguments."""
    return _as_result(problem, *_run(integrator, problem, schedule))


def _run(integrator: Integrator, problem: Problem, schedule: Schedule) -> tuple[Rollout, Array]:
    arrays, static = split_static(schedule)
    return _simulate(integrator, static, problem, arrays)


def _as_result(*found: Any) -> Result:
    return simulated(*(found if is_traced(found) else jax.device_put(found)))


def _simulate_with_ages(integrator: Integrator, problem: Problem, schedule: Schedule) -> Result:
    run, code = _run(integrator, problem, schedule)
    if is_traced(run) or is_staging():
        return _as_result(problem, run, checked_once(integrator, problem, schedule, run, code))
    finer: list[tuple[Problem, Rollout]] = []
    rerun = rerun_one(integrator, schedule, finer)
    found = confirm_one(problem, run, code, rerun)
    if found.refined:  # a single result need not keep the shape of the first grid
        problem, run = finer[-1]
        run = run._replace(terms=found.run.terms, excess=found.run.excess)
    return _as_result(problem, run, found.code)


def rerun_one(
    integrator: Integrator, schedule: Schedule, log: list[tuple[Problem, Rollout]] | None = None
) -> Rerun:
    """How `confirm` runs a batch of one scenario again. Each run is added to `log`."""

    def rerun(finer: Problem, _: Any) -> tuple[Rollout, Any]:
        problem = take_rows(finer, 0)
        run, code = _run(adaptive(integrator), problem, schedule)
        if log is not None:
            log.append((problem, run))
        return repeat_rows((run, code), 1)

    return rerun


def checked_once(
    integrator: Integrator,
    problem: Problem,
    schedule: Schedule,
    run: Rollout,
    code: Array,
    tolerance: float | None = None,
) -> Array:
    """The status of a traced run with ages, whose grid can be checked but not refined.

    With a `tolerance`, the constraints must also hold to that.
    """
    arrays, static = split_static(schedule)
    problem, arrays, run = jax.lax.stop_gradient((problem, arrays, run))
    fine, fine_code = _simulate(adaptive(integrator), static, halved(problem), arrays)
    _, agrees, uncertainty = compare(problem.model, run, fine, tolerance=tolerance or ACCURACY)
    if tolerance is not None:
        agrees &= jnp.all(jnp.array(run.violations) + uncertainty <= tolerance)
    fails = (code <= int(Status.OPTIMAL)) & ~(agrees & (fine_code == Status.OK))
    return jnp.where(fails, int(Status.INACCURATE), code)


def adaptive(integrator: Integrator) -> Integrator:
    """For a finer age grid, on which the same fixed steps may be unstable."""
    return dataclasses.replace(integrator, steps=None)


def _simulate_one(
    integrator: Integrator, static: Static, problem: Problem, arrays: Schedule
) -> tuple[Rollout, Array]:
    return rollout_with_status(integrator, problem, static.join(arrays))


def rollout_with_status(
    integrator: Integrator, problem: Problem, schedule: Schedule, series: bool = True
) -> tuple[Rollout, Array]:
    """A rollout and its status. Without `series`, it has the last state alone."""
    problem = with_decisions(problem, schedule.decisions)
    run = rollout(integrator, with_pulse_term(problem, schedule.pulses), schedule, series)
    valid = is_valid(problem)
    for holds, _ in pulse_requirements(problem, schedule.pulses, schedule.time[-1]):
        valid &= holds
    # Fixed steps can blow up where the model does not.
    failure = Status.INVALID if integrator.steps is None else Status.INACCURATE
    code = jnp.select(
        [~valid, ~run.finite, ~run.accurate],
        [int(Status.INVALID), int(failure), int(Status.INACCURATE)],
        int(Status.OK),
    )
    return run.voided(code == Status.INVALID), code


_simulate = Fused(_simulate_one, static=2)
