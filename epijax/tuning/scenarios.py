"""The scenarios that one policy has to serve, as a problem with a scenario axis."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..configuration import is_traced
from ..errors import InputError
from ..model.initial_state import with_initial_parameters
from ..model.model import Scope, base_name, initial_name
from ..model.problem import Problem, as_floats
from ..runtime.blocks import count_rows
from ..scenarios.broadcast import Scenarios, broadcast_problem, with_columns
from ..scenarios.columns import as_scenarios


def shared_columns(problem: Problem, given: Any) -> Scenarios:
    """Check the scenarios of one tuning. They may be traced."""
    if given is None:
        return {}
    if isinstance(given, Mapping) and is_traced(dict(given)):
        columns: Any = {name: jnp.asarray(column, float) for name, column in given.items()}
        as_scenarios({name: np.zeros(column.shape) for name, column in columns.items()}, problem)
    else:
        columns = as_floats(as_scenarios(given, problem))
    if "horizon" in columns:
        raise InputError(
            "scenarios: one policy has one horizon. Drop that column, or sweep over it."
        )
    for name in columns:
        if problem.model.pieces_of(name)[0] in problem.model.decisions:
            raise InputError(
                f"scenarios: {name!r} is a decision, for which tune chooses one value. Drop that "
                "column, or make it a parameter."
            )
    return columns


def decision_bounds(scenarios: Problem) -> Any:
    """The range of each decision that all scenarios allow, as (..., 2, decisions)."""
    specs = scenarios.model.decision_specs
    if not specs:
        return as_floats(np.zeros((*np.shape(scenarios.horizon)[:-1], 2, 0)))

    def read(one: Problem) -> Any:
        scope = Scope(one.model, one.parameters)
        return jnp.array([[scope.of(spec.min), scope.of(spec.max)] for spec in specs]).T

    for _ in np.shape(scenarios.horizon):
        read = jax.vmap(read)
    ends = read(scenarios)
    low, high = jnp.nanmax(ends[..., 0, :], -2), jnp.nanmin(ends[..., 1, :], -2)
    if not is_traced(low) and (low > high).any():
        raise InputError(
            f"decisions.{specs[np.argwhere(low > high)[0, -1]].name}: no value lies within its "
            "bounds in every scenario. Widen the bounds, or tune the scenarios separately."
        )
    return as_floats(jnp.stack([low, high], -2))


def scenario_product(problem: Problem, batched: Problem, columns: Scenarios) -> Problem:
    """Each row of `batched`, a sweep of `problem`, in each scenario of `columns`, on two axes."""
    rows, count = count_rows(batched), count_rows(columns) if columns else 1
    if batched.model.resumed and not problem.model.resumed:
        _check_state_is_shared(problem, columns)
    pairs = with_columns(
        jax.tree.map(lambda x: np.repeat(x, count, 0), batched),
        {name: np.concatenate([column] * rows) for name, column in columns.items()},
    )
    return jax.tree.map(lambda x: x.reshape(rows, count, *x.shape[1:]), pairs)


def _check_state_is_shared(problem: Problem, columns: Scenarios) -> None:
    """A sweep of the initial state fixes its numbers, so the scenarios must not change them."""
    model = problem.model
    given = {
        piece
        for name in (*model.aggregates, *model.compartments)
        if initial_name(name) in columns
        for piece in model.aggregates.get(name, (name,))
    }
    nominal, varied = (
        with_initial_parameters(broadcast_problem(problem, c)).parameters for c in ({}, columns)
    )
    for piece in model.compartments:
        name = initial_name(piece)
        if piece not in given and not np.allclose(varied[name], nominal[name], 1e-5, 0, True):
            raise InputError(
                f"scenarios: they move the first value of {base_name(piece)}, which a sweep "
                "over the initial state or time holds fixed. Call tune for each row, with its "
                "initial columns among the scenarios."
            )
