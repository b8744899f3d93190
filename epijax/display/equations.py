"""What a problem says, section by section."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..configuration import is_traced
from ..model.formula import Formula, OfGroup
from ..model.model import INITIAL_TIME, base_name
from ..model.problem import Problem
from ..model.structured.ages import AgeIntegral, AgeStructure
from ..model.structured.initial import renews_itself
from .notation import Notation
from .text import spell
from .tree import (
    ZERO,
    Node,
    Row,
    Section,
    added,
    call,
    equation,
    integral,
    name,
    number,
    times,
    words,
)

_LONGEST, _MOST_CELLS = 20, 100  # of a list and of a matrix that are written out
_AGE, _HORIZON = name("age"), name("horizon")


def sections(problem: Problem) -> list[Section]:
    """The equations first, then what is chosen and why, then all that these refer to."""
    n = Notation(problem.model)
    found = [
        Section("Equations", list(_rates(n))),
        *(_ages(n, aged, problem.model.resumed) for aged in n.structure.ages),
        Section("Controls", list(_controls(n))),
        Section("Decisions", list(_decisions(n))),
        Section("Costs, whose sum is minimised", list(_costs(n, problem))),
        Section("Constraints", list(_constraints(n, problem))),
        Section("Flows", list(_flows(n))),
        Section("Definitions", list(_definitions(n))),
        _groups(n),
        Section("Inputs", list(_inputs(n, problem))),
        Section("Parameters", list(_parameters(n, problem))),
        Section("Initial state", list(_initial(n, problem))),
        Section("Time", list(_time(problem))),
    ]
    if n.functions:
        note = "Each name that begins with py_ is a Python function, shown with what it reads."
        found[0] = found[0]._replace(notes=(note,))
    return [own for own in found if own.rows]


def _numbers(values: Any, digits: int = 15) -> Node:
    """Written out if they are few."""
    if is_traced(values):
        return words("traced")
    array = np.asarray(values, float)
    if not array.ndim:
        return number(float(array), digits)
    if max(array.shape) > _LONGEST or array.size > _MOST_CELLS:
        low, high = np.fmin.reduce(array, None), np.fmax.reduce(array, None)
        return words(f"{' by '.join(map(str, array.shape))} values from {low:.6g} to {high:.6g}")
    return Node("list", tuple(_numbers(part, digits) for part in array))


def _outflow(n: Notation, compartment: str) -> Node:
    return name(n.coined(f"leaving_{compartment}"), n.own)


def _rates(n: Notation) -> Iterator[Row]:
    fluxes = [(flow, n.counted(n.flux(flow))) for flow in n.base.flows]
    for own in n.base.compartments:
        terms = [
            (_outflow(n, f.compartment) if isinstance(f, AgeIntegral) else n.counted(n.value(f)), 1)
            for target, f in n.base.derivatives
            if target == own
        ]
        terms += [(flux, 1) for flow, flux in fluxes if flow.target == own]
        terms += [(flux, -1) for flow, flux in fluxes if flow.source == own]
        terms += [(_outflow(n, own), -1)] if own in n.structure.aged else []
        people = n.symbol(own)
        yield Row(equation(Node("rate", (people,), "t"), added([*terms, *n.travel(people)])))


def _ages(n: Notation, aged: AgeStructure, is_resumed: bool) -> Section:
    own, end = aged.compartment, number(aged.edges[-1], 8)

    def of_age(stem: str, at: Node = _AGE) -> Node:
        return Node("at", (name(n.coined(f"{stem}_{own}"), n.own), at))

    def formula(given: Formula) -> Node:
        return named_survival(n.plain(given))

    def named_survival(node: Node) -> Node:
        parts = tuple(map(named_survival, node.parts))
        return survival if node == name("survival") else node._replace(parts=parts)

    density, removal, survival = map(of_age, ("density", "removal", "survival"))
    losses = [(n.plain(f.rate), 1) for f in n.base.flows if f.source == own]
    transport = added((Node("partial", (density,), over), 1) for over in ("t", "age"))
    change = added([(times(added([(removal, 1), *losses]), density), -1), *n.travel(density)])
    entering = added((n.symbol(f.name), 1) for f in n.base.flows if f.target == own)
    removed = integral(times(removal, density), "age", end)
    pairs = [(transport, change), (of_age("density", ZERO), entering)]
    if aged.survival is None:
        hazard = Node("neg", (integral(of_age("removal", name("a")), "a", _AGE),))
        pairs.append((removal, formula(aged.removal) if aged.removal else ZERO))
        pairs.append((survival, call("exp", hazard)))
    else:
        pairs.append((survival, formula(aged.survival)))
        pairs.append((removal, Node("neg", (Node("partial", (call("log", survival),), "age"),))))
    pairs.append((n.symbol(own), integral(density, "age", end)))
    pairs += [
        (n.symbol(weight), integral(times(formula(given), density), "age", end))
        for weight, given in aged.weights
    ]
    pairs.append((_outflow(n, own), added([(removed, 1), (of_age("density", end), 1)])))
    if is_resumed:
        shape = "is that from which the problem was resumed"
    elif aged.initial is not None:
        shape = f"is proportional to {spell(formula(aged.initial))}"
    elif renews_itself(n.structure, own):
        shape = "is the stable age distribution"
    else:
        shape = "is proportional to survival"
    note = f"At time 0 the density {shape}. The age grid has {len(aged.edges) - 1} cells."
    return Section(f"Age in {own}", [Row(equation(*pair)) for pair in pairs], (note,))


def _between(low: Node, middle: Node, high: Node) -> Node:
    return Node("relation", (low, middle, high), marks=("<=", "<="))


def _controls(n: Notation) -> Iterator[Row]:
    levels = {spec.name: spec for spec in n.base.level_specs}
    for spec in n.base.control_specs:
        own, remarks = n.symbol(spec.name), [f"at rest {spell(n.plain(spec.rest))}"]
        allowed = _between(n.plain(spec.min), own, n.plain(spec.max))
        if spec.is_delayed:
            remarks.append(f"at rest before t = {spell(n.plain(spec.start))}")
        if tiers := levels.get(spec.name):
            choices = Node("set", tuple(map(n.plain, tiers.levels)))
            allowed = Node("relation", (own, choices), marks=("in",))
            if (least := n.plain(tiers.min_duration)) != ZERO:
                remarks.append(f"switches at least {spell(least)} apart")
            if tiers.max_switches is not None:
                remarks.append(f"at most {spell(n.plain(tiers.max_switches))} switches")
        yield Row(allowed, remark="; ".join(remarks))


def _decisions(n: Notation) -> Iterator[Row]:
    for own, low, high in n.base.decision_specs:
        yield Row(_between(n.plain(low), n.symbol(own), n.plain(high)), remark="chosen once")


def _over_time(kind: str, node: Node) -> Node:
    if kind in ("running", "integral"):
        return integral(node, "t", _HORIZON)
    return node if kind == "path" else call("peak" if kind == "peak" else "at_end", node)


def _costs(n: Notation, problem: Problem) -> Iterator[Row]:
    for term in problem.model.terms:
        yield Row(_over_time(term.kind, n.mean(n.value(term.formula), n.own)), term.name)


def _constraints(n: Notation, problem: Problem) -> Iterator[Row]:
    structure, declared = n.structure, {own.name for own in n.base.constraints}
    derived = [c for c in problem.model.constraints if not {c.name, base_name(c.name)} & declared]
    for own in (*n.base.constraints, *derived):
        axes = structure.own_constraints.get(own.name, ())
        values = n.value(own.quantity), n.value(own.bound)
        if axes == structure.all_axes:
            left, right = (n.scaled(value, values[0].powers) for value in values)
        else:
            left, right = (n.mean(value, n.own, axes) for value in values)
        if own.kind == "terminal" and not n.base.is_constant(own.bound):
            right = _over_time(own.kind, right)
        sense = "==" if own.is_equality else "<=" if own.sign > 0 else ">="
        remarks = ["at all times"] * (own.kind == "path") + [f"for each {n.own[k]}" for k in axes]
        relation = Node("relation", (_over_time(own.kind, left), right), marks=(sense,))
        yield Row(relation, own.name, ", ".join(remarks))


def _flows(n: Notation) -> Iterator[Row]:
    for flow in n.base.flows:
        ends = (f"{word} {end}" for word, end in (("from", flow[1]), ("to", flow[2])) if end)
        yield Row(equation(n.symbol(flow.name), n.counted(n.flux(flow))), remark=" ".join(ends))


def _definitions(n: Notation) -> Iterator[Row]:
    elsewhere = {*n.base.series, *n.structure.scales}
    for own, formula in n.base.definitions:
        if not (own in elsewhere or isinstance(formula, OfGroup | AgeIntegral) or n.has_other(own)):
            is_count = own in n.structure.counted
            yield Row(
                equation(
                    n.symbol(own), n.counted(n.value(formula)) if is_count else n.plain(formula)
                )
            )


def _groups(n: Notation) -> Section:
    structure = n.structure
    if not structure.groups:
        return Section("Groups", [])
    shares = _numbers(np.reshape(structure.shares, structure.sizes), 8)
    rows, notes = [Row(equation(n.share(n.own), shares), remark="of the population")], []
    for k, strata in enumerate(structure.strata):
        i, j, labels = n.own[k], n.met[k], strata.labels
        shown = labels if len(labels) <= _LONGEST else (*labels[:3], "...", labels[-1])
        notes.append(f"{i} and {j} run over {len(labels)} groups: {', '.join(shown)}.")
        for setting in strata.settings if strata.mixing else ():
            matrix = equation(
                n.matrix("contacts", k, i, j, setting=setting), _numbers(setting.contacts, 8)
            )
            rows.append(Row(matrix, remark=f"of one person in {i} with {j}"))
        if strata.travel:
            matrix = equation(n.matrix("travel", k, i, j), _numbers(strata.travel, 8))
            rows.append(Row(matrix, remark=f"per capita, from {i} to {j}"))
    notes.append(
        "A compartment or a flow with an index is that group's own count, as in results. "
        "A name without an index is the same for all groups."
    )
    return Section("Groups", rows, tuple(notes))


def _inputs(n: Notation, problem: Problem) -> Iterator[Row]:
    for own, series in n.base.series.items():
        how = "joined by lines" if series.is_linear else "each held until the next"
        remark = f"{how}; times: {spell(_numbers(series.time))}"
        values = problem.parameters[series.key]
        values = values.swapaxes(-1, -2) if series.groups else values  # a row for each group
        yield Row(equation(n.symbol(own), _numbers(values)), remark=remark)


def _parameters(n: Notation, problem: Problem) -> Iterator[Row]:
    structure, scenarios = n.structure, np.shape(problem.horizon)
    added_later = (p for p in problem.model.parameters if not p.startswith("initial."))
    for own in dict.fromkeys([*n.base.parameters, *map(base_name, added_later)]):
        if own.startswith("initial."):
            continue
        values: Any = [problem.parameters[piece] for piece in structure.split(own)]
        remark = "until it is chosen" if own in n.base.decisions else ""
        if not is_traced(values):
            values = np.reshape(values, (*(structure.sizes[k] for k in n.axes(own)), -1))
            if scenarios and np.any(values != values[..., :1]):
                remark = "by scenario"
            else:
                values = values[..., 0]
        yield Row(equation(n.symbol(own), _numbers(values)), remark=remark)


def _initial(n: Notation, problem: Problem) -> Iterator[Row]:
    for own, formula in zip(n.base.compartments, n.base.initial, strict=True):
        value = n.counted(n.value(formula))
        if problem.model.resumed:
            pieces: Any = [problem.parameters[f"initial.{p}"] for p in n.structure.split(own)]
            if not is_traced(pieces):  # summed over ages
                shape = (-1, *n.structure.sizes, *np.shape(problem.horizon))
                pieces = np.reshape(pieces, shape).sum(0)
            value = _numbers(pieces)
        yield Row(equation(Node("at", (name(own, n.own), ZERO)), value))


def _time(problem: Problem) -> Iterator[Row]:
    end = _numbers(problem.horizon)
    if problem.free_horizon:
        yield Row(_between(_numbers(problem.earliest_end), _HORIZON, end), remark="chosen")
    else:
        yield Row(equation(_HORIZON, end))
    remark = "of equal length; a plan is constant on each"
    yield Row(equation(name("intervals"), number(problem.intervals)), remark=remark)
    if INITIAL_TIME in problem.parameters:
        first = equation(name("t"), _numbers(problem.parameters[INITIAL_TIME]))
        yield Row(first, "resumed at", "the horizon and the initial state count from then")
    if not (is_traced(problem) or np.ndim(problem.horizon)) and problem.start_date:
        date = equation(name("start_date"), words(str(problem.start_date)))
        yield Row(date, remark=f"a unit of time is a {problem.time_unit}")
