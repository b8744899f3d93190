"""The figure of a fit: each series against the model, its residuals, and any curves in time."""

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from ..plotting import page
from ..plotting.page import BLUE, GREEN, GREY, Page
from ..plotting.panels import Panel, named
from ..status import Status
from .estimate import Estimate

_ENDS = np.array([[0.025], [0.975]])


def fit_page(fit: Estimate) -> Page:
    """For two columns: a row for each series, then the time-varying parameters."""
    if fit.status == Status.INVALID:
        return Page([Axes.set_axis_off], fit.message, alarm=True)
    panels: list[Panel] = []
    for k, column in enumerate(fit.task.columns):
        panels.append(named(column, _draw_series, fit, k))
        panels.append(named((f"residuals of {column}", "residuals"), _draw_residuals, fit, k))
    panels += [named(name, _draw_curve, fit, name) for name in fit.task.curves]
    note = "" if fit.status == Status.OK else fit.message
    return Page(panels, note, alarm=bool(note), wide_last=True, dated=fit.task.problem)


def _draw_series(fit: Estimate, k: int, axes: Axes) -> None:
    task, own = fit.task, fit.task.noise.series == k
    time, data, mean = task.time[own], fit.data[own], fit.mean[own]
    ends = _noise_band(task.noise.kinds[k], mean, fit.dispersion[k])
    axes.fill_between(time, *ends, facecolor="#CCE3F0", linewidth=0, gid="95% of the noise")
    axes.plot(time, mean, color=BLUE, gid="fitted")
    _dots(axes, time, data, gid="observed")
    page.fit_height(axes, data, mean, np.maximum(ends, min(np.nanmin(data), 0)))
    page.time_axis(axes, np.sort(task.time))
    page.set_title(axes, task.columns[k], task.columns[k])


def _dots(axes: Axes, time: np.ndarray, values: np.ndarray, gid: str | None = None) -> None:
    size = 3 if len(time) < 60 else 1.5
    axes.plot(time, values, "o", color="black", markersize=size, clip_on=False, gid=gid)


def _noise_band(kind: str, mean: np.ndarray, dispersion: float) -> np.ndarray:
    if kind == "least_squares":
        return stats.norm.ppf(_ENDS, mean, dispersion)
    mean = np.maximum(mean, 1e-12)
    if dispersion < 1e-8:
        return stats.poisson.ppf(_ENDS, mean)
    return stats.nbinom.ppf(_ENDS, 1 / dispersion, 1 / (1 + dispersion * mean))


def _draw_residuals(fit: Estimate, k: int, axes: Axes) -> None:
    own = fit.task.noise.series == k
    for level in (0, -2, 2):
        axes.axhline(level, color=GREY, linewidth=0.8, linestyle=":" if level else "-")
    _dots(axes, fit.task.time[own], fit.residuals[own])
    page.fit_height(axes, fit.residuals[own], [-2.5, 2.5], zero=False)
    page.time_axis(axes, np.sort(fit.task.time))
    page.set_title(axes, "residuals", "standard deviations")


def _draw_curve(fit: Estimate, name: str, axes: Axes) -> None:
    rows, time = [fit.values[None]], np.linspace(0, fit.task.time.max(), 400)
    if fit.posterior is not None:
        rows.append(fit.posterior)
    elif not fit.wald.undetermined.any():
        rows.append(fit.wald.draw(1000, 0))
    curves = fit.curve(name, np.concatenate(rows), time)
    ends = np.quantile(curves, _ENDS[:, 0], axis=0)
    if len(curves) > 1:
        axes.fill_between(time, *ends, facecolor="#CCECE3", linewidth=0, gid="95% interval")
    axes.plot(time, curves[0], color=GREEN)
    page.fit_height(axes, ends)
    page.time_axis(axes, time)
    page.set_title(axes, name, name)
