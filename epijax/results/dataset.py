"""The parts from which every table and dataset is built, and the rule for their labels."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..integrate.rollout import Rollout
from ..model.model import Model, base_name
from ..model.problem import Problem
from .grouped import families
from .trajectory import series_values

if TYPE_CHECKING:
    import xarray as xr


ROWS = ("scenario",)
SUMMARIES = ("status", "cost", "terms", "violations", "max_violation", "iterations")
_DIMENSIONS = (*ROWS, "time", "date", "step", "term", "constraint")
_ALONG = {"terms": "term", "violations": "constraint", "decisions": "decision"}


class Labels:
    """Hands out each label once.

    The library's own labels always keep their meaning. A user's name that is taken already gets
    its kind in front, as in `compartment.cost` or `term.beta`.
    """

    def __init__(self, ours: Iterable[str]) -> None:
        self._taken = set(ours)

    @classmethod
    def for_dataset(cls, model: Model, *further: str) -> "Labels":
        """With the dimensions and summaries of a dataset taken, whether or not it has them all."""
        further += ("group", "share") * bool(model.groups)
        further += ("decisions", "decision") * bool(model.decisions)
        further += ("relaxed_cost",) * bool(model.level_specs)
        return cls([*_DIMENSIONS, *SUMMARIES, *further])

    def claim(self, name: str, kind: str) -> str:
        while name in self._taken:
            name = f"{kind}.{name}"
        self._taken.add(name)
        return name

    def claim_all(self, named: Mapping[str, Any], kind: str) -> dict[str, Any]:
        return {self.claim(name, kind): values for name, values in named.items()}


class Variable(NamedTuple):
    """An array with named dimensions."""

    dims: tuple[str, ...]
    values: np.ndarray
    kind: str = ""
    is_coordinate: bool = False

    @property
    def per_scenario(self) -> bool:
        return self.dims[:1] == ROWS


Variables = dict[str, Variable]


class Output(NamedTuple):
    """One variable of a dataset, and the model's names behind it: one, or one for each group."""

    label: str
    kind: str
    names: tuple[str, ...]
    by_group: bool

    def variable(self, along: tuple[str, ...], values: Mapping[str, Any]) -> Variable:
        if self.by_group:
            stacked = np.stack([values[name] for name in self.names], -1)
            return Variable((*along, "group"), stacked, self.kind)
        return Variable(along, np.asarray(values[self.names[0]]), self.kind)


def outputs_of(model: Model, kinds: Mapping[str, str], labels: Labels) -> Iterator[Output]:
    """One output for all the groups of each name. `I_total` is the whole of `I`."""
    for stem, members in families(kinds).items():
        kind, each = kinds[members[0]], tuple(f"{stem}[{group}]" for group in model.groups)
        if each and set(each) <= set(members):
            yield Output(labels.claim(stem, kind), kind, each, True)
            if stem in members:
                yield Output(labels.claim(f"{stem}_total", kind), kind, (stem,), False)
        else:
            yield from (Output(labels.claim(n, kind), kind, (n,), False) for n in members)


def series_kinds(model: Model) -> dict[str, str]:
    """The kind of everything that changes over time, by name."""
    base = model.base
    kinds = dict.fromkeys(base.compartments, "compartment")
    kinds |= dict.fromkeys(base.controls, "control") | {flow.name: "flow" for flow in base.flows}
    states = [f"{name}[{group}]" for name in base.compartments for group in model.groups]
    names = [*(states or base.compartments), *model.controls, *(flow.name for flow in model.flows)]
    return {n: kinds.get(base_name(n), "definition") for n in (*names, *dict(model.definitions))}


def series_variables(
    problem: Problem, run: Rollout, outputs: Sequence[Output], time: np.ndarray | None
) -> Variables:
    """The `outputs` along the `time` that the scenarios share or, without one, along `step`."""
    along = (*ROWS[: np.ndim(run.time) - 1], "step" if time is None else "time")
    times = (along, np.asarray(run.time)) if time is None else (along[-1:], time)
    values = series_values(problem, run, [name for one in outputs for name in one.names])
    found = {"time": Variable(*times, is_coordinate=True)}
    found |= {one.label: one.variable(along, values) for one in outputs}
    if any(one.by_group for one in outputs):
        found["group"] = Variable(("group",), np.array(problem.model.groups), "", True)
        found["share"] = Variable(("group",), problem.model.shares, "", True)
    return found


def summary_variables(rows: tuple[str, ...], summaries: Mapping[str, Any]) -> Variables:
    """A number for each scenario, or a dict of them by cost term, constraint or decision."""
    found = {}
    for name, values in summaries.items():
        if not isinstance(values, dict):
            found[name] = Variable(rows, np.asarray(values))
        # In classic netCDF a dimension of length 0 means "unlimited", so empty ones stay out.
        elif values:
            along = _ALONG.get(name, "constraint")
            found[name] = Variable((*rows, along), np.stack(list(values.values()), -1))
            found[along] = Variable((along,), np.array(list(values)), is_coordinate=True)
    return found


def as_dataset(variables: Variables, **attributes: Any) -> "xr.Dataset":
    import xarray as xr

    coords: dict[str, Any] = {}
    data: dict[str, Any] = {}
    for name, x in variables.items():
        if x.per_scenario:
            coords.setdefault("scenario", np.arange(len(x.values)))
        about = {"kind": x.kind} if x.kind else {}
        (coords if x.is_coordinate else data)[name] = (x.dims, x.values, about)
    return xr.Dataset(data, coords, attributes)
