"""Trees as plain text, in the syntax of problem files."""

import textwrap

from .tree import ATOM, PRODUCT, Node, Row, Section, binding, is_negated, needs_brackets, terms_of


def as_text(sections: list[Section]) -> str:
    blocks = (
        [own.title, *map(_line, own.rows), *(_comment(note) for note in own.notes)]
        for own in sections
    )
    return "\n\n".join(map("\n".join, blocks))


def _comment(note: str) -> str:
    return textwrap.fill(note, 100, initial_indent="# ", subsequent_indent="# ")


def _line(row: Row) -> str:
    label, remark = row.label and f"{row.label}: ", row.remark and f"  # {row.remark}"
    return f"{label}{spell(row.formula)}{remark}"


def _held(node: Node, least: int) -> str:
    return f"({spell(node)})" if binding(node) < least else spell(node)


def spell(node: Node) -> str:
    kind, parts, text, marks = node
    index = f"[{','.join(marks)}]" if marks else ""
    match kind:
        case "name" | "number" | "words":
            return text + index
        case "at":
            return f"{spell(parts[0])}({spell(parts[1])})"
        case "call":
            return f"{text}({', '.join(map(spell, parts))})"
        case "+" | "-":
            return "".join(
                (sign and f" {sign} ") + _held(term, ATOM if needs_brackets(sign, term) else 0)
                for sign, term in terms_of(node)
            )
        case "*" | "/":
            return f"{_held(parts[0], PRODUCT)} {kind} {_held(parts[1], ATOM - 1)}"
        case "**":
            return f"{_held(parts[0], ATOM)}**{_held(parts[1], ATOM)}"
        case "neg":
            return "-" + _held(parts[0], ATOM if is_negated(parts[0]) else PRODUCT)
        case "compare" | "relation":
            rest = (f" {sign} {_held(x, 1)}" for sign, x in zip(marks, parts[1:], strict=True))
            return _held(parts[0], 1) + "".join(rest)
        case "sum":
            return f"sum({spell(parts[0])} {' '.join(f'for {mark}' for mark in marks)})"
        case "integral":
            return f"integral({spell(parts[0])}, {text}, 0, {spell(parts[1])})"
        case "rate" | "partial":
            return f"d{' ' * (kind == 'partial')}{spell(parts[0])}/d{text}"
    return f"[{', '.join(map(spell, parts))}]"
