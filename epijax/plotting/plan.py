"""Figures of one scenario: states with their constraints, controls, and costs.

The baseline is the run with no intervention, in which every control stays at its rest value.
Decisions are stated above the panels, and those that are dates are marked in them.
"""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..errors import InputError
from ..model.control_bounds import control_settings
from ..model.model import base_name
from ..model.specs import Constraint
from ..results.grouped import merged, stacked
from ..results.result import Result, is_optimized
from ..results.trajectory import held_to_end
from . import curves, page
from .choices import decided
from .groups import LINES, draw_groups
from .idle import idle_intervals
from .page import BLUE, GREEN, GREY, ORANGE, PLAIN, PURPLE, RED, Page, fit_height, set_title
from .panels import Panel, named
from .replay import smooth

_MOST_DECISIONS = 8
# One for each compartment. Green is kept for controls, red for bounds, and grey for the baseline.
_COLOURS = (BLUE, ORANGE, PURPLE, "#56B4E9", "#332288", "#999933", "#882255", "#8C510A")
_NEUTRAL = "#333333"
_FAILURES = {
    "infeasible": "Infeasible: no plan found satisfies every constraint. This is the closest.",
    "not_converged": "Not converged: this is the optimiser's last plan, not an optimum.",
    "inaccurate": "Inaccurate: the integration could not be confirmed. Do not trust these numbers.",
    "invalid": "Invalid: an input is out of range, or a result is not finite.",
}


def overview(result: Result, baseline: bool = True) -> Page:
    """States, constraints, controls and costs together."""
    model = result.problem.model
    compare = baseline and (model.terms or model.constraints)
    baseline_run = curves.no_intervention(result) if compare else None
    panels = [*_state_panels(smooth(result), baseline_run), *_control_panels(result)]
    # A single number needs no chart.
    single = len(model.terms) == 1
    if model.terms:
        panels.append(named("cost", _draw_costs, result, baseline_run, on_request=single))
    aside = _cost_in_words(result, baseline_run) if single else ""
    return _page(result, panels, wide_last=len(model.terms) > 1, aside=aside)


def states(result: Result, baseline: bool = True) -> Page:
    """The compartments, in total and by group, and the constraints, beside the baseline's."""
    compare = baseline and result.problem.model.controls
    baseline_run = curves.no_intervention(result) if compare else None
    fine = smooth(result)
    panels = _state_panels(fine, baseline_run, compare_states=True)
    return _page(result, panels + _group_panels(fine))


def controls(result: Result) -> Page:
    """Each control between its bounds."""
    if not result.problem.model.controls:
        raise InputError('this problem has no controls to draw. Choose the kind "states".')
    return _page(result, _control_panels(result))


def costs(result: Result, baseline: bool = True) -> Page:
    """The terms of the cost, beside the baseline's."""
    if not result.terms:
        raise InputError('this problem has no costs to draw. Choose the kind "states".')
    baseline_run = curves.no_intervention(result) if baseline else None
    size = (4.2, 1.3 + 0.35 * len(result.terms))
    return _page(result, [named("cost", _draw_costs, result, baseline_run)], panel_size=size)


def _page(result: Result, panels: list[Panel], **layout: Any) -> Page:
    note = _FAILURES.get(result.status, "")
    # An optimal plan satisfies its constraints to whatever tolerance its user chose.
    if result.status not in ("optimal", "invalid") and (names := curves.violated_names(result)):
        note = f"{note} It violates {names}." if note else f"This run violates {names}."
    taken = [] if result.status == "invalid" else decided(result.problem)
    stated = [decision.stated(4) for decision in taken[:_MOST_DECISIONS]]
    stated += [f"and {len(taken) - len(stated)} more"] * (len(taken) > len(stated))
    text = f"{note} Decisions: {', '.join(stated)}.".strip() if stated else note
    marks = {one.name: one.time for one in taken[:_MOST_DECISIONS] if one.time is not None}
    return Page(panels, text, alarm=bool(note), dated=result.problem, marks=marks, **layout)


def _state_panels(
    result: Result, baseline: Result | None, compare_states: bool = False
) -> list[Panel]:
    constraints = curves.shown_constraints(result)
    by_group = stacked(result.problem.model, result.violations)
    on_totals = [c for c in constraints if base_name(c.name) not in by_group]
    capped = {str(c.quantity) for c in on_totals if c.kind != "integral"}
    # A compartment alone on a panel, and shown again with its constraint, would be drawn twice.
    sets = [names for names in _by_size(result) if len(names) > 1 or names[0] not in capped]
    beside = baseline if compare_states else None
    panels = [named("states", _draw_states, result, beside, names) for names in sets]
    panels += [
        named(name, _draw_states, result, beside, [name], on_request=True)
        for name in _totals(result)
    ]
    for c in constraints:
        names = (base_name(c.name), "constraints")
        if curves.is_limit_on_change(result.problem.model, c):
            panels.append(named(names, _draw_changes, result, c))
        else:
            panels.append(named(names, _draw_constraint, result, baseline, c))
    return panels


def _group_panels(result: Result) -> list[Panel]:
    """Each group's compartments as shares of its size, so that large and small ones compare."""
    model = result.problem.model
    if not (groups := model.groups):
        return []
    trajectory = result.trajectory
    parts = stacked(model, trajectory.states)
    sizes = model.shares[:, None] * (sum(x[:, 0].sum() for x in parts.values()) or 1.0)
    draw, time = partial(draw_groups, label="share of the group"), trajectory.time
    return [
        named((f"{name} by group", "groups"), draw, f"{name} by group", groups, time, x / sizes)
        for name, x in parts.items()
    ]


def _colour(result: Result, name: str) -> str:
    """No colour means two things on a page, so they go to the groups where those are lines."""
    if 0 < len(result.problem.model.groups) <= len(LINES):
        return _NEUTRAL
    return dict(zip(_totals(result), _COLOURS, strict=False)).get(name, _NEUTRAL)


def _label(result: Result) -> str:
    return curves.baseline_label(result.problem.model)


def _totals(result: Result) -> dict[str, np.ndarray]:
    return merged(result.problem.model, result.trajectory.states)


def _by_size(result: Result) -> list[list[str]]:
    """Compartments in sets with peaks of like size, so that none lies flat along the axis."""
    peaks = {
        name: np.max(np.abs(x), where=np.isfinite(x), initial=0)
        for name, x in _totals(result).items()
    }
    groups: list[list[str]] = []
    for name in sorted(peaks, key=lambda name: -peaks[name]):
        room = groups and len(groups[-1]) < len(LINES)
        if room and (peaks[name] == 0 or 8 * peaks[name] >= peaks[groups[-1][0]]):
            groups[-1].append(name)
        else:
            groups.append([name])
    return [[name for name in peaks if name in group] for group in groups]


def _draw_states(result: Result, baseline: Result | None, names: list[str], axes: Axes) -> None:
    time, values = np.asarray(result.trajectory.time), _totals(result)
    lines = {
        name: axes.plot(time, values[name], color=_colour(result, name), ls=dashes, label=name)[0]
        for name, (_, dashes) in zip(names, LINES, strict=False)
    }
    shown = [values[name] for name in names]
    if baseline is not None:
        uncontrolled = _totals(baseline)
        shown += [uncontrolled[name] for name in names]
        for name, (_, dashes) in zip(names, LINES, strict=False):
            style: Any = {"color": GREY, "linestyle": dashes, "linewidth": 1, "zorder": 1.5}
            axes.plot(baseline.trajectory.time, uncontrolled[name], gid=_label(result), **style)
    fit_height(axes, *shown)
    page.time_axis(axes, time)
    page.label_y(axes, curves.size_label(result))
    if len(names) == 1:
        set_title(axes, names[0])
        return
    # Above the axes, the legend is the panel's title and covers no curve.
    across = len(names) if sum(map(len, names)) <= 10 else 2 if max(map(len, names)) <= 10 else 1
    if result.problem.model.groups:  # colour scales leave the panels narrow
        across = min(across, 2)
    tight = {"borderaxespad": 0.2, "columnspacing": 0.8, "handlelength": 1.7, "handletextpad": 0.4}
    page.add_legend(axes, lines, loc="lower left", bbox_to_anchor=(0, 1), ncols=across, **tight)


def _draw_constraint(
    result: Result, baseline: Result | None, constraint: Constraint, axes: Axes
) -> None:
    time, quantity, bound = curves.constraint_curves(result, constraint)
    axes.plot(
        time, quantity, color=_colour(result, str(constraint.quantity)), label=constraint.name
    )
    shown = np.append(quantity, bound if constraint.kind == "path" else bound[-1])
    if baseline is not None:
        times, values, _ = curves.constraint_curves(baseline, constraint)
        axes.plot(times, values, color=GREY, linewidth=1, zorder=1.5, gid=_label(result))
        # The baseline runs off the panel where it would flatten the plan.
        if np.ptp(both := np.append(shown, values)) <= 2 * np.ptp(shown):
            shown = both
    fit_height(axes, shown)
    if constraint.kind == "path":
        page.shade_beyond(axes, time, bound, constraint.sign)
    elif constraint.is_equality:
        axes.axhline(bound[-1], color=RED, linestyle=":", linewidth=0.8, zorder=1.6)
        ring: Any = {"markerfacecolor": "none", "markersize": 8, "clip_on": False}
        axes.plot(time[-1], bound[-1], "o", color=RED, gid="target", **ring)
    else:
        # The triangle points to the feasible side.
        marker = "v" if constraint.sign > 0 else "^"
        axes.plot(time[-1], bound[-1], marker, color=RED, clip_on=False, gid="bound at the end")
        # A target such as elimination is next to zero, where only a log scale shows the margin.
        if (least := min(quantity.min(), bound[-1])) > 0 and quantity.max() > 30 * bound[-1]:
            axes.set(ylim=(least / 2, 2 * quantity.max()), yscale="log")
    page.time_axis(axes, time)
    set_title(axes, curves.constraint_title(constraint), curves.quantity_label(constraint))


def _draw_changes(result: Result, constraint: Constraint, axes: Axes) -> None:
    """A limit on change. Under `abs`, the change keeps its sign and has a bound on each side."""
    time, change, bound = curves.constraint_curves(result, constraint.sides[0])
    bounds = {constraint.sign: bound} | ({-1: -bound} if len(constraint.sides) > 1 else {})
    axes.plot(time, change, color=_NEUTRAL, label=constraint.name)
    axes.axhline(0, color="black", linewidth=0.5, zorder=1.5)
    fit_height(axes, change, *bounds.values(), 0.0, zero=False)
    for sign, line in bounds.items():
        page.shade_beyond(axes, time, line, sign)
    page.time_axis(axes, time)
    set_title(axes, curves.constraint_title(constraint), "change")


def _control_panels(result: Result) -> list[Panel]:
    settings = (
        control_settings(result.problem, which).tolist() for which in ("min", "max", "rest")
    )
    lows, highs, rests = settings
    model, time = result.problem.model, np.asarray(result.trajectory.time)
    idle, values = idle_intervals(result), curves.tidy_controls(result)
    for name, rest in zip(model.controls, rests, strict=True):
        values[name] = np.where(idle.get(name, False), rest, values[name])
    own = stacked(model, values)
    panels: dict[str, Panel] = {}
    for name, low, high in zip(model.controls, lows, highs, strict=True):
        if (stem := base_name(name)) in own:
            drawn = (f"control {stem}", model.groups, time, own[stem])
            levels = curves.shared_levels(result.problem, stem)
            panels[stem] = partial(draw_groups, *drawn, levels=levels, label=stem)
        elif (levels := curves.shared_levels(result.problem, name)) is not None:
            panels[name] = partial(_draw_tiers, result, name, levels)
        else:
            panels[name] = partial(_draw_control, time, values[name], name, low, high)

    def draw(stem: str, axes: Axes) -> None:
        panels[stem](axes)
        if stem in idle:
            _shade_idle(time, idle[stem], axes)
        elif stem in map(base_name, idle):
            set_title(axes, f"control {stem}, drawn at rest where it has no effect")

    return [named((stem, "controls"), draw, stem) for stem in panels]


def _shade_idle(time: np.ndarray, idle: np.ndarray, axes: Axes) -> None:
    for start, end in time[np.diff(idle, prepend=False, append=False)].reshape(-1, 2):
        axes.axvspan(start, end, color="#E8E8E8", linewidth=0, zorder=0, gid="no effect: at rest")


def _draw_tiers(result: Result, name: str, levels: np.ndarray, axes: Axes) -> None:
    time, values = np.asarray(result.trajectory.time), held_to_end(result.trajectory[name])
    axes.step(time, values, where="post", color=GREEN, label=name)
    axes.fill_between(time, values, levels[0], step="post", color="#D3EDE3", linewidth=0)
    page.label_levels(axes, levels)
    fit_height(axes, values, levels, zero=False)
    page.time_axis(axes, time)
    set_title(axes, f"control {name}", name)


def _draw_control(
    time: np.ndarray, values: np.ndarray, name: str, low: float, high: float, axes: Axes
) -> None:
    axes.step(time, held_to_end(values), where="post", color=GREEN, label=name)
    # A bound far beyond the plan would flatten it, so it goes in the title instead.
    reach = 10 * np.max(np.abs(values)) or np.inf
    near = [bound for bound in (low, high) if abs(bound) <= reach]
    fit_height(axes, values, near, zero=False)
    for bound in near:
        axes.axhline(bound, color="black", linestyle=":", linewidth=0.8, gid="control bounds")
    page.time_axis(axes, time)
    span = "" if len(near) == 2 else f" (bounds {page.number(low)} to {page.number(high)})"
    set_title(axes, f"control {name}{span}", name)


def _draw_costs(result: Result, baseline: Result | None, axes: Axes) -> None:
    runs = [(result, "plan" if is_optimized(result) else "this run", _NEUTRAL)]
    runs += [] if baseline is None else [(baseline, _label(result), GREY)]
    names = [*result.terms, "total"] if len(result.terms) > 1 else list(result.terms)
    rows, height = np.arange(len(names)), 0.76 / len(runs)
    # A baseline that costs vastly more is cut short, or the plan's bars would vanish.
    reach = 10 * np.nanmax(np.abs(np.array([0, *result.terms.values(), result.cost]))) or np.inf
    for k, (run, label, color) in enumerate(runs):
        values = np.array([*run.terms.values(), run.cost])[: len(names)]
        lengths = np.clip(np.where(np.isfinite(values), values, 0), -reach, reach)
        is_cut = np.isfinite(values) & (lengths != values)
        places = rows + (k - (len(runs) - 1) / 2) * height
        bars = axes.barh(places, lengths, height, color=color, label=label)
        axes.bar_label(
            bars,
            [
                page.number(x) + " (cut)" * cut
                for x, cut in zip(values, is_cut.tolist(), strict=True)
            ],
            padding=2,
            size=7,
        )
        if baseline is not None:
            bars[0].set_gid(label)
    axes.set_yticks(rows, names, **PLAIN)
    axes.tick_params(axis="y", length=0)
    axes.set_ylim(max(len(names) - 0.4, 0.9), -0.6 if len(names) > 1 else -0.9)
    axes.margins(x=0.3)
    axes.locator_params(axis="x", nbins=4)
    axes.set_xlabel("cost", size=8)
    caveat = "" if baseline is None else _caveat(result, baseline)
    set_title(axes, "cost", "term")
    if caveat:
        note = page.fill(f"{_label(result).capitalize()}: {caveat}.", axes)
        below: dict[str, Any] = {"xycoords": axes.xaxis.label, "ha": "center", "va": "top"}
        axes.annotate(note, (0.5, -0.3), size=7, style="italic", **below, **PLAIN)


def _caveat(result: Result, baseline: Result) -> str:
    """Why the baseline's cost may not be a fair comparison."""
    notes = [f"violates {text}"] if (text := curves.violated_names(baseline)) else []
    if not np.isclose(end := baseline.trajectory.time[-1], result.trajectory.time[-1]):
        notes.insert(0, f"lasts until time {page.number(float(end))}")
    return " and ".join(notes)


def _cost_in_words(result: Result, baseline: Result | None) -> str:
    text = f"Cost ({', '.join(result.terms)}): {page.number(float(result.cost), 4)}."
    if baseline is None:
        return text
    text += f" {_label(result).capitalize()}: {page.number(float(baseline.cost), 4)}"
    return text + (f", but it {caveat}." if (caveat := _caveat(result, baseline)) else ".")
