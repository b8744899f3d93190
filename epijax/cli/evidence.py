"""What the command line adds to one plan: sensitivities, other optima, the Pontryagin report."""

from typing import Any, NamedTuple

import numpy as np

from ..io.output import OutputFolder
from ..optimality.api import NO_COSTATES, conditions_of
from ..optimality.arcs import Arc
from ..optimality.conditions import Conditions
from ..optimality.result import PontryaginReport, report_page
from ..results.result import Result, has_optima, is_optimized
from .terminal import say, show_table


class Evidence(NamedTuple):
    """Each part is None where it was not asked for, or does not apply."""

    sensitivities: dict[str, float] | None = None
    optima: Result | None = None
    conditions: Conditions | None = None
    report: PontryaginReport | None = None
    arcs: dict[str, list[Arc]] | None = None
    description: str | None = None

    @classmethod
    def of(cls, result: Result, with_report: bool) -> "Evidence":
        model, optimized = result.problem.model, is_optimized(result)
        found = cls(optima=result.optima if has_optima(result) else None)
        if model.level_specs:
            # The timetable is the answer, so it is stated without being asked for.
            names = [name for name in model.parameters if name not in model.decisions]
            return found._replace(
                sensitivities=dict.fromkeys(names, np.nan) if optimized else None,
                arcs=result.arcs if with_report and result.ok else None,
                description=result.describe() if result.ok else None,
            )
        found = found._replace(sensitivities=result.sensitivities if optimized else None)
        if not (with_report and result.ok):
            return found
        report = PontryaginReport(conditions := conditions_of(result))
        return found._replace(
            conditions=conditions, report=report, arcs=report.arcs, description=report.describe()
        )

    def fields(self) -> dict[str, Any]:
        """The keys that this adds to the JSON."""
        fields: dict[str, Any] = {}
        if self.sensitivities is not None:
            fields["sensitivities"] = self.sensitivities
        if self.optima is not None:
            fields["optima"] = self.optima.cost
        if self.arcs is not None:
            fields["arcs"] = {n: [arc._asdict() for arc in own] for n, own in self.arcs.items()}
            fields["description"] = self.description
        if (report := self.report) is not None:
            fields["shadow_prices"] = report.shadow_prices
            fields["pontryagin"] = {"ok": report.ok, "gap": report.gap, "message": report.message}
        return fields

    def show(self) -> None:
        """Print it as text."""
        if self.sensitivities and np.isfinite(list(self.sensitivities.values())).any():
            show_table(("parameter", "d cost / d parameter"), self.sensitivities.items())
            if np.isnan(list(self.sensitivities.values())).any():
                say("nan: there is no derivative to trust. Solve again with another value.")
        if self.optima is not None and len(self.optima):
            costs = ", ".join(f"{cost:.6g}" for cost in self.optima.cost)
            say(f"\nDistinct local optima found: {costs}")
        if self.report is not None:
            show_table(("constraint", "shadow price"), self.report.shadow_prices.items())
            say(f"\n{self.description}\n{self.report.message}")
        elif self.description is not None:
            say(f"\n{self.description}")
            if self.arcs is not None:
                say(f"There is no Pontryagin report: {NO_COSTATES}")

    def save(self, folder: OutputFolder) -> None:
        from matplotlib.figure import Figure

        if self.report is not None and self.conditions is not None:
            folder.table("pontryagin", self.report.to_dataframe())
            folder.figure("pontryagin", report_page(self.report, self.conditions).draw(Figure))
