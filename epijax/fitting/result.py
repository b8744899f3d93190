"""`Fit` and `Fits`: what `fit` returns for one data set, and for a list of them."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NoReturn

import jax
import numpy as np

from ..checks import is_number
from ..errors import InputError
from ..model.problem import Problem
from ..results.base import BaseResult, code_of
from ..status import Status
from .estimate import Estimate
from .posterior import CHAINS, WARMUP, sample
from .predict import with_values

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(BaseResult):
    """Estimates, with their uncertainty. A failure is a value: see `ok`, `status` and `message`.

    The status is "ok", "at_bound", "unidentifiable", "poor_fit", "not_converged" or "invalid".
    """

    _estimate: Estimate

    @property
    def _code(self) -> Status:
        return self._estimate.status

    @property
    def message(self) -> str:
        """What happened, with the remedy for a failure."""
        return self._estimate.message

    @property
    def warnings(self) -> list[str]:
        """The faults, reasons why the intervals may be wrong, and assumptions about the data."""
        return self._estimate.warnings

    @property
    def notes(self) -> list[str]:
        """How the table was read."""
        return self._estimate.notes

    @property
    def parameters(self) -> dict[str, float]:
        """The estimate of each unknown. A curve has one for each knot, such as `beta@14`."""
        return self._estimate.named(self._estimate.values.tolist())

    @property
    def standard_errors(self) -> dict[str, float]:
        """Of each estimate. It is infinite for an unknown that the data do not determine at all."""
        own, drawn = self._estimate, self._estimate.posterior
        return own.named((own.wald.errors if drawn is None else drawn.std(0)).tolist())

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Wald intervals within the bounds or, after `sample`, central credible intervals."""
        if not is_number(level) or not 0 < level < 1:
            raise InputError(f"level: expected a probability between 0 and 1, not {level!r}.")
        own, tails = self._estimate, [(1 - level) / 2, (1 + level) / 2]
        drawn = own.posterior
        ends = own.wald.interval(level) if drawn is None else np.quantile(drawn, tails, axis=0)
        return own.named(map(tuple, ends.T.tolist()))

    @property
    def correlation(self) -> "pd.DataFrame":
        """The correlation matrix of the estimates."""
        import pandas as pd

        drawn, names = self._estimate.posterior, list(self.parameters)
        found = self._estimate.wald.correlation if drawn is None else np.corrcoef(drawn.T)
        return pd.DataFrame(np.atleast_2d(found), names, names)

    @property
    def dispersion(self) -> dict[str, float]:
        """By series: a standard deviation, or the alpha of variance = mean + alpha mean²."""
        own = self._estimate
        return dict(zip(own.task.columns, own.dispersion.tolist(), strict=True))

    @property
    def log_likelihood(self) -> float:
        """Of all the data, at the estimates, with every normalising constant."""
        return float(self._estimate.log_likelihood(self._estimate.mean))

    @property
    def problem(self) -> Problem:
        """The problem with the estimates in place, from time 0."""
        if self._code == Status.INVALID:
            raise InputError(f"this fit has no estimates. {self.message}")
        return jax.tree.map(float, with_values(self._estimate.task.inputs.problem, self.parameters))

    def draws(self, count: int = 256, *, seed: int = 0) -> dict[str, np.ndarray]:
        """The uncertainty as `count` scenarios for `self.problem`, which run from time 0."""
        own, known = self._estimate, self._estimate.task.inputs.problem.model.settable
        return {k: x for k, x in own.named(own.draw(count, seed)[0].T).items() if k in known}

    def onward(
        self, count: int = 256, *, seed: int = 0, **changes: Any
    ) -> tuple[Problem, dict[str, np.ndarray]]:
        """A problem that begins where the data end, and the uncertainty as scenarios for it.

        Each scenario has its own parameters, and the state to which they lead. A rate that
        varied in time keeps its last value.

        Args:
            count: The number of scenarios.
            seed: Of the random draws.
            changes: As for `Problem.replace`, such as `horizon`.
        """
        problem, scenarios = self._estimate.onward(*self._estimate.draw(count, seed))
        for name in changes:
            for piece in {name, *self._estimate.task.problem.model.pieces_of(name)} & {*scenarios}:
                raise InputError(f"the scenarios vary {piece!r}. Change their column instead.")
        return problem.replace(**changes), scenarios

    def sample(
        self,
        count: int = 1000,
        *,
        priors: Mapping[str, Any] | None = None,
        chains: int = CHAINS,
        warmup: int = WARMUP,
        seed: int = 0,
    ) -> "Fit":
        """This fit, with medians, intervals and scenarios from the posterior. It needs NumPyro.

        Args:
            count: The draws to keep from each chain.
            priors: NumPyro distributions, truncated at the bounds. Other unknowns are uniform.
            chains: The number of chains.
            warmup: The steps in which each chain adapts, before any draw is kept.
            seed: Of the chains.
        """
        return Fit(sample(self._estimate, count, priors, chains, warmup, seed))

    def to_dataframe(self) -> "pd.DataFrame":
        """One row for each unknown: its estimate, standard error and 95% interval."""
        import pandas as pd

        low, high = np.transpose(list(self.intervals().values()))
        values, errors = self._estimate.values, list(self.standard_errors.values())
        table = {"estimate": values, "standard_error": errors, "low": low, "high": high}
        return pd.DataFrame(table, pd.Index(list(self.parameters), name="parameter"))

    @property
    def residuals(self) -> "pd.DataFrame":
        """One row for each series and time. A residual is in standard deviations of the noise."""
        import pandas as pd

        own, task = self._estimate, self._estimate.task
        table = {"series": np.array(task.columns)[task.noise.series], "time": task.time}
        if task.problem.start_date is not None:
            table["date"] = task.problem.calendar.dates_at(task.time)
        table |= {"observed": own.data, "fitted": own.mean, "residual": own.residuals}
        return pd.DataFrame(table)

    def to_xarray(self) -> "xr.Dataset":
        """The estimates along `parameter`, and the data along `series` and `time`."""
        table = self.residuals.sort_values("observed").drop_duplicates(["series", "time"])
        curves = table.set_index(["series", "time"])[["observed", "fitted", "residual"]].to_xarray()
        if "date" in table:
            dates = self._estimate.task.problem.calendar.dates_at(curves["time"].values)
            curves = curves.assign_coords(date=("time", dates))
        dataset = self.to_dataframe().to_xarray().merge(curves)
        return dataset.assign(status=self.status, log_likelihood=self.log_likelihood)

    def plot(self, **layout: Any) -> "Figure":
        """Draw each series, its residuals and any curves, with the layout of `Result.plot`.

        The panels have the names of the series and curves, and "residuals".
        """
        from matplotlib import pyplot

        from .plot import fit_page

        if layout.get("panels") is None and layout.get("axes") is None:
            layout = {"columns": 2, **layout}
        return fit_page(self._estimate).draw(pyplot.figure, **layout)

    def _headline(self) -> str:
        return "".join(f", {name}={value:.6g}" for name, value in self.parameters.items())


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fits(BaseResult):
    """Each field has an entry for each data set, and `fits[k]` is the `Fit` of the k-th."""

    _fits: tuple[Fit, ...]

    @property
    def _code(self) -> np.ndarray:
        return np.array([code_of(fit) for fit in self._fits], int)

    @property
    def message(self) -> list[str]:
        """What happened in each fit, with the remedy for a failure."""
        return [fit.message for fit in self._fits]

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """The estimates of each unknown."""
        return _stacked([fit.parameters for fit in self._fits])

    def intervals(self, level: float = 0.95) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The lower ends and the upper ends, for each unknown."""
        ends = _stacked([fit.intervals(level) for fit in self._fits])
        return {name: (pairs[:, 0], pairs[:, 1]) for name, pairs in ends.items()}

    def to_dataframe(self) -> "pd.DataFrame":
        """One row for each data set and unknown."""
        import pandas as pd

        tables = [fit.to_dataframe().assign(status=fit.status) for fit in self._fits]
        return pd.concat(dict(enumerate(tables)), names=["table"])

    def to_xarray(self) -> "xr.Dataset":
        """As for one fit, along `table`."""
        import xarray as xr

        return xr.concat([fit.to_xarray() for fit in self._fits], "table", data_vars="all")

    def plot(self, **_: Any) -> NoReturn:
        """A figure shows one fit, so this raises an `InputError`."""
        raise InputError("a figure shows one fit. Pick one, as in fits[0].plot().")

    def __len__(self) -> int:
        return len(self._fits)

    def __getitem__(self, index: Any) -> Any:
        chosen = np.arange(len(self))[index]
        return Fits(tuple(self._fits[k] for k in chosen)) if chosen.ndim else self._fits[chosen]


def _stacked(rows: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    return {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}
