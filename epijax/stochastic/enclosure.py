"""What a traced function can do: its range over a span of time, and its degree in an argument.

The range is by interval arithmetic, so that no narrow peak or window in a rate can slip between
sampled times. See Moore, Kearfott and Cloud, "Introduction to Interval Analysis".
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from ..model.switches import bind

_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2")
# Monotone in each operand, in directions that may differ, so their extremes are at corners.
_BY_CORNERS = ("sub", "mul", "div", "pow", "atan2", "lt", "le", "gt", "ge", "eq", "ne")
_LEAST_AT_ZERO = ("abs", "square", "integer_pow", "cosh")
_LINEAR = {"add", "add_any", "sub", "neg", "reduce_sum", "convert_element_type", "copy"}
_LINEAR |= {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "dynamic_slice"}
_LINEAR |= {"gather", "concatenate", "stack", "unstack", "split"}


class Range(NamedTuple):
    low: Any
    high: Any


def _walk(closed: Any, inputs: Sequence[Any], known: Callable[[Any], Any], apply: Any) -> list[Any]:
    """Run a jaxpr by `apply(eqn, operands)`, going into its calls. Constants pass by `known`."""
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip(jaxpr.constvars, map(known, getattr(closed, "consts", ())), strict=True))
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [known(v.val) if isinstance(v, Literal) else values[v] for v in variables]

    for eqn in jaxpr.eqns:
        if eqn.primitive.name in _CALLS and eqn.params.get("name") != "searchsorted":
            body = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
            found = _walk(body, read(eqn.invars), known, apply)
        else:
            found = apply(eqn, read(eqn.invars))
        values.update(zip(eqn.outvars, found, strict=True))
    return read(jaxpr.outvars)


def degrees(function: Callable[[Array], Sequence[Array]], like: Array) -> list[int]:
    """For each result: 0 if it ignores the argument, 1 if it is affine in it, and otherwise 2."""

    def apply(eqn: Any, own: list[int]) -> list[int]:
        name = eqn.primitive.name
        if name in ("mul", "dot_general"):
            degree = sum(own)
        elif name == "div":
            degree = own[0] + 2 * own[1]
        elif name == "select_n":
            degree = max(2 * own[0], *own[1:])
        else:
            degree = max(own, default=0) * (1 if name in _LINEAR else 2)
        return [min(degree, 2)] * len(eqn.outvars)

    return _walk(jax.make_jaxpr(function)(like), [1], lambda _: 0, apply)


def enclose(
    function: Callable[[Array], Sequence[Array]], begin: Array, end: Array
) -> tuple[list[Range], Array]:
    """The range of each result between two times, and whether no jump can lie between them.

    If one can, the ranges mean nothing. An operation without a rule is taken to be monotone.
    """
    smooth = [jnp.array(True)]

    def apply(eqn: Any, operands: list[Any]) -> list[Any]:
        if not any(isinstance(x, Range) for x in operands):
            return bind(eqn, operands)
        name, sides = eqn.primitive.name, [_as_range(x) for x in operands]
        if name == "dot_general":
            return [_product(eqn, *sides)]
        choices = [x if isinstance(x, Range) else (x,) for x in operands]
        # x != x is the test for NaN, and compares no two times.
        crosses = name in _BY_CORNERS and (name in ("mul", "pow") or operands[0] is not operands[1])
        corners = itertools.product(*choices) if crosses else zip(*sides, strict=True)
        outputs = list(zip(*(bind(eqn, corner) for corner in corners), strict=True))
        results: list[Any] = []
        for found in outputs:
            is_real = jnp.issubdtype(jnp.result_type(found[0]), jnp.floating)
            if is_real and name not in ("floor", "ceil", "round", "sign"):
                results.append(_widened(name, _hull(*found), sides, lambda *x: bind(eqn, x)[0]))
            else:
                smooth.extend(jnp.all(other == found[0]) for other in found[1:])
                results.append(found[0])
        if name == "rem":
            turns = [jnp.trunc(a / b) for a, b in itertools.product(*choices)]
            smooth.extend(jnp.all(other == turns[0]) for other in turns[1:])
        return results

    found = _walk(jax.make_jaxpr(function)(begin), [Range(begin, end)], lambda x: x, apply)
    return list(map(_as_range, found)), functools.reduce(jnp.logical_and, smooth)


def _as_range(x: Any) -> Range:
    return x if isinstance(x, Range) else Range(x, x)


def _hull(*values: Any) -> Range:
    return Range(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def _widened(name: str, found: Range, operands: list[Range], function: Any) -> Range:
    """The range `found` at the ends, with any turning point or pole between them."""
    low, high = operands[0]
    if name in ("sin", "cos"):

        def passes(angle: float) -> Array:
            turns = jnp.ceil((low - angle) / math.tau)
            return angle + turns * math.tau <= high

        top = math.pi / 2 if name == "sin" else 0.0
        bottom = jnp.where(passes(top + math.pi), -1.0, found.low)
        return Range(bottom, jnp.where(passes(top), 1.0, found.high))
    if name in (*_LEAST_AT_ZERO, "pow"):
        nearest_zero = jnp.clip(jnp.zeros_like(low), low, high)
        return _hull(*found, function(nearest_zero, *(x.low for x in operands[1:])))
    if name in ("div", "tan"):
        has_pole = (
            (operands[1].low < 0) & (operands[1].high > 0)
            if name == "div"
            else jnp.round(low / math.pi) != jnp.round(high / math.pi)
        )
        lowest = jnp.where(has_pole, -jnp.inf, found.low)
        return Range(lowest, jnp.where(has_pole, jnp.inf, found.high))
    return found


def _product(eqn: Any, a: Range, b: Range) -> Range:
    """Of two matrices, by their centres and radii."""
    (x, dx), (y, dy) = (((r.low + r.high) / 2, (r.high - r.low) / 2) for r in (a, b))
    (centre,), (one,), (other,) = (
        bind(eqn, pair) for pair in ([x, y], [abs(x), dy], [dx, abs(y) + dy])
    )
    return Range(centre - one - other, centre + one + other)
