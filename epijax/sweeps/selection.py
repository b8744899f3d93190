"""Pick the outputs that `keep` names out of a chunk's result, under the labels of `to_xarray`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError, suggest
from ..model.model import Model
from ..results.base import code_of
from ..results.dataset import (
    ROWS,
    SUMMARIES,
    Labels,
    Output,
    Variable,
    Variables,
    outputs_of,
    series_kinds,
    series_variables,
    summary_variables,
)
from ..results.result import Result, rollout_of
from ..scenarios.broadcast import single_numbers

_ALWAYS = ("status", "cost")
_KINDS = ("compartments", "controls", "flows", "definitions")


@dataclasses.dataclass(frozen=True)
class RolloutSelection:
    """What to keep of a `Result`: `numbers`, one for each scenario, and `series` over time.

    `same_times` says that all scenarios of the sweep share their times. One chunk alone
    cannot tell.
    """

    numbers: tuple[str, ...]
    series: tuple[Output, ...]
    same_times: bool

    @classmethod
    def of(
        cls, model: Model, keep: Sequence[str] | None, optimized: bool, same_times: bool
    ) -> "RolloutSelection":
        """Check `keep`. Without it, keep the summaries, compartments and controls."""
        numbers: tuple[str, ...] = SUMMARIES[2:] if optimized else SUMMARIES[2:-1]
        numbers += ("decisions",) * bool(model.decisions)
        numbers += ("relaxed_cost",) * bool(optimized and model.level_specs)
        known = list(outputs_of(model, series_kinds(model), Labels.for_dataset(model)))
        output_of = {constraint.name: "violations" for constraint in model.constraints}
        output_of |= {term.name: "terms" for term in model.terms}
        output_of |= dict.fromkeys((*model.base.decisions, *model.decisions), "decisions")
        output_of |= {name: name for name in (*_ALWAYS, *numbers, *(one.label for one in known))}
        wanted = set()
        for name in (*numbers, *_KINDS[:2]) if keep is None else keep:
            if name not in output_of and name not in _KINDS:
                choices = [*_ALWAYS, *numbers, *_KINDS, *(one.label for one in known)]
                raise InputError(f"keep: {name!r} is not an output. {suggest(name, choices)}")
            wanted.add(output_of.get(name, name))
        wanted |= {one.label for one in known if f"{one.kind}s" in wanted}
        return cls(
            tuple(name for name in numbers if name in wanted),
            tuple(one for one in known if one.label in wanted),
            same_times,
        )

    @property
    def series_count(self) -> int:
        return sum(len(one.names) for one in self.series)

    @property
    def needs_series(self) -> bool:
        return bool(self.series)

    @property
    def labels(self) -> list[str]:
        return [*_ALWAYS, *self.numbers, *(one.label for one in self.series)]

    def __call__(self, result: Result) -> Variables:
        # A status is kept as its code, since text is slow and large.
        summaries = {"status": code_of(result), "cost": result.cost}
        variables = summary_variables(
            ROWS, summaries | {n: getattr(result, n) for n in self.numbers}
        )
        real = result.problem.horizon.dtype
        types = {
            "status": np.int8,
            "iterations": np.int32,
        }
        types |= dict.fromkeys(("cost", "max_violation", "relaxed_cost"), real)
        for name in types.keys() & variables.keys():
            variables[name] = Variable(ROWS, np.asarray(variables[name].values, types[name]))
        if not self.series:
            return variables
        rollout, ok = rollout_of(result), np.asarray(result.ok)
        time = np.array(rollout.time[np.argmax(ok)]) if self.same_times else None
        if time is not None and not np.all(rollout.time == time, axis=1)[ok].all():
            raise RuntimeError("the scenarios were expected to share their times, but do not.")
        return variables | series_variables(result.problem, rollout, self.series, time)


def labelled_inputs(model: Model, scenarios: dict[str, np.ndarray], labels: Labels) -> Variables:
    """The scenarios' columns as coordinates. `labels` has those of the summaries taken."""
    list(outputs_of(model, series_kinds(model), labels))  # the series claim theirs first
    # An input's series is too long for a label, so its row stands for it.
    rows = {name: np.arange(len(column)) for name, column in scenarios.items()}
    columns = labels.claim_all(rows | single_numbers(scenarios), "parameter")
    return {label: Variable(ROWS, column, "parameter", True) for label, column in columns.items()}


@dataclasses.dataclass(frozen=True)
class DatasetSelection:
    """What to keep of any other result, such as a tuning. Its `to_xarray()` names the outputs."""

    keep: tuple[str, ...] | None
    series_count = 0
    needs_series = True

    @property
    def labels(self) -> list[str]:
        return ["everything"] if self.keep is None else sorted({*_ALWAYS, *self.keep})

    def __call__(self, result: Any) -> Variables:
        dataset = result.to_xarray()
        kinds = {str(name): x.attrs.get("kind", "") for name, x in dataset.variables.items()}
        outputs = [str(name) for name in dataset.data_vars if kinds[name] != "parameter"]
        # `keep` may also name an output by its kind ("controls") or by its prefix ("policy").
        aliases = {n: {n, n.partition(".")[0], f"{kinds[n]}s" if kinds[n] else n} for n in outputs}
        choices = sorted(set().union(*aliases.values()))
        for name in set(self.keep or ()) - {*choices, *_ALWAYS}:
            raise InputError(f"keep: {name!r} is not an output. {suggest(name, choices)}")
        wanted = {*_ALWAYS, *(outputs if self.keep is None else self.keep)}
        dataset = dataset[[name for name in outputs if aliases[name] & wanted]]
        variables = {
            name: Variable(tuple(x.dims), x.values, kinds[name], name in dataset.coords)
            for name, x in dataset.transpose(*ROWS, ...).variables.items()
            if name not in (*ROWS, "date") and (kinds[name], x.dims) != ("parameter", ROWS)
        }
        return variables | {"status": Variable(ROWS, np.asarray(code_of(result), np.int8))}


def check_same_layout(first: Variables, later: Variables) -> None:
    """Refuse a chunk that does not fit the first: other names, shapes or shared values."""
    for name in {**first, **later}:
        a, b = first.get(name), later.get(name)
        if (
            a is None
            or b is None
            or (a.dims, a.values.shape[a.per_scenario :])
            != (b.dims, b.values.shape[b.per_scenario :])
            or not (a.per_scenario or _equal(a.values, b.values))
        ):
            raise InputError(
                f"the output {name!r} is laid out differently from one chunk of scenarios to "
                "another, so they cannot be joined. Leave it out of keep, or use a new store."
            )


def _equal(a: np.ndarray, b: np.ndarray) -> bool:
    if a.dtype.kind != "f":
        return bool(a.tolist() == b.tolist())
    # Another machine may round the times differently.
    return bool(np.allclose(a, b, rtol=16 * np.finfo(a.dtype).eps, atol=0, equal_nan=True))
