"""Minimise over a working set of the scenarios, and screen all of them between outer iterations.

Half of the working set is a fixed sample, stratified by cost, which estimates the risk measure.
The other half holds the scenarios that violate a constraint or cost the most, as screening finds
them. Different scenarios violate a path constraint at different times, so the horizon is cut into
`_WINDOWS` windows, and each adds its own worst scenario.

Kinks and thresholds are smoothed, by widths that shrink geometrically until outer iteration
`FINAL_SMOOTHING_AT`. A narrower ramp than the last `_THRESHOLD_WIDTH` makes a rule overshoot from
one control interval to the next, and its gradient explode. All these constants are empirical.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.model import total
from ..runtime.blocks import scan_blocks
from ..runtime.fused import as_kernel
from ..runtime.trees import pick
from .discretization import INACTIVE, DiscreteRollout, discrete_rollout, shared_schedule
from .merit import MeritDetails, MeritParameters, merit
from .task import DecisionVector, TuningMethod, TuningTask

_WINDOWS, FINAL_SMOOTHING_AT = 6, 7
_KINK_WIDTH, _THRESHOLD_WIDTH = (1e-2, 0.01), (0.4, 0.125)  # at first, and the factor in all


class Screening(NamedTuple):
    """The cost and the violations of every scenario."""

    costs: Array
    violations: Array  # (scenarios, windows of every constraint), and one inactive column

    @classmethod
    def of(cls, rollouts: DiscreteRollout) -> "Screening":
        windows = [
            g[:, window[0] : window[-1] + 1].max(1)
            for g in rollouts.constraints
            for window in np.array_split(np.arange(g.shape[1]), min(_WINDOWS, g.shape[1]))
        ]
        violations = jnp.stack([*windows, jnp.full_like(rollouts.cost, INACTIVE)], 1)
        return cls(rollouts.total_cost, jnp.nan_to_num(violations, nan=1e9))

    def enforced(self, exempt: Array) -> Array:
        """Which scenarios must satisfy the constraints: all but the `exempt` worst violators."""
        return jnp.argsort(jnp.argsort(-self.violations.max(1))) >= exempt


class TuningObjective:
    """Functions of the policy's `values`, and of the outer `iteration` that sets the smoothing."""

    def __init__(self, method: TuningMethod, task: TuningTask, arrays: Any, sizes: Array) -> None:
        self.variables = DecisionVector(method, task, arrays)
        self.is_smoothed = method.traits.is_discontinuous or task.scenarios.model.is_nonsmooth
        self._method, self._task, self._all = method, task, (task.scenarios, sizes)

    def batch(self, members: Array) -> Any:
        return jax.tree.map(lambda x: x[members], self._all)

    def rollouts(self, batch: Any, values: Array, iteration: Array) -> DiscreteRollout:
        policy = self.variables.policy(values)
        progress = jnp.minimum(iteration / FINAL_SMOOTHING_AT, 1)
        if self._method.traits.is_discontinuous:
            policy = policy.softened(_THRESHOLD_WIDTH[0] * _THRESHOLD_WIDTH[1] ** progress)
        smoothing, slack = _KINK_WIDTH[0] * _KINK_WIDTH[1] ** progress, 0.9 * self._task.tolerance
        schedule = shared_schedule(self._method, batch[0], policy)
        one = partial(discrete_rollout, self._method, schedule, smoothing, slack)
        return jax.vmap(as_kernel(one))(*batch)

    def merit(
        self, values: Array, batch: Any, fixed: MeritParameters, iteration: Array
    ) -> tuple[Array, MeritDetails]:
        value, details = merit(self.rollouts(batch, values, iteration), fixed)
        if decay := self._method.traits.weight_decay:
            layers = self.variables.policy(values).weights.values()
            value += decay * total(jnp.sum(layer**2) for layer in layers)
        return value, details

    def screen(self, values: Array, iteration: Array) -> Screening:
        def screen_batch(batch: Any) -> Screening:
            return Screening.of(self.rollouts(batch, values, iteration))

        return scan_blocks(screen_batch, self._all, self._method.batch)

    def gradient(self, values: Array, weights: Array, iteration: Array) -> Array:
        """Of a weighted sum of the costs of all scenarios, to correct that of the working set."""
        # A network has many flat directions, along which a linear correction would run away.
        if self._method.traits.weight_decay:
            return 0 * values
        count, size = len(weights), self._method.batch

        def add_batch(gradient: Array, rows: Array) -> tuple[Array, None]:
            batch, own = self.batch(rows % count), jnp.where(rows < count, weights[rows % count], 0)
            part = jax.grad(lambda v: own @ self.rollouts(batch, v, iteration).total_cost)(values)
            return gradient + part, None

        rows = jnp.arange(-(-count // size) * size).reshape(-1, size)
        return lax.scan(add_batch, 0 * values, rows)[0]


def initial_working_set(costs: Array, tail: Array, batch: int) -> tuple[Array, Array]:
    """The first members, and the fraction of all scenarios that each represents.

    The sample is spread over the ranks of the `costs` by a power law. It puts 40% of the sample
    in the `tail`, as far as a power between 1 and 4 can.
    """
    count = len(costs)
    if count <= batch:
        return jnp.arange(count), jnp.full(count, 1 / count)
    size = (batch + 1) // 2
    edges = jnp.linspace(0, 1, size + 1) ** jnp.clip(jnp.log(tail) / np.log(0.4), 1, 4)
    # No scenario is drawn twice.
    ranks = jnp.arange(size) + jnp.floor((edges[:-1] + edges[1:]) / 2 * (count - size)).astype(int)
    sample = jnp.argsort(-costs)[ranks]
    others = jnp.argsort(jnp.zeros(count, bool).at[sample].set(True), stable=True)[: batch - size]
    return jnp.concatenate([sample, others]), jnp.pad(jnp.diff(edges), (0, batch - size))


def update_working_set(members: Array, fractions: Array, excess: Array, priority: Array) -> Array:
    """For each column of `excess`, its worst scenario replaces the member of least `priority`.

    The fixed sample, whose `fractions` are positive, is never replaced.
    """

    def exchange(carry: tuple[Array, Array], column: Array) -> Any:
        members, priority = carry
        outside = column.at[members].set(-jnp.inf)
        worst, place = jnp.argmax(outside), jnp.argmin(priority)
        wanted = (outside[worst] > 0) & (priority[place] < jnp.inf)
        exchanged = members.at[place].set(worst), priority.at[place].set(jnp.inf)
        return pick(wanted, exchanged, carry), None

    priority = jnp.where(fractions > 0, jnp.inf, priority)
    return lax.scan(exchange, (members, priority), excess.T)[0][0]
