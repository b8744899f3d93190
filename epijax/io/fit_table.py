"""The `[fit]` table of a problem file, and the data that it points to."""

import datetime
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..fitting.declarations import Series, Unknown
from ..model.calendar import as_ordinal
from ..tables.observations import read_data
from ..tables.text import PathLike
from .document import about, path_from, readable
from .problem_file import load_tables
from .schema import READING, Fixed, Named, Value, check

if TYPE_CHECKING:
    import pandas as pd

_NUMBER = Value("a number without quotes", (int, float))
_INTEGER = Value("a whole number", (int,))
_NAME = Value("a name in quotes", (str,))
_FORMULA = Value("a number, or an expression in quotes", (int, float, str))
_KNOTS = Value("a spacing, or a list of times or dates", (int, float, list))
_DATE_OR_TIME = Value("a date, such as 2020-02-24, or a time", (datetime.date, str, int, float))
_OWN_READING = {name: READING[name] for name in ("where", "exclude", "cumulative", "repeated")}
_SERIES = Fixed(
    {
        "formula": Value("an expression in quotes", (str,)),
        "incidence": READING["cumulative"],
        "period": Value('a number, or "rows"', (int, float, str)),
        "reporting": Value("a number, or a name in quotes", (int, float, str)),
        "noise": _NAME,
        "column": _NAME,
        **_OWN_READING,
    },
    ("formula",),
    '{ formula = "infection", incidence = true }',
)
_UNKNOWN = Fixed(
    {**dict.fromkeys(("min", "max", "start"), _NUMBER), "steps": _KNOTS, "spline": _KNOTS},
    example="{ min = 0, max = 5 }",
)
_FIT = Fixed(
    {
        "data": Value("a file's path in quotes, or a table of columns", (str, Mapping)),
        "observe": Named(Value(f"an expression in quotes, or {_SERIES.example}", (str,), _SERIES)),
        "unknowns": Named(Value(_UNKNOWN.example, (list,), _UNKNOWN)),
        "controls": Named(_FORMULA),
        "noise": _NAME,
        "starts": _INTEGER,
        "seed": _INTEGER,
        "solver": _NAME,
        "since": _DATE_OR_TIME,
        "until": _DATE_OR_TIME,
        **READING,
    }
)


def load_fit_table(path: PathLike) -> dict[str, Any]:
    """The table, with its shape checked. It is empty if the file has none."""
    table = dict(load_tables(path).get("fit", {}))
    unknowns = table.get("unknowns")
    if isinstance(unknowns, Mapping) and isinstance(unknowns.get("initial"), Mapping):
        # TOML reads the key initial.I as a table inside a table.
        states = {k: v for k, v in unknowns["initial"].items() if isinstance(v, Mapping | list)}
        if len(states) == len(unknowns["initial"]):
            table["unknowns"] = {k: v for k, v in unknowns.items() if k != "initial"}
            table["unknowns"] |= {f"initial.{name}": entry for name, entry in states.items()}
    with about(path):
        check(table, _FIT, "fit")
        if isinstance(table.get("data"), str):
            table["data"] = path_from(os.path.dirname(path), table["data"], "fit.data")
    return table


@readable()
def fit_arguments(table: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `fit` that a table with `data`, `observe` and `unknowns` stands for."""
    entries = {
        name: dict(entry) if isinstance(entry, Mapping) else {"formula": entry}
        for name, entry in table["observe"].items()
    }
    reading = {name: option for name, option in table.items() if name in READING}
    own = {name: _take_reading(name, entry, reading) for name, entry in entries.items()}
    for name, (_, options) in own.items():
        if options.get("cumulative") and not entries[name].get("incidence"):
            raise InputError(
                f"observe.{name}: cumulative turns totals into new counts, which are an "
                "incidence. Observe a flow as one, or drop cumulative."
            )
    if isinstance(table["data"], Mapping):
        data = _inline(table["data"], own)
    else:
        data = _read(table["data"], own)
    return {
        "data": _between(data, table),
        "observe": {name: Series(**entry) for name, entry in entries.items()},
        "unknowns": {
            name: Unknown(**entry) if isinstance(entry, Mapping) else entry
            for name, entry in table["unknowns"].items()
        },
        "policy": table.get("controls"),
        **{name: table[name] for name in ("noise", "starts", "seed", "solver") if name in table},
    }


def _take_reading(name: str, entry: dict[str, Any], shared: dict[str, Any]) -> tuple[str, Any]:
    """Remove from `entry` what says how to read it, and return its column and its options."""
    options = shared | {key: entry.pop(key) for key in _OWN_READING if key in entry}
    for key in {"where", "exclude"} & shared.keys():
        options[key] = {**shared[key], **options[key]}
    return entry.pop("column", name), options


def _read(path: str, series: Mapping[str, tuple[str, Any]]) -> "pd.DataFrame":
    import pandas as pd

    columns, notes = {}, []
    for name, (column, options) in series.items():
        frame = read_data(path, value=column, **options)
        columns[name] = frame.iloc[:, 0]
        notes += frame.attrs["notes"]
    joined = pd.DataFrame(columns)
    joined.attrs = {"notes": list(dict.fromkeys(notes))}
    return joined


def _inline(columns: Mapping[str, Any], series: Mapping[str, tuple[str, Any]]) -> "pd.DataFrame":
    import pandas as pd

    sizes = {len(values) if isinstance(values, list) else 0 for values in columns.values()}
    when = [name for name in columns if name in ("date", "time")]
    if len(sizes) != 1 or sizes == {0} or len(when) != 1:
        raise InputError("fit.data: give lists of one length, one of them named date or time.")
    for name, (column, options) in series.items():
        if options:
            raise InputError(f"{min(options)} says how to read a file. Add --data, or drop it.")
        if column not in columns:
            raise InputError(f"observe.{name}: fit.data has no list {column!r}. Add it, or --data.")
    times = columns[when[0]]
    try:
        index = (
            pd.to_datetime(list(map(str, times)), format="ISO8601")
            if when == ["date"]
            else pd.Index(times, dtype=float)
        )
    except (TypeError, ValueError):
        raise InputError("fit.data: write dates as in 2020-02-24, and times as numbers.") from None
    return pd.DataFrame({name: columns[column] for name, (column, _) in series.items()}, index)


def _between(data: "pd.DataFrame", table: Mapping[str, Any]) -> "pd.DataFrame":
    """The rows from `since` to `until`, both included."""
    import pandas as pd

    kept = data
    for key in sorted({"since", "until"} & table.keys()):
        if isinstance(data.index, pd.DatetimeIndex):
            end: Any = pd.Timestamp.fromordinal(int(as_ordinal(table[key], key)))
        elif pd.isna(end := pd.to_numeric(str(table[key]), errors="coerce")):
            raise InputError(f"{key}: the data have times, not dates. Give a number.")
        kept = kept[kept.index >= end if key == "since" else kept.index <= end]
    if kept.empty:
        raise InputError(
            f"no row lies between since and until. The data run from {data.index.min()} to "
            f"{data.index.max()}."
        )
    if len(kept) < len(data):
        note = f"Kept the {len(kept):,} of {len(data):,} times that lie between since and until."
        kept.attrs = {"notes": [*data.attrs.get("notes", ()), note]}
    return kept
