"""The per-capita form of a flux, where its text shows one."""

import ast
import functools
import re

from ..expression import Expression, _mask_names, parse


@functools.lru_cache(maxsize=256)
def without_factor(flux: Expression, name: str) -> Expression | None:
    """`flux` divided by `name`, or None unless that is one of its factors."""
    source, words = _mask_names(flux.text)
    tree = ast.parse(source, mode="eval").body
    waiting = [tree]
    while waiting:
        match node := waiting.pop():
            case ast.BinOp(op=ast.Mult()):
                waiting += [node.left, node.right]
            case ast.BinOp(op=ast.Div()):
                waiting.append(node.left)
            case ast.Name() if words[int(node.id[1:])] == name:
                rest = f"{source[: node.col_offset]}1{source[node.end_col_offset :]}"
                return parse(re.sub(r"(?<!\S)_(\d+)", lambda mask: words[int(mask[1])], rest))
    return None
