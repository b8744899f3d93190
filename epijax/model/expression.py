"""Arithmetic written as text. It is parsed into a whitelisted tree and never executed."""

import ast
import dataclasses
import functools
import itertools
import operator
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..configuration import is_traced
from ..errors import InputError
from .formula import Formula, Values, previous_name
from .functions import gamma_pdf, lambertw, lognormal_pdf, weibull_pdf
from .hints import for_call, for_sign
from .smoothing import KINKS, compare, kink, width_for

_Node = Callable[[Values], Any]

NAME = re.compile(r"[^\W\d]\w*")
_LABEL = re.compile(r"(\[[^\[\]]*\])")
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9][0-9_]*)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern}{_LABEL.pattern}?)"
    rf"|(?P<symbol>\*\*|[<>=!]=|[-+*/^(),<>])|(?P<other>\S)"
)
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2},[0-9]{3}(\.[0-9]*)?")
_DECIMAL = re.compile(r"[0-9]+,[0-9]+([eE][-+]?[0-9]+)?")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})
_MAX_LENGTH = 20_000
# Parsing and evaluating recurse, and must leave most of Python's stack to JAX.
_MAX_DEPTH = 200
_SHALLOW = 20

_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_COMPARISONS = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
# name: (function, fewest arguments, most arguments)
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int, float]] = {
    **{name: (getattr(jnp, name), 1, 1) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
    "abs": (KINKS["abs"], 1, 1),
    "min": (KINKS["min"], 2, np.inf),
    "max": (KINKS["max"], 2, np.inf),
    "where": (jnp.where, 3, 3),
    "lambertw": (lambertw, 1, 2),
    **{density.__name__: (density, 3, 3) for density in (gamma_pdf, lognormal_pdf, weibull_pdf)},
    **dict.fromkeys(("total", "other"), (lambda value: value, 1, 1)),
}
OTHER_REMEDY = (
    "other(...) stands for the group that is met, so only a flow under strata.mixing or a "
    "contact_scale can use it. Drop it, or write total(x) for everyone or x[name] for one group."
)


@dataclasses.dataclass(frozen=True)
class Expression(Formula):
    """A parsed formula. Two are equal when their text is, so they share compiled code."""

    text: str
    names: tuple[str, ...] = dataclasses.field(compare=False, repr=False)
    # The names in each comparison: where they cross, the value may jump.
    compared: tuple[tuple[str, ...], ...] = dataclasses.field(compare=False, repr=False)
    kinks: tuple[str, ...] = dataclasses.field(compare=False, repr=False)  # names in min, max, abs
    _root: _Node = dataclasses.field(compare=False, repr=False)
    _local: tuple[str, ...] = dataclasses.field(compare=False, repr=False)
    has_other: bool = dataclasses.field(compare=False, repr=False)

    @property
    def local_names(self) -> tuple[str, ...]:
        return self._local

    def __call__(self, values: Values) -> Any:
        with np.errstate(all="ignore"):
            return self._root(values)

    def __str__(self) -> str:
        return self.text

    @functools.cached_property
    def inside_abs(self) -> "Expression | None":
        if not (call := re.fullmatch(r"abs\s*\((.*)\)", self.text, re.DOTALL)):
            return None
        depths = itertools.accumulate((c == "(") - (c == ")") for c in call[1])
        return parse(call[1]) if min(depths) >= 0 else None

    def __reduce__(self) -> tuple[Any, ...]:
        return parse, (self.text,)


def parse(text: str) -> Expression:
    """Parse `text`, or raise an `InputError` that says what is wrong with it."""
    if len(text) > _MAX_LENGTH:
        raise InputError(
            f"the expression is longer than {_MAX_LENGTH} characters. Split it into definitions."
        )
    source, words = _mask_names(text)
    _check_brackets(text)
    try:
        tree = ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_deep(_quote(text)) from None
    except (SyntaxError, ValueError):
        raise InputError(
            f"cannot read {_quote(text)}. Check that brackets match and that an operator stands "
            "between every two values, as in 2 * (S + I)."
        ) from None
    builder = _Builder(text, words)
    root = builder.build(tree, 0)
    names = builder.names_since(0)
    if builder.deepest > _SHALLOW:
        root = functools.partial(_inputs_first, names, root)
    local = (name for k, name in enumerate(builder.mentions) if k not in builder.pooled)
    switches = tuple(builder.compared), tuple(builder.kinks)
    return Expression(
        text.strip(), names, *switches, root, tuple(dict.fromkeys(local)), builder.has_other
    )


def syntax_of(text: str) -> tuple[ast.expr, list[str]]:
    """The syntax tree of a valid expression, in which `_k` stands for the k-th of the names."""
    source, words = _mask_names(text)
    return ast.parse(source, mode="eval").body, words


def split_inequality(text: str) -> tuple[str, str, str]:
    """The left side, the sense ("<=", ">=" or "==") and the right side of `text`."""
    text = _plain(text)
    depth, found = 0, []
    for token in _TOKEN.finditer(text):
        depth += (token[0] == "(") - (token[0] == ")")
        if depth == 0 and token[0] in ("<=", ">=", "<", ">", "==", "!=", "="):
            found.append(token)
    if len(found) != 1 or found[0][0] in ("=", "!="):
        raise InputError(
            f'{_quote(text)} is not one inequality or equation. Write "a <= b", "a >= b" or '
            '"a == b"; a range takes two constraints.'
        )
    return text[: found[0].start()], found[0][0][0] + "=", text[found[0].end() :]


def _plain(text: str) -> str:
    """With typographic signs as the keyboard's, except in the labels of groups."""
    parts = enumerate(_LABEL.split(text))
    return "".join(f"[{x[1:-1].strip()}]" if k % 2 else x.translate(_TYPOGRAPHY) for k, x in parts)


def _quote(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")


def _mask_names(text: str) -> tuple[str, list[str]]:
    """Swap names for placeholders, so that Python's keywords and Unicode rules do not apply."""
    words: list[str] = []
    pieces = []
    for token in _TOKEN.finditer(_plain(text)):
        if token["other"]:
            raise InputError(
                f"{token[0]!r} is not allowed in {_quote(text)}. {for_sign(token[0], _FUNCTIONS)}"
            )
        if token["number"] and re.match("0_?[0-9]", token[0]):  # min(I, 1,000) is not min(I, 0)
            raise InputError(
                f"cannot read {_quote(token[0])} in {_quote(text)}. Write decimals with a point, "
                "and numbers without leading zeros or separators of thousands."
            )
        if token["name"]:
            pieces.append(f"_{len(words)}")
            words.append(token[0])
        else:
            pieces.append("**" if token[0] == "^" else token[0])
    return " ".join(pieces), words


def _too_deep(quoted: str) -> InputError:
    return InputError(
        f"{quoted} has too many terms or brackets: the limit is {_MAX_DEPTH} levels, and each "
        "term of a sum or a product adds one. Split it into definitions."
    )


def _check_brackets(text: str) -> None:
    """Refuse brackets that nest too deeply, and a call with a comma that may lie in a number."""
    tokens = list(_TOKEN.finditer(_plain(text)))
    opened: list[tuple[str, list[int]]] = []  # what stands before each bracket, and its commas
    for k, token in enumerate(tokens):
        if token[0] == "(":
            opened.append((tokens[k - 1][0] if k else "", []))
            if len(opened) > _MAX_DEPTH:
                raise _too_deep(_quote(text))
        elif token[0] == "," and opened:
            opened[-1][1].append(k)
        elif token[0] == ")" and opened:
            name, commas = opened.pop()
            _, fewest, most = _FUNCTIONS.get(name, (None, np.inf, np.inf))
            has_one_to_spare = len(commas) >= (fewest if most == np.inf else most)
            if has_one_to_spare and (number := _split_number(tokens, commas)):
                raise InputError(
                    f"{_quote(number)} in {_quote(text)} would be two arguments of {name}. Write "
                    "one number with a decimal point and without separators of thousands, or put "
                    "a space after the comma."
                )


def _split_number(tokens: list[re.Match[str]], commas: list[int]) -> str | None:
    """Digits around one of a call's `commas` that look like one number.

    A decimal comma shows only if the call has a space after some other comma.
    """
    is_spaced = any(tokens[k].end() < tokens[k + 1].start() for k in commas)
    for k in commas:
        left, right = tokens[k - 1], tokens[k + 1]
        number, is_tight = f"{left[0]},{right[0]}", left.end() + 1 == right.start()
        if is_tight and (
            _THOUSANDS.fullmatch(number) or (is_spaced and _DECIMAL.fullmatch(number))
        ):
            return number
    return None


def _literal(node: ast.expr) -> float | None:
    """The value of a number with an optional sign."""
    match node:
        case ast.Constant(value=int() | float() as value):
            return float(str(value))
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as value)):
            return -float(str(value))
    return None


class _Builder:
    """Turns the allowed nodes of a syntax tree into closures, and refuses the rest."""

    def __init__(self, text: str, words: list[str]) -> None:
        self.text = _quote(text)
        self.words = words
        self.deepest = 0
        self.mentions: list[str] = []
        self.pooled: set[int] = set()  # the mentions inside total
        self.has_other = False
        self.kinks: list[str] = []
        self.compared: list[tuple[str, ...]] = []

    def build(self, node: ast.expr, depth: int) -> _Node:
        if depth > _MAX_DEPTH:
            raise _too_deep(self.text)
        self.deepest, first = max(self.deepest, depth), len(self.mentions)
        # Calls and comparisons take twice the stack of an operator.
        levels = 2 if isinstance(node, ast.Call | ast.Compare) else 1
        build = functools.partial(self.build, depth=depth + levels)
        if (number := _literal(node)) is not None:
            return lambda _: np.float64(number)
        match node:
            case ast.Name(id=placeholder):
                name = self.words[int(placeholder[1:])]
                self.mentions.append(name)
                return lambda values: values[name]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
                inner = build(node.operand)
                return inner if isinstance(sign, ast.UAdd) else lambda values: -inner(values)
            case ast.BinOp(op=ast.Pow()) if _literal(node.right) in range(-16, 17):
                # A whole power stays smooth at zero and defined below it.
                base, power = build(node.left), int(_literal(node.right) or 0)
                return lambda values: base(values) ** power
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                apply, left, right = _ARITHMETIC[type(node.op)], build(node.left), build(node.right)
                return lambda values: apply(left(values), right(values))
            case ast.Compare():
                sides = [build(side) for side in (node.left, *node.comparators)]
                self.compared.append(names := self.names_since(first))
                tests = [_COMPARISONS[type(sense)] for sense in node.ops]
                terms = [
                    build(t) for side in (node.left, *node.comparators) for t in _summands(side)
                ]
                return functools.partial(compare, tests, sides, terms, names)
            case ast.Call(func=ast.Name(id=placeholder), keywords=[]):
                return self._call(self.words[int(placeholder[1:])], node.args, build)
        raise InputError(
            f"{self.text} is not plain arithmetic. Write products with *, decimals with a point, "
            "and commas only between a function's arguments."
        )

    def _call(self, name: str, nodes: list[ast.expr], build: Callable[[ast.expr], _Node]) -> _Node:
        if name == "previous":
            return self._previous(nodes)
        if name not in _FUNCTIONS:
            inside = [part.id for n in nodes for part in ast.walk(n) if isinstance(part, ast.Name)]
            remedy = for_call(name[:80], [self.words[int(k[1:])] for k in inside], _FUNCTIONS)
            raise InputError(f"{_quote(name)} in {self.text} is not a function. {remedy}")
        function, fewest, most = _FUNCTIONS[name]
        if not fewest <= len(nodes) <= most:
            wanted = {fewest: f"{fewest}", np.inf: f"{fewest} or more"}.get(most, "1 or 2")
            raise InputError(f"{name} in {self.text} takes {wanted} arguments, not {len(nodes)}.")
        if name == "lambertw" and len(nodes) == 2:
            branch = _literal(nodes[1])
            if branch not in (0, -1):
                raise InputError(f"the branch of lambertw in {self.text} must be 0 or -1.")
            function, nodes = functools.partial(lambertw, branch=int(branch or 0)), nodes[:1]
        first = len(self.mentions)
        if name == "where":
            test = build(nodes[0])
            blends = self.names_since(first) if isinstance(nodes[0], ast.Compare) else ()
            return functools.partial(_where, test, build(nodes[1]), build(nodes[2]), blends)
        arguments = [build(node) for node in nodes]
        if name == "total":
            self.pooled.update(range(first, len(self.mentions)))
            return functools.partial(_total, arguments[0])
        if name == "other":
            self.has_other = True
            return functools.partial(_other, arguments[0])
        if name in KINKS:
            self.kinks += (names := self.names_since(first))
            terms = [build(term) for node in nodes for term in _summands(node)]
            return functools.partial(kink, name, arguments, terms, names)
        return lambda values: function(*(argument(values) for argument in arguments))

    def _previous(self, nodes: list[ast.expr]) -> _Node:
        if len(nodes) != 1 or not isinstance(nodes[0], ast.Name):
            raise InputError(
                f"previous in {self.text} takes the name of one control, as in previous(u)."
            )
        self.mentions.append(name := previous_name(self.words[int(nodes[0].id[1:])]))
        return lambda values: values[name]

    def names_since(self, first: int) -> tuple[str, ...]:
        """The distinct names from the `first` mention on."""
        return tuple(dict.fromkeys(self.mentions[first:]))


def _summands(node: ast.expr) -> list[ast.expr]:
    """The terms of a sum that are plain arithmetic, whose sizes say how large the sum can be."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        return _summands(node.left) + _summands(node.right)
    return (
        [] if any(isinstance(part, ast.Call | ast.Compare) for part in ast.walk(node)) else [node]
    )


def _inputs_first(names: tuple[str, ...], node: _Node, values: Values) -> Any:
    """Definitions are worked out when asked for, which must not be from deep inside `node`."""
    for name in names:
        values[name]
    return node(values)


def _total(node: _Node, values: Values) -> Any:
    """Over the groups of a stratified model. Any other has one group."""
    over_groups = getattr(values, "total", None)
    return node(values) if over_groups is None else over_groups(node)


def _other(node: _Node, values: Values) -> Any:
    """For the group that is met. Outside a contact, a group stands for itself."""
    if getattr(getattr(values, "model", None), "groups", ()):  # a policy, or an observation
        raise InputError(OTHER_REMEDY)
    return node(values if getattr(values, "met", None) is None else _Met(values))


def _where(test: _Node, yes: _Node, no: _Node, blends: tuple[str, ...], values: Values) -> Any:
    """`blends` are the names in the test, if that is a comparison and so may be rounded off."""
    share = test(values)
    if width_for(values, blends) is None:
        holds = jnp.not_equal(share, 0)
        return jnp.where(holds, yes(_Branch(values, holds)), no(_Branch(values, ~holds)))
    some, not_all = share > 0, share < 1
    first = jnp.where(some, yes(_Branch(values, some)), 0)
    return share * first + (1 - share) * jnp.where(not_all, no(_Branch(values, not_all)), 0)


class _View(dict[str, Any]):
    """Other values for the same names, with the same means to smooth and to pool."""

    def __init__(self, values: Any) -> None:
        self._values = values
        self.model = getattr(values, "model", None)
        self.smoothing = getattr(values, "smoothing", None)
        self.total = getattr(values, "total", None)


class _Met(_View):
    """The values of the group that is met."""

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, self._values.met(name))


class _Branch(_View):
    """Values that pass derivatives only where a branch is taken, so its NaN cannot leak out."""

    def __init__(self, values: Values, taken: Any) -> None:
        super().__init__(values)
        self._taken, met = taken, getattr(values, "met", None)
        self.met = met and (lambda name: self._guarded(met(name)))

    def _guarded(self, value: Any) -> Any:
        if is_traced(value):
            return jnp.where(self._taken, value, jax.lax.stop_gradient(value))
        return value

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, self._guarded(self._values[name]))


Parts = tuple[tuple[Formula, int], ...]


def factors(formula: Formula) -> Parts:
    """What a product multiplies (1) and divides by (-1). Anything else is its own one factor."""
    return _operands(formula, ast.Mult, ast.Div)


def addends(formula: Formula) -> Parts:
    """What a sum adds (1) and subtracts (-1)."""
    return _operands(formula, ast.Add, ast.Sub)


def _operands(formula: Formula, direct: type, inverse: type) -> Parts:
    is_text = isinstance(formula, Expression)
    return _text_operands(str(formula), direct, inverse) if is_text else ((formula, 1),)


@functools.lru_cache(maxsize=256)
def _text_operands(text: str, direct: type, inverse: type) -> Parts:
    source, words = _mask_names(text)
    found, waiting = [], [(ast.parse(source, mode="eval").body, 1)]
    while waiting:
        node, sign = waiting.pop()
        if isinstance(node, ast.BinOp) and isinstance(node.op, direct | inverse):
            flipped = isinstance(node.op, inverse)
            waiting += [(node.right, -sign if flipped else sign), (node.left, sign)]
        else:
            own = source[node.col_offset : node.end_col_offset]
            found.append((parse(re.sub(r"(?<!\S)_(\d+)", lambda m: words[int(m[1])], own)), sign))
    return tuple(found)
