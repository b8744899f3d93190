"""Between a model's times and calendar dates."""

import contextlib
import datetime
from typing import Any

import numpy as np

from ..configuration import is_traced
from ..errors import InputError

DAYS_IN = {"day": 1, "week": 7}
# A date travels as its ordinal, which float32 holds exactly. No date has this one.
NO_DATE = 0.0


def as_ordinal(given: Any, key: str = "time.start_date") -> float:
    """The number of a date, of a time at midnight, or of text such as "2020-02-24"."""
    if given is None:
        return NO_DATE
    date = given
    with contextlib.suppress(ValueError):
        if isinstance(given, np.datetime64):
            date = given.astype("datetime64[s]").item()
        elif isinstance(given, str):
            date = datetime.datetime.fromisoformat(given.strip())
        midnight = not isinstance(date, datetime.datetime) or date.time() == datetime.time()
        if isinstance(date, datetime.date) and midnight:
            return float(date.toordinal())
    raise InputError(
        f"{key}: expected a date without a time of day, such as 2020-02-24; got {given!r}."
    )


def as_date(ordinal: Any) -> datetime.date | None:
    """The date behind `as_ordinal`. For many scenarios, the one that they share, or None."""
    if is_traced(ordinal):
        raise InputError("start_date is a date, which JAX cannot trace. Read it outside.")
    days = np.unique(ordinal)
    return datetime.date.fromordinal(round(days[0])) if len(days) == 1 and days[0] >= 1 else None


def check_unit(given: Any) -> str:
    if not isinstance(given, str) or given not in DAYS_IN:
        raise InputError(f'time.unit: expected "day" or "week", not {given!r}.')
    return given


def dates_at(start: datetime.date, unit: str, time: Any) -> np.ndarray:
    """The moment of each of the model's times, to the second. NaN gives NaT."""
    seconds = np.round(np.asarray(time, float) * (86400 * DAYS_IN[unit]))
    seconds = np.where(np.abs(seconds) < 1e15, seconds, np.nan)
    return np.datetime64(start, "s") + seconds.astype("timedelta64[s]")


def times_at(start: datetime.date, unit: str, dates: Any) -> np.ndarray:
    """The model's time at each of `dates`."""
    elapsed = np.asarray(dates, "datetime64[s]") - np.datetime64(start, "s")
    return elapsed / np.timedelta64(DAYS_IN[unit], "D")
