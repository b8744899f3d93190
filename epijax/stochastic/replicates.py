"""Run the replicates of one scenario or of many, and keep as much of them as is wanted."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from ..checks import check_int
from ..model.policy import Schedule, Stepwise, as_schedule
from ..model.problem import Problem
from ..runtime.blocks import count_rows, set_rows, take_rows
from ..runtime.fused import Fused
from ..runtime.trees import Static, split_static
from .process import Process, Replicate, sample_path
from .propensities import Fault
from .random import RESERVED, keys_of
from .summary import ReplicateSummary

T = TypeVar("T")

REPLICATES = 1000
_ROWS_AT_ONCE = 2**15  # where only summaries are kept
_REFINEMENTS = 3  # of the diffusion's steps, each by a factor of 4


class Detail(enum.IntEnum):
    """How much is kept."""

    SUMMARIES = 0
    NUMBERS = 1  # each replicate's costs, violations and time of extinction
    SERIES = 2


class Draws(NamedTuple):
    """Which replicates to run: `replicates` of them, numbered from `first`.

    An array for `first` gives each scenario replicates of its own. Otherwise they share them.
    """

    replicates: int
    seed: int
    first: Any = 0

    @classmethod
    def of(cls, replicates: Any, seed: Any) -> "Draws":
        """Check the options."""
        count = REPLICATES if replicates is None else replicates
        return cls(
            check_int("replicates", count, 1, RESERVED),
            check_int("seed", 0 if seed is None else seed, 0, 2**32 - 1),
        )


class ReplicateOptions(NamedTuple):
    """What decides the compiled code."""

    process: Process
    shared: Static  # of the policy and the pulses
    series: bool


def _replicate(
    options: ReplicateOptions, arrays: Any, problem: Problem, own: Stepwise | None, key: Any
) -> Replicate:
    policy, pulses = options.shared.join(arrays)
    if not isinstance(policy, Schedule):
        policy = as_schedule(problem, policy if own is None else own)
    return sample_path(options.process, problem, policy.with_pulses(pulses), key, options.series)


_each_replicate = Fused(_replicate, static=1, blocks=(256, 65536))
Sampled = tuple[ReplicateSummary, Replicate | None]


def traced_replicates(
    process: Process, problem: Problem, schedule: Schedule, draws: Draws, detail: Detail
) -> Sampled:
    """Those of one scenario, under any of JAX's transformations."""
    arrays, static = split_static((schedule, ()))
    options = ReplicateOptions(process, static, detail == Detail.SERIES)
    keys = keys_of(draws.seed, draws.first + np.arange(draws.replicates))
    each = jax.vmap(lambda key: _each_replicate(options, arrays, problem, None, key))(keys)
    return ReplicateSummary.of(problem.model, each), each if detail else None


def run_replicates(
    process: Process,
    scenarios: Problem,
    policy: Any,
    draws: Draws,
    detail: Detail,
    pulses: Any = (),
    block: int | None = None,
    advance: Callable[[float], None] = lambda finished: None,
) -> Sampled:
    """Those of many scenarios: each array has the scenarios first, and then the replicates.

    Args:
        policy: A `Schedule`, any policy for all the scenarios, or a `Stepwise` with one for each.
        advance: Is told how many more scenarios have finished.
    """
    plans = policy if isinstance(policy, Stepwise) and policy.time.ndim == 2 else None
    arrays, static = split_static((policy if plans is None else None, pulses), eqx.is_array_like)
    firsts = np.broadcast_to(draws.first, count_rows(scenarios))

    def run(process: Process, rows: Any, numbers: np.ndarray, counts: bool) -> Sampled:
        keys = keys_of(draws.seed, firsts[rows, None] + numbers)
        rows = slice(None) if len(rows) == len(firsts) else rows  # a slice makes no copies
        own = jax.tree.map(
            lambda x: _repeated(x, len(numbers)), take_rows((scenarios, plans), rows)
        )
        each = _each_replicate.map(
            ReplicateOptions(process, static, detail == Detail.SERIES),
            *(arrays, *own, keys.reshape(-1, 2)),
            shared=1,
            block=block,
            seen=lambda done: advance(counts * len(done.fault) / draws.replicates),
        )
        each = jax.tree.map(lambda x: x.reshape(*keys.shape[:2], *x.shape[1:]), each)
        return ReplicateSummary.of(scenarios.model, each), each if detail else None

    def run_all(process: Process, rows: Any, counts: bool) -> Sampled:
        if detail:
            return run(process, rows, np.arange(draws.replicates), counts)
        parts, at_once = [], max(_ROWS_AT_ONCE // draws.replicates, 1)
        for some in np.split(rows, range(at_once, len(rows), at_once)):
            total = None
            for first in range(0, draws.replicates, _ROWS_AT_ONCE):
                numbers = np.arange(first, min(first + _ROWS_AT_ONCE, draws.replicates))
                part = run(process, some, numbers, counts)[0]
                total = total.joined(part) if total else part
            parts.append(total)
        return jax.tree.map(lambda *x: np.concatenate(x), *parts), None

    return in_fine_steps(process, scenarios, run_all, lambda found: found[0].fault)


def in_fine_steps(
    process: Process,
    scenarios: Problem,
    run: Callable[[Process, np.ndarray, bool], T],
    faults: Callable[[T], np.ndarray],
) -> T:
    """`run(process, rows, is_first)` for all scenarios, and again where the diffusion was coarse.

    All of a scenario's replicates run again, since a choice among them would bias the sample.
    """
    found = run(process, np.arange(count_rows(scenarios)), True)
    for _ in range(_REFINEMENTS * (process.method == "diffusion" and process.steps is None)):
        if len(coarse := np.flatnonzero(faults(found) == Fault.COARSE)):
            process = dataclasses.replace(process, steps=4 * process.diffusion_steps(scenarios))
            set_rows(found, coarse, run(process, coarse, False))
    return found


def _repeated(rows: np.ndarray, times: int) -> np.ndarray:
    """Each row so many times, without a copy if all are one."""
    if len(rows) == 1 or not rows.strides[0]:
        return np.broadcast_to(rows[:1], (len(rows) * times, *rows.shape[1:]))
    return np.repeat(rows, times, 0)
