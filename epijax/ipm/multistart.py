"""Starts for multistart and for restarts, and the ranking of their solutions.

_SHAPES has the plans that epidemic optima tend to resemble: the strength of the controls in each
quarter of the horizon, and the duration if that is free. Later starts are random, with _PIECES
constant pieces. A state has settled within _AT_REST of the range that it covers. All are empirical.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ..integrate.rollout import Rollout
from ..model.model import Scope
from ..model.problem import Problem
from ..status import Status
from .initialization import Start
from .solve import WARM, IPMSolution

_SHAPES = (
    ((1, 1, 1, 1), 0.1),
    ((0, 0, 0, 0), 0.01),
    ((0, 0, 1, 1), 0.95),
    ((1, 1, 0, 0), 0.5),
    ((0, 1, 0, 0), 0.7),
    ((0, 0, 0, 1), 0.3),
)
_PIECES, _AT_REST = 6, 1e-3


def shaped_start(like: Start, strength: Any, duration: float, relative_mu: float) -> Start:
    """For the same scenarios and grids as `like`, a start given by fractions of the ranges."""
    return like._replace(
        controls=like.controls * np.nan,
        end=like.end * np.nan,
        strength=np.broadcast_to(strength, like.strength.shape).astype(like.strength.dtype),
        duration=np.full_like(like.duration, duration),
        relative_mu=np.full_like(like.relative_mu, relative_mu),
        decisions=None if like.decisions is None else like.decisions * np.nan,
    )


def alternative_starts(like: Start, count: int) -> Iterator[Start]:
    """First the `_SHAPES`, then seeded random plans, which like optima favour the bounds.

    All are warm: the first barrier of a cold start would move each to the middle of its range.
    """
    random, times = np.random.default_rng(0), like.grid[:, :-1]
    for k in range(count):
        if k < len(_SHAPES):
            steps, cuts = np.array(_SHAPES[k][0])[:, None], np.array([0.25, 0.5, 0.75])
            duration = _SHAPES[k][1]
        else:
            steps = random.beta(0.4, 0.4, (_PIECES, like.controls.shape[-1]))
            cuts, duration = np.sort(random.random(_PIECES - 1) ** 1.5), random.random()
        strength = 0.02 + 0.96 * steps[np.searchsorted(cuts, times, side="right")]
        yield shaped_start(like, strength, duration, WARM)


def start_from(like: Start, run: Rollout, fraction: Any = 1.0) -> Start:
    """A warm start from each scenario's `run`, which is cut off at a `fraction` of its duration."""
    controls = np.stack(run.controls, -1) if run.controls else like.controls
    if np.any(fraction < 1):
        middles = (like.grid[:, :-1] + like.grid[:, 1:]) / 2 * np.reshape(fraction, (-1, 1))
        rows = zip(controls, like.grid, middles, strict=True)
        controls = np.stack([own[np.searchsorted(grid[1:-1], at)] for own, grid, at in rows])
    end = (run.time[:, -1] * fraction).astype(like.end.dtype)
    decisions = np.stack(run.decisions, -1) if run.decisions else None
    relative_mu = np.full_like(like.relative_mu, WARM)
    return like._replace(controls=controls, end=end, relative_mu=relative_mu, decisions=decisions)


def start_from_coarse(like: Start, grid: np.ndarray, run: Rollout) -> Start:
    """A warm start from each scenario's `run` on a `grid` from `coarsened`."""
    start = start_from(like, run)
    rows = zip(start.controls, grid, like.grid[:, :-1], strict=True)
    controls = [own[np.searchsorted(nodes, at, side="right") - 1] for own, nodes, at in rows]
    return start._replace(controls=np.stack(controls))


def settling_time(run: Rollout) -> np.ndarray:
    """For each scenario, the fraction of its duration after which no state moves any more."""
    moving = np.zeros(run.time.shape, bool)
    for x in run.states:
        moving |= np.abs(x - x[:, -1:]) > _AT_REST * np.ptp(x, axis=1, keepdims=True)
    return np.max(run.time * moving, 1) / run.time[:, -1]


def coarsened(start: Start, intervals: int) -> Start:
    """The same shapes on fewer intervals. Empty ones fill the grid, so nothing is compiled."""
    count = start.controls.shape[1]
    nodes = np.minimum(np.arange(count + 1) * max(count // intervals, 1), count)
    firsts = np.minimum(nodes[:-1], count - 1)
    return start._replace(
        grid=start.grid[:, nodes],
        controls=start.controls[:, firsts],
        strength=start.strength[:, firsts],
    )


def interleave(starts: Sequence[Start]) -> Start:
    """All starts of the first scenario, then all of the second, and so on."""

    def weave(*leaves: np.ndarray) -> np.ndarray:
        shape = (len(leaves) * len(leaves[0]), *leaves[0].shape[1:])
        return np.stack(leaves, 1).reshape(shape).astype(leaves[0].dtype)

    return jax.tree.map(weave, *starts)


def ranking(solved: IPMSolution, count: int) -> np.ndarray:
    """For each scenario its rows, best first: optima by cost, then the least infeasible."""
    optimal = solved.code == Status.OPTIMAL
    violation = functools.reduce(np.fmax, solved.run.violations, np.zeros(len(optimal)))
    score = np.where(optimal, sum(solved.run.terms), violation)
    order = np.lexsort((score.reshape(-1, count), solved.code.reshape(-1, count)))
    return order + count * np.arange(len(order))[:, None]


def differ(problem: Problem, a: Rollout, b: Rollout) -> bool:
    """Whether two optima differ in their choices, and also in their cost or their states."""
    model = problem.model
    low, high = (np.array(model.setting(end, problem.parameters), float) for end in ("min", "max"))
    widths = np.where(high > low, high - low, 1)
    gaps = [
        np.max(np.abs(u - v)) / w for u, v, w in zip(a.controls, b.controls, widths, strict=True)
    ]
    scope = Scope(model, problem.parameters)
    for (_, least, most), x, y in zip(model.decision_specs, a.decisions, b.decisions, strict=True):
        gaps.append(abs(x - y) / (float(scope.of(most) - scope.of(least)) or 1))
    acts = max(gaps, default=0) > 0.05 or abs(a.time[-1] / b.time[-1] - 1) > 1e-3
    costs = abs(sum(a.terms) - sum(b.terms)) > 1e-3 * np.sum(np.abs(a.terms))
    states = any(
        np.max(np.abs(x - y)) > 0.02 * np.max(np.abs(x) + np.abs(y))
        for x, y in zip(a.states, b.states, strict=True)
    )
    return bool(acts and (costs or states))
