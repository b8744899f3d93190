"""Check the `ages` of a declaration, and build the model that has them."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ...checks import is_number
from ...configuration import is_traced
from ...errors import InputError, suggest
from ..convert import as_formula
from ..declarations import Age
from ..model import Model, Parameters
from .age_grid import choose_grid
from .ages import AgeIntegral, AgeStructure, Tabulated
from .initial import uncontrolled_scope
from .layout import Structure
from .model import StructuredModel
from .scope import GroupScope

_MOST_CELLS = 1000


def with_weight_names(ages: Mapping[str, Any], definitions: Mapping[str, Any]) -> dict[str, Any]:
    """`definitions`, and one for each weight, so that other formulas may name it."""
    found = dict(definitions)
    for compartment, age in ages.items():
        key = f"model.ages.{compartment}"
        if not isinstance(age, Age) or not isinstance(age.weights, Mapping):
            raise InputError(
                f'{key}: expected an Age, such as Age(removal=0.1, weights={{"Z": "age"}}).'
            )
        for name in age.weights:
            if name in found:
                raise InputError(f"{key}.weights: {name!r} is defined already. Rename one.")
            found[name] = "t"
    return found


def with_ages(model: Model, ages: Mapping[str, Age], parameters: Parameters) -> StructuredModel:
    """`model` was assembled with `with_weight_names`."""
    if is_traced(dict(parameters)):
        raise InputError("ages: the age grid needs plain numbers. Declare first, then use replace.")
    checked = [_check(model, name, age) for name, age in ages.items()]
    definitions, outflows = dict(model.definitions), []
    for aged in checked:
        name = aged.compartment
        formulas = [aged.removal, aged.survival, *dict(aged.weights).values()]
        used = {n for f in formulas if f is not None for n in f.names} - {"age", "survival"}
        reads = (name, *sorted(used))
        definitions |= {weight: AgeIntegral(name, weight, reads) for weight, _ in aged.weights}
        if aged.target is not None:
            inflows = tuple(flow.name for flow in model.flows if flow.target == name)
            outflows.append((aged.target, AgeIntegral(name, None, reads + inflows)))
        if aged.target in ages:
            raise InputError(
                f"model.ages.{name}: its target has ages too. Put a compartment between them."
            )
    base = dataclasses.replace(
        model,
        definitions=tuple(definitions.items()),
        derivatives=(*model.derivatives, *outflows),
    )
    with jax.ensure_compile_time_eval():
        scope = uncontrolled_scope(Structure(base), parameters, {})
        grids = [
            choose_grid(scope, aged, None if age.max_age is None else float(age.max_age), age.cells)
            for aged, age in zip(checked, ages.values(), strict=True)
        ]
        for aged in grids:
            _check_initial(scope, aged)
    return StructuredModel.of(Structure(base, tuple(grids)))


def _check(model: Model, name: str, age: Age) -> AgeStructure:
    key = f"model.ages.{name}"
    for compartment in (name, age.target):
        if compartment is not None and compartment not in model.compartments:
            raise InputError(
                f"{key}: {compartment!r} is not a compartment. "
                + suggest(str(compartment), model.compartments)
            )
    if clash := {"age", "survival"} & {*model.compartments, *model.parameters, *model.uses}:
        raise InputError(f"{key}: {min(clash)!r} has its own meaning here. Rename yours.")
    if age.removal is not None and age.survival is not None:
        raise InputError(f"{key}: removal and survival say the same thing. Keep one.")
    if age.max_age is not None and not (is_number(age.max_age) and 0 < age.max_age < math.inf):
        raise InputError(f"{key}.max_age: expected a positive number, not {age.max_age!r}.")
    if age.max_age is not None and not 1e-12 <= age.max_age <= 1e12:  # its powers must be finite
        raise InputError(
            f"{key}.max_age: {age.max_age:g} is too {'small' if age.max_age < 1 else 'large'}. "
            "Change the unit of time, so that it lies between 1e-12 and 1e12."
        )
    if age.cells is not None and not (type(age.cells) is int and 1 <= age.cells <= _MOST_CELLS):
        raise InputError(
            f"{key}.cells: expected a whole number from 1 to {_MOST_CELLS}, not {age.cells!r}."
        )
    if name in dict(model.derivatives):
        raise InputError(f"{key}: a compartment with ages takes flows, not a derivative. Drop one.")
    for flow in model.flows:
        if flow.source == name and not flow.per_capita:
            raise InputError(
                f"model.flows.{flow.name}: a flux does not say from which ages of {name} it takes "
                f"people. Give per_capita, or removal under {key}."
            )
    known = model.names
    constant = [
        n
        for n in known
        if model.inputs([n]).isdisjoint({"t", *model.compartments, *model.controls})
    ]

    def formula(given: Any, part: str, *extra: str) -> Any:
        if given is None:
            return None
        if isinstance(given, Mapping):
            return _table(given, f"{key}.{part}")
        return as_formula(
            given, f"{key}.{part}", [*constant, "age", *extra], [*known, "age", "survival"]
        )

    return AgeStructure(
        name,
        age.target,
        formula(age.removal, "removal"),
        formula(age.survival, "survival"),
        tuple((k, formula(given, f"weights.{k}", "survival")) for k, given in age.weights.items()),
        formula(age.initial, "initial", "survival"),
    )


def _check_initial(scope: GroupScope, aged: AgeStructure) -> None:
    if aged.initial is None:
        return
    ages = aged.grid[0]
    shape = np.asarray(scope.by_age(aged.initial, ages, aged.kernels(scope, ages).survival))
    if not (np.all(np.isfinite(shape) & (shape >= 0)) and np.any(shape)):
        raise InputError(
            f"model.ages.{aged.compartment}.initial: it must be finite, never negative, and above "
            "0 over at least one cell. Check its formula, or raise cells."
        )


def _table(given: Mapping[str, Any], key: str) -> Tabulated:
    try:
        ages, values = (np.asarray(given[column], float) for column in ("ages", "values"))
    except (KeyError, TypeError, ValueError):
        ages = values = np.zeros(0)
    shaped = len(given) == 2 and ages.ndim == 1 and ages.shape == values.shape and len(ages) > 1
    if not (shaped and np.all(np.isfinite([ages, values])) and np.all(np.diff(ages) > 0)):
        raise InputError(
            f"{key}: a table has rising ages and as many values, as in "
            "{ ages = [0, 3, 10], values = [0, 0.2, 0] }."
        )
    return Tabulated(tuple(ages.tolist()), tuple(values.tolist()))
