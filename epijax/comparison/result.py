"""`Comparison`: several policies on the same scenarios, as numbers and as a table of text."""

import dataclasses
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.problem import Problem
from ..results.base import STATUSES, BaseResult
from ..results.dataset import Labels
from ..scenarios.broadcast import single_numbers
from ..status import Status
from ..tuning.merit import cvar
from .statistics import PolicyEntry, RunScores, mean_and_error, rate_with_interval
from .table import EXTINCT, RATE, percent, table_rows

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

_REGRET_NOISE = 1e-2  # tolerances can explain a negative regret of this fraction of the optimum


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(BaseResult):
    """Print it for a table. `to_dataframe()` has its figures, and `to_xarray()` each scenario's.

    A failed run has no cost, and counts as violating every constraint. A violation can save cost,
    so a policy has a regret only where it is feasible and the scenario's optimum was found.
    The status is that of the worst failed run, or "not_held_out" if a policy was tuned on any of
    these scenarios, or else "ok".

    Under chance, each array has the replicates on a last axis, after the scenarios if any.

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
    _replicates: int | None = None  # of each scenario, under chance

    @property
    def cost(self) -> dict[str, np.ndarray]:
        """Each policy's cost in each scenario; NaN where the run failed."""
        return {name: self._shaped(e.scores.cost.copy()) for name, e in self._entries.items()}

    @property
    def broken(self) -> dict[str, np.ndarray]:
        """Whether each policy violates a constraint or a bound, or fails, in each scenario."""
        return {name: self._shaped(entry.scores.broken) for name, entry in self._entries.items()}

    @property
    def regret(self) -> dict[str, np.ndarray]:
        """Each policy's cost less that of each scenario's own optimum; NaN where there is none."""
        best, broken = self._shaped(self._best), self.broken
        return {name: np.where(broken[name], np.nan, c - best) for name, c in self.cost.items()}

    @property
    def _code(self) -> Status:
        worst = Status(max(entry.scores.code.max() for entry in self._entries.values()))
        seen = any(entry.tuned_on.any() for entry in self._entries.values())
        return worst if worst > Status.INFEASIBLE else Status.NOT_HELD_OUT if seen else Status.OK

    @property
    def message(self) -> str:
        """Every caveat about the figures, one to a line."""
        return "\n".join(self._caveats) or f"Every policy ran in all {self._size:,} {self._unit}."

    @property
    def _caveats(self) -> list[str]:
        lines = [f"{name}: {note}" for name in self._entries for note in self._notes(name)]
        if (optimum := self._optimum) is not None:
            ode = " without chance" if self._replicates else ""
            if count := np.sum(optimum.code == Status.INFEASIBLE):
                lines.append(f"No plan was found that is feasible{ode} in {self._some(count)}.")
            if count := np.sum(optimum.code > Status.INFEASIBLE):
                lines.append(f"The optimiser failed in {self._some(count)}, which have no regret.")
            if self._replicates and (solved := np.isfinite(self._best)).any():
                lines.append(
                    "Regret is measured from the plan that is optimal without chance, on the same "
                    "random numbers. That is no lower bound, and it violates a constraint in "
                    f"{percent(optimum.broken[solved].mean())} of its runs."
                )
        return lines

    def to_dataframe(self) -> "pd.DataFrame":
        """One row for each policy. Rates and excesses are fractions, not percentages."""
        import pandas as pd

        rows = [self._figures(name) for name in self._entries]
        return pd.DataFrame(rows, index=pd.Index(list(self._entries), name="policy"))

    def to_xarray(self) -> "xr.Dataset":
        """The numbers of every policy in every scenario."""
        import xarray as xr

        sizes = {"scenario": self._count} if self.scenarios else {}
        sizes |= {"replicate": self._replicates} if self._replicates else {}
        runs, both, entries = tuple(sizes), ("policy", *sizes), self._entries.values()

        def each(field: str) -> np.ndarray:
            return np.array([self._shaped(getattr(entry.scores, field)) for entry in entries])

        data: dict[str, Any] = {
            "status": (both, STATUSES[each("code")]),
            "cost": (both, each("cost")),
            "broken": (both, each("broken")),
        }
        if self.scenarios:
            data["tuned_on"] = (both[:2], [entry.tuned_on for entry in entries])
        if self._replicates:
            data["extinct"] = (both, each("extinct"))
        coords: dict[str, Any] = {"policy": list(self._entries)}
        coords |= {name: range(size) for name, size in sizes.items()}
        if self._constraints:
            coords["constraint"] = self._constraints
            data["violations"] = ((*both, "constraint"), each("violations"))
        if self._optimum is not None:
            data["regret"] = (both, list(self.regret.values()))
            data["optimal_cost"] = (runs, self._shaped(self._best))
            data["optimal_status"] = (runs, STATUSES[self._shaped(self._optimum.code)])
        columns = Labels([*data, *coords]).claim_all(single_numbers(self.scenarios), "parameter")
        coords |= {label: ("scenario", values) for label, values in columns.items()}
        return xr.Dataset(data, coords, attrs={"tolerance": self.tolerance})

    def plot(self, **layout: Any) -> "Figure":
        """Draw costs, violations, and a sample of runs, with the layout of `Result.plot`.

        The panels are "cost", "regret", "violations", and each path constraint and control.
        """
        from .plot import draw

        rates = {n: rate_with_interval(self._by_draw(x)) for n, x in self.broken.items()}
        shown = (self._problem, self._entries, self.regret, rates)
        return draw(*shown, self._extent, self._unit, self.ok, bool(self._replicates), **layout)

    def __repr__(self) -> str:
        figures = [self._figures(name) for name in self._entries]
        rows = [["", *self._entries], *table_rows(figures, self._constraints, self.cvar_level)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        cells = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
        table = ["  ".join(row).rstrip() for row in cells]
        is_strict = self._replicates and not self.tolerance
        margin = "" if is_strict else f" by over {percent(self.tolerance)}"
        legend = (
            f"{self._extent}. ± is a standard error, and brackets are 95% intervals. A "
            f"constraint is violated if it exceeds its bound{margin}."
        )
        notes = (textwrap.fill(note, max(len(table[0]), 88)) for note in (legend, *self._caveats))
        return "\n".join([*table, "", *notes])

    @property
    def _constraints(self) -> list[str]:
        return [constraint.name for constraint in self._problem.model.constraints]

    @property
    def _count(self) -> int:
        return len(next(iter(self.scenarios.values()), [None]))

    @property
    def _size(self) -> int:
        return self._count * (self._replicates or 1)

    @property
    def _unit(self) -> str:
        return "runs" if self._replicates else "scenarios"

    @property
    def _extent(self) -> str:
        if not self._replicates:
            return f"{self._count:,} scenarios"
        each = f" of each of {self._count:,} scenarios" if self._count > 1 else ""
        return f"{self._replicates:,} replicates{each}"

    def _shaped(self, runs: np.ndarray) -> np.ndarray:
        """With an axis for the scenarios and one for the replicates, where there are any."""
        shape = [size for size in (self._count * bool(self.scenarios), self._replicates) if size]
        return runs.reshape(*shape, *runs.shape[1:])

    def _by_draw(self, runs: Any) -> np.ndarray:
        """A row for each independent draw: a scenario or, if there is only one, a replicate."""
        return np.reshape(runs, (self._count if self._count > 1 else self._size, -1))

    def _mean(self, runs: Any, where: Any = True) -> tuple[float, float]:
        return mean_and_error(self._by_draw(np.where(where, runs, np.nan)))

    @property
    def _best(self) -> np.ndarray:
        if self._optimum is None:
            return np.full(self._size, np.nan)
        return np.where(self._optimum.code == Status.OPTIMAL, self._optimum.cost, np.nan)

    def _figures(self, name: str) -> dict[str, Any]:
        scores, tuned_on, *_ = self._entries[name]
        cost, broken = scores.cost[scores.ran], scores.broken
        quantiles = np.quantile(cost, [0.5, 0.05, 0.95, 1]) if len(cost) else np.full(4, np.nan)
        row: dict[str, Any] = {}
        row["mean"], row["mean_error"] = self._mean(scores.cost)
        if self._replicates:
            first = next(iter(self._entries.values())).scores.cost
            row["difference"], row["difference_error"] = self._mean(scores.cost - first)
        row |= dict(zip(("median", "q05", "q95", "worst"), quantiles, strict=True))
        tail = (1 - self.cvar_level) * len(cost)
        row["cvar"] = cvar(cost.astype(float), 1 / tail) if tail else np.nan
        excess, suffixes = scores.violations[scores.ran], (f".{n}" for n in self._constraints)
        each = zip(suffixes, scores.violated.T, excess.T, strict=True)
        for suffix, happened, by in [("", broken, excess), *each]:
            rate = rate_with_interval(self._by_draw(happened))
            row |= {k + suffix: v for k, v in zip(RATE, rate, strict=True)}
            row[f"worst_excess{suffix}"] = np.max(by, initial=0) if len(cost) else np.nan
        if scores.extinct is not None:
            extinct = self._by_draw(np.where(scores.ran, scores.extinct, np.nan))
            row |= dict(zip(EXTINCT, rate_with_interval(extinct), strict=True))
        if self._optimum is not None:
            regrets = {name: regret.ravel() for name, regret in self.regret.items()}
            own, common = np.isfinite(regrets[name]), np.isfinite(list(regrets.values())).all(0)
            if not self._replicates:  # an ODE cannot tell what is avoidable under chance
                row["avoidable"] = self._mean(broken, np.isfinite(self._best))[0]
            row["regret"], row["regret_error"] = self._mean(regrets[name], own)
            row["regret_worst"] = np.max(regrets[name][own]) if own.any() else np.nan
            row["regret_count"], row["common_count"] = own.sum(), common.sum()
            row["common_regret"] = self._mean(regrets[name], common)[0]
        return row | {"failed": np.sum(~scores.ran), "tuned_on": tuned_on.sum()}

    def _notes(self, name: str) -> Iterator[str]:
        scores, tuned_on, _, notes = self._entries[name]
        yield from notes
        if count := tuned_on.sum():
            some = f"{count:,} of the {self._count:,} scenarios"
            yield f"it was tuned on {some}, so its figures are optimistic."
        if count := np.sum(scores.out_of_bounds & scores.ran):
            yield f"a control leaves its bounds in {self._some(count)}, which is a violation."
        if count := np.sum(scores.off_levels):
            yield (
                f"a control breaks its levels or their rules in {self._some(count)}, which is a "
                "violation."
            )
        if self._optimum is None or self._replicates:
            return
        typical = self._mean(np.abs(self._best))[0]
        noise = _REGRET_NOISE * np.maximum(typical, np.abs(self._best))
        if count := np.sum(self.regret[name] < -noise):
            yield (
                f"it beats the optimum in {self._some(count)}. The optimum is local, has no "
                "pulses, and acts only on the problem's grid."
            )
        if count := np.sum(~scores.broken & (self._optimum.code == Status.INFEASIBLE)):
            yield f"it is feasible in {self._some(count)} where the optimiser found no plan."

    def _some(self, count: Any) -> str:
        return f"{count:,} of the {self._size:,} {self._unit}"
