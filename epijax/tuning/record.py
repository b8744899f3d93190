"""`TuningRecord`: the data behind a `Tuned`, and the message that says how the tuning ended."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.model import Scope
from ..model.policy import Stepwise, taken_by
from ..model.problem import Problem, input_errors, with_decisions
from ..model.time_grid import even_times, has_started
from ..policies.bounded import nearest
from ..results.messages import unconfirmed_in_age
from ..runtime.blocks import take_rows
from ..runtime.trees import Static
from ..scenarios.broadcast import Scenarios, broadcast_problem, single_numbers
from ..status import Status
from .verification import TuningOutcome


class TuningRecord(eqx.Module):
    """The outcome of a tuning, and what was asked for."""

    outcome: TuningOutcome
    skeleton: Static = eqx.field(static=True)
    is_plan: bool = eqx.field(static=True)  # the policy is handed back as a `Stepwise`
    risk: str = eqx.field(static=True)
    probability: float = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def plan(self, problem: Problem) -> Stepwise:
        """The schedule of a timetable, with each control at rest until a scenario lets it start."""

        def one(problem: Problem, arrays: Any, starts: Array) -> Stepwise:
            timetable = self.skeleton.join(arrays)
            model, taken = problem.model, taken_by(timetable)
            plan = timetable(with_decisions(problem, taken))
            values, grid = dict(plan.values), even_times(problem)
            rests = model.setting("rest", problem.parameters)
            for name, rest, start in zip(model.controls, rests, starts, strict=True):
                if name in values:
                    first = jnp.where(has_started(grid, start), grid, jnp.inf).min()
                    waits = ~has_started(plan.time[:-1], start) & has_started(first, plan.time[1:])
                    values[name] = jnp.where(waits, rest, values[name])
            scope = Scope(model, problem.parameters)
            for spec in (spec for spec in model.level_specs if spec.name in values):
                # A strength gives a level only to within rounding.
                values[spec.name] = nearest(values[spec.name], list(map(scope.of, spec.levels)))
            return Stepwise(plan.time, values, decisions=taken)

        for _ in np.shape(self.outcome.code):
            one = jax.vmap(one)
        return one(problem, self.outcome.arrays, self.outcome.rollouts.starts.min(-2))

    def message(self, problem: Problem, scenarios: Scenarios) -> str:
        """Of one tuning."""
        worst = np.asarray(self.outcome.rollouts.worst)
        count, violated = len(worst), int(np.sum(worst > self.tolerance))
        where = "the one scenario" if count == 1 else f"all {count:,} scenarios"
        where = f"{count - violated:,} of the {count:,} scenarios" if violated else where
        summary = f" It satisfies the constraints in {where}." if problem.model.constraints else ""
        if violated:
            summary += f" The worst of the others violates one by {100 * float(worst.max()):.3g}%."
        if np.isfinite(rival := float(self.outcome.rival)):
            summary += f" Another start ended at a local optimum that costs {rival:.6g}."
        if np.isfinite(relaxed := float(self.outcome.relaxed_cost)):
            summary += f" With any values between the levels, the cost could be {relaxed:.6g}."
        match Status(int(self.outcome.code)):
            case Status.OPTIMAL if self.outcome.is_exhaustive:
                return f"The best of all plans with these levels, each of which was run.{summary}"
            case Status.OPTIMAL:
                return f"A local optimum of its kind, verified by adaptive integration.{summary}"
            case Status.OK:
                return f"Verified by adaptive integration; a better policy may exist.{summary}"
            case Status.INFEASIBLE:
                return self._why_infeasible(problem, scenarios)
            case Status.INVALID:
                k = int(np.argmin(self.outcome.rollouts.finite))
                return f"{_name(scenarios, k)} cannot be run. {_why_invalid(problem, scenarios, k)}"
            case Status.INACCURATE if problem.model.age_grids and self.outcome.error_ratio <= 1:
                return unconfirmed_in_age(problem)
            case Status.INACCURATE:
                return (
                    "The policy could not be verified by adaptive integration. Raise steps, or "
                    "leave it unset outside jit and vmap. If it is unset, the model is stiff or "
                    "discontinuous in its state: slow down its fastest rates."
                )
        return (
            "Tuning stopped before the first-order conditions held, with an optimality gap of "
            f"{float(self.outcome.gap):.2g} times the cost; this is its last policy, not an "
            f"optimum.{summary} Raise iterations, or use the default optimizer."
        )

    def _why_infeasible(self, problem: Problem, scenarios: Scenarios) -> str:
        rollouts, violation = self.outcome.rollouts, self.outcome.score.violation
        if (outside := rollouts.bound_violation.max()) >= violation:
            return (
                f"A control leaves its bounds by {100 * outside:.3g}% of its range. Keep it "
                "inside by construction, as low + (high - low) * jax.nn.sigmoid(x) does."
            )
        k, probability = int(np.argmax(rollouts.worst == violation)), self.probability
        worst = problem.model.constraints[int(np.argmax(rollouts.violations[k]))]
        where = "every scenario" if probability == 1 else f"{100 * probability:g}% of the scenarios"
        return (
            f"No policy of this kind was found that satisfies the constraints in {where}. "
            f"{_name(scenarios, k)} still violates {worst.name!r} ({worst}) by "
            f"{100 * float(violation):.3g}%. Relax the constraint, widen a control's bounds, "
            "lower the probability, or try a feedback rule. A sweep of optimize shows which "
            "scenarios are infeasible even by themselves."
        )


def _name(scenarios: Scenarios, k: int) -> str:
    values = [
        f"{name}={float(column[k]):.6g}" for name, column in single_numbers(scenarios).items()
    ]
    shown = ", ".join(values[:6]) + (", ..." if len(values) > 6 else "")
    return f"Scenario {k}" + f" ({shown})" * bool(values) if scenarios else "The problem"


def _why_invalid(problem: Problem, scenarios: Scenarios, k: int) -> str:
    if scenarios:
        problem = take_rows(broadcast_problem(problem, take_rows(scenarios, slice(k, k + 1))), 0)
    return " ".join(input_errors(problem)[:1]) or (
        "Its state, a cost or a constraint is not finite. Look for a division by zero, the log or "
        "root of a negative number, or unbounded growth."
    )
