"""Join a control's intervals into arcs, and locate the junctions.

A switch inside an interval is placed so that the integral of the control is unchanged. A run of
intervals shorter than _BRIEF of the horizon is a junction and not an arc (empirical).
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..integrate.rollout import Rollout
from ..model.problem import Problem
from ..plotting.choices import levels_of
from . import classification
from .classification import bounds_of, is_affine
from .conditions import Conditions
from .positions import label_by_value

ON_BOUND = ("lower", "upper")
_BRIEF = 1e-4


class Arc(NamedTuple):
    """A time interval on which a control follows one rule.

    `kind` is "lower" or "upper" (on that bound), "interior" (where dH/du = 0), "singular" (the
    same, for a control that enters linearly), "boundary" (a constraint or a peak is active),
    "rising" or "falling" (as fast as a limit on change allows), or "indifferent" (the control
    changes nothing). A control with levels has an arc for each stay at one.
    """

    kind: str
    start: float
    end: float


class ArcSpan(NamedTuple):
    """Consecutive intervals of one kind: `first` to `stop`, the latter excluded."""

    kind: str
    first: int
    stop: int
    partial: bool = False  # the arc fills only a part of them


def spans_of(conditions: Conditions, which: int) -> list[ArcSpan]:
    """The intervals of each arc. Those left between two arcs hold the switch."""
    labels, spans, first = classification.label_intervals(conditions, which), [], 0
    for kind, group in itertools.groupby(labels):
        spans.append(ArcSpan(kind, first, first := first + len(list(group))))
    affine = is_affine(conditions, which)
    short_arc = functools.partial(_short_arc, conditions, which, labels)
    kept = _merge(_without_transients(spans, conditions.time, affine), short_arc)
    before = short_arc(kept[0], 0, kept[0].first)
    return [*before, *kept, *short_arc(kept[-1], kept[-1].stop, len(labels))]


def _without_transients(spans: list[ArcSpan], time: np.ndarray, affine: bool) -> list[ArcSpan]:
    """Drop brief spans that are artefacts of the grid.

    A piecewise-constant control oscillates on a singular or boundary arc, and may leave it briefly.
    Brief "interior" spans stay, since a smooth control must pass through its range.
    """

    def is_brief(span: ArcSpan) -> bool:
        return span.stop - span.first <= 2 or time[span.stop] - time[span.first] < _BRIEF * time[-1]

    passing = {"boundary", "indifferent"} | ({"singular"} if affine else set())
    sustained = ("singular", "boundary")
    kept: list[ArcSpan] = []
    for span in spans:
        if len(kept) > 1 and span.kind == kept[-2].kind in sustained and is_brief(kept[-1]):
            kept[-2:] = [span._replace(first=kept[-2].first)]
        else:
            kept.append(span)
    return [span for span in kept if not (span.kind in passing and is_brief(span))] or kept


def _merge(
    spans: list[ArcSpan], short_arc: Callable[[ArcSpan, int, int], list[ArcSpan]]
) -> list[ArcSpan]:
    """Join neighbours of one kind, unless the control left its bound between them."""
    merged = spans[:1]
    for span in spans[1:]:
        last = merged[-1]
        if span.kind != last.kind:
            merged.append(span)
        elif between := short_arc(last, last.stop, span.first):
            merged += [*between, span]
        else:
            merged[-1] = last._replace(stop=span.stop)
    return merged


def _short_arc(
    conditions: Conditions, which: int, labels: np.ndarray, beside: ArcSpan, first: int, stop: int
) -> list[ArcSpan]:
    """The arc on the other bound, shorter than the grid, that some intervals stand for.

    There is none unless dH/du favours that bound: where H is nearly flat, a control can stray.
    """
    if first == stop or beside.kind not in ON_BOUND or not is_affine(conditions, which):
        return []
    if "indifferent" in labels[first:stop]:
        return []
    inside = (conditions.interval >= first) & (conditions.interval < stop)
    switching = conditions.samples.switching[inside, :, which]
    if np.all(switching > 0 if beside.kind == "lower" else switching < 0):
        return []
    return [ArcSpan(ON_BOUND[1 - ON_BOUND.index(beside.kind)], first, stop, partial=True)]


def find_arcs(conditions: Conditions, which: int) -> list[Arc]:
    """The arcs of one control, with a switch inside an interval placed where it belongs."""
    if not conditions.optimal:
        return arcs_by_value(conditions.problem, conditions.run, which)
    spans = spans_of(conditions, which)
    switches = [_junction(conditions, which, *pair) for pair in itertools.pairwise(spans)]
    times = itertools.pairwise([0.0, *map(float, switches), float(conditions.time[-1])])
    return [Arc(span.kind, *ends) for span, ends in zip(spans, times, strict=True)]


def arcs_by_value(problem: Problem, run: Rollout, which: int) -> list[Arc]:
    """The arcs of a control in any run, which begin and end where its intervals do."""
    time, labels = np.asarray(run.time), label_by_value(problem, run, which)
    used = np.flatnonzero(np.diff(time) > 0)
    changes = labels[used][1:] != labels[used][:-1]
    if (levels := levels_of(problem).get(problem.model.controls[which])) is not None:
        changes = np.abs(np.diff(np.asarray(run.controls[which])[used])) > 1e-5 * np.ptp(levels)
        labels[np.isin(labels, ("rising", "falling"))] = "interior"
    firsts = used[np.append(True, changes)]
    ends = itertools.pairwise([*time[firsts].tolist(), float(time[-1])])
    return [Arc(labels[first], *own) for first, own in zip(firsts, ends, strict=True)]


class SingularJunction(NamedTuple):
    """A jump between a bound and a singular arc, in place of the oscillation on a grid."""

    switch: float
    until: float  # where, inside the arc, the oscillation has died down
    value: float  # of the control between those two times


def singular_junction(
    conditions: Conditions, which: int, left: ArcSpan, right: ArcSpan
) -> SingularJunction | None:
    """The jump that uses as much of the control as the intervals around the junction do."""
    bound, arc = (left, right) if right.kind == "singular" else (right, left)
    if arc.kind != "singular" or bound.kind not in ON_BOUND or bound.partial:
        return None
    time, values = conditions.time, conditions.intervals.controls[:, which]
    forwards, backwards = np.arange(left.stop, right.stop), np.arange(right.first, left.first, -1)
    ahead = forwards if arc is right else backwards - 1  # leading away from the bound
    lengths = np.diff(time)[ahead]
    count = max(5, np.searchsorted(np.cumsum(lengths), 20 * _BRIEF * time[-1]))
    count = min(count, len(ahead) // 2)
    level, value = bounds_of(conditions, which)[bound.kind == "upper"], values[ahead[count]]
    outside = ahead[0] + (-1 if arc is right else 1)
    low, high = conditions.intervals.low[:, which], conditions.intervals.high[:, which]
    if value == level or low[outside] == high[outside]:
        return None
    stay = lengths[:count] @ (values[ahead[:count]] - value) / (level - value)
    stay = np.clip(stay, -np.diff(time)[outside], lengths[:count].sum())
    if arc is right:
        return SingularJunction(time[left.stop] + stay, time[ahead[count]], value)
    return SingularJunction(time[right.first] - stay, time[ahead[count] + 1], value)


def _junction(conditions: Conditions, which: int, left: ArcSpan, right: ArcSpan) -> float:
    """When the arc `left` gives way to `right`."""
    time, kinds = conditions.time, {left.kind, right.kind}
    least, most = bounds_of(conditions, which)
    if classification.is_lagged(conditions, which):  # it changes only where intervals end
        return time[right.first]

    def time_on(kind: str, first: int, stop: int) -> float:
        """The time on a bound that uses as much of the control as these intervals do."""
        fraction = (conditions.intervals.controls[first:stop, which] - least) / (most - least)
        return np.diff(time[first : stop + 1]) @ (fraction if kind == "upper" else 1 - fraction)

    if left.partial or right.partial:
        short_arc = left if left.partial else right
        begin, end = time[short_arc.first], time[short_arc.stop]
        spare = end - begin - time_on(short_arc.kind, short_arc.first, short_arc.stop)
        ahead = 0 if begin == 0 else spare if end == time[-1] else spare / 2
        return end - (spare - ahead) if left.partial else begin + ahead
    if kinds == set(ON_BOUND):
        return time[left.stop] + time_on(left.kind, left.stop, right.first)
    if (jump := singular_junction(conditions, which, left, right)) is not None:
        return jump.switch
    if "interior" in kinds and kinds & set(ON_BOUND) and left.stop == right.first:
        # Where H's own minimiser, followed from interval to interval, crosses the bound.
        pair = slice(left.stop - 1, left.stop + 1)
        beyond = classification.newton_position(conditions, which)[pair] - ("upper" in kinds)
        middles = (time[:-1] + time[1:])[pair] / 2
        is_free = np.all((conditions.intervals.high > conditions.intervals.low)[pair, which])
        if is_free and beyond[0] * beyond[1] < 0:
            return middles[0] + np.diff(middles)[0] * beyond[0] / (beyond[0] - beyond[1])
    return (time[left.stop] + time[right.first]) / 2
