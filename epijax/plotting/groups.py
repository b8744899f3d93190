"""One panel for a series that every group has: lines for a few groups, a heat map for many."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..results.trajectory import held_to_end
from . import page
from .choices import level_names
from .page import BLUE, GREEN, ORANGE, PLAIN, PURPLE

# Dashes as well as colours, for print in grey.
LINES = [(BLUE, "-"), (ORANGE, (0, (5, 1.5))), (GREEN, (0, (4, 1, 1, 1))), (PURPLE, (0, (1, 1)))]
_MOST_LEVELS, _LONGEST_NAME = 8, 24


def draw_groups(
    title: str,
    groups: Sequence[str],
    time: Any,
    values: np.ndarray,
    axes: Axes,
    levels: np.ndarray | None = None,
    label: str = "value",
) -> None:
    """`values` has a row for each group. With one value for each interval, it is a step plot.

    `levels` are those of a control, if every group has the same. `label` names the values.
    """
    time = np.asarray(time)
    if len(groups) <= len(LINES):
        held = values.shape[1] < len(time)
        for group, row, (color, dashes) in zip(groups, values, LINES, strict=False):
            look: dict[str, Any] = {"color": color, "linestyle": dashes, "gid": f"group {group}"}
            style = "steps-post" if held else "default"
            axes.plot(time, held_to_end(row) if held else row, drawstyle=style, **look)
        page.fit_height(axes, values)
        if levels is not None:
            page.label_levels(axes, levels)
        page.label_y(axes, label)
    elif np.isfinite(time).all():
        _draw_map(groups, time, values, axes, levels, label)
    page.time_axis(axes, time)
    page.set_title(axes, title)


def _draw_map(
    groups: Sequence[str],
    time: np.ndarray,
    values: np.ndarray,
    axes: Axes,
    levels: np.ndarray | None,
    label: str,
) -> None:
    cells = values if values.shape[1] < len(time) else (values[:, 1:] + values[:, :-1]) / 2
    finite = np.append(cells[np.isfinite(cells)], [] if levels is None else levels)
    reach = float(np.max(np.abs(finite), initial=0)) or 1.0
    # White is always zero, so that a switching function's sign can be read.
    look: dict[str, Any] = {"cmap": "Blues", "vmin": 0, "vmax": reach}
    if np.any(finite < -1e-6 * reach):
        look = {"cmap": "RdBu", "vmin": -reach, "vmax": reach}
    mesh = axes.pcolormesh(time, np.arange(len(groups) + 1) - 0.5, cells, rasterized=True, **look)
    half = _LONGEST_NAME // 2
    names = [g if len(g) <= _LONGEST_NAME else f"{g[:half]}…{g[-half:]}" for g in groups]
    axes.set_yticks(range(len(groups)), names, **PLAIN)
    size = 7 if len(groups) <= 12 else 6 if len(groups) <= 24 else 5
    axes.tick_params(axis="y", labelsize=size, length=1.5, pad=1.5)
    axes.set_ylim(len(groups) - 0.5, -0.5)
    page.label_y(axes, "group")
    bar = page.add_colorbar(axes, mesh, label, labelsize=7, pad=0.02, aspect=max(18, len(groups)))
    bar.spines[:].set_linewidth(0.4)
    if levels is not None and len(levels) <= _MOST_LEVELS:
        bar.set_yticks(levels, level_names(levels), **PLAIN)
