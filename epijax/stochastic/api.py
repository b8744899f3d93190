"""`simulate` under chance: the checks of its options, for one scenario and for a sweep's."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..configuration import is_staging, is_traced
from ..errors import InputError
from ..model.model import INITIAL_TIME, Model, base_name
from ..model.policy import Schedule, as_schedule
from ..model.problem import Problem, with_decisions, with_fields
from ..model.pulses import as_pulses, with_pulse_term
from ..runtime.blocks import repeat_rows, take_rows
from ..scenarios.job import Batch, is_one_each
from .messages import in_fractions
from .outputs import ReplicateOutputs
from .process import Process
from .replicates import Detail, Draws, run_replicates, traced_replicates
from .result import StochasticResult


def refuse_without_chance(**options: Any) -> None:
    """For options that mean nothing unless `stochastic` is set."""
    for name in (name for name, value in options.items() if value is not None):
        raise InputError(
            f'{name}: this is for runs under chance. Add stochastic="exact", "binomial" or '
            '"diffusion", or leave it unset.'
        )


def check_process(problem: Problem, stochastic: Any, steps: Any = None) -> Process:
    """Check that `problem` can be run under chance, as far as its numbers are known."""
    process = Process.of(problem.model, stochastic, steps)
    if not is_traced(problem) and (complaint := in_fractions(problem)):
        raise InputError(f"stochastic: {complaint}")
    return process


def simulate_by_chance(
    process: Process,
    problem: Problem,
    schedule: Schedule,
    draws: Draws,
    keep: Sequence[str] | None = None,
) -> StochasticResult:
    """The replicates of one scenario."""
    detail = Detail.SERIES if keep is None else ReplicateOutputs.of(problem.model, keep).detail
    if is_traced((problem, schedule)) or is_staging():
        guarded = guard_derivatives(process, problem, schedule)
        found = traced_replicates(process, *guarded, draws, detail)
    else:
        found = take_rows(
            run_replicates(process, repeat_rows(problem, 1), schedule, draws, detail), 0
        )
    problem = with_pulse_term(with_decisions(problem, schedule.decisions), schedule.pulses)
    return StochasticResult(problem, *found, process)


def simulate_batch_by_chance(
    batch: Batch, process: Process, policy: Any, pulses: Any, draws: Draws
) -> StochasticResult:
    """Those of a sweep's scenarios, which share their random numbers."""
    problem, pulses = batch.problem, as_pulses(batch.problem, pulses)
    own = tuple(getattr(policy, "pulses", ()))
    if batch.same_horizon and not is_one_each(policy, batch.scenarios):
        policy = as_schedule(problem, policy)
    detail = Detail.SERIES if batch.series else Detail(batch.each_replicate)
    found = run_replicates(
        process, batch.scenarios, policy, draws, detail, pulses, batch.block, batch.advance
    )
    scenarios = with_pulse_term(batch.scenarios, (*own, *pulses))
    if found[1] is not None and found[1].run.decisions:
        taken = (x[:, 0] for x in found[1].run.decisions)
        scenarios = with_decisions(
            scenarios, dict(zip(problem.model.decisions, taken, strict=True))
        )
    return StochasticResult(scenarios, *found, process, _varied=batch.varied)


def guard_derivatives(
    process: Process, problem: Problem, schedule: Schedule
) -> tuple[Problem, Schedule]:
    """The same, with no derivative where that of a path would not be that of the mean."""

    def guarded(tree: Any, is_discrete: bool = False) -> Any:
        guard = functools.partial(_without_derivative, is_discrete)
        return jax.tree.map(lambda x: guard(x) if _is_traced_real(x) else x, tree)

    model = problem.model
    if process.method != "diffusion" or model.jump_inputs(*model.base.compartments):
        return guarded((problem, schedule), process.method != "diffusion")
    if not (dates := _dates(model)):
        return problem, schedule

    def some(named: dict[str, Any]) -> dict[str, Any]:
        return {k: guarded(x) if base_name(k) in dates else x for k, x in named.items()}

    named: Any = {"values": some(schedule.values), "decisions": some(schedule.decisions)}
    own = dataclasses.replace(schedule, time=guarded(schedule.time), **named)
    return with_fields(problem, parameters=some(dict(problem.parameters))), own


def _dates(model: Model) -> set[str]:
    """The names that move a jump in time, at which a step is cut without a derivative."""
    read = model.jump_inputs("t") - {own.key for own in model.series.values()}
    return read | {INITIAL_TIME} if read else read


def _is_traced_real(x: Any) -> bool:
    return is_traced(x) and jnp.issubdtype(x.dtype, jnp.floating)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _without_derivative(is_discrete: bool, x: Array) -> Array:
    return x


@_without_derivative.defjvp
def _no_derivative(is_discrete: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    if is_discrete:
        raise InputError(
            'whole people have no derivative. Use stochastic="diffusion" under jax.grad.'
        )
    return primals[0], tangents[0] * np.nan
