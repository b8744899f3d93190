"""Read observed series, such as cases by day, from a table as an agency wrote it."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from ..errors import InputError
from .options import Options, as_cell, listed
from .text import PathLike, naming

if TYPE_CHECKING:
    import pandas as pd


def read_data(
    path: PathLike,
    *,
    date: str | Sequence[str] | None = None,
    value: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    exclude: Mapping[str, Any] | None = None,
    cumulative: bool = False,
    repeated: Literal["sum", "mean", "first", "last", "count"] | None = None,
    date_format: str | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    decimal: Literal["point", "comma", ".", ","] | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    skip: int | str | Sequence[int | str] | None = None,
) -> "pd.DataFrame":
    """Read series over time from a CSV, TSV or xlsx file of up to 50 MB, also in gzip or zip.

    The encoding, separator, header, decimal mark and date format are detected. Where the file is
    ambiguous, an `InputError` names the option that settles it.

    Args:
        path: The file to read.
        date: The column of times, or those of a year and a week, or of a year, month and day.
            By default the only candidate. A wide table, whose headings are dates, needs none.
        value: One or more columns, or labels of rows. By default the only column of numbers.
        where: Keep the rows in which each of these columns has its value, or one of a list.
        exclude: Drop the rows in which any of these columns has its value, or one of a list.
        cumulative: The values are running totals: give the new counts since the time before.
        repeated: How to combine rows that share a time. "count" is for a line list, with a row
            for each case: it counts the rows, and gives 0 for the days between that have none.
        date_format: "day-first", "month-first", "year-first", "month" (for 2020-03), "excel"
            (serial numbers), "number", or a pattern such as "%d%m%Y".
        weeks: The calendar of numbered weeks. Each is dated by its last day.
        decimal: The decimal mark. The other one groups thousands.
        missing: Markers for a missing value, besides the usual ones.
        encoding: The code page of a file that is not Unicode.
        separator: The mark between cells.
        sheet: A workbook's sheet, by name or counted from 1; or a file in a zip archive.
        header: The line of the header, counted from 1.
        skip: Lines to leave out, counted from 1. "8-12" is a range, and "8-" runs to the end.

    Returns:
        A DataFrame with a column of floats for each value, with NaN for missing. It is sorted by
        its index, which is named "date", or "time" for plain numbers, or "start" if a heading such
        as "week starting" says that each date begins a period. `attrs["notes"]` says what was read
        and how, and `attrs["period"]` is "day", "week" or None. If dates are known to end their
        periods, `attrs["dated_by"]` is "last day".

    Example:
        >>> import epijax as ej
        >>> from pathlib import Path
        >>> rows = ["date;total", "29.03.2020;10", "30.03.2020;25", "31.03.2020;45"]
        >>> _ = Path("cases.csv").write_text("\\n".join(rows))
        >>> cases = ej.read_data("cases.csv", cumulative=True)
        >>> print(cases.loc["2020-03-31", "total"], cases.attrs["period"])
        20.0 day
    """
    given = {name: v for name, v in locals().items() if name not in ("path", "value")}
    if not isinstance(given.pop("cumulative"), bool):
        raise InputError(f"cumulative: expected True or False, not {cumulative!r}.")
    names = {as_cell("value", name): name for name in listed(value)}
    with naming(path):
        frame = _read(path, list(names), Options.of(given), cumulative)
    return frame.rename(columns=names)


def _read(path: PathLike, names: list[str], options: Options, cumulative: bool) -> "pd.DataFrame":
    import pandas as pd

    from .body import read_table
    from .layouts import read_series
    from .periods import ends_periods, index_name, note_mixed_periods, period_of, with_zeros
    from .series import new_counts, note_oddities, one_per_time

    counting = options.repeated == "count"
    if counting and cumulative:
        raise InputError("counts of rows are new cases, not running totals. Drop cumulative.")
    expected = [*options.date, *names, *options.where, *options.exclude]
    table = read_table(path, expected or ["date", "cases"], options, timed=True)
    series = read_series(table, names)
    columns = {name: one_per_time(table, name, s, cumulative) for name, s in series.items()}
    frame = pd.DataFrame(columns).sort_index()
    first = next(iter(series.values()))
    if counting:
        frame = with_zeros(frame, first, table.notes)
    frame.index.name = index_name(frame.index, first, table.notes)
    mixed = not counting and note_mixed_periods(table, first)
    period = None if mixed else period_of(frame.index, first, cumulative, table.notes)
    for name in frame:
        if cumulative:
            frame[name] = new_counts(frame[name], table.notes)
        else:
            note_oddities(frame[name], table.notes)
    frame.attrs = {"notes": table.notes.sentences, "period": period}
    if ends_periods(frame.index, first, cumulative):
        frame.attrs["dated_by"] = "last day"
    return frame
