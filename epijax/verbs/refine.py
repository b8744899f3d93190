"""`optimize(refine=True)`: from an optimum on the grid to the one in continuous time."""

import dataclasses

import numpy as np

from ..evidence.sharpen import accuracy, cut_at_switches, sharpen
from ..integration.interval import Integrator
from ..results.result import Result
from .optimize import as_result
from .pontryagin import solved_near
from .simulate import simulate_schedule

_UNSETTLED = (
    "Refinement stopped before the cost and the switch times had settled, so a finer grid may "
    "still be a little cheaper."
)


def refine_plan(plan: Result, tolerance: float) -> Result:
    problem = plan.problem
    solved, settled = sharpen(problem, solved_near(plan), tolerance)
    grid = np.arange(problem.intervals + 1) / problem.intervals
    clean = simulate_schedule(Integrator(), problem, cut_at_switches(problem, solved, grid))
    refined = as_result(problem, solved)
    # Cutting at the switches changes the plan a little, so the replay has the last word.
    size = sum(abs(term) for term in refined.terms.values())
    if (
        clean.ok
        and abs(clean.cost - refined.cost) <= 2 * accuracy() * size
        and clean.max_violation <= max(refined.max_violation, min(tolerance, 5 * accuracy()))
    ):
        refined = dataclasses.replace(refined, _run=clean._run)
    return dataclasses.replace(refined, _optima=plan._optima, _note="" if settled else _UNSETTLED)
