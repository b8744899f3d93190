"""From what a user gives as an input to its `InputSeries` and its values.

A series is either a *table*, in which a missing row is a gap and the data end, or a short *list of
changes*, whose last value holds. It is a table if it comes from a file or from pandas, or if it
has more than `_SHORT` times that are mostly evenly spaced.
"""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..checks import is_number
from ..configuration import is_traced
from ..errors import InputError, suggest
from .calendar import DAYS_IN, Calendar, as_ordinal
from .declarations import Input
from .inputs import InputSeries, input_key

_SHORT, _MOST_TIMES = 6, 100_000
_INTERPOLATIONS = ("hold", "linear")


def as_series(name: str, given: Any, calendar: Calendar) -> tuple[InputSeries, Any]:
    """The series, and its values with the times on the first axis."""
    key = input_key(name)
    given = Input(given) if hasattr(given, "iloc") else given
    if not isinstance(given, Input):
        raise InputError(f"{key}: expected a series, such as Input([0, 40], [0, 1]), or pandas.")
    _check_options(key, given)
    times, columns, is_table = _columns(key, given)
    time, is_dated = _times(key, times, calendar)
    values, groups = _values(key, columns, len(time))
    is_linear, step = given.interpolation == "linear", _usual_step(time)
    is_table |= len(time) > _SHORT and step > 0
    if is_table and step > 0:
        time, values = _with_missing_rows(key, time, values, step)
    end = time[-1] + (0 if is_linear else _last_step(time, step, calendar, is_dated))
    if getattr(given.time, "attrs", {}).get("dated_by") == "last day" and step > 0:
        day = 1 / DAYS_IN[calendar.unit]
        first = (
            _month_before(time[0] + day, calendar) if 27 < step / day < 32 else time[0] + day - step
        )
        edges = np.append(first, time + day)
        time = (edges[:-1] + edges[1:]) / 2 if is_linear else edges[:-1]
        end = time[-1] if is_linear else edges[-1]
    if given.fill is not None and not is_traced(values):
        values = _filled(time, values, given.fill)

    def spelled(t: float) -> str:
        return f"on {calendar.dates_at(t).astype('datetime64[D]')}" if is_dated else f"at t = {t:g}"

    gaps = np.zeros(0) if is_traced(values) else _gaps(time, values)
    words = (spelled(time[0]), spelled(end), spelled(gaps[0]) if gaps.size else "at some time")
    holds_on = not is_table and not is_linear if given.extend is None else given.extend
    begin, end = -math.inf if given.extend else float(time[0]), math.inf if holds_on else float(end)
    series = InputSeries(name, tuple(time.tolist()), is_linear, begin, end, groups, is_dated, words)
    return series, values


def other_values(series: InputSeries, given: Any) -> Any:
    """New values for the same times and groups."""
    if hasattr(given, "columns") and not series.groups and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if series.groups and hasattr(given, "items"):
        named = {str(label): column for label, column in given.items()}
        if named.keys() != set(series.groups):
            raise InputError(f"{series.key}: give values for each of {', '.join(series.groups)}.")
        return _values(series.key, {g: named[g] for g in series.groups}, len(series.time))[0]
    if (values := _numbers(series.key, given)).shape != series.shape:
        raise InputError(
            f"{series.key}: expected values of shape {series.shape}, a row for each of its times, "
            f"not {values.shape}. For other times, declare the problem again."
        )
    return values


def _check_options(key: str, given: Input) -> None:
    if not isinstance(how := given.interpolation, str) or how not in _INTERPOLATIONS:
        raise InputError(
            f"{key}.interpolation: {how!r} is not known. {suggest(how, _INTERPOLATIONS)}"
        )
    fill = given.fill
    if not (
        fill is None or (fill in _INTERPOLATIONS if isinstance(fill, str) else is_number(fill))
    ):
        raise InputError(f'{key}.fill: expected "hold", "linear" or a number, not {fill!r}.')
    if not isinstance(given.extend, bool | None):
        raise InputError(f"{key}.extend: expected true or false, not {given.extend!r}.")


def _columns(key: str, given: Input) -> tuple[Any, Any, bool]:
    """The times, the values or a dict of them, and whether they came as a table."""
    table: Any = given.time
    if given.values is not None:
        return table, given.values, False
    if not hasattr(table, "iloc"):
        raise InputError(f"{key}.values is missing. Give one for each time.")
    if table.ndim == 2 and table.shape[1] == 1:
        return table.index, table.iloc[:, 0], True
    return table.index, table if table.ndim == 1 else dict(table.items()), True


def _times(key: str, given: Any, calendar: Calendar) -> tuple[np.ndarray, bool]:
    is_list = hasattr(given, "__len__") and not isinstance(given, str | Mapping)
    if is_traced(given) or not is_list or not 1 <= len(given) <= _MOST_TIMES:
        raise InputError(
            f"{key}.time: expected a list of 1 to {_MOST_TIMES:,} plain times or dates."
        )
    given = given.tolist() if isinstance(given, jnp.ndarray) else list(given)
    if is_dated := not all(map(is_number, given)):
        days = np.array([as_ordinal(date, f"{key}.time") for date in given])
        if calendar.start_date is None:
            raise InputError(
                f"{key}: its times are dates, so the problem needs the date of time 0. Add "
                "start_date to [time], as in start_date = 2020-02-24."
            )
        given = (days - calendar.origin) / DAYS_IN[calendar.unit]
    time = np.array(given, float)
    if not np.isfinite(time).all() or np.any(np.diff(time) <= 0):
        raise InputError(
            f"{key}.time: the times must be finite and rising. List each once, in order."
        )
    return time, is_dated


def _numbers(key: str, given: Any) -> Any:
    try:
        if hasattr(given, "to_numpy"):
            return given.to_numpy(dtype=float, na_value=np.nan)
        if not is_traced(given) and np.asarray(given).dtype.kind not in "fiub":
            raise TypeError
        return jnp.asarray(given, float) if is_traced(given) else np.array(given, float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{key}.values: expected a list of numbers, without quotes.") from None


def _values(key: str, given: Any, count: int) -> tuple[Any, tuple[str, ...]]:
    is_by_group = isinstance(given, Mapping) and len(given) > 0
    columns = [_numbers(key, own) for own in (given.values() if is_by_group else [given])]
    for column in (column for column in columns if column.shape != (count,)):
        raise InputError(
            f"{key}.values: there are {count} times, but values of shape {column.shape}. Give one "
            "for each time, or for groups a table such as { young = [...], old = [...] }."
        )
    if not is_by_group:
        return columns[0], ()
    return (jnp if is_traced(columns) else np).stack(columns, 1), tuple(map(str, given))


def _usual_step(time: np.ndarray) -> float:
    """The spacing of at least half of the times, or 0. Months count as equally long."""
    steps = np.sort(np.diff(time))
    if not steps.size:
        return 0.0
    usual = steps[(len(steps) - 1) // 2]
    alike = np.abs(steps / usual - 1) < 0.12
    return float(usual) if 2 * alike.sum() > len(steps) - (len(steps) > 2) else 0.0


def _last_step(time: np.ndarray, step: float, calendar: Calendar, is_dated: bool) -> float:
    """For how long a table's last value holds."""
    days = DAYS_IN[calendar.unit]
    if is_dated and 27 < step * days < 32:
        month = calendar.dates_at(time[-1]).astype("datetime64[M]")
        return float(np.diff(np.array([month, month + 1], "datetime64[D]"))[0].astype(int) / days)
    return step


def _month_before(time: float, calendar: Calendar) -> float:
    """The first day of the month that ends at `time`."""
    last_day = calendar.dates_at(time) - np.timedelta64(1, "D")
    return float(calendar.times_at(last_day.astype("datetime64[M]")))


def _with_missing_rows(key: str, time: np.ndarray, values: Any, step: float) -> Any:
    pieces = np.maximum(np.round(np.diff(time) / step), 1)
    if pieces.sum() > _MOST_TIMES:
        raise InputError(f"{key}.time: one time lies very far from the others. Check for a typo.")
    rows = np.append(0, np.cumsum(pieces)).astype(int)
    if rows[-1] < len(time):
        return time, values
    source = np.full(rows[-1] + 1, len(time))
    source[rows] = np.arange(len(time))
    xp: Any = jnp if is_traced(values) else np
    padded = xp.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])
    return np.interp(np.arange(len(source)), rows, time), padded[source]


def _filled(time: np.ndarray, values: np.ndarray, fill: Any) -> np.ndarray:
    """Holding and interpolating bridge gaps, and leave missing values at either end as they are."""
    if values.ndim == 2:
        return np.stack([_filled(time, column, fill) for column in values.T], 1)
    if not isinstance(fill, str):
        return np.where(np.isnan(values), fill, values)
    if not (known := np.flatnonzero(~np.isnan(values))).size:
        return values
    if fill == "linear":
        return np.interp(time, time[known], values[known], np.nan, np.nan)
    return values[np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))))]


def _gaps(time: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The times of the missing values that a run from time 0 could need."""
    is_missing = ~np.isfinite(values.reshape(len(time), -1)).all(1)
    return time[is_missing & (np.append(time[1:], np.inf) > 0)]
