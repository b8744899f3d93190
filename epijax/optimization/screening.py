"""Starts for a problem with decisions, from simulations across their ranges.

The cost is often flat in a decision, as in a first day that lies after the epidemic, and a solver
that begins there stays. So _POINTS points of a Latin hypercube are simulated, with the controls at
a constant strength as one more coordinate. The best that lie _APART become starts.
"""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..integrate.attempt import Integrator
from ..ipm.initialization import Start
from ..ipm.multistart import shaped_start
from ..ipm.solve import WARM
from ..model.model import Scope
from ..model.policy import Schedule
from ..model.problem import Problem
from ..model.time_grid import even_times
from ..runtime.blocks import count_rows, take_rows
from ..runtime.fused import Fused
from ..runtime.trees import vector
from ..simulation.api import rollout_with_status

_POINTS, _APART, _ROWS = 256, 0.1, 256


def _score(problem: Problem, point: Any) -> Any:
    """The cost, the violation and the decisions at a point of the unit cube."""
    model, parameters = problem.model, problem.parameters
    scope, decisions, values = Scope(model, parameters), {}, {}
    for (name, low, high), share in zip(model.decision_specs, point[1:], strict=True):
        decisions[name] = (1 - share) * scope.of(low) + share * scope.of(high)
    settings = (model.setting(which, parameters) for which in ("min", "max", "rest"))
    for name, low, high, rest in zip(model.controls, *settings, strict=True):
        share = jnp.where(high - rest >= rest - low, point[0], 1 - point[0])
        values[name] = jnp.full(problem.intervals, low + share * (high - low))
    schedule = Schedule(even_times(problem), values, decisions=decisions)
    run, _ = rollout_with_status(Integrator(max_steps=10_000), problem, schedule, series=False)
    return *run.score, vector([*decisions.values()])


_scores = Fused(_score)


def screened_starts(batched: Problem, like: Start, count: int) -> Iterator[Start]:
    """`count` starts for every scenario, the most promising first."""
    model, scenarios = batched.model, count_rows(like)
    points = _hypercube(1 + len(model.decisions)).astype(like.grid.dtype)
    points[:, 0] = points[:, 0] if model.controls else 0
    picks, values = [], []
    for rows in np.array_split(np.arange(scenarios), -(-scenarios // _ROWS)):
        each = take_rows(batched, np.repeat(rows, _POINTS)), np.tile(points, (len(rows), 1))
        cost, violation, decisions = (x.reshape(len(rows), _POINTS, -1) for x in _scores.map(*each))
        order = np.lexsort((cost[..., 0], np.round(violation[..., 0], 2)))
        picks.append(_apart(order, points, count))
        values.append(np.take_along_axis(decisions, picks[-1][..., None], 1))
    for pick, decisions in zip(np.vstack(picks).T, np.vstack(values).swapaxes(0, 1), strict=True):
        start = shaped_start(like, points[pick, :1, None], 0.5, WARM)
        yield start._replace(decisions=decisions)


def _apart(order: np.ndarray, points: np.ndarray, count: int) -> np.ndarray:
    """For each row of `order`, its first `count` points whose decisions are not near each other."""
    is_free, picks = np.ones(order.shape, bool), []
    for _ in range(count):
        picks.append(order[np.arange(len(order)), is_free.argmax(1)])
        distance = np.abs(points[order, 1:] - points[picks[-1], None, 1:]).max(-1)
        is_free &= distance > _APART
    return np.stack(picks, 1)


def _hypercube(dimensions: int) -> np.ndarray:
    """A Latin hypercube with a fixed seed. SciPy's would take longer to import than to solve."""
    strata = np.tile((np.arange(_POINTS)[:, None] + 0.5) / _POINTS, dimensions)
    return np.random.default_rng(0).permuted(strata, axis=0)
