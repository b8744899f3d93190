"""A result in a few lines, for people."""

import numpy as np

from ..results.result import Result
from .terminal import say, show_table

_FAILURES_SHOWN = 3


def summarise(result: Result) -> None:
    """The status and its message, then the cost, the limits and the course of one run."""
    say(f"{result.status}: {result.message}")
    if result.status == "invalid":
        return
    terms = [(name, float(value)) for name, value in result.terms.items()]
    show_table(("cost", "value"), [*terms, ("total", float(result.cost))])
    show_table(
        ("limit", "room to spare"),
        [(name, f"{-float(share):z.2%}") for name, share in result.violations.items()],
    )
    trajectory, rows = result.trajectory, []
    time = np.asarray(trajectory.time)
    for name, series in {**trajectory.states, **trajectory.controls}.items():
        values = np.asarray(series)
        rows.append((name, values[0], values.max(), time[values.argmax()], values[-1]))
    show_table(("", "at 0", "highest", "at time", f"at {time[-1]:.6g}"), rows)


def summarise_sweep(result: Result) -> None:
    """How many scenarios ended in each way, the spread of the costs, and the first failures."""
    ok = np.asarray(result.ok)
    statuses, counts = np.unique(result.status, return_counts=True)
    tally = sorted(zip(counts, statuses, strict=True), reverse=True)
    say(f"{ok.size} scenarios: {', '.join(f'{count} {status}' for count, status in tally)}")
    if ok.any():
        show_table(
            (
                "cost" if ok.all() else "cost, without failures",
                "least",
                "5%",
                "median",
                "95%",
                "most",
            ),
            [
                (name, *np.percentile(np.asarray(values)[ok], [0, 5, 50, 95, 100]))
                for name, values in [*result.terms.items(), ("total", result.cost)]
            ],
        )
    if result.iterations is None:
        shares = {name: np.asarray(share)[ok] for name, share in result.violations.items()}
        show_table(
            ("limit", "scenarios that break it"),
            [(name, str(np.count_nonzero(share >= 1e-3))) for name, share in shares.items()],
        )
    failed = np.flatnonzero(~ok)
    for k in failed[:_FAILURES_SHOWN]:
        one = result[k]
        values = ", ".join(f"{name}={float(v):.6g}" for name, v in one.scenarios.items())
        say(f"\nScenario {k} ({values}) is {one.status}: {one.message}")
    if failed.size > _FAILURES_SHOWN:
        say(f"\n{failed.size - _FAILURES_SHOWN} more failed. --json gives every message.")
