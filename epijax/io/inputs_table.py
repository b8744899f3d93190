"""The `[inputs]` table of a problem file: series that are written out, or read from a file."""

from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from ..model.declarations import Input
from ..tables.observations import read_data
from ..tables.text import naming
from .document import path_from
from .schema import READING

_OPTIONS = ("interpolation", "fill", "extend")


def read_inputs(table: Mapping[str, Any], folder: str) -> dict[str, Input]:
    """Paths are relative to `folder`."""
    return {name: _input(f"inputs.{name}", entry, folder) for name, entry in table.items()}


def _input(key: str, entry: Mapping[str, Any], folder: str) -> Input:
    options = {name: entry[name] for name in _OPTIONS if name in entry}
    of_file = entry.keys() & {"file", "value", "group", *READING}
    if not of_file and {"time", "values"} <= entry.keys():
        return Input(entry["time"], entry["values"], **options)
    if "file" not in entry or entry.keys() & {"time", "values"}:
        raise InputError(
            f"{key}: give either time and values, as in {{ time = [0, 40], values = [0, 1] }}, or "
            'a file, as in { file = "mobility.csv", date = "Day", value = "Index" }.'
        )
    path = path_from(folder, entry["file"], f"{key}.file")
    reading = {name: entry[name] for name in READING if name in entry}
    with naming(key):
        return Input(_read(path, entry.get("value"), entry.get("group"), reading), **options)


def _read(path: str, value: Any, group: Any, reading: dict[str, Any]) -> Any:
    """One column, or one for each group: from several columns, or from rows that name the group."""
    import pandas as pd

    if group is not None:
        if len(group) != 1 or not isinstance(labels := next(iter(group.values())), list | Mapping):
            raise InputError(
                'group: name one column and its labels, as in { region = ["N", "S"] }.'
            )
        (column,), where = group, reading.pop("where", {})
        labels = labels if isinstance(labels, Mapping) else {str(own): own for own in labels}
        each = {
            name: read_data(path, value=value, where={**where, column: label}, **reading)
            for name, label in labels.items()
        }
    elif isinstance(value, Mapping):
        each = {name: read_data(path, value=own, **reading) for name, own in value.items()}
    else:
        return read_data(path, value=value, **reading)
    if not each or any(frame.shape[1] != 1 for frame in each.values()):
        raise InputError("value: name one column for each group.")
    joined = pd.DataFrame({name: frame.iloc[:, 0] for name, frame in each.items()})
    joined.attrs = next(iter(each.values())).attrs
    return joined
