"""A problem in many scenarios: each of its numbers with a scenario axis first."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..model.initial_state import arrays_for, rescaled, with_initial_parameters
from ..model.model import initial_name
from ..model.problem import Problem, as_floats, with_fields
from ..runtime.blocks import count_rows

Scenarios = dict[str, np.ndarray]


def broadcast_problem(problem: Problem, scenarios: Scenarios) -> Problem:
    """`problem` with the scenarios along a first axis of every number; without any, as one row.

    With a column `initial.X`, the initial state becomes parameters. Compartments without a column
    follow their formulas, and a column for all groups or ages keeps their proportions. The
    numbers may be traced.
    """
    shape = (count_rows(scenarios) if scenarios else 1,)
    batched = jax.tree.map(
        lambda x: arrays_for(x).broadcast_to(x, shape + x.shape), as_floats(problem)
    )
    return with_columns(batched, scenarios)


def with_columns(batched: Problem, scenarios: Scenarios) -> Problem:
    """As `broadcast_problem`, for a problem that has a row for each scenario already."""
    # A column for one group takes precedence over one for all.
    each = {own: scenarios[name] for name in scenarios for own in batched.model.pieces_of(name)}
    each |= {own.key: scenarios[n] for n, own in batched.model.series.items() if n in scenarios}
    columns = as_floats(each | scenarios)
    batched = with_fields(
        batched,
        parameters={name: columns.get(name, same) for name, same in batched.parameters.items()},
        horizon=columns.get("horizon", batched.horizon),
    )
    initial = {name: column for name, column in columns.items() if name.startswith("initial.")}
    return _with_initial_columns(with_initial_parameters(batched), initial) if initial else batched


def _with_initial_columns(batched: Problem, initial: Scenarios) -> Problem:
    values, xp = dict(batched.parameters), arrays_for((batched, initial))
    split = {
        whole: [initial_name(piece) for piece in pieces]
        for whole, pieces in batched.model.aggregates.items()
    }
    for whole, names in split.items():
        if (total := initial.get(initial_name(whole))) is not None:
            shared = rescaled(batched.model, whole, xp.stack([values[n] for n in names]), total)
            values.update(zip(names, as_floats(shared), strict=True))
    values |= initial
    for whole, names in split.items():
        if (total := values.get(initial_name(whole))) is not None:
            held = sum(values[name] for name in names)
            values[initial_name(whole)] = xp.where(xp.isclose(held, total, 1e-6, 0), total, held)
    return with_fields(batched, parameters=values)


def single_numbers(scenarios: Mapping[str, Any], axes: int = 1) -> Scenarios:
    """The columns that fit in a table. For a whole series, the scenario's number has to stand."""
    return {name: column for name, column in scenarios.items() if np.ndim(column) == axes}
