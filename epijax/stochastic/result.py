"""`StochasticResult`: what `simulate` returns under chance."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..configuration import is_traced
from ..errors import InputError
from ..integrate.rollout import Rollout
from ..model.problem import Problem
from ..results.base import PytreeResult, concrete, is_batch, swept, varied
from ..results.dataset import ROWS, Variable, Variables, as_dataset, summary_variables
from ..results.export import table_by_scenario
from ..results.result import Result
from ..results.trajectory import Trajectory, series_values, shared_time
from .messages import explain_replicates
from .outputs import ESTIMATES, ReplicateOutputs, labels_for
from .process import Process, Replicate, infected_places
from .propensities import Fault
from .replicates import Detail
from .summary import NORMAL_95, Estimate, ReplicateSummary, proportion, status_code

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


class ReplicateTrajectory(Trajectory):
    """A `Trajectory` whose series have a replicate axis before the time. `time` itself has none."""

    @property
    def time(self) -> Array:
        return self._run.time[..., 0, :]


class StochasticResult(PytreeResult):
    """The replicates of a simulation under chance, and what they estimate.

    From a sweep, every field has a scenario axis first, and `result[k]` is scenario k. An estimate
    has the fields `value`, `low` and `high`, the last two being its 95% confidence interval.
    If one replicate fails, the status says so, since the others alone would be a biased sample.
    """

    _summary: ReplicateSummary
    _each: Replicate | None
    _process: Process = eqx.field(static=True)

    @property
    def _code(self) -> Any:
        return status_code(self._summary.fault)

    @property
    def message(self) -> Any:
        """What happened, with the chance of each violation or the remedy for a failure."""
        if np.ndim(self.status):
            return [self[k].message for k in range(len(self))]
        return explain_replicates(self.problem, self._process, self._summary)

    @property
    def replicates(self) -> int:
        """How many were run for each scenario."""
        return int(np.max(self._summary.replicates))

    @property
    def cost(self) -> Array:
        """The mean cost."""
        return self._summary.cost

    @property
    def expected_cost(self) -> Estimate:
        """The mean cost, with its confidence interval."""
        count = self._summary.replicates
        with np.errstate(all="ignore"):
            half = NORMAL_95 * (self._summary.scatter / count / (count - 1)) ** 0.5
        return Estimate(self.cost, self.cost - half, self.cost + half)

    @property
    def terms(self) -> dict[str, Array]:
        """The mean of each named part of the cost."""
        pairs = zip(self.problem.model.terms, self._summary.terms, strict=True)
        return {term.name: total / self._summary.replicates for term, total in pairs}

    @property
    def violation_probability(self) -> dict[str, Estimate]:
        """The probability that each constraint is violated."""
        pairs = zip(self.problem.model.constraints, self._summary.violated, strict=True)
        return {own.name: proportion(count, self._summary.replicates) for own, count in pairs}

    @property
    def any_violation_probability(self) -> Estimate:
        """The probability that at least one constraint is violated."""
        return proportion(self._summary.any_violated, self._summary.replicates)

    @property
    def extinction_probability(self) -> Estimate:
        """The probability that nobody is infected at the horizon.

        The infected compartments are those of `analysis.reproduction_number`. It is NaN if the
        flows do not show which they are.
        """
        return proportion(self._summary.extinct * self._knows_infected, self._summary.replicates)

    @property
    def extinction_times(self) -> Array:
        """For each replicate, the time of the grid from which nobody is infected, or infinity."""
        each = self._kept("extinction_times")
        return each.extinction_time * self._knows_infected + _blank(each)

    @property
    def _knows_infected(self) -> float:
        return 1.0 if infected_places(self.problem.model).any() else np.nan

    @property
    def costs(self) -> Array:
        """The cost of each replicate."""
        each = self._kept("costs")
        return sum(each.run.terms, _blank(each))

    @property
    def violations(self) -> dict[str, Array]:
        """For each replicate, the most by which each constraint is exceeded, as a share of it."""
        names = (constraint.name for constraint in self.problem.model.constraints)
        return dict(zip(names, self._kept("violations").run.violations, strict=True))

    @property
    def max_violation(self) -> Array:
        """For each replicate, the largest of `violations`, or 0 if it satisfies them all."""
        each = self._kept("max_violation")
        maximum: Any = jnp.maximum if is_traced(each) else np.maximum
        return functools.reduce(maximum, each.run.violations, _blank(each))

    @property
    def trajectory(self) -> ReplicateTrajectory:
        """The series. `trajectory["I"]` has a row for each replicate and a column for each time."""
        return ReplicateTrajectory(*self._by_replicate())

    @property
    def scenarios(self) -> dict[str, Array]:
        """The values that a sweep varied."""
        return swept(self)

    def quantiles(self, name: str, levels: Sequence[float] = (0.05, 0.5, 0.95)) -> np.ndarray:
        """Those of a series at each time, over the replicates, with a row for each level."""
        return quantiles_of(np.asarray(self.trajectory[name]), levels)

    def _kept(self, name: str, detail: Detail = Detail.NUMBERS) -> Replicate:
        if self._each is None or detail_of(self) < detail:
            # An AttributeError, so that hasattr tells what was kept.
            raise AttributeError(f"{name} was not kept. Add {name!r} to keep.")
        return self._each

    def _by_replicate(self) -> tuple[Problem, Rollout]:
        """The problem and the rollouts, both with a replicate axis."""
        run, axis = self._kept("compartments", Detail.SERIES).run, np.ndim(self._code)
        xp: Any = jnp if is_traced(self) else np

        def spread(x: Any) -> Any:
            return xp.broadcast_to(xp.expand_dims(x, axis), run.effort.shape + np.shape(x)[axis:])

        return jax.tree.map(spread, self.problem), run

    def _estimates(self) -> dict[str, Any]:
        """The summaries under the names of `outputs.SUMMARIES`."""
        found: dict[str, Any] = {"status": self.status, "terms": self.terms}
        for name in ESTIMATES:
            given: Any = self.expected_cost if name == "cost" else getattr(self, name)
            for k, end in enumerate(("", "_low", "_high")):
                is_named = isinstance(given, dict)
                found[name + end] = {n: x[k] for n, x in given.items()} if is_named else given[k]
        return found

    def to_dataframe(self) -> "pd.DataFrame":
        """One row for each replicate. For a sweep, or summaries alone, one for each scenario."""
        result = concrete(self)
        if is_batch(result) or result._each is None:
            table = result._estimates()
            for name in [name for name in table if name.startswith("violation_")]:
                table |= {f"{name}.{own}": x for own, x in table.pop(name).items()}
            table = {"status": None, "cost": None} | table
            return table_by_scenario(varied(result), _rows(table))
        terms = dict(zip(result.terms, result._each.run.terms, strict=True))
        table = {"cost": result.costs, "terms": terms, "max_violation": result.max_violation}
        table["extinction_time"] = result.extinction_times
        return table_by_scenario({}, table, "replicate")

    def to_xarray(self) -> "xr.Dataset":
        """All that was kept, labelled by replicate and time, and in a sweep by scenario."""
        result = concrete(self)
        model = result.problem.model
        outputs = ReplicateOutputs.everything(model, detail_of(result))
        found, labels = replicate_variables(result, outputs), labels_for(model)
        labels.claim_all(dict.fromkeys(one.label for one in outputs.series), "")
        for label, column in labels.claim_all(varied(result), "parameter").items():
            found[label] = Variable(ROWS, column, "parameter", True)
        if "time" in found and result.problem.start_date is not None and not is_batch(result):
            dates = result.problem.calendar.dates_at(found["time"].values)
            found["date"] = Variable(found["time"].dims, dates, is_coordinate=True)
        return as_dataset(found, intervals=result.problem.intervals, method=self._process.method)

    def plot(self, kind: str | None = None, **options: Any) -> "Figure":
        """Draw the replicates of one scenario.

        Args:
            kind: "fan" (the default) has the quantiles of each series, and then what "costs" has:
                the distribution of the cost, and the probability of extinction by each time.
            **options: Those of `Result.plot` for a fan, and `paths`, how many single runs to draw.
        """
        from ..plotting.kinds import plot_replicates

        return plot_replicates(self, kind, **options)

    def _headline(self) -> str:
        return f", replicates={self.replicates}, cost={float(self.cost):.6g}"


def quantiles_of(series: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Over the replicates, whose axis the levels take."""
    try:
        found = np.quantile(series, levels, axis=-2)
    except (ValueError, TypeError):
        raise InputError(f"levels: expected shares from 0 to 1, not {levels!r}.") from None
    return np.moveaxis(found, 0, -2) if np.ndim(levels) else found


def _blank(each: Replicate) -> Any:
    """0 for each replicate, or NaN if it was cut short, even where there is no cost to void."""
    xp: Any = jnp if is_traced(each) else np
    return xp.where(each.fault >= int(Fault.PRECISION), xp.nan, 0).astype(each.run.time.dtype)


def _rows(table: dict[str, Any]) -> dict[str, Any]:
    return {k: _rows(x) if isinstance(x, dict) else np.atleast_1d(x) for k, x in table.items()}


def detail_of(result: StochasticResult) -> Detail:
    """How much of its replicates a result has kept."""
    if result._each is None:
        return Detail.SUMMARIES
    return Detail.SERIES if result._each.has_series else Detail.NUMBERS


def as_runs(result: StochasticResult) -> Result:
    """The replicates of one scenario, as if they were the scenarios of a sweep."""
    return Result(*result._by_replicate(), status_code(replicates_of(result).fault))


def replicates_of(result: StochasticResult) -> Replicate:
    """The numbers behind a result that has kept them."""
    return result._kept("costs")


def replicate_variables(
    result: StochasticResult, outputs: ReplicateOutputs, same_times: bool = True
) -> Variables:
    """The summaries and the `outputs`. Without `same_times`, each scenario has times of its own."""
    rows = ROWS[: np.ndim(result._code)]
    each = (*rows, "replicate")
    found = summary_variables(rows, result._estimates())
    found |= summary_variables(each, {name: getattr(result, name) for name in outputs.numbers})
    if outputs.detail:
        found["replicate"] = Variable(each[-1:], np.arange(result.replicates), is_coordinate=True)
    if not outputs.series:
        return found
    model, times = result.problem.model, np.asarray(result.trajectory.time)
    time = shared_time(times) if same_times else None
    along = "step" if time is None else "time"
    own = ((*rows, along), times) if time is None else ((along,), time)
    found["time"] = Variable(*own, is_coordinate=True)
    values = series_values(*result._by_replicate(), [n for x in outputs.series for n in x.names])
    found |= {one.label: one.variable((*each, along), values) for one in outputs.series}
    if any(one.by_group for one in outputs.series):
        found["group"] = Variable(("group",), np.array(model.groups), "", True)
    return found
