"""The phase plane: the safe and viable sets, with runs drawn on them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...model.policy import Stepwise
from ...model.problem import Problem
from ...results.result import Result
from ...simulation.api import simulate
from .policy import FeedbackLaw, optimum
from .sets import read, safe_boundary, viable_boundary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def phase_plane(
    problem: Problem, runs: Mapping[str, Result] | None = None, **layout: Any
) -> "Figure":
    """Draw the safe and viable sets in the (S, I) plane. A dot marks where vaccination stops.

    Args:
        problem: Whose sets to draw.
        runs: Plans or simulations by label. The default is `optimum` or, where there is none,
            the `FeedbackLaw`.
        **layout: `title`, `size` or `axes`, as in `Result.plot`.

    Returns:
        The Matplotlib figure.

    Example:
        >>> import epijax as ej
        >>> figure = ej.models.sir_theory.phase_plane(ej.models.sir_icu())
        >>> figure.savefig("phase_plane.png")
        >>> print(round(figure.axes[0].get_xlim()[1], 3))  # just beyond the initial S of 0.7
        0.756
    """
    from matplotlib import pyplot

    from ...plotting.page import (
        BLUE,
        CONSTRAINT_STYLE,
        GREEN,
        GREY,
        ORANGE,
        PURPLE,
        RED,
        Page,
        label_y,
    )
    from ...plotting.panels import named
    from ...plotting.replay import smooth

    p = {name: float(value) for name, value in read(problem).items()}
    herd, shown = p["gamma"] / p["beta"], _default_run(problem) if runs is None else runs
    if any(np.ndim(run.cost) for run in shown.values()):
        raise InputError("runs: each must be one scenario. Pick one, as in plans[0].")
    paths = [smooth(run).trajectory for run in shown.values()]
    left = 0.9 * np.nanmin([herd, *(np.min(path["S"]) for path in paths)])
    right = 1.08 * np.nanmax([herd, p["S"], *(np.max(path["S"]) for path in paths)])
    top = 1.12 * np.nanmax([p["cap"], *(np.max(path["I"]) for path in paths)])

    def panel(axes: "Axes") -> None:
        s = np.linspace(left, right, 600)
        safe, viable = safe_boundary(problem, s), viable_boundary(problem, s)
        axes.fill_between(s, 0, safe, color=GREEN, alpha=0.2, linewidth=0, gid="safe")
        axes.fill_between(s, safe, viable, color=ORANGE, alpha=0.2, linewidth=0, gid="viable")
        axes.axhline(p["cap"], gid="cap", **CONSTRAINT_STYLE)
        axes.axvline(herd, color=GREY, linestyle=":", linewidth=1, gid="herd immunity")
        for k, (label, path) in enumerate(zip(shown, paths, strict=True)):
            color = (BLUE, PURPLE, "black", RED)[k % 4]
            S, I, on = np.asarray(path["S"]), np.asarray(path["I"]), path["v"] > p["v_max"] / 2
            axes.plot(S, I, color=color, linewidth=1.4, gid=label)
            stops = 1 + np.flatnonzero(on[:-1] & ~on[1:])
            axes.plot(S[stops], I[stops], "o", color=color, markersize=4)
        axes.set(xlim=(left, right), ylim=(0, top))
        axes.set_xlabel("S", size=8)
        label_y(axes, "I")

    return Page([named("phase plane", panel)], panel_size=(5.6, 3.4)).draw(pyplot.figure, **layout)


def _default_run(problem: Problem) -> dict[str, Result]:
    switch = float(optimum(problem).switch_time)
    if np.isnan(switch):
        return {"feedback law": simulate(problem, FeedbackLaw())}
    time = [0, min(switch, problem.horizon), problem.horizon]
    return {"optimum": simulate(problem, Stepwise(time, {"v": [problem.parameters["v_max"], 0]}))}
