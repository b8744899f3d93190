"""A rollout and its summaries as a pandas table or an xarray dataset."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..integrate.rollout import Rollout
from ..model.model import base_name
from ..model.problem import Problem
from .base import inputs_of
from .dataset import (
    ROWS,
    Labels,
    Variable,
    as_dataset,
    outputs_of,
    series_kinds,
    series_variables,
    summary_variables,
)
from .trajectory import series_values, shared_time

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def table_by_time(problem: Problem, run: Rollout) -> "pd.DataFrame":
    """One scenario, with a row for each time."""
    import pandas as pd

    kinds, dates = series_kinds(problem.model), _dates(problem, run)
    columns = {} if dates is None else {"date": dates}
    labels = Labels(["time", *columns])
    for name, values in series_values(problem, run, list(kinds)).items():
        columns[labels.claim(name, kinds[name])] = values
    return pd.DataFrame(columns, index=pd.Index(run.time, name="time"))


def table_by_scenario(
    inputs: Mapping[str, Any], summaries: Mapping[str, Any], index: str = "scenario"
) -> "pd.DataFrame":
    """A row for each scenario: what was varied, then the `summaries`.

    Each term and each decision has a column. A decision that only repeats an input has no second.
    """
    import pandas as pd

    parts = {"terms": "term", "decisions": "decision"}
    labels = Labels([index, "status", "cost", "max_violation", *summaries.keys() - parts])
    table = labels.claim_all(inputs, "parameter")
    for name, values in summaries.items():
        if name == "decisions":
            values = {
                own: x
                for own, x in values.items()
                if own not in inputs or not np.array_equal(x, inputs[own], equal_nan=True)
            }
        table |= labels.claim_all(values, parts[name]) if name in parts else {name: values}
    return pd.DataFrame(table).rename_axis(index)


def full_dataset(
    problem: Problem, run: Rollout, summaries: Mapping[str, Any], varied: Iterable[str]
) -> "xr.Dataset":
    """Every series, summary and parameter. The parameters that were `varied` are coordinates."""
    model, rows = problem.model, ROWS[: np.ndim(run.time) - 1]
    labels = Labels.for_dataset(model, *summaries)
    outputs = list(outputs_of(model, series_kinds(model), labels))
    found = series_variables(problem, run, outputs, shared_time(run.time))
    if (dates := _dates(problem, run)) is not None:
        along = (*rows, found["time"].dims[-1])
        found["date"] = Variable(along[-dates.ndim :], dates, is_coordinate=True)
    decisions = dict(zip(model.decisions, run.decisions, strict=False))
    found |= summary_variables(rows, {**summaries, "decisions": decisions})

    inputs, swept = inputs_of(problem), set(map(base_name, varied))
    for one in outputs_of(model, dict.fromkeys(inputs, "parameter"), labels):
        x = one.variable(rows, inputs)
        if base_name(one.names[0]) in swept:
            found[one.label] = x._replace(is_coordinate=True)
        elif one.names[0] in decisions:
            found[one.label] = x._replace(kind="decision")
        elif x.values.size:
            found[one.label] = Variable(x.dims[1:], x.values[0], x.kind) if rows else x
    return as_dataset(found, intervals=problem.intervals)


def _dates(problem: Problem, run: Rollout) -> np.ndarray | None:
    """The date at each time, if there is a start date. One row if all scenarios share it."""
    dates = problem.calendar.dates_at(run.time)
    if np.isnat(dates).all():
        return None
    if dates.ndim > 1 and shared_time(run.time) is not None:
        known = dates[~np.isnat(dates).any(axis=1)]
        dates = known[0] if len(known) and (known == known[0]).all() else dates
    return dates
