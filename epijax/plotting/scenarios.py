"""Figures of many scenarios.

The fan chart shows the median and quantile bands of each series over time. The heat map shows one
outcome over two varied parameters, or as a curve over one.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, to_rgb

from ..errors import InputError, suggest
from ..model.model import base_name
from ..model.specs import Constraint
from ..results.base import varied
from ..results.grouped import stacked
from ..results.result import Result, is_optimized, rollout_of
from ..results.trajectory import evaluate, held_to_end, shared_time
from ..status import TOLERANCE
from . import page
from .curves import (
    both_sides,
    constraint_title,
    quantity_label,
    shared_levels,
    shown_constraints,
    size_label,
    tidy_controls,
)
from .groups import draw_groups
from .page import BLUE, PLAIN, RED, Page
from .panels import Panel, named
from .replay import smooth

_MOST_DECISIONS = 8


def fan(
    result: Result, names: Sequence[str] | None = None, bands: Sequence[float] = (0.5, 0.9)
) -> Page:
    """A panel for each of `names`, or else for each compartment, control, decision and constraint.

    Only the scenarios that succeeded count. Compartments are summed over any groups, and a control
    that each group has is drawn as one median for each group.
    """
    if not np.any(result.ok):
        return Page([Axes.set_axis_off], f"No scenario to show. {_left_out(result)}", alarm=True)
    runs = result[np.asarray(result.ok)]
    panels = fan_panels(smooth(runs), names, bands)
    which = "All" if len(runs) == len(result) else f"{len(runs):,} of"
    notes = [f"{which} {len(result):,} scenarios.", _left_out(result)]
    if not is_optimized(runs) and (count := np.sum(runs.max_violation > TOLERANCE)):
        notes.append(f"A constraint is violated in {count:,}.")
    if np.ptp(runs.trajectory.time[:, -1]) > 0:
        notes.append("Each time shows the scenarios that have not yet ended.")
    return Page(panels, " ".join(filter(None, notes)), dated=runs.problem)


def fan_panels(
    runs: Result, names: Sequence[str] | None, bands: Sequence[float], paths: int = 0
) -> list[Panel]:
    """Those of `fan`, for runs that all succeeded. The first few `paths` are drawn too."""
    model = runs.problem.model
    if not all(0 < coverage <= 1 for coverage in np.atleast_1d(bands)):
        raise InputError(f"bands: expected fractions from 0 to 1, as in (0.5, 0.9), not {bands!r}.")
    chart = _FanChart(runs, sorted(np.atleast_1d(bands), reverse=True), paths)
    base, controls = model.base, tidy_controls(runs)
    chosen = [names] if isinstance(names, str) else names or (*base.compartments, *base.controls)
    chosen = [*chosen, *(() if names else model.decisions[:_MOST_DECISIONS])]
    own = stacked(model, controls)
    panels: list[Panel] = []
    for name in chosen:
        if name in own:
            panels.append(named((name, "controls"), chart.medians, name, own[name]))
        elif name in model.decisions:
            drawn = (f"decision {name}", name, "scenarios", runs.decisions[name])
            panels.append(named(name, draw_histogram, *drawn))
        elif name in controls:
            panels.append(named((name, "controls"), chart.series, name, controls[name]))
        else:
            sets = ["states"] * (name in base.compartments)
            panels.append(named((name, *sets), chart.series, name, runs.trajectory[name]))
    return panels + [
        named((base_name(c.name), "constraints"), chart.constraint, c, on_request=bool(names))
        for c in shown_constraints(runs)
        if c.kind == "path"
    ]


def draw_histogram(title: str, measured: str, counted: str, values: Any, axes: Axes) -> None:
    # Without a least width, round-off would be spread over the panel.
    spare = max(0.01 * np.max(np.abs(values)) - np.ptp(values), 0) / 2
    span = (np.min(values) - spare, np.max(values) + spare)
    bins = int(np.clip(np.sqrt(len(values)), 9, 40))
    axes.hist(values, bins, range=span, color=page.GREEN, rwidth=0.9)
    axes.locator_params(axis="y", integer=True)
    axes.locator_params(axis="x", nbins=4)
    axes.set_xlabel(measured, size=8, **PLAIN)
    page.set_title(axes, title, counted)


def _left_out(result: Result) -> str:
    statuses, counts = np.unique(result.status[~result.ok], return_counts=True)
    parts = [f"{n:,} {s.replace('_', ' ')}" for s, n in zip(statuses, counts, strict=True)]
    return f"Left out: {', '.join(parts)}." if parts else ""


class _FanChart:
    """Draws quantiles over the scenarios, on one set of times."""

    def __init__(self, runs: Result, bands: Sequence[float], paths: int) -> None:
        self._runs, self._bands, self._paths = runs, bands, paths
        shared = shared_time(runs.trajectory.time)
        self._aligned = shared is not None
        end = float(np.max(runs.trajectory.time))
        points = max(301, runs.trajectory.time.shape[-1])
        self._time = np.linspace(0, end, points) if shared is None else shared

    def series(self, name: str, values: Any, axes: Axes) -> None:
        held = name in self._runs.problem.model.controls
        values = held_to_end(values) if held else np.asarray(values)
        page.fit_height(axes, self._draw_quantiles(axes, values, held, self._method(name)))
        if held and (levels := shared_levels(self._runs.problem, name)) is not None:
            page.label_levels(axes, levels)
        is_state = name in self._runs.problem.model.base.compartments
        label = size_label(self._runs) if is_state else name
        page.set_title(axes, f"control {name}" if held else name, label)

    def medians(self, name: str, values: np.ndarray, axes: Axes) -> None:
        rows = [self._on_one_grid(held_to_end(u), True) for u in values]
        problem, medians = (
            self._runs.problem,
            np.nanquantile(rows, 0.5, 1, method=self._method(name)),
        )
        drawn = (problem.model.groups, self._time, medians[:, :-1], axes)
        draw_groups(f"control {name}, median", *drawn, shared_levels(problem, name), name)

    def _method(self, name: str) -> Any:
        """A quantile of a control with levels is one of them."""
        has_levels = base_name(name) in {s.name for s in self._runs.problem.model.base.level_specs}
        return "nearest" if has_levels else "linear"

    def constraint(self, constraint: Constraint, axes: Axes) -> None:
        problem = self._runs.problem
        sides = evaluate(problem, rollout_of(self._runs), partial(both_sides, constraint))
        quantity, bound = map(np.asarray, sides)
        label = quantity_label(constraint)
        # If the bound differs between scenarios, each is drawn relative to its own bound.
        if self._aligned and (bound == bound[0]).all():
            line = bound[0]
        elif (bound == bound[0, 0]).all():
            line = np.full_like(self._time, bound[0, 0])
        elif (bound > 0).all():
            quantity, line = quantity / bound, np.ones_like(self._time)
            label = "relative to the bound"
        else:
            quantity, line = quantity - bound, np.zeros_like(self._time)
            label = "minus the bound"
        model = problem.model
        held = model.inputs(constraint.quantity.names).isdisjoint({"t", *model.compartments})
        quantiles, each = (
            self._draw_quantiles(axes, quantity, held),
            self._on_one_grid(quantity, held),
        )
        # Runs reach the bound at different times, so that no quantile need come near it.
        extremes = np.array([np.nanmin(each, 0), np.nanmax(each, 0)])
        look: dict[str, Any] = {"color": "black", "linewidth": 0.6, "gid": "lowest and highest"}
        axes.plot(self._time, extremes.T, drawstyle="steps-post" if held else "default", **look)
        page.fit_height(axes, quantiles, extremes, line)
        page.shade_beyond(axes, self._time, line, constraint.sign)
        page.set_title(axes, constraint_title(constraint), label)

    def _draw_quantiles(
        self, axes: Axes, values: np.ndarray, held: bool, method: Any = "linear"
    ) -> np.ndarray:
        """Draw the bands and the median, and return the quantiles behind them."""
        levels = [0.5, *((1 + side * coverage) / 2 for coverage in self._bands for side in (-1, 1))]
        quantiles = np.nanquantile(self._on_one_grid(values, held), levels, 0, method=method)
        time, step = self._time, "post" if held else None
        style = "steps-post" if held else "default"
        axes.plot(time, quantiles[0], color=BLUE, drawstyle=style, gid="median")
        for k, coverage in enumerate(self._bands):
            # Opaque tints look the same in the legend, in print and in EPS.
            tint = 1 - 0.42 * (k + 1) / len(self._bands) * (1 - np.array(to_rgb(BLUE)))
            label = "all scenarios" if coverage == 1 else f"middle {100 * coverage:g}%"
            look: dict[str, Any] = {"facecolor": tint, "linewidth": 0, "step": step, "gid": label}
            axes.fill_between(time, quantiles[2 * k + 1], quantiles[2 * k + 2], **look)
        shown = self._on_one_grid(values, held)[: self._paths]
        for path in shown:
            axes.plot(
                time, path, color=page.GREY, linewidth=0.5, drawstyle=style, gid="single runs"
            )
        page.time_axis(axes, time)
        return np.vstack([quantiles, shown])

    def _on_one_grid(self, values: np.ndarray, held: bool) -> np.ndarray:
        """`values` at the chart's times, and NaN after a scenario's end."""
        if self._aligned:
            return values
        time, own = self._time, np.asarray(self._runs.trajectory.time)
        rows = [
            row[np.searchsorted(t, time, side="right") - 1] if held else np.interp(time, t, row)
            for t, row in zip(own, values, strict=True)
        ]
        return np.where(time <= own[:, -1:], rows, np.nan)


# With fewer scattered samples than this, cells would be too coarse, so each gets a dot.
_ENOUGH_FOR_CELLS = 256


class _Column(NamedTuple):
    name: str
    values: np.ndarray


def heatmap(
    result: Result, value: str | None = None, x: str | None = None, y: str | None = None
) -> Page:
    """`value` over `x` and `y`: by default, the cost over the first two parameters varied."""
    swept = varied(result)
    for name in (x, y):
        if name is not None and name not in swept:
            raise InputError(f"{name!r} was not varied. {suggest(name, swept)}")
    if x is not None and x == y:
        raise InputError(f"x and y are both {x!r}. Choose two parameters that differ.")
    others = [k for k, v in swept.items() if k not in (x, y) and _levels(v).size > 1]
    if is_optimized(result):  # its decisions are outcomes
        others = [name for name in others if name not in result.decisions]
    picked = [name or (others.pop(0) if others else None) for name in (x, y)]
    sides = [_Column(name, swept[name]) for name in picked if name is not None]
    if not sides:
        raise InputError('no parameter differs between these scenarios. Choose the kind "fan".')
    outcome = _outcome(result, value)
    placed = np.all([np.isfinite(side.values) for side in sides], axis=0)
    sides = [side._replace(values=side.values[placed]) for side in sides]
    outcome = outcome._replace(values=outcome.values[placed])
    notes = [f"Also varied: {', '.join(others)}."] if others else []
    if not placed.all():
        notes.append(f"Left out: {np.sum(~placed):,} with a parameter that is not finite.")
    if not placed.any():
        return Page([Axes.set_axis_off], " ".join(notes), alarm=True)
    status = result.status[placed]
    if len(sides) == 1:
        return Page([named("heatmap", _draw_curve, sides[0], outcome, status)], " ".join(notes))
    panel = named("heatmap", _draw_map, sides[0], sides[1], outcome, status)
    return Page([panel], " ".join(notes), panel_size=(4.6, 3.4))


def _outcome(result: Result, value: str | None) -> _Column:
    """What to show, with NaN for the scenarios in which it means nothing."""
    # An infeasible plan's cost is no optimum, but its violation says how close one can get.
    measured = result.ok | (result.status == "infeasible")
    unit = "relative to its bound"
    terms = {
        name: _Column(f"cost: {name}", np.where(result.ok, values, np.nan))
        for name, values in result.terms.items()
    }
    constraints = {
        name: _Column(f"violation of {name}, {unit}", np.where(measured, v, np.nan))
        for name, v in result.violations.items()
    }
    decisions = {
        name: _Column(f"decision {name}", np.where(result.ok, values, np.nan))
        for name, values in result.decisions.items()
    }
    choices = {**decisions, **constraints, **terms}
    if result.relaxed_cost is not None:
        choices["relaxed_cost"] = _Column("cost without the levels", result.relaxed_cost)
    if constraints:
        largest = np.where(measured, result.max_violation, np.nan)
        choices["max_violation"] = _Column(f"largest violation, {unit}", largest)
    if terms:
        choices["cost"] = _Column("cost", np.where(result.ok, result.cost, np.nan))
    if not choices:
        raise InputError('this problem has no cost or constraint to map. Choose the kind "fan".')
    # A prefix picks out a term, a constraint or a decision whose name is taken.
    choices |= {f"decision.{name}": column for name, column in decisions.items()}
    choices |= {f"term.{name}": column for name, column in terms.items()}
    choices |= {f"constraint.{name}": column for name, column in constraints.items()}
    value = value or ("cost" if terms else "max_violation")
    if value not in choices:
        raise InputError(
            f"{value!r} is not a cost or a constraint, nor a decision. {suggest(value, choices)}"
        )
    return choices[value]


def _draw_curve(x: _Column, outcome: _Column, status: np.ndarray, axes: Axes) -> None:
    order = np.argsort(x.values)
    marker = "o" if order.size <= 40 else ""
    axes.plot(x.values[order], outcome.values[order], color=BLUE, marker=marker, markersize=3)
    # Failures have no value, so they are marked on the axis.
    on_axis = axes.get_xaxis_transform()
    _mark_failures(axes, x.values, np.zeros(order.size), status, transform=on_axis)
    axes.update_datalim(np.column_stack([x.values, x.values]), updatey=False)
    _name_axis(axes, "x", x)
    axes.autoscale(axis="x")
    page.set_title(axes, outcome.name, outcome.name)


def _draw_map(x: _Column, y: _Column, outcome: _Column, status: np.ndarray, axes: Axes) -> None:
    label, count = outcome.name, status.size
    cells = _levels(x.values).size * _levels(y.values).size
    # A table of scenarios may be a grid with some rows missing.
    on_grid = cells <= 1.5 * count
    drawn: Any
    if on_grid or count >= _ENOUGH_FOR_CELLS:
        # Powers of two give every cell the same number of Sobol samples.
        bins = count if on_grid else 2 ** min(int(np.log2(count / 4) / 2), 6)
        x_edges, y_edges = _edges(x.values, bins), _edges(y.values, bins)
        places = [_cell(y.values, y_edges), _cell(x.values, x_edges)]
        groups = pd.Series(outcome.values).groupby(places)
        medians = groups.median().unstack()
        medians = medians.reindex(index=range(y_edges.size - 1), columns=range(x_edges.size - 1))
        shown = medians.to_numpy()
        drawn = axes.pcolormesh(x_edges, y_edges, shown, rasterized=True, **_colours(shown))
        if groups.size().max() > 1:
            label = f"{label} (median in each cell)"
    else:
        shown = outcome.values
        drawn = axes.scatter(x.values, y.values, 30, shown, linewidths=0, **_colours(shown))
    _mark_failures(axes, x.values, y.values, status)
    _name_axis(axes, "x", x)
    _name_axis(axes, "y", y)
    page.set_title(axes, label)
    if np.isfinite(shown).any():
        page.add_colorbar(axes, drawn, outcome.name, pad=0.03).spines[:].set_visible(False)


def _mark_failures(axes: Axes, x: Any, y: Any, status: np.ndarray, **options: Any) -> None:
    infeasible = status == "infeasible"
    failed = ~infeasible & ~np.isin(status, ["ok", "optimal"])
    # A white rim keeps a mark visible on any colour.
    look = {"edgecolors": "white", "linewidths": 0.4, "zorder": 3, "clip_on": False, **options}
    kinds = [("infeasible", infeasible, "X", RED), ("failed", failed, "s", "black")]
    for name, which, marker, color in kinds:
        if count := int(which.sum()):
            size = np.clip(3000 / count, 12, 36) * (1 if marker == "X" else 0.6)
            label = f"{name} ({count:,})"
            axes.scatter(x[which], y[which], size, color, marker=marker, gid=label, **look)


def _colours(values: np.ndarray) -> dict[str, Any]:
    known = values[np.isfinite(values)]
    if not known.size:
        return {"cmap": "viridis", "norm": Normalize(0, 1)}
    # An optimiser's zero is a tiny positive number, which must not extend a log scale.
    scale = LogNorm if _is_logarithmic(known) and known.min() > 1e-6 * known.max() else Normalize
    return {"cmap": "viridis", "norm": scale(known.min(), known.max())}


def _name_axis(axes: Axes, which: str, column: _Column) -> None:
    getattr(axes, f"set_{which}label")(column.name, size=9, **PLAIN)
    if _is_logarithmic(column.values):
        axes.set(**{f"{which}scale": "log"})
    elif (levels := _levels(column.values)).size <= 7 and _is_even(levels):
        axes.set(**{f"{which}ticks": [float(f"{level:.4g}") for level in levels]})
    else:
        getattr(axes, f"{which}axis").get_major_locator().set_params(nbins=7)


def _is_even(levels: np.ndarray) -> bool:
    return np.allclose(np.diff(levels, 2), 0, atol=1e-6 * np.ptp(levels))


def _is_logarithmic(values: np.ndarray) -> bool:
    """Whether the values span decades and crowd at the low end."""
    low, high = values.min(), values.max()
    return bool(low > 0 and high >= 100 * low and np.median(np.unique(values)) < 0.15 * high)


def _levels(values: np.ndarray) -> np.ndarray:
    return np.unique(values[np.isfinite(values)])


def _edges(values: np.ndarray, bins: int) -> np.ndarray:
    """The borders of cells: one around each value if they are few, or else `bins` equal ones."""
    logarithmic = _is_logarithmic(values)
    levels = _levels(np.log(values) if logarithmic else values)
    if levels.size == 1:
        edges = levels + np.array([-0.05, 0.05]) * (abs(levels[0]) or 1)
    elif levels.size <= bins:
        padded = np.pad(levels, 1, mode="reflect", reflect_type="odd")
        edges = (padded[1:] + padded[:-1]) / 2
    else:
        edges = np.linspace(levels[0], levels[-1], bins + 1)
    return np.exp(edges) if logarithmic else edges


def _cell(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.searchsorted(edges[1:-1], values, side="right")
