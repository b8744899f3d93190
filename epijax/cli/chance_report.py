"""Report a simulation under chance, or a sweep of them: as JSON or short tables, and as files."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..io.output import OutputFolder
from ..results.base import is_batch
from ..results.grouped import tightest
from ..results.trajectory import held_to_end
from ..stochastic.result import StochasticResult
from ..sweeps.result import failure_messages
from .report import print_json, save_and_print, show_failures, show_spread, show_statuses
from .terminal import complain, say, show_table

if TYPE_CHECKING:
    import pandas as pd

_LEVELS = {"5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95}


def report_replicates(result: Any, folder: OutputFolder | None, as_json: bool) -> int:
    """Save and print a `StochasticResult` or a `StochasticDataset`, and return the exit code."""

    def show() -> None:
        if as_json:
            print_json(_fields(result))
        else:
            (_summarise_sweep if is_batch(result) else _summarise)(result)

    save_and_print(folder, lambda folder: _save(result, folder), show)
    return 0 if np.all(result.ok) else 1


def _fields(result: Any) -> dict[str, Any]:
    message = failure_messages(result) if is_batch(result) else result.message
    fields = {"status": result.status, "message": message, "replicates": result.replicates}
    fields |= {"cost": result.cost, "terms": result.terms}
    for name in ("expected_cost", "any_violation_probability", "extinction_probability"):
        fields[name] = getattr(result, name)._asdict()
    each = result.violation_probability.items()
    fields["violation_probability"] = {name: estimate._asdict() for name, estimate in each}
    # One number each, as without chance: that of the worst replicate.
    if hasattr(result, "max_violation"):
        fields["max_violation"] = np.max(result.max_violation, -1)
    if hasattr(result, "violations"):
        fields["violations"] = {name: np.max(x, -1) for name, x in result.violations.items()}
    if hasattr(result, "costs"):
        fields["costs"] = result.costs
    return fields | ({"scenarios": result.scenarios} if is_batch(result) else {})


def _probabilities(result: Any, names: list[str]) -> list[tuple[str, Any]]:
    """Those of extinction, where that is known, and of violating the constraints in `names`."""
    each, extinction = result.violation_probability, result.extinction_probability
    found = [] if np.isnan(extinction.value).all() else [("extinction", extinction)]
    found += [(f"violating {name}", each[name]) for name in names]
    return found + [("violating any", result.any_violation_probability)] * (len(each) > 1)


def _summarise(result: StochasticResult) -> None:
    """The status and its message, the cost's mean and spread, and the probabilities."""
    say(f"{result.status}: {result.message}")
    if not np.isfinite(result.cost):  # a replicate was cut short, and the rest are biased
        return
    if terms := [(name, float(mean), "") for name, mean in result.terms.items()]:
        total = ("total", float(result.cost), _interval(result.expected_cost, ".6g"))
        show_table(("cost", "mean", "95% interval"), [*terms, total])
        spread = np.quantile(result.costs, [0, *_LEVELS.values(), 1])
        show_table(("", "least", *_LEVELS, "most"), [("cost", *(f"{x:.4g}" for x in spread))])
    shares = {name: estimate.value for name, estimate in result.violation_probability.items()}
    each = _probabilities(result, tightest(result.problem.model, shares))
    rows = [(name, f"{x.value:.3g}", _interval(x, ".3g")) for name, x in each]
    show_table(("probability of", "estimate", "95% interval"), rows)


def _interval(estimate: Any, form: str) -> str:
    return f"{estimate.low:{form}} to {estimate.high:{form}}" if np.isfinite(estimate.low) else ""


def _summarise_sweep(result: Any) -> None:
    """The statuses, how the means and probabilities spread over the scenarios, and failures."""
    show_statuses(result)
    say(f"Each has {result.replicates:,} replicate{'s' * (result.replicates > 1)}.")
    if (ok := np.asarray(result.ok)).any():
        title = "mean cost" if ok.all() else "mean cost, without failures"
        show_spread(title, [*result.terms.items(), ("total", result.cost)], ok)
        each = _probabilities(result, list(result.violation_probability))
        show_spread("probability of", [(name, x.value) for name, x in each], ok)
    show_failures(result)


def _save(result: Any, folder: OutputFolder) -> None:
    from ..plotting.kinds import figures

    if is_batch(result):
        folder.table("results", result.to_dataframe())
        return
    folder.table("summary", _summary_table(result))
    folder.table("replicates", result.to_dataframe())
    if np.isfinite(result.cost):
        folder.table("quantiles", _quantile_table(result))
        for stem, figure in figures(result).items():
            folder.figure(stem, figure)
    else:
        complain("No quantiles or figure were saved, since some replicates were cut short.")


def _summary_table(result: StochasticResult) -> "pd.DataFrame":
    import pandas as pd

    rows: list[tuple[Any, ...]] = [("status", "", result.status), ("message", "", result.message)]
    rows += [("replicates", "", result.replicates), ("cost", "", *map(float, result.expected_cost))]
    rows += [("term", name, float(mean)) for name, mean in result.terms.items()]
    rows += [
        (n, "", *map(float, getattr(result, n)))
        for n in ("extinction_probability", "any_violation_probability")
    ]
    each = result.violation_probability.items()
    rows += [("violation_probability", name, *map(float, x)) for name, x in each]
    return pd.DataFrame(rows, columns=["quantity", "name", "value", "low", "high"])


def _quantile_table(result: StochasticResult) -> "pd.DataFrame":
    """A row for each compartment or control, and time."""
    import pandas as pd

    trajectory, parts = result.trajectory, []
    when = {"time": np.asarray(trajectory.time)}
    if result.problem.start_date is not None:
        when["date"] = result.problem.calendar.dates_at(when["time"])
    for name in (*trajectory.states, *trajectory.controls):
        found = result.quantiles(name, list(_LEVELS.values()))
        found = held_to_end(found) if name in trajectory.controls else found
        parts.append(pd.DataFrame({"name": name, **when, **dict(zip(_LEVELS, found, strict=True))}))
    return pd.concat(parts, ignore_index=True)
