"""The bounds of a problem's controls, for one scenario or many, and whether a run leaves them."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..configuration import is_traced
from .problem import Problem
from .stacked import is_wide, setting_vector

# A control this little beyond its bounds, as a share of their range, is put down to rounding.
_SLACK = 1e-6


def control_settings(problem: Problem, which: str, controls: Sequence[str] | None = None) -> Any:
    """The `min`, `max`, `rest` or `start` of all or some `controls`, on a last axis."""
    model = problem.model
    if is_wide(model) and controls is None and not np.ndim(problem.horizon):
        found = setting_vector(model, which, problem.parameters)
        return found if is_traced(found) else np.asarray(found)

    def read(one: Problem) -> list[Any]:
        named = dict(zip(model.controls, model.setting(which, one.parameters), strict=True))
        return [named[name] for name in (model.controls if controls is None else controls)]

    # A formula is written for single numbers, and that of a stratified model has axes of its own.
    for _ in np.shape(problem.horizon):
        read = jax.vmap(read)
    if not (each := read(problem)):
        return np.zeros((*np.shape(problem.horizon), 0), jnp.result_type(float))
    return jnp.stack(each, -1) if is_traced(each) else np.stack(each, -1)


def leaves_bounds(problem: Problem, time: Any, controls: Sequence[Any]) -> np.ndarray:
    """For each control, on a last axis: whether it is out of bounds on a nonempty interval."""
    low, high = control_settings(problem, "min"), control_settings(problem, "max")
    slack, acts = _SLACK * np.maximum(high - low, np.abs(high)), np.diff(time) > 0
    least, most, found = low - slack, high + slack, np.zeros(low.shape, bool)
    for k, values in enumerate(map(np.asarray, controls)):
        beyond = (values < least[..., k, None]) | (values > most[..., k, None])
        found[..., k] = np.any(beyond & acts, -1)
    return found
