"""`Tradeoff`: the plans along a Pareto front."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from ..results.base import BaseResult, code_of
from ..results.export import table_by_scenario
from ..results.result import Result
from ..status import Status

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


class ParetoPoint(Result):
    """A plan on the front. It is optimal for its epsilon, and not for the problem's total cost.

    So it has no `iterations` and no `sensitivities`, like a simulation.
    """

    _dominated: Any = None  # set only to export a whole front

    @property
    def message(self) -> Any:
        """What happened, in a sentence."""
        if np.ndim(self.status):
            return super().message
        if self._code == Status.OPTIMAL:
            return "A local optimum for this point of the front, confirmed by a finer integration."
        if self._code == Status.INFEASIBLE and not self.max_violation > 0:
            return "No plan was found that satisfies the constraints at this point of the front."
        return Result(self.problem, self._run, self._code, iterations=0).message

    def _further_summaries(self) -> dict[str, Any]:
        return {} if self._dominated is None else {"dominated": self._dominated}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Tradeoff(BaseResult):
    """Points from the least `first` to the least `second`. `curve[k]` is the k-th plan.

    `plans` has them all, as the result of a sweep does. A point is `dominated` if another is no
    worse in both costs and better in one: it is a poorer local optimum.

    Attributes:
        first: The name of the cost term that is minimised.
        second: The name of the cost term that is bounded.
        plans: The plan at each point.
        dominated: Whether each point is dominated.
    """

    first: str
    second: str
    plans: ParetoPoint
    dominated: np.ndarray

    @property
    def ok(self) -> np.ndarray:
        """Whether each point is optimal and not dominated."""
        return np.asarray(self.plans.ok) & ~self.dominated

    @property
    def _code(self) -> Any:
        return code_of(self.plans)

    @property
    def terms(self) -> dict[str, Any]:
        """Each cost term, at each point."""
        return self.plans.terms

    @property
    def _others(self) -> list[str]:
        """The further terms, which are minimised together with `first`."""
        return [name for name in self.terms if name not in (self.first, self.second)]

    @property
    def message(self) -> str:
        """What was found, and why any point is missing."""
        failed, notes = np.flatnonzero(~self.plans.ok), []
        if len(self) == 1:
            notes.append(f"One plan is the best in both {self.first} and {self.second}.")
        elif not len(failed):
            notes.append(f"Each of the {len(self)} points is a local optimum.")
        else:
            why = self[failed[0]].message
            notes.append(f"{len(failed)} of {len(self)} points failed. Point {failed[0]}: {why}")
        if count := np.sum(self.dominated):
            notes.append(f"Dominated by another point: {count}.")
        if self._others:
            notes.append(f"{self.first} is minimised together with {', '.join(self._others)}.")
        return " ".join(notes)

    def __len__(self) -> int:
        return len(self.plans)

    def __getitem__(self, index: Any) -> Result:
        return self.plans[index]

    def __repr__(self) -> str:
        return f"Tradeoff({self.first!r}, {self.second!r}, {self.ok.sum()} of {len(self)} ok)"

    def __str__(self) -> str:
        return f"{self.to_dataframe().to_string(float_format='{:.6g}'.format)}\n{self.message}"

    def to_dataframe(self) -> "pd.DataFrame":
        """One row for each point: the terms, their sum, and how its solve ended."""
        plans, names = self.plans, (self.first, self.second, *self._others)
        summaries: dict[str, Any] = {"terms": {name: self.terms[name] for name in names}}
        summaries |= {"cost": plans.cost, "max_violation": plans.max_violation}
        summaries |= {"status": self.status, "dominated": self.dominated}
        if plans.problem.free_horizon:
            summaries["end"] = plans.trajectory.time[:, -1]
        return table_by_scenario({}, summaries, index="point")

    def to_xarray(self) -> "xr.Dataset":
        """As for a sweep, with each point as a scenario, and whether it is dominated."""
        return dataclasses.replace(self.plans, _dominated=self.dominated).to_xarray()

    def plot(self, **layout: Any) -> "Figure":
        """The panel "front", and each control along it, with the layout of `Result.plot`."""
        from matplotlib import pyplot

        from .plot import front_page

        names = [self.first, *self._others]
        page = front_page(self.plans, names, self.second, self.dominated, self.message)
        return page.draw(pyplot.figure, **layout)
