"""A plan in plain words: a line for each control and each decision.

A line lists at most _MAX_ARCS arcs, or _MAX_STAYS stays at a level.
"""

import itertools
import math

import numpy as np

from ..integrate.rollout import Rollout
from ..model.model import base_name
from ..model.problem import Problem
from ..plotting.choices import date_of, decided, level_names, levels_of
from .arcs import Arc
from .classification import active_constraints
from .conditions import Conditions
from .positions import limits_on_change, settings_of

_MAX_ARCS, _MAX_STAYS = 8, 30
_COUNTS = ("one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten")


def describe_plan(
    problem: Problem, run: Rollout, arcs: dict[str, list[Arc]], conditions: Conditions | None
) -> str:
    """`conditions` name the constraints behind boundary arcs, which only an optimum has."""
    levels, alike = levels_of(problem), dict[tuple[str, str], list[str]]()
    for which, (name, own) in enumerate(arcs.items()):
        if name in levels:
            text = _stays(problem, run, which, own, levels[name])
        else:
            text = _arcs(problem, run, which, own, conditions)
        # Groups with the same timetable share a line.
        alike.setdefault((base_name(name) if name in levels else name, text), []).append(name)
    lines = [f"{', '.join(names)}: {text}." for (_, text), names in alike.items()]
    lines += [f"{decision.stated()}." for decision in decided(problem)]
    if problem.free_horizon:
        lines.append(f"The plan ends at {_moment(problem, float(run.time[-1]), '.6g')}.")
    return "\n".join(lines)


def _moment(problem: Problem, time: float, form: str) -> str:
    date = date_of(problem, time)
    return f"t = {time:{form}}" + (f" ({date})" if date else "")


def _stays(problem: Problem, run: Rollout, which: int, arcs: list[Arc], levels: np.ndarray) -> str:
    """Such as "tier 2 (0.6) from 3 March for three weeks; otherwise tier 0 (0)"."""
    names = level_names(levels)

    def name_of(value: float) -> str:
        nearest = int(np.argmin(np.abs(levels - value)))
        is_level = abs(levels[nearest] - value) <= 1e-5 * np.ptp(levels)
        return names[nearest] if is_level else f"{value:.4g} (not a level)"

    inside = np.searchsorted(run.time, [(arc.start + arc.end) / 2 for arc in arcs]) - 1
    held = list(map(name_of, np.asarray(run.controls[which])[inside]))
    if len(arcs) == 1:
        return f"{held[0]} throughout"
    rest = name_of(settings_of(problem, which).rest)
    clauses = [
        f"{name} from {_start(problem, arc.start)} for {_duration(problem, arc.end - arc.start)}"
        + (", to the end" if arc is arcs[-1] else "")
        for name, arc in zip(held, arcs, strict=True)
        if name != rest
    ]
    if len(clauses) > _MAX_STAYS:
        clauses[_MAX_STAYS - 1 :] = [f"{len(clauses) - _MAX_STAYS + 1} more stays"]
    return "; ".join([*clauses, *[f"otherwise {rest}"] * (rest in held)])


def _start(problem: Problem, time: float) -> str:
    counted = f"{problem.time_unit} {time:.5g}"
    if (date := date_of(problem, time)) is None:
        return counted
    return f"{date} ({counted})" if problem.time_unit == "day" and "." in counted else date


def _duration(problem: Problem, length: float) -> str:
    count, unit = float(f"{length:.5g}"), problem.time_unit
    if unit == "day" and count % 7 == 0:
        count, unit = count / 7, "week"
    number = _COUNTS[int(count) - 1] if count in range(1, len(_COUNTS) + 1) else f"{count:g}"
    return f"{number} {unit}{'' if count == 1 else 's'}"


def _arcs(
    problem: Problem, run: Rollout, which: int, arcs: list[Arc], conditions: Conditions | None
) -> str:
    """Such as "at full strength (0.01) until t = 49.67, then off (0)"."""
    form = f".{max(0, 4 - math.floor(math.log10(arcs[-1].end)))}f"
    ends = [f"until {_moment(problem, arc.end, form)}" for arc in arcs[:-1]]
    ends.append("throughout" if len(arcs) == 1 else "")
    count = len(arcs) if len(arcs) <= _MAX_ARCS else _MAX_ARCS - 1
    clauses = [
        f"{_rule(problem, run, which, arc, conditions)} {end}".strip()
        for arc, end in zip(arcs[:count], ends, strict=False)
    ]
    return ", then ".join(clauses + [f"{len(arcs) - count} more arcs"] * (count < len(arcs)))


def _rule(
    problem: Problem, run: Rollout, which: int, arc: Arc, conditions: Conditions | None
) -> str:
    if arc.kind == "indifferent":
        return "of no consequence" if problem.model.terms else "free within the constraints"
    if arc.kind in ("lower", "upper"):
        least, most, rest = settings_of(problem, which)
        value = most if arc.kind == "upper" else least
        if value == rest:
            return f"off ({value:.4g})"
        end = "at full strength" if rest in (least, most) else f"at its {arc.kind} bound"
        return f"{end} ({value:.4g})"
    # The intervals at the ends of a singular or boundary arc may belong to the jump onto it.
    time, margin = np.asarray(run.time), 0.02 * (arc.end - arc.start) * (arc.kind == "singular")
    inside = (time[1:] > arc.start + margin) & (time[:-1] < arc.end - margin)
    values = np.asarray(run.controls[which])[inside]
    if arc.kind in ("rising", "falling"):
        names = [n for n, met in limits_on_change(problem, run, which).items() if met[inside].any()]
        verb = "allows" if len(names) == 1 else "allow"
        return f"{arc.kind} as fast as {_listed(names)} {verb} to {values[-1]:.3g}"
    values = values[1:-1] if len(values) > 4 and arc.kind != "interior" else values
    low, high = float(np.min(values)), float(np.max(values))
    constant = high - low <= 0.02 * abs(high)
    extent = f"at {np.median(values):.4g}" if constant else f"between {low:.3g} and {high:.3g}"
    if arc.kind == "singular":
        return f"on a singular arc {extent}"
    if arc.kind == "boundary" and conditions is not None:
        reached = np.atleast_1d(active_constraints(conditions)[inside].any(0))
        names = [part.name for part in itertools.compress(problem.model.path_parts, reached)]
        return f"riding {_listed(names)} {extent}"
    return extent


def _listed(names: list[str]) -> str:
    return " and ".join(map(repr, names))
