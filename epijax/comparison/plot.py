"""The figure of a comparison: costs, violations, and a sample of each policy's runs."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps, pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..model.model import base_name
from ..model.problem import Problem
from ..model.specs import Constraint
from ..plotting import page
from ..plotting.curves import both_sides, constraint_title, quantity_label, tidy_controls
from ..plotting.page import BLUE, GREEN, GREY, ORANGE, PLAIN, PURPLE, Page
from ..plotting.panels import named
from ..plotting.replay import smooth
from ..results.grouped import tightest
from ..results.result import rollout_of
from ..results.trajectory import evaluate
from ..stochastic.summary import Estimate
from .statistics import PolicyEntry

_MAX_SHOWN, _MAX_CONTROL_PANELS = 3, 8  # constraints or controls, and panels, that fit on a page


def draw(
    problem: Problem,
    entries: dict[str, PolicyEntry],
    regret: dict[str, np.ndarray],
    rates: dict[str, Estimate],
    extent: str,
    unit: str,
    ok: bool,
    by_chance: bool,
    /,
    **layout: Any,
) -> Figure:
    chart, cost = (
        _ComparisonChart(entries, by_chance),
        {name: e.scores.cost for name, e in entries.items()},
    )
    model, panels = problem.model, [named("cost", chart.distribution, "cost", "cost", cost)]
    if np.isfinite(list(regret.values())).any():
        panels.append(
            named("regret", chart.distribution, "regret, where feasible", "regret", regret)
        )
    if model.constraints:
        panels.append(named("violations", chart.rates, rates, unit))
    violations = np.array([entry.scores.violations for entry in entries.values()])
    worst = zip(model.constraints, np.fmax.reduce(violations, (0, 1)), strict=True)
    names = tightest(model, {constraint.name: violation for constraint, violation in worst})
    for k, c in enumerate(c for c in model.constraints_of("path") if c.name in names):
        panels.append(named(base_name(c.name), chart.constraint, c, on_request=k >= _MAX_SHOWN))
    controls = model.controls[:_MAX_SHOWN]
    policies: Any = entries if len(entries) * len(controls) <= _MAX_CONTROL_PANELS else [None]
    panels += [
        named(name, chart.control, name, policy, on_request=name not in controls)
        for name in model.controls
        for policy in policies
    ]
    note = f"{extent}; the lines over time are a sample of them."
    if not ok:
        note += " Some runs failed, or were on scenarios seen in tuning: see the table."
    return Page(panels, note, alarm=not ok, dated=problem).draw(pyplot.figure, **layout)


class _ComparisonChart:
    def __init__(self, entries: dict[str, PolicyEntry], by_chance: bool) -> None:
        colours: list[Any] = [BLUE, ORANGE, GREEN, PURPLE, "#56B4E9", "black", GREY]
        if len(entries) > len(colours):
            colours = list(colormaps["turbo"](np.linspace(0.05, 0.95, len(entries))))
        self._entries, self._colours = entries, dict(zip(entries, colours, strict=False))
        self._samples = [
            (n, runs if by_chance else smooth(runs))
            for n, e in entries.items()
            for runs in e.samples
        ]

    def distribution(
        self, title: str, label: str, values: dict[str, np.ndarray], axes: Axes
    ) -> None:
        for name, own in values.items():
            own = np.sort(own[np.isfinite(own)])
            # 500 steps look like all of them.
            ranks = np.unique(np.linspace(0, len(own) - 1, min(len(own), 500)).round().astype(int))
            x = np.append(own[:1], own[ranks])
            y = np.append(0 * own[:1], (ranks + 1) / max(len(own), 1))
            axes.step(x, y, where="post", color=self._colours[name], linewidth=1.3, gid=name)
        axes.set_ylim(-0.02, 1.02)
        axes.set_xlabel(label, size=8)
        page.set_title(axes, title, "fraction at or below")

    def rates(self, rates: dict[str, Estimate], unit: str, axes: Axes) -> None:
        for k, (name, estimate) in enumerate(rates.items()):
            rate, low, high = 100 * np.array(estimate)
            axes.plot([low, high], [k, k], color=self._colours[name], clip_on=False)
            axes.plot(rate, k, "o", color=self._colours[name], markersize=4, clip_on=False)
        axes.set_yticks(range(len(self._entries)), list(self._entries), **PLAIN)
        axes.set(xlim=(0, None), ylim=(len(self._entries) - 0.5, -0.5))
        axes.set_xlabel(f"% of {unit}, 95% interval", size=8)
        page.set_title(axes, "a constraint is violated", "policy")

    def control(self, control: str, policy: str | None, axes: Axes) -> None:
        """Of one `policy`, or of all if that is None. The axis fits all policies either way."""
        lines = [tidy_controls(runs)[control] for _, runs in self._samples]
        held = [np.concatenate([u, u[:, -1:]], 1) for u in lines]
        self._over_time(axes, held, "steps-post", policy)
        page.set_title(
            axes, f"control {control}" + ("" if policy is None else f": {policy}"), control
        )

    def constraint(self, constraint: Constraint, axes: Axes) -> None:
        page.set_title(axes, constraint_title(constraint), quantity_label(constraint))
        if not self._samples:
            return
        read = partial(both_sides, constraint)
        sides = [np.array(evaluate(r.problem, rollout_of(r), read)) for _, r in self._samples]
        line = sides[0][1].flat[0]
        if all((bound == line).all() for _, bound in sides):
            lines = [quantity for quantity, _ in sides]
        else:
            lines, line = [quantity - bound for quantity, bound in sides], 0.0
            axes.set_ylabel("less the bound", size=8)
        self._over_time(axes, lines, "default", None, line)
        page.shade_beyond(axes, np.array(axes.get_xlim()), np.full(2, line), constraint.sign)

    def _over_time(
        self, axes: Axes, lines: list[np.ndarray], style: str, only: str | None, *also: float
    ) -> None:
        times = [np.asarray(runs.trajectory.time) for _, runs in self._samples]
        for (name, _), time, values in zip(self._samples, times, lines, strict=True):
            look: dict[str, Any] = {"color": self._colours[name], "linewidth": 0.6, "alpha": 0.45}
            if only in (None, name):
                axes.plot(time.T, values.T, drawstyle=style, **look)
        if lines:
            page.fit_height(axes, *lines, also)
            page.time_axis(axes, np.array([0, max(map(np.max, times))]))
