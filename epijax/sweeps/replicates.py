"""A sweep of `simulate` under chance: its checks, what it keeps, and the dataset it returns."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ..errors import InputError, suggest
from ..model.policy import Formulas, Stepwise, Timetable, as_schedule
from ..model.problem import Problem
from ..model.stacked import packed_initial
from ..results.base import code_of
from ..results.dataset import ROWS, Variable, Variables
from ..runtime.blocks import count_rows, take_rows
from ..runtime.trees import vector
from ..scenarios.broadcast import Scenarios, broadcast_problem
from ..scenarios.job import Batch
from ..simulation.api import choose_draws
from ..stochastic.api import simulate_batch_by_chance
from ..stochastic.messages import in_fractions
from ..stochastic.outputs import ESTIMATES, NUMBERS, ReplicateOutputs
from ..stochastic.process import Process, in_whole_people
from ..stochastic.replicates import Detail, Draws
from ..stochastic.result import StochasticResult, quantiles_of, replicate_variables
from ..stochastic.summary import Estimate
from .result import SweepDataset

_CHECKED_AT_ONCE = 4096
_REPLAYED_BYTES = 2**26
_ENDS = ("", "_low", "_high")


def count_replicates(problem: Problem, columns: Scenarios, options: dict[str, Any]) -> int | None:
    """Check the options of `simulate`, and count each scenario's replicates, if it has any."""
    names = ("stochastic", "solver", "replicates", "seed")
    if (draws := choose_draws(**{n: options[n] for n in names if n in options})) is None:
        return None
    Process.of(problem.model, options["stochastic"], options.get("steps"))
    if complaint := _all_in_fractions(problem, columns):
        raise InputError(f"stochastic: {complaint}")
    return draws.replicates


def _all_in_fractions(problem: Problem, columns: Scenarios) -> str:
    """The complaint if no scenario counts people. If one does, the others just end "invalid"."""
    model, complaint = problem.model, ""
    if model.decisions:
        read = model.inputs([name for formula in model.initial for name in formula.names])
        if not read.isdisjoint(model.decisions):  # then the policy has a say
            return ""

    def judge(one: Problem) -> tuple[Any, Any]:
        first = vector(packed_initial(one.model, one.parameters))
        return in_whole_people(one.model, first), jax.numpy.isfinite(first).all()

    for first in range(0, count_rows(columns), _CHECKED_AT_ONCE):
        rows = slice(first, first + _CHECKED_AT_ONCE)
        some = broadcast_problem(problem, {name: x[rows] for name, x in columns.items()})
        in_people, is_known = jax.jit(jax.vmap(judge))(some)
        if in_people.any():
            return ""
        if not complaint and is_known.any():
            complaint = in_fractions(take_rows(some, int(is_known.argmax())))
    return complaint


def replayed(batch: Batch, options: dict[str, Any]) -> Iterator[StochasticResult]:
    """The replicates with their series, a few at a time, for a look at their controls.

    One replicate stands for all, unless the policy reads the state.
    """
    model, policy = batch.problem.model, options.get("policy")
    process = Process.of(model, options["stochastic"], options.get("steps"))
    count, seed, _ = Draws.of(options.get("replicates"), options.get("seed"))
    if not _reads_state(batch.problem, policy):
        count = 1
    series = count_rows(batch.scenarios) * (1 + len(model.compartments) + len(model.controls))
    at_once = max(_REPLAYED_BYTES // (8 * series * (batch.problem.intervals + 1)), 1)
    for first in range(0, count, at_once):
        draws = Draws(min(at_once, count - first), seed, first)
        yield simulate_batch_by_chance(batch, process, policy, options.get("pulses", ()), draws)


def _reads_state(problem: Problem, policy: Any) -> bool:
    if isinstance(policy, Stepwise | Timetable):
        return False
    if not isinstance(rule := as_schedule(problem, policy).feedback, Formulas):
        return rule is not None
    read = {name for _, formula in rule.formulas for name in formula.names}
    return not read <= {*problem.model.parameters, "t", "pi"}


@dataclasses.dataclass(frozen=True)
class ReplicateSelection:
    """What to keep of a `StochasticResult`, as `RolloutSelection` is of a `Result`."""

    outputs: ReplicateOutputs
    same_times: bool

    @classmethod
    def of(
        cls, problem: Problem, keep: Sequence[str] | None, same_times: bool
    ) -> "ReplicateSelection":
        """Check `keep`. Without it, keep the numbers, compartments and controls."""
        keep = (*NUMBERS, "compartments", "controls") if keep is None else keep
        return cls(ReplicateOutputs.of(problem.model, keep), same_times)

    @property
    def series_count(self) -> int:
        return sum(len(one.names) for one in self.outputs.series)

    @property
    def needs_series(self) -> bool:
        return bool(self.outputs.series)

    @property
    def labels(self) -> list[str]:
        series = (one.label for one in self.outputs.series)
        return ["status", "cost", *self.outputs.numbers, *series]

    def __call__(self, result: StochasticResult) -> Variables:
        found = replicate_variables(result, self.outputs, self.same_times)
        found["cost"] = Variable(ROWS, np.asarray(result.cost, result.problem.horizon.dtype))
        return found | {"status": Variable(ROWS, np.asarray(code_of(result), np.int8))}


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StochasticDataset(SweepDataset):
    """A `SweepDataset` under chance, with the fields of a `StochasticResult` that were kept.

    The means and probabilities always are.

    Attributes:
        replicates: How many were run for each scenario.
    """

    replicates: int
    _kept: ReplicateOutputs

    @property
    def expected_cost(self) -> Estimate:
        """The mean cost, with its confidence interval."""
        return self._estimate("cost")

    @property
    def any_violation_probability(self) -> Estimate:
        """The probability that at least one constraint is violated."""
        return self._estimate("any_violation_probability")

    @property
    def extinction_probability(self) -> Estimate:
        """The probability that nobody is infected at the horizon."""
        return self._estimate("extinction_probability")

    @property
    def violation_probability(self) -> dict[str, Estimate]:
        """The probability that each constraint is violated."""
        constraints = self._problem.model.constraints
        ends = [self._parts(f"violation_probability{end}", constraints) for end in _ENDS]
        return {name: Estimate(*(end[name] for end in ends)) for name in ends[0]}

    @property
    def costs(self) -> np.ndarray:
        """The cost of each replicate."""
        return self._values("costs")

    @property
    def extinction_times(self) -> np.ndarray:
        """For each replicate, the time of the grid from which nobody is infected, or infinity."""
        return self._values("extinction_times")

    def quantiles(self, name: str, levels: Sequence[float] = (0.05, 0.5, 0.95)) -> np.ndarray:
        """Those of a series that was kept, for each scenario, level and time."""
        every = ReplicateOutputs.everything(self._problem.model, Detail.SERIES).series
        known = {own: one for one in every for own in one.names}
        if name not in known:
            raise InputError(f"{name!r} is not a series. {suggest(name, list(known))}")
        if (one := known[name]) not in self._kept.series:
            raise InputError(f"{name!r} was not kept. Add {one.label!r} to keep.")
        series = self.to_xarray()[one.label]
        if one.by_group:
            series = series.isel(group=one.names.index(name))
        if one.kind == "control":  # a dataset repeats its last value
            series = series[..., :-1]
        return np.stack([quantiles_of(own.values, levels) for own in series])

    def _estimate(self, name: str) -> Estimate:
        return Estimate(*(self._values(name + end) for end in _ENDS))

    def _summaries(self) -> dict[str, Any]:
        found = {"status": self.status, "cost": self.cost, "terms": self.terms}
        single = [name for name in ESTIMATES if name != "violation_probability"]
        found |= {name + end: self._values(name + end) for name in single for end in _ENDS}
        for k, end in enumerate(_ENDS):
            each = self.violation_probability.items()
            found |= {f"violation_probability{end}.{name}": x[k] for name, x in each}
        return found

    def _diagnosed(self, rows: np.ndarray) -> Any:
        return self._recompute(rows, series=False, each_replicate=False)
