"""`optimize(refine=True)`: from an optimum on the grid to the one in continuous time."""

import dataclasses

from ..evidence.cut import cut_at_switches
from ..evidence.examine import examine
from ..evidence.prices import Prices
from ..evidence.sharpen import accuracy, sharpen
from ..integrate.attempt import Integrator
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
    found = examine(problem, solved.run, Prices.of(problem, solved.optimum))
    clean = simulate_schedule(Integrator(), problem, cut_at_switches(found))
    refined = as_result(problem, solved)
    # Cutting at the switches changes the plan a little, so the replay has the last word.
    size = sum(abs(term) for term in refined.terms.values())
    if (
        clean.ok
        and abs(clean.cost - refined.cost) <= 2 * accuracy() * size
        and clean.max_violation <= max(float(refined.max_violation), min(tolerance, 5 * accuracy()))
    ):
        refined = dataclasses.replace(refined, _run=clean._run)
    return dataclasses.replace(refined, _optima=plan._optima, _note="" if settled else _UNSETTLED)
