"""Figures of a run under chance: quantile fans, and the distributions of its outcomes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..errors import InputError
from ..stochastic.result import StochasticResult, as_runs
from . import page
from .page import Page
from .panels import Panel, named
from .scenarios import draw_histogram, fan_panels


def replicate_fan(
    result: StochasticResult,
    names: Sequence[str] | None = None,
    bands: Sequence[float] = (0.5, 0.9),
    paths: int = 5,
) -> Page:
    """The fans of `names`, or of everything and then the outcomes.

    A few `paths` are drawn too, since no single run follows the median where some die out.
    """
    if not hasattr(result, "trajectory"):
        raise InputError("a fan needs the series. Add 'compartments' to keep, or leave it unset.")
    if not np.isfinite(result.cost):
        return Page([Axes.set_axis_off], result.message, alarm=True)
    panels = fan_panels(as_runs(result), names, bands, paths)
    return _page(result, [*panels, *(() if names else _outcome_panels(result))])


def outcomes(result: StochasticResult) -> Page:
    """The distribution of the cost, and the probability of extinction by each time."""
    if not np.isfinite(result.cost):
        return Page([Axes.set_axis_off], result.message, alarm=True)
    return _page(result, _outcome_panels(result) or [Axes.set_axis_off])


def _page(result: StochasticResult, panels: list[Panel]) -> Page:
    if not result.ok:
        return Page(panels, result.message, alarm=True, dated=result.problem)
    note, (risk, low, high) = f"{result.replicates:,} replicates.", result.any_violation_probability
    if result.problem.model.constraints:
        note += f" A constraint is violated in {risk:.1%} (95% interval {low:.1%} to {high:.1%})."
    return Page(panels, note, dated=result.problem)


def _outcome_panels(result: StochasticResult) -> list[Panel]:
    panels: list[Panel] = []
    if np.ptp(result.costs) > 1e-9 * abs(result.cost):
        title = f"cost, mean {page.number(float(result.cost))}"
        panels.append(named("cost", draw_histogram, title, "cost", "replicates", result.costs))
    if result.extinction_probability.value > 0:
        times = result.extinction_times
        panels.append(named("extinction", _draw_extinction, times, result.problem.horizon))
    return panels


def _draw_extinction(times: Any, horizon: float, axes: Axes) -> None:
    time = np.unique([0, *times[np.isfinite(times)], horizon])
    shares = np.searchsorted(np.sort(times), time, side="right") / len(times)
    axes.plot(time, shares, color=page.BLUE, drawstyle="steps-post")
    page.fit_height(axes, [0, 1])
    page.time_axis(axes, time)
    axes.set_ylabel("probability", size=8)
    page.set_title(axes, "nobody is infected")
