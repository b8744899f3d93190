"""Label each interval of a control with the kind of arc that it belongs to.

A control in which H is affine is labelled by its position in its range and the sign of dH/du, since
the barrier holds it slightly off a bound whose multiplier is small. Any other control is labelled
by where one Newton step on H would take it, unless `previous` ties it to its neighbours. All
thresholds are empirical.
"""

import numpy as np

from ..configuration import is_double
from ..ipm.mesh_refinement import default_accuracy
from ..model.specs import CostTerm
from .conditions import Conditions
from .indifference import confirm_indifference
from .positions import label_by_value, settings_of


def bounds_of(conditions: Conditions, which: int) -> tuple[float, float]:
    return settings_of(conditions.problem, which)[:2]


def is_lagged(conditions: Conditions, which: int) -> bool:
    """Whether a cost or a constraint reads this control's previous value."""
    return conditions.problem.model.controls[which] in conditions.problem.model.lagged


def is_affine(conditions: Conditions, which: int) -> bool:
    """Whether H is affine in this control all along the plan, and the control is free to jump."""
    if is_lagged(conditions, which):
        return False
    intervals = conditions.intervals
    nonlinearity = np.abs(intervals.curvature) * (intervals.high - intervals.low) ** 2
    return bool(np.all(nonlinearity[:, which] <= 1e-9 * intervals.influence[:, which]))


def active_constraints(conditions: Conditions) -> np.ndarray:
    """On which intervals each peak or path constraint is active: (intervals, path parts).

    It must be near its bound and have a positive multiplier, since a plan may run just below it.
    """
    model, run, values = conditions.problem.model, conditions.run, conditions.samples.path_values
    levels, sizes = np.zeros((2, values.shape[-1]))
    for k, part in enumerate(model.path_parts):
        if isinstance(part, CostTerm):
            levels[k] = run.terms[model.terms.index(part)]
            sizes[k] = abs(levels[k])
        else:
            sizes[k] = run.sizes[model.constraints.index(part)]
    weighted = conditions.multipliers.at_start + conditions.multipliers.at_end > 0
    close = np.max(values, 1) - levels > -(2e-5 if is_double() else 2e-3) * sizes
    reached = np.zeros((len(conditions.intervals.gap), len(levels)), bool)
    np.logical_or.at(reached, conditions.interval, weighted & close)
    return reached


def label_intervals(conditions: Conditions, which: int) -> np.ndarray:
    """The kind of arc that each interval of an optimum, taken alone, belongs to.

    The intervals of least influence are "indifferent" as long as their total is negligible. So is a
    run of negligible influence that is between the bounds, or on the wrong one. Simulation must
    confirm both; where it does not, dH/du = 0 leaves the control free in the "interior".
    """
    data, time = conditions.intervals, conditions.time
    u, gradient, influence = (x[:, which] for x in (data.controls, data.gradient, data.influence))
    low, high = data.low[:, which], data.high[:, which]
    least, most = bounds_of(conditions, which)
    position, affine = (u - least) / (most - least or 1.0), is_affine(conditions, which)
    margin = 1e-9 if is_double() else 1e-4
    if affine:
        presses = np.abs(gradient) * (high - low) > 1e-3 * influence
        lower = (position < 1e-3) | (presses & (gradient > 0) & (position < 0.1))
        upper = (position > 1 - 1e-3) | (presses & (gradient < 0) & (position > 0.9))
    else:
        position = newton_position(conditions, which)
        lower, upper = position <= margin, position >= 1 - margin
    labels = np.where(lower, "lower", np.where(upper, "upper", "interior")).astype(object)
    if is_lagged(conditions, which):
        labels = label_by_value(conditions.problem, conditions.run, which)
    by_position, between = labels.copy(), (labels == "interior") & (high > low)
    labels[between] = "singular" if affine else "interior"
    active = active_constraints(conditions)[:, _steered_parts(conditions, which)].any(1)
    labels[between & active] = "boundary"
    density = influence / np.maximum(np.diff(time), 1e-30) * time[-1]
    order, spent = np.argsort(density), np.zeros(len(density))
    spent[order] = np.cumsum(influence[order])
    negligible = default_accuracy() * conditions.size
    labels[(density <= negligible) & (spent <= negligible / 100) & (high > low)] = "indifferent"
    wrong = np.where(labels == "lower", gradient < 0, (labels == "upper") & (gradient > 0))
    between = np.isin(labels, ("singular", "indifferent")) | (wrong & (high > low) & affine)
    runs = np.cumsum(np.diff(between, prepend=False))
    stake = np.bincount(runs, influence)[runs]
    borders = np.bincount(runs, between & np.isin(labels, ("singular", "indifferent")))[runs] > 0
    labels[between & borders & (stake <= negligible)] = "indifferent"
    claimed = labels == "indifferent"
    refuted = claimed & ~confirm_indifference(conditions, which, claimed)
    return np.where(refuted, by_position, labels)


def newton_position(conditions: Conditions, which: int) -> np.ndarray:
    """Where in its range, or beyond, one Newton step on H would take a control."""
    intervals, (least, most) = conditions.intervals, bounds_of(conditions, which)
    free = (intervals.curvature[:, which] > 0) & (intervals.high > intervals.low)[:, which]
    gradient, curvature = intervals.gradient[:, which], intervals.curvature[:, which]
    step = np.divide(gradient, curvature, np.zeros(len(free)), where=free)
    return (intervals.controls[:, which] - step - least) / (most - least or 1.0)


def _steered_parts(conditions: Conditions, which: int) -> list[bool]:
    """Which peaks and path constraints this control can hold: all but those on other controls."""
    model, answers = conditions.problem.model, []
    for part in model.path_parts:
        formulas = [part.formula] if isinstance(part, CostTerm) else [part.quantity, part.bound]
        own = model.inputs(name for f in formulas for name in f.names) & set(model.controls)
        answers.append(not own or model.controls[which] in own)
    return answers
