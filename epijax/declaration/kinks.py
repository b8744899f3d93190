"""`min`, `max` and `abs`: exact, or rounded off for a solver that needs second derivatives."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp

# The key of the relative width, among a scope's values. No user's name can look like this.
SMOOTHING = "~smoothing"

KINKS: dict[str, Callable[..., Any]] = {
    "abs": jnp.abs,
    "min": lambda *values: functools.reduce(jnp.minimum, values),
    "max": lambda *values: functools.reduce(jnp.maximum, values),
}

_Node = Callable[[Mapping[str, Any]], Any]


def kink(
    name: str,
    arguments: Sequence[_Node],
    terms: Sequence[_Node],
    names: tuple[str, ...],
    values: Mapping[str, Any],
) -> Any:
    """Evaluate one of `KINKS`. Its `terms` set the scale of any rounding that `values` ask for."""
    found = [argument(values) for argument in arguments]
    smoothing = getattr(values, "smoothing", None)
    if smoothing is None or (width := smoothing(names)) is None:
        return KINKS[name](*found)
    sizes = [*found, *(term(values) for term in terms)]
    blur = width**2 * sum(jnp.where(jnp.isinf(size), 0, size) ** 2 for size in sizes) + 1e-30
    if name == "abs":
        return jnp.sqrt(found[0] ** 2 + blur)
    sign = 1 if name == "max" else -1

    def pair(a: Any, b: Any) -> Any:
        apart = jnp.isinf(a - b)
        rounded = (a + b + sign * jnp.sqrt(jnp.where(apart, 0, a - b) ** 2 + blur)) / 2
        return jnp.where(apart, KINKS[name](a, b), rounded)

    return functools.reduce(pair, found)
