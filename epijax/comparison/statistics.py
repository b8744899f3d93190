"""What is kept of each policy's runs, and statistics over scenarios that are equally likely.

Statistics take an array with a row for each independent draw. The replicates of one scenario share
a row, since they are not independent draws of the scenario.
"""

from typing import Any, NamedTuple

import numpy as np

from ..model.control_bounds import leaves_bounds
from ..results.base import code_of
from ..results.messages import broken_rules
from ..results.result import Result, rollout_of
from ..runtime.blocks import take_rows
from ..status import Status
from ..stochastic.summary import NORMAL_95, Estimate, proportion


class RunScores(NamedTuple):
    """The numbers that are kept of each run: by scenario and, within that, by replicate."""

    code: np.ndarray
    cost: np.ndarray  # NaN where the run failed
    violations: np.ndarray  # (runs, constraints)
    violated: np.ndarray  # whether each of those exceeds the tolerance, or the run failed
    out_of_bounds: np.ndarray  # whether a control left its bounds
    off_levels: np.ndarray  # whether one broke its levels or their rules
    extinct: np.ndarray | None = None  # under chance, 1 or 0; NaN if nobody counts as infected

    @classmethod
    def of(cls, result: Result, tolerance: Any) -> "RunScores":
        """`tolerance` is one for all constraints, or one for each."""
        run, code = rollout_of(result), np.asarray(code_of(result))
        violations, failed = np.reshape(run.violations, (-1, len(code))).T, code > Status.INFEASIBLE
        violated = ~(violations <= tolerance) | failed[:, None]
        outside = np.asarray(leaves_bounds(result.problem, run.time, run.controls).any(-1))
        cost = np.where(failed, np.nan, result.cost)
        return cls(code, cost, violations, violated, outside, _off_levels(result, ~failed))

    @property
    def ran(self) -> np.ndarray:
        """The run of an infeasible plan counts too: it only violates a constraint."""
        return self.code <= Status.INFEASIBLE

    @property
    def broken(self) -> np.ndarray:
        return self.violated.any(1) | self.out_of_bounds | self.off_levels | ~self.ran


def _off_levels(result: Result, ran: np.ndarray) -> np.ndarray:
    found, run = np.zeros(len(ran), bool), rollout_of(result)
    if result.problem.model.level_specs:
        for k in np.flatnonzero(ran):
            problem, time, controls = take_rows((result.problem, run.time, run.controls), k)
            found[k] = bool(broken_rules(problem, run._replace(time=time, controls=controls)))
    return found


class PolicyEntry(NamedTuple):
    scores: RunScores
    tuned_on: np.ndarray  # whether the policy was tuned on each scenario
    samples: list[Result]  # a few whole runs, for the figure
    notes: list[str]


def mean_and_error(values: np.ndarray) -> tuple[float, float]:
    """The mean of the values that are not NaN, and its standard error.

    That is the error of a ratio in a cluster sample: Cochran, "Sampling Techniques", chapter 9.
    """
    values = np.asarray(values, float).reshape(len(values), -1)
    if not (known := ~np.isnan(values)).any():
        return np.nan, np.nan
    # Measured from one of them, equal values have no error from rounding.
    shifted, draws = values - values[known][0], known.any(1).sum()
    residuals = np.nansum(shifted - shifted[known].mean(), 1) / known.sum()
    error = np.sqrt(np.sum(residuals**2) * draws / (draws - 1)) if draws > 1 else np.nan
    return float(values[known].mean()), float(error)


def rate_with_interval(happened: np.ndarray) -> Estimate:
    """How often something happened, and Wilson's 95% interval at the effective sample size.

    That size lies between the number of rows and the number of runs, by how much the rows differ.
    A rare scenario may be missing from the sample, so their spread is taken with about two more
    rows in which it never happens and two in which it always does, after Agresti and Coull.
    """
    shares = happened.reshape(len(happened), -1).mean(1)
    padded, weights = np.append(shares, [0, 1]), np.append(shares * 0 + 1, [NORMAL_95**2 / 2] * 2)
    centre = np.average(padded, weights=weights)
    spread = np.average((padded - centre) ** 2, weights=weights)
    size = np.clip(len(shares) * centre * (1 - centre) / spread, len(shares), happened.size)
    return Estimate(float(shares.mean()), *map(float, proportion(shares.mean() * size, size)[1:]))
