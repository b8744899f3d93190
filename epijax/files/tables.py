"""Read a table of scenarios, as people and spreadsheets save it.

Lines are split here, not by `pandas.read_csv`, which pads short rows and forgets line numbers.
"""

import csv
import re
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, suggest
from .numbers import looks_numeric, to_numbers
from .text import PathLike, naming, read_text

_MAX_MEGABYTES = 50
_MAX_PREAMBLE = 1000
_DELIMITERS = ",;\t| "
_UNNAMED = re.compile(r"(Unnamed: \d+)?")
# A spreadsheet's errors (#N/A, #DIV/0!, ####) begin as comments do, but stand for a row.
_COMMENT = re.compile(r'\s*"?#(?!N/[AV]\b|[A-ZÄÖÜ/0]+[!?]|#{2,}\s*(?:[,;\t|]|$))')


class _Header(NamedTuple):
    line: int
    delimiter: str
    cells: list[str]


def read_scenarios(path: PathLike, names: Iterable[str]) -> dict[str, np.ndarray]:
    """The columns of a CSV or TSV file, each of which must be one of `names`.

    An empty or NaN cell gives NaN. Whatever else is not plainly a number raises an `InputError`.
    """
    names = list(names)
    with naming(path):
        lines = dict(enumerate(read_text(path, _MAX_MEGABYTES).split("\n"), start=1))
        header = _find_header(lines, names)
        columns = _name_columns(header, names)
        rows, gaps = _read_rows(lines, header, max(columns) + 1)
        table = pd.DataFrame(list(rows.values()), index=list(rows), dtype=object)
        _check_unnamed(table.drop(columns=list(columns)))
        table = table[list(columns)].rename(columns=columns)
        scenarios = to_numbers(table, plain=header.delimiter in ", " or len(header.cells) == 1)
    if gaps:
        more = f" and {len(gaps) - 1} more" if gaps[1:] else ""
        warnings.warn(
            f"{path}: skipped the empty row on line {gaps[0]}{more}. "
            "To keep such a row in the results, write NaN in it.",
            stacklevel=2,
        )
    return scenarios


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    return [cell.strip() for cell in cells]


def _is_empty(line: str) -> bool:
    return not line.strip(_DELIMITERS + '"')


def _find_header(lines: dict[int, str], names: list[str]) -> _Header:
    """Of the lines above the first row of numbers, the one that reads best as names."""
    folded = {name.casefold() for name in names}
    best, best_score = None, (False, False, 0.0)
    for number, line in lines.items():
        if _is_empty(line):
            continue
        if number > _MAX_PREAMBLE or len(line) > csv.field_size_limit():
            break
        comment = bool(_COMMENT.match(line))
        # NumPy's savetxt writes the header as a comment.
        splits = {mark: _split(line.lstrip("# "), mark) for mark in _DELIMITERS}
        if not comment and any(_is_data(cells, mark) for mark, cells in splits.items()):
            break
        for mark, cells in splits.items():
            named = [cell for cell in cells if not _UNNAMED.fullmatch(cell)]
            share = sum(cell.casefold() in folded for cell in named) / max(len(named), 1)
            if mark == " " and share < 1:
                continue  # prose that mentions a parameter
            score = (share > 0, not comment, share)
            # With nothing to go by, the line just above the numbers is the likely header.
            fallback = score == best_score and not share and mark == max(",;\t|", key=line.count)
            if score > best_score or fallback:
                best, best_score = _Header(number, mark, cells), score
    if best is None:
        raise InputError(
            "found no header. Begin with a line that names a parameter for each column, "
            f"such as {','.join(names[:2])}, and add a row for each scenario."
        )
    if len(best.cells) == 1:
        return best._replace(delimiter=";")  # one column: a comma can only be part of a number
    return best


def _is_data(cells: list[str], delimiter: str) -> bool:
    filled = [looks_numeric(cell) for cell in cells if cell]
    # A title may hold a year or a date, so one number among words does not make a row.
    return bool(filled) and (all(filled) or (delimiter != " " and 2 * sum(filled) > len(filled)))


def _name_columns(header: _Header, names: list[str]) -> dict[int, str]:
    """The name of each column that has one, by position."""
    columns: dict[int, str] = {}
    for position, cell in enumerate(header.cells):
        if _UNNAMED.fullmatch(cell):
            continue
        matches = [cell] if cell in names else [n for n in names if n.casefold() == cell.casefold()]
        place = f"line {header.line}: column {cell[:60]!r}"
        if not matches:
            raise InputError(
                f"{place} is not a parameter. {suggest(cell, names)} Rename or remove the column."
            )
        if len(matches) > 1:
            raise InputError(f"{place} could be {' or '.join(matches)}. Match the name's case.")
        if matches[0] in columns.values():
            raise InputError(f"{place} appears twice. Keep one of the two.")
        columns[position] = matches[0]
    if not columns:
        raise InputError(f"line {header.line}: no column has a name. {suggest('', names)}")
    return columns


def _read_rows(
    lines: dict[int, str], header: _Header, needed: int
) -> tuple[dict[int, list[str]], list[int]]:
    """The cells of each row by line, and the skipped lines that may have been meant as rows."""
    width, rows, gaps = len(header.cells), {}, []
    for number, line in lines.items():
        if number <= header.line:
            if number < header.line:
                _refuse_row_above(number, line, header)
            continue
        if _COMMENT.match(line):
            continue
        # pandas writes a lone missing value as "".
        if _is_empty(line) and not (width == 1 and line.strip() == '""'):
            if width == 1 or line.strip(" "):
                gaps.append(number)
            continue
        if line.count('"') % 2 or len(line) > csv.field_size_limit():
            raise InputError(
                f"line {number}: {line[:60]!r} has an open quote or no end. Put one row on a line."
            )
        cells = _split(line, header.delimiter)
        if len(cells) < needed or any(cells[width:]):
            raise InputError(
                f"line {number}: {line[:60]!r} has {len(cells)} cell(s), but the header has "
                f"{width}. Give each column one cell. Decimal commas need semicolons between "
                "cells, and a note needs a line of its own that begins with #."
            )
        rows[number] = (cells + [""] * width)[:width]
    if not rows:
        raise InputError(f"no row follows the header on line {header.line}. Add some scenarios.")
    last = max(rows)
    return rows, [number for number in gaps if number < last]


def _refuse_row_above(number: int, line: str, header: _Header) -> None:
    if _COMMENT.match(line) or len(header.cells) == 1:
        return
    cells = _split(line, header.delimiter)
    if len(cells) == len(header.cells) and all(cells) and any(map(looks_numeric, cells)):
        raise InputError(
            f"line {number}: {line[:60]!r} looks like a row, but stands above the header. "
            "Move it below, or begin it with # if it is a note."
        )


def _check_unnamed(unnamed: pd.DataFrame) -> None:
    """A column without a name is empty or, at the far left, labels the rows."""
    for position, cells in unnamed.items():
        for line, cell in cells.items():
            if cell and (position != 0 or (looks_numeric(cell) and not cell.isdigit())):
                raise InputError(
                    f"line {line}: {cell[:60]!r} stands in a column without a name. "
                    "Name the column after its parameter, or remove it."
                )
