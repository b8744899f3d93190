"""Trees as LaTeX, for a paper or for a notebook's Markdown."""

import re
import unicodedata
from collections import Counter

from .text import spell
from .tree import (
    ATOM,
    PRODUCT,
    Node,
    Row,
    Section,
    binding,
    factors,
    is_negated,
    needs_brackets,
    product,
    terms_of,
)

_ALPHABET = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_GREEK = _ALPHABET.split()
_LETTERS = {
    unicodedata.lookup(
        f"GREEK {'CAPITAL' if word.istitle() else 'SMALL'} LETTER {word.replace('mbda', 'mda')}"
    ): word
    for word in _GREEK
}
_ESCAPES = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        **{letter: f"$\\{word}$" for letter, word in _LETTERS.items()},
        **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
        **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
        **dict.fromkeys(map(chr, range(32)), " "),
    }
)
_SIGNS = {"<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne", "in": r"\in"}
_OPERATORS = ("exp", "log", "sin", "cos", "tanh", "min", "max")
_WIDTH = 90  # characters of plain text, after which a sum goes on in the next line


def as_latex(sections: list[Section]) -> str:
    """Part of a document that loads amsmath."""
    blocks = []
    for own in _told_apart(sections):
        blocks.append(f"\\paragraph{{{_escaped(own.title)}}}")
        blocks.append(f"\\begin{{align*}}\n{_rows(own.rows)}\n\\end{{align*}}")
        blocks += [*map(_escaped, own.notes), ""]
    return "\n".join(blocks).rstrip()


def as_markdown(sections: list[Section]) -> str:
    blocks = []
    for own in _told_apart(sections):
        blocks.append(f"**{own.title}**")
        blocks.append(f"$$\n\\begin{{aligned}}\n{_rows(own.rows)}\n\\end{{aligned}}\n$$")
        blocks += [re.sub(r"[^\w ,.]|_", lambda m: f"&#{ord(m[0])};", note) for note in own.notes]
    return "\n\n".join(blocks)


def _told_apart(sections: list[Section]) -> list[Section]:
    """Names that would look alike, as x1 and x_1 do, are set as they were typed."""
    names, waiting = set(), [row.formula for own in sections for row in own.rows]
    while waiting:
        waiting += (node := waiting.pop()).parts
        names |= {node.text} if node.kind == "name" else set()
    looks = Counter(map(symbol, names))
    alike = {text for text in names if looks[symbol(text)] > 1}

    def typed(node: Node) -> Node:
        kind = "words" if node.kind == "name" and node.text in alike else node.kind
        return node._replace(kind=kind, parts=tuple(map(typed, node.parts)))

    return (
        [
            own._replace(rows=[row._replace(formula=typed(row.formula)) for row in own.rows])
            for own in sections
        ]
        if alike
        else sections
    )


def _escaped(text: str) -> str:
    return text.translate(_ESCAPES)


def _words(text: str) -> str:
    # MathJax reads an escaped underscore only outside \text.
    return r"\_".join(f"\\text{{{_escaped(part)}}}" for part in text.split("_"))


def _rows(rows: list[Row]) -> str:
    return " \\\\\n".join(map(_row, rows))


def _row(row: Row) -> str:
    node, remark = row.formula, row.remark and f" \\qquad {_words(f'({row.remark})')}"
    if row.label or node.marks != ("=",):
        return f"{row.label and _words(row.label + ':')} \\quad & {typeset(node)}{remark}".lstrip()
    line, width = f"{typeset(node.parts[0])} &= ", 0
    for sign, term in terms_of(node.parts[1]):
        width += (size := len(spell(term)))
        if sign and width > _WIDTH:
            line, width = line + " \\\\\n&\\quad", size
        line += _term(sign, term)
    return line + remark


def _word(word: str) -> str:
    word = _LETTERS.get(word, word)
    if word in _GREEK:
        return f"\\{word}"
    if word.isascii() and word.isalnum():
        return word if len(word) == 1 or word.isdigit() else f"\\mathrm{{{word}}}"
    return _words(word)


def symbol(text: str, marks: tuple[str, ...] = ()) -> str:
    """`beta_h` and `beta1` get subscripts. Indices and labels of groups go above them."""
    head, *below = text.split("_")
    if not all([head, *below]):
        head, below = text, []
    elif not below and (found := re.fullmatch(r"([^\W\d]+)([0-9]+)", head)):
        head, below = found[1], [found[2]]
    index, own = ",".join(map(_word, marks)), ",".join(map(_word, below))
    if own and index:
        return f"{_word(head)}_{{{own}}}^{{({index})}}"
    return f"{_word(head)}_{{{own or index}}}" if own or index else _word(head)


def _held(node: Node, least: int) -> str:
    is_loose = binding(node) < least and node.kind != "compare"
    return f"\\left({typeset(node)}\\right)" if is_loose else typeset(node)


def _term(sign: str, term: Node) -> str:
    return (sign and f" {sign} ") + _held(term, ATOM if needs_brackets(sign, term) else 0)


def _product(node: Node) -> str:
    parts = factors(node)
    if below := [(part, 1) for part, power in parts if power < 0]:
        above = product(own for own in parts if own[1] > 0)
        if above.kind == "*" and (last := above.parts[1]).kind == "sum":
            front = typeset(above.parts[0])
            return f"\\frac{{{front}}}{{{typeset(product(below))}}} {typeset(last)}"
        return f"\\frac{{{typeset(above)}}}{{{typeset(product(below))}}}"
    line = ""
    for k, (part, _) in enumerate(parts):
        own = _held(part, ATOM - 1 if k else PRODUCT)
        # A sum over groups would seem to take in the factors after it.
        if k < len(parts) - 1 and _ends_in_sum(part):
            own = f"\\left({own}\\right)"
        line += (r" \cdot " if own[0].isdigit() else r" \, ") * bool(k) + own
    return line


def _ends_in_sum(node: Node) -> bool:
    return node.kind == "sum" or (node.kind == "neg" and _ends_in_sum(node.parts[0]))


def _call(node: Node) -> str:
    inside = [typeset(part) for part in node.parts]
    match node.text, inside:
        case "sqrt", [one]:
            return f"\\sqrt{{{one}}}"
        case "abs", [one]:
            return f"\\left|{one}\\right|"
        case "peak", [one]:
            return f"\\max_t \\left({one}\\right)"
        case "at_end", [one]:
            return f"\\left.\\left({one}\\right)\\right|_{{t = \\mathrm{{horizon}}}}"
        case "where", [test, yes, no]:
            test = _relation(node.parts[0]) if node.parts[0].kind == "compare" else f"{test} \\ne 0"
            cases = f"{yes} & \\text{{if }} {test} \\\\ {no} & \\text{{otherwise}}"
            return f"\\left\\{{\\begin{{array}}{{ll}} {cases} \\end{{array}}\\right\\}}"
    head = f"\\{node.text}" if node.text in _OPERATORS else _function(node.text)
    return f"{head}\\left({', '.join(inside)}\\right)"


def _function(text: str) -> str:
    is_plain = text.isascii() and text.isalnum()
    return f"\\mathrm{{{text}}}" if is_plain else _words(text)


def _relation(node: Node) -> str:
    rest = zip(node.marks, node.parts[1:], strict=True)
    return typeset(node.parts[0]) + "".join(f" {_SIGNS.get(s, s)} {typeset(x)}" for s, x in rest)


def typeset(node: Node) -> str:
    kind, parts, text, marks = node
    match kind:
        case "name":
            return symbol(text, marks)
        case "number":
            digits, _, power = text.partition("e")
            return f"{digits} \\cdot 10^{{{int(power)}}}" if power else text
        case "words":
            return (
                f"{{{_words(text)}}}_{{{','.join(map(_word, marks))}}}" if marks else _words(text)
            )
        case "at":
            return f"{typeset(parts[0])}({typeset(parts[1])})"
        case "call":
            return _call(node)
        case "+" | "-":
            return "".join(_term(*own) for own in terms_of(node))
        case "*" | "/":
            return _product(node)
        case "**":
            base = typeset(parts[0])
            is_bare = parts[0].kind in ("name", "number") and "^" not in base
            base = base if is_bare else f"\\left({base}\\right)"
            return f"{base}^{{{typeset(parts[1])}}}"
        case "neg":
            return "-" + _held(parts[0], ATOM if is_negated(parts[0]) else PRODUCT)
        case "compare":
            return f"\\mathbf{{1}}\\left[{_relation(node)}\\right]"
        case "relation":
            return _relation(node)
        case "sum":
            body = _held(parts[0], ATOM if is_negated(parts[0]) else PRODUCT)
            return f"\\sum_{{{','.join(map(_word, marks))}}} {body}"
        case "integral":
            return f"\\int_0^{{{typeset(parts[1])}}} {_held(parts[0], PRODUCT)} \\, d{_word(text)}"
        case "rate" | "partial":
            d = "d" if kind == "rate" else r"\partial "
            return f"\\frac{{{d}{typeset(parts[0])}}}{{{d}{_word(text)}}}"
        case "set":
            return f"\\left\\{{{', '.join(map(typeset, parts))}\\right\\}}"
    if parts and parts[0].kind == "list" and len(parts[0].parts) <= 10:  # amsmath's limit
        rows = (" & ".join(map(typeset, row.parts)) for row in parts)
        return r"\begin{pmatrix} " + r" \\ ".join(rows) + r" \end{pmatrix}"
    return f"\\left({', '.join(map(typeset, parts))}\\right)"
