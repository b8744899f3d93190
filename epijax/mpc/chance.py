"""The closed loop whose true system is the stochastic process.

At each solve a replicate is run again from time 0 with its own random numbers. The past controls
are the same, so it retraces its path and then draws further numbers. It is thus one unbroken
process, and meets the same numbers as in `simulate`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..integrate.rollout import Rollout
from ..model.formula import Formula
from ..model.policy import Schedule
from ..model.problem import Problem, as_floats
from ..runtime.blocks import count_rows, take_rows
from ..runtime.fused import Fused
from ..stochastic.process import Process, Replicate, sample_path
from ..stochastic.random import keys_of
from ..stochastic.replicates import Detail, Draws, in_fine_steps
from .closed_loop import ClosedLoop

_ROWS_AT_ONCE = 4096

# The replicates, and for each whether each solve failed, and whether it was relaxed.
Loops = tuple[Replicate, np.ndarray, np.ndarray]


def _sampled_row(
    options: tuple[Process, tuple[Formula, ...]], problem: Problem, time: Any, plan: Any, key: Any
) -> Any:
    (process, readings), model, parameters = options, problem.model, problem.parameters
    one = sample_path(process, problem, Schedule(time, plan), key)
    state, rest = [x[-1] for x in one.run.states], model.setting("rest", parameters)
    seen = tuple(map(model.scope(parameters, time[-1], state, rest).of, readings))
    return one.run, one._replace(run=None), seen  # type: ignore[arg-type]


_sample_plan = Fused(_sampled_row, static=1)


@dataclasses.dataclass
class StochasticLoop(ClosedLoop):
    """Each row is a replicate. The `code` of a run is the rest of its `Replicate`."""

    process: Process
    keys: np.ndarray

    def _simulate(
        self, truth: Problem, time: np.ndarray, controls: Any, readings: tuple[Formula, ...]
    ) -> tuple[Rollout, Any, tuple[np.ndarray, ...]]:
        rows = as_floats((truth, np.broadcast_to(time, (len(self.keys), len(time))), controls))
        return _sample_plan.map((self.process, readings), *rows, self.keys, block=self.block)


def replan_replicates(
    loop: ClosedLoop,
    solve_at: Sequence[int],
    process: Process,
    draws: Draws,
    detail: Detail,
    advance: Callable[[float], None],
) -> Loops:
    """Each array has the scenarios first, and then replicates that no other scenario shares.

    `advance` is told of the progress, which adds up to the number of solves in one replicate.
    """
    count, each = count_rows(loop.truth), draws.replicates

    def run(process: Process, numbers: np.ndarray, share: float) -> Loops:
        planner, truth = take_rows((loop.planner, loop.truth), numbers // each)
        fields = vars(loop) | {"planner": planner, "truth": truth}
        own = StochasticLoop(**fields, process=process, keys=keys_of(draws.seed, numbers))
        run, rest, failed, relaxed = own.run(solve_at, lambda: advance(share * len(numbers)))
        if detail < Detail.SERIES:
            time, states = jax.tree.map(lambda x: x[:, -1:].copy(), (run.time, run.states))
            controls = tuple(u[:, :0].copy() for u in run.controls)
            run = run._replace(time=time, states=states, controls=controls)
        return rest._replace(run=run), failed, relaxed

    def run_all(process: Process, scenarios: np.ndarray, is_first: bool) -> Loops:
        share = is_first / (count * each)
        numbers = (scenarios[:, None] * each + np.arange(each)).ravel()
        chunks = np.array_split(numbers, -(-len(numbers) // _ROWS_AT_ONCE))
        return jax.tree.map(
            lambda *x: np.concatenate(x).reshape(len(scenarios), each, *x[0].shape[1:]),
            *(run(process, chunk, share) for chunk in chunks),
        )

    def worst(found: Loops) -> np.ndarray:
        return np.max(found[0].fault, 1)

    return in_fine_steps(process, loop.truth, run_all, worst)
