"""`pontryagin`, the arcs and words of any plan, and the derivatives of the optimal cost."""

import contextlib

import numpy as np

from ..configuration import is_double
from ..errors import InputError
from ..ipm.initialization import Start
from ..ipm.restarts import solve_one
from ..ipm.sensitivity import cost_gradient
from ..ipm.solve import WARM, IPMSolution
from ..results.base import code_of
from ..results.result import Result, check_single, is_optimized, kkt_point_of, rollout_of
from ..status import TOLERANCE, Status
from .arcs import Arc, arcs_by_value
from .conditions import Conditions, evaluate_conditions
from .multipliers import Multipliers, degenerate_constraints
from .result import GAP_TOLERANCE, PontryaginReport
from .words import describe_plan

_TRACED = "arcs, reports and sensitivities cannot be traced. Use jax.grad there."
NO_COSTATES = (
    "a plan with levels cannot change by a little, so it has no costates, shadow prices or "
    "sensitivities. Sweep the parameter and compare the costs, or give the control min and max in "
    "place of its levels."
)


def pontryagin(result: Result, *, tolerance: float = GAP_TOLERANCE) -> PontryaginReport:
    """Check a plan against Pontryagin's minimum principle.

    With the running cost L, the dynamics f and the costates p, an optimal plan satisfies

        H = L + p . f,    p' = -dH/dx,    p(T) = d(terminal cost)/dx
        u(t) minimises H within the bounds
        multiplier * slack = 0 for each constraint
        d cost / dT = 0, if the horizon T is free and not at an end of its range

    Constraints enter H and p with their multipliers, as in Hartl, Sethi and Vickson, "A survey of
    the maximum principles for optimal control problems with state constraints". The costates come
    from automatic differentiation. The report's `gap` sums the residuals of the last three lines.
    Decisions are held at their values, and controls with levels are refused.

    Args:
        result: One plan from `optimize`, or any run from `simulate`. A run has no multipliers of
            its own, so it is checked with those of the optimum that is found from it.
        tolerance: The largest `gap` that is accepted, relative to the cost.

    Returns:
        A report with the costates, switching functions, Hamiltonian, multipliers, shadow prices
        and arcs. Its status is "ok" or "not_optimal".

    Example:
        The exact optimum, from `models.sir_theory`, stops vaccinating on day 49.67.

        >>> import epijax as ej
        >>> report = ej.pontryagin(ej.optimize(ej.models.sir_icu()))
        >>> print(report.status, [(arc.kind, round(arc.end)) for arc in report.arcs["v"]])
        ok [('upper', 50), ('lower', 400)]
    """
    return PontryaginReport(conditions_of(result), tolerance)


def arcs_of(result: Result) -> dict[str, list[Arc]]:
    """See `Result.arcs`."""
    return _arcs_and_conditions(result)[0]


def describe(result: Result) -> str:
    """See `Result.describe`."""
    return describe_plan(result.problem, rollout_of(result), *_arcs_and_conditions(result))


def _arcs_and_conditions(result: Result) -> tuple[dict[str, list[Arc]], Conditions | None]:
    """Only the continuous controls of an optimum need costates to tell their arcs apart."""
    problem, run = _check_numbers(result, "arcs").problem, rollout_of(result)
    if _is_optimum(result) and problem.model.controls and not problem.model.level_specs:
        with contextlib.suppress(InputError):  # where the report is refused, the values remain
            conditions = conditions_of(result)
            return PontryaginReport(conditions).arcs, conditions
    names = enumerate(problem.model.controls)
    return {name: arcs_by_value(problem, run, which) for which, name in names}, None


def _check_numbers(result: Result, wanted: str) -> Result:
    check_single(result, _TRACED)
    if code_of(result) in (Status.INVALID, Status.INACCURATE):
        raise InputError(f"this result is {result.status}, so it has no {wanted}. {result.message}")
    return result


def conditions_of(result: Result) -> Conditions:
    """The conditions along one plan. Without a cost or an optimum, the multipliers are zero."""
    problem, run = _check_numbers(result, "costates").problem, rollout_of(result)
    model, multipliers, saving = problem.model, Multipliers.none(), 0.0
    if model.level_specs:
        raise InputError(NO_COSTATES)
    if run.pulses:
        raise InputError("the report does not cover pulses. Simulate without them.")
    # H judges one interval at a time, so it misses a gain from a decision, or from a gentle change.
    is_coupled = bool(model.terms and (model.decisions or model.lagged))
    if model.constraints or model.terms_of("peak") or is_coupled:
        if not (model.control_specs or model.decisions or problem.free_horizon):
            raise InputError("without a control, constraints have no multipliers. Add a control.")
        solved = solved_near(result)
        multipliers = Multipliers.of(problem, solved.kkt_point)
        if solved.code != Status.OPTIMAL or not model.terms:
            multipliers = Multipliers(multipliers.nodes, *map(np.zeros_like, multipliers[1:]))
        if is_coupled and solved.code == Status.OPTIMAL:
            saving = float(sum(run.terms) - sum(solved.run.terms))
        elif is_coupled and result.max_violation <= TOLERANCE:
            raise InputError(
                "no optimum was found from this plan, so there is nothing to check it against. "
                "See what optimize says of the problem."
            )
    conditions = evaluate_conditions(problem, run, multipliers, _is_optimum(result))
    return conditions._replace(saving=saving)


def sensitivities(result: Result) -> dict[str, float]:
    """See `Result.sensitivities`."""
    check_single(result, _TRACED)
    if not is_optimized(result):
        raise InputError("sensitivities belong to an optimum. For a simulation, use jax.grad.")
    model = result.problem.model
    if model.level_specs:
        raise InputError(NO_COSTATES)
    names = [name for name in model.parameters if name not in model.decisions]
    if not _is_optimum(result) or (solved := solved_near(result)).code != Status.OPTIMAL:
        return dict.fromkeys(names, np.nan)
    gradient = cost_gradient(result.problem, solved.kkt_point)
    degenerate = degenerate_constraints(result.problem, rollout_of(result))
    bounds = (name for constraint in degenerate for name in constraint.bound.names)
    unknown = model.start_inputs | model.unresolved_dates | model.inputs(bounds)
    return {name: np.nan if name in unknown else float(gradient[name]) for name in names}


def solved_near(result: Result) -> IPMSolution:
    """The optimum behind a plan: kept from `optimize`, or found from the plan on its own grid."""
    run = rollout_of(result)
    if (point := kkt_point_of(result)) is not None:
        return IPMSolution(run, code_of(result), result.iterations, False, point)
    time = np.asarray(run.time)
    used = np.flatnonzero(np.diff(time) > 0)
    controls = np.reshape(run.controls, (len(run.controls), len(time) - 1)).T[used]
    relative_mu = (1e-7 if is_double() else 1e-4) if _is_optimum(result) else WARM
    start = Start.at(np.append(time[used], time[-1]) / time[-1], controls, time[-1], relative_mu)
    return solve_one(result.problem, start, TOLERANCE)


def _is_optimum(result: Result) -> bool:
    return bool(code_of(result) == Status.OPTIMAL)
