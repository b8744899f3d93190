"""The cheapest plan that IPOPT finds and the replay confirms."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .ipopt import Ipopt, Plan
from .problem import Document, Problem
from .replaying import replay

_STARTS = (0.3, 0.9, 0.05, 0.6)
_STEPS = (1, 2, 4, 8, 16, 32, 64, 128)


class Search:
    """For documents that differ from the first only in their parameters and horizon."""

    def __init__(self, like: Document) -> None:
        self._solver = functools.cache(lambda steps: Ipopt(_timed(like), steps, max_iter=300))

    def best(self, document: Document, tolerance: float = 1e-3) -> Plan | None:
        """The best of several starts, each refined until its cost and limits hold in the replay.

        `tolerance` is the share of its bound by which a limit may be passed.
        """
        numbers, refined, confirmed = _timed(document)["parameters"], [], []
        # One step an interval may be unstable, so a failure there does not yet mean infeasible.
        for coarsest in (1, 4, 16):
            seen, infeasible = [], 0
            for start in _STARTS:
                plan = self._solver(coarsest).solve(numbers, start)
                infeasible += plan.status == "Infeasible_Problem_Detected"
                if coarsest > 1 and infeasible == 2 and not seen:
                    return None
                if not plan.success or _is_among(plan, seen):
                    continue
                seen.append(plan)
                for steps in _STEPS[_STEPS.index(coarsest) :]:
                    # Solving again also rescales by the optimum, which can be far from the start.
                    again = self._solver(steps).solve(numbers, plan)
                    plan = again if again.success else plan
                    if plan.steps != steps or _is_among(plan, refined):
                        break
                    refined.append(plan)
                    if _confirmed(document, plan, tolerance):
                        confirmed.append(plan)
                        break
            if confirmed:
                return _or_nothing(document, min(confirmed, key=lambda plan: plan.cost), tolerance)
        return None


def best_known(document: Document, tolerance: float = 1e-3) -> Plan | None:
    """`Search.best` of one problem."""
    return Search(document).best(document, tolerance)


def nearest_optimum(document: Document, time: Any, controls: Mapping[str, Any]) -> Plan:
    """IPOPT from a given plan, with so little barrier that it stays if that is a local optimum."""
    pushes = ("mu_init", "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
    solver = Ipopt(document, 8, mu_strategy="monotone", **dict.fromkeys(pushes, 1e-7))
    arrays = {name: np.asarray(values) for name, values in controls.items()}
    return solver.solve(start=Plan(True, math.nan, np.asarray(time), arrays, 0, "given", 8))


def _is_among(plan: Plan, others: list[Plan]) -> bool:
    alike = (other.cost for other in others if other.steps == plan.steps)
    return any(math.isclose(plan.cost, cost, rel_tol=1e-7) for cost in alike)


def _timed(document: Document) -> Document:
    """The same problem, with its horizon among the parameters."""
    horizon = document["time"]["horizon"]
    ends = horizon if isinstance(horizon, dict) else {"max": horizon}
    named = {end: f"horizon_{end}_" for end in ends}
    return {
        **document,
        "parameters": document.get("parameters", {}) | {named[end]: ends[end] for end in ends},
        "time": document["time"] | {"horizon": named if ends is horizon else named["max"]},
    }


def _confirmed(document: Document, plan: Plan, tolerance: float) -> bool:
    try:
        run = replay(document, plan.time, plan.controls, plan.decisions)
    except ArithmeticError:
        return False
    return math.isclose(run.cost, plan.cost, rel_tol=1e-5) and run.max_violation <= tolerance


def _or_nothing(document: Document, plan: Plan, tolerance: float) -> Plan:
    """No intervention, if that is cheaper: an interior point only approaches a cost of zero."""
    problem = Problem(document)
    _, _, rest, _ = problem.control_settings(problem.parameters)
    idle = {c: np.full(problem.intervals, u) for c, u in zip(problem.controls, rest, strict=True)}
    try:
        run = replay(document, plan.time, idle, plan.decisions)
    except ArithmeticError:
        return plan
    better = run.cost < plan.cost and run.max_violation <= tolerance
    return replace(plan, cost=run.cost, controls=idle) if better else plan
