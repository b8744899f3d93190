"""Every plan that a problem with levels admits, integrated together by Runge-Kutta in NumPy."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .expressions import Scope, parse, previous
from .problem import Document, Problem


class Rules(NamedTuple):
    """What a control with levels may do, counted in intervals."""

    levels: Sequence[float]
    rest: int = 0  # the index of a level
    opens: int = 0  # the first interval on which it need not rest
    stay: int = 1
    switches: float = math.inf

    def sequences(self, intervals: int) -> np.ndarray:
        """The indices of the levels, with a row for each admissible sequence."""
        rows, free_from, used = np.zeros((1, 0), np.int8), np.zeros(1, int), np.zeros(1, int)
        for k in range(intervals):
            offered = np.arange(len(self.levels)) if k >= self.opens else np.array([self.rest])
            parent = np.repeat(np.arange(len(rows)), len(offered))
            level = np.tile(offered, len(rows)).astype(np.int8)
            changes = level != (rows[parent, -1] if k else level)
            kept = ~changes | ((free_from[parent] <= k) & (used[parent] < self.switches))
            rows = np.column_stack([rows[parent], level])[kept]
            free_from = np.where(changes, k + self.stay, free_from[parent])[kept]
            used = (used[parent] + changes)[kept]
        return rows

    def broken_by(self, values: np.ndarray) -> list[str]:
        """The names of the rules that a control's values break."""
        distance = np.abs(np.subtract.outer(values, self.levels))
        level = distance.argmin(axis=1)
        changes = np.flatnonzero(np.diff(level))
        broken = {
            "levels": not (distance.min(axis=1) <= 1e-9 * np.ptp(self.levels)).all(),
            "start": (level[: self.opens] != self.rest).any(),
            "min_duration": (np.diff(changes) < self.stay).any(),
            "max_switches": len(changes) > self.switches,
        }
        return [name for name, is_broken in broken.items() if is_broken]


def rules_of(problem: Problem) -> dict[str, Rules]:
    scope, found = problem.scope(problem.parameters), {}
    length = scope(problem.horizon[1]) / problem.intervals
    for name, control in problem.controls.items():
        levels = np.array([scope(parse(level)) for level in control["levels"]])
        opens, stay = (
            math.ceil(scope(parse(control.get(key, 0))) / length - 1e-9)
            for key in ("start", "min_duration")
        )
        rest = np.abs(levels - scope(parse(control.get("rest", control["min"])))).argmin()
        most = scope(parse(control["max_switches"])) if "max_switches" in control else math.inf
        found[name] = Rules(levels, int(rest), opens, stay, most)
    return found


def broken_rules(document: Document, controls: Mapping[str, Any]) -> list[str]:
    """The rules of its controls that a plan breaks, such as `u.min_duration`."""
    rules = rules_of(Problem(document))
    return [f"{c}.{rule}" for c in rules for rule in rules[c].broken_by(np.asarray(controls[c]))]


class Enumeration(NamedTuple):
    """A row for each plan. `violation` is its worst excess as a share of the bound."""

    time: np.ndarray
    controls: dict[str, np.ndarray]
    cost: np.ndarray
    violation: np.ndarray


def _largest(samples: np.ndarray) -> np.ndarray:
    """The maximum along the first axis, by a parabola through the highest of even samples."""
    middle = samples.argmax(axis=0).clip(1, len(samples) - 2)[None]
    a, b, c = (np.take_along_axis(samples, middle + i, axis=0)[0] for i in (-1, 0, 1))
    slope, bend = (c - a) / 2, a - 2 * b + c
    shift = np.where(bend < 0, -slope / np.where(bend < 0, bend, -1), 0).clip(-1, 1)
    return np.maximum(samples.max(axis=0), b + shift * (slope + shift * bend / 2))


def enumerate_plans(document: Document, steps: int) -> Enumeration:
    """Integrate with `steps` an interval, two or more. Plans that begin alike share that work.

    Every control must have levels, the model must be smooth, and no bound may be zero.
    """
    problem = Problem(document)
    if problem.free or problem.decisions or problem.switches:
        raise NotImplementedError("a free horizon, decisions or a jump in time")
    constants, rules, n = problem.scope(problem.parameters), rules_of(problem), problem.intervals
    time = np.linspace(0, constants(problem.horizon[1]), n + 1)
    own = [rule.sequences(n) for rule in rules.values()]
    picks = np.indices([len(rows) for rows in own]).reshape(len(own), -1)
    indices = [rows[pick] for rows, pick in zip(own, picks, strict=True)]
    shape = [len(rule.levels) for rule in rules.values()]
    moves = np.ravel_multi_index(indices, shape)
    plan = {c: rules[c].levels[index] for c, index in zip(rules, indices, strict=True)}
    series = dict(plan)
    for c in problem.lagged:
        series[previous(c)] = np.insert(plan[c][:, :-1], 0, rules[c].levels[rules[c].rest], axis=1)

    trees, nx = [*problem.rates.values(), *problem.integrands], len(problem.compartments)
    paths, peaks = problem.limits["path"].values(), problem.costs["peak"].values()

    def scope(t: float, y: np.ndarray) -> Scope:
        states = dict(zip(problem.compartments, y, strict=False))
        return problem.scope(problem.parameters | states | held | {"t": t})

    def stacked(values: list[Any]) -> np.ndarray:
        table = np.empty((len(values), y.shape[1]))
        for row, value in zip(table, values, strict=True):
            row[:] = value
        return table

    def field(at: Scope) -> np.ndarray:
        return stacked(list(map(at, trees)))

    def excess(limit: Any, value: Any, at: Scope) -> Any:
        share = limit.sign * (value - at(limit.bound)) / np.abs(at(limit.bound))
        return np.abs(share) if limit.is_equation else share

    def watched(at: Scope) -> np.ndarray:
        return stacked([*map(at, peaks), *(excess(c, at(c.value), at) for c in paths)])

    y = np.zeros((len(trees), 1))
    y[:nx, 0] = [constants(problem.initial[c]) for c in problem.compartments]
    highest, node = np.full((len(peaks) + len(paths), 1), -np.inf), np.zeros(len(moves), int)
    for k, (begin, end) in enumerate(itertools.pairwise(time)):
        _, first, child = np.unique(
            node * math.prod(shape) + moves[:, k], return_index=True, return_inverse=True
        )
        y, highest, node = y[:, node[first]], highest[:, node[first]], child
        held, h = {name: u[first, k] for name, u in series.items()}, (end - begin) / steps
        now = scope(begin, y)
        samples = [watched(now)]
        for t in begin + h * np.arange(steps):
            a = field(now)
            b = field(scope(t + h / 2, y + h / 2 * a))
            c = field(scope(t + h / 2, y + h / 2 * b))
            y = y + h / 6 * (a + 2 * (b + c) + field(scope(t + h, y + h * c)))
            samples.append(watched(now := scope(t + h, y)))
        highest = np.maximum(highest, _largest(np.array(samples)))

    running, budgets = np.split(y[nx:], [len(problem.costs["running"])])
    terms = [*running, *highest[: len(peaks)], *map(now, problem.costs["terminal"].values())]
    shares = [0.0, *highest[len(peaks) :]]
    shares += [excess(c, now(c.value), now) for c in problem.limits["terminal"].values()]
    for limit, total in zip(problem.limits["integral"].values(), budgets, strict=True):
        shares.append(excess(limit, total, now))
    return Enumeration(time, plan, stacked(terms).sum(0)[node], stacked(shares).max(0)[node])
