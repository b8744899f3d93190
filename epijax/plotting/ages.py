"""The density over age and time of each compartment that has ages."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from ..analysis.age_distribution import age_density
from ..errors import InputError
from ..results.result import Result
from .page import Page, add_colorbar, set_title, time_axis
from .panels import named

_DECADES = 4


def ages(result: Result, log: bool = True) -> Page:
    """A heat map for each compartment with ages, summed over any groups."""
    if not (names := result.problem.model.age_grids):
        raise InputError("'ages' needs a compartment with ages. Declare one under [model.ages].")
    panels = [
        named(name, partial(draw_density, log=log), age_density(result, name)) for name in names
    ]
    note = "" if result.ok else result.message
    size = (6.4 if len(names) == 1 else 7.2, 2.8)
    return Page(panels, note, alarm=bool(note), panel_size=size, dated=result.problem)


def draw_density(density: Any, axes: Axes, log: bool = True) -> None:
    """`density` comes from `age_density`."""
    if "group" in density.dims:
        density = density.sum("group", skipna=False)
    time, values = density["time"].values, np.ma.masked_invalid(density.values.T)
    top = np.max(values.filled(0))
    scale: dict[str, Any] = {"vmin": 0, "vmax": top if top > 0 else 1}
    if log and top > 0:
        values = np.ma.maximum(values, top / 10**_DECADES)
        scale = {"norm": LogNorm(top / 10**_DECADES, top)}
    mesh = axes.pcolormesh(time, density["age"].values, values, rasterized=True, **scale)
    add_colorbar(axes, mesh, "density", pad=0.02)
    axes.set_ylim(0, density["age"].values[-1])
    axes.set_ylabel("age", size=8)
    time_axis(axes, time)
    set_title(axes, f"{density.name}, per unit of age")
