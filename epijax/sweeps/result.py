"""`SweepDataset`: what `sweep` returns with `keep` or `store`."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from ..errors import InputError
from ..model.model import INITIAL_TIME
from ..model.problem import Problem, with_fields
from ..results.base import STATUSES, BaseResult, code_of
from ..results.dataset import ROWS, Variables, as_dataset
from ..results.export import table_by_scenario
from ..scenarios.broadcast import single_numbers

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


_RERUN_AT_ONCE = 1024


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SweepDataset(BaseResult):
    """The outputs that a sweep kept, each with a scenario axis first.

    It has the summaries of a `Result`, as far as they were kept: one that was not raises an
    `AttributeError`. `to_xarray()` has the series. `dataset[k]` computes scenario k again, and
    returns its whole result.

    Attributes:
        scenarios: The columns that the sweep varied.
    """

    scenarios: dict[str, np.ndarray]
    _problem: Problem
    _outputs: Variables  # with a store, only those that do not vary in time
    _recompute: Callable[..., Any]
    _open_store: "Callable[[], xr.Dataset] | None" = None

    @property
    def _code(self) -> np.ndarray:
        return self._values("status")

    @property
    def message(self) -> list[str | None]:
        """What went wrong in each failed scenario, found by running it again; None for the rest."""
        return failure_messages(self)

    @property
    def cost(self) -> np.ndarray:
        """The total cost of each scenario."""
        return self._values("cost")

    @property
    def terms(self) -> dict[str, np.ndarray]:
        """Each named term of the cost."""
        return self._parts("terms", self._problem.model.terms)

    @property
    def violations(self) -> dict[str, np.ndarray]:
        """The largest violation of each constraint, relative to its bound. Negative is slack."""
        return self._parts("violations", self._problem.model.constraints)

    @property
    def max_violation(self) -> np.ndarray:
        """The largest of `violations`, or 0 where every constraint is satisfied."""
        return self._values("max_violation")

    @property
    def iterations(self) -> np.ndarray:
        """The optimiser's iterations in each scenario."""
        return self._values("iterations")

    @property
    def decisions(self) -> dict[str, np.ndarray]:
        """The value of each decision."""
        return self._parts("decisions", self._problem.model.decisions)

    @property
    def relaxed_cost(self) -> np.ndarray | None:
        """The optimum without the levels. None if no control has levels."""
        return self._values("relaxed_cost") if self._problem.model.level_specs else None

    def _values(self, name: str) -> np.ndarray:
        if name not in self._outputs:
            # An AttributeError, so that hasattr tells what was kept.
            raise AttributeError(f"{name} was not kept. Add {name!r} to keep.")
        return self._outputs[name].values

    def _parts(self, name: str, declared: tuple[Any, ...]) -> dict[str, np.ndarray]:
        if name not in self._outputs and not declared:
            return {}
        values = np.moveaxis(self._values(name), -1, 0)
        return dict(zip(self._values(self._outputs[name].dims[-1]).tolist(), values, strict=True))

    def __len__(self) -> int:
        return len(self._code)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str):
            raise InputError(
                f"an index picks scenarios. For a series, use .to_xarray()[{index!r}]."
            )
        rows = np.arange(len(self))[index]
        if not rows.size:
            raise InputError("the index picks no scenario, so there is nothing to compute.")
        return self._recompute(rows) if rows.ndim else self._recompute(rows[None])[0]

    def _diagnosed(self, rows: np.ndarray) -> Any:
        """Those scenarios again, with as much as their messages need."""
        return self._recompute(rows)

    def to_dataframe(self) -> "pd.DataFrame":
        """One row for each scenario: what was varied, and the summaries that were kept."""
        return table_by_scenario(single_numbers(self.scenarios), self._summaries())

    def _summaries(self) -> dict[str, Any]:
        summaries: dict[str, Any] = {"status": self.status, "cost": self.cost}
        summaries |= {n: getattr(self, n) for n in ("terms", "decisions") if n in self._outputs}
        for name, x in self._outputs.items():
            if x.dims == ROWS and not x.is_coordinate:
                summaries.setdefault(name, x.values)
        return summaries

    def to_xarray(self) -> "xr.Dataset":
        """All that was kept, labelled as in `Result.to_xarray`. A store is read on demand."""
        dataset = self._open_store() if self._open_store else as_dataset(self._outputs)
        dataset = dataset.assign(status=(ROWS, self.status))
        if self._problem.start_date is not None and "time" in dataset.coords:
            start = {name: x for name, x in self.scenarios.items() if name == INITIAL_TIME}
            problem = with_fields(self._problem, parameters=self._problem.parameters | start)
            dates = problem.calendar.dates_at(dataset["time"].values)
            along = (*ROWS, dataset["time"].dims[-1])[-dates.ndim :]
            dataset = dataset.assign_coords(date=(along, dates))
        return dataset.assign_attrs(intervals=self._problem.intervals)

    def plot(self, *_: Any, **__: Any) -> NoReturn:
        """Raise an `InputError`: figures need whole results, such as `dataset[:500]`."""
        raise InputError(
            "figures need every output. Draw some scenarios, as in result[:500].plot(), which "
            "computes them again, or plot from result.to_xarray()."
        )


def failure_messages(result: Any, at_most: int | None = None) -> list[str | None]:
    """A message for each of the first `at_most` failed scenarios, and None for all the others.

    Wording a message takes longer than solving its scenario, so successes get none. A
    `SweepDataset` computes its failures again, `_RERUN_AT_ONCE` at a time to bound the memory.
    """
    messages: list[str | None] = [None] * len(result)
    failed, codes = np.flatnonzero(~np.asarray(result.ok))[:at_most], np.asarray(code_of(result))
    for first in range(0, len(failed), _RERUN_AT_ONCE):
        rows = failed[first : first + _RERUN_AT_ONCE]
        again = result._diagnosed(rows) if isinstance(result, SweepDataset) else result[rows]
        for k, status, text in zip(rows, again.status, again.message, strict=True):
            same = status == STATUSES[codes[k]]
            messages[k] = text if same else f"A second run ends as {status}. {text}"
    return messages
