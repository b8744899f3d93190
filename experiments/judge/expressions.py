"""Evaluate a problem file's expressions by walking their syntax trees."""

import ast
import functools
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np
from scipy import special

Functions = Mapping[str, Callable[..., Any]]


def _lambertw(x: Any) -> Any:
    """The principal branch by Halley's iteration, as CasADi has none."""
    root = ca.sqrt(2 * (np.e * x + 1))
    w = ca.if_else(x < 0, root - 1 - root**2 / 3 + 11 * root**3 / 72, ca.log(1 + x))
    for _ in range(6):
        miss = w * ca.exp(w) - x
        w = w - miss / (ca.exp(w) * (w + 1) - (w + 2) * miss / (2 * w + 2))
    return w


def _functions(module: Any, least: Callable, most: Callable, **others: Callable) -> Functions:
    shared = ("exp", "log", "sqrt", "sin", "cos", "tanh")
    return {name: getattr(module, name) for name in shared} | {
        "abs": module.fabs,
        "min": lambda *values: functools.reduce(least, values),
        "max": lambda *values: functools.reduce(most, values),
        **others,
    }


SYMBOLIC = _functions(ca, ca.fmin, ca.fmax, where=ca.if_else, lambertw=_lambertw)
NUMERIC = _functions(
    np, np.minimum, np.maximum, where=np.where, lambertw=lambda x: special.lambertw(x).real
)

_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda x: x,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")


@functools.cache
def parse(source: str | float) -> ast.expr:
    """The syntax tree of an expression or a number."""
    # Python would refuse `lambda` and normalise some Greek letters, so it never sees the names.
    text = _NAME.sub(lambda name: "_" + name[0].encode().hex(), str(source))
    tree = ast.parse("(" + text.replace("^", "**") + ")", mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = bytes.fromhex(node.id[1:]).decode()
    return tree


def previous(control: str) -> str:
    """The name under which a scope holds a control's value on the interval before."""
    return f"previous({control})"


def evaluate(node: ast.expr, names: Mapping[str, Any], functions: Functions = NUMERIC) -> Any:
    """The value of a tree: over floats and arrays, or over CasADi symbols with `SYMBOLIC`."""
    match node:
        case ast.Name(name):
            return names[name]
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            apply = _OPERATORS[type(op)]
            return apply(evaluate(left, names, functions), evaluate(right, names, functions))
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](evaluate(operand, names, functions))
        case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
            sides = [evaluate(side, names, functions) for side in (left, *others)]
            truth = 1.0
            for op, a, b in zip(ops, sides, sides[1:], strict=False):
                truth = truth * _OPERATORS[type(op)](a, b)
            return truth
        case ast.Call(ast.Name("previous"), [ast.Name(control)], []):
            return names[previous(control)]
        case ast.Call(ast.Name(name), arguments, []) if name in functions:
            return functions[name](*(evaluate(a, names, functions) for a in arguments))
    raise ValueError(f"not allowed in an expression: {ast.unparse(node)}")


class Scope(dict):
    """Names and their values. Formulas are worked out on first use, so their order is free."""

    def __init__(
        self, values: Mapping[str, Any], formulas: Mapping[str, ast.expr], functions: Functions
    ) -> None:
        super().__init__({"pi": np.pi, **values})
        self.formulas, self.functions = formulas, functions

    def __missing__(self, name: str) -> Any:
        self[name] = self(self.formulas[name])
        return self[name]

    def __call__(self, tree: ast.expr) -> Any:
        return evaluate(tree, self, self.functions)
