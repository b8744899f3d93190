"""Check the scenarios that a user gives, as a dict, a DataFrame or a file."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Union

import numpy as np
from numpy.typing import ArrayLike

from ..configuration import is_traced
from ..errors import InputError, suggest
from ..model.model import INITIAL_TIME, initial_name
from ..model.problem import Problem
from .broadcast import Scenarios

if TYPE_CHECKING:
    import pandas as pd

# A `|` cannot take the name of a class that is not imported yet.
ScenariosLike = Union[Mapping[str, ArrayLike], "pd.DataFrame", str, os.PathLike[str]]


def variable_names(problem: Problem) -> list[str]:
    """The columns that a table of scenarios may have."""
    model = problem.model
    initial = map(initial_name, (*model.aggregates, *model.compartments))
    return list(dict.fromkeys([*model.settable, "horizon", *initial, INITIAL_TIME]))


def as_scenarios(given: Any, names: Problem | Sequence[str]) -> Scenarios:
    """Check a mapping, a DataFrame or a table's path against a problem, or the names that vary."""
    series = names.model.series if isinstance(names, Problem) else {}
    names = variable_names(names) if isinstance(names, Problem) else names
    if isinstance(given, str | os.PathLike):
        from ..tables.scenarios import read_scenarios

        given = read_scenarios(given, names)
    if not hasattr(given, "items") or not (pairs := list(given.items())):
        raise InputError(
            'scenarios: expected a dict such as {"beta": [0.3, 0.4]}, a DataFrame or the path of '
            "a table, with at least one parameter."
        )
    columns: Scenarios = {}
    for name, values in pairs:
        if name not in names and name not in series:
            hint = suggest(name, [*names, *series])
            raise InputError(f"scenarios: {name!r} is not a parameter. {hint}")
        if name in columns:
            raise InputError(f"scenarios: {name!r} is given twice. Keep one column.")
        columns[name] = as_column(name, values, series[name].shape if name in series else ())
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(
            f"scenarios: the columns differ in length, {lengths}. For every combination use "
            "epijax.grid, and for a value that all scenarios share, problem.replace."
        )
    return columns


def as_column(name: str, given: Any, each: tuple[int, ...] = ()) -> np.ndarray:
    """`each` is the shape of one scenario's value, if that is a whole series."""
    if is_traced(given):
        raise InputError("sweep cannot be traced. Under jit or grad, use jax.vmap over the verb.")
    try:
        if hasattr(given, "to_numpy") and hasattr(given, "isna"):
            given = given.to_numpy(dtype=float, na_value=np.nan)
        if np.iscomplexobj(given):
            raise TypeError("they are complex")
        column = np.asarray(given, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"scenarios: {name!r} must hold numbers only ({error}).") from None
    if not column.ndim or column.shape[1:] != each or not len(column):
        wanted = (
            f"a series of shape {each} for each scenario"
            if each
            else "a flat list of one value or more"
        )
        raise InputError(f"scenarios: {name!r} has shape {column.shape}. Give {wanted}.")
    return column
