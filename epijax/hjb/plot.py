"""The figures of a value function: the value, the optimal controls and closed-loop trajectories."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.patches import Rectangle
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from ..errors import InputError
from ..model.problem import as_floats
from ..plotting.page import (
    BLUE,
    GREY,
    PLAIN,
    RED,
    Page,
    add_colorbar,
    number,
    set_title,
    time_label,
)
from ..plotting.panels import named
from ..status import Status
from .error_estimate import TwoGridSolution
from .solution import closed_loop
from .system import as_states

_NOT_VIABLE, _UNKNOWN = "#F6D5C0", "#DDDDDD"
_ACTION = LinearSegmentedColormap.from_list("action", ["white", BLUE])
_STARTS_PER_AXIS = 4


class PlotSlice(NamedTuple):
    """The one or two states that are drawn."""

    names: list[str]
    nodes: list[np.ndarray]
    logarithmic: list[bool]
    value: np.ndarray


def pages(
    solution: TwoGridSolution, t: float = 0.0, held: Mapping[str, float] | None = None
) -> dict[str, Page]:
    """The "overview" and its parts, by file stem.

    A graded axis is cut off below, or its smallest values would fill the figure. No trajectory
    starts from a state that exceeds the total population, although the grid has such nodes.
    """
    fine, system, held = solution.fine, solution.fine.system, held or {}
    states, start = system.states, as_states(system, held)
    if start.ndim > 1 or np.ndim(t) or len(held) > (len(states) == 3):
        raise InputError("plot takes one time and, of three states, one value for one of them.")
    layer = int(solution.layers(t))
    note = "" if fine.infinite else f"At time {number(float(layer * system.interval_length))}. "
    fixed = states.index(next(iter(held), states[-1])) if len(states) == 3 else None
    drawn, nodes = [i for i in range(len(states)) if i != fixed], []
    shown: list[Any] = []
    for i, axis in enumerate(fine.grid.axes):
        if i == fixed:
            shown.append(np.abs(axis.nodes - start[i]).argmin())
            start[i] = axis.nodes[shown[i]]
            note += f"Slice at {states[i]} = {number(start[i])}. "
        else:
            lowest = min(1e-3 * axis.last, start[i] / 3 or axis.last) if axis.graded else -np.inf
            shown.append(slice(np.searchsorted(axis.nodes, lowest), None))
            nodes.append(axis.nodes[shown[i]])
    value, _, _, *controls = (field[tuple(shown)] for field in solution.at_nodes(layer))
    graded = [fine.grid.axes[i].graded for i in drawn]
    view = PlotSlice([states[i] for i in drawn], nodes, graded, value)

    population = float(sum(system.model.initial_state(system.problem.parameters)))
    others = [x for x in _scatter(view) if x.sum() <= max(population, *(n[-1] for n in nodes))]
    starts = np.array([as_states(system, {}), *[start] * len(others)])
    starts[1:, drawn] = np.reshape(others, (-1, len(drawn)))
    rollout = closed_loop(fine, *as_floats((tuple(starts.T), np.full(len(starts), float(t)))))
    lines = [np.asarray(rollout.states[i]) for i in drawn]
    lines = lines if len(lines) == 2 else [np.asarray(rollout.time), *lines]

    clock = time_label(system.problem)
    colours = map(_colours, *map(np.asarray, system.control_range))
    parts = {
        "value": [named("value", _field, view, value, "least cost", "cost", {"cmap": "viridis"})],
        "regions": [
            named(name, _field, view, control, f"best {name}", name, style)
            for name, control, style in zip(system.model.controls, controls, colours, strict=True)
        ],
        "trajectories": [named("trajectories", _trajectories, view, lines, fine.infinite, clock)],
    }
    status, point = solution.initial
    page = partial(Page, note=f"{note}From the start: {point.message}", alarm=status != Status.OK)
    panels = [panel for part in parts.values() for panel in part]
    columns = 2 if len(panels) == 4 else 3
    return {
        "overview": page(panels, panel_size=(3.2 * columns, 2.7)),
        **{
            stem: page(part, panel_size=(1.5 + 3 * min(len(part), 3), 3))
            for stem, part in parts.items()
        },
    }


def _colours(low: float, high: float, rest: float) -> dict[str, Any]:
    """The bound that is nearer to the value at rest is white."""
    colours = _ACTION if rest - low <= high - rest else _ACTION.reversed()
    return {"cmap": colours, "vmin": low, "vmax": high}


def _scatter(view: PlotSlice) -> list[np.ndarray]:
    """Viable states, spread over the picture."""
    picks = []
    for nodes, logarithmic in zip(view.nodes, view.logarithmic, strict=True):
        shown = np.log(nodes) if logarithmic else nodes
        fractions = (np.arange(_STARTS_PER_AXIS) + 0.6) / _STARTS_PER_AXIS
        picks.append(np.searchsorted(shown, shown[0] + fractions * (shown[-1] - shown[0])))
    cells = np.stack(np.meshgrid(*picks), axis=-1).reshape(-1, len(picks))
    return [
        np.array([nodes[k] for nodes, k in zip(view.nodes, cell, strict=True)])
        for cell in cells
        if np.isfinite(view.value[tuple(cell)])
    ]


def _frame(axes: Axes, view: PlotSlice, sides: str = "xy") -> None:
    for side, name, nodes, logarithmic in zip(sides, *view[:3], strict=False):
        axis = axes.xaxis if side == "x" else axes.yaxis
        axis.set_label_text(name, size=8, **PLAIN)
        if len(name) <= 2:  # on its side, an I reads as a dash
            axis.label.set_rotation(0)
        if logarithmic:
            axes.set(**{f"{side}scale": "log"})
            axis.set_major_locator(LogLocator(numticks=6))
            axis.set_minor_locator(NullLocator())
            axis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
        axes.set(**{f"{side}lim": (nodes[0], nodes[-1])})


def _excluded(axes: Axes, view: PlotSlice) -> None:
    """Tint the states that have no value."""
    for mask, colour, label in (
        (np.isinf(view.value), _NOT_VIABLE, "not viable"),
        (np.isnan(view.value), _UNKNOWN, "impossible, or leaves the ranges"),
    ):
        if not mask.any():
            continue
        if mask.ndim == 1:
            across = axes.get_xaxis_transform()
            axes.fill_between(view.nodes[0], 0, 1, mask.tolist(), color=colour, transform=across)
        else:
            tint = np.where(mask, 1.0, np.nan).T
            axes.pcolormesh(*view.nodes, tint, cmap=ListedColormap([colour]), rasterized=True)
        axes.add_artist(Rectangle((np.nan, np.nan), 0, 0, color=colour, gid=label))


def _field(
    view: PlotSlice, values: np.ndarray, title: str, label: str, style: Any, axes: Axes
) -> None:
    values = np.where(np.isfinite(view.value), values, np.nan)
    if values.ndim == 1:
        axes.plot(view.nodes[0], values, color=BLUE, linewidth=1.2)
        axes.set_ylabel(label, size=8, **PLAIN)
    else:
        mesh = axes.pcolormesh(*view.nodes, values.T, rasterized=True, **style)
        add_colorbar(axes, mesh, label, pad=0.02)
    _excluded(axes, view)
    _frame(axes, view)
    set_title(axes, title)


def _trajectories(
    view: PlotSlice, lines: list[np.ndarray], infinite: bool, clock: str, axes: Axes
) -> None:
    for k, (x, y) in enumerate(zip(*lines, strict=True)):
        style: dict[str, Any] = {"color": GREY, "linewidth": 0.7, "gid": "from other states"}
        if k == 0:
            style = {"color": RED, "linewidth": 1.5, "zorder": 3, "gid": "from the start"}
        axes.plot(x, y, marker="o", markevery=[0], markersize=2.5, **style)
    if len(view.names) == 2:
        _excluded(axes, view)
        _frame(axes, view)
    else:
        axes.set_xlabel(clock, size=8)
        _frame(axes, view, "y")
        # On an infinite horizon, a trajectory spends most of its time at equilibrium.
        moving = np.abs(lines[1] - lines[1][:, -1:]) > 1e-3 * np.ptp(view.nodes[0])
        if infinite and moving.any():
            axes.set_xlim(0, 1.2 * lines[0][moving].max() or None)
    set_title(axes, "closed-loop trajectories")
