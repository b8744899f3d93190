"""`StateObserver`: how the planner's state, parameters and controls map to the true model's."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, suggest
from ..model.convert import as_formula
from ..model.formula import Formula, Lookup
from ..model.initial_state import rescaled
from ..model.model import Model


@dataclasses.dataclass(frozen=True)
class StateObserver:
    """The map between the `planner`'s model and the true one, the same in all scenarios."""

    planner: Model
    readings: dict[
        str, Formula
    ]  # a formula of the truth for each observed part of the planner's state
    known: tuple[str, ...]
    control_map: dict[str, int]  # for each true control, the index of the planner's that sets it

    @classmethod
    def between(cls, planner: Model, truth: Model, observe: Any, known: Any) -> "StateObserver":
        readings = _readings(planner, truth, {} if observe is None else observe)
        return cls(planner, readings, _known(planner, truth, known), _control_map(planner, truth))

    @property
    def complete(self) -> bool:
        """Whether the planner has no need of its own forecast of the state."""
        return self.readings.keys() == set(self.planner.compartments)

    def state(self, forecast: np.ndarray, seen: Sequence[np.ndarray]) -> np.ndarray:
        """The planner's `forecast` (compartments, scenarios), corrected by what is `seen`.

        Counts of people are clipped at zero, since integration can leave them slightly negative.
        """
        model, state = self.planner, np.array(forecast)
        place = {name: k for k, name in enumerate(model.compartments)}
        for name, value in zip(self.readings, seen, strict=True):
            if name in place:
                state[place[name]] = value
            else:
                rows = [place[piece] for piece in model.aggregates[name]]
                state[rows] = rescaled(model, name, np.maximum(state[rows], 0), value)
        people = np.array([name not in dict(model.derivatives) for name in place])
        return np.where(people[:, None], np.maximum(state, 0), state)


def _readings(planner: Model, truth: Model, observe: Any) -> dict[str, Formula]:
    """The measurements, with aggregates before their parts, so that the finest one prevails."""
    if not isinstance(observe, Mapping):
        raise InputError(f'observe: expected a dict such as {{"I": "E + I"}}, not {observe!r}.')
    parts = {**planner.aggregates, **{name: (name,) for name in planner.compartments}}
    names = truth.names
    allowed = [name for name in names if truth.inputs([name]).isdisjoint(truth.controls)]
    for name in observe:
        if name not in parts:
            raise InputError(
                f"observe: {name!r} is not a compartment of the planner. {suggest(name, parts)}"
            )
    found = {
        name: Lookup(given)
        if isinstance(given, str) and given in allowed
        else as_formula(given, f"observe.{name}", allowed, names)
        for name, given in observe.items()
        if given is not None
    }
    covered = {piece for name in observe for piece in parts[name]}
    shared = {*truth.compartments, *truth.aggregates, *dict(truth.definitions)} & set(allowed)
    if planner.age_grids != truth.age_grids:
        shared = shared - {piece for name in truth.age_grids for piece in truth.pieces_of(name)}
    for name in reversed(parts):
        if name in shared and covered.isdisjoint(parts[name]):
            found[name] = Lookup(name)
            covered.update(parts[name])
    for name, pieces in parts.items():
        if covered.isdisjoint(pieces):
            raise InputError(
                f"observe: the truth has no {name!r}. Give a formula that measures it, as in "
                f'observe={{"{name}": "..."}}, or give None to use the planner\'s own forecast.'
            )
    return {name: found[name] for name in parts if name in found}


def _known(planner: Model, truth: Model, known: Any) -> tuple[str, ...]:
    shared = [name for name in planner.parameters if name in truth.parameters]
    series = {
        name: own.key for name, own in planner.series.items() if own == truth.series.get(name)
    }
    if isinstance(known, bool):
        return (*shared, *series.values()) if known else ()
    if not isinstance(known, str | list | tuple | set):
        raise InputError(f"known: expected a list of parameters, or True for all; got {known!r}.")
    found: list[str] = []
    for name in [known] if isinstance(known, str) else known:
        if isinstance(name, str) and name in series:
            found.append(series[name])
            continue
        if not isinstance(name, str) or not set(planner.pieces_of(name)) <= set(shared):
            raise InputError(
                f"known: {name!r} is not a parameter of both the planner and the truth. "
                + suggest(str(name), shared)
            )
        found += planner.pieces_of(name)
    return tuple(found)


def _control_map(planner: Model, truth: Model) -> dict[str, int]:
    found: dict[str, int] = {}
    for k, name in enumerate(planner.controls):
        if not set(truth.pieces_of(name)) <= set(truth.controls):
            raise InputError(
                f"truth: it has no control {name!r}. Give both problems the same names. "
                + suggest(name, truth.controls)
            )
        found |= dict.fromkeys(truth.pieces_of(name), k)
    return found
