"""What the built-in policies share: controls that stay within their bounds by construction.

A control is set by its strength: 0 is the bound nearer to its rest value, and 1 the other bound.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..errors import InputError, suggest
from ..model.control_bounds import control_settings
from ..model.policy import Feedback
from ..model.problem import Problem, check_problem

Names = str | Sequence[str] | None


class PolicyTraits(NamedTuple):
    """What `tune` needs to know about a class of policies."""

    is_feedback: bool = False
    within_bounds: bool = True  # it is `Bounded`; otherwise the bounds become constraints
    has_restarts: bool = False  # setting all its `shares` to one value gives another initial guess
    is_discontinuous: bool = False  # it is tuned `softened`, and then by random search
    weight_decay: float = 0  # times its squared `weights` is added to the relative cost


class Bounded(eqx.Module):
    """A policy whose tunable numbers are `shares`, each from 0 to 1, and unbounded `weights`."""

    traits: ClassVar[PolicyTraits]
    controls: tuple[str, ...] = eqx.field(static=True)
    ends: Array  # (2, controls): the values at strength 0 and 1
    shares: dict[str, Array]
    weights: dict[str, Array]

    def share(self, name: str) -> Array:
        """Reflected into [0, 1]: unlike clipping, that keeps a gradient for an optimiser."""
        folded = self.shares[name] - 2 * jnp.floor(self.shares[name] / 2)
        return jnp.where(folded <= 1, folded, 2 - folded)

    def at_strength(self, strength: Array) -> dict[str, Array]:
        """Each control, from its strength along the last axis."""
        weak, full = lax.stop_gradient(self.ends)
        values = (1 - strength) * weak + strength * full
        return {name: values[..., k] for k, name in enumerate(self.controls)}

    def within(self, low: Array, high: Array) -> Self:
        """A copy whose controls range from `low` to `high`."""
        ends = _oriented(self.ends[1] >= self.ends[0], low, high)
        return eqx.tree_at(lambda policy: policy.ends, self, ends)


def traits_of(policy: Any) -> PolicyTraits:
    own = PolicyTraits(isinstance(policy, Feedback), within_bounds=False)
    return policy.traits if isinstance(policy, Bounded) else own


def controls_and_ends(problem: Any, controls: Names) -> tuple[tuple[str, ...], Array]:
    """The controls that a policy sets, all by default, and their values at strength 0 and 1."""
    if not isinstance(problem, Problem):
        raise InputError(f"a policy takes the Problem first, not a {type(problem).__name__}.")
    model = check_problem(problem).model
    is_empty = isinstance(controls, list | tuple) and not controls
    if model.decisions and (is_empty or (controls is None and not model.controls)):
        return (), jnp.zeros((2, 0))
    if not model.controls:
        raise InputError("controls: there is nothing to choose. Declare a control.")
    names = model.controls
    if controls is not None:
        pieces = map(model.pieces_of, as_names("controls", controls))
        names = tuple(dict.fromkeys(name for group in pieces for name in group))
    for name in names:
        if name not in model.controls:
            raise InputError(f"controls: {name!r} is no control. {suggest(name, model.controls)}")
    low, high, rest = (control_settings(problem, key, names) for key in ("min", "max", "rest"))
    return names, _oriented(high - rest >= rest - low, low, high)


def _oriented(rising: Array, low: Array, high: Array) -> Array:
    return jnp.where(rising, jnp.stack([low, high]), jnp.stack([high, low]))


def as_names(key: str, given: Any) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or {type(name) for name in names} != {str}:
        raise InputError(f"{key}: expected text, or a list of texts; got {given!r}.")
    return tuple(names)


def nearest(value: Array, levels: Sequence[Array]) -> Array:
    """The nearest of `levels` to each value."""
    best = levels[0] + 0 * value
    for level in levels[1:]:
        best = jnp.where(jnp.abs(level - value) < jnp.abs(best - value), level, best)
    return best
