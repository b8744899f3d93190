"""What a notebook shows. All of it is short, and nothing here solves or integrates."""

import html
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..configuration import is_traced
from ..model.problem import Problem
from .equations import sections
from .latex import as_markdown

_MOST_ROWS, _MOST_LINES, _MOST_CHARACTERS = 8, 40, 300
_LONGEST_MARKDOWN = 40_000


def problem_markdown(problem: Problem) -> str | None:
    """None, which leaves the `repr`, if there is too much to typeset."""
    text = as_markdown(sections(problem))
    return text if len(text) <= _LONGEST_MARKDOWN else None


def result_html(result: Any, codes: Any, has_cost: bool) -> str:
    """A table of the main numbers, or else the result's own text."""
    if is_traced(codes) or (has_cost and is_traced(result)):
        return f"<pre>{type(result).__name__}(traced)</pre>"
    if not has_cost:
        lines = str(result).splitlines()
        lines = lines[:_MOST_LINES] + ["..."] * (len(lines) > _MOST_LINES)
        if not np.ndim(codes) and (message := str(result.message)) not in str(result):
            lines.append(message)
        body = "\n".join(map(_escaped, lines))
        return f'<pre class="tex2jax_ignore mathjax_ignore">{body}</pre>'
    rows = "".join(
        f'<tr><th style="text-align:left">{_escaped(key)}</th>'
        f'<td style="text-align:left">{_escaped(value)}</td></tr>'
        for key, value in _rows(result, codes)
    )
    caption = f"<caption>{type(result).__name__}</caption>"
    return f'<table class="tex2jax_ignore mathjax_ignore">{caption}{rows}</table>'


def _escaped(text: str) -> str:
    return html.escape(text if len(text) <= _MOST_CHARACTERS else f"{text[:_MOST_CHARACTERS]}...")


def _rows(result: Any, codes: Any) -> Iterator[tuple[str, str]]:
    if np.ndim(codes):
        statuses, counts = np.unique(result.status, return_counts=True)
        yield "scenarios", f"{np.size(codes):,}"
        yield "status", ", ".join(f"{n:,} {s}" for s, n in zip(statuses, counts, strict=True))
        if (costs := np.asarray(result.cost)[np.asarray(result.ok)]).size:
            low, middle, high = np.quantile(costs, [0, 0.5, 1], method="nearest")
            yield "cost, where ok", f"{low:.6g} to {high:.6g}, median {middle:.6g}"
        return
    yield "status", result.status
    yield "message", result.message
    if replicates := getattr(result, "replicates", None):
        yield "replicates", str(replicates)
    yield "cost", f"{float(result.cost):.8g}"
    for title, attribute in (("cost", "terms"), ("decision", "decisions")):
        table = getattr(result, attribute, {})
        for key, value in itertools.islice(table.items(), _MOST_ROWS):
            yield f"{title}: {key}", f"{np.mean(np.asarray(value)):.6g}"
        if len(table) > _MOST_ROWS:
            yield "...", f"{len(table) - _MOST_ROWS} more in .{attribute}"
    worst = getattr(result, "max_violation", None)
    if result.problem.model.constraints and worst is not None and not np.ndim(worst):
        yield "largest violation", f"{float(worst):.3g}, relative to its bound"
