"""The output of `epijax tune`: JSON or a short table, and files."""

import dataclasses
from typing import Any

import numpy as np

from ..comparison.result import Comparison
from ..io.output import OutputFolder
from ..io.policy_file import as_json
from ..model.model import INITIAL_TIME
from ..model.policy import Feedback
from ..model.time_grid import has_started
from ..policies import BangBang, Threshold
from ..results.result import Result, rollout_of
from ..runtime.blocks import take_rows
from ..scenarios.broadcast import broadcast_problem
from ..simulation.api import simulate
from ..tuning.chance.result import TunedByChance
from ..tuning.record import TuningRecord
from ..tuning.result import Tuned
from .report import print_json, save_and_print
from .terminal import say, show_table

_MAX_ROWS = 20


def report_tuning(
    tuned: Tuned, record: TuningRecord, report: Comparison | None, folder: Any, as_json: bool
) -> int:
    """Save and print `tuned`, with the `report` on unseen scenarios, and return the exit code."""
    run = _median_run(tuned, record)

    def show() -> None:
        if as_json:
            print_json(_fields(tuned, record.risk, run, report))
        else:
            _summarise(tuned, record, run, report)

    folder = None if tuned.status == "invalid" else folder
    save_and_print(folder, lambda into: _save(tuned, run, report, into), show)
    return 0 if tuned.ok else 1


def _median_run(tuned: Tuned, record: TuningRecord) -> Result:
    """The run of the median scenario, with a timetable's controls as they were tuned.

    The problem's own values would not do, since a fit's scenarios give the initial state and time.
    A control is shown from the time at which any scenario lets it start, not only the median.
    """
    medians = {name: np.nanmedian(column)[None] for name, column in tuned.scenarios.items()}
    problem = take_rows(broadcast_problem(tuned.problem, medians), 0) if medians else tuned.problem
    run = simulate(problem, tuned.policy)
    if isinstance(tuned.policy, Feedback) or tuned.status == "invalid":
        return run
    plan, time = record.plan(tuned.problem), run.trajectory.time
    pieces = np.searchsorted(plan.time[1:-1], (time[:-1] + time[1:]) / 2)
    starts = record.outcome.rollouts.starts.min(0)
    controls: list[Any] = [
        np.where(has_started(time[:-1], start), plan[name][pieces], own)
        if name in plan.values
        else own
        for (name, own), start in zip(run.trajectory.controls.items(), starts, strict=True)
    ]
    return dataclasses.replace(run, _run=rollout_of(run)._replace(controls=tuple(controls)))


def _fields(tuned: Tuned, risk: str, run: Result, report: Comparison | None) -> dict[str, Any]:
    names = ("status", "message", "cost", "terms", "max_violation", "violations", "costs", "broken")
    fields = {
        name: getattr(tuned, name) for name in (*names, "scenarios", "decisions", "relaxed_cost")
    }
    fields |= {name: getattr(run.trajectory, name) for name in ("time", "states", "controls")}
    fields |= {"risk": risk, "rule": _rule(tuned.policy)}
    if isinstance(tuned, TunedByChance):
        each = {name: x._asdict() for name, x in tuned.violation_probability.items()}
        fields |= {"stochastic": tuned.stochastic, "replicates": tuned.replicates}
        fields |= {n: getattr(tuned, n)._asdict() for n in ("probability", "estimated_cost")}
        fields |= {"violation_probability": each}
    return fields | {"unseen": report and report.to_dataframe().iloc[0].to_dict()}


def _rule(policy: Any) -> dict[str, Any] | None:
    if isinstance(policy, Threshold):
        names = ("observe", "thresholds", "levels", "releases", "min_duration", "delay")
        return {name: getattr(policy, name) for name in names}
    return {"switches": policy.times} if isinstance(policy, BangBang) else None


def _summarise(tuned: Tuned, record: TuningRecord, run: Result, report: Comparison | None) -> None:
    say(f"{tuned.status}: {tuned.message}")
    if tuned.status == "invalid":
        return
    terms = [(name, float(value)) for name, value in tuned.terms.items()]
    show_table(("cost", record.risk), [*terms, ("total", float(tuned.cost))])
    tightest = sorted(tuned.violations.items(), key=lambda item: -float(item[1]))[:_MAX_ROWS]
    columns = {"least slack": tuned.violations}
    if record.probability < 1:
        worst = dict(zip(tuned.violations, record.outcome.rollouts.violations.max(0), strict=True))
        columns = {"least slack, where enforced": tuned.violations, "in all scenarios": worst}
    rows = [(k, *(f"{-float(column[k]):z.2%}" for column in columns.values())) for k, _ in tightest]
    if isinstance(tuned, TunedByChance):
        say("The total lies between {1:.6g} and {2:.6g} (95%).".format(*tuned.estimated_cost))
        chances = ((k, *tuned.violation_probability[k]) for k, _ in tightest)
        rows = [(k, *(f"{x:.2%}" for x in estimate)) for k, *estimate in chances]
        show_table(("constraint", "chance of violation", "from", "to"), rows)
    else:
        show_table(("constraint", *columns), rows)
    if begins := float(run.problem.parameters.get(INITIAL_TIME, 0)):
        date = f", which is {run.problem.start_date}" if run.problem.start_date else ""
        say(
            f"\nTimes count from the scenarios' initial state, at the file's time {begins:g}{date}."
        )
    if tuned.decisions:
        show_table(("decision", "value"), [(k, float(x)) for k, x in tuned.decisions.items()])
    _show_policy(tuned.policy, run)
    if report is not None:
        say(f"\n{report}")
    elif tuned.scenarios and not isinstance(tuned, TunedByChance):
        say("\nIt was tuned on these scenarios. To test it on others, add --holdout 0.25.")


def _show_policy(policy: Any, run: Result) -> None:
    if isinstance(policy, Threshold):
        edges = [f"above {edge:.4g}" for edge in policy.thresholds]
        if "releases" in policy.shares:
            pairs = zip(edges, policy.releases, strict=True)
            edges = [f"{edge}, until down to {release:.4g}" for edge, release in pairs]
        labels = [f"up to {policy.thresholds[0]:.4g}", *edges]
        levels = ([f"{level:.4g}" for level in own] for own in policy.levels.values())
        show_table((policy.observe, *policy.levels), zip(labels, *levels, strict=True))
        if policy.min_duration:
            say(f"A tier is kept for a time of at least {policy.min_duration:g}.")
        if policy.delay:
            say(f"The rule sees {policy.observe} with a delay of {policy.delay:g}.")
    elif not isinstance(policy, Feedback) and run.trajectory.controls:
        time, controls = np.asarray(run.trajectory.time), run.trajectory.controls
        values = np.stack(list(controls.values()), 1)
        changes = (np.abs(np.diff(values, axis=0)) > 1e-4 * np.abs(values).max(0)).any(1)
        rows = np.flatnonzero(np.append(True, changes))
        if len(rows) <= _MAX_ROWS and len(controls) <= 8:
            shown = [[f"{x:.4g}" for x in (time[k], *values[k])] for k in rows]
            show_table(("from time", *controls), shown)
        else:
            means = np.diff(time) @ values / time[-1]
            peaks = zip(controls, means, values.max(0), time[values.argmax(0)], strict=True)
            show_table(("control", "mean", "highest", "at time"), list(peaks)[:_MAX_ROWS])


def _save(tuned: Tuned, run: Result, report: Comparison | None, folder: OutputFolder) -> None:
    from ..plotting.kinds import figures

    folder.document("policy", as_json(tuned))
    folder.table("results", tuned.to_dataframe())
    folder.table("trajectory", run.to_dataframe())
    # Like the trajectory, the figures show the run without chance.
    for stem, figure in figures(Tuned.runs(tuned)).items():
        folder.figure(stem, figure)
    if report is not None:
        folder.table("unseen", report.to_dataframe())
        folder.figure("unseen", report.plot())
