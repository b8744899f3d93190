"""`PontryaginReport`: the necessary conditions along one plan."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..model.lie_brackets import singular_terms
from ..model.time_grid import looking_back
from ..results.base import BaseResult
from ..status import TOLERANCE, Status
from .arcs import Arc, find_arcs
from .classification import bounds_of
from .conditions import Conditions
from .hamiltonian import final_constraints, running_parts
from .multipliers import degenerate_constraints
from .words import describe_plan

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

    from ..plotting.page import Page

GAP_TOLERANCE = 1e-4


@dataclasses.dataclass(frozen=True, repr=False)
class PontryaginReport(BaseResult):
    """Pontryagin's conditions along one plan. `ok` says that it is feasible and satisfies them.

    H = L + costates . f is minimised, so a costate is the cost that one more person in that
    compartment adds. L includes each integral constraint's integrand times its multiplier. Series
    have a value at each of `time`: just after it, and for the last just before.
    """

    _conditions: Conditions
    _tolerance: float = GAP_TOLERANCE

    @property
    def time(self) -> np.ndarray:
        """The ends of the integration steps."""
        return _at_nodes(self._conditions.samples.time)

    @property
    def states(self) -> dict[str, np.ndarray]:
        """Each compartment."""
        return self._model.reported(tuple(_at_nodes(self._conditions.samples.states).T))

    @property
    def costates(self) -> dict[str, np.ndarray]:
        """The costate of each compartment. For one with ages, the mean over the people in it."""
        samples, reported = self._conditions.samples, self._model.reported
        if (names := tuple(self.states)) == self._model.compartments:
            return self._series(names, samples.costates)
        people = np.abs(_at_nodes(samples.states).T) + 1e-30
        sums = reported(tuple(people * _at_nodes(samples.costates).T))
        return {name: sums[name] / count for name, count in reported(tuple(people)).items()}

    @property
    def controls(self) -> dict[str, np.ndarray]:
        """Each control."""
        return self._series(self._model.controls, self._conditions.samples.controls)

    @property
    def switching(self) -> dict[str, np.ndarray]:
        """dH/du: positive where the lower bound is best, negative where the upper one is."""
        return self._series(self._model.controls, self._conditions.samples.switching)

    @property
    def hamiltonian(self) -> np.ndarray:
        """Constant along an optimum, if nothing depends on the time itself."""
        return _at_nodes(self._conditions.samples.hamiltonian)

    @property
    def multipliers(self) -> dict[str, np.ndarray]:
        """Each path constraint's multiplier, integrated up to each time. It rises where active."""
        multipliers = self._conditions.multipliers
        sums = np.cumsum(np.pad(multipliers.at_start + multipliers.at_end, ((1, 0), (0, 0))), 0)
        columns = zip(self._model.path_parts, sums.T, strict=True)
        return {part.name: column for part, column in columns if part.kind == "path"}

    @property
    def shadow_prices(self) -> dict[str, float]:
        """What relaxing each constraint's bound by one unit would save, to first order.

        For an equation, it is what raising the right side would save, and may be negative.
        """
        found = {name: float(sums[-1]) for name, sums in self.multipliers.items()}
        problem, run, multipliers = self._conditions[:3]
        final = zip(final_constraints(problem), multipliers.final, strict=True)
        found |= {constraint.name: float(multiplier) for constraint, multiplier in final}
        return found | {one.name: np.nan for one in degenerate_constraints(problem, run)}

    @functools.cached_property
    def arcs(self) -> dict[str, list[Arc]]:
        """For each control, its arcs as `(kind, start, end)`."""
        names = enumerate(self._model.controls)
        return {name: find_arcs(self._conditions, k) for k, name in names}

    def describe(self) -> str:
        """The plan in words, a line for each control and each decision."""
        found = self._conditions
        return describe_plan(found.problem, found.run, self.arcs, found)

    @functools.cached_property
    def singular(self) -> dict[str, dict[str, np.ndarray]]:
        """For each control with a singular arc, two series that are NaN off such arcs.

        "control" is the value that Lie brackets give, and "legendre_clebsch" must not be negative.
        """
        found = {}
        for name, arcs in self.arcs.items():
            spans = [
                (self.time > a.start) & (self.time < a.end) for a in arcs if a.kind == "singular"
            ]
            if spans:
                terms, on = self._singular_terms(name), np.any(spans, 0)
                series = {"control": terms.value, "legendre_clebsch": terms.legendre_clebsch}
                found[name] = {key: np.where(on, value, np.nan) for key, value in series.items()}
        return found

    @functools.cached_property
    def gap(self) -> float:
        """The optimality gap, relative to the cost.

        It is ∫ (H - min H) dt, plus the complementary-slackness residual, plus the transversality
        residual if the horizon is free. With decisions or `previous`, it is at least what the
        optimum that is found from the plan saves.
        """
        return float(sum(self._gaps.values()))

    @property
    def _code(self) -> Status:
        return Status.NOT_OPTIMAL if self._failures else Status.OK

    @property
    def message(self) -> str:
        """Whether the conditions hold, and which of them fail."""
        if self.ok:
            return f"The plan meets Pontryagin's conditions to {self.gap:.1e} of its cost."
        failures = "; ".join(self._failures)
        if self._conditions.optimal:
            return (
                f"The plan is a local optimum on its grid, but a better one may exist: {failures}. "
                "Try several starts, or refine it."
            )
        return f"The plan is not optimal: {failures}."

    def _headline(self) -> str:
        return f", gap={self.gap:.1e}"

    def to_dataframe(self) -> "pd.DataFrame":
        """Every series, with a row for each time."""
        import pandas as pd

        kinds = {"state": self.states, "control": self.controls, "costate": self.costates}
        kinds |= {"switching": self.switching, "multiplier": self.multipliers}
        columns = {f"{kind}.{k}": v for kind, series in kinds.items() for k, v in series.items()}
        index = pd.Index(self.time, name="time")
        return pd.DataFrame({**columns, "hamiltonian": self.hamiltonian}, index)

    def to_xarray(self) -> "xr.Dataset":
        """Every series, along `time`."""
        return self.to_dataframe().to_xarray().assign(status=self.status, gap=self.gap)

    def plot(self, **layout: Any) -> "Figure":
        """Draw the conditions, with the layout of `Result.plot`.

        The panels are "controls", "switching", "costates", "multipliers" and "Hamiltonian".
        """
        from matplotlib import pyplot

        return report_page(self, self._conditions).draw(pyplot.figure, **layout)

    @property
    def _model(self) -> Any:
        return self._conditions.problem.model

    def _series(self, names: tuple[str, ...], values: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(names, _at_nodes(values).T, strict=True))

    def _singular_terms(self, name: str) -> Any:
        conditions = self._conditions
        problem, samples = conditions.problem, conditions.samples

        def at(previous: Any, t: Any, *vectors: Any) -> Any:
            x, costates, u = map(tuple, vectors)
            return singular_terms(
                *(problem.model, name, problem.parameters | previous, t, x, costates, u),
                extra=lambda scope: running_parts(problem, conditions.multipliers.final, scope)[1],
            )

        series = (samples.time, samples.states, samples.costates, samples.controls)
        time, rows = conditions.run.time, np.append(conditions.interval, conditions.interval[-1])
        before = looking_back(problem, time, conditions.run.controls, time[-1] / problem.intervals)
        previous = {key: values[rows] for key, values in before.items()}
        return jax.jit(jax.vmap(at))(previous, *map(_at_nodes, series))

    @functools.cached_property
    def _gaps(self) -> dict[str, float]:
        found, model = self._conditions, self._model
        run, multipliers = found.run, found.multipliers
        levels = [
            run.terms[model.terms.index(p)] if p.kind == "peak" else 0 for p in model.path_parts
        ]
        slack = np.nan_to_num(np.maximum(np.array(levels) - found.samples.path_values, 0))
        slackness = np.sum(multipliers.at_start * slack[:, 0] + multipliers.at_end * slack[:, 2])
        for constraint, y in zip(final_constraints(found.problem), multipliers.final, strict=True):
            slackness += y * max(-run.excess[model.constraints.index(constraint)], 0) if y else 0
        transversality = 0.0
        if (earliest := found.problem.earliest_end) is not None:
            aim = earliest if found.horizon_gradient > 0 else found.problem.horizon
            transversality = abs(found.horizon_gradient * (aim - run.time[-1]))
        minimum = np.sum(found.intervals.gap)
        gaps = {"minimum": minimum, "slackness": slackness, "transversality": transversality}
        gaps["nearby"] = max(found.saving - sum(gaps.values()), 0)
        size = found.size or float(np.sum(found.intervals.influence)) or 1.0
        return {name: float(gap / size) for name, gap in gaps.items()}

    @functools.cached_property
    def _failures(self) -> list[str]:
        found, gaps = self._conditions, self._gaps
        violations = zip(self._model.constraints, found.run.violations, strict=True)
        failures = [
            f"it violates {constraint.name!r} by {violation:.2%} of its bound"
            for constraint, violation in violations
            if violation > TOLERANCE and not found.optimal
        ]
        u, low, high = found.intervals[:3]
        outside = (u < low - 1e-6 * (high - low)) | (u > high + 1e-6 * (high - low))
        failures += [
            f"{self._model.controls[k]} leaves its range" for k in np.flatnonzero(outside.any(0))
        ]
        if not self.gap <= self._tolerance:
            when = "earlier" if found.horizon_gradient > 0 else "later"
            wording = {
                "minimum": f"its controls do not minimise H, most of all {self._worst_times()}",
                "slackness": "a constraint with a positive multiplier is not active",
                "transversality": f"it should end {when}",
                "nearby": "optimize finds a cheaper plan from it",
            }
            cause = wording[max(gaps, key=lambda name: gaps[name])]
            failures.append(f"{cause} (a gap of {self.gap:.3g} times its cost)")
        failures += [
            f"the singular arc of {name} fails the Legendre-Clebsch test"
            for name, series in self.singular.items()
            if np.nanmedian(np.sign(series["legendre_clebsch"])) < 0
            and self._gap_on_singular_arcs(name) > self._tolerance * found.size
        ]
        return failures

    def _gap_on_singular_arcs(self, name: str) -> float:
        """To second order, the most that switching between the bounds could save on such arcs."""
        low, high = bounds_of(self._conditions, self._model.controls.index(name))
        wrong = np.fmax(-self.singular[name]["legendre_clebsch"], 0) * np.gradient(self.time)
        gap = 0.0
        for _, start, end in self.arcs[name]:
            on = (self.time > start) & (self.time < end)
            swing = (high - low) * (end - start) / 2
            gap += swing**2 / 2 * np.sum(wrong[on])
        return gap

    def _worst_times(self) -> str:
        """The span that holds the middle four fifths of the gap in H."""
        sums = np.cumsum(self._conditions.intervals.gap)
        ends = np.searchsorted(sums, [0.1 * sums[-1], 0.9 * sums[-1]])
        first, last = ends.clip(max=len(sums) - 1)
        time = self._conditions.time
        return f"from t = {time[first]:.4g} to {time[last + 1]:.4g}"


def report_page(report: PontryaginReport, conditions: Conditions) -> "Page":
    """The figure of the `report` on these `conditions`, not yet drawn."""
    from .plot import ReportSeries, pontryagin_page

    series = ReportSeries(conditions, *(getattr(report, n) for n in ReportSeries._fields[1:]))
    return pontryagin_page(series, report.message, report.ok)


def _at_nodes(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values[:, 0], values[-1:, 2]])
