"""`Comparison`: several policies on the same scenarios, as numbers and as a table of text."""

import dataclasses
import math
import textwrap
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.problem import Problem
from ..results.base import STATUSES, BaseResult
from ..results.dataset import Labels
from ..scenarios.broadcast import single_numbers
from ..status import Status
from ..tuning.merit import cvar
from .statistics import PolicyEntry, RunScores, mean_and_error, rate_with_interval

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

_REGRET_NOISE = 1e-2  # tolerances can explain a negative regret of this fraction of the optimum
_RATE = ("broken", "broken_low", "broken_high")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(BaseResult):
    """Print it for a table. `to_dataframe()` has its figures, and `to_xarray()` each scenario's.

    A failed run has no cost, and counts as violating every constraint. A violation can save cost,
    so a policy has a regret only where it is feasible and the scenario's optimum was found.
    The status is that of the worst failed run, or "not_held_out" if a policy was tuned on any of
    these scenarios, or else "ok".

    Attributes:
        scenarios: The columns of the scenarios.
        tolerance: By what fraction of its bound a constraint may be exceeded and still hold.
        cvar_level: CVaR is the mean cost of the costliest `1 - cvar_level` of the scenarios.
    """

    scenarios: dict[str, np.ndarray]
    tolerance: float
    cvar_level: float
    _problem: Problem
    _entries: dict[str, PolicyEntry]
    _optimum: RunScores | None

    @property
    def cost(self) -> dict[str, np.ndarray]:
        """Each policy's cost in each scenario; NaN where the run failed."""
        return {name: entry.scores.cost.copy() for name, entry in self._entries.items()}

    @property
    def broken(self) -> dict[str, np.ndarray]:
        """Whether each policy violates a constraint or a bound, or fails, in each scenario."""
        return {name: entry.scores.broken for name, entry in self._entries.items()}

    @property
    def regret(self) -> dict[str, np.ndarray]:
        """Each policy's cost less that of each scenario's own optimum; NaN where there is none."""
        best, broken = self._best, self.broken
        return {name: np.where(broken[name], np.nan, c - best) for name, c in self.cost.items()}

    @property
    def _code(self) -> Status:
        worst = Status(max(entry.scores.code.max() for entry in self._entries.values()))
        seen = any(entry.tuned_on.any() for entry in self._entries.values())
        return worst if worst > Status.INFEASIBLE else Status.NOT_HELD_OUT if seen else Status.OK

    @property
    def message(self) -> str:
        """Every caveat about the figures, one to a line."""
        return "\n".join(self._caveats) or f"Every policy ran in all {self._count:,} scenarios."

    @property
    def _caveats(self) -> list[str]:
        lines = [f"{name}: {note}" for name in self._entries for note in self._notes(name)]
        if (optimum := self._optimum) is not None:
            if count := np.sum(optimum.code == Status.INFEASIBLE):
                lines.append(f"No plan was found that is feasible in {self._some(count)}.")
            if count := np.sum(optimum.code > Status.INFEASIBLE):
                lines.append(f"The optimiser failed in {self._some(count)}, which have no regret.")
        return lines

    def to_dataframe(self) -> "pd.DataFrame":
        """One row for each policy. Rates and excesses are fractions, not percentages."""
        import pandas as pd

        rows = [self._figures(name) for name in self._entries]
        return pd.DataFrame(rows, index=pd.Index(list(self._entries), name="policy"))

    def to_xarray(self) -> "xr.Dataset":
        """The numbers of every policy in every scenario."""
        import xarray as xr

        both, scores = ("policy", "scenario"), [entry.scores for entry in self._entries.values()]
        data: dict[str, Any] = {
            "status": (both, STATUSES[[s.code for s in scores]]),
            "cost": (both, list(self.cost.values())),
            "broken": (both, list(self.broken.values())),
            "tuned_on": (both, [entry.tuned_on for entry in self._entries.values()]),
        }
        coords: dict[str, Any] = {"policy": list(self._entries), "scenario": range(self._count)}
        if self._constraints:
            coords["constraint"] = self._constraints
            data["violations"] = ((*both, "constraint"), [s.violations for s in scores])
        if self._optimum is not None:
            data["regret"] = (both, list(self.regret.values()))
            data["optimal_cost"] = ("scenario", self._best)
            data["optimal_status"] = ("scenario", STATUSES[self._optimum.code])
        columns = Labels([*data, *coords]).claim_all(single_numbers(self.scenarios), "parameter")
        coords |= {label: ("scenario", values) for label, values in columns.items()}
        return xr.Dataset(data, coords, attrs={"tolerance": self.tolerance})

    def plot(self, **layout: Any) -> "Figure":
        """Costs, violations, and a sample of runs. It takes `title`, `size` and `columns`."""
        from .plot import draw

        return draw(self._problem.model, self._entries, self.regret, self.ok, **layout)

    def __repr__(self) -> str:
        figures = [self._figures(name) for name in self._entries]
        rows = [["", *self._entries], *_table_rows(figures, self._constraints, self.cvar_level)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        cells = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
        table = ["  ".join(row).rstrip() for row in cells]
        legend = (
            f"{self._count:,} scenarios. ± is a standard error, and brackets are 95% intervals. A "
            f"constraint is violated if it exceeds its bound by over {_percent(self.tolerance)}."
        )
        notes = (textwrap.fill(note, max(len(table[0]), 88)) for note in (legend, *self._caveats))
        return "\n".join([*table, "", *notes])

    @property
    def _constraints(self) -> list[str]:
        return [constraint.name for constraint in self._problem.model.constraints]

    @property
    def _count(self) -> int:
        return len(next(iter(self.scenarios.values())))

    @property
    def _best(self) -> np.ndarray:
        if self._optimum is None:
            return np.full(self._count, np.nan)
        return np.where(self._optimum.code == Status.OPTIMAL, self._optimum.cost, np.nan)

    def _figures(self, name: str) -> dict[str, Any]:
        scores, tuned_on, *_ = self._entries[name]
        cost, broken = scores.cost[scores.ran], scores.broken
        quantiles = np.quantile(cost, [0.5, 0.05, 0.95, 1]) if len(cost) else np.full(4, np.nan)
        row: dict[str, Any] = dict(zip(("mean", "mean_error"), mean_and_error(cost), strict=True))
        row |= dict(zip(("median", "q05", "q95", "worst"), quantiles, strict=True))
        tail = (1 - self.cvar_level) * len(cost)
        row["cvar"] = cvar(cost.astype(float), 1 / tail) if tail else np.nan
        excess, suffixes = scores.violations[scores.ran], (f".{n}" for n in self._constraints)
        each = zip(suffixes, scores.violated.T, excess.T, strict=True)
        for suffix, happened, by in [("", broken, excess), *each]:
            row |= {k + suffix: v for k, v in zip(_RATE, rate_with_interval(happened), strict=True)}
            row[f"worst_excess{suffix}"] = np.max(by, initial=0) if len(cost) else np.nan
        if self._optimum is not None:
            regrets, solved = self.regret, np.isfinite(self._best)
            own, common = np.isfinite(regrets[name]), np.isfinite(list(regrets.values())).all(0)
            row["avoidable"] = mean_and_error(broken[solved])[0]
            row["regret"], row["regret_error"] = mean_and_error(regrets[name][own])
            row["regret_worst"] = np.max(regrets[name][own]) if own.any() else np.nan
            row["regret_count"], row["common_count"] = own.sum(), common.sum()
            row["common_regret"] = mean_and_error(regrets[name][common])[0]
        return row | {"failed": np.sum(~scores.ran), "tuned_on": tuned_on.sum()}

    def _notes(self, name: str) -> Iterator[str]:
        scores, tuned_on, _, notes = self._entries[name]
        yield from notes
        if count := tuned_on.sum():
            yield f"it was tuned on {self._some(count)}, so its figures are optimistic."
        if count := np.sum(scores.out_of_bounds & scores.ran):
            yield f"a control leaves its bounds in {self._some(count)}, which is a violation."
        if self._optimum is None:
            return
        typical = mean_and_error(np.abs(self._best[np.isfinite(self._best)]))[0]
        noise = _REGRET_NOISE * np.maximum(typical, np.abs(self._best))
        if count := np.sum(self.regret[name] < -noise):
            yield (
                f"it beats the optimum in {self._some(count)}. The optimum is local, has no "
                "pulses, and acts only on the problem's grid."
            )
        if count := np.sum(~scores.broken & (self._optimum.code == Status.INFEASIBLE)):
            yield f"it is feasible in {self._some(count)} where the optimiser found no plan."

    def _some(self, count: Any) -> str:
        return f"{count:,} of the {self._count:,} scenarios"


def _table_rows(
    policies: list[dict[str, Any]], constraints: list[str], cvar_level: float
) -> Iterator[list[str]]:
    """Each row is a label, and a cell for each of the `policies`, which are given as figures."""

    def row(label: str, form: Callable[..., str], *keys: str) -> list[str]:
        return [label, *(form(*(figures[key] for key in keys)) for figures in policies)]

    yield row("Mean cost", _with_error, "mean", "mean_error")
    yield row("  median", _number, "median")
    yield row("  5% to 95%", lambda *ends: " to ".join(map(_number, ends)), "q05", "q95")
    yield row(f"  CVaR {cvar_level:g}", _number, "cvar")
    yield row("  worst", _number, "worst")
    if constraints or any(figures["broken"] for figures in policies):
        yield row("Any violation", _rate, *_RATE)
        if "avoidable" in policies[0]:
            yield row("  where avoidable", _percent, "avoidable")
    for name in constraints:
        yield row(f"  {name}", _rate, *(f"{key}.{name}" for key in _RATE))
        yield row("    worst excess", _percent, f"worst_excess.{name}")
    if "regret" in policies[0]:
        yield row("Mean regret", _with_error, "regret", "regret_error")
        yield row("  worst", _number, "regret_worst")
        yield row("  scenarios with one", "{:,}".format, "regret_count")
        common = policies[0]["common_count"]
        if any(figures["regret_count"] > common for figures in policies):
            yield row(f"  mean on the {common:,} shared", _number, "common_regret")
    for label, key in (("Failed runs", "failed"), ("Scenarios tuned on", "tuned_on")):
        if any(figures[key] for figures in policies):
            yield row(label, "{:,}".format, key)


def _rate(rate: float, low: float, high: float) -> str:
    return f"{_percent(rate)} [{_percent(low)}, {_percent(high)}]"


def _number(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.5g}"


def _with_error(value: float, error: float) -> str:
    return _number(value) + ("" if math.isnan(error) else f" ± {error:.2g}")


def _percent(fraction: float) -> str:
    """Three digits, and more where those would round to 100%."""
    if math.isnan(fraction):
        return "-"
    text = f"{100 * fraction:.3g}" if fraction < 10 else f"{100 * fraction:,.0f}"
    return f"{100 * fraction:.6g}%" if text == "100" else f"{text}%"
