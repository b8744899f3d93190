"""The built-in policies by name: made from a `[policy]` table, or rebuilt from saved numbers."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..checks import is_number
from ..errors import InputError, suggest
from ..model.policy import Stepwise
from ..model.problem import Problem
from ..policies import BangBang, Neural, Spline, Steps, Threshold
from ..tables.text import naming
from .document import readable
from .schema import INTEGER, Fixed, Value, check

KINDS: dict[str, Any] = {
    "stepwise": Stepwise,
    "steps": Steps,
    "spline": Spline,
    "bang-bang": BangBang,
    "threshold": Threshold,
    "neural": Neural,
}

OPTIONAL = {"decisions", "min_duration", "delay"}  # fields that format 2 has, where they are used

_NUMBER = Value("a number", (int, float))
_TEXT = Value("text in quotes", (str,))
_TEXTS = Value("text in quotes, or a list of texts", (str, list))
_OPTIONS = {
    "steps": {"every": _NUMBER, "strength": _NUMBER},
    "spline": {"knots": INTEGER, "strength": _NUMBER},
    "bang-bang": {"switches": INTEGER, "last": _TEXT},
    "threshold": {
        "observe": _TEXT,
        "tiers": INTEGER,
        **dict.fromkeys(("at", "release"), Value("a list", (int, float, list))),
        **dict.fromkeys(("min_duration", "delay"), _NUMBER),
    },
    "neural": {"observe": _TEXTS, "width": INTEGER, "depth": INTEGER, "seed": INTEGER},
}


@readable()
def from_table(problem: Problem, table: Mapping[str, Any] | None) -> Any:
    """The policy that a problem file asks to tune, or None."""
    if not table:
        return None
    options = dict(table)
    kind = options.pop("kind", "steps")
    if not isinstance(kind, str) or kind not in _OPTIONS:
        raise InputError(f"policy.kind: {kind!r} is not known. {suggest(kind, _OPTIONS)}")
    required = ("observe",) if kind == "threshold" else ()
    layout = Fixed({**_OPTIONS[kind], "controls": _TEXTS}, required, 'observe = "I"')
    check(options, layout, "policy")
    with naming("policy"):
        return KINDS[kind](problem, **options)


def rebuilt(kind: str, document: Mapping[str, Any]) -> Any:
    """The policy whose fields were saved, if they fit together."""
    policy = object.__new__(KINDS[kind])
    try:
        for field in dataclasses.fields(policy):
            object.__setattr__(policy, field.name, _field(kind, field, document))
        consistent = _is_consistent(policy)
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, OverflowError):
        consistent = False
    if not consistent:
        raise InputError(
            f"the numbers do not make one {kind} policy. From a sweep, pick one first, as in "
            "tuned[0]. If the file was edited, save the policy again."
        )
    return policy


def _field(kind: str, field: dataclasses.Field[Any], document: Mapping[str, Any]) -> Any:
    if field.name == "pulses":
        return ()
    if field.name == "decisions":
        return saved_decisions(document) or ({} if kind == "stepwise" else None)
    if field.name in OPTIONAL:
        if not is_number(length := document.get(field.name, 0)) or not 0 <= length < np.inf:
            raise ValueError
        return float(length)
    return (_static if field.metadata.get("static") else _arrays)(document[field.name])


def saved_decisions(document: Mapping[str, Any]) -> dict[str, Any]:
    saved = document.get("decisions", {})
    if not isinstance(saved, dict) or not all(
        is_number(x) and abs(x) < 1e300 for x in saved.values()
    ):
        raise InputError(
            "decisions: expected one number for each. From a sweep, pick one policy first."
        )
    return _arrays(saved)


def _static(saved: Any) -> Any:
    if not isinstance(saved, str) and not all(isinstance(entry, str) for entry in saved):
        raise TypeError
    return saved if isinstance(saved, str) else tuple(saved)


def _arrays(saved: Any) -> Any:
    if isinstance(saved, dict):
        return {name: jnp.asarray(np.asarray(entry, float)) for name, entry in saved.items()}
    return jnp.asarray(np.asarray(saved, float))


def _is_consistent(policy: Any) -> bool:
    """Whether the numbers are finite and have the shapes that the constructor would give."""
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(policy)):
        return False
    if isinstance(policy, Stepwise):
        fit = all(v.shape == (len(policy.time) - 1,) for v in policy.values.values())
        return policy.time.ndim == 1 and fit
    found = {name: x.shape for name, x in (policy.shares | policy.weights).items()}
    width = len(policy.controls)
    if not isinstance(policy.controls, tuple) or policy.ends.shape != (2, width):
        return False
    if isinstance(policy, Neural):
        layers = [found[f"layer {k}"] for k in range(len(policy.weights))]
        sizes = [2 * len(policy.observe), *(after for _, after in layers)]
        chained = [before - 1 for before, _ in layers] + [width] == sizes
        scaled = policy.scales.shape == (len(policy.observe),)
        return chained and scaled and isinstance(policy.observe, tuple)
    if isinstance(policy, Threshold):
        (count,) = policy.first.shape
        plain = isinstance(policy.observe, str) and not policy.softness.ndim
        plain &= found.pop("releases", (count,)) == (count,)
        return plain and found == {"levels": (count + 1, width), "shifts": (count,)}
    if policy.horizon.shape != (2,) or found.pop("end", ()) != ():
        return False
    ((name, (count, columns)),) = found.items()
    if isinstance(policy, BangBang):
        return (name, columns) == ("arcs", width) and policy.last in ("off", "on")
    fits = policy.cuts.shape == (count + 1,) if isinstance(policy, Steps) else count >= 4
    return fits and (name, columns) == ("levels", width)
