"""The judgement of a policy on new replicates, and `TunedByChance`, which reports it."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...configuration import is_traced
from ...errors import InputError
from ...model.problem import as_floats
from ...results.base import is_batch
from ...results.dataset import ROWS, summary_variables
from ...runtime.blocks import take_rows
from ...scenarios.broadcast import broadcast_problem
from ...scenarios.job import Batch
from ...simulation.api import simulate
from ...simulation.batch import SIMULATE
from ...status import Status
from ...stochastic.messages import explain_replicates
from ...stochastic.process import Process
from ...stochastic.replicates import REPLICATES, Detail, Draws, run_replicates
from ...stochastic.summary import NORMAL_95, Estimate, ReplicateSummary, proportion, status_code
from ..discretization import INACTIVE
from ..result import Tuned
from ..verification import AdaptiveRollouts, RiskScore, TuningOutcome
from .samples import Trials
from .solve import Found

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Judgement(NamedTuple):
    """What a tuning under chance has beside its `TuningOutcome`."""

    is_exact: Any
    steps: Any  # of the binomial process, or 0 for its own choice
    seed: Any
    cost_error: Any  # the standard error
    violated: Any  # (replicates, constraints)
    scenario: Any  # the one with the worst fault
    summary: ReplicateSummary  # of that scenario


def judge(trials: Trials, found: Found, starts: Any) -> tuple[TuningOutcome, Judgement]:
    """Run the policy as `simulate` would. `starts` is as in `AdaptiveRollouts`."""
    (process, count, first), scenarios = found.judging, trials.task.scenarios
    draws = Draws(count, trials.seed, first + count * np.arange(trials.count))
    policy = trials.method.skeleton.join(found.arrays)
    summary, each = run_replicates(process, scenarios, policy, draws, Detail.NUMBERS)
    assert each is not None
    total, blank = trials.count * count, np.zeros(trials.count * count)
    terms, violations, sizes = (
        np.reshape(x, (-1, total)).T for x in (each.run.terms, each.run.violations, each.run.sizes)
    )
    outside = blank + INACTIVE
    if not trials.method.traits.within_bounds:
        outside = trials.run(found.judging, found.policy)[0][0, :, -1]
    is_sound = each.fault.ravel() == 0
    rollouts = AdaptiveRollouts._make(
        [terms, violations, outside, sizes, starts, blank, is_sound, is_sound]
    )
    violated = violations > trials.tolerances[:-1]
    kept = proportion(np.sum(~violated.any(1)), total)
    if summary.fault.any():
        code = status_code(int(summary.fault.max()))
    elif outside.max() > trials.tolerances[-1]:
        code = Status.INFEASIBLE
    elif kept.high < trials.probability or not (found.is_reached or kept.low >= trials.probability):
        code = Status.NOT_CONVERGED if found.is_reached else Status.INFEASIBLE
    else:
        code = Status.OK
    costs, weights = rollouts.costs, trials.cost_weights(rollouts.costs)
    # Rockafellar and Uryasev write CVaR as a mean, which has a standard error like any other.
    least = costs[weights > 1e-14].min(initial=np.inf)
    error = np.maximum(costs - least, 0).std() / trials.tail / np.sqrt(max(total - 1, 1))
    quantile = np.quantile(rollouts.worst, trials.probability, method="inverted_cdf")
    score = RiskScore(weights, weights @ costs, quantile)
    unknown = np.nan, found.gradients, 0.0, np.inf, np.nan, False
    outcome = TuningOutcome(found.arrays, rollouts, score, np.int32(code), *unknown)
    worst = int(summary.fault.argmax())
    how = process.method == "exact", process.steps or 0, trials.seed
    return outcome, Judgement(*how, error, violated, worst, take_rows(summary, worst))


class TunedByChance(Tuned):
    """A policy that was tuned under chance, and how it fared in replicates that it never saw.

    Every number comes from those. `costs` and `broken` have an entry for each replicate, scenario
    after scenario. An estimate has the fields `value`, `low` and `high`, its 95% interval.
    """

    _judgement: Judgement

    @property
    def replicates(self) -> int:
        """How many judged the policy, in all scenarios together."""
        return self._judgement.violated.shape[-2]

    @property
    def stochastic(self) -> Any:
        """The process that judged it: "exact" or "binomial"."""
        return np.where(self._judgement.is_exact, "exact", "binomial").tolist()

    @property
    def estimated_cost(self) -> Estimate:
        """`cost`, with its interval."""
        half = NORMAL_95 * self._judgement.cost_error
        return Estimate(self.cost, self.cost - half, self.cost + half)

    @property
    def probability(self) -> Estimate:
        """That all constraints hold together."""
        return self._share(~self.broken)

    @property
    def violation_probability(self) -> dict[str, Estimate]:
        """That each constraint is violated."""
        named, violated = enumerate(self.problem.model.constraints), self._judgement.violated
        return {constraint.name: self._share(violated[..., k]) for k, constraint in named}

    def _share(self, happened: Any) -> Estimate:
        void = np.where(np.isnan(self.cost), np.nan, 0)
        return proportion(happened.sum(-1) + void, self.replicates)

    @property
    def broken(self) -> Any:
        """For each replicate, whether it violates a constraint."""
        return self._judgement.violated.any(-1)

    @property
    def _process(self) -> Process:
        return Process(self.stochastic, int(self._judgement.steps) or None)

    @property
    def message(self) -> Any:
        """What happened, with the remedy for a failure. For many tunings, a list."""
        if np.ndim(self.status):
            return [self[k].message for k in range(len(self))]
        judgement, wanted, problem = self._judgement, self._record.probability, self.problem
        if judgement.summary.fault:
            k = int(judgement.scenario)
            if self.scenarios:
                problem = take_rows(broadcast_problem(problem, self.scenarios), k)
            where = f"Scenario {k}: " * bool(self.scenarios)
            return where + explain_replicates(problem, self._process, judgement.summary)
        judged = f'Judged on {self.replicates:,} new replicates of the "{self.stochastic}" process'
        if problem.model.constraints:
            share, low, high = self.probability
            judged += (
                f", it keeps the constraints with probability {share:.4g} ({low:.4g} to "
                f"{high:.4g}), where {wanted:g} was asked"
            )
        if self.ok:
            return f"{judged}. A better policy may exist."
        if (
            outside := self._record.outcome.rollouts.bound_violation.max()
        ) > self._record.tolerance:
            return (
                f"A control leaves its bounds by {100 * outside:.3g}% of its range. Keep it "
                "inside by construction, as low + (high - low) * jax.nn.sigmoid(x) does."
            )
        if self.status == "not_converged":
            return f"{judged}. That is too little. Raise replicates, or try another seed."
        worst = problem.model.constraints[int(judgement.violated.sum(0).argmax())]
        return (
            f"No policy of this kind was found that is safe enough. {judged}. It most often "
            f"violates {worst.name!r} ({worst}). Relax the constraint, widen a control's bounds, "
            "lower the probability, or try a feedback rule."
        )

    def runs(self) -> Any:
        """Simulate the policy by chance, in about 1,000 further replicates with their series."""
        if is_traced(self) or is_batch(self):
            raise InputError("runs and figures show one finished tuning. Pick one, as in tuned[0].")
        how: Any = {"stochastic": self.stochastic, "seed": int(self._judgement.seed)}
        how["steps"] = self._process.steps
        if not self.scenarios:
            return simulate(self.problem, self.policy, **how)
        batch = Batch.of(*as_floats((self.problem, self.scenarios)))
        each = -(-REPLICATES // len(batch.scenarios.horizon))
        return SIMULATE.run(batch, policy=self.policy, replicates=each, **how)

    def _by_replicate(self) -> "TunedByChance":
        """With each scenario's values repeated for its replicates."""
        axis = int(is_batch(self))
        columns = {
            name: np.repeat(x, self.replicates // np.shape(x)[axis], axis)
            for name, x in self.scenarios.items()
        }
        return dataclasses.replace(self, scenarios=columns)

    def _estimates(self) -> dict[str, Any]:
        (_, low, high), names = self.estimated_cost, ("", "_low", "_high")
        kept = {f"probability{end}": x for end, x in zip(names, self.probability, strict=True)}
        return {"cost_low": low, "cost_high": high} | kept

    def to_dataframe(self) -> "pd.DataFrame":
        """One row for each replicate or, for a sweep, one row for each tuning."""
        table = Tuned.to_dataframe(self._by_replicate())
        return (
            table.assign(**self._estimates()) if is_batch(self) else table.rename_axis("replicate")
        )

    def to_xarray(self) -> "xr.Dataset":
        """As for any tuning, with the replicates along `member`, and with the estimates."""
        found = Tuned.to_xarray(self._by_replicate())
        estimates = summary_variables(ROWS[: is_batch(self)], self._estimates())
        return found.assign({name: (x.dims, x.values) for name, x in estimates.items()})
