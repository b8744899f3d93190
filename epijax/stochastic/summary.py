"""Statistics over replicates, which can be gathered part by part in a fixed amount of memory."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..configuration import is_traced, rounding
from ..model.model import Model
from ..model.specs import Constraint
from ..status import TOLERANCE, Status
from .process import Replicate
from .propensities import Fault

NORMAL_95 = 1.959963984540054


class Estimate(NamedTuple):
    """A value that was estimated from replicates, with its 95% confidence interval."""

    value: Any
    low: Any
    high: Any

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        is_plain = not (is_traced(self) or np.ndim(self.value))
        shown = (f"{x:.6g}" if is_plain else repr(x) for x in self)
        return "Estimate(value={}, low={}, high={})".format(*shown)


def proportion(happened: Any, count: Any) -> Estimate:
    """With Wilson's interval, which holds near 0 and 1 too."""
    share, prior = happened / count, NORMAL_95**2 / count
    centre, half = share + prior / 2, (prior * (share * (1 - share) + prior / 4)) ** 0.5
    low, high = (centre - half) / (1 + prior), (centre + half) / (1 + prior)
    return Estimate(share, low * (share > 0), 1 - (1 - high) * (share < 1))


def tolerance_of(model: Model, constraint: Constraint) -> float:
    """The share of its bound by which a constraint may be exceeded without counting as violated.

    One person too many is a violation. A constraint on the controls alone is left the tolerance
    that the optimiser has.
    """
    return rounding() ** 0.5 if model.reads_state(constraint) else TOLERANCE


def status_code(fault: Any) -> Any:
    """The `Status` that goes with a `Fault`."""
    is_invalid = fault >= int(Fault.NEGATIVE)
    return int(Status.INACCURATE) * ((fault > 0) & ~is_invalid) + int(Status.INVALID) * is_invalid


class ReplicateSummary(NamedTuple):
    """Sums over the replicates of a scenario."""

    replicates: Any
    terms: tuple[Any, ...]
    scatter: Any  # of the cost: its squared distances from its mean
    violated: tuple[Any, ...]  # for each constraint
    any_violated: Any
    extinct: Any
    failed: Any
    fault: Any  # the worst
    culprit: Any  # of a replicate that has that fault

    @classmethod
    def of(cls, model: Model, each: Replicate) -> "ReplicateSummary":
        """Of replicates that lie along the last axis."""
        xp: Any = jnp if is_traced(each) else np
        run, worst = each.run, each.fault.argmax(-1)[..., None]
        blank = xp.where(each.fault >= int(Fault.PRECISION), xp.nan, 0 * each.fault)
        costs = sum(run.terms, blank)
        pairs = zip(model.constraints, run.violations, strict=True)
        violated = [share > tolerance_of(model, constraint) for constraint, share in pairs]

        def count(happened: Any) -> Any:
            """A replicate that was cut short would bias the count, so it voids it."""
            return (happened + blank).sum(-1)

        return cls(
            xp.full(costs.shape[:-1], costs.shape[-1]),
            tuple(term.sum(-1) for term in run.terms),
            ((costs - costs.mean(-1, keepdims=True)) ** 2).sum(-1),
            tuple(map(count, violated)),
            count(functools.reduce(xp.logical_or, violated, False)),
            count(each.extinction_time < xp.inf),
            (each.fault > 0).sum(-1),
            *(xp.take_along_axis(x, worst, -1)[..., 0] for x in (each.fault, each.culprit)),
        )

    @property
    def cost(self) -> Any:
        return sum(self.terms, 0 * self.scatter) / self.replicates

    def joined(self, other: "ReplicateSummary") -> "ReplicateSummary":
        total = jax.tree.map(np.add, self, other)
        weight = self.replicates / total.replicates * other.replicates
        return total._replace(
            scatter=total.scatter + weight * (self.cost - other.cost) ** 2,
            fault=np.maximum(self.fault, other.fault),
            culprit=np.where(other.fault > self.fault, other.culprit, self.culprit),
        )
