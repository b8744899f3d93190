"""Score policies on replicates: their risk measure, and how near they are to the probability.

A replicate keeps the constraints if its largest violation g is at most 0. So they hold with
probability p if the p-quantile of g is at most 0. Unlike a count of violations, that quantile tells
how far away a policy is. It is smoothed by averaging the order statistics around it.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.model import total
from ...model.policy import Schedule, as_schedule
from ...model.problem import Problem, as_floats, with_decisions
from ...runtime.blocks import count_rows, take_rows
from ...runtime.fused import Fused
from ...runtime.trees import vector
from ...stochastic.api import guard_derivatives
from ...stochastic.process import Process, sample_path
from ...stochastic.random import keys_of
from ...stochastic.summary import tolerance_of
from ..discretization import INACTIVE, bound_violations
from ..merit import tail_weights
from ..task import DecisionVector, TuningMethod, TuningTask

_NUMBERS_AT_ONCE, _GRADIENT_ROWS = 2**22, 128


def _trial(
    how: tuple[TuningMethod, Process], like: Any, problem: Problem, values: Array, key: Array
) -> tuple[Array, Array, Array]:
    """One replicate: its cost and violations, its fault, and how many events or steps it took.

    The last violation is that of the controls' bounds.
    """
    method, process = how
    arrays, decision_bounds = like
    task = TuningTask(problem, *[jnp.zeros(())] * 4, decision_bounds)  # type: ignore[call-arg]
    schedule: Schedule = as_schedule(problem, DecisionVector(method, task, arrays).policy(values))
    schedule = dataclasses.replace(schedule, readings=method.readings)
    is_free = not method.traits.within_bounds
    run, fault, *_ = sample_path(process, problem, schedule, key, series=is_free)
    problem = with_decisions(problem, schedule.decisions)
    outside = [g.max() for g in bound_violations(problem, run.controls)] if is_free else []
    violations = jnp.maximum(
        vector([*run.violations, vector([INACTIVE, *outside]).max()]), INACTIVE
    )
    return jnp.append(total(run.terms), violations), fault, run.effort


_each_trial = Fused(_trial, static=1, blocks=(256, 65536))


@functools.partial(jax.jit, static_argnums=0)
def _weighted_gradient(
    how: Any, like: Any, problems: Problem, values: Array, keys: Array, weights: Array
) -> Array:
    def weighted(values: Array) -> Array:
        each = jax.vmap(lambda problem, key: _each_trial(how, like, problem, values, key)[0])
        return jnp.sum(weights * each(problems, keys))

    return jax.grad(weighted)(values)


class Sample(NamedTuple):
    """For each scenario, so many replicates of its own. They are numbered from `first`."""

    process: Process
    replicates: int
    first: int


class Score(NamedTuple):
    """Of one policy on one sample. If a replicate failed, the cost is infinite."""

    cost: float
    quantile: float
    spread: float  # of the violation near the quantile, as a standard deviation
    kept: float  # the share of the replicates that keep the constraints
    certain: np.ndarray  # the violations that no replicate may have, beyond their tolerance

    @property
    def excess(self) -> float:
        return float(self.certain.max(initial=0))


@dataclasses.dataclass
class Trials:
    """Runs the policies of one tuning, each of which is a vector as in `DecisionVector`."""

    method: TuningMethod
    task: TuningTask
    arrays: Any  # of any policy of the kind
    tail: float
    probability: float
    seed: int

    def __post_init__(self) -> None:
        self.variables = DecisionVector(self.method, self.task, self.arrays)
        self.is_bounded = np.asarray(self.variables.is_bounded)
        self.count = count_rows(self.task.scenarios)
        model, own = self.task.scenarios.model, float(self.task.tolerance)
        on_state = [model.reads_state(c) for c in model.constraints]
        pairs = zip(model.constraints, on_state, strict=True)
        self.tolerances = np.array([*(tolerance_of(model, c) if s else own for c, s in pairs), own])
        # Chance has no part in the controls of a timetable.
        self.by_chance = np.array([*(s or self.method.traits.is_feedback for s in on_state), False])
        self._like = self.arrays, self.task.decision_bounds

    def vector(self, arrays: Any) -> np.ndarray:
        return np.array(DecisionVector(self.method, self.task, arrays).values, float)

    def keys(self, sample: Sample) -> np.ndarray:
        return keys_of(self.seed, sample.first + np.arange(self.count * sample.replicates))

    def _problems(self, sample: Sample, rows: np.ndarray) -> Problem:
        def spread(x: Any) -> np.ndarray:
            x = np.asarray(x)
            if self.count == 1 or (x == x[:1]).all():
                return np.broadcast_to(x[:1], (len(rows), *x.shape[1:]))
            return x[rows // sample.replicates]

        return jax.tree.map(spread, self.task.scenarios)

    def run(self, sample: Sample, policies: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`_trial` on two axes, the policies and the replicates, with common random numbers."""
        policies, keys = as_floats(np.atleast_2d(policies)), self.keys(sample)
        total, parts = len(policies) * len(keys), []
        at_once = max(_NUMBERS_AT_ONCE // policies.shape[1], 1)
        for first in range(0, total, at_once):
            which, rows = np.divmod(np.arange(first, min(first + at_once, total)), len(keys))
            inputs = self._problems(sample, rows), np.asarray(policies)[which], keys[rows]
            how = self.method, sample.process
            parts.append(_each_trial.map(how, self._like, *inputs, shared=1))
        joined = jax.tree.map(lambda *x: np.concatenate(x), *parts)
        return jax.tree.map(lambda x: x.reshape(len(policies), len(keys), *x.shape[1:]), joined)

    def scores(self, sample: Sample, policies: Any) -> list[Score]:
        numbers, faults, _ = self.run(sample, policies)
        return [self.score_of(*own) for own in zip(numbers, faults, strict=True)]

    def score(self, sample: Sample, policy: np.ndarray) -> Score:
        return self.scores(sample, policy)[0]

    def score_of(self, numbers: np.ndarray, faults: np.ndarray) -> Score:
        beyond = numbers[:, 1:] - self.tolerances
        certain = beyond[:, ~self.by_chance].max(0)
        if faults.any() or not np.isfinite(numbers).all():
            return Score(np.inf, np.inf, 1.0, 0.0, np.ones_like(certain))
        worst = np.sort(beyond[:, self.by_chance].max(1, initial=INACTIVE))
        cost = self.cost_weights(numbers[:, 0]) @ numbers[:, 0]
        low, high = np.quantile(worst, 1 - np.minimum((1 - self.probability) * _AROUND, 0.99))
        spread = max(high - low, 1e-2 * worst.std(), 1e-4)
        quantile = _window(len(worst), self.probability) @ worst
        return Score(float(cost), float(quantile), spread, float(np.mean(worst <= 0)), certain)

    def cost_weights(self, costs: Any) -> Any:
        order, weights = tail_weights(costs.astype(float), 1 / (len(costs) * self.tail))
        return weights[np.argsort(order)]

    def gradients(self, sample: Sample, policy: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Of the cost, the quantile and each certain violation, from the `numbers` of `run`."""
        beyond, rows = numbers[:, 1:] - self.tolerances, np.arange(len(numbers))
        masked = np.where(self.by_chance, beyond, -np.inf)
        window = _window(len(rows), self.probability)[np.argsort(np.argsort(masked.max(1)))]
        wanted = [
            (self.cost_weights(numbers[:, 0]), 0 * rows),
            (window * self.by_chance.any(), 1 + masked.argmax(1)),
        ]
        for k in np.flatnonzero(~self.by_chance):
            is_worst = (rows == beyond[:, k].argmax()) & (numbers[:, 1 + k] > INACTIVE)
            wanted.append((1.0 * is_worst, 0 * rows + 1 + k))
        keys, found = self.keys(sample), np.zeros((len(wanted), len(policy)))
        how = self.method, sample.process
        for gradient, (weights, columns) in zip(found, wanted, strict=True):
            # Only the replicates that count are differentiated.
            used = np.flatnonzero(weights > 1e-14)
            for first in range(0, len(used), _GRADIENT_ROWS):
                some = used[first : first + _GRADIENT_ROWS]
                own = np.zeros((_GRADIENT_ROWS, numbers.shape[1]))
                own[np.arange(len(some)), columns[some]] = weights[some]
                some = np.resize(some, _GRADIENT_ROWS)
                inputs = self._problems(sample, some), as_floats(policy), keys[some], as_floats(own)
                gradient += np.asarray(_weighted_gradient(how, self._like, *inputs))
        return found

    def has_gradients(self, policy: np.ndarray) -> bool:
        """Whether those of the diffusion's paths are those of its mean."""
        problem, process = take_rows(self.task.scenarios, 0), Process("diffusion")
        if self.method.traits.is_discontinuous or problem.model.level_specs:
            return False
        if not problem.model.jump_inputs("t", *problem.model.base.compartments):
            return True

        def guarded(values: Array) -> Array:
            schedule = as_schedule(problem, self.variables.policy(values))
            moving = jax.tree.leaves(guard_derivatives(process, problem, schedule)[1])
            return total([jnp.sum(x) for x in moving])

        tangent = jax.jvp(guarded, (as_floats(policy),), (as_floats(np.ones_like(policy)),))[1]
        return bool(np.isfinite(tangent))


_AROUND = np.array([2.5, 0.4])  # of the share that may fail: about a standard deviation apart


@functools.lru_cache(16)
def _window(count: int, probability: float) -> np.ndarray:
    """The weight of each order statistic in the smoothed quantile."""
    half = max(0.8 * min(probability, 1 - probability), 1 / count)
    weights = np.maximum(1 - (((np.arange(count) + 0.5) / count - probability) / half) ** 2, 0)
    return weights / weights.sum()
