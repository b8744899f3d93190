"""Calendar dates along a time axis. The data stay in the model's time, so users can add to them."""

from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, Locator

from ..model.calendar import DAYS_IN
from ..model.problem import Problem


def show_dates(axes: Axes, problem: Problem) -> None:
    """Label the horizontal axis with dates, if the problem's scenarios share a start date."""
    if problem.start_date is None:
        return
    origin = float(dates.date2num(np.ravel(problem.calendar.dates_at([0.0]))[0]))
    days = DAYS_IN[problem.time_unit]
    # Beyond centuries a calendar says nothing, and Matplotlib's ends at the year 9999.
    if max(np.abs(axes.get_xlim())) * days > 1e5:
        return
    axes.xaxis.set_major_locator(ticks := _DateTicks(origin, days))
    axes.xaxis.set_major_formatter(_DateLabels(ticks))
    axes.xaxis.get_offset_text().set_fontsize(8)
    axes.set_xlabel("date", size=8)


class _DateTicks(Locator):
    def __init__(self, origin: float, days: float) -> None:
        self.origin, self.days = origin, days
        self.calendar = dates.AutoDateLocator(minticks=2, maxticks=6)

    def __call__(self) -> Any:
        assert self.axis is not None
        first, last = self.origin + self.days * np.sort(self.axis.get_view_interval())
        ticks = np.asarray(self.calendar.tick_values(dates.num2date(first), dates.num2date(last)))
        return (ticks[(ticks >= first) & (ticks <= last)] - self.origin) / self.days


class _DateLabels(Formatter):
    """Short labels, with the rest of the date at the end of the axis."""

    def __init__(self, ticks: _DateTicks) -> None:
        self._ticks, self._concise = ticks, dates.ConciseDateFormatter(ticks.calendar)
        self._concise.formats[2] = self._concise.zero_formats[2] = "%d %b"
        self._concise.zero_formats[3] = "%d %b"
        self._concise.offset_formats[:4] = ["", "%Y", "%Y", "%Y"]

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{dates.num2date(self._ticks.origin + self._ticks.days * x):%Y-%m-%d}"

    def format_ticks(self, values: Any) -> list[str]:
        days = self._ticks.origin + self._ticks.days * np.asarray(values)
        return self._concise.format_ticks(np.round(days, 8).tolist()) if len(days) else []

    def get_offset(self) -> str:
        return self._concise.get_offset()
