"""Figures of the exact solution, on the triangle S + I <= 1."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...model.policy import Stepwise
from ...plotting.page import BLUE, GREEN, GREY, ORANGE, RED, Page, add_colorbar, number, set_title
from ...simulation.api import simulate
from ..published import sir_value
from . import stopping
from .evaluation import at_states, regime
from .final_size import ValueParameters, final_size, gradient, level_line

_POINTS = 256
_REGIMES = {
    "smooth": "The value is smooth.",
    "kinked": "The value has a kink, on which two policies tie.",
    "never": "Vaccination never pays.",
}


class ValueMap:
    """The optimum on a grid over a window of the triangle, and ways to draw it."""

    def __init__(self, p: ValueParameters, left: float = 0.0, top: float = 1.0) -> None:
        self.p, self.left, self.top = p, left, top
        # Rows crowd towards I = 0, where the value is steep, and stop short of its jump there.
        heights = top * np.linspace(1e-3, 1, _POINTS) ** 2
        # Each row ends on the edge of the triangle, which leaves no staircase.
        self.S = np.linspace(left, 1 - heights, _POINTS, axis=1)
        self.I = np.broadcast_to(heights[:, None], self.S.shape)
        self.best = at_states(stopping.optimum, p, S=self.S, I=self.I)

    def frame(self, axes: Axes, title: str) -> None:
        axes.plot([0, 1], [1, 0], color=GREY, linewidth=0.6)
        axes.set(xlim=(self.left, 1), ylim=(0, self.top))
        axes.set_xlabel("S", size=8)
        set_title(axes, title, "I")

    def field(self, values: Any, title: str, axes: Axes) -> None:
        levels = 12 if np.ptp(values) > 0 else [0, 1]
        shades = axes.contourf(self.S, self.I, values, levels, cmap="viridis")
        add_colorbar(axes, shades, title)
        self.frame(axes, title)

    def regions(self, axes: Axes, title: str = "where to vaccinate") -> None:
        if (acts := np.asarray(self.best.vaccinated > 0)).any():
            axes.contourf(self.S, self.I, acts, [0.5, 1.5], colors=GREEN, alpha=0.2)
            axes.fill([], [], color=GREEN, alpha=0.2, linewidth=0, gid="vaccinate")
            gain = self.p.r_I * at_states(gradient, self.p, S=self.S, I=self.I)[0] - self.p.r_V
            if gain.min() < 0 < gain.max():
                axes.contour(self.S, self.I, gain, [0], colors=GREEN, linewidths=1.2)
                axes.plot([], [], color=GREEN, linewidth=1.2, gid="stopping curve")
        if regime(self.p) == "kinked":
            S, _ = at_states(stopping.tie, self.p, I=self.I[:, 0])
            axes.plot(S, self.I[:, 0], "--", color=RED, linewidth=1.2, gid="two optima")
        self.frame(axes, title)

    def trajectories(self, axes: Axes) -> None:
        self.regions(axes, "optimal paths")
        for across, up in ((0.99, 0.05), (0.8, 0.15), (0.95, 0.3), (0.5, 0.45), (0.9, 0.65)):
            I = up * self.top
            S = self.left + across * (1 - I - self.left)
            draw_path(axes, self.p, S, I, at_states(stopping.optimum, self.p, S=S, I=I))


def window(p: ValueParameters) -> ValueMap:
    """The whole triangle or, where the region is a low arch, the part around it."""
    if p.r_V <= p.r_I or regime(p) == "never":
        return ValueMap(p)
    S = np.linspace(1 / p.k, 1, 512)
    arch = np.nan_to_num(
        np.minimum(at_states(level_line, p, S=S, level=p.r_V / p.r_I), 1 - S)
    ).max()
    left = float(0.4 / p.k)
    return ValueMap(p, left, min(max(2.5 * arch, 1e-6), 0.99 - left))


def draw_path(
    axes: Axes, p: ValueParameters, S: float, I: float, best: stopping.OptimalStop
) -> None:
    """The path from (S, I) under full vaccination until `best` stops it, and then under none."""
    stop = float(best.stop_time)
    during: Any = ([S, best.S], [I, best.I])
    if stop > 0:
        # Only S and I are drawn, and rounding must not make R negative.
        start = {"S0": S, "I0": min(I, 1 - S), "horizon": stop, "intervals": 100}
        problem = sir_value(beta=p.beta, gamma=p.gamma, u_max=p.u_max, **start)
        path = simulate(problem, Stepwise([0, stop], {"u": [p.u_max]})).trajectory
        during = (path["S"], path["I"])
    if best.vaccinated > 0:
        axes.plot(*during, color=ORANGE, linewidth=1.4, gid="vaccinating")
    axes.plot(*orbit(p, best.S, best.I), color=BLUE, linewidth=1.2, gid="not vaccinating")
    axes.plot(S, I, "o", color="black", markersize=3, zorder=4)


def orbit(p: ValueParameters, S: Any, I: Any) -> tuple[np.ndarray, np.ndarray]:
    """S and I without vaccination, along which S + I - log(S) / k stays the same."""
    k, S, I = float(p.k), float(S), float(I)
    fall = np.linspace(0, k * (I + float(at_states(final_size, p, S=S, I=I))), 200)
    return S * np.exp(-fall), I - S * np.expm1(-fall) - fall / k


def figures(p: ValueParameters) -> dict[str, Figure]:
    """See `Solution.figures`."""
    near = window(p)
    whole = near if near.top == 1 else ValueMap(p)
    effort = (
        (near.best.vaccinated, "vaccinated at once")
        if np.isinf(p.u_max)
        else (near.best.stop_time, "stopping time")
    )
    values = ", ".join(f"{name} = {number(float(x))}" for name, x in p._asdict().items())
    note, size = f"{values}. {_REGIMES[regime(p)]}", (5.6, 3.6)
    fields = [partial(whole.field, whole.best.value, "value"), partial(near.field, *effort)]
    return {
        "value": Page(fields, note, panel_size=(7.2, 2.9)).draw(Figure),
        "regions": Page([near.regions], note, panel_size=size).draw(Figure),
        "trajectories": Page([near.trajectories], note, panel_size=size).draw(Figure),
    }
