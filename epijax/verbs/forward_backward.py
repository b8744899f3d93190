"""`optimize(method="forward-backward")`."""

import dataclasses
from typing import Any

import numpy as np

from ..declaration.problem import Problem
from ..declaration.ranges import settings
from ..errors import InputError
from ..evidence.examine import lay_out
from ..evidence.forward_backward import forward_backward
from ..evidence.prices import Prices
from ..optimization.ipm.verification import usual_accuracy
from ..results.result import Result
from ..status import Status
from .simulate import simulate
from .starts import as_start

_MOST_STEPS = 2**16


def optimize_by_sweeps(problem: Problem, start: Any) -> Result:
    """Sweep on ever finer steps, until the replay confirms the cost."""
    model = problem.model
    if model.constraints or model.terms_of("peak") or problem.earliest_end is not None:
        raise InputError(
            "the forward-backward sweep cannot keep constraints, and takes no peak cost or free "
            "horizon. Use the method 'interior-point'."
        )
    low, high, rest = (settings(problem, which) for which in ("min", "max", "rest"))
    controls = np.asarray(as_start(problem, start).controls)
    controls = np.clip(np.where(np.isnan(controls), rest, controls), low, high)
    run = simulate(problem, dict(zip(model.controls, controls.T, strict=True)))
    if not run.ok:
        return dataclasses.replace(run, iterations=np.int32(0))
    pieces, sweeps, code = 1, 0, Status.INACCURATE
    while pieces * problem.intervals <= _MOST_STEPS:
        layout, _, padded = lay_out(run._run, Prices.none(), pieces)
        swept = forward_backward(problem, layout, padded)
        sweeps, pieces = sweeps + int(swept.sweeps), 4 * pieces
        if not np.isfinite(swept.cost):
            continue
        controls = np.asarray(swept.controls)[: problem.intervals]
        run = simulate(problem, dict(zip(model.controls, controls.T, strict=True)))
        size = sum(abs(term) for term in run.terms.values())
        if run.ok and abs(run.cost - swept.cost) <= usual_accuracy() * size:
            code = Status.OPTIMAL if swept.converged else Status.NOT_CONVERGED
            break
    return dataclasses.replace(run, _code=np.int32(code), iterations=np.int32(sweeps))
