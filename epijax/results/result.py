"""`Result`: what `simulate`, `optimize` and `sweep` return."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..configuration import is_traced
from ..errors import InputError
from ..integrate.rollout import Rollout
from ..model.policy import Stepwise
from ..model.problem import with_decisions
from ..status import Status
from .base import PytreeResult, concrete, is_batch, swept, varied
from .dataset import SUMMARIES
from .export import full_dataset, table_by_scenario, table_by_time
from .messages import INTERRUPTED, explain, explain_levels, explain_unfinished
from .trajectory import Trajectory

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

    from ..optimality.arcs import Arc


class Result(PytreeResult):
    """The outcome of a simulation or an optimisation.

    From a sweep or `jax.vmap`, every field has a scenario axis first, and `result[k]` is
    scenario k. A failure is a value: look at `ok`, `status` and `message`.

    Attributes:
        iterations: How many the optimiser took. None for a simulation.
        relaxed_cost: If a control has levels, the cost of the optimum without them.

    Example:
        >>> import epijax as ej
        >>> run = ej.simulate(ej.models.sir_icu(), {"v": 0.01})
        >>> print(run.status, f"{run.terms['effort']:.2f}", run.trajectory["I"].shape)
        ok 4.00 (251,)
    """

    _run: Rollout
    _code: Any
    iterations: Any = None
    _kkt_point: Any = None  # the solver's last iterate for one plan, with its multipliers
    _optima: "Result | None" = None
    _note: str = eqx.field(static=True, default="")
    relaxed_cost: Any = eqx.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.problem = with_decisions(self.problem, self.decisions)

    @property
    def decisions(self) -> dict[str, Array]:
        """The value of each decision. The result's `problem` has them among its parameters."""
        return dict(zip(self.problem.model.decisions, self._run.decisions, strict=False))

    @property
    def message(self) -> Any:
        """What happened, in a sentence, with the remedy for a failure."""
        if np.ndim(self.status):
            return [self[k].message for k in range(len(self))]
        text = explain(self.problem, self._run, Status(int(self._code)), is_optimized(self))
        if self._code == Status.NOT_CONVERGED and INTERRUPTED in self._note:
            text = explain_unfinished(self.problem, self._run)
        if self.relaxed_cost is not None and self.ok:
            text = explain_levels(self.problem, self._run, self.status, float(self.relaxed_cost))
        return f"{text} {self._note}".strip()

    @property
    def cost(self) -> Array:
        """The sum of the terms."""
        return sum(self._run.terms, 0.0 * self._code)

    @property
    def terms(self) -> dict[str, Array]:
        """Each named part of the cost."""
        names = (term.name for term in self.problem.model.terms)
        return dict(zip(names, self._run.terms, strict=True))

    @property
    def violations(self) -> dict[str, Array]:
        """The most by which each constraint is exceeded, as a share of its bound.

        A negative value is slack. Times between the grid's points count too.
        """
        names = (constraint.name for constraint in self.problem.model.constraints)
        return dict(zip(names, self._run.violations, strict=True))

    @property
    def max_violation(self) -> Array:
        """The largest of `violations`, or 0 if every constraint is satisfied."""
        maximum: Any = jax.numpy.maximum if is_traced(self._run) else np.maximum
        return functools.reduce(maximum, self._run.violations, 0.0 * self._code)

    @property
    def trajectory(self) -> Trajectory:
        """The series over time. `trajectory[name]` is any of them."""
        return Trajectory(self.problem, self._run)

    @property
    def policy(self) -> Stepwise:
        """The controls and decisions, which `simulate` runs and `optimize` starts from."""
        run = self._run.applied or self._run
        controls = dict(zip(self.problem.model.controls, run.controls, strict=True))
        pulses = self._run.pulses.pulses if self._run.pulses else ()
        return Stepwise(run.time, controls, pulses=pulses, decisions=self.decisions)

    @property
    def scenarios(self) -> dict[str, Array]:
        """The values that a sweep varied."""
        return swept(self)

    @property
    def arcs(self) -> "dict[str, list[Arc]]":
        """For each control, its arcs as `(kind, start, end)`. See `epijax.pontryagin`."""
        from ..optimality.api import arcs_of

        return arcs_of(self)

    def describe(self) -> str:
        """The plan in plain words, a line for each control and each decision."""
        from ..optimality.api import describe

        return describe(self)

    @property
    def sensitivities(self) -> dict[str, float]:
        """The optimal cost's derivative in each parameter; NaN where there is none to trust."""
        from ..optimality.api import sensitivities

        return sensitivities(self)

    @property
    def optima(self) -> "Result":
        """The distinct local optima that `optimize` found, cheapest first, on the grid."""
        if self._optima is None:
            raise InputError(
                "only one plan from several starts has optima, if its controls have no levels. "
                "Call optimize on this scenario, without start."
            )
        return self._optima

    def to_dataframe(self) -> "pd.DataFrame":
        """One row for each time or, for a sweep, one row for each scenario."""
        result = concrete(self)
        if not is_batch(result):
            return table_by_time(result.problem, result._run)
        summaries = {n: getattr(result, n) for n in ("status", "cost", "terms", "max_violation")}
        summaries |= {"decisions": result.decisions, **result._relaxation()}
        if result.problem.free_horizon:
            summaries["end"] = result._run.time[:, -1]
        return table_by_scenario(varied(result), summaries | result._further_summaries())

    def to_xarray(self) -> "xr.Dataset":
        """Everything, labelled by time and scenario.

        Where the scenarios' times differ, series run along `step`, and `time` has both dimensions.
        What differs between groups has the dimension `group`, and `I_total` is the whole of `I`.
        """
        result = concrete(self)
        summaries = {name: x for name in SUMMARIES if (x := getattr(result, name)) is not None}
        summaries |= result._relaxation() | result._further_summaries()
        return full_dataset(result.problem, result._run, summaries, varied(result))

    def _relaxation(self) -> dict[str, Any]:
        return {} if self.relaxed_cost is None else {"relaxed_cost": self.relaxed_cost}

    def _further_summaries(self) -> dict[str, Any]:
        """What a subclass adds to the tables: one number for each scenario."""
        return {}

    def plot(self, kind: str | None = None, **options: Any) -> "Figure":
        """Draw it. The figure belongs to pyplot, so notebooks and `plt.show()` display it.

        Args:
            kind: For one scenario, "overview" (the default), or its parts "states", "controls" and
                "costs"; or "ages", the density over age and time, which takes `log=False` for a
                linear scale. For many, "fan" (the default) or "heatmap".
            **options: Every kind takes the layout: `title`, `size` (width and height in inches),
                `columns`, `panels`, and `axes`, one Matplotlib Axes of your own for each panel.
                `panels` names compartments, constraints and controls, or "states", "constraints",
                "controls" and "cost".
                "overview", "states" and "costs" take `baseline=False` to leave doing nothing out.
                "fan" takes `names`, the series to show, and `bands`, the shares of the scenarios
                to shade. "heatmap" takes `x` and `y`, two varied parameters, and `value`: "cost",
                "max_violation", "relaxed_cost", or the name of a term, a constraint or a decision.
        """
        from ..plotting.kinds import plot

        return plot(self, kind, **options)


def rollout_of(result: Result) -> Rollout:
    """The numbers behind a result, with every state of a model that is split."""
    return result._run


def kkt_point_of(result: Result) -> Any:
    """The interior-point method's last iterate, if the result is one plan from `optimize`."""
    return result._kkt_point


def with_note(result: Result, note: str) -> Result:
    """`result`, with one more sentence in its message."""
    return dataclasses.replace(result, _note=f"{result._note} {note}".strip())


def has_optima(result: Result) -> bool:
    """Whether several starts were tried."""
    return result._optima is not None


def is_optimized(result: Result) -> bool:
    """Whether `result` comes from the optimiser, and not from a simulation."""
    return result.iterations is not None


def check_single(result: Result, if_traced: str) -> Result:
    """`result`, if it is one scenario with plain numbers. `if_traced` is the complaint for that."""
    if not isinstance(result, Result):
        raise InputError(f"expected a result of optimize or simulate, not {type(result).__name__}.")
    if is_traced(result):
        raise InputError(if_traced)
    if np.ndim(result.ok):
        raise InputError("this result has many scenarios. Pick one, as in plans[0].")
    return result
