"""`ValueFunction`: what `value_function` returns."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.policy import Feedback, PolicyLike
from ..model.problem import Problem
from ..results.base import BaseResult
from ..results.dataset import Labels, Variable, as_dataset
from ..results.result import Result
from ..status import TOLERANCE, Status
from .error_estimate import PointValue, TwoGridSolution
from .solution import GridFeedback
from .system import as_states, broadcast

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


class Gap(NamedTuple):
    """The optimality gap of a plan.

    Attributes:
        cost: That of the plan.
        optimum: The value at the initial state.
        distance: `cost - optimum`. It is NaN if the plan violates a constraint.
        error: An estimate of the optimum's error, and so of the distance's.
        message: The comparison in words.
    """

    cost: float
    optimum: float
    distance: float
    error: float
    message: str


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ValueFunction(BaseResult):
    """The least cost from every state. Methods take states by name, and the time as `t`.

    A state that is left out has its initial value. `ok`, `status` and `message` are those of the
    initial state. The status is "ok", "infeasible", "inaccurate" or "not_converged".
    """

    _solution: TwoGridSolution

    @property
    def problem(self) -> Problem:
        """The problem that was solved."""
        return self._solution.fine.system.problem

    @property
    def states(self) -> tuple[str, ...]:
        """The independent compartments, in the order of their declaration."""
        return self._solution.fine.system.states

    @property
    def policy(self) -> Feedback:
        """The optimal feedback, for `simulate` to run and for `optimize` to start from."""
        return GridFeedback(self._solution.fine)

    def __call__(self, /, *, t: ArrayLike = 0.0, **states: ArrayLike) -> np.ndarray:
        """The value at numbers or arrays: infinite if not viable, and NaN if unknown."""
        x, time = as_states(self._solution.fine.system, states), self._solution.times(t)
        broadcast([x[..., 0], time])
        return self._solution.value(x, time)[()]

    def viable(self, /, *, t: ArrayLike = 0.0, **states: ArrayLike) -> np.ndarray:
        """Whether some plan is known to satisfy every constraint from these states."""
        return np.isfinite(self(t=t, **states))

    def at(self, /, *, t: float = 0.0, **states: float) -> PointValue:
        """One state's value, its error, the time at which the feedback stops, and a status."""
        x, time = as_states(self._solution.fine.system, states), self._solution.times(t)
        if x.ndim > 1 or time.ndim:
            raise InputError("at takes one state. For arrays, call the value function itself.")
        return self._solution.at(x, float(time))[1]

    @property
    def _code(self) -> Status:
        return self._solution.initial[0]

    @property
    def message(self) -> str:
        """The value at the initial state and its error, or the remedy for a failure."""
        return self._solution.initial[1].message

    def gap(self, plan: Result | PolicyLike) -> Gap:
        """How much more a result or a policy costs on this problem than the global optimum.

        On an infinite horizon, the value at the plan's final state is added to its cost.
        """
        from ..simulation.api import simulate

        run = simulate(self.problem, plan.policy if isinstance(plan, Result) else plan)
        fine, best = self._solution.fine, self._solution.initial[1]
        cost, error = float(run.cost), best.error
        feasible = bool(run.ok) and float(run.max_violation) <= TOLERANCE
        if fine.infinite and feasible:
            last = {name: float(run.trajectory.states[name][-1]) for name in self.states}
            for name, axis in zip(self.states, fine.grid.axes, strict=True):
                # A feasible plan may end below 0 by the tolerance, and so outside the grid.
                if -TOLERANCE * axis.nodes[-1] < last[name] < 0 == axis.nodes[0]:
                    last[name] = 0.0
            after = self.at(**last)
            cost, error, feasible = cost + after.value, error + after.error, after.value != np.inf
        distance = cost - best.value if feasible else np.nan
        if not feasible:
            message = "The plan violates a constraint or fails to run, so it cannot be compared."
        elif not self.ok or np.isnan(distance):
            message = f"The gap is unknown. {(after if self.ok else best).message}"
        elif distance > error:
            message = (
                f"The plan costs {distance:.3g} more than the global optimum, give or take "
                f"{error:.2g}. Start optimize from the value function's policy."
            )
        elif distance < -error:
            message = (
                f"The plan costs {-distance:.3g} less than the grid's optimum, so the error of "
                f"{error:.2g} is understated, unless the plan switches within a control "
                "interval. Use more points or intervals."
            )
        else:
            message = f"The plan is a global optimum, to within the grid's error of {error:.2g}."
        return Gap(cost, best.value, distance, error, message)

    def to_xarray(self, t: ArrayLike | None = None) -> "xr.Dataset":
        """The `value`, its `error`, whether it is `viable`, and each optimal control, at the nodes.

        A compartment or a control that has one of these names, or `time`, gets its kind in front,
        as in `compartment.value`.

        Args:
            t: A time or a list of them, each rounded to an end of a control interval. By
                default, all.
        """
        fine, own = self._solution.fine, ["value", "error", "viable"]
        layers = np.arange(len(fine.fields.value)) if t is None else self._solution.layers(t)
        length = fine.system.interval_length
        labels = Labels(["time", *own])
        dims = ("time", *(labels.claim(name, "compartment") for name in self.states))
        names = own + [labels.claim(name, "control") for name in self.problem.model.controls]
        columns = zip(*map(self._solution.at_nodes, layers.ravel()), strict=True)
        found = {n: Variable(dims, np.stack(x)) for n, x in zip(names, columns, strict=True)}
        axes = [layers.ravel() * length, *(np.asarray(axis.nodes) for axis in fine.grid.axes)]
        found |= {n: Variable((n,), x, is_coordinate=True) for n, x in zip(dims, axes, strict=True)}
        data, one_time = as_dataset(found), fine.infinite or not layers.ndim
        return data.isel(time=0, drop=fine.infinite) if one_time else data

    def to_dataframe(self, t: float = 0.0) -> "pd.DataFrame":
        """As `to_xarray`, at one time, with a row for each node."""
        return self.to_xarray(t).reset_coords(drop=True).to_dataframe()

    def plot(self, /, *, t: float = 0.0, **options: Any) -> "Figure":
        """Draw the value, the optimal controls, the viable set, and closed-loop trajectories.

        Of three states, the last is held at its initial value, unless an option such as `R=0.1`
        holds another. The other options are the layout of `Result.plot`. The panels are "value",
        each control, and "trajectories".
        """
        from matplotlib import pyplot

        from ..plotting.page import LAYOUT
        from .plot import pages

        layout = {n: options.pop(n) for n in LAYOUT if n in options and n not in self.states}
        return pages(self._solution, t, options)["overview"].draw(pyplot.figure, **layout)

    def __repr__(self) -> str:
        return f"ValueFunction(states={self.states}, status={self.status!r}: {self.message})"
