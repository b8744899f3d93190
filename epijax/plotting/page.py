"""The layout and look that all figures share. Nothing here touches Matplotlib's settings."""

import dataclasses
import itertools
import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.patches import Rectangle
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ..checks import check_int
from ..model.problem import Problem
from .choices import level_names
from .dates import show_dates

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, PURPLE, RED = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00"
GREY = "#8C8C8C"
# Text options that stop Matplotlib from reading a user's names as mathematics or TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
CONSTRAINT_STYLE: dict[str, Any] = {"color": RED, "linestyle": (0, (4, 2)), "linewidth": 1.0}

Panel = Callable[[Axes], None]

_WIDTHS = {1: 4.2, 2: 6.4}  # inches, by columns; more than two fill the page
_PAGE_WIDTH = 7.2
_TIME = "time"


@dataclasses.dataclass
class Page:
    """Panels and a note above them. Artists with a `gid` go into one legend below.

    Attributes:
        panels: Functions that each draw on one pair of axes.
        note: A sentence or two under the title.
        alarm: Whether the note reports a failure, and so is red.
        panel_size: The width of the figure and the height of each row, in inches.
        wide_last: Whether the last panel takes the rest of its row.
        dated: The problem whose start date, if it has one, labels the time axes.
        marks: Times to mark on every time axis, by their labels in the legend.
    """

    panels: Sequence[Panel]
    note: str = ""
    alarm: bool = False
    panel_size: tuple[float, float] | None = None
    wide_last: bool = False
    dated: Problem | None = None
    marks: dict[str, float] = dataclasses.field(default_factory=dict)

    def draw(
        self,
        new_figure: Callable[..., Figure],
        title: str | None = None,
        size: tuple[float, float] | None = None,
        columns: int | None = None,
    ) -> Figure:
        """Lay the panels out on a figure made by `new_figure`."""
        count = len(self.panels)
        if columns is None:
            columns = 2 if count == 4 else min(count, 3 if count <= 9 else 4)
        columns = check_int("columns", columns, 1)
        rows = math.ceil(count / columns)
        width, height = self.panel_size or (
            _WIDTHS.get(columns, _PAGE_WIDTH),
            2.5 if count == 1 else 2.0 if columns < 4 else 1.6,
        )
        width = width if size is None else size[0]
        heading = [line for text in (title, self.note) for line in _wrap(text or "", 14 * width)]
        size = size or (width, rows * height + 0.17 * len(heading) + 0.25)
        figure = new_figure(figsize=size, dpi=150, layout="constrained")
        grid = figure.add_gridspec(rows, columns)
        for k, panel in enumerate(self.panels):
            row, column = divmod(k, columns)
            stop = columns if self.wide_last and k == count - 1 else column + 1
            axes = figure.add_subplot(grid[row, column:stop])
            _style(axes)
            panel(axes)
            if axes.get_xlabel() == _TIME:
                _mark_times(axes, self.marks)
            if self.dated is not None and axes.get_xlabel() == _TIME:
                show_dates(axes, self.dated)
        if heading:
            color = RED if self.alarm else "black"
            figure.suptitle("\n".join(heading), x=0.01, ha="left", size=9, color=color, **PLAIN)
        keyed = [a for axes in figure.axes for a in axes.get_children() if a.get_gid()]
        # Bars come first, so that a plan and its baseline are side by side.
        keyed.sort(key=lambda artist: not isinstance(artist, Rectangle))
        if entries := {str(artist.get_gid()): artist for artist in keyed}:
            add_legend(figure, entries, loc="outside lower center", ncols=int(width / 1.3) or 1)
        return figure


def _mark_times(axes: Axes, marks: dict[str, float]) -> None:
    low, high = axes.get_xlim()
    looks = itertools.cycle(itertools.product([PURPLE, ORANGE, "black"], ["-.", ":"]))
    for (label, time), (color, dashes) in zip(marks.items(), looks, strict=False):
        if low <= time <= high:
            axes.axvline(time, color=color, linestyle=dashes, linewidth=1, zorder=1.8, gid=label)


def set_title(axes: Axes, text: str) -> None:
    axes.set_title(fill(text, axes), loc="left", size=9, **PLAIN)


def fill(text: str, axes: Axes) -> str:
    """`text` in lines that fit the width of a panel."""
    figure: Any = axes.figure
    place: Any = axes.get_subplotspec()
    room = 12 * figure.get_figwidth() * len(place.colspan) / place.get_gridspec().ncols
    # Breaking after a constraint's name keeps its formula in one piece.
    parts = [text] if len(text) <= room else text.replace(": ", ":\n", 1).splitlines()
    return "\n".join(line for part in parts for line in _wrap(part, room))


def add_legend(owner: Axes | Figure, entries: dict[str, Any], **options: Any) -> Legend:
    """A legend that shows labels as they are: Matplotlib hides those that start with _."""
    blanks = ["-"] * len(entries)
    legend = owner.legend(list(entries.values()), blanks, frameon=False, fontsize=8, **options)
    for text, label in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, **PLAIN)
    return legend


def add_colorbar(axes: Axes, drawn: ScalarMappable, labelsize: int = 8, **options: Any) -> Axes:
    """Add the colour scale of `drawn` beside a panel, and return the scale's own axes."""
    bar = axes.figure.colorbar(drawn, ax=axes, **options).ax
    bar.tick_params(which="both", labelsize=labelsize, length=2.5, width=0.6)
    if not isinstance(drawn.norm, LogNorm):
        label_ticks(bar.yaxis)
    return bar


def time_axis(axes: Axes, time: np.ndarray) -> None:
    axes.set_xlabel(_TIME, size=8)
    if 0 < (end := time[-1]) < np.inf:
        axes.set_xlim(0, end)


def fit_height(axes: Axes, *shown: Any, zero: bool = True) -> None:
    """Fit the vertical axis to `shown`, from zero unless that would flatten the curves."""
    values = np.concatenate([np.ravel(values) for values in shown], dtype=float)
    values = values[np.abs(values) < 1e300]
    if not values.size:
        return
    low, high = values.min(), values.max()
    if zero and (-1e-6 * high <= low < 0.6 * high or 0 < low == high):
        low = 0.0
    flat = high - low <= 1e-9 * abs(high)
    margin = 0.1 * (abs(high) or 1.0) if flat else 0.07 * (high - low)
    axes.set_ylim(low - (0.3 if low == 0 else 1) * margin, high + margin)


def shade_beyond(axes: Axes, time: np.ndarray, bound: np.ndarray, sign: int) -> None:
    """Draw a constraint's bound, and tint the infeasible side. Call it once the height is set."""
    low, high = axes.set_ylim(axes.get_ylim())
    axes.plot(time, bound, gid="constraint", zorder=3, **CONSTRAINT_STYLE)
    edge = high if sign > 0 else low
    axes.fill_between(time, bound, edge, color="#FCF2EB", linewidth=0, zorder=0)


def label_levels(axes: Axes, levels: np.ndarray) -> None:
    """Put a control's levels on the vertical axis, leaving out the labels that would overlap."""
    names, shown = level_names(levels), [0]
    for k in range(1, len(levels)):
        if levels[k] - levels[shown[-1]] >= 0.09 * np.ptp(levels):
            shown.append(k)
    fit_height(axes, levels, zero=False)
    axes.set_yticks(levels[shown], [names[k] for k in shown], **PLAIN)
    axes.grid(axis="y", color="#E4E4E4", linewidth=0.6)
    axes.set_axisbelow(True)


def number(value: float, digits: int = 3, beside: float = 0.0) -> str:
    """A short form of a number: 0.005, 1500, 15k, 2.5M, 1e10, in the unit of `beside`."""
    value = float(f"{value:.{digits}g}") + 0.0
    size = max(abs(value), beside)
    if value and 1e4 <= size < 1e9:
        text = f"{value / 1e3:.9g}k" if size < 1e6 else f"{value / 1e6:.9g}M"
    elif value and 1e9 <= size < np.inf:
        text = np.format_float_scientific(value, trim="-", exp_digits=1).replace("e+", "e")
    else:
        text = f"{value:.9g}".replace("e-0", "e-")
    return text.replace("-", "−")


def label_ticks(axis: Axis) -> None:
    """Full numbers at the ticks: an offset such as 1e7 is easily missed and hits the title."""

    def label(value: float, position: int) -> str:
        largest = np.max(np.abs(axis.get_view_interval()))
        return number(0.0 if abs(value) < 1e-12 * largest else value, 9, largest)

    axis.set_major_formatter(FuncFormatter(label))


def _style(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_linewidth(0.6)
    axes.tick_params(labelsize=8, length=2.5, width=0.6)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        label_ticks(axis)


def _wrap(text: str, characters: float) -> list[str]:
    return textwrap.wrap(text, max(int(characters), 10))
