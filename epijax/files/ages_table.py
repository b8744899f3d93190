"""The `[model.ages.NAME]` tables of a problem file."""

from collections.abc import Mapping
from typing import Any

from ..declaration.parts import Age


def ages_from(tables: Mapping[str, Mapping[str, Any]]) -> dict[str, Age]:
    """An `Age` for each table, whose layout is already checked."""
    return {
        compartment: Age(**{"target" if key == "to" else key: v for key, v in table.items()})
        for compartment, table in tables.items()
    }
