"""Numbers as spreadsheets write them: a decimal point or comma, and perhaps grouped thousands."""

import re

import numpy as np
import pandas as pd

from ..errors import InputError

_MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "<na>")


def _spelling(decimal: str, group: str) -> str:
    point = re.escape(decimal)
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{group} '’][0-9]{{3}})+"
    digits = rf"(?:{grouped}|[0-9]+)(?:{point}[0-9]*)?|{point}[0-9]+"
    return rf"[+-]?(?:(?:{digits})(?:e[+-]?[0-9]+)?|inf|infinity)"


_POINT, _COMMA = _spelling(".", ","), _spelling(",", ".")


def looks_numeric(cell: str) -> bool:
    """Whether `cell` is a number with either decimal mark."""
    return bool(re.fullmatch(f"{_POINT}|{_COMMA}", cell.lower().replace("−", "-")))


def to_numbers(table: pd.DataFrame, plain: bool) -> dict[str, np.ndarray]:
    """Convert a table of text, whose index holds line numbers. Missing cells give NaN.

    One decimal mark serves the whole table, and cells such as 0,25 show which. `plain` says that
    the table is ordinary CSV, where a point needs no such proof.
    """
    given = table.stack()
    cells = given.str.lower().str.replace("−", "-")
    missing = cells.isin(_MISSING)
    point, comma = cells.str.fullmatch(_POINT), cells.str.fullmatch(_COMMA)
    _refuse(
        given,
        ~(missing | point | comma),
        "is not a number. Write a plain number such as 0.25, without a unit or %, "
        "or leave the cell empty.",
    )
    shows_point, shows_comma = point & ~comma, comma & ~point
    if shows_point.any() and shows_comma.any():
        rarer, usual = sorted((shows_comma, shows_point), key=np.count_nonzero)
        _refuse(given, rarer, f"has another decimal mark than {given[usual].iloc[0]!r}. Use one.")

    mark, other = (",", ".") if shows_comma.any() else (".", ",")
    proven = plain or shows_point.any() or shows_comma.any()
    # 1.010 is settled only where its mark is known to be the decimal one.
    unsettled = point & comma & cells.str.contains(f"[{other}]" if proven else "[.,]")
    if unsettled.any():
        cell = given[unsettled].iloc[0]
        whole, decimal = re.sub("[.,]", "", cell), re.sub("[.,]", mark, cell) + "0"
        _refuse(
            given,
            unsettled,
            f"is ambiguous. Write {whole} if the mark groups thousands, "
            f"or {decimal} if it is a decimal mark.",
        )
    bare = cells.str.replace(f"[{other} '’]", "", regex=True).str.replace(",", ".")
    values = np.array(bare.mask(missing, "nan").tolist(), dtype=float).reshape(table.shape)
    return {name: values[:, k].copy() for k, name in enumerate(table.columns)}


def _refuse(cells: pd.Series, wrong: pd.Series, complaint: str) -> None:
    if wrong.any():
        (line, column), cell = next(iter(cells[wrong].items()))
        raise InputError(f"line {line}, column {column}: {cell[:60]!r} {complaint}")
