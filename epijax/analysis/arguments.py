"""From values given by name to tuples in the model's order."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..checks import is_number
from ..configuration import is_traced
from ..errors import InputError, suggest
from ..model.model import Scalars
from ..model.problem import Problem, as_floats

Named = Mapping[str, Any]


def number(key: str, value: Any) -> Any:
    """One finite number, traced or not."""
    if not is_number(value):
        remedy = " For many values, use jax.vmap." if np.ndim(value) else ""
        raise InputError(f"{key}: expected one number, not {value!r}.{remedy}")
    if not is_traced(value) and not np.isfinite(float(value)):
        raise InputError(f"{key}: expected a finite number, not {value}.")
    return as_floats(value)


def in_order(
    key: str, given: Named | None, names: Sequence[str], defaults: Sequence[Any] | None = None
) -> Scalars:
    """The value of each of `names`. Without `defaults`, all of them must be given."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{key}: expected a dict from names to numbers, not {given!r}.")
    values = {} if defaults is None else dict(zip(names, as_floats(list(defaults)), strict=True))
    for name, value in (given or {}).items():
        if pieces := [own for own in names if own.startswith(f"{name}[")]:
            raise InputError(
                f"{key}: {name!r} is split by group or age. Give each of its pieces, from "
                f"{pieces[0]!r} to {pieces[-1]!r}."
            )
        if name not in names:
            raise InputError(f"{key}: {name!r} is unknown. {suggest(name, names)}")
        values[name] = number(f"{key}.{name}", value)
    if missing := [name for name in names if name not in values]:
        raise InputError(f"{key}: no value for {', '.join(missing)}. Give one for each.")
    return tuple(values[name] for name in names)


def constant_controls(problem: Problem, controls: Named | None) -> Scalars:
    """A constant for each control. Any left out is at `rest`; `u` stands for every `u[...]`."""
    model = problem.model
    if isinstance(controls, Mapping):
        each = {own: value for name, value in controls.items() for own in model.pieces_of(name)}
        controls = each | {name: controls[name] for name in controls if name in each}
    return in_order("controls", controls, model.controls, model.setting("rest", problem.parameters))
