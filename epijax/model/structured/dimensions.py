"""Which definitions count people, found by dimensional analysis of what the formulas compute.

A quantity has degree k if counting people in a unit c times smaller multiplies it by c^k.
Compartments, their first values and their rates of change have degree 1. That gives the parameters
theirs: N has degree 1 in `beta * S * I / N`, and beta has -1 in `beta * S * I`. So `0.05 * I`
counts people, while `I / N` and `beta * S / gamma` do not.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from ..formula import Formula
from ..model import Model, Scope
from .ages import AgeIntegral

# The least and the greatest degree among a value's terms, along the first axis. Zero has no terms.
_PURE, _ZERO = np.zeros((2, 1)), np.array([[np.inf], [-np.inf]])
_ROOTS = {"sqrt": 1 / 2, "rsqrt": -1 / 2, "cbrt": 1 / 3, "square": 2}
# The operands whose terms an operation passes on. One that has no rule gives a pure number.
_PASSED_ON = {
    **dict.fromkeys(("add", "add_any", "sub", "max", "min", "clamp", "rem"), slice(None)),
    **dict.fromkeys(("concatenate", "stack"), slice(None)),
    **dict.fromkeys(("neg", "abs", "floor", "ceil", "round", "cumsum", "sort"), slice(1)),
    **dict.fromkeys(("reduce_sum", "reduce_max", "reduce_min", "stop_gradient"), slice(1)),
    **dict.fromkeys(("convert_element_type", "copy", "broadcast_in_dim", "reshape"), slice(1)),
    **dict.fromkeys(("squeeze", "transpose", "slice", "dynamic_slice", "gather"), slice(1)),
    **dict.fromkeys(("split", "unstack"), slice(1)),
    "select_n": slice(1, None),
}


class _TwoGroups(Scope):
    """What differs between groups is a pair of numbers, and what they share is one."""

    def total(self, node: Callable[[Any], Any]) -> Any:
        return jnp.sum(node(self))

    def of_group(self, name: str, label: str) -> Any:
        return jnp.sum(self[name])


class _OneGroup(Scope):
    """What is pooled over the groups has no degree in what one group has."""

    def total(self, node: Callable[[Any], Any]) -> Any:
        return jnp.ones(())

    def of_group(self, name: str, label: str) -> Any:
        return jnp.ones(())


def repeated_factors(base: Model, formulas: Sequence[Formula], names: Sequence[str]) -> list[str]:
    """Those of `names` in which the product of `formulas` is at least quadratic."""
    weighted = [name for name, formula in base.definitions if isinstance(formula, AgeIntegral)]
    given = ["t", *base.compartments, *weighted, *base.parameters, *base.controls, *base.series]

    def product(*values: Any) -> Any:
        scope = _OneGroup(base, dict(zip(given, values, strict=True)))
        return functools.reduce(jnp.multiply, map(scope.of, formulas))

    one = jax.ShapeDtypeStruct((), jnp.result_type(float))
    traced = jax.make_jaxpr(product)(*[one] * len(given))
    with np.errstate(all="ignore"):
        (span,) = _degrees(traced, [_PURE + [own == name for name in names] for own in given])
    greatest = np.broadcast_to(span, (2, len(names)))[1]
    return [name for name, degree in zip(names, greatest, strict=True) if degree >= 2]


def head_counts(base: Model) -> set[str]:
    """The names that count people, so that the groups' parts add up to the whole."""
    weighted = [name for name, formula in base.definitions if isinstance(formula, AgeIntegral)]
    counts = [*base.compartments, *(flow.name for flow in base.flows), *weighted]
    asked = [name for name, _ in base.definitions if name not in weighted]
    if not asked:
        return set(counts)
    unknown = [*base.parameters, *base.controls, *base.previous_names, *base.series]

    def evaluate(t: Any, *values: Any) -> list[Any]:
        scope = _TwoGroups(base, {"t": t, **dict(zip(counts + unknown, values, strict=True))})
        rates = [rate for _, rate in base.derivatives if not isinstance(rate, AgeIntegral)]
        fluxes = [
            scope.of(flow.rate) * (scope[flow.source or ""] if flow.per_capita else 1)
            for flow in base.flows
        ]
        return [*(scope[name] for name in asked), *fluxes, *map(scope.of, (*rates, *base.initial))]

    one, pair = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in [(), (2,)])
    traced = jax.make_jaxpr(evaluate)(one, *[pair] * len(counts), *[one] * len(unknown))

    # From all 0, change one degree at a time while that helps. A tie goes to no change, then to +1.
    degrees, identity = np.zeros((len(unknown), 1)), np.eye(len(unknown))
    while True:
        trials = np.hstack([degrees, degrees + identity, degrees - identity])
        inputs = [_PURE, *[_PURE + 1] * len(counts), *(_PURE + row for row in trials)]
        with np.errstate(all="ignore"):
            found = np.stack(np.broadcast_arrays(*_degrees(traced, inputs)))
        misfit = np.nan_to_num(np.abs(found[len(asked) :] - 1), nan=2, posinf=0).sum((0, 1))
        if not (best := np.argmin(misfit.round(6))):
            break
        degrees = trials[:, [best]]
    own = zip(asked, found[..., 0], traced.out_avals, strict=False)
    return {*counts, *(name for name, span, value in own if value.ndim and np.allclose(span, 1))}


def _degrees(closed: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The degrees of a jaxpr's outputs, from those of its inputs."""
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(v: Any) -> np.ndarray:
        return (
            (_PURE if np.any(v.val) else _ZERO) if isinstance(v, Literal) else known.get(v, _PURE)
        )

    for eqn in jaxpr.eqns:
        name, x = eqn.primitive.name, list(map(read, eqn.invars))
        if name == "cond":
            branches = (_degrees(branch, x[1:]) for branch in eqn.params["branches"])
            found = [_either(cases) for cases in zip(*branches, strict=True)]
        elif name != "scan" and (body := eqn.params.get("jaxpr", eqn.params.get("call_jaxpr"))):
            found = _degrees(body, x)
        else:
            found = [_degree(eqn, x)] * len(eqn.outvars)
        known.update(zip(eqn.outvars, found, strict=True))
    return list(map(read, jaxpr.outvars))


def _degree(eqn: Any, x: list[np.ndarray]) -> np.ndarray:
    name = eqn.primitive.name
    if name in _PASSED_ON:
        return _either(x[_PASSED_ON[name]])
    if name in ("mul", "dot_general"):
        return x[0] + x[1]
    if name == "div":
        return x[0] - x[1][::-1]
    if name == "pow" and not isinstance(eqn.invars[1], Literal):
        return np.where(x[0].any(0), np.nan, _PURE)
    power = eqn.invars[1].val if name == "pow" else eqn.params.get("y", _ROOTS.get(name))
    return _PURE if power is None else float(power) * x[0][:: 1 if power > 0 else -1]


def _either(spans: Sequence[np.ndarray]) -> np.ndarray:
    least, greatest = zip(*spans, strict=True)
    return np.stack([functools.reduce(np.minimum, least), functools.reduce(np.maximum, greatest)])
