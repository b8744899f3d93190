"""A problem file's tables, as syntax trees."""

import ast
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .expressions import NUMERIC, Functions, Scope, parse

Document = Mapping[str, Any]
Overrides = Mapping[str, float] | None


class Limit(NamedTuple):
    """The constraint `sign * (value - bound) <= 0`, or `== 0`, and its name in the file."""

    value: ast.expr
    bound: ast.expr
    sign: float
    name: str
    is_equation: bool = False


def _limits(kind: str, name: str, source: str) -> dict[str, Limit]:
    """A constraint. `abs(a) <= b` has a kink, so it becomes `a <= b` and `-a <= b`."""
    match parse(source):
        case ast.Compare(ast.Call(ast.Name("abs"), [a]), [ast.LtE()], [b]) if kind != "integral":
            sides = {name: a, f"-{name}": ast.UnaryOp(ast.USub(), a)}
            return {key: Limit(side, b, 1.0, name) for key, side in sides.items()}
        case ast.Compare(a, [ast.LtE() | ast.GtE() | ast.Eq() as op], [b]):
            sign = -1.0 if isinstance(op, ast.GtE) else 1.0
            return {name: Limit(a, b, sign, name, isinstance(op, ast.Eq))}
    raise ValueError(f"a constraint reads 'a <= b', 'a >= b' or 'a == b', not {source!r}")


def _bounded(control: Mapping[str, Any]) -> dict[str, Any]:
    """A control with its bounds. Levels are listed from the lowest to the highest."""
    levels = control.get("levels")
    return ({"min": levels[0], "max": levels[-1]} if levels else {}) | dict(control)


def _trees(table: Mapping[str, Any]) -> dict[str, ast.expr]:
    return {name: parse(source) for name, source in table.items()}


class Problem:
    """What the transcription and the replay both need to know about a file."""

    def __init__(self, document: Document) -> None:
        model, time = document["model"], document["time"]
        self.compartments = list(model["compartments"])
        self.parameters = {k: float(v) for k, v in document.get("parameters", {}).items()}
        self.initial = _trees(dict.fromkeys(self.compartments, 0) | document.get("initial", {}))
        self.controls = {name: _bounded(c) for name, c in document.get("controls", {}).items()}
        self.decisions = document.get("decisions", {})
        self.intervals = time.get("intervals", 100)
        horizon = time["horizon"]
        self.free = isinstance(horizon, dict)
        self.horizon = [parse(horizon[end] if self.free else horizon) for end in ("min", "max")]

        self.formulas = _trees(model.get("definitions", {}))
        rates = {c: f"({model.get('derivatives', {}).get(c, 0)})" for c in self.compartments}
        for name, flow in model.get("flows", {}).items():
            flux = flow["flux"] if "flux" in flow else f"({flow['per_capita']}) * {flow['from']}"
            self.formulas[name] = parse(flux)
            for end, sign in (("from", "-"), ("to", "+")):
                if end in flow:
                    rates[flow[end]] += f" {sign} {name}"
        self.rates = _trees(rates)

        cost, limits = document.get("cost", {}), document.get("constraints", {})
        self.costs = {kind: _trees(cost.get(kind, {})) for kind in ("running", "terminal", "peak")}
        self.limits = {
            kind: {
                key: limit
                for name, source in limits.get(kind, {}).items()
                for key, limit in _limits(kind, name, source).items()
            }
            for kind in ("path", "integral", "terminal")
        }
        self.integrands = [*self.costs["running"].values()]
        self.integrands += [limit.value for limit in self.limits["integral"].values()]
        # A decision is a parameter, which is at its lower bound until it is given.
        for name, low in zip(self.decisions, self.decision_bounds(self.parameters)[0], strict=True):
            self.parameters.setdefault(name, float(low))
        self.switches, self.lagged = self._switches(), self._lagged()

    def values(self, overrides: Overrides = None) -> dict[str, float]:
        """The parameters of one scenario."""
        if unknown := set(overrides or {}) - set(self.parameters):
            raise KeyError(f"not parameters of this problem: {sorted(unknown)}")
        return self.parameters | {k: float(v) for k, v in (overrides or {}).items()}

    def scope(self, values: Mapping[str, Any], functions: Functions = NUMERIC) -> Scope:
        return Scope(values, self.formulas, functions)

    def control_settings(self, values: Mapping[str, float]) -> np.ndarray:
        """Rows of min, max, rest and start, with a column for each control."""
        scope = self.scope(values)
        rows = [
            [scope(parse(x)) for x in (c["min"], c["max"], c.get("rest", c["min"]))]
            + [scope(parse(c.get("start", 0)))]
            for c in self.controls.values()
        ]
        return np.array(rows, dtype=float).reshape(-1, 4).T

    def decision_bounds(self, values: Mapping[str, float]) -> np.ndarray:
        """Rows of min and max, with a column for each decision."""
        scope = self.scope(values)
        rows = [[scope(parse(d[end])) for end in ("min", "max")] for d in self.decisions.values()]
        return np.array(rows, dtype=float).reshape(-1, 2).T

    def _lagged(self) -> list[str]:
        """The controls whose previous value is read."""
        trees = [*self.formulas.values(), *(t for own in self.costs.values() for t in own.values())]
        trees += [t for own in self.limits.values() for limit in own.values() for t in limit[:2]]
        calls = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Call))
        read = {call.args[0].id for call in calls if call.func.id == "previous"}
        return [name for name in self.controls if name in read]

    def _switches(self) -> list[ast.expr]:
        """Constants that `t` is compared with: an integrator must not step across them."""
        found = {}
        for tree in (*self.formulas.values(), *self.rates.values(), *self.integrands):
            for node in ast.walk(tree):
                sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
                if any(isinstance(side, ast.Name) and side.id == "t" for side in sides):
                    found |= {ast.dump(side): side for side in sides if self._is_constant(side)}
        return list(found.values())

    def _is_constant(self, tree: ast.expr) -> bool:
        try:
            self.scope(self.parameters)(tree)
        except KeyError:
            return False
        return True
