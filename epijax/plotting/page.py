"""The layout and look that all figures share. Nothing here touches Matplotlib's settings."""

import dataclasses
import itertools
import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.patches import Rectangle
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator

from ..checks import check_int
from ..errors import InputError, suggest
from ..model.problem import Problem
from .choices import level_names
from .dates import show_dates
from .panels import Panel, choose, own_axes

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, PURPLE, RED = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00"
GREY = "#8C8C8C"
# Text options that stop Matplotlib from reading a user's names as mathematics or TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
CONSTRAINT_STYLE: dict[str, Any] = {"color": RED, "linestyle": (0, (4, 2)), "linewidth": 1.0}

LAYOUT = ("title", "size", "columns", "panels", "axes")  # what every `plot` takes

_WIDTHS = {1: 4.2, 2: 6.4}  # inches, by columns; more than two fill the page
_PAGE_WIDTH = 7.2
_FRAME = 0.7  # of a row's height, for the title and the horizontal axis
_TIME = "time"


@dataclasses.dataclass
class Page:
    """Panels and a note above them. Artists with a `gid` go into one legend below.

    Attributes:
        panels: Functions that each draw on one pair of axes. Users choose among the `named` ones.
        note: A sentence or two under the title.
        alarm: Whether the note reports a failure, and so is red.
        panel_size: The width of the figure and the height of each row, in inches.
        wide_last: Whether the last panel takes the rest of its row.
        dated: The problem whose unit of time, or start date, labels the time axes.
        marks: Times to mark on every time axis, by their labels in the legend.
        aside: A sentence in place of a panel, which a choice of panels leaves out.
    """

    panels: Sequence[Panel]
    note: str = ""
    alarm: bool = False
    panel_size: tuple[float, float] | None = None
    wide_last: bool = False
    dated: Problem | None = None
    marks: dict[str, float] = dataclasses.field(default_factory=dict)
    aside: str = ""

    def draw(
        self,
        new_figure: Callable[..., Figure],
        title: str | None = None,
        size: tuple[float, float] | None = None,
        columns: int | None = None,
        panels: str | Sequence[str] | None = None,
        axes: Any = None,
        **unknown: Any,
    ) -> Figure:
        """Lay the chosen `panels` out on a figure made by `new_figure`, or draw them in `axes`."""
        for name in unknown:
            raise InputError(f"{name!r} is not an option of this figure. {suggest(name, LAYOUT)}")
        chosen = choose(self.panels, panels)
        if axes is not None:
            if size is not None or columns is not None:
                raise InputError("size and columns lay out a new figure. With axes, drop them.")
            return self._draw_in(own_axes(axes, chosen), chosen, title)
        count, is_whole = len(chosen), panels is None or len(chosen) == len(self.panels)
        if columns is None:
            columns = 2 if count == 4 else min(count, 3 if count <= 12 else 4)
        columns = check_int("columns", columns, 1)
        rows = math.ceil(count / columns)
        width, height = (is_whole and self.panel_size) or (
            _WIDTHS.get(columns, _PAGE_WIDTH),
            2.5 if count == 1 else 2.0 if columns < 4 else 1.6,
        )
        width = width if size is None else size[0]
        note = f"{self.note} {self.aside if panels is None else ''}".strip()
        heading = [line for text in (title, note) for line in _wrap(text or "", 14 * width)]
        figure = new_figure(figsize=size or (width, rows * height), dpi=150, layout="constrained")
        grid, heights = figure.add_gridspec(rows, columns), [height] * rows
        drawn = []
        for k, panel in enumerate(chosen):
            row, column = divmod(k, columns)
            stop = columns if self.wide_last and k == count - 1 else column + 1
            drawn.append(figure.add_subplot(grid[row, column:stop]))
            self._draw_panel(panel, drawn[-1])
            heights[row] = max(heights[row], _FRAME + _height_of_labels(drawn[-1]))
        grid.set_height_ratios([max(own - _FRAME, 0.1) for own in heights])
        if heading:
            color = RED if self.alarm else "black"
            figure.suptitle("\n".join(heading), x=0.01, ha="left", size=9, color=color, **PLAIN)
        entries, across = _legend_entries(drawn), int(width / 1.4) or 1
        if entries:
            add_legend(figure, entries, loc="outside lower center", ncols=across)
        if size is None:
            lines = len(heading) + math.ceil(len(entries) / across)
            figure.set_size_inches(width, sum(heights) + 0.17 * lines + 0.1)
        else:
            for own in drawn:
                _shrink_labels(own)
        return figure

    def _draw_in(self, given: list[Axes], panels: list[Panel], title: str | None) -> Figure:
        """The figure is the user's, so the legends and any failure go inside the axes."""
        listed: set[str] = set()
        for panel, axes in zip(panels, given, strict=False):
            theirs = set(axes.get_children())
            self._draw_panel(panel, axes)
            _shrink_labels(axes)
            entries = _legend_entries([axes])
            if new := {k: a for k, a in entries.items() if k not in listed and a not in theirs}:
                if (names := axes.get_legend()) is not None:
                    axes.add_artist(names).set_clip_on(False)
                add_legend(axes, new, loc="best", fontsize=7)
                listed |= set(new)
        if title:
            set_title(given[0], title)
        if self.alarm:
            box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
            look = {"color": RED, "size": 7, "va": "bottom", "bbox": box, "zorder": 6, **PLAIN}
            text = fill(self.note, given[0])
            given[0].text(0.02, 0.03, text, transform=given[0].transAxes, in_layout=False, **look)
        return cast(Figure, given[0].get_figure(root=True))

    def _draw_panel(self, panel: Panel, axes: Axes) -> None:
        _style(axes)
        panel(axes)
        if axes.get_xlabel() == _TIME and self.dated is not None:
            _mark_times(axes, self.marks)
            axes.set_xlabel(time_label(self.dated), size=8)
            show_dates(axes, self.dated)


def _legend_entries(drawn: list[Axes]) -> dict[str, Any]:
    keyed = [artist for axes in drawn for artist in axes.get_children() if artist.get_gid()]
    # Bars come first, so that a plan and its baseline are side by side.
    keyed.sort(key=lambda artist: not isinstance(artist, Rectangle))
    return {str(artist.get_gid()): artist for artist in keyed}


def _height_of_labels(axes: Axes) -> float:
    """The inches that the names along the vertical axis need, if it has names."""
    if not isinstance(axes.yaxis.get_major_locator(), FixedLocator):
        return 0.0
    return sum(1.15 * float(label.get_fontsize()) / 72 for label in axes.get_yticklabels())


def _shrink_labels(axes: Axes) -> None:
    if (needed := _height_of_labels(axes)) > (room := axes.bbox.height / axes.figure.dpi):
        size = float(axes.get_yticklabels()[0].get_fontsize())
        axes.tick_params(axis="y", labelsize=size * room / needed)


def _mark_times(axes: Axes, marks: dict[str, float]) -> None:
    low, high = axes.get_xlim()
    looks = itertools.cycle(itertools.product(["black", GREY, RED], ["-.", ":"]))
    for (label, time), (color, dashes) in zip(marks.items(), looks, strict=False):
        if low <= time <= high:
            axes.axvline(time, color=color, linestyle=dashes, linewidth=1, zorder=1.8, gid=label)


def set_title(axes: Axes, text: str, y: str | None = None) -> None:
    """Title a panel, and label its vertical axis with `y`."""
    axes.set_title(fill(text, axes), loc="left", size=9, **PLAIN)
    if y is not None:
        label_y(axes, y)


def label_y(axes: Axes, text: str) -> None:
    # On its side, an I reads as a dash.
    upright: dict[str, Any] = {"rotation": 0, "va": "center", "ha": "right"}
    look = upright if len(text) <= 2 else {}
    axes.set_ylabel("\n".join(_wrap(text, 24)), size=8, **look, **PLAIN)


def time_label(problem: Problem) -> str:
    return f"time ({problem.time_unit}s)"


def fill(text: str, axes: Axes) -> str:
    """`text` in lines that fit the width of a panel."""
    room = 14 * axes.bbox.width / axes.figure.dpi
    # Breaking after a constraint's name keeps its formula in one piece.
    parts = [text] if len(text) <= room else text.replace(": ", ":\n", 1).splitlines()
    return "\n".join(line for part in parts for line in _wrap(part, room))


def add_legend(owner: Axes | Figure, entries: dict[str, Any], **options: Any) -> Legend:
    """A legend that shows labels as they are: Matplotlib hides those that start with _."""
    blanks = ["-"] * len(entries)
    options = {"frameon": False, "fontsize": 8, **options}
    legend = owner.legend(list(entries.values()), blanks, **options)
    for text, label in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, **PLAIN)
    return legend


def add_colorbar(
    axes: Axes, drawn: ScalarMappable, label: str, labelsize: int = 8, **options: Any
) -> Axes:
    """Add the colour scale of `drawn` beside a panel, and return the scale's own axes."""
    bar = axes.figure.colorbar(drawn, ax=axes, **options).ax
    label_y(bar, label)
    bar.yaxis.label.set(size=labelsize, ha="left" if len(label) <= 2 else "center")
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
