"""Formulas as trees, from which both the text and the LaTeX are written."""

import ast
import functools
from collections.abc import Iterable
from typing import NamedTuple

from ..model.expression import syntax_of

_SIGNS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
# How tightly each kind holds its operands. Any other needs no brackets.
_BINDING = {"relation": 0, "compare": 0, "+": 1, "-": 1, "*": 2, "/": 2, "neg": 3, "**": 4}
PRODUCT, ATOM = 2, 5


class Node(NamedTuple):
    """An operator, or one of these kinds.

    number, words: `text`.  name: `text[marks]`.  call: `text(parts)`.  at: `x(y)`.  neg: `-x`.
    compare, relation: `parts` with the signs in `marks`; the first stands for 1 or 0.
    sum: over the indices in `marks`.  integral: over `text`, from 0 to the second part.
    rate, partial: the derivative by `text`.  list, set: `parts`.
    """

    kind: str
    parts: tuple["Node", ...] = ()
    text: str = ""
    marks: tuple[str, ...] = ()


class Row(NamedTuple):
    """A formula, with its name and a remark."""

    formula: Node
    label: str = ""
    remark: str = ""


class Section(NamedTuple):
    """Rows under a title, and sentences on how to read them."""

    title: str
    rows: list[Row]
    notes: tuple[str, ...] = ()


def number(value: float, digits: int = 15) -> Node:
    size = Node("number", text=f"{abs(value):.{digits}g}")
    return Node("neg", (size,)) if value < 0 else size


ZERO, ONE = number(0), number(1)


def name(text: str, marks: Iterable[str] = ()) -> Node:
    return Node("name", text=text, marks=tuple(marks))


def words(text: str) -> Node:
    return Node("words", text=text)


def call(text: str, *parts: Node) -> Node:
    return Node("call", parts, text)


def equation(left: Node, right: Node) -> Node:
    return Node("relation", (left, right), marks=("=",))


def integral(body: Node, over: str, end: Node) -> Node:
    return Node("integral", (body, end), over)


def binding(node: Node) -> int:
    return _BINDING.get(node.kind, ATOM)


def factors(node: Node, power: int = 1) -> list[tuple[Node, int]]:
    """What a product multiplies (1) and divides by (-1)."""
    if node.kind not in ("*", "/"):
        return [(node, power)]
    left, right = node.parts
    return factors(left, power) + factors(right, power if node.kind == "*" else -power)


def product(parts: Iterable[tuple[Node, int]]) -> Node:
    found = ONE
    for part, power in parts:
        if part != ONE:
            is_first = found == ONE and power > 0
            found = part if is_first else Node("*" if power > 0 else "/", (found, part))
    return found


def times(*parts: Node) -> Node:
    return product(factor for part in parts for factor in factors(part))


def added(terms: Iterable[tuple[Node, int]]) -> Node:
    """The sum of terms, each with its sign."""
    (first, sign), *rest = list(terms) or [(ZERO, 1)]
    return functools.reduce(
        lambda left, term: Node("+" if term[1] > 0 else "-", (left, term[0])),
        rest,
        first if sign > 0 else Node("neg", (first,)),
    )


def read(text: str) -> Node:
    """The tree of an expression that `parse` has accepted."""
    root, names = syntax_of(text)

    def convert(node: ast.expr) -> Node:
        match node:
            case ast.Constant(value=value):
                return Node("number", text=repr(float(str(value))).removesuffix(".0"))
            case ast.Name(id=placeholder):
                return name(names[int(placeholder[1:])])
            case ast.UnaryOp(op=sign, operand=inner):
                own = convert(inner)
                return Node("neg", (own,)) if isinstance(sign, ast.USub) else own
            case ast.BinOp(left=left, op=sign, right=right):
                return Node(_SIGNS[type(sign)], (convert(left), convert(right)))
            case ast.Compare(left=left, ops=signs, comparators=others):
                marks = tuple(_SIGNS[type(sign)] for sign in signs)
                return Node("compare", tuple(map(convert, (left, *others))), marks=marks)
            case ast.Call(func=function, args=arguments):
                return call(convert(function).text, *map(convert, arguments))
        raise AssertionError(node)

    return convert(root)


def terms_of(node: Node) -> list[tuple[str, Node]]:
    """A sum's terms, each after its sign. It does not recurse, as a sum may have many."""
    found = []
    while node.kind in ("+", "-"):
        found.append((node.kind, node.parts[1]))
        node = node.parts[0]
    return [("", node), *reversed(found)]


def is_negated(node: Node) -> bool:
    """Whether it is written with a minus sign first."""
    while node.kind in ("+", "-", "*", "/"):
        node = node.parts[0]
    return node.kind == "neg"


def needs_brackets(sign: str, term: Node) -> bool:
    """As a term of a sum."""
    return binding(term) < (PRODUCT if sign == "-" else 1) or bool(sign and is_negated(term))
