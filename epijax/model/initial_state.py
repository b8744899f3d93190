"""A problem whose initial state and initial time are parameters, so that it can begin anywhere."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..configuration import is_traced
from .expression import parse
from .formula import Lookup
from .model import INITIAL_TIME, Model, Parameters, initial_name
from .problem import Problem, extend_problem, with_fields
from .structured.model import StructuredModel


def with_initial_parameters(problem: Problem) -> Problem:
    """The same problem, with the parameters `initial.<compartment>` and `initial.t`.

    The first are the state at time 0, and no longer follow the formulas of other parameters.
    `initial.t` is added to `t` wherever a formula or a feedback policy reads it, and is taken off
    each control's `start`. The horizon, and the times of results, pulses and `Stepwise` policies,
    still count from 0. The numbers may have a scenario axis.
    """
    model = problem.model
    if model.resumed:
        return problem
    return with_initial_state(
        problem, _first_state(model, problem.parameters, np.shape(problem.horizon))
    )


def with_initial_state(problem: Problem, state: Sequence[Any]) -> Problem:
    """As `with_initial_parameters`, from this `state` instead of the problem's own."""
    names = tuple(map(initial_name, problem.model.compartments))
    added = dict(zip(names, state, strict=True))
    added[INITIAL_TIME] = problem.parameters.get(INITIAL_TIME, _zero_like(problem.horizon))
    return extend_problem(problem, added, initial=tuple(map(Lookup, names)))


def without_initial_state(problem: Problem) -> tuple[Problem, dict[str, np.ndarray]]:
    """A problem without its resumed state, and each compartment's pieces of that, if it has one.

    The day stays among the numbers. Split the problem anew, and go on with `with_initial_state`.
    """
    model, numbers = problem.model, problem.parameters
    if not model.resumed:
        return problem, {}
    bare: Model
    if isinstance(model, StructuredModel):
        bare, names = StructuredModel.of(model.structure), model.structure.base.compartments
    else:
        names = model.compartments
        own = tuple(name for name in model.parameters if not name.startswith("initial."))
        bare = dataclasses.replace(model, parameters=own, initial=(parse("0"),) * len(names))
    state = {c: np.array([numbers[initial_name(p)] for p in model.pieces_of(c)]) for c in names}
    kept = {name: numbers[name] for name in (*bare.number_names, INITIAL_TIME)}
    return with_fields(problem, model=bare, parameters=kept), state


def rescaled(model: Model, whole: str, pieces: Any, total: Any) -> Any:
    """Scale the `pieces` of a compartment, which lie on a first axis, to sum to `total`.

    An empty one is filled in proportion to the groups, at the youngest age.
    """
    shares = model.shares if model.groups and whole in model.base.compartments else (1,)
    usual = np.pad(np.array(shares, float), (0, len(pieces) - len(shares)))[:, None]
    present, where = pieces.sum(0), arrays_for(pieces).where
    return total * where(present > 0, pieces / where(present > 0, present, 1), usual)


def arrays_for(numbers: Any) -> Any:
    """JAX's functions for traced numbers. For others NumPy's, which compile and copy nothing."""
    return jnp if is_traced(numbers) else np


def _first_state(model: Model, parameters: Parameters, shape: tuple[int, ...]) -> list[Any]:
    if shape:
        state = jax.vmap(lambda own, _: model.initial_state(own))(parameters, np.zeros(shape))
    else:
        state = model.initial_state(parameters)
    return [x if is_traced(x) else np.asarray(x) if shape else float(x) for x in state]


def _zero_like(horizon: Any) -> Any:
    return np.zeros(np.shape(horizon), horizon.dtype) if hasattr(horizon, "dtype") else 0.0
