"""Run a plan for each of many scenarios, on times that may end in empty intervals."""

from typing import Any

import jax
import numpy as np

from ..declaration.policies import Schedule
from ..declaration.problem import Problem, as_floats, is_valid
from ..integrate.attempt import Integrator
from ..integrate.rollout import Rollout, rollout
from ..runtime.fused import Fused
from ..status import Status


def courses(
    many: Problem,
    time: np.ndarray,
    controls: dict[str, np.ndarray],
    block: int | None = None,
    readings: tuple[Any, ...] = (),
) -> tuple[Rollout, np.ndarray, tuple[np.ndarray, ...]]:
    """Each scenario's run and its status, and the formulas in `readings` at its last time.

    Controls that are left out rest. The terms of an invalid run are not voided.
    """
    count = len(many.horizon)
    inputs = as_floats((many, np.broadcast_to(time, (count, time.shape[-1])), controls))
    return _course.map(readings, *inputs, block=block)


def _one(readings: tuple[Any, ...], problem: Problem, time: Any, controls: dict[str, Any]) -> Any:
    model, parameters = problem.model, problem.parameters
    outcome = rollout(Integrator(), problem, Schedule(time, controls))
    code = jax.numpy.select(
        [~is_valid(problem) | ~outcome.finite, ~outcome.accurate],
        [int(Status.INVALID), int(Status.INACCURATE)],
        int(Status.OK),
    )
    state, rest = [x[-1] for x in outcome.states], model.setting("rest", parameters)
    return outcome, code, tuple(map(model.scope(parameters, time[-1], state, rest).of, readings))


_course = Fused(_one, static=1)


def by_name(problem: Problem, plan: np.ndarray) -> dict[str, np.ndarray]:
    """Each control of a plan that has them on its last axis."""
    return dict(zip(problem.model.controls, np.moveaxis(plan, -1, 0), strict=True))
