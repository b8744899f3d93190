"""The periods that a series' values cover: their length, their gaps, and which day dates them."""

import numpy as np
import pandas as pd

from ..errors import InputError
from .body import Table
from .date_formats import edge_of, unit_of
from .layouts import Readings
from .notes import Notes, counted, some
from .options import option
from .series import spelled
from .time_column import holds_dates, read_times

_DAYS = {"day": 1, "week": 7}
_ALIKE = 1.2  # the ratio of lengths up to which periods are of one kind, as months are
_MOST_FILLED = 1_000_000


def index_name(times: pd.Index, readings: Readings, notes: Notes) -> str:
    """The name tells a fit, and the reader of a saved copy, if dates begin their periods."""
    if not isinstance(times, pd.DatetimeIndex):
        return "time"
    if readings.span or edge_of(readings.heading) != "start":
        return "date"
    notes.add("Each date is the first day of its period, as the heading says.")
    return "start"


def ends_periods(times: pd.Index, readings: Readings, cumulative: bool) -> bool:
    """Whether each date is the last day of the time that its value covers."""
    if not isinstance(times, pd.DatetimeIndex) or times.name == "start":
        return False
    return bool(readings.span) or cumulative or edge_of(readings.heading) == "end"


def period_of(times: pd.Index, readings: Readings, cumulative: bool, notes: Notes) -> str | None:
    """Whether each value stands for a "day" or a "week", or neither."""
    span = readings.span
    if not isinstance(times, pd.DatetimeIndex) or span == "month":
        return None
    steps = np.diff(times.to_numpy()) // np.timedelta64(1, "D")
    regular = (
        p
        for p, days in _DAYS.items()
        if not any(steps % days) and 2 * sum(steps == days) >= max(len(steps), 1)
    )
    period = span or next(regular, None)
    if period is None:
        if steps.size:
            notes.add(f"The dates are {steps.min()} to {steps.max()} days apart.")
        return None
    if period == "week" and span is None and edge_of(readings.heading) is None:
        notes.add(
            f"The dates are whole weeks apart, on {times[0].day_name()}s, and kept as written. "
            "A fit takes each for its week's last day, unless the heading is 'week starting'."
        )
    absent = pd.date_range(times[0], times[-1], freq=f"{_DAYS[period]}D").difference(times)
    if absent.size:
        notes.add(
            f"There is no row for {counted(absent.size, period)}, which is not a count of zero: "
            f"{some(map(spelled, absent))}."
        )
    # After a gap, a difference covers more than one period.
    return None if cumulative and absent.size else period


def with_zeros(counts: pd.DataFrame, readings: Readings, notes: Notes) -> pd.DataFrame:
    """A line list has no row for a time without cases, so there the count is zero."""
    times, unit = counts.index, readings.span or unit_of(readings.heading, strictly=False)
    if isinstance(times, pd.DatetimeIndex):
        # A few cases may fall on one weekday by chance.
        steps = [("MS", "month"), ("ME", "month"), ("7D", "week")]
        steps = [(step, kind) for step, kind in steps if kind == unit or len(times) > 3]
        grids = ((pd.date_range(times[0], times[-1], freq=s), k) for s, k in [*steps, ("D", "day")])
        grid, unit = next((grid, kind) for grid, kind in grids if times.isin(grid).all())
    elif not any(times % 1) and times[-1] - times[0] < _MOST_FILLED:
        grid, unit = pd.Index(np.arange(times[0], times[-1] + 1)), "time"
    else:
        notes.add("The times are not small whole numbers, so those without a row stay absent.")
        return counts
    if empty := len(grid) - len(times):
        notes.add(f"The count is 0 for {counted(empty, unit)} without a row.")
    return counts.reindex(grid, fill_value=0.0)


def note_mixed_periods(table: Table, readings: Readings) -> bool:
    """Whether rows cover periods of different lengths, such as years among weeks."""
    labels = readings.labels
    few = {name: kinds for name in labels if 1 < len(kinds := labels[name].unique()) <= 5}
    telling = [
        name
        for name, kinds in few.items()
        if len({unit_of(kind.lower().removesuffix("ly")) for kind in kinds} - {None, "time"}) > 1
    ]
    days, extent = _lengths(table, readings), ""
    if days is not None:
        if days.max() <= _ALIKE * days.min():
            return False
        extent = f", from {days.min()} to {days.max()} days"
        groups = {name: days.groupby(labels[name]) for name in few if not holds_dates(labels[name])}
        telling += [name for name, g in groups.items() if all(g.max() <= _ALIKE * g.min())]
    elif not telling:
        return False
    remedy = "Keep the rows of one length."
    for name in telling[:1]:
        example = option("where", {name: labels[name].mode()[0]})
        remedy = f"Column {name} tells them apart: keep one kind, as in {example}."
    table.notes.add(
        f"The periods differ in length{extent}, so the values cannot be compared. {remedy}"
    )
    return True


def _lengths(table: Table, readings: Readings) -> pd.Series | None:
    """The days in each row's period, if one column has its start and another its end."""
    labels, edge = readings.labels, edge_of(readings.heading)
    other = [name for name in labels if edge and edge_of(name) not in (None, edge)]
    if len(other) != 1 or len(labels) != len(readings.times) or not holds_dates(labels[other[0]]):
        return None
    try:
        ends = read_times(table._replace(notes=Notes()), other, labels.index).index
    except InputError:  # nobody asked for this column
        return None
    if not isinstance(ends, pd.DatetimeIndex) or not isinstance(readings.times, pd.DatetimeIndex):
        return None
    return pd.Series(abs((ends.normalize() - readings.times.normalize()).days) + 1, labels.index)
