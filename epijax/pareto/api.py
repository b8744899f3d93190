"""`tradeoff`: how much of one cost must be paid for less of another."""

from ..checks import check_int
from ..errors import InputError, suggest
from ..model.problem import Problem, as_floats
from ..optimization.api import check_options
from ..runtime.blocks import repeat_rows
from ..scenarios.job import check_batch, check_block
from ..status import TOLERANCE, Status
from .epsilon_constraint import EpsilonConstraint, dominated
from .result import ParetoPoint, Tradeoff

_MAX_POINTS = 2000


def tradeoff(
    problem: Problem,
    first: str,
    second: str,
    *,
    points: int = 15,
    tolerance: float = TOLERANCE,
    block: int | None = None,
) -> Tradeoff:
    """The Pareto front of two cost terms, by the epsilon-constraint method.

    For each of several levels epsilon, it solves

        minimise    first + any further cost terms
        subject to  second <= epsilon,  and the problem's own dynamics and constraints

    Unlike a weighted sum, this also finds the non-convex parts of the front. See Miettinen,
    "Nonlinear Multiobjective Optimization".

    Args:
        problem: It needs no weight between the two terms, and no scaling.
        first: The name of the running, terminal or peak cost that is minimised.
        second: The name of the one that is constrained.
        points: How many, with both ends. They are spaced evenly along the front as it is drawn.
        tolerance: As for `optimize`.
        block: How many points are computed at once. The default suits the device.

    Returns:
        The front, from the least `first` to the least `second`. `curve[k]` is the k-th plan, and
        `curve.terms` has the costs at every point.

    Example:
        At one end is the least vaccination that respects the cap, 0.4967 by `models.sir_theory`.
        At the other, vaccination runs at the full rate of 0.01 and there is less illness.

        >>> import epijax as ej
        >>> curve = ej.tradeoff(ej.models.sir_icu(lambda_i=1), "effort", "illness", points=3)
        >>> print(f"{curve.terms['effort'][0]:.3f}", curve.ok.all())
        0.497 True
    """
    problem = check_batch("tradeoff", problem)
    block = check_block(block)
    check_options(problem, tolerance)
    for spec in problem.model.level_specs:
        raise InputError(
            f"controls.{spec.name}: tradeoff takes no levels. Make the second cost a constraint, "
            "and sweep its bound."
        )
    terms = {term.name: term for term in problem.model.terms}
    for name in (first, second):
        if not isinstance(name, str) or name not in terms:
            raise InputError(f"{name!r} is not a cost term. {suggest(str(name), terms)}")
    if first == second:
        raise InputError(f"a trade-off needs two different cost terms, not {first!r} twice.")
    points = check_int("points", points, 2, _MAX_POINTS)

    problem = as_floats(problem)
    found = EpsilonConstraint(problem, terms[second], float(tolerance), block).trace(points)
    plans = ParetoPoint(repeat_rows(problem, len(found.code)), found.run, found.code)
    is_dominated = dominated(found.objectives, found.code) & (found.code == Status.OPTIMAL)
    return Tradeoff(first, second, plans, is_dominated)
