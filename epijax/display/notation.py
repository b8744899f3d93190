"""A model's formulas with the indices of its groups: what `GroupScope` computes, written out.

A formula sees a group's people divided by its share. Here `S[i]` is the group's own count, as in
results, so each tree comes with the shares that it still has to be divided by. Most cancel.
"""

import functools
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from ..model.expression import Expression
from ..model.formula import Combined, Formula, Lookup, OfGroup, split_name
from ..model.model import Model
from ..model.python_function import Function
from ..model.specs import FlowSpec
from ..model.structured.ages import AgeIntegral, Tabulated
from ..model.structured.layout import Axes, Setting
from ..model.structured.model import Lifted, structure_of
from ..model.structured.scope import rate_of
from .tree import ONE, ZERO, Node, added, call, factors, name, number, product, read, times

Index = tuple[str, ...]  # a letter for each of the strata


class Value(NamedTuple):
    """`node`, divided by the share of each group in `powers` to that power."""

    node: Node
    powers: dict[Index, int]


class Notation:
    """Writes formulas for the group `own`. In a contact, people belong to the group `met`."""

    def __init__(self, model: Model) -> None:
        self.structure = structure = structure_of(model)
        self.base = base = structure.base
        self.flows = {flow.name: flow for flow in base.flows}
        self.definitions = dict(base.definitions)
        self.functions: dict[Any, str] = {}
        self._taken, self._coined = {*base.names, *model.parameters}, dict[Any, str]()
        count, used = (
            len(structure.strata),
            self._taken.union(*(x.labels for x in structure.strata)),
        )
        letters = [*"ijklmnpqrs", *(f"i{k}" for k in range(len(used) + 3 * count))]
        free = [letter for letter in letters if letter not in used]
        self.own, self.met = tuple(free[: 2 * count : 2]), tuple(free[1 : 2 * count : 2])
        self._any = tuple(free[2 * count : 3 * count])
        self.axes = functools.cache(self._axes)

    def coined(self, wish: str, owner: Any = None) -> str:
        """A name of our own, which the problem does not use."""
        if (key := (wish, owner)) not in self._coined:
            text = stem = re.sub(r"\W", "_", wish)
            for k in range(2, len(self._taken) + 3):
                text = f"{stem}{k}" if text in self._taken else text
            self._taken.add(text)
            self._coined[key] = text
        return self._coined[key]

    def share(self, index: Index) -> Node:
        return name(self.coined("share"), index)

    def matrix(self, wish: str, axis: int, *index: str, setting: Setting | None = None) -> Node:
        suffix = f"_{setting.name}" if setting and setting.name else ""
        return name(self.coined(f"{wish}{'_by' * axis}{suffix}", axis), index)

    def _axes(self, text: str) -> Axes:
        """The strata along which a name differs."""
        structure = self.structure
        if text in structure.counted:
            return structure.all_axes
        own = structure.own_parameters | structure.own_controls | structure.own_inputs
        if text in own or text not in self.definitions:
            return own.get(self.base.previous_names.get(text, text), ())
        return tuple(sorted({k for n in self.definitions[text].local_names for k in self.axes(n)}))

    def symbol(self, text: str, index: Index | None = None) -> Node:
        if text in self.base.previous_names:
            return call("previous", self.symbol(self.base.previous_names[text], index))
        whole, label = split_name(text)
        if label is not None:
            return name(whole, [label])
        return name(text, ((index or self.own)[k] for k in self.axes(text)))

    def has_other(self, text: str) -> bool:
        """Whether a definition has a meaning only within a contact."""
        read = self.structure.local_inputs([text]) & self.definitions.keys()
        return bool(self.own) and any(self.definitions[n].has_other for n in read)

    def tree(self, formula: Formula) -> Node:
        """As it was declared."""
        match formula:
            case Lifted():
                return self.tree(formula.formula)
            case Expression():
                return read(formula.text)
            case Lookup():
                return name(formula.name)
            case Tabulated():
                columns = (tuple(map(number, x)) for x in (formula.ages, formula.values))
                return call("interpolate", name("age"), *(Node("list", x) for x in columns))
            case Combined():
                title = getattr(formula.function, "__name__", "function")
                return call(title, *map(self.tree, formula.parts))
            case Function():
                title = getattr(formula.function, "__name__", "<lambda>")
                title = "function" if title == "<lambda>" else title
                title += f"_{formula.entry}" if formula.entry else ""
                self.functions[formula] = title = self.coined(f"py_{title}", formula)
                return call(title, *map(name, formula.names))
        return call(self.coined(type(formula).__name__, formula), *map(name, formula.names))

    def value(self, formula: Formula) -> Value:
        return self._value(self.tree(formula), self.own, self.own)

    def plain(self, formula: Formula) -> Node:
        """On the scale of the whole population."""
        return self.scaled(self.value(formula), {})

    def counted(self, value: Value) -> Node:
        """As the group's own number of people."""
        return self.scaled(value, {self.own: 1})

    def scaled(self, value: Value, powers: dict[Index, int]) -> Node:
        """`value` times the shares to these powers."""
        left = Counter(powers)
        left.subtract(value.powers)
        shares = [
            (self.share(at) if abs(k) == 1 else Node("**", (self.share(at), number(abs(k)))), k)
            for at, k in left.items()
            if k and at
        ]
        if not shares or value.node == ZERO:
            return value.node
        above, below = [(x, 1) for x, k in shares if k > 0], [(x, -1) for x, k in shares if k < 0]
        return product([*above, *factors(value.node), *below])

    def mean(self, value: Value, index: Index, keep: Axes = ()) -> Node:
        """Weighted by population, over all strata but those to `keep`."""
        over, plain = tuple(x for k, x in enumerate(index) if k not in keep), self.scaled(value, {})
        if not _indices(plain) & set(over):
            return plain
        summed = Node("sum", (self.scaled(value, {index: 1}),), marks=over)
        return (
            Node("/", (summed, Node("sum", (self.share(index),), marks=over))) if keep else summed
        )

    def flux(self, flow: FlowSpec) -> Value:
        if flow.name in self.structure.mixing:
            return self._transmission(flow)
        return self._value(self._declared(flow), self.own, self.own)

    def _declared(self, flow: FlowSpec) -> Node:
        rate = self.tree(rate_of(flow))
        return times(rate, name(flow.source or "")) if flow.per_capita else rate

    def _transmission(self, flow: FlowSpec) -> Value:
        crossed = {k: x for k, x in enumerate(self.structure.strata) if flow.name in x.mixing}
        own, source = self.own, name(flow.source or "")
        met = tuple(self.met[k] if k in crossed else x for k, x in enumerate(own))
        parts = factors(self.tree(rate_of(flow)))
        if not flow.per_capita:
            if (source, 1) in parts:
                parts.remove((source, 1))
            else:
                parts.append((source, -1))
        rate = factors(self.scaled(self._value(product(parts), own, met), {}))
        contacts = []
        for k, strata in crossed.items():
            terms = []
            for setting in strata.settings:
                scale = self.tree(self.definitions[setting.scale]) if setting.scale else ONE
                matrix = self.matrix("contacts", k, own[k], met[k], setting=setting)
                terms.append((times(self.scaled(self._value(scale, own, met), {}), matrix), 1))
            contacts += factors(added(terms))
        over = tuple(met[k] for k in crossed)
        inside = [part for part in contacts + rate if _indices(part[0]) & set(over)]
        outside = [part for part in rate + contacts if part not in inside]
        summed = Node("sum", (product(inside),), marks=over)
        return Value(product([*outside, (self.symbol(source.text), 1), (summed, 1)]), {own: 1})

    def _named(self, text: str, own: Index, met: Index) -> Value:
        formula, structure = self.definitions.get(text), self.structure
        is_people = text in self.base.compartments or isinstance(formula, AgeIntegral)
        at = met if is_people else own
        if text in self.flows and own != met:
            return self._value(self._declared(self.flows[text]), own, met)
        if formula and not is_people and not isinstance(formula, OfGroup):
            ends = self._ends(text) if own != met else set()
            if len(ends) > 1 or self.has_other(text):
                return self._value(self.tree(formula), own, met)
            at = met if ends == {"met"} else own
        return Value(self.symbol(text, at), {at: 1} if text in structure.counted else {})

    def _ends(self, text: str) -> set[str]:
        """Whose values a name takes in a contact. A flow is written out, as if it took both."""
        formula = self.definitions.get(text)
        if text in self.base.compartments or isinstance(formula, AgeIntegral):
            return {"met"}
        if text in self.flows:
            return {"own", "met"}
        if formula is None or text in self.base.series:
            return {"own"} if self.axes(text) else set()
        return set().union(*map(self._ends, formula.local_names))

    def _value(self, node: Node, own: Index, met: Index) -> Value:
        kind = node.text if node.kind == "call" else node.kind
        if kind == "name":
            return self._named(node.text, own, met)
        if kind == "total":
            return Value(self.mean(self._value(node.parts[0], self._any, self._any), self._any), {})
        if kind == "other":
            return self._value(node.parts[0], met, met)
        parts = [self._value(part, own, met) for part in node.parts]
        powers = Counter(parts[0].powers if parts else {})
        if kind in ("*", "/"):
            (powers.update if kind == "*" else powers.subtract)(parts[1].powers)
        elif kind not in ("+", "-", "neg", "min", "max", "abs") or any(
            part.powers != parts[0].powers for part in parts
        ):
            return Value(node._replace(parts=tuple(self.scaled(x, {}) for x in parts)), {})
        left = {at: k for at, k in powers.items() if k}
        return Value(node._replace(parts=tuple(part.node for part in parts)), left)

    def travel(self, people: Node) -> Iterable[tuple[Node, int]]:
        """What a compartment gains and loses by travel."""
        for k, strata in enumerate(self.structure.strata):
            if strata.travel:
                here, there = self.own[k], self.met[k]
                others = people._replace(marks=(*self.own[:k], there, *self.own[k + 1 :]))
                arriving = times(self.matrix("travel", k, there, here), others)
                leaving = times(self.matrix("travel", k, here, there), people)
                yield Node("sum", (added([(arriving, 1), (leaving, -1)]),), marks=(there,)), 1


def _indices(node: Node) -> set[str]:
    """Those that no sum within it runs over."""
    if node.kind == "sum":
        return _indices(node.parts[0]) - set(node.marks)
    return set(node.marks).union(*map(_indices, node.parts))
