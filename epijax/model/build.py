"""Check a declaration and turn it into a `Model`. Errors name the key as a problem file does."""

import dataclasses
import graphlib
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from ..errors import InputError
from .choices import check_dependencies, control_specs, decision_spec
from .convert import as_formula, as_function
from .declarations import Flow, Limit
from .expression import NAME, factors, split_inequality
from .formula import Formula, group_definitions, previous_name
from .hints import for_compartment
from .model import Model
from .specs import Constraint, CostTerm, FlowSpec

Table = Mapping[str, Any]

_MOST_NESTED = 40
_LONGEST_NAME = 200
_RESERVED = {
    "t": "time",
    "horizon": "the horizon",
    "intervals": "the number of intervals",
    "self": "the problem in Problem.replace",
}


def build_model(
    compartments: Sequence[str],
    flows: Table,
    derivatives: Table | Callable[..., Table],
    definitions: Table,
    parameters: Table,
    initial: Table,
    controls: Table,
    decisions: Table,
    inputs: Mapping[str, Formula],
    costs: Mapping[str, Table],
    constraints: Mapping[str, Table],
) -> Model:
    """Build the model. `costs` and `constraints` hold one table for each kind."""
    if isinstance(compartments, str) or not isinstance(compartments, Sequence) or not compartments:
        raise InputError('model.compartments: give a list of names, such as ["S", "I", "R"].')
    if not flows and not derivatives:
        raise InputError("model: nothing changes over time. Declare flows or derivatives.")
    names = _Names(
        {
            "model.compartments": compartments,
            "parameters": parameters,
            "decisions": [name for name in decisions if name not in parameters],
            "controls": controls,
            "model.flows": flows,
            "model.definitions": definitions,
            "inputs": inputs,
        }
    )
    for name in initial:
        names.compartment(name, "initial")
    specs = [control_specs(names.constant, name, control) for name, control in controls.items()]
    model = Model(
        compartments=tuple(compartments),
        parameters=tuple({**parameters, **decisions}),
        initial=tuple(names.constant(initial.get(c, 0), f"initial.{c}") for c in compartments),
        flows=tuple(_flow_spec(names, name, flow) for name, flow in flows.items()),
        derivatives=_derivatives(names, derivatives),
        definitions=tuple(
            (name, names.formula(given, f"model.definitions.{name}"))
            for name, given in definitions.items()
        )
        + tuple(inputs.items()),
        control_specs=tuple(control for control, _ in specs),
        terms=tuple(
            CostTerm(name, kind, names.formula(given, key))
            for kind, name, given, key in _entries("cost", costs)
        ),
        constraints=(),
        level_specs=tuple(levels for _, levels in specs if levels),
        decision_specs=tuple(decision_spec(names.constant, *own) for own in decisions.items()),
    )
    entries = _entries("constraints", constraints)
    written = {
        key: _constraint(names, kind, name, given, key) for kind, name, given, key in entries
    }
    model = dataclasses.replace(model, definitions=(*model.definitions, *names.of_groups.items()))
    _check_nesting(model)
    checked = [_oriented(model, constraint, key) for key, constraint in written.items()]
    model = dataclasses.replace(model, constraints=tuple(checked))
    names.check_formulas(model)
    check_dependencies(model)
    return model


def warn_of_frozen(model: Model, aged: Collection[str | None]) -> None:
    """A compartment that nothing changes is most likely a forgotten equation."""
    ends = (end for flow in model.flows for end in (flow.source, flow.target))
    changing = {*ends, *dict(model.derivatives), *aged}
    if frozen := [name for name in model.compartments if name not in changing]:
        shown = ", ".join(frozen[:5]) + " and others" * (len(frozen) > 5)
        warnings.warn(
            f"No flow or derivative changes {shown}. Add what is missing or, if that is meant, a "
            "derivative of 0.",
            stacklevel=5,  # past Equinox, to where the problem is declared
        )


def warn_of_squared(model: Model) -> None:
    """A rate per capita that has its source as a factor is most likely the whole flux."""
    for flow in model.flows:
        powers = (power for part, power in factors(flow.rate) if str(part) == flow.source)
        if flow.per_capita and sum(powers) == 1:
            warnings.warn(
                f"model.flows.{flow.name}: per_capita is multiplied by {flow.source}, so the flux "
                f"goes with {flow.source}^2. Write flux in place of per_capita, with a further "
                f"{flow.source} only if the square is meant.",
                stacklevel=5,
            )


class _Names:
    """The declared names, and the formulas converted against them."""

    def __init__(self, tables: Mapping[str, Collection[str]]) -> None:
        owner: dict[str, str] = {}
        for table, names in tables.items():
            for name in names:
                if not isinstance(name, str) or not NAME.fullmatch(name):
                    raise InputError(
                        f"{table}: {name!r} cannot be a name. Use letters, digits and _, "
                        "and no digit first."
                    )
                if len(name) > _LONGEST_NAME:
                    raise InputError(
                        f"{table}: the name that begins {name[:20]!r} has over {_LONGEST_NAME} "
                        "characters. Shorten it."
                    )
                if name in _RESERVED:
                    raise InputError(f"{table}: {name!r} stands for {_RESERVED[name]}. Rename it.")
                if name in owner:
                    raise InputError(f"{table}: {name!r} is already in {owner[name]}. Rename one.")
                owner[name] = table
        self.known = list(
            dict.fromkeys([*owner, "t", "pi", *map(previous_name, tables["controls"])])
        )
        self.compartments = tuple(tables["model.compartments"])
        self.of_groups: dict[str, Formula] = {}  # the names such as I[old] that formulas read
        self._constants: list[tuple[str, Formula]] = []

    def formula(self, given: Any, key: str) -> Formula:
        formula = as_formula(given, key, self.known, self.known, any_group=True)
        for name, definition in group_definitions(formula, key).items():
            self.of_groups.setdefault(name, definition)
        return formula

    def constant(self, given: Any, key: str) -> Formula:
        formula = self.formula(given, key)
        self._constants.append((key, formula))
        return formula

    def compartment(self, name: str | None, key: str) -> None:
        if name is not None and name not in self.compartments:
            raise InputError(
                f"{key}: {name!r} is not a compartment. {for_compartment(name, self.compartments)}"
            )

    def check_formulas(self, model: Model) -> None:
        for key, formula in self._constants:
            if not model.is_constant(formula):
                remedy = ""
                if key.startswith("initial.") and set(formula.names) & set(model.compartments):
                    remedy = ' To share a first value, make it a parameter: I = "I0", S = "1 - I0".'
                raise InputError(
                    f"{key}: {formula} changes over time. Use only numbers and parameters here."
                    + remedy
                )


def _entries(table: str, kinds: Mapping[str, Table]) -> list[tuple[Any, str, Any, str]]:
    entries = []
    seen: dict[str, str] = {}
    for kind, given in kinds.items():
        for name, value in given.items():
            key = f"{table}.{kind}.{name}"
            if name in seen:
                raise InputError(f"{key}: {seen[name]} has the same name. Rename one.")
            seen[name] = key
            entries.append((kind, name, value, key))
    return entries


def _flow_spec(names: _Names, name: str, flow: Flow) -> FlowSpec:
    key = f"model.flows.{name}"
    if not isinstance(flow, Flow):
        raise InputError(f'{key}: expected a flow, such as Flow("I", "R", per_capita="gamma").')
    names.compartment(flow.source, key)
    names.compartment(flow.target, key)
    if flow.source == flow.target:
        raise InputError(f"{key}: it moves nobody. Give a source, a target, or two that differ.")
    per_capita = flow.per_capita is not None
    if per_capita == (flow.flux is not None):
        raise InputError(f"{key}: give exactly one of flux and per_capita.")
    if per_capita and flow.source is None:
        raise InputError(f"{key}: a birth has no source to multiply per_capita by. Give a flux.")
    rate = names.formula(flow.per_capita if per_capita else flow.flux, key)
    return FlowSpec(name, flow.source, flow.target, rate, per_capita)


def _derivatives(
    names: _Names, given: Table | Callable[..., Table]
) -> tuple[tuple[str, Formula], ...]:
    key = "model.derivatives"
    if callable(given):
        try:
            whole = as_function(given, names.known)
        except InputError as error:
            raise InputError(f"{key}: {error}") from error.__cause__
        given = {name: dataclasses.replace(whole, entry=name) for name in names.compartments}
    for name in given:
        names.compartment(name, key)
    return tuple((name, names.formula(rate, f"{key}.{name}")) for name, rate in given.items())


def _constraint(names: _Names, kind: Any, name: str, given: Any, key: str) -> Constraint:
    left: Any
    right: Any
    if isinstance(given, str):
        try:
            left, sense, right = split_inequality(given)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    elif isinstance(given, Limit) and (given.min is None) != (given.max is None):
        left = given.quantity
        sense, right = ("<=", given.max) if given.min is None else (">=", given.min)
    elif isinstance(given, Limit) and given.min is not None and given.min == given.max:
        left, sense, right = given.quantity, "==", given.max
    else:
        raise InputError(
            f'{key}: write "a <= b", or a Limit with exactly one of min and max, or both equal.'
        )
    if sense == "==" and kind == "path":
        raise InputError(
            f"{key}: only terminal and integral constraints can be equations. Define one quantity "
            "by the other, or allow a band with two inequalities."
        )
    quantity, bound = names.formula(left, key), names.formula(right, key)
    return Constraint(name, kind, quantity, -1 if sense == ">=" else 1, bound, sense == "==")


def _oriented(model: Model, written: Constraint, key: str) -> Constraint:
    """With what a plan moves as its quantity."""
    name, kind, quantity, sign, bound, is_equality = written
    if kind == "integral" and not model.is_constant(bound):
        raise InputError(
            f"{key}: the right side, {bound}, changes over time. Put what is integrated on the "
            "left, and only numbers and parameters on the right."
        )
    moving = {*model.compartments, *model.controls}
    if kind != "integral" and moving.isdisjoint(model.inputs((*quantity.names, *bound.names))):
        moving = set(model.decisions)
    left_moves, right_moves = (bool(model.inputs(f.names) & moving) for f in (quantity, bound))
    if right_moves and not left_moves:  # "cap >= I": tolerances refer to the cap
        quantity, sign, bound = bound, -sign, quantity
    return Constraint(name, kind, quantity, 1 if is_equality else sign, bound, is_equality)


def _check_nesting(model: Model) -> None:
    try:
        order = list(graphlib.TopologicalSorter(model.uses).static_order())
    except graphlib.CycleError as error:
        raise InputError(
            f"model: {' -> '.join(error.args[1])} is a circle of definitions. "
            "Write one of them without the others."
        ) from None
    depth: dict[str, int] = {}
    for name in order:
        depth[name] = max((depth[other] + 1 for other in model.uses.get(name, ())), default=0)
        if depth[name] > _MOST_NESTED:
            raise InputError(
                f"model: {name!r} rests on a chain of over {_MOST_NESTED} definitions. Merge some."
            )
