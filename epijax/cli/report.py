"""Report a result: as JSON or as short tables, and as files."""

import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ..io.output import OutputFolder
from ..plotting.choices import decided
from ..results.base import is_batch
from ..results.grouped import merged, stacked, tightest
from ..results.result import Result
from ..status import TOLERANCE
from ..sweeps.result import SweepDataset, failure_messages
from .evidence import Evidence
from .terminal import complain, say, show_table, working

_FAILURES_SHOWN = 3
_GROUPS_SHOWN = 20


def save_and_print(
    folder: OutputFolder | None, save: Callable[[OutputFolder], None], show: Callable[[], None]
) -> None:
    """Call `save` if there is a folder, then `show` even if saving failed, and list the files.

    Files come first, so that a reader who closes the pipe early does not lose them.
    """
    try:
        if folder is not None:
            with working("Saving"):
                save(folder)
    finally:
        show()
    if folder is not None and folder.written:
        complain(f"Wrote {', '.join(path.name for path in folder.written)} in {folder.path}")


def print_json(fields: Mapping[str, Any]) -> None:
    print(json.dumps(plain(fields), allow_nan=False))


def report_result(
    result: Any, folder: OutputFolder | None, as_json: bool, with_report: bool = False
) -> int:
    """Save and print a `Result` or a `SweepDataset`, and return the exit code."""
    batched = is_batch(result)
    with working("Examining"):
        evidence = Evidence() if batched else Evidence.of(result, with_report)

    def save(folder: OutputFolder) -> None:
        _save(result, folder)
        evidence.save(folder)

    def show() -> None:
        if as_json:
            print_json((_sweep_fields if batched else _fields)(result) | evidence.fields())
        elif batched:
            _summarise_sweep(result)
        else:
            _summarise(result, with_decisions=evidence.description is None)
            evidence.show()

    save_and_print(folder, save, show)
    return 0 if np.all(result.ok) else 1


def _fields(result: Result) -> dict[str, Any]:
    fields = {name: getattr(result, name) for name in ("status", "message", "cost", "terms")}
    fields |= {name: getattr(result.trajectory, name) for name in ("time", "states", "controls")}
    fields |= {"max_violation": result.max_violation, "violations": result.violations}
    return fields | _choices(result)


def _choices(result: Result | SweepDataset) -> dict[str, Any]:
    """The decisions and the relaxed cost, where the result has them."""
    decisions, relaxed = getattr(result, "decisions", {}), getattr(result, "relaxed_cost", None)
    found = {"decisions": decisions} if decisions else {}
    return found if relaxed is None else found | {"relaxed_cost": relaxed}


def _sweep_fields(result: Result | SweepDataset) -> dict[str, Any]:
    names = ("cost", "terms", "max_violation", "violations", "scenarios")
    kept = {name: getattr(result, name) for name in names if hasattr(result, name)}
    return {"status": result.status, "message": failure_messages(result), **kept} | _choices(result)


def plain(value: Any) -> Any:
    """Lists, dicts and numbers that strict JSON can hold: null for NaN and infinity."""
    if isinstance(value, Mapping):
        return {name: plain(inner) for name, inner in value.items()}
    array = np.asarray(value)
    if array.dtype.kind == "f":
        array = np.where(np.isfinite(array), array.astype(object), np.array(None))
    return array.tolist()


def _save(result: Any, folder: OutputFolder) -> None:
    import pandas as pd

    from ..plotting.kinds import figures

    if is_batch(result):
        folder.table("results", result.to_dataframe())
    else:
        folder.table("trajectory", result.to_dataframe())
        rows = [("status", "", result.status), ("message", "", result.message)]
        rows.append(("cost", "", float(result.cost)))
        if result.relaxed_cost is not None:
            rows.append(("relaxed_cost", "", float(result.relaxed_cost)))
        parts = {"term": result.terms, "violation": result.violations, "decision": result.decisions}
        for kind, values in parts.items():
            rows += [(kind, name, float(value)) for name, value in values.items()]
        folder.table("summary", pd.DataFrame(rows, columns=["quantity", "name", "value"]))
    if isinstance(result, Result):  # a `SweepDataset` has no figures
        for stem, figure in figures(result).items():
            folder.figure(stem, figure)


def _summarise(result: Result, with_decisions: bool) -> None:
    """The status and its message, then the cost, the constraints and the trajectory in brief."""
    say(f"{result.status}: {result.message}")
    if result.status == "invalid":
        return
    terms = [(name, float(value)) for name, value in result.terms.items()]
    terms.append(("total", float(result.cost)))
    if result.relaxed_cost is not None and np.isfinite(result.relaxed_cost):
        terms.append(("without the levels", float(result.relaxed_cost)))
    show_table(("cost", "value"), terms)
    model, violations = result.problem.model, result.violations
    equations = {constraint.name for constraint in model.constraints if constraint.is_equality}
    shown = [(name, float(violations[name])) for name in tightest(model, violations)]
    show_table(
        ("constraint", "slack, relative to its bound"),
        [(name, f"{-share:z.2%}") for name, share in shown if name not in equations],
    )
    show_table(
        ("equation", "miss, relative to its target"),
        [(name, f"{share:z.2%}") for name, share in shown if name in equations],
    )
    if with_decisions and model.decisions:
        say("\n" + "\n".join(decision.stated() for decision in decided(result.problem)))
    trajectory, rows = result.trajectory, []
    time = np.asarray(trajectory.time)
    whole = merged(model, trajectory.states) | merged(model, trajectory.controls, mean=True)
    for name, values in whole.items():
        rows.append((name, values[0], values.max(), time[values.argmax()], values[-1]))
    show_table(("", "at 0", "highest", "at time", f"at {time[-1]:.6g}"), rows)
    if model.groups:
        _summarise_groups(result)


def _summarise_groups(result: Result) -> None:
    """A row for each group: where it ends, and how much it uses each control of its own."""
    model, trajectory = result.problem.model, result.trajectory
    groups, time = model.groups, np.asarray(trajectory.time)
    columns = {"share": [f"{share:.1%}" for share in model.shares]}
    for name, x in stacked(model, trajectory.states).items():
        columns[f"{name} at end"] = [f"{value:.4g}" for value in x[:, -1]]
    for name, u in stacked(model, trajectory.controls).items():
        columns[f"mean {name}"] = [f"{value:.3g}" for value in u @ np.diff(time) / time[-1]]
    rows = list(zip(groups, *columns.values(), strict=True))
    show_table(("group", *columns), rows[:_GROUPS_SHOWN])
    if len(rows) > _GROUPS_SHOWN:
        say(f"\n{len(rows) - _GROUPS_SHOWN} more groups. --json and --out give them all.")


def _summarise_sweep(result: Result | SweepDataset) -> None:
    """How many scenarios ended in each way, the spread of the costs, and the first failures."""
    show_statuses(result)
    if (ok := np.asarray(result.ok)).any():
        title = "cost" if ok.all() else "cost, without failures"
        costs = [*getattr(result, "terms", {}).items(), ("total", result.cost)]
        choices = _choices(result)
        if "relaxed_cost" in choices:
            costs.append(("without the levels", choices["relaxed_cost"]))
        show_spread(title, costs, ok)
        show_spread("decision", choices.get("decisions", {}).items(), ok)
    if "ok" in result.status and "relaxed_cost" not in _choices(result):  # simulations may violate
        violations = getattr(result, "violations", {}).items()
        rows = [(name, str(np.sum(np.asarray(x)[ok] > TOLERANCE))) for name, x in violations]
        show_table(("constraint", "scenarios that violate it"), rows)
    show_failures(result)


def show_statuses(result: Any) -> None:
    """How many scenarios of a sweep ended in each way."""
    statuses, counts = np.unique(result.status, return_counts=True)
    by_count = sorted(zip(counts, statuses, strict=True), reverse=True)
    say(f"{len(result)} scenarios: {', '.join(f'{count} {name}' for count, name in by_count)}")


def show_spread(heading: str, named: Iterable[tuple[str, Any]], ok: np.ndarray) -> None:
    """How each of some numbers spreads over the scenarios that are `ok`."""
    spread = [(n, *np.percentile(np.asarray(x)[ok], [0, 5, 50, 95, 100])) for n, x in named]
    show_table((heading, "least", "5%", "median", "95%", "most"), spread)


def show_failures(result: Any) -> None:
    """The first scenarios of a sweep that failed, with their messages."""
    failed, status = np.flatnonzero(~np.asarray(result.ok)), result.status
    messages = failure_messages(result, _FAILURES_SHOWN)
    for k in failed[:_FAILURES_SHOWN]:
        values = ", ".join(f"{name}={float(v[k]):.6g}" for name, v in result.scenarios.items())
        say(f"\nScenario {k} ({values}) is {status[k]}: {messages[k]}")
    if failed.size > _FAILURES_SHOWN:
        say(f"\n{failed.size - _FAILURES_SHOWN} more failed. --json gives every message.")
