"""The outputs of a run under chance by name: what `keep` chooses among, and a dataset holds."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from ..errors import InputError, suggest
from ..model.model import Model
from ..results.dataset import Labels, Output, outputs_of, series_kinds
from .replicates import Detail

# Each estimate has the ends of its interval beside it, as in cost_low and cost_high.
ESTIMATES = ("cost", "any_violation_probability", "violation_probability", "extinction_probability")
SUMMARIES = ("status", "terms", *(f"{n}{end}" for n in ESTIMATES for end in ("", "_low", "_high")))
NUMBERS = ("costs", "violations", "max_violation", "extinction_times")
_KINDS = ("compartments", "controls", "flows", "definitions")


def labels_for(model: Model) -> Labels:
    return Labels.for_dataset(model, "replicate", *SUMMARIES, *NUMBERS)


@dataclasses.dataclass(frozen=True)
class ReplicateOutputs:
    """What is kept beside the summaries: `numbers` for each replicate, and `series` over time."""

    numbers: tuple[str, ...]
    series: tuple[Output, ...]

    @classmethod
    def of(cls, model: Model, keep: Any) -> "ReplicateOutputs":
        """Check `keep`."""
        names = [keep] if isinstance(keep, str) else keep
        if not isinstance(names, list | tuple | set) or not all(isinstance(n, str) for n in names):
            raise InputError(f"keep: expected a list such as ['costs', 'I'], not {keep!r}.")
        known = list(outputs_of(model, series_kinds(model), labels_for(model)))
        choices = [*SUMMARIES, *NUMBERS, *_KINDS, *(one.label for one in known)]
        parts: Sequence[Any] = (*model.terms, *model.constraints)
        for name in {*names} - {*choices, *(part.name for part in parts)}:
            raise InputError(f"keep: {name!r} is not an output. {suggest(name, choices)}")
        if any(constraint.name in names for constraint in model.constraints):
            names = [*names, "violations"]
        series = tuple(one for one in known if one.label in names or f"{one.kind}s" in names)
        return cls(tuple(name for name in NUMBERS if name in names), series)

    @classmethod
    def everything(cls, model: Model, detail: Detail) -> "ReplicateOutputs":
        return cls.of(model, [*NUMBERS * (detail > 0), *_KINDS * (detail == Detail.SERIES)])

    @property
    def detail(self) -> Detail:
        return Detail.SERIES if self.series else Detail(bool(self.numbers))
