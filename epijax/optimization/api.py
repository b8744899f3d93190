"""`optimize`: solve the optimal control problem, for one scenario or as the job of a sweep."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import jax
import numpy as np

from ..checks import is_number
from ..configuration import is_double, is_staging, is_traced
from ..discrete.solve import solve_with_levels
from ..errors import InputError, suggest
from ..ipm.initialization import Start
from ..ipm.multistart import interleave
from ..ipm.restarts import RestartSolver
from ..ipm.sensitivity import solve_differentiable, without_unresolved_dates
from ..ipm.solve import IPMSolution
from ..ipm.watch import current_watch, watched
from ..model.policy import PolicyLike
from ..model.problem import Problem, as_floats, check_problem
from ..results.base import code_of
from ..results.messages import INTERRUPTED
from ..results.result import Result, with_note
from ..runtime.blocks import repeat_rows, take_rows
from ..scenarios.broadcast import Scenarios
from ..scenarios.job import Advance, Batch, Job
from ..status import TOLERANCE, Status
from .age_refinement import confirm_each, solve_confirmed
from .pilot import effort_for
from .screening import screened_starts
from .search import Effort, Search
from .warm_start import all_starts, as_start

METHODS = ("interior-point", "forward-backward")


def optimize(
    problem: Problem,
    *,
    start: Result | PolicyLike = None,
    starts: int | Sequence[Result | PolicyLike] | None = None,
    tolerance: float = TOLERANCE,
    refine: bool = False,
    method: Literal["interior-point", "forward-backward"] = "interior-point",
    progress: bool | None = None,
) -> Result:
    """Find an optimal open-loop plan: the best local optimum from several starts.

    With the state x, the controls u and the horizon T, the problem is

        minimise    ∫ L(t, x, u) dt  +  Phi(x(T))  +  sum_k max_t P_k(t, x, u)
        subject to  x' = f(t, x, u),  x(0) = x0         the model and its initial state
                    min <= u(t) <= max                  the bounds of each control
                    u(t) = rest for t < start           a control that starts late
                    g(t, x, u) <= 0 for all t           path constraints
                    ∫ h(t, x, u) dt <= b                integral constraints
                    psi(x(T)) <= 0                      terminal constraints

    L, Phi and P_k are the running, terminal and peak costs, and time runs from 0 to T. The controls
    are constant on each of `problem.intervals` equal intervals. If the horizon is a range, T is
    optimised within it too, and so are the problem's decisions. Integral and terminal constraints
    may be equations.

    If a control has levels, that problem is the relaxation, whose cost is the result's
    `relaxed_cost`, and a search for the best plan with levels follows. Its status is "optimal" only
    if every such plan was tried, and otherwise "ok".

    The method is a primal-dual interior-point method with a Riccati recursion, after Rao, Wright
    and Rawlings, "Application of interior-point methods to model predictive control", or with
    conjugate gradients if the model has many states. Without
    `starts`, `refine` and `method`, it works under `jax.jit` and `jax.vmap`, and has first
    derivatives in forward and reverse mode. A stiff model gets implicit steps by itself, except
    under `jax.jit` and `jax.vmap`.

    Args:
        problem: What to solve. Nothing needs scaling.
        start: A result or any policy to begin from. The default is the middle of each range.
        starts: How many starts to solve in full, or a list of them. The result is the best, and
            its `optima` are the distinct local optima found. By default several are tried roughly,
            and the promising ones in full; but only one with `start`, or under `jit` and `vmap`.
        tolerance: The largest violation allowed at any time, relative to the constraint's bound.
        refine: Continue to the optimum in continuous time, with switches off the grid.
        method: "forward-backward" is the classic sweep, for problems without constraints.
        progress: Whether a long solve reports on stderr. By default, on a terminal or in a
            notebook. Ctrl-C ends a long solve with the best plan so far.

    Returns:
        The plan, as simulated by the adaptive integrator. Its status is "optimal" only if the KKT
        conditions hold, and that simulation confirms the cost to 1e-5 and the constraints at all
        times. With ages, a finer age grid must confirm them too, the cost to 1e-3 or better. If no
        feasible plan is found, the status is "infeasible" and the result is the plan whose largest
        violation is least.

    Example:
        The least vaccination that keeps prevalence within intensive-care capacity. The exact
        optimum, from `models.sir_theory`, vaccinates at the rate 0.01 for 49.67 days.

        >>> import epijax as ej
        >>> plan = ej.optimize(ej.models.sir_icu())
        >>> print(plan.status, f"{plan.cost:.3f}")
        optimal 0.497
    """
    problem = as_floats(check_problem(problem))
    check_options(problem, tolerance)
    if method not in METHODS:
        raise InputError(f"method: {method!r} is not known. {suggest(method, METHODS)}")
    several = starts is not None and not (isinstance(starts, int) and starts == 1)
    searching = starts is None and start is None and method == METHODS[0]
    traced = is_traced((problem, start)) or is_staging()
    if traced and (several or refine or method != METHODS[0]):
        raise InputError(
            "starts, refine and method cannot be traced. Leave them out under jit, vmap or grad; "
            "the plan's .sensitivities has the derivatives of its cost."
        )
    if method != METHODS[0] and (several or refine):
        raise InputError(f"starts and refine need the method {METHODS[0]!r}. Drop one.")
    _check_method(problem, traced, refine, method)
    if traced:
        start = _start_under_grad(problem, float(tolerance)) if searching else start
        problem, searching = without_unresolved_dates(problem), False
    rivals: list[Any] = []

    def solve(problem: Problem, earlier: Result | None) -> Result:
        first = start if earlier is None else earlier
        if method != METHODS[0]:
            from .forward_backward import optimize_by_sweeps

            return optimize_by_sweeps(problem, first)
        if problem.model.level_specs:
            plan = _with_levels(problem, first, starts if earlier is None else 1, float(tolerance))
        elif (several or searching) and earlier is None:
            plan, rivals[:] = _best_of(problem, start, starts, float(tolerance))
        else:
            plan = _solve_from(problem, first, float(tolerance))
        if refine and plan.ok and not current_watch().is_interrupted:
            from .refinement import refine_plan

            return refine_plan(plan, float(tolerance))
        return plan

    aged = problem.model.age_grids
    with watched(progress) as watch:
        plan = solve_confirmed(problem, solve, float(tolerance)) if aged else solve(problem, None)
    if watch.is_interrupted and not traced:
        plan = _interrupted(plan)
    if not rivals:
        return plan
    note = f"Another local optimum costs {rivals[0]:.6g}; `optima` has all {len(rivals) + 1} found."
    return with_note(plan, note)


def _interrupted(plan: Result) -> Result:
    """An optimum that was confirmed stands. That no plan is feasible has not been shown."""
    if code_of(plan) in (Status.INFEASIBLE, Status.INACCURATE):
        plan = dataclasses.replace(plan, _code=np.int32(Status.NOT_CONVERGED))
    return with_note(plan, INTERRUPTED)


def _check_method(problem: Problem, traced: bool, refine: bool, method: str) -> None:
    model = problem.model
    if traced and model.level_specs:
        raise InputError(
            "the search over levels cannot be traced, and has no derivatives. Use sweep for many "
            "scenarios, and differentiate simulate with the plan's policy."
        )
    used = {
        "levels": model.level_specs,
        "previous(...)": model.lagged,
        "decisions": model.decisions,
    }
    for feature in (name for name, is_used in used.items() if is_used):
        if refine or method != METHODS[0]:
            option = "refine" if refine else f"method={method!r}"
            raise InputError(
                f"{option} does not work on a problem with {feature}. Leave it out; for finer "
                "switches, raise time.intervals."
            )


def _with_levels(problem: Problem, start: Any, starts: Any, tolerance: float) -> Result:
    return best_plans(problem, repeat_rows(problem, 1), start, starts, tolerance)[0]


def _solve_from(problem: Problem, start: Any, tolerance: float) -> Result:
    if problem.model.level_specs:
        return _with_levels(problem, start, 1, tolerance)
    return as_result(problem, solve_differentiable(problem, as_start(problem, start), tolerance))


def check_options(problem: Problem, tolerance: float) -> None:
    """Refuse what `optimize` cannot work on."""
    model = problem.model
    if not (model.control_specs or model.decisions or problem.free_horizon):
        raise InputError(
            "controls: there is nothing to choose. Declare a control or a decision, or simulate."
        )
    if not model.terms and not model.constraints:
        raise InputError("cost: there is nothing to minimise. Declare a cost term.")
    tightest = 1e-6 if is_double() else 1e-3
    if is_traced(tolerance) or not is_number(tolerance) or not tightest <= tolerance <= 0.1:
        raise InputError(
            f"tolerance: expected a number from {tightest:g} to 0.1, not {tolerance!r}."
        )


def refuse_swept_decisions(problem: Problem, columns: Iterable[str]) -> None:
    """The optimiser would overwrite such a column without a word."""
    for name in (n for n in columns if problem.model.pieces_of(n)[0] in problem.model.decisions):
        raise InputError(
            f"scenarios: {name!r} is a decision, which the optimiser chooses. To try given values, "
            "sweep simulate, or declare it as a parameter alone."
        )


def as_result(problem: Problem, solved: IPMSolution) -> Result:
    point = None if is_traced(solved) else solved.kkt_point
    return Result(problem, solved.run, solved.code, solved.iterations.astype(np.int32), point)


def solve_starts(
    batched: Problem, starts: list[Start], tolerance: float, block: int | None = None
) -> IPMSolution:
    """Every start of every scenario, in the order of `interleave`."""
    start = starts[0]
    if len(starts) > 1:
        batched = jax.tree.map(lambda leaf: np.repeat(leaf, len(starts), 0), batched)
        start = interleave(starts)
    return RestartSolver(batched, start, tolerance, block).solve()


def search_best(
    problem: Problem,
    batched: Problem,
    start: Any,
    starts: Any,
    tolerance: float,
    effort: Effort | None = None,
    **settings: Any,
) -> Search:
    """The finished search. Its `solver.best` has the best solution of each scenario of `batched`.

    `effort` replaces the default one, and `settings` are those of `RestartSolver`.
    """
    each = all_starts(problem, batched, start, 1 if starts is None else starts)
    search = Search(RestartSolver(batched, next(each), tolerance, **settings))
    if effort is None:
        effort = Effort.of(problem) if start is None and starts is None else Effort()
    if problem.model.decisions and start is None and starts is None:
        count = 2 * Effort.of(problem).polishes
        each = screened_starts(batched, search.solver.start, count)
        effort = effort if problem.model.controls else Effort()
    search.run(each, effort)
    return search


def best_plans(
    problem: Problem,
    batched: Problem,
    start: Any,
    starts: Any,
    tolerance: float,
    effort: Effort | None = None,
    block: int | None = None,
    advance: Advance = lambda finished: None,
) -> Result:
    """The best plan of each scenario of `batched`, on its own age grid."""
    asked = (problem, batched, start, starts, tolerance, effort)
    if not problem.model.level_specs:
        return as_result(batched, search_best(*asked, block=block, advance=advance).solver.best)
    solved, relaxed = solve_with_levels(search_best(*asked, block=block).solver, advance=advance)
    return dataclasses.replace(as_result(batched, solved), relaxed_cost=relaxed)


def _best_of(problem: Problem, start: Any, starts: Any, tolerance: float) -> tuple[Result, Any]:
    """The best plan, and the costs of the other optima."""
    one = repeat_rows(problem, 1)
    search = search_best(problem, one, start, starts, tolerance, keep_kkt_point=True)
    found, rivals = search.distinct_optima()
    optima = as_result(repeat_rows(problem, len(found.code)), found)
    best = as_result(problem, take_rows(search.solver.best, 0))
    return dataclasses.replace(best, _optima=optima), rivals


def _start_under_grad(problem: Problem, tolerance: float) -> Result | None:
    """Outside `jit` the numbers are known, so a derivative can be that of the plain call's plan."""
    if is_staging() or is_traced(problem := jax.lax.stop_gradient(problem)):
        return None
    problem = as_floats(problem)
    one = repeat_rows(problem, 1)
    search = search_best(problem, one, None, None, tolerance, keep_kkt_point=True)
    return as_result(problem, take_rows(search.solver.best, 0)) if search.improved else None


def _pilot(
    problem: Problem, columns: Scenarios, block: int | None, options: dict[str, Any]
) -> dict[str, Any]:
    plain = all(options.get(name) is None for name in ("start", "starts"))
    if not plain or options.get("refine") or options.get("method", METHODS[0]) != METHODS[0]:
        return {}
    check_options(problem, tolerance := options.get("tolerance", TOLERANCE))
    return {"effort": effort_for(problem, columns, tolerance, block)}


def _optimize_all(
    batch: Batch,
    start: Any = None,
    starts: Any = None,
    tolerance: float = TOLERANCE,
    refine: bool = False,
    method: str = METHODS[0],
    effort: Effort | None = None,
) -> Result:
    if refine or method != METHODS[0]:
        raise InputError(
            "refine and method work on one scenario at a time. Sweep first, then call "
            "optimize(plans[k].problem, start=plans[k], refine=True)."
        )
    check_options(batch.problem, tolerance)
    refuse_swept_decisions(batch.problem, batch.varied)
    batched, settings = batch.scenarios, (tolerance, effort, batch.block, batch.advance)
    plans = best_plans(batch.problem, batched, start, starts, *settings)
    plans = dataclasses.replace(plans, _varied=batch.varied)
    if batched.model.age_grids:
        return confirm_each(plans, functools.partial(_solve_from, tolerance=tolerance), tolerance)
    return plans


OPTIMIZE = Job(optimize, _optimize_all, (256, 2048), (4096, 16384), optimizes=True, pilot=_pilot)
