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
_MOST_LABELS = 8


def draw_groups(
    title: str,
    groups: Sequence[str],
    time: Any,
    values: np.ndarray,
    axes: Axes,
    levels: np.ndarray | None = None,
) -> None:
    """`values` has a row for each group. With one value for each interval, it is a step plot.

    `levels` are those of a control, if every group has the same.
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
    elif np.isfinite(time).all():
        _draw_map(groups, time, values, axes, levels)
    page.time_axis(axes, time)
    page.set_title(axes, title)


def _draw_map(
    groups: Sequence[str],
    time: np.ndarray,
    values: np.ndarray,
    axes: Axes,
    levels: np.ndarray | None,
) -> None:
    cells = values if values.shape[1] < len(time) else (values[:, 1:] + values[:, :-1]) / 2
    finite = np.append(cells[np.isfinite(cells)], [] if levels is None else levels)
    reach = float(np.max(np.abs(finite), initial=0)) or 1.0
    # White is always zero, so that a switching function's sign can be read.
    look: dict[str, Any] = {"cmap": "Blues", "vmin": 0, "vmax": reach}
    if np.any(finite < -1e-6 * reach):
        look = {"cmap": "RdBu", "vmin": -reach, "vmax": reach}
    mesh = axes.pcolormesh(time, np.arange(len(groups) + 1) - 0.5, cells, rasterized=True, **look)
    every = -(-len(groups) // _MOST_LABELS)
    axes.set_yticks(range(0, len(groups), every), [g[:16] for g in groups[::every]], **PLAIN)
    axes.tick_params(axis="y", labelsize=7)
    bar = page.add_colorbar(axes, mesh, labelsize=7, pad=0.02, aspect=18)
    bar.spines[:].set_linewidth(0.4)
    if levels is not None and len(levels) <= _MOST_LABELS:
        bar.set_yticks(levels, level_names(levels), **PLAIN)
