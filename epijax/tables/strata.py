"""Read the populations of groups, and the matrices between them."""

import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ..errors import InputError
from ..model.structured.groups import band_of, in_order
from .headers_footers import REMARK, TOTAL, UNNAMED, Rows, note_hidden_rows
from .notes import Notes, on_lines, some
from .numbers import looks_numeric, to_numbers
from .options import Options, Unsettled
from .source import Source, is_comment, is_empty, open_source, shown, split
from .text import PathLike, naming
from .totals import totals_among

_MAX_MEGABYTES = 10
_MAX_LINES = 2000
# Every word must be one of these, as "Region A" and "City centre" are groups.
_HEADING = re.compile(
    r"(?:(?:age|risk|group|band|class|name|label|code|id|geographic(?:al)?|region|area|state|county|"
    r"country|province|municipality|district|location|city|bundesland|residence|of|or|\(\w+\))s?"
    r"(?:[ _/]|$))+",
    re.IGNORECASE,
)
_ROUNDING = 2e-3  # by which a published total may differ from the sum of its parts


def read_population(path: PathLike) -> dict[str, float]:
    """The size of each group, or of each year of age, from rows of a label and a number."""
    with _reading(path) as (rows, plain, notes):
        body = _below_header(rows)
        # pandas and R save their row numbers in front.
        if all(len(cells) == 3 for cells in body.values()) and _counts(body):
            body = {line: cells[1:] for line, cells in body.items()}
        seen: set[str] = set()
        for line, cells in body.items():
            if len(cells) != 2 or not all(cells):
                raise InputError(
                    f"line {line}: expected a group and its size, not {shown(cells)}. Keep two "
                    "columns: add up any others, such as sexes. Decimal commas need semicolons "
                    "between cells, and a note needs # in front."
                )
            if TOTAL.fullmatch(cells[0]):
                raise InputError(
                    f"line {line}: {cells[0]!r} is a total, which counts people twice. Remove the "
                    "row or, if it is a group, rename it."
                )
            if cells[0] in seen:
                raise InputError(f"line {line}: {cells[0]!r} appears twice. Keep one row.")
            seen.add(cells[0])
        sizes = _numbers(body, 1, plain)[:, 0]
        if not all(band_of(cells[0]) for cells in body.values()):
            if min(body) == min(line for line in rows if rows[line][1:]):
                _doubt_first_row(body, sizes, notes)
            _note_totals(body, sizes, notes)
        return {cells[0]: float(size) for cells, size in zip(body.values(), sizes, strict=True)}


def read_matrix(path: PathLike, groups: Sequence[str]) -> np.ndarray:
    """A row and a column for each of `groups`: by label if there are any, else in their order."""
    with _reading(path) as (rows, plain, _):
        rows = dict(itertools.dropwhile(lambda row: _is_title(row[1], groups), rows.items()))
        size, header = len(groups), []
        top = next(iter(rows.values()), [])
        # A number in the corner shows a matrix that is one too large, not one with labels.
        if len(rows) == size + 1 and not (len(top) > size and looks_numeric(top[0])):
            header = rows.pop(min(rows))
        if len(rows) != size:
            raise InputError(
                f"found {len(rows)} rows, counting any header, for {size} groups. Give a row and "
                "a column for each group, and begin notes with #. If the population is by year "
                "of age, sum it into the matrix's groups with bands. If contacts are in narrower "
                "bands than the groups, give the first age of each in contact_bands."
            )
        labelled = len(rows[min(rows)]) == size + 1
        for line, cells in rows.items():
            if len(cells) != size + labelled:
                raise InputError(
                    f"line {line}: {shown(cells)} has {len(cells)} cell(s). Give {size} numbers "
                    "in each row, with a label in front of all rows or none. Decimal commas need "
                    "semicolons between cells."
                )
        if len(header) == size + 1 and labelled:
            header = header[1:]
        if header and len(header) != size:
            raise InputError(
                f"the header {shown(header)} does not have {size} labels. Give one for each group."
            )
        labels = [cells[0] for cells in rows.values()] if labelled else []
        return in_order(_numbers(rows, int(labelled), plain), labels, header, groups)


@contextlib.contextmanager
def _reading(path: PathLike) -> Iterator[tuple[Rows, bool, Notes]]:
    """The cells of a file for which no option can be given, so that messages name none."""
    with naming(path):
        try:
            source = open_source(path, Options(), megabytes=_MAX_MEGABYTES)
            yield *_read_cells(source), source.notes
        except Unsettled as error:
            raise InputError(error.cause) from None
    source.notes.warn(path)


def _read_cells(source: Source) -> tuple[Rows, bool]:
    """The lines that hold anything, and whether the file is ordinary CSV."""
    lines = {n: r for n, r in source.records.items() if not is_empty(r) and not is_comment(r)}
    if len(lines) > _MAX_LINES:
        raise InputError(
            f"it is past the limit of {_MAX_LINES} rows. Check that it is the right file."
        )
    if not lines:
        raise InputError("it holds no numbers. Check that it is the right file.")

    def splits(mark: str) -> bool:
        widths = [len(split(line, mark)) for line in lines.values()]
        return 2 * sum(width > 1 for width in widths) >= len(widths)

    mark = next(filter(splits, source.marks), "," if source.marks[1:] else source.marks[0])
    rows = {number: split(line, mark) for number, line in lines.items()}
    comments = [number for number, record in source.records.items() if is_comment(record)]
    note_hidden_rows(source, comments, mark, max(map(len, rows.values())))
    for number in reversed(list(rows)[1:]):
        start, *rest = [cell for cell in rows[number] if cell] or [""]
        if not REMARK.match(start) or any(map(looks_numeric, rest)):
            break
        source.notes.add(
            f"Skipped the note on line {number} ({shown(lines[number])}).", warning=True
        )
        del rows[number]
    used = {k for cells in rows.values() for k, cell in enumerate(cells) if cell}
    for cells in rows.values():
        cells[:] = [cell for k, cell in enumerate(cells) if k in used]
        while cells and not cells[-1]:
            cells.pop()
    return {number: cells for number, cells in rows.items() if cells}, mark in (",", " ")


def _is_title(cells: list[str], groups: Sequence[str]) -> bool:
    """Words that are too few for a row."""
    return len(cells) < len(groups) and not looks_numeric(cells[0]) and cells[0] not in groups


def _below_header(rows: Rows) -> Rows:
    """Without the titles and the one header, if the population has any."""
    body = dict(itertools.dropwhile(lambda row: len(row[1]) == 1, rows.items()))
    # Where a size is missing, the first row is as short as a title.
    for line in sorted(rows.keys() - body.keys()):
        if band_of(rows[line][0]) and body:
            raise InputError(f"line {line}: {rows[line][0]!r} has no size. Give it one.")
    if body:
        first, *others = body.values()
        # A column of sizes is often named after its year.
        ages = all(band_of(cells[0]) for cells in others) and not band_of(first[0])
        year = _is_year(first[-1]) and (ages or _HEADING.fullmatch(first[0]))
        words = not re.match(r"[-+−.\d]|(nan?|#?n/a)$", first[-1], re.IGNORECASE)
        if (year or words or UNNAMED.fullmatch(first[0])) and not band_of(first[0]):
            del body[min(body)]
    if not body:
        raise InputError("found no groups. Give a row for each, with its name and its size.")
    return body


def _is_year(cell: str) -> bool:
    return bool(re.fullmatch(r"(19|20)\d\d", cell))


def _doubt_first_row(body: Rows, sizes: np.ndarray, notes: Notes) -> None:
    """Without a header, a first size that is a year may be the heading of the sizes."""
    line, cells = next(iter(body.items()))
    if not _is_year(cells[1]) or len(sizes) < 2:
        return
    doubt = (
        f"line {line}: {shown(cells)} could be a header with a year, or a group of {cells[1]} "
        "people. Begin the file with a header of words, such as group,population, in its place "
        "or above it."
    )
    signs = [sizes[0] % 100 != 0, not 0.1 < sizes[0] / max(np.median(sizes[1:]), 1) < 10]
    if all(signs):
        raise InputError(doubt)
    if any(signs):
        notes.add(f"{doubt} It was taken for a group.", warning=True)


def _note_totals(body: Rows, sizes: np.ndarray, notes: Notes) -> None:
    """One number cannot prove a total: a group may well be half of all people."""
    if lines := [list(body)[k] for k in totals_among(sizes[:, None], _ROUNDING)]:
        notes.add(
            f"{on_lines(lines)}: the size of {some(repr(body[line][0]) for line in lines)} is the "
            "sum of other rows. If that is a total, people count twice: remove the row.",
            warning=True,
        )


def _counts(rows: Rows) -> bool:
    """Whether the first column numbers the rows, beside one that names them."""
    firsts, seconds = ([cells[k] for cells in rows.values()] for k in (0, 1))
    runs = [[str(first + k) for k in range(len(rows))] for first in (0, 1)]
    # Ages 0, 1, 2 beside two columns of sizes are not that.
    names = seconds[:-1]  # the last may be as in 85+
    return firsts in runs and (names == runs[0][:-1] or not all(map(looks_numeric, names)))


def _numbers(rows: Rows, skipped: int, plain: bool) -> np.ndarray:
    table = pd.DataFrame([cells[skipped:] for cells in rows.values()], list(rows), dtype=object)
    table.columns += skipped + 1
    values = np.stack(list(to_numbers(table, plain, Options(), Notes()).values()), axis=1)
    for row, column in np.argwhere(~(np.isfinite(values) & (values >= 0))):
        raise InputError(
            f"line {table.index[row]}, column {table.columns[column]}: "
            f"{table.iat[row, column]!r} is missing, negative or endless. Write 0 or more."
        )
    return values
