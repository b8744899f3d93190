"""What a problem's formulas say about groups: scales of contacts, `I[old]`, and `other`."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

from ..errors import InputError, suggest
from ..model.choices import settings_of
from ..model.convert import as_formula
from ..model.expression import OTHER_REMEDY, addends, factors
from ..model.formula import Formula, OfGroup, group_definitions
from ..model.model import Model
from ..model.python_function import Function
from ..model.specs import FlowSpec
from ..model.structured.dimensions import repeated_factors
from ..model.structured.layout import Structure
from ..model.structured.scope import Scaled, rate_of


def with_scales(
    base: Model, given: Any, settings: list[str | None], mixing: tuple[str, ...], axis: int
) -> tuple[Model, dict[str | None, str]]:
    """`base`, whose mixing flows read a definition for each scale; and its name, by setting.

    So whatever follows the dependencies of a model follows those of the scales too.
    """
    if not isinstance(given, Mapping | None):
        raise InputError('strata.contact_scale: expected a dict such as {"school": "1 - u"}.')
    definitions, scales = dict(base.definitions), {}
    for setting, text in (given or {}).items():
        key, named = f"strata.contact_scale.{setting}", [name for name in settings if name]
        if setting not in named:
            remedy = f"Name its matrix, as in contacts = {{ {setting} = ... }}."
            remedy = suggest(setting, named) if named else remedy
            raise InputError(f"{key}: the contacts have no such setting. {remedy}")
        formula = as_formula(text, key, base.names, base.names, any_group=True)
        if isinstance(formula, Function) and formula.trace.captured:
            raise InputError(
                f"{key}: a traced value must be a parameter. Declare one, and name it."
            )
        if not formula.names and formula({}) < 0:
            raise InputError(f"{key}: it is negative. Write 0 or more.")
        scales[setting] = name = f"strata.{'by.' * axis}contact_scale.{setting}"
        definitions |= group_definitions(formula, name) | definitions | {name: formula}

    def scaled(flow: FlowSpec) -> FlowSpec:
        earlier = flow.rate.scales if isinstance(flow.rate, Scaled) else ()
        return flow._replace(rate=Scaled(rate_of(flow), (*earlier, *scales.values())))

    flows = tuple(scaled(f) if scales and f.name in mixing else f for f in base.flows)
    base = dataclasses.replace(base, definitions=tuple(definitions.items()), flows=flows)
    for setting, name in scales.items():
        key, read = f"strata.contact_scale.{setting}", base.inputs([name])
        for flow_name in sorted(read & set(mixing)):
            raise InputError(f"{key}: it reads {flow_name!r}, which it scales. Use compartments.")
        for lag in sorted(read & base.previous_names.keys()):
            raise InputError(f"{key}: only costs, constraints and feedback rules can read {lag}.")
    return base, scales


def check_formulas(structure: Structure) -> None:
    """Refuse a group that is not there, and `other` or a group's own range out of place."""
    base = structure.base
    for name, formula in base.definitions:
        if isinstance(formula, OfGroup) and structure.selection(formula.label) is None:
            raise InputError(
                f"{formula.key}: in {name}, {formula.label!r} is not a group. "
                + suggest(formula.label, structure.selections)
            )
    in_contacts = base.inputs(structure.mixing)
    unused = [(f"model.definitions.{n}", f) for n, f in base.definitions if n not in in_contacts]
    for key, formula in (*_outside_contacts(structure), *unused):
        if (culprit := _other_in(base, formula)) is not None:
            raise InputError(
                f"{key}: {f'it reads {culprit!r}, but ' * bool(culprit)}{OTHER_REMEDY}"
            )
    for key, formula, _ in settings_of(base):
        own = key.split(".")[1]
        axes = (structure.own_controls | structure.own_parameters).get(own, ())
        if missing := structure.varies_along(formula.local_names) - set(axes):
            raise InputError(
                f"strata.{'by.' * min(missing)}controls: the range of {own!r} differs between "
                "groups. List it, so that each group has its own."
            )


def _outside_contacts(structure: Structure) -> Iterator[tuple[str, Formula]]:
    base = structure.base
    for flow in (flow for flow in base.flows if flow.name not in structure.mixing):
        yield f"model.flows.{flow.name}", flow.rate
    yield from ((f"model.derivatives.{name}", rate) for name, rate in base.derivatives)
    yield from zip((f"initial.{name}" for name in base.compartments), base.initial, strict=True)
    yield from ((f"cost.{term.kind}.{term.name}", term.formula) for term in base.terms)
    for own in base.constraints:
        yield from ((f"constraints.{own.kind}.{own.name}", f) for f in (own.quantity, own.bound))
    yield from ((key, formula) for key, formula, _ in settings_of(base))
    for aged in structure.ages:
        formulas = (aged.removal, aged.survival, aged.initial, *dict(aged.weights).values())
        yield from ((f"model.ages.{aged.compartment}", f) for f in formulas if f is not None)


def _other_in(base: Model, formula: Formula) -> str | None:
    """The definition through which `formula` calls `other`, "" if it does itself, or None."""
    if formula.has_other:
        return ""
    definitions, seen, waiting = dict(base.definitions), set(), list(formula.names)
    while waiting:
        if (name := waiting.pop()) in definitions and name not in seen:
            if definitions[name].has_other:
                return name
            seen.add(name)
            waiting += definitions[name].names
    return None


def doubts_about_ends(structure: Structure) -> Iterator[str]:
    """A warning where something of a group's own seems meant for the people whom it meets.

    One factor, as a susceptibility or a control, is ordinary. A formula that has `other` is clear.
    """
    base, definitions = structure.base, dict(structure.base.definitions)
    own = [*structure.own_controls, *structure.own_parameters, *structure.own_inputs]
    written = [
        (f"model.flows.{f.name}", rate_of(f)) for f in base.flows if f.name in structure.mixing
    ]
    rates = [rate for _, rate in written]
    for key, formula in written + [(name, definitions[name]) for name in structure.scales]:
        read = structure.local_inputs(formula.local_names)
        names = [name for name in own if name in read]
        if not names or len(structure.groups) < 2 or _other_in(base, formula) is not None:
            continue
        found = repeated_factors(base, [formula], names) or [
            name for name in names if name in _weights_of_people(structure, formula, rates)
        ]
        for name in found[:1]:
            yield (
                f"{key}: {name!r} differs between groups, and seems meant for the people who are "
                "met too. As written, it is always that of the group at risk. Put what belongs to "
                "the group that is met inside other(...), as in (1 - u) * S * other((1 - u) * I). "
                "If the formula is as you mean it, any other(...), such as other(I), says so."
            )


def _weights_of_people(structure: Structure, formula: Formula, rates: list[Formula]) -> set[str]:
    """What differs between groups and is written as a weight on compartments.

    That is k in `I + k * A`; and in `beta * S * out` with `out = k * I`, where `out` is not the
    force of infection, since every flow multiplies it by a shared parameter.
    """
    base, definitions = structure.base, dict(structure.base.definitions)
    own = {*structure.own_controls, *structure.own_parameters, *structure.own_inputs}
    shared, people = set(base.parameters) - own, set(base.compartments)

    def multiplied(one: Formula) -> set[str]:
        return {str(factor) for factor, power in factors(one) if power == 1}

    found: set[str] = set()
    for name in multiplied(formula) & definitions.keys():
        read = structure.local_inputs([name])
        users = [multiplied(rate) for rate in rates if name in rate.names]
        if read & people and users and all(beside & shared for beside in users):
            above = (f for f, power in factors(definitions[name]) if power == 1)
            found |= own & structure.local_inputs(n for f in above for n in f.local_names)
    seen, waiting = set(), [formula]
    while waiting:
        if (one := waiting.pop()) not in seen:
            seen.add(one)
            terms = [term for term, _ in addends(one)]
            reads = [structure.local_inputs(term.local_names) for term in terms]
            weights = [read & own for read in reads if read & people]
            if not all(weights):
                found = found.union(*weights)
            waiting += [f for term in terms for f, power in factors(term) if power == 1]
            waiting += [definitions[str(one)]] if str(one) in definitions else []
    return found
