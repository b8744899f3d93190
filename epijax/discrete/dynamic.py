"""Propose plans by forward dynamic programming.

Plans grow one interval at a time, and those that have exceeded a constraint are dropped. Of those
that reach about the same state with the same standing under the rules, only the cheapest goes on.
The cells that say "about the same" are as small as `WIDTH` plans allow, and smallest around the
best plan known, as in Luus, "Iterative Dynamic Programming". The constants are empirical:

    _MAX_BRANCHES   with more combinations of levels than this, nothing is proposed
    _FOCUS          how far from the best plan, as a share of the spread, the cells begin to grow
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..integrate.attempt import Integrator, IntegratorState
from ..integrate.interval import integrate_interval
from ..integrate.step import ControlInterval
from ..model.model import total
from ..model.problem import Problem
from ..runtime.blocks import repeat_rows, take_rows
from ..runtime.fused import Fused
from ..runtime.trees import vector
from .rules import Rules, Standing, traced_back

WIDTH, _MAX_BRANCHES, _FOCUS, _PROPOSALS = 4096, 32, 0.1, 32


def _opening(problem: Problem) -> Any:
    model, parameters = problem.model, problem.parameters
    previous = vector(list(model.first_previous(parameters).values()))
    return IntegratorState.at_start(model, model.prepare(parameters)), previous


def _extend(
    integrator: Integrator,
    problem: Problem,
    span: Any,
    sizes: Any,
    before: IntegratorState,
    controls: Any,
    previous: Any,
) -> Any:
    """One more interval. Gives the cost and violation so far, and those if it were the last."""
    model = problem.model
    parameters = {**model.prepare(problem.parameters)}
    parameters.update(zip(model.previous_names, previous, strict=True))
    interval = ControlInterval(model, model.compartments, parameters, model.pack(controls), *span)
    after = integrate_interval(integrator, interval, before)
    end = interval.scope(interval.length, after.state)
    running, peaks = len(model.terms_of("running")), len(model.terms_of("peak"))
    spent, highest = iter(after.integrals[running:]), iter(after.maxima[peaks:])
    so_far, at_end = [0.0], [0.0]
    for constraint, size in zip(model.constraints, sizes, strict=True):
        if constraint.kind == "path":
            excess = next(highest)
        else:
            excess = constraint.excess(end, next(spent) if constraint.kind == "integral" else None)
        is_cap = (
            constraint.kind == "integral" and constraint.sign > 0 and not constraint.is_equality
        )
        (so_far if constraint.kind == "path" or is_cap else at_end).append(excess / size)
    cost = total([*after.integrals[:running], *after.maxima[:peaks]])
    last = cost + total(end.of(term.formula) for term in model.terms_of("terminal"))
    scores = [cost, jnp.max(jnp.array(so_far)), last, jnp.max(jnp.array(so_far + at_end))]
    states = dict(zip(model.compartments, model.unpack(after.state), strict=True))
    features = [*map(states.get, model.relevant), *after.integrals[running:], *after.maxima[:peaks]]
    return after, jnp.array(scores), vector(features)


_first_node, _extend_each = Fused(_opening), Fused(_extend, static=1, blocks=(1024, 16384))


@dataclasses.dataclass
class ForwardProgram:
    """A `Propose` for one scenario. The other `controls` keep the values that they have here."""

    problem: Problem
    rules: Rules
    integrator: Integrator
    time: np.ndarray
    controls: np.ndarray  # (intervals, all controls)
    sizes: np.ndarray  # of the constraints
    tolerance: float
    effort: float

    def __call__(self, best: np.ndarray) -> np.ndarray:
        rules, steps = self.rules, []
        if (branches := math.prod(rules.counts.tolist())) > _MAX_BRANCHES:
            return best[None]
        width = max(int(WIDTH * self.effort * min(4 / branches, 1)), 32)
        nodes, previous, standing = repeat_rows((*_first_node(self.problem), rules.first), 1)
        guide, cell = 0, 0.1
        for k in range(rules.intervals):
            parents, standing = rules.branches(k, standing)
            controls = np.tile(self.controls[k], (len(parents), 1))
            controls[:, rules.columns] = rules.values(standing.level)
            span = (self.time[k], self.time[k + 1] - self.time[k])
            nodes, scores, features = _extend_each.map(
                *(self.integrator, self.problem, span, self.sizes),
                *(take_rows(nodes, parents), controls, previous[parents]),
                shared=3,
            )
            guide = int(np.argmax((parents == guide) & (standing.level == best[k]).all(1)))
            cost, violation = np.nan_to_num(scores.T, nan=np.inf).reshape(2, 2, -1)[
                int(k + 1 == rules.intervals)
            ]
            excess = np.where(violation > self.tolerance, violation, 0)
            kept = np.lexsort((cost, excess))
            if k + 1 < rules.intervals:
                kept = kept[excess[kept] <= 1.2 * excess[kept[0]]]
                if len(kept) > width:
                    places = _places(features[kept], features[guide])
                    rows, cell = _one_in_each_cell(places, take_rows(standing, kept), width, cell)
                    kept = kept[rows]
                kept, guide = np.append(guide, kept[kept != guide]), 0
            nodes, standing, previous = take_rows((nodes, standing, controls), kept)
            steps.append((parents[kept], standing.level))
        return traced_back(steps, np.arange(min(_PROPOSALS, len(previous))))


def _places(features: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Coordinates in which cells are equal. A small prevalence counts by its logarithm."""
    both = np.nan_to_num(np.vstack([centre, features]), posinf=0, neginf=0)
    both = np.arcsinh(both / (1e-6 * np.abs(both).max(0) + 1e-30))
    spread = both.std(0)
    return np.arcsinh((both[1:] - both[0]) / (_FOCUS * np.where(spread > 1e-6, spread, np.inf)))


def _one_in_each_cell(
    places: np.ndarray, standing: Standing, width: int, cell: float
) -> tuple[np.ndarray, float]:
    """The first row in each cell, for cells of which about `width` are filled; and their size."""
    random = np.random.default_rng(0)
    kinds = np.hstack(standing) @ random.integers(2**62, size=3 * standing.level.shape[1])
    weights = random.integers(2**62, size=places.shape[1])
    for _ in range(6):
        keys = kinds + np.floor(places / cell + 0.5).astype(np.int64) @ weights
        rows = np.sort(np.unique(keys, return_index=True)[1])
        cell = float(np.clip(cell * (len(rows) / width) ** 0.6, 1e-6, 100))
        if 0.7 * width <= len(rows) <= 1.3 * width:
            break
    return rows[: 2 * width], cell
