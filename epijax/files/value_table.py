"""The `[value]` table of a problem file: how to find the value function."""

import math
from collections.abc import Mapping
from typing import Any

from ..declaration.formula import is_number
from ..declaration.model import Model
from ..errors import InputError, suggest


def value_options(table: Mapping[str, Any], model: Model) -> dict[str, Any]:
    """Every option of a table whose layout is already checked, with the defaults filled in."""
    exact, points = table.get("exact", False), table.get("points")
    if exact is True or exact == "":
        raise InputError('value.exact: name a solution, as in exact = "sir_value", or write false.')
    infinite = table.get("infinite", bool(exact))
    if exact and not infinite:
        raise InputError(
            "value.infinite: an exact solution has an infinite horizon. For a finite one, "
            "write exact = false."
        )
    if points is not None and points < 3:
        raise InputError(f"value.points: {points} are too few for a grid. Give 3 or more.")
    ranges = {name: _range(name, ends, model) for name, ends in table.get("ranges", {}).items()}
    return {"exact": exact or None, "infinite": infinite, "ranges": ranges, "points": points}


def _range(name: str, ends: Mapping[str, float], model: Model) -> tuple[float, float]:
    key, low, high = f"value.ranges.{name}", ends["min"], ends["max"]
    if name not in model.compartments:
        raise InputError(f"{key}: this is not a compartment. {suggest(name, model.compartments)}")
    if not (is_number(low) and is_number(high) and -math.inf < low < high < math.inf):
        raise InputError(f"{key}: the range is empty or endless. Give a finite min below the max.")
    return float(low), float(high)
