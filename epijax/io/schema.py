"""Which tables and keys a problem file may have, and what each holds.

Only the shape is checked here. `Problem` checks the meaning, for Python users too.
"""

import dataclasses
import datetime
import reprlib
from collections.abc import Mapping
from typing import Any

from ..errors import InputError, suggest

FORMAT = 1
_MAX_ENTRIES = 1000


@dataclasses.dataclass(frozen=True)
class Value:
    """One value of some `types`, or a table of the form `table`. Errors ask for `wanted`."""

    wanted: str
    types: tuple[type, ...]
    table: "Fixed | Named | None" = None


@dataclasses.dataclass(frozen=True)
class Fixed:
    """A table whose keys the format fixes. `example` is shown if one is missing."""

    keys: Mapping[str, "Layout"]
    required: tuple[str, ...] = ()
    example: str = ""


@dataclasses.dataclass(frozen=True)
class Named:
    """A table whose keys are the user's names."""

    entry: "Layout"


Layout = Value | Fixed | Named

_NUMBER = Value("a number without quotes", (int, float))
_FORMULA = Value("a number, or an expression in quotes", (int, float, str))
INTEGER = Value("a whole number", (int,))
_FLAG = Value("true or false, without quotes", (bool,))
_NAME = Value("a name in quotes", (str,))
_FORMULAS = Named(_FORMULA)
_CONSTRAINTS = Named(Value('an inequality in quotes, such as "I <= cap"', (str,)))
_FLOW = Fixed(
    {"from": _NAME, "to": _NAME, "flux": _FORMULA, "per_capita": _FORMULA},
    example='{ from = "I", to = "R", per_capita = "gamma" }',
)
_CONTROL = Fixed(
    {
        **dict.fromkeys(("min", "max", "rest", "start", "min_duration", "max_switches"), _FORMULA),
        "levels": Value("a list of values, such as [0, 0.3, 0.6]", (list, tuple)),
    },
    example="{ min = 0, max = 1 }",
)
_DECISION = Fixed({"min": _FORMULA, "max": _FORMULA}, ("min", "max"), "{ min = 0, max = 200 }")
_RANGE = Fixed({"min": _NUMBER, "max": _NUMBER}, ("min", "max"), "{ min = 10, max = 100 }")
_HORIZON = Value("a number without quotes, or { min = 10, max = 100 }", _NUMBER.types, _RANGE)
_CURVE = Fixed(
    dict.fromkeys(("ages", "values"), Value("a list of numbers", (list, tuple))),
    ("ages", "values"),
    "{ ages = [0, 3, 10], values = [0, 0.2, 0] }",
)
_BY_AGE = Value(f"a number, an expression in quotes, or {_CURVE.example}", _FORMULA.types, _CURVE)
_AGE = Fixed(
    {
        **dict.fromkeys(("removal", "survival", "initial"), _BY_AGE),
        "to": _NAME,
        "max_age": _NUMBER,
        "weights": Named(_BY_AGE),
        "cells": INTEGER,
    },
    example='{ removal = "gamma", to = "R" }',
)
_MODEL = Fixed(
    {
        "builtin": _NAME,
        "compartments": Value('a list of names, such as ["S", "I", "R"]', (list, tuple)),
        "flows": Named(_FLOW),
        "definitions": _FORMULAS,
        "derivatives": _FORMULAS,
        "ages": Named(_AGE),
    },
    ("compartments",),
    'compartments = ["S", "I", "R"]',
)
_VALUE = Fixed(
    {
        "exact": Value("a name in quotes, or false", (str, bool)),
        "infinite": _FLAG,
        "ranges": Named(dataclasses.replace(_RANGE, example="{ min = 0, max = 1 }")),
        "points": INTEGER,
    }
)
_NAMES = Value('a list of names, such as ["infection"]', (list, tuple))
_MATRIX = Value("a list of rows, or a file's path in quotes", (list, tuple, str))
_SETTINGS = Named(_MATRIX)
_SPLIT = Fixed(
    {
        "population": Value("{ young = 3, old = 1 }, or a file's path in quotes", (Mapping, str)),
        "bands": Value("the first age of each group, such as [0, 20, 65]", (list, tuple)),
        "contacts": Value(f"{_MATRIX.wanted}, or one for each setting", _MATRIX.types, _SETTINGS),
        "contact_scale": _FORMULAS,
        "contact_bands": Value("the first age of each row, such as [0, 5, 10]", (list, tuple)),
        "travel": _MATRIX,
        "symmetrize": _FLAG,
        "normalize": _FLAG,
        "mixing": _NAMES,
        "controls": _NAMES,
        "constraints": _NAMES,
        "parameters": Named(Value("a list with a number for each group", (list, tuple, Mapping))),
    },
    ("population",),
    "population = { north = 3, south = 1 }",
)
_STRATA = Fixed(
    {**_SPLIT.keys, "by": _SPLIT},
    ("population", "mixing"),
    'population = { young = 3, old = 1 } and mixing = ["infection"]',
)
_TIME = Fixed(
    {
        "horizon": _HORIZON,
        "intervals": _NUMBER,
        "start_date": Value("a date, such as 2020-02-24", (datetime.date, str)),
        "unit": Value('"day", "week" or "year"', (str,)),
    },
    ("horizon",),
    "horizon = 100",
)
_CONDITIONS = Value('columns with their values, such as { region = "North" }', (Mapping,))
# The options of `read_data`, but for `value`, as a table of a problem file holds them.
READING = {
    "date": Value("a column's name in quotes, or a list of them", (str, list, tuple)),
    "where": _CONDITIONS,
    "exclude": _CONDITIONS,
    "cumulative": Value("true or false, without quotes", (bool,)),
    "repeated": Value('"sum", "mean", "first", "last" or "count"', (str,)),
    "date_format": Value('"day-first", "month-first" or a pattern in quotes', (str,)),
    "weeks": Value('"iso" or "mmwr"', (str,)),
    "decimal": Value('"point" or "comma"', (str,)),
    "missing": Value('a list of markers, such as ["<5", -999]', (str, int, float, list, tuple)),
    "encoding": Value('a name in quotes, such as "cp1252"', (str,)),
    "separator": Value('one mark in quotes, such as ";"', (str,)),
    "sheet": Value("a sheet's name in quotes, or its number", (str, int)),
    "header": Value("the number of a line", (int,)),
    "skip": Value('a list of lines, such as [3, "8-12"]', (int, str, list, tuple)),
}
_INPUT = Fixed(
    {
        "time": Value("a list of times or dates", (list, tuple)),
        "values": Value("a list of numbers, or one for each group", (list, tuple, Mapping)),
        "file": Value("a file's path in quotes", (str,)),
        "value": Value("a column's name in quotes, or one for each group", (str, list, Mapping)),
        "group": Value('a column with its labels, such as { region = ["N", "S"] }', (Mapping,)),
        "interpolation": Value('"hold" or "linear"', (str,)),
        "fill": Value('"hold", "linear" or a number', (str, int, float)),
        "extend": _FLAG,
        **READING,
    },
    example="{ time = [0, 40, 54], values = [0, 1, 0] }",
)
# The readers of [policy] and [fit] check the keys of those tables.
_TABLE = Value("a table", (Mapping,))
PROBLEM = Fixed(
    {
        "format": INTEGER,
        "model": _MODEL,
        "parameters": _FORMULAS,
        "inputs": Named(_INPUT),
        "initial": _FORMULAS,
        "time": _TIME,
        "controls": Named(_CONTROL),
        "decisions": Named(_DECISION),
        "cost": Fixed(dict.fromkeys(("running", "terminal", "peak"), _FORMULAS)),
        "constraints": Fixed(dict.fromkeys(("path", "integral", "terminal"), _CONSTRAINTS)),
        "value": _VALUE,
        "strata": _STRATA,
        "policy": _TABLE,
        "fit": _TABLE,
    },
    ("model", "time"),
    "the files that `epijax example` prints",
)

# Names that users may try for a table, from papers or from `Problem`, and the table meant.
_MEANT_TABLES = {
    **dict.fromkeys(("equations", "odes", "ode", "dynamics"), "model.derivatives"),
    **dict.fromkeys(("transitions", "reactions"), "model.flows"),
    **dict.fromkeys(("objective", "running_costs"), "cost.running"),
    **{f"{kind}_costs": f"cost.{kind}" for kind in ("terminal", "peak")},
    **{f"{kind}_constraints": f"constraints.{kind}" for kind in ("path", "integral", "terminal")},
}


def check_format(version: Any, newest: int, remedy: str) -> None:
    """Refuse a newer format, before its new keys are taken for misspellings."""
    if type(version) is not int or version < 1:
        raise InputError(f"format: {reprlib.repr(version)} is not a version number. {remedy}")
    if version > newest:
        raise InputError(
            f"format: the file has format {version}, and this epijax reads up to {newest}. "
            "Upgrade epijax."
        )


def check(value: Any, layout: Layout = PROBLEM, key: str = "") -> None:
    """Raise an `InputError` at the first key of `value` that does not fit `layout`."""
    is_series = isinstance(value, list) and key.startswith("inputs.")
    if isinstance(value, Mapping | list) and len(value) > _MAX_ENTRIES and not is_series:
        raise InputError(
            f"{key or 'the file'}: {len(value)} entries are more than the limit of "
            f"{_MAX_ENTRIES}. Merge some groups."
        )
    if isinstance(layout, Value):
        if layout.table and isinstance(value, Mapping):
            check(value, layout.table, key)
        elif not isinstance(value, layout.types) or (
            isinstance(value, bool) and bool not in layout.types
        ):
            raise InputError(f"{key}: expected {layout.wanted}, not {reprlib.repr(value)}.")
    elif not isinstance(value, Mapping):
        example = layout.example if isinstance(layout, Fixed) else ""
        remedy = f"write {example}" if example.startswith("{") else f"put it under [{key}]"
        raise InputError(f"{key}: expected a table, not {reprlib.repr(value)}; {remedy}.")
    elif isinstance(layout, Named):
        for name, entry in value.items():
            check(entry, layout.entry, _join(key, name))
    else:
        _check_fixed(value, layout, key)


def _check_fixed(table: Mapping[str, Any], layout: Fixed, key: str) -> None:
    for name, value in table.items():
        if name not in layout.keys:
            kind = "table" if isinstance(value, Mapping) else "key"
            raise InputError(f"{_join(key, name)}: unknown {kind}. {_remedy(name, layout, key)}")
        check(value, layout.keys[name], _join(key, name))
    for name in layout.required:
        if name not in table:
            raise InputError(f"{_join(key, name)} is missing. Add it, as in {layout.example}.")


def _remedy(name: str, layout: Fixed, key: str) -> str:
    if key in ("", "cost") and str(name).lower() in ("maximize", "maximise", "max", "benefit"):
        return "Costs are minimised. To maximise a quantity, put its negative under [cost.running]."
    if key in ("cost", "constraints"):
        homes = ", ".join(f"[{key}.{kind}]" for kind in layout.keys)
        return f"{suggest(name, layout.keys)} Entries belong under one of {homes}."
    if isinstance(name, str) and (home := _MEANT_TABLES.get(name.lower())) and key.count(".") == 0:
        return f"It belongs in [{home}]."
    if name == "format":
        return "Put it at the top of the file, before any table."
    for home, table in PROBLEM.keys.items():
        if key.count(".") == 0 and isinstance(table, Fixed) and name in table.keys:
            return f"It belongs in [{home}], as {home}.{name}."
    return suggest(name, layout.keys)


def _join(key: str, name: object) -> str:
    return f"{key}.{name}" if key else str(name)
