"""The figure of a Pontryagin report."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from ..evidence.report import Report
from . import page
from .page import BLUE, GREEN, ORANGE, PURPLE, RED, Page, Panel, fit_height, set_title

_TINTS = {
    "upper": "#D5E8F3",
    "interior": "#FBF3C9",
    "singular": "#EBD3E2",
    "boundary": "#F8D9C4",
    "indifferent": "#E8E8E8",
}


def pontryagin_page(report: Report) -> Page:
    """For each control its course and its switching function; then costates, H and multipliers."""
    panels: list[Panel] = []
    for name in report.controls:
        panels += [partial(_draw_control, report, name), partial(_draw_switching, report, name)]
    curves = [(f"costate of {k}", v, BLUE) for k, v in report.costates.items() if np.any(v)]
    curves += [(f"multiplier of {k}, summed", v, RED) for k, v in report.multipliers.items()]
    panels += [partial(_draw_curve, report, *curve) for curve in curves]
    panels.append(partial(_draw_hamiltonian, report))
    return Page(panels, report.message, alarm=not report.ok)


def _draw_curve(report: Report, title: str, values: np.ndarray, color: str, axes: Axes) -> None:
    axes.plot(report.time, values, color=color, label=title)
    fit_height(axes, values, 0.0)
    page.time_axis(axes, report.time)
    set_title(axes, title)


def _draw_control(report: Report, name: str, axes: Axes) -> None:
    _draw_curve(report, f"control {name}", report.controls[name], GREEN, axes)
    axes.lines[0].set_drawstyle("steps-post")
    if name in report.singular:
        values = report.singular[name]["control"]
        axes.plot(report.time, values, color="black", linestyle=":", gid="from Lie brackets")
    _tint_arcs(report, name, axes)


def _draw_switching(report: Report, name: str, axes: Axes) -> None:
    _draw_curve(report, f"switching function dH/d{name}", report.switching[name], ORANGE, axes)
    axes.axhline(0, color="black", linewidth=0.6, zorder=1.5)
    _tint_arcs(report, name, axes)


def _draw_hamiltonian(report: Report, axes: Axes) -> None:
    _draw_curve(report, "Hamiltonian", report.hamiltonian, PURPLE, axes)
    # A constant H near zero would fill the panel with noise: show it against the mean cost rate.
    fit_height(axes, report.hamiltonian, 0.0, report._found.size / report.time[-1])


def _tint_arcs(report: Report, name: str, axes: Axes) -> None:
    for arc in report.arcs[name]:
        if arc.kind in _TINTS:
            tint = _TINTS[arc.kind]
            axes.axvspan(
                arc.start, arc.end, color=tint, linewidth=0, zorder=0, gid=f"{arc.kind} arc"
            )
