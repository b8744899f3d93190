"""A problem whose first state and first day are parameters, so that it can begin anywhere."""

from typing import Any

import jax
import numpy as np

from ..configuration import is_traced
from .derived import extended, read
from .model import CLOCK, Model, Parameters, initial_name
from .problem import Problem
from .structure.model import StructuredModel


def resumable(problem: Problem) -> Problem:
    """The same problem, with the parameters `initial.<compartment>` and `initial.t`.

    The first are the state at time 0, and no longer follow the formulas of other parameters.
    `initial.t` is added to `t` wherever a formula or a feedback policy reads it, and is taken off
    each control's `start`. The horizon, and the times of results, pulses and `Stepwise` policies,
    still count from 0. The numbers may have a scenario axis.
    """
    model, parameters = problem.model, problem.parameters
    if model.resumed:
        return problem
    state = _first_state(model, parameters, np.shape(problem.horizon))
    added = dict(zip(map(initial_name, model.compartments), state, strict=True))
    added[CLOCK] = parameters.get(CLOCK, _zero_like(problem.horizon))
    initial = tuple(read(initial_name(name)) for name in model.compartments)
    return extended(problem, added, initial=initial)


def wholes(model: Model) -> dict[str, tuple[str, ...]]:
    """The compartments that are split by group or by age, each with its pieces."""
    return model.structure.wholes if isinstance(model, StructuredModel) else {}


def rescaled(model: Model, whole: str, pieces: np.ndarray, total: np.ndarray) -> np.ndarray:
    """The `pieces` of a `whole`, on a first axis, in the same proportions but with this `total`.

    An empty one is filled in proportion to the groups, at the youngest age.
    """
    assert isinstance(model, StructuredModel)
    structure = model.structure
    shares = structure.shares if structure.groups and whole in structure.base.compartments else (1,)
    usual = np.pad(np.array(shares, float), (0, len(pieces) - len(shares)))[:, None]
    present = pieces.sum(0)
    return total * np.where(present > 0, pieces / np.where(present > 0, present, 1), usual)


def _first_state(model: Model, parameters: Parameters, shape: tuple[int, ...]) -> list[Any]:
    if shape:
        state = jax.vmap(lambda own, _: model.initial_state(own))(parameters, np.zeros(shape))
    else:
        state = model.initial_state(parameters)
    return [x if is_traced(x) else np.asarray(x) if shape else float(x) for x in state]


def _zero_like(horizon: Any) -> Any:
    return np.zeros(np.shape(horizon), horizon.dtype) if hasattr(horizon, "dtype") else 0.0
