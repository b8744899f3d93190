"""Checks of arguments that count something, or choose among names."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from .configuration import is_traced
from .errors import InputError, suggest


def check_int(key: str, given: Any, least: int, most: float = math.inf) -> int:
    """`given` as an int, if it is a whole number from `least` to `most`."""
    if is_traced(given) or not is_number(given) or not least <= given <= most or given % 1 != 0:
        span = f"of {least} or more" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{key}: expected a whole number {span}, not {given!r}.")
    return int(given)


def is_number(value: Any) -> bool:
    """Whether `value` is one real number, traced or not."""
    if isinstance(value, bool):
        return False
    if isinstance(value, int | float):
        return isinstance(value, float) or abs(value) < 10**300
    dtype = getattr(value, "dtype", None)
    return dtype is not None and value.shape == () and np.dtype(dtype).kind in "fiu"


def some_of(key: str, given: Any, known: Iterable[str]) -> tuple[str, ...]:
    """One or more of the `known` names, in their order."""
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple | set) or not names:
        raise InputError(f"{key}: expected a list of one or more names, not {given!r}.")
    choices = list(known)
    for name in names:
        if name not in choices:
            raise InputError(f"{key}: {name!r} cannot be used here. {suggest(name, choices)}")
    return tuple(name for name in choices if name in names)
