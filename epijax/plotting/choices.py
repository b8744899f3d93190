"""Levels, decisions and dates of one scenario, as its description and its figures state them.

This does not load Matplotlib.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..configuration import is_double
from ..integrate.step import ControlInterval
from ..ipm.dates import chosen_switches, nearest_to_switches
from ..model.calendar import DAYS_IN
from ..model.model import INITIAL_TIME, Parameters, Scope, base_name
from ..model.problem import Problem

# Not from the locale, since the sentences around them are English.
_MONTHS = (
    *("January", "February", "March", "April", "May", "June", "July"),
    *("August", "September", "October", "November", "December"),
)


def levels_of(problem: Problem) -> dict[str, np.ndarray]:
    """The levels of each control that has them, in rising order, after any scenario axis."""
    model = problem.model

    def read(parameters: Parameters) -> dict[str, Array]:
        scope = Scope(model, parameters)
        return {
            spec.name: jnp.stack(list(map(scope.of, spec.levels))) for spec in model.level_specs
        }

    found = (jax.vmap(read) if np.ndim(problem.horizon) else read)(problem.parameters)
    return {name: np.asarray(levels) for name, levels in found.items()}


def level_names(levels: np.ndarray) -> list[str]:
    """Such as "off (0)" and "on (1)", or "tier 0 (0)", "tier 1 (0.3)" and "tier 2 (0.6)"."""
    words = ["off", "on"] if len(levels) == 2 else [f"tier {k}" for k in range(len(levels))]
    return [f"{word} ({level:.4g})" for word, level in zip(words, levels, strict=True)]


def date_of(problem: Problem, time: float) -> str | None:
    """The day on which `time` falls, with its year where that is not plain. None if undated."""
    days = problem.calendar.dates_at([0.0, time]).astype("datetime64[D]").tolist()
    if not all(hasattr(day, "year") for day in days):
        return None
    first, day = days
    is_plain = day.year == first.year and problem.horizon * DAYS_IN[problem.time_unit] <= 366
    return f"{day.day} {_MONTHS[day.month - 1]}" + ("" if is_plain else f" {day.year}")


class Decided(NamedTuple):
    """A decision as it was taken."""

    name: str
    value: float
    bound: str  # where it lies in its range, in words; empty if inside
    time: float | None  # in the run's own time, if the decision is the time of a jump
    date: str | None

    def stated(self, digits: int = 6) -> str:
        """Such as "begin = 86.5 (20 May)" or "strength = 1 (at its upper bound)"."""
        notes = ", ".join(filter(None, [self.date, self.bound]))
        value = np.format_float_positional(self.value, digits, fractional=False, trim="-")
        value = value if 1e-4 <= abs(self.value) < 1e9 else f"{self.value:z.{digits}g}"
        return f"{self.name} = {value}" + (f" ({notes})" if notes else "")


def decided(problem: Problem) -> list[Decided]:
    """The decisions of a result's `problem`, which has them among its parameters."""
    scope, dates, found = Scope(problem.model, problem.parameters), _dates_among(problem), []
    for name, *ends in problem.model.decision_specs:
        value, (low, high) = float(scope[name]), (float(scope.of(end)) for end in ends)
        time = value - float(problem.parameters.get(INITIAL_TIME, 0)) if name in dates else None
        date = None if time is None else date_of(problem, time)
        found.append(Decided(name, value, _place(value, low, high), time, date))
    return found


def _place(value: float, low: float, high: float) -> str:
    slack = (1e-6 if is_double() else 1e-4) * (high - low)
    if not low - slack <= value <= high + slack:
        return f"outside its range of {low:.4g} to {high:.4g}"
    if low == high:
        return "fixed by its bounds"
    if min(value - low, high - value) > slack:
        return ""
    return f"at its {'lower' if value - low < high - value else 'upper'} bound"


def _dates_among(problem: Problem) -> set[str]:
    """The decisions at whose value the model jumps, as `begin` in `begin <= t < begin + length`.

    All are first shifted by unrelated amounts, or `length` would count too when `begin` is 0.
    """
    model = problem.model
    if not (switches := chosen_switches(model, model.compartments)):
        return set()
    shifted = {
        name: jnp.asarray(problem.parameters[name] + math.log(2.5 + k))
        for k, name in enumerate(model.decisions)
    }
    parameters = model.prepare(
        problem.parameters | shifted | model.first_previous(problem.parameters)
    )
    controls, state = (
        model.pack(jnp.ones(len(own))) for own in (model.controls, model.compartments)
    )
    compared, reach = model.jump_inputs("t"), jnp.asarray(0.1)

    def is_date(name: str) -> bool:
        start = shifted[name] - problem.parameters.get(INITIAL_TIME, 0) - reach
        around = ControlInterval(model, model.compartments, parameters, controls, start, 2 * reach)
        return bool(np.any(abs(nearest_to_switches(around, state, switches) - reach) < 1e-3))

    return {name for name in model.decisions if base_name(name) in compared and is_date(name)}
