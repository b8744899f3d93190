"""`InputSeries`: a definition that looks its value up in a series over time.

The times belong to the model. The values are one array among the problem's numbers, so that they
can be replaced, swept and differentiated without compiling again.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .formula import Formula

_ROUNDING = 1e-6


def input_key(name: str) -> str:
    """Where the values of an input are kept among the parameters."""
    return f"inputs.{name}"


@dataclasses.dataclass(frozen=True)
class InputSeries(Formula):
    """It is NaN after its `end`, so that nothing can run past the data unnoticed."""

    name: str
    time: tuple[float, ...]
    is_linear: bool
    begin: float
    end: float
    groups: tuple[str, ...]  # those of its columns, unless it is shared
    is_dated: bool
    # The words of an error: when it begins, when it ends, and where it has its first gap.
    spelled: tuple[str, str, str] = dataclasses.field(compare=False, repr=False)

    @property
    def key(self) -> str:
        return input_key(self.name)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.time), len(self.groups)) if self.groups else (len(self.time),)

    @property
    def names(self) -> tuple[str, ...]:
        return ("t", self.key)

    @property
    def compared(self) -> tuple[tuple[str, ...], ...]:  # type: ignore[override]
        return (("t",),)

    @property
    def piece_key(self) -> str:
        """Where a step that no time cuts keeps its `piece`, so that the formula has no switch."""
        return f"~piece.{self.name}"

    @property
    def edges(self) -> tuple[float, ...]:
        """Its times, and the one from which it is NaN."""
        return self.time if self.end == math.inf else (*self.time, self.end + 2 * self._slack)

    @property
    def _slack(self) -> float:
        return _ROUNDING * (self.time[-1] - self.time[0] + 1) / len(self.time)

    def piece(self, values: Any, passed: Array) -> tuple[Array, ...]:
        """After so many `edges`: the value and, if it is linear, its time and its slope."""
        values, time, last = jnp.asarray(values), jnp.array(self.time), len(self.time) - 1
        k, later = jnp.clip(passed - 1, 0, last), jnp.minimum(passed, last)
        value = jnp.where(passed > last + 1, jnp.nan, values[k])
        if not self.is_linear:
            return (value,)
        # At the last time before a gap, the missing value must not leak in.
        rise = jnp.where(jnp.isnan(values[later]), 0, values[later] - values[k])
        return value, time[k], rise / jnp.where(later > k, time[later] - time[k], 1)

    def __call__(self, scope: Any) -> Array:
        if (piece := scope.cache.get(self.piece_key)) is None:
            passed = jnp.searchsorted(jnp.array(self.edges), scope["t"], side="right")
            piece = self.piece(scope[self.key], passed)
        return piece[0] + (scope["t"] - piece[1]) * piece[2] if self.is_linear else piece[0]

    def requirements(self, values: Any, first: Any, last: Any) -> Iterator[tuple[Any, str]]:
        """What the series needs to serve from the time `first` to `last`, with each complaint."""
        key, (begins, ends, gap), time = self.key, self.spelled, np.array(self.time)
        slack = self._slack
        yield (
            self.begin <= first + slack,
            f"{key}: the series begins {begins}, after the run does. Add the earlier values, start "
            "the run later, or set extend = true to use the first value until then.",
        )
        yield (
            last <= self.end + slack,
            f"{key}: the series ends {ends}, before the horizon. Add the later values, shorten "
            "time.horizon, or set extend = true to hold the last value.",
        )
        since = np.append(-np.inf, time[:-1] if self.is_linear else time[1:])
        is_used = (since < last - slack) & (np.append(time[1:], np.inf) > first + slack)
        is_known = jnp.isfinite(jnp.reshape(values, (len(time), -1))).all(1)
        yield (
            jnp.all(is_known | ~is_used),
            f'{key}: there is no value {gap}. Add it, or bridge the gaps with fill = "hold", '
            'fill = "linear" or a number, such as fill = 0.',
        )

    def __str__(self) -> str:
        return f"a series of {len(self.time)} values"
