"""The figure of a trade-off: the curve, and the controls along it."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from ..plotting import page
from ..plotting.curves import tidy_controls
from ..plotting.page import GREY, PLAIN, RED, Page
from ..plotting.panels import named
from ..results.result import Result

_MAX_CONTROLS, _MAX_PLANS = 5, 7


def front_page(
    plans: Result, first: list[str], second: str, dominated: np.ndarray, message: str
) -> Page:
    """The term `second` against the sum of the terms `first`, and then each control."""
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(plans)))
    good, time = np.asarray(plans.ok) & ~dominated, np.asarray(plans.trajectory.time)

    def front(axes: Axes) -> None:
        x, y = np.sum([plans.terms[name] for name in first], 0), plans.terms[second]
        axes.plot(x[good], y[good], color=GREY, linewidth=0.8, zorder=1)
        axes.scatter(x[good], y[good], c=colours[good], s=16, zorder=2)
        marks: list[tuple[str, Any, dict[str, Any]]] = [
            ("dominated", dominated, {"marker": "o", "color": GREY, "fillstyle": "none"}),
            ("failed", ~plans.ok, {"marker": "x", "color": RED}),
        ]
        for label, rows, look in marks:
            if rows.any():
                axes.plot(x[rows], y[rows], linestyle="", markersize=4, gid=label, **look)
        axes.set_xlabel(" + ".join(first), size=8, **PLAIN)
        page.set_title(axes, "trade-off", second)

    def control(name: str, values: np.ndarray, axes: Axes) -> None:
        rows = np.flatnonzero(good)
        shown = rows[np.unique(np.linspace(0, len(rows) - 1, _MAX_PLANS).round().astype(int))]
        for k in shown:
            axes.stairs(values[k], time[k], baseline=None, color=colours[k], linewidth=1.1)
        page.fit_height(axes, values[shown])
        page.time_axis(axes, time[shown].max(0))
        page.set_title(axes, f"control {name}", name)

    panels = [named("front", front)]
    for k, (name, values) in enumerate(tidy_controls(plans).items() if good.any() else ()):
        panels.append(named(name, control, name, values, on_request=k >= _MAX_CONTROLS))
    return Page(panels, message, not good.all(), dated=plans.problem)
