"""`Tuned`: what `tune` returns."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..configuration import is_traced
from ..errors import InputError
from ..model.policy import Timetable, taken_by
from ..model.problem import as_floats
from ..results.base import PytreeResult, concrete, is_batch, varied
from ..results.dataset import ROWS, SUMMARIES, Labels, Variable, as_dataset, summary_variables
from ..results.export import table_by_scenario
from ..results.result import Result
from ..scenarios.broadcast import single_numbers
from ..scenarios.job import Batch
from ..simulation.api import simulate
from ..simulation.batch import SIMULATE
from .record import TuningRecord

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


class Tuned(PytreeResult):
    """A tuned policy, and its costs and violations in the scenarios that it was tuned on.

    Every number comes from the adaptive integrator. From a sweep or `jax.vmap`, every field has
    an axis of tunings first, and `result[k]` is one tuning.

    Attributes:
        problem: The problem, whose values hold wherever a scenario gives none.
        scenarios: The columns of the scenarios that the policy was tuned on.
    """

    scenarios: dict[str, Any]
    _record: TuningRecord

    @property
    def _code(self) -> Any:
        return self._record.outcome.code

    @property
    def iterations(self) -> Array:
        """The gradient evaluations of all starts, without those of an Optax line search."""
        return self._record.outcome.iterations.astype(np.int32)

    @property
    def policy(self) -> Any:
        """The tuned policy, of the class that was given. By default it is a `Stepwise` plan."""
        if self._record.is_plan:
            return self._record.plan(self.problem)
        return self._record.skeleton.join(self._record.outcome.arrays)

    @property
    def decisions(self) -> dict[str, Array]:
        """The value of each decision, which is the same in every scenario. `policy` has them."""
        taken = taken_by(self._record.outcome.arrays)
        return {name: taken[name] for name in self.problem.model.decisions}

    @property
    def cost(self) -> Array:
        """The risk measure that was minimised: the mean, the CVaR or the largest of `costs`."""
        return self._record.outcome.score.cost

    @property
    def relaxed_cost(self) -> Array | None:
        """For a plan with levels, the cost without them, or NaN if that was not found."""
        return self._record.outcome.relaxed_cost if self.problem.model.level_specs else None

    @property
    def costs(self) -> Array:
        """The cost in each scenario."""
        return self._record.outcome.rollouts.costs

    @property
    def terms(self) -> dict[str, Array]:
        """Each cost term, weighted over the scenarios as in `cost`, to which they sum."""
        _, rollouts, score, *_ = self._record.outcome
        named = enumerate(self.problem.model.terms)
        return {term.name: (score.weights * rollouts.terms[..., k]).sum(-1) for k, term in named}

    @property
    def violations(self) -> dict[str, Array]:
        """The largest violation of each constraint, relative to its bound; negative if slack.

        With a `probability`, the scenarios that may violate the constraints are left out.
        """
        _, rollouts, score, *_ = self._record.outcome
        exempt = rollouts.worst > score.violation[..., None]
        largest = jnp.where(exempt[..., None], -jnp.inf, rollouts.violations).max(-2)
        return {c.name: largest[..., k] for k, c in enumerate(self.problem.model.constraints)}

    @property
    def max_violation(self) -> Array:
        """The largest of `violations`, or 0 if every constraint is satisfied."""
        return self._record.outcome.score.violation.clip(0)

    @property
    def broken(self) -> Array:
        """For each scenario, whether a constraint is violated by more than the tolerance."""
        return self._record.outcome.rollouts.worst > self._record.tolerance

    @property
    def message(self) -> Any:
        """What happened, with the remedy for a failure. For many tunings, a list."""
        if np.ndim(self.status):
            return [self[k].message for k in range(len(self))]
        return self._record.message(self.problem, self.scenarios)

    def runs(self) -> Result:
        """Simulate the policy in each scenario, with full trajectories."""
        if is_traced(self) or is_batch(self):
            raise InputError("runs and figures show one finished tuning. Pick one, as in tuned[0].")
        if not self.scenarios:
            return simulate(self.problem, self.policy)
        batch = Batch.of(*as_floats((self.problem, self.scenarios)))
        return SIMULATE.run(batch, policy=self.policy)

    def plot(self, kind: str | None = None, **options: Any) -> "Figure":
        """Draw `runs()`. The arguments are those of `Result.plot`."""
        return self.runs().plot(kind, **options)

    def to_dataframe(self) -> "pd.DataFrame":
        """One row for each scenario or, for a sweep, one row for each tuning."""
        self = concrete(self)
        if is_batch(self):
            names = ("status", "cost", "terms", "max_violation")
            return table_by_scenario(
                varied(self) | self.decisions, {name: getattr(self, name) for name in names}
            )
        rollouts = self._record.outcome.rollouts
        terms = dict(zip(self.terms, rollouts.terms.T, strict=True))
        summaries = {"cost": self.costs, "terms": terms, "max_violation": rollouts.worst.clip(0)}
        return table_by_scenario(single_numbers(self.scenarios), summaries)

    def to_xarray(self) -> "xr.Dataset":
        """The outcome, the policy's numbers, and the cost in each scenario.

        A tuning's own scenarios lie along `member`, and the tunings of a sweep along `scenario`.
        """
        self = concrete(self)
        record, rows = self._record, ROWS[: is_batch(self)]
        members, steps = (*rows, "member"), (*rows, "step")
        labels = Labels.for_dataset(self.problem.model, "member", "costs", "broken")
        found = summary_variables(rows, {name: getattr(self, name) for name in SUMMARIES})
        found |= summary_variables(members, {"costs": self.costs, "broken": self.broken})
        for name, column in varied(self).items():
            found[labels.claim(name, "parameter")] = Variable(rows, column, "parameter", True)
        for name, column in single_numbers(self.scenarios, len(members)).items():
            found[labels.claim(name, "member")] = Variable(members, column, "parameter", True)
        for name, value in self.decisions.items():
            found[labels.claim(name, "decision")] = Variable(rows, np.asarray(value), "parameter")
        if isinstance(record.skeleton.join(record.outcome.arrays), Timetable):
            plan = jax.tree.map(np.asarray, record.plan(self.problem))
            found["time"] = Variable(steps, plan.time, is_coordinate=True)
            if not np.isnat(dates := self.problem.calendar.dates_at(plan.time)).all():
                found["date"] = Variable(steps, dates, is_coordinate=True)
            for name, values in plan.values.items():
                held = np.concatenate([values, values[..., -1:]], axis=-1)
                found[labels.claim(name, "control")] = Variable(steps, held, "control")
        if not record.is_plan:
            for path, numbers in jax.tree.leaves_with_path(record.outcome.arrays):
                name = "policy." + jax.tree_util.keystr(path, simple=True, separator=".")
                axes = (f"{name}.{k}" for k in range(numbers.ndim - len(rows)))
                found[name] = Variable((*rows, *axes), numbers)
        return as_dataset(found, risk=record.risk, probability=record.probability)
