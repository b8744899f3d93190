"""Constraints with a margin: each bound on the state is tightened by a share of its size."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..model.problem import Problem, as_floats, with_fields

_MARGIN = "tuning margin"  # among the parameters, under a name that no user's can have


def with_margin(scenarios: Problem, margin: float) -> Problem:
    column = as_floats(np.full(np.shape(scenarios.horizon), margin))
    return with_fields(scenarios, parameters={**scenarios.parameters, _MARGIN: column})


def tightened(problem: Problem, violations: Sequence[Any]) -> Sequence[Any]:
    """The relative `violations` of the problem's constraints, with its margin if it has one."""
    if _MARGIN not in problem.parameters:
        return violations
    model, margin = problem.model, problem.parameters[_MARGIN]
    return [
        g + margin if model.reads_state(constraint) and not constraint.is_equality else g
        for constraint, g in zip(model.constraints, violations, strict=True)
    ]
