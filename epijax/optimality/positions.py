"""Label each interval of a control by its values alone, where costates have nothing to add."""

from typing import Any, NamedTuple

import numpy as np

from ..configuration import is_double
from ..integrate.rollout import Rollout, along
from ..model.formula import previous_name
from ..model.problem import Problem


class ControlRange(NamedTuple):
    min: float
    max: float
    rest: float


def settings_of(problem: Problem, which: int) -> ControlRange:
    model, parameters = problem.model, problem.parameters
    return ControlRange(
        *(float(model.setting(name, parameters)[which]) for name in ControlRange._fields)
    )


def label_by_value(problem: Problem, run: Rollout, which: int) -> np.ndarray:
    """ "lower", "upper" or "interior"; or "rising" or "falling" as fast as a constraint allows."""
    u, (least, most, _) = np.asarray(run.controls[which]), settings_of(problem, which)
    # An optimiser's barrier can hold a control a little off its bound.
    margin = max(1e-4 * np.ptp(u), (1e-9 if is_double() else 1e-4) * (most - least))
    lower, upper = u <= least + margin, u >= most - margin
    labels = np.where(lower, "lower", np.where(upper, "upper", "interior")).astype(object)
    if limits := limits_on_change(problem, run, which):
        name = previous_name(problem.model.controls[which])
        change = u - _at_starts(problem, run, lambda scope: scope[name])
        limited = np.any(list(limits.values()), 0) & (labels == "interior")
        labels[limited & (change > margin)] = "rising"
        labels[limited & (change < -margin)] = "falling"
    return labels


def limits_on_change(problem: Problem, run: Rollout, which: int) -> dict[str, np.ndarray]:
    """For each path constraint that reads this control's previous value: where it is just met."""
    model, found = problem.model, {}
    for constraint, size in zip(model.constraints, run.sizes, strict=True):
        read = model.inputs([*constraint.quantity.names, *constraint.bound.names])
        if constraint.kind == "path" and previous_name(model.controls[which]) in read:
            excess = _at_starts(problem, run, constraint.excess)
            found[constraint.name] = np.abs(excess) <= 2e-3 * float(size)
    return found


def _at_starts(problem: Problem, run: Rollout, read: Any) -> np.ndarray:
    return np.asarray(along(problem, read, run.time, run.states, run.controls))[:-1]
