"""The inputs of one tuning, and the tunable numbers of a policy as one vector."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..model.policy import deciding
from ..model.problem import Problem
from ..policies.bounded import PolicyTraits
from ..runtime.trees import Static


@dataclasses.dataclass(frozen=True)
class TuningMethod:
    """Whatever decides what is compiled, besides the model and the shapes."""

    skeleton: Static  # the policy without its arrays
    traits: PolicyTraits
    batch: int  # the size of the working set
    steps: int  # RK4 steps in each control interval
    optimizer: Any = None  # of Optax; None for the default
    digest: str = ""  # of what a policy of the user's own computes
    readings: int | None = None  # as in a `Schedule`
    held: tuple[int, ...] = ()  # the columns of a plan's levels that are not to be tuned


class TuningTask(NamedTuple):
    """The numbers of one tuning, which may change without a new compilation."""

    scenarios: Problem  # along the first axis of every number
    tail: Array  # the costliest fraction of the scenarios, whose mean cost is minimised
    exempt: Array  # how many scenarios may violate a constraint
    tolerance: Array
    iterations: Array
    decision_bounds: Array  # (2, decisions), which all scenarios allow

    def largest_enforced(self, violations: Array) -> Array:
        """The largest of the scenarios' `violations`, once the exempt ones are left out."""
        return jnp.sort(violations)[len(violations) - 1 - self.exempt.astype(int)]


class DecisionVector:
    """A policy as a vector: its bounded variables, which lie in [0, 1], and then its free ones.

    A decision is a bounded variable: its share of the way from its min to its max.
    The minimiser is unconstrained: it moves an angle a for each bounded variable v = sin(a)^2.
    Unlike a logistic curve, that reaches the bounds, and an optimum on one is an ordinary minimum.
    """

    def __init__(self, method: TuningMethod, task: TuningTask, arrays: Any) -> None:
        policy, names = method.skeleton.join(arrays), task.scenarios.model.decisions
        low, high = task.decision_bounds
        self._ranges = {name: (low[k], high[k] - low[k]) for k, name in enumerate(names)}
        decided = {
            name: (policy.decisions[name] - least) / jnp.where(span > 0, span, 1)
            for name, (least, span) in self._ranges.items()
        }
        policy = deciding(policy, None) if names else policy
        self._policy, self._traits, self._held = policy, method.traits, method.held
        if method.traits.within_bounds:
            parts = (decided, {name: policy.share(name) for name in policy.shares}, policy.weights)
        else:
            parts = (decided, {}, eqx.filter(policy, eqx.is_inexact_array))
        self.values, self._unravel = ravel_pytree(parts)
        bounded = sum(x.size for x in jax.tree.leaves(parts[:2]))
        self.is_bounded = jnp.arange(len(self.values)) < bounded

    def policy(self, values: Array) -> Any:
        decided, bounded, free = self._unravel(values)
        if self._held:
            is_held = np.isin(np.arange(len(self._policy.controls)), self._held)
            bounded["levels"] = jnp.where(is_held, self._policy.shares["levels"], bounded["levels"])
        if self._traits.within_bounds:
            policy = eqx.tree_at(lambda p: (p.shares, p.weights), self._policy, (bounded, free))
        else:
            policy = eqx.combine(free, self._policy)
        taken = {name: least + decided[name] * span for name, (least, span) in self._ranges.items()}
        return deciding(policy, taken) if taken else policy

    def arrays(self, values: Array) -> Any:
        return eqx.filter(self.policy(values), eqx.is_array)

    def places(self) -> dict[str, np.ndarray]:
        """Where in the vector each of the policy's `shares` lies."""
        shares = self._unravel(jnp.arange(len(self.values), dtype=self.values.dtype))[1]
        return {name: np.asarray(own).astype(int) for name, own in shares.items()}

    def from_angles(self, angles: Array) -> Array:
        return jnp.where(self.is_bounded, jnp.sin(angles) ** 2, angles)

    def derivatives(self, angles: Array) -> Array:
        """Of `from_angles`."""
        return jnp.where(self.is_bounded, jnp.sin(2 * angles), 1)

    def to_angles(self, values: Array, which: Array, margin: float) -> Array:
        """The inverse of `from_angles`, with the variables `which` a `margin` off their bounds."""
        inside = jnp.clip(values, which * margin, 1 - which * margin)
        return jnp.where(self.is_bounded, jnp.arcsin(jnp.sqrt(inside)), values)

    def gaps(self, values: Array, gradient: Array, cost_ratio: Array) -> Array:
        """Each variable's part of the optimality gap: |gradient| times how far it could move.

        A bounded variable may move to a bound, and a free one by 1 or by its own size. A very
        loose upper bound would make the gap unattainable. So a variable may rise by at most 100
        times the larger of its control's largest value and the root of `cost_ratio`, which is
        the present cost over the initial one. That rule is empirical.
        """
        reach = 100 * jnp.maximum(self._largest(values), jnp.sqrt(cost_ratio))
        to_bound = jnp.where(gradient > 0, values, jnp.minimum(1 - values, reach))
        return jnp.abs(gradient) * jnp.where(self.is_bounded, to_bound, jnp.maximum(1, abs(values)))

    def snap_to_bounds(self, values: Array) -> Array:
        """An angle converges to a bound without reaching it: remove the negligible remainder."""
        at_zero = self.is_bounded & (values < 1e-7 * self._largest(values) + 1e-15)
        return jnp.where(self.is_bounded & (values > 1 - 1e-9), 1, jnp.where(at_zero, 0, values))

    def _largest(self, values: Array) -> Array:
        """For each variable, the largest of those that set the same control."""
        largest = jax.tree.map(lambda x: 0 * x + jnp.atleast_1d(x).max(0), self._unravel(values))
        return ravel_pytree(largest)[0]
