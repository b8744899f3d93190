"""The figure of a Pontryagin report."""

from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from ..model.model import base_name
from ..plotting import page
from ..plotting.groups import draw_groups
from ..plotting.page import BLUE, GREEN, ORANGE, PURPLE, RED, Page, fit_height, set_title
from ..plotting.panels import Panel, named
from ..results.grouped import stacked
from .arcs import Arc
from .conditions import Conditions

_TINTS = {
    "upper": "#D5E8F3",
    "interior": "#FBF3C9",
    "singular": "#EBD3E2",
    "boundary": "#F8D9C4",
    "rising": "#D3EDE3",
    "falling": "#DDD9F0",
    "indifferent": "#E8E8E8",
}


class ReportSeries(NamedTuple):
    """What is drawn: the conditions, and the report's properties of these names."""

    conditions: Conditions
    time: np.ndarray
    controls: dict[str, np.ndarray]
    switching: dict[str, np.ndarray]
    costates: dict[str, np.ndarray]
    multipliers: dict[str, np.ndarray]
    hamiltonian: np.ndarray
    arcs: dict[str, list[Arc]]
    singular: dict[str, dict[str, np.ndarray]]


def pontryagin_page(report: ReportSeries, message: str, ok: bool) -> Page:
    """Each control and its switching function; then the costates, the multipliers and H."""
    model, controls = report.conditions.problem.model, report.controls
    panels: list[Panel] = []

    def by_group(names: tuple[str, str], title: str, label: str, values: np.ndarray) -> Panel:
        return named(
            names, partial(draw_groups, label=label), title, model.groups, report.time, values
        )

    own, switching = stacked(model, controls), stacked(model, report.switching)
    for name, values in own.items():
        slope = f"dH/d{name}"
        panels.append(by_group((name, "controls"), f"control {name}", name, values[:, :-1]))
        title = f"switching function {slope}"
        panels.append(by_group((slope, "switching"), title, slope, switching[name]))
    for name in controls:
        if base_name(name) not in own:
            panels.append(named((name, "controls"), _draw_control, report, name))
            panels.append(named((f"dH/d{name}", "switching"), _draw_switching, report, name))
    for kind, ending, series, color in (
        ("costate", "", report.costates, BLUE),
        ("multiplier", ", summed", report.multipliers, RED),
    ):
        own = stacked(model, series)
        for name, values in (own | series).items():
            names = (f"{kind} of {name}", f"{kind}s")
            if name in own and np.any(values):
                panels.append(by_group(names, names[0] + ending, kind, own[name]))
            elif base_name(name) not in own and (color == RED or np.any(values)):
                drawn = (names[0] + ending, kind, values, color)
                panels.append(named(names, _draw_curve, report, *drawn))
    panels.append(named("Hamiltonian", _draw_hamiltonian, report))
    return Page(panels, message, alarm=not ok, dated=report.conditions.problem)


def _draw_curve(
    report: ReportSeries, title: str, label: str, values: np.ndarray, color: str, axes: Axes
) -> None:
    axes.plot(report.time, values, color=color, label=title)
    fit_height(axes, values, 0.0)
    page.time_axis(axes, report.time)
    set_title(axes, title, label)


def _draw_control(report: ReportSeries, name: str, axes: Axes) -> None:
    _draw_curve(report, f"control {name}", name, report.controls[name], GREEN, axes)
    axes.lines[0].set_drawstyle("steps-post")
    if name in report.singular:
        values = report.singular[name]["control"]
        axes.plot(report.time, values, color="black", linestyle=":", gid="from Lie brackets")
    _tint_arcs(report, name, axes)


def _draw_switching(report: ReportSeries, name: str, axes: Axes) -> None:
    """The mean of dH/du on each interval, which is what vanishes for a piecewise-constant control.

    The axis has a least height, or round-off would fill the panel where the mean is always zero.
    """
    found, title = report.conditions, f"switching function dH/d{name}"
    lengths = np.diff(found.time)
    used = lengths > 0
    means = found.intervals.gradient[used, list(report.controls).index(name)] / lengths[used]
    axes.plot((found.time[:-1] + lengths / 2)[used], means, color=ORANGE, label=title)
    fit_height(axes, means, 0.0, 1e-3 * np.max(np.abs(report.switching[name])))
    page.time_axis(axes, report.time)
    set_title(axes, title, f"dH/d{name}")
    axes.axhline(0, color="black", linewidth=0.6, zorder=1.5)
    _tint_arcs(report, name, axes)


def _draw_hamiltonian(report: ReportSeries, axes: Axes) -> None:
    """The axis includes the mean cost rate, or noise would fill it where H is nearly zero."""
    _draw_curve(report, "Hamiltonian", "H", report.hamiltonian, PURPLE, axes)
    fit_height(axes, report.hamiltonian, 0.0, report.conditions.size / report.time[-1])


def _tint_arcs(report: ReportSeries, name: str, axes: Axes) -> None:
    for arc in report.arcs[name]:
        if arc.kind in _TINTS:
            tint = _TINTS[arc.kind]
            axes.axvspan(
                arc.start, arc.end, color=tint, linewidth=0, zorder=0, gid=f"{arc.kind} arc"
            )
