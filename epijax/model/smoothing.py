"""Kinks and jumps in formulas: exact, or smoothed for a solver that needs derivatives.

With a width w relative to the terms involved, |x| becomes √(x² + w²), and max(a, b) becomes
(a + b + √((a - b)² + w²)) / 2. A comparison becomes a quintic ramp from 0 to 1.
"""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .switches import Interpreter, Kind, Labels, Switch, bind

# The key of the relative width, among a scope's values. No user's name can look like this.
SMOOTHING = "~smoothing"

# A ramp starts wider than a kink, so that the first, coarse steps meet it.
_RAMP = 20.0

KINKS: dict[str, Callable[..., Any]] = {
    "abs": jnp.abs,
    "min": lambda *values: functools.reduce(jnp.minimum, values),
    "max": lambda *values: functools.reduce(jnp.maximum, values),
}

_Node = Callable[[Mapping[str, Any]], Any]


def width_for(values: Mapping[str, Any], names: tuple[str, ...]) -> Any:
    """The relative width over which `values` ask to round off a formula of `names`, or None."""
    smoothing = getattr(values, "smoothing", None)
    return None if smoothing is None else smoothing(names)


def _squared_width(
    width: Any, found: list[Any], terms: Sequence[_Node], values: Mapping[str, Any]
) -> Any:
    sizes = [*found, *(term(values) for term in terms)]
    return width**2 * sum(_finite(size) ** 2 for size in sizes) + 1e-30


def compare(
    tests: Sequence[Callable[..., Any]],
    sides: Sequence[_Node],
    terms: Sequence[_Node],
    names: tuple[str, ...],
    values: Mapping[str, Any],
) -> Any:
    """1 where a chain of comparisons holds, else 0; or, rounded off, a ramp between the two.

    A jump has no derivative, so a solver would not see that a plan can move it.
    """
    found, width = [side(values) for side in sides], width_for(values, names)

    def holds(test: Callable[..., Any], a: Any, b: Any) -> Any:
        exact = jnp.where(test(a, b), 1.0, 0.0)
        if width is None or test in (operator.eq, operator.ne):
            return exact
        reach = jnp.sqrt(_squared_width(_RAMP * width, [a, b], terms, values))
        return _ramp(a - b if test in (operator.gt, operator.ge) else b - a, reach, exact)

    return functools.reduce(operator.mul, map(holds, tests, found, found[1:]))


def kink(
    name: str,
    arguments: Sequence[_Node],
    terms: Sequence[_Node],
    names: tuple[str, ...],
    values: Mapping[str, Any],
) -> Any:
    """Evaluate one of `KINKS`. Its `terms` set the scale of any rounding that `values` ask for."""
    found = [argument(values) for argument in arguments]
    if (width := width_for(values, names)) is None:
        return KINKS[name](*found)
    # A control often rests at 0 for two intervals, where its values give a change no scale.
    ranges: list[Any] = getattr(values, "ranges_of_lagged", lambda _: [])(names)
    squared_width = _squared_width(width, found + ranges, terms, values)
    if name == "abs":
        return jnp.sqrt(found[0] ** 2 + squared_width)
    pair = functools.partial(_smooth_extreme, squared_width=squared_width, larger=name == "max")
    return functools.reduce(pair, found)


def _ramp(margin: Any, reach: Any, exact: Any) -> Any:
    """From 0 at `-reach` to 1 at `reach`, twice differentiable, and `exact` beyond."""
    near = (jnp.abs(margin) < reach) & (reach > 1e-14)
    s = (jnp.where(near, margin, 0) / jnp.where(near, reach, 1) + 1) / 2
    return jnp.where(near, s**3 * (10 + s * (6 * s - 15)), exact)


def _smooth_extreme(a: Any, b: Any, squared_width: Any, larger: bool) -> Any:
    apart = jnp.isinf(a - b)
    gap = jnp.sqrt(jnp.where(apart, 0, a - b) ** 2 + squared_width)
    exact = jnp.maximum(a, b) if larger else jnp.minimum(a, b)
    return jnp.where(apart, exact, (a + b + (gap if larger else -gap)) / 2)


class _Blend(NamedTuple):
    """A truth value or an integer, and the real number that stands for it when smoothed."""

    exact: Any
    smooth: Any


_ON_BLENDS: dict[str, Callable[..., Any]] = {
    "not": lambda p: 1 - p,
    "and": operator.mul,
    "or": lambda p, q: p + q - p * q,
    "xor": lambda p, q: p + q - 2 * p * q,
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
}
_REARRANGING = ("broadcast_in_dim", "reshape", "squeeze", "concatenate", "stack", "reduce_sum")


class Smoother(Interpreter):
    """Smooths the switches of a Python function, as `compare` and `kink` do those of text.

    `width_of` gives the relative width for a switch that reads some names, or None.
    """

    def __init__(self, width_of: Callable[[Any], Any]) -> None:
        super().__init__()
        self._width_of = width_of

    def run(self, closed: Any, inputs: Sequence[Any], labels: Sequence[Labels]) -> list[Any]:
        return list(map(_smooth, super().run(closed, inputs, labels)))

    def mode(self, switch: Switch) -> Array:
        if switch.kind is not Kind.JUMP or (width := self._width_of(switch.reads)) is None:
            return switch.natural
        (low, high), y = switch.edges(switch.natural), switch.argument
        reach = jnp.minimum(_RAMP * width * _finite(switch.size) / 2**0.5, (high - low) / 2)
        return switch.natural + _ramp(y - high, reach, 0) - _ramp(low - y, reach, 0)

    def larger(self, reads: Labels, a: Any, b: Any, wanted: bool = True) -> Any:
        if self.in_table or (width := self._width_of(reads)) is None:
            return super().larger(reads, a, b, wanted)
        sizes = _finite(self.size(a)) ** 2 + _finite(self.size(b)) ** 2
        return _smooth_extreme(a, b, width**2 * sizes + 1e-30, wanted)

    def truth(self, mode: Array) -> Any:
        return mode > 0.5 if self.in_table else _Blend(mode > 0.5, mode)

    def number(self, mode: Array, dtype: Any) -> Any:
        if self.in_table or jnp.issubdtype(dtype, jnp.floating):
            return mode.astype(dtype)
        return _Blend(jnp.round(mode).astype(dtype), mode)

    def select(self, index: Any, cases: Sequence[Any]) -> Any:
        exact = lax.select_n(_exact(index), *map(_exact, cases))
        smooth = [jnp.asarray(_smooth(case), float) for case in cases]
        if isinstance(index, _Blend):
            # A branch that is not taken may be NaN.
            shares = (jnp.maximum(1 - jnp.abs(index.smooth - k), 0) for k in range(len(cases)))
            blend = sum(p * jnp.where(p > 0, x, 0) for p, x in zip(shares, smooth, strict=True))
        else:
            blend = lax.select_n(index, *smooth)
        return blend if jnp.issubdtype(exact.dtype, jnp.floating) else _Blend(exact, blend)

    def apply(self, eqn: Any, x: list[Any], reads: Labels) -> list[Any]:
        name, exact = eqn.primitive.name, bind(eqn, list(map(_exact, x)))
        if not any(isinstance(one, _Blend) for one in x):
            return exact
        smooth = [jnp.asarray(_smooth(one), float) for one in x]
        if name == "select_n":
            return [self.select(x[0], x[1:])]
        if name == "convert_element_type":
            is_real = jnp.issubdtype(exact[0].dtype, jnp.floating)
            return [smooth[0].astype(exact[0].dtype) if is_real else _Blend(exact[0], smooth[0])]
        if name in _ON_BLENDS:
            return [_Blend(exact[0], _ON_BLENDS[name](*smooth))]
        if name in _REARRANGING:
            return [_Blend(exact[0], bind(eqn, smooth)[0])]
        self.hidden |= reads
        return exact


def _exact(value: Any) -> Any:
    return value.exact if isinstance(value, _Blend) else value


def _smooth(value: Any) -> Any:
    return value.smooth if isinstance(value, _Blend) else value


def _finite(size: Any) -> Array:
    return jnp.where(jnp.isinf(size), 0, size)
